"""Write a system or a result in the format that the file name asks for."""

import re
from collections.abc import Iterable
from pathlib import Path

from mptbridge.bridge.mat.matfile import write_variables
from mptbridge.bridge.native.problem import problem_variables
from mptbridge.bridge.native.results import result_variables
from mptbridge.bridge.output import PathLike, check_output, suffix_of
from mptbridge.bridge.writers.sets import (
    check_function_name,
    write_function,
    write_json,
    write_with_polyhedra,
)
from mptbridge.errors import InputError
from mptbridge.model.forms import System
from mptbridge.results.result import Result

PAGES = (".html", ".htm")
# Names that promise another format. Any other name, such as `set.dat` or `gain_0.5`, gets a MAT file.
_OTHER_FORMATS = re.compile(
    r"\.([ch](pp|xx|\+\+)?|cc|hh|inc|ino|rs|jl|js|java|py|ipynb|st|slx|mdl|mlx|fig|np[yz]|pkl|pickle|pth?|onnx|h5|hdf5"
    r"|[ct]sv|txt|md|tex|xml|ya?ml|toml|parquet|feather|xlsx?|ods|docx?|pdf|eps|png|svg|jpe?g|gif|tiff?|zip|gz|tar)"
)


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
        write_json(path, content)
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
    if suffix in PAGES:
        raise InputError(f"{path} names a page. Write it with --report (mptbridge.report in Python).")
    if _OTHER_FORMATS.fullmatch(suffix) or Path(path).suffix == ".M" or (is_system and is_set_only):
        remedy = "End its name in .mat" + ", or in .m or .json for the set alone" * (not is_system)
        raise InputError(f"A {'system' if is_system else 'result'} cannot be written as {path}. {remedy}.")
    if suffix == ".m":
        check_function_name(path)
    if polyhedra and is_set_only:
        raise InputError("Polyhedron objects go into a .mat file. Give a .mat name, or drop that option.")
