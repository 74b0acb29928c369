"""Growth from the inside: add the states that map into a piece of an invariant set, as simulation finds them.

The regions that a trajectory visits before it enters the set give a chain of pieces, each `cell ∩ preimage(parent)`.
A union of such pieces that holds every parent is invariant, and needs neither vertices nor convexity.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mptbridge.arrays import Floats, Ints, Mask, argmax_in_groups, dot, lengths
from mptbridge.checker.bounds import boxed, meeting_pairs
from mptbridge.checker.verdict import LawFails, Refuted
from mptbridge.clock import OutOfWork, announce, work_limit
from mptbridge.geometry.batch_lp import drop_redundant, has_interior, inscribed_balls, maximise
from mptbridge.geometry.location import Index
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import FLAT, ROUNDING
from mptbridge.search.incumbent import UNION_GAIN
from mptbridge.search.modes import FLAT_GAIN, Modes, unit_rows
from mptbridge.search.sampled.cuts import ConvexCuts
from mptbridge.search.strategy import DEAD_ENDS, REPAIRS, ROUNDS, Effort
from mptbridge.simulation.quick import QuickSimulator

_DETOURS = 3  # how often in a row the image under a second law is followed before the state itself
_MOST_PIECES, _MOST_ROWS = 10_000, 300_000
_MOST_ROOTS = 6  # that one round adds


@dataclass(frozen=True, eq=False)
class Tree:
    """Each row (piece, parent) of `links` says that a law maps that piece into that parent.

    A root maps into itself. The first root may be a union, whose pieces then have no links.
    """

    pieces: Polytopes
    links: Ints  # (k, 2)
    start: Index | None = None  # of the first pieces

    @staticmethod
    def of_root(root: Polytopes) -> "Tree":
        return Tree(root, np.zeros((int(len(root) == 1), 2), dtype=int))

    def __len__(self) -> int:
        return len(self.pieces)

    @cached_property
    def index(self) -> Index:
        return Index(self.pieces, self.start)

    def with_root(self, root: Polytopes) -> "Tree":
        links = np.r_[self.links, [[len(self), len(self)]]]
        return Tree(Polytopes.join(self.pieces, root), links, self.index)

    def without(self, pieces: Ints) -> "Tree":
        """Less these pieces and all that map into them."""
        return self._keep(~_reachable(np.isin(np.arange(len(self)), pieces), self.links[:, ::-1]))

    def needed_by(self, wanted: Mask) -> "Tree":
        """These pieces and all that they map into."""
        return self._keep(_reachable(wanted, self.links))

    def _keep(self, kept: Mask) -> "Tree":
        return Tree(self.pieces.take(kept), (kept.cumsum() - 1)[self.links[kept[self.links[:, 0]]]])


def _grow(
    modes: Modes, simulator: QuickSimulator, cells: Polytopes, tree: Tree, states: Floats, most_steps: int
) -> Tree:
    """The tree with pieces that hold those of the states which enter it within `most_steps`.

    Each piece lies within one of the `cells`, of which there is one for each region.
    """

    def follow(tree: Tree, states: Floats, detours: int) -> Tree:
        growth = _Chains(modes, cells, tree)
        held = growth.add(simulator, states, most_steps)
        if not detours or not len(stranded := np.concatenate(growth.stranded)):
            return growth.tree
        wider = follow(growth.tree, stranded[:: 1 + len(stranded) // 300], detours - 1)
        return follow(wider, states[~held], detours - 1) if len(wider) > len(growth.tree) else wider

    return follow(tree, states, _DETOURS)


def _kept_apart(cells: Polytopes, own: Ints, other: Polytopes) -> Polytopes:
    """With a wall of `other[k]` added to cell `own[k]`, so that the two no longer overlap."""
    distance = dot(other.A, inscribed_balls(cells.take(own))[0][other.owner]) - other.b
    walls = -other.H[argmax_in_groups(distance, other.owner, other.starts)]
    return _with_rows(cells, walls, own)


class _Chains:
    def __init__(self, modes: Modes, cells: Polytopes, tree: Tree) -> None:
        self.cells = cells
        self.modes, self.partition, self.tree = modes, modes.partition, tree
        # Images under a second law that no piece holds.
        self.stranded = [np.zeros((0, self.partition.states))]

    def add(self, simulator: QuickSimulator, states: Floats, most_steps: int) -> Mask:
        """Simulate until each state is in the tree, and add pieces on the way back. Returns the states now held."""
        partition, tolerance, before = self.partition, self.partition.tolerance, len(self.tree)
        index = self.tree.index
        holder, moving, region, history = np.full(len(states), -1), np.arange(len(states)), None, []
        for _ in range(most_steps):
            holder[moving] = index.first(states, tolerance)
            region = simulator.acting(states, region)
            go_on = (holder[moving] < 0) & (region >= 0)
            moving, states, region = moving[go_on], states[go_on], region[go_on]
            if not len(moving):
                break
            history.append((moving, states, region))
            states = partition.at(states, region)

        known: dict[int, int] = {}  # the piece for each parent and region, or -1
        for moving, states, region in reversed(history):
            at = np.flatnonzero(holder[moving] >= 0)
            moving, states, region = moving[at], states[at], region[at]
            keys, first, kind = np.unique(holder[moving] * len(partition) + region, True, True)
            new = np.array([key not in known for key in keys.tolist()], dtype=bool)
            if new.any():
                at = first[new]
                numbers = self._add_children(holder[moving[at]], region[at], states[at])
                known.update(zip(keys[new].tolist(), numbers.tolist(), strict=True))
            found = np.array([known[key] for key in keys.tolist()], dtype=int)[kind]
            inside = (found >= 0) & (self.tree.pieces.excess_in(states, found) <= tolerance)
            holder[moving] = np.where(inside, found, -1)

        # A chain that broke off holds none of the states that it was made for.
        every = np.arange(len(self.tree))
        self.tree = replace(self.tree.needed_by(np.isin(every, holder) | (every < before)), start=index)
        return holder >= 0

    def _add_children(self, parent: Ints, region: Ints, states: Floats) -> Ints:
        """For each state, a piece in its cell that maps into its parent. Returns their numbers, or -1."""
        partition, tree, gap = self.partition, self.tree, self.modes.back_off
        # Inner walls are drawn back, so that a piece meets one law alone, unless the state lies on one.
        cells = self.cells.take(region)
        inner = ~self.modes.on_envelope(cells)
        on_wall = inner & (dot(cells.A, states[cells.owner]) > cells.b - gap)
        drawn_back = cells.inflate(np.where(inner & ~on_wall, -gap, 0))
        children = drawn_back.intersect(self._safe_sides(parent, region, cells, states, 0))
        children, links = drop_redundant(children, ROUNDING), np.c_[np.arange(len(parent)), parent]
        contested = np.arange(len(parent)) if self.modes.overlapping else np.unique(cells.owner[on_wall])
        if len(contested):
            rows, owner, more = self._against_other_laws(children, contested, parent, region, states)
            children, links = drop_redundant(_with_rows(children, rows, owner), ROUNDING), np.r_[links, more]
        solid = has_interior(children, partition.tolerance)
        numbers = np.where(solid, len(tree) + solid.cumsum() - 1, -1)
        links = np.c_[numbers[links[:, 0]], links[:, 1]][solid[links[:, 0]]]
        self.tree = Tree(Polytopes.join(tree.pieces, children.take(solid)), np.r_[tree.links, links])
        return numbers

    def _against_other_laws(
        self, children: Polytopes, contested: Ints, parent: Ints, region: Ints, states: Floats
    ) -> tuple[Floats, Ints, Ints]:
        """Rows that keep each child clear of another law, or make that law safe on it. Also their owners, and links."""
        modes, partition, margin = self.modes, self.partition, self.modes.back_off / 4
        own = boxed(children.take(contested).inflate(margin / 2))
        child, area = meeting_pairs(own, modes.boxed)
        foreign = modes.region[area] != region[contested[child]]
        child, area = contested[child[foreign]], area[foreign]
        rival, target, each = modes.region[area], parent[child], np.arange(len(child))

        def safe_sides() -> tuple[Polytopes, Mask]:
            sides = self._safe_sides(target, rival, modes.areas.take(area), states[child], margin)
            return sides, sides.excess_in(states[child], each) <= partition.tolerance

        # Where the state itself is in the other law's area, that law needs a parent of its own.
        needy = ~safe_sides()[1] & (modes.areas.excess_in(states[child], area) < margin)
        images = partition.at(states[child[needy]], rival[needy])
        target[needy], excess = self.tree.pieces.locate(images)
        self.stranded.append(images[excess > partition.tolerance])
        sides, safe = safe_sides()
        sides = sides.take(safe)

        blocked, obstacle = meeting_pairs(boxed(children.take(contested)), modes.boxed_obstacles)
        avoided = Polytopes.join(modes.areas.take(area[~safe]), modes.obstacles.take(obstacle))
        owner = np.r_[child[~safe], contested[blocked]]
        distance = dot(avoided.A, states[owner][avoided.owner]) - avoided.b
        walls = -avoided.inflate(margin).H[argmax_in_groups(distance, avoided.owner, avoided.starts)]
        links = np.c_[child, target][safe & needy]
        return np.r_[sides.H, walls], np.r_[child[safe][sides.owner], owner], links

    def _safe_sides(
        self, parent: Ints, region: Ints, areas: Polytopes, states: Floats, distance: float
    ) -> Polytopes:
        """The preimages, less this distance and a little more.

        There is no margin to be had where a law rides a facet, or takes a wall of its area that a state lies on to one.
        """
        before = self.modes.preimages(self.tree.pieces.take(parent), region)
        gain, tolerance = lengths(before.A), self.partition.tolerance
        flat = gain < FLAT_GAIN
        offsets = before.b + np.where(flat, tolerance, -max(2 * tolerance, 4 * FLAT) - distance * gain)
        owner = before.owner
        tight = np.flatnonzero(~flat & (np.abs(dot(before.A, states[owner]) - before.b) < before.b - offsets))
        reach = maximise(areas, before.A[tight], owner[tight]).value
        implied = tight[reach <= before.b[tight] + tolerance / 2]
        flat[implied], offsets[implied] = True, 1
        return Polytopes(unit_rows(np.c_[before.A * ~flat[:, None], offsets]), before.rows)


def _with_rows(polytopes: Polytopes, rows: Floats, owner: Ints) -> Polytopes:
    owner = np.r_[polytopes.owner, owner]
    return Polytopes(np.r_[polytopes.H, rows][np.argsort(owner, kind="stable")], np.bincount(owner))


def _reachable(start: Mask, edges: Ints) -> Mask:
    reached = start.copy()
    while (onwards := reached[edges[:, 0]] & ~reached[edges[:, 1]]).any():
        reached[edges[onwards, 1]] = True
    return reached


class Growth:
    """Which roots a tree grows from, by how many states, and what is done when the checker refuses some pieces."""

    def __init__(self, cuts: ConvexCuts) -> None:
        self.cuts, self.best, self.modes = cuts, cuts.best, cuts.modes
        self.simulator = cuts.simulator
        self.cells = self.modes.partition.cells  # less where the checker has found them to overlap
        self.tree: Tree | None = None
        self.root_coverage, self.root_pieces = -1.0, 0  # of that tree's first root
        self.states = 0  # that it was grown with

    def union(self, effort: Effort) -> None:
        best = self.best
        if (
            best.convex
            and best.union_may_gain
            and not (self.cuts.is_slow and self.cuts.fineness < len(ROUNDS) - 1)
        ):
            self.from_root(best.convex, best.convex_coverage, effort)

    def from_root(self, root: Polytopes, coverage: float, effort: Effort) -> None:
        """Go on with the present tree, unless its root is much smaller: it then has far more pieces than it needs."""
        if not self.tree or coverage > min(0.3 + 0.7 * self.root_coverage, 2 * self.root_coverage + 0.02):
            self.tree, self.root_coverage, self.root_pieces = Tree.of_root(root), coverage, len(root)
        elif self.states >= effort.states:
            return
        self.states = effort.states
        with work_limit(None):
            states = self.best.exploration.draw(effort.states, seed=effort.states)
            self._offer(self._with_other_roots(self.tree, effort), states, effort)

    def _with_other_roots(self, tree: Tree, effort: Effort) -> Tree:
        """A core at each stable equilibrium outside the tree to which many safe states tend."""
        best, equilibria = self.best, self.simulator.equilibria
        held = tree.index.first(equilibria.points, self.modes.back_off) >= 0
        outside = np.flatnonzero(equilibria.stable & ~held)
        if not len(outside):
            return tree
        ends = self.simulator.run(best.safe[:500]).ends
        ends = ends[tree.index.first(ends, self.modes.back_off) < 0]
        visits = np.bincount(lengths(ends[:, None] - equilibria.points[outside]).argmin(axis=1), minlength=1)
        popular = np.argsort(-visits, kind="stable")[:_MOST_ROOTS]
        for number in outside[popular[visits[popular] > UNION_GAIN * 500]].tolist():
            with suppress(*DEAD_ENDS), work_limit(effort.work / 2):
                if root := self.cuts.around_equilibrium(number, effort).run():
                    tree = tree.with_root(root)
        return tree

    def _offer(self, tree: Tree, states: Floats, effort: Effort) -> None:
        best = self.best
        for repair in range(REPAIRS):
            tree = self._grown(tree, states, effort) if repair < 2 else tree
            coverage = best.coverage_of(tree.index)
            unchanged = len(tree) == self.root_pieces or coverage == best.union_coverage
            if unchanged or not best.is_worth_a_union(coverage):
                self.tree = self.tree if repair else tree
                return
            if (refusal := best.offer_union(tree.pieces, coverage, successors=tree.links)) is None:
                self.tree = tree
                return
            if self._blames_root(refusal):
                refusal = refusal.first or refusal  # the root has passed alone, so later attempts went astray
            if refusal.pieces is None or self._blames_root(refusal):
                return
            if isinstance(refusal, LawFails) and not self.modes.overlapping:
                self._part_regions(tree, refusal)
            tree = tree.without(refusal.pieces)

    def _blames_root(self, refusal: Refuted) -> bool:
        return refusal.pieces is not None and bool((refusal.pieces < self.root_pieces).any())

    def _grown(self, tree: Tree, states: Floats, effort: Effort) -> Tree:
        best, most_steps = self.best, int(400 * effort.work**0.5)
        with suppress(OutOfWork), work_limit(4 * effort.work):
            # In batches, so that the work limit loses one at most.
            for batch in np.split(states, [k for k in 1000 * 2 ** np.arange(10) if k < len(states)]):
                if len(tree) > _MOST_PIECES or len(tree.pieces.H) > _MOST_ROWS:
                    break
                announce("growing", cells=len(tree))
                missing = batch[tree.index.first(batch) < 0]
                missing = missing[best.exploration.loops.run(missing).stays]
                tree = _grow(self.modes, self.simulator, self.cells, tree, missing, most_steps)
        return tree

    def _part_regions(self, tree: Tree, refusal: LawFails) -> None:
        """Stored regions can overlap slightly where no facet shows it."""
        assert refusal.pieces is not None
        regions = self.modes.partition.regions
        own = self.simulator.acting(inscribed_balls(tree.pieces.take(refusal.pieces))[0])
        pairs = np.unique(np.c_[own, refusal.areas], axis=0)
        own, other = pairs[(pairs[:, 0] >= 0) & (pairs[:, 0] != pairs[:, 1]) & (pairs[:, 1] < len(regions))].T
        self.cells = _kept_apart(self.cells, own, regions.take(other))
