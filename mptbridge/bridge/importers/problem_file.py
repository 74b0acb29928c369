"""The system in a problem file, with its own plant or another."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mptbridge.bridge.mat.values import is_empty
from mptbridge.bridge.native.problem import system_from_variables, with_idle_plant
from mptbridge.bridge.native.replay import replay
from mptbridge.bridge.parts.closing import close
from mptbridge.bridge.parts.laws import Law
from mptbridge.bridge.parts.lookalikes import require_named_Ts
from mptbridge.bridge.parts.plants import DEFAULT_TS, Plant
from mptbridge.errors import InputError
from mptbridge.model.forms import Controller, Network, System
from mptbridge.model.uncertainty import Uncertainty


def plain_system(variables: Mapping[str, Any], plant: Plant | None) -> System:
    """The system of a problem file, checked against any evaluations that it records."""
    states_Ts = not is_empty(variables.get("Ts"))
    if plant is not None and "A" not in variables and "B" not in variables:
        if not states_Ts and plant.Ts is None:
            require_named_Ts(variables)
        variables = with_idle_plant(variables, plant.inputs, DEFAULT_TS if plant.Ts is None else plant.Ts)
    system = system_from_variables(variables)
    if not isinstance(system, Network):
        replay(system, variables)
    if plant is None:
        return system
    if not isinstance(system, Controller):
        raise InputError(
            "The file holds closed-loop dynamics, in which the plant cannot be replaced. "
            "Leave out --plant, or give the saved controller."
        )
    law = Law(system.regions, system.law, system.costs, system.inputs, limits=system.limits)
    replaced = close(law, plant, system.Ts if states_Ts else None)
    replaced.previous_input, replaced.plant_states = system.previous_input, system.plant_states
    replaced.uncertainty = _uncertainty_kept(system, replaced).plus(replaced.uncertainty)
    dropped = [] if system.uncertainty.plants is None else ["The file's plant vertices are replaced too."]
    caveats = dict.fromkeys([*system.origin.caveats, *dropped, *replaced.origin.caveats])
    replaced.origin = replace(system.origin, caveats=tuple(caveats))
    return replaced


def _uncertainty_kept(system: Controller, replaced: System) -> Uncertainty:
    """All but the vertices, which are the plant itself."""
    if system.uncertainty.disturbances and (replaced.Ts != system.Ts or replaced.uncertainty.disturbances):
        raise InputError(
            "The file has a disturbance, and the new plant has another, or another sampling time. "
            "Remove the file's dist_ variables, and give the disturbance for the new plant."
        )
    return replace(system.uncertainty, plants=None)
