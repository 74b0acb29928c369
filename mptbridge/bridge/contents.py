"""Open what the user gave, and list what it holds: its control laws, its plants, and everything else."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from mptbridge.bridge.importers.interface import Draft, File, Found, Reading
from mptbridge.bridge.importers.mpt import recognise_mpt2, recognise_mpt2_solution, recognise_mpt3
from mptbridge.bridge.importers.networks.onnx_file import networks_in
from mptbridge.bridge.importers.networks.policy import Policy, not_used
from mptbridge.bridge.importers.networks.python_models import recognise_python_model
from mptbridge.bridge.importers.networks.weights import CELLS, PLANT_NAMES, recognise_nnet, recognise_weights
from mptbridge.bridge.importers.state_space import is_matlab_model
from mptbridge.bridge.importers.tables import recognise_explicit_mpc, recognise_table
from mptbridge.bridge.importers.toolboxes import recognise_expcon, recognise_ppopt
from mptbridge.bridge.mat.matfile import is_mat, read_contents, variables_in
from mptbridge.bridge.mat.values import (
    Cell,
    Record,
    as_struct,
    as_variables,
    field,
    members,
    size_text,
    title_of,
)
from mptbridge.bridge.native.problem import is_problem
from mptbridge.bridge.parts.laws import StoredLaw
from mptbridge.bridge.parts.plants import StoredPlant, is_plant, plant_from_record
from mptbridge.bridge.parts.saved_sets import is_polyhedron, polyhedra_in
from mptbridge.errors import InputError, about, printable
from mptbridge.model.validation import real_array

_FILES = "a .mat file, a controller exported by MPT as code, or a network as .onnx, .h5, .keras or .nnet"
_PICKLES = (".pt", ".pth", ".pkl", ".pickle", ".joblib", ".ckpt")
_MEANT_AS_MAT = (b"# Created by Octave", b"# name:", b"Octave-1-", b"MATLAB ", b"version https://git-lfs")

_OF_MATLAB_VALUES = (
    recognise_mpt3,
    recognise_mpt2,
    recognise_explicit_mpc,
    recognise_expcon,
    recognise_weights,
    recognise_table,
)
# These see all the variables of a MAT file together, as one struct.
_OF_LOOSE_VARIABLES = (recognise_mpt2_solution, recognise_weights, recognise_table)
_DEEPEST_NESTING = 4  # of structs and cells: enough for `study.runs{2}.ctrl`, and a bound on the work
_ANY_BRACKETS = str.maketrans("{}", "()", " ")  # runs{2} may be typed as runs(2)
_GENERAL_ADVICE = (
    "Save an explicit MPT3 or MPT2 controller, a network as cells W and b, "
    "or the problem in the plain layout (H, rows, F, g, A, B and Ts)."
)
_ADVICE = {
    "online": "Make it explicit with toExplicit() (in MPT2, mpt_control), and save that.",
    "sets": "Save the controller itself, or regions that carry a function called 'primal'.",
    "table": (
        "If it is a table of regions H x <= K and laws F x + G, name those four with --table H,K,F,G, "
        "or write them and the plant in the plain layout (H, rows, F, g, A, B and Ts)."
    ),
}
CONTROLLERS = ("law", "foreign", "problem")


@dataclass(frozen=True, eq=False)
class Source:
    label: str  # for messages
    file: str | None  # for the report
    variables: Mapping[str, Any]
    found: Sequence[Found] = ()  # its controllers, if it has no variables


def open_source(given: Any, wanted: str | None = None) -> Source:
    """Naming the one variable that is `wanted` can save decoding the others."""
    if isinstance(given, Mapping):
        variables = {str(name): _as_in_matlab(str(name), value) for name, value in given.items()}
        return Source("the mapping", None, variables)
    if not isinstance(given, str | os.PathLike):
        if not (found := _recognise(given, recognise_python_model, recognise_ppopt)):
            raise InputError(
                f"A {type(given).__name__} cannot be loaded. Give a path, a mapping of arrays, a PPOPT solution, "
                "a scikit-learn MLPRegressor or a torch.nn.Sequential."
            )
        return Source("the object", None, {}, [found])
    file, label = File(Path(given), read_contents(given)), os.fspath(given)
    controllers = _controllers_in(file, label)
    stored = {} if controllers else variables_in(file.contents, given, wanted)
    return Source(label, printable(label), stored, controllers)


def _controllers_in(file: File, label: str) -> list[Found]:
    """Empty for a file that is meant as a MAT file, whose reader then says what is wrong with it."""
    suffix = file.path.suffix.lower()
    if is_mat(file.contents) or file.contents.startswith(_MEANT_AS_MAT):
        return []
    # Imported here, so that a MAT file does not wait for them.
    from mptbridge.bridge.importers.code.exports import recognise_c_export, recognise_function
    from mptbridge.bridge.importers.networks.keras_file import recognise_keras

    if suffix in _PICKLES:
        raise InputError(
            f"{label} is named as a pickle, which is never opened because it can run code. Export the "
            "network to ONNX, or load it in Python yourself and pass the object to mptbridge.load."
        )
    if suffix == ".onnx":
        with about(label):
            return networks_in(file)
    if found := _recognise(file, recognise_keras, recognise_nnet, recognise_c_export, recognise_function):
        return [found]
    if suffix not in (".mat", ""):
        raise InputError(f"{label} holds no controller in a form that is read. Give {_FILES}.")
    return []


def _recognise(value: Any, *importers: Callable[[Any], Found | None]) -> Found | None:
    """The first importer that knows the value reads it."""
    return next(filter(None, (recognise(value) for recognise in importers)), None)


def _as_in_matlab(name: str, value: Any) -> Any:
    """A list of arrays or of text is a cell, and so is any list of a network's layers."""
    if isinstance(value, str) or value is None:
        return value
    if isinstance(value, list | tuple):
        is_layers = name in (*CELLS, *CELLS.values())
        if is_layers or any(isinstance(entry, np.ndarray | str) for entry in value):
            return Cell(_as_in_matlab(f"An entry of {name}", entry) for entry in value)
    return np.atleast_2d(real_array(name, value))


