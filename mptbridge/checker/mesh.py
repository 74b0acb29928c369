"""From a mesh barrier to polytopes that hold its set, and to faces that hold all of that set's boundary.

Orientations and gradients on its simplices carry error bounds, and are redone in rationals where those are too wide.
"""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from mptbridge.arrays import Floats, Ints, Mask, apply, lengths
from mptbridge.checker.barriers import MeshBarrier
from mptbridge.checker.bounds import EPSILON, Boxed
from mptbridge.checker.reference import Reference
from mptbridge.checker.verdict import Refuted
from mptbridge.clock import tick
from mptbridge.geometry.mesh import Mesh
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import BOX, ROUNDING


class Boundary(NamedTuple):
    pieces: Boxed
    corners: Floats  # (s, p, n): points whose convex hull is each piece
    walls: Boxed  # the faces that only limit constant states: no flow can cross them
    faces: Boxed
    normals: Floats  # (f, n), outward
    normal_error: Floats  # (f,), in each entry


def boundary_of(barrier: MeshBarrier, reference: Reference, constant: Mask) -> Boundary:
    """Polytopes around `{h >= 0}` and around `{h = 0}` in each simplex that holds part of the set.

    No law that acts on the set may move the `constant` states. Raises `Refuted` unless h is well defined.
    """
    if not barrier.positive.any():
        raise Refuted("the set is empty: the barrier is nowhere positive")
    mesh = Mesh(barrier.mesh.vertices, np.sort(barrier.mesh.simplices[barrier.positive], axis=1))
    if not np.abs(mesh.corners).max() <= (1 + BOX) / 2:
        raise Refuted("the mesh reaches outside the domain")
    values, n = barrier.values[mesh.simplices], mesh.dimension
    # The bounds on rounding assume that nothing overflows or underflows.
    if not (np.abs(np.log10(np.abs(values).max(axis=1))) < 100).all():
        raise Refuted("the barrier has values that are not numbers, or too large or small to compute with")
    _require_conforming(mesh, barrier.values, reference, constant)

    # The zero level's vertices are among the corners with h = 0 and the crossings of the edges.
    first, second = mesh.corner_pairs.T
    crossed = np.sign(values[:, first]) * np.sign(values[:, second]) < 0
    share = values[:, first] / np.where(crossed, values[:, first] - values[:, second], 1)
    crossings = mesh.corners[:, first] + (share * crossed)[:, :, None] * (
        mesh.corners[:, second] - mesh.corners[:, first]
    )
    points = np.concatenate([mesh.corners, crossings], axis=1)
    on_level, in_set = np.c_[values == 0, crossed], np.c_[values >= 0, crossed]

    bounding = crossed.any(axis=1) | ((values == 0).sum(axis=1) == n)
    rising, error = unit_gradients(mesh.corners[bounding], values[bounding])
    normals = np.zeros((len(values), 1, n))
    normals[bounding, 0] = -rising
    walls = -mesh.hat_slopes / lengths(mesh.hat_slopes)[:, :, None]
    pieces = _around(points, in_set, np.concatenate([walls, normals], axis=1))

    is_wall = ~crossed.any(axis=1) & _limits_constant_state(points, on_level, constant)
    face = bounding & ~is_wall
    faces = _around(points[face], on_level[face], np.concatenate([walls, normals, -normals], axis=1)[face])
    facets = mesh.vertices[mesh.outer_facets]
    facets = facets[_limits_constant_state(facets, np.ones(facets.shape[:2], dtype=bool), constant)]
    lower, upper = facets.min(axis=1) - ROUNDING, facets.max(axis=1) + ROUNDING
    highest = mesh.corners[np.arange(len(values)), values.argmax(axis=1), None]
    corners = np.where(in_set[:, :, None], points, highest)
    return Boundary(
        pieces,
        corners,
        Boxed(Polytopes.boxes(lower, upper), lower, upper),
        faces,
        normals[face, 0],
        error[face[bounding]],
    )


def _require_conforming(mesh: Mesh, values: Floats, reference: Reference, constant: Mask) -> None:
    """Wherever h > 0 on a facet, exactly one simplex lies on each side of it. Corners must be sorted."""
    signs = orientations(mesh.corners)
    if not (signs != 0).all() or not np.linalg.det(mesh.corners[:, 1:] - mesh.corners[:, :1]).all():
        raise Refuted(f"the mesh has a flat cell {reference.near(mesh.corners[np.argmin(np.abs(signs)), 0])}")
    labels = mesh.facet_labels
    side = signs[:, None] * (-1) ** np.arange(mesh.dimension + 1)
    count = np.bincount(labels.ravel())[labels]
    matched = (count == 2) & (np.bincount(labels.ravel(), side.ravel())[labels] == 0)
    loose = mesh.vertices[mesh.facets[~matched & (values[mesh.facets] > 0).any(axis=2)]]
    loose = loose[~_limits_constant_state(loose, np.ones(loose.shape[:2], dtype=bool), constant)]
    if len(loose):
        raise Refuted(
            f"the mesh is not conforming, or ends inside the set, {reference.near(loose[0].mean(axis=0))}: "
            "a facet there lacks a matching cell on its other side"
        )


