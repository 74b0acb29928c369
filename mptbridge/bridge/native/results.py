"""The result file: a `Result` to plain variables and back."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import NoneType, UnionType
from typing import Any, get_args, get_origin

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.bridge.mat.arrays import cell_of, count, numbers, texts
from mptbridge.bridge.mat.matfile import read_variables
from mptbridge.bridge.mat.values import field, is_empty
from mptbridge.bridge.native.problem import RESULT_FORMAT, is_result, problem_variables, system_from_variables
from mptbridge.bridge.parts.uncertainty import own_vertices, uncertainty_from_variables, uncertainty_variables
from mptbridge.bridge.paths import PathLike
from mptbridge.errors import InputError, printable
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.forms import Origin, System
from mptbridge.model.problem import Problem
from mptbridge.model.validation import read_ranges, shaped
from mptbridge.questions.answer import Answer, figure_types
from mptbridge.questions.review import Review
from mptbridge.questions.subject import Subject
from mptbridge.results.result import Result

VERSION = 3
_PROBLEM, _GIVEN = "problem_", "given_"


class DamagedResult(InputError):
    """A result file whose variables are missing or do not fit together."""


def result_variables(result: Result) -> dict[str, Any]:
    """The set, its certificate, the figures, and all that is needed to pose the problem again."""
    review = result._review
    problem = _problem_variables(review.problem)
    states = review.problem.given_system.states
    # Release 2 reads the parts of no loop, and takes given vertices to be on the whole state.
    is_new = f"{_PROBLEM}parts" in problem or len(problem.get(f"{_GIVEN}A", range(states))) != states
    # Format 1 promised less, so a set that was read from it stays in it.
    version = 1 if review.format_version == 1 else 3 if is_new else 2
    info = for_matlab(result.summary() | {"report": str(result)})
    header = {"format": RESULT_FORMAT, "version": float(version), "info": info}
    return header | review.variables() | problem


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
    given, system = uncertainty_variables(problem.given_uncertainty), problem_variables(problem.given_system)
    variables |= {_GIVEN + name: value for name, value in given.items()}
    return variables | {_PROBLEM + name: value for name, value in system.items()}


def load_result(path: PathLike) -> Result:
    """Read a result file as it was written. `check` tells whether its certificate holds."""
    variables = read_variables(path)
    if not is_result(variables):
        raise InputError(f"{path} is not a result file. Give a .mat file that `mptbridge verify -o` wrote.")
    try:
        version = numbers("version", variables.get("version"), ()).item()
        if version <= VERSION:
            return _result(variables, int(version))
    except InputError as error:
        cause = str(error).split(". ")[0]
        raise DamagedResult(f"{path} is damaged: {cause}. Verify the system again.") from None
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
        return cell_of(value)
    return value if isinstance(value, str) else np.array(value, dtype=float)


def _result(variables: Mapping[str, Any], version: int) -> Result:
    stored, system = _Stored(variables), system_from_variables(_with_prefix(variables, _PROBLEM))
    figures = stored.figures(Subject)
    system.origin = Origin(figures["file"], figures["variable"], figures["plant"], system.origin.caveats)
    return Result(Review.read(stored, _problem(variables, system, version), version))


def _problem(variables: Mapping[str, Any], system: System, version: int) -> Problem:
    stored, n, m = _Stored(variables), system.states, system.inputs
    time = _word(variables, "time", ("continuous", "discrete") if system.Ts else ("continuous",))
    converted = time == "continuous" and system.Ts
    conversion = _word(variables, "conversion", ("zoh", "euler") if converted else ("none",))
    safe_set = Polytopes.of([stored.table("safe_set", n + 1)], n) if stored.has("safe_set") else None
    if version < 2:
        return Problem(system, time, conversion, safe_set)
    ends = numbers("input_limits", variables.get("input_limits"))
    if (scale := stored.array("uncertainty_scale", ()).item()) < 0:
        raise InputError("uncertainty_scale is negative")
    stated = _with_prefix(variables, _GIVEN)
    given = replace(uncertainty_from_variables(stated, n, m), plants=own_vertices(stated, system.loop))
    problem = Problem(
        system,
        time,
        conversion,
        safe_set,
        read_ranges("input_limits", ends, m, "input") if ends.size else None,
        bool(stored.array("ignore_limits", ())),
        given,
        bool(stored.array("ignore_uncertainty", ())),
        scale,
    )
    steps = count("delay", variables.get("delay"))
    return problem.delayed(steps, stored.array("delay_range", (m, 2))) if steps else problem


def _with_prefix(variables: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    return {name.removeprefix(prefix): variables[name] for name in variables if name.startswith(prefix)}


@dataclass(frozen=True, eq=False)
class _Stored:
    """What the answers read their variables through."""

    variables: Mapping[str, Any]

    def has(self, name: str) -> bool:
        return not is_empty(self._value(name))

    def array(self, name: str, shape: tuple[int, ...] | None = None) -> Floats:
        array = numbers(name, self._value(name))
        array = shaped(name, array, array.shape if shape is None else shape)
        return array.copy(order="C")  # as it was written

    def table(self, name: str, columns: int) -> Floats:
        return self.array(name, (max(1, self.array(name).size // max(1, columns)), columns))

    def polytopes(self, prefix: str, states: int) -> Polytopes:
        if not self.has(f"{prefix}H"):
            return Polytopes.of([], states)
        H, rows = self.table(f"{prefix}H", states + 1), self.table(f"{prefix}rows", 1)[:, 0]
        if (rows % 1).any() or (rows < 1).any() or rows.sum() != len(H):
            raise InputError(f"{prefix}rows does not count the rows of {prefix}H")
        return Polytopes(H, rows.astype(int))

    def claims(self, kind: type[Answer]) -> bool:
        return any(self.has(f"info.{name}") for name in figure_types(kind))

    def figures(self, kind: type[Answer]) -> dict[str, Any]:
        return {
            name: _figure(f"info.{name}", annotation, self._value(f"info.{name}"))
            for name, annotation in figure_types(kind).items()
        }

    def _value(self, name: str) -> Any:
        variable, *path = name.split(".")
        return field(self.variables.get(variable), *path)


def _figure(name: str, annotation: Any, value: Any) -> Any:
    """A stored figure as the type that its answer declares for it."""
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


def _word(variables: Mapping[str, Any], name: str, choices: tuple[str, ...]) -> str:
    word = variables.get(name)
    if not isinstance(word, str) or word not in choices:
        raise InputError(f"{name} is not {' or '.join(map(repr, choices))}")
    return word