@dataclass(frozen=True, eq=False)
class Item:
    """A variable, a value nested in one, named as MATLAB would index it, or several variables together."""

    name: str
    value: Any
    kind: str  # one of `CONTROLLERS`, "plant", "array", "other" or a key of `_ADVICE`
    description: str
    read: Callable[[], StoredLaw | Reading | Draft] | None = None
    beside: Sequence[str] = ()  # the other variables and fields around it

    @cached_property
    def content(self) -> Reading | Draft:
        if self.read is None:
            article = "an" if re.match(r"[aeiouAEIOU]|LTI|MLD", self.description) else "a"
            raise InputError(f"It is {article} {self.description}. {_ADVICE.get(self.kind, _GENERAL_ADVICE)}")
        content = self.read()
        return Reading(content) if isinstance(content, StoredLaw) else content

    @property
    def law(self) -> StoredLaw:
        if isinstance(self.content, Draft):
            raise InputError("It is not a law until the options complete it.")
        return self.content.law

    def is_alias_of(self, other: "Item") -> bool:
        """Whether this adds nothing to `other`: the same object, a copy, or its law without the plant."""
        if self.value is other.value and self.description == other.description:
            return True
        try:
            mine, theirs = self.law, other.law
            if not mine.same_as(theirs) or mine.model is None or theirs.model is None:
                return mine.same_as(theirs) and mine.model is None
            ours, others = ([plant_from_record(model) for model in law.models] for law in (mine, theirs))
            return (
                mine.extras == theirs.extras
                and ours[0].moves_as(others[0])
                and _limit_keys(ours) == _limit_keys(others)
            )
        except InputError:
            return False

    @property
    def caveats(self) -> tuple[str, ...]:
        """What lies around a network is named, since its scaling or its activations could be there."""
        is_network = "W0" in self.value if self.kind == "problem" else isinstance(self.content, Policy)
        return not_used("in the same file", set(self.beside) - PLANT_NAMES) if is_network else ()

    @property
    def lacks_plant(self) -> bool:
        try:
            return isinstance(self.content, Draft) or self.law.model is None
        except InputError:
            return self.kind == "foreign"


def survey(source: Source, name: str | None = None) -> list[Item]:
    """Everything in the source. With a `name`: the item of that name, or those nested in that variable."""
    variables = source.variables
    if name is not None and len(source.found) == 1:
        raise InputError(f"{source.label} holds one controller, and no variables. Leave out --var.")
    if name is not None and name in variables:
        return _items(name, variables[name], _DEEPEST_NESTING, list(variables))
    items = [Item(found.name, found, *found[:3]) for found in source.found]
    for key, value in variables.items():
        items += _items(key, value, _DEEPEST_NESTING, list(variables))
    together = as_struct(variables)
    for found in filter(None, (recognise(together) for recognise in _OF_LOOSE_VARIABLES)):
        items = [item for item in items if item.name not in found.name.split(",")]
        items.append(Item(found.name or "the cells together", together, *found[:3]))
    if name is None:
        return items
    if named := [
        item for item in items if item.name.translate(_ANY_BRACKETS) == name.translate(_ANY_BRACKETS)
    ]:
        return named
    raise InputError(
        f"{source.label} has no variable {name}. It has {list_items(items)}. Give one of these names, or none."
    )


