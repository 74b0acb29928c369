"""A state that leaves a set which the user gave."""

from collections.abc import Iterator

import numpy as np

from mptbridge.arrays import Floats, lengths
from mptbridge.checker.patches import Patches
from mptbridge.checker.reference import Reference
from mptbridge.checker.verdict import LawFails, Refuted
from mptbridge.geometry.batch_lp import inscribed_balls, maximise
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import GAP
from mptbridge.model.frame import Frame
from mptbridge.questions.counterexamples import Runs, until
from mptbridge.questions.extent import own_frame
from mptbridge.simulation.accurate import Trajectory

_FOLLOWED = 6  # suspects of each kind
_STEPS = 300  # for which each is followed, since a slow drift takes many to show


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
                    run = until(run, int(outside.argmax()) if outside.any() else len(run.t) - 1)
                    if confirmed := runs.confirmed(run, pieces, wider):
                        return confirmed
    return None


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
    if run := runs.leaving(inside(np.r_[corners, within])):
        yield run.x[0], list(run.uncertainty.get("noise", ())[:1])
    if refusal.outside is not None:
        for state in refusal.outside[:_FOLLOWED]:
            yield state, []

    # The states whose images, or whose short steps along the flow, lie furthest beyond each facet.
    patches = Patches.of(reference, pieces).inhabited()
    if len(patches.region):
        step = (
            1.0 if runs.Ts else 0.01 / np.abs(reference.scaled.nominal_A[patches.region]).max(initial=1e-12)
        )
        reach = patches.reach(scaled.A[:2000], step)
        order = np.argsort(scaled.b[:2000] - reach.bound)
        yield from named(reach.point[order])
    # In a union, an image may fall between the pieces.
    points = runs.frame.points_in(inside(np.r_[corners, within]))
    later = runs.loops.nominal.paths(points, 4)[:, 1:].reshape(-1, n)
    excess = runs.frame.every_row_in(pieces).locate(np.nan_to_num(later))[1].reshape(-1, 3).max(axis=1)
    for state in runs.frame.points_out(points[np.argsort(-excess)[:_FOLLOWED]]):
        yield state, []
