"""The answer to the question of invariance: a certified set, or the reason why there is none."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from math import ceil
from typing import Any

import numpy as np

from mptbridge.arrays import Floats, Ints, Mask
from mptbridge.checker.barriers import Barrier, MeshBarrier, PlaneBarrier
from mptbridge.checker.checker import Certificate
from mptbridge.checker.claims import covers
from mptbridge.checker.verdict import ALL_TIME, Verdict
from mptbridge.errors import InputError, counted
from mptbridge.geometry.mesh import Mesh
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import FLAT, ROUNDING
from mptbridge.model.domain import Bounds
from mptbridge.model.frame import Frame
from mptbridge.model.problem import Problem
from mptbridge.questions.answer import Stored, exact_vector, percent, polytope_variables, within_working_range
from mptbridge.simulation.accurate import Trajectory

FELL_SHORT = "the search fell short"
ALMOST_ALL = 1 - FLAT  # the most that a share may be, unless it is proven that no state is missing


@dataclass(frozen=True, eq=False, kw_only=True)
class InvariantSet:
    certificate: Certificate | None = field(default=None, repr=False)
    nominal_set: Polytopes | None = field(default=None, repr=False)  # that of the loop without uncertainty

    method: str
    stop: str = "finished"  # or 'time limit', 'memory limit', 'numerical limit' or 'interrupted'
    reason: str = ""  # why nothing is certified, or why a discrete-time set is not called maximal
    stopped_at_answer: bool | None = None  # whether the search ended because another question was answered
    solver_failure: str | None = None
    maximal: bool = False
    volume: float = 0.0
    volume_error: float | None = None  # one standard error, where the volume is estimated by sampling
    domain_share: float = 0.0
    bounds_share: float | None = None  # the set's share of the user's bounds and safe set, if bounded
    missing_share: float | None = None  # at most this share of the domain is safe and not in the set
    nominal_share: float | None = None  # the volume, as a share of that of `nominal_set`
    loss_reason: str | None = None  # why that share is small
    guarantee: str | None = None  # this and the next four are as in `Verdict`
    margin: float | None = None
    residual: float | None = None
    overshoot: float | None = None
    crack: float | None = None
    alpha: float | None = None
    cells: int = 0  # affine pieces of the barrier
    estimated_safe_share: float | None = None  # of the domain, by simulation
    estimated_coverage: float | None = None  # of those safe states, the share in the set
    leaving_state: tuple[float, ...] | None = None
    leaving_step: int | None = None

    def proven(self, certificate: Certificate, verdict: Verdict) -> "InvariantSet":
        """With a certificate, and what the checker said of it."""
        return replace(
            self,
            certificate=certificate,
            guarantee=verdict.guarantee,
            margin=verdict.margin if verdict.margin != np.inf else None,
            residual=verdict.residual,
            overshoot=verdict.overshoot,
            crack=verdict.crack,
        )

    def with_bounds_share(self, problem: Problem) -> "InvariantSet":
        """A hole may be too small to show in the volumes, so a share of 1 takes a proof."""
        if not (problem.safe_set and (bounds := Bounds.of(problem.safe_set))):
            return self
        whole = self.domain_share == 1 and self.certificate and covers(self.certificate, problem.safe_set)
        return replace(self, bounds_share=1.0 if whole else min(self.volume / bounds.volume, ALMOST_ALL))

    def with_leaving_run(self, problem: Problem, run: Trajectory | None) -> "InvariantSet":
        """The run is a confirmed one. Without one, no state is said to leave."""
        if not run:
            return replace(self, leaving_state=None, leaving_step=None)
        step = len(run.t) - 1 if problem.time == "discrete" and not problem.uncertainty else None
        return replace(self, leaving_state=tuple(run.x[0].tolist()), leaving_step=step)

    @property
    def for_one_step(self) -> bool:
        """Whether no more is proven, as may be so for a sampled loop in a file of format 1."""
        return self.guarantee != ALL_TIME and self.residual is not None

    def contains(self, states: Floats) -> Mask:
        """(k,) for states (k, n) in the user's coordinates."""
        return self.depth(states) >= -ROUNDING

    def depth(self, states: Floats) -> Floats:
        """In the piece that holds each state best, in scaled coordinates."""
        if not (certificate := self.certificate):
            return np.full(len(states), -np.inf)
        with np.errstate(invalid="ignore"):
            return -certificate.scaled_pieces.locate(certificate.frame.points_in(states))[1]

    def lines(self, problem: Problem) -> Iterator[str]:
        """The verdict, and then the size of any set."""
        return (
            self._set_lines(problem, self.certificate) if self.certificate else self._failure_lines(problem)
        )

    def loss_lines(self) -> Iterator[str]:
        if self.nominal_share is not None:
            yield f"The uncertainty leaves {percent(self.nominal_share)} of the nominal set's volume."
        if self.loss_reason:
            yield f"Much is lost because {self.loss_reason}."

    def search_lines(self, problem: Problem) -> Iterator[str]:
        if self.stopped_at_answer:
            yield "The search was for this answer alone. A plain verify may find a much larger set."
        if self.leaving_state is not None:
            how = "can leave under the uncertainty" if problem.uncertainty else "leaves"
            when = f" at step {self.leaving_step}" * bool(self.leaving_step)
            yield f"The state {exact_vector(self.leaving_state)} {how}{when}."
        if self.solver_failure:
            yield f"The search was held back: {self.solver_failure}."

    def _set_lines(self, problem: Problem, certificate: Certificate) -> Iterator[str]:
        within = within_working_range(problem)
        if self.maximal and self.domain_share == 1:
            what = f"the whole domain{within} is invariant"
        elif self.maximal:
            what = f"the maximal invariant set{within}"
        else:
            what = "an invariant set" if problem.time == "continuous" else "an inner invariant set"
        yield f"Certified for {problem.describe()}: {what}."
        share = f"{percent(self.domain_share)} of the domain{within}"
        size = f"{self.volume:.6g}, {share}"
        if self.volume_error:
            size = f"{self.volume:.4g} +- {self.volume_error:.1g} and {share}, both estimated by sampling"
        yield f"{counted(len(certificate.pieces), 'polytope')}, volume {size}."
        if self.margin is not None:
            alpha = f", alpha {self.alpha:.4g}" if self.alpha is not None else ""
            yield f"Barrier of {counted(self.cells, 'affine piece')}{alpha}, inward margin {self.margin:.3g}."
        yield from _guarantee_lines(self)
        if self.missing_share is not None and not self.maximal:
            missing = ceil(self.missing_share * 1e5) / 1000
            yield f"Not shown to be maximal: {self.reason}. At most {missing:g}% of the domain{within} is missing."
        if self.estimated_coverage is not None:
            yield (
                f"Simulated estimate: {percent(self.estimated_safe_share or 0)} of the domain is safe{within}, "
                f"and the set holds {percent(self.estimated_coverage)} of that."
            )

    def _failure_lines(self, problem: Problem) -> Iterator[str]:
        within = within_working_range(problem)
        yield f"Nothing certified for {problem.describe()}{within}: {self.reason}."
        if self.missing_share == 0:
            yield f"No invariant set{within} is thicker than 2e-9 of the domain's half-width."
        if self.estimated_safe_share is not None:
            yield f"Simulated estimate: {percent(self.estimated_safe_share)} of the domain is safe{within}."
        if self.reason.startswith(FELL_SHORT):
            more_time = "a longer --time-limit, or " * (self.stop == "time limit")
            remedy = f"{more_time}--lower and --upper around the states that matter"
            yield f"This does not show that the loop is unsafe. Try {remedy}."

    def variables(self) -> dict[str, Any]:
        """All but the set itself."""
        variables: dict[str, Any] = {"certified": float(bool(self.certificate))}
        if certificate := self.certificate:
            variables |= {"frame_centre": certificate.frame.centre, "frame_scale": certificate.frame.scale}
            variables |= _barrier_variables(certificate.barriers) | _affine_pieces(certificate)
            if certificate.successors is not None:
                variables["successors"] = certificate.successors + 1.0
        return variables | (polytope_variables("nominal_", self.nominal_set) if self.nominal_set else {})

    @staticmethod
    def read(stored: Stored, states: int) -> "InvariantSet":
        return InvariantSet(
            certificate=_read_certificate(stored, states) if stored.array("certified", ()) else None,
            nominal_set=stored.polytopes("nominal_", states) or None,
            **stored.figures(InvariantSet),
        )


