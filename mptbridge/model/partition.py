"""A problem in scaled coordinates, described by rows alone. Unlike `Dynamics`, it is cheap in any dimension."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mptbridge.arrays import Floats, Ints, Mask, apply, lengths
from mptbridge.geometry.batch_lp import bounding_boxes, drop_redundant, inscribed_balls
from mptbridge.geometry.envelope import envelope_of
from mptbridge.geometry.location import Index, facet_middles, outer_rows
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import BOX, FLAT, GAP, ROUNDING
from mptbridge.model.forms import Costs
from mptbridge.model.frame import Frame
from mptbridge.model.inclusion import Inclusion
from mptbridge.model.problem import Problem
from mptbridge.model.tolerance import CRACKS, has_thickness, precision_of, row_tolerances


@dataclass(frozen=True, eq=False)
class Partition:
    """`A[i] z + a[i]` acts in `regions[i]`, or where regions overlap, in that of the least cost.

    A state is within its limits if it also lies in `cells[i]`, which may be empty.
    """

    problem: Problem
    frame: Frame
    regions: Polytopes
    limits: Polytopes | None  # one member a region
    cells: Polytopes
    A: Floats  # (r, n, n)
    a: Floats  # (r, n)
    costs: Costs | None
    number: Ints  # each region's place in the user's list
    tolerance: float  # how far outside all regions a state still counts as inside

    @staticmethod
    def of(problem: Problem) -> "Partition":
        loop, frame = problem.whole_loop, problem.frame
        scaled = frame.polytopes_in(loop.regions)
        tolerances = row_tolerances(loop.regions, frame, precision_of(loop.regions.H))
        number = np.flatnonzero(has_thickness(scaled, tolerances))
        cells = regions = drop_redundant(scaled.take(number), ROUNDING / 10)
        if limits := problem.limits and frame.every_row_in(problem.limits.take(number)):
            cells = drop_redundant(regions.intersect(limits), ROUNDING / 10)
        A, a = (part[number] for part in frame.laws_in(loop))
        costs = loop.costs and Costs(*(part[number] for part in frame.costs_in(loop.costs)))
        near = np.abs(scaled.b) <= np.sqrt(loop.states)  # other rows miss the domain's box
        tolerance = float(tolerances[near].max(initial=ROUNDING))
        return Partition(problem, frame, regions, limits, cells, A, a, costs, number, tolerance)

    def __len__(self) -> int:
        return len(self.number)

    @property
    def states(self) -> int:
        return int(self.a.shape[1])

    @property
    def sampled(self) -> bool:
        return self.problem.time == "discrete"

    def with_laws(self, A: Floats, a: Floats, cells: Polytopes) -> "Partition":
        """Other laws and limits on the same regions."""
        other = replace(self, A=A, a=a, cells=cells)
        vars(other).update(index=self.index, overlapping=self.overlapping)
        return other

    @cached_property
    def inclusion(self) -> Inclusion:
        """The laws with all that is uncertain in them. `A` and `a` are the nominal ones."""
        return self.problem.inclusion.in_frame(self.frame).take(self.number)

    @cached_property
    def noise_limits(self) -> Floats:
        """The coefficients of the noise in each row of `limits`."""
        assert self.limits is not None and self.problem.limits is not None
        if (on_noise := self.problem.noise_limits) is None:
            return np.zeros_like(self.limits.A)
        size = lengths(self.problem.limits.take(self.number).A * self.frame.scale)
        scaled = on_noise[self.number].reshape(self.limits.A.shape) * self.frame.scale
        return np.asarray(scaled / np.where(size > 0, size, np.inf)[:, None])

    @cached_property
    def changes(self) -> Floats:
        """(r, n, n): the matrices that give the derivative, or the change in one step."""
        return self.A - np.eye(self.states) * self.sampled

    @cached_property
    def constant(self) -> Mask:
        """The states that never change within the limits, such as a tracked reference."""
        return np.asarray(~(self.changes[self.solid].any(axis=(0, 2)) | self.a[self.solid].any(axis=0)))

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
        problem, frame = self.problem, self.frame
        flat = np.delete(np.arange(len(problem.whole_loop.regions)), self.number[self.balls[1] > FLAT])
        cells = frame.polytopes_in(problem.whole_loop.regions.take(flat))
        if problem.limits:
            cells = cells.intersect(frame.every_row_in(problem.limits.take(flat)))
        A, a = frame.laws_in(problem.whole_loop)
        return cells, A[flat], a[flat]

    @cached_property
    def boxes(self) -> tuple[Floats, Floats]:
        """Of the cells. An empty one's is inside out."""
        lower, upper = bounding_boxes(self.cells)
        return lower.clip(max=BOX), upper.clip(min=-BOX)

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
