"""The volumes of a set and of the domain: exact where vertices are cheap, and else by sampling."""

from contextlib import suppress
from math import comb
from typing import NamedTuple

import numpy as np

from mptbridge.checker.bounds import Boxed, close_pairs
from mptbridge.clock import OutOfWork, work_limit
from mptbridge.geometry.batch_lp import bounding_boxes, extents
from mptbridge.geometry.difference import TooIntricate, subtract
from mptbridge.geometry.location import Index
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import FLAT
from mptbridge.geometry.vertices import Cells
from mptbridge.geometry.window import Window
from mptbridge.model.partition import Partition

_MOST_VERTICES = 2e5  # by the upper bound theorem, with each polytope counting as at least 100
_HITS, _MOST_DRAWS = 50_000, 2_000_000


class Volume(NamedTuple):
    value: float
    error: float = 0.0  # one standard error; 0 if the value is exact


def volume_of_union(pieces: Polytopes, like: Window) -> Volume:
    """The pieces have unit normals and may overlap. `like` has walls that suit their shape."""
    if not len(pieces):
        return Volume(0.0)
    with suppress(OutOfWork, TooIntricate, np.linalg.LinAlgError), work_limit(0.3):
        if _few_vertices(pieces) and _few_vertices(parts := _disjoint(pieces)):
            return Volume(float(Cells.tidy(parts, FLAT / 1000).volumes.sum()))
    lower, upper = extents(pieces, like.axes)
    window = (
        Window.around(pieces) if len(pieces) == 1 else Window(like.axes, lower.min(axis=0), upper.max(axis=0))
    )
    index, random, hits, draws = Index(pieces), np.random.default_rng(0), 0, 0
    with suppress(OutOfWork), work_limit(1.0):
        while hits < _HITS and draws < _MOST_DRAWS:
            hits, draws = hits + int((index.first(window.draw(20_000, random)) >= 0).sum()), draws + 20_000
    share = hits / max(1, draws)
    return Volume(share * window.volume, window.volume * np.sqrt(hits * (1 - share) + 1) / max(1, draws))


def domain_volume(partition: Partition) -> Volume:
    envelope = partition.envelope
    like = Window.around(envelope)
    # Facets alone can hide a gap that borders on only part of them.
    if partition.convex:
        points = like.draw(20_000, np.random.default_rng(0))
        index = partition.index if partition.cells is partition.regions else Index(partition.cells)
        if (index.first(points[envelope.locate(points)[1] < 0], 10 * partition.tolerance) >= 0).all():
            return volume_of_union(envelope, like)
    return volume_of_union(partition.cells.take(partition.solid), like)


def _few_vertices(pieces: Polytopes) -> bool:
    n = pieces.dimension
    most = (
        comb(max(m - (n + 1) // 2, 0), n // 2) + comb(max(m - n // 2 - 1, 0), (n - 1) // 2)
        for m in pieces.rows.tolist()
    )
    return sum(max(count, 100) for count in most) <= _MOST_VERTICES


def _disjoint(pieces: Polytopes) -> Polytopes:
    boxed = Boxed(pieces.inflate(-FLAT), *bounding_boxes(pieces))
    first, second = close_pairs(boxed, boxed)
    return subtract(pieces, pieces, (first[first > second], second[first > second]))[0]
