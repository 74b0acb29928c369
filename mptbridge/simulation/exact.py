"""A loop under the recorded uncertainty of one run, in the user's coordinates and with no rounding.

Numbers are `Decimal`s, which hold every float exactly. The caller sets a context in which they are never rounded.
"""

from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from mptbridge.arrays import Floats, lengths
from mptbridge.geometry.batch_lp import maximise
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.rational import Exact
from mptbridge.geometry.tolerances import GAP, ROUNDING
from mptbridge.model.frame import without_residue
from mptbridge.model.inclusion import box_support
from mptbridge.model.problem import Problem
from mptbridge.model.tolerance import CRACKS, precision_of, row_tolerances
from mptbridge.simulation.accurate import Trajectory
from mptbridge.simulation.realisation import UncertainLoop, Values
from mptbridge.simulation.selector import Selector

decimal = np.vectorize(Decimal, otypes=[object])


@dataclass(eq=False)
class Box:
    """The states within `radius` (n,) of `centre` (n,)."""

    centre: Exact
    radius: Exact

    @cached_property
    def point(self) -> Exact:
        """`[centre; 1]`."""
        return np.append(self.centre, 1)

    def ranges(self, maps: Exact) -> tuple[Exact, Exact]:
        """The least and the greatest value of each affine function `maps[k] @ [x; 1]`."""
        value, spread = maps @ self.point, np.abs(maps[..., :-1]) @ self.radius
        return value - spread, value + spread

    def highest(self, form: Exact) -> Decimal | float:
        """A bound on `[x; 1]' form [x; 1]`, for a symmetric form."""
        slope, radius = form @ self.point, np.append(self.radius, 0)
        return slope @ self.point + (2 * np.abs(slope) + np.abs(form) @ radius) @ radius  # type: ignore[no-any-return]


class Rows(NamedTuple):
    """The inequalities `maps @ [x; 1] <= 0`. A state that passes one by more than its `slack` is clearly outside."""

    maps: Exact
    slack: Exact

    def hold(self, states: Box, share: Decimal | int = 1) -> bool:
        return bool((states.ranges(self.maps)[1] <= share * self.slack).all())

    def exclude(self, states: Box, share: Decimal | int = 1) -> bool:
        return bool((states.ranges(self.maps)[0] > share * self.slack).any())

    def rounded(self) -> "Rows":
        return Rows(self.maps.astype(float), self.slack.astype(float))


class Piece(NamedTuple):
    """The next state or the derivative is `law @ [x; 1]` in the `region`, unless another piece costs less there."""

    region: Rows
    limits: Rows
    law: Exact  # (n, n + 1)
    cost: Exact | None  # a symmetric form in `[x; 1]`
    margin: Exact  # a cheaper region wins so far beyond its rows, as it does for the checker and for MPT's evaluator

    def is_cheap(self, rival: "Piece", states: Box) -> bool:
        """Whether the rival costs less at none of the states."""
        return self.cost is None or rival is self or states.highest(self.cost - rival.cost) <= 0

    def rounded(self) -> "Piece":
        cost = None if self.cost is None else self.cost.astype(float)
        return Piece(
            self.region.rounded(),
            self.limits.rounded(),
            self.law.astype(float),
            cost,
            self.margin.astype(float),
        )


