"""The public calls. Each reads its arguments, and hands a posed problem to the code that does the work."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from time import monotonic
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from mptbridge.bridge.native.results import DamagedResult, load_result
from mptbridge.bridge.output import PathLike
from mptbridge.bridge.writers.review import check_page, write_page, write_page_of_file
from mptbridge.bridge.writers.saving import save as save
from mptbridge.checker.verdict import Verdict
from mptbridge.errors import InputError
from mptbridge.model.forms import System
from mptbridge.model.posing import (
    PROBLEM_OPTIONS,
    pose,
    read_switch,
    require_known,
    require_options,
    require_positive,
)
from mptbridge.model.problem import Problem
from mptbridge.model.ranges import RangeList
from mptbridge.model.uncertainty_options import Plants
from mptbridge.progress import Progress, listening
from mptbridge.questions.given_set import check_own_set
from mptbridge.questions.initial import read_initial
from mptbridge.questions.invariance import read_plan
from mptbridge.questions.margin import robustness_margin
from mptbridge.questions.review import review
from mptbridge.results.labels import Words
from mptbridge.results.result import Result, SetVerdict, Tolerance
from mptbridge.simulation.accurate import Trajectory
from mptbridge.simulation.requests import starts_of, trajectories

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
_OFF = ("ignore_limits", "ignore_uncertainty", "delay")  # the options whose default is not None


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
    with listening(progress):
        return Result(
            review(problem, plan, initial=polytope, settle=settle, time_limit=time_limit, start=start)
        )


def tolerance(system: System, **options: Any) -> Tolerance:
    """The largest multiple of the uncertainty that is proven to leave the initial states safe, or any set.

    The options are those of `verify`, but for `settle`. Every range is multiplied, the model's own too, and the
    plant's vertices move away from the nominal plant. A delay stays. `time_limit` is for the whole bisection.
    """
    start = monotonic()
    require_options("tolerance", options, verify, without=("settle",))
    given = {**(verify.__kwdefaults__ or {}), **options}
    del given["settle"]
    require_positive("The time limit", time_limit := given.pop("time_limit"), finite=False)
    plan, given["time"] = read_plan(*map(given.pop, ("method", "alpha", "convex", "solver", "time")))
    ranges, polyhedron, progress = map(given.pop, ("initial", "initial_set", "progress"))
    problem = pose(system, **given)
    initial = read_initial(problem, ranges, polyhedron)
    with listening(progress):
        margin = robustness_margin(problem, plan, initial=initial, time_limit=time_limit, start=start)
    return Tolerance(**vars(margin))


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
        return SetVerdict._of(check_own_set(pose(result, **options), polyhedra))
    if isinstance(result, System) or polyhedra is not None or options:
        raise InputError(
            "Give a result or its file alone, or a system with a set of your own and any options."
        )
    try:
        result = result if isinstance(result, Result) else load_result(result)
    except DamagedResult as error:
        return Verdict(False, str(error).rstrip("."))
    return result._review.check()


def simulate(
    system: System | Result,
    x0: ArrayLike,
    *,
    duration: float | None = None,
    steps: int | None = None,
    seed: int = 0,
    worst_case: bool = False,
    replay: Trajectory | Mapping[str, ArrayLike] | None = None,
    **options: Any,
) -> Trajectory | list[Trajectory]:
    """The trajectory from the state `x0` (n,), or a list with one for each row of `x0` (k, n).

    A run ends when the state leaves the domain or breaks a limit, or after `duration` (in the unit of `Ts`) or
    `steps` (in discrete time). With neither, it ends at a stable equilibrium or after about 100 time constants.
    `options` are those by which `verify` poses the problem: the time domain, bounds, limits and uncertainty. A
    `Result` in place of the system brings its own.

    Uncertain quantities are drawn at random from `seed`. With `worst_case`, they take the extremes that seem to
    drive the state out soonest. `replay` gives them: a trajectory, or a mapping like its `uncertainty`, with the
    times 't' (optional in discrete time). An uncertain run does not end at an equilibrium.
    """
    require_known("simulate", options, PROBLEM_OPTIONS)
    problem = choose_problem(system, **options)
    starts = starts_of(problem, x0)
    paths = trajectories(
        problem, np.atleast_2d(starts), duration, steps, seed=seed, worst_case=worst_case, replay=replay
    )
    return paths[0] if starts.ndim == 1 else paths


def choose_problem(system: System | Result, **options: Any) -> Problem:
    """The problem that the options pose on a system, or a result's own, which takes no options."""
    if not isinstance(system, Result):
        return pose(system, **options)
    if any(
        option is not None and not (isinstance(option, int) and name in _OFF and not option)
        for name, option in options.items()
    ):
        raise InputError(
            "A result fixes the time domain, conversion, bounds, safe set, limits and uncertainty. Drop those "
            "options, or simulate the system itself."
        )
    return system._problem


def report(path: PathLike, result: Result | PathLike, *, names: Words = None, units: Words = None) -> None:
    """Write the review page of a result or a result file: one .html file, which holds the certificate.

    `names` and `units` are as for `Result.plot`. A result that comes from a file is proven again first.
    """
    if isinstance(result, Result):
        check_page(path)
        write_page(path, result, names, units)
    elif isinstance(result, str | os.PathLike):
        check_page(path, [result])
        write_page_of_file(path, load_result(result), Path(result), names, units)
    else:
        raise InputError(f"A {type(result).__name__} is not a result. Give what verify returns, or its file.")
