"""The checker's own view of a problem, made from the user's rows with nothing merged or removed."""

from functools import cached_property

import numpy as np

from mptbridge.arrays import Floats, Ints, lengths
from mptbridge.certificate.cover import uncovered
from mptbridge.certificate.proofs import EPSILON, Boxed, boxed, meeting_pairs, pair_blocks
from mptbridge.certificate.verdict import Refuted
from mptbridge.geometry.batch_lp import has_interior, inscribed_balls
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import BOX, GAP, ROUNDING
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
        unchanged = np.eye(loop.states) if loop.Ts else 0
        self.constant = np.equal(loop.A, unchanged)[self.number].all(axis=(0, 2))
        self.constant &= ~loop.a[self.number].any(axis=0)

    def _adopt(self, loop: ClosedLoop, number: Ints) -> None:
        frame = self.frame
        self.number = number  # of each region in the user's list
        self.regions = boxed(frame.polytopes_in(loop.regions.take(number)))
        self.A, self.a = (law[number] for law in frame.laws_in(loop))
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

    @cached_property
    def shore(self) -> Boxed:
        """The facets of the regions, moved just past the gap, less what is proven to lie in other regions."""
        regions = self.regions.polytopes
        row = np.flatnonzero(lengths(regions.A) > 0)
        found = []
        for block in pair_blocks(regions, regions.owner[row], regions, regions.owner[row]):
            H = regions.H[row[block]]
            facets = regions.take(regions.owner[row[block]]).cut(-H).inflate(ROUNDING)
            moved = facets.inflate(1.1 * GAP * np.einsum("ri,ri->r", facets.A, H[facets.owner, :-1]))
            found.append(uncovered(moved, self.regions, GAP).parts)
        return boxed(Polytopes.join(*found))

    def require_inside_domain(self, pieces: Boxed) -> None:
        """Each piece has a point in some region, and no part of it lies just past a facet with nothing beyond."""
        if np.abs(np.r_[pieces.lower, pieces.upper]).max() > (1 + BOX) / 2:
            raise Refuted("the set reaches outside the domain")
        centres = inscribed_balls(pieces.polytopes)[0]
        outside = centres[~(self.regions.polytopes.locate(centres)[1] <= GAP)]
        shore, piece = meeting_pairs(self.shore, pieces)
        for block in pair_blocks(self.shore.polytopes, shore, pieces.polytopes, piece):
            if not len(outside):
                common = self.shore.polytopes.take(shore[block]).intersect(
                    pieces.polytopes.take(piece[block])
                )
                outside = uncovered(common, self.regions, GAP).witnesses
        if len(outside):
            raise Refuted(f"the set reaches outside the domain {self.near(outside[0])}")

    def near(self, point: Floats) -> str:
        """A place, for a message."""
        return f"near x = [{', '.join(f'{value:.6g}' for value in self.frame.points_out(point))}]"
