"""Which law acts where regions overlap: that of the least cost."""

from typing import NamedTuple

import numpy as np

from mptbridge.arrays import Floats, Ints, Mask, apply, blocks, dot, lengths, ranges, starts_of
from mptbridge.errors import InputError, name_regions
from mptbridge.geometry.batch_lp import bounding_boxes, maximise
from mptbridge.geometry.difference import overlap_radii, subtract
from mptbridge.geometry.merge import merge_alike
from mptbridge.geometry.tolerances import FLAT, GAP
from mptbridge.geometry.vertices import Cells
from mptbridge.model.forms import Costs
from mptbridge.model.laws import Laws

Pairs = tuple[Ints, Ints]

_TIE = 1e-9  # costs that differ by less than this share of their size are equal
_SAME_LAW = 1e-7  # of the size of a law
_SAME_VALUE = 1e-5


class Resolution(NamedTuple):
    cells: Cells  # disjoint
    origin: Ints  # the region of each
    rivals: Laws  # laws that may win in place of a cell's own, where costs tie or the boundary is curved


def overlapping_pairs(cells: Cells) -> Pairs:
    """Pairs i < j that overlap by more than rounding."""
    first, second = cells.neighbours(-GAP)
    deep = overlap_radii(cells.polytopes, cells.polytopes, (first, second), GAP) > GAP
    return first[deep], second[deep]


def require_one_law(regions: Laws, pairs: Pairs, numbers: Ints) -> None:
    """Without costs, laws must agree where they overlap. `numbers` are the user's indices."""
    clash = np.flatnonzero(_differ(regions, pairs))
    clash = clash[~_agree_on_overlap(regions, pairs[0][clash], pairs[1][clash])]
    if len(clash):
        both = name_regions(numbers[[pairs[0][clash[0]], pairs[1][clash[0]]]])
        more = f" (and {len(clash) - 1} more pairs)" if len(clash) > 1 else ""
        raise InputError(
            f"The laws of {both}{more} differ where the regions overlap, and no cost says which one acts. "
            "Give costs (cost_H, cost_F and cost_g), or regions that do not overlap."
        )


def resolve(regions: Laws, costs: Costs | None, pairs: Pairs) -> Resolution:
    """Remove what is beaten on cost. Of what still overlaps then, the region listed first keeps the cell."""
    cells = regions.cells
    origin: Ints = np.arange(len(regions))
    if costs:
        loser, winner, rows = _defeats(cells, costs, pairs)
        cutters = cells.polytopes.take(winner).cut(rows)
        parts, origin = subtract(cells.polytopes, cutters, (loser, np.arange(len(loser))), GAP / 20)
        cells, origin = merge_alike(Cells.of(parts), origin)
        order = np.argsort(origin, kind="stable")
        cells, origin = cells.take(order), origin[order]
        pairs = overlapping_pairs(cells)
    candidates = regions.on(cells, origin)
    rivals = candidates.take(np.unique(pairs[1][_differ(candidates, pairs)]))
    if len(pairs[0]):
        parts, parent = subtract(cells.polytopes, cells.polytopes, pairs[::-1], GAP / 20)
        cells, origin = merge_alike(Cells.of(parts), origin[parent])
    return Resolution(cells, origin, rivals)


def _differ(laws: Laws, pairs: Pairs) -> Mask:
    first, second = pairs
    gap = np.abs(laws.A[first] - laws.A[second]).sum(axis=2) + np.abs(laws.a[first] - laws.a[second])
    return np.asarray(gap.max(axis=1) > _SAME_LAW * _sizes(laws)[first])


def _agree_on_overlap(laws: Laws, first: Ints, second: Ints) -> Mask:
    """True for the neighbours of a continuous law whose common facet was stored inexactly."""
    n, agree = laws.a.shape[1], np.zeros(len(first), dtype=bool)
    polytopes = laws.cells.polytopes
    for block in blocks(len(first), 2 * polytopes.rows.max(), 2e5):
        i, j = first[block], second[block]
        slopes, offsets = laws.A[i] - laws.A[j], laws.a[i] - laws.a[j]
        directions, pair = np.concatenate([slopes, -slopes], axis=1), np.repeat(np.arange(len(i)), 2 * n)
        reach = maximise(
            polytopes.take(i).intersect(polytopes.take(j)), directions.reshape(-1, n), pair
        ).value
        agree[block] = (reach.reshape(-1, 2 * n) + np.c_[offsets, -offsets]).max(
            axis=1
        ) < _SAME_VALUE * _sizes(laws)[i]
    return agree


def _sizes(laws: Laws) -> Floats:
    return np.asarray((np.abs(laws.A).sum(axis=2) + np.abs(laws.a)).max(axis=1))


def _defeats(cells: Cells, costs: Costs, pairs: Pairs) -> tuple[Ints, Ints, Floats]:
    """Triples (loser, winner, row): on their overlap, the winner is cheaper wherever the row holds."""
    loser, winner = np.r_[pairs[0], pairs[1]], np.r_[pairs[1], pairs[0]]
    sizes = np.abs(costs.H).sum(axis=(1, 2)) + np.abs(costs.F).sum(axis=1) + np.abs(costs.g)
    size = sizes[loser] + sizes[winner]
    H, slope, offset = (part[winner] - part[loser] for part in costs)
    bend = np.abs(H).sum(axis=(1, 2))
    tied = bend + np.abs(slope).sum(axis=1) + np.abs(offset) <= _TIE * size

    curved = np.flatnonzero(~tied & (bend > _TIE * lengths(slope)))
    for block in blocks(len(curved), 2 * cells.polytopes.rows.max(), 2e5):
        at = curved[block]
        reach = cells.polytopes.take(winner[at]).inflate(GAP / 5)
        tilt, lift = _plane_above(H[at], *bounding_boxes(cells.polytopes.take(loser[at]).intersect(reach)))
        slope[at] += tilt
        offset[at] += lift

    rows = np.c_[slope, -offset]
    rows /= np.maximum(lengths(slope), np.abs(offset) / 1e3).clip(1e-300)[:, None]
    useful = ~tied & _holds_somewhere(rows, cells, loser) & _holds_somewhere(rows, cells, winner)
    return loser[useful], winner[useful], rows[useful]


def _plane_above(H: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The slopes and offsets of affine functions that exceed `z' H z` on each box."""
    centre = (lower + upper) / 2
    curvatures, directions = np.linalg.eigh(H)
    extents = apply(np.abs(directions).transpose(0, 2, 1), (upper - lower) / 2)
    gradient = 2 * apply(H, centre)
    return gradient, dot(curvatures.clip(0), extents**2) - dot(gradient, centre) / 2


def _holds_somewhere(rows: Floats, cells: Cells, cell: Ints) -> Mask:
    holds = np.zeros(len(rows), dtype=bool)
    for block in blocks(len(rows), cells.counts.max() * rows.shape[1]):
        counts = cells.counts[cell[block]]
        H = np.repeat(rows[block], counts, axis=0)
        heights = dot(H[:, :-1], cells.points[ranges(cells.starts[cell[block]], counts)]) - H[:, -1]
        holds[block] = np.minimum.reduceat(heights, starts_of(counts)) < -FLAT
    return holds
