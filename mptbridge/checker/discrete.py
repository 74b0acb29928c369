"""The discrete-time check: a slightly larger set maps into itself exactly, so no trajectory ever leaves that one.

Write S(t) for the set with each row moved out by its entry of t. Where a law rides a limit, rounding takes images
just outside S, so t = 0 will not do. The check looks for a t within the rows' tolerances with f(S(t)) in S(t).
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from math import inf

import numpy as np

from mptbridge.arrays import Floats, Ints, Mask, dot, lengths
from mptbridge.checker.bounds import EPSILON, upper_bounds
from mptbridge.checker.cover import Cover, Crossings, Depths, Union, cover
from mptbridge.checker.domain import Placement
from mptbridge.checker.hints import likely_successors, remedies, tips, unlinked
from mptbridge.checker.reference import Reference
from mptbridge.checker.verdict import ALL_TIME, Drifts, LawFails, Verdict
from mptbridge.clock import tick
from mptbridge.geometry.batch_lp import maximise
from mptbridge.geometry.polytopes import Intersections, Polytopes
from mptbridge.geometry.rational import Exact, rational, solve
from mptbridge.geometry.tolerances import BOX, GAP, ROUNDING
from mptbridge.model.frame import CRACKS

# Of raising offsets. The padding triples, so few rows are raised more than 15 times within their cap.
_ROUNDS = 80
_FEW = 24  # crossings that are bounded in rationals even in a round that is known not to be the last
_MOST_EXACT = 1000  # crossings: each takes about a millisecond in rationals
_WIDEST_JUMP = 1e-3  # of the half-width: whatever the gain, an image that far out is no rounding


def check_images(placement: Placement, pieces: Polytopes, tolerance: Floats, successors: Ints) -> Verdict:
    """`placement` holds `pieces` moved out by their `tolerance`. `successors` hints at where each piece maps."""
    reference, (piece, area) = placement.reference, placement.pairs
    own_tolerance = reference.tolerances(reference.frame.polytopes_out(pieces))
    images = _cover_images(placement, pieces, tolerance, own_tolerance.clip(min=tolerance), successors)

    # A row that bounds only states which the law leaves alone is mapped onto itself exactly.
    crossings, region = images.crossings, placement.areas.region[area]
    moved = (reference.scaled.moves[region[crossings.source]] & (pieces.A[crossings.row] != 0)).any(axis=1)
    crossings = crossings.take(moved | (pieces.owner[crossings.row] != piece[crossings.source]))
    induction = _Induction(placement, pieces, tolerance, images.settled, crossings)
    offsets = induction.offsets()
    enlarged = Polytopes(np.c_[pieces.A, offsets], pieces.rows)
    placement.require_inside(enlarged)
    beyond_limits = placement.require_limits(placement.patches(enlarged, placement.extension(enlarged)))

    # In a very wide domain, the room that every row gets for rounding is itself worth reporting.
    touched = crossings.deepest(images.settled) > -reference.rounding
    coarse = touched & (2 * reference.rounding > reference.negligible(own_tolerance))
    overshoot = np.where((offsets > induction.least) | coarse, offsets - pieces.b + reference.rounding, 0)
    return Verdict(
        True,
        guarantee=ALL_TIME,
        overshoot=max(reference.in_user_units(overshoot, pieces), beyond_limits),
        residual=induction.share(overshoot),
        crack=placement.crack,
    )


def _cover_images(
    placement: Placement, pieces: Polytopes, tolerance: Floats, widest: Floats, successors: Ints
) -> Cover:
    """The patches overstate the set by up to `widest`, and the regions too, and a law's gain magnifies that.

    So only a jump is refused here, and the crossings are left to the induction.
    """
    piece, area = placement.pairs
    laws, patches = placement.reference.laws(placement.areas.region[area]), placement.patches()
    gain = np.abs(laws.A[np.unique(laws.law)]).sum(axis=3).max(initial=0)
    jump = np.minimum(3 * CRACKS * (1 + gain) * (widest + placement.areas.tolerance.max()), _WIDEST_JUMP)
    images = cover(
        patches,
        Union(pieces, tolerance / 10, jump),
        laws,
        members=likely_successors(pieces, successors, piece, patches, laws),
        boxes=placement.patch_boxes,
        among=unlinked(pieces, successors),
    )
    placement.require_none(images, "takes a state of the set out of it")
    return images


@dataclass(frozen=True, eq=False)
class _Induction:
    """All rows but those of `crossings` are proven to hold the images, once moved out by `settled`."""

    placement: Placement
    pieces: Polytopes
    tolerance: Floats
    settled: Floats
    crossings: Crossings
    pinned: dict[int, Fraction] = field(default_factory=dict)  # rows whose offsets are fixed rationals

    @property
    def least(self) -> Floats:
        """The offsets of a set that holds the user's, however the rescaling rounded."""
        return self.pieces.b + self.placement.reference.rounding

    def offsets(self) -> Floats:
        """Offsets within the tolerance for which the pieces map into themselves."""
        reference = self.placement.reference
        offsets, culprits = self._iterate(self._rounded_reach, padding=reference.rounding)
        # A law with a gain of exactly 1 across the boundary leaves no room for rounding up.
        if offsets is None and reference.scaled.nominal:
            offsets = self._iterate(self._exact_reach, padding=0)[0]
        if offsets is None and reference.scaled.nominal and (pinned := self._through_tips(culprits)):
            open_ = np.flatnonzero(~self._kept_by_cones(pinned))
            rest = replace(self, crossings=self.crossings.take(open_), pinned=pinned)
            offsets, culprits = rest._iterate(rest._rounded_reach, padding=reference.rounding)
            culprits = open_[culprits]
        if offsets is None:
            raise self._failure(culprits)
        return offsets

    def share(self, distances: Floats) -> float:
        """The largest of the distances beyond the rows, as a share of the domain's half-width."""
        reference = self.placement.reference
        stretch = lengths(self.pieces.A * reference.problem.frame.scale / reference.frame.scale)
        return float((distances / stretch.clip(1e-300)).max(initial=0))

    def _iterate(
        self, reach: Callable[[Polytopes, Floats], Floats], padding: float
    ) -> tuple[Floats | None, Ints]:
        """Raise each offset to what the images reach, and a little more, until none needs raising.

        `reach` bounds each crossing's row over the images of a set, given the areas' extension for that set.
        On failure, gives the crossings that kept asking for more.
        """
        pieces, row, most = self.pieces, self.crossings.row, self.pieces.b + self.tolerance
        offsets, asking = np.maximum(self.least, np.nextafter(pieces.b + self.settled, np.inf)), row[:0]
        asked, pinned = np.zeros(len(row), dtype=int), np.array(list(self.pinned), dtype=int)
        # A pinned offset lies between two floats. States may reach the upper one, and images only the lower.
        above = _rounded_up(np.array(list(self.pinned.values()), dtype=object))
        below = np.nextafter(above, -inf)
        offsets[pinned] = np.maximum(offsets[pinned], below)
        most[pinned] = np.where(above <= most[pinned], below, -inf)
        paddings = np.full(len(offsets), float(padding))
        # With no padding, only a finite chain of rows that raise each other can end.
        for _ in range(_ROUNDS if padding else 2 * pieces.dimension + 4):
            if not (offsets <= most).all():
                break
            enlarged = Polytopes(np.c_[pieces.A, offsets], pieces.rows)
            enlarged.H[pinned, -1] = above
            reached = reach(enlarged, self._extension(enlarged))
            if not len(asking := np.flatnonzero(~(reached <= offsets[row]))):
                return enlarged.b, asking
            offsets, asked[asking] = offsets.copy(), asked[asking] + 1
            np.maximum.at(offsets, row[asking], reached[asking] + paddings[row[asking]])
            paddings[row[asking]] *= 3
        return None, np.union1d(asking, np.flatnonzero(asked > 3))

    def _through_tips(self, culprits: Ints) -> dict[int, Fraction]:
        """Offsets that put rows exactly through the equilibria at which lines of them leave the set."""
        pieces, pinned = self.pieces, dict[int, Fraction]()
        suspects = np.c_[pieces.owner[self.crossings.row], self._regions][culprits]
        for piece, region in np.unique(suspects, axis=0).tolist():
            own = pieces.rows_of(np.array([piece]))
            for through, plane in tips(self.placement.reference, region, pieces.H[own], self.tolerance[own]):
                offsets = rational(pieces.A[own[through]]) @ self._exact.equilibrium(region, plane)
                pinned.update(zip(own[through].tolist(), offsets, strict=True))
        return pinned

    def _kept_by_cones(self, pinned: dict[int, Fraction]) -> Mask:
        """The crossings of a pinned row that the pinned rows of the same piece rule out by themselves."""
        pieces, row, rows = self.pieces, self.crossings.row, np.array(list(pinned))
        source, kept = self.placement.pairs[0][self.crossings.source], np.zeros(len(row), dtype=bool)
        for piece in np.unique(pieces.owner[rows]):
            own = rows[pieces.owner[rows] == piece]
            at = np.flatnonzero((source == piece) & np.isin(row, own))
            cone = Intersections(((Polytopes.of([pieces.H[own]], pieces.dimension), 0 * at),))
            offsets, limits = (np.array([pinned[k] for k in each.tolist()]) for each in (own, row[at]))
            kept[at] = self._exact.bounds(cone, self._regions[at], pieces.A[row[at]], offsets) <= limits
        return kept

    @cached_property
    def _regions(self) -> Ints:
        """Whose law each crossing is about."""
        return self.placement.areas.region[self.placement.pairs[1][self.crossings.source]]

    def _extension(self, enlarged: Polytopes) -> Floats:
        """Tight for the areas whose images would otherwise pass a row."""
        placement, crossings = self.placement, self.crossings
        rough = placement.extension(enlarged, tight=crossings.row[:0])
        passing = ~(self._rounded_reach(enlarged, rough) <= enlarged.b[crossings.row])
        return placement.extension(enlarged, tight=placement.pairs[1][crossings.source[passing]])

    @cached_property
    def _exact(self) -> "_ExactReach":
        return _ExactReach(self.placement.reference)

    @cached_property
    def _least_patches(self) -> Intersections:
        placement = self.placement
        return placement.patches(self.pieces.inflate(placement.reference.rounding), placement.least_extension)

    @cached_property
    def _depths(self) -> Depths:
        return Depths.of(self.crossings, self._least_patches)

    def _rounded_reach(self, enlarged: Polytopes, extension: Floats) -> Floats:
        row, stated = self.crossings.row, self.pieces.b[self.crossings.row]
        enough = enlarged.b[row] - stated - EPSILON * np.abs(stated)
        depth = self._depths.within(self.placement.patches(enlarged, extension), enough).depth
        return np.nextafter(stated + depth, np.inf)

    def _exact_reach(self, enlarged: Polytopes, extension: Floats) -> Floats:
        """Rationals are slow, so beyond a few crossings they only confirm what a floating-point LP has found."""
        placement, reach = self.placement, self._rounded_reach(enlarged, extension)
        at = np.flatnonzero(reach > enlarged.b[self.crossings.row])
        crossings = self.crossings.take(at)
        parts = crossings.parts(placement.patches(enlarged, extension * ~placement.seams))
        normals, region = enlarged.A[crossings.row], self._regions[at]
        guess = maximise(parts, crossings.direction).value + dot(
            normals, placement.reference.scaled.nominal_a[region]
        )
        if len(at) > _FEW and not (holds := guess <= enlarged.b[crossings.row] + EPSILON).all():
            reach[at[holds]] = -np.inf  # the others still ask for more, so another round follows
        elif len(at) <= _MOST_EXACT:
            reach[at] = np.fmin(reach[at], _rounded_up(self._exact.bounds(parts, region, normals)))
        return reach

    def _failure(self, culprits: Ints) -> LawFails:
        """`Drifts` if one step stays close to the set. A broken limit is the plainer fault, and is raised first."""
        placement, reference, patches = self.placement, self.placement.reference, self._least_patches
        placement.require_limits(patches)
        crossings = self._depths.least
        depth = crossings.deepest(np.maximum(self.settled, 0))
        if (too_deep := crossings.depth > CRACKS * self.tolerance[crossings.row]).any():
            culprits = np.flatnonzero(too_deep)
        failing = crossings.take(culprits[np.argsort(-crossings.depth[culprits], kind="stable")])
        states = upper_bounds(failing.parts(patches), failing.direction)[1]
        near = f" {reference.near(states[0])}" if len(states) else ""
        size, (piece, area) = reference.in_user_units(depth, self.pieces), placement.pairs
        piece, area = piece[failing.source], area[failing.source]
        faces, walls = remedies(placement, self.pieces, patches, failing)
        if not self.share(depth) <= GAP:
            reason = f"a law takes a state of the set out of it, by {size:.2g}{near}"
            return LawFails(reason, pieces=piece, areas=area, witnesses=states, faces=faces, walls=walls)
        # A crack or one step's rounding extends a law beyond its region, and with it the law's images.
        after_a_step = self.pieces.inflate(np.where(depth <= self.tolerance, depth, 0) + reference.rounding)
        cracks = np.maximum.reduceat(
            placement.extension(after_a_step, area), placement.areas.polytopes.starts
        )
        return Drifts(
            f"one step can take a state {size:.2g} outside the set{near}, and no bound holds for all steps",
            pieces=piece,
            areas=area,
            witnesses=states,
            faces=faces,
            residual=self.share(depth),
            explained=float((cracks[area] * lengths(failing.direction)).max(initial=0)),
            states=reference.states_out(states),
            walls=walls,
        )


