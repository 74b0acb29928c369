"""Sets in MAT files: a result as real MPT3 `Polyhedron` objects, and a safe set that the user saved."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.bridge.mat_io import import_mat_io
from mptbridge.bridge.matfile import read_variables
from mptbridge.bridge.output import PathLike, atomic_path, split_variable
from mptbridge.bridge.saved_sets import is_polyhedron, matrix, polyhedra_in, rows_of, side_by_side
from mptbridge.errors import InputError
from mptbridge.geometry.polytopes import Polytopes

_CACHED_FACTS = ("Empty", "Bounded", "FullDim", "InternalPoint", "ChebyData")


def write_with_polyhedra(path: PathLike, variables: Mapping[str, Any], polytopes: Polytopes) -> None:
    """Write the plain variables and `P`, a column of `Polyhedron` objects. No pieces give one empty set."""
    import_mat_io()
    from matio import save_to_mat
    from matio.utils.matclass import MatlabOpaqueArray

    pieces = list(polytopes) or [-np.eye(polytopes.dimension + 1)[-1:]]
    column = np.empty((len(pieces), 1), dtype=object)
    column[:, 0] = [_polyhedron(rows) for rows in pieces]
    P = column[0, 0] if len(pieces) == 1 else MatlabOpaqueArray(column, "Polyhedron")
    plain = {name: _as_column(value) for name, value in variables.items()}
    with atomic_path(path) as temporary:
        save_to_mat(temporary, plain | {"P": P}, version="v7")


def read_safe_set(path: PathLike) -> tuple[Floats, Floats]:
    """`(A, b)` from variables `A` and `b`, from `H = [A b]`, or from one saved polyhedron.

    `FILE:NAME` picks one where a file has several.
    """
    file, wanted = split_variable(path)
    variables = read_variables(file)
    sets = {name: _set_in(name, variables) for name in variables if wanted in (None, name)}
    found = {name: pieces for name, pieces in sets.items() if pieces}
    if not found:
        raise InputError(f"{path} holds no safe set. Save A and b of A x <= b, H = [A b], or one Polyhedron.")
    (name, pieces), *others = found.items()
    if any(len(other) != 1 or not np.array_equal(other[0], pieces[0]) for _, other in others):
        raise InputError(f"{path} holds several sets: {', '.join(found)}. Pick one, as in {file}:{name}.")
    if len(pieces) > 1 or (name == "H" and np.size(variables.get("rows", 1)) > 1):
        raise InputError(f"{name} in {file} is a union of polyhedra. Give a single one as the safe set.")
    H = pieces[0]
    if not len(H) or H.shape[1] < 2:
        raise InputError(f"{name} in {file} is empty. Give the rows [A b] of a safe set with an interior.")
    if np.isnan(H).any() or np.isinf(H[:, :-1]).any():
        raise InputError(f"{name} in {file} has NaN or Inf. Give finite numbers; only offsets may be Inf.")
    return H[:, :-1], H[:, -1]


def _set_in(name: str, variables: Mapping[str, Any]) -> list[Floats]:
    value = variables[name]
    if (polyhedra := polyhedra_in(value)) and all(map(is_polyhedron, polyhedra)):
        return [rows_of(name, polyhedron) for polyhedron in polyhedra]
    if name == "A" and "b" in variables:
        return [side_by_side("[A b]", value, variables["b"])]
    return [matrix("H", value)] if name == "H" else []


def _as_column(value: Any) -> Any:
    return value.reshape(-1, 1) if isinstance(value, np.ndarray) and value.ndim == 1 else value


def _polyhedron(rows: Floats) -> Any:
    from matio.utils.matclass import MatlabOpaque

    n = rows.shape[1] - 1
    no, yes, unset = np.array([[False]]), np.array([[True]]), np.zeros((0, 0))
    empty_map = {
        "keys": np.empty((1, 0), dtype=object),
        "values": np.empty((1, 0), dtype=object),
        "uniformity": no,
        "keyType": "char",
        "valueType": "any",
    }
    properties = {
        "H_int": np.array(rows, dtype=float),
        "He_int": np.zeros((0, n + 1)),
        "V_int": np.zeros((0, n)),
        "R_int": np.zeros((0, n)),
        "irredundantVRep": no,
        "irredundantHRep": no,
        "hasHRep": yes,
        "hasVRep": no,
        "Dim": np.array([[float(n)]]),
        "Internal": dict.fromkeys(_CACHED_FACTS, unset),
        # A map is a handle: a shared one would give every piece the function added to one.
        "Functions": MatlabOpaque({"serialization": empty_map}, "containers.Map"),
        "Data": unset,
    }
    return MatlabOpaque(properties, "Polyhedron")
