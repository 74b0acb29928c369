"""Simulated safe states, by which a search judges its cuts."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mptbridge.arrays import Floats, Ints, blocks, dot, lengths
from mptbridge.clock import spend
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import BOX, CLEARANCE, ROUNDING
from mptbridge.model.frame import CRACKS
from mptbridge.simulation.quick import QuickSimulator

_STEPS = (1, 2, 3, 5, 8, 12, 18, 27, 40, 60, 95)  # of the quick simulator, whose steps lengthen
_MOST = 4000  # states of each kind: first ones, and later ones


class Rays(NamedTuple):
    """Both halves of each line of equilibria, such as a law has that leaves an integrator to itself."""

    start: Floats  # (k, n)
    along: Floats
    conserved: Floats  # the law does not change `conserved @ z`, which grows along the ray
    region: Ints
    cells: Polytopes

    @staticmethod
    def of(simulator: QuickSimulator) -> "Rays":
        """The lines that constant states give are left out, since rows in those states alone end them."""
        partition, found = simulator.partition, simulator.equilibria
        left, sizes, right = np.linalg.svd(partition.changes[found.region])
        along, cosine = right[:, -1], dot(left[:, :, -1], right[:, -1])
        lines = ((sizes <= ROUNDING * sizes[:, :1]).sum(axis=1) == 1) & (np.abs(cosine) > CLEARANCE)
        at = np.flatnonzero(lines & ~partition.constant.any()).repeat(2)
        sign, region = np.resize([1.0, -1.0], (len(at), 1)), found.region[at]
        conserved = sign * np.sign(cosine[at, None]) * left[at, :, -1]
        return Rays(found.points[at], sign * along[at], conserved, region, partition.cells.take(region))

    def tips(self, polytope: Polytopes, tolerance: float) -> tuple[Floats, Floats]:
        """Where rays leave the polytope before they leave their cells, and the level planes of `conserved` there."""
        slopes, room = self.along @ polytope.A.T, polytope.b - self.start @ polytope.A.T
        steps = np.where(slopes > CLEARANCE, room / slopes.clip(CLEARANCE), 2 * BOX).min(axis=1)
        tips = self.start + steps[:, None] * self.along
        excess = np.maximum(polytope.locate(tips)[1], self.cells.excess_in(tips, np.arange(len(tips))))
        return tips[excess <= tolerance], np.c_[self.conserved, dot(self.conserved, tips)][
            excess <= tolerance
        ]


@dataclass(frozen=True, eq=False)
class Guide:
    states: Floats  # (k, n): along trajectories that a set should hold
    anchors: Floats  # (j, n): where they end up, which it must hold
    equilibrium: Floats | None  # the one to which most of them tend
    tolerance: float
    spread: Floats  # (n, n): a square root of the first states' covariance
    rays: Rays

    @staticmethod
    def along(simulator: QuickSimulator, starts: Floats, within: Polytopes | None = None) -> "Guide":
        """From safe `starts`. Trajectories that leave `within` are left out."""
        n, paths = starts.shape[1], simulator.paths(starts[:_MOST], _STEPS[-1] + 1)[:, [0, *_STEPS]]
        tolerance = CRACKS * simulator.partition.tolerance
        paths = paths[~np.isnan(paths).any(axis=(1, 2))]
        if within:
            paths = paths[
                (within.locate(paths.reshape(-1, n))[1] <= tolerance).reshape(paths.shape[:2]).all(axis=1)
            ]
        starts, later, spread = paths[:, 0], paths[:, 1:].reshape(-1, n), np.eye(n)
        if len(starts) > 2 * n:
            spread = np.linalg.qr(starts - starts.mean(axis=0), mode="r") / np.sqrt(len(starts))
            # Most later states crowd around the attractor, where no cut goes.
            distance = lengths((later - starts.mean(axis=0)) @ np.linalg.pinv(spread))
            later = later[np.argsort(-distance, kind="stable")[:_MOST]]

        ends = simulator.run(paths[:50, -1]).ends
        resting = simulator.equilibria.points[simulator.equilibria.stable][:200]
        resting = resting[within.locate(resting)[1] <= tolerance] if within else resting
        equilibrium = None
        if len(resting):
            nearest = lengths(ends[:, None] - resting).argmin(axis=1)
            equilibrium = resting[np.bincount(nearest, minlength=1).argmax()]
        anchors = ends if equilibrium is None else equilibrium[None]
        states = np.r_[starts, later][np.random.default_rng(0).permutation(len(starts) + len(later))]
        return Guide(states, anchors, equilibrium, tolerance, spread, Rays.of(simulator))

    def within(self, polytope: Polytopes) -> "Guide":
        states, anchors = (
            points[polytope.locate(points)[1] <= self.tolerance] for points in (self.states, self.anchors)
        )
        return replace(self, states=states, anchors=anchors)

    @cached_property
    def thinned(self) -> "Guide":
        return replace(self, states=self.states[:500])

    def losses(self, cuts: Floats) -> Floats:
        """How many states each row cuts off. The anchors together count for more than all of them."""
        spend(2 * len(cuts) * self.states.size)
        columns = np.c_[self.states, -np.ones(len(self.states))].T.copy()
        losses = np.zeros(len(cuts))
        for block in blocks(len(cuts), len(self.states), 2e5):
            losses[block] = np.count_nonzero(cuts[block] @ columns > self.tolerance, axis=1)
        if len(self.anchors):
            lost = self.anchors @ cuts[:, :-1].T > cuts[:, -1] + self.tolerance
            losses += (len(self.states) + 10) * lost.mean(axis=0)
        return np.where(cuts[:, :-1].any(axis=1), losses, 3 * len(self.states) + 30)

    def tilted(self, cuts: Floats, pivots: Floats, angle: float) -> Floats:
        """The normals, turned about the pivots away from the states that they cut off."""
        spend(4 * len(cuts) * self.states.size)
        points = np.r_[self.states, self.anchors]
        weights = np.r_[
            np.ones(len(self.states)),
            np.full(len(self.anchors), len(self.states) / max(1, len(self.anchors))),
        ]
        lost = (cuts[:, :-1] @ points.T > cuts[:, -1:] + self.tolerance) * weights
        # Angles are measured where the safe states are round.
        whiten = np.linalg.pinv(self.spread)
        normals, pull = (
            cuts[:, :-1] @ self.spread.T,
            (lost @ points - lost.sum(axis=1, keepdims=True) * pivots) @ whiten,
        )
        normals /= lengths(normals).clip(1e-300)[:, None]
        pull -= dot(pull, normals)[:, None] * normals
        turned = (normals - angle * pull / lengths(pull).clip(1e-300)[:, None]) @ whiten.T
        return np.asarray(turned / lengths(turned).clip(1e-300)[:, None])

    def widths(self, normals: Floats) -> Floats:
        """The standard deviation of each `normal @ z` among the safe states."""
        return lengths(normals @ self.spread.T)

    def margins(self, polytope: Polytopes, share: float, least: float) -> Floats:
        """What to take from each row to tighten it.

        Moving a row through the equilibrium would lose every state that tends to it, so it is turned instead.
        So are the rows through the tip of a line of equilibria: moving them would only make another tip.
        """
        rows, (pivots, levels) = polytope.H, self.rays.tips(polytope, self.tolerance)
        if self.equilibrium is not None:
            pivots = np.r_[pivots, self.equilibrium[None]]
        rooms, margins = polytope.b - pivots @ polytope.A.T, np.zeros_like(rows)
        room = rooms.min(axis=0) if len(pivots) else self.widths(polytope.A)
        margins[:, -1] = np.maximum(share * room, least)
        for k, through in enumerate(np.abs(rooms) < self.tolerance):
            if through.any():
                # With the level plane, even a single row turns out of the span of itself and its preimage.
                margins[through] = max(share, least) * np.r_[rows[through], levels[k : k + 1]].mean(axis=0)
        return margins
