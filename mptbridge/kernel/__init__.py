"""Call the compiled inner loops, on every core.

A C function takes a range of tasks and then its arguments. The ranges are fixed by the tasks' cost alone, and tasks
write to separate places, so no result depends on the number of threads.
"""

import ctypes
import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mptbridge.clock import spend, tick
from mptbridge.errors import InputError
from mptbridge.kernel.signatures import Call

_CHUNK = 2e6  # arithmetic operations: long beside a thread's wake-up, and short beside a time limit
_NO_MEMORY, _TOO_LARGE = 1, 2  # as in kernel.h


def run(name: str, count: int, cost: ArrayLike, *arguments: Any) -> None:
    """Do tasks 0 to `count - 1`, each of which takes about `cost` operations (one number, or one a task).

    The arguments must fit the function's entry in `SIGNATURES`, or `TypeError` is raised.
    """
    spend(float(np.sum(cost)) * (1 if np.ndim(cost) else count))
    if not count:
        return
    function, call = getattr(_library(), name), Call(name, count, arguments)
    chunks = list(pairwise(_chunk_edges(count, np.asarray(cost, dtype=float))))[::-1]

    def work(*, timed: bool) -> None:
        while True:
            if timed:
                tick()
            try:
                start, stop = chunks.pop()
            except IndexError:
                return
            status = function(ctypes.c_int64(start), ctypes.c_int64(stop), *call.arguments)
            if status == _NO_MEMORY:
                raise MemoryError
            if status == _TOO_LARGE:
                raise InputError(
                    f"A polytope of {call.sizes['n']} dimensions is more than mptbridge can compute with. "
                    "Describe the problem with fewer states, inputs or disturbances."
                )

    helpers = []
    try:
        with suppress(RuntimeError):  # There are no more threads to be had, or Python is shutting down.
            for _ in range(min(threads(), len(chunks)) - 1):
                helpers.append(_pool(os.getpid()).submit(work, timed=False))
        work(timed=True)
    finally:
        chunks.clear()
        for helper in helpers:
            if not helper.cancel():
                helper.result()


def threads() -> int:
    """`MPTBRIDGE_THREADS`, or the cores that this process may use."""
    if (chosen := os.environ.get("MPTBRIDGE_THREADS", "")).isdecimal():
        return max(1, int(chosen))
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _chunk_edges(count: int, cost: np.ndarray[Any, Any]) -> list[int]:
    if not cost.ndim:
        return [*range(0, count, max(1, int(_CHUNK / max(float(cost), 1)))), count]
    return [0, *(np.flatnonzero(np.diff(cost.cumsum() // _CHUNK)) + 1).tolist(), count]


@cache
def _pool(_process: int) -> ThreadPoolExecutor:
    """One for each process: threads do not survive a fork."""
    return ThreadPoolExecutor(thread_name_prefix="mptbridge", max_workers=os.cpu_count())


@cache
def _library() -> ctypes.CDLL:
    """A wheel brings the library. It is compiled again if it is missing or damaged, or a C file has changed."""
    from subprocess import CalledProcessError

    from mptbridge.kernel.build import build

    try:
        return ctypes.CDLL(str(build()))
    except (OSError, CalledProcessError) as error:
        lines = str(getattr(error, "stderr", None) or error).strip().splitlines()
        cause = next((line for line in lines if "error" in line), lines[-1])
        raise InputError(
            f"The compiled part of mptbridge is missing or damaged, and cannot be built here ({cause}). "
            "Install mptbridge again."
        ) from None
