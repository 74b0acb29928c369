"""One system's work, in a form that any worker can take."""

import os
import socket
from dataclasses import dataclass, field
from time import monotonic
from typing import Any

from mptbridge import kernel
from mptbridge.api import Request, check
from mptbridge.batch.executors import LocalProcesses
from mptbridge.model.forms import System
from mptbridge.results.result import Result


def _this_process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


@dataclass(frozen=True, eq=False)
class Job:
    system: System
    options: dict[str, Any]
    earlier: Result | None  # what an earlier run found for the same data and options
    loading: float = 0.0  # the seconds that reading the system took, which count towards its time limit
    caller: tuple[str, int] = field(default_factory=_this_process)


def run_job(job: Job) -> Result | None:
    """None if the earlier result stands."""
    if job.earlier and (not job.earlier.certified or check(job.earlier)):
        return None
    return Request.of(job.system, job.options, monotonic() - job.loading).verify()


def run_job_as_guest(job: Job) -> Result | None:
    """On an executor that is not ours. A job that killed its worker would take the others there with it."""
    if job.caller == _this_process():
        return run_job(job)
    # A pool or a cluster has a worker for each core already.
    with LocalProcesses(1, cores=kernel.threads() if "MPTBRIDGE_THREADS" in os.environ else 1) as child:
        return child.submit(run_job, job).result()
