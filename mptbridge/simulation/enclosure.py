"""An ellipsoid that holds the solutions of a continuous-time loop from one state, with all rounding bounded.

Over each step, every solution obeys `x' = M [x; 1] + w` for one matrix M, where w is bounded by how much the laws that
may act differ from M. A linear flow maps an ellipsoid onto an ellipsoid, so the bound does not grow by wrapping. Where
the law jumps, w would be large, so crossing a facet and sliding along one have steps of their own.
"""

from bisect import bisect_right
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from mptbridge.arrays import Floats, lengths
from mptbridge.clock import tick
from mptbridge.simulation.exact import Box, ExactLoop, Piece

_EPSILON = 32 * float(np.finfo(float).eps)  # of a sum of up to 30 products, whose terms are rounded too
# The error that a step may always add, in half-widths of the domain. A coarse enclosure is quicker, and often enough.
_ERRORS = 1e-5, 1e-9, 1e-13
_GROWTH = 0.004  # the share of its size by which the ellipsoid may grow in a step
_STRIDE = 0.3  # the distance that a step may cover
_MOST_TRIALS = 8000  # of steps, for each of those


@dataclass(eq=False)
class _Tube(Box):
    """The states within `radius` of the segment from `centre - half` to `centre + half`. Bounds are rounded out."""

    half: Floats

    @property
    def size(self) -> Floats:
        """Bounds on the entries of `[x; 1]`."""
        return np.append(np.abs(self.centre) + np.abs(self.half) + self.radius, 1)

    def ranges(self, maps: Floats) -> tuple[Floats, Floats]:
        low, high = super().ranges(maps)
        spread = np.abs(maps[..., :-1] @ self.half) + self.rounding(maps)
        return low - spread, high + spread

    def largest(self, maps: Floats) -> Floats:
        return np.asarray(np.abs(self.ranges(maps)).max(axis=0))

    def rounding(self, maps: Floats) -> Floats:
        return np.asarray(_EPSILON * np.abs(maps) @ self.size)

    def highest(self, form: Floats) -> Decimal | float:
        return Box(self.centre, self.radius + np.abs(self.half)).highest(form)


class _Ellipsoid(NamedTuple):
    """The states x for which `c (x - centre) <= sqrt(c shape c')` along every c."""

    centre: Floats
    shape: Floats

    @property
    def tube(self) -> _Tube:
        return _Tube(self.centre, np.sqrt(self.shape.diagonal()) * (1 + _EPSILON), 0 * self.centre)

    def mapped(self, map_: Floats, error: Floats, scale: Floats) -> "_Ellipsoid":
        """Holds `map_ @ [x; 1] + e` for all x in this one and all `|e| <= error`."""
        A, tube = map_[:, :-1], self.tube
        shape = A @ self.shape @ A.T + np.diag(2 * len(A) * _EPSILON * (np.abs(A) @ tube.radius) ** 2)
        error = (error + tube.rounding(map_)) / scale + 1e-100
        # The sum of two ellipsoids lies in `first / p + second / (1 - p)` for any p. This p gives the least trace.
        first, second = np.sqrt(shape.diagonal() @ scale**-2) + 1e-100, error.sum()
        return _Ellipsoid(map_ @ tube.point, (first + second) * (shape / first + np.diag(error * scale**2)))


class _Flow(NamedTuple):
    """`exp(M h)` is within `error` of `map`, and `|exp(M t)| <= bound` up to t = h. All are (n + 1, n + 1)."""

    map: Floats
    error: Floats
    bound: Floats


Step = tuple[_Ellipsoid, float] | None  # the states after so much time, or None if that step cannot be taken


def flows_out(loop: ExactLoop, start: Floats) -> bool:
    """Whether a solution from within rounding of `start` is proven to leave, about when the run does."""
    with np.errstate(all="ignore"):  # every test fails on NaN
        return any(_Integration(loop, start, error).leaves() for error in _ERRORS)


