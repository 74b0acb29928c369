"""Write a system or a result in the format that the file name asks for, or as a page or a picture."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from math import isfinite
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.bridge.mat.mat_io import import_mat_io
from mptbridge.bridge.mat.matfile import write_variables
from mptbridge.bridge.mat.values import NAME_RULE, is_matlab_name
from mptbridge.bridge.native.problem import problem_variables
from mptbridge.bridge.native.results import load_result, result_variables
from mptbridge.bridge.paths import PathLike, atomic_path, check_output, suffix_of
from mptbridge.errors import InputError
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.forms import System
from mptbridge.results.result import Result, Tolerance
from mptbridge.results.scene import Words

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PAGES = (".html", ".htm")
# Names that promise another format. Any other name, such as `set.dat` or `gain_0.5`, gets a MAT file.
_OTHER_FORMATS = re.compile(
    r"\.([ch](pp|xx|\+\+)?|cc|hh|inc|ino|rs|jl|js|java|py|ipynb|st|slx|mdl|mlx|fig|np[yz]|pkl|pickle|pth?|onnx|h5|hdf5"
    r"|[ct]sv|txt|md|tex|xml|ya?ml|toml|parquet|feather|xlsx?|ods|docx?|pdf|eps|png|svg|jpe?g|gif|tiff?|zip|gz|tar)"
)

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


def save(path: PathLike, content: Result | System, *, polyhedra: bool = False) -> None:
    """Write a result or a system as a .mat file, or a result's set as a MATLAB function (.m) or as JSON (.json).

    With `polyhedra`, a .mat result also holds the set as MPT3 Polyhedron objects, in the variable `P`.
    """
    check_destination(path, polyhedra=polyhedra, is_system=isinstance(content, System))
    if not isinstance(content, Result):
        if not isinstance(content, System) or polyhedra:
            raise InputError("Give a result, or a system without `polyhedra`.")
        write_variables(path, problem_variables(content))
        return
    pieces = content._review.pieces
    if suffix_of(path) == ".json":
        _write_json(path, content)
    elif suffix_of(path) == ".m":
        write_function(path, pieces, str(content).splitlines())
    elif polyhedra:
        write_with_polyhedra(path, result_variables(content), pieces)
    else:
        write_variables(path, result_variables(content))


def check_destination(
    path: PathLike,
    inputs: Iterable[PathLike | None] = (),
    *,
    polyhedra: bool = False,
    is_system: bool = False,
) -> None:
    """Raise now the `InputError` that `save` would raise after the work."""
    check_output(path, inputs)
    suffix = suffix_of(path)
    is_set_only = suffix in (".m", ".json")
    if suffix in _PAGES:
        raise InputError(f"{path} names a page. Write it with --report (mptbridge.report in Python).")
    if _OTHER_FORMATS.fullmatch(suffix) or Path(path).suffix == ".M" or (is_system and is_set_only):
        remedy = "End its name in .mat" + ", or in .m or .json for the set alone" * (not is_system)
        raise InputError(f"A {'system' if is_system else 'result'} cannot be written as {path}. {remedy}.")
    if suffix == ".m":
        _check_function_name(path)
    if polyhedra and is_set_only:
        raise InputError("Polyhedron objects go into a .mat file. Give a .mat name, or drop that option.")


def write_page(
    path: PathLike, result: Result, names: Words, units: Words, command: Sequence[str] | None = None
) -> None:
    """The review page of a result in memory. `command` has the words that were typed to get it."""
    with TemporaryDirectory() as folder:
        save(file := Path(folder, "result.mat"), result)
        write_page_of_file(path, result, file, names, units, command)


def write_page_of_file(
    path: PathLike,
    result: Result,
    file: Path,
    names: Words,
    units: Words,
    command: Sequence[str] | None = None,
) -> None:
    from mptbridge.results.page import page

    if result._review.format_version is not None:
        stored = load_result(file)._review
        if not (verdict := stored.check()) and result.certified:
            raise InputError(f"The result's certificate fails: {verdict.reason}. Verify the system again.")
        result = Result(stored.for_page(verdict))
    text = page(result._scene(names, units), file.read_bytes(), command)
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def write_picture(path: PathLike, result: Result, names: Words, units: Words, **view: Any) -> None:
    """`view` holds the arguments of `Result.plot`."""
    from mptbridge.results.figure import View, render

    _write_figure(path, render(result._scene(names, units), View(**view)))


def write_sizes(path: PathLike, found: Tolerance) -> None:
    """The picture of the certified volume against the multiple of the uncertainty."""
    from matplotlib.figure import Figure

    _write_figure(path, found.plot(Figure(layout="constrained").subplots()))


def _write_figure(path: PathLike, figure: "Figure") -> None:
    with atomic_path(path) as temporary:
        figure.savefig(temporary, format=suffix_of(path)[1:], dpi=130)


def check_page(path: PathLike, inputs: Iterable[PathLike | None] = ()) -> None:
    """Raise now the `InputError` that writing the page would raise after the work."""
    if suffix_of(path) not in _PAGES:
        raise InputError(f"The review page cannot be written as {path}. End its name in .html.")
    check_output(path, inputs)


def check_picture(path: PathLike, inputs: Iterable[PathLike | None] = ()) -> None:
    """Raise now the `InputError` that writing the picture would raise after the work."""
    if suffix_of(path) not in (".png", ".svg", ".pdf"):
        raise InputError(f"Cannot tell the format of the picture {path}. End its name in .png, .svg or .pdf.")
    check_output(path, inputs)


def _check_function_name(path: PathLike) -> None:
    """Raise `InputError` unless MATLAB can call a function file of this name."""
    name = Path(path).stem
    if not is_matlab_name(name):
        raise InputError(f"MATLAB cannot call a function named {name!r}. Name the file with {NAME_RULE}.")
    if name in _TAKEN:
        raise InputError(f"A function named {name} would hide one that it needs. Choose another file name.")


def write_function(path: PathLike, polytopes: Polytopes, comment_lines: Iterable[str]) -> None:
    """Write a function that returns the column of Polyhedron objects, or one empty set for no polytopes."""
    _check_function_name(path)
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


def _write_json(path: PathLike, result: Result) -> None:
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
