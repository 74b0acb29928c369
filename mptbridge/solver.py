"""The one way to a large LP: HiGHS directly, any other solver through CVXPY."""

import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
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
_failures: ContextVar[list[str] | None] = ContextVar("failures", default=None)


class _NoAnswer(Exception):
    """The solver ended with neither a solution nor a proof that there is none."""


@dataclass(frozen=True, eq=False)
class LinearProgram:
    """Minimise `cost @ x` subject to `matrix @ x >= least` and `lower <= x <= upper`."""

    cost: Floats
    matrix: Any  # sparse
    least: Floats
    lower: Floats
    upper: Floats


def solve(program: LinearProgram, solver: str) -> Floats | None:
    """A minimiser, or None if there is none or the solver fails. Raises `OutOfTime` at the time limit."""
    tick()
    solution = None
    try:
        solution = _highs(program) if solver == "highs" else _cvxpy(program, solver)
    except _NoAnswer as failure:
        tick()  # Stopping at the time limit is no failure.
        if (failures := _failures.get()) is not None:
            failures.append(f"the solver '{solver}' failed ({' '.join(str(failure).split())[:200]})")
    tick()
    return solution


@contextmanager
def noting_failures() -> Iterator[list[str]]:
    """A list that gains a message for each LP on which the solver fails. The searches go on without that LP."""
    failures: list[str] = []
    token = _failures.set(failures)
    try:
        yield failures
    finally:
        _failures.reset(token)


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
    columns = model.a_matrix_
    columns.format_ = highspy.MatrixFormat.kColwise
    columns.start_, columns.index_, columns.value_ = matrix.indptr, matrix.indices, matrix.data
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("time_limit", max(remaining(), 0.0) + 0.01)
    highs.passModel(model)
    if matrix.shape[0] > _SIMPLEX_ROWS:
        highs.setOptionValue("solver", "ipm")
        highs.setOptionValue("run_crossover", "choose")
    _run_interruptibly(highs)
    status, statuses = highs.getModelStatus(), highspy.HighsModelStatus
    if status in (statuses.kInfeasible, statuses.kUnbounded, statuses.kUnboundedOrInfeasible):
        return None
    if status != statuses.kOptimal:
        raise _NoAnswer(highs.modelStatusToString(status))
    return np.array(highs.getSolution().col_value)


def _run_interruptibly(highs: Any) -> None:
    """In a thread of its own, so that Ctrl-C is heard. `startSolve` would take a lock that all models share."""

    def run() -> None:
        highs.run()
        # This thread's workers would block its end on Windows. Older releases have only the second name.
        getattr(highs, "resetThreadScheduler", highs.resetGlobalScheduler)(False)

    highs.HandleUserInterrupt = True
    with ThreadPoolExecutor(1) as pool:
        try:
            solving = pool.submit(run)
            while not wait([solving], 0.1).done:
                pass
        finally:
            highs.cancelSolve()
    solving.result()


def _cvxpy(program: LinearProgram, solver: str) -> Floats | None:
    import cvxpy

    x = cvxpy.Variable(len(program.cost), bounds=[program.lower, program.upper])
    problem = cvxpy.Problem(cvxpy.Minimize(program.cost @ x), [program.matrix @ x >= program.least])
    try:
        with warnings.catch_warnings(action="ignore"):
            problem.solve(solver=solver.upper(), **_time_option(solver, max(remaining(), 0.01)))
    except Exception as error:  # each vendor has its own class
        raise _NoAnswer(str(error) or type(error).__name__) from error
    if x.value is None and problem.status not in cvxpy.settings.INF_OR_UNB:
        raise _NoAnswer(problem.status)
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
