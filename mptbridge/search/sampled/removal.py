"""The backward iteration for a certain loop: remove the states that map to unsafe ones, until none does.

What is left is kept as polytopes within the cells. The parts that one step removes are the holes whose preimages
the next step removes.

Parts without an interior are dropped, although they may be safe and a singular law may map a thick set onto them. So
for an outer bound, a hole is never what is left over: it is a piece's part of the preimage of one earlier hole.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mptbridge.arrays import Floats, Ints, Mask, apply, lengths, ranges
from mptbridge.checker.bounds import Boxed, boxed, close_pairs
from mptbridge.geometry.batch_lp import drop_redundant, has_interior, inscribed_balls, maximise, middles
from mptbridge.geometry.difference import overlap_radii, subtract
from mptbridge.geometry.polytopes import Intersections, Polytopes
from mptbridge.geometry.tolerances import BOX, FLAT, GAP, ROUNDING
from mptbridge.model.tolerance import CRACKS
from mptbridge.search.modes import Modes, unit_rows

_FAR = 1e9
_FLATTENS = 1e-3  # a law with a smaller singular value may map a thick set into a flat region
Pairs = tuple[Ints, Ints]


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
        cell, row = np.nonzero(
            upper @ envelope.A.clip(min=0).T + lower @ envelope.A.clip(max=0).T > envelope.b
        )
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
        keys = np.unique(
            np.r_[first[differ] * len(modes) + second[differ], second[differ] * len(modes) + first[differ]]
        )
        return keys // len(modes), keys % len(modes)

    @cached_property
    def _touching(self) -> Pairs:
        areas, lower, upper = self.modes.boxed
        wide = Boxed(areas.inflate(FLAT), lower - FLAT, upper + FLAT)
        first, second = close_pairs(wide, wide)
        return first[first != second], second[first != second]


class Removal:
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
            self.unsafe = drop_redundant(
                self.domain.opened(lost).intersect(unsafe.take(cutter[origin])), ROUNDING
            )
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
        holes = boxed(self.holes)
        # What lies beyond the envelope goes on past the LPs' box.
        holes = Boxed(
            self.holes,
            *(np.where(np.abs(corner) < 0.99 * BOX, corner, _FAR * corner) for corner in holes[1:]),
        )
        if self.unsafe is not None:
            targets = self.unsafe
        elif self.steps:
            # An image may ride the domain's boundary, but not the wall between two lost parts.
            targets = _widened(holes, lambda normals: np.full(len(normals), tolerance / 5))
        else:
            targets = domain.opened(self.holes)
        mode, hole = close_pairs(domain.image_boxes, holes._replace(polytopes=targets))
        before = self._preimages(targets.take(hole), mode)
        pair = np.flatnonzero(
            _inhabited(Intersections(((before, np.arange(len(mode))), (modes.areas, mode))))
        )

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
