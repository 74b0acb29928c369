"""The one way to a large LP: HiGHS directly, any other solver through CVXPY."""

import warnings
from dataclasses import dataclass
from functools import cache
from math import isfinite
from typing import Any

import numpy as np
from scipy import sparse

from mptbridge.arrays import Floats
from mptbridge.clock import remaining, tick
from mptbridge.errors import InputError

_SIMPLEX_ROWS = 5000  # beyond this, the interior point method is faster


@dataclass(frozen=True, eq=False)
class LinearProgram:
    """Minimise `cost @ x` subject to `matrix @ x >= least` and `lower <= x <= upper`."""

    cost: Floats
    matrix: Any  # sparse
    least: Floats
    lower: Floats
    upper: Floats


def solve(program: LinearProgram, solver: str) -> Floats | None:
    """A minimiser, or None if the solver finds none. Raises `OutOfTime` at the time limit."""
    tick()
    solution = _highs(program) if solver == "highs" else _cvxpy(program, solver)
    tick()
    return solution


@cache
def require_solver(name: str) -> str:
    """The solver's name in lower case, once it has solved a tiny LP. Being installed proves nothing."""
    name = name.lower()
    if name == "highs":
        return name
    extra = "mosek" if name == "mosek" else "cvxpy"
    try:
        import cvxpy
    except ImportError:
        raise InputError(
            f"The solver '{name}' needs CVXPY. Install mptbridge with its '{extra}' extra, or use 'highs'."
        ) from None
    if name.upper() not in cvxpy.installed_solvers():
        installed = ", ".join(solver.lower() for solver in cvxpy.installed_solvers())
        raise InputError(f"The solver '{name}' is not installed. Install it, or use one of: {installed}.")
    x = cvxpy.Variable()
    try:
        cvxpy.Problem(cvxpy.Minimize(x), [x >= 1]).solve(solver=name.upper())
    except Exception as error:  # each vendor has its own class
        cause = "has no valid licence" if "licen" in str(error).lower() else "cannot solve an LP here"
        raise InputError(f"The solver '{name}' {cause}. Mend that, or use 'highs', which is free.") from None
    return name


def _highs(program: LinearProgram) -> Floats | None:
    import highspy

    matrix = sparse.csc_array(program.matrix)
    model = highspy.HighsLp()
    model.num_row_, model.num_col_ = matrix.shape
    model.col_cost_, model.col_lower_, model.col_upper_ = program.cost, program.lower, program.upper
    model.row_lower_, model.row_upper_ = program.least, np.full(len(program.least), np.inf)
    model.a_matrix_.format_ = highspy.MatrixFormat.kColwise
    model.a_matrix_.start_, model.a_matrix_.index_, model.a_matrix_.value_ = (
        matrix.indptr,
        matrix.indices,
        matrix.data,
    )
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("time_limit", max(remaining(), 0.0) + 0.01)
    highs.passModel(model)
    if matrix.shape[0] > _SIMPLEX_ROWS:
        highs.setOptionValue("solver", "ipm")
        highs.setOptionValue("run_crossover", "choose")
    # In a thread of its own, so that Ctrl-C is heard. The library's handler would print and swallow it.
    highs.HandleUserInterrupt = True
    thread = highs.startSolve()
    try:
        while thread.is_alive():
            thread.join(0.1)
    finally:
        highs.cancelSolve()
        highs.wait()
    if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return None
    return np.array(highs.getSolution().col_value)


def _cvxpy(program: LinearProgram, solver: str) -> Floats | None:
    import cvxpy

    x = cvxpy.Variable(len(program.cost), bounds=[program.lower, program.upper])
    problem = cvxpy.Problem(cvxpy.Minimize(program.cost @ x), [program.matrix @ x >= program.least])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem.solve(solver=solver.upper(), **_time_option(solver, max(remaining(), 0.01)))
    except Exception:  # each vendor has its own class
        return None
    return None if x.value is None else np.array(x.value)


def _time_option(solver: str, seconds: float) -> dict[str, Any]:
    options: dict[str, dict[str, Any]] = {
        "clarabel": {"time_limit": seconds},
        "gurobi": {"TimeLimit": seconds},
        "mosek": {"mosek_params": {"MSK_DPAR_OPTIMIZER_MAX_TIME": seconds}},
        "osqp": {"time_limit": seconds},
        "scipy": {"scipy_options": {"method": "highs", "time_limit": seconds}},
        "scs": {"time_limit_secs": seconds},
    }
    return options.get(solver, {}) if isfinite(seconds) else {}
