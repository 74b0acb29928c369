"""The result file: a `Result` to plain variables and back."""

from collections.abc import Mapping
from types import NoneType, UnionType
from typing import Any, get_args, get_origin

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.bridge.mat.matfile import read_variables
from mptbridge.bridge.mat.values import count, field, is_empty, numbers, text_cell, texts
from mptbridge.bridge.native.answers import ANSWER_FIGURES, answer_variables, answers_from_variables
from mptbridge.bridge.native.problem import problem_variables, read_partition, system_from_variables
from mptbridge.bridge.output import PathLike
from mptbridge.bridge.parts.uncertainty_variables import uncertainty_from_variables, uncertainty_variables
from mptbridge.checker.barriers import Barrier, MeshBarrier, PlaneBarrier
from mptbridge.checker.checker import Certificate
from mptbridge.errors import InputError
from mptbridge.geometry.mesh import Mesh
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.forms import System, input_count
from mptbridge.model.frame import Frame
from mptbridge.model.origin import Origin, printable
from mptbridge.model.problem import Problem
from mptbridge.model.ranges import read_ranges
from mptbridge.model.validation import shaped
from mptbridge.results.result import FIGURES, Result

FORMAT, VERSION = "mptbridge-result", 2
_PROBLEM, _GIVEN = "problem_", "given_"


class DamagedResult(InputError):
    """A result file whose variables are missing or do not fit together."""


def result_variables(result: Result) -> dict[str, Any]:
    """The set, its certificate, the figures, and all that is needed to pose the problem again."""
    problem, certificate = result._problem, result._certificate
    nothing = Polytopes.of([], problem.system.states)
    pieces = certificate.pieces if certificate else nothing
    info = result.summary() | {"report": str(result)}
    variables: dict[str, Any] = {
        "format": FORMAT,
        "version": float(VERSION),
        "certified": float(result.certified),
        "H": pieces.H,
        "rows": pieces.rows.astype(float)[:, None],
        "info": for_matlab(info),
    } | _problem_variables(problem)
    variables |= answer_variables(result)
    if certificate:
        variables |= {"frame_centre": certificate.frame.centre, "frame_scale": certificate.frame.scale}
        variables |= _barrier_variables(certificate.barriers) | _affine_pieces(certificate)
        if certificate.successors is not None:
            variables["successors"] = certificate.successors + 1.0
    return variables


def _problem_variables(problem: Problem) -> dict[str, Any]:
    """The system and the options as they were given, so before a delay extends the state."""
    n = problem.given_system.states
    variables: dict[str, Any] = {
        "time": problem.time,
        "conversion": problem.conversion,
        "safe_set": problem.safe_set.H[:, [*range(n), -1]] if problem.safe_set else np.zeros((0, n + 1)),
        "input_limits": for_matlab(problem.input_limits),
        "ignore_limits": float(problem.ignore_limits),
        "ignore_uncertainty": float(problem.ignore_uncertainty),
        "uncertainty_scale": float(problem.uncertainty_scale),
        "delay": float(problem.delay.steps if problem.delay else 0),
        "delay_range": for_matlab(problem.delay and problem.delay.ends),
    }
    given = uncertainty_variables(problem.given_uncertainty)
    variables |= {_GIVEN + name: value for name, value in given.items()}
    return variables | {
        _PROBLEM + name: value for name, value in problem_variables(problem.given_system).items()
    }


def load_result(path: PathLike) -> Result:
    """Read a result file as it was written. `check` tells whether its certificate holds."""
    variables = read_variables(path)
    if not isinstance(variables.get("format"), str) or variables["format"] != FORMAT:
        raise InputError(f"{path} is not a result file. Give a .mat file that `mptbridge verify -o` wrote.")
    try:
        version = _array(variables, "version", ()).item()
        if version <= VERSION:
            return _result(variables, int(version))
    except InputError as error:
        raise DamagedResult(
            f"{path} is damaged: {str(error).split('. ')[0]}. Verify the system again."
        ) from None
    raise InputError(
        f"{path} has format version {version:g}, and this mptbridge reads up to version {VERSION}. Upgrade mptbridge."
    )