def _limits_constant_state(points: Floats, used: Mask, constant: Mask) -> Mask:
    """Whether the used `points` (s, p, n) agree exactly in a state that never changes."""
    lower, upper = _extent(points, used)
    return np.asarray(((lower == upper) & constant).any(axis=1))


def _around(points: Floats, used: Mask, normals: Floats) -> Boxed:
    """Polytopes with these `normals` (s, m, n) that hold the used points, however inexact the normals are."""
    offsets = _extent(points @ normals.transpose(0, 2, 1), used)[1] + ROUNDING / 10
    lower, upper = _extent(points, used)
    lower, upper = lower - ROUNDING, upper + ROUNDING
    polytopes = Polytopes.uniform(np.concatenate([normals, offsets[:, :, None]], axis=2))
    return Boxed(polytopes.intersect(Polytopes.boxes(lower, upper)), lower, upper)


def _extent(points: Floats, used: Mask) -> tuple[Floats, Floats]:
    where = used[:, :, None]
    return points.min(axis=1, where=where, initial=np.inf), points.max(axis=1, where=where, initial=-np.inf)


def orientations(corners: Floats) -> Ints:
    """The exact sign of each simplex's volume, for `corners` (s, n + 1, n)."""
    spans = corners[:, 1:] - corners[:, :1]
    signs: Ints = np.linalg.slogdet(spans).sign.astype(int)
    # Elimination is exact for a matrix that is nearer than any singular one.
    for index in np.flatnonzero(~(_inverse_norms(spans) * np.abs(spans).sum(axis=(1, 2)) < 1e9)):
        signs[index] = _eliminate(corners[index], np.zeros(corners.shape[1]))[0]
    return signs


def unit_gradients(corners: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Directions (s, n) in which the affine functions with `values` (s, n + 1) rise, on simplices with volume.

    The second result bounds each entry's distance from a positive multiple of the true gradient.
    """
    spans, rises = corners[:, 1:] - corners[:, :1], values[:, 1:] - values[:, :1]
    amplification = _inverse_norms(spans)
    regular = np.isfinite(amplification)
    slopes = np.ones_like(rises)
    slopes[regular] = np.linalg.solve(spans[regular], rises[regular, :, None])[:, :, 0]
    residual = np.abs(apply(spans, slopes) - rises) + EPSILON * (
        apply(np.abs(spans), np.abs(slopes)) + np.abs(rises)
    )
    with np.errstate(all="ignore"):
        error = amplification * residual.max(axis=1) / np.abs(slopes).max(axis=1)
    for index in np.flatnonzero(~(error < 1e-9)):
        exact = _eliminate(corners[index], values[index])[1]
        largest = max(map(abs, exact))
        slopes[index], error[index] = [float(entry / largest) for entry in exact], 0
    slopes /= np.abs(slopes).max(axis=1, keepdims=True)
    return slopes / np.linalg.norm(slopes, axis=1, keepdims=True), error + EPSILON


def _inverse_norms(matrices: Floats) -> Floats:
    """Proven bounds on the maximum norms of the inverses; infinite where none is found."""
    identity = np.eye(matrices.shape[1])
    with np.errstate(all="ignore"):
        inverses = np.linalg.inv(np.where(np.linalg.det(matrices)[:, None, None] != 0, matrices, identity))
        defect = np.abs(identity - inverses @ matrices) + EPSILON * (np.abs(inverses) @ np.abs(matrices))
    return np.where(
        defect.sum(axis=2).max(axis=1) < 0.4, 2 * np.abs(inverses).sum(axis=2).max(axis=1), np.inf
    )


def _eliminate(corners: Floats, values: Floats) -> tuple[int, list[Fraction]]:
    """The orientation and the gradient, exactly; (0, []) for a flat simplex."""
    tick()
    base, *rest = ([Fraction(entry) for entry in row] for row in np.c_[corners, values].tolist())
    rows = [[entry - start for entry, start in zip(row, base, strict=True)] for row in rest]
    sign = 1
    for k in range(len(rows)):
        pivot = next((i for i in range(k, len(rows)) if rows[i][k]), None)
        if pivot is None:
            return 0, []
        rows[k], rows[pivot] = rows[pivot], rows[k]
        sign *= (1 if pivot == k else -1) * (1 if rows[k][k] > 0 else -1)
        rows[k] = [entry / rows[k][k] for entry in rows[k]]
        for i, row in enumerate(rows):
            if i != k:
                rows[i] = [entry - row[k] * lead for entry, lead in zip(row, rows[k], strict=True)]
    return sign, [row[-1] for row in rows]
