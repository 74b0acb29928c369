"""What simulation shows before any search: where the safe states are, and how many.

Where they are a small part of the domain, as in MPT's default box of 10,000, they are found from a stable
equilibrium outwards, and the problem is narrowed to their surroundings.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import gamma
from typing import NamedTuple

import numpy as np

from mptbridge.arrays import Floats, lengths
from mptbridge.clock import tick
from mptbridge.geometry.batch_lp import bounding_boxes
from mptbridge.geometry.location import Index
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.window import Window
from mptbridge.model.partition import Partition
from mptbridge.model.problem import Problem
from mptbridge.simulation.quick import ExtremeLoops, Fates, QuickSimulator

_PILOT = 2000  # states that decide where to look
_FEW = 0.05  # a share of safe states below which most draws from the whole domain are wasted
_MOST_DRAWS = 4_000_000  # for one sample
_SPARSE = 0.2  # of a ball's share of a window: safe states that fill less are not followed further
_NARROW = 20  # times smaller than the domain along some state, from which the problem is narrowed


class Sample(NamedTuple):
    """Uniform states of the domain within a window, their fates, and the volume that each stands for."""

    states: Floats
    fates: Fates
    weight: float

    @property
    def safe(self) -> Floats:
        return self.states[self.fates.stays]

    @property
    def safe_share(self) -> float:
        return float(self.fates.stays.mean()) if len(self.states) else 0.0


@dataclass(frozen=True, eq=False)
class Exploration:
    loops: ExtremeLoops
    whole: Partition  # of the problem as it was posed
    domain_volume: float  # of that whole, estimated, in the scaled coordinates of `partition`
    window: Window  # holds all the safe states that were seen, with room to spare
    pilot: Sample  # from that window
    inner: Floats  # further safe states, at every scale down to an equilibrium's surroundings; not uniform

    @property
    def partition(self) -> Partition:
        return self.simulator.partition

    @property
    def simulator(self) -> QuickSimulator:
        """Of the nominal loop."""
        return self.loops.nominal

    @property
    def narrowed(self) -> bool:
        return self.whole is not self.partition

    @property
    def spans_domain(self) -> bool:
        """Whether the window holds the whole domain."""
        return self.domain_volume == len(self.pilot.states) * self.pilot.weight

    @property
    def safe_share(self) -> float:
        """Of the whole domain."""
        return min(1.0, len(self.pilot.safe) * self.pilot.weight / self.domain_volume)

    @property
    def nothing_stays(self) -> bool:
        return not len(self.guides)

    @property
    def speed(self) -> float:
        """The mean speed of a nominal continuous-time loop in the domain. It sets the time scale."""
        states = self.pilot.states
        speeds = lengths(self.partition.at(states, self.simulator.acting(states)))
        return float(speeds.sum() / max(1, len(speeds))) or 1.0

    def draw(self, count: int, seed: int) -> Floats:
        return draw_states(self.simulator, self.window, count, seed)[0]

    def sample(self, count: int, seed: int) -> Sample:
        return simulate_sample(self.loops, self.window, count, seed)

    @cached_property
    def guides(self) -> Floats:
        """Safe states that a search should try to keep."""
        return np.concatenate([self.pilot.safe, self.inner])


def explore(problem: Problem) -> Exploration:
    """The result is about `problem`, or about the same loop within tighter state bounds."""
    found = _explore(problem)
    if len(found.inner):
        lower, upper = (corner[0] for corner in bounding_boxes(found.window.scaled(1.5).polytope))
        if (upper - lower < 2 / _NARROW).any():
            frame, narrow = problem.frame, upper - lower < 1
            corners = np.where(narrow, lower, -np.inf), np.where(narrow, upper, np.inf)
            H = Polytopes.boxes(*map(frame.points_out, corners)).H[np.tile(narrow, 2)]
            bounds = Polytopes.of([np.r_[problem.safe_set.H, H] if problem.safe_set else H], len(narrow))
            near = _explore(replace(problem, safe_set=bounds))
            ratio = float((frame.scale / near.partition.frame.scale).prod())
            return replace(near, whole=found.whole, domain_volume=found.domain_volume * ratio)
    return found


def draw_states(simulator: QuickSimulator, window: Window, count: int, seed: int) -> tuple[Floats, float]:
    """Up to `count` uniform states of the domain within the window, and the volume that each stands for."""
    random, envelope = np.random.default_rng(seed), Index(simulator.partition.envelope)
    found, drawn, batch = [np.zeros((0, len(window.axes)))], 0, count
    while (missing := count - sum(map(len, found))) > 0 and drawn < _MOST_DRAWS:
        tick()
        points = window.draw(batch, random)
        inside = np.flatnonzero(envelope.first(points) >= 0)
        inside = inside[simulator.acting(points[inside]) >= 0]
        drawn += int(inside[missing - 1]) + 1 if len(inside) >= missing else batch
        found.append(points[inside[:missing]])
        batch = min(int(1.2 * missing * batch / (len(inside) + 1)) + 100, 200_000)
    return np.concatenate(found), window.volume / drawn


def simulate_sample(loops: ExtremeLoops, window: Window, count: int, seed: int) -> Sample:
    states, weight = draw_states(loops.nominal, window, count, seed)
    return Sample(states, loops.run(states), weight)


def _ball_share(n: int) -> float:
    return float(np.pi ** (n / 2) / gamma(n / 2 + 1) / 2**n)


def _explore(problem: Problem) -> Exploration:
    partition = Partition.of(problem)
    partition.require_one_law()
    loops, window = ExtremeLoops(QuickSimulator(partition)), Window.around(partition.envelope)
    pilot = simulate_sample(loops, window, _PILOT, seed=0)
    volume = max(1, len(pilot.states)) * pilot.weight
    whole = Exploration(loops, partition, volume, window, pilot, pilot.states[:0])
    equilibria = loops.nominal.equilibria.take(loops.nominal.equilibria.stable)
    if pilot.safe_share >= _FEW or not len(equilibria):
        return whole

    # Inwards until most states are safe, and then outwards until the safe ones stop spreading.
    inner = pilot.safe
    for shrink in range(1, 22):
        near = simulate_sample(loops, window.scaled(0.25**shrink, equilibria.points[0]), _PILOT // 4, shrink)
        inner = np.r_[inner, near.safe]
        if near.safe_share > 0.5:
            break
    if len(inner) < 10 * partition.states:
        return whole
    normals = np.r_[partition.cells[equilibria.region[0]][:, :-1], partition.envelope.A]
    seen, fitted = inner, Window.around_points(inner, normals)
    for seed in range(40):
        # Doubling the volume's every side would leave too few safe draws in many dimensions.
        wider = fitted.scaled(1 + 3 / partition.states)
        found = simulate_sample(loops, wider, _PILOT // 2, seed)
        before, grown = fitted, Window.around_points(np.r_[seen, found.safe], normals)
        # Beside an unstable mode, ever thinner tails of safe states reach to the end of any box.
        if len(found.safe) * found.weight < _SPARSE * _ball_share(partition.states) * grown.volume:
            break
        seen, fitted = np.r_[seen, found.safe], grown
        if fitted.volume < 1.1 * before.volume:
            break
    fitted = fitted.scaled(1.1)
    if fitted.volume > window.volume / 2:
        return replace(whole, inner=inner)
    pilot = simulate_sample(loops, fitted, _PILOT, seed=0)
    return Exploration(loops, partition, volume, fitted, pilot, np.r_[inner, seen[len(inner) :: 4]])
