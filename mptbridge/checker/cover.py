"""Proof that polytopes, or their affine images, are covered by a union of others.

Each polytope is split into parts, and each part is given one member of the union. What is left to prove is a list
of inequalities: one for each row of that member which the part may cross. Where the parts come from is a matter of
hints; that they make up the whole polytope holds by construction, because every split keeps both sides.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mptbridge.arrays import Floats, Ints, Mask, dot, lengths, ranges, starts_of
from mptbridge.checker.bounds import (
    EPSILON,
    Boxed,
    box_bounds,
    dual_bounds,
    maybe_inhabited,
    row_blocks,
    solved_bounds,
    upper_bounds,
)
from mptbridge.checker.maps import Maps
from mptbridge.geometry.batch_lp import Optimum, inscribed_balls, maximise, middles
from mptbridge.geometry.difference import sides
from mptbridge.geometry.location import Index
from mptbridge.geometry.polytopes import Intersections, Polytopes
from mptbridge.geometry.tolerances import BOX, CLEARANCE, ROUNDING

# Of what a row ignores: a shallower crossing is not worth an LP in every round of an induction.
_SETTLED = 1e-3


@dataclass(frozen=True, eq=False)
class Crossings:
    """`direction[k] @ z + offset[k] <= depth[k]` for z in both source `source[k]` and `splits[k]`.

    The left side is how far z, or its image, lies beyond row `row[k]` of the union.
    """

    source: Ints
    splits: Polytopes
    row: Ints
    direction: Floats
    offset: Floats
    depth: Floats

    @staticmethod
    def join(parts: list["Crossings"], n: int) -> "Crossings":
        none = np.zeros(0, dtype=int)
        every = [
            Crossings(none, Polytopes.of([], n), none, np.zeros((0, n)), np.zeros(0), np.zeros(0)),
            *parts,
        ]
        source, *arrays = (
            np.concatenate([getattr(part, name) for part in every])
            for name in ("source", "row", "direction", "offset", "depth")
        )
        return Crossings(source, Polytopes.join(*(part.splits for part in every)), *arrays)

    def __len__(self) -> int:
        return len(self.row)

    def take(self, index: Ints | Mask) -> "Crossings":
        arrays = self.row[index], self.direction[index], self.offset[index], self.depth[index]
        return Crossings(self.source[index], self.splits.take(index), *arrays)

    def parts(self, sources: Intersections) -> Intersections:
        return sources.take(self.source).intersect(self.splits)

    def within(self, sources: Intersections) -> "Crossings":
        """The same crossings for other sources, which must lie within those that were split."""
        bound = upper_bounds(self.parts(sources), self.direction, floor=-self.offset - ROUNDING)[0]
        return replace(self, depth=np.fmin(self.depth, bound + self.offset))

    def deepest(self, least: Floats) -> Floats:
        """For each row of the union, its largest depth, or its entry of `least` if that is more."""
        deepest = least.copy()
        np.maximum.at(deepest, self.row, self.depth)
        return deepest


@dataclass(frozen=True, eq=False)
class Depths:
    """Crossings for sources that grow a little at a time, within those that were split.

    Multipliers give a bound whatever the offsets are. So an LP is solved again only where that bound is too weak.
    """

    widest: Crossings
    least: Crossings  # for the smallest sources
    solution: Optimum  # that bounds those

    @staticmethod
    def of(crossings: Crossings, smallest: Intersections) -> "Depths":
        floor = -crossings.offset - ROUNDING
        bound, solution = solved_bounds(crossings.parts(smallest), crossings.direction, floor=floor)
        least = replace(crossings, depth=np.fmin(crossings.depth, bound + crossings.offset))
        return Depths(crossings, least, solution)

    def within(self, sources: Intersections, enough: Floats) -> Crossings:
        """The crossings for these sources. A depth is not tightened once it is at most its entry of `enough`."""
        crossings, parts = self.widest, self.widest.parts(sources)
        bound = dual_bounds(parts, crossings.direction, np.arange(len(parts)), self.solution)
        depth = np.fmin(crossings.depth, bound + crossings.offset)
        weak = np.flatnonzero(~(depth <= np.maximum(enough, self.least.depth)))
        offset = crossings.offset[weak]
        bound = upper_bounds(parts, crossings.direction[weak], weak, floor=-offset - ROUNDING)[0]
        depth[weak] = np.fmin(depth[weak], bound + offset)
        return replace(crossings, depth=depth)


@dataclass(frozen=True, eq=False)
class Union:
    """Polytopes with unit normals. A part is split where it crosses a row by more than `ignored`, unless nothing
    lies beyond; then it may cross by `allowed`. Both have one entry a row."""

    polytopes: Polytopes
    ignored: Floats
    allowed: Floats

    def first(self, count: int) -> "Union":
        rows = self.polytopes.rows[:count].sum()
        return Union(self.polytopes.take(slice(count)), self.ignored[:rows], self.allowed[:rows])

    @cached_property
    def _index(self) -> Index:
        return Index(self.polytopes)

    @cached_property
    def _generous(self) -> Polytopes:
        return self.polytopes.inflate(self.allowed / 2)

    def holders(self, points: Floats, avoided: Ints | None = None) -> Ints:
        """The member that holds each point deepest, or else one that nearly holds it, or else -1.

        Among those that nearly hold a point, its `avoided` one comes last.
        """
        member = self._index.deepest(points, 0.0)[0]
        missed = np.flatnonzero(member < 0)
        nearest, excess = self._index.deepest(points[missed], CLEARANCE)
        if avoided is not None:
            other, further = self._index.deepest(points[missed], CLEARANCE, avoided[missed])
            nearest = np.where(further < 1.2 * excess, other, nearest)
        near = (nearest >= 0) & (self._generous.excess_in(points[missed], nearest) <= 0)
        member[missed[near]] = nearest[near]
        # A few are enough to refute a set, and each is costly.
        for block in np.array_split(missed[~near], 1 + (~near).sum() // 200):
            nearest, excess = self._generous.locate(points[block])
            member[block] = np.where(excess <= 0, nearest, -1)
        return member

    def holders_of_images(self, maps: Maps | None, source: Ints, points: Floats, avoided: Ints) -> Ints:
        if maps is None or maps.single_valued:
            return self.holders(points if maps is None else maps.images(source, points), avoided)
        member, excess = maps.best_holders(source, points, self._generous)
        return np.where(excess <= 0, member, -1)


class Cover(NamedTuple):
    """Every source that is not `stuck` lies in the union once each row is moved out by its `settled` amount, and by
    the depths of its `crossings`."""

    settled: Floats
    crossings: Crossings
    stuck: Ints
    witnesses: Floats  # for each of those, a point that seems not to be covered


def cover(
    sources: Intersections,
    union: Union,
    maps: Maps | None = None,
    *,
    members: Ints | None = None,
    boxes: Boxed | None = None,
    among: int | None = None,
    sharp: tuple[int, ...] = (),
) -> Cover:
    """Cover the sources, or their images under one map each. Flat sources and flat images count like any other.

    A source lies wholly in its entry of `members`. If that is -1, it is split among the first `among` members, or all.
    `boxes` holds the sources. At the `sharp` rows, crossings a hundred times shallower than usual are split off.
    """
    n, members = sources.dimension, np.full(len(sources), -1) if members is None else members
    splits = Polytopes.uniform(np.tile(np.eye(n + 1)[n], (len(sources), 1, 1)))
    ignored = union.ignored.copy()
    ignored[list(sharp)] /= 100
    state = _Covering(sources, union, ignored, maps, boxes, np.full(len(ignored), -np.inf), [], [])
    named = np.flatnonzero(members >= 0)
    origin: Ints = np.flatnonzero(members < 0)
    state.lay(named, splits.take(named), members[named], None)
    choices, splits = union if among is None else union.first(among), splits.take(origin)
    former = members[origin]  # the member that each part was split off from
    # A member serves a line of descent once, and a few more times in a crack.
    for _ in range(2 * len(choices.polytopes) + 20):
        if not len(origin):
            break
        kept, centres = _centres(sources, origin, splits)
        origin, splits = origin[kept], splits.take(kept)
        members = choices.holders_of_images(maps, origin, centres, former[kept])
        state.stuck.append((origin[members < 0], centres[members < 0]))
        alive = ~np.isin(origin, origin[members < 0])
        origin, splits, former = state.lay(origin[alive], splits.take(alive), members[alive], centres[alive])
    state.stuck.append((origin, np.full((len(origin), n), np.nan)))
    stuck, witnesses = (np.concatenate(part) for part in zip(*state.stuck, strict=True))
    return Cover(state.settled, Crossings.join(state.crossings, n), stuck, witnesses)


def uncovered(pieces: Polytopes, members: Polytopes, tolerance: float) -> Floats:
    """Points of the pieces near which no member is proven to hold them to within `tolerance` on every row."""
    sources, each = Intersections.of(pieces), np.full(len(members.H), tolerance)
    found = cover(sources, Union(members, 0.9 * each, each))
    deep = found.crossings.take(~(found.crossings.depth <= tolerance))
    return np.concatenate([found.witnesses, middles(deep.parts(sources))])


def beyond(walls: Polytopes, reach: Floats, crossed: Ints) -> tuple[Polytopes, Ints]:
    """For each crossed wall, what lies beyond it and within the crossed walls before it, and the wall's member."""
    return sides(_balanced(walls), reach, crossed)