def for_matlab(value: Any) -> Any:
    """A figure as MATLAB should see it: None as `[]`, a list of texts as a cell, and any number as double."""
    if value is None:
        return np.zeros((0, 0))
    if isinstance(value, dict):
        return {name: for_matlab(entry) for name, entry in value.items()}
    if isinstance(value, list) and all(isinstance(entry, str) for entry in value):
        return text_cell(value)
    return value if isinstance(value, str) else np.array(value, dtype=float)


def _barrier_variables(barriers: tuple[Barrier, ...]) -> dict[str, Any]:
    variables: dict[str, Any] = {"barriers": float(len(barriers))}
    for k, barrier in enumerate(barriers, start=1):
        if isinstance(barrier, PlaneBarrier):
            variables |= {f"planes{k}_H": barrier.H, f"planes{k}_centre": barrier.centre}
        else:
            variables[f"mesh{k}_vertices"] = barrier.mesh.vertices
            variables[f"mesh{k}_simplices"] = barrier.mesh.simplices + 1.0
            variables[f"mesh{k}_values"] = barrier.values
    return variables


def _affine_pieces(certificate: Certificate) -> dict[str, Floats]:
    """The barrier in the user's coordinates, for readers of the file that know nothing of meshes."""
    listed = [pieces for barrier in certificate.barriers if (pieces := barrier.affine_pieces)]
    if len(listed) < len(certificate.barriers):
        return _least_of_planes(certificate)
    if not listed:
        return {}
    frame = certificate.frame
    cells, slopes, offsets = zip(*listed, strict=True)
    joined, F = frame.polytopes_out(Polytopes.join(*cells)), np.concatenate(slopes) / frame.scale
    return {
        "barrier_H": joined.H,
        "barrier_rows": joined.rows.astype(float),
        "barrier_F": F,
        "barrier_g": np.concatenate(offsets) - F @ frame.centre,
    }


def _least_of_planes(certificate: Certificate) -> dict[str, Floats]:
    """Where the cones are too many to list: for each polytope, the affine functions of which h is the least."""
    frame, planes = certificate.frame, [b for b in certificate.barriers if isinstance(b, PlaneBarrier)]
    F = -np.concatenate([barrier.polars for barrier in planes]) / frame.scale
    offsets = np.concatenate([1 + barrier.polars @ barrier.centre for barrier in planes])
    return {
        "least_box": Polytopes.boxes(frame.centre - frame.scale, frame.centre + frame.scale).H,
        "least_rows": np.array([len(barrier) for barrier in planes], dtype=float),
        "least_F": F,
        "least_g": offsets - F @ frame.centre,
    }


def _result(variables: Mapping[str, Any], version: int) -> Result:
    info = variables.get("info")
    system = system_from_variables(_with_prefix(variables, _PROBLEM))
    figures = {name: _figure(f"info.{name}", kind, field(info, name)) for name, kind in FIGURES.items()}
    system.origin = Origin(figures["file"], figures["variable"], figures["plant"], system.origin.caveats)
    problem = _problem(variables, system, version)
    certificate = (
        _certificate(variables, problem.system.states) if _array(variables, "certified", ()) else None
    )
    figures |= answers_from_variables(variables, problem) if version > 1 else dict.fromkeys(ANSWER_FIGURES)
    return Result(_problem=problem, _certificate=certificate, _format_version=version, **figures)


