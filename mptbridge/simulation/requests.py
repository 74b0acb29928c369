"""The starts and the duration that a caller asks for, checked."""

from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from mptbridge.arrays import Floats
from mptbridge.errors import InputError
from mptbridge.model.posing import require_positive
from mptbridge.model.problem import Problem
from mptbridge.model.validation import real_array
from mptbridge.simulation.accurate import MAX_SAMPLES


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