@dataclass(frozen=True, eq=False)
class _Covering:
    """A covering under way. The last three fields collect what becomes the `Cover`."""

    sources: Intersections
    union: Union
    ignored: Floats
    maps: Maps | None
    boxes: Boxed | None
    settled: Floats
    crossings: list[Crossings]
    stuck: list[tuple[Ints, Floats]]

    def lay(
        self, origin: Ints, splits: Polytopes, members: Ints, centres: Floats | None
    ) -> tuple[Ints, Polytopes, Ints]:
        """Lay part k, which is source `origin[k]` within `splits[k]`, against its member.

        Records how far what stays crosses that member's rows. Returns what is split off, and from which member.
        Without their `centres`, the parts are not split.
        """
        rows = self.union.polytopes.rows[members] * (self.maps.vertices if self.maps else 1) + splits.rows * 4
        left = [(origin[:0], splits.take(slice(0)), origin[:0])]
        for at in row_blocks(rows):
            middle = None if centres is None else centres[at]
            left.append(self._lay_block(origin[at], splits.take(at), members[at], middle))
        origins, outside, formers = zip(*left, strict=True)
        return np.concatenate(origins), Polytopes.join(*outside), np.concatenate(formers)

    def _lay_block(
        self, origin: Ints, splits: Polytopes, members: Ints, centres: Floats | None
    ) -> tuple[Ints, Polytopes, Ints]:
        parts = self.sources.take(origin).intersect(splits)
        part, row, direction, offset, depth, worst = self._crossed_rows(parts, origin, members)
        level = np.zeros(len(row))
        if centres is not None:
            level = self._levels(parts, part, row, direction, offset, centres)
        # Some room above the level keeps a part from being split for next to nothing.
        threshold = np.maximum((self.union.allowed if centres is None else self.ignored)[row], 1.6 * level)
        split = ~(depth <= threshold)
        if centres is None:
            self.stuck.append((origin[part[split]], worst[split]))
            split[:] = False
        cuts = Polytopes(np.c_[direction, level - offset], np.bincount(part, minlength=len(origin)))
        split = self._needed(parts, cuts, depth, split, threshold - level)
        outside, parent = beyond(cuts, depth, np.flatnonzero(split))

        # Within its splits, a part crosses those rows by `level` at most, and the others perhaps less than before.
        size = BOX * np.abs(direction).sum(axis=1) + np.abs(offset)
        depth = np.where(split, level + EPSILON * size, depth)
        rounding = np.where(split, level == 0, depth <= _SETTLED * self.ignored[row])
        np.maximum.at(self.settled, row[rounding], depth[rounding])
        open_ = np.flatnonzero(~rounding)
        within = _append(splits.take(part[open_]), _balanced(cuts), split, part[open_])
        arrays = row[open_], direction[open_], offset[open_], depth[open_]
        crossings = Crossings(origin[part[open_]], within, *arrays)
        self.crossings.append(crossings.within(self.sources) if split.any() else crossings)
        return (
            origin[parent],
            splits.take(parent).intersect(outside) if len(parent) else outside,
            members[parent],
        )

    def _crossed_rows(
        self, parts: Intersections, origin: Ints, members: Ints
    ) -> tuple[Ints, Ints, Floats, Floats, Floats, Floats]:
        """The rows that a part, or its image, is not proven to keep by `ROUNDING`.

        For each: the part, the row, its `direction`, `offset` and `depth` as in `Crossings`, and the furthest point.
        """
        row, walls = self.union.polytopes.rows_of(members), self.union.polytopes.take(members)
        error = np.zeros(len(row))
        if self.maps:
            (walls, error), row = self.maps.preimages(origin, walls), row.repeat(self.maps.vertices)
        part, direction, offset = walls.owner, walls.A, error - walls.b + EPSILON * np.abs(walls.b)
        near = np.arange(len(row))
        if self.boxes:
            near = near[~(box_bounds(self.boxes, origin[part], direction) + offset < -ROUNDING)]
        bound, worst = upper_bounds(parts, direction[near], part[near], floor=-offset[near] - 2 * ROUNDING)
        depth = bound + offset[near]
        crossed = ~(depth < -ROUNDING)
        at = near[crossed]
        return part[at], row[at], direction[at], offset[at], depth[crossed], worst[crossed]

    def _levels(
        self, parts: Intersections, part: Ints, row: Ints, direction: Floats, offset: Floats, centres: Floats
    ) -> Floats:
        """How far beyond each row to split. Any level is sound, and most are 0.

        A part that lies wholly beyond a row of its nearest member is in a crack, or outside them all. It is split
        just past its centre, so that the row moves out no further than the crack needs.
        """
        inside, excess = self.ignored[row] / 100, dot(direction, centres[part]) + offset
        at, level = np.flatnonzero(excess > -inside), np.zeros(len(row))
        at = at[maximise(parts, -direction[at], part[at]).value - offset[at] < inside[at]]
        level[at] = np.minimum(np.maximum(2 * excess, 10 * inside), 0.6 * self.union.allowed[row])[at]
        return level

    def _needed(
        self, parts: Intersections, cuts: Polytopes, depth: Floats, split: Mask, least: Floats
    ) -> Mask:
        """Leave out the splits that the earlier ones make needless: they would give flat parts without end."""
        order = np.flatnonzero(split)
        order = order[np.lexsort((-depth[order], cuts.owner[order]))]
        outside, parent = beyond(cuts, depth, order)
        later = np.flatnonzero(outside.rows > 1)
        at, needed = order[later], split.copy()
        floor = cuts.b[at] + least[at]
        reach = upper_bounds(parts.take(parent[later]).intersect(outside, later), cuts.A[at], floor=floor)[0]
        needed[at] = ~(reach <= floor)
        return needed


