"""A set of a few pieces for a domain that is not convex: one polytope P, less the domain's gaps G.

P \\ G is invariant if each law maps its part of P into P, and none maps it into G. Convex cuts ensure both, however
long the transients are. This suits hybrid controllers, whose feasible set is not convex but nearly invariant.
"""

from functools import cached_property
from math import ceil
from typing import NamedTuple

import numpy as np

from mptbridge.arrays import Floats, Mask, lengths
from mptbridge.checker.bounds import boxed, close_pairs
from mptbridge.clock import announce, work_limit
from mptbridge.geometry.batch_lp import drop_redundant, extents, has_interior, maximise, middles
from mptbridge.geometry.difference import subtract
from mptbridge.geometry.merge import merged
from mptbridge.geometry.polytopes import Intersections, Polytopes
from mptbridge.geometry.tolerances import ROUNDING
from mptbridge.search.modes import Modes, unit_rows
from mptbridge.search.sampled.backward import Domain
from mptbridge.search.sampled.cuts import Cutting
from mptbridge.search.sampled.growth import Growth
from mptbridge.search.strategy import Effort

_ENOUGH = 0.9  # a coverage from which growth does better
_MOST_GAPS = 60  # each may double the pieces
_THIN = 100 * ROUNDING
_MOST_LPS = 50_000  # for one obstacle: one for each mode and normal
_DEAREST = 4  # obstacles that are tried


class _Variant(NamedTuple):
    widened: float  # the share of the gaps that get a margin. One beside the attractor comes last
    one_way: bool  # start with planes that are crossed only inwards, since other cuts may never end


# Rounding adds up along walls that map onto each other, and the checker may refuse that. These are tried in turn.
_VARIANTS = (
    _Variant(0, False),
    _Variant(0.5, True),
    _Variant(0.75, True),
    _Variant(1, True),
    _Variant(1, False),
)


class GapCuts:
    def __init__(self, growth: Growth, domain: Domain) -> None:
        self.growth, self.cuts, self.domain = growth, growth.cuts, domain
        self.best, self.modes = growth.best, growth.modes
        self.cutting: Cutting | None = None  # out of work for now
        self.variants: tuple[_Variant, ...] = _VARIANTS

    def union(self, effort: Effort) -> None:
        best, partition = self.best, self.modes.partition
        if best.coverage > _ENOUGH or partition.convex or not partition.inclusion.nominal:
            return
        while variants := self.variants:
            self.variants = ()  # in case the gaps take too much work
            if not 0 < len(self._gaps) <= _MOST_GAPS:
                return
            margin = self._margins(variants[0].widened)
            self.cutting = self.cutting or self._cutting(margin, effort, one_way=variants[0].one_way)
            announce("cutting")
            self.variants = variants
            with work_limit(effort.work):
                found = self.cutting.run()
            self.cutting, self.variants = None, ()
            with work_limit(4 * effort.work):
                pieces = found and _less(found, self._gaps.inflate(margin), partition.tolerance / 10)
            if not pieces or not best.is_worth_a_union(coverage := best.coverage_of(pieces)):
                if not variants[0].one_way:
                    return  # the later variants give less
            elif best.offer_union(pieces, coverage) is None:
                self.variants = variants
                if best.union_may_gain:
                    self.growth.from_root(pieces, coverage, effort)
                return
            self.variants = variants[1:]

    def _cutting(self, margin: Floats, effort: Effort, *, one_way: bool) -> Cutting:
        avoided = self._gaps.inflate(np.where(margin > 0, 1.5 * margin, -self.modes.partition.tolerance))
        into_gaps, walls = self._mapping_into(avoided), self.modes.harmful_walls
        cutting = self.cuts.from_envelope(effort, Polytopes.join(into_gaps, walls))
        # Trajectories cross a wall, so the cheapest plane that cuts one off starts cuts that never end.
        for obstacles in filter(len, [walls, into_gaps] if one_way else [walls]):
            cutting.cut(_one_way_cuts(self.modes, obstacles, self.cuts.guide.states))
        return cutting

    @cached_property
    def _gaps(self) -> Polytopes:
        """Without the rows of the envelope, beyond which there is nothing to keep."""
        gaps = self.domain.gaps
        if not 0 < len(gaps) <= 4 * _MOST_GAPS:
            return gaps
        gaps = merged(gaps, self.modes.partition.tolerance / 10)
        return gaps.keep_rows(~self.modes.on_envelope(gaps))

    def _margins(self, share: float) -> Floats:
        """For each row, so that this share of the gaps is widened: those furthest from where states end up."""
        gaps, ends = self._gaps, self.cuts.guide.anchors
        centres = middles(gaps.intersect(self.modes.partition.envelope))
        distance = lengths(centres[:, None] - ends).min(axis=1, initial=np.inf)
        widened = np.argsort(-distance, kind="stable")[: ceil(share * len(gaps))]
        return np.asarray(self.modes.back_off * np.isin(gaps.owner, widened))

    def _mapping_into(self, gaps: Polytopes) -> Polytopes:
        """The parts of the regions that their laws map into a gap."""
        modes, regions = self.modes, self.modes.partition.regions
        mode, gap = close_pairs(self.domain.image_boxes, boxed(gaps))
        region, gap = np.unique(np.c_[modes.region[mode], gap], axis=0).T
        before = modes.preimages(gaps.take(gap), region)
        parts = Polytopes(unit_rows(before.H), before.rows).intersect(regions.take(region))
        return parts.take(has_interior(parts, _THIN))


