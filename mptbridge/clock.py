"""The time limit. Long loops call `tick`, so that it holds in every phase."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from math import inf
from time import monotonic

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
