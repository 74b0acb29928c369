"""Fewer pieces for the same set."""

import numpy as np
from scipy.spatial import KDTree

from mptbridge.arrays import Floats
from mptbridge.clock import tick
from mptbridge.geometry.batch_lp import drop_redundant
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import FLAT
from mptbridge.geometry.vertices import Cells

_MOST_MERGED = 20_000  # planar pieces, which take a few seconds


def merged(pieces: Polytopes, tolerance: float) -> Polytopes:
    """The same union in fewer pieces, where vertices are cheap enough to find them."""
    if len(pieces) * 4.0 ** max(0, pieces.dimension - 2) > _MOST_MERGED:
        return pieces
    return merge_convex(Cells.tidy(pieces), tolerance)


def merge_convex(cells: Cells, tolerance: float = FLAT) -> Polytopes:
    """Greedily join cells that share a facet and whose union is convex, to within `tolerance`.

    Rows must be irredundant.
    """
    rows = dict(enumerate(cells.polytopes))
    points = {index: cells.vertices(index) for index in rows}
    neighbours: dict[int, set[int]] = {index: set() for index in rows}
    for first, second in _facing(cells, tolerance):
        neighbours[first].add(second)
        neighbours[second].add(first)
    waiting = list(rows)[::-1]
    while waiting:
        tick()
        index = waiting.pop()
        for other in sorted(neighbours.get(index, ())):
            joined = _joined(rows[index], points[index], rows[other], points[other], tolerance)
            if joined is None:
                continue
            rows[index], points[index] = joined, np.concatenate([points[index], points.pop(other)])
            del rows[other]
            for third in neighbours.pop(other):
                neighbours[third].discard(other)
                if third != index:
                    neighbours[third].add(index)
                    neighbours[index].add(third)
            waiting.append(index)
            break
    return drop_redundant(Polytopes.of(rows.values(), cells.polytopes.dimension), tolerance / 10)


def _facing(cells: Cells, tolerance: float) -> list[list[int]]:
    """Pairs of cells whose boxes touch and that have a wall in common, seen from both sides."""
    if len(cells) < 2:
        return []
    H, owner = cells.polytopes.H, cells.polytopes.owner
    walls = KDTree(H).sparse_distance_matrix(KDTree(-H), tolerance, p=np.inf, output_type="ndarray")
    first, second = owner[walls["i"]], owner[walls["j"]]
    first, second = first[first < second], second[first < second]
    apart = np.maximum(cells.lower[first] - cells.upper[second], cells.lower[second] - cells.upper[first])
    pairs: list[list[int]] = np.c_[first, second][apart.max(axis=1) <= tolerance].tolist()
    return pairs


def _joined(
    H: Floats, points: Floats, other_H: Floats, other_points: Floats, tolerance: float
) -> Floats | None:
    """The union's rows, if the only rows that exclude the other's vertices are the two sides of one wall."""
    wall = (H[:, :-1] @ other_points.T).max(axis=1) > H[:, -1] + tolerance
    if not wall.any() or np.abs(H[wall] - H[wall][0]).max() > tolerance:
        return None
    other_wall = (other_H[:, :-1] @ points.T).max(axis=1) > other_H[:, -1] + tolerance
    if not other_wall.any() or np.abs(other_H[other_wall] + H[wall][0]).max() > tolerance:
        return None
    return np.concatenate([H[~wall], other_H[~other_wall]])
