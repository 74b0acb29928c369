"""What the steps of a discrete-time search share: the loop, the best sets so far, and how one replaces another."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np

from mptbridge.arrays import Ints, lengths
from mptbridge.checker.cover import uncovered
from mptbridge.checker.verdict import Refuted
from mptbridge.clock import OutOfWork, work_limit
from mptbridge.geometry.batch_lp import inscribed_balls
from mptbridge.geometry.location import Index
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import ROUNDING
from mptbridge.model.tolerance import CRACKS
from mptbridge.search.exploration import Exploration
from mptbridge.search.modes import Modes
from mptbridge.search.proposal import Proposal
from mptbridge.search.sampled.effort import SLIGHT
from mptbridge.search.sampled.guide import Guide

Submit = Callable[[Proposal], Refuted | None]

UNION_GAIN = 0.005  # of the safe states, which a union must add to replace one polytope
_SAME_SET = 1e-4  # of a set's inscribed radius: the outer bound may reach this far beyond a maximal set
_TIE_BREAK = 1e-3
_SMALL = 120  # modes in four states, or a third as many for each further state
_SLOW = 0.03  # of the safe states' spread, in one step
_MOST_AREAS = 1500  # that bounding curved costs may add


class Standing:
    """Coverage is the share of the simulated safe states that a set holds, or -1 for no set."""

    def __init__(self, exploration: Exploration, submit: Submit) -> None:
        self.exploration, self.partition, self.simulator = (
            exploration,
            exploration.partition,
            exploration.simulator,
        )
        self.modes = Modes.of(exploration, len(self.partition) + _MOST_AREAS)
        self.outer_limit: Polytopes | None = None  # of the backward iteration, once that has converged
        self._submit, pilot = submit, exploration.pilot
        self._safe_volume = len(pilot.safe) * pilot.weight
        self.safe = pilot.safe
        with suppress(OutOfWork), work_limit(0.5):
            self.safe = np.r_[self.safe, exploration.sample(6000, seed=1).safe]
        if len(self.safe) < 50:
            self.safe = np.r_[self.safe, exploration.inner]
        self.root: Polytopes | None = None  # the best convex set
        self.root_coverage = self.union_coverage = -1.0
        self.maximal = False

    @property
    def coverage(self) -> float:
        """Of the set that would be returned now."""
        return self.union_coverage if self.is_worth_a_union(self.union_coverage) else self.root_coverage

    @cached_property
    def guide(self) -> Guide:
        with work_limit(None):
            return Guide.along(self.simulator, np.r_[self.exploration.inner[:1000], self.safe[::-1]])

    @property
    def is_small(self) -> bool:
        """Whether set differences are affordable."""
        return bool(len(self.modes) * 3.0 ** (self.partition.states - 4) < _SMALL)

    @cached_property
    def is_slow(self) -> bool:
        """Whether states move so little in a step that each preimage adds next to nothing."""
        states = self.safe[:500]
        moves = self.partition.at(states, self.simulator.acting(states)) - states
        return bool(len(states) and np.median(lengths(moves @ np.linalg.pinv(self.guide.spread))) < _SLOW)

    @property
    def union_may_gain(self) -> bool:
        return 1 - self.root_coverage > UNION_GAIN and 1 - self.coverage > SLIGHT / 2

    def is_maximal(self, pieces: Polytopes) -> bool:
        if not self.outer_limit:
            return False
        return not len(uncovered(self.outer_limit, pieces, _SAME_SET * inscribed_balls(pieces)[1].max()))

    def coverage_of(self, pieces: Polytopes | Index) -> float:
        with work_limit(None):
            index = pieces if isinstance(pieces, Index) else Index(pieces)
            held, near = (
                (index.first(states, ROUNDING) >= 0).mean() if len(states) else 0.0
                for states in (self.safe, self.exploration.inner)
            )
            # Sets that are too small for the sample to show differ in the states nearer to the equilibrium.
            return float(held + _TIE_BREAK * (1 - held) * near)

    def is_worth_a_union(self, coverage: float) -> bool:
        return coverage >= self.union_coverage and coverage > self.root_coverage + UNION_GAIN

    def offer_convex(self, polytope: Polytopes) -> Refuted | None:
        """It becomes the root if it passes, and the answer unless a union is clearly larger."""
        coverage = self.coverage_of(polytope)
        crack = CRACKS * self.partition.tolerance
        whole = not self.exploration.narrowed and not len(uncovered(self.partition.envelope, polytope, crack))
        maximal = whole or self.is_maximal(polytope)
        keep = maximal or self.union_coverage <= coverage + UNION_GAIN
        refusal = self._offer(polytope, coverage, maximal=maximal, whole=whole, keep=keep)
        if refusal is None:
            self.root, self.root_coverage = polytope, coverage
        return refusal

    def offer_union(
        self,
        pieces: Polytopes,
        coverage: float,
        successors: Ints | None = None,
        *,
        maximal: bool = False,
        whole: bool = False,
    ) -> Refuted | None:
        refusal = self._offer(
            pieces, coverage, maximal=maximal, whole=whole, keep=True, successors=successors
        )
        if refusal is None:
            self.union_coverage = coverage
        return refusal

    def _offer(
        self,
        pieces: Polytopes,
        coverage: float,
        *,
        maximal: bool,
        whole: bool,
        keep: bool,
        successors: Ints | None = None,
    ) -> Refuted | None:
        volume = coverage * self._safe_volume
        refusal = self._submit(
            Proposal(
                volume,
                lambda: pieces,
                maximal=maximal,
                successors=successors,
                estimated=True,
                whole=whole,
                keep=keep,
            )
        )
        self.maximal = maximal and refusal is None
        return refusal
