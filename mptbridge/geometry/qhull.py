"""Convex hulls and bordering facets by Qhull, within the limits on time and memory.

Qhull cannot be interrupted, and many points in many dimensions take it minutes and gigabytes. Such calls run in
a child process, which can be stopped and whose memory can be capped.
"""

import os
import pickle
import subprocess
import sys
from math import comb
from typing import NamedTuple, cast

import numpy as np
from numpy.linalg import LinAlgError
from scipy.spatial import ConvexHull, QhullError

from mptbridge.arrays import Floats, Ints
from mptbridge.clock import OutOfTime, remaining, tick
from mptbridge.errors import MAX_QHULL_BYTES

_MANY_FACETS = 5e5  # about a second's work, since the estimate runs high
_LONGEST_WAIT = 1e6  # seconds; more would overflow the system's timer
_CHILD = """
import contextlib, pickle, sys
sys.path[:], points, joggle, most_bytes = pickle.load(sys.stdin.buffer)
from mptbridge.geometry.qhull import _run
with contextlib.suppress(ImportError, ValueError):
    import resource
    resource.setrlimit(resource.RLIMIT_DATA, (most_bytes, most_bytes))
pickle.dump(_run(points, joggle), sys.stdout.buffer)
"""
_FEW_ROWS = 24


class Facets(NamedTuple):
    simplices: Ints  # (f, n): numbers of points
    equations: Floats  # (f, n + 1): `normal @ x + offset <= 0` inside
    volume: float


def convex_hull(points: Floats, *, joggle: bool = False) -> Facets:
    """The points are joggled on request, or if rounding defeats Qhull. If that fails too: `LinAlgError`."""
    tick()
    if _likely_facets(*points.shape) < _MANY_FACETS:
        return _run(points, joggle)
    try:
        child = subprocess.run(
            [sys.executable, "-P", "-c", _CHILD],
            input=pickle.dumps((sys.path, points, joggle, MAX_QHULL_BYTES)),
            env=os.environ
            | {"OPENBLAS_NUM_THREADS": "1"},  # each thread's buffer would count towards the cap
            capture_output=True,
            timeout=remaining() if remaining() < _LONGEST_WAIT else None,
        )
    except subprocess.TimeoutExpired:
        raise OutOfTime from None
    if child.returncode:
        message = child.stderr.decode(errors="replace")
        raise (MemoryError if child.returncode < 0 or "memory" in message.lower() else LinAlgError)(message)
    return cast("Facets", pickle.loads(child.stdout))


def _run(points: Floats, joggle: bool) -> Facets:
    try:
        hull = ConvexHull(points, qhull_options="QJ" if joggle else "Qt Q12" + " Qx" * (points.shape[1] > 4))
    except QhullError:
        try:
            hull = ConvexHull(points, qhull_options="QJ")
        except QhullError as error:
            raise LinAlgError(str(error)) from None
    return Facets(hull.simplices, hull.equations, hull.volume)


def _likely_facets(points: int, n: int) -> float:
    """McMullen's upper bound or, if that is less, the count for points in general position on a sphere."""
    if points <= n:
        return 0
    most = comb(points - (n + 1) // 2, n // 2) + comb(points - n // 2 - 1, (n - 1) // 2)
    return min(most, points * 5.0 ** (n - 3) * max(1, 1.7 ** (n - 5)))


def bordering_rows(H: Floats, inside: Floats) -> tuple[Ints, Ints]:
    """Pairs (row, other row), sorted, that include all whose facets share a ridge. Qhull finds them where it pays."""
    m, n = len(H), len(inside)
    if m <= _FEW_ROWS or not 1 < n < 5:
        row, other = np.nonzero(~np.eye(m, dtype=bool))
        return row, other
    polars = H[:, :-1] / (H[:, -1] - H[:, :-1] @ inside)[:, None]
    corners = convex_hull(np.linalg.qr(polars)[0]).simplices.astype(int)
    keys = [(corners[:, :, None] * m + corners[:, None, :]).ravel()]
    keys += [row * m + np.arange(m) for row in np.setdiff1d(np.arange(m), corners)]
    row, other = np.divmod(np.unique(np.concatenate(keys)), m)
    return row[row != other], other[row != other]
