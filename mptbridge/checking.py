"""Repeat a result's proofs."""

from typing import Any, overload

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.bridge.native.results import DamagedResult, load_result
from mptbridge.bridge.output import PathLike
from mptbridge.checker.checker import Certificate, Checker
from mptbridge.checker.cover import uncovered
from mptbridge.checker.initial import prove_arrival, prove_inside
from mptbridge.checker.settling import Settling, prove_settling
from mptbridge.checker.verdict import ONE_STEP, Drifts, Refuted, Verdict
from mptbridge.errors import InputError
from mptbridge.geometry.batch_lp import inscribed_balls
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import FLAT
from mptbridge.model.forms import System
from mptbridge.model.partition import Partition
from mptbridge.model.posing import pose, require_options
from mptbridge.own_sets import SetVerdict, check_own_set
from mptbridge.questions.extent import corners_of
from mptbridge.results.result import Result
from mptbridge.simulation.quick import QuickSimulator
from mptbridge.verification import verify

_FOR_A_SEARCH = (
    "method",
    "alpha",
    "time_limit",
    "convex",
    "solver",
    "progress",
    "initial",
    "initial_set",
    "settle",
)


@overload
def check(result: Result | PathLike) -> Verdict: ...
@overload
def check(result: System, polyhedra: Any, **options: Any) -> SetVerdict: ...
def check(result: Result | PathLike | System, polyhedra: Any = None, **options: Any) -> Verdict:
    """Run the checker on a result or a result file, and on every "yes" in it, with no search.

    Or give a system and `polyhedra`: one like `safe_set`, or a list of those, with the options by which `verify`
    poses a problem. The verdict then also has `invariant` (True, False, or None if undecided), a `counterexample`
    that leaves, and the `result` of a proof.
    """
    if isinstance(result, System) and polyhedra is not None:
        require_options("check", options, verify, without=_FOR_A_SEARCH)
        return check_own_set(pose(result, **options), polyhedra)
    if isinstance(result, System) or polyhedra is not None or options:
        raise InputError(
            "Give a result or its file alone, or a system with a set of your own and any options."
        )
    try:
        result = result if isinstance(result, Result) else load_result(result)
    except DamagedResult as error:
        return Verdict(False, str(error).rstrip("."))
    certificate = result._certificate
    if not certificate:
        return Verdict(False, "the result holds no set")
    # A damaged certificate can overflow. Every test in the checker fails on NaN.
    with np.errstate(all="ignore"):
        try:
            checker = Checker(result._problem, certificate.frame)
            verdict = checker.prove(certificate)
            _prove_initial(result, checker, certificate)
            _prove_final(result, checker, certificate)
            return verdict
        except Refuted as failure:
            if isinstance(failure, Drifts) and result._format_version == 1:
                return _for_one_step(result, failure)
            return Verdict(False, str(failure))


def _prove_initial(result: Result, checker: Checker, certificate: Certificate) -> None:
    if not result.initial_safe:
        return
    if not (initial := result._other_sets.get("initial")):
        raise Refuted("the initial states are called safe, but are not stored")
    if result.initial_steps:
        prove_arrival(checker.reference, certificate, initial, result.initial_steps)
    else:
        prove_inside(checker, certificate, initial)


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
    settling, frame, n = result._settling or Settling(()), certificate.frame, certificate.pieces.dimension
    distance = prove_settling(checker.reference, certificate.pieces, settling)
    if result.converges and not (distance is not None and distance <= 1.01 * (result.convergence_error or 0)):
        raise Refuted("the stored convergence is not proven")
    Ts = result.system.Ts * (result.time == "discrete")
    steps = settling.duration if result.settling_steps is None else result.settling_steps
    if not ((result.settling_time or 0) >= settling.duration * (Ts or 1) and steps >= settling.duration):
        raise Refuted("the stored settling time is shorter than the proven one")
    final, stored = settling.final_set(checker.reference, certificate.pieces), result._other_sets.get("final")
    same = stored and np.array_equal(stored.rows, final.rows) and np.array_equal(stored.H, final.H)
    if not (
        same or (stored and not len(uncovered(frame.every_row_in(final), frame.every_row_in(stored), FLAT)))
    ):
        raise Refuted("the stored final set does not hold the proven one")
    lower, upper = corners_of(final, frame)
    box = np.r_[result.final_lower or (), result.final_upper or ()]
    if (
        len(box) != 2 * n
        or not (np.r_[box[:n] - lower, upper - box[n:]] <= FLAT * np.tile(frame.scale, 2)).all()
    ):
        raise Refuted("the stored spans of the final set are narrower than the proven ones")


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
