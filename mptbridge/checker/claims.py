"""The rules by which a result's claims follow from its certified set and its stored proofs."""

from typing import NamedTuple

import numpy as np

from mptbridge.checker.bounds import EPSILON, boxed
from mptbridge.checker.checker import Certificate, Checker
from mptbridge.checker.cover import uncovered
from mptbridge.checker.initial import prove_arrival, prove_inside
from mptbridge.checker.settling import Settling, prove_settling
from mptbridge.checker.verdict import Refuted
from mptbridge.geometry.batch_lp import bounding_boxes, inscribed_balls
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import BOX, FLAT, ROUNDING
from mptbridge.model.frame import precision_of, row_tolerances


class SettlingClaim(NamedTuple):
    """What a result says of where its states end up, in the user's coordinates. None is no claim."""

    final_set: Polytopes
    lower: tuple[float, ...]  # the final set's bounding box
    upper: tuple[float, ...]
    time: float
    steps: int | None
    distance: float | None  # to the equilibrium, within which the states converge


def prove_initial_claim(checker: Checker, certificate: Certificate, initial: Polytopes, steps: int) -> None:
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


def covers(certificate: Certificate, polyhedron: Polytopes) -> bool:
    """Whether the polyhedron is proven to lie in the union of the pieces, to the tolerance of their rows."""
    frame, pieces = certificate.frame, certificate.pieces.normalise()
    rounding = EPSILON * float(np.abs(frame.centre / frame.scale).sum() + BOX * pieces.dimension)
    asked = frame.every_row_in(polyhedron).inflate(max(rounding, ROUNDING))
    # The proof sees only the LPs' box. A convex set with a point in that box cannot leave it without passing
    # through the part that no piece reaches.
    if not asked.excess(inscribed_balls(asked)[0].clip(-BOX, BOX)).max() <= 0:
        return False
    scaled, lower, upper = boxed(certificate.scaled_pieces)
    if not np.abs(np.r_[lower, upper]).max() <= (1 + BOX) / 2:
        return False
    allowed = row_tolerances(pieces, frame, precision_of(pieces.H))
    tolerance = max(float(allowed[allowed > 0].min(initial=1e-8)), 10 * rounding, 10 * ROUNDING)
    # Within a tolerance, a sliver's rows hold far beyond its tip. Its box ends there.
    wide = boxed(scaled.inflate(tolerance))
    spiky = np.c_[wide.upper - upper, lower - wide.lower] > 100 * tolerance
    blunt = scaled.intersect(Polytopes(Polytopes.boxes(lower, upper).H[spiky.ravel()], spiky.sum(axis=1)))
    return not len(uncovered(asked, blunt, tolerance))
