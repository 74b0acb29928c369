"""A planar loop as polygons: the domain, a cell for each extreme of each law, and the flow across segments."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import shapely

from mptbridge.arrays import Floats, Ints, apply, blocks, lengths
from mptbridge.clock import tick
from mptbridge.geometry.batch_lp import drop_redundant, has_interior
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import CLEARANCE, FLAT, GAP
from mptbridge.geometry.vertices import Cells
from mptbridge.search.modes import Modes

REACH = 3 * GAP  # a law counts this far beyond its cell: a little more than the checker assumes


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


class Passages(NamedTuple):
    """Ray k is in a cell for `enter <= t <= leave`, where the velocity is `velocity + t change`."""

    ray: Ints
    enter: Floats
    leave: Floats
    velocity: Floats
    change: Floats


def left_of(directions: Floats) -> Floats:
    return np.asarray(directions[..., ::-1] * (-1.0, 1.0))


def passages(plane: Plane, starts: Floats, directions: Floats, ends: Floats) -> Passages:
    """Every stretch of the rays `start + t direction`, `0 <= t <= end`, that lies in one cell."""
    cells = plane.cells
    tips = starts + ends[:, None] * directions
    low, high = np.minimum(starts, tips) - 100 * REACH, np.maximum(starts, tips) + 100 * REACH
    ray, cell = np.nonzero(
        (low[:, :1] <= cells.upper[:, 0])
        & (low[:, 1:] <= cells.upper[:, 1])
        & (high[:, :1] >= cells.lower[:, 0])
        & (high[:, 1:] >= cells.lower[:, 1])
    )
    counts = cells.polytopes.rows[cell]
    H, of_row, first = (
        cells.polytopes.H[cells.polytopes.rows_of(cell)],
        ray.repeat(counts),
        counts.cumsum() - counts,
    )
    room = H[:, 2] + REACH - H[:, 0] * starts[of_row, 0] - H[:, 1] * starts[of_row, 1]
    rate = H[:, 0] * directions[of_row, 0] + H[:, 1] * directions[of_row, 1]
    limit = room / np.where(rate == 0, 1e-200, rate)
    enter = np.maximum(np.maximum.reduceat(np.where(rate < 0, limit, 0), first), 0)
    leave = np.minimum(np.minimum.reduceat(np.where(rate < 0, np.inf, limit), first), ends[ray])
    met = enter <= leave
    ray, cell = ray[met], cell[met]
    change = np.einsum("kij,kj->ki", plane.A[cell], directions[ray])
    return Passages(ray, enter[met], leave[met], plane.at(starts[ray], cell), change)


def leftward_speed(plane: Plane, starts: Floats, ends: Floats) -> Floats:
    """The least speed at which any law crosses each segment from right to left."""
    spans = lengths(ends - starts)
    directions, least = (ends - starts) / spans[:, None], np.full(len(starts), np.inf)
    for block in blocks(len(starts), len(plane.cells)):
        tick()
        found = passages(plane, starts[block], directions[block], spans[block])
        normals = left_of(directions[block])[found.ray]
        for t in (found.enter, found.leave):
            np.minimum.at(
                least[block], found.ray, (normals * (found.velocity + t[:, None] * found.change)).sum(1)
            )
    return least
