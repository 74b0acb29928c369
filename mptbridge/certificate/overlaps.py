"""Proof of where a region's law cannot act, because a region of lower cost holds the state too."""

import numpy as np

from mptbridge.arrays import Floats, Ints, apply, dot, lengths
from mptbridge.certificate.cover import beyond, box_bounds
from mptbridge.certificate.proofs import (
    EPSILON,
    Boxed,
    boxed,
    close_pairs,
    maybe_inhabited,
    pair_blocks,
    upper_bounds,
)
from mptbridge.certificate.reference import Reference
from mptbridge.certificate.verdict import Refuted
from mptbridge.geometry.batch_lp import drop_redundant
from mptbridge.geometry.difference import TooIntricate, overlap_radii, subtract
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import BOX, GAP, ROUNDING
from mptbridge.systems.forms import Costs

# A cheaper region wins this far beyond its rows, so that the cracks between two of them do not count.
_CRACK = GAP / 10


def unbeaten(reference: Reference, regions: Ints) -> tuple[Boxed, Ints]:
    """Polytopes that hold every state at which one of these regions may have the least cost, and its region."""
    every = reference.regions
    own = Boxed(every.polytopes.take(regions), every.lower[regions], every.upper[regions])
    piece, rival = close_pairs(own, every)
    deep = (overlap_radii(own.polytopes, every.polytopes, (piece, rival), GAP) > GAP) & (
        regions[piece] != rival
    )
    piece, rival = piece[deep], rival[deep]
    rows = _cheaper(reference, regions[piece], rival)
    useful = -box_bounds(own, piece, -rows[:, :-1]) < rows[:, -1]
    piece, rival, rows = piece[useful], rival[useful], rows[useful]
    # Any rows may be dropped from a part, but a cutter must keep all of its own.
    cutters = every.polytopes.inflate(_CRACK).take(rival).cut(rows)
    try:
        parts, origin = subtract(
            drop_redundant(own.polytopes), cutters, (piece, np.arange(len(piece))), ROUNDING, split=_split
        )
    except TooIntricate:
        raise Refuted("the regions overlap in too many ways to find where each law acts") from None
    return boxed(parts), regions[origin]


def _split(pieces: Polytopes, cutters: Polytopes, _: float) -> tuple[Polytopes, Ints]:
    """Parts that provably hold all of each piece outside its cutter."""
    reach = upper_bounds(pieces, cutters.A, cutters.owner, floor=cutters.b)[0] - cutters.b
    parts, parent = beyond(pieces, cutters, reach, np.flatnonzero(~(reach <= 0)))
    inhabited = maybe_inhabited(parts)
    return drop_redundant(parts.take(inhabited).inflate(10 * ROUNDING)), parent[inhabited]


def _cheaper(reference: Reference, region: Ints, rival: Ints) -> Floats:
    """One row a pair: where both regions hold a state that satisfies it, the rival costs strictly less."""
    costs, stored, frame = reference.costs, reference.problem.loop.costs, reference.frame
    assert costs and stored
    excess = Costs(*(part[rival] - part[region] for part in costs))
    far = np.abs(frame.centre) + BOX * frame.scale
    size = (np.abs(stored.H) @ far @ far + np.abs(stored.F) @ far + np.abs(stored.g))[reference.number]
    slope, offset = excess.F, excess.g + EPSILON * (size[region] + size[rival])

    # A curved difference lies below its tangent at the middle of the overlap, raised by the curvature.
    curved = np.flatnonzero(excess.H.any(axis=(1, 2)))
    regions = reference.regions.polytopes
    for block in pair_blocks(regions, region[curved], regions, rival[curved]):
        at = curved[block]
        common = boxed(regions.take(region[at]).intersect(regions.take(rival[at]).inflate(_CRACK)))
        middle, half = (common.upper + common.lower) / 2, (common.upper - common.lower) / 2
        H = excess.H[at]
        bends, axes = np.linalg.eigh(H)
        rise = dot(np.maximum(bends, 0), np.einsum("pi,pij->pj", half, np.abs(axes)) ** 2)
        slope[at] += 2 * apply(H, middle)
        offset[at] += rise - dot(middle, apply(H, middle)) + 100 * EPSILON * np.abs(H).sum(axis=(1, 2))

    norm = np.maximum(lengths(slope), np.abs(offset) / 1e3)
    rows = np.c_[slope, -offset] / np.where(norm > 0, norm, 1)[:, None]
    rows[:, -1] -= ROUNDING
    return np.asarray(rows)
