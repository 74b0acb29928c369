"""The discrete-time check: under every law that may act on the set, the image of the set is covered by it.

Images touch the set's boundary, so this holds to a tolerance, and a state can end up just outside. A second
test therefore covers the states near the set, under the laws of the regions near those: none may jump away.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mptbridge.arrays import Floats, Ints
from mptbridge.certificate.cover import common_parts, uncovered, widened
from mptbridge.certificate.overlaps import unbeaten
from mptbridge.certificate.proofs import Boxed, close_pairs, pair_blocks
from mptbridge.certificate.reference import Reference
from mptbridge.certificate.verdict import Refuted
from mptbridge.errors import name_regions
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import GAP, ROUNDING

_TOUCH = 10 * ROUNDING  # a region this close to the set counts as holding a state of it
_NEAR = 3 * GAP  # an image can lie one gap outside the set, and a law can act two outside its region
_NEAR_SLACK = 30 * GAP  # for the image of a state near the set, times one plus the law's gain
_MOST_SLACK = 1e-2

_Patches = Callable[[Polytopes, Boxed, Ints], Polytopes]


class _Laws(NamedTuple):
    """`A[k] z + a[k]`, evaluated to within `error[k]`, may act in area k, from the user's region `number[k]`."""

    areas: Boxed
    A: Floats
    a: Floats
    error: Floats
    number: Ints


class _Escapes(NamedTuple):
    pairs: Ints  # (piece, area) pairs with an image that is not covered, once for each such place
    places: Floats
    residual: float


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
    if others := reference.cut_away:
        outcomes.append(_test(others, pieces, _laws(others, others.regions, np.arange(len(others.A)))))
    for outcome in outcomes:
        if outcome.reason:
            raise Refuted(outcome.reason)
    return max(outcome.residual for outcome in outcomes)


def _laws(reference: Reference, areas: Boxed, region: Ints) -> _Laws:
    A, a = reference.A[region], reference.a[region]
    return _Laws(areas, A, a, reference.law_error[region], reference.number[region])


def _test(reference: Reference, pieces: Boxed, laws: _Laws) -> _Outcome:
    blunt, near = widened(pieces, 0), widened(laws.areas, _NEAR)
    piece, area = close_pairs(blunt, near)
    if not (laws.error[area] < GAP / 2).all():
        region = name_regions([laws.number[area[np.argmax(laws.error[area])]]])
        raise Refuted(f"rounding in the law of {region} exceeds the tolerance")
    slack = np.minimum(_NEAR_SLACK * (1 + np.linalg.norm(laws.A, 2, axis=(1, 2))), _MOST_SLACK)

    def escapes(pairs: Ints, patches: _Patches, areas: Boxed, tolerance: Floats) -> _Escapes:
        found, places, residual = [pairs[:0]], [laws.a[:0]], 0.0
        for block in pair_blocks(blunt.polytopes, piece[pairs], areas.polytopes, area[pairs]):
            law, n = area[pairs[block]], laws.a.shape[1]
            states = patches(blunt.polytopes.take(piece[pairs[block]]), areas, law)
            A = np.pad(laws.A[law], ((0, 0), (0, 0), (0, states.dimension - n)))
            rest = uncovered(states, blunt, (tolerance - laws.error)[law], (A, laws.a[law]))
            found.append(pairs[block][rest.origin])
            places.append(rest.witnesses[:, :n])
            residual = max(residual, rest.residual + laws.error[law].max())
        return _Escapes(np.concatenate(found), np.concatenate(places), residual)

    every = np.arange(len(piece))
    within = escapes(every, common_parts, widened(laws.areas, _TOUCH), np.full(len(slack), GAP))
    # Widened rows overstate a thin wedge's neighbourhood, so what fails on them gets the exact, slower test.
    doubtful = escapes(every[~np.isin(area, area[within.pairs])], common_parts, near, slack).pairs
    beside = escapes(np.unique(doubtful), _within_reach, laws.areas, slack)

    reason = ""
    for where, found in (("next to the set", beside), ("of the set", within)):
        if len(found.pairs):
            region = name_regions([laws.number[area[found.pairs[0]]]])
            reason = f"the law of {region} takes a state {where} out of it {reference.near(found.places[0])}"
    return _Outcome(min(within.residual, GAP), np.unique(area[np.r_[within.pairs, beside.pairs]]), reason)


def _within_reach(pieces: Polytopes, areas: Boxed, area: Ints) -> Polytopes:
    """The pairs (x, d) with x in the area, x + d in the piece, and no entry of d above `_NEAR`."""
    reach = np.full(pieces.dimension, _NEAR)
    own, steps = areas.polytopes.take(area), Polytopes.boxes(-reach, reach)
    moved = Polytopes(np.c_[pieces.A, pieces.H], pieces.rows)
    moved = moved.intersect(Polytopes(np.c_[own.A, 0 * own.A, own.b], own.rows))
    return moved.intersect(Polytopes(np.c_[0 * steps.A, steps.H], steps.rows))
