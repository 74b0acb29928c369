"""A conforming simplicial mesh of cells that need not meet face to face.

With the holes filled in, the cells cut each other's faces into convex strata, each the intersection of the
facets through it. Strata are triangulated once each, from low dimension up, so neighbours agree on them. A
stratum is coned from its lowest-numbered vertex (pulling), or from its middle where a hanging node forbids that.
"""

from collections import defaultdict

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from mptbridge.arrays import Floats, Ints, lengths
from mptbridge.clock import tick
from mptbridge.geometry.batch_lp import inscribed_balls
from mptbridge.geometry.mesh import Mesh
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import FLAT, GAP
from mptbridge.geometry.vertices import Cells, vertices_of

Stratum = frozenset[int]
_MOST_ENTRIES = 10_000_000  # vertex numbers, in the simplices of all dimensions


class MeshTooLarge(MemoryError):
    """The mesh would not fit in memory, as happens with many states."""


def triangulate(cells: Cells, holes: Polytopes) -> tuple[Mesh, Ints]:
    """The mesh, and the cell that each simplex lies in. Cells and holes do not overlap, and fill a polytope.

    Where slivers are so thin that no tolerance gives a consistent picture, the mesh has a crack, and its
    sides count as outer facets.
    """
    tiles = Cells.join(cells, Cells.of(holes))
    attempts = []
    for tolerance in (FLAT, 2 * GAP, 10 * FLAT):
        mesh, cell = _triangulate(tiles, len(cells), tolerance)
        cracks = _cracks(mesh, cells)
        attempts.append((cracks, mesh, cell))
        if not cracks:
            break
    return min(attempts, key=lambda attempt: attempt[0])[1:]


def _triangulate(tiles: Cells, count: int, tolerance: float) -> tuple[Mesh, Ints]:
    points = _merge_close(tiles.points, tolerance)
    facets = _facets(tiles, points, tolerance)
    if len(crossings := _contact_corners(tiles, points, facets, tolerance)):
        points = _merge_close(np.r_[points, crossings], tolerance)
        facets = _facets(tiles, points, tolerance)
    strata = _Strata(points, [facet for tile in facets for facet in tile.values()], tolerance)
    n = points.shape[1]
    found = [strata.cone(frozenset().union(*tile.values()), n)[0] for tile in facets[:count]]
    simplices = np.array([simplex for tile in found for simplex in tile], dtype=int).reshape(-1, n + 1)
    cell = np.repeat(np.arange(count), [len(tile) for tile in found])
    vertices = np.array(strata.points)
    # Walls of the bounding box are made exactly flat: those of a constant state must be.
    vertices = np.where(np.abs(np.abs(vertices) - 1) < tolerance, np.sign(vertices), vertices)
    spans = vertices[simplices[:, 1:]] - vertices[simplices[:, :1]]
    solid = np.linalg.svd(spans, compute_uv=False)[:, -1] > 1e-13
    used, simplices = np.unique(simplices[solid], return_inverse=True)
    return Mesh(vertices[used], simplices.reshape(-1, n + 1)), cell[solid]


def _merge_close(points: Floats, tolerance: float) -> Floats:
    pairs = KDTree(points).query_pairs(tolerance, output_type="ndarray")
    links = coo_array((np.ones(len(pairs)), pairs.T), shape=(len(points), len(points)))
    return points[np.unique(connected_components(links, directed=False)[1], return_index=True)[1]]


def _facets(tiles: Cells, points: Floats, tolerance: float) -> list[dict[int, Stratum]]:
    """For each tile and each of its rows, all the points on that facet. A tile that has collapsed has none."""
    facets = []
    for index, H in enumerate(tiles.polytopes):
        tick()
        lower, upper = tiles.lower[index] - tolerance, tiles.upper[index] + tolerance
        near = np.flatnonzero(((points >= lower) & (points <= upper)).all(axis=1))
        heights = points[near] @ H[:, :-1].T - H[:, -1]
        inside = heights.max(axis=1) <= tolerance
        on_row = heights[inside] >= -tolerance
        collapsed = on_row.all(axis=0).any()
        rows = [] if collapsed else np.flatnonzero(on_row.sum(axis=0) >= points.shape[1]).tolist()
        facets.append({row: frozenset(near[inside][on_row[:, row]].tolist()) for row in rows})
    return facets


