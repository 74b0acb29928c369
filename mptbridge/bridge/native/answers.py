"""The variables of a result file that hold its other sets, the proof of settling and a counterexample."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.bridge.mat.values import field, is_empty, numbers
from mptbridge.checker.convergence import Lyapunov
from mptbridge.checker.settling import Settling, Stage
from mptbridge.errors import InputError
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.problem import Problem
from mptbridge.model.validation import shaped
from mptbridge.results.result import FIGURES, Result
from mptbridge.simulation.accurate import Trajectory
from mptbridge.simulation.realisation import uncertain_sizes

_SETS = ("nominal", "final", "initial")
# Format 1 has none of these, and no proof of them.
ANSWER_FIGURES = [name for name in FIGURES if name.startswith(("initial", "final", "settling", "converge"))]


def answer_variables(result: Result) -> dict[str, Any]:
    """The counterexample is among the figures."""
    sets, variables = dict(result._other_sets), dict[str, Any]()
    if settling := result._settling:
        sets["settling"] = Polytopes.of((stage.H for stage in settling.stages), result.system.states)
        variables["settling_times"] = np.reshape([stage[1:] for stage in settling.stages], (-1, 2))
        if lyapunov := settling.lyapunov:
            variables |= {f"lyapunov_{name}": value for name, value in lyapunov._asdict().items()}
    for name, polytopes in sets.items():
        variables |= {f"{name}_H": polytopes.H, f"{name}_rows": polytopes.rows.astype(float)[:, None]}
    return variables


def answers_from_variables(variables: Mapping[str, Any], problem: Problem) -> dict[str, Any]:
    """The private fields of a `Result`."""
    n, run = problem.system.states, field(variables.get("info"), "counterexample")
    return {
        "_other_sets": {name: _polytopes(variables, name, n) for name in _SETS if f"{name}_H" in variables},
        "_settling": _settling(variables, n) if "settling_H" in variables else None,
        "_counterexample": None if is_empty(run) else _trajectory(run, problem),
    }


def _settling(variables: Mapping[str, Any], n: int) -> Settling:
    polytopes = _polytopes(variables, "settling", n)
    times = _rows("settling_times", variables.get("settling_times"), 2, len(polytopes))
    stages = tuple(Stage(H, *pair) for H, pair in zip(polytopes, times.tolist(), strict=True))
    if "lyapunov_shape" not in variables:
        return Settling(stages)
    size = numbers("lyapunov_steady", variables.get("lyapunov_steady")).size
    shape = np.atleast_2d(numbers("lyapunov_shape", variables["lyapunov_shape"]))
    k = 1 if size == n and 1 in shape.shape else shape.shape[1]
    steady = _rows("lyapunov_steady", variables.get("lyapunov_steady"), n - k + 1, k)
    step = _rows("lyapunov_step", variables.get("lyapunov_step"), 1, 1).item()
    return Settling(stages, Lyapunov(steady, _rows("lyapunov_shape", shape, k), step))


def _trajectory(run: Any, problem: Problem) -> Trajectory:
    t = _rows("counterexample.t", field(run, "t"), 1)[:, 0]
    if not len(t):
        raise InputError("counterexample.t is empty")
    sizes = {"x": problem.system.states, **uncertain_sizes(problem)}
    arrays = {
        name: _rows(f"counterexample.{name}", field(run, name), size, len(t)) for name, size in sizes.items()
    }
    return Trajectory(t, arrays.pop("x"), "leaves", arrays)


def _polytopes(variables: Mapping[str, Any], name: str, n: int) -> Polytopes:
    H = _rows(f"{name}_H", variables[f"{name}_H"], n + 1)
    rows = _rows(f"{name}_rows", variables.get(f"{name}_rows"), 1)[:, 0]
    if (rows % 1).any() or (rows < 1).any() or rows.sum() != len(H):
        raise InputError(f"{name}_rows does not count the rows of {name}_H")
    return Polytopes(H, rows.astype(int))


def _rows(name: str, value: Any, columns: int, count: int | None = None) -> Floats:
    array = numbers(name, value)
    if not array.size and not count:
        return np.zeros((0, columns))
    return shaped(name, array, (array.size // max(1, columns) if count is None else count, columns))