class _Integration:
    def __init__(self, loop: ExactLoop, start: Floats, error: float) -> None:
        self.loop, self.error, self.scale, n = loop, error, loop.scale, len(start)
        self.states = _Ellipsoid(start, np.zeros((n, n))).mapped(np.eye(n, n + 1), 0 * start, self.scale)
        self.row = 0  # of the run, whose uncertain values hold
        self._flows: dict[tuple[bytes, float], _Flow] = {}

    def leaves(self) -> bool:
        run, end = self.loop.run, float(self.loop.run.t[-1])
        changed = np.diff(np.column_stack([0 * run.t, *run.uncertainty.values()]), axis=0).any(axis=1)
        rows = np.unique(np.r_[0, 1 + np.flatnonzero(changed), len(run.t) - 1])
        times = [*run.t[rows].tolist(), np.inf]
        t, h, late = 0.0, _power_of_two(end or 1), 0
        for _ in range(_MOST_TRIALS):
            tick()
            at = bisect_right(times, t)
            self.row, tube, left = int(rows[at - 1]), self.states.tube, times[at] - t
            if self.loop.is_excluded(tube):
                return True
            here = self._acting(tube)
            if all(piece.limits.exclude(tube) for piece in here):
                return self.loop.is_in_working_range(self.row, tube)
            if not (tube.radius < self.scale).all() or (late > 40 and t > 2 * end) or not t + h > t:
                break
            step = self._slide(here, h, left) or self._cross(here, left) or self._follow(here, min(h, left))
            if not step:
                h = _power_of_two(min(h, left)) / 2
                continue
            self.states, taken = step
            t, h = times[at] if taken == left else t + taken, max(h, _power_of_two(2 * taken))
            late += t > end
            if t == end:  # Short steps again, since the state may be out only for a moment.
                h /= 2**12
        return False

    def _follow(self, here: list[Piece], h: float, slide: tuple[Floats, Floats] | None = None) -> Step:
        """Along the mean of the laws. A `slide` is a surface `s(x) = surface @ [x; 1] = 0` and a direction.

        Then `x - direction s(x)` is followed instead, which does not feel a jump in that direction.
        """
        n, scale, states, before = len(self.scale), self.scale, self.states, self.states.tube
        surface, direction = slide or (np.zeros(n + 1), np.zeros(n))
        projection, distance = np.eye(n, n + 1) - np.outer(direction, surface), float(before.largest(surface))
        if slide:
            states = states.mapped(projection, np.abs(direction) * before.rounding(surface), scale)
        start, P = states.tube, projection[:, :-1]
        M = P @ np.mean([piece.law for piece in here], axis=0)
        flow, A = self._flow(M, h), M[:, :-1]
        end, growth, rounding = (
            flow.map[:-1] @ start.point,
            flow.bound[:-1, :-1],
            flow.error[:-1] @ start.size,
        )
        if not (np.abs(end - start.centre) <= _STRIDE * scale).all():
            return None
        bend = np.abs(A @ (M @ start.point)) + 2 * np.abs(A) @ start.rounding(M)
        radius = growth @ (start.radius + h * h / 8 * bend) + rounding + start.rounding(flow.map[:-1])

        # The solutions stay in the tube if the laws that meet it move them by less than its extra `room`.
        room, band = 0.0, 0.0
        for _ in range(4):
            off = np.abs(direction) * (distance := max(distance, 2 * band))
            tube = _Tube((start.centre + end) / 2, radius + off + room * scale, (end - start.centre) / 2)
            if not (pieces := self._within(tube)):
                return None
            laws = np.array([piece.law for piece in pieces])
            w = tube.largest(P @ laws - M) + tube.rounding(laws) @ (np.abs(P) + np.eye(n)).T
            drift = h * growth @ (w.max(axis=0) + np.abs(A) @ off)
            if slide:
                # Beyond a narrow band, each law moves towards the surface fast enough to reach that band in time.
                sides, band = self._sides(pieces, tube, surface)
                if not (
                    len(set(sides)) == 2
                    and _least_speed(sides[:, None, None] * laws, tube, surface) * h > distance
                ):
                    return None
            moved, stride = (drift / scale).max(), h * (np.abs(laws @ start.point) / scale).max()
            # A step that is shorter than the ellipsoid gains nothing by being shorter still.
            if not (moved <= self._allowed or (not slide and 2 * stride <= (before.radius / scale).max())):
                return None
            if moved < room and band <= distance:
                return states.mapped(flow.map[:-1], rounding + drift + np.abs(direction) * band, scale), h
            room = 2 * moved + 1e-100
        return None

    def _slide(self, here: list[Piece], h: float, left: float) -> Step:
        """Along a facet of the first piece that the laws on both sides push towards, if there is one."""
        tube, rows = self.states.tube, self._facets(here[0])
        velocities = np.array([piece.law @ tube.point for piece in here])
        for surface in rows[tube.ranges(rows)[1] >= 0] if len(here) > 1 else ():
            across = velocities @ surface[:-1]
            if across[0] > 0 > across.min():
                jump = velocities[across.argmin()] - velocities[0]
                arrival = _power_of_two(4 * tube.largest(surface) / np.abs(across).min())
                return self._follow(here, min(max(h, arrival), left), (surface, jump / (jump @ surface[:-1])))
        return None

    def _cross(self, here: list[Piece], left: float) -> Step:
        """All the way through a facet `s(x) = 0` that lies just ahead, at which the velocity jumps from f to g.

        A state arrives after `-s(x) / (c f)`, so it ends at `x + h g + (g - f) s(x) / (c f)`, for the normal c.
        """
        start, rows, n = self.states.tube, self._facets(here[0]), len(self.scale)
        f, (low, high) = here[0].law @ start.point, start.ranges(rows)
        times = np.where(rows[:, :-1] @ f > 0, -low / (rows[:, :-1] @ f), np.inf)
        if not len(rows) or high[facet := times.argmin()] > 0:
            return None
        surface, speeds, h = rows[facet], np.abs(f), 2 * times[facet]
        if not (h * h * np.abs(here[0].law[:, :-1]) @ speeds / self.scale).max() <= self._allowed:
            return None
        for _ in range(3):
            tube = _Tube(start.centre, start.radius + 2 * h * speeds, 0 * f)
            if not (h <= left and (pieces := self._within(tube))):
                return None
            laws, (sides, band) = (
                np.array([piece.law for piece in pieces]),
                self._sides(pieces, tube, surface),
            )
            if not ((sides < 0).any() and (across := _least_speed(laws, tube, surface)) > 0):
                return None
            fastest = tube.largest(laws).max(axis=0)
            if (fastest < 2 * speeds).all() and h * across > -low[facet]:
                g = laws[sides.argmin()] @ start.point
                w = tube.largest(laws - np.where(sides[:, None] > 0, f, g)[..., None] * np.eye(n + 1)[n])
                # Within the band, either law may act.
                drift = h * (w + tube.rounding(laws)).max(axis=0) + np.abs(g - f) * 2 * band / across
                saltation = (g - f) / (surface[:-1] @ f)
                drift += np.abs(saltation) * (np.abs(surface[:-1]) @ drift + 2 * tube.rounding(surface))
                map_ = np.c_[np.eye(n), h * g] + np.outer(saltation, surface)
                fits = (drift / self.scale).max() <= self._allowed
                return (self.states.mapped(map_, drift, self.scale), h) if fits else None
            speeds, h = (
                np.maximum(fastest, (fastest / self.scale).max() * self.scale / 100),
                max(h, -2 * low[facet] / across),
            )
        return None

    @property
    def _allowed(self) -> float:
        """The error that the next step may add."""
        return max(self.error, _GROWTH * float((self.states.tube.radius / self.scale).max()))

    def _within(self, tube: _Tube) -> list[Piece]:
        """As `_acting`, but none if a solution could leave our working range there, where it is lost."""
        return self._acting(tube) if self.loop.is_in_working_range(self.row, tube) else []

    def _acting(self, tube: _Tube) -> list[Piece]:
        """The pieces that may act somewhere in the tube. In a crack, a solution may take any law that nearly holds."""
        near = self.loop.near(self.row, tube.centre + np.outer([-1, 1], tube.half), tube.radius)
        found = [piece for piece in near if not piece.region.exclude(tube, 0)]
        if not any(piece.region.hold(tube) for piece in found):
            found = [piece for piece in near if not piece.region.exclude(tube)]
        return [piece for piece in found if not any(_beats(rival, piece, tube) for rival in found)]

    def _sides(self, pieces: list[Piece], tube: _Tube, surface: Floats) -> tuple[Floats, float]:
        """A sign for each piece, and a band: within the tube, `sign * s(x) <= band` throughout its region."""
        facets = [self._facets(piece) for piece in pieces]
        apart = np.array(
            [[tube.largest(rows - sign * surface).min(initial=np.inf) for sign in (1, -1)] for rows in facets]
        )
        return 1.0 - 2 * apart.argmin(axis=1), float(apart.min(axis=1).max() + 2 * tube.rounding(surface))

    def _facets(self, piece: Piece) -> Floats:
        """The rows of its region, as distances in half-widths of the domain."""
        norm = lengths(piece.region.maps[:, :-1] * self.scale)
        return np.asarray(piece.region.maps[norm > 0] / norm[norm > 0, None])

    def _flow(self, M: Floats, h: float) -> _Flow:
        """By Taylor's series for a short time, and by squaring for a longer one."""
        if (key := (M.tobytes(), h)) not in self._flows:
            scale, unit = np.append(self.scale, 1), np.eye(len(M) + 1)
            step = h * np.r_[M, 0 * M[:1]]
            if (np.abs(step) @ scale / scale).max() > 0.25:
                map_, error, bound = self._flow(M, h / 2)
                most = np.abs(map_) + error
                error = most @ error + error @ most + _EPSILON * most @ most
                self._flows[key] = _Flow(map_ @ map_, error, np.maximum(bound, bound @ most * (1 + _EPSILON)))
            else:
                series, steps = np.array([unit, unit]), np.array([step, np.abs(step)])
                for order in range(14, 0, -1):
                    series = unit + steps @ series / order
                error = 2 * _EPSILON * series[1] + 1e-20 * np.outer(scale, 1 / scale)
                self._flows[key] = _Flow(series[0], error, series[1] + error)
        return self._flows[key]


def _least_speed(laws: Floats, tube: _Tube, surface: Floats) -> float:
    """At which any of the laws (k, n, n + 1) raises s(x) in the tube."""
    return float((tube.ranges(surface[:-1] @ laws)[0] - tube.rounding(laws) @ np.abs(surface[:-1])).min())


def _power_of_two(time: Floats | float) -> float:
    """The next one up. Such steps share their flows."""
    return float(2.0 ** np.ceil(np.log2(time)))


def _beats(rival: Piece, piece: Piece, tube: _Tube) -> bool:
    """Whether the rival holds all of the tube, and costs less there."""
    if piece.cost is None or rival.cost is None or not rival.region.hold(tube, 0):
        return False
    rounding = tube.size @ tube.rounding(np.abs(rival.cost) + np.abs(piece.cost))
    return bool(tube.highest(rival.cost - piece.cost) < -rounding)
