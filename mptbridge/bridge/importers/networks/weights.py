"""A network as MATLAB arrays: two cells, or numbered variables such as `W1` and `b1`."""

import re
from collections.abc import Iterable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.bridge.importers.interface import Found
from mptbridge.bridge.importers.networks.policy import Policy, activation_named
from mptbridge.bridge.mat.values import Cell, Record, is_empty, members, numbers, texts
from mptbridge.bridge.parts.saved_sets import matrix
from mptbridge.errors import InputError, counted
from mptbridge.model.relu import Activation
from mptbridge.model.validation import sampling_time, shaped

CELLS = (("W", "b"), ("weights", "biases"))
_SCALINGS = ("X_mean", "X_std", "Y_mean", "Y_std")
_LIKE_A_PART = re.compile(r"mean|std|scal|offset|norm|activ|^acts?$|_?(min|max)$", re.IGNORECASE)


def recognise(value: Any) -> Found | None:
    if not isinstance(value, Record) or value.classname != "struct":
        return None
    for names in CELLS:
        if all(isinstance(value.get(name), Cell) and value.get(name) for name in names):
            return Found("foreign", "network as cells", partial(read_network, value), ",".join(names))
    for k in (0, 1):
        if all(isinstance(value.get(f"{letter}{k}"), np.ndarray) for letter in "Wb"):
            return Found("foreign", "network as arrays", partial(read_network, value), f"W{k},b{k}")
    return None


def read_network(source: Record, hidden: Activation | None = None) -> Policy:
    """`hidden` is the activation where the source names none."""
    weights, biases = _layers(source)
    activations = _activations(source, len(weights), hidden)
    given = {name: numbers(name, source.get(name)) for name in _SCALINGS if name in source}
    policy = Policy(weights[0].shape[1])
    if given:
        policy.standardise(given.get("X_mean", 0.0), given.get("X_std", 1.0))
    for weight, bias, activation in zip(weights, biases, activations, strict=True):
        policy.dense(weight, bias)
        policy.activate(activation)
    if given:
        policy.scale(given.get("Y_std", 1.0), given.get("Y_mean", 0.0))
    if "lb" in source or "ub" in source:
        lb, ub = (shaped(name, numbers(name, source.get(name)), (policy.states,)) for name in ("lb", "ub"))
        policy.own_box = lb, ub
    if not is_empty(source.get("Ts")):
        policy.Ts = sampling_time(numbers("Ts", source.get("Ts")))
    policy.caveats += unused_beside_network(name for name in source if name not in given)
    return policy


def unused_beside_network(names: Iterable[str]) -> tuple[str, ...]:
    """A caveat for those that look like its scaling, clipping or activation."""
    found = sorted(filter(_LIKE_A_PART.search, names))
    return (f"Not used, though beside the network: {', '.join(found)}.",) if found else ()


def _layers(source: Record) -> tuple[list[Floats], list[Floats]]:
    """Weights as (outputs, inputs). They are transposed only if the biases fit no other way."""
    if cells := next((pair for pair in CELLS if isinstance(source.get(pair[0]), Cell)), None):
        W, b = ({f"{name}{{{k}}}": v for k, v in enumerate(members(source.get(name)), 1)} for name in cells)
    else:
        # A gap in the numbering must not pass for a shallower network.
        found = [int(name[1:]) for name in source if re.fullmatch(r"W(0|[1-9][0-9]?)", name)]
        W, b = ({f"{c}{k}": source.get(f"{c}{k}") for k in range(min(found), max(found) + 1)} for c in "Wb")
    if len(W) != len(b) or not W:
        raise InputError(f"There are {len(W)} weights and {len(b)} biases. Give one of each a layer.")
    weights, biases = [matrix(*item) for item in W.items()], [numbers(*item) for item in b.items()]
    transposed = [weight.T for weight in weights]
    return transposed if _fit(transposed, biases) and not _fit(weights, biases) else weights, biases


def _fit(weights: list[Floats], biases: list[Floats]) -> bool:
    chained = all(len(first) == second.shape[1] for first, second in pairwise(weights))
    return chained and [len(weight) for weight in weights] == [bias.size for bias in biases]


def _activations(source: Record, depth: int, hidden: Activation | None) -> list[Activation | None]:
    if is_empty(source.get("act_fcns")):
        return [*[hidden] * (depth - 1), activation_named("linear")]
    names = texts("act_fcns", source.get("act_fcns"))
    if len(names) != depth:
        raise InputError(
            f"act_fcns has {counted(len(names), 'name')} for {counted(depth, 'layer')}. Give one for each."
        )
    return [activation_named(name) for name in names]
