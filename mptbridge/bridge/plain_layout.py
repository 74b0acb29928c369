"""Variables in the layout of a problem file, completed by the user's options.

A policy network or a gain becomes regions and laws in that layout, so that all else in the file keeps its meaning.
"""

import re
from collections import ChainMap
from collections.abc import Mapping
from copy import copy
from functools import partial
from typing import Any, cast

import numpy as np

from mptbridge.bridge.assembly import A_PLANT, add_caveats, closed_loop_caveat, refuse_unused, require
from mptbridge.bridge.importers.interface import Options
from mptbridge.bridge.importers.networks.policy import activation_named
from mptbridge.bridge.importers.networks.weights import read_network, unused_beside_network
from mptbridge.bridge.importers.problem_file import plain_system
from mptbridge.bridge.mat.values import Variables, as_struct, is_empty, numbers
from mptbridge.bridge.native.problem import is_problem
from mptbridge.bridge.parts import uncertainty_variables
from mptbridge.bridge.parts.laws import Law
from mptbridge.bridge.parts.lookalikes import require_named_Ts
from mptbridge.bridge.parts.plants import PLANT_ARRAYS, Plant, plant_from_arrays
from mptbridge.bridge.parts.sampling import assumed_caveat, at_sampling_time
from mptbridge.bridge.parts.saturation import saturated, saturation_caveat
from mptbridge.bridge.parts.saved_sets import matrix
from mptbridge.errors import InputError
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.forms import Controller, System
from mptbridge.model.ranges import RangeList, read_ranges
from mptbridge.model.relu import Activation
from mptbridge.model.validation import shaped

_OF_A_GAIN = {"F", *PLANT_ARRAYS, "lb", "ub", "format", "version", *uncertainty_variables.NAMES}
_OF_A_NETWORK = re.compile(r"[Wb][0-9]+|lb|ub")


def is_plain(variables: Mapping[str, Any]) -> bool:
    """A network that names its activations need not be the ReLU network of a problem file."""
    if {"W0", "act_fcns"} <= variables.keys() and not {"A", "B", "H"} & variables.keys():
        return False
    return is_problem(variables) or _is_gain(variables)


def system_of(variables: Mapping[str, Any], options: Options, plant: Plant | None) -> System:
    """`plant` replaces any in the variables. A network is the policy if there is one, and else the closed loop."""
    is_network = "W0" in variables and not {"H", "rows"} <= variables.keys()
    refuse_unused(options, ["activation"] * is_network)
    caveats: tuple[str, ...] = ()
    has_plant = plant is not None or not all(is_empty(variables.get(name)) for name in "AB")
    if is_network and (has_plant or _cannot_be_a_loop(variables)):
        variables, caveats = _policy_as_regions(variables, options, has_plant=has_plant)
    elif is_network:
        variables, caveats = _with_box(variables, options), unused_beside_network(variables)
        if options.ts is not None:
            caveats += (closed_loop_caveat(options.ts),)
    elif _is_gain(variables):
        variables = _gain_as_region(variables)
    if options.ts is not None and is_empty(variables.get("Ts")):
        require_named_Ts(variables)
        variables = _changed(variables, set(), {"Ts": options.ts})
        caveats += (assumed_caveat(options.ts),) * (has_plant and plant is None)
    elif options.ts and plant is None and has_plant and not numbers("Ts", variables["Ts"]).any():
        # A continuous-time plant in the file is sampled as if it had been given apart.
        plant = plant_from_arrays({name: variables.get(name) for name in ("A", "B", "f", "Ts")})
    system = plain_system(variables, plant and at_sampling_time(plant, options.ts))
    add_caveats(system, caveats)
    return system if options.saturate is None else _saturated(system, options.saturate)


def _is_gain(variables: Mapping[str, Any]) -> bool:
    """In a file with anything else, F could be anything."""
    return "F" in variables and variables.keys() <= _OF_A_GAIN


def _gain_as_region(variables: Mapping[str, Any]) -> Mapping[str, Any]:
    F = numbers("F", variables["F"])
    if F.ndim == 3 and F.shape[1] == 1:  # a list of rows
        F = F[:, 0]
    m, n = matrix("F (with no H and rows, one gain)", F).shape
    region = np.eye(n + 1)[-1:]
    if "lb" in variables or "ub" in variables:
        region = Polytopes.boxes(*(shaped(k, numbers(k, variables.get(k)), (n,)) for k in ("lb", "ub"))).H
    gain = {"H": region, "rows": np.array([[len(region)]]), "F": F}
    return _changed(variables, {"lb", "ub"}, gain | ({} if "g" in variables else {"g": np.zeros((m, 1))}))


def _cannot_be_a_loop(variables: Mapping[str, Any]) -> bool:
    """Whether it is a sound network with another number of outputs than inputs."""
    try:
        states, values = read_network(as_struct(variables)).sizes
    except InputError:
        return False
    return states != values


def _policy_as_regions(
    variables: Mapping[str, Any], options: Options, *, has_plant: bool
) -> tuple[Mapping[str, Any], tuple[str, ...]]:
    policy = read_network(
        as_struct(variables), Activation() if options.activation is None else None, in_problem=True
    )
    require(policy.needs(options) + [A_PLANT] * (not has_plant))
    reading = policy.read(options)
    regions, moves = reading.law.regions, np.moveaxis(reading.law.moves, 0, -1)
    law = {"H": regions.H, "rows": regions.rows[None], "F": moves[:, :-1], "g": moves[:, -1]}
    return _changed(variables, set(filter(_OF_A_NETWORK.fullmatch, variables)), law), reading.caveats


def _with_box(variables: Mapping[str, Any], options: Options) -> Mapping[str, Any]:
    """For a network that is the closed loop."""
    if options.activation is not None and activation_named(options.activation) != Activation():
        raise InputError(
            "A closed loop of W0, b0, ... has ReLU activations. Leave out --activation, or add --plant."
        )
    if "lb" in variables or "ub" in variables or options.lower is None or options.upper is None:
        return variables
    lower, upper = options.box(matrix("W0", variables["W0"]).shape[1])
    return _changed(variables, set(), {"lb": lower, "ub": upper})


def _changed(variables: Mapping[str, Any], removed: set[str], added: dict[str, Any]) -> Mapping[str, Any]:
    """Not a copy, which would decode every unrelated variable."""
    kept = Variables(
        {name: partial(variables.get, name) for name in variables if name not in removed}, "The file"
    )
    return ChainMap(added, cast("dict[str, Any]", kept))


def _saturated(system: System, ranges: RangeList) -> Controller:
    domain = system.plant_domain
    if not isinstance(system, Controller) or (domain is not None and domain[:, system.states : -1].any()):
        raise InputError(
            "--saturate needs the law of a problem file apart from its plant, and that plant linear for all inputs. "
            "Give the controller itself, or such a plant."
        )
    ends = read_ranges("--saturate (saturate= in Python)", ranges, system.inputs, "input")
    law = saturated(Law(system.regions, system.law, system.costs, limits=system.limits), ends)
    clipped = copy(system)
    clipped.regions, clipped.costs, clipped.limits = law.regions, law.costs, law.limits
    clipped.F, clipped.g = law.moves[..., :-1], law.moves[..., -1]
    add_caveats(clipped, [saturation_caveat(ends, incremental=system.previous_input is not None)])
    return clipped
