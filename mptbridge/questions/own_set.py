"""Is a set of the user's own invariant? The checker says yes, and a state that leaves it says no."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from time import monotonic
from typing import Any

import numpy as np

from mptbridge.arrays import Floats, Mask, lengths
from mptbridge.checker.barriers import PlaneBarrier
from mptbridge.checker.checker import Certificate, Checker
from mptbridge.checker.patches import Patches
from mptbridge.checker.reference import Reference
from mptbridge.checker.verdict import LawFails, Refuted, Verdict
from mptbridge.errors import InputError, counted
from mptbridge.geometry.batch_lp import inscribed_balls, maximise
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import FLAT, GAP
from mptbridge.model.frame import Frame
from mptbridge.model.partition import Partition
from mptbridge.model.problem import Problem
from mptbridge.model.validation import as_polytopes
from mptbridge.questions.answer import leaving_line, within_working_range
from mptbridge.questions.counterexamples import Runs
from mptbridge.questions.extent import FAR, own_frame, volume_of
from mptbridge.questions.invariant_set import ALMOST_ALL, InvariantSet, proof_lines
from mptbridge.questions.review import Review
from mptbridge.questions.subject import Domain, Subject
from mptbridge.search.volumes import domain_volume
from mptbridge.simulation.accurate import Trajectory
from mptbridge.simulation.requests import delay_hint

_FOLLOWED = 6  # suspects of each kind
_STEPS = 300  # for which each is followed, since a slow drift takes many to show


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


def leaving_run(reference: Reference, pieces: Polytopes, refusal: Refuted) -> Trajectory | None:
    """It starts in the `pieces`, and ends clearly outside them, outside the domain, or beyond a limit."""
    runs, frame = Runs(reference.problem), reference.problem.frame
    own = own_frame(pieces, frame)
    measure = Frame(frame.centre, np.minimum(own.scale, frame.scale))
    measured, scaled = measure.every_row_in(pieces), frame.every_row_in(pieces)
    wider = pieces.inflate(2 * GAP * lengths(pieces.A * measure.scale))
    for state, noise in _suspects(runs, reference, pieces, refusal):
        z = frame.points_in(state)
        rows = scaled[int(scaled.locate(z[None])[0][0])]
        for row in _most_endangered(runs, rows, state):
            values = runs.pushing(state, row)
            for each in [values] + [values._replace(noise=v) for v in noise]:
                run = runs.held(state, _STEPS * runs.Ts or runs.simulator.default_duration / 20, each)
                outside = measured.locate(measure.points_in(run.x))[1] > 2 * GAP
                if not outside[0] and (outside.any() or run.outcome == "leaves"):
                    run = _until(run, int(outside.argmax()) if outside.any() else len(run.t) - 1)
                    if confirmed := runs.confirmed(run, pieces, wider):
                        return confirmed
    return None


def _until(run: Trajectory, last: int) -> Trajectory:
    """The run up to the sample at which it leaves."""
    values = {name: rows[: last + 1] for name, rows in run.uncertainty.items()}
    return replace(run, t=run.t[: last + 1], x=run.x[: last + 1], outcome="leaves", uncertainty=values)


def _most_endangered(runs: Runs, rows: Floats, state: Floats) -> Floats:
    """The normals of the facets towards which to push."""
    if not runs.problem.uncertainty:
        return rows[:1, :-1]
    simulator, z, normals = runs.simulator, runs.frame.points_in(state), rows[:, :-1]
    reach = simulator.adversary.supports(z, simulator.nominal.nearest(z), normals) if runs.Ts else normals @ z
    return rows[np.argsort(rows[:, -1] - reach)[:2], :-1]


def _suspects(
    runs: Runs, reference: Reference, pieces: Polytopes, refusal: Refuted
) -> Iterator[tuple[Floats, list[Floats]]]:
    """States of the set, each with any noise that the checker's LPs name for it."""
    frame, noise, n = reference.frame, reference.noise, pieces.dimension
    scaled = frame.every_row_in(pieces)
    centres = inscribed_balls(scaled)[0]

    def inside(points: Floats) -> Floats:
        """A little way in, where rounding does not decide which law acts or whether the set holds the state."""
        z = noise.states(points)
        return frame.points_out(z + 1e-6 * (centres[scaled.locate(z)[0]] - z) * bool(runs.Ts))

    def named(points: Floats) -> Iterator[tuple[Floats, list[Floats]]]:
        points = points[np.isfinite(points).all(axis=1)][:_FOLLOWED]
        errors = (noise.measurements(points) - noise.states(points)) * frame.scale
        for state, error in zip(inside(points), errors[:, : runs.problem.given_system.states], strict=True):
            yield state, [error] * bool(noise)

    if isinstance(refusal, LawFails):
        yield from named(refusal.witnesses)
    random = np.random.default_rng(0)
    member = random.integers(len(scaled), size=2000)
    found = maximise(scaled, random.normal(size=(2000, n)), member, box=10.0)
    corners, member = found.point[found.value > -np.inf], member[found.value > -np.inf]
    within = centres[member] + random.random((len(member), 1)) ** (1 / n) * (corners - centres[member])
    states = inside(np.r_[corners, within])
    if run := runs.leaving(states):
        yield run.x[0], list(run.uncertainty.get("noise", ())[:1])
    if refusal.outside is not None:
        for state in refusal.outside[:_FOLLOWED]:
            yield state, []

    # The states whose images, or whose short steps along the flow, lie furthest beyond each facet.
    patches, laws = Patches.of(reference, pieces).inhabited(), reference.scaled.nominal_A
    if len(patches.region):
        step = 1.0 if runs.Ts else 0.01 / np.abs(laws[patches.region]).max(initial=1e-12)
        reach = patches.reach(scaled.A[:2000], step)
        order = np.argsort(scaled.b[:2000] - reach.bound)
        yield from named(reach.point[order])
    # In a union, an image may fall between the pieces.
    later = runs.quick.paths(frame.points_in(states), 4)[:, 1:].reshape(-1, n)
    excess = scaled.locate(np.nan_to_num(later))[1].reshape(-1, 3).max(axis=1)
    for state in states[np.argsort(-excess)[:_FOLLOWED]]:
        yield state, []
