"""A loop under the recorded uncertainty of one run, in the user's coordinates and with no rounding.

Numbers are `Decimal`s, which hold every float exactly. The caller sets a context in which they are never rounded.
In continuous time the results are then rounded once, which the enclosure allows for.
"""

from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from mptbridge.arrays import Floats, lengths
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.rational import Exact
from mptbridge.model.frame import CRACKS, precision_of, row_tolerances, without_residue
from mptbridge.model.loop import Loop, Signals
from mptbridge.model.parts import Feed
from mptbridge.model.problem import Problem
from mptbridge.simulation.accurate import Trajectory
from mptbridge.simulation.realisation import SLACK, Realisation, Values, mode_signals, padded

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

    def is_nowhere_positive(self, form: Exact) -> bool:
        """Whether `[x; 1]' form [x; 1] <= 0` is sure, for a symmetric form."""
        slope, radius = form @ self.point, np.append(self.radius, 0)
        return bool(slope @ self.point + (2 * np.abs(slope) + np.abs(form) @ radius) @ radius <= 0)


class Rows(NamedTuple):
    """The inequalities `maps @ [x; 1] <= 0`. A state that passes one by more than its `slack` is clearly outside."""

    maps: Exact
    slack: Exact

    def hold(self, states: Box, share: Decimal | int = 1) -> bool:
        return bool((states.ranges(self.maps)[1] <= share * self.slack).all())

    def exclude(self, states: Box, share: Decimal | int = 1) -> bool:
        return bool((states.ranges(self.maps)[0] > share * self.slack).any())


class Piece(NamedTuple):
    """The next state or the derivative is `law @ [x; 1]` in the `region`, unless another piece costs less there."""

    region: Rows
    limits: Rows
    law: Exact  # (n, n + 1)
    cost: Exact | None  # a symmetric form in `[x; 1]`
    margin: Exact  # a cheaper region wins so far beyond its rows, as it does for the checker and for MPT's evaluator

    def widened_region(self, share: Decimal | int) -> Rows:
        """With this share of its slack, and with its margin if costs decide."""
        return Rows(self.region.maps, share * self.region.slack + (0 if self.cost is None else self.margin))

    def is_cheap(self, rival: "Piece", states: Box) -> bool:
        """Whether the rival costs less at none of the states."""
        return self.cost is None or rival is self or states.is_nowhere_positive(self.cost - rival.cost)


class _Held(NamedTuple):
    """The loop under one set of uncertain values. Its `pieces` are made as needed."""

    noise: Exact
    signals: list[Signals]
    pieces: dict[int, Piece]


