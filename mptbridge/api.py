"""The public calls. Each reads its arguments, and hands a posed problem to the code that does the work."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from time import monotonic
from typing import Any, NamedTuple, Self, Unpack, overload

import numpy as np
from numpy.typing import ArrayLike

from mptbridge import clock
from mptbridge.bridge.native.results import DamagedResult, load_result
from mptbridge.bridge.paths import PathLike
from mptbridge.bridge.saving import check_page, write_page, write_page_of_file
from mptbridge.bridge.saving import save as save
from mptbridge.checker.verdict import Verdict
from mptbridge.clock import Progress, listening
from mptbridge.errors import InputError
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.forms import System
from mptbridge.model.posing import pose, read_switch, require_positive
from mptbridge.model.problem import Problem
from mptbridge.options import (
    ProblemOptions,
    Strategy,
    ToleranceOptions,
    VerifyOptions,
    accept,
    changed,
    pick,
    spelled_out,
)
from mptbridge.questions.initial import read_initial
from mptbridge.questions.invariance import Plan, read_plan
from mptbridge.questions.margin import robustness_margin
from mptbridge.questions.own_set import check_own_set
from mptbridge.questions.review import review
from mptbridge.results.result import Result, SetVerdict, Tolerance
from mptbridge.results.scene import Words
from mptbridge.simulation.accurate import Trajectory
from mptbridge.simulation.requests import starts_of, trajectories

Listener = Callable[[Progress], object] | None
_LEAST_LOADING = 2.0  # seconds, so that an ordinary file still gets its report under a very short time limit


@spelled_out(VerifyOptions)
def verify(system: System, *, progress: Listener = None, **options: Unpack[VerifyOptions]) -> Result:
    """Find a set of states that the closed loop never leaves, and certify it.

    Finding no set is no error: see `Result.certified` and `Result.reason`. Bad input raises `InputError`.

    Args:
        progress: It is called with a `Progress` as the work goes on.
    """
    return Request.of(system, accept("verify", options, VerifyOptions), monotonic()).verify(progress)


def tolerance(system: System, *, progress: Listener = None, **options: Unpack[ToleranceOptions]) -> Tolerance:
    """The largest multiple of the uncertainty that is proven to leave the initial states safe, or any set.

    The options are those of `verify`, but for `settle`. Every range is multiplied, the model's own too, and the
    plant's vertices move away from the nominal plant. A delay stays. `time_limit` is for the whole bisection.
    """
    return Request.of(system, accept("tolerance", options, ToleranceOptions), monotonic()).tolerance(progress)


class Request(NamedTuple):
    """A search that is ready to run. Its time limit and its `seconds` count from `start`, a `monotonic()`."""

    problem: Problem
    plan: Plan
    initial: Polytopes | None
    settle: bool
    time_limit: float
    start: float

    @classmethod
    def of(cls, system: System, options: Mapping[str, Any], start: float) -> Self:
        given = pick(options, VerifyOptions)
        with loading_within(given["time_limit"], monotonic() - start):
            plan, given["time"] = read_plan(**pick(given, Strategy), time=given["time"])
            problem = pose(system, **pick(given, ProblemOptions))
            initial = read_initial(problem, given["initial"], given["initial_set"])
        return cls(problem, plan, initial, read_switch("settle", given["settle"]), given["time_limit"], start)

    def verify(self, progress: Listener = None) -> Result:
        problem, plan, initial, settle, time_limit, start = self
        with listening(progress):
            found = review(problem, plan, initial=initial, settle=settle, time_limit=time_limit, start=start)
        return Result(found)

    def tolerance(self, progress: Listener = None) -> Tolerance:
        problem, plan, initial, _, time_limit, start = self
        with listening(progress):
            margin = robustness_margin(problem, plan, initial=initial, time_limit=time_limit, start=start)
        return Tolerance(**vars(margin))


@contextmanager
def loading_within(time_limit: float, used: float = 0.0) -> Iterator[None]:
    """Put the reading of a loop under the time limit, of which so many seconds are `used`."""
    require_positive("The time limit", time_limit, finite=False)
    try:
        with clock.time_limit(max(time_limit, _LEAST_LOADING) - used):
            yield
    except clock.OutOfTime:
        raise InputError(
            f"The time limit of {time_limit:g} s passed while the loop was being loaded, so nothing is verified. "
            "Give a longer --time-limit (time_limit= in Python), or for a network, tighter bounds."
        ) from None


@overload
def check(result: Result | PathLike) -> Verdict: ...
@overload
def check(result: System, polyhedra: Any, **options: Unpack[ProblemOptions]) -> SetVerdict: ...
def check(result: Result | PathLike | System, polyhedra: Any = None, **options: Any) -> Verdict:
    """Run the checker on a result or a result file, and on every "yes" in it, with no search.

    Or give a system and `polyhedra`: one like `safe_set`, or a list of those, with the options by which `verify`
    poses a problem. The verdict then also has `invariant` (True, False, or None if undecided), a `counterexample`
    that leaves, and the `result` of a proof.
    """
    if isinstance(result, System) and polyhedra is not None:
        problem = pose(result, **accept("check", options, ProblemOptions))
        return SetVerdict._of(check_own_set(problem, polyhedra))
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
    **options: Unpack[ProblemOptions],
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
    problem = choose_problem(system, accept("simulate", options, ProblemOptions))
    starts = starts_of(problem, x0)
    paths = trajectories(
        problem, np.atleast_2d(starts), duration, steps, seed=seed, worst_case=worst_case, replay=replay
    )
    return paths[0] if starts.ndim == 1 else paths


def choose_problem(system: System | Result, options: Mapping[str, Any]) -> Problem:
    """The problem that the options pose on a system, or a result's own, which takes no options."""
    if not isinstance(system, Result):
        return pose(system, **options)
    if changed(options, ProblemOptions):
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
