"""Where the edge of the safe set can begin."""

from typing import Any, NamedTuple

import numpy as np
import shapely

from mptbridge.arrays import Floats, apply, blocks, dot, lengths
from mptbridge.geometry.tolerances import CLEARANCE, GAP
from mptbridge.search.barrier.planar.plane import Plane, left_of, leftward_speed, passages, polygons_of
from mptbridge.search.barrier.planar.shapes import rings_of

_SHORTEST = 100 * CLEARANCE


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
        edge, at = (
            np.tile(edge, 3),
            np.r_[np.where((enter < root) & (root < leave), root, 0), enter - GAP, leave + GAP],
        )
        inner = (at > GAP) & (at < spans[edge] - GAP)
        edge, at = np.unique(
            np.c_[np.r_[edge[inner], : len(spans)], np.r_[at[inner], 0 * spans].round(9)], axis=0
        ).T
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
            right = passages(
                plane, points[edge] - CLEARANCE * left_of(direction), direction, lengths(spans[edge])
            )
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
            sliding = np.polynomial.Polynomial(
                [g @ left_of(f), g @ left_of(df) + dg @ left_of(f), dg @ left_of(df)]
            )
            for root in sliding.trim().roots():
                growth = sliding.deriv()(root.real)
                if not root.imag and enter[k] < root.real < leave[k] and growth > 0:
                    offset = 6 * margin * lengths(f - g + root.real * (df - dg)) / growth
                    seeds.append(
                        self.start[k] + np.outer(root.real + np.array([-offset, offset]), self.direction[k])
                    )
        return np.concatenate(seeds)

    def _where_flow_parts(self, sign: int, speed: float) -> tuple[Floats, Floats]:
        """The part of each stretch that both laws leave (sign 1) or approach (sign -1) faster than `speed`."""
        away = sign * left_of(self.direction) * np.array([1, -1])[:, None, None]
        rate = dot(away, self.change)
        root = (speed - dot(away, self.velocity)) / np.where(rate == 0, 1e-200, rate)
        enter = np.maximum(self.enter, np.where(rate >= 0, root, 0).max(axis=0))
        leave = np.minimum(self.leave, np.where(rate < 0, root, np.inf).min(axis=0))
        return enter.clip(0, 4), leave.clip(0, 4)
