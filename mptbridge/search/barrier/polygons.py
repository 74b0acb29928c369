"""The search in the plane: cut the domain along polylines, and keep the faces from which no flow leads outside.

The safe set is bounded by the domain's own edges, by trajectories that graze those edges, by the stable
manifolds of saddles, and by jumps from which the flow parts. The polylines follow the trajectories ever more closely.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order

from mptbridge.arrays import Floats, dot, lengths
from mptbridge.checker.barriers import MeshBarrier, PlaneBarrier
from mptbridge.clock import announce
from mptbridge.geometry.merge import merge_convex
from mptbridge.geometry.mesh import Mesh, split_edges
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import ROUNDING
from mptbridge.geometry.vertices import Cells
from mptbridge.search.barrier.trajectories import (
    CellEdges,
    Plane,
    grazing_points,
    left_of,
    leftward_speed,
    rings_of,
    saddle_seeds,
    trace_polylines,
)
from mptbridge.search.incumbent import Proposal
from mptbridge.search.modes import Modes

_DEVIATIONS = 2e-3 / 8.0 ** np.arange(6)  # of a segment from its trajectory, stage by stage
_MOST_CORNERS = 3000
_PRICE = 1.5e-5  # of a corner, as a share of the area: refinement stops when the last gain is worth less


def invariant_polygons(modes: Modes, speed: float) -> Iterator[Proposal]:
    """`speed` is typical of the flow."""
    plane = Plane.of(modes)
    if (domain := plane.domain).is_empty:
        return
    edges, area = CellEdges.of(plane), 0.0
    for deviation in _DEVIATIONS:
        margin = speed * max(deviation / 10, 1e-7)
        outlines, seeds, sides = grazing_points(plane, domain, margin)
        repelling = edges.repelling_stretches(margin)
        saddles = np.r_[saddle_seeds(plane, margin), edges.sliding_saddles(margin)]
        two_sided = np.concatenate([saddles, *repelling[:, 1:3]])
        two_sided = two_sided[np.unique(two_sided.round(10), axis=0, return_index=True)[1]]
        seeds = np.r_[seeds, two_sided, two_sided]
        sides = np.r_[sides, np.repeat([1.0, -1.0], len(two_sided))]
        polylines = trace_polylines(plane, seeds, sides, deviation, margin)
        shape = _enclosed(plane, domain, [*outlines, *repelling, *polylines], margin)
        shape = _without_notches(plane, domain, shape, margin)
        corners = shapely.get_num_coordinates(shape)
        announce("tracing trajectories", cells=corners)
        if shape.area > area:
            yield propose_polygon(shape)
        if abs(shape.area - area) < _PRICE * corners * area or corners > _MOST_CORNERS:
            return
        area = max(area, shape.area)


def _without_notches(plane: Plane, domain: Any, shape: Any, margin: float) -> Any:
    """Bridge the notches where polylines cross, wherever the bridge is inward too: more area and fewer pieces."""
    for parity in (0, 1) * 4:
        polygons = []
        for part in shapely.get_parts(shape):
            rings = []
            for ring in rings_of(part):
                corner = np.arange(1 + parity, len(ring) - 1, 2)
                before, at, after = ring[corner - 1], ring[corner], ring[corner + 1]
                notch = np.flatnonzero((dot(left_of(at - before), after - at) < 0) & (len(ring) > 8))
                notch = notch[leftward_speed(plane, before[notch], after[notch]) > margin / 2]
                filling = shapely.polygons(np.stack([before, at, after], axis=1)[notch])
                rings.append(np.delete(ring, corner[notch[shapely.contains(domain, filling)]], axis=0))
            polygons.append(shapely.Polygon(rings[0], rings[1:]))
        if (bridged := shapely.MultiPolygon(polygons)).is_valid:
            shape = bridged
    return shape


def _enclosed(plane: Plane, domain: Any, lines: list[Floats], margin: float) -> Any:
    """The union of the faces between the lines from which no chain of edges with outflow leads out of the domain."""
    noded = shapely.union_all([shapely.linestrings(line) for line in lines])
    faces = shapely.orient_polygons(shapely.get_parts(shapely.polygonize([noded])))
    faces = faces[shapely.contains(domain, shapely.point_on_surface(faces))]
    rings, face_of_ring = shapely.get_rings(faces, return_index=True)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    along = np.flatnonzero(ring[1:] == ring[:-1])
    starts, ends, face = points[along], points[along + 1], face_of_ring[ring[along]]
    outflow = ~(leftward_speed(plane, starts, ends) > margin / 2)

    outside = len(faces)
    owner = dict(zip(map(tuple, np.c_[starts, ends].tolist()), face.tolist(), strict=True))
    beyond = [owner.get(tuple(edge), outside) for edge in np.c_[ends, starts][outflow].tolist()]
    links = np.array(beyond, int), face[outflow]
    upstream = coo_array((np.ones(len(beyond)), links), shape=(outside + 1,) * 2)
    unsafe = breadth_first_order(upstream.tocsr(), outside, return_predecessors=False)[1:]
    return shapely.union_all(np.delete(faces, unsafe))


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


def _signed_distance(shape: Any) -> MeshBarrier:
    """A barrier that is 0 on the outline, and the signed distance from it at the other vertices."""
    surround = shapely.box(-1.1, -1.1, 1.1, 1.1)
    inner, outer = _triangles(shape), _triangles(surround.difference(shape))
    corners, numbers = np.unique(np.r_[inner, outer].reshape(-1, 2), axis=0, return_inverse=True)
    mesh = Mesh(corners, numbers.reshape(-1, 3))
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
    triangles = list(_triangles(shape))
    return merge_convex(Cells.with_vertices(Polytopes.of(map(_rows, triangles), 2), triangles), ROUNDING)


def _rows(ring: Floats) -> Floats:
    """The rows of the convex polygon with these vertices, anticlockwise."""
    edges = np.roll(ring, -1, axis=0) - ring
    normals = -left_of(edges) / lengths(edges)[:, None]
    return np.asarray(np.c_[normals, dot(normals, ring)])
