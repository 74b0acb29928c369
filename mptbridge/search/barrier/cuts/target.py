"""The states that a set should hold, as a measure of what each cut costs.

Everything is relative to a centre inside the set. A row is its polar p, for `p x <= 1`, and the gauge of a state is
the largest `p x`. Each point x stands for an equal volume: the thin cone from the centre to x. A gauge g > 1 at x
leaves the share g^-n of that cone.
"""

from typing import Any

import numpy as np

from mptbridge import kernel
from mptbridge.arrays import Floats, Ints, Mask, dot
from mptbridge.geometry.polytopes import Polytopes

_BLOCK = 64  # as in target.c


class Target:
    def __init__(self, points: Floats) -> None:
        self._count, self._n = points.shape
        self._points = _blocks(points)
        self._gauges = np.ones((len(self._points), 1, _BLOCK), dtype=np.float32)

    @property
    def held(self) -> float:
        """The share that the cuts so far have left."""
        return float((self._gauges.ravel()[: self._count].astype(float) ** -self._n).mean())

    def cut(self, polars: Floats) -> None:
        _raise_gauges(self._points, polars, self._gauges)

    def deepest_affordable(self, polars: Floats, price: float) -> tuple[Ints, Floats]:
        """Of each series of ever deeper cuts (k, steps, n), the last that loses at most the share `price`, or else
        the first. Also what it loses."""
        count, steps, n = polars.shape
        chosen, excess, unit = np.empty(count, np.int64), np.empty(count), n / self._count
        arguments = _fields(self._points / self._gauges), polars, steps, price / unit, chosen, excess
        kernel.run("deepest_affordable", count, self._points.size, *arguments)
        return chosen, excess * unit


def polytope_of(polars: Floats) -> Polytopes:
    return Polytopes.of([np.c_[polars, np.ones(len(polars))]], polars.shape[1]).normalise()


def gauge(polars: Floats, points: Floats) -> Floats:
    """In single precision, and at least 0."""
    blocks = _blocks(points)
    gauges = np.zeros((len(blocks), 1, _BLOCK), dtype=np.float32)
    _raise_gauges(blocks, polars, gauges)
    return gauges.ravel()[: len(points)].astype(float)


def distinct_cuts(polars: Floats, points: Floats) -> Mask:
    """Cut k removes `points[k]`. Leave it out if an earlier one that is kept goes a third as deep there."""
    kept, levels = np.empty(len(polars), dtype=bool), 1 + (dot(polars, points) - 1) / 3
    kernel.run("distinct_cuts", 1, len(polars) * polars.size / 4, polars, points, levels, *polars.shape, kept)
    return kept


def _blocks(points: Floats) -> Any:
    padded = np.zeros((len(points) + -len(points) % _BLOCK, points.shape[1]), dtype=np.float32)
    padded[: len(points)] = points
    return np.ascontiguousarray(padded.reshape(-1, _BLOCK, points.shape[1]).transpose(0, 2, 1))


def _fields(blocks: Any) -> tuple[Any, int, int]:
    return blocks, *blocks.shape[:2]


def _raise_gauges(blocks: Any, polars: Floats, gauges: Any) -> None:
    cost = _BLOCK * polars.size / 4
    kernel.run("find_gauges", len(blocks), cost, _fields(blocks), polars, len(polars), gauges)
