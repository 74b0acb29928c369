"""Which states does the loop never leave? The search for a set, and its figures."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from time import monotonic
from typing import Any, NamedTuple

import numpy as np

from mptbridge import __version__, clock
from mptbridge.checker.checker import Checker
from mptbridge.errors import InputError
from mptbridge.geometry.location import Index
from mptbridge.geometry.tolerances import FLAT, ROUNDING
from mptbridge.model.bounds import Bounds
from mptbridge.model.omissions import dropped_regions, overruled_rows
from mptbridge.model.posing import require_choice, require_positive
from mptbridge.model.problem import Problem
from mptbridge.progress import announce
from mptbridge.questions.initial import InitialQuestion
from mptbridge.questions.stopping import Answered, Stopping
from mptbridge.results.result import Result
from mptbridge.search.evidence import leaving_state, why_nothing_is_safe
from mptbridge.search.exploration import Exploration, explore
from mptbridge.search.proposal import Findings
from mptbridge.search.selection import EARLY_ENDS, Selection, stop_for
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


def solve(problem: Problem, plan: Plan, deadline: float, question: InitialQuestion | None = None) -> Result:
    result, findings = blank_result(problem, plan.method), Findings()
    try:
        with clock.time_limit(deadline - monotonic()), noting_failures() as failures:
            announce("preparing")
            if question:
                with suppress(clock.OutOfTime), clock.time_limit(clock.remaining() / 3):
                    question.refute()
            exploration = explore(problem)
            selection = _search_and_answer(exploration, findings, plan, question)
    except EARLY_ENDS as cause:  # the selection deals with those of the search
        stop = stop_for(cause)
        result = replace(
            result, stop=stop, reason=f"{STOP_REASONS[stop]} while the regions were being prepared"
        )
    else:
        if early := selection.answered and not (selection.best and selection.best.proposal.maximal):
            findings.obstacle, selection.objection = "the search stopped once it had the answer", ""
        result = replace(result, solver_failure=next(iter(failures), None), stopped_at_answer=early or None)
        result = Conclusion(exploration, selection, findings).fill_in(result, deadline)
    return with_initial(result, question) if question else result


def _search_and_answer(
    exploration: Exploration, findings: Findings, plan: Plan, question: InitialQuestion | None
) -> Stopping:
    """The usual search, and if that leaves the question open, one that is aimed at the initial states."""
    checker = Checker(exploration.whole.problem, exploration.partition.frame)

    def searched(exploration: Exploration, findings: Findings, plan: Plan, part: float) -> Stopping:
        with clock.time_limit(part * clock.remaining()):
            enough = partial(question.is_answered_by, checker) if question else lambda _: plan.any_set
            selection = Stopping(checker, exploration.domain_volume, enough=enough)
            with suppress(Answered):
                _search(exploration, selection, findings, plan)
        return selection

    selection = searched(exploration, findings, plan, 0.6 if question and question.safe is None else 1.0)
    if not question or selection.stop == "interrupted":
        return selection
    best = selection.best.certificate if selection.best else None
    try:
        with suppress(clock.OutOfTime), clock.time_limit(clock.remaining() / 4):
            question.refute_outside(best, 3)
        with suppress(clock.OutOfTime), clock.time_limit(clock.remaining() / 2):
            if question.safe is None and best:
                question.is_answered_by(checker, best, _FOLLOWING_WORK)
        if question.safe is None and plan.method == "auto" and (aimed := question.aim(exploration)):
            other = searched(aimed, Findings(), plan._replace(convex=True), 0.8)
            if other.answered or (other.stop == "interrupted" and not best):
                return other
        question.refute_outside(best, 20)
    except EARLY_ENDS as cause:
        selection.stop = stop_for(cause)
    return selection


def blank_result(problem: Problem, method: str) -> Result:
    origin, scale = problem.system.origin, problem.uncertainty_scale
    scaled = [f"This is for {scale:.10g} times the uncertainty that was stated."] * (scale != 1)
    return Result(
        _problem=problem,
        _certificate=None,
        method=method,
        stop="finished",
        file=origin.file,
        variable=origin.variable,
        plant=origin.plant,
        caveats=problem.caveats + scaled,
        program_version=__version__,
    )


def _search(exploration: Exploration, selection: Selection, findings: Findings, plan: Plan) -> None:
    if exploration.partition.sampled:
        from mptbridge.search.sampled.search import search as sampled_search

        selection.attend(partial(sampled_search, exploration, findings, selection.submit, convex=plan.convex))
    elif plan.method == "paper":
        from mptbridge.search.barrier.paper import search as paper_search

        selection.run(paper_search(exploration, findings, alpha=plan.alpha, solver=plan.solver))
    elif not exploration.nothing_stays:
        from mptbridge.search.barrier.auto import search as auto_search

        selection.attend(
            partial(auto_search, exploration, findings, selection, convex=plan.convex, solver=plan.solver)
        )


def with_initial(result: Result, question: InitialQuestion) -> Result:
    return replace(
        result,
        initial_safe=question.safe,
        initial_share=question.share_in(result._certificate),
        initial_steps=question.steps,
        _counterexample=question.counterexample,
        _other_sets={**result._other_sets, "initial": question.polytope},
    )


@dataclass(frozen=True, eq=False)
class Conclusion:
    exploration: Exploration
    selection: Selection
    findings: Findings

    def fill_in(self, result: Result, deadline: float) -> Result:
        """Call this outside the time limit, which could otherwise cost the set.

        A figure that the verdict does not need keeps its default if it takes too long, or is interrupted.
        """
        result = replace(result, **self._verdict())
        steps: tuple[Callable[[Result], dict[str, Any]], ...] = (
            self._size,
            self._missing,
            self._simulated,
            self._omissions,
            _bounds_share,
            _undefined_part,
            _cutting_limits,
        )
        for figures in steps:
            with suppress(*EARLY_ENDS), clock.time_limit(max(deadline - monotonic(), _SECONDS_A_FIGURE)):
                result = replace(result, **figures(result))
        return result

    def _verdict(self) -> dict[str, Any]:
        selection, exploration, best = self.selection, self.exploration, self.selection.best
        problem = exploration.whole.problem
        figures = {
            "stop": selection.stop,
            "reason": self._reason(),
            "regions": len(problem.whole_loop.regions),
            "limit_residue": problem.limit_residue,
            "estimated_safe_share": exploration.safe_share,
        }
        if not best:
            return figures
        proposal, verdict = best.proposal, best.verdict
        return figures | {
            "_certificate": best.certificate,
            "maximal": proposal.maximal,
            **self._sizes(Volume(proposal.volume, proposal.volume / 20), Volume(exploration.domain_volume)),
            "guarantee": verdict.guarantee,
            "margin": verdict.margin if verdict.margin != np.inf else None,
            "residual": verdict.residual,
            "overshoot": verdict.overshoot,
            "crack": verdict.crack,
            "alpha": proposal.alpha,
            "cells": sum(map(len, proposal.barriers)),
        }

    def _reason(self) -> str:
        selection, exploration, best = self.selection, self.exploration, self.selection.best
        if best and (best.proposal.maximal or not exploration.partition.sampled):
            return ""
        reasons = [STOP_REASONS.get(selection.stop, ""), self.findings.obstacle]
        if not best and exploration.nothing_stays and len(exploration.pilot.states):
            left = f"all {len(exploration.pilot.states):,} simulated states leave"
            proven = self.findings.outer_bound is not None and not len(self.findings.outer_bound)
            return f"nothing seems safe: {reasons[1] if proven else left}, and {why_nothing_is_safe(exploration)}"
        if selection.objection:
            reasons.append(f"the checker refused a proposal, because {selection.objection}")
        reason = "; ".join(filter(None, reasons)) or "it found no larger set"
        return reason if best else f"the search fell short: {reason}"

    @cached_property
    def _domain(self) -> Volume:
        """In the search's scaled coordinates."""
        whole, exploration = self.exploration.whole, self.exploration
        ratio = float((whole.frame.scale / exploration.partition.frame.scale).prod())
        return Volume(*(ratio * part for part in domain_volume(whole)))

    @cached_property
    def _set(self) -> Volume:
        if not (best := self.selection.best):
            return Volume(0.0)
        if not best.proposal.estimated:
            return Volume(best.proposal.volume)
        return (
            self._domain
            if best.proposal.whole
            else volume_of_union(best.certificate.scaled_pieces, self.exploration.window)
        )

    def _size(self, result: Result) -> dict[str, Any]:
        return self._sizes(self._set, self._domain) if result.certified else {}

    def _sizes(self, own: Volume, domain: Volume) -> dict[str, Any]:
        assert self.selection.best
        unit, share = float(self.exploration.partition.frame.scale.prod()), own.value / domain.value
        if own.error or domain.error:
            # Both are counted on the same states, so that their errors cancel.
            sample = self.exploration.draw(20_000, seed=2)
            held = Index(self.selection.best.certificate.scaled_pieces).first(sample, ROUNDING) >= 0
            if self.exploration.spans_domain and held.sum() > 1000:
                share = float(held.mean())
                own = Volume(
                    share * domain.value, np.hypot(domain.error, held.std() * domain.value / len(held) ** 0.5)
                )
        # Only the whole domain may read as all of it.
        share = (
            1.0
            if self.selection.best.proposal.whole
            else min(share, 1 - FLAT if self.exploration.partition.sampled else 1)
        )
        return {
            "volume": own.value * unit,
            "volume_error": float(own.error * unit) or None,
            "domain_share": share,
        }

    def _missing(self, result: Result) -> dict[str, Any]:
        if result.time != "discrete":
            return {}
        outer, ceiling = self.findings.outer_bound, 1.0
        if result.maximal or (outer is not None and not len(outer) and not result.certified):
            return {"missing_share": 0.0}
        doubt = (result.volume_error or 0) / result.volume * result.domain_share if result.volume else 0.0
        if outer is not None and len(outer):
            bound = volume_of_union(outer, self.exploration.window)
            ceiling = (bound.value + _SIGMAS * (bound.error + self._domain.error)) / self._domain.value
        return {
            "missing_share": float(np.clip(min(ceiling, 1) - result.domain_share + _SIGMAS * doubt, FLAT, 1))
        }

    def _simulated(self, result: Result) -> dict[str, Any]:
        exploration, figures = self.exploration, dict[str, Any]()
        frame, safe = exploration.partition.frame, exploration.pilot.safe
        if result.certified and len(safe):
            figures["estimated_coverage"] = float(result.contains(frame.points_out(safe)).mean())
        wanted = result.domain_share < 1 and (result.time == "discrete" or not result.certified)
        if wanted and (found := leaving_state(exploration, self.findings.suspects)):
            figures |= {"leaving_state": tuple(frame.points_out(found[0]).tolist()), "leaving_step": found[1]}
        return figures

    def _omissions(self, _: Result) -> dict[str, Any]:
        count, size = dropped_regions(self.exploration.whole)
        return {
            "dropped_regions": count,
            "dropped_size": size,
            "overruled_rows": overruled_rows(self.exploration.whole),
        }


def _bounds_share(result: Result) -> dict[str, Any]:
    bounds = Bounds.of(result._problem.safe_set)
    return {"bounds_share": min(1.0, result.volume / bounds.volume)} if bounds else {}


def _undefined_part(result: Result) -> dict[str, Any]:
    if not (bounds := Bounds.of(result._problem.safe_set)):
        return {}
    share, state = bounds.uncovered(result._problem.whole_loop.regions)
    return {"undefined_share": share, "undefined_state": None if state is None else tuple(state.tolist())}


def _cutting_limits(result: Result) -> dict[str, Any]:
    return {"cutting_limits": result._problem.cutting_limits}
