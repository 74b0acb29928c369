"""The checker's own view of a problem, made from the user's rows with nothing merged or removed."""

from functools import cached_property

import numpy as np

from mptbridge.arrays import Floats, Ints, Mask
from mptbridge.certificate.proofs import EPSILON, Boxed, boxed
from mptbridge.certificate.verdict import Refuted
from mptbridge.geometry.batch_lp import has_interior
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import BOX, GAP
from mptbridge.systems.forms import ClosedLoop, Costs
from mptbridge.systems.frame import Frame
from mptbridge.systems.problem import Problem


class Reference:
    """Regions and laws in scaled coordinates. What is proven about them alone is kept for the next check."""

    def __init__(self, problem: Problem, frame: Frame) -> None:
        loop = problem.loop
        self.problem, self.frame = problem, frame
        offset = float(np.abs(frame.centre / frame.scale).sum())
        if not EPSILON * offset < GAP / 10:
            raise Refuted("the domain is too small for its distance from the origin: shift the states")
        self._adopt(loop, np.flatnonzero(has_interior(frame.polytopes_in(loop.regions))))
        corners = np.r_[-self.regions.lower.min(axis=0, initial=0), self.regions.upper.max(axis=0, initial=0)]
        if not corners.min() > 0.9:  # a frame that is too wide would loosen every tolerance
            raise Refuted("the stored scaling does not fit the regions")
        self.costs = loop.costs and Costs(*(part[self.number] for part in frame.costs_in(loop.costs)))
        self.constant = ~self.moves.any(axis=0)

    def _adopt(self, loop: ClosedLoop, number: Ints) -> None:
        frame = self.frame
        self.number = number  # of each region in the user's list
        self.regions = boxed(frame.polytopes_in(loop.regions.take(number)))
        self.A, self.a = (law[number] for law in frame.laws_in(loop))
        # (r, n): the states that each law can change.
        unchanged = np.eye(loop.states) if loop.Ts else 0
        self.moves: Mask = (np.not_equal(loop.A, unchanged).any(axis=2) | (loop.a != 0))[number]
        # (r,): how far rescaling and evaluating a law can move its value, in the 1-norm.
        size = np.abs(loop.A) @ (np.abs(frame.centre) + BOX * frame.scale) + np.abs(loop.a)
        self.law_error: Floats = EPSILON * (size / frame.scale).sum(axis=1)[number]

    @cached_property
    def cut_away(self) -> "Reference | None":
        """The regions outside the safe set, if any. They are no part of the domain, but act where they touch it."""
        if self.problem.safe_set is None:
            return None
        loop = self.problem.whole_loop
        number = np.setdiff1d(
            np.flatnonzero(has_interior(self.frame.polytopes_in(loop.regions))), self.number
        )
        if not len(number):
            return None
        others = Reference(self.problem, self.frame)
        others._adopt(loop, number)
        others.costs = None
        return others

    @cached_property
    def reaches(self) -> Boxed:
        """Where each law may act: its region widened by twice the gap, a sliver's spikes cut off."""
        regions = self.regions
        wide = boxed(regions.polytopes.inflate(2 * GAP))
        lower, upper = regions.lower - 100 * GAP, regions.upper + 100 * GAP
        spiky = np.c_[wide.upper > upper, wide.lower < lower]
        clipped = wide.polytopes.intersect(Polytopes.boxes(lower, upper))
        keep = np.ones(len(clipped.H), dtype=bool)
        keep[(clipped.starts + wide.polytopes.rows)[:, None] + np.arange(spiky.shape[1])] = spiky
        return Boxed(clipped.keep_rows(keep), np.maximum(wide.lower, lower), np.minimum(wide.upper, upper))

    def near(self, point: Floats) -> str:
        """A place, for a message."""
        return f"near x = [{', '.join(f'{value:.6g}' for value in self.frame.points_out(point))}]"
