"""The checker: the only place that calls a set certified. docs/proofs.md gives each rule and why it is sound."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mptbridge.arrays import Floats, Ints
from mptbridge.checker.barriers import Barrier
from mptbridge.checker.bounds import boxed
from mptbridge.checker.continuous import check_barriers
from mptbridge.checker.discrete import check_images
from mptbridge.checker.domain import Placement
from mptbridge.checker.hints import may_lack_margin, unlinked
from mptbridge.checker.overlaps import may_win, unbeaten
from mptbridge.checker.reference import Areas, Reference
from mptbridge.checker.verdict import Drifts, LawFails, Refuted, Verdict
from mptbridge.geometry.batch_lp import inscribed_balls
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.frame import CRACKS, Frame
from mptbridge.model.problem import Problem

_REFINEMENTS = 23  # each halves the failing areas, which brings planes four times nearer to a curved boundary
_MOST_AREAS = 20_000  # that refinements may add: beyond that, one attempt takes many seconds
_SHARPENINGS = 2  # each costs a whole proof, and one set of finer splits may only uncover another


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
    if not reference.sampled:
        return pieces, np.full(len(pieces.H), rounding)
    tolerance = reference.tolerances(reference.frame.polytopes_out(pieces)).clip(min=rounding)
    count = unlinked(pieces, successors)
    grown = pieces.owner >= count
    if grown.any():
        # The other rows of a grown piece have a margin, which a full tolerance would use up.
        margin = grown & ~may_lack_margin(reference, pieces, centres, successors, tolerance)
        tolerance = np.where(margin, (tolerance / 1000).clip(min=10 * rounding), tolerance)
    if not count:
        return pieces, tolerance
    # Moving the rows of a sharp piece out moves its tip far.
    own = tolerance[~grown]
    blunted, own = reference.blunted(pieces.take(slice(count)), own, 1, CRACKS * own.max())
    return Polytopes.join(blunted.polytopes, pieces.take(slice(count, None))), np.r_[own, tolerance[grown]]


@dataclass(frozen=True, eq=False)
class Attempt:
    """The choices that a proof is free to make. Each attempt is a whole proof, so a poor one can only lose a set."""

    reference: Reference
    areas: Areas
    tolerance: Floats  # for each row of the set, the cap on its overshoot
    refinements: int = 0
    sharpenings: int = 0
    sharp: tuple[int, ...] = ()  # rows of the areas at which even a shallow crossing is split off
    for_cracks: Floats | None = None  # is added to the tolerance
    drifts: tuple[Drifts, ...] = ()  # that those two are meant to mend
    first: Refuted | None = None  # the earliest failure

    @property
    def cap(self) -> Floats:
        return self.tolerance if self.for_cracks is None else self.tolerance + self.for_cracks

    def after(self, failure: Refuted) -> "Attempt":
        """The next attempt. Raises the most telling failure if there is none."""
        failure.first = self.first
        return replace(self._mended(failure), first=self.first or failure)

    def _mended(self, failure: Refuted) -> "Attempt":
        if isinstance(failure, LawFails) and (mended := self._against_rounding(failure)):
            return mended
        if self.drifts and not isinstance(failure, Drifts):
            failure = self.drifts[-1]
        if isinstance(failure, LawFails) and self._may_be_beaten(failure):
            return self._refined(failure)
        raise failure from None

    def _against_rounding(self, failure: LawFails) -> "Attempt | None":
        """Split more finely, and then allow for the cracks that had to be closed."""
        drifts = (*self.drifts, failure) if isinstance(failure, Drifts) else self.drifts
        walls = tuple(sorted(set(failure.walls) - set(self.sharp)))
        if walls and self.sharpenings < _SHARPENINGS:
            return replace(self, sharp=self.sharp + walls, sharpenings=self.sharpenings + 1, drifts=drifts)
        explained = failure.explained if isinstance(failure, Drifts) else 0
        if self.for_cracks is None and explained > self.tolerance.max() / 100:
            more = np.minimum(2 * explained, CRACKS / 2 * self.tolerance)
            return replace(self, for_cracks=more, drifts=drifts)
        return None

    def _may_be_beaten(self, failure: LawFails) -> bool:
        reference, areas = self.reference, self.areas
        if not reference.scaled.costs or not len(failure.areas):
            return False
        if self.refinements == _REFINEMENTS or len(areas) > len(reference.scaled.number) + _MOST_AREAS:
            return False
        if not areas.trimmed[failure.areas].all():
            return True
        # Halving an area helps only where its boundary is curved.
        curvature, measured = reference.scaled.costs.H, reference.noise.measurements(failure.witnesses)
        curved = bool((curvature != curvature[0]).any())
        return curved and not may_win(reference, measured, areas.region[failure.areas])

    def _refined(self, failure: LawFails) -> "Attempt":
        """Take from the failing areas what cheaper regions hold. One that has been through that is halved first."""
        reference, areas = self.reference, self.areas
        failing = np.isin(np.arange(len(areas)), failure.areas)
        parts = unbeaten(reference, areas.take(failing & ~areas.trimmed))
        parts = parts.join(unbeaten(reference, areas.take(failing & areas.trimmed), halve=True))
        return Attempt(reference, areas.take(~failing).join(parts), self.tolerance, self.refinements + 1)
