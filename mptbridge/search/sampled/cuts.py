"""One convex invariant polytope, by cutting with planes until nothing in it maps outside. It takes LPs alone.

For each facet `c z <= d` of the polytope P and each mode, one LP gives the largest `c f(z)` over the mode's part of P.
Where that exceeds d, a plane cuts off the states that overshoot, and becomes a facet to be tested in turn.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mptbridge.arrays import Floats, Ints, Mask, blocks, dot, lengths
from mptbridge.checker.verdict import LawFails, Refuted
from mptbridge.clock import announce, work_limit
from mptbridge.geometry.batch_lp import drop_redundant, inscribed_balls, maximise, redundant_rows
from mptbridge.geometry.polytopes import Intersections, Polytopes
from mptbridge.geometry.tolerances import FLAT, ROUNDING
from mptbridge.geometry.window import Window
from mptbridge.search.exploration import draw_states
from mptbridge.search.incumbent import UNION_GAIN, Incumbent
from mptbridge.search.modes import FLAT_GAIN, Modes, unit_rows
from mptbridge.search.sampled.guide import Guide
from mptbridge.search.strategy import REPAIRS, ROUNDS, SLIGHT, Effort

_WEIGHED = 160  # violations whose cuts are compared in one round
_COSTLY = 0.003  # the share of the safe states from which a cut is worth improving
_ROLLS = 10
_UNTIDY = 0.1  # of the facets, added before all are tested for redundancy, which takes an LP for each
_SMALL = 120  # modes in four states, or a third as many for each further state
_SLOW = 0.03  # of the safe states' spread, in one step
_FAR_FROM_CONVEX = 0.6  # a convex set's coverage
_EXPANSIONS = 2.5, 1.4  # of the best convex set, to start cuts from
_HOPELESS = 0.7  # of the best coverage so far: cuts that keep fewer safe states are given up
_FINER_GAINS = 0.02  # at most, as a rule: what the next margin adds to a coverage


class Margins(NamedTuple):
    """How much deeper than needed the cuts go, which is what makes them end."""

    margin: float  # images stay this share of the way from a facet to the equilibrium
    turn: float  # a slow law is followed for as many steps at once as turn a facet by this angle
    strict: bool = False  # tolerate an overshoot of rounding size only where it shrinks


class _Violations(NamedTuple):
    """Within P, member `base[k]` must keep `need[k]`, which stems from facet `facet[k]`, or -1 for an obstacle."""

    base: Ints
    facet: Ints
    need: Floats
    cut: Floats  # a unit row that ensures that
    worst: Floats  # the state that fails most

    def take(self, index: Ints | Mask) -> "_Violations":
        return _Violations._make(part[index] for part in self)

    def join(self, other: "_Violations") -> "_Violations":
        return _Violations._make(np.concatenate(parts) for parts in zip(self, other, strict=True))


class Cutting:
    """Cuts `start` down to an invariant polytope that meets no obstacle. A run that is cut short can be resumed."""

    def __init__(
        self, modes: Modes, obstacles: Polytopes, start: Polytopes, guide: Guide, margins: Margins
    ) -> None:
        self.modes, self.guide = modes, guide
        self.polytope, self.facets = start, np.arange(len(start.H))  # facets keep their numbers
        self.live: Ints = np.arange(len(modes))  # the modes that meet the polytope
        self.fewest = 0.0  # of the guide's states, below which the polytope is not worth having
        self.repairs = 0  # after refusals by the checker
        self.untidy = 0  # cuts since the redundant facets were last dropped
        self.restart(obstacles, margins)

    def restart(self, obstacles: Polytopes, margins: Margins) -> None:
        """Test every facet anew."""
        modes, self.margins = self.modes, margins
        # A strict search widens the set, and the domain with it, to see whether an overshoot would grow.
        self.probe = 2 * modes.partition.tolerance * margins.strict
        areas = modes.areas.inflate(np.where(modes.outer, self.probe, 0)) if margins.strict else modes.areas
        self.bases = Polytopes.join(areas, obstacles)
        self.fresh = np.ones(len(self.facets), dtype=bool)  # the facets that are yet to be tested
        self.pending = self._obstacles()

    def run(self) -> Polytopes | None:
        """None if the cuts leave nothing, or too little."""
        while True:
            polytope, fresh, facets = self.polytope, self.fresh, self.facets
            centre, radius = inscribed_balls(polytope)
            if not radius[0] > self.modes.back_off:
                return None
            self.guide = guide = self.guide.within(polytope.keep_rows(fresh)) if fresh.any() else self.guide
            if len(guide.states) < self.fewest:
                return None
            self.live = live = self.live[
                inscribed_balls(self._parts(polytope, self.live), floor=-FLAT)[1] > -FLAT
            ]
            pending = self._violated(
                self.pending.take(np.isin(self.pending.facet, np.r_[facets, -1])), polytope
            )
            for block in blocks(len(live), fresh.sum() * self.modes.vertices * polytope.dimension, 1e6):
                pending = pending.join(self._leaving(live[block], polytope, fresh, facets, guide))
            self.pending, self.fresh = pending, np.zeros_like(fresh)
            # If no cut takes anything off, what is left are LPs on slivers, which only the checker can judge.
            if not len(pending.base) or not self.cut(self._choose(pending, polytope, centre[0], guide)):
                return drop_redundant(polytope, ROUNDING) if self.untidy else polytope

    def cut(self, rows: Floats) -> bool:
        """Add these facets. Returns whether any of them cuts something off."""
        both, old = self.polytope.intersect(Polytopes.of([rows], self.polytope.dimension)), len(self.facets)
        self.untidy += len(rows)
        if self.untidy < _UNTIDY * old:
            reach = maximise(self.polytope, rows[:, :-1], np.zeros(len(rows), dtype=int)).value
            keep = np.r_[np.ones(old, dtype=bool), reach > rows[:, -1] + ROUNDING]
        else:
            keep, self.untidy = ~redundant_rows(both, ROUNDING), 0
        self.polytope = both.keep_rows(keep)
        self.fresh = np.r_[self.fresh, np.ones(len(rows), dtype=bool)][keep]
        self.facets = np.r_[self.facets, self.facets.max() + 1 + np.arange(len(rows))][keep]
        return bool(keep[old:].any())

    def _parts(self, polytope: Polytopes, base: Ints) -> Intersections:
        return Intersections(((self.bases, base), (polytope, np.zeros(len(base), dtype=int))))

    def _obstacles(self) -> _Violations:
        base, n = np.arange(len(self.modes), len(self.bases)), self.bases.dimension
        cut = -self.bases.H[self.bases.starts[base] + self.bases.rows[base] - 1]
        # An obstacle starts a little beyond the facet that it stands for.
        cut[:, -1] -= 3 * self.modes.partition.tolerance
        return _Violations(base, np.full(len(base), -1), cut, cut, np.zeros((len(base), n)))

    def _violated(self, tried: _Violations, polytope: Polytopes) -> _Violations:
        at, worst = self._failing(tried.base, tried.need, polytope)
        return tried.take(at)._replace(worst=worst)

    def _failing(self, base: Ints, need: Floats, polytope: Polytopes) -> tuple[Ints, Floats]:
        """Which needs fail, and where."""
        slack = self.probe
        most = need[:, -1] + (slack * (1 - 1e-6) or self.modes.partition.tolerance / 2)
        parts, (bases, index) = self._parts, np.unique(base, return_inverse=True)
        found = maximise(
            parts(polytope.inflate(slack), bases), need[:, :-1], index, floor=most, slack=ROUNDING
        )
        at = np.flatnonzero(found.value > most)
        at = at[polytope.locate(found.point[at])[1] < self.modes.back_off]  # else the LP failed on a sliver
        return at, found.point[at]

    def _leaving(
        self, live: Ints, polytope: Polytopes, fresh: Mask, facets: Ints, guide: Guide
    ) -> _Violations:
        """The violations of the fresh facets by these modes."""
        modes, constant = self.modes, self.modes.partition.constant
        rows = polytope.H
        # A row in the constant states alone is its own preimage.
        moving = rows[:, :-1][:, ~constant].any(axis=1)
        grid = np.meshgrid(live, np.flatnonzero(fresh & moving), np.arange(modes.vertices), indexing="ij")
        mode, row, vertex = (axis.ravel() for axis in grid)
        need = modes.preimage_rows(rows[row], modes.region[mode], vertex)
        corners = np.where(need[:, :-1] > 0, modes.boxed.upper[mode], modes.boxed.lower[mode])
        at = np.flatnonzero(dot(need[:, :-1], corners) > need[:, -1] - self.modes.back_off)
        failing, worst = self._failing(mode[at], need[at], polytope)
        at = at[failing]
        mode, row, vertex, need = mode[at], row[at], vertex[at], need[at]
        return _Violations(mode, facets[row], need, self._deeper(polytope, row, mode, vertex, guide), worst)

    def _deeper(self, polytope: Polytopes, row: Ints, mode: Ints, vertex: Ints, guide: Guide) -> Floats:
        """The preimage of each row, less a margin, under `z + k (f(z) - z)` for some k >= 1.

        A convex set that this long step maps into itself is invariant under f too.
        """
        modes, (margin, turn, strict) = self.modes, self.margins
        rows, region, constant = polytope.H, modes.region[mode], modes.partition.constant
        change = modes.preimage_rows(rows[row], region, vertex) - rows[row]
        steps = turn * guide.widths(rows[row, :-1]) / guide.widths(change[:, :-1]).clip(1e-9)
        # A step longer than the law's shortest time constant would overshoot.
        steps = np.minimum(steps, 0.5 / np.abs(modes.partition.rates[region]).max(axis=1, initial=1e-9))
        cut = rows[row] + steps.clip(min=1)[:, None] * change
        cut -= guide.margins(polytope, margin, self.modes.back_off if margin or strict else 0)[row]
        cut[lengths(cut[:, :-1]) < FLAT_GAIN, :-1] = 0
        cut = unit_rows(cut)
        if constant.any():
            # Preimages of a limit on a tracked reference never repeat, but tend to a row in the constant
            # states alone. Go there at once.
            moving = np.abs(cut[:, :-1][:, ~constant]).sum(axis=1)
            near = moving < max(5 * margin, 1e-4)
            cut[np.ix_(near, np.r_[~constant, False])] = 0
            cut[near, -1] -= moving[near]
        return unit_rows(cut)

    def _choose(self, pending: _Violations, polytope: Polytopes, centre: Floats, guide: Guide) -> Floats:
        """The cuts that lose the fewest safe states. They usually make the costly ones needless."""
        depth = dot(pending.cut[:, :-1], pending.worst) - pending.cut[:, -1]
        if len(depth) > _WEIGHED:
            rough = guide.thinned.losses(pending.cut)
            order = np.lexsort((-depth, rough))
            pending = pending.take(
                order[np.r_[: _WEIGHED - 20, np.linspace(_WEIGHED, len(order) - 1, 20, dtype=int)]]
            )
        cuts, losses = pending.cut.copy(), guide.losses(pending.cut)
        costly = np.flatnonzero(losses > 0)
        for other in self._other_planes(pending.take(costly), polytope, centre, guide) if len(costly) else ():
            loss = guide.losses(other)
            better = loss < 0.8 * losses[costly]
            cuts[costly[better]], losses[costly[better]] = other[better], loss[better]

        chosen = _cheapest(cuts, losses, pending.worst)
        if len(dear := chosen[losses[chosen] > _COSTLY * len(guide.states)]):
            cuts[dear] = self._improved(pending.take(dear), cuts[dear], polytope, guide)
            chosen = chosen[_cheapest(cuts[chosen], guide.losses(cuts[chosen]), pending.worst[chosen])]
        return np.asarray(cuts[chosen])

    def _other_planes(
        self, pending: _Violations, polytope: Polytopes, centre: Floats, guide: Guide
    ) -> tuple[Floats, Floats]:
        """For each violation, two more planes that cut it off: a wall of its base, and one that touches it."""
        bases = self.bases.take(pending.base)
        walls = np.c_[-bases.A, -bases.b - self.modes.back_off]
        wall = walls[np.lexsort((guide.thinned.losses(walls), bases.owner))[bases.starts]]

        # Shrink P about its centre until it only touches the violating states: max -s, A (z - centre) <= s room.
        parts, n = bases.cut(-pending.cut), bases.dimension
        heights = polytope.A @ centre
        shrunk = Polytopes(np.c_[polytope.A, heights - polytope.b, heights], polytope.rows)
        wider = Polytopes(np.insert(parts.H, n, 0, axis=1), parts.rows)
        first, each = np.zeros(len(parts), dtype=int), np.arange(len(parts))
        found = maximise(
            Intersections(((shrunk, first), (wider, each))), -np.eye(n + 1)[first + n], slack=FLAT
        )
        used = (found.basis >= 0) & (found.basis < len(polytope.H))
        normals = np.einsum("ki,kij->kj", found.multipliers * used, polytope.A[found.basis * used])
        normals /= lengths(normals).clip(1e-300)[:, None]
        touching, _, usable = self._touching(parts, polytope, normals)
        return wall, np.where(usable[:, None], touching, wall)

    def _touching(
        self, parts: Polytopes, polytope: Polytopes, normals: Floats
    ) -> tuple[Floats, Floats, Mask]:
        """The rows with these normals that just exclude the parts within P, the points of contact, and which exist."""
        each = np.arange(len(parts))
        found = maximise(Intersections(((parts, each), (polytope, 0 * each))), -normals, slack=FLAT)
        usable = np.isfinite(found.value) & (lengths(normals) > 0.5)
        return np.c_[normals, np.where(usable, -found.value - self.modes.back_off, 0)], found.point, usable

    def _improved(self, pending: _Violations, cuts: Floats, polytope: Polytopes, guide: Guide) -> Floats:
        """Roll each plane around the states that it must exclude, to where it loses the fewest safe ones."""
        parts, losses = self.bases.take(pending.base).cut(-pending.cut), guide.losses(cuts)
        tried, pivots, usable = self._touching(parts, polytope, cuts[:, :-1])
        for angle in 0.7 * 0.7 ** np.arange(_ROLLS):
            tried, pivots, usable = self._touching(parts, polytope, guide.tilted(tried, pivots, angle))
            better = usable & ((loss := guide.losses(tried)) < 0.9 * losses)
            cuts, losses = np.where(better[:, None], tried, cuts), np.where(better, loss, losses)
        return cuts


def _cheapest(cuts: Floats, losses: Floats, worst: Floats) -> Ints:
    """The cheaper cuts, less those whose own worst state another takes care of."""
    excess = worst @ cuts[:, :-1].T - cuts[:, -1]
    depth = excess.diagonal()
    order = np.argsort((losses + 0.3) / depth.clip(1e-12), kind="stable")
    order = order[losses[order] <= 2 * max(losses[order[0]], np.quantile(losses, 0.3, method="lower")) + 1]
    open_, chosen = np.ones(len(cuts), dtype=bool), []
    for index in order.tolist():
        if open_[index]:
            chosen.append(index)
            open_ &= excess[:, index] < 0.3 * depth
    return np.array(chosen)


class ConvexCuts:
    """Where cuts start from, how fine they are, and what is done when the checker refuses their set."""

    def __init__(self, best: Incumbent, modes: Modes) -> None:
        self.best, self.modes, self.partition = best, modes, modes.partition
        self.simulator = best.exploration.simulator
        self.obstacles = self.modes.obstacles  # and the gaps that the checker finds
        self.cutting: Cutting | None = None  # from the whole domain, and out of work for now
        self.strict = False  # once cuts from the domain have needed that
        self.fineness = 0  # the round whose margins the next such cuts take

    @cached_property
    def guide(self) -> Guide:
        with work_limit(None):
            return Guide.along(
                self.simulator, np.r_[self.best.exploration.inner[:1000], self.best.safe[::-1]]
            )

    @property
    def is_small(self) -> bool:
        """Whether set differences are affordable."""
        return bool(len(self.modes) * 3.0 ** (self.partition.states - 4) < _SMALL)

    @cached_property
    def is_slow(self) -> bool:
        """Whether states move so little in a step that each preimage adds next to nothing."""
        states = self.best.safe[:500]
        moves = self.partition.at(states, self.simulator.acting(states)) - states
        return bool(len(states) and np.median(lengths(moves @ np.linalg.pinv(self.guide.spread))) < _SLOW)

    @property
    def may_replace_union(self) -> bool:
        best = self.best
        held = (
            best.coverage_of(self.cutting.polytope) if self.cutting else best.convex_coverage + _FINER_GAINS
        )
        return self.fineness < len(ROUNDS) - 1 and held + UNION_GAIN > best.coverage > best.convex_coverage

    @property
    def _is_covered(self) -> bool:
        """Whether a union holds so much that a convex set would only be simpler, which is worth less effort."""
        return self.best.union_coverage > 1 - _FINER_GAINS

    def core(self, effort: Effort) -> None:
        if self.simulator.equilibria.stable.any():
            for finer in ROUNDS:
                self.offer(self.around_equilibrium(0, finer), effort.work)
                if self.best.convex:
                    return

    def around_equilibrium(self, number: int, effort: Effort) -> Cutting:
        """Cuts within its cell, or in a small box if it lies on a wall."""
        equilibria, back_off = self.simulator.equilibria, self.modes.back_off
        start = self.partition.cells.take(equilibria.region[[number]]).inflate(-back_off)
        if equilibria.depth[number] < 100 * back_off:
            box = self.best.exploration.window.scaled(0.05, equilibria.points[number]).polytope
            start = box.intersect(self.partition.envelope)
        return self._within(start, effort)

    def from_domain(self, effort: Effort) -> None:
        """With finer margins each time that the cuts end, for as long as that pays."""
        best, last = self.best, len(ROUNDS) - 1
        while self.fineness <= last and len(best.safe) and not best.maximal:
            before = best.convex_coverage
            self.cutting = cutting = self.cutting or self.from_envelope(ROUNDS[self.fineness], self.obstacles)
            cutting.fewest = max(cutting.fewest, _HOPELESS * best.coverage * len(self.guide.states))
            quick = self.offer(cutting, effort.work) < ROUNDS[0].work / 4
            self.cutting, self.fineness = None, self.fineness + 1
            self.strict = cutting.margins.strict and self._is_covered
            if 1 - best.convex_coverage < SLIGHT:
                # What a finer margin gains is too little for the sample to show.
                self.fineness = max(self.fineness, last + (not quick))
            elif self.fineness > 1 and best.convex_coverage < before + SLIGHT and best.coverage > 0.5:
                self.fineness = last + 1
            if not quick:
                return

    def from_envelope(self, effort: Effort, obstacles: Polytopes) -> Cutting:
        cutting = Cutting(self.modes, obstacles, self.partition.envelope, self.guide, self._margins(effort))
        cutting.fewest = _HOPELESS * self.best.coverage * len(self.guide.states)
        return cutting

    def outwards(self, effort: Effort) -> None:
        """Where the safe set is far from convex, cuts from the whole domain wear it away. Enlarge the core instead."""
        best, factors = self.best, list(_EXPANSIONS)
        late = effort not in ROUNDS[:2] and best.coverage > _FAR_FROM_CONVEX
        if late or self._is_covered or (self.cutting and not self.is_small):
            return
        while factors and best.convex and best.convex_coverage < _FAR_FROM_CONVEX and len(self.guide.anchors):
            before, room = (
                best.convex_coverage,
                best.convex.b - best.convex.A @ self.guide.anchors.mean(axis=0),
            )
            start = best.convex.inflate((factors[0] - 1) * room.clip(min=0)).intersect(
                self.partition.envelope
            )
            with work_limit(None):
                cutting = self._within(drop_redundant(start, ROUNDING), effort)
            self.offer(cutting, 3 * effort.work)
            if best.convex_coverage < 1.03 * before + 1e-6:
                factors.pop(0)

    def exactly(self, start: Polytopes, effort: Effort) -> None:
        """With no margin, for a start that should be the maximal set."""
        self.offer(Cutting(self.modes, self.obstacles, start, self.guide, Margins(0, 0)), effort.work)

    def offer(self, cutting: Cutting, work: float) -> float:
        """Run the cuts until the checker agrees. Returns the work that they took, or infinity after a refusal."""
        announce("cutting")
        while cutting.repairs < REPAIRS:
            with work_limit(work) as spent:
                found = cutting.run()
            with work_limit(None):
                better = found and self.best.coverage_of(found) >= self.best.convex_coverage
                if not found or not better or (refusal := self.best.offer_convex(found)) is None:
                    return np.inf if cutting.repairs else spent.used
                if not self._mend(cutting, refusal):
                    break
        return np.inf

    def _mend(self, cutting: Cutting, refusal: Refuted) -> bool:
        """Avoid a gap in the domain, or keep rounding from adding up. Returns whether there was anything to try."""
        cutting.repairs += 1
        if refusal.outside is not None:
            gaps = self.modes.around(self.partition.frame.points_in(refusal.outside[:200]))
            self.obstacles = Polytopes.join(self.obstacles, gaps)
            cutting.restart(self.obstacles, cutting.margins)
            return len(gaps) > 0
        cutting.margins = margins = cutting.margins._replace(
            margin=min(cutting.margins.margin, ROUNDS[-1].margin)
        )
        cutting.fewest = (1 - _FINER_GAINS) * len(cutting.guide.states)
        faces = refusal.faces if isinstance(refusal, LawFails) else None
        shaved = faces is not None and self._shave(cutting, faces)
        if not margins.strict and (not shaved or cutting.repairs > (1 if self._is_covered else 3)):
            cutting.restart(self.obstacles, margins._replace(strict=True))
        return shaved or not margins.strict

    def _shave(self, cutting: Cutting, faces: Floats) -> bool:
        """Cut off these faces, but for those that a law rides: that would cost all the states which map onto them."""
        rows = self.partition.frame.every_row_in(Polytopes.of([faces], self.partition.states))
        rows, live = (
            rows.inflate(-self.modes.back_off * 2 ** (cutting.repairs - 1)),
            self.modes.region[cutting.live],
        )
        before = self.modes.preimages(rows.take(0 * live), live)
        flat = (lengths(before.A) < FLAT_GAIN) & (before.b < 0)
        ridden = flat.reshape(len(live), len(faces), self.modes.vertices).any(axis=(0, 2))
        return cutting.cut(rows.H[~ridden & (cutting.guide.losses(rows.H) == 0)])

    def _within(self, start: Polytopes, effort: Effort) -> Cutting:
        simulator = self.simulator
        states = draw_states(simulator, Window.around(start), 1500, seed=0)[0]
        guide = Guide.along(simulator, states, within=start)
        return Cutting(self.modes, self.obstacles, start, guide, self._margins(effort))

    def _margins(self, effort: Effort) -> Margins:
        # A long step must turn by less than twice the damping ratio, or it spirals outwards.
        equilibria = self.simulator.equilibria
        resting = np.r_[equilibria.region[equilibria.stable][:1], self.guide.rays.region]
        rates = self.partition.rates[resting]
        rates = rates[rates.real < -FLAT]  # not the pole along a line of equilibria
        damping = float((-2 * rates.real / np.abs(rates)).min(initial=1))
        return Margins(effort.margin, effort.turn * damping, self.strict)