def proof_lines(verdict: Verdict) -> Iterator[str]:
    """What the checker has just shown."""
    yield from _guarantee_lines(verdict)
    if verdict.margin is not None:
        yield f"Inward margin {verdict.margin:.3g}."


def _guarantee_lines(proof: Verdict | InvariantSet) -> Iterator[str]:
    if proof.overshoot:
        beyond = f"{proof.overshoot:.2g} beyond the set (rounding in the data)"
        yield f"For all time, no trajectory gets more than {beyond}."
    elif proof.overshoot is not None:
        yield "For all time, no trajectory leaves the set."
    elif proof.residual is not None:
        yield (
            "Only one step is proven, and the errors of many may add up: no image lies further outside than "
            f"{proof.residual:.2g} of the domain's half-width."
        )
    if proof.crack:
        yield f"Cracks between the regions, up to {proof.crack:.2g} wide, count as closed."


def _barrier_variables(barriers: tuple[Barrier, ...]) -> dict[str, Any]:
    variables: dict[str, Any] = {"barriers": float(len(barriers))}
    for k, barrier in enumerate(barriers, start=1):
        if isinstance(barrier, PlaneBarrier):
            variables |= {f"planes{k}_H": barrier.H, f"planes{k}_centre": barrier.centre}
        else:
            variables[f"mesh{k}_vertices"] = barrier.mesh.vertices
            variables[f"mesh{k}_simplices"] = barrier.mesh.simplices + 1.0
            variables[f"mesh{k}_values"] = barrier.values
    return variables


