"""Is a set of the user's own invariant?"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from time import monotonic
from typing import Any

import numpy as np

from mptbridge.arrays import Floats, Mask
from mptbridge.checker.barriers import PlaneBarrier
from mptbridge.checker.checker import Certificate, Checker
from mptbridge.checker.verdict import Refuted, Verdict
from mptbridge.errors import InputError, counted
from mptbridge.geometry.batch_lp import inscribed_balls, maximise
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import FLAT
from mptbridge.model.partition import Partition
from mptbridge.model.problem import Problem
from mptbridge.model.validation import as_polytopes
from mptbridge.questions.answer import leaving_line, within_working_range
from mptbridge.questions.counterexamples import Runs
from mptbridge.questions.extent import FAR, volume_of
from mptbridge.questions.invariant_set import ALMOST_ALL, InvariantSet, proof_lines
from mptbridge.questions.own_set import leaving_run
from mptbridge.questions.review import Review
from mptbridge.questions.subject import Domain, Subject
from mptbridge.search.volumes import domain_volume
from mptbridge.simulation.accurate import Trajectory
from mptbridge.simulation.requests import delay_hint


@dataclass(frozen=True, eq=False)
class GivenSet:
    """There is a `review` that holds the proof, or a `counterexample`, or else it is undecided."""

    subject: Subject
    verdict: Verdict
    review: Review | None = None
    counterexample: Trajectory | None = None

    @property
    def invariant(self) -> bool | None:
        return True if self.verdict else False if self.counterexample else None

    def lines(self) -> Iterator[str]:
        problem = self.subject.problem
        if self.verdict:
            yield f"The set is invariant for {problem.describe()}, and keeps the limits."
            yield from proof_lines(self.verdict)
        elif run := self.counterexample:
            yield f"The set is not invariant for {problem.describe()}."
            yield leaving_line(problem, run, "leaves the set or the domain, or breaks a limit,")
        else:
            yield f"Undecided for {problem.describe()}: the proof fails, and no state was shown to leave."
            yield f"It fails because {self.verdict.reason}."
            if problem.time == "continuous":
                yield "In continuous time, the flow must point strictly into each polytope by itself."
        yield from self.subject.lines()


def check_own_set(problem: Problem, given: Any) -> GivenSet:
    start, pieces = monotonic(), _read_union(problem, given)
    problem = problem.holding(pieces)
    frame = problem.frame
    scaled, checker = frame.every_row_in(pieces), Checker(problem, frame)
    if len(far := np.flatnonzero(inscribed_balls(scaled)[1] < -FLAT)[:1]):
        near, distance = _brought_near(scaled.take(far))
        states = frame.points_out(distance * inscribed_balls(near, box=FAR)[0])
        run = Runs(problem).leaving(states[np.isfinite(states).all(axis=1)], pieces.take(far))
        reason = f"a polytope of the set lies outside the domain{within_working_range(problem)}"
        return GivenSet(Subject.of(problem), Verdict(False, reason), counterexample=run)
    barriers = map(PlaneBarrier, scaled, inscribed_balls(scaled)[0]) if problem.time == "continuous" else ()
    certificate = Certificate(frame, pieces, tuple(barriers))
    try:
        verdict = checker.prove(certificate)
    except Refuted as refusal:
        run = None
        with suppress(Refuted):  # the problem itself may be beyond the checker
            run = leaving_run(checker.reference, pieces, refusal)
        return GivenSet(Subject.of(problem), Verdict(False, str(refusal)), counterexample=run)
    volume, domain = volume_of(pieces, frame), domain_volume(Partition.of(problem)).value * frame.scale.prod()
    found = InvariantSet(
        method="given",
        volume=volume.value,
        volume_error=volume.error or None,
        domain_share=min(float(volume.value / domain), ALMOST_ALL),
        cells=len(scaled.H) * bool(certificate.barriers),
    ).proven(certificate, verdict)
    subject = Subject.of(problem, monotonic() - start)
    return GivenSet(
        subject, verdict, Review(subject, found, Domain(regions=len(problem.closed_loop.regions)))
    )


def _read_union(problem: Problem, given: Any) -> Polytopes:
    """Without the members that are empty."""
    pieces, n = as_polytopes([given] if _is_one(given) else given, "The set"), problem.system.states
    if pieces.dimension != n:
        raise InputError(
            f"The set has {counted(pieces.dimension, 'state')}, and the system {n}. Make them agree."
            f"{delay_hint(problem)}"
        )
    pieces = pieces.keep_rows(pieces.b < np.inf)
    if (empty := _surely_empty(problem.frame.every_row_in(pieces))).all():
        raise InputError("The set is empty. Give the rows of A x <= b, with an interior.")
    return pieces.take(~empty)


def _surely_empty(pieces: Polytopes) -> Mask:
    """Whether Farkas multipliers y >= 0 give y A = 0 and y b < 0. That an LP's box has no point would not do."""
    near = _brought_near(pieces)[0]
    found = maximise(near, np.ones((len(near), near.dimension)), box=FAR)
    y = found.multipliers * (found.basis >= 0)
    y[y < 1e-13 * y.max(axis=1, keepdims=True)] = 0
    terms = y[:, :, None] * near.H[near.starts[:, None] + found.basis.clip(0)]
    total, rounding = terms.sum(axis=1), 1e-13 * np.abs(terms).sum(axis=1)
    return np.asarray((np.abs(total) <= rounding)[:, :-1].all(axis=1) & (total[:, -1] < -rounding[:, -1]))


def _brought_near(pieces: Polytopes) -> tuple[Polytopes, Floats]:
    """Each divided by a lower bound (r,) on its distance from the origin, so that the LPs can see it."""
    distance = np.maximum.reduceat(-pieces.b, pieces.starts).clip(min=1)
    return Polytopes(np.c_[pieces.A, pieces.b / distance[pieces.owner]], pieces.rows), distance


def _is_one(given: Any) -> bool:
    """Whether it is `[A b]` or `(A, b)`, and not a list of such."""
    if isinstance(given, np.ndarray):
        return given.ndim < 3
    if not isinstance(given, list | tuple) or not given:
        return False
    try:
        shapes = [np.shape(entry) for entry in given]
    except ValueError:
        return False
    is_pair = len(shapes) == 2 and len(shapes[0]) == 2 and shapes[1][1:] in ((), (1,))
    return is_pair or all(len(shape) == 1 for shape in shapes)