class ExactLoop:
    """A `row` is that of the run whose uncertain values hold."""

    def __init__(self, problem: Problem, run: Trajectory, kept: Polytopes | None) -> None:
        self.problem, self.run, self.scale = problem, run, problem.frame.scale
        self.Ts = problem.system.Ts * (problem.time == "discrete")
        self._regions = regions = without_residue(problem.whole_loop.regions)
        self._scaled = problem.frame.every_row_in(regions)
        self._tolerance = row_tolerances(regions, problem.frame, precision_of(regions.H))
        # No less than the widest crack that the checker closes, or than the simulator's own slack.
        self._reach = max(2 * GAP, CRACKS * self._tolerance[np.abs(self._scaled.b) < 4].max(initial=0))
        self._uncertain = UncertainLoop(problem, Selector.of(problem, whole=True))
        self._kept = kept
        self._state_limits = problem.state_limits and self._rows(problem.state_limits.H)
        self._values: dict[bytes, Values] = {}
        self._pieces: dict[tuple[int, int], tuple[Piece, Piece]] = {}

    def near(self, row: int, ends: Floats, pad: Floats | float, *, exact: bool = False) -> list[Piece]:
        """All the pieces that may nearly hold a state within `pad` (n,) of the segment between the `ends`."""
        values, scaled = self._values_at(row), self._scaled
        seen = self.problem.frame.points_in(ends + values.noise.astype(float))
        heights = (seen @ scaled.A.T).min(axis=0) - scaled.b - lengths(pad / self.scale)
        found = []
        for region in np.flatnonzero(np.maximum.reduceat(heights, scaled.starts) <= 2 * self._reach):
            if (key := (id(values), int(region))) not in self._pieces:
                piece = self._piece(values, key[1])
                self._pieces[key] = piece.rounded(), piece
            found.append(self._pieces[key][exact])
        return found

    def is_excluded(self, states: Box) -> bool:
        """Whether all the states break a limit on the state, or lie outside the union that is to be kept."""
        exact = states.centre.dtype == object
        if (limits := self._state_limits) and (limits if exact else limits.rounded()).exclude(states):
            return True
        if (kept := self._kept) is None:
            return False
        if kept.locate(states.centre[None].astype(float))[1][0] < 0:  # which spares the exact test
            return False
        maps = np.c_[kept.A, -kept.b]
        lowest = states.ranges(decimal(maps) if exact else maps)[0]
        return bool(np.logical_or.reduceat(lowest > 0, kept.starts).all())

    def is_in_working_range(self, row: int, states: Box) -> bool:
        """Whether a state that no region holds is one at which the user's law is undefined, or that breaks a limit."""
        if not len(H := self._working_rows):
            return True
        rows = Rows(
            self._rows(H, decimal(H[:, :-1]) @ self._values_at(row).noise).maps, np.zeros(len(H), int)
        )
        return (rows if states.centre.dtype == object else rows.rounded()).hold(states)

    @cached_property
    def _working_rows(self) -> Floats:
        """Those of the working range, but for any that the law can only see passed once a limit is passed too."""
        problem, frame = self.problem, self.problem.frame
        if (working := getattr(problem, "working_range", None)) is None:
            return np.zeros((0, len(self.scale) + 1))
        if problem.state_limits is None:
            return np.asarray(working.H)
        rows, limits = frame.every_row_in(working), frame.every_row_in(problem.state_limits)
        seen = maximise(limits, rows.A, rows.owner, box=1e3).value
        seen += box_support(rows.A / self.scale, problem.inclusion.noise)
        return np.asarray(working.H[~(seen <= np.minimum(rows.b + ROUNDING, 1e2))])

    def _rows(self, H: Floats, added: Exact | int = 0) -> Rows:
        maps = decimal(H)
        maps[:, -1] = added - maps[:, -1]
        finite = H[:, -1] < np.inf
        return Rows(maps[finite], decimal(self._reach * lengths(H[finite, :-1] * self.scale)))

    def _values_at(self, row: int) -> Values:
        """Values that lie exactly within their sets, and within rounding of the recorded ones."""
        given = {name: rows[row] for name, rows in self.run.uncertainty.items()}
        if (key := b"".join(each.tobytes() for each in given.values())) not in self._values:
            loop = self._uncertain
            w, d, v, k, weights = loop.absent._replace(**given)
            d, v, k = (decimal(each.clip(*ends.T)) for each, ends in zip((d, v, k), loop.ranges, strict=True))
            waiting = decimal(np.zeros(len(self.scale) - len(v)))
            w = np.r_[_in_sum(loop._summands, w), waiting]
            self._values[key] = Values(w, d, np.r_[v, waiting], k, _convex(weights))
        return self._values[key]

    def _piece(self, values: Values, region: int) -> Piece:
        problem, loop, v, n = self.problem, self.problem.whole_loop, values.noise, len(self.scale)
        H, cost = self._regions[region], None
        margin = self._tolerance[self._regions.owner == region] / 10 * lengths(H[:, :-1] * self.scale)
        if loop.costs:
            quadratic, linear, constant = loop.costs
            cost, shift = decimal(np.zeros((n + 1, n + 1))), decimal(np.eye(n + 1))
            cost[:n, :n], cost[n] = (
                decimal(quadratic[region]),
                decimal(np.r_[linear[region], constant[region]]),
            )
            shift[:n, n] = v
            cost = shift.T @ (cost + cost.T) @ shift
        limits = np.zeros((0, n + 1)) if problem.limits is None else problem.limits[region]
        on_noise = 0 if problem.noise_limits is None else decimal(problem.noise_limits[region]) @ v
        law = decimal(np.c_[loop.A[region], loop.a[region]])
        if parts := self._uncertain._parts:
            rest, B, acting, f = map(decimal, parts)
            rest, B = np.tensordot(values.plant, rest, 1), np.tensordot(values.plant, B, 1)
            plant, move = rest + (B * (1 + values.gain_error)) @ acting, decimal(problem.system.law[region])
            move[:, n] += move[:, :n] @ v
            law = plant[:, n:] @ move + np.c_[plant[:, :n], f + B @ values.input_disturbance]
        law[:, n] += values.disturbance
        return Piece(
            self._rows(H, decimal(H[:, :-1]) @ v),
            self._rows(limits, on_noise),
            law,
            cost,
            decimal(margin)[H[:, -1] < np.inf],
        )


def _convex(weights: Floats) -> Exact:
    """Nearly the same weights, which add up to 1 exactly. Those of a vertex become exact."""
    exact = decimal((weights / weights.sum()).clip(0).round(12))
    exact[weights.argmax()] += 1 - exact.sum()
    return np.asarray(exact)


def _in_sum(summands: list[Floats], target: Floats) -> Exact:
    """A point of the sum of the hulls of the `summands` (k, n) that is as near to `target` (n,) as can be found."""
    if not summands:
        return np.asarray(decimal(0 * target))
    points, counts = np.concatenate(summands), [len(each) for each in summands]
    size = np.abs(points).max(axis=0).clip(1e-300)
    equations = np.r_[(points / size).T, np.eye(len(counts)).repeat(counts, axis=1)]
    weights = nnls(equations, np.r_[target / size, np.ones(len(counts))], maxiter=50 * len(points))[0]
    shares = np.split(weights + 1e-300, np.cumsum(counts)[:-1])
    return np.asarray(np.concatenate([_convex(each) for each in shares]) @ decimal(points))
