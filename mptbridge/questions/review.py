"""All the questions of one verification, and their answers."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from time import monotonic
from typing import Any

import numpy as np

from mptbridge.checker.checker import Certificate, Checker
from mptbridge.checker.verdict import ONE_STEP, Drifts, Refuted, Verdict
from mptbridge.geometry.batch_lp import inscribed_balls
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.problem import Problem
from mptbridge.questions.answer import Stored, exact_vector, polytope_variables
from mptbridge.questions.counterexamples import Runs
from mptbridge.questions.initial import InitialQuestion, InitialStates
from mptbridge.questions.invariance import Plan, find_invariant_set
from mptbridge.questions.invariant_set import ALMOST_ALL, InvariantSet
from mptbridge.questions.settling import FinalSet, find_final_set
from mptbridge.questions.subject import Domain, Subject
from mptbridge.search.evidence import why_much_is_lost
from mptbridge.search.strategy import EARLY_ENDS

_NOMINAL_PART = 0.1  # of the time limit, kept for the nominal set that a robust one is compared with
_NOMINAL_SECONDS = 2.0  # that set may take this long, or as long as the robust one did
_SETTLING_PART = 0.5  # of the time limit, kept for where the states end up
_ROUGH = 0.02  # by which two searches, or two estimates of a volume, may differ
_MUCH_LOST = 0.8


@dataclass(frozen=True, eq=False)
class Review:
    """The answer to a question that was not asked is None."""

    subject: Subject
    invariant: InvariantSet
    domain: Domain = field(default_factory=Domain)
    initial: InitialStates | None = None
    final: FinalSet | None = None
    format_version: int | None = None  # of the file that it was read from

    @property
    def problem(self) -> Problem:
        return self.subject.problem

    @property
    def pieces(self) -> Polytopes:
        """The certified set, in the user's coordinates. It has no members if there is none."""
        certificate = self.invariant.certificate
        return certificate.pieces if certificate else Polytopes.of([], self.problem.system.states)

    @property
    def passes(self) -> bool:
        """Whether the exit code is 0: a set is certified, and any initial states are safe."""
        return bool(self.invariant.certificate and (not self.initial or self.initial.initial_safe))

    @property
    def _further(self) -> list[InitialStates | FinalSet]:
        """The answers that rest on the certified set."""
        return [answer for answer in (self.initial, self.final) if answer]

    @cached_property
    def confirmed(self) -> "Review":
        """With a "not safe" only if its counterexample is confirmed again. Release 2 stored some false ones."""
        with np.errstate(all="ignore"):
            return replace(self, initial=self.initial and self.initial.confirmed(self.problem))

    def for_page(self, verdict: Verdict) -> "Review":
        """What a page may say of a stored review, once `check` has given this verdict."""
        found, problem = self.invariant, self.problem
        if found.certificate:
            found = found.proven(found.certificate, verdict)
        if not found.maximal:
            found = replace(found, domain_share=min(found.domain_share, ALMOST_ALL))
        if found.bounds_share is not None:
            found = found.with_bounds_share(problem)
        start = np.array([found.leaving_state or ()])
        run = Runs(problem).leaving(start) if start.size == problem.system.states else None
        return replace(self.confirmed, invariant=found.with_leaving_run(problem, run))

    def check(self) -> Verdict:
        """Run the checker on the set and on every "yes", and confirm any counterexample, with no search."""
        if not (certificate := self.invariant.certificate):
            return Verdict(False, "the result holds no set")
        # A damaged certificate can overflow. Every test in the checker fails on NaN.
        with np.errstate(all="ignore"):
            try:
                checker = Checker(self.problem, certificate.frame)
                verdict = checker.prove(certificate)
                for answer in self._further:
                    answer.prove(checker, certificate)
                initial = self.confirmed.initial
                return replace(verdict, reason=initial.doubt) if initial else verdict
            except Refuted as failure:
                if isinstance(failure, Drifts) and self.format_version == 1:
                    return _for_one_step(self.problem, certificate, failure)
                return Verdict(False, str(failure))

    def verdict_lines(self) -> Iterator[str]:
        """This comes first in a report, so that no reader stops at 'Certified'."""
        if self.initial and self.initial.initial_safe is None:
            yield "Undecided: the initial states are not proven safe."
        elif self.initial and not self.initial.initial_safe:
            where = " in the continuous-time approximation" * (self.problem.conversion != "none")
            yield f"Not safe{where}: one of the initial states leaves."

    def answer_lines(self) -> Iterator[str]:
        for answer in self._further:
            yield from answer.lines(self.problem)

    def variables(self) -> dict[str, Any]:
        variables = polytope_variables("", self.pieces) | self.invariant.variables()
        for answer in self._further:
            variables |= answer.variables()
        return variables

    @staticmethod
    def read(stored: Stored, problem: Problem, version: int) -> "Review":
        """A set of format 1 may pass with a proof for one step, on which no further answer could rest."""
        return Review(
            Subject(problem=problem, **stored.figures(Subject)),
            InvariantSet.read(stored, problem.system.states),
            Domain(**stored.figures(Domain)),
            InitialStates.read(stored, problem) if version > 1 else None,
            FinalSet.read(stored, problem.system.states) if version > 1 else None,
            version,
        )


