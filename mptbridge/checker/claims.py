"""The rules by which a stored answer follows from its stored proof."""

from typing import NamedTuple

import numpy as np

from mptbridge.checker.checker import Certificate, Checker
from mptbridge.checker.cover import uncovered
from mptbridge.checker.initial import prove_arrival, prove_inside
from mptbridge.checker.settling import Settling, prove_settling
from mptbridge.checker.verdict import Refuted
from mptbridge.geometry.batch_lp import bounding_boxes
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import FLAT


class SettlingClaim(NamedTuple):
    """What a result says of where its states end up, in the user's coordinates. None is no claim."""

    final_set: Polytopes | None
    lower: tuple[float, ...]  # the final set's bounding box
    upper: tuple[float, ...]
    time: float
    steps: int | None
    distance: float | None  # to the equilibrium, within which the states converge


def prove_initial_claim(
    checker: Checker, certificate: Certificate, initial: Polytopes | None, steps: int
) -> None:
    """Every initial state keeps the limits, and is in the certified set within so many steps."""
    if not initial:
        raise Refuted("the initial states are called safe, but are not stored")
    if steps:
        prove_arrival(checker.reference, certificate, initial, steps)
    else:
        prove_inside(checker, certificate, initial)


def prove_settling_claim(
    checker: Checker, certificate: Certificate, proof: Settling, claim: SettlingClaim
) -> None:
    """The claim may say less than the proof shows, but no more."""
    problem, frame, n = checker.problem, certificate.frame, certificate.pieces.dimension
    distance = prove_settling(checker.reference, certificate.pieces, proof)
    if claim.distance is not None and not (distance is not None and distance <= 1.01 * claim.distance):
        raise Refuted("the stored convergence is not proven")
    step = problem.system.Ts if problem.time == "discrete" else 1
    if not (claim.time >= proof.duration * step and (claim.steps is None or claim.steps >= proof.duration)):
        raise Refuted("the stored settling time is shorter than the proven one")
    final, stored = proof.final_set(checker.reference, certificate.pieces), claim.final_set
    scaled = frame.every_row_in(final)
    same = stored and np.array_equal(stored.rows, final.rows) and np.array_equal(stored.H, final.H)
    if not (same or (stored and not len(uncovered(scaled, frame.every_row_in(stored), FLAT)))):
        raise Refuted("the stored final set does not hold the proven one")
    lower, upper = map(frame.points_out, bounding_boxes(scaled.inflate(1e-14), 1e7))
    if not (
        len(claim.lower) == len(claim.upper) == n
        and (np.maximum(claim.lower - lower, upper - claim.upper) <= FLAT * frame.scale).all()
    ):
        raise Refuted("the stored spans of the final set are narrower than the proven ones")