def _problem(variables: Mapping[str, Any], system: System, version: int) -> Problem:
    n, m = system.states, input_count(system)
    time = _word(variables, "time", ("continuous", "discrete") if system.Ts else ("continuous",))
    converted = time == "continuous" and system.Ts
    conversion = _word(variables, "conversion", ("zoh", "euler") if converted else ("none",))
    safe_set = (
        None
        if is_empty(variables.get("safe_set"))
        else Polytopes.of([_table(variables, "safe_set", n + 1)], n)
    )
    if version < 2:
        return Problem(system, time, conversion, safe_set)
    ends = numbers("input_limits", variables.get("input_limits"))
    if (scale := _array(variables, "uncertainty_scale", ()).item()) < 0:
        raise InputError("uncertainty_scale is negative")
    problem = Problem(
        system,
        time,
        conversion,
        safe_set,
        read_ranges("input_limits", ends, m, "input") if ends.size else None,
        bool(_array(variables, "ignore_limits", ())),
        uncertainty_from_variables(_with_prefix(variables, _GIVEN), n, m),
        bool(_array(variables, "ignore_uncertainty", ())),
        scale,
    )
    steps = count("delay", variables.get("delay"))
    return problem.delayed(steps, _array(variables, "delay_range", (m, 2))) if steps else problem


def _with_prefix(variables: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    return {name.removeprefix(prefix): variables[name] for name in variables if name.startswith(prefix)}


def _certificate(variables: Mapping[str, Any], n: int) -> Certificate:
    frame = Frame(_array(variables, "frame_centre", (n,)), _array(variables, "frame_scale", (n,)))
    if not (frame.scale > 0).all():
        raise InputError("frame_scale is not positive")
    _table(variables, "H", n + 1)
    barriers = int(_array(variables, "barriers", ()))
    pieces, successors = read_partition(variables), None
    if "successors" in variables:
        successors = _table(variables, "successors", 2) - 1
        if not np.isin(successors, np.arange(len(pieces))).all():
            raise InputError("successors names pieces that do not exist")
    return Certificate(
        frame,
        pieces,
        tuple(_barrier(variables, k + 1, n) for k in range(barriers)),
        None if successors is None else successors.astype(int),
    )


def _barrier(variables: Mapping[str, Any], k: int, n: int) -> Barrier:
    if f"planes{k}_H" in variables:
        return PlaneBarrier(
            _table(variables, f"planes{k}_H", n + 1), _array(variables, f"planes{k}_centre", (n,))
        )
    vertices, simplices = (
        _table(variables, f"mesh{k}_vertices", n),
        _table(variables, f"mesh{k}_simplices", n + 1),
    )
    if not np.isin(simplices, np.arange(len(vertices)) + 1).all():
        raise InputError(f"mesh{k}_simplices names vertices that do not exist")
    values = _array(variables, f"mesh{k}_values", (len(vertices),))
    return MeshBarrier(Mesh(vertices, simplices.astype(int) - 1), values)


def _figure(name: str, annotation: Any, value: Any) -> Any:
    """A stored figure as the type that `Result` declares for it."""
    kinds = get_args(annotation) if isinstance(annotation, UnionType) else (annotation,)
    if NoneType in kinds and is_empty(value) and not isinstance(value, list):
        return None
    kind = get_origin(kinds[0]) or kinds[0]
    if kind is str:
        return printable(value) if isinstance(value, str) else ""
    if kind is list:
        return list(texts(name, value))
    array = numbers(name, value)
    return tuple(array.ravel().tolist()) if kind is tuple else kind(shaped(name, array, ()).item())


def _array(variables: Mapping[str, Any], name: str, shape: tuple[int, ...]) -> Floats:
    return shaped(name, numbers(name, variables.get(name)), shape)


def _table(variables: Mapping[str, Any], name: str, columns: int) -> Floats:
    return _array(variables, name, (max(1, len(numbers(name, variables.get(name)))), columns))


def _word(variables: Mapping[str, Any], name: str, choices: tuple[str, ...]) -> str:
    word = variables.get(name)
    if not isinstance(word, str) or word not in choices:
        raise InputError(f"{name} is not {' or '.join(map(repr, choices))}")
    return word
