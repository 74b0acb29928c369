"""Verify many systems, and lose none of their results."""

import os
import re
import socket
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, wait
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, fields, is_dataclass, replace
from hashlib import sha256
from numbers import Integral, Real
from pathlib import Path
from time import monotonic
from typing import Any, Unpack

import numpy as np

from mptbridge import __version__, kernel
from mptbridge.api import Request, check, loading_within
from mptbridge.batch.executors import Cluster, ClusterFailed, LocalProcesses, WorkerDied
from mptbridge.batch.table import Row, Table
from mptbridge.bridge.loading import load
from mptbridge.bridge.native.results import load_result
from mptbridge.bridge.paths import PathLike, check_output, split_variable
from mptbridge.bridge.saving import save
from mptbridge.errors import InputError, printable
from mptbridge.model.forms import System
from mptbridge.options import VerifyOptions, accept
from mptbridge.results.result import Result

Source = System | PathLike
_BAD_INPUT, _UNEXPECTED, _INTERRUPTED = 2, 3, 130  # as the command line's exit codes
# Any other end is an accident of that run, which the next may not have.
_FINAL_STOPS = ("finished", "time limit", "numerical limit")


def verify_all(
    systems: Iterable[Source] | Mapping[Any, Source],
    *,
    executor: Executor | None = None,
    workers: int | None = None,
    cluster: str | None = None,
    folder: PathLike | None = None,
    progress: Callable[[Row], object] | None = None,
    **options: Unpack[VerifyOptions],
) -> Table:
    """Verify each system or file with the same `options`, which are those of `verify`. A mapping names the rows.

    Args:
        executor: any `concurrent.futures.Executor`. It is left open.
        workers: the number of local processes, which are the default. Default: one for each core.
        cluster: the address of a Dask scheduler.
        folder: each result is saved there as it arrives, and a later call reuses it.
        progress: called with each row as it is done.

    A system that fails gives a row with an `error`. Ctrl-C returns the rows so far, and the others as errors.
    """
    sources, values = named(systems), accept("verify_all", options, VerifyOptions)
    return run_all(sources, load, values, progress, executor, workers, cluster, folder)


def run_all(
    sources: list[tuple[str, Any]],
    read: Callable[[Any], System],
    options: dict[str, Any],
    progress: Callable[[Row], object] | None,
    executor: Executor | None = None,
    workers: int | None = None,
    cluster: str | None = None,
    folder: PathLike | None = None,
) -> Table:
    """Files are read here, by `read`, so that the workers need not see them."""
    _check_place(executor, workers, cluster)
    kept = None if folder is None else _make_folder(folder)
    with ExitStack() as stack:
        local = LocalProcesses(min(workers or kernel.threads(), len(sources)), kernel.threads())
        stack.callback(local.shutdown, cancel_futures=True)
        dask = None if cluster is None else stack.enter_context(closing(Cluster(cluster)))
        if dask:
            dask.require_working()
        run = _Run(dask.executor if dask else executor or local, local, dask, progress)
        stack.callback(lambda: [future.cancel() for future in run.pending])
        unfinished = Row("", error="The run was interrupted", _failure_code=_INTERRUPTED)
        try:
            for index, (name, source) in enumerate(sources):
                try:
                    run.submit(index, _job(name, source, read, options, kept))
                except Exception as error:
                    if dask:
                        dask.require_working()
                    run.record(index, _failed(name, error))
                run.collect(0)
            while run.pending:
                run.collect(0.5)  # An endless wait would not hear Ctrl-C on Windows.
        except KeyboardInterrupt:
            pass
        except ClusterFailed as error:
            unfinished = _failed("", error)
        run.collect(0, last=True)
    rows = (run.rows.get(index) or replace(unfinished, name=name) for index, (name, _) in enumerate(sources))
    return Table(tuple(rows))


def _this_process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


@dataclass(frozen=True, eq=False)
class _Job:
    """One system's work, in a form that any worker can take."""

    name: str
    system: System
    options: dict[str, Any]
    loading: float  # the seconds that reading the system took, which count towards its time limit
    file: Path | None  # where the caller keeps the result
    earlier: Result | None  # what an earlier run left there
    caller: tuple[str, int] = field(default_factory=_this_process)

    def run(self) -> Result | None:
        """None if the earlier result stands."""
        if self.earlier and (not self.earlier.certified or check(self.earlier)):
            return None
        return Request.of(self.system, self.options, monotonic() - self.loading).verify()

    def run_in_child(self) -> Result | None:
        """For an executor that is not ours, where a job that killed its worker would take others with it."""
        if self.caller == _this_process():
            return self.run()
        # A pool or a cluster has a worker for each core already.
        with LocalProcesses(1, cores=kernel.threads() if "MPTBRIDGE_THREADS" in os.environ else 1) as child:
            return child.submit(self.run).result()

    def finish(self, result: Result | None) -> Row:
        row = Row(self.name, result or self.earlier, reused=result is None)
        if self.file and result:
            try:
                save(self.file, result)
            except Exception as error:
                return replace(_failed(self.name, error), result=result)
        return replace(row, file=str(self.file) if self.file else None)


