"""An uncertain loop as a few certain ones, each of which holds every uncertain quantity at one extreme.

A state that leaves under one of them is unsafe. One that stays under all may still leave when they alternate.
"""

from functools import cached_property

import numpy as np

from mptbridge.arrays import Floats, dot
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.partition import Partition
from mptbridge.simulation.quick import Fates, QuickSimulator

_PAIRS = 4  # of opposite extremes


class ExtremeLoops:
    def __init__(self, nominal: QuickSimulator) -> None:
        self.nominal = nominal

    def run(self, points: Floats) -> Fates:
        """The fates under the first extreme that takes a state out, or else under the first of all."""
        if not self._loops:
            return self.nominal.run(points)
        fates = Fates(np.ones(len(points), np.int64), points.copy(), np.zeros(len(points)))
        for number, (simulator, noise) in enumerate(self._loops):
            alive = np.flatnonzero(fates.stays)
            found = simulator.run(points[alive] + noise)
            new = ~found.stays | (number == 0)
            for kept, values in zip(fates, (found.outcome, found.ends - noise, found.times), strict=True):
                kept[alive[new]] = values[new]
        return fates

    @cached_property
    def _loops(self) -> list[tuple[QuickSimulator, Floats]]:
        """Each with its noise v. Its state is what the law sees, z + v."""
        partition = self.nominal.partition
        inclusion, n = partition.inclusion, partition.states
        if inclusion.nominal:
            return []
        random, loops = np.random.default_rng(0), {}
        each = np.arange(len(partition))
        for pair in range(_PAIRS):
            push, error = random.normal(size=(2, n))
            first = random.integers(inclusion.vertices) if inclusion.vertices > 2 * _PAIRS else pair
            for sign, vertex in ((1, first % inclusion.vertices), (-1, (-1 - first) % inclusion.vertices)):
                w = sum(
                    (
                        points[each, vertex, (sign * points[:, vertex] @ push).argmax(axis=1)]
                        for points in inclusion.summands
                    ),
                    0,
                )
                v = np.where(sign * error > 0, inclusion.noise[:, 1], inclusion.noise[:, 0])
                A = inclusion.A[:, vertex]
                a = inclusion.a[:, vertex] + (inclusion.N[:, vertex] - A) @ v + w + v * partition.sampled
                loops[vertex, a.tobytes(), v.tobytes()] = A, a, v
        return [
            (QuickSimulator(partition.with_laws(A, a, _measured_cells(partition, v))), v)
            for A, a, v in loops.values()
        ]


def _measured_cells(partition: Partition, noise: Floats) -> Polytopes:
    """The values of z + v for which z keeps its limits."""
    if (limits := partition.limits) is None or not noise.any():
        return partition.cells
    return partition.regions.intersect(limits.inflate(dot(limits.A - partition.noise_limits, noise)))
