"""Verify many systems, and lose none of their results."""

import os
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import BrokenExecutor, Executor, Future, wait
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Integral
from pathlib import Path
from time import monotonic
from typing import Any, Unpack

from mptbridge import kernel
from mptbridge.api import loading_within
from mptbridge.batch.executors import Cluster, ClusterFailed, LocalProcesses, WorkerDied
from mptbridge.batch.folder import earlier_result, make_folder, result_path
from mptbridge.batch.job import Job, run_job, run_job_as_guest
from mptbridge.batch.table import Row, Table
from mptbridge.bridge.loading import load
from mptbridge.bridge.output import PathLike
from mptbridge.bridge.writers.saving import save
from mptbridge.errors import InputError
from mptbridge.model.forms import System
from mptbridge.model.origin import printable
from mptbridge.options import VerifyOptions, accept
from mptbridge.results.result import Result

Source = System | PathLike
_BAD_INPUT, _UNEXPECTED, _INTERRUPTED = 2, 3, 130  # as the command line's exit codes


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
    return run_all(
        named(systems),
        load,
        accept("verify_all", options, VerifyOptions),
        executor=executor,
        workers=workers,
        cluster=cluster,
        folder=folder,
        progress=progress,
    )


def run_all(
    sources: list[tuple[str, Any]],
    read: Callable[[Any], System],
    options: dict[str, Any],
    *,
    executor: Executor | None = None,
    workers: int | None,
    cluster: str | None,
    folder: PathLike | None,
    progress: Callable[[Row], object] | None,
) -> Table:
    """Files are read here, by `read`, so that the workers need not see them."""
    _check_place(executor, workers, cluster)
    kept = None if folder is None else make_folder(folder)
    with ExitStack() as stack:
        local = LocalProcesses(min(workers or kernel.threads(), len(sources)), kernel.threads())
        stack.callback(local.shutdown, cancel_futures=True)
        run = _Run(executor or local, local, progress)
        if cluster is not None:
            run.cluster = stack.enter_context(closing(Cluster(cluster)))
            run.cluster.require_working()
            run.executor = run.cluster.executor
        stack.callback(run.cancel)
        unfinished = Row("", error="The run was interrupted", _failure_code=_INTERRUPTED)
        try:
            for index, (name, source) in enumerate(sources):
                run.start(index, name, partial(_prepare, name, source, read, options, kept))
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


@dataclass(frozen=True, eq=False)
class _Member:
    index: int
    name: str
    job: Job
    file: Path | None


@dataclass
class _Run:
    executor: Executor
    spare: Executor  # for the jobs of an executor that one dead worker has broken
    progress: Callable[[Row], object] | None
    cluster: Cluster | None = None
    rows: dict[int, Row] = field(default_factory=dict)
    pending: dict[Future[Result | None], _Member] = field(default_factory=dict)

    def start(self, index: int, name: str, prepare: Callable[[], tuple[Job, Path | None]]) -> None:
        try:
            self._submit(_Member(index, name, *prepare()))
        except Exception as error:
            if self.cluster:
                self.cluster.require_working()
            self._record(index, _failed(name, error))

    def collect(self, seconds: float, *, last: bool = False) -> None:
        wait(self.pending, seconds, "FIRST_COMPLETED")
        done = [future for future in self.pending if future.done()]
        if self.cluster and not last:
            self.cluster.require_working()
        for future in done:
            member = self.pending[future]
            if last and (future.cancelled() or future.exception()):
                continue  # What ended the run is the cause.
            try:
                row = _finished(member, future.result())
            except BrokenExecutor:
                self.executor = self.spare
                self._submit(member)
            except Exception as error:
                self._record(member.index, _failed(member.name, error))
            except KeyboardInterrupt as interrupt:
                if future.exception() is not interrupt:  # which would be a worker's, and not ours
                    raise
            else:
                self._record(member.index, row)
            del self.pending[future]

    def cancel(self) -> None:
        for future in self.pending:
            future.cancel()

    def _submit(self, member: _Member) -> None:
        work = run_job if self.executor is self.spare else run_job_as_guest
        try:
            self.pending[self.executor.submit(work, member.job)] = member
        except BrokenExecutor:
            self.pending[self.spare.submit(run_job, member.job)] = member

    def _record(self, index: int, row: Row) -> None:
        if index not in self.rows:
            self.rows[index] = row
            if self.progress:
                self.progress(row)


def _prepare(
    name: str, source: Any, read: Callable[[Any], System], options: dict[str, Any], folder: Path | None
) -> tuple[Job, Path | None]:
    start = monotonic()
    with loading_within(options["time_limit"]):
        system = read(source) if isinstance(source, str | os.PathLike) else source
    loading, file = monotonic() - start, folder and result_path(folder, name, system, options)
    return Job(system, options, earlier_result(file) if file else None, loading), file


def _finished(member: _Member, result: Result | None) -> Row:
    row = Row(member.name, result or member.job.earlier, reused=result is None)
    if member.file and result:
        try:
            save(member.file, result)
        except InputError as error:
            return replace(row, error=printable(error), _failure_code=_BAD_INPUT)
    return replace(row, file=str(member.file) if member.file else None)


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
