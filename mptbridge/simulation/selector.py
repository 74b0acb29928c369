"""Which region's law acts at a state, by the user's own rule: the least cost among the regions that hold it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mptbridge.arrays import Floats, Ints, apply, dot, lengths
from mptbridge.errors import InputError, name_regions
from mptbridge.geometry.batch_lp import inscribed_balls
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import BOX, CLEARANCE, FLAT, GAP
from mptbridge.model.frame import NO_INTERIOR, Frame, rough_frame
from mptbridge.model.parts import Costs
from mptbridge.model.problem import Problem

FAR = 1e7  # in scaled coordinates; beyond it, rounding exceeds the tolerances


class Surface(NamedTuple):
    """The switching surface `z' Q z + q' z + c = 0`, at which one law gives way to another."""

    Q: Floats
    q: Floats
    c: float

    def linearise(self, z: Floats) -> tuple[Floats, float]:
        """The unit normal near `z`, and the signed distance of `z`."""
        gradient = 2 * self.Q @ z + self.q
        norm = float(lengths(gradient)) or 1.0
        return gradient / norm, float((self.Q @ z + self.q) @ z + self.c) / norm


@dataclass(frozen=True, eq=False)
class Selector:
    """The regions that have an interior, bounded or not, with their laws `A[i] z + a[i]` in scaled coordinates.

    The choice is made among the `uncut` regions: the controller knows nothing of the limits, so where the
    cheapest law breaks one, no costlier law stands in for it.
    """

    frame: Frame
    regions: Polytopes  # cut down to their limits, which may leave nothing
    uncut: Polytopes
    A: Floats
    a: Floats
    costs: Costs | None
    numbers: Ints  # each region's place in the user's list

    @staticmethod
    def of(problem: Problem, starts: Floats | None = None, *, whole: bool = False) -> "Selector":
        """`starts` set the scale of a domain that has no bounds to set it. `whole` keeps regions beyond the limits."""
        loop = problem.limited_loop
        try:
            frame, reach = problem.frame, BOX
        except InputError:  # unbounded, or empty
            if starts is None:
                raise
            frame, reach = rough_frame(loop.regions), FAR
            frame = Frame(frame.centre, np.maximum(frame.scale, np.abs(starts).max(axis=0, initial=0)))
        regions = frame.polytopes_in(loop.regions)
        # Limits that are the same for all laws have no bearing on the choice.
        chooses = whole or (loop.costs and problem.limits_depend_on_law)
        uncut = frame.polytopes_in(problem.whole_loop.regions) if chooses else regions
        kept = np.flatnonzero(inscribed_balls(uncut, floor=FLAT, box=reach)[1] > FLAT)
        if not len(kept):
            raise InputError(NO_INTERIOR)
        A, a = frame.laws_in(loop)
        costs = loop.costs and Costs(*(part[kept] for part in frame.costs_in(loop.costs)))
        return Selector(frame, regions.take(kept), uncut.take(kept), A[kept], a[kept], costs, kept)

    def region_at(self, z: Floats, reach: float = 2 * GAP) -> int | None:
        """The region that acts at `z`, or None if `z` is more than `reach` outside all regions or its limits."""
        excess = self.uncut.excess(z[None])[0]
        if not excess.min(initial=np.inf) <= reach:
            return None
        if self.costs:
            region = int(acting_regions(excess[None], self.costs, z[None])[0])
            return region if _highest_row(self.regions[region], z)[1] <= reach else None
        holding = np.flatnonzero(excess < -CLEARANCE)
        if len(holding) > 1 and not np.allclose(values := self.law(holding, z), values[0], atol=CLEARANCE):
            raise InputError(
                f"The laws of {name_regions(self.numbers[holding])} overlap and differ, and no cost chooses "
                "between them. Give costs, or regions that do not overlap."
            )
        region = int(excess.argmin())
        return region if _highest_row(self.regions[region], z)[1] <= reach else None

    def law(self, region: int | Ints, z: Floats) -> Floats:
        return np.asarray(self.A[region] @ z + self.a[region])

    def overrun(self, region: int, z: Floats) -> tuple[float, Surface]:
        """How far `z` lies beyond where `region` acts (negative within), and the surface that decides it."""
        flat = np.zeros((len(z), len(z)))
        row, height = _highest_row(self.regions[region], z)
        found = height, Surface(flat, row[:-1], -row[-1])
        if not self.costs:
            return found
        depths = -self.uncut.excess(z[None])[0]
        depths[region] = -np.inf
        rivals = np.flatnonzero(depths > max(height, 0))
        if not len(rivals):
            return found
        cost, slope = _cost(self.costs, np.r_[region, rivals], z)
        # The saving in cost as a distance to the tie. Savings that are only rounding count for nothing.
        saving = cost[0] - cost[1:] - 1e-12 * np.abs(cost).max()
        lead = saving / np.maximum(lengths(slope[0] - slope[1:]), 1e-300 + np.abs(saving) / FAR)
        claims = np.minimum(lead, depths[rivals])
        best = claims.argmax()
        if claims[best] <= height:
            return found
        if lead[best] < depths[rivals[best]]:
            return claims[best], Surface(*(part[region] - part[rivals[best]] for part in self.costs))
        row = _highest_row(self.uncut[rivals[best]], z)[0]
        return claims[best], Surface(flat, -row[:-1], row[-1])


def acting_regions(excess: Floats, costs: Costs | None, z: Floats) -> Ints:
    """For each state (p, n), given its `excess` (p, r): the cheapest region that holds it, or the nearest."""
    if not costs:
        return np.asarray(excess.argmin(axis=1))
    state, region = np.nonzero(excess <= np.maximum(excess.min(axis=1, keepdims=True), FLAT))
    cost = np.full(excess.shape, np.inf)
    cost[state, region] = _cost(costs, region, z[state])[0]
    return np.asarray(cost.argmin(axis=1))


def _highest_row(H: Floats, z: Floats) -> tuple[Floats, float]:
    heights = H[:, :-1] @ z - H[:, -1]
    return H[heights.argmax()], float(heights.max())


def _cost(costs: Costs, regions: Ints, z: Floats) -> tuple[Floats, Floats]:
    """Values (k,) and gradients (k, n)."""
    half = apply(costs.H[regions], z)
    return dot(half + costs.F[regions], z) + costs.g[regions], 2 * half + costs.F[regions]
