"""Keep the time limit where one call of Qhull can take minutes: many rows in many dimensions.

Qhull cannot be interrupted, so such calls run in a child process, which can be.
"""

import pickle
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from math import comb
from operator import attrgetter
from typing import TypeVar, cast

from mptbridge.arrays import Floats
from mptbridge.clock import OutOfTime, remaining, tick
from mptbridge.errors import InputError
from mptbridge.geometry.vertices import Cells

T = TypeVar("T")

_MANY_VERTICES = 5e5  # about a second's work, since the estimate runs high
_LONGEST_WAIT = 1e6  # seconds; more would overflow the system's timer
_CHILD = """
import pickle, sys
sys.path[:] = pickle.load(sys.stdin.buffer)
pickle.dump(pickle.load(sys.stdin.buffer)(), sys.stdout.buffer)
"""


def stoppable(work: Callable[[], T], rows: int, dimension: int) -> T:
    """The value of `work`, which can be pickled and enumerates polytopes of up to this many rows."""
    if _likely_vertices(int(rows), dimension) < _MANY_VERTICES:
        return work()
    tick()
    try:
        child = subprocess.run(
            [sys.executable, "-P", "-c", _CHILD],
            input=pickle.dumps(sys.path) + pickle.dumps(work),
            capture_output=True,
            timeout=remaining() if remaining() < _LONGEST_WAIT else None,
        )
    except subprocess.TimeoutExpired:
        raise OutOfTime from None
    if child.returncode:
        cause = child.stderr.decode(errors="replace").strip().rpartition("\n")[2] or "the process was killed"
        raise InputError(
            f"The vertices of a polytope with {rows} rows in {dimension} states could not be found ({cause}). "
            "Free some memory, or give a system with fewer states."
        )
    return cast("T", pickle.loads(child.stdout))


def volumes_of(cells: Cells) -> Floats:
    """`cells.volumes`, which is cached as usual."""
    if "volumes" not in vars(cells):
        rows, n = cells.polytopes.rows.max(initial=0), cells.polytopes.dimension
        vars(cells)["volumes"] = stoppable(partial(attrgetter("volumes"), cells), rows, n)
    return cells.volumes


def _likely_vertices(rows: int, n: int) -> float:
    """McMullen's upper bound or, if that is less, the count for rows in general position on a sphere."""
    if rows <= n:
        return 0
    most = comb(rows - (n + 1) // 2, n // 2) + comb(rows - n // 2 - 1, (n - 1) // 2)
    return min(most, rows * 5.0 ** (n - 3) * max(1, 1.7 ** (n - 5)))
