"""A problem as the searches see it: clean cells with vertices, in scaled coordinates."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mptbridge.arrays import Floats, Ints, Mask, apply, lengths
from mptbridge.geometry.batch_lp import drop_redundant, has_interior
from mptbridge.geometry.outline import Outline, outline
from mptbridge.geometry.tolerances import GAP
from mptbridge.geometry.vertices import Cells
from mptbridge.systems.forms import Network, System
from mptbridge.systems.problem import Problem


@dataclass(frozen=True, eq=False)
class Dynamics:
    """`A[i] z + a[i]` in cell i, with `A` (r, n, n) and `a` (r, n)."""

    problem: Problem
    cells: Cells
    A: Floats
    a: Floats
    region: Ints  # the user's region that each cell comes from
    dropped: int  # regions that are empty or flat
    overlapping: bool  # whether the user's regions overlap

    @property
    def states(self) -> int:
        return int(self.a.shape[1])

    @cached_property
    def outline(self) -> Outline:
        return outline(self.cells)

    @cached_property
    def volume(self) -> float:
        """Of the domain, in scaled coordinates."""
        return float(self.cells.volumes.sum())

    @cached_property
    def constant(self) -> Mask:
        """The states that never change, such as a tracked reference."""
        still = np.eye(self.states) if self.problem.time == "discrete" else 0
        return np.asarray(np.equal(self.A, still).all(axis=(0, 2)) & (self.a == 0).all(axis=0))

    @cached_property
    def typical_speed(self) -> float:
        """In continuous time: the speed at the vertices, averaged by volume. It sets the time scale."""
        speeds = lengths(self.at(self.cells.points, self.cells.owner))
        return (
            float(np.average(speeds, weights=(self.cells.volumes / self.cells.counts)[self.cells.owner]))
            or 1.0
        )

    def at(self, points: Floats, cell: Ints) -> Floats:
        """The law of `cell[k]` at `points[k]`."""
        return apply(self.A[cell], points) + self.a[cell]


def prepare(problem: Problem | System) -> Dynamics:
    """Rescale and clean. A bare system is taken in its own time domain."""
    if not isinstance(problem, Problem):
        problem = Problem(problem, "discrete" if problem.Ts else "continuous")
    loop, frame = problem.loop, problem.frame
    regions = frame.polytopes_in(loop.regions)
    kept = np.flatnonzero(has_interior(regions))
    cells = Cells.of(drop_redundant(regions.take(kept)), use_package=True)
    A, a = (law[kept] for law in frame.laws_in(loop))
    overlapping = not isinstance(problem.system, Network) and bool(len(_overlaps(cells)[0]))
    return Dynamics(problem, cells, A, a, kept, len(regions) - len(kept), overlapping)


def _overlaps(cells: Cells) -> tuple[Ints, Ints]:
    first, second = cells.neighbours(-GAP)
    if not len(first):
        return first, second
    deep = has_interior(cells.polytopes.take(first).intersect(cells.polytopes.take(second)), GAP)
    return first[deep], second[deep]
