"""An ellipsoid that holds the solutions of a continuous-time loop from one state, with all rounding bounded.

Over each step, every solution obeys `x' = M [x; 1] + w` for one matrix M, where w is bounded by how much the laws that
may act differ from M. A linear flow maps an ellipsoid onto an ellipsoid, so the bound does not grow by wrapping. Where
the law jumps, w would be large, so crossing a facet and sliding along one have steps of their own.
"""

from bisect import bisect_right
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mptbridge.arrays import Floats, lengths
from mptbridge.clock import spend, tick
from mptbridge.simulation.exact import Box, ExactLoop, Piece

_EPSILON = 32 * float(np.finfo(float).eps)  # of a sum of up to 30 products, whose terms are rounded too
# The error that a step may always add, in half-widths of the domain. A coarse enclosure is quicker, and often enough.
_ERRORS = 1e-5, 1e-8, 1e-13
_GROWTH = 0.01  # the share of its size by which the ellipsoid may grow in a step
_STRIDE = 0.3  # the distance that a step may cover
_LONGEST = 1e30  # step, times the largest entry of a law
_MOST_TRIALS = 4000  # of steps, for each of those
_TRIAL = 3e6  # the work of one, in operations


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

    def tangent(self, first: Floats, second: Floats) -> Floats:
        """An affine function that lies below the difference of two symmetric forms in `[x; 1]`, on the tube."""
        form, reach = first - second, np.append(self.radius + np.abs(self.half), 0)
        row = 2 * form @ self.point
        row[-1] -= self.point @ form @ self.point + reach @ np.abs(form) @ reach
        row[-1] -= 2 * self.size @ self.rounding(np.abs(first) + np.abs(second))
        return np.asarray(row)


class _Ellipsoid(NamedTuple):
    """The states x for which `c (x - centre) <= sqrt(c shape c')` along every c."""

    centre: Floats
    shape: Floats

    @property
    def tube(self) -> _Tube:
        return _Tube(self.centre, np.sqrt(self.shape.diagonal()) * (1 + _EPSILON), 0 * self.centre)

    def largest(self, row: Floats) -> float:
        """A bound on `|row @ [x; 1]|`."""
        c, tube = row[:-1], self.tube
        spread = np.sqrt(max(c @ self.shape @ c, 0) + 2 * _EPSILON * (np.abs(c) @ tube.radius) ** 2)
        return float(abs(row @ tube.point) + spread + tube.rounding(row))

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


class _Facet(NamedTuple):
    """`s(x) = surface @ [x; 1] = 0`. In a slide, `x - jump s(x)` is followed, which does not feel the law's jump."""

    surface: Floats
    jump: Floats  # its direction, or zero if the states rest on the facet under the law beyond it
    distance: float  # from the facet, within which the solutions start


class _Step(NamedTuple):
    states: _Ellipsoid
    time: float
    behind: dict[bytes, float]  # a facet that the solutions have reached, and how far short of it they can be


def flows_out(loop: ExactLoop, start: Floats) -> bool:
    """Whether a solution from within rounding of `start` is proven to leave, about when the run does."""
    with np.errstate(all="ignore"):  # a step that overflows is refused
        return any(_Integration(loop, start, error).leaves() for error in _ERRORS)