def review(
    problem: Problem, plan: Plan, *, initial: Polytopes | None, settle: bool, time_limit: float, start: float
) -> Review:
    """The time limit and the `seconds` count from `start`, a reading of `time.monotonic`."""
    problem = problem.holding(initial) if initial else problem
    question, deadline = InitialQuestion(problem, initial) if initial else None, start + time_limit
    kept, searching = _NOMINAL_PART * bool(problem.uncertainty), monotonic()
    search_end = start + time_limit * (1 - kept - _SETTLING_PART * settle)
    found, domain = find_invariant_set(problem, plan, search_end, question)
    answer, seconds = question.answer(found.certificate) if question else None, monotonic() - searching
    final = find_final_set(problem, found, start + time_limit * (1 - kept)) if settle else None
    interrupted = "interrupted" in (found.stop, final and final.settling_stop)
    if problem.uncertainty and not found.stopped_at_answer and not interrupted:
        deadline = min(deadline, monotonic() + max(_NOMINAL_SECONDS, seconds))
        found = _beside_nominal(problem, found, plan, deadline)
    return Review(Subject.of(problem, monotonic() - start), found, domain, answer, final)


def _beside_nominal(problem: Problem, robust: InvariantSet, plan: Plan, deadline: float) -> InvariantSet:
    """Compare a robust set with the set of the loop without its uncertainty."""
    nominal = find_invariant_set(problem.nominal(), plan, deadline)[0]
    if not nominal.certificate or nominal.volume < robust.volume * (1 - _ROUGH):
        return robust  # that search was cut short
    share = min(1.0, robust.volume / nominal.volume)
    robust = replace(robust, nominal_share=share, nominal_set=nominal.certificate.pieces)
    with suppress(*EARLY_ENDS):
        if share < _MUCH_LOST:
            return replace(robust, loss_reason=why_much_is_lost(problem, nominal.contains, robust.contains))
    return robust


def _for_one_step(problem: Problem, certificate: Certificate, drift: Drifts) -> Verdict:
    """Format 1 promised no more than one step. Such a set passes, unless simulation finds a state that leaves."""
    runs, frame = Runs(problem), problem.frame
    pieces, points = frame.every_row_in(certificate.pieces), frame.points_in(drift.states)
    points = points[np.isfinite(points).all(axis=1)]
    # On the way from each point that drifts to the centre of the nearest piece.
    inwards = inscribed_balls(pieces)[0][pieces.locate(points)[0]] - points
    states = np.concatenate([points + share * inwards for share in (0, 1e-12, 1e-9, 1e-6, 1e-3, 0.5)])
    states = states[pieces.locate(states)[1] <= 0]
    if not len(suspects := frame.points_out(states[~runs.loops.run(states).stays])):
        return Verdict(True, residual=drift.residual, guarantee=ONE_STEP)
    run = runs.leaving(suspects)
    start, how = (run.x[0], "leaves") if run else (suspects[0], "seems to leave")
    return Verdict(False, f"the state {exact_vector(start)} of the set {how} the domain")
