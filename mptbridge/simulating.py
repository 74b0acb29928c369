"""Simulate the closed loop from given states."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mptbridge.arrays import Floats
from mptbridge.errors import InputError
from mptbridge.model.forms import System
from mptbridge.model.posing import PROBLEM_OPTIONS, pose, read_switch, require_known
from mptbridge.model.problem import Problem
from mptbridge.results.result import Result
from mptbridge.simulation.accurate import Tracer, Trajectory
from mptbridge.simulation.requests import horizon, start_states
from mptbridge.simulation.selector import Selector

_OFF = ("ignore_limits", "ignore_uncertainty", "delay")  # the options whose default is not None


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
    starts = _starts_of(problem, x0)
    paths = trajectories(
        problem, np.atleast_2d(starts), duration, steps, seed=seed, worst_case=worst_case, replay=replay
    )
    return paths[0] if starts.ndim == 1 else paths


def trajectories(
    problem: Problem,
    starts: ArrayLike,
    duration: float | None,
    steps: int | None,
    *,
    seed: int = 0,
    worst_case: bool = False,
    replay: Trajectory | Mapping[str, ArrayLike] | None = None,
) -> list[Trajectory]:
    """One run from each row of `starts` (k, n). Run k draws its uncertainty from the pair of `seed` and k."""
    states, duration = _starts_of(problem, starts), horizon(problem, duration, steps)
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed is {seed!r}. Give a whole number from 0 up.")
    if read_switch("worst_case", worst_case) and replay is not None:
        raise InputError("Both the worst case and a replay are asked for. Keep one.")
    if not problem.uncertainty:
        if worst_case or replay is not None:
            raise InputError(
                "The loop has no uncertainty, so no worst case and nothing to replay. State it as for verify, "
                "as with --disturbance (disturbance= in Python)."
            )
        tracer = Tracer(problem, Selector.of(problem, states))
        return [tracer.trace(start, duration) for start in states]
    from mptbridge.simulation.uncertain import Recording, UncertainTracer

    uncertain = UncertainTracer.of(problem, states)
    if replay is not None:
        recording = Recording.of(replay, problem)
        return [uncertain.as_recorded(start, duration, recording) for start in states]
    if worst_case:
        return [uncertain.in_worst_case(start, duration) for start in states]
    return [uncertain.at_random(start, duration, [int(seed), k]) for k, start in enumerate(states)]


def _starts_of(problem: Problem, given: ArrayLike) -> Floats:
    try:
        return start_states(given, problem.system.states)
    except InputError as error:
        raise InputError(f"{error}{delay_hint(problem)}") from None


def delay_hint(problem: Problem) -> str:
    """What to add to a message about a state's length."""
    return f" The state is extended by the {problem.delay.describe()}." if problem.delay else ""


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
