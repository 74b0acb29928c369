"""The flow in the plane: its speed across segments, and polylines along the trajectories that bound the safe set.

A polyline follows a trajectory backwards from a seed, tilted so that the flow crosses it one way only.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import shapely

from mptbridge.arrays import Floats, Ints, Mask, apply, blocks, dot, lengths, starts_of
from mptbridge.clock import tick
from mptbridge.geometry.batch_lp import drop_redundant, has_interior
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import CLEARANCE, FLAT, GAP
from mptbridge.geometry.vertices import Cells
from mptbridge.search.modes import Modes

REACH = 3 * GAP  # a law counts this far beyond its cell: a little more than the checker assumes
_SHORTEST = 100 * CLEARANCE  # stretch of a cell's edge that gives seeds
_LONGEST = 0.5  # segment of a polyline
_WIDEST_TILT = 0.2
_MOST_STEPS = 4000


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
        cell = np.cumsum(solid)[area[used]] - 1
        return Plane(cells.take(cell), modes.laws.A[law[used]], offsets[used], domain)

    def at(self, points: Floats, cell: Ints) -> Floats:
        """The law of `cell[k]` at `points[k]`."""
        return apply(self.A[cell], points) + self.a[cell]


def polygons_of(cells: Cells) -> Any:
    return shapely.convex_hull(shapely.multipoints(cells.points, indices=cells.owner))


def rings_of(shape: Any) -> list[Floats]:
    """The closed outlines, each with the shape on its left."""
    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(shape)))
    return [shapely.get_coordinates(ring) for ring in rings]


def _grown(cells: Cells, distance: float) -> Any:
    polygons = polygons_of(cells) if len(cells) else []
    return shapely.buffer(polygons, distance, join_style="mitre", mitre_limit=2)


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
    H = cells.polytopes.H[cells.polytopes.rows_of(cell)]
    of_row, first = ray.repeat(counts), starts_of(counts)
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
            speeds = dot(normals, found.velocity + t[:, None] * found.change)
            np.minimum.at(least[block], found.ray, speeds)
    return least


def grazing_points(plane: Plane, domain: Any, margin: float) -> tuple[list[Floats], Floats, Floats]:
    """Where inflow begins or ends along the outlines: the outlines through those points, the points, and sides."""
    outlines, seeds, sides = [], [np.zeros((0, 2))], [np.zeros(0)]
    for ring in rings_of(domain):
        spans = lengths(np.diff(ring, axis=0))
        directions = np.diff(ring, axis=0) / spans[:, None]
        edge, enter, leave, velocity, change = passages(plane, ring[:-1], directions, spans)
        normals = left_of(directions)[edge]
        with np.errstate(all="ignore"):
            root = (1.5 * margin - dot(normals, velocity)) / dot(normals, change)
        # Inflow can also end where the law jumps, just outside a cell.
        edge = np.tile(edge, 3)
        at = np.r_[np.where((enter < root) & (root < leave), root, 0), enter - GAP, leave + GAP]
        inner = (at > GAP) & (at < spans[edge] - GAP)
        places = np.c_[np.r_[edge[inner], : len(spans)], np.r_[at[inner], 0 * spans].round(9)]
        edge, at = np.unique(places, axis=0).T
        edge = edge.astype(int)
        points = ring[edge] + at[:, None] * directions[edge]
        inward = leftward_speed(plane, points, np.roll(points, -1, axis=0)) > 1.2 * margin
        turning = inward != np.roll(inward, 1)
        outline = points[turning | (at == 0)]
        outlines.append(np.r_[outline, outline[:1]])
        seeds.append(points[turning])
        sides.append(np.where(inward[turning], -1.0, 1.0))
    return outlines, np.concatenate(seeds), np.concatenate(sides)


def saddle_seeds(plane: Plane, margin: float) -> Floats:
    """A little way along both unstable directions: polylines from there flank the stable manifold."""
    seeds = [np.zeros((0, 2))]
    saddles = np.flatnonzero(np.linalg.det(plane.A) < -1e-12 * (plane.A**2).sum((1, 2)))
    points = -apply(np.asarray(np.linalg.inv(plane.A[saddles])), plane.a[saddles])
    real = plane.cells.polytopes.excess_in(points, saddles) < 10 * GAP
    for point, cell in zip(points[real], saddles[real], strict=True):
        rates, axes = np.linalg.eig(plane.A[cell])
        offset = axes[:, rates.argmax()] * 6 * margin / (rates.max() * abs(np.linalg.det(axes)))
        seeds.append(np.array([point + offset, point - offset]))
    return np.concatenate(seeds)


class CellEdges(NamedTuple):
    """Stretches `start + t direction`, `enter <= t <= leave`, of the cells' edges, with the laws on both sides.

    Side 0 is on the left. There the velocity is `velocity[0] + t change[0]`.
    """

    start: Floats
    direction: Floats
    enter: Floats
    leave: Floats
    velocity: Floats  # (2, k, 2)
    change: Floats

    @staticmethod
    def of(plane: Plane) -> "CellEdges":
        polygons = polygons_of(plane.cells)
        points, cell = shapely.get_coordinates(shapely.orient_polygons(polygons), return_index=True)
        spans = np.diff(points, axis=0)
        edges = np.flatnonzero((cell[1:] == cell[:-1]) & (lengths(spans) > _SHORTEST))
        parts = []
        for block in blocks(len(edges), len(polygons)):
            edge = edges[block]
            direction = spans[edge] / lengths(spans[edge])[:, None]
            beside = points[edge] - CLEARANCE * left_of(direction)
            right = passages(plane, beside, direction, lengths(spans[edge]))
            start, own, direction = points[edge[right.ray]], cell[edge[right.ray]], direction[right.ray]
            left = plane.at(start, own), apply(plane.A[own], direction)
            parts.append((start, direction, right.enter, right.leave, *left, right.velocity, right.change))
        start, direction, enter, leave, *laws = map(np.concatenate, zip(*parts, strict=True))
        return CellEdges(start, direction, enter, leave, np.array(laws[::2]), np.array(laws[1::2]))

    def repelling_stretches(self, margin: float) -> Floats:
        """Lines (k, 4, 2) just left of the stretches from which the flow parts. Their inner points are seeds."""
        enter, leave = self._where_flow_parts(1, 2 * margin)
        # The ends overshoot a little, so as to cross the lines that they meet.
        at = np.c_[enter, enter, leave, leave] + CLEARANCE * np.array([-3, 3, -3, 3])
        real = leave - enter > _SHORTEST
        start = self.start + CLEARANCE * left_of(self.direction)
        return np.asarray(start[real, None] + at[real, :, None] * self.direction[real, None])

    def sliding_saddles(self, margin: float) -> Floats:
        """Seeds to both sides of the points from which a sliding motion parts."""
        enter, leave = self._where_flow_parts(-1, 2 * margin)
        seeds = [np.zeros((0, 2))]
        for k in np.flatnonzero(leave - enter > _SHORTEST):
            (f, g), (df, dg) = self.velocity[:, k], self.change[:, k]
            # This cross product of the two velocities has the sign of the sliding speed.
            terms = [g @ left_of(f), g @ left_of(df) + dg @ left_of(f), dg @ left_of(df)]
            sliding = np.polynomial.Polynomial(terms)
            for root in sliding.trim().roots():
                growth = sliding.deriv()(root.real)
                if not root.imag and enter[k] < root.real < leave[k] and growth > 0:
                    offset = 6 * margin * lengths(f - g + root.real * (df - dg)) / growth
                    at = root.real + np.array([-offset, offset])
                    seeds.append(self.start[k] + np.outer(at, self.direction[k]))
        return np.concatenate(seeds)

    def _where_flow_parts(self, sign: int, speed: float) -> tuple[Floats, Floats]:
        """The part of each stretch that both laws leave (sign 1) or approach (sign -1) faster than `speed`."""
        away = sign * left_of(self.direction) * np.array([1, -1])[:, None, None]
        rate = dot(away, self.change)
        root = (speed - dot(away, self.velocity)) / np.where(rate == 0, 1e-200, rate)
        enter = np.maximum(self.enter, np.where(rate >= 0, root, 0).max(axis=0))
        leave = np.minimum(self.leave, np.where(rate < 0, root, np.inf).min(axis=0))
        return enter.clip(0, 4), leave.clip(0, 4)


def trace_polylines(
    plane: Plane, seeds: Floats, sides: Floats, deviation: float, margin: float
) -> list[Floats]:
    """One polyline from each seed, until it leaves the domain, crosses itself or meets a dead end.

    The flow crosses it faster than `margin`, leftwards where `sides` is 1 and rightwards where it is -1.
    Each segment strays about `deviation` from the trajectory.
    """
    paths = [[seed] for seed in seeds]
    running, points = np.arange(len(seeds)), seeds
    for step in range(1, min(_MOST_STEPS, int(20 / deviation**0.5))):
        if not len(running):
            break
        tick()
        points, moved = _step(plane, points, sides[running], deviation, margin)
        points, running = points[moved], running[moved]
        for index, point in zip(running.tolist(), points, strict=True):
            paths[index].append(point)
        if not step % 32:
            going = np.array([_is_going_somewhere(paths[index]) for index in running], dtype=bool)
            points, running = points[going], running[going]
    return [np.array(path) for path in paths if len(path) > 1]


def _is_going_somewhere(path: list[Floats]) -> bool:
    return bool(lengths(path[-1] - path[-32]) > 200 * REACH and shapely.linestrings(path).is_simple)


def _step(
    plane: Plane, points: Floats, sides: Floats, deviation: float, margin: float
) -> tuple[Floats, Mask]:
    heading, tilt, speed, possible = _aim(plane, points, sides, deviation, margin)
    # Where trajectories bend towards the polyline it needs a head start; elsewhere it does not. Try both.
    angles = np.concatenate([heading, heading + sides * tilt])
    starts, sides, tilt = np.tile(points, (2, 1)), np.tile(sides, 2), np.tile(tilt, 2)
    directions = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    span = np.minimum(2 * deviation / tilt, _LONGEST)

    ray, enter, leave, velocity, change = passages(plane, starts, directions, span)
    normals = (sides[:, None] * left_of(directions))[ray]
    crossing, growth = dot(normals, velocity), dot(normals, change)
    # A segment ends where the flow stops crossing it, or starts to cross so steeply that area is wasted.
    np.minimum.at(span, ray, _last_before_negative(crossing - margin, growth, enter, leave))
    steep = (3 * margin + 1.3 * tilt * np.tile(speed, 2))[ray]
    # Along a jump, one of the laws is bound to cross steeply. That is borne until the ray leaves one's cell.
    borne = np.full(len(span), np.inf)
    np.minimum.at(borne, ray, np.where(enter == 0, leave, np.inf))
    least = 4 * REACH + np.where((enter == 0) & (crossing > steep), borne[ray], 0)
    until_steep = _last_before_negative(steep - crossing, -growth, enter, leave)
    np.minimum.at(span, ray, np.maximum(until_steep, least))

    count = len(points)
    choice = np.arange(count) + count * (span[count:] > 1.2 * span[:count])
    return points + span[choice, None] * directions[choice], possible & (span[choice] > REACH / 100)


def _last_before_negative(value: Floats, rate: Floats, enter: Floats, leave: Floats) -> Floats:
    """How far t may go before `value + t rate` is negative for some `enter <= t <= leave`."""
    root = np.where(rate < 0, value / np.where(rate < 0, -rate, 1), np.inf)
    return np.where(value + rate * enter < 0, enter - REACH / 4, np.where(root < leave, root, np.inf))


def _aim(
    plane: Plane, points: Floats, sides: Floats, deviation: float, margin: float
) -> tuple[Floats, Floats, Floats, Mask]:
    """The least tilted heading that every nearby law crosses, the extra tilt to allow, the speed, and success."""
    excess = plane.cells.polytopes.excess(points)
    home = excess.argmin(axis=1)
    velocity = plane.at(points, home)
    speed = lengths(velocity).clip(margin)
    curvature = np.abs(dot(left_of(velocity), apply(plane.A[home], velocity))) / speed**3

    point, cell = np.nonzero(excess <= 2 * REACH)
    other = plane.at(points[point], cell)
    turn = np.arctan2(dot(left_of(velocity[point]), other), dot(velocity[point], other))
    needed = np.full(len(points), -np.inf)
    for_margin = np.arcsin(2 * margin / lengths(other).clip(2 * margin))
    np.maximum.at(needed, point, sides[point] * turn + for_margin)
    possible = needed > -np.inf
    heading = np.arctan2(-velocity[:, 1], -velocity[:, 0]) + sides * np.where(possible, needed, 0)
    tilt = np.sqrt(deviation * curvature).clip(2 * deviation / _LONGEST, _WIDEST_TILT)
    return heading, tilt, speed, possible
