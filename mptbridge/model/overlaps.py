"""Which regions overlap, and whether their laws agree there."""

import numpy as np

from mptbridge.arrays import Floats, Ints, blocks
from mptbridge.clock import tick
from mptbridge.errors import InputError, name_regions
from mptbridge.geometry.batch_lp import bounding_boxes, maximise
from mptbridge.geometry.difference import overlap_radii
from mptbridge.geometry.polytopes import Intersections, Polytopes
from mptbridge.geometry.tolerances import GAP

_SAME_LAW, _SAME_VALUE = 1e-7, 1e-5  # of the size of a law


def overlapping_pairs(regions: Polytopes) -> tuple[Ints, Ints]:
    """The pairs i < j that overlap by more than rounding. The regions are scaled, and have unit normals."""
    (lower, upper), found = bounding_boxes(regions), [np.zeros((2, 0), dtype=int)]
    for block in blocks(len(regions), lower.size):
        tick()
        close = np.minimum(upper[block, None], upper) > np.maximum(lower[block, None], lower) + GAP
        pairs = np.array(np.nonzero(np.triu(close.all(axis=2), block.start + 1)))
        pairs[0] += block.start
        found.append(pairs[:, overlap_radii(regions, regions, (pairs[0], pairs[1]), GAP) > GAP])
    first, second = np.concatenate(found, axis=1)
    return first, second


def require_one_law(regions: Polytopes, A: Floats, a: Floats, numbers: Ints) -> None:
    """Refuse maps `A[i] z + a[i]`, with A (r, m, n), that differ where two of the scaled regions overlap.

    The neighbours of a continuous law pass, even if their common facet was stored inexactly. The message names
    region i by `numbers[i]`.
    """
    (first, second), (_, m, n) = overlapping_pairs(regions), A.shape
    size = (np.abs(A).sum(axis=2) + np.abs(a)).max(axis=1)[first]
    clash = np.zeros(len(first), dtype=bool)
    for block in blocks(len(first), m * n, 2e5):
        i, j = first[block], second[block]
        slopes, offsets = A[i] - A[j], a[i] - a[j]
        directions, pair = np.concatenate([slopes, -slopes], axis=1), np.arange(len(i)).repeat(2 * m)
        reach = maximise(Intersections(((regions, i), (regions, j))), directions.reshape(-1, n), pair).value
        apart = (reach.reshape(-1, 2 * m) + np.c_[offsets, -offsets]).max(axis=1)
        differ = (np.abs(slopes).sum(axis=2) + np.abs(offsets)).max(axis=1) > _SAME_LAW * size[block]
        clash[block] = differ & ~(apart < _SAME_VALUE * size[block])
    if clash.any():
        both = name_regions(numbers[[first[clash][0], second[clash][0]]])
        more = f" (and {clash.sum() - 1} more pairs)" if clash.sum() > 1 else ""
        raise InputError(
            f"The laws of {both}{more} differ where the regions overlap, and no cost says which one acts. "
            "Give costs (cost_H, cost_F and cost_g), or regions that do not overlap."
        )
