"""Trajectories that leave. The simulators find suspects, and only `confirm` convicts."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.clock import OutOfWork, tick, work_limit
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.partition import Partition
from mptbridge.model.problem import Problem
from mptbridge.simulation.accurate import Simulator, Trajectory
from mptbridge.simulation.confirmation import confirm
from mptbridge.simulation.quick import ExtremeLoops, QuickSimulator
from mptbridge.simulation.realisation import Values

_CONFIRMED = 4  # suspects that the accurate simulator follows
_MOST_STEPS = 100_000


class Runs:
    """States are in the user's coordinates. Confirming flows may take so much `work` in all, in about seconds."""

    def __init__(self, problem: Problem, work: float = 60.0) -> None:
        self.problem, self.frame, self.Ts, self._work = problem, problem.frame, problem.loop.Ts, work

    @cached_property
    def loops(self) -> ExtremeLoops:
        return ExtremeLoops(QuickSimulator(Partition.of(self.problem)))

    @property
    def quick(self) -> QuickSimulator:
        """Of the nominal loop."""
        return self.loops.nominal

    @cached_property
    def simulator(self) -> Simulator:
        return Simulator(self.problem)

    def leaving(self, starts: Floats, within: Polytopes | None = None) -> Trajectory | None:
        """From a state `within` that union that leaves while every uncertain quantity is held at an extreme."""
        fates = self.loops.run(self.frame.points_in(starts))
        suspects = np.flatnonzero(~fates.stays)
        for at in suspects[np.argsort(fates.times[suspects], kind="stable")[:_CONFIRMED]]:
            duration = float(min(2 * fates.times[at] + 5, _MOST_STEPS) * self.Ts or 3 * fates.times[at])
            for run in self._from(starts[at], duration or None):
                if confirmed := self.confirmed(run, within):
                    return confirmed
                if self._work <= 0:
                    return None
        return None

    def leaving_in_worst_case(
        self, starts: Floats, count: int, within: Polytopes | None = None
    ) -> Trajectory | None:
        """From one of the `count` states whose nominal runs come nearest to the domain's boundary."""
        if not self.problem.uncertainty or not len(starts):
            return None
        paths, envelope = self.quick.paths(self.frame.points_in(starts), 40), self.quick.partition.envelope
        heights = np.nan_to_num(paths @ envelope.A.T - envelope.b, nan=1.0).max(axis=2)
        # A start may lie on the boundary and still move inwards.
        for start in starts[np.argsort(-heights[:, 1:].max(axis=1), kind="stable")[:count]]:
            tick()
            run = self.simulator.in_worst_case(start, 60 * self.Ts or self.simulator.default_duration / 8)
            if confirmed := self.confirmed(run, within):
                return confirmed
        return None

    def confirmed(
        self, run: Trajectory, within: Polytopes | None, leaves: Polytopes | None = None
    ) -> Trajectory | None:
        """As `confirm`, while work is left. A flow that cannot be confirmed takes seconds."""
        if run.outcome != "leaves" or self._work <= 0:
            return None
        with work_limit(self._work) as work, suppress(OutOfWork):
            if found := confirm(self.problem, run, within, leaves):
                return found
        self._work -= 0 if self.Ts else work.used
        return None

    def pushing(self, state: Floats, direction: Floats) -> Values:
        """The extremes that push the state furthest in a direction, which is in the frame's coordinates."""
        z = self.frame.points_in(state)
        return self.simulator.adversary.maximiser(z, self.simulator.nominal.nearest(z), direction)

    def held(self, start: Floats, duration: float | None, values: Values) -> Trajectory:
        tick()
        return self.simulator.held(start, duration, values)

    def _from(self, start: Floats, duration: float | None) -> Iterator[Trajectory]:
        if not self.problem.uncertainty:
            yield self.simulator.nominal_run(start, duration)
            return
        yield self.simulator.in_worst_case(start, duration)
        n = len(start)
        for direction in np.r_[np.eye(n), np.random.default_rng(0).normal(size=(4 * (n > 1), n))]:
            for sign in (1, -1):
                yield self.held(start, duration, self.pushing(start, sign * direction))
