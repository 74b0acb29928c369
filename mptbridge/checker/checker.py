"""The checker: the only place that calls a set certified. docs/proofs.md gives each rule and why it is sound."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mptbridge.arrays import Floats, Ints
from mptbridge.checker.attempts import Attempt
from mptbridge.checker.barriers import Barrier
from mptbridge.checker.bounds import boxed
from mptbridge.checker.continuous import check_barriers
from mptbridge.checker.discrete import check_images
from mptbridge.checker.domain import Placement
from mptbridge.checker.hints import may_be_ridden, unlinked
from mptbridge.checker.reference import Reference
from mptbridge.checker.verdict import Refuted, Verdict
from mptbridge.geometry.batch_lp import inscribed_balls
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.frame import Frame
from mptbridge.model.problem import Problem
from mptbridge.model.tolerance import CRACKS


@dataclass(frozen=True, eq=False)
class Certificate:
    frame: Frame
    pieces: Polytopes  # the set, in the user's coordinates
    barriers: tuple[Barrier, ...] = ()  # in the frame's coordinates; none in discrete time
    successors: Ints | None = None  # (k, 2), a hint in discrete time: a piece, and one that it maps into

    @cached_property
    def scaled_pieces(self) -> Polytopes:
        return self.frame.every_row_in(self.pieces)


class Checker:
    """Checks any number of sets for one problem."""

    def __init__(self, problem: Problem, frame: Frame) -> None:
        self.problem, self.frame = problem, frame

    @cached_property
    def reference(self) -> Reference:
        # Rescaling by powers of two keeps a symmetry exact. Barriers are tied to their own frame.
        return Reference(
            self.problem, self.frame.rounded() if self.problem.time == "discrete" else self.frame
        )

    def check(
        self, pieces: Polytopes, barriers: tuple[Barrier, ...] = (), successors: Ints | None = None
    ) -> Verdict:
        """Whether the union of `pieces`, in the user's coordinates, is non-empty, in the domain and invariant."""
        try:
            return self.prove(Certificate(self.frame, pieces, barriers, successors))
        except Refuted as failure:
            return Verdict(False, str(failure))

    def prove(self, certificate: Certificate) -> Verdict:
        """As `check`, but raises `Refuted`."""
        reference, successors = self.reference, certificate.successors
        if certificate.barriers and self.problem.time == "discrete":
            raise Refuted("a barrier is stored, and proves nothing about a sampled loop")
        successors = np.zeros((0, 2), dtype=int) if successors is None else successors
        pieces, tolerance = _scaled_set(reference, certificate.pieces, successors)
        attempt = Attempt(reference, reference.areas, tolerance)
        while True:
            try:
                widest, least = boxed(pieces.inflate(attempt.cap)), pieces.inflate(reference.rounding)
                placement = Placement.of(reference, attempt.areas, widest, least, attempt.sharp)
                if self.problem.time == "continuous":
                    return check_barriers(placement, pieces, certificate.barriers)
                return check_images(placement, pieces, attempt.cap, successors)
            except Refuted as failure:
                attempt = attempt.after(failure)


def _scaled_set(reference: Reference, stated: Polytopes, successors: Ints) -> tuple[Polytopes, Floats]:
    """The pieces in the checker's coordinates, and how far the proof may move each of their rows out."""
    pieces, rounding = reference.frame.every_row_in(stated), reference.rounding
    centres, radii = inscribed_balls(pieces)
    if not np.isfinite(pieces.H).all() or not radii.max(initial=0) > rounding:
        raise Refuted("the set is empty")
    if not (radii > 0).all():
        reason = f"piece {np.argmin(radii) + 1} of the set has no interior"
        raise Refuted(reason, pieces=np.flatnonzero(~(radii > 0)))
    if reference.problem.time == "continuous":
        return pieces, np.full(len(pieces.H), rounding)
    tolerance = reference.tolerances(reference.frame.polytopes_out(pieces)).clip(min=rounding)
    count = unlinked(pieces, successors)
    grown = pieces.owner >= count
    if grown.any():
        # The other rows of a grown piece have a margin, which a full tolerance would use up.
        margin = grown & ~may_be_ridden(reference, pieces, centres, successors, tolerance)
        tolerance = np.where(margin, (tolerance / 1000).clip(min=10 * rounding), tolerance)
    if not count:
        return pieces, tolerance
    # Moving the rows of a sharp piece out moves its tip far.
    own = tolerance[~grown]
    blunted, own = reference.blunted(pieces.take(slice(count)), own, 1, CRACKS * own.max())
    return Polytopes.join(blunted.polytopes, pieces.take(slice(count, None))), np.r_[own, tolerance[grown]]
