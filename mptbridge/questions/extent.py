"""The box, the volume and some states of a set in the user's coordinates, however small or flat it is."""

from math import gamma

import numpy as np

from mptbridge.arrays import Floats, Ints, blocks, dot, lengths
from mptbridge.clock import tick
from mptbridge.geometry.batch_lp import bounding_boxes, has_interior, maximise
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import FLAT, ROUNDING
from mptbridge.geometry.window import Window
from mptbridge.model.frame import Frame
from mptbridge.search.volumes import Volume, volume_of_union

FAR = 1e6  # half-widths of the domain, from which a set counts as unbounded
_MANY_ROWS = 100  # of one polytope in four states or more, from which rays measure it better than points
_RAYS = 40_000


def corners_of(pieces: Polytopes, frame: Frame) -> tuple[Floats, Floats]:
    """The lower and upper ends of the union. They are inside out if it is empty."""
    lower, upper = bounding_boxes(frame.every_row_in(pieces).inflate(1e-14), 10 * FAR)
    return frame.points_out(lower.min(axis=0)), frame.points_out(upper.max(axis=0))


def own_frame(pieces: Polytopes, frame: Frame) -> Frame:
    lower, upper = corners_of(pieces, frame)
    return Frame((lower + upper) / 2, np.maximum((upper - lower) / 2, 1e-7 * frame.scale))


def volume_of(pieces: Polytopes, frame: Frame) -> Volume:
    own = own_frame(pieces, frame)
    scaled = own.every_row_in(pieces)
    if not len(scaled := scaled.take(has_interior(scaled))):
        return Volume(0.0)
    if len(scaled) == 1 and scaled.dimension > 3 and len(scaled.H) > _MANY_ROWS:
        found = _volume_by_rays(scaled)
    else:
        found = volume_of_union(scaled, Window.around(scaled.take(slice(1))))
    return Volume(*(float(own.scale.prod() * part) for part in found))


def vertices_of(polytope: Polytopes, frame: Frame, tries: int) -> Floats:
    """Those that so many random directions find."""
    own = own_frame(polytope, frame)
    directions = np.random.default_rng(0).normal(size=(tries, polytope.dimension))
    found = maximise(own.every_row_in(polytope), directions, np.zeros(tries, dtype=int), slack=1e-13)
    return np.unique(tidy(own.points_out(found.point[found.value > -np.inf]), own, frame), axis=0)


def states_of(polytope: Polytopes, frame: Frame, count: int) -> Floats:
    """Up to `count` uniform states."""
    own = own_frame(polytope, frame)
    scaled = own.every_row_in(polytope).inflate(FLAT)
    points = Window.around(scaled).draw(20 * count, np.random.default_rng(0))
    return tidy(own.points_out(points[scaled.locate(points)[1] <= FLAT][:count]), own, frame)


def ray_exits(polars: Floats, rays: Floats) -> tuple[Ints, Floats]:
    """The row through which each ray from 0 leaves `polars @ z <= 1`, and the multiple of the ray at which it does."""
    row, rough = np.empty(len(rays), dtype=int), polars.T.astype(np.float32)
    for block in blocks(len(rays), len(polars), 1e6):
        tick()
        row[block] = (rays[block].astype(np.float32) @ rough).argmax(axis=1)
    return row, 1 / dot(polars[row], rays)


def unit(normals: Floats) -> Floats:
    """Those that are not zero, with a length of 1."""
    normals = normals[lengths(normals) > 1e-200]
    return np.asarray(normals / lengths(normals)[:, None])


def _volume_by_rays(polytope: Polytopes) -> Volume:
    """The unit ball's volume times the mean of `radius^n`, in coordinates that make the polytope round."""
    n, random = polytope.dimension, np.random.default_rng(0)
    vertices = maximise(polytope, random.normal(size=(20 * n, n)), np.zeros(20 * n, dtype=int)).point
    centre, shape = vertices.mean(axis=0), np.linalg.qr(vertices - vertices.mean(axis=0), mode="r")
    polars = polytope.A / (polytope.b - polytope.A @ centre)[:, None]
    for count in (_RAYS // 10, _RAYS // 10, _RAYS):
        rays, size = unit(random.normal(size=(count, n))) @ shape, abs(np.linalg.det(shape))
        radii = ray_exits(polars, rays)[1]
        shape = np.linalg.qr(rays * radii[:, None] / count**0.5, mode="r")
    volumes = np.pi ** (n / 2) / gamma(n / 2 + 1) * size * radii**n
    return Volume(float(volumes.mean()), float(volumes.std() / _RAYS**0.5))


def tidy(points: Floats, own: Frame, frame: Frame, digits: int = 12) -> Floats:
    """Without the LPs' rounding, so that a corner that the user typed reads as typed."""
    digit = 10.0 ** (digits - 1 - np.floor(np.log10(np.abs(own.centre) + own.scale)))
    return np.where(np.abs(points) < ROUNDING * frame.scale, 0.0, np.round(points * digit) / digit)
