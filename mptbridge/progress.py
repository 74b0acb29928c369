"""How a running verification tells its caller what it is doing."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from time import monotonic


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