@dataclass
class _Run:
    executor: Executor
    local: Executor  # which also takes over from an executor that one dead worker has broken
    cluster: Cluster | None
    progress: Callable[[Row], object] | None
    rows: dict[int, Row] = field(default_factory=dict)
    pending: dict[Future[Result | None], tuple[int, _Job]] = field(default_factory=dict)

    def submit(self, index: int, job: _Job) -> None:
        try:
            future = self.executor.submit(job.run if self.executor is self.local else job.run_in_child)
        except BrokenExecutor:
            future = self.local.submit(job.run)
        self.pending[future] = index, job

    def collect(self, seconds: float, *, last: bool = False) -> None:
        """Record the jobs that are done within so many seconds. The `last` time, only results count."""
        wait(self.pending, seconds, "FIRST_COMPLETED")
        done = [future for future in self.pending if future.done()]
        if self.cluster and not last:
            self.cluster.require_working()
        for future in done:
            index, job = self.pending[future]
            error = CancelledError() if future.cancelled() else future.exception()
            if error is None:
                self.record(index, job.finish(future.result()))
            elif last or isinstance(error, KeyboardInterrupt):
                pass  # Its row will name what ended the run.
            elif isinstance(error, BrokenExecutor):
                self.executor = self.local
                self.submit(index, job)
            else:
                self.record(index, _failed(job.name, error))
            del self.pending[future]

    def record(self, index: int, row: Row) -> None:
        if index not in self.rows:
            self.rows[index] = row
            if self.progress:
                self.progress(row)


def _job(
    name: str, source: Any, read: Callable[[Any], System], options: dict[str, Any], folder: Path | None
) -> _Job:
    start = monotonic()
    with loading_within(options["time_limit"]):
        system = read(source) if isinstance(source, str | os.PathLike) else source
    loading, file = monotonic() - start, folder and _result_path(folder, name, system, options)
    return _Job(name, system, options, loading, file, _earlier_result(file) if file else None)


def _failed(name: str, error: BaseException) -> Row:
    if isinstance(error, InputError):
        return Row(name, error=printable(error), _failure_code=_BAD_INPUT)
    cause = error if isinstance(error, WorkerDied) else f"Unexpected failure: {type(error).__name__}: {error}"
    return Row(name, error=printable(cause), _failure_code=_UNEXPECTED)


def named(systems: Any) -> list[tuple[str, Any]]:
    if isinstance(systems, str | bytes) or not isinstance(systems, Iterable):
        raise InputError(
            f"systems is one {type(systems).__name__}. Give a list of systems or files, or use verify."
        )
    if isinstance(systems, Mapping):
        pairs = list(systems.items())
    else:
        pairs = [(_name(source, number), source) for number, source in enumerate(systems, start=1)]
    if not pairs:
        raise InputError("There are no systems. Give at least one.")
    return [(printable(name), source) for name, source in pairs]


def _name(source: Any, number: int) -> str:
    return os.fspath(source) if isinstance(source, str | os.PathLike) else f"system {number}"


def _check_place(executor: Any, workers: Any, cluster: Any) -> None:
    if sum(choice is not None for choice in (executor, workers, cluster)) > 1:
        raise InputError("More than one place to run is given. Keep one of workers, cluster and executor.")
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(
            f"executor is a {type(executor).__name__}. Give a concurrent.futures.Executor, such as a Dask "
            "client's get_executor()."
        )
    if workers is not None and not (isinstance(workers, Integral) and int(workers) > 0):
        raise InputError(f"workers is {workers!r}. Give a whole number from 1 up.")
    if cluster is not None and not (isinstance(cluster, str) and cluster.strip()):
        raise InputError(f"cluster is {cluster!r}. Give a Dask scheduler's address, as in tcp://HOST:8786.")


def _make_folder(folder: PathLike) -> Path:
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make the folder {folder}: {error.strerror}. Choose another place."
        ) from None
    check_output(Path(folder, "result.mat"))
    return Path(folder)


def _result_path(folder: Path, name: str, system: System, options: Mapping[str, Any]) -> Path:
    key, files = sha256(), {option: _file_bytes(value) for option, value in options.items()}
    for part in _contents((__version__, name, system, options, files)):
        key.update(f"{len(part)}:".encode() + part)
    stem = re.sub(r"[^A-Za-z0-9_]+", "-", re.split(r"[/\\]", name)[-1].removesuffix(".mat")).strip("-")[:40]
    return folder / f"{stem or 'system'}-{key.hexdigest()[:16]}.mat"


def _earlier_result(path: Path) -> Result | None:
    """Its certificate has yet to be checked."""
    try:
        result = load_result(path)
    except InputError:
        return None
    return result if result.stop in _FINAL_STOPS and not result.solver_failure else None


def _file_bytes(option: Any) -> bytes | None:
    """What the option names, if that is a file."""
    if not isinstance(option, str | os.PathLike):
        return None
    file = split_variable(option)[0]
    return Path(file).read_bytes() if os.path.isfile(file) else None  # noqa: PTH113 (never raises)


def _contents(value: Any) -> Iterator[bytes]:
    """Everything that a value holds. It knows no attribute or option by name, so a new one cannot be missed."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        yield from (f"array {value.shape}".encode(), value.astype("<f8").tobytes())
    elif isinstance(value, Real):
        yield repr(float(value)).encode()
    elif isinstance(value, str):
        yield ascii(value).encode()
    elif isinstance(value, bytes):
        yield value
    elif isinstance(value, Mapping):
        yield from _contents([(str(name), value[name]) for name in sorted(value, key=str)])
    elif isinstance(value, list | tuple | np.ndarray):
        yield f"list {len(value)}".encode()
        for entry in value:
            yield from _contents(entry)
        yield from _contents(vars(value)) if getattr(value, "__dict__", None) else ()
    elif is_dataclass(value):
        yield from _contents((type(value).__name__, {f.name: getattr(value, f.name) for f in fields(value)}))
    elif hasattr(value, "__dict__"):
        yield from _contents((type(value).__name__, vars(value)))
    else:
        yield ascii(value).encode()
