"""The geometry of a scaled inclusion's thick regions, by rows alone, as searches and simulations need it.

Much of it is only likely, as whether the domain is convex. So the checker takes none of it.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mptbridge.arrays import Floats, Ints, Mask, apply, blocks, lengths
from mptbridge.clock import tick
from mptbridge.errors import InputError, name_regions
from mptbridge.geometry.batch_lp import bounding_boxes, drop_redundant, inscribed_balls, maximise
from mptbridge.geometry.difference import overlap_radii
from mptbridge.geometry.envelope import envelope_of
from mptbridge.geometry.location import Index, facet_middles, outer_rows
from mptbridge.geometry.polytopes import Intersections, Polytopes
from mptbridge.geometry.tolerances import FLAT, GAP, ROUNDING
from mptbridge.model.frame import CRACKS, Frame
from mptbridge.model.inclusion import ScaledInclusion
from mptbridge.model.parts import Costs
from mptbridge.model.problem import Problem

_SAME_LAW, _SAME_VALUE = 1e-7, 1e-5  # of the size of a law
_NEUTRAL = 1e-12  # of a law's largest rate: anything slower may be rounding


@dataclass(frozen=True, eq=False)
class Partition:
    """The nominal law `A[i] z + a[i]` acts in `regions[i]`, or where regions overlap, in that of the least cost.

    A state is within its limits if it also lies in `cells[i]`, which may be empty.
    """

    problem: Problem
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
        whole = problem.in_frame(problem.frame)
        thick = whole.take(np.flatnonzero(whole.thick))
        cells = regions = drop_redundant(thick.regions, ROUNDING / 10)
        if limits := thick.limits and thick.limits.normalise():
            cells = drop_redundant(regions.intersect(limits), ROUNDING / 10)
        near = np.abs(whole.regions.b) <= np.sqrt(regions.dimension)  # other rows miss the domain's box
        tolerance = float(whole.tolerances[near].max(initial=ROUNDING))
        A, a = thick.nominal_A, thick.nominal_a
        return Partition(problem, whole, thick, regions, limits, cells, A, a, tolerance)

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
        if self.problem.closing.modes_may_overlap:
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
        # A region that breaks a limit everywhere may still be the cheapest.
        if self.cells is not self.regions:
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


def overlapping_pairs(regions: Polytopes) -> tuple[Ints, Ints]:
    """The pairs i < j that overlap by more than rounding. The regions are scaled, and have unit normals."""
    (lower, upper), found = bounding_boxes(regions), [np.zeros((2, 0), dtype=int)]
    for block in blocks(len(regions), lower.size):
        tick()
        close = np.minimum(upper[block, None], upper) > np.maximum(lower[block, None], lower) + GAP
        pairs = np.array(np.nonzero(np.triu(close.all(axis=2), block.start + 1)))
        pairs[0] += block.start
        found.append(pairs[:, overlap_radii(regions, regions, (pairs[0], pairs[1]), GAP) > GAP])
    first, second = np.concatenate(found, axis=1)
    return first, second


def require_one_law(regions: Polytopes, A: Floats, a: Floats, numbers: Ints) -> None:
    """Refuse maps `A[i] z + a[i]`, with A (r, m, n), that differ where two of the scaled regions overlap.

    The neighbours of a continuous law pass, even if their common facet was stored inexactly. The message names
    region i by `numbers[i]`.
    """
    (first, second), (_, m, n) = overlapping_pairs(regions), A.shape
    size = (np.abs(A).sum(axis=2) + np.abs(a)).max(axis=1)[first]
    clash = np.zeros(len(first), dtype=bool)
    for block in blocks(len(first), m * n, 2e5):
        i, j = first[block], second[block]
        slopes, offsets = A[i] - A[j], a[i] - a[j]
        directions, pair = np.concatenate([slopes, -slopes], axis=1), np.arange(len(i)).repeat(2 * m)
        reach = maximise(Intersections(((regions, i), (regions, j))), directions.reshape(-1, n), pair).value
        apart = (reach.reshape(-1, 2 * m) + np.c_[offsets, -offsets]).max(axis=1)
        differ = (np.abs(slopes).sum(axis=2) + np.abs(offsets)).max(axis=1) > _SAME_LAW * size[block]
        clash[block] = differ & ~(apart < _SAME_VALUE * size[block])
    if clash.any():
        both = name_regions(numbers[[first[clash][0], second[clash][0]]])
        more = f" (and {clash.sum() - 1} more pairs)" if clash.sum() > 1 else ""
        raise InputError(
            f"The laws of {both}{more} differ where the regions overlap, and no cost says which one acts. "
            "Give costs (cost_H, cost_F and cost_g), or regions that do not overlap. "
            "For a table in which the first region acts, give --first-match (first_match= in Python)."
        )


@dataclass(frozen=True, eq=False)
class Equilibria:
    """One for each cell that has any, the deepest within it. Stable ones come first, then the deeper."""

    points: Floats  # (k, n)
    region: Ints
    depth: Floats  # within the cell; about 0 on its boundary
    stable: Mask  # whether the law contracts the states that move

    def __len__(self) -> int:
        return len(self.region)

    def take(self, index: Ints | Mask) -> "Equilibria":
        return Equilibria(self.points[index], self.region[index], self.depth[index], self.stable[index])


def find_equilibria(partition: Partition) -> Equilibria:
    """Solve `C z + a = 0` in each cell, where C gives the change. If C is singular, an LP picks the solution."""
    region = partition.solid
    changes, a = partition.changes[region], partition.a[region]
    inverse = np.linalg.pinv(changes, rcond=_NEUTRAL).astype(float)
    base, free = -apply(inverse, a), np.eye(partition.states) - inverse @ changes
    free[np.abs(free).max(axis=(1, 2)) < 0.01] = 0
    size = np.abs(changes).max(axis=(1, 2)) * (1 + lengths(base))
    possible = (lengths(apply(changes, base) + a) <= 1e-11 * size) & (lengths(base) < partition.states)
    region, base, free = region[possible], base[possible], free[possible]

    cells = partition.cells.take(region)
    points = base + apply(free, inscribed_balls(cells.preimage(free, base))[0])
    rates = partition.rates[region]
    stable = (rates.real < -_NEUTRAL * np.abs(rates).max(axis=1, initial=1e-3, keepdims=True)).all(axis=1)
    found = Equilibria(points, region, -cells.excess_in(points, np.arange(len(cells))), np.asarray(stable))
    found = found.take(found.depth >= -partition.tolerance)
    return found.take(np.lexsort((-found.depth, ~found.stable)))
