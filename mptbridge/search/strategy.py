"""What the scheduler asks of a strategy, and how one can end.

A strategy is a function that offers sets to an `Incumbent`. It calls `clock.tick` in long loops. It decides by the
work that it has counted and never by the time, so that a run which ends by itself is repeatable.
"""

from collections.abc import Callable
from typing import NamedTuple

from numpy.linalg import LinAlgError

from mptbridge.clock import OutOfTime, OutOfWork
from mptbridge.geometry.difference import TooIntricate


class Step(NamedTuple):
    """One turn of a strategy. If it has a limit on its `work`, a dead end only passes the turn to the next step."""

    run: Callable[[], object]
    work: float | None = None  # in units of about a second


class Effort(NamedTuple):
    """What each strategy may spend in one round of a discrete-time search."""

    work: float
    margin: float  # this and the next say how much deeper than needed the cuts go
    turn: float
    states: int  # simulated for growth


# A margin of 1e-2 costs up to a fifth of the set and saves no time.
ROUNDS = (
    Effort(0.5, 2e-3, 0.15, 20_000),
    Effort(1.5, 3e-4, 0.04, 80_000),
    Effort(5.0, 5e-5, 0.01, 300_000),
    Effort(20.0, 1e-5, 0.003, 600_000),
)
SLIGHT = 0.002  # a gain in coverage, or a missing share, that is not worth another round
REPAIRS = 8  # of one proposal that the checker refuses
DEAD_ENDS = (OutOfWork, TooIntricate, LinAlgError)

_STOPS = {
    OutOfTime: "time limit",
    MemoryError: "memory limit",
    LinAlgError: "numerical limit",
    KeyboardInterrupt: "interrupted",
}
EARLY_ENDS = tuple(_STOPS)  # of the whole search


def stop_for(cause: BaseException) -> str:
    return next(stop for kind, stop in _STOPS.items() if isinstance(cause, kind))
