"""A union of cells seen from outside: a convex envelope with holes."""

from typing import NamedTuple

import numpy as np

from mptbridge.arrays import Floats, blocks, lengths
from mptbridge.geometry.batch_lp import drop_redundant
from mptbridge.geometry.difference import subtract
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import GAP
from mptbridge.geometry.vertices import Cells


class Outline(NamedTuple):
    envelope: Cells  # one cell
    holes: Polytopes  # disjoint; none for a convex union


def outline(cells: Cells) -> Outline:
    """Describe the union of cells. Cracks narrower than `GAP` are no holes."""
    n = cells.polytopes.dimension
    rows = Polytopes.join(
        cells.polytopes, Polytopes.boxes(cells.lower.min(axis=0), cells.upper.max(axis=0))
    ).H
    outer = supporting_rows(rows, cells.points, GAP / 2)
    envelope = Cells.of(drop_redundant(Polytopes.of([outer], n), GAP / 100))
    if _fills(cells, envelope):
        return Outline(envelope, Polytopes.of([], n))
    pairs = np.zeros(len(cells), dtype=int), np.arange(len(cells))
    return Outline(envelope, subtract(envelope.polytopes, cells.polytopes, pairs, GAP / 2)[0])


def supporting_rows(rows: Floats, points: Floats, tolerance: float) -> Floats:
    """The distinct rows that no point violates by more than `tolerance`."""
    # A few of the points rule out most rows.
    rows = rows[overshoot(rows, points[:: max(1, len(points) // 200)]) <= tolerance]
    rows = rows[np.sort(np.unique(np.round(rows, 9), axis=0, return_index=True)[1])]
    return np.asarray(rows[overshoot(rows, points) <= tolerance])


def overshoot(rows: Floats, points: Floats) -> Floats:
    """The largest violation (m,) of each row among the points."""
    reach = np.empty(len(rows))
    for block in blocks(len(rows), len(points), 5e5):
        reach[block] = (rows[block, :-1] @ points.T).max(axis=1, initial=-np.inf)
    return reach - rows[:, -1]


def _fills(cells: Cells, envelope: Cells) -> bool:
    """A quick test of convexity: the volumes agree, and a cell lies beyond the middle of every inner facet.

    The first finds holes that facets only partly border; the second, holes too small to weigh.
    """
    if abs(cells.volumes.sum() / envelope.volumes[0] - 1) > GAP:
        return False
    probes = []
    for index, H in enumerate(cells.polytopes):
        vertices = cells.vertices(index)
        on_facet = np.abs(H[:, :-1] @ vertices.T - H[:, -1:]) < GAP / 100
        real = (on_facet.sum(axis=1) >= vertices.shape[1]) & (lengths(H[:, :-1]) > 0)
        middles = on_facet[real] @ vertices / on_facet[real].sum(axis=1, keepdims=True)
        probes.append(middles + GAP * H[real, :-1])
    points = np.concatenate(probes)
    points = points[envelope.polytopes.excess(points)[:, 0] < 0]
    return bool((cells.polytopes.locate(points)[1] < GAP / 2).all())
