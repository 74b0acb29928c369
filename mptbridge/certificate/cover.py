"""Proof that polytopes, or their affine images, are covered by a union of others."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from mptbridge.arrays import Floats, Ints, apply, dot, lengths
from mptbridge.certificate.proofs import EPSILON, Boxed, boxed, upper_bounds
from mptbridge.geometry.difference import sides
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import ROUNDING


class Remainder(NamedTuple):
    """Everything outside `parts` is proven covered, with no row violated by more than `residual`."""

    parts: Polytopes
    origin: Ints  # the piece that each part belongs to
    witnesses: Floats  # in each part, a point that nothing covers to half the tolerance
    residual: float


def uncovered(
    pieces: Polytopes, cover: Boxed, tolerance: float | Floats, maps: tuple[Floats, Floats] | None = None
) -> Remainder:
    """Cover the pieces, or their images under `maps` (r, n, k), (r, n), to within `tolerance` on every row.

    A piece is laid against the member that holds its middle, and what sticks out is treated in turn. No member
    can serve twice in a line of descent, so this ends. Flat pieces and flat images count like any other.
    """
    origin, residual = np.arange(len(pieces)), 0.0
    tolerances = np.broadcast_to(tolerance, len(pieces))
    parts, origins, witnesses = [], [], []
    tree = KDTree((cover.lower + cover.upper) / 2)
    for depth in range(len(cover.polytopes) + 1):
        inhabited, middles = _middles(pieces)
        pieces, origin = pieces.take(inhabited), origin[inhabited]
        images = middles if maps is None else apply(maps[0][origin], middles) + maps[1][origin]
        member, excess = _locate(cover.polytopes, tree, images)
        # A middle outside its own piece means that the LP has failed, and nothing is claimed there.
        astray = ~(pieces.excess_in(middles, np.arange(len(pieces))) < tolerances[origin] / 50)
        stuck = astray | ~(excess < 0.45 * tolerances[origin]) | (depth == len(cover.polytopes))
        parts.append(pieces.take(stuck))
        origins.append(origin[stuck])
        witnesses.append(middles[stuck])

        pieces, origin = pieces.take(~stuck), origin[~stuck]
        walls = cover.polytopes.take(member[~stuck])
        if maps is not None:
            walls = walls.preimage(maps[0][origin], maps[1][origin])
        reach, allowed = _reach(pieces, walls), tolerances[origin[walls.owner]]
        within = reach <= allowed
        residual = max(residual, np.where(within, reach, allowed / 2).max(initial=0))
        pieces, parent = beyond(pieces, walls.inflate(allowed / 2), reach, np.flatnonzero(~within))
        origin = origin[parent]
        if not len(pieces):
            break
    return Remainder(
        Polytopes.join(*parts), np.concatenate(origins), np.concatenate(witnesses), float(residual)
    )


def _middles(pieces: Polytopes) -> tuple[Ints, Floats]:
    """The pieces that may hold a point, and the mean of a few extreme points of each."""
    n = pieces.dimension
    # Oblique directions, so that facets along the axes give no ties.
    axes = np.linalg.qr(np.cos(np.arange(1, n * n + 1) ** 2.0).reshape(n, n))[0]
    directions = np.r_[axes, -axes.sum(axis=0, keepdims=True)]

    def extremes(polytopes: Polytopes, index: Ints, along: Floats) -> Floats:
        points = upper_bounds(polytopes, np.tile(along, (len(index), 1)), np.repeat(index, len(along)))[1]
        return np.asarray(points.reshape(-1, len(along), n).sum(axis=1))

    bound, first = upper_bounds(pieces, np.tile(directions[0], (len(pieces), 1)))
    inhabited = np.flatnonzero(bound > -np.inf)
    middles = (first[inhabited] + extremes(pieces, inhabited, directions[1:])) / (n + 1)
    # A piece that is empty by a hair, too little to prove, has points once it is a little wider.
    if (missed := ~(pieces.excess_in(middles, inhabited) < 1000 * ROUNDING)).any():
        middles[missed] = extremes(pieces.inflate(100 * ROUNDING), inhabited[missed], directions) / (n + 1)
    return inhabited, middles


def _locate(cover: Polytopes, tree: KDTree, points: Floats) -> tuple[Ints, Floats]:
    """As `cover.locate`, but settle for a nearby member that holds the point well inside."""
    member, excess = np.zeros(len(points), dtype=int), np.full(len(points), np.inf)
    pending = np.flatnonzero(np.isfinite(points).all(axis=1))
    if len(cover) > 64 and len(pending) > 64:
        for guess in tree.query(points[pending], 8)[1].T:
            trying = excess[pending] > -1e-9
            at = pending[trying]
            member[at], excess[at] = guess[trying], cover.excess_in(points[at], guess[trying])
        pending = pending[excess[pending] > -1e-9]
    member[pending], excess[pending] = cover.locate(points[pending])
    return member, excess


def beyond(pieces: Polytopes, walls: Polytopes, reach: Floats, crossed: Ints) -> tuple[Polytopes, Ints]:
    """For each crossed wall, the part of its piece that is beyond it and within the crossed walls before it."""
    outside, parent = sides(walls, reach, crossed)
    size = np.maximum(lengths(outside.A), np.abs(outside.b) / 1e3).clip(1e-300)
    return pieces.take(parent).intersect(Polytopes(outside.H / size[:, None], outside.rows)), parent


def _reach(pieces: Polytopes, walls: Polytopes) -> Floats:
    """A bound on how far each piece passes each of its walls. Among many walls, a box settles most."""
    reach = np.full(len(walls.H), np.inf)
    many = walls.rows > 6 * pieces.dimension
    if many.any():
        row, box = walls.rows_of(many), np.repeat(np.arange(many.sum()), walls.rows[many])
        reach[row] = box_bounds(boxed(pieces.take(many)), box, walls.A[row]) - walls.b[row]
    row = np.flatnonzero(~(reach <= 0))
    reach[row] = upper_bounds(pieces, walls.A[row], walls.owner[row], floor=walls.b[row])[0] - walls.b[row]
    return reach


def box_bounds(boxes: Boxed, index: Ints, directions: Floats) -> Floats:
    """Bounds on `directions[k] @ x` over the box of member `index[k]`."""
    corners = np.where(directions > 0, boxes.upper[index], boxes.lower[index])
    return np.asarray(dot(directions, corners) + EPSILON * dot(np.abs(directions), np.abs(corners)))


def widened(members: Boxed, amount: float) -> Boxed:
    """Polytopes that hold every point within `amount` of a member. Their boxes blunt the sharp corners."""
    lower, upper = members.lower - amount, members.upper + amount
    return Boxed(members.polytopes.inflate(amount).intersect(Polytopes.boxes(lower, upper)), lower, upper)


def common_parts(pieces: Polytopes, areas: Boxed, area: Ints) -> Polytopes:
    """Each piece within its area, less the rows that the area's box makes needless."""
    needed = ~(box_bounds(areas, area[pieces.owner], pieces.A) <= pieces.b)
    return pieces.keep_rows(needed).intersect(areas.polytopes.take(area))
