"""The places where jobs run: local processes, or a Dask cluster."""

import logging
import multiprocessing
import os
import re
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

import loky

from mptbridge import __version__
from mptbridge.errors import InputError

T = TypeVar("T")

_BLAS_THREADS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_SECONDS_TO_CONNECT = 15
_SECONDS_WITHOUT_WORKERS = 60  # in which a cluster may replace those that it has lost


class WorkerDied(RuntimeError):
    """A worker's process ended during a call."""


class ClusterFailed(InputError):
    """The cluster can take no more jobs."""


class LocalProcesses(ThreadPoolExecutor):
    """Each thread has a pool of one process, since a worker that dies fails every call of its pool.

    The pools are loky's. The standard ones would run the caller's script again in each worker, and cannot set its
    thread counts before NumPy loads.
    """

    def __init__(self, workers: int, cores: int) -> None:
        super().__init__(workers, thread_name_prefix="mptbridge-worker")
        self._environment = {name: os.environ.get(name, "1") for name in _BLAS_THREADS}
        self._environment["MPTBRIDGE_THREADS"] = str(max(1, cores // workers))
        # Loky would take a large search for a leak, and warn.
        self._environment["LOKY_MAX_MEMORY_LEAK_SIZE"] = "1e15"
        self._pools: dict[int, Any] = {}
        self._lock, self._closed = threading.Lock(), False

    def submit(self, fn: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        return super().submit(self._call, partial(fn, *args, **kwargs))

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """With `cancel_futures`, the calls that are running are ended too."""
        super().shutdown(wait=not cancel_futures, cancel_futures=cancel_futures)
        with self._lock:
            self._closed = True
        for pool in self._pools.values():
            pool.shutdown(kill_workers=True)
        super().shutdown()

    def _call(self, function: Callable[[], T]) -> T:
        with self._lock:
            if self._closed:
                raise WorkerDied("The run was stopped")
            try:
                future: Future[T] = self._pools[threading.get_ident()].submit(function)
            except (KeyError, BrokenExecutor):
                future = self._new_pool().submit(function)
        try:
            return future.result()
        except BrokenExecutor as error:
            code = re.search(r"\((-?)(\d+)\)}", str(error))
            how = f" with {'signal' if code[1] else 'exit code'} {code[2]}" if code else ""
            raise WorkerDied(f"Its worker ended{how}. If memory ran out, use fewer workers") from error

    def _new_pool(self) -> Any:
        # Dask's workers are daemons, which may start no process lest it outlive them. Ours end with their parent.
        multiprocessing.current_process().daemon = False
        pool = loky.ProcessPoolExecutor(
            1, initializer=_start_worker, initargs=[os.getpid()], env=self._environment
        )
        self._pools[threading.get_ident()] = pool
        return pool


def _start_worker(parent: int) -> None:
    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent decides what Ctrl-C ends.
    os.dup2(2, 1)  # A solver's banner must not get into the table.
    if os.name == "posix":  # Windows does not tell a process that its parent is gone.
        threading.Thread(target=end_with_parent, daemon=True).start()


class Cluster:
    """A connection to a Dask scheduler."""

    def __init__(self, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError(
                'A cluster needs Dask. Install mptbridge with its extra: pip install ".[dask]".'
            ) from None
        connect: Any = distributed.Client
        try:
            self._client = connect(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"Cannot reach a Dask scheduler at {address}: {error}. Give its address, as in tcp://HOST:8786."
            ) from None
        self.executor: Executor = self._client.get_executor(pure=False)
        self._address, self._accepted = address, set[str]()
        self._without_workers_since: float | None = None

    def close(self) -> None:
        self._client.close()

    def require_working(self) -> None:
        """Raise `ClusterFailed` if the scheduler is lost, a worker is unfit, or the lost workers were not replaced."""

        def version() -> str:  # Local, so that it is sent whole to a worker without mptbridge.
            try:
                return f"mptbridge {__import__('mptbridge').__version__}"
            except ImportError:
                return "no mptbridge"

        try:
            workers = self._client.nthreads(callback_timeout=_SECONDS_TO_CONNECT).keys()
            new = sorted(workers - self._accepted)
            versions = self._client.run(version, workers=new, on_error="ignore") if new else {}
        except Exception:  # Dask fails in many ways once the connection is gone.
            raise ClusterFailed(
                f"The Dask scheduler at {self._address} was lost. Start it again, and repeat the run."
            ) from None
        for worker, found in versions.items():
            # A result names the version that made it, and a rerun trusts that name.
            if found != f"mptbridge {__version__}":
                raise ClusterFailed(
                    f"The Dask worker {worker} has {found}. Install mptbridge {__version__} on every worker."
                )
            self._accepted.add(worker)
        if workers:
            self._without_workers_since = None
        elif self._without_workers_since is None:
            self._without_workers_since = time.monotonic()
            logging.getLogger("mptbridge").warning(
                "Waiting for a worker: the Dask cluster at %s has none.", self._address
            )
        elif self._accepted and time.monotonic() > self._without_workers_since + _SECONDS_WITHOUT_WORKERS:
            raise ClusterFailed(
                f"The Dask cluster at {self._address} has no worker left. Start one, and repeat the run."
            )
