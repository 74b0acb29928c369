"""Where do the states of a certified set end up? Do they converge, or can the loop rest at several states?"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from time import monotonic
from typing import Any

import numpy as np

from mptbridge import clock
from mptbridge.arrays import Floats, Mask, apply, lengths
from mptbridge.checker.checker import Certificate, Checker
from mptbridge.checker.claims import SettlingClaim, prove_settling_claim
from mptbridge.checker.convergence import Lyapunov
from mptbridge.checker.patches import Patches
from mptbridge.checker.reference import Reference
from mptbridge.checker.settling import Settling, Stage, prove_settling
from mptbridge.checker.verdict import Refuted
from mptbridge.geometry.batch_lp import maximise
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.problem import Problem
from mptbridge.questions.answer import Stored, polytope_variables, rounded_up, spans, vector
from mptbridge.questions.counterexamples import Runs
from mptbridge.questions.extent import corners_of, volume_of
from mptbridge.questions.invariant_set import InvariantSet
from mptbridge.questions.minimal_set import LocalLaw
from mptbridge.questions.nested_sets import NestedSets
from mptbridge.search.strategy import EARLY_ENDS, stop_for
from mptbridge.simulation.realisation import Piece, Realisation

_SEARCH_PART = 0.6  # of the time for settling; the checker needs the rest
# In the user's units, or of the domain's half-width. Nearer equilibria may be one, computed twice.
_APART = 1e-6
_AT_REST = 1e-11  # of a law's largest rate


@dataclass(frozen=True, eq=False, kw_only=True)
class FinalSet:
    """From `settling_time` on, every trajectory from the certified set is in the `final_set`."""

    final_set: Polytopes = field(repr=False)
    proof: Settling = field(repr=False)

    final_volume: float
    final_lower: tuple[float, ...]  # its bounding box
    final_upper: tuple[float, ...]
    settling_time: float
    settling_steps: int | None
    settling_stop: str  # like `stop`, for this search; or why its proof was refused
    converges: bool | None = None  # None where it is undecided
    convergence_error: float | None = None  # how far from the equilibrium rounding may leave a state
    equilibria: tuple[float, ...] | None = None  # in the set: two, one after the other, or one that repels

    def prove(self, checker: Checker, certificate: Certificate) -> None:
        """Raises `Refuted` unless the figures follow from the proof."""
        distance = (self.convergence_error or 0) if self.converges else None
        box, when = (self.final_lower, self.final_upper), (self.settling_time, self.settling_steps)
        claim = SettlingClaim(self.final_set, *box, *when, distance)
        prove_settling_claim(checker, certificate, self.proof, claim)

    def lines(self, problem: Problem) -> Iterator[str]:
        if self.settling_time:
            when = f"t = {rounded_up(self.settling_time)}"
            when = f"step {self.settling_steps:,} ({when})" if self.settling_steps else when
            yield f"From {when} on, every trajectory from the set is in a final set of volume {self.final_volume:.4g}."
            yield f"That set spans {spans(self.final_lower, self.final_upper)}."
        else:
            yield "No final set smaller than the set itself is proven."
        if (stop := self.settling_stop) != "finished":
            cause = f"of the {stop}" if stop.endswith("limit") else stop
            yield f"The search for the final set ended early because {'it was ' * (stop == 'interrupted')}{cause}."
        yield self._convergence(problem)

    def _convergence(self, problem: Problem) -> str:
        if self.converges:
            error = self.convergence_error or 0
            near = f", to within {rounded_up(error, 2)} (rounding in the data)" * bool(error)
            one = "one equilibrium (one for each value of any constant states)"
            return f"All the states of the set converge to {one}{near}."
        if self.converges is None:
            return "Convergence is undecided: neither a Lyapunov function nor a second equilibrium was found."
        if not (pair := self.equilibria):
            return "The states do not converge: the disturbance keeps moving them."
        n, size = len(self.final_lower), max(map(abs, [*pair, *self.final_lower, *self.final_upper]))
        tidy = [x * (abs(x) > 1e-9 * size) + 0.0 for x in pair]
        held = ", with the uncertainty held constant" * bool(problem.uncertainty)
        other = ", which repels all others" if len(pair) == n else f" and at {vector(tidy[n:], 6)}{held}"
        return f"The states do not converge to one equilibrium: the loop can rest at {vector(tidy[:n], 6)}{other}."

    def variables(self) -> dict[str, Any]:
        stages, lyapunov = self.proof.stages, self.proof.lyapunov
        chain = Polytopes.of((stage.H for stage in stages), self.final_set.dimension)
        return {
            **polytope_variables("final_", self.final_set),
            **polytope_variables("settling_", chain),
            "settling_times": np.reshape([(stage.step, stage.duration) for stage in stages], (-1, 2)),
            **({f"lyapunov_{name}": value for name, value in lyapunov._asdict().items()} if lyapunov else {}),
        }

    @staticmethod
    def read(stored: Stored, states: int) -> "FinalSet | None":
        if not stored.has("final_H") and not stored.claims(FinalSet):
            return None
        chain = stored.polytopes("settling_", states)
        times = stored.array("settling_times", (len(chain), 2)).tolist() if chain else []
        stages = tuple(Stage(H, *pair) for H, pair in zip(chain, times, strict=True))
        proof = Settling(stages, _read_lyapunov(stored, states) if stored.has("lyapunov_shape") else None)
        return FinalSet(final_set=stored.polytopes("final_", states), proof=proof, **stored.figures(FinalSet))


def _read_lyapunov(stored: Stored, n: int) -> Lyapunov:
    shape = np.atleast_2d(stored.array("lyapunov_shape")).shape
    moving = 1 if stored.array("lyapunov_steady").size == n and 1 in shape else shape[1]
    steady = stored.array("lyapunov_steady", (moving, n - moving + 1))
    return Lyapunov(steady, stored.table("lyapunov_shape", moving), stored.array("lyapunov_step", ()).item())


def find_final_set(problem: Problem, found: InvariantSet, deadline: float) -> FinalSet | None:
    """None if no set is certified. If nothing smaller is proven in time, the final set is the set itself."""
    if not (certificate := found.certificate):
        return None
    reference, pieces = Checker(problem, certificate.frame).reference, certificate.pieces
    runs, distance, stop = Runs(problem), None, "interrupted"
    proposed, passed = Settling(()), list[Stage]()
    try:
        if found.stop != "interrupted":
            with clock.time_limit(deadline - monotonic()):
                proposed, stop = _propose(reference, pieces, runs)
                distance = prove_settling(reference, pieces, proposed, passed)
    except EARLY_ENDS as cause:
        stop = stop_for(cause)
    except Refuted as refusal:
        stop = f"the checker refused the proof, because {refusal}"

    proof = Settling(tuple(passed), None if distance is None else proposed.lyapunov)
    final = proof.final_set(reference, pieces)
    lower, upper = corners_of(final, certificate.frame)
    answer = FinalSet(
        final_set=final,
        proof=proof,
        final_volume=volume_of(final, certificate.frame).value if proof.stages else found.volume,
        final_lower=tuple(lower.tolist()),
        final_upper=tuple(upper.tolist()),
        settling_steps=round(proof.duration) if runs.Ts else None,
        settling_time=proof.duration * (runs.Ts or 1),
        settling_stop=stop,
    )
    if distance is not None:
        return replace(answer, converges=True, convergence_error=distance)
    if is_kept_moving(problem):
        return replace(answer, converges=False)
    with suppress(*EARLY_ENDS):
        for witness in (two_equilibria, repelling_equilibrium):
            if (states := witness(runs, found.contains)) is not None:
                return replace(answer, converges=False, equilibria=tuple(states.ravel().tolist()))
    return answer


def _propose(reference: Reference, pieces: Polytopes, runs: Runs) -> tuple[Settling, str]:
    patches = Patches.of(reference, pieces).inhabited()
    law = LocalLaw.of(patches, pieces, runs.quick)
    chain = NestedSets(patches, reference.frame.every_row_in(pieces), law)
    try:
        with clock.time_limit(_SEARCH_PART * clock.remaining()):
            chain.run()
    except EARLY_ENDS as cause:
        return chain.settling, stop_for(cause)
    return chain.settling, "finished"


def is_kept_moving(problem: Problem) -> bool:
    """If two values of the disturbance give different next states, one of them is always far from any given point."""
    spans = [np.ptp(points, axis=2).any(axis=(1, 2)) for points in problem.inclusion.summands]
    return problem.time == "discrete" and bool(np.any(spans, axis=0).all())  # in every region


def two_equilibria(runs: Runs, in_set: Callable[[Floats], Mask]) -> Floats | None:
    """(2, n): states of the set that agree in the constant states, and at each of which the loop can rest."""
    partition, frame, areas = runs.quick.partition, runs.frame, runs.problem.closed_loop
    anchors = runs.quick.equilibria.points
    anchors = anchors[np.argsort(~in_set(frame.points_out(anchors)), kind="stable")]
    if not len(anchors := anchors[: 10 if partition.constant.any() else 1]):
        anchors = np.zeros((1, partition.states))
    for anchor in anchors:
        found = np.zeros((0, partition.states))
        for loop in _realisations(runs, frame.points_out(anchor)):
            pieces = [loop.piece(k) for k in (areas.region * loop.modes + areas.mode).tolist()]
            points = _candidates(pieces, anchor, partition.constant, sampled=partition.sampled)
            points = points[in_set(frame.points_out(points))][:200]
            found = np.r_[found, points[[_rests(loop, z, sampled=partition.sampled) for z in points]]]
        # The rounding of a very wide domain comes on top.
        unit = np.clip((1 + np.abs(frame.points_out(anchor))) / frame.scale, 0.01, 1)
        if len(found) > 1 and (gaps := lengths((found[:, None] - found) / unit)).max() > _APART:
            return frame.points_out(found[list(np.unravel_index(gaps.argmax(), gaps.shape))])
    return None


def repelling_equilibrium(runs: Runs, in_set: Callable[[Floats], Mask]) -> Floats | None:
    """A state of the set at which a certain continuous-time loop rests, and from which all nearby states move away."""
    partition, found = runs.quick.partition, runs.quick.equilibria
    if partition.sampled or runs.problem.uncertainty or partition.overlapping:
        return None
    rates = partition.rates[found.region]
    repels = (rates.real > 1e-9 * np.abs(rates)).all(axis=1) & (found.depth > _APART)
    points = runs.frame.points_out(found.points[repels & bool(rates.size)])
    return next(iter(points[in_set(points)]), None)


def _realisations(runs: Runs, state: Floats) -> Iterator[Realisation]:
    """The loop itself, or with its uncertainty held at some extremes."""
    if not runs.problem.uncertainty:
        yield runs.simulator.nominal
        return
    for direction in np.r_[np.eye(len(state)), -np.eye(len(state))]:
        yield runs.simulator.nominal.at(runs.pushing(state, direction))


def _candidates(pieces: list[Piece], anchor: Floats, constant: Mask, *, sampled: bool) -> Floats:
    """Solve `C z + a = 0` for each law, with the anchor's constant states. Where C is singular, along a segment."""
    n, moving = len(anchor), np.diag(~constant).astype(float)
    changes = np.array([piece.A for piece in pieces]) - sampled * np.eye(n)
    a = np.array([piece.a for piece in pieces])
    areas = Polytopes.of((piece.rows for piece in pieces), n)
    inverse = np.linalg.pinv(changes @ moving, rcond=1e-12)
    base = anchor * constant - apply(inverse, changes @ (anchor * constant) + a)
    free = moving - inverse @ changes @ moving
    lines = np.flatnonzero(np.abs(free).max(axis=(1, 2)) > 0.01)
    cells = areas.take(lines).preimage(free[lines], base[lines])
    along = free[lines] @ np.cos(np.arange(1, n + 1) ** 2.0)
    low, high = (apply(free[lines], maximise(cells, sign * along, slack=1e-10).point) for sign in (-1, 1))
    segments = [base[lines] + low + share * (high - low) for share in np.arange(1, 10) / 10]
    points = np.concatenate([base, *segments])
    region = np.r_[np.arange(len(base)), np.tile(lines, 9)]
    return np.asarray(points[areas.excess_in(np.nan_to_num(points, nan=9.0), region) < 1e-9])


def _rests(loop: Realisation, z: Floats, *, sampled: bool) -> bool:
    if (k := loop.piece_at(z)) is None:
        return False
    pace = np.abs(loop.piece(k).A - sampled * np.eye(len(z))).max()
    return bool(lengths(loop.value(k, z) - sampled * z) <= _AT_REST * pace)
