"""A problem as disjoint cells with vertices, in scaled coordinates, as a mesh needs it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mptbridge.arrays import Floats, Ints
from mptbridge.geometry.batch_lp import drop_redundant, has_interior
from mptbridge.geometry.outline import Outline, envelope_of_cells, outline
from mptbridge.geometry.vertices import Cells
from mptbridge.model.forms import Costs, Network, System
from mptbridge.model.laws import Laws
from mptbridge.model.overlaps import Pairs, overlapping_pairs, require_one_law, resolve
from mptbridge.model.problem import Problem


@dataclass(frozen=True, eq=False)
class Survey:
    """The regions that have an interior, as the user gave them."""

    problem: Problem
    regions: Laws
    costs: Costs | None
    numbers: Ints  # each one's place in the user's list
    pairs: Pairs  # that overlap

    @property
    def dropped(self) -> int:
        """How many regions are empty or flat."""
        return len(self.problem.loop.regions) - len(self.regions)

    @property
    def overlapping(self) -> bool:
        return bool(len(self.pairs[0]))


@dataclass(frozen=True, eq=False)
class Dynamics:
    """`A[i] z + a[i]` in cell i, with `A` (r, n, n) and `a` (r, n). The cells are disjoint.

    Limits cut each region before the overlaps are resolved. So a cell may hold states at which a cheaper law breaks
    a limit, and a search must also avoid the obstacles of its `Modes`.
    """

    survey: Survey
    cells: Cells
    A: Floats
    a: Floats
    region: Ints  # the user's region that each cell comes from
    rivals: Laws  # may act in place of a cell's law, where costs tie or the boundary between them is curved

    @property
    def overlapping(self) -> bool:
        return self.survey.overlapping

    @cached_property
    def envelope(self) -> Cells:
        """One convex cell around the domain."""
        return envelope_of_cells(self.cells)

    @cached_property
    def outline(self) -> Outline:
        return outline(self.cells, self.envelope)

    @cached_property
    def volume(self) -> float:
        """Of the domain, in scaled coordinates."""
        return float(self.cells.volumes.sum())


def survey_regions(problem: Problem | System) -> Survey:
    """Rescale and clean the regions, but leave their overlaps. A bare system is taken in its own time domain."""
    if not isinstance(problem, Problem):
        problem = Problem(problem, "discrete" if problem.Ts else "continuous")
    loop, frame = problem.loop, problem.frame
    scaled = frame.polytopes_in(loop.regions)
    kept = np.flatnonzero(has_interior(scaled))
    cells = Cells.of(drop_redundant(scaled.take(kept)), use_package=True)
    regions = Laws(cells, *(law[kept] for law in frame.laws_in(loop)))
    pairs = (kept[:0], kept[:0]) if isinstance(problem.system, Network) else overlapping_pairs(cells)
    costs = loop.costs and Costs(*(part[kept] for part in frame.costs_in(loop.costs)))
    if not costs:
        require_one_law(regions, pairs, kept)
    return Survey(problem, regions, costs, kept, pairs)


def prepare(problem: Problem | System) -> Dynamics:
    """As `survey_regions`, and give each state one cell."""
    found = survey_regions(problem)
    regions = found.regions
    origin: Ints = np.arange(len(regions))
    cells, rivals = regions.cells, regions.take(origin[:0])
    if found.overlapping:
        cells, origin, rivals = resolve(regions, found.costs, found.pairs)
    return Dynamics(found, cells, regions.A[origin], regions.a[origin], found.numbers[origin], rivals)
