"""Confirm that a simulated run truly leaves. Nothing else may call a state unsafe.

The simulator rounds, and keeps a law a little past its region. So the run is repeated in the user's coordinates with
every error bounded: here for a sampled loop, and in `enclosure.py` in continuous time. docs/proofs-questions.md gives
the argument.
"""

from decimal import MAX_EMAX, MAX_PREC, MIN_EMIN, ROUND_UP, Context, Decimal, localcontext

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.clock import tick
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.rational import Exact, rational, solve
from mptbridge.model.problem import Problem
from mptbridge.simulation.accurate import Trajectory
from mptbridge.simulation.enclosure import flows_out
from mptbridge.simulation.exact import Box, ExactLoop, Piece, decimal

_DIGITS = 60, 500, 4000, 30_000  # of a state: each is tried if the one before cannot decide
_UNROUNDED = Context(MAX_PREC, Emin=MIN_EMIN, Emax=MAX_EMAX)  # sums and products are exact
# Shares of the widest crack. Where no region holds a state, one of the nearest acts.
_SHARES = 0, Decimal("0.001"), Decimal("0.01"), Decimal("0.1"), 1
_MOST_WORK = 3e7  # digits times steps
_WIDEST = 1e-10  # of the domain's half-width: the error from which a run is given up


class _TooCoarse(Exception):
    """More digits might decide."""


def confirm(
    problem: Problem, run: Trajectory, start_in: Polytopes | None = None, leaves: Polytopes | None = None
) -> Trajectory | None:
    """A run like this one that is proven to break a limit or to leave the domain, or None if that cannot be shown.

    It starts in the union `start_in`, if that is given. To leave the union `leaves` counts too. To leave one of our
    own working ranges does not.
    """
    if (start := _exact_start(problem, run.x[0], start_in)) is None:
        return None
    with localcontext(_UNROUNDED):
        loop = ExactLoop(problem, run, leaves)
        if problem.time == "continuous":
            return run if flows_out(loop, start.astype(float)) else None
        for digits in _DIGITS:
            try:
                return _steps_out(loop, start, digits) if digits * len(run.t) <= _MOST_WORK else None
            except _TooCoarse:
                continue
    return None


def _exact_start(problem: Problem, state: Floats, union: Polytopes | None) -> Exact | None:
    """A rational point of the union, within rounding of the state. A flat set may hold no floating-point number."""
    if union is None:
        return np.asarray(rational(state))
    frame = problem.frame
    H = union[int(frame.every_row_in(union).locate(frame.points_in(state)[None])[0][0])]
    rows, x, met = rational(H[np.isfinite(H[:, -1])]), rational(state), list[int]()
    for _ in range(len(x) + 1):
        excess = rows[:, :-1] @ x - rows[:, -1]
        if (excess <= 0).all():
            is_near = (np.abs(x - state) <= 1e-9 * (frame.scale + np.abs(state))).all()
            return np.asarray(x) if is_near else None
        met.append(int(excess.argmax()))
        x = x - solve(rows[met, :-1], excess[met])
    return None


def _steps_out(loop: ExactLoop, start: Exact, digits: int) -> Trajectory | None:
    """Interval arithmetic: the state lies within `radius` of x, which is rounded to so many digits at each step."""
    nearest, upwards = _UNROUNDED.copy(), _UNROUNDED.copy()
    nearest.prec, upwards.prec, upwards.rounding = digits, 9, ROUND_UP
    x = np.array([nearest.divide(entry.numerator, entry.denominator) for entry in start])
    radius = np.abs(x) * decimal(1.0 * (rational(x) != start)) * Decimal(10) ** (1 - digits)
    run, states = loop.run, []
    # The simulator may have stopped a little before the state is clearly out.
    for step in range(2 * len(run.t) + 50):
        tick()
        row, state = min(step, len(run.t) - 1), Box(x, radius)
        states.append(x.astype(float))
        if not (radius.astype(float) <= _WIDEST * loop.scale).all():
            raise _TooCoarse
        if loop.is_excluded(state):
            break
        acting = _acting(loop.near(row, states[-1][None], 0.0), state)
        if not acting and not loop.is_in_working_range(row, state):
            return None
        if not acting or any(piece.limits.exclude(state) for piece in acting):
            break
        # Where several laws may act, keep to the one that the simulator took.
        aim = run.x[min(step + 1, len(run.t) - 1)]
        images = [piece.law @ state.point for piece in acting]
        best = int(np.argmin([np.abs((image.astype(float) - aim) / loop.scale).max() for image in images]))
        x = np.array([nearest.plus(entry) for entry in images[best]])
        radius = np.abs(acting[best].law[:, :-1]) @ radius + np.abs(x - images[best])
        radius = np.array([upwards.plus(entry) for entry in radius])
    else:
        return None
    rows = np.arange(len(states)).clip(max=len(run.t) - 1)
    values = {name: column[rows] for name, column in run.uncertainty.items()}
    return Trajectory(np.arange(len(states), dtype=np.float64) * loop.Ts, np.array(states), "leaves", values)


def _acting(pieces: list[Piece], state: Box) -> list[Piece]:
    """Pieces that are sure to be allowed to act at the state. None at all means that it is outside the domain."""
    for share in _SHARES:
        regions = [(piece, piece.widened_region(share)) for piece in pieces]
        if possible := [piece for piece, rows in regions if not rows.exclude(state)]:
            holding = [piece for piece, rows in regions if rows.hold(state)]
            if sure := [piece for piece in holding if all(piece.is_cheap(each, state) for each in possible)]:
                return sure
            raise _TooCoarse
    return []
