"""A problem's inclusion with its regions, limits and costs, in scaled coordinates.

The searches and the checker both start from this. It only changes coordinates: no row is dropped or merged.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mptbridge.arrays import Floats, Ints, Mask
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.frame import Frame
from mptbridge.model.inclusion import Inclusion
from mptbridge.model.parts import Costs
from mptbridge.model.problem import Problem
from mptbridge.model.tolerance import has_thickness, precision_of, row_tolerances


@dataclass(frozen=True, eq=False)
class ScaledInclusion(Inclusion):
    """For the state z of `frame`: law i may act where z + v lies in `regions[i]`, unless another has a lower cost.

    There z is within its limits if `c z + noise_limits[row] v <= b` for each row `[c b]` of `limits[i]`.
    """

    problem: Problem
    frame: Frame
    number: Ints  # each region's place in the problem's list
    regions: Polytopes  # with unit normals
    tolerances: Floats  # for each of their rows, how far beyond it a state still counts as inside
    thick: Mask  # the regions that have an interior. The others are flat or empty
    costs: Costs | None
    limits: Polytopes | None  # each row in the units of the signal that it limits
    noise_limits: Floats  # (rows of the limits, n)
    nominal_A: Floats  # (r, n, n)
    nominal_a: Floats  # (r, n)
    moves: Mask  # (r, n): the states that each law or its uncertainty can change

    @staticmethod
    def of(problem: Problem, frame: Frame) -> "ScaledInclusion":
        loop, limits, on_noise = problem.closed_loop, problem.limits.polytopes, problem.limits.on_noise
        regions = frame.polytopes_in(loop.regions)
        tolerances = row_tolerances(loop.regions, frame, precision_of(loop.regions.H))
        if limits:
            limits = Polytopes(np.c_[limits.A * frame.scale, limits.b - limits.A @ frame.centre], limits.rows)
        shape = len(limits.H) if limits else 0, len(frame.scale)
        A, a = frame.laws_in(loop)
        return ScaledInclusion(
            **vars(problem.inclusion.in_frame(frame)),
            problem=problem,
            frame=frame,
            number=np.arange(len(regions)),
            regions=regions,
            tolerances=tolerances,
            thick=has_thickness(regions, tolerances),
            costs=loop.costs and frame.costs_in(loop.costs),
            limits=limits,
            noise_limits=np.zeros(shape) if on_noise is None else on_noise.reshape(shape) * frame.scale,
            nominal_A=A,
            nominal_a=a,
            moves=problem.inclusion.moving_states(),
        )

    def take(self, index: Ints) -> Self:
        """These regions, in this order."""
        return replace(
            super().take(index),
            number=self.number[index],
            regions=self.regions.take(index),
            tolerances=self.tolerances[self.regions.rows_of(index)],
            thick=self.thick[index],
            costs=self.costs and self.costs.take(index),
            limits=self.limits and self.limits.take(index),
            noise_limits=self.noise_limits[self.limits.rows_of(index)] if self.limits else self.noise_limits,
            nominal_A=self.nominal_A[index],
            nominal_a=self.nominal_a[index],
            moves=self.moves[index],
        )

    def constant(self, regions: Ints) -> Mask:
        """(n,): the states that nothing changes in these regions, such as a tracked reference."""
        return np.asarray(~self.moves[regions].any(axis=0))