def _less(polytope: Polytopes, gaps: Polytopes, tolerance: float) -> Polytopes:
    pairs = np.zeros(len(gaps), dtype=int), np.arange(len(gaps))
    parts = subtract(polytope, gaps, pairs, most=10 * _MOST_GAPS)[0]
    return _overlapping(merged(parts, tolerance), polytope, gaps)


def _overlapping(pieces: Polytopes, polytope: Polytopes, gaps: Polytopes) -> Polytopes:
    """Each piece less the rows that keep it from no gap. Fewer images then straddle two pieces."""
    keep = np.ones(len(pieces.H), dtype=bool)
    piece, gap = np.divmod(np.arange(len(pieces) * len(gaps)), len(gaps))
    for place in range(pieces.rows.max()):
        long_enough = pieces.rows > place
        row = pieces.starts[long_enough] + place
        keep[row] = False
        wider = Intersections(((pieces.keep_rows(keep), piece), (gaps, gap), (polytope, 0 * gap)))
        keep[row] = has_interior(wider, _THIN).reshape(len(pieces), -1)[long_enough].any(axis=1)
    return drop_redundant(pieces.keep_rows(keep).intersect(polytope), ROUNDING)


def _one_way_cuts(modes: Modes, obstacles: Polytopes, states: Floats) -> Floats:
    """Rows `c z <= d` that exclude obstacles, with `c f(z) <= d` wherever `c z <= d`, for a certain loop.

    The normals are those of the regions. Among the rows that exclude an obstacle, it takes the one that keeps most
    `states`. That is often enough for the other obstacles too.
    """
    partition = modes.partition
    walls = np.unique(partition.regions.A.round(9), axis=0)
    normals = np.r_[partition.envelope.A, walls[:: 1 + len(walls) * len(modes) // _MOST_LPS]]
    levels = (extents(obstacles, normals)[0] - modes.back_off).clip(max=partition.states)
    heights = np.sort(normals @ states.T, axis=1)
    kept = np.array([np.searchsorted(*pair) for pair in zip(heights, levels.T, strict=True)]).T

    cuts, open_ = [], kept.max(axis=1) < len(states)
    for _ in range(_DEAREST):
        if not open_.any():
            break
        obstacle = np.flatnonzero(open_)[kept[open_].max(axis=1).argmin()]
        rows, open_[obstacle] = np.c_[normals, levels[obstacle]], False
        useful = np.flatnonzero(kept[obstacle])
        if len(valid := useful[_is_one_way(modes, rows[useful])]):
            best = valid[kept[obstacle, valid].argmax()]
            cuts.append(rows[best])
            open_ &= levels[:, best] < levels[obstacle, best]
    return np.reshape(cuts, (-1, partition.states + 1))


def _is_one_way(modes: Modes, rows: Floats) -> Mask:
    row, mode = np.divmod(np.arange(len(rows) * len(modes)), len(modes))
    before = modes.preimage_rows(rows[row], modes.region[mode], 0 * mode)
    inside = (
        (modes.areas, mode),
        (modes.partition.envelope, 0 * mode),
        (Polytopes.uniform(rows[:, None]), row),
    )
    reach = maximise(Intersections(inside), before[:, :-1], floor=before[:, -1]).value
    return np.asarray((reach <= before[:, -1]).reshape(len(rows), len(modes)).all(axis=1))
