"""From a polygon to a barrier and to convex pieces."""

from typing import Any

import numpy as np
import shapely

from mptbridge.arrays import Floats, Ints, dot, lengths
from mptbridge.checker.barriers import MeshBarrier, PlaneBarrier
from mptbridge.geometry.mesh import Mesh, split_edges
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import ROUNDING
from mptbridge.search.barrier.planar.plane import left_of
from mptbridge.search.incumbent import Proposal


def rings_of(shape: Any) -> list[Floats]:
    """The closed outlines, each with the shape on its left."""
    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(shape)))
    return [shapely.get_coordinates(ring) for ring in rings]


def propose_polygon(shape: Any) -> Proposal:
    shape = shapely.simplify(shape, ROUNDING)
    parts = shapely.get_parts(shape)
    if (shapely.area(shapely.convex_hull(parts)) - shapely.area(parts) < ROUNDING).all():
        pieces = Polytopes.of((_rows(ring[:-1]) for ring in rings_of(shapely.convex_hull(parts))), 2)
        centres = shapely.get_coordinates(shapely.centroid(parts))
        return Proposal(shape.area, lambda: pieces, tuple(map(PlaneBarrier, pieces, centres)))
    return Proposal(shape.area, lambda: _convex_pieces(shape), (_signed_distance(shape),))


def _triangles(shape: Any) -> Floats:
    """(s, 3, 2), anticlockwise."""
    triangles = shapely.orient_polygons(shapely.get_parts(shapely.constrained_delaunay_triangles(shape)))
    return np.asarray(shapely.get_coordinates(triangles).reshape(-1, 4, 2)[:, :3])


def _numbered(triangles: Floats) -> tuple[Floats, Ints]:
    vertices, simplices = np.unique(triangles.reshape(-1, 2), axis=0, return_inverse=True)
    return vertices, simplices.reshape(-1, 3)


def _signed_distance(shape: Any) -> MeshBarrier:
    """A barrier that is 0 on the outline, and the signed distance from it at the other vertices."""
    surround = shapely.box(-1.1, -1.1, 1.1, 1.1)
    inner, outer = _triangles(shape), _triangles(surround.difference(shape))
    mesh = Mesh(*_numbered(np.r_[inner, outer]))
    signs = np.repeat([1.0, -1.0], [len(inner), len(outer)])
    # Every corner is on the outline so far. Halving the other edges gives each triangle a sign.
    one_sided = np.bincount(mesh.facet_labels.ravel(), signs.repeat(3))[mesh.facet_labels] != 0
    refined = split_edges(mesh, mesh.facets[one_sided], np.full(one_sided.sum(), 0.5))
    lone = ~one_sided.any(axis=1)[refined.parent]
    fans = refined.mesh.facets[lone]
    middles = len(refined.mesh.vertices) + np.arange(len(fans)).repeat(3)
    vertices = np.r_[refined.mesh.vertices, refined.mesh.corners[lone].mean(axis=1)]
    simplices = np.r_[refined.mesh.simplices[~lone], np.c_[fans.reshape(-1, 2), middles]]
    side = np.zeros(len(vertices))
    side[simplices] = np.r_[signs[refined.parent[~lone]], signs[refined.parent[lone]].repeat(3)][:, None]
    side[: len(mesh.vertices)] *= np.abs(mesh.vertices).max(axis=1) > 1.05
    distances = shapely.distance(shape.boundary, shapely.points(vertices)).clip(ROUNDING)
    return MeshBarrier(Mesh(vertices, simplices), side * distances)


def _convex_pieces(shape: Any) -> Polytopes:
    """Triangulate, then remove every diagonal whose two ends stay convex (Hertel and Mehlhorn)."""
    vertices, simplices = _numbered(_triangles(shape))
    points = (vertices[:, 0] + 1j * vertices[:, 1]).tolist()
    after, before = {}, {}  # for each directed edge, the vertices that follow and precede it in its piece
    for corners in simplices.tolist():
        for k in range(3):
            after[corners[k - 2], corners[k - 1]] = before[corners[k - 2], corners[k - 1]] = corners[k]

    def convex(first: int, middle: int, last: int) -> bool:
        return bool(((points[middle] - points[first]).conjugate() * (points[last] - points[middle])).imag > 0)

    diagonals = [(a, b) for a, b in after if a < b and (b, a) in after]
    for a, b in sorted(diagonals, key=lambda edge: -abs(points[edge[0]] - points[edge[1]])):
        joints = (before[a, b], a, after[b, a]), (before[b, a], b, after[a, b])
        if all(convex(*joint) for joint in joints):
            for first, middle, last in joints:
                after[first, middle], before[middle, last] = last, first
            del after[a, b], after[b, a]
    pieces = []
    while after:
        ring = list(next(iter(after)))
        while (ring[-2], ring[-1]) in after:
            ring.append(after.pop((ring[-2], ring[-1])))
        pieces.append(_rows(vertices[ring[:-2]]))
    return Polytopes.of(pieces, 2)


def _rows(ring: Floats) -> Floats:
    """The rows of the convex polygon with these vertices, anticlockwise."""
    edges = np.roll(ring, -1, axis=0) - ring
    normals = -left_of(edges) / lengths(edges)[:, None]
    return np.asarray(np.c_[normals, dot(normals, ring)])
