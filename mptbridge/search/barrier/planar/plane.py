"""A planar loop as polygons: the domain, and a cell for each extreme of each law."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from mptbridge.arrays import Floats, Ints, apply
from mptbridge.geometry.batch_lp import drop_redundant, has_interior
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import CLEARANCE, FLAT, GAP
from mptbridge.geometry.vertices import Cells
from mptbridge.search.modes import Modes


@dataclass(frozen=True, eq=False)
class Plane:
    """In cell i the derivative may be `A[i] z + a[i]`. Where cells overlap, it lies in the hull of those."""

    cells: Cells
    A: Floats
    a: Floats
    domain: Any  # a shapely shape, a little within the states that keep all limits

    @staticmethod
    def of(modes: Modes) -> "Plane":
        partition = modes.partition
        box = Polytopes.boxes(np.full(2, -1.01), np.full(2, 1.01))
        areas, (law, offsets) = modes.areas.intersect(box), modes.extremes
        area, solid = law // modes.vertices, has_interior(areas)
        cells = Cells.of(drop_redundant(areas.take(solid)))
        used = solid[area]

        same = partition.cells is partition.regions and not modes.overlapping
        closed = shapely.union_all(_grown(cells if same else Cells.tidy(partition.cells), GAP / 2))
        if modes.overlapping:
            # Those along the domain's edge are wider than a line only where there is noise.
            obstacles = Cells.tidy(modes.obstacles.intersect(box), 10 * partition.tolerance + FLAT)
            closed = shapely.difference(closed, shapely.union_all(_grown(obstacles, GAP / 2)))
        domain = shapely.simplify(shapely.buffer(closed, -CLEARANCE, join_style="mitre"), GAP)
        return Plane(
            cells.take(np.cumsum(solid)[area[used]] - 1), modes.laws.A[law[used]], offsets[used], domain
        )

    def at(self, points: Floats, cell: Ints) -> Floats:
        """The law of `cell[k]` at `points[k]`."""
        return apply(self.A[cell], points) + self.a[cell]


def polygons_of(cells: Cells) -> Any:
    return shapely.convex_hull(shapely.multipoints(cells.points, indices=cells.owner))


def _grown(cells: Cells, distance: float) -> Any:
    return (
        shapely.buffer(polygons_of(cells), distance, join_style="mitre", mitre_limit=2) if len(cells) else []
    )