class _Integration:
    def __init__(self, loop: ExactLoop, start: Floats, error: float) -> None:
        self.loop, self.error, self.scale, n = loop, error, loop.scale, len(start)
        self.states = _Ellipsoid(start, np.zeros((n, n))).mapped(np.eye(n, n + 1), 0 * start, self.scale)
        self.row = 0  # of the run, whose uncertain values hold
        self._behind: dict[bytes, float] = {}
        self._flows: dict[tuple[bytes, float], _Flow] = {}

    def leaves(self) -> bool:
        run, end = self.loop.run, float(self.loop.run.t[-1])
        changed = np.diff(np.column_stack([0 * run.t, *run.uncertainty.values()]), axis=0).any(axis=1)
        rows = np.unique(np.r_[0, 1 + np.flatnonzero(changed), len(run.t) - 1])
        times = [*run.t[rows].tolist(), np.inf]
        t, h, late = 0.0, _power_of_two(end or 1), 0
        for _ in range(_MOST_TRIALS):
            tick()
            spend(_TRIAL)
            at = bisect_right(times, t)
            self.row, tube, left = int(rows[at - 1]), self.states.tube, times[at] - t
            if not np.isfinite(tube.size).all():
                break
            if self.loop.is_excluded(tube):
                return True
            here = self._acting(tube)
            if all(piece.limits.exclude(tube) for piece in here):
                return self.loop.is_in_working_range(self.row, tube)
            if not (tube.radius < self.scale).all() or (late > 40 and t > 2 * end) or not t + h > t:
                break
            # A step at a facet may run past a change of the uncertain values, which then change a little later.
            most, mean = min(h, left), np.mean([piece.law for piece in here], axis=0)
            step = self._cross(here) or self._on_facet(here, most) or self._follow(mean, most)
            if not step:
                h = _power_of_two(most) / 2
                continue
            self.states, taken, self._behind = step
            t, h = times[at] if taken == left else t + taken, max(h, _power_of_two(2 * taken))
            late += t > end
            if t - taken < end <= t:  # Short steps again, since the state may be out only for a moment.
                h /= 2**12
        return False

    def _follow(self, law: Floats, h: float, facet: _Facet | None = None) -> _Step | None:
        """Along this law (n, n + 1), which may be any. What the laws that act differ from it by is added."""
        n, scale, before = len(self.scale), self.scale, self.states
        surface, jump, distance = facet or (np.zeros(n + 1), np.zeros(n), 0.0)
        projection, states = np.eye(n, n + 1) - np.outer(jump, surface), before
        if jump.any():
            states = before.mapped(projection, np.abs(jump) * before.tube.rounding(surface), scale)
        start, P, size = states.tube, projection[:, :-1], (before.tube.radius / scale).max()
        if not h * np.abs(M := P @ law).max() < _LONGEST:
            return None
        flow, A = self._flow(M, h), M[:, :-1]
        end, rounding = flow.map[:-1] @ start.point, flow.error[:-1] @ start.size
        growth = flow.bound[:-1, :-1]
        if not (np.abs(end - start.centre) <= _STRIDE * scale).all():
            return None
        bend = np.abs(A @ (M @ start.point)) + 2 * np.abs(A) @ start.rounding(M)
        radius = growth @ (start.radius + h * h / 8 * bend) + rounding + start.rounding(flow.map[:-1])

        # The solutions stay in the tube if the laws that meet it move them by less than its extra `room`.
        room, band = 0.0, 0.0
        for _ in range(4):
            off = np.abs(jump) * (distance := max(distance, 2 * band))
            tube = _Tube((start.centre + end) / 2, radius + off + room * scale, (end - start.centre) / 2)
            if not (pieces := self._within(tube)):
                return None
            laws = np.array([piece.law for piece in pieces])
            errors = tube.rounding(laws).max(axis=0) @ (np.abs(P) + np.eye(n)).T + np.abs(A) @ off
            w = tube.largest(P @ laws - M)
            added = h * w.max(axis=0)
            # A step that is about as short as the ellipsoid gains nothing by being shorter still.
            shortest = 2 * h * (np.abs(laws @ start.point) / scale).max() <= size
            if facet:
                # Beyond a narrow band, each law that pushes towards the facet reaches that band within the step.
                sides, band = self._sides(pieces, tube, surface)
                speeds = _least_speeds(sides[:, None, None] * laws, tube, surface)
                speed = speeds[(sides > 0) | jump.any()].min(initial=np.inf)
                if not (len(set(sides)) == 2 and speed * h > distance):
                    return None
                shortest = speed * h <= 10 * distance
                if not jump.any():  # Those laws act only to get there, and to undo any motion back.
                    back = -h * _least_speeds(laws[sides < 0], tube, surface).min(initial=0)
                    time = (distance + band + back) / speed
                    added = h * w[sides < 0].max(axis=0) + time * w[sides > 0].max(axis=0)
                elif len(laws) == 2:
                    slide = facet._replace(distance=distance)
                    added = np.fmin(added, _sliding_error(law, laws, tube, slide, h))
            moved = ((drift := growth @ (added + h * errors)) / scale).max()
            if not (moved <= self._allowed or shortest):
                return None
            if moved < room and band <= distance:
                later = states.mapped(flow.map[:-1], rounding + drift + np.abs(jump) * band, scale)
                return _Step(later, h, {surface.tobytes(): band})
            room = 2 * moved + 1e-100
        return None

    def _on_facet(self, here: list[Piece], h: float) -> _Step | None:
        """Along a facet that one law pushes towards: sliding if the law beyond pushes back, or else under that."""
        tube = self.states.tube
        velocities = np.array([piece.law @ tube.point for piece in here])
        for piece, velocity in zip(here, velocities, strict=True) if len(here) > 1 else ():
            rows = self._facets(piece, here, tube)
            for surface in rows[(tube.ranges(rows)[1] >= 0) & (rows[:, :-1] @ velocity > 0)]:
                across, own = velocities @ surface[:-1], velocity @ surface[:-1]
                if not len(beyond := np.flatnonzero(self._sides(here, tube, surface)[0] < 0)):
                    continue
                other, distance = beyond[across[beyond].argmin()], self.states.largest(surface)
                if across[other] < -own / 100:
                    law = piece.law + own / (own - across[other]) * (here[other].law - piece.law)
                    jump = (velocities[other] - velocity) / (across[other] - own)
                    speed = min(own, -across[other])
                else:
                    distance = min(distance, self._behind.get(surface.tobytes(), np.inf))
                    law, jump, speed = here[other].law, 0 * velocity, own
                time = max(h, _power_of_two(4 * distance / speed))
                if step := self._follow(law, time, _Facet(surface, jump, distance)):
                    return step
        return None

    def _cross(self, here: list[Piece]) -> _Step | None:
        """All the way through a facet `s(x) = 0` that lies just ahead, at which the velocity jumps from f to g.

        A state arrives after `-s(x) / (c f)`, so it ends at `x + h g + (g - f) s(x) / (c f)`, for the normal c.
        """
        start, rows, n = self.states.tube, self._facets(here[0], here, self.states.tube), len(self.scale)
        f, (low, high) = here[0].law @ start.point, start.ranges(rows)
        times = np.where(rows[:, :-1] @ f > 0, -low / (rows[:, :-1] @ f), np.inf)
        if not len(rows) or high[facet := times.argmin()] > 0:
            return None
        surface, speeds, h = rows[facet], np.abs(f), 2 * times[facet]
        if not (h * h * np.abs(here[0].law[:, :-1]) @ speeds / self.scale).max() <= self._allowed:
            return None
        for _ in range(3):
            tube = _Tube(start.centre, start.radius + 2 * h * speeds, 0 * f)
            if not (pieces := self._within(tube)):
                return None
            laws = np.array([piece.law for piece in pieces])
            sides, band = self._sides(pieces, tube, surface)
            if not ((sides < 0).any() and (across := _least_speeds(laws, tube, surface).min()) > 0):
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
                return _Step(self.states.mapped(map_, drift, self.scale), h, {}) if fits else None
            speeds = np.maximum(fastest, (fastest / self.scale).max() * self.scale / 100)
            h = max(h, -2 * low[facet] / across)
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
        return [piece for piece in found if self._against(piece, found, tube) is not None]

    def _against(self, piece: Piece, rivals: list[Piece], tube: _Tube) -> Floats | None:
        """Rows that hold in the tube wherever no rival beats the piece on cost. None if one does so everywhere."""
        found = [piece.region.maps[:0]]
        for rival in rivals:
            if piece.cost is None or rival.cost is None or rival is piece:
                continue
            # A row of the rival is of no account if it holds on the tube, or wherever one of the piece's does.
            rows, own = rival.region.maps, np.r_[_unit(piece.region.maps, self.scale), 0 * piece.law[:1]]
            implied = rows[:, None] - lengths(rows[:, :-1] * self.scale)[:, None, None] * own
            edges = rows[~(tube.ranges(implied)[1].min(axis=1) <= rival.margin)]
            tie = tube.tangent(piece.cost, rival.cost)
            is_cheaper = tube.ranges(tie)[0] > 0
            if is_cheaper and not len(edges):
                return None
            if len(edges) == is_cheaper:
                found.append(-edges if is_cheaper else tie[None])
        return np.concatenate(found)

    def _sides(self, pieces: list[Piece], tube: _Tube, surface: Floats) -> tuple[Floats, float]:
        """A sign for each piece, and a band: within the tube, `sign * s(x) <= band` throughout its region."""
        facets = [self._facets(piece, pieces, tube) for piece in pieces]
        apart = np.array(
            [[tube.largest(rows - sign * surface).min(initial=np.inf) for sign in (1, -1)] for rows in facets]
        )
        return 1.0 - 2 * apart.argmin(axis=1), float(apart.min(axis=1).max() + 2 * tube.rounding(surface))

    def _facets(self, piece: Piece, rivals: list[Piece], tube: _Tube) -> Floats:
        """Rows that hold wherever the piece acts in the tube, as distances in half-widths of the domain."""
        on_cost = self._against(piece, rivals, tube)
        return _unit(piece.region.maps if on_cost is None else np.r_[piece.region.maps, on_cost], self.scale)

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


