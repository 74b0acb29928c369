"""Repeat a result's proofs."""

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.checker.checker import Certificate, Checker
from mptbridge.checker.claims import SettlingClaim, prove_initial_claim, prove_settling_claim
from mptbridge.checker.settling import Settling
from mptbridge.checker.verdict import ONE_STEP, Drifts, Refuted, Verdict
from mptbridge.geometry.batch_lp import inscribed_balls
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.partition import Partition
from mptbridge.results.result import Result
from mptbridge.simulation.quick import QuickSimulator


def recheck(result: Result) -> Verdict:
    """Run the checker on the set, and on every "yes" of the result, with no search."""
    certificate = result._certificate
    if not certificate:
        return Verdict(False, "the result holds no set")
    # A damaged certificate can overflow. Every test in the checker fails on NaN.
    with np.errstate(all="ignore"):
        try:
            checker = Checker(result._problem, certificate.frame)
            verdict = checker.prove(certificate)
            if result.initial_safe:
                prove_initial_claim(
                    checker, certificate, result._other_sets.get("initial"), result.initial_steps or 0
                )
            _prove_final(result, checker, certificate)
            return verdict
        except Refuted as failure:
            if isinstance(failure, Drifts) and result._format_version == 1:
                return _for_one_step(result, failure)
            return Verdict(False, str(failure))


def _prove_final(result: Result, checker: Checker, certificate: Certificate) -> None:
    """The stored figures and the final set may claim less than the proof shows, but no more."""
    claims = (
        result.settling_time,
        result.settling_steps,
        result.final_volume,
        result.final_lower,
        result.final_upper,
    )
    if not result.converges and "final" not in result._other_sets and claims == (None,) * len(claims):
        return
    claim = SettlingClaim(
        result._other_sets.get("final"),
        result.final_lower or (),
        result.final_upper or (),
        result.settling_time or 0,
        result.settling_steps,
        (result.convergence_error or 0) if result.converges else None,
    )
    prove_settling_claim(checker, certificate, result._settling or Settling(()), claim)


def _for_one_step(result: Result, drift: Drifts) -> Verdict:
    """Format 1 promised no more than one step. Such a set passes, unless simulation finds a state that leaves."""
    assert result._certificate
    partition = Partition.of(result._problem)
    suspects = _states_near(
        partition.frame.every_row_in(result._certificate.pieces), partition.frame.points_in(drift.states)
    )
    fates = QuickSimulator(partition).run(suspects)
    if fates.stays.all():
        return Verdict(True, residual=drift.residual, guarantee=ONE_STEP)
    state = partition.frame.points_out(suspects[fates.stays.argmin()])
    return Verdict(False, f"the state [{', '.join(f'{x:.12g}' for x in state)}] of the set leaves the domain")


def _states_near(pieces: Polytopes, points: Floats) -> Floats:
    """States of the pieces, on the way from each point to the centre of the piece that is nearest to it."""
    points = points[np.isfinite(points).all(axis=1)]
    centres = inscribed_balls(pieces)[0][pieces.locate(points)[0]]
    states = np.concatenate(
        [points + share * (centres - points) for share in (0, 1e-12, 1e-9, 1e-6, 1e-3, 0.5)]
    )
    return np.asarray(states[pieces.locate(states)[1] <= 0])
