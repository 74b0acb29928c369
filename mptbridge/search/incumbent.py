"""The best set that the checker has passed so far. It is the answer, whenever the search ends."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from time import monotonic
from typing import NamedTuple

from mptbridge.arrays import Floats, Ints
from mptbridge.checker.barriers import Barrier
from mptbridge.checker.checker import Certificate, Checker
from mptbridge.checker.cover import uncovered
from mptbridge.checker.verdict import Refuted, Verdict
from mptbridge.clock import announce, remaining, time_limit, work_limit
from mptbridge.geometry.batch_lp import inscribed_balls
from mptbridge.geometry.location import Index
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import ROUNDING
from mptbridge.model.frame import CRACKS
from mptbridge.search.exploration import Exploration
from mptbridge.search.strategy import EARLY_ENDS, SLIGHT

UNION_GAIN = 0.005  # of the safe states, which a union must add to replace one polytope in discrete time
_SAME_SET = 1e-4  # of a set's inscribed radius: the outer bound may reach this far beyond a maximal set
_TIE_BREAK = 1e-3
_KEPT = 12  # unchecked proposals held in reserve


@dataclass(frozen=True, eq=False)
class Proposal:
    """A set that a strategy believes invariant, in scaled coordinates."""

    volume: float
    pieces: Callable[[], Polytopes]  # merging takes time, so it waits until the proposal is checked
    barriers: tuple[Barrier, ...] = ()
    successors: Ints | None = None  # as in `Certificate`
    alpha: float | None = None
    coverage: float | None = None  # if given, `volume` is only estimated from it
    maximal: bool = False
    whole: bool = False  # whether it is the whole domain


class Accepted(NamedTuple):
    proposal: Proposal
    certificate: Certificate
    verdict: Verdict


@dataclass
class Findings:
    """What a search saw besides its sets, in scaled coordinates."""

    obstacle: str = ""  # why there is no set, or why the set is not maximal
    suspects: Floats | None = None  # states that should leave
    outer_bound: Polytopes | None = None  # holds every invariant set, but for parts thinner than `FLAT`
    converged: bool = False  # whether that bound is not empty, and is the limit of the backward iteration


class Answered(Exception):
    """The incumbent is `enough`. This passes through the strategy, to the scheduler."""


class Incumbent:
    """Puts proposals to the checker, and keeps the best. The search ends once `enough` accepts a certified set.

    The coverage of a set is the share of the simulated `safe` states that it holds. Where there is no set, it is -1.
    """

    def __init__(
        self,
        exploration: Exploration,
        checker: Checker,
        findings: Findings,
        enough: Callable[[Certificate], bool] = lambda _: False,
    ) -> None:
        self.exploration, self.checker, self.findings, self._enough = exploration, checker, findings, enough
        self.best: Accepted | None = None
        self.convex: Polytopes | None = None  # the best from `offer_convex`, even if a union is larger
        self.convex_coverage = self.union_coverage = -1.0
        self.objection = ""  # the checker's reason for the last proposal, if it refused that
        self.stop, self.answered = "finished", False
        self._least_reserve, self._check_seconds = min(remaining() / 12, 30.0), 0.0
        self.judge_by(exploration.pilot.safe if len(exploration.pilot.safe) else exploration.inner)

    def judge_by(self, safe: Floats) -> None:
        """Measure coverage on these states from now on."""
        self.safe = safe
        self._coverage: float | None = None

    @property
    def coverage(self) -> float:
        if self._coverage is None:
            self._coverage = self.coverage_of(self.best.certificate.scaled_pieces) if self.best else -1.0
        return self._coverage

    def coverage_of(self, pieces: Polytopes | Index) -> float:
        with work_limit(None):
            index = pieces if isinstance(pieces, Index) else Index(pieces)
            held, near = (
                (index.first(states, ROUNDING) >= 0).mean() if len(states) else 0.0
                for states in (self.safe, self.exploration.inner)
            )
        # Sets that are too small for the sample to show differ in the states nearer to the equilibrium.
        return float(held + _TIE_BREAK * (1 - held) * near)

    @property
    def maximal(self) -> bool:
        return bool(self.best and self.best.proposal.maximal)

    @property
    def is_final(self) -> bool:
        """Whether it is known that no larger set exists."""
        return self.maximal or (self.findings.outer_bound is not None and not len(self.findings.outer_bound))

    @property
    def union_may_gain(self) -> bool:
        return 1 - self.convex_coverage > UNION_GAIN and 1 - self.coverage > SLIGHT / 2

    def is_worth_a_union(self, coverage: float) -> bool:
        return coverage >= self.union_coverage and coverage > self.convex_coverage + UNION_GAIN

    def is_maximal(self, pieces: Polytopes) -> bool:
        if not (self.findings.converged and (bound := self.findings.outer_bound)):
            return False
        return not len(uncovered(bound, pieces, _SAME_SET * inscribed_balls(pieces)[1].max()))

    def offer_convex(self, polytope: Polytopes) -> Refuted | None:
        """In discrete time, one polytope. If it passes, it is the answer unless a union is clearly larger."""
        coverage, partition = self.coverage_of(polytope), self.exploration.partition
        crack = CRACKS * partition.tolerance
        whole = not self.exploration.narrowed and not len(uncovered(partition.envelope, polytope, crack))
        maximal = whole or self.is_maximal(polytope)
        volume = self._volume(coverage)
        proposal = Proposal(volume, lambda: polytope, coverage=coverage, maximal=maximal, whole=whole)
        refusal = self._check(proposal, keep=maximal or self.union_coverage <= coverage + UNION_GAIN)
        if refusal is None:
            self.convex, self.convex_coverage = polytope, coverage
        return refusal

    def offer_union(
        self,
        pieces: Polytopes,
        coverage: float,
        *,
        barriers: tuple[Barrier, ...] = (),
        successors: Ints | None = None,
        maximal: bool = False,
        whole: bool = False,
    ) -> Refuted | None:
        """If the pieces pass, they are the answer."""
        volume = self._volume(coverage)
        proposal = Proposal(volume, lambda: pieces, barriers, successors, None, coverage, maximal, whole)
        if (refusal := self._check(proposal)) is None:
            self.union_coverage = coverage
        return refusal

    def offer_each(self, proposals: Iterable[Proposal]) -> None:
        """For a strategy that needs no verdicts: check the largest from time to time, and at the end.

        When that happens has no bearing on a finished run's result.
        """
        source, due, waiting = iter(proposals), monotonic(), list[Proposal]()
        try:
            while True:
                # The strategy leaves time for the last check, which is on a larger proposal than those before.
                reserve = min(self._check_seconds + self._least_reserve, 3 * self._least_reserve)
                with time_limit(remaining() - reserve):
                    if (proposal := next(source, None)) is None:
                        break
                waiting = sorted([*waiting, proposal], key=lambda each: each.volume)[-_KEPT:]
                if monotonic() >= due:
                    self._check_largest(waiting)
                    due = monotonic() + max(0.5, 3 * self._check_seconds)
        except EARLY_ENDS:
            self._check_largest(waiting)
            raise
        self._check_largest(waiting)

    def _check_largest(self, waiting: list[Proposal]) -> None:
        objection = ""
        while waiting and (not self.best or waiting[-1].volume > self.best.proposal.volume):
            start = monotonic()
            self._check(waiting[-1])
            self._check_seconds = monotonic() - start
            self.objection = objection = objection or self.objection
            waiting.pop()

    def _check(self, proposal: Proposal, *, keep: bool = True) -> Refuted | None:
        announce("checking")
        frame = self.checker.frame
        try:
            with work_limit(None):
                pieces = frame.polytopes_out(proposal.pieces())
                certificate = Certificate(frame, pieces, proposal.barriers, proposal.successors)
                verdict = self.checker.prove(certificate)
        except Refuted as refusal:
            self.objection = str(refusal)
            return refusal
        self.objection = ""
        if keep:
            self.best, self._coverage = Accepted(proposal, certificate, verdict), proposal.coverage
            announce("checked", share=min(1.0, proposal.volume / self.exploration.domain_volume))
            if self._enough(certificate):
                raise Answered
        return None

    def _volume(self, coverage: float) -> float:
        pilot = self.exploration.pilot
        return max(1, coverage * len(pilot.safe)) * pilot.weight
