"""A law whose value is clipped, as a law on more regions."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from mptbridge.arrays import Floats, Ints
from mptbridge.errors import MAX_REGIONS, InputError
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import FLAT, ROUNDING
from mptbridge.model.forms import System
from mptbridge.model.frame import frame_if_bounded, value_ranges
from mptbridge.model.parts import Costs, Law
from mptbridge.model.tolerance import precision_of
from mptbridge.model.validation import RangeList, read_ranges


def saturated(system: System, ranges: RangeList) -> System:
    """With the law's value clipped to the ranges."""
    loop = system.loop
    if loop.is_closed or not isinstance(loop.law, Law):
        raise InputError(
            "--saturate needs the law apart from its plant, and this is the closed loop, which has no input to "
            "saturate. Give the controller itself, or add --plant."
        )
    ends = read_ranges("--saturate (saturate= in Python)", ranges, loop.inputs, "input")
    law, origin = _clipped(loop.law, ends)
    listed = ", ".join(f"[{low + 0:g}, {high + 0:g}]" for low, high in ends)
    change = ", which is the change of the input," * (loop.previous_input is not None)
    return System.of(
        replace(loop, law=law, limits=tuple(limits.take(origin) for limits in loop.limits)),
        system.origin.with_caveats([f"The law's value{change} is clipped to {listed}."]),
    )


def _clipped(law: Law, ends: Floats) -> tuple[Law, Ints]:
    """`clip(value, ends[:, 0], ends[:, 1])`, and the region that each new one is a part of. The order is kept."""
    regions, moves, origin = law.regions, law.moves, np.arange(len(law.regions))
    frame, constant = frame_if_bounded(regions), np.eye(regions.dimension + 1)[-1]
    for entry, side in zip(*np.nonzero(np.isfinite(ends)), strict=True):
        level = ends[entry, side] * constant
        excess = (moves[:, entry] - level) * (1 if side else -1)  # of `[x; 1]`
        # A region stays whole only if its law is known to keep to one side, to within rounding in the level.
        lowest, highest = (excess[:, -1] + end * excess[:, :-1].any(axis=1) for end in (-1e300, 1e300))
        if frame:
            doubt = ROUNDING * np.abs(excess[:, :-1]) @ frame.scale
            lowest, highest = (
                value_ranges(regions, excess[:, None], frame)[:, 0] + np.outer(doubt, [-1, 1])
            ).T
        rounding = FLAT * np.abs(ends[entry][np.isfinite(ends[entry])]).max()
        is_crossed = (highest > rounding) & (lowest < -rounding)
        whole, split = np.flatnonzero(~is_crossed), np.flatnonzero(is_crossed)
        within = np.c_[excess[split, :-1], -excess[split, -1]]
        if precision_of(law.regions.H) > precision_of(constant):  # The rows' last bits tell their precision.
            within = within.astype(np.float32).astype(float)
        halves, parent = regions.take(split), np.r_[whole, split, split]
        regions = Polytopes.join(regions.take(whole), halves.cut(within), halves.cut(-within))
        moves, origin = moves[parent], origin[parent]
        moves[np.r_[highest[whole] > rounding, np.repeat([False, True], len(split))], entry] = level
        if len(regions) > MAX_REGIONS:
            raise InputError(
                f"The saturated law has more than {MAX_REGIONS:,} regions. Simplify the controller."
            )
    order, listing = np.argsort(origin, kind="stable"), law.listing
    costs = law.costs and Costs(*(part[origin[order]] for part in law.costs))
    if listing and listing.again:
        listing = listing._replace(again=partial(_clipped_again, listing.again, ends))
    return Law(regions.take(order), moves[order], costs, listing=listing), origin[order]


def _clipped_again(listed: Callable[[Floats], Law], ends: Floats, box: Floats) -> Law:
    return _clipped(listed(box), ends)[0]