def distinct_laws(items: list[Item]) -> dict[Item, list[str]]:
    """The items with a controller, each with the names of its aliases."""
    laws = [item for item in items if item.kind in CONTROLLERS]
    groups: dict[Item, list[str]] = {}
    for item in sorted(laws, key=lambda item: (item.kind != "law", item.lacks_plant, item.name == "ans")):
        if original := next((other for other in groups if item.is_alias_of(other)), None):
            groups[original].append(item.name)
        else:
            groups[item] = []
    return groups


def holds_plant(source: Source, items: list[Item]) -> bool:
    """A saved model, or the arrays A and B. Cells of those names are more likely a table's."""
    values = [as_struct(source.variables), *(item.value for item in items)]
    return any(item.kind == "plant" for item in items) or any(
        all(isinstance(field(value, name), np.ndarray) for name in "AB") for value in values
    )


def nothing_to_verify(source: Source, items: list[Item]) -> InputError:
    """The error gives the remedy for the item that comes closest to being a controller."""
    kinds = {item.kind for item in items}
    advice = next((advice for kind, advice in _ADVICE.items() if kind in kinds), _GENERAL_ADVICE)
    if advice == _GENERAL_ADVICE and holds_plant(source, items):
        advice = (
            f"If this is the plant, give it with --plant, after the controller's file. Otherwise: {advice}"
        )
    return InputError(
        f"{source.label} holds no explicit MPT controller, and no other that is read. "
        f"It has {list_items(items)}. {advice}"
    )


def list_items(items: list[Item], most: int = 8) -> str:
    """Names and descriptions for a message, the most telling first."""
    order = [*CONTROLLERS, *_ADVICE, "plant", "other", "array"]
    ranked = sorted(items, key=lambda item: order.index(item.kind))
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(f"{item.name} ({item.description})" for item in ranked[:most]) + more or "no variables"


def _limit_keys(plants: list[StoredPlant]) -> set[tuple[object, ...]]:
    return {key for plant in plants for key in plant.limit_keys}


def _items(name: str, value: Any, depth: int, around: list[str]) -> list[Item]:
    """The value and what is of use in it. `around` names the variables, and the fields of the structs that hold it."""
    beside = [other for other in around if other != name]
    item = Item(name, value, *_classify(value)[:3], beside)
    if not depth or item.kind not in ("table", "other", "foreign"):
        return [item]
    parts = {}
    if isinstance(value, list):
        left, right = "{}" if isinstance(value, Cell) else "()"
        parts = {f"{name}{left}{index}{right}": part for index, part in enumerate(value, start=1)}
    elif value.classname == "struct":
        parts = {f"{name}.{key}": value.get(key) for key in value}
        beside = [*beside, *parts]
    useful = [
        inner
        for label, part in parts.items()
        if isinstance(part, list | Record)
        for inner in _items(label, part, depth - 1, beside)
        if inner.read or inner.kind in (*CONTROLLERS, "plant", "online")
    ]
    return [item, *useful] if item.read or not useful else useful


def _classify(value: Any) -> Found:
    if isinstance(value, str) or (type(value) is list and value and isinstance(value[0], str)):
        return Found("array", "text")
    if not isinstance(value, list | Record):
        return Found("array", f"{size_text(getattr(value, 'shape', (0, 0)))} array")
    if not value and not isinstance(value, Cell):
        return Found("array", "empty array")
    if isinstance(value, Record) and value.classname == "struct" and is_problem(as_variables(value)):
        return Found("problem", "struct in the plain layout")
    if isinstance(value, Cell):
        return recognise_table(value) or Found("table", f"cell array of {len(value)} entries")
    if found := _recognise(value, *_OF_MATLAB_VALUES):
        return found
    classname, title = getattr(members(value)[0], "classname", "text"), title_of(value)
    if is_plant(value) or is_matlab_model(value):
        return Found("plant", title)
    if any(map(is_polyhedron, polyhedra_in(value))):
        return Found("sets", f"{title} with no control law")
    if classname == "struct":
        return Found("table", title)
    return Found("other", title + " object" * (title == classname))
