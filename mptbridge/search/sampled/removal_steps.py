"""When the backward iteration is run, with which margins, and how its limit is offered."""

from functools import partial

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.checker.verdict import Drifts
from mptbridge.clock import work_limit
from mptbridge.errors import counted
from mptbridge.geometry.envelope import envelope_of
from mptbridge.geometry.location import Index, facet_middles, outer_rows
from mptbridge.geometry.merge import merged
from mptbridge.geometry.tolerances import ROUNDING
from mptbridge.model.tolerance import CRACKS
from mptbridge.progress import announce
from mptbridge.search.proposal import Findings
from mptbridge.search.sampled.convex_steps import ConvexSteps
from mptbridge.search.sampled.effort import ROUNDS, SLIGHT, Round
from mptbridge.search.sampled.removal import Domain, Removal

_MARGINS = 3e-3, 6e-4, 1e-4  # as shares of the safe set's width. At 1e-2, a slow spiral loses everything.


class RemovalSteps:
    def __init__(self, convex: ConvexSteps, findings: Findings) -> None:
        self.convex, self.best, self.findings = convex, convex.best, findings
        self.domain, self.margins = Domain(convex.modes), list(_MARGINS)
        self.outer: Removal | None = None
        self.inner: Removal | None = None

    def bound(self, effort: Round) -> None:
        """Continue the exact iteration. If it converges, try its limit as a convex set."""
        if not self._may_converge(effort):
            return
        self.outer = outer = self.outer or Removal(self.domain)
        try:
            # One that keeps splitting its pieces does not converge.
            while not outer.ended and len(outer.pieces) < 4 * len(self.best.modes) + 600:
                announce("removing", cells=len(outer.pieces))
                outer.step()
        finally:
            self.findings.outer_bound, self.findings.suspects = outer.pieces, outer.first_lost
            self.findings.obstacle = _obstacle(outer)
        if outer.converged and len(outer.pieces):
            self.best.outer_limit = outer.pieces
            with work_limit(effort.work):
                self.convex.exactly(envelope_of(outer.pieces, ROUNDING), effort)

    def union(self, effort: Round) -> None:
        """Continue the iteration with a margin, whose limit is invariant. Each run has a finer one than the last."""
        best, exact = self.best, self.best.outer_limit is not None
        affordable = exact or (best.partition.inclusion.nominal and best.is_small and not best.is_slow)
        if not affordable or not (best.union_may_gain or (exact and best.union_coverage > 0)):
            return
        if not self.inner and self.margins:
            self.inner = Removal(self.domain, partial(self._margins, 0 if exact else self.margins[0]))
            self.margins = [] if exact else self.margins[1:]
        with work_limit(effort.work * (4 if exact else 1)):
            while (inner := self.inner) and not inner.settled:
                announce("settling", cells=len(inner.pieces))
                inner.step()
                if not inner.steps % 8 and not best.is_worth_a_union(best.coverage_of(inner.pieces)):
                    self.inner = None
        self.inner = None
        if inner and len(inner.pieces):
            with work_limit(None):
                self._offer(inner)

    def _may_converge(self, effort: Round) -> bool:
        best, outer, fates = self.best, self.outer, self.best.exploration.pilot.fates
        if not best.partition.inclusion.nominal or best.exploration.narrowed:
            return False
        if outer is None and self.domain.flat_regions_matter:
            return False
        if outer is None:
            # For a larger problem, its use is to show a convex set maximal.
            return (best.is_small and not best.is_slow) or (
                effort is ROUNDS[0] and 1 - best.root_coverage < SLIGHT / 4
            )
        # It takes as many steps as the slowest of the unsafe states takes to leave.
        slowest = np.quantile(np.r_[fates.times[~fates.stays], 0], 0.9)
        return best.is_small and not outer.ended and bool(4 * (outer.steps + 1) > slowest)

    def _margins(self, share: float, normals: Floats) -> Floats:
        return np.maximum(share * self.best.guide.widths(normals), self.best.modes.back_off)

    def _offer(self, inner: Removal) -> None:
        best, tolerance = self.best, self.best.partition.tolerance
        coverage, maximal = best.coverage_of(inner.pieces), best.is_maximal(inner.pieces)
        if not best.is_worth_a_union(coverage + SLIGHT * maximal * (best.coverage > best.root_coverage)):
            return
        pieces = merged(inner.pieces, tolerance / 10)
        if isinstance(
            best.offer_union(pieces, coverage, maximal=maximal, whole=maximal and not inner.steps), Drifts
        ):
            # Pieces that overlap a little leave no crack for an image to fall into.
            inside = ~outer_rows(Index(pieces), facet_middles(pieces), CRACKS * tolerance)
            best.offer_union(pieces.inflate(np.where(inside, tolerance / 2, 0)), coverage, maximal=maximal)


def _obstacle(outer: Removal) -> str:
    steps = counted(outer.steps, "step")
    if not len(outer.pieces):
        return f"almost every state leaves the domain within {steps}"
    if not outer.ended:
        return f"the iteration has not converged after {steps}"
    if not outer.converged:
        return "the iteration only tends to its limit, which seems to have no finite description"
    return (
        "the set keeps clear of laws that jump, tie or drift, leaves out states that map onto a thin safe set, "
        "and is one polytope unless a union gains 0.5%"
    )
