"""All the questions of one verification, within one time limit."""

from contextlib import suppress
from dataclasses import replace
from time import monotonic

from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.problem import Problem
from mptbridge.questions.initial import InitialQuestion
from mptbridge.questions.invariance import Plan, solve
from mptbridge.questions.settling import with_settling
from mptbridge.results.result import Result
from mptbridge.search.evidence import why_much_is_lost
from mptbridge.search.selection import EARLY_ENDS

_NOMINAL_PART = 0.1  # of the time limit, kept for the nominal set that a robust one is compared with
_NOMINAL_SECONDS = 2.0  # that set may take this long, or as long as the robust one did
_SETTLING_PART = 0.5  # of the time limit, kept for where the states end up
_ROUGH = 0.02  # by which two searches, or two estimates of a volume, may differ
_MUCH_LOST = 0.8


def review(
    problem: Problem, plan: Plan, *, initial: Polytopes | None, settle: bool, time_limit: float, start: float
) -> Result:
    """The time limit and the result's `seconds` count from `start`, a reading of `time.monotonic`."""
    question, deadline = InitialQuestion(problem, initial) if initial else None, start + time_limit
    kept = _NOMINAL_PART * bool(problem.uncertainty)
    result = solve(problem, plan, start + time_limit * (1 - kept - _SETTLING_PART * settle), question)
    seconds = monotonic() - start
    if settle:
        result = with_settling(result, start + time_limit * (1 - kept))
    return replace(_beside_nominal(result, plan, seconds, deadline), seconds=monotonic() - start)


def _beside_nominal(result: Result, plan: Plan, seconds: float, deadline: float) -> Result:
    """Compare a robust set with the set of the loop without its uncertainty."""
    problem = result._problem
    if (
        not problem.uncertainty
        or result.stopped_at_answer
        or "interrupted" in (result.stop, result.settling_stop)
    ):
        return result
    nominal = solve(problem.nominal(), plan, min(deadline, monotonic() + max(_NOMINAL_SECONDS, seconds)))
    if not nominal._certificate or nominal.volume < result.volume * (1 - _ROUGH):
        return result  # that search was cut short
    share = min(1.0, result.volume / nominal.volume)
    others = {"nominal": nominal._certificate.pieces, **result._other_sets}
    result = replace(result, nominal_share=share, _other_sets=others)
    with suppress(*EARLY_ENDS):
        if share < _MUCH_LOST:
            return replace(result, loss_reason=why_much_is_lost(problem, nominal.contains, result.contains))
    return result
