"""Variables in the layout of a problem file, where a policy network or a gain may stand in for the regions."""

import re
from collections import ChainMap
from collections.abc import Collection, Mapping
from functools import partial
from typing import Any, cast

import numpy as np

from mptbridge.bridge.assembly import A_PLANT, closed_loop_caveat, read_draft, refuse_unused, require
from mptbridge.bridge.importers.interface import Options
from mptbridge.bridge.importers.networks.policy import activation_named
from mptbridge.bridge.importers.networks.weights import read_network, unused_beside_network
from mptbridge.bridge.mat.values import Variables, as_struct, is_empty, numbers
from mptbridge.bridge.native.problem import BESIDE_THE_LAW, is_problem, system_from_variables
from mptbridge.bridge.parts.laws import Law
from mptbridge.bridge.parts.plants import PLANT_ARRAYS, Plant, plant_from_arrays
from mptbridge.bridge.parts.saved_sets import matrix
from mptbridge.errors import InputError
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.forms import System
from mptbridge.model.relu import Activation
from mptbridge.model.validation import as_polytopes, shaped

_OF_A_GAIN = {"F", *PLANT_ARRAYS, "lb", "ub", *BESIDE_THE_LAW}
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
    has_plant = plant is not None or not all(is_empty(variables.get(name)) for name in "AB")
    # The network's reader accounts for all that is not the problem's.
    network, law = _only(variables, variables.keys() - BESIDE_THE_LAW), None
    caveats: tuple[str, ...] = ()
    if is_network and (has_plant or _cannot_be_a_loop(network)):
        policy = read_network(as_struct(network), Activation() if options.activation is None else None)
        require(policy.needs(options) + [A_PLANT] * (not has_plant))
        reading = read_draft(policy, options, plant or plant_from_arrays(_only(variables, {"A", "B"})))
        variables, law, caveats = _only(variables, BESIDE_THE_LAW), reading.law, reading.caveats
    elif is_network:
        caveats = unused_beside_network(network)
        caveats += () if options.ts is None else (closed_loop_caveat(options.ts),)
        variables = _with_box(
            _only(variables, {*BESIDE_THE_LAW, *filter(_OF_A_NETWORK.fullmatch, network)}), options
        )
    elif _is_gain(variables):
        variables, law = _only(variables, variables.keys() - {"lb", "ub"}), _gain(variables)
    return system_from_variables(variables, plant, options.ts, law).with_caveats(caveats)


def _is_gain(variables: Mapping[str, Any]) -> bool:
    """In a file with anything else, F could be anything."""
    return "F" in variables and variables.keys() <= _OF_A_GAIN


def _gain(variables: Mapping[str, Any]) -> Law:
    F = numbers("F", variables["F"])
    if F.ndim == 3 and F.shape[1] == 1:  # a list of rows
        F = F[:, 0]
    m, n = matrix("F (with no H and rows, one gain)", F).shape
    region = np.eye(n + 1)[-1:]
    if "lb" in variables or "ub" in variables:
        region = Polytopes.boxes(*(shaped(k, numbers(k, variables.get(k)), (n,)) for k in ("lb", "ub"))).H
    g = shaped("g", numbers("g", variables["g"]), (m,)) if "g" in variables else np.zeros(m)
    return Law(as_polytopes([region]), np.c_[shaped("F", F, (m, n)), g][None], None, m)


def _cannot_be_a_loop(variables: Mapping[str, Any]) -> bool:
    """Whether it is a sound network with another number of outputs than inputs."""
    try:
        states, values = read_network(as_struct(variables)).sizes
    except InputError:
        return False
    return states != values


def _with_box(variables: Mapping[str, Any], options: Options) -> Mapping[str, Any]:
    """For a network that is the closed loop."""
    if options.activation is not None and activation_named(options.activation) != Activation():
        raise InputError(
            "A closed loop of W0, b0, ... has ReLU activations. Leave out --activation, or add --plant."
        )
    if "lb" in variables or "ub" in variables or options.lower is None or options.upper is None:
        return variables
    lower, upper = options.box(matrix("W0", variables["W0"]).shape[1])
    return ChainMap({"lb": lower, "ub": upper}, cast("dict[str, Any]", variables))


def _only(variables: Mapping[str, Any], names: Collection[str]) -> Mapping[str, Any]:
    """Not a copy, which would decode every variable."""
    return Variables({name: partial(variables.get, name) for name in variables if name in names}, "The file")
