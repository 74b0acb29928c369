"""Polylines that follow trajectories backwards, tilted so that the flow crosses them one way only."""

import numpy as np
import shapely

from mptbridge.arrays import Floats, Mask, apply, dot, lengths
from mptbridge.clock import tick
from mptbridge.search.barrier.planar.plane import REACH, Plane, left_of, passages

_LONGEST = 0.5
_WIDEST_TILT = 0.2
_MOST_STEPS = 4000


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
    np.minimum.at(
        span, ray, np.maximum(_last_before_negative(steep - crossing, -growth, enter, leave), least)
    )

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
    np.maximum.at(
        needed, point, sides[point] * turn + np.arcsin(2 * margin / lengths(other).clip(2 * margin))
    )
    possible = needed > -np.inf
    heading = np.arctan2(-velocity[:, 1], -velocity[:, 0]) + sides * np.where(possible, needed, 0)
    tilt = np.sqrt(deviation * curvature).clip(2 * deviation / _LONGEST, _WIDEST_TILT)
    return heading, tilt, speed, possible
