"""Check what the caller asks for, and turn it into a problem."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import isfinite
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mptbridge.arrays import Floats
from mptbridge.errors import MAX_STATES, InputError
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.forms import System
from mptbridge.model.loop import Loop, choose_conversion
from mptbridge.model.problem import Problem, needs_the_law
from mptbridge.model.uncertainty import RANGES, Disturbance, Uncertainty, disturbance_within
from mptbridge.model.validation import (
    RangeList,
    as_polytopes,
    count_entries,
    read_corner,
    read_ranges,
    real_array,
    shaped,
)

Plants = Sequence[tuple[ArrayLike, ArrayLike]]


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
        _uncertainty(system.loop, **uncertainty),
        read_switch("ignore_uncertainty", ignore_uncertainty),
    )
    return problem.listed().delayed(_delay(system.loop, delay))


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
    return read_ranges(_label("input_limits"), given, inputs, "input")


@dataclass(frozen=True, eq=False)
class PlantVertices:
    """The pairs `(A, B)` of a file, with what else it says about them."""

    pairs: Plants
    Ts: float | None
    caveats: tuple[str, ...]


def _uncertainty(
    loop: Loop,
    disturbance: RangeList | None = None,
    disturbance_set: Any = None,
    disturbance_matrix: ArrayLike | None = None,
    plants: Plants | PlantVertices | None = None,
    **ranges: RangeList | None,
) -> Uncertainty:
    """From the options as `verify` takes them. None stands for one that is not given."""
    disturbances = _disturbances(loop, disturbance, disturbance_set, disturbance_matrix)
    read = {"x": _on_states, "u": _on_inputs}
    given = {name: each for name, each in ranges.items() if each is not None}
    ends = {name: read[RANGES[name].signal](loop, name, each) for name, each in given.items()}
    return Uncertainty(disturbances, plants=None if plants is None else _plants(loop, plants), **ends)


def _delay(loop: Loop, given: object) -> int:
    """The steps, as long as the state with its waiting inputs stays within `MAX_STATES`."""
    name = _label("delay")
    if isinstance(given, bool) or not isinstance(given, Real) or not float(given) >= 0 or float(given) % 1:
        raise InputError(f"{name} is {given!r}. Give a whole number of steps, from 0 up.")
    steps = int(float(given))
    if (states := loop.states + steps * loop.inputs) > MAX_STATES:
        raise InputError(
            f"{name} is {steps}, which makes {states} states with the waiting inputs. "
            f"At most {MAX_STATES} are possible: give a shorter delay."
        )
    return steps


def _label(name: str) -> str:
    return f"--{name.replace('_', '-')} ({name}= in Python)"


def _bounded(name: str, given: RangeList, count: int, noun: str) -> Floats:
    ends = read_ranges(_label(name), given, count, noun)
    if not (finite := np.isfinite(ends).all(axis=1)).all():
        raise InputError(f"{_label(name)} is unbounded in entry {np.argmin(finite) + 1}. Give finite ends.")
    return ends


def _on_inputs(loop: Loop, name: str, given: RangeList) -> Floats:
    if loop.is_closed:
        raise needs_the_law(_label(name))
    return _bounded(name, given, loop.inputs, "input")


def _states_meant(loop: Loop, entries: int) -> int:
    """The plant's states, unless there is an entry for each of the controller's own too."""
    return loop.states if entries == loop.states else loop.plant.states


def _noun(loop: Loop, states: int) -> str:
    return "state" if states == loop.states else "plant state"


def _on_states(loop: Loop, name: str, given: RangeList) -> Floats:
    n, meant = loop.states, _states_meant(loop, count_entries(_label(name), given))
    ends = _bounded(name, given, meant, _noun(loop, meant))
    if loop.whole_modes[0].dynamics[meant:, :meant][:, ends.any(axis=1)].any():
        raise InputError(
            f"The controller reads previous states or outputs, which were measured with noise too. "
            f"Give {_label(name)} one entry for each of its {n} states."
        )
    return np.pad(ends, [(0, n - meant), (0, 0)])


def _disturbances(
    loop: Loop, ranges: RangeList | None, given_set: Any, matrix: ArrayLike | None
) -> tuple[Disturbance, ...]:
    """w lies in the ranges and in the set, as far as each is given."""
    if ranges is None and given_set is None:
        if matrix is not None:
            raise InputError(
                "disturbance_matrix is given without the values of w. Add disturbance or disturbance_set."
            )
        return ()
    name = "The disturbance set"
    polytope = None if given_set is None else as_polytopes([given_set], name, of_states=False)
    if matrix is None:
        entries = polytope.dimension if polytope else count_entries(_label("disturbance"), ranges)
        E = np.eye(loop.states, _states_meant(loop, entries))
        noun = _noun(loop, E.shape[1])
    else:
        E, noun = _disturbance_matrix(loop, matrix), "disturbance"
    if polytope is None:
        assert ranges is not None
        return (Disturbance(E, _bounded("disturbance", ranges, E.shape[1], noun)),)
    if polytope.dimension != E.shape[1]:
        raise InputError(
            f"The disturbance set has dimension {polytope.dimension}, where {E.shape[1]} is needed. "
            "Make them agree, or give the matrix E through which it acts."
        )
    if ranges is not None:
        ends = read_ranges(_label("disturbance"), ranges, E.shape[1], noun)
        polytope = polytope.intersect(Polytopes.boxes(*ends.T))
    return (disturbance_within(name, E, polytope.H),)


def _disturbance_matrix(loop: Loop, given: ArrayLike) -> Floats:
    E = np.atleast_1d(real_array("disturbance_matrix", given))
    rows = _states_meant(loop, len(E))
    E = shaped("disturbance_matrix", E, (rows, E.shape[1] if E.ndim == 2 and E.size else 1))
    return np.pad(E, [(0, loop.states - rows), (0, 0)])


def _plants(loop: Loop, given: Any) -> Floats:
    if loop.is_closed:
        raise needs_the_law("plants")
    if not loop.is_linear:
        raise InputError(
            "plants gives the vertices of one linear plant, and the system's has modes. Drop it."
        )
    if isinstance(given, PlantVertices) and given.Ts not in (None, loop.Ts):
        theirs, ours = (
            f"sampled at Ts = {Ts:g}" if Ts else "in continuous time" for Ts in (given.Ts, loop.Ts)
        )
        raise InputError(
            f"The vertices in {_label('plants')} are {theirs}, and the system is {ours}. Give vertices for that."
        )
    given = given.pairs if isinstance(given, PlantVertices) else given
    pairs = list(given) if hasattr(given, "__iter__") else []
    if not pairs or not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs):
        raise InputError(
            "plants is not a list of pairs. Give the plant's vertices as [(A1, B1), (A2, B2), ...]."
        )
    own, m = loop.plant.states, loop.inputs
    vertices = [
        np.c_[shaped(f"A of plant {k}", A, (own, own)), shaped(f"B of plant {k}", B, (own, m))]
        for k, (A, B) in enumerate(pairs, start=1)
    ]
    return np.array(vertices)
