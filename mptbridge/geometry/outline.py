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
    outer = rows[_reach(rows, cells.points) <= rows[:, -1] + GAP / 2]
    outer = outer[np.sort(np.unique(np.round(outer, 9), axis=0, return_index=True)[1])]
    envelope = Cells.of(drop_redundant(Polytopes.of([outer], n), GAP / 100))
    if _fills(cells, envelope):
        return Outline(envelope, Polytopes.of([], n))
    largest_first = np.argsort(-cells.volumes, kind="stable")
    pairs = np.zeros(len(cells), dtype=int), largest_first
    return Outline(envelope, subtract(envelope.polytopes, cells.polytopes, pairs, GAP / 2)[0])


def _reach(rows: Floats, points: Floats) -> Floats:
    """How far the points reach along each normal, or enough of that to pass the row's offset."""
    reach = (rows[:, :-1] @ points[:: max(1, len(points) // 200)].T).max(axis=1)
    undecided = np.flatnonzero(reach <= rows[:, -1] + GAP)
    for block in blocks(len(undecided), len(points)):
        reach[undecided[block]] = (rows[undecided[block], :-1] @ points.T).max(axis=1)
    return np.asarray(reach)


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
