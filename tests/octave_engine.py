"""A stand-in for the module `matlab.engine`: its documented interface and restrictions, over real Octave."""

import io
import queue
import signal
import subprocess
import threading
from pathlib import Path

from octave_runner import CONTROLLERS, STAND_INS, octave_command, preamble


class EngineError(Exception):
    pass


class MatlabExecutionError(Exception):
    pass


class RejectedExecutionError(Exception):
    pass


class EngineTimeoutError(Exception):
    """The engine's own TimeoutError, which is not Python's."""


def _encoded(text: str) -> str:
    return f"char([{' '.join(map(str, text.encode()))}])"


class Session:
    """One Octave process, which plays a MATLAB."""

    def __init__(self, folder: Path) -> None:
        self.process = subprocess.Popen(
            [*octave_command(), "--interactive", "--no-line-editing"],
            cwd=folder,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
        self.answers: queue.Queue[list[str] | None] = queue.Queue()
        self.reader = threading.Thread(target=self._read, daemon=True)
        self.reader.start()
        self.call("eval", [preamble([STAND_INS, CONTROLLERS])], 0).result(60)

    def call(self, function: str, texts: list[str], outputs: int) -> "Future":
        arguments = ", ".join(map(_encoded, [function, *texts]))
        targets = f"[out__{{1:{outputs}}}] = " if outputs else ""
        line = (
            f"out__ = {{}}; try, {targets}feval({arguments}); out__ = [{{'ok'}}, out__]; "
            "catch, out__ = {'error', lasterr()}; end; "
            "printf('\\n@@'); cellfun(@(t) printf('%s,', sprintf('%02x', t)), out__); printf('\\n'); "
            "clear('out__'); fflush(stdout);\n"
        )
        if not self.alive:
            raise RejectedExecutionError("MATLAB has already terminated")
        self.process.stdin.write(line.encode())
        self.process.stdin.flush()
        return Future(self)

    def text(self, expression: str) -> str:
        """What the user would see at this MATLAB's own prompt."""
        return self.call("evalc", [f"disp({expression})"], 1).result(60).strip()

    @property
    def alive(self) -> bool:
        return self.process.poll() is None

    def close(self) -> None:
        self.process.kill()
        self.process.wait()
        self.reader.join()
        self.process.stdin.close()
        self.process.stdout.close()

    def _read(self) -> None:
        for line in self.process.stdout:
            if line.startswith(b"@@"):
                self.answers.put([bytes.fromhex(part).decode() for part in line[2:].decode().split(",")[:-1]])
        self.answers.put(None)


class Future:
    def __init__(self, session: Session) -> None:
        self.session = session

    def result(self, timeout: float | None = None):
        try:
            answer = self.session.answers.get(timeout=timeout)
        except queue.Empty:
            raise EngineTimeoutError("Timeout occurs") from None
        except KeyboardInterrupt:
            return None
        if answer is None:
            raise RejectedExecutionError("MATLAB has terminated")
        status, *values = answer
        if status == "error":
            raise MatlabExecutionError(values[0])
        return tuple(values) if len(values) > 1 else next(iter(values), None)

    def cancel(self) -> bool:
        self.session.process.send_signal(signal.SIGINT)
        return True


class Engine:
    """Any attribute is a MATLAB function. Here `quit` closes an attached MATLAB too: the worst case."""

    def __init__(self, session: Session) -> None:
        self._session = session

    def quit(self) -> None:
        self._session.close()

    def __getattr__(self, name: str):
        def function(*args, nargout=1, stdout=None, stderr=None, background=False):
            if not all(stream is None or isinstance(stream, io.StringIO) for stream in (stdout, stderr)):
                raise TypeError("Streams must be io.StringIO")
            if not all(isinstance(arg, str) for arg in args):
                raise TypeError("Only text crosses unchanged")
            future = self._session.call(name, list(args), nargout)
            return future if background else future.result()

        return function


class Start:
    """The future of a start or a connection."""

    def __init__(self, engine: Engine | None) -> None:
        self.engine, self.was_cancelled = engine, False

    def result(self, timeout: float | None = None) -> Engine:
        if self.engine is None:
            raise EngineTimeoutError("Timeout occurs")
        return self.engine

    def cancel(self) -> bool:
        self.was_cancelled = True
        return True


class EngineModule:
    TimeoutError = EngineTimeoutError

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.shared: dict[str, Session] = {}
        self.started: list[Session] = []

    def share(self, name: str, code: str = "") -> Session:
        self.shared[name] = Session(self.folder)
        self.shared[name].call("eval", [code], 0).result(60)
        return self.shared[name]

    def find_matlab(self) -> tuple[str, ...]:
        return tuple(self.shared)

    def start_matlab(self, option: str = "-nodesktop", background: bool = False):
        self.started.append(Session(self.folder))
        engine = Engine(self.started[-1])
        return Start(engine) if background else engine

    def connect_matlab(self, name: str | None = None, background: bool = False):
        if name is None and not self.shared:
            return self.start_matlab(background=background)
        if name is not None and name not in self.shared:
            raise EngineError(f"Unable to connect to MATLAB session '{name}'.")
        engine = Engine(self.shared[name or next(iter(self.shared))])
        return Start(engine) if background else engine

    def close(self) -> None:
        for session in [*self.shared.values(), *self.started]:
            session.close()