def _affine_pieces(certificate: Certificate) -> dict[str, Floats]:
    """The barrier in the user's coordinates, for readers of the file that know nothing of meshes."""
    listed = [pieces for barrier in certificate.barriers if (pieces := barrier.affine_pieces)]
    if len(listed) < len(certificate.barriers):
        return _least_of_planes(certificate)
    if not listed:
        return {}
    frame = certificate.frame
    cells, slopes, offsets = zip(*listed, strict=True)
    joined, F = frame.polytopes_out(Polytopes.join(*cells)), np.concatenate(slopes) / frame.scale
    return {
        "barrier_H": joined.H,
        "barrier_rows": joined.rows.astype(float),
        "barrier_F": F,
        "barrier_g": np.concatenate(offsets) - F @ frame.centre,
    }


def _least_of_planes(certificate: Certificate) -> dict[str, Floats]:
    """Where the cones are too many to list: for each polytope, the affine functions of which h is the least."""
    frame, planes = certificate.frame, [b for b in certificate.barriers if isinstance(b, PlaneBarrier)]
    F = -np.concatenate([barrier.polars for barrier in planes]) / frame.scale
    offsets = np.concatenate([1 + barrier.polars @ barrier.centre for barrier in planes])
    return {
        "least_box": Polytopes.boxes(frame.centre - frame.scale, frame.centre + frame.scale).H,
        "least_rows": np.array([len(barrier) for barrier in planes], dtype=float),
        "least_F": F,
        "least_g": offsets - F @ frame.centre,
    }


def _read_certificate(stored: Stored, n: int) -> Certificate:
    frame = Frame(stored.array("frame_centre", (n,)), stored.array("frame_scale", (n,)))
    if not (frame.scale > 0).all():
        raise InputError("frame_scale is not positive")
    if not (pieces := stored.polytopes("", n)):
        raise InputError("H is missing")
    barriers = tuple(_read_barrier(stored, k + 1, n) for k in range(int(stored.array("barriers", ()))))
    successors = _indices(stored, "successors", 2, len(pieces)) if stored.has("successors") else None
    return Certificate(frame, pieces, barriers, successors)


def _read_barrier(stored: Stored, k: int, n: int) -> Barrier:
    if stored.has(f"planes{k}_H"):
        return PlaneBarrier(stored.table(f"planes{k}_H", n + 1), stored.array(f"planes{k}_centre", (n,)))
    vertices = stored.table(f"mesh{k}_vertices", n)
    mesh = Mesh(vertices, _indices(stored, f"mesh{k}_simplices", n + 1, len(vertices)))
    return MeshBarrier(mesh, stored.array(f"mesh{k}_values", (len(vertices),)))


def _indices(stored: Stored, name: str, columns: int, count: int) -> Ints:
    """The file counts from 1, as MATLAB does."""
    indices = stored.table(name, columns) - 1
    if not np.isin(indices, np.arange(count)).all():
        raise InputError(f"{name} has an entry that is no whole number from 1 to {count}")
    return indices.astype(int)
