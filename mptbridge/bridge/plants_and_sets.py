"""What the user gives beside a controller: a plant, its vertices, or a saved set."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.bridge.contents import Source
from mptbridge.bridge.importers.toolboxes import (
    is_matlab_model,
    plant_of_matlab_model,
    plant_of_python_model,
)
from mptbridge.bridge.mat.arrays import matrix, side_by_side
from mptbridge.bridge.mat.matfile import read_variables
from mptbridge.bridge.mat.values import is_empty
from mptbridge.bridge.native.variables import read_partition
from mptbridge.bridge.parts.plants import StoredPlant, is_plant, plant_from_arrays, plant_from_record
from mptbridge.bridge.parts.saved_sets import is_polyhedron, polyhedra_in, rows_of
from mptbridge.bridge.paths import PathLike, split_variable
from mptbridge.errors import InputError, about, printable
from mptbridge.model.posing import PlantVertices


def read_plant(source: Any) -> StoredPlant:
    """From a mapping, a state-space object, or a file with one plant. `FILE:NAME` picks one of several."""
    if isinstance(source, Mapping):
        if unknown := source.keys() - {"A", "B", "f", "Ts", "C", "D"}:
            raise InputError(f"The plant has the unknown key {min(map(repr, unknown))}. Give A, B, f and Ts.")
        return plant_from_arrays(source)
    if not isinstance(source, str | os.PathLike):
        return plant_of_python_model(source)
    path, name = split_variable(source)
    variables = read_variables(path, name)
    items = Source(str(path), None, variables, name).items
    readers: dict[str, Callable[[], StoredPlant]] = {}
    if name in (None, "A") and not is_empty(variables.get("A")) and "B" in variables:
        readers["A"] = partial(plant_from_arrays, variables)
    models = [item for item in items if is_plant(item.value) and (name or item.kind in ("plant", "problem"))]
    readers |= {item.name: partial(plant_from_record, item.value) for item in models}
    # A workspace often keeps the `ss` from which its MPT model was made.
    readers = readers or {
        item.name: partial(plant_of_matlab_model, item.value) for item in items if is_matlab_model(item.value)
    }
    if not readers:
        raise InputError(f"{source} holds no plant. Save A, B and Ts, or an LTISystem, PWASystem or ss.")
    names = list(readers)
    if len(names) == 1:
        with about(str(source)):
            return readers[names[0]]()
    if plant := _one_plant(list(readers.values())):
        return plant
    raise InputError(f"{path} holds several plants: {', '.join(names)}. Pick one, as in {path}:{names[-1]}.")


def read_plant_vertices(path: PathLike) -> PlantVertices:
    """The pairs `(A, B)` of a file that `--plant` would take."""
    plant = read_plant(path)
    (dynamics, _, guard), *others = plant.modes
    is_uncertain_otherwise = replace(plant.uncertainty, plants=None)
    if others or len(guard) or dynamics[:, -1].any() or plant.limits or is_uncertain_otherwise:
        raise InputError(
            f"{path} has modes, limits, a disturbance or f, and not only vertices. Give it with --plant."
        )
    stack = dynamics[None, :, :-1] if plant.uncertainty.plants is None else plant.uncertainty.plants
    pairs = [(A, B) for A, B in (np.split(vertex, [plant.states], axis=1) for vertex in stack)]
    return PlantVertices(pairs, plant.Ts, plant.caveats)


def describe_plant(source: Any) -> str:
    """Where it came from, for the report."""
    if isinstance(source, str | os.PathLike):
        return printable(os.fspath(source))
    return "given as arrays" if isinstance(source, Mapping) else f"given as a {type(source).__name__}"


def _one_plant(readers: Sequence[Callable[[], StoredPlant]]) -> StoredPlant | None:
    """If all are one plant, with or without its limits: that plant with them."""
    try:
        plants = [read() for read in readers]
    except InputError:
        return None
    fullest = max(plants, key=lambda plant: len(plant.limit_keys))
    same = all(fullest.moves_as(plant) and plant.limit_keys <= fullest.limit_keys for plant in plants)
    return fullest if same else None


def read_safe_set(path: PathLike) -> tuple[Floats, Floats]:
    """`(A, b)` from variables `A` and `b`, from `H = [A b]`, or from one saved polyhedron.

    `FILE:NAME` picks one where a file has several.
    """
    file, name, pieces = _only_set(path, "safe set")
    if len(pieces) > 1:
        raise InputError(f"{name} in {file} is a union of polyhedra. Give a single one as the safe set.")
    H = pieces[0]
    if not len(H) or H.shape[1] < 2:
        raise InputError(f"{name} in {file} is empty. Give the rows [A b] of a safe set with an interior.")
    if np.isnan(H).any() or np.isinf(H[:, :-1]).any():
        raise InputError(f"{name} in {file} has NaN or Inf. Give finite numbers; only offsets may be Inf.")
    return H[:, :-1], H[:, -1]


def read_union(path: PathLike) -> list[Floats]:
    """`[A b]` for each member. It also reads an array or a union of polyhedra, and `H` with `rows`."""
    return _only_set(path, "set")[2]


def _only_set(path: PathLike, noun: str) -> tuple[PathLike, str, list[Floats]]:
    file, wanted = split_variable(path)
    variables = read_variables(file)
    sets = {name: _set_in(name, variables) for name in variables if wanted in (None, name)}
    found = {name: pieces for name, pieces in sets.items() if pieces}
    if not found:
        raise InputError(f"{path} holds no {noun}. Save A and b of A x <= b, H = [A b], or one Polyhedron.")
    (name, pieces), *others = found.items()
    if any(len(other) != len(pieces) or not all(map(np.array_equal, other, pieces)) for _, other in others):
        raise InputError(f"{path} holds several sets: {', '.join(found)}. Pick one, as in {file}:{name}.")
    return file, name, pieces


def _set_in(name: str, variables: Mapping[str, Any]) -> list[Floats]:
    value = variables[name]
    if (polyhedra := polyhedra_in(value)) and all(map(is_polyhedron, polyhedra)):
        return [rows_of(name, polyhedron) for polyhedron in polyhedra]
    if name == "A" and "b" in variables:
        return [side_by_side("[A b]", value, variables["b"])]
    if name == "H" and np.size(variables.get("rows", 1)) > 1:
        return list(read_partition(variables))
    return [matrix("H", value)] if name == "H" else []
