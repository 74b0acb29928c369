"""The geometry of a scaled inclusion's thick regions, by rows alone, as searches and simulations need it.

Much of it is only likely, as whether the domain is convex. So the checker takes none of it.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mptbridge.arrays import Floats, Ints, Mask, apply, lengths
from mptbridge.geometry.batch_lp import drop_redundant, inscribed_balls
from mptbridge.geometry.envelope import envelope_of
from mptbridge.geometry.location import Index, facet_middles, outer_rows
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import FLAT, GAP, ROUNDING
from mptbridge.model.frame import Frame
from mptbridge.model.overlaps import require_one_law
from mptbridge.model.parts import Costs
from mptbridge.model.problem import Problem
from mptbridge.model.scaled import ScaledInclusion
from mptbridge.model.tolerance import CRACKS


@dataclass(frozen=True, eq=False)
class Partition:
    """The nominal law `A[i] z + a[i]` acts in `regions[i]`, or where regions overlap, in that of the least cost.

    A state is within its limits if it also lies in `cells[i]`, which may be empty.
    """

    whole: ScaledInclusion
    inclusion: ScaledInclusion  # of the thick regions alone, as is all that follows
    regions: Polytopes  # without redundant rows
    limits: Polytopes | None  # with unit normals
    cells: Polytopes
    A: Floats  # (r, n, n)
    a: Floats  # (r, n)
    tolerance: float  # how far outside all regions a state still counts as inside

    @staticmethod
    def of(problem: Problem) -> "Partition":
        whole = ScaledInclusion.of(problem, problem.frame)
        thick = whole.take(np.flatnonzero(whole.thick))
        cells = regions = drop_redundant(thick.regions, ROUNDING / 10)
        if limits := thick.limits and thick.limits.normalise():
            cells = drop_redundant(regions.intersect(limits), ROUNDING / 10)
        near = np.abs(whole.regions.b) <= np.sqrt(regions.dimension)  # other rows miss the domain's box
        tolerance = float(whole.tolerances[near].max(initial=ROUNDING))
        return Partition(whole, thick, regions, limits, cells, thick.nominal_A, thick.nominal_a, tolerance)

    @property
    def problem(self) -> Problem:
        return self.whole.problem

    @property
    def frame(self) -> Frame:
        return self.whole.frame

    @property
    def number(self) -> Ints:
        return self.inclusion.number

    @property
    def costs(self) -> Costs | None:
        return self.inclusion.costs

    def __len__(self) -> int:
        return len(self.number)

    @property
    def states(self) -> int:
        return int(self.a.shape[1])

    @property
    def sampled(self) -> bool:
        return self.inclusion.sampled

    def with_laws(self, A: Floats, a: Floats, cells: Polytopes) -> "Partition":
        """Other laws and limits on the same regions."""
        other = replace(self, A=A, a=a, cells=cells)
        vars(other).update(index=self.index, overlapping=self.overlapping)
        return other

    def require_one_law(self) -> None:
        """Refuse laws that differ on an overlap, unless a cost chooses between them or either may act."""
        if self.problem.modes_may_overlap:
            Partition.of(self.problem.nominal()).require_one_law()
        elif self.overlapping and not self.costs:
            solid = self.solid
            require_one_law(self.cells.take(solid), self.A[solid], self.a[solid], self.number[solid])

    @cached_property
    def noise_limits(self) -> Floats:
        """The coefficients of the noise in each row of `limits`."""
        assert self.inclusion.limits is not None
        size = lengths(self.inclusion.limits.A)
        return np.asarray(self.inclusion.noise_limits / np.where(size > 0, size, np.inf)[:, None])

    @cached_property
    def changes(self) -> Floats:
        """(r, n, n): the matrices that give the derivative, or the change in one step."""
        return self.A - np.eye(self.states) * self.sampled

    @cached_property
    def constant(self) -> Mask:
        """The states that never change within the limits, such as a tracked reference."""
        return self.inclusion.constant(self.solid)

    @cached_property
    def rates(self) -> np.ndarray[tuple[int, ...], np.dtype[np.complex128]]:
        """(r, k): each law's exponents on the k states that move, per step or per unit of time."""
        moving = ~self.constant
        poles = np.linalg.eigvals(self.A[:, moving][:, :, moving]).astype(complex)
        return np.log(np.where(np.abs(poles) > 1e-9, poles, 1e-9)) if self.sampled else poles

    @cached_property
    def balls(self) -> tuple[Floats, Floats]:
        """The centres and radii of the cells' inscribed balls."""
        return inscribed_balls(self.cells)

    @cached_property
    def solid(self) -> Ints:
        """The cells with an interior."""
        return np.flatnonzero(self.balls[1] > ROUNDING / 10)

    @cached_property
    def flat(self) -> tuple[Polytopes, Floats, Floats]:
        """The regions that have no interior within their limits, cut to those, and their `A` and `a`."""
        flat = self.whole.take(np.delete(self.whole.number, self.number[self.balls[1] > FLAT]))
        cells = flat.regions.intersect(flat.limits.normalise()) if flat.limits else flat.regions
        return cells, flat.nominal_A, flat.nominal_a

    @cached_property
    def index(self) -> Index:
        """Of the regions."""
        return Index(self.regions)

    @cached_property
    def _facet_middles(self) -> Floats:
        return facet_middles(self.cells)

    @cached_property
    def outer(self) -> Mask:
        """The rows of the cells that border on no other cell."""
        index = self.index if self.cells is self.regions else Index(self.cells)
        return outer_rows(index, self._facet_middles, CRACKS * self.tolerance)

    @cached_property
    def overlapping(self) -> bool:
        """Whether the middle of some cell or facet lies well inside another region."""
        points = np.r_[self.balls[0][self.solid], self._facet_middles]
        owner = np.r_[self.solid, self.cells.owner]
        if (
            self.cells is not self.regions
        ):  # a region that breaks a limit everywhere may still be the cheapest
            points, owner = np.r_[points, inscribed_balls(self.regions)[0]], np.r_[owner, : len(self)]
        return bool((self.index.deepest(points, -max(GAP, 2 * self.tolerance), owner)[0] >= 0).any())

    @cached_property
    def envelope(self) -> Polytopes:
        """One polytope around the cells: their box, and those of their rows that none violates by `CLEARANCE`."""
        outer = self.outer[self.cells.rows_of(self.solid)]
        return envelope_of(self.cells.take(self.solid), self.tolerance / 10, outer)

    @cached_property
    def convex(self) -> bool:
        """Whether the cells seem to fill the envelope: no facet without a neighbour lies inside it."""
        facing_out = self.outer & np.isin(self.cells.owner, self.solid)
        return not (self.envelope.locate(self._facet_middles[facing_out])[1] < -CRACKS * self.tolerance).any()

    def at(self, points: Floats, region: Ints) -> Floats:
        """The law of `region[k]` at `points[k]`."""
        return apply(self.A[region], points) + self.a[region]
