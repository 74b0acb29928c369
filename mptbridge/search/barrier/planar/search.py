"""Cut the domain along polylines, and keep the faces from which no flow leads outside.

The safe set is bounded by the domain's own edges, by trajectories that graze those edges, by the stable
manifolds of saddles, and by jumps from which the flow parts. The polylines follow the trajectories ever more closely.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order

from mptbridge.arrays import Floats, dot
from mptbridge.clock import announce
from mptbridge.search.barrier.planar.plane import Plane, left_of, leftward_speed
from mptbridge.search.barrier.planar.polylines import trace_polylines
from mptbridge.search.barrier.planar.seeds import CellEdges, grazing_points, saddle_seeds
from mptbridge.search.barrier.planar.shapes import propose_polygon, rings_of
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
        two_sided = np.concatenate(
            [saddle_seeds(plane, margin), edges.sliding_saddles(margin), *repelling[:, 1:3]]
        )
        two_sided = two_sided[np.unique(two_sided.round(10), axis=0, return_index=True)[1]]
        seeds, sides = (
            np.r_[seeds, two_sided, two_sided],
            np.r_[sides, np.repeat([1.0, -1.0], len(two_sided))],
        )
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
    upstream = coo_array(
        (np.ones(len(beyond)), (np.array(beyond, int), face[outflow])), shape=(outside + 1,) * 2
    )
    unsafe = breadth_first_order(upstream.tocsr(), outside, return_predecessors=False)[1:]
    return shapely.union_all(np.delete(faces, unsafe))