class _ExactReach:
    """The bound of bounds.c in rationals, for laws that map a boundary onto itself with a gain of exactly 1.

    It remembers each combination of normals, since only the offsets change from one call to the next.
    """

    def __init__(self, reference: Reference) -> None:
        self._reference = reference
        self._duals: dict[tuple[int, bytes, bytes], list[tuple[Exact, Fraction]]] = {}

    def bounds(
        self, parts: Intersections, region: Ints, normals: Floats, offsets: Exact | None = None
    ) -> Exact:
        """On `normals[k] @ f(z)` over part k, under the nominal law of `region[k]`.

        Any `offsets` replace those of the parts, which must then all be the same polytope.
        """
        found = maximise(parts, np.einsum("pi,pij->pj", normals, self._reference.scaled.nominal_A[region]))
        reach = np.full(len(parts), inf, dtype=object)
        for k in np.flatnonzero(np.isfinite(found.value) & np.isfinite(found.multipliers).all(axis=1)):
            tick()
            used = (found.basis[k] >= 0) & (found.multipliers[k] > ROUNDING)
            basis = found.basis[k][used]
            rows = np.concatenate([polytopes[index[k]] for polytopes, index in parts.factors])[basis]
            key = int(region[k]), normals[k].tobytes(), rows[:, :-1].tobytes()
            if key not in self._duals:
                self._duals[key] = self._combine(key[0], normals[k], rows[:, :-1], found.multipliers[k][used])
            b = rational(rows[:, -1]) if offsets is None else offsets[basis]
            reach[k] = min((y * b).sum() + rest for y, rest in self._duals[key])
        return reach

    def equilibrium(self, region: int, row: Floats) -> Exact:
        """The point on the plane of `row` that the law leaves in place, if there is one."""
        (A, a), plane = self._law(region), rational(row)
        return solve(np.r_[A - np.eye(len(a), dtype=int), plane[None, :-1]], np.r_[-a, plane[-1]])

    def _law(self, region: int) -> tuple[Exact, Exact]:
        """In the scaled coordinates, with no rounding."""
        reference = self._reference
        loop, number = reference.problem.closed_loop, reference.scaled.number[region]
        A, a, centre, scale = map(
            rational, (loop.A[number], loop.a[number], reference.frame.centre, reference.frame.scale)
        )
        return A * scale / scale[:, None], (A @ centre + a - centre) / scale

    def _combine(self, region: int, normal: Floats, A: Floats, guess: Floats) -> list[tuple[Exact, Fraction]]:
        """Pairs (y, rest), for each of which `normal @ f(z) <= y b + rest` wherever `A z <= b`."""
        rows, (objective, offset) = rational(A), (rational(normal) @ part for part in self._law(region))
        return [
            (y, offset + Fraction(BOX) * np.abs(objective - (y[:, None] * rows).sum(axis=0)).sum())
            for y in (rational(guess), np.maximum(solve(rows.T, objective), 0))
        ]


def _rounded_up(values: Exact) -> Floats:
    nearest = values.astype(float)
    return np.where(nearest.astype(object) >= values, nearest, np.nextafter(nearest, inf))
