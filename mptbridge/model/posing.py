"""Check what the caller asks for, and turn it into a problem."""

from math import isfinite
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mptbridge.arrays import Floats
from mptbridge.errors import InputError
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.conversion import choose_conversion
from mptbridge.model.forms import System
from mptbridge.model.problem import Problem
from mptbridge.model.ranges import RangeList, read_corner, read_ranges
from mptbridge.model.uncertainty_options import read_delay, read_uncertainty
from mptbridge.model.validation import as_polytopes


def pose(
    system: System,
    time: str | None = None,
    conversion: str | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    safe_set: Any = None,
    input_limits: RangeList | None = None,
    ignore_limits: bool = False,
    *,
    delay: int = 0,
    ignore_uncertainty: bool = False,
    **uncertainty: Any,
) -> Problem:
    """The problem that these options pose on a system. They mean what they do in `verify`."""
    if not isinstance(system, System):
        raise InputError(
            f"A {type(system).__name__} is not a system. Give a Controller, ClosedLoop or Network, "
            "or read one with mptbridge.load."
        )
    require_choice("time", time, (None, "continuous", "discrete"))
    require_choice("conversion", conversion, (None, "zoh", "euler"))
    time = time or ("discrete" if system.Ts and not conversion else "continuous")
    if time == "discrete" and not system.Ts:
        raise InputError(
            "The system is in continuous time (Ts = 0). Verify it in continuous time, or set Ts."
        )
    if time == "discrete" and conversion:
        raise InputError("A conversion applies to continuous time only. Drop it, or ask for continuous time.")
    if caveats := getattr(uncertainty.get("plants"), "caveats", ()):
        system = system.with_caveats(caveats)
    problem = Problem(
        system,
        time,
        choose_conversion(system.loop, conversion) if time == "continuous" else "none",
        _limits(system.states, lower, upper, safe_set),
        None if input_limits is None else _input_limits(system, input_limits),
        read_switch("ignore_limits", ignore_limits),
        read_uncertainty(system.loop, uncertainty),
        read_switch("ignore_uncertainty", ignore_uncertainty),
    )
    return problem.listed().delayed(read_delay(system.loop, delay))


def require_choice(name: str, value: object, choices: tuple[str | None, ...]) -> None:
    if not isinstance(value, str | None) or value not in choices:
        raise InputError(f"{name} is {value!r}. Give {' or '.join(repr(c) for c in choices if c)}.")


def require_positive(name: str, value: object, *, finite: bool) -> None:
    if not isinstance(value, Real) or not float(value) > 0 or (finite and not isfinite(value)):
        raise InputError(f"{name} is {value!r}. Give a positive number.")


def read_switch(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} is {value!r}. Give True or False.")
    return bool(value)


def _limits(n: int, lower: ArrayLike | None, upper: ArrayLike | None, safe_set: Any) -> Polytopes | None:
    low, high = read_corner("lower", lower, n, -np.inf), read_corner("upper", upper, n, np.inf)
    if (low >= high).any():
        raise InputError(
            f"lower is not below upper in state {np.argmax(low >= high) + 1}. Correct the bounds."
        )
    H = Polytopes.boxes(low, high).H
    if safe_set is not None:
        polytope = as_polytopes([safe_set], "The safe set")
        if polytope.dimension != n:
            raise InputError(
                f"The safe set has {polytope.dimension} states, and the system {n}. Make them agree."
            )
        H = np.r_[H, polytope.H]
    H = H[H[:, -1] < np.inf]
    return Polytopes.of([H], n) if len(H) else None


def _input_limits(system: System, given: RangeList) -> Floats:
    if not (inputs := system.inputs):
        raise InputError(
            "The system is a closed loop, which does not show its inputs. "
            "Drop --input-limits (input_limits= in Python), or give the controller and its plant."
        )
    return read_ranges("--input-limits (input_limits= in Python)", given, inputs, "input")