def _centres(sources: Intersections, origin: Ints, splits: Polytopes) -> tuple[Mask, Floats]:
    """Which parts may hold a point, and a point well within each."""
    parts = sources.take(origin).intersect(splits)
    centres, radii = inscribed_balls(parts)
    thin = np.flatnonzero(~(radii > CLEARANCE))
    inhabited = np.ones(len(origin), dtype=bool)
    inhabited[thin] = maybe_inhabited(parts.take(thin))
    # A thin part's inscribed ball can lie at its very end.
    thin = thin[inhabited[thin]]
    middle = middles(parts.take(thin))
    centres[thin] = np.where(np.isnan(middle), centres[thin], (centres[thin] + middle) / 2)
    return inhabited, centres[inhabited]


def _balanced(walls: Polytopes) -> Polytopes:
    """The same halfspaces, exactly, with rows of a size that suits the LPs."""
    size = np.maximum(lengths(walls.A), np.abs(walls.b) / 1e3)
    return Polytopes(np.ldexp(walls.H, -np.frexp(size / np.sqrt(2))[1][:, None]), walls.rows)


def _append(polytopes: Polytopes, cuts: Polytopes, chosen: Mask, member: Ints) -> Polytopes:
    """Each polytope with the chosen rows of its member of `cuts`."""
    counts = np.bincount(cuts.owner[chosen], minlength=len(cuts))
    rows = ranges(starts_of(counts)[member], counts[member])
    return polytopes.intersect(Polytopes(cuts.H[chosen][rows], counts[member]))
