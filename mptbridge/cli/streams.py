"""What can befall a command from outside: signals, and streams that are closed, full or unable to encode a name."""

import io
import os
import signal
import sys
from _thread import interrupt_main
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from threading import Timer, current_thread, main_thread
from traceback import walk_stack
from types import FrameType
from typing import Any, TextIO, cast

from mptbridge.errors import InputError, MatlabError

_MOST_REMINDERS = 300  # about three seconds, after which even an import is interrupted


def tell(message: str) -> None:
    print(f"mptbridge: {message}", file=sys.stderr)


class OutputLost(Exception):
    """Standard output cannot be written. The cause is the `OSError`."""


class _Guarded:
    """Once a write has failed, the rest is discarded. Only an `essential` stream reports the failure."""

    def __init__(self, stream: TextIO, *, essential: bool) -> None:
        self._stream, self._essential = stream, essential

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with self._failures():
            try:
                self._stream.write(text)
            except UnicodeEncodeError:
                self._stream.write(text.encode("ascii", "backslashreplace").decode())
        return len(text)

    def writelines(self, lines: Iterable[str]) -> None:
        for line in lines:
            self.write(line)

    def flush(self) -> None:
        with self._failures():
            self._stream.flush()

    @contextmanager
    def _failures(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            # What is left in the buffer would fail again as Python shuts down.
            with suppress(OSError), open(os.devnull, "w") as nowhere:  # noqa: PTH123
                os.dup2(nowhere.fileno(), self._stream.fileno())
            if self._essential:
                raise OutputLost(error.strerror or error) from error


@contextmanager
def guarded_streams() -> Iterator[None]:
    """Within it, a failure of standard output raises `OutputLost`, and one of standard error costs nothing.

    What is written to a closed stream is discarded.
    """
    # A closed stream's number would go to the next file that is opened, and with it whatever a solver prints.
    while (number := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(number, True)
    os.close(number)
    out = cast("TextIO", _Guarded(sys.stdout or io.StringIO(), essential=True))
    err = cast("TextIO", _Guarded(sys.stderr or io.StringIO(), essential=False))
    with redirect_stdout(out), redirect_stderr(err):
        yield


@contextmanager
def orderly_signals() -> Iterator[None]:
    """Within it, SIGTERM and SIGHUP raise `SystemExit`, so that workers are ended and temporary files removed.

    A signal waits for an import to finish, since a compiled library that is half loaded can abort Python. A library
    may also turn Ctrl-C into an error of its own, so after a signal any unexpected error counts as that signal.
    """
    received: list[int] = []
    reminders: list[Timer] = []

    def handle(number: int, frame: FrameType | None) -> None:
        callers = walk_stack(frame) if frame else ()
        importing = any(caller.f_code.co_filename == "<frozen importlib._bootstrap>" for caller, _ in callers)
        if importing and len(reminders) < _MOST_REMINDERS:
            reminders.append(Timer(0.01, interrupt_main, [number]))
            reminders[-1].start()
            return
        received.append(number)
        raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)

    # A signal that the caller ignores, as `nohup` does, or handles itself is left alone.
    numbers = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
    defaults = signal.SIG_DFL, signal.default_int_handler
    ours = [number for number in numbers if signal.getsignal(number) in defaults]
    before = {number: signal.signal(number, handle) for number in ours if current_thread() is main_thread()}
    try:
        yield
    except Exception as error:
        if received and not isinstance(error, InputError | MatlabError | OutputLost):
            handle(received[-1], None)
        raise
    finally:
        for reminder in reminders:
            reminder.cancel()
        for number, handler in before.items():
            signal.signal(number, handler)
