"""A network as plain numbers: two cells, numbered variables such as `W1` and `b1`, or a .nnet file."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.bridge.importers.interface import File, Item, parse_numbers
from mptbridge.bridge.importers.networks.policy import (
    ACTIVATION_WORD,
    LAST_IS_LINEAR,
    Policy,
    activation_named,
)
from mptbridge.bridge.mat.arrays import numbers, size_text, stated_Ts, texts
from mptbridge.bridge.mat.values import Cell, Record, as_struct, is_empty, members
from mptbridge.bridge.parts.accounting import not_used
from mptbridge.errors import InputError, counted, printable
from mptbridge.model.relu import Activation

CELLS = {"W": "b", "weights": "biases"}
PLANT_NAMES = "A B f Ts"  # these have no say in the law
_SCALINGS = ("X_mean", "X_std", "Y_mean", "Y_std")
_NUMBERED_WEIGHT = re.compile(r"W(0|[1-9][0-9]?)")
_ACTIVATION = r"(act|activation|transfer)s?(_?(fcn|fn|fun|func|function|name|type)s?)?"
_OF_LAYERS = re.compile(rf"((hidden|layer)_?)?{_ACTIVATION}", re.IGNORECASE)
_OF_OUTPUT = re.compile(rf"(out|output|last|final)_?(layer_?)?{_ACTIVATION}", re.IGNORECASE)
_LINEAR = activation_named("linear")

_HEADER_LINES = 7  # counts, layer sizes, a flag, minima, maxima, means, ranges


def recognise_weights(value: Any) -> Item | None:
    if not isinstance(value, Record) or value.classname != "struct":
        return None
    if cell := _cell_name(value):
        description, names = "network as cells", [cell, CELLS[cell]]
    elif first := next((k for k in "01" if isinstance(value.get(f"W{k}"), np.ndarray)), None):
        description, names = "network as arrays", [f"W{first}", f"b{first}"]
    else:
        return None
    biases = value.get(names[1])
    if is_empty(biases) or not isinstance(biases, Cell if cell else np.ndarray):
        names.pop()
        if not _only_fit_a_network(value):
            return None
    return Item("foreign", description, partial(read_network, value), ",".join(names))


def read_network(source: Record, hidden: Activation | None = None) -> Policy:
    """`hidden` is the activation where the source names none.

    The caveats name every variable that is left unread, except a plant's.
    """
    stored_weights, stored_biases, names = _layers(source)
    weights = [_weight(*item) for item in stored_weights.items()]
    biases = [None if is_empty(bias) else numbers(name, bias) for name, bias in stored_biases.items()]
    caveats = _missing_biases(source, stored_biases, names)
    transposed = [weight.T for weight in weights]
    if _fit(transposed, biases) and not _fit(weights, biases):
        weights = transposed
    elif _fit(transposed, biases) and not all(map(np.array_equal, weights, transposed)):
        caveats.append("The weights would also fit transposed. Each is taken as outputs x inputs.")
    named = _activations(source, len(weights))
    if len(weights) - 1 not in named and (named or hidden is None):
        caveats.append(LAST_IS_LINEAR)

    policy = Policy(weights[0].shape[1])
    scalings = {name: numbers(name, source.get(name)) for name in _SCALINGS if name in source}
    if scalings:
        policy.standardise(scalings.get("X_mean", 0.0), scalings.get("X_std", 1.0))
    for layer, (weight, bias) in enumerate(zip(weights, biases, strict=True)):
        policy.dense(weight, bias)
        policy.activate(named.get(layer, hidden if layer < len(weights) - 1 else _LINEAR))
    if scalings:
        policy.scale(scalings.get("Y_std", 1.0), scalings.get("Y_mean", 0.0))
    if "lb" in source or "ub" in source:
        lb, ub = (numbers(name, source.get(name), (policy.states,)) for name in ("lb", "ub"))
        policy.own_box = lb, ub
    policy.Ts = stated_Ts(source.get("Ts"))
    policy.caveats += [*caveats, *_unread(source, [*names, *scalings])]
    return policy


def unused_beside_network(variables: Mapping[str, Any]) -> tuple[str, ...]:
    """The caveat for a problem file whose ReLU network is the closed loop. No variable may say it is another."""
    source = as_struct(variables)
    weights, _, names = _layers(source)
    relu_network = [*[Activation()] * (len(weights) - 1), _LINEAR]
    if any(named != relu_network[layer] for layer, named in _activations(source, len(weights)).items()):
        raise InputError(
            f"A closed loop of W0, b0, ... has a ReLU between its layers, but {', '.join(_activation_texts(source))} "
            "names others. List them in act_fcns, or add --plant."
        )
    return _unread(source, names)


def _unread(source: Record, read: Iterable[str]) -> tuple[str, ...]:
    names = set(source) - {*read, *_activation_texts(source), "lb", "ub"}
    return not_used("beside the network", names, PLANT_NAMES)


def _cell_name(source: Record) -> str | None:
    """Of the weights. Those that have their biases go first."""
    cells = [name for name in CELLS if isinstance(source.get(name), Cell) and source.get(name)]
    return max(cells, key=lambda name: isinstance(source.get(CELLS[name]), Cell), default=None)


def _layers(source: Record) -> tuple[dict[str, Any], dict[str, Any], list[str]]:
    """The weights and the biases, each under its name for messages, and the variables that hold them."""
    if cell := _cell_name(source):
        W = members(source.get(cell))
        b = members(source.get(CELLS[cell])) or [None] * len(W)
        if len(W) != len(b):
            raise InputError(f"There are {len(W)} weights and {len(b)} biases. Give one of each a layer.")
        weights = {f"{cell}{{{k}}}": weight for k, weight in enumerate(W, start=1)}
        biases = {f"{CELLS[cell]}{{{k}}}": bias for k, bias in enumerate(b, start=1)}
        return weights, biases, [cell, CELLS[cell]]
    # A gap in the numbering must not pass for a shallower network.
    found = [int(name[1:]) for name in source if _NUMBERED_WEIGHT.fullmatch(name)]
    layers = range(min(found), max(found) + 1)
    weights, biases = ({f"{letter}{k}": source.get(f"{letter}{k}") for k in layers} for letter in "Wb")
    return weights, biases, [*weights, *biases]


def _weight(name: str, value: Any) -> Floats:
    """Dense layers that were kept as convolutions have further axes of length 1."""
    array = numbers(name, value)
    if array.ndim < 2 or not array.size or sum(size > 1 for size in array.shape[1:]) > 1:
        raise InputError(f"{name} is {size_text(array.shape)}. Give a matrix.")
    return array.reshape(len(array), -1)


def _fit(weights: list[Floats], biases: Iterable[Floats | None] = ()) -> bool:
    chained = all(len(first) == second.shape[1] for first, second in pairwise(weights))
    return chained and all(b is None or len(W) == b.size for W, b in zip(weights, biases, strict=False))


def _only_fit_a_network(source: Record) -> bool:
    """With no biases in sight, matrices called W could as well be the weights of a cost, which are square."""
    try:
        weights = [_weight(*item) for item in _layers(source)[0].items()]
    except InputError:
        return False
    chained = _fit(weights) or _fit([weight.T for weight in weights])
    return len(weights) > 1 and chained and any(len(weight) != len(weight.T) for weight in weights)


def _missing_biases(source: Record, biases: Mapping[str, Any], read: list[str]) -> list[str]:
    """A caveat. Biases under another name must not give way to zeros."""
    if not (missing := ", ".join(name for name, bias in biases.items() if is_empty(bias))):
        return []
    for name in sorted(set(source) - {*read, *_activation_texts(source)}):
        is_list = isinstance(value := _readable(source, name), Cell) and len(value) == len(biases)
        if is_list or re.search(r"bias|^b_?[0-9]+$", name, re.IGNORECASE):
            raise InputError(
                f"There is {printable(name)} but no {missing}. Give the biases these names, with zeros for none."
            )
    return [f"The file has no {missing}. Missing biases are taken as zero."]


def _readable(source: Record, name: str) -> Any:
    """None for a variable that cannot be decoded. It is then named as unused."""
    with suppress(InputError):
        return source.get(name)
    return None


def _activation_texts(source: Record) -> dict[str, tuple[str, ...]]:
    """The text variables that name activations, as their own names or their words show."""
    found = {}
    for name in source:
        entries = members(_readable(source, name))
        if entries and (name == "act_fcns" or all(isinstance(entry, str) for entry in entries)):
            words = texts(name, entries)
            is_called_so = _OF_LAYERS.fullmatch(name) or _OF_OUTPUT.fullmatch(name)
            if is_called_so or any(ACTIVATION_WORD.fullmatch(word.strip()) for word in words):
                found[printable(name)] = words
    return found


def _activations(source: Record, depth: int) -> dict[int, Activation]:
    """Those that the source names, by layer from 0."""
    named: dict[int, Activation] = {}
    variables = _activation_texts(source)
    for name, words in variables.items():
        try:
            listed = [activation_named(word) for word in words]
        except InputError as error:
            raise InputError(f"{name} names its activations. {error}") from None
        if len(listed) == depth:
            layers = dict(enumerate(listed))
        elif len(listed) == 1 and _OF_OUTPUT.fullmatch(name):
            layers = {depth - 1: listed[0]}
        elif len(listed) in (1, depth - 1) and _OF_LAYERS.fullmatch(name) and name != "act_fcns":
            layers = dict(zip(range(depth - 1), listed * depth, strict=False))
        else:
            raise InputError(
                f"{name} has {counted(len(listed), 'name')} of an activation, for {counted(depth, 'layer')}. "
                "Give one for each, in a cell such as act_fcns."
            )
        if any(named.setdefault(layer, activation) != activation for layer, activation in layers.items()):
            raise InputError(f"{' and '.join(variables)} name different activations. Keep the right one.")
    return named


def recognise_nnet(value: File) -> Item | None:
    is_nnet = value.path.suffix.lower() == ".nnet"
    return Item("foreign", ".nnet network", partial(_read_nnet, value.text)) if is_nnet else None


def _read_nnet(text: str) -> Policy:
    rows = [
        parse_numbers(f"Line {number}", words)
        for number, line in enumerate(text.split("\n"), start=1)
        if (words := re.findall(r"[^\s,]+", line.partition("//")[0]))
    ]
    if len(rows) <= _HEADER_LINES:
        raise InputError("Its header is incomplete. Write the file again.")
    sizes = _layer_sizes(rows[0], rows[1])
    policy, values = Policy(sizes[0]), np.concatenate(rows[_HEADER_LINES:])
    counts = [count for inputs, outputs in pairwise(sizes) for count in (inputs * outputs, outputs)]
    if len(values) != sum(counts):
        raise InputError(
            f"It has {len(values):,} weights and biases, but its layers need {sum(counts):,}. "
            "Write the file again."
        )
    lower, upper, means, ranges = rows[3:_HEADER_LINES]
    # Some writers put a lone 0 on each of these lines.
    is_scaled = any(row.tolist() != [0] for row in (lower, upper, means, ranges))
    if is_scaled:
        n = policy.states
        if [len(lower), len(upper), len(means), len(ranges)] != [n, n, n + 1, n + 1]:
            raise InputError(
                f"Its header does not scale {n} inputs. Give {n} minima and maxima, and {n + 1} means and ranges."
            )
        policy.activate(Activation(lower, upper))
        policy.standardise(means[:-1], ranges[:-1])
        # Writers put the largest float for no bound.
        policy.usual_box = np.where(lower > -1e30, lower, -np.inf), np.where(upper < 1e30, upper, np.inf)
    parts = np.split(values, np.cumsum(counts)[:-1])
    for layer, (weight, bias) in enumerate(zip(parts[::2], parts[1::2], strict=True)):
        if layer:
            policy.activate(Activation())
        policy.dense(weight.reshape(len(bias), -1), bias)
    if is_scaled:
        policy.scale(ranges[-1], means[-1])
    if rows[2].any():
        policy.caveats += not_used("in the header", ["the flag for a symmetric network"])
    named = {word[0].lower() for line in re.findall("//.*", text) for word in ACTIVATION_WORD.finditer(line)}
    policy.caveats += not_used("named in a comment", named - {"relu"})
    return policy


def _layer_sizes(counts: Floats, listed: Floats) -> list[int]:
    """`counts` has the depth, which OVERT writes alone, then the inputs, the outputs and the widest layer.

    Some writers list a size too many.
    """
    depth = counts[0]
    if depth in range(1, len(listed)) and len(counts) in (1, 3, 4):
        sizes = listed[: int(depth) + 1]
        is_count = (sizes >= 1) & (sizes < 1e9) & (sizes == sizes.round())
        if is_count.all() and counts[1:3].tolist() in ([], [sizes[0], sizes[-1]]):
            return [int(size) for size in sizes]
    raise InputError("Its layer sizes do not agree with its first line. Write the file again.")
