"""Set differences of polytopes. Parts without an interior are dropped, so the results prove nothing."""

import numpy as np

from mptbridge.arrays import Ints, ranges, starts_of
from mptbridge.geometry.batch_lp import drop_redundant, has_interior, maximise
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import FLAT


def difference(pieces: Polytopes, cutters: Polytopes, thin: float = FLAT) -> tuple[Polytopes, Ints]:
    """Each piece without its own cutter, as disjoint parts, and the piece that each part came from."""
    reach = maximise(pieces, cutters.A, cutters.owner, floor=cutters.b + thin).value - cutters.b
    # The deepest cut goes first, so that the largest part stays whole.
    order = np.lexsort((-reach, cutters.owner))
    order = order[reach[order] > thin]
    rows, origin = cutters.H[order], cutters.owner[order]
    first = starts_of(np.bincount(origin, minlength=len(pieces)))[origin]
    counts = np.arange(len(rows)) - first + 1
    # Part k lies beyond row k and within the rows before it.
    sides = Polytopes(rows[ranges(first, counts)], counts)
    sides.H[sides.starts + counts - 1] *= -1
    parts = pieces.take(origin).intersect(sides)
    solid = has_interior(parts, thin)
    return drop_redundant(parts.take(solid)), origin[solid]


def subtract(
    pieces: Polytopes, cutters: Polytopes, pairs: tuple[Ints, Ints], thin: float = FLAT
) -> tuple[Polytopes, Ints]:
    """Each piece without all the cutters that `pairs` (piece, cutter) lists for it, taken in that order."""
    origin = np.arange(len(pieces))
    order = np.argsort(pairs[0], kind="stable")
    piece, cutter = pairs[0][order], pairs[1][order]
    finished, origins = [], []
    while True:
        meets = (
            has_interior(pieces.take(piece).intersect(cutters.take(cutter)), thin)
            if len(piece)
            else piece > 0
        )
        piece, cutter = piece[meets], cutter[meets]
        counts = np.bincount(piece, minlength=len(pieces))
        finished.append(pieces.take(counts == 0))
        origins.append(origin[counts == 0])
        if not len(piece):
            return Polytopes.join(*finished), np.concatenate(origins)
        busy = np.flatnonzero(counts)
        first = starts_of(counts)[busy]
        pieces, parent = difference(pieces.take(busy), cutters.take(cutter[first]), thin)
        origin, rest = origin[busy][parent], counts[busy][parent] - 1
        piece = np.repeat(np.arange(len(pieces)), rest)
        cutter = cutter[ranges(first[parent] + 1, rest)]
