"""Check the uncertainty that the caller states, and put it on the system's state."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mptbridge.arrays import Floats
from mptbridge.errors import InputError
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.limits import MAX_STATES
from mptbridge.model.actuation import with_plant
from mptbridge.model.disturbance_sets import disturbance_within
from mptbridge.model.forms import Controller, System, input_count, plant_state_count
from mptbridge.model.ranges import RangeList, count_entries, read_ranges
from mptbridge.model.uncertain_loop import needs_linear_plant
from mptbridge.model.uncertainty import Disturbance, Uncertainty
from mptbridge.model.validation import as_polytopes, real_array, shaped

Plants = Sequence[tuple[ArrayLike, ArrayLike]]
UNCERTAINTY_OPTIONS = (
    "disturbance",
    "disturbance_set",
    "disturbance_matrix",
    "input_disturbance",
    "noise",
    "gain_error",
    "plants",
)


def read_uncertainty(system: System, given: Mapping[str, Any]) -> Uncertainty:
    """From any of `UNCERTAINTY_OPTIONS`, as `verify` takes them. None stands for one that is not given."""
    if unknown := given.keys() - set(UNCERTAINTY_OPTIONS):
        raise TypeError(f"There is no option {min(unknown)!r}.")
    ranges, polytope, matrix, on_input, noise, gain_error, plants = map(given.get, UNCERTAINTY_OPTIONS)
    return Uncertainty(
        _disturbances(system, ranges, polytope, matrix),
        None if on_input is None else _on_inputs(system, "input_disturbance", on_input),
        None if noise is None else _noise(system, noise),
        None if gain_error is None else _on_inputs(system, "gain_error", gain_error),
        None if plants is None else _plants(system, plants),
    )


def read_delay(system: System, given: object) -> int:
    """The steps, as long as the state with its waiting inputs stays within `MAX_STATES`."""
    name = _label("delay")
    if isinstance(given, bool) or not isinstance(given, Real) or not float(given) >= 0 or float(given) % 1:
        raise InputError(f"{name} is {given!r}. Give a whole number of steps, from 0 up.")
    steps = int(float(given))
    if (states := system.states + steps * input_count(system)) > MAX_STATES:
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


def _on_inputs(system: System, name: str, given: RangeList) -> Floats:
    if not isinstance(system, Controller):
        raise InputError(f"{_label(name)} {needs_linear_plant(system)}")
    return _bounded(name, given, system.inputs, "input")


def _states_meant(system: System, entries: int) -> int:
    """The plant's states, unless there is an entry for each of the controller's own too."""
    return system.states if entries == system.states else plant_state_count(system)


def _noun(system: System, states: int) -> str:
    return "state" if states == system.states else "plant state"


def _noise(system: System, given: RangeList) -> Floats:
    n, meant = system.states, _states_meant(system, count_entries(_label("noise"), given))
    ends = _bounded("noise", given, meant, _noun(system, meant))
    if isinstance(system, Controller) and system.A[meant:, :meant][:, ends.any(axis=1)].any():
        raise InputError(
            f"The controller reads previous states or outputs, which were measured with noise too. "
            f"Give {_label('noise')} one entry for each of its {n} states."
        )
    return np.pad(ends, [(0, n - meant), (0, 0)])


def _disturbances(
    system: System, ranges: RangeList | None, given_set: Any, matrix: ArrayLike | None
) -> tuple[Disturbance, ...]:
    """w lies in the ranges and in the set, as far as each is given."""
    if ranges is None and given_set is None:
        if matrix is not None:
            raise InputError(
                "disturbance_matrix is given without the values of w. Add disturbance or disturbance_set."
            )
        return ()
    polytope = (
        None if given_set is None else as_polytopes([given_set], "The disturbance set", of_states=False)
    )
    if matrix is None:
        entries = polytope.dimension if polytope else count_entries(_label("disturbance"), ranges)
        E = np.eye(system.states, _states_meant(system, entries))
        noun = _noun(system, E.shape[1])
    else:
        E, noun = _disturbance_matrix(system, matrix), "disturbance"
    if polytope is None:
        assert ranges is not None
        return (Disturbance(E, _bounded("disturbance", ranges, E.shape[1], noun)),)
    if polytope.dimension != E.shape[1]:
        raise InputError(
            f"The disturbance set has dimension {polytope.dimension}, where {E.shape[1]} is needed. "
            "Make them agree, or give the matrix E through which it acts."
        )
    if ranges is not None:
        polytope = polytope.intersect(
            Polytopes.boxes(*read_ranges(_label("disturbance"), ranges, E.shape[1], noun).T)
        )
    return (disturbance_within("The disturbance set", E, polytope.H),)


def _disturbance_matrix(system: System, given: ArrayLike) -> Floats:
    E = np.atleast_1d(real_array("disturbance_matrix", given))
    rows = _states_meant(system, len(E))
    E = shaped("disturbance_matrix", E, (rows, E.shape[1] if E.ndim == 2 and E.size else 1))
    return np.pad(E, [(0, system.states - rows), (0, 0)])


def _plants(system: System, given: Any) -> Floats:
    if not isinstance(system, Controller):
        raise InputError(f"plants {needs_linear_plant(system)}")
    pairs = list(given) if hasattr(given, "__iter__") else []
    if not pairs or not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs):
        raise InputError(
            "plants is not a list of pairs. Give the plant's vertices as [(A1, B1), (A2, B2), ...]."
        )
    own, m = plant_state_count(system), system.inputs
    vertices = [
        np.c_[shaped(f"A of plant {k}", A, (own, own)), shaped(f"B of plant {k}", B, (own, m))]
        for k, (A, B) in enumerate(pairs, start=1)
    ]
    return with_plant(system, np.array(vertices))
