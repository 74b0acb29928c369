"""The runs that a caller asks for, with their starts and their duration checked."""

from collections.abc import Mapping
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from mptbridge.arrays import Floats
from mptbridge.errors import InputError
from mptbridge.model.posing import read_switch, require_positive
from mptbridge.model.problem import Problem
from mptbridge.model.validation import real_array
from mptbridge.simulation.accurate import MAX_SAMPLES, Tracer, Trajectory
from mptbridge.simulation.selector import Selector


def start_states(given: ArrayLike, n: int) -> Floats:
    """One state (n,), which may come as a column, or several (k, n)."""
    starts = real_array("The start", given)
    if starts.shape == (n, 1) and n > 1:
        starts = starts[:, 0]
    elif n == 1 and starts.ndim < 2 and starts.shape != (1,):
        starts = starts[..., None]
    if starts.ndim not in (1, 2) or starts.shape[-1] != n:
        raise InputError(f"The start has shape {starts.shape}. Give one state of length {n}, or one a row.")
    if not np.isfinite(starts).all():
        raise InputError("The start has NaN or Inf. Give finite numbers.")
    return starts


def horizon(problem: Problem, duration: float | None, steps: int | None) -> float | None:
    """The duration that the caller asks for, in either form."""
    Ts = problem.system.Ts if problem.time == "discrete" else 0
    if steps is not None:
        if duration is not None or not Ts:
            cause = "Both a duration and steps are given" if Ts else "Continuous time has no steps"
            raise InputError(f"{cause}. Give only the duration.")
        if not isinstance(steps, Integral) or not 0 < int(steps) < MAX_SAMPLES:
            raise InputError(f"steps is {steps!r}. Give a whole number from 1 to {MAX_SAMPLES - 1:,}.")
        return steps * Ts
    if duration is not None:
        require_positive("The duration", duration, finite=True)
        if Ts and not 1 - 1e-12 <= duration / Ts < MAX_SAMPLES:
            raise InputError(
                f"The duration is {duration / Ts:.3g} steps of Ts = {Ts:g}. Give 1 to {MAX_SAMPLES - 1:,} steps."
            )
    return duration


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
    states, duration = starts_of(problem, starts), horizon(problem, duration, steps)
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


def starts_of(problem: Problem, given: ArrayLike) -> Floats:
    try:
        return start_states(given, problem.system.states)
    except InputError as error:
        raise InputError(f"{error}{delay_hint(problem)}") from None


def delay_hint(problem: Problem) -> str:
    """What to add to a message about a state's length."""
    return f" The state is extended by the {problem.delay.describe()}." if problem.delay else ""
