"""A law whose value is clipped, as a law on more regions."""

from dataclasses import replace

import numpy as np

from mptbridge.arrays import Floats, lengths
from mptbridge.bridge.parts.laws import Law
from mptbridge.errors import InputError
from mptbridge.geometry.batch_lp import maximise
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import BOX, FLAT
from mptbridge.limits import MAX_REGIONS
from mptbridge.model.forms import Costs
from mptbridge.model.frame import Frame, fit_frame, rough_frame
from mptbridge.model.tolerance import precision_of

_FAR = 1e9  # in units of a typical distance to a facet: how far an unbounded region is searched


def saturated(law: Law, ends: Floats) -> Law:
    """`clip(u, ends[:, 0], ends[:, 1])` for the first moves u. The parts of a region keep its place in the order."""
    regions, moves, origin = law.regions, law.moves, np.arange(len(law.regions))
    frame, reach = _frame(regions)
    constant = np.eye(regions.dimension + 1)[-1]
    for entry, side in zip(*np.nonzero(np.isfinite(ends)), strict=True):
        level = ends[entry, side] * constant
        excess = (moves[:, entry] - level) * (1 if side else -1)  # of `[x; 1]`
        lowest, highest = _range(regions, excess, frame, reach)
        is_crossed = (highest > FLAT) & (lowest < -FLAT)
        whole, split = np.flatnonzero(~is_crossed), np.flatnonzero(is_crossed)
        within = np.c_[excess[split, :-1], -excess[split, -1]]
        if precision_of(law.regions.H) > precision_of(constant):  # The rows' last bits tell their precision.
            within = within.astype(np.float32).astype(float)
        halves, parent = regions.take(split), np.r_[whole, split, split]
        regions = Polytopes.join(regions.take(whole), halves.cut(within), halves.cut(-within))
        moves, origin = moves[parent], origin[parent]
        moves[np.r_[highest[whole] > FLAT, np.repeat([False, True], len(split))], entry] = level
        if len(regions) > MAX_REGIONS:
            raise InputError(
                f"The saturated law has more than {MAX_REGIONS:,} regions. Simplify the controller."
            )
    order = np.argsort(origin, kind="stable")
    return replace(
        law,
        regions=regions.take(order),
        moves=moves[order],
        costs=law.costs and Costs(*(part[origin[order]] for part in law.costs)),
        limits=law.limits and law.limits.take(origin[order]),
    )


def saturation_caveat(ends: Floats, *, incremental: bool) -> str:
    ranges = ", ".join(f"[{low + 0:g}, {high + 0:g}]" for low, high in ends)
    return f"The law's value{', which is the change of the input,' * incremental} is clipped to {ranges}."


def _frame(regions: Polytopes) -> tuple[Frame, float]:
    try:
        return fit_frame(regions), BOX
    except InputError:  # An unbounded domain is reported later, once any state bounds are known.
        return rough_frame(regions), _FAR


def _range(regions: Polytopes, values: Floats, frame: Frame, reach: float) -> tuple[Floats, Floats]:
    """The least and the greatest of `values @ [x; 1]` on each region, as distances in the frame."""
    slope, offset = values[:, :-1] * frame.scale, values[:, :-1] @ frame.centre + values[:, -1]
    norm = lengths(slope)
    norm = np.where(norm > 0, norm, np.where(offset != 0, np.abs(offset), 1))
    slope, offset, scaled = slope / norm[:, None], offset / norm, frame.polytopes_in(regions)
    below, above = (maximise(scaled, sign * slope, box=reach).value for sign in (-1, 1))
    return offset - below, offset + above
