"""Design an explicit MPC controller with PPOPT, using only free solvers (GLPK and DAQP)."""

import contextlib
import io
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag, solve_discrete_are
from scipy.optimize import linprog

from mptbridge import Controller

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Design:
    """Minimise the sum of x'Qx + u'Ru over `horizon` steps of x+ = Ax + Bu, plus the Riccati cost at the end.

    Every state stays within ±`state_limit` and every input within ±`input_limit`. With `terminal_set`, the
    last state must lie where the LQR law keeps those limits for ever.
    """

    A: Floats
    B: Floats
    Q: Floats
    R: Floats
    horizon: int
    state_limit: float
    input_limit: float
    terminal_set: bool
    Ts: float


def explicit_mpc(design: Design) -> Controller:
    """The first optimal move as a piecewise affine function of the state."""
    from ppopt.mp_solvers import mpqp_graph
    from ppopt.mpqp_program import MPQP_Program
    from ppopt.solver import Solver

    n, m = design.B.shape
    hessian, cross, rows, offsets = _condense(design)
    program = MPQP_Program(
        A=rows[:, n:],
        b=offsets[:, None],
        F=-rows[:, :n],
        Q=hessian,
        H=cross,
        c=np.zeros((len(hessian), 1)),
        A_t=_both_signs(np.eye(n)),
        b_t=np.full((2 * n, 1), design.state_limit),
        solver=Solver({"lp": "glpk", "qp": "daqp"}),
    )
    # No constraint is active at the origin. Starting there avoids PPOPT's unseeded choice of a first region.
    with contextlib.redirect_stdout(io.StringIO()):
        solution = mpqp_graph.solve(program, initial_active_sets=[[]])
    regions = sorted(
        solution.critical_regions, key=lambda region: (len(region.active_set), region.active_set)
    )
    return Controller(
        [_rows_of(region, rows, offsets, design.state_limit) for region in regions],
        [region.A[:m] for region in regions],
        [region.b[:m, 0] for region in regions],
        design.A,
        design.B,
        Ts=design.Ts,
    )


def _rows_of(region: Any, rows: Floats, offsets: Floats, limit: float) -> tuple[Floats, Floats]:
    """PPOPT can drop a sliver's small facets and leave it unbounded. Then restore the optimality conditions."""
    A, b, n = region.E, region.f.ravel(), region.E.shape[1]
    if all(linprog(axis, A, b, bounds=(None, None)).success for axis in _both_signs(np.eye(n))):
        return A, b
    feasible = rows[:, :n] + rows[:, n:] @ region.A
    inactive = np.abs(feasible).max(axis=1) > 1e-9
    A = np.vstack([A, feasible[inactive], -region.C, _both_signs(np.eye(n))])
    room = offsets - rows[:, n:] @ region.b.ravel()
    return A, np.r_[b, room[inactive], region.d.ravel(), np.full(2 * n, limit)]


def _condense(design: Design) -> tuple[Floats, Floats, Floats, Floats]:
    """The problem in the moves U alone: minimise U' hessian U / 2 + U' cross x with rows [x; U] <= offsets."""
    A, B, N = design.A, design.B, design.horizon
    n, m = B.shape
    # Each predicted state and move is a matrix that acts on [x; U].
    state, *moves = np.split(np.eye(n + N * m), range(n, n + N * m, m))
    states = []
    for move in moves:
        state = A @ state + B @ move
        states.append(state)
    P = solve_discrete_are(A, B, design.Q, design.R)
    predictions = np.vstack(states + moves)
    cost = predictions.T @ block_diag(*[design.Q] * (N - 1), P, *[design.R] * N) @ predictions
    limits = np.repeat([design.state_limit, design.input_limit], [N * n, N * m])
    rows, offsets = _both_signs(predictions), np.tile(limits, 2)
    if design.terminal_set:
        facets = _lqr_set(design, gain=-np.linalg.solve(design.R + B.T @ P @ B, B.T @ P @ A))
        rows, offsets = np.vstack([rows, facets @ states[-1]]), np.append(offsets, np.ones(len(facets)))
    return cost[n:, n:], cost[n:, :n], rows, offsets


def _lqr_set(design: Design, gain: Floats) -> Floats:
    """The rows of the largest set {rows x <= 1} from which u = gain x never breaks a limit."""
    rows = latest = _both_signs(
        np.vstack([np.eye(len(design.A)) / design.state_limit, gain / design.input_limit])
    )
    while len(latest):
        latest = latest @ (design.A + design.B @ gain)
        reach = [-linprog(-row, rows, np.ones(len(rows)), bounds=(None, None)).fun for row in latest]
        latest = latest[np.greater(reach, 1 + 1e-9)]
        rows = np.vstack([rows, latest])
    return rows


def _both_signs(rows: Floats) -> Floats:
    return np.vstack([rows, -rows])
