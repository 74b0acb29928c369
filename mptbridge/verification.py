"""The main call: from a system to a checked result."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from time import monotonic
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from mptbridge import __version__, clock
from mptbridge.answering import with_initial, with_settling
from mptbridge.checker.checker import Checker
from mptbridge.concluding import STOP_REASONS, Conclusion
from mptbridge.errors import InputError
from mptbridge.model.forms import System
from mptbridge.model.posing import pose, read_switch, require_choice, require_positive
from mptbridge.model.problem import Problem
from mptbridge.model.ranges import RangeList
from mptbridge.model.uncertainty_options import Plants
from mptbridge.progress import Progress, announce, listening
from mptbridge.questions.initial import InitialQuestion, read_initial
from mptbridge.questions.stopping import Answered, Stopping
from mptbridge.results.result import Result
from mptbridge.search.evidence import why_much_is_lost
from mptbridge.search.exploration import Exploration, explore
from mptbridge.search.proposal import Findings
from mptbridge.search.selection import EARLY_ENDS, Selection, stop_for
from mptbridge.solver import noting_failures, require_solver

_NOMINAL_PART = 0.1  # of the time limit, kept for the nominal set that a robust one is compared with
_NOMINAL_SECONDS = 2.0  # that set may take this long, or as long as the robust one did
_SETTLING_PART = 0.5  # of the time limit, kept for where the states end up
_FOLLOWING_WORK = 10.0  # for following the initial states into the set, in units of about a second
_ROUGH = 0.02  # by which two searches, or two estimates of a volume, may differ
_MUCH_LOST = 0.8


def verify(
    system: System,
    *,
    time: str | None = None,
    method: str = "auto",
    alpha: float | None = None,
    conversion: str | None = None,
    time_limit: float = 300.0,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    safe_set: Any = None,
    input_limits: RangeList | None = None,
    ignore_limits: bool = False,
    disturbance: RangeList | None = None,
    disturbance_set: Any = None,
    disturbance_matrix: ArrayLike | None = None,
    input_disturbance: RangeList | None = None,
    noise: RangeList | None = None,
    gain_error: RangeList | None = None,
    plants: Plants | None = None,
    delay: int = 0,
    ignore_uncertainty: bool = False,
    initial: RangeList | None = None,
    initial_set: Any = None,
    settle: bool = False,
    convex: bool = False,
    solver: str = "highs",
    progress: Callable[[Progress], object] | None = None,
) -> Result:
    """Find a set of states that the closed loop never leaves, and certify it.

    Args:
        time: 'discrete' or 'continuous'. The default is the system's own; `method='paper'`, `alpha` and
            `conversion` imply 'continuous'.
        method: 'auto' seeks the largest set. 'paper' stops at the first valid barrier.
        alpha: the rate in the paper's barrier condition. It selects `method='paper'`.
        conversion: 'zoh' or 'euler', for a sampled system in continuous time.
        time_limit: seconds, after which the best set so far is returned. Ctrl-C does the same.
        lower, upper: state bounds, one number or one a state. Infinite entries are no bounds.
        safe_set: a polyhedron to stay in, as `(A, b)`, `[A b]` or a `polytope.Polytope`.
        input_limits: a state at which the law asks for more is unsafe. One entry an input, or one for all:
            a half-width or a pair `(low, high)`.
        ignore_limits: leave out the limits that the system's model has on states, inputs and outputs.
        disturbance: ranges of w, which is added to the next state or the derivative. Like `input_limits`.
        disturbance_set: a polytope that holds w, given like `safe_set`.
        disturbance_matrix: E, where `E w` is added in place of w.
        input_disturbance: ranges of what is added to the plant's input.
        noise: ranges of v, where the law sees x + v.
        gain_error: each input is multiplied by a factor within 1 plus or minus its share.
        plants: pairs `(A, B)`. The plant is anywhere in their hull.
        delay: the input acts this many steps late. The waiting inputs are further states, after the others.
        ignore_uncertainty: leave out the model's own uncertainty, to which the above is otherwise added.
        initial: ranges of states. `Result.initial_safe` tells whether all are safe, and the search stops once
            that is known. With a delay, the waiting inputs are 0 unless they get ranges too.
        initial_set: the same for a polytope, given like `safe_set`.
        settle: also prove where the states of the set end up, and whether they converge.
        convex: return one convex polytope, even if a union would be larger.
        solver: for the barrier LPs: 'highs', or any LP solver that CVXPY has.
        progress: called with a `Progress` as the work goes on.

    Finding no set is no error: see `Result.certified` and `Result.reason`. Bad input raises `InputError`.
    """
    start = monotonic()
    require_positive("The time limit", time_limit, finite=False)
    plan, time = read_plan(method, alpha, convex, solver, time)
    problem = pose(
        system,
        time,
        conversion,
        lower,
        upper,
        safe_set,
        input_limits,
        ignore_limits,
        disturbance=disturbance,
        disturbance_set=disturbance_set,
        disturbance_matrix=disturbance_matrix,
        input_disturbance=input_disturbance,
        noise=noise,
        gain_error=gain_error,
        plants=plants,
        delay=delay,
        ignore_uncertainty=ignore_uncertainty,
    )
    polytope, settle = read_initial(problem, initial, initial_set), read_switch("settle", settle)
    question, deadline = InitialQuestion(problem, polytope) if polytope else None, start + time_limit
    kept = _NOMINAL_PART * bool(problem.uncertainty)
    with listening(progress):
        result = solve(problem, plan, start + time_limit * (1 - kept - _SETTLING_PART * settle), question)
        seconds = monotonic() - start
        if settle:
            result = with_settling(result, start + time_limit * (1 - kept))
    return replace(_beside_nominal(result, plan, seconds, deadline), seconds=monotonic() - start)


class Plan(NamedTuple):
    method: str
    alpha: float | None
    convex: bool
    solver: str
    any_set: bool = False  # whether the first certified set will do


def read_plan(
    method: str, alpha: float | None, convex: bool, solver: str, time: str | None
) -> tuple[Plan, str | None]:
    """Also the time domain, which the method may imply."""
    require_choice("method", method, ("auto", "paper"))
    if alpha is not None:
        require_positive("alpha", alpha, finite=True)
        method = "paper"
    if method == "paper" and time == "discrete":
        raise InputError(
            "The paper's method and alpha are for continuous time. Drop them, or the discrete time."
        )
    if method == "paper" and convex:
        raise InputError("The paper's method cannot keep a set convex. Use the 'auto' method, without alpha.")
    time = "continuous" if method == "paper" and not time else time
    return Plan(method, alpha, convex, require_solver(str(solver))), time


def solve(problem: Problem, plan: Plan, deadline: float, question: InitialQuestion | None = None) -> Result:
    result, findings = blank_result(problem, plan.method), Findings()
    try:
        with clock.time_limit(deadline - monotonic()), noting_failures() as failures:
            announce("preparing")
            if question:
                with suppress(clock.OutOfTime), clock.time_limit(clock.remaining() / 3):
                    question.refute()
            exploration = explore(problem)
            selection = _search_and_answer(exploration, findings, plan, question)
    except EARLY_ENDS as cause:  # the selection deals with those of the search
        stop = stop_for(cause)
        result = replace(
            result, stop=stop, reason=f"{STOP_REASONS[stop]} while the regions were being prepared"
        )
    else:
        if early := selection.answered and not (selection.best and selection.best.proposal.maximal):
            findings.obstacle, selection.objection = "the search stopped once it had the answer", ""
        result = replace(result, solver_failure=next(iter(failures), None), stopped_at_answer=early or None)
        result = Conclusion(exploration, selection, findings).fill_in(result, deadline)
    return with_initial(result, question) if question else result


def _search_and_answer(
    exploration: Exploration, findings: Findings, plan: Plan, question: InitialQuestion | None
) -> Stopping:
    """The usual search, and if that leaves the question open, one that is aimed at the initial states."""
    checker = Checker(exploration.whole.problem, exploration.partition.frame)

    def searched(exploration: Exploration, findings: Findings, plan: Plan, part: float) -> Stopping:
        with clock.time_limit(part * clock.remaining()):
            enough = partial(question.is_answered_by, checker) if question else lambda _: plan.any_set
            selection = Stopping(checker, exploration.domain_volume, enough=enough)
            with suppress(Answered):
                _search(exploration, selection, findings, plan)
        return selection

    selection = searched(exploration, findings, plan, 0.6 if question and question.safe is None else 1.0)
    if not question or selection.stop == "interrupted":
        return selection
    best = selection.best.certificate if selection.best else None
    try:
        with suppress(clock.OutOfTime), clock.time_limit(clock.remaining() / 4):
            question.refute_outside(best, 3)
        with suppress(clock.OutOfTime), clock.time_limit(clock.remaining() / 2):
            if question.safe is None and best:
                question.is_answered_by(checker, best, _FOLLOWING_WORK)
        if question.safe is None and plan.method == "auto" and (aimed := question.aim(exploration)):
            other = searched(aimed, Findings(), plan._replace(convex=True), 0.8)
            if other.answered or (other.stop == "interrupted" and not best):
                return other
        question.refute_outside(best, 20)
    except EARLY_ENDS as cause:
        selection.stop = stop_for(cause)
    return selection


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


def blank_result(problem: Problem, method: str) -> Result:
    origin, scale = problem.system.origin, problem.uncertainty_scale
    scaled = [f"This is for {scale:.10g} times the uncertainty that was stated."] * (scale != 1)
    return Result(
        _problem=problem,
        _certificate=None,
        method=method,
        stop="finished",
        file=origin.file,
        variable=origin.variable,
        plant=origin.plant,
        caveats=problem.caveats + scaled,
        program_version=__version__,
    )


def _search(exploration: Exploration, selection: Selection, findings: Findings, plan: Plan) -> None:
    if exploration.partition.sampled:
        from mptbridge.search.sampled.search import search as sampled_search

        selection.attend(partial(sampled_search, exploration, findings, selection.submit, convex=plan.convex))
    elif plan.method == "paper":
        from mptbridge.search.barrier.paper import search as paper_search

        selection.run(paper_search(exploration, findings, alpha=plan.alpha, solver=plan.solver))
    elif not exploration.nothing_stays:
        from mptbridge.search.barrier.auto import search as auto_search

        selection.attend(
            partial(auto_search, exploration, findings, selection, convex=plan.convex, solver=plan.solver)
        )
