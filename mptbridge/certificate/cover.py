"""Proof that polytopes, or their affine images, are covered by a union of others."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from mptbridge.arrays import Floats, Ints, apply, lengths, ranges, starts_of
from mptbridge.certificate.proofs import Boxed, upper_bounds
from mptbridge.geometry.polytopes import Polytopes


class Remainder(NamedTuple):
    """Everything outside `parts` is proven covered, with no row violated by more than `residual`."""

    parts: Polytopes
    origin: Ints  # the piece that each part belongs to
    witnesses: Floats  # in each part, a point that nothing covers to half the tolerance
    residual: float


def uncovered(
    pieces: Polytopes, cover: Boxed, tolerance: float, maps: tuple[Floats, Floats] | None = None
) -> Remainder:
    """Cover the pieces, or their images under `maps` (r, n, n), (r, n), to within `tolerance` on every row.

    A piece is laid against the member that holds its middle, and what sticks out is treated in turn. No member
    can serve twice in a line of descent, so this ends. Flat pieces and flat images count like any other.
    """
    origin, residual = np.arange(len(pieces)), 0.0
    parts, origins, witnesses = [], [], []
    tree = KDTree((cover.lower + cover.upper) / 2)
    for depth in range(len(cover.polytopes) + 1):
        inhabited, middles = _middles(pieces)
        pieces, origin = pieces.take(inhabited), origin[inhabited]
        images = middles if maps is None else apply(maps[0][origin], middles) + maps[1][origin]
        member, excess = _locate(cover.polytopes, tree, images)
        # A middle outside its own piece means that the LP has failed, and nothing is claimed there.
        astray = ~(pieces.excess_in(middles, np.arange(len(pieces))) < tolerance / 50)
        stuck = astray | ~(excess < 0.45 * tolerance) | (depth == len(cover.polytopes))
        parts.append(pieces.take(stuck))
        origins.append(origin[stuck])
        witnesses.append(middles[stuck])

        pieces, origin = pieces.take(~stuck), origin[~stuck]
        walls = cover.polytopes.take(member[~stuck])
        if maps is not None:
            walls = walls.preimage(maps[0][origin], maps[1][origin])
        reach = upper_bounds(pieces, walls.A, walls.owner, floor=walls.b)[0] - walls.b
        residual = max(residual, reach[reach <= tolerance].max(initial=0))
        pieces, parent = _beyond(
            pieces, walls.inflate(tolerance / 2), reach, np.flatnonzero(reach > tolerance)
        )
        residual = max(residual, tolerance / 2 if len(parent) else 0)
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
    bound, first = upper_bounds(pieces, np.tile(directions[0], (len(pieces), 1)))
    inhabited = np.flatnonzero(bound > -np.inf)
    others = upper_bounds(pieces, np.tile(directions[1:], (len(inhabited), 1)), np.repeat(inhabited, n))[1]
    return inhabited, (first[inhabited] + others.reshape(-1, n, n).sum(axis=1)) / (n + 1)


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


def _beyond(pieces: Polytopes, walls: Polytopes, reach: Floats, crossed: Ints) -> tuple[Polytopes, Ints]:
    """For each crossed wall, the part of its piece that is beyond it and within the crossed walls before it."""
    crossed = crossed[np.lexsort((-reach[crossed], walls.owner[crossed]))]
    parent = walls.owner[crossed]
    first = starts_of(np.bincount(parent, minlength=len(pieces)))[parent]
    counts = np.arange(len(crossed)) - first + 1
    H = walls.H[crossed[ranges(first, counts)]]
    H[np.cumsum(counts) - 1] *= -1
    H /= np.maximum(lengths(H[:, :-1]), np.abs(H[:, -1]) / 1e3).clip(1e-300)[:, None]
    return pieces.take(parent).intersect(Polytopes(H, counts)), parent