class ExactLoop:
    """A `row` is that of the run whose uncertain values hold."""

    def __init__(self, problem: Problem, run: Trajectory, kept: Polytopes | None) -> None:
        self.run, self.scale, self.Ts, self._kept = run, problem.frame.scale, problem.loop.Ts, kept
        self._nominal, self._kind = Realisation.of(problem), object if self.Ts else float
        self._costs = costs.forms() if (costs := self._nominal.law.costs) else None
        self._loop, self._working_range = _in_decimals(problem.loop), problem.working_range
        self._regions = regions = without_residue(self._nominal.law.regions)
        self._tolerance = row_tolerances(regions, problem.frame, precision_of(regions.H))
        # No less than the widest crack that the checker closes, or than the simulator's own slack.
        self._reach = max(SLACK, CRACKS * self._tolerance[np.abs(self._nominal.regions.b) < 4].max(initial=0))
        on_state = [each.H for each in problem.loop.limits if each.signals == problem.loop.state_names]
        self._bounds = [self._rows(_affine(H[0])) for H in on_state if len(H) == 1]
        self._held: dict[bytes, _Held] = {}

    def near(self, row: int, ends: Floats, pad: Floats | float) -> list[Piece]:
        """All the pieces that may nearly hold a state within `pad` (n,) of the segment between the `ends`."""
        held, scaled, modes = self._at(row), self._nominal.regions, self._nominal.modes
        seen = self._nominal.frame.points_in(ends + held.noise.astype(float))
        heights = (seen @ scaled.A.T).min(axis=0) - scaled.b - lengths(pad / self.scale)
        regions = np.flatnonzero(np.maximum.reduceat(heights, scaled.starts) <= 2 * self._reach)
        found = (regions[:, None] * modes + np.arange(modes)).ravel().tolist()
        held.pieces.update({k: self._piece(held, k) for k in found if k not in held.pieces})
        return [held.pieces[k] for k in found]

    def is_excluded(self, states: Box) -> bool:
        """Whether all the states break a limit on the state, or lie outside the union that is to be kept."""
        if any(rows.exclude(states) for rows in self._bounds):
            return True
        # The first test, in floats, only spares the second.
        if (kept := self._kept) is None or kept.locate(states.centre[None].astype(float))[1][0] < 0:
            return False
        lowest = states.ranges(decimal(np.c_[kept.A, -kept.b]).astype(self._kind))[0]
        return bool(np.logical_or.reduceat(lowest > 0, kept.starts).all())

    def is_in_working_range(self, row: int, states: Box) -> bool:
        """Only there does a state that no region holds lie outside the user's domain, or beyond a limit."""
        box = self._working_range
        return box is None or self._rows(_affine(box.H, self._at(row).noise)).hold(states, 0)

    def _rows(self, maps: Exact, excused: Floats | float = 0.0) -> Rows:
        slack = decimal(self._reach * lengths(maps[:, :-1].astype(float) * self.scale) + excused)
        return Rows(maps.astype(self._kind), slack.astype(self._kind))

    def _at(self, row: int) -> _Held:
        """Under values that lie exactly within their sets, and within rounding of the recorded ones."""
        given = {name: rows[row] for name, rows in self.run.uncertainty.items()}
        if (key := b"".join(each.tobytes() for each in given.values())) not in self._held:
            w, *boxed, weights = self._nominal.values._replace(**given)
            sets = self._nominal.sets
            d, v, k = (decimal(each.clip(*ends.T)) for each, ends in zip(boxed, sets.boxes, strict=True))
            values = Values(_in_sum(sets.summands, w), d, v, k, _convex(weights))
            self._held[key] = _Held(padded(v, len(self.scale)), mode_signals(self._loop, values, decimal), {})
        return self._held[key]

    def _piece(self, held: _Held, k: int) -> Piece:
        (region, mode), cost = divmod(k, self._nominal.modes), None
        signals, H = held.signals[mode], self._regions[region]
        law, guard, limits, on_guard, on_limits = self._nominal.maps(k, signals, held.noise, decimal)
        tolerance = self._tolerance[self._regions.rows_of(np.array([region]))]
        margin = (tolerance / 10 * lengths(H[:, :-1] * self.scale))[H[:, -1] < np.inf]
        if self._costs is not None:
            shift = decimal(np.eye(len(law) + 1))
            shift[:-1, -1] = held.noise
            form = shift.T @ decimal(self._costs[region]) @ shift
            cost = (form + form.T).astype(self._kind)
        rows = self._rows(np.concatenate([_affine(H, held.noise), guard]), np.r_[0 * margin, on_guard])
        margins = decimal(np.r_[margin, 0 * on_guard]).astype(self._kind)
        return Piece(rows, self._rows(limits, on_limits), law.astype(self._kind), cost, margins)


def _affine(H: Floats, noise: Exact | None = None) -> Exact:
    """The finite rows of `A (x + noise) <= b`, as maps of `[x; 1]`."""
    maps = decimal(H[H[:, -1] < np.inf])
    maps[:, -1] = (0 if noise is None else maps[:, :-1] @ noise) - maps[:, -1]
    return np.asarray(maps)


def _in_decimals(loop: Loop) -> Loop:
    """Its plant and its blocks."""
    modes = (mode.mapped(decimal) for mode in loop.plant.modes)
    blocks = []
    for block in loop.blocks:
        output = block.output and Feed(block.output.name, decimal(block.output.C), decimal(block.output.D))
        blocks.append(replace(block, A=decimal(block.A), B=decimal(block.B), output=output))
    return replace(loop, plant=replace(loop.plant, modes=tuple(modes)), blocks=tuple(blocks))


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
