"""The checker: the only place that calls a set certified."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mptbridge.certificate.barriers import Barrier
from mptbridge.certificate.continuous import check_barriers
from mptbridge.certificate.discrete import check_images
from mptbridge.certificate.domain import Domain
from mptbridge.certificate.proofs import boxed
from mptbridge.certificate.reference import Reference
from mptbridge.certificate.verdict import Refuted, Verdict
from mptbridge.geometry.batch_lp import inscribed_balls
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import FLAT
from mptbridge.systems.frame import Frame
from mptbridge.systems.problem import Problem


@dataclass(frozen=True, eq=False)
class Certificate:
    frame: Frame
    pieces: Polytopes  # the set, in the user's coordinates
    barriers: tuple[Barrier, ...]  # in the frame's coordinates; none in discrete time

    @cached_property
    def scaled_pieces(self) -> Polytopes:
        return _scaled(self.pieces, self.frame)


def _scaled(pieces: Polytopes, frame: Frame) -> Polytopes:
    """Every row of a set counts, however small: unlike a region's, none is rounding residue."""
    return frame.polytopes_in(pieces.normalise())


@dataclass(frozen=True, eq=False)
class Checker:
    """Checks any number of sets for one problem."""

    problem: Problem
    frame: Frame

    @cached_property
    def reference(self) -> Reference:
        return Reference(self.problem, self.frame)

    @cached_property
    def domain(self) -> Domain:
        return Domain(self.reference)

    def check(self, pieces: Polytopes, barriers: tuple[Barrier, ...] = ()) -> Verdict:
        """Whether the union of `pieces`, in the user's coordinates, is non-empty, in the domain and invariant."""
        try:
            scaled = _scaled(pieces, self.frame)
            centres, radii = inscribed_balls(scaled)
            if not radii.max(initial=0) > FLAT:
                raise Refuted("the set is empty")
            if not (radii > 0).all():
                raise Refuted(f"piece {np.argmin(radii) + 1} of the set has no interior")
            stated = boxed(scaled)
            self.domain.require_holds(stated, centres, radii)
            if self.problem.time == "discrete":
                return Verdict(True, residual=check_images(self.reference, stated))
            return Verdict(True, margin=check_barriers(self.reference, stated, barriers))
        except Refuted as failure:
            return Verdict(False, str(failure))
