"""What the code around a law does to it: picking a region, clipping the value, and rounding in single precision."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import ceil, floor, log10

import numpy as np

from mptbridge.arrays import Floats, Ints, apply
from mptbridge.bridge.parts.laws import StoredLaw, first_wins
from mptbridge.checker.cover import uncovered
from mptbridge.errors import MAX_REGIONS, InputError
from mptbridge.geometry.batch_lp import bounding_boxes, has_interior
from mptbridge.geometry.envelope import envelope_of
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import CLEARANCE, FLAT, ROUNDING
from mptbridge.model.forms import System
from mptbridge.model.frame import EVALUATOR, Frame, fit_frame, frame_if_bounded, precision_of, value_ranges
from mptbridge.model.parts import Costs, Law, Listing
from mptbridge.model.uncertainty import Uncertainty
from mptbridge.model.validation import RangeList, read_ranges

_UNIT_ROUNDOFF = 2.0**-24
# Of a row's terms: ten times what printing it to 7 digits and evaluating it can move it by.
_AMPLE_TOLERANCE = 1e-5
_ROUNDS = "The code computes in single precision. Its rounding is the model's noise and input disturbance."
_FINDS = "Its tolerance is proven to close the gaps that rounding leaves between regions."
_MAY_MISS = (
    "NOT PROVEN: that the code always finds a region. In single precision a state on a border can be in none, "
    "and then gets a wrong input."
)


def with_first_match(system: System) -> System:
    """Where regions overlap, the first acts."""
    law = system.loop.law
    if not isinstance(law, Law) or law.costs is not None or law.listing is not None:
        raise InputError(
            "--first-match is for regions without costs, and this source says itself which law acts. Leave it out."
        )
    loop = replace(system.loop, law=replace(law, costs=first_wins(law.regions)))
    caveat = "Where regions overlap, the first acts (--first-match)."
    return System.of(loop, system.origin.with_caveats([caveat]))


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
    loop = replace(loop, law=law, limits=tuple(limits.take(origin) for limits in loop.limits))
    return System.of(loop, system.origin.with_caveats([f"The law's value{change} is clipped to {listed}."]))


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
            least, most = value_ranges(regions, excess[:, None], frame)[:, 0].T
            lowest, highest = least - doubt, most + doubt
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


def in_single_precision(
    law: StoredLaw, box: tuple[Floats, Floats], inputs: int
) -> tuple[StoredLaw, Uncertainty]:
    """The law within `box`, and the uncertainty that covers its rounding.

    The regions are already widened by the code's `tolerance`, which is None for a search tree: that has no gaps.
    A sum of n products and an offset, on a state that is itself rounded, errs by at most

        (n + 2) u (|a| |x| + |b|),  with u the unit roundoff, to first order.

    In the test of a row that is noise on x, since comparing with b is exact. In the law it disturbs the input.
    """
    tolerance = law.tolerance
    share = (law.regions.dimension + 3) * _UNIT_ROUNDOFF  # One more covers the higher orders.
    regions, caveats, noise_share = _within(law.regions, *box), [_ROUNDS], share
    if tolerance is not None and len(regions) > 1:
        frame = _frame(_within(law.regions.inflate(-tolerance), *box))
        terms = np.abs(law.regions.A) @ (np.abs(frame.centre) + frame.scale)
        if closed := _without_gaps(law.regions, tolerance, share * terms, box, frame):
            # A region that is widened by its error is passed over only at twice that distance.
            regions, caveats, noise_share = closed, [_ROUNDS, _FINDS], 2 * share
        else:
            ample = max(_AMPLE_TOLERANCE * terms.max(), 2 * EVALUATOR)
            caveats.insert(0, f"{_MAY_MISS} {_remedy(tolerance, ample)}")
    frame = _frame(regions)
    lower, upper = bounding_boxes(frame.polytopes_in(regions))
    inhabited = np.isfinite(lower).all(axis=1)
    sizes = np.maximum(-frame.points_out(lower[inhabited]), frame.points_out(upper[inhabited]))
    moves = np.abs(law.moves[inhabited, :inputs])
    value = (apply(moves[..., :-1], sizes) + moves[..., -1]).max(axis=0)
    if law.incremental and (previous := law.place_of("u.previous")):  # The caller adds it, and rounds too.
        value = value + sizes[:, previous].max()
    listing = Listing(np.column_stack(box)) if np.isfinite(box).any() else None
    noise, on_input = (np.outer(size, [-1, 1]) for size in (noise_share * sizes.max(axis=0), share * value))
    law = replace(law, regions=regions, listing=listing).with_caveats(*caveats)
    return law, Uncertainty(noise=noise, input_disturbance=on_input)


def _frame(regions: Polytopes) -> Frame:
    try:
        return fit_frame(regions)
    except InputError as error:
        raise InputError(
            f"It computes in single precision, whose rounding grows with the state. {error}"
        ) from None


def _within(regions: Polytopes, lower: Floats, upper: Floats) -> Polytopes:
    """Rounding grows with the state, so its bound needs a bounded domain. The box is widened to lie beyond it."""
    room = 0.001 * np.where(np.isfinite(upper - lower), upper - lower, 0)
    with np.errstate(over="ignore"):
        corners = (corner.astype(np.float32).astype(float) for corner in (lower - room, upper + room))
    box = Polytopes.boxes(*corners)
    return regions.intersect(box.keep_rows(finite)) if (finite := np.isfinite(box.b)).any() else regions


def _without_gaps(
    regions: Polytopes, tolerance: float, errors: Floats, box: tuple[Floats, Floats], frame: Frame
) -> Polytopes | None:
    """Where each region may be found, within a polytope on which one is proven to be found. Else None.

    `errors` bound the rounding in the test of each row. A state that keeps every row of a region by its error is
    found for certain, so it is enough that the regions, narrowed by their errors, cover the polytope.
    """
    if tolerance <= errors.max():
        return None
    # Any polytope would be sound. Narrowing keeps the tips of thin regions from passing the outer facets.
    narrow = frame.polytopes_in(_within(regions.inflate(-tolerance - 3 * errors), *box))
    if not (solid := has_interior(narrow)).any():
        return None
    domain = envelope_of(narrow.take(solid), CLEARANCE)
    # The clearance holds all that the checker lets a state pass the domain's rows by.
    if len(uncovered(domain.inflate(CLEARANCE), frame.every_row_in(regions.inflate(-errors)), FLAT)):
        return None
    widened = regions.inflate(errors)
    lower, upper = bounding_boxes(frame.polytopes_in(widened).inflate(CLEARANCE))
    with np.errstate(invalid="ignore"):  # An empty region has no box, and gets every row.
        is_kept = upper @ domain.A.clip(min=0).T + lower @ domain.A.clip(max=0).T < domain.b
    walls = frame.polytopes_out(domain).H
    members = [np.r_[rows, walls[~kept]] for rows, kept in zip(widened, is_kept, strict=True)]
    return Polytopes.of(members, regions.dimension)


def _remedy(tolerance: float, ample: float) -> str:
    if tolerance >= ample:
        remedy = "The regions may have holes: give --lower and --upper within them"
    else:
        unit = 10.0 ** floor(log10(ample))
        remedy = f"Raise its tolerance (MPT_ABSTOL) to {ceil(ample / unit) * unit:g} and verify that file"
    return f"{remedy}, or run the controller in double precision and verify that."
