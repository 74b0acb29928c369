"""Which states does the loop never leave? The search for a set, and its figures."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from time import monotonic
from typing import NamedTuple

import numpy as np

from mptbridge import clock
from mptbridge.checker.checker import Checker
from mptbridge.clock import announce
from mptbridge.errors import InputError
from mptbridge.geometry.location import Index
from mptbridge.geometry.tolerances import FLAT, ROUNDING
from mptbridge.model.posing import require_choice, require_positive
from mptbridge.model.problem import Problem
from mptbridge.questions.counterexamples import Runs
from mptbridge.questions.extent import tidy
from mptbridge.questions.initial import InitialQuestion
from mptbridge.questions.invariant_set import ALMOST_ALL, FELL_SHORT, InvariantSet
from mptbridge.questions.subject import Domain
from mptbridge.search.evidence import why_nothing_is_safe
from mptbridge.search.exploration import Exploration, explore
from mptbridge.search.incumbent import Findings, Incumbent
from mptbridge.search.scheduler import search
from mptbridge.search.strategy import EARLY_ENDS, stop_for
from mptbridge.search.volumes import Volume, domain_volume, volume_of_union
from mptbridge.solver import noting_failures, require_solver

_FOLLOWING_WORK = 10.0  # for following the initial states into the set, in units of about a second
STOP_REASONS = {
    "time limit": "the time limit was reached",
    "memory limit": "memory ran out",
    "numerical limit": "the geometry became too degenerate to compute with",
    "interrupted": "the run was interrupted",
}
_SECONDS_A_FIGURE = 5.0  # what each figure that is worked out after the search may take beyond the time limit
_SIGMAS = 4  # standard errors of an estimated volume that a bound allows for


class Plan(NamedTuple):
    method: str
    alpha: float | None
    convex: bool
    solver: str
    any_set: bool = False  # whether the first certified set will do


def read_plan(
    method: str, alpha: float | None, convex: bool, solver: str, time: str | None
) -> tuple[Plan, str | None]:
    """Also the time domain, which the method may imply."""
    require_choice("method", method, ("auto", "paper"))
    if alpha is not None:
        require_positive("alpha", alpha, finite=True)
        method = "paper"
    if method == "paper" and time == "discrete":
        raise InputError(
            "The paper's method and alpha are for continuous time. Drop them, or the discrete time."
        )
    if method == "paper" and convex:
        raise InputError("The paper's method cannot keep a set convex. Use the 'auto' method, without alpha.")
    time = "continuous" if method == "paper" and not time else time
    return Plan(method, alpha, convex, require_solver(str(solver))), time


def find_invariant_set(
    problem: Problem, plan: Plan, deadline: float, question: InitialQuestion | None = None
) -> tuple[InvariantSet, Domain]:
    """The largest set that is certified by the `deadline`, or the first that answers the `question`."""
    findings = Findings()
    try:
        with clock.time_limit(deadline - monotonic()), noting_failures() as failures:
            announce("preparing")
            if question:
                with suppress(clock.OutOfTime), clock.time_limit(clock.remaining() / 3):
                    question.refute()
            exploration = explore(problem)
            incumbent = _search_and_answer(exploration, findings, plan, question)
    except EARLY_ENDS as cause:  # the scheduler deals with those of the search
        reason = f"{STOP_REASONS[stop_for(cause)]} while the regions were being prepared"
        return InvariantSet(method=plan.method, stop=stop_for(cause), reason=reason), Domain()
    if early := incumbent.answered and not incumbent.maximal:
        findings.obstacle, incumbent.objection = "the search stopped once it had the answer", ""
    found = InvariantSet(
        method=plan.method, solver_failure=next(iter(failures), None), stopped_at_answer=early or None
    )
    return _Measurement(exploration, incumbent, findings, question).complete(found, deadline)


def _search_and_answer(
    exploration: Exploration, findings: Findings, plan: Plan, question: InitialQuestion | None
) -> Incumbent:
    """The usual search, and if that leaves the question open, one that is aimed at the initial states."""
    checker = Checker(exploration.whole.problem, exploration.partition.frame)

    def searched(exploration: Exploration, findings: Findings, plan: Plan, part: float) -> Incumbent:
        with clock.time_limit(part * clock.remaining()):
            enough = partial(question.is_answered_by, checker) if question else lambda _: plan.any_set
            incumbent = Incumbent(exploration, checker, findings, enough)
            search(incumbent, method=plan.method, alpha=plan.alpha, convex=plan.convex, solver=plan.solver)
        return incumbent

    incumbent = searched(exploration, findings, plan, 0.6 if question and question.safe is None else 1.0)
    if not question or incumbent.stop == "interrupted":
        return incumbent
    best = incumbent.best.certificate if incumbent.best else None
    try:
        with suppress(clock.OutOfTime), clock.time_limit(clock.remaining() / 4):
            question.refute_outside(best, thorough=False)
        with suppress(clock.OutOfTime), clock.time_limit(clock.remaining() / 2):
            if question.safe is None and best:
                question.is_answered_by(checker, best, _FOLLOWING_WORK)
        if question.safe is None and plan.method == "auto" and (aimed := question.aim(exploration)):
            other = searched(aimed, Findings(), plan._replace(convex=True), 0.8)
            if other.answered or (other.stop == "interrupted" and not best):
                return other
        question.refute_outside(best, thorough=True)
    except EARLY_ENDS as cause:
        incumbent.stop = stop_for(cause)
    return incumbent


@dataclass(frozen=True, eq=False)
class _Measurement:
    """The figures of what a search found."""

    exploration: Exploration
    incumbent: Incumbent
    findings: Findings
    question: InitialQuestion | None

    def complete(self, found: InvariantSet, deadline: float) -> tuple[InvariantSet, Domain]:
        """Call this outside the time limit, which could otherwise cost the set.

        A figure that the verdict does not need keeps its default if it takes too long, or is interrupted.
        """
        found, domain = self._verdict(found), Domain()
        bounds_share = partial(InvariantSet.with_bounds_share, problem=self.exploration.whole.problem)
        for step in (self._size, self._missing, bounds_share, self._coverage, self._leaving):
            with suppress(*EARLY_ENDS), clock.time_limit(max(deadline - monotonic(), _SECONDS_A_FIGURE)):
                found = step(found)
        with suppress(*EARLY_ENDS), clock.time_limit(max(deadline - monotonic(), _SECONDS_A_FIGURE)):
            for so_far in Domain.survey(self.exploration.whole):
                domain = so_far
        return found, domain

    def _verdict(self, found: InvariantSet) -> InvariantSet:
        incumbent, exploration = self.incumbent, self.exploration
        found = replace(
            found, stop=incumbent.stop, reason=self._reason(), estimated_safe_share=exploration.safe_share
        )
        if not (best := incumbent.best):
            return found
        proposal = best.proposal
        found = replace(
            found.proven(best.certificate, best.verdict),
            maximal=proposal.maximal,
            alpha=proposal.alpha,
            cells=sum(map(len, proposal.barriers)),
        )
        rough = Volume(proposal.volume, proposal.volume / 20)
        return self._sized(found, rough, Volume(exploration.domain_volume))

    def _reason(self) -> str:
        incumbent, exploration, best = self.incumbent, self.exploration, self.incumbent.best
        if best and (best.proposal.maximal or not exploration.partition.sampled):
            return ""
        reasons = [STOP_REASONS.get(incumbent.stop, ""), self.findings.obstacle]
        if not best and exploration.nothing_stays and len(exploration.pilot.states):
            left = f"all {len(exploration.pilot.states):,} simulated states leave"
            proven = self.findings.outer_bound is not None and not len(self.findings.outer_bound)
            return f"nothing seems safe: {reasons[1] if proven else left}, and {why_nothing_is_safe(exploration)}"
        if incumbent.objection:
            reasons.append(f"the checker refused a proposal, because {incumbent.objection}")
        reason = "; ".join(filter(None, reasons)) or "it found no larger set"
        return reason if best else f"{FELL_SHORT}: {reason}"

    @cached_property
    def _domain(self) -> Volume:
        """In the search's scaled coordinates."""
        whole, exploration = self.exploration.whole, self.exploration
        ratio = float((whole.frame.scale / exploration.partition.frame.scale).prod())
        return Volume(*(ratio * part for part in domain_volume(whole)))

    @cached_property
    def _set(self) -> Volume:
        if not (best := self.incumbent.best):
            return Volume(0.0)
        if best.proposal.coverage is None:
            return Volume(best.proposal.volume)
        if best.proposal.whole:
            return self._domain
        return volume_of_union(best.certificate.scaled_pieces, self.exploration.window)

    def _size(self, found: InvariantSet) -> InvariantSet:
        return self._sized(found, self._set, self._domain) if found.certificate else found

    def _sized(self, found: InvariantSet, own: Volume, domain: Volume) -> InvariantSet:
        best, exploration = self.incumbent.best, self.exploration
        assert best
        unit, share = float(exploration.partition.frame.scale.prod()), own.value / domain.value
        if own.error or domain.error:
            # Both are counted on the same states, so that their errors cancel.
            held = (
                Index(best.certificate.scaled_pieces).first(exploration.draw(20_000, seed=2), ROUNDING) >= 0
            )
            if exploration.spans_domain and held.sum() > 1000:
                share, error = float(held.mean()), held.std() * domain.value / len(held) ** 0.5
                own = Volume(share * domain.value, np.hypot(domain.error, error))
        share = 1.0 if best.proposal.whole else min(share, ALMOST_ALL)
        volume, error = own.value * unit, float(own.error * unit)
        return replace(found, volume=volume, volume_error=error or None, domain_share=share)

    def _missing(self, found: InvariantSet) -> InvariantSet:
        if not self.exploration.partition.sampled:
            return found
        outer, ceiling = self.findings.outer_bound, 1.0
        if found.maximal or (outer is not None and not len(outer) and not found.certificate):
            return replace(found, missing_share=0.0)
        doubt = (found.volume_error or 0) / found.volume * found.domain_share if found.volume else 0.0
        if outer is not None and len(outer):
            bound = volume_of_union(outer, self.exploration.window)
            ceiling = (bound.value + _SIGMAS * (bound.error + self._domain.error)) / self._domain.value
        missing = min(ceiling, 1) - found.domain_share + _SIGMAS * doubt
        return replace(found, missing_share=float(np.clip(missing, FLAT, 1)))

    def _coverage(self, found: InvariantSet) -> InvariantSet:
        safe = self.exploration.partition.frame.points_out(self.exploration.pilot.safe)
        if not (found.certificate and len(safe)):
            return found
        return replace(found, estimated_coverage=float(found.contains(safe).mean()))

    def _leaving(self, found: InvariantSet) -> InvariantSet:
        """A state of the domain that soon leaves."""
        exploration, problem = self.exploration, self.exploration.whole.problem
        if found.domain_share == 1 or (found.certificate and problem.time == "continuous"):
            return found
        states, fates, _ = exploration.pilot
        leaving = np.flatnonzero(~fates.stays)
        starts = states[leaving[np.argsort(fates.times[leaving])[:20]]]
        if (suspects := self.findings.suspects) is not None:
            starts = np.r_[suspects, starts]
        starts = tidy(exploration.partition.frame.points_out(starts), problem.frame, problem.frame, digits=9)
        runs = Runs(problem, work=1.0)  # It is only an illustration.
        if not exploration.narrowed:
            runs.loops = exploration.loops
        starts = starts[runs.quick.acting(problem.frame.points_in(starts)) >= 0]
        run = runs.leaving(starts) if len(starts) else None
        if run and self.question:
            self.question.consider(run)
        return found.with_leaving_run(problem, run)
