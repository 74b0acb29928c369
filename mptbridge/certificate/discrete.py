"""The discrete-time check: under every law that may act on the set, the image of the set is covered by it.

Images touch the set's boundary, so this holds to a tolerance, and a state can end up just outside. A second
test therefore covers the states near the set, under the laws of the regions near those: none may jump away.
"""

from typing import NamedTuple

import numpy as np

from mptbridge.arrays import Floats, Ints
from mptbridge.certificate.cover import box_bounds, uncovered, widened
from mptbridge.certificate.overlaps import unbeaten
from mptbridge.certificate.proofs import EPSILON, Boxed, boxed, close_pairs, maybe_inhabited, pair_blocks
from mptbridge.certificate.reference import Reference
from mptbridge.certificate.verdict import Refuted
from mptbridge.errors import name_regions
from mptbridge.geometry.batch_lp import has_interior
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import BOX, GAP, ROUNDING
from mptbridge.systems.loop import close_loop

_TOUCH = 10 * ROUNDING  # a region this close to the set counts as holding a state of it
_NEAR = 3 * GAP  # an image can lie one gap outside the set, and a law can act two outside its region
_NEAR_SLACK = 30 * GAP  # for the image of a state near the set, times one plus the law's gain
_MOST_SLACK = 1e-2


class _Laws(NamedTuple):
    """`A[k] z + a[k]`, evaluated to within `error[k]`, may act in area k, from the user's region `number[k]`."""

    areas: Boxed
    A: Floats
    a: Floats
    error: Floats
    number: Ints


class _Outcome(NamedTuple):
    residual: float
    failing: Ints  # areas
    reason: str


def check_images(reference: Reference, pieces: Boxed) -> float:
    """Show that the pieces' union maps into itself. Returns how far an image can violate a piece's rows."""
    every = np.arange(len(reference.A))
    outcomes = [_test(reference, pieces, _laws(reference, reference.regions, every))]
    if outcomes[0].reason and reference.costs:
        contested = _laws(reference, *unbeaten(reference, outcomes[0].failing))
        outcomes = [outcomes[0]._replace(reason=""), _test(reference, pieces, contested)]
    if reference.problem.safe_set is not None:
        outcomes.append(_test(reference, pieces, _laws_cut_away(reference)))
    for outcome in outcomes:
        if outcome.reason:
            raise Refuted(outcome.reason)
    return max(outcome.residual for outcome in outcomes)


def _laws(reference: Reference, areas: Boxed, region: Ints) -> _Laws:
    A, a = reference.A[region], reference.a[region]
    return _Laws(areas, A, a, reference.law_error[region], reference.number[region])


def _laws_cut_away(reference: Reference) -> _Laws:
    """Regions outside the safe set can still touch it, and act there."""
    loop, frame = close_loop(reference.problem.system), reference.frame
    regions = frame.polytopes_in(loop.regions)
    number = np.setdiff1d(np.flatnonzero(has_interior(regions)), reference.number)
    A, a = (law[number] for law in frame.laws_in(loop))
    size = np.abs(loop.A[number]) @ (np.abs(frame.centre) + BOX * frame.scale) + np.abs(loop.a[number])
    return _Laws(boxed(regions.take(number)), A, a, EPSILON * (size / frame.scale).sum(axis=1), number)


def _test(reference: Reference, pieces: Boxed, laws: _Laws) -> _Outcome:
    blunt, near = widened(pieces, 0), widened(laws.areas, _NEAR)
    piece_of, area_of = close_pairs(blunt, near)
    gain = np.linalg.norm(laws.A, 2, axis=(1, 2))
    tests = (
        ("of the set", widened(laws.areas, _TOUCH), np.full(len(gain), GAP)),
        ("next to the set", near, np.minimum(_NEAR_SLACK * (1 + gain), _MOST_SLACK)),
    )
    residual, failing, reason = 0.0, np.zeros(len(gain), dtype=bool), ""
    for where, areas, tolerance in tests:
        for block in pair_blocks(blunt.polytopes, piece_of, areas.polytopes, area_of):
            piece, area = piece_of[block], area_of[block]
            piece, area = piece[~failing[area]], area[~failing[area]]
            patches, error = _patches(blunt.polytopes.take(piece), areas, area), laws.error[area]
            if not (error < GAP / 2).all():
                region = name_regions([laws.number[area[np.argmax(error)]]])
                raise Refuted(f"rounding in the law of {region} exceeds the tolerance")
            rest = uncovered(patches, blunt, tolerance[area] - error, (laws.A[area], laws.a[area]))
            if areas is not near:
                residual = max(residual, min(rest.residual + error.max(initial=0), GAP))
            failing[area[rest.origin]] = True
            if len(rest.origin) and not reason:
                region, place = (
                    name_regions([laws.number[area[rest.origin[0]]]]),
                    reference.near(rest.witnesses[0]),
                )
                reason = f"the law of {region} takes a state {where} out of it {place}"
    return _Outcome(float(residual), np.flatnonzero(failing), reason)


def _patches(states: Polytopes, areas: Boxed, area: Ints) -> Polytopes:
    """Each of `states` within its area, less the rows that the area's box makes needless."""
    needed = ~(box_bounds(areas, area[states.owner], states.A) <= states.b)
    return states.keep_rows(needed).intersect(areas.polytopes.take(area))
