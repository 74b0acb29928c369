"""Proof of where a region's law cannot act, because a region of lower cost holds the state too."""

import numpy as np

from mptbridge.arrays import Floats, Ints, apply, dot, lengths
from mptbridge.checker.bounds import (
    EPSILON,
    box_bounds,
    boxed,
    close_pairs,
    maybe_inhabited,
    pair_blocks,
    upper_bounds,
)
from mptbridge.checker.cover import beyond
from mptbridge.checker.reference import Areas, Reference
from mptbridge.checker.verdict import Refuted
from mptbridge.geometry.batch_lp import drop_redundant
from mptbridge.geometry.difference import TooIntricate, overlap_radii, subtract
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import BOX, GAP, ROUNDING
from mptbridge.model.parts import Costs


def unbeaten(reference: Reference, areas: Areas, *, halve: bool = False) -> Areas:
    """Polytopes that hold every state of the areas at which their region may have the least cost.

    With `halve`, each area is first cut in two, which tightens the planes that stand for curved boundaries.
    """
    every = reference.regions
    if halve:
        areas = _halves(reference, areas)
    # Overlaps are found by their thickness, so a flat area is thickened first and cut back at the end.
    flat, regions = areas.region >= len(every), areas.region
    own = areas.polytopes.inflate(np.where(flat[areas.polytopes.owner], 3 * GAP, 0.0))
    piece, rival = close_pairs(areas.boxed, every.boxed)
    deep = (overlap_radii(own, every.polytopes, (piece, rival), GAP) > GAP) & (regions[piece] != rival)
    piece, rival = piece[deep], rival[deep]
    # A cheaper region wins a little beyond its rows, so that the cracks between two of them do not count.
    rivals = every.polytopes.inflate(every.tolerance / 10)
    rows = _cheaper(reference, own, regions, rivals, (piece, rival))
    useful = -box_bounds(areas.boxed, piece, -rows[:, :-1]) < rows[:, -1]
    piece, rival, rows = piece[useful], rival[useful], rows[useful]
    # Any rows may be dropped from a part, but a cutter must keep all of its own.
    cutters = rivals.take(rival).cut(rows)
    try:
        parts, origin = subtract(own, cutters, (piece, np.arange(len(piece))), ROUNDING, split=_split)
    except TooIntricate:
        raise Refuted("the regions overlap in too many ways to find where each law acts") from None
    if (thin := flat[origin]).any():
        cut_back = parts.take(thin).intersect(areas.polytopes.take(origin[thin]))
        parts, origin = Polytopes.join(parts.take(~thin), cut_back), np.r_[origin[~thin], origin[thin]]
    return reference.trimmed_areas(parts.normalise(), regions[origin])


def may_win(reference: Reference, points: Floats, region: Ints) -> bool:
    """Whether at one of the points no other region seems clearly cheaper. A hint, that no splitting would help."""
    costs, regions = reference.scaled.costs, reference.regions
    if not costs:
        return True
    points, region = points[:200], region[:200]  # each is priced in every region
    cost = np.einsum("pi,rij,pj->pr", points, costs.H, points) + points @ costs.F.T + costs.g
    own, cost = cost[np.arange(len(points)), region, None], cost[:, : len(regions)]
    beaten = (regions.polytopes.excess(points) <= 3 * GAP) & (cost < own - 1e-12 * np.abs(own))
    return not beaten.any(axis=1).all()


def _halves(reference: Reference, areas: Areas) -> Areas:
    """Each area on either side of the middle of its box's longest edge."""
    _, lower, upper = areas.boxed
    axes = np.eye(lower.shape[1])[(upper - lower).argmax(axis=1)]
    wall = np.c_[axes, dot(axes, lower + upper) / 2]
    both = Polytopes.join(areas.polytopes.cut(wall), areas.polytopes.cut(-wall))
    return reference.trimmed_areas(both, np.tile(areas.region, 2))


def _split(pieces: Polytopes, cutters: Polytopes, _: float) -> tuple[Polytopes, Ints]:
    """Parts that provably hold all of each piece outside its cutter, and the piece of each."""
    reach = upper_bounds(pieces, cutters.A, cutters.owner, floor=cutters.b)[0] - cutters.b
    outside, parent = beyond(cutters, reach, np.flatnonzero(~(reach <= 0)))
    parts = pieces.take(parent).intersect(outside) if len(parent) else outside
    inhabited = maybe_inhabited(parts)
    parts = parts.take(inhabited)
    unit = parts.normalise()
    rounded = (unit.H != parts.H).any(axis=1)
    return drop_redundant(unit.inflate(ROUNDING / 10 * rounded), ROUNDING), parent[inhabited]


def _cheaper(
    reference: Reference, own: Polytopes, regions: Ints, rivals: Polytopes, pairs: tuple[Ints, Ints]
) -> Floats:
    """One row a pair (area, rival): where both hold a state that satisfies it, the rival costs strictly less."""
    costs, stored, frame = reference.scaled.costs, reference.problem.closed_loop.costs, reference.frame
    assert costs and stored
    (piece, rival), region = pairs, regions[pairs[0]]
    excess = Costs(*(part[rival] - part[region] for part in costs))
    far = np.abs(frame.centre) + BOX * frame.scale
    size = (np.abs(stored.H) @ far @ far + np.abs(stored.F) @ far + np.abs(stored.g))[reference.scaled.number]
    slope, offset = excess.F, excess.g + 4 * EPSILON * (size[region] + size[rival])

    # A curved difference lies below its tangent at the middle of the overlap, raised by the curvature.
    curved = np.flatnonzero(excess.H.any(axis=(1, 2)))
    for block in pair_blocks(own, piece[curved], rivals, rival[curved]):
        at = curved[block]
        common = boxed(own.take(piece[at]).intersect(rivals.take(rival[at])))
        middle, half = (common.upper + common.lower) / 2, (common.upper - common.lower) / 2
        H = excess.H[at]
        bends, axes = np.linalg.eigh(H)
        rise = dot(np.maximum(bends, 0), np.einsum("pi,pij->pj", half, np.abs(axes)) ** 2)
        slope[at] += 2 * apply(H, middle)
        offset[at] += rise - dot(middle, apply(H, middle)) + 400 * EPSILON * np.abs(H).sum(axis=(1, 2))

    norm = np.maximum(lengths(slope), np.abs(offset) / 1e3)
    rows = np.c_[slope, -offset] / np.where(norm > 0, norm, 1)[:, None]
    rows[:, -1] -= ROUNDING
    return np.asarray(rows)
