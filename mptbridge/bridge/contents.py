"""Open what the user gave, and list what it holds: its control laws, its plants, and everything else."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from mptbridge.bridge.importers.interface import ADVICE, CONTROLLERS, GENERAL_ADVICE, KINDS, File, Item
from mptbridge.bridge.importers.mpt import recognise_mpt2, recognise_mpt2_solution, recognise_mpt3
from mptbridge.bridge.importers.networks.onnx_file import networks_in
from mptbridge.bridge.importers.networks.python_models import recognise_python_model
from mptbridge.bridge.importers.networks.weights import CELLS, recognise_nnet, recognise_weights
from mptbridge.bridge.importers.tables import recognise_explicit_mpc, recognise_table
from mptbridge.bridge.importers.toolboxes import is_matlab_model, recognise_expcon, recognise_ppopt
from mptbridge.bridge.mat.arrays import size_text
from mptbridge.bridge.mat.matfile import is_mat, read_contents, variables_in
from mptbridge.bridge.mat.values import Cell, Record, as_struct, as_variables, field, members, title_of
from mptbridge.bridge.native.problem import is_problem
from mptbridge.bridge.parts.laws import StoredLaw
from mptbridge.bridge.parts.plants import is_plant, plant_from_record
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


@dataclass(frozen=True, eq=False)
class Source:
    label: str  # for messages
    file: str | None  # for the report
    variables: Mapping[str, Any]
    wanted: str | None = None  # the name that the user picks
    found: Sequence[Item] = ()  # its controllers, if it has no variables

    @cached_property
    def items(self) -> list[Item]:
        """Everything in it; or the item that is `wanted`, or those nested in that variable."""
        variables, wanted = self.variables, self.wanted
        if wanted is not None and len(self.found) == 1:
            raise InputError(f"{self.label} holds one controller, and no variables. Leave out --var.")
        if wanted is not None and wanted in variables:
            return _items(wanted, variables[wanted], _DEEPEST_NESTING, list(variables))
        items = list(self.found)
        for name, value in variables.items():
            items += _items(name, value, _DEEPEST_NESTING, list(variables))
        together = as_struct(variables)
        for found in filter(None, (recognise(together) for recognise in _OF_LOOSE_VARIABLES)):
            items = [item for item in items if item.name not in found.name.split(",")]
            items.append(replace(found, name=found.name or "the cells together", value=together))
        if wanted is None:
            return items
        typed = wanted.translate(_ANY_BRACKETS)
        if named := [item for item in items if item.name.translate(_ANY_BRACKETS) == typed]:
            return named
        raise InputError(
            f"{self.label} has no variable {wanted}. It has {list_items(items)}. Give one of these names, or none."
        )

    @property
    def holds_plant(self) -> bool:
        """A saved model, or the arrays A and B. Cells of those names are more likely a table's."""
        if any(item.kind == "plant" for item in self.items):
            return True
        values = [as_struct(self.variables), *(item.value for item in self.items)]
        return any(all(isinstance(field(value, name), np.ndarray) for name in "AB") for value in values)

    def nothing_to_verify(self) -> InputError:
        """The error gives the remedy for the item that comes closest to being a controller."""
        kinds = {item.kind for item in self.items}
        advice = next((ADVICE[kind] for kind in ADVICE if kind in kinds), GENERAL_ADVICE)
        if advice == GENERAL_ADVICE and self.holds_plant:
            advice = f"If this is the plant, give it with --plant, after the controller's file. Otherwise: {advice}"
        return InputError(
            f"{self.label} holds no explicit MPT controller, and no other that is read. "
            f"It has {list_items(self.items)}. {advice}"
        )


def open_source(given: Any, wanted: str | None = None) -> Source:
    """Naming the one variable that is `wanted` can save decoding the others."""
    if isinstance(given, Mapping):
        variables = {str(name): _as_in_matlab(str(name), value) for name, value in given.items()}
        return Source("the mapping", None, variables, wanted)
    if not isinstance(given, str | os.PathLike):
        if not (found := _recognise(given, recognise_python_model, recognise_ppopt)):
            raise InputError(
                f"A {type(given).__name__} cannot be loaded. Give a path, a mapping of arrays, a PPOPT solution, "
                "a scikit-learn MLPRegressor or a torch.nn.Sequential."
            )
        return Source("the object", None, {}, wanted, [found])
    file, label = File(Path(given), read_contents(given)), os.fspath(given)
    controllers = _controllers_in(file, label)
    stored = {} if controllers else variables_in(file.contents, given, wanted)
    return Source(label, printable(label), stored, wanted, controllers)


def _controllers_in(file: File, label: str) -> list[Item]:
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


def _recognise(value: Any, *importers: Callable[[Any], Item | None]) -> Item | None:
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


def distinct_laws(items: list[Item]) -> dict[Item, list[str]]:
    """The items with a controller, each with the names of its aliases."""
    laws = [item for item in items if item.kind in CONTROLLERS]
    groups: dict[Item, list[str]] = {}
    for item in sorted(laws, key=lambda item: (item.kind != "law", item.lacks_plant, item.name == "ans")):
        if original := next((other for other in groups if _is_alias(item, other)), None):
            groups[original].append(item.name)
        else:
            groups[item] = []
    return groups


def _is_alias(item: Item, other: Item) -> bool:
    """Whether the item adds nothing to the other: the same object, a copy, or its law without the plant."""
    if item.value is not None and item.value is other.value and item.description == other.description:
        return True
    try:
        if not isinstance(mine := item.content, StoredLaw) or not isinstance(
            theirs := other.content, StoredLaw
        ):
            return False
        if not mine.same_as(theirs):
            return False
        if not mine.models or not theirs.models:
            return not mine.models
        ours, others = ([plant_from_record(model) for model in law.models] for law in (mine, theirs))
    except InputError:
        return False
    limits = [{key for plant in plants for key in plant.limit_keys} for plants in (ours, others)]
    return mine.extras == theirs.extras and ours[0].moves_as(others[0]) and limits[0] == limits[1]


def list_items(items: list[Item], most: int = 8) -> str:
    """Names and descriptions for a message, the most telling first."""
    ranked = sorted(items, key=lambda item: KINDS.index(item.kind))
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(f"{item.name} ({item.description})" for item in ranked[:most]) + more or "no variables"


def _items(name: str, value: Any, depth: int, around: list[str]) -> list[Item]:
    """The value and what is of use in it. `around` names the variables, and the fields of the structs that hold it."""
    beside = [other for other in around if other != name]
    item = replace(_classify(value), name=name, value=value, beside=beside)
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


def _classify(value: Any) -> Item:
    if isinstance(value, str) or (type(value) is list and value and isinstance(value[0], str)):
        return Item("array", "text")
    if not isinstance(value, list | Record):
        return Item("array", f"{size_text(getattr(value, 'shape', (0, 0)))} array")
    if not value and not isinstance(value, Cell):
        return Item("array", "empty array")
    if isinstance(value, Record) and value.classname == "struct" and is_problem(as_variables(value)):
        return Item("problem", "struct in the plain layout")
    if isinstance(value, Cell):
        return recognise_table(value) or Item("table", f"cell array of {len(value)} entries")
    if found := _recognise(value, *_OF_MATLAB_VALUES):
        return found
    classname, title = getattr(members(value)[0], "classname", "text"), title_of(value)
    if is_plant(value) or is_matlab_model(value):
        return Item("plant", title)
    if any(map(is_polyhedron, polyhedra_in(value))):
        return Item("sets", f"{title} with no control law")
    if classname == "struct":
        return Item("table", title)
    return Item("other", title + " object" * (title == classname))
