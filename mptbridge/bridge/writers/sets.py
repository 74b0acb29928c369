"""A result's set for other programs: as a MATLAB function, as MPT3 `Polyhedron` objects, or as JSON."""

import json
from collections.abc import Iterable, Iterator, Mapping
from math import isfinite
from pathlib import Path
from typing import Any

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.bridge.mat.mat_io import import_mat_io
from mptbridge.bridge.mat.values import NAME_RULE, is_matlab_name
from mptbridge.bridge.output import PathLike, atomic_path
from mptbridge.errors import InputError
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.results.result import Result

_CACHED_FACTS = ("Empty", "Bounded", "FullDim", "InternalPoint", "ChebyData")

# The function would hide a name that it or this package depends on.
_TAKEN = ("Polyhedron", "builtin", "mptbridge", "nargin", "nargout", "numel")

_BODY = """\
    P = Polyhedron(H{1}(:, 1:end - 1), H{1}(:, end));
    for i = 2:numel(H)
        P(i, 1) = Polyhedron(H{i}(:, 1:end - 1), H{i}(:, end));
    end
"""

# `set.m` is the obvious name, and would otherwise break every plot made from its folder.
_FORWARD_TO_BUILTIN = """\
    if nargin > 0
        % This file hides MATLAB's own set, so calls that are meant for that one are passed on.
        if nargout > 0
            P = builtin('set', varargin{:});
        else
            builtin('set', varargin{:});
        end
        return
    end
"""


def check_function_name(path: PathLike) -> None:
    """Raise `InputError` unless MATLAB can call a function file of this name."""
    name = Path(path).stem
    if not is_matlab_name(name):
        raise InputError(f"MATLAB cannot call a function named {name!r}. Name the file with {NAME_RULE}.")
    if name in _TAKEN:
        raise InputError(f"A function named {name} would hide one that it needs. Choose another file name.")


def write_function(path: PathLike, polytopes: Polytopes, comment_lines: Iterable[str]) -> None:
    """Write a function that returns the column of Polyhedron objects, or one empty set for no polytopes."""
    check_function_name(path)
    with atomic_path(path) as temporary, temporary.open("w", encoding="utf-8", newline="\n") as stream:
        stream.writelines(_source(Path(path).stem, polytopes, comment_lines))


def _source(name: str, polytopes: Polytopes, comment_lines: Iterable[str]) -> Iterator[str]:
    yield f"function P = {name}({'varargin' if name == 'set' else ''})\n"
    yield f"    % {name.upper()} The set that mptbridge computed, as a column of MPT3 Polyhedron objects.\n"
    # Split again, since text after any kind of line break would run as code.
    for line in "\n".join(comment_lines).splitlines():
        yield f"    %   {line}".rstrip() + "\n"
    yield "\n"
    if name == "set":
        yield _FORWARD_TO_BUILTIN
    if not len(polytopes):
        yield "    % Nothing is certified. Polyhedron.emptySet would hold every point after minHRep.\n"
        yield f"    P = Polyhedron([{', '.join('0' * polytopes.dimension)}], -1);\nend\n"
        return
    yield "    % The rows [A b] of each piece A x <= b.\n    H = {};\n"
    for number, rows in enumerate(polytopes, start=1):
        # `repr` gives the shortest digits that read back as the same double.
        table = "\n".join(f"        {', '.join(map(repr, row))}" for row in rows.tolist())
        yield f"    H{{{number}}} = [\n{table}];\n"
    yield f"{_BODY}end\n"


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


def write_json(path: PathLike, result: Result) -> None:
    """Numbers have the shortest digits that read back as the same double."""
    content = {
        "format": "mptbridge-set",
        "version": 1,
        "certified": result.certified,
        "dynamics": result.dynamics,
        "states": result.system.states,
        "polytopes": [{"A": A.tolist(), "b": b.tolist()} for A, b in result.polytopes],
        "info": {name: _finite(value) for name, value in result.summary().items()},
    }
    with atomic_path(path) as temporary:
        temporary.write_text(json.dumps(content, allow_nan=False) + "\n", encoding="ascii")


def _finite(value: Any) -> Any:
    """JSON has no infinity."""
    return None if isinstance(value, float) and not isfinite(value) else value
