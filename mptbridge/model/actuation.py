"""How the law's value reaches the plant: directly, added to the previous input, or some steps late.

A system's first `plant_states` states are the plant's. The others are the controller's own references and previous
values, which no error in the plant or its input touches.
"""

from dataclasses import dataclass, replace

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.errors import counted
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.forms import Controller, Costs, System, input_count, plant_state_count
from mptbridge.model.signal_limits import Limits
from mptbridge.model.uncertainty import Uncertainty
from mptbridge.model.validation import check_dimension


def requested_input(system: System) -> Floats:
    """(m, n + m): the input that the controller asks for, as a map of `[x; value of the law]`."""
    n, m, start = system.states, input_count(system), system.previous_input
    unit = np.eye(n + m)
    return unit[n:] if start is None else unit[n:] + unit[start : start + m]


def split_input(system: Controller, plants: Floats) -> tuple[Floats, Floats]:
    """Matrices `[A B]` (P, n, n + m) as `rest + B_plant @ requested_input`. Returns `rest` and `B_plant`."""
    B_plant = plants[..., system.states :].copy()
    B_plant[:, plant_state_count(system) :] = 0
    return plants - B_plant @ requested_input(system), B_plant


def with_plant(system: Controller, plants: Floats) -> Floats:
    """`[A B]` (P, n, n + m) of the whole system, from those (P, k, k + m) of its plant alone."""
    if (own := plant_state_count(system)) == system.states:
        return plants
    rest = split_input(system, system.plant[None])[0].repeat(len(plants), axis=0)
    rest[:, :own, :own] = plants[..., :own]
    rest[:, :own] += plants[..., own:] @ requested_input(system)
    return rest


@dataclass(frozen=True, eq=False)
class Delay:
    """The input acts `steps` steps late. The waiting inputs follow the other states, the next to act first."""

    undelayed: Controller
    steps: int
    ends: Floats  # (m, 2): the range of a waiting input

    @property
    def waiting(self) -> int:
        """The number of further states."""
        return self.steps * self.undelayed.inputs

    @property
    def acting_input(self) -> Floats:
        """The input that reaches the plant, as a map of `[extended state; value of the law]`."""
        n, m = self.undelayed.states, self.undelayed.inputs
        return np.eye(m, n + self.waiting + m, n)

    def system(self) -> Controller:
        """The same loop as an ordinary controller on the extended state."""
        system, n = self.undelayed, self.undelayed.states
        check_dimension(n + self.waiting)
        A, B = np.split(self._plants(system.plant[None])[0], [n + self.waiting], axis=1)
        box = Polytopes.boxes(*np.tile(self.ends, (self.steps, 1)).T)
        box = Polytopes(np.pad(box.H, [(0, 0), (n, 0)]), box.rows)
        costs = system.costs and Costs(
            self.widen(self.widen(system.costs.H), axis=1), self.widen(system.costs.F), system.costs.g
        )
        regions = Polytopes(self.widen(system.regions.H), system.regions.rows).intersect(box)
        F, f = self.widen(system.F), self.widen(system.f)
        extended = Controller(regions, F, system.g, A, B, f, Ts=system.Ts, costs=costs)
        extended.limits = system.limits and Limits(self.widen(system.limits.H), system.limits.names)
        extended.origin, extended.previous_input = system.origin, system.previous_input
        extended.plant_domain = None if system.plant_domain is None else self.widen(system.plant_domain)
        # The plant's states, which now include the waiting inputs, no longer come before the controller's own.
        extended.plant_states = None if system.plant_states is None and system.previous_input is None else 0
        extended.uncertainty = self._widened(system.uncertainty)
        return extended

    def split_input(self, plants: Floats) -> tuple[Floats, Floats]:
        """The undelayed `[A B]` (P, n, n + m) on the extended state, as `rest + B_plant @ acting_input`."""
        n, m = self.undelayed.states, self.undelayed.inputs
        rest, B_plant = (self.widen(part, axis=1) for part in split_input(self.undelayed, plants))
        rest = self.widen(rest)
        rest[:, n:-m, n + m : -m] = np.eye(self.waiting - m)
        rest[:, -m:] = self.widen(requested_input(self.undelayed))
        return rest, B_plant

    def widen(self, array: Floats, axis: int = -1) -> Floats:
        """With zeros for the waiting inputs, along an axis that starts with the undelayed states."""
        return np.insert(array, [self.undelayed.states] * self.waiting, 0.0, axis=axis)

    def describe(self) -> str:
        first, last = self.undelayed.states + 1, self.undelayed.states + self.waiting
        states = (
            f"x{first} is the waiting input"
            if first == last
            else f"x{first} to x{last} are the waiting inputs" + ", the next to act first" * (self.steps > 1)
        )
        return f"delay of {counted(self.steps, 'step')} ({states})"

    def _plants(self, plants: Floats) -> Floats:
        rest, B_plant = self.split_input(plants)
        return rest + B_plant @ self.acting_input

    def _widened(self, uncertainty: Uncertainty) -> Uncertainty:
        return replace(
            uncertainty,
            disturbances=tuple(
                replace(each, E=self.widen(each.E, axis=0)) for each in uncertainty.disturbances
            ),
            noise=None if uncertainty.noise is None else self.widen(uncertainty.noise, axis=0),
            plants=None if uncertainty.plants is None else self._plants(uncertainty.plants),
        )