def _unit(rows: Floats, scale: Floats) -> Floats:
    """Those that have a normal, as distances in half-widths of the domain."""
    norm = lengths(rows[:, :-1] * scale)
    return np.asarray(rows[norm > 0] / norm[norm > 0, None])


def _least_speeds(laws: Floats, tube: _Tube, surface: Floats) -> Floats:
    """At which each of the laws (k, n, n + 1) raises s(x) in the tube."""
    return np.asarray(tube.ranges(surface[:-1] @ laws)[0] - tube.rounding(laws) @ np.abs(surface[:-1]))


def _sliding_error(law: Floats, laws: Floats, tube: _Tube, facet: _Facet, h: float) -> Floats:
    """What a slide under two laws adds to the projection P of one `law` near their mix, to second order.

    With the laws' difference D, `x' = law + r + m D` for some `|m| <= 1` and a small r. So `s' = c (law + r) + m c D`,
    which gives m, and in `m P D` the term in `s'` is integrated by parts.
    """
    c, D, one = facet.surface[:-1], laws[1] - laws[0], np.eye(len(law) + 1)[-1]
    P, across = np.eye(len(law)) - np.outer(facet.jump, c), c @ D @ tube.point
    share = np.clip(np.vdot(law - laws[0], D) / np.vdot(D, D), 0, 1)
    rounding = 2 * tube.rounding(laws).sum(axis=0)
    r, g = tube.largest(laws[0] + share * D - law) + rounding, tube.largest(P @ D) + np.abs(P) @ rounding
    off = tube.largest(c @ law) + tube.largest(c @ D - across * one) + np.abs(c) @ (r + rounding)
    change = np.abs(P @ law)[:, :-1] @ g + np.abs(P) @ np.abs(D[:, :-1]) @ tube.largest(laws).max(axis=0)
    return np.asarray(h * np.abs(P) @ r + (h * g * off + facet.distance * (2 * g + h * change)) / abs(across))


def _power_of_two(time: Floats | float) -> float:
    """The next one up. Such steps share their flows."""
    return float(2.0 ** np.ceil(np.log2(time)))
