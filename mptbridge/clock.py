"""Limits on time and on work, and reports of progress. Long loops call `tick`, so that the time limit always holds."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from math import inf
from time import monotonic

_OPERATIONS_A_UNIT = 2e9
_CALL = 3e5  # the Python around a call, in operations
_deadline: ContextVar[float] = ContextVar("deadline", default=inf)


class OutOfTime(Exception):
    """The innermost `time_limit` has passed."""


@contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """Make `tick` raise after `seconds`, or sooner if an enclosing limit ends first."""
    token = _deadline.set(min(_deadline.get(), monotonic() + seconds))
    try:
        yield
    finally:
        _deadline.reset(token)


def remaining() -> float:
    """Seconds left; infinite without a limit."""
    return _deadline.get() - monotonic()


def tick() -> None:
    if remaining() <= 0:
        raise OutOfTime


class OutOfWork(Exception):
    """The innermost `work_limit` is used up."""


@dataclass
class Work:
    allowed: float
    used: float = 0.0


_work: ContextVar[Work | None] = ContextVar("work", default=None)


@contextmanager
def work_limit(units: float | None) -> Iterator[Work]:
    """Make `spend` raise after so many units, of about a second each. This replaces any enclosing limit."""
    work = Work(inf if units is None else units)
    token = _work.set(work)
    try:
        yield work
    finally:
        _work.reset(token)


def spend(operations: float) -> None:
    """Count one array call of so many arithmetic operations. Unlike time, the count is the same in every run."""
    if work := _work.get():
        work.used += (operations + _CALL) / _OPERATIONS_A_UNIT
        if work.used > work.allowed:
            raise OutOfWork


@dataclass(frozen=True)
class Progress:
    phase: str
    cells: int  # of the barrier or the set being worked on
    share: float  # of the domain, certified so far
    seconds: float


@dataclass
class _Listener:
    callback: Callable[[Progress], object]
    latest: Progress
    start: float


_listener: ContextVar[_Listener | None] = ContextVar("listener", default=None)


@contextmanager
def listening(callback: Callable[[Progress], object] | None) -> Iterator[None]:
    token = _listener.set(callback and _Listener(callback, Progress("", 0, 0.0, 0.0), monotonic()))
    try:
        yield
    finally:
        _listener.reset(token)


def announce(phase: str, *, cells: int | None = None, share: float | None = None) -> None:
    """Figures that are not given keep their last value."""
    if listener := _listener.get():
        last = listener.latest
        cells, share = last.cells if cells is None else cells, last.share if share is None else share
        listener.latest = replace(
            last, phase=phase, cells=cells, share=share, seconds=monotonic() - listener.start
        )
        listener.callback(listener.latest)
