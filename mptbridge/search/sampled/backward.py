"""The backward iteration for a certain loop: remove the states that map to unsafe ones, until none does.

What is left is kept as polytopes within the cells. The parts that one step removes are the holes whose preimages
the next step removes.

Parts without an interior are dropped, although they may be safe and a singular law may map a thick set onto them. So
for an outer bound, a hole is never what is left over: it is a piece's part of the preimage of one earlier hole.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from mptbridge.arrays import Floats, Ints, Mask, apply, lengths, ranges
from mptbridge.checker.bounds import Boxed, boxed, close_pairs
from mptbridge.checker.verdict import Drifts
from mptbridge.clock import announce, work_limit
from mptbridge.errors import counted
from mptbridge.geometry.batch_lp import drop_redundant, has_interior, inscribed_balls, maximise, middles
from mptbridge.geometry.difference import overlap_radii, subtract
from mptbridge.geometry.envelope import envelope_of
from mptbridge.geometry.location import Index, facet_middles, outer_rows
from mptbridge.geometry.merge import merged
from mptbridge.geometry.polytopes import Intersections, Polytopes
from mptbridge.geometry.tolerances import BOX, FLAT, GAP, ROUNDING
from mptbridge.model.frame import CRACKS
from mptbridge.search.modes import Modes, unit_rows
from mptbridge.search.sampled.cuts import ConvexCuts
from mptbridge.search.strategy import ROUNDS, SLIGHT, Effort

_FAR = 1e9
_FLATTENS = 1e-3  # a law with a smaller singular value may map a thick set into a flat region
Pairs = tuple[Ints, Ints]
_MARGINS = 3e-3, 6e-4, 1e-4  # as shares of the safe set's width. At 1e-2, a slow spiral loses everything.


@dataclass(frozen=True, eq=False)
class Domain:
    """What every run of the iteration starts from."""

    modes: Modes

    @cached_property
    def cells(self) -> tuple[Polytopes, Ints]:
        """The areas within their limits, and the mode of each."""
        modes, partition = self.modes, self.modes.partition
        cells = modes.areas
        if partition.limits:
            cells = drop_redundant(cells.intersect(partition.limits.take(modes.region)), ROUNDING / 10)
        mode = np.flatnonzero(has_interior(cells, FLAT))
        return cells.take(mode), mode

    @cached_property
    def gaps(self) -> Polytopes:
        """The envelope less the cells."""
        partition = self.modes.partition
        if partition.convex:
            return partition.envelope.take(slice(0))
        cells = self.cells[0]
        pairs = np.zeros(len(cells), dtype=int), np.arange(len(cells))
        return subtract(partition.envelope, cells, pairs, CRACKS * partition.tolerance / 4)[0]

    @cached_property
    def holes(self) -> Polytopes:
        """All that lies outside the cells: beyond each row of the envelope, and the gaps within it."""
        return Polytopes.join(Polytopes.uniform(-self.modes.partition.envelope.H[:, None]), self.gaps)

    def opened(self, members: Polytopes) -> Polytopes:
        """Without their walls, but with the faces that they have on the envelope, which an image may ride."""
        tolerance = self.modes.partition.tolerance / 2
        return members.inflate(np.where(self.modes.on_envelope(members), tolerance, -tolerance))

    @cached_property
    def outside(self) -> Polytopes:
        """The part of each of the `holes` that is surely in no cell. A cell may pass the envelope by a little."""
        cells, envelope = self.cells[0], self.modes.partition.envelope
        _, lower, upper = boxed(cells)
        reach = upper @ envelope.A.clip(min=0).T + lower @ envelope.A.clip(max=0).T
        cell, row = np.nonzero(reach > envelope.b)
        beyond = np.zeros(len(envelope.H))
        np.maximum.at(beyond, row, maximise(cells, envelope.A[row], cell).value - envelope.b[row])
        return self.opened(self.holes).inflate(-np.pad(beyond, (0, len(self.gaps.H))))

    @cached_property
    def flat_regions_matter(self) -> bool:
        """Whether a thick set may map into a flat region that keeps it: outside the cells, or with a cheaper law."""
        partition, (cells, mode) = self.modes.partition, self.cells
        if np.linalg.svd(partition.A, compute_uv=False).min() > _FLATTENS:
            return False
        flat, A, a = partition.flat
        first, second = np.indices((len(flat), len(self.outside))).reshape(2, -1)
        if _inhabited(Intersections(((flat, first), (self.outside, second))), 1e3).any():
            return True
        if not (partition.costs and len(flat)):
            return False
        points = np.nan_to_num(middles(flat), nan=BOX)
        cell, excess = self.opened(cells).locate(points)
        jumps = lengths(apply(A, points) + a - partition.at(points, self.modes.region[mode[cell]]))
        return bool(((excess <= 0) & (jumps > self.modes.back_off)).any())

    @cached_property
    def image_boxes(self) -> Boxed:
        modes, partition = self.modes, self.modes.partition
        _, lower, upper = modes.boxed
        middle = partition.at((lower + upper) / 2, modes.region)
        half = apply(np.abs(partition.A[modes.region]), (upper - lower) / 2) + GAP
        return Boxed(Polytopes.boxes(middle - half, middle + half), middle - half, middle + half)

    @cached_property
    def overlaps(self) -> Pairs:
        """The pairs of modes whose areas overlap, both ways round and sorted."""
        if not self.modes.overlapping:
            return np.zeros(0, dtype=int), np.zeros(0, dtype=int)
        first, second = self._touching
        deep = overlap_radii(self.modes.areas, self.modes.areas, (first, second), GAP) > GAP
        return first[deep], second[deep]

    @cached_property
    def rivals(self) -> Pairs:
        """The pairs of modes whose laws differ at a state where both may act."""
        modes, partition, (first, second) = self.modes, self.modes.partition, self._touching
        common = Intersections(((modes.areas, first), (modes.areas, second)))
        # A jump is all but certain to show in one oblique component. The reversed pair tries the other sign.
        mixture = np.cos(np.arange(1, partition.states + 1) ** 2.0) + 0.1
        slopes, offsets = (mixture @ partition.A)[modes.region], (partition.a @ mixture)[modes.region]
        slope = slopes[first] - slopes[second]
        jump = maximise(common, slope, slack=FLAT).value + offsets[first] - offsets[second]
        differ = jump > GAP * (1 + lengths(slope))
        pairs = np.c_[first, second][differ]
        first, second = np.unique(np.r_[pairs, pairs[:, ::-1]], axis=0).T
        return first, second

    @cached_property
    def _touching(self) -> Pairs:
        areas, lower, upper = self.modes.boxed
        wide = Boxed(areas.inflate(FLAT), lower - FLAT, upper + FLAT)
        first, second = close_pairs(wide, wide)
        return first[first != second], second[first != second]


class Iterates:
    """Without a margin, only unsafe states are removed, so every iterate is an outer bound on the invariant sets.

    With a margin, a function of a facet's normal, every state that could leave is removed, and a little more, so the
    limit is invariant.
    """

    def __init__(self, domain: Domain, margin: Callable[[Floats], Floats] | None = None) -> None:
        self.domain, self.margin, self.modes = domain, margin, domain.modes
        self.pieces, self.mode = domain.cells
        self.holes = domain.holes
        self.unsafe = None if margin else domain.outside  # of each hole, the part that surely leaves
        self.steps = 0  # that removed something
        self.first_lost: Floats | None = None  # states that the first of them removed
        self.depth = np.inf  # the largest inscribed radius among the parts that the last of them removed

    @property
    def settled(self) -> bool:
        return not len(self.holes) or not len(self.pieces)

    @property
    def ended(self) -> bool:
        """Also once the cuts have shrunk to nothing, as they do when the iterates only tend to their limit."""
        return self.settled or self.depth < self.modes.back_off

    @property
    def converged(self) -> bool:
        return self.settled and self.depth >= self.modes.back_off

    def step(self) -> None:
        """Nothing changes if this is cut short."""
        piece, cutters, unsafe = self._cutters()
        if not len(piece):
            self.holes = self.holes.take(piece)
            return
        changed, piece = np.unique(piece, return_inverse=True)
        before = self.pieces.take(changed)
        parts, parent = subtract(before, cutters, (piece, np.arange(len(piece))))
        same = np.delete(np.arange(len(self.pieces)), changed)
        pieces = Polytopes.join(self.pieces.take(same), parts)
        mode = np.r_[self.mode[same], self.mode[changed[parent]]]
        if self.margin:
            # Cutters overlap, so their own parts would count the same states many times over.
            lost = subtract(before, parts, (parent, np.arange(len(parts))))[0]
        else:
            lost, cutter = self._disjoint(before.take(piece).intersect(cutters), piece)
        centres, radii = inscribed_balls(lost)
        if not self.margin:
            # A state is surely unsafe only once every law that may act there has lost it.
            part, other = _related(self.mode[changed[piece[cutter]]], self.domain.overlaps)
            at, rival = _related(other, _sorted(mode))
            lost, origin = subtract(lost, pieces, (part[at], rival))
            leaving = self.domain.opened(lost).intersect(unsafe.take(cutter[origin]))
            self.unsafe = drop_redundant(leaving, ROUNDING)
        self.pieces, self.mode, self.holes, self.depth = pieces, mode, lost, float(radii.max(initial=0))
        if not self.steps:
            self.first_lost = centres[np.argsort(-radii, kind="stable")[:20]]
        self.steps += 1

    def _disjoint(self, parts: Polytopes, piece: Ints) -> tuple[Polytopes, Ints]:
        """The thick parts, each less the earlier ones of its piece, and the part that each comes from."""
        thick = np.flatnonzero(has_interior(parts))
        parts = drop_redundant(parts.take(thick))
        if self.steps and not self.modes.overlapping:
            return parts, thick  # preimages of disjoint holes
        first, second = _related(piece[thick], _sorted(piece[thick]))
        parts, origin = subtract(parts, parts, (first[second < first], second[second < first]))
        return parts, thick[origin]

    def _cutters(self) -> tuple[Ints, Polytopes, Polytopes]:
        """The pieces of which a part maps into a hole, and for each such part, polytopes around it and within it."""
        modes, domain, tolerance = self.modes, self.domain, self.modes.partition.tolerance / 2
        # What lies beyond the envelope goes on past the LPs' box.
        corners = (np.where(np.abs(each) < 0.99 * BOX, each, _FAR * each) for each in boxed(self.holes)[1:])
        holes = Boxed(self.holes, *corners)
        if self.unsafe is not None:
            targets = self.unsafe
        elif self.steps:
            # An image may ride the domain's boundary, but not the wall between two lost parts.
            targets = _widened(holes, lambda normals: np.full(len(normals), tolerance / 5))
        else:
            targets = domain.opened(self.holes)
        mode, hole = close_pairs(domain.image_boxes, holes._replace(polytopes=targets))
        before = self._preimages(targets.take(hole), mode)
        entering = Intersections(((before, np.arange(len(mode))), (modes.areas, mode)))
        pair = np.flatnonzero(_inhabited(entering))

        # A state on a wall may take the law of either side, so a law that jumps acts on its neighbours too.
        at, victim = _related(mode[pair], domain.rivals) if self.margin else (pair[:0], pair[:0])
        pair, victim = np.r_[pair, pair[at]], np.r_[mode[pair], victim]
        at, piece = _related(victim, _sorted(self.mode))
        pair = pair[at]
        hit = _inhabited(Intersections(((before, pair), (self.pieces, piece), (modes.areas, mode[pair]))))
        piece, mode, hole = piece[hit], mode[pair[hit]], hole[pair[hit]]

        wide = _widened(holes, self.margin) if self.margin else self.holes
        foreign = (mode != self.mode[piece]).repeat(modes.areas.rows[mode])
        walls = modes.areas.take(mode).inflate(np.where(foreign, self.modes.back_off, 2 * BOX))
        cutters = self._preimages(wide.take(hole), mode).intersect(walls)
        if self.margin and not self.steps and modes.partition.limits:
            extra, broken = self._breaking_limits()
            return np.r_[piece, extra], Polytopes.join(cutters, broken), cutters
        return piece, cutters, before.take(pair[hit])

    def _breaking_limits(self) -> tuple[Ints, Polytopes]:
        """The pieces on which another law may act and break its limits, and where."""
        obstacles = self.modes.obstacles
        piece, obstacle = close_pairs(boxed(self.pieces), self.modes.boxed_obstacles)
        hit = _inhabited(Intersections(((self.pieces, piece), (obstacles, obstacle))))
        return piece[hit], obstacles.take(obstacle[hit]).inflate(self.modes.back_off)

    def _preimages(self, targets: Polytopes, mode: Ints) -> Polytopes:
        before = self.modes.preimages(targets, self.modes.region[mode])
        return Polytopes(unit_rows(before.H), before.rows)


def _inhabited(sets: Intersections, box: float = BOX) -> Mask:
    return maximise(sets, np.zeros((len(sets), sets.dimension)), box=box, slack=10 * ROUNDING).value > -np.inf


def _widened(members: Boxed, amounts: Callable[[Floats], Floats]) -> Polytopes:
    """Every row moved out by the amount for its normal, within a box that keeps sharp corners from growing spikes."""
    room = 2 * amounts(np.eye(members.polytopes.dimension))
    box = Polytopes.boxes(members.lower - room, members.upper + room)
    return members.polytopes.inflate(amounts(members.polytopes.A)).intersect(box)


def _sorted(labels: Ints) -> Pairs:
    """The pairs (label, place), sorted."""
    order = np.argsort(labels, kind="stable")
    return labels[order], order


def _related(keys: Ints, pairs: Pairs) -> Pairs:
    """For every sorted pair whose first entry is one of the keys: where that key stands, and the second entry."""
    first, stop = np.searchsorted(pairs[0], keys), np.searchsorted(pairs[0], keys, side="right")
    return np.arange(len(keys)).repeat(stop - first), pairs[1][ranges(first, stop - first)]


class BackwardIteration:
    """When the iteration is run, with which margins, and how its limit is offered."""

    def __init__(self, cuts: ConvexCuts) -> None:
        self.cuts, self.best, self.findings = cuts, cuts.best, cuts.best.findings
        self.modes = cuts.modes
        self.domain, self.margins = Domain(cuts.modes), list(_MARGINS)
        self.outer: Iterates | None = None
        self.inner: Iterates | None = None

    def bound(self, effort: Effort) -> None:
        """Continue the exact iteration. If it converges, try its limit as a convex set."""
        if not self._may_converge(effort):
            return
        self.outer = outer = self.outer or Iterates(self.domain)
        try:
            # One that keeps splitting its pieces does not converge.
            while not outer.ended and len(outer.pieces) < 4 * len(self.modes) + 600:
                announce("removing", cells=len(outer.pieces))
                outer.step()
        finally:
            self.findings.outer_bound, self.findings.suspects = outer.pieces, outer.first_lost
            self.findings.obstacle = _obstacle(outer)
        if outer.converged and len(outer.pieces):
            self.findings.converged = True
            with work_limit(effort.work):
                self.cuts.exactly(envelope_of(outer.pieces, ROUNDING), effort)

    def union(self, effort: Effort) -> None:
        """Continue the iteration with a margin, whose limit is invariant. Each run has a finer one than the last."""
        best, exact = self.best, self.findings.converged
        affordable = exact or (
            self.modes.partition.inclusion.nominal and self.cuts.is_small and not self.cuts.is_slow
        )
        if not affordable or not (best.union_may_gain or (exact and best.union_coverage > 0)):
            return
        if not self.inner and self.margins:
            self.inner = Iterates(self.domain, partial(self._margins, 0 if exact else self.margins[0]))
            self.margins = [] if exact else self.margins[1:]
        with work_limit(effort.work * (4 if exact else 1)):
            while (inner := self.inner) and not inner.settled:
                announce("settling", cells=len(inner.pieces))
                inner.step()
                if not inner.steps % 8 and not best.is_worth_a_union(best.coverage_of(inner.pieces)):
                    self.inner = None
        self.inner = None
        if inner and len(inner.pieces):
            with work_limit(None):
                self._offer(inner)

    def _may_converge(self, effort: Effort) -> bool:
        best, outer, fates = self.best, self.outer, self.best.exploration.pilot.fates
        if not self.modes.partition.inclusion.nominal or best.exploration.narrowed:
            return False
        if outer is None and self.domain.flat_regions_matter:
            return False
        if outer is None:
            # For a larger problem, its use is to show a convex set maximal.
            return (self.cuts.is_small and not self.cuts.is_slow) or (
                effort is ROUNDS[0] and 1 - best.convex_coverage < SLIGHT / 4
            )
        # It takes as many steps as the slowest of the unsafe states takes to leave.
        slowest = np.quantile(np.r_[fates.times[~fates.stays], 0], 0.9)
        return self.cuts.is_small and not outer.ended and bool(4 * (outer.steps + 1) > slowest)

    def _margins(self, share: float, normals: Floats) -> Floats:
        return np.maximum(share * self.cuts.guide.widths(normals), self.modes.back_off)

    def _offer(self, inner: Iterates) -> None:
        best, tolerance = self.best, self.modes.partition.tolerance
        coverage, maximal = best.coverage_of(inner.pieces), best.is_maximal(inner.pieces)
        if not best.is_worth_a_union(coverage + SLIGHT * maximal * (best.coverage > best.convex_coverage)):
            return
        pieces = merged(inner.pieces, tolerance / 10)
        refusal = best.offer_union(pieces, coverage, maximal=maximal, whole=maximal and not inner.steps)
        if isinstance(refusal, Drifts):
            # Pieces that overlap a little leave no crack for an image to fall into.
            inside = ~outer_rows(Index(pieces), facet_middles(pieces), CRACKS * tolerance)
            best.offer_union(pieces.inflate(np.where(inside, tolerance / 2, 0)), coverage, maximal=maximal)


def _obstacle(outer: Iterates) -> str:
    steps = counted(outer.steps, "step")
    if not len(outer.pieces):
        return f"almost every state leaves the domain within {steps}"
    if not outer.ended:
        return f"the iteration has not converged after {steps}"
    if not outer.converged:
        return "the iteration only tends to its limit, which seems to have no finite description"
    return (
        "the set keeps clear of laws that jump, tie or drift, leaves out states that map onto a thin safe set, "
        "and is one polytope unless a union gains 0.5%"
    )