def _contact_corners(
    tiles: Cells, points: Floats, facets: list[dict[int, Stratum]], tolerance: float
) -> Floats:
    """The vertices of the contacts between facets that have no exact partner. Up to 2-D, none is new."""
    n = points.shape[1]
    found = [np.zeros((0, n))]
    holders = defaultdict(list)
    for tile, rows in enumerate(facets):
        for row, facet in rows.items():
            holders[facet].append(tiles.polytopes.starts[tile] + row)
    single = np.array([rows[0] for rows in holders.values() if len(rows) == 1], dtype=int)
    H, owner = tiles.polytopes.H[single], tiles.polytopes.owner[single]
    for first, opposite in enumerate(KDTree(H).query_ball_point(-H, 100 * tolerance) if n > 2 else ()):
        opposite = np.array([second for second in opposite if second > first], dtype=int)
        if not len(opposite):
            continue
        origin, axes = H[first, :-1] * H[first, -1], np.linalg.svd(H[first : first + 1, :-1])[2][1:].T
        both = tiles.polytopes.take(owner[opposite]).intersect(tiles.polytopes.take(owner[first : first + 1]))
        in_plane = Polytopes(np.c_[both.A @ axes, both.b - both.A @ origin], both.rows)
        contacts = in_plane.keep_rows(lengths(in_plane.A) > 1000 * tolerance).normalise()
        for contact, centre, radius in zip(contacts, *inscribed_balls(contacts, box=2.0 * n), strict=True):
            if radius > tolerance:
                found.append(origin + vertices_of(contact, centre) @ axes.T)
    return np.concatenate(found)


class _Strata:
    def __init__(self, points: Floats, facets: list[Stratum], tolerance: float) -> None:
        self.points, self.tolerance = list(points), tolerance
        self.facets = list(dict.fromkeys(facets))
        self.facets_at: dict[int, list[int]] = defaultdict(list)
        for index, facet in enumerate(self.facets):
            for vertex in facet:
                self.facets_at[vertex].append(index)
        self.entries = 0
        self.ranks: dict[Stratum, int] = {}
        self.done: dict[tuple[Stratum, int], tuple[list[tuple[int, ...]], bool]] = {}

    def cone(self, stratum: Stratum, dimension: int) -> tuple[list[tuple[int, ...]], bool]:
        """The stratum's simplices, and whether they all share its lowest vertex."""
        if len(stratum) <= dimension + 1:
            return [tuple(stratum)] * (len(stratum) == dimension + 1), True
        if not dimension:
            return [(min(stratum),)], True
        if (stratum, dimension) not in self.done:
            tick()
            apex = min(stratum)
            sides = {side: self.cone(side, dimension - 1) for side in self._sides(stratum, dimension)}
            sides = {side: cone for side, cone in sides.items() if cone[0]}
            pulled = all(
                cone[1] if apex in side else self._spans(side | {apex}, dimension)
                for side, cone in sides.items()
            )
            if not pulled:
                apex = len(self.points)
                self.points.append(np.mean([self.points[vertex] for vertex in stratum], axis=0))
            simplices = [
                (*base, apex) for side, cone in sides.items() if apex not in side for base in cone[0]
            ]
            self.entries += len(simplices) * (dimension + 1)
            if self.entries > _MOST_ENTRIES:
                raise MeshTooLarge
            self.done[stratum, dimension] = simplices, pulled
        return self.done[stratum, dimension]

    def _sides(self, stratum: Stratum, dimension: int) -> list[Stratum]:
        """The strata, one dimension down, that bound this one."""
        nearby = {index for vertex in stratum for index in self.facets_at[vertex]}
        cuts = {
            cut for index in nearby if dimension <= len(cut := stratum & self.facets[index]) < len(stratum)
        }
        flat = [
            cut for cut in cuts if not any(cut < other for other in cuts) or self._spans(cut, dimension - 1)
        ]
        # A face that several neighbours share gives way to its parts.
        return [cut for cut in flat if not any(other < cut for other in flat)]

    def _spans(self, vertices: Stratum, dimension: int) -> bool:
        if vertices not in self.ranks:
            points = np.array([self.points[vertex] for vertex in vertices])
            extents = np.linalg.svd(points - points[0], compute_uv=False)
            self.ranks[vertices] = int((extents > self.tolerance).sum())
        return self.ranks[vertices] >= dimension


def _cracks(mesh: Mesh, cells: Cells) -> int:
    """How many outer facets have a cell on both sides."""
    outer = np.bincount(mesh.facet_labels.ravel())[mesh.facet_labels] == 1
    inward = mesh.hat_slopes[outer]
    beyond = mesh.vertices[mesh.facets[outer]].mean(axis=1) - 4 * GAP * inward / lengths(inward)[:, None]
    return int((cells.polytopes.locate(beyond)[1] < GAP).sum())
