"""Proof that a set lies in the domain and within its limits, and of which laws may act on it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mptbridge.arrays import Floats, Ints, Mask, ranges, starts_of
from mptbridge.checker.bounds import Boxed, maybe_inhabited, meeting_pairs, parallel_bounds, upper_bounds
from mptbridge.checker.cover import Cover, Crossings, Depths, cover
from mptbridge.checker.reference import Areas, Reference
from mptbridge.checker.verdict import LawFails, Refuted
from mptbridge.errors import name_regions
from mptbridge.geometry.batch_lp import inscribed_balls, maximise
from mptbridge.geometry.polytopes import Intersections, Polytopes
from mptbridge.geometry.tolerances import BOX, CLEARANCE, ROUNDING
from mptbridge.model.frame import CRACKS

_IN_SIGHT = 0.95 * BOX  # the bounds say nothing beyond their box, so all must stay clear of its walls


@dataclass(frozen=True, eq=False)
class Placement:
    """Pieces within the areas. The areas hold the pieces once their rows are moved out by `extension`."""

    reference: Reference
    areas: Areas
    pieces: Boxed
    held: Cover
    depths: Depths  # of its crossings, from the smallest pieces that are asked about

    @staticmethod
    def of(
        reference: Reference,
        areas: Areas,
        pieces: Boxed,
        smallest: Polytopes | None = None,
        sharp: tuple[int, ...] = (),
    ) -> "Placement":
        """Raises `Refuted` unless the areas hold the pieces, and hold the `smallest` across narrow cracks only.

        Those are the pieces with lower offsets, by default the same. `sharp` is as for `cover`.
        """
        noise, ends = reference.noise, np.maximum(-pieces.lower, pieces.upper)
        if not (ends + np.abs(noise.middle) + noise.spread.sum(axis=1) <= _IN_SIGHT).all():
            raise Refuted("the set reaches outside the domain")
        sources, measuring = _sources(reference, pieces.polytopes), reference.measuring(len(pieces.lower))
        held = cover(sources, areas.union, measuring, boxes=noise.boxes(pieces), sharp=sharp)
        _require_within(reference, held, areas.union.allowed, held.crossings, sources)
        sources = sources if smallest is None else _sources(reference, smallest)
        depths = Depths.of(held.crossings, sources)
        _require_within(reference, held, CRACKS * areas.tolerance, depths.least, sources)
        return Placement(reference, areas, pieces, held, depths)

    def require_inside(self, pieces: Polytopes) -> None:
        """These pieces, which lie within the placed ones, need no wider crack to be closed than rounding explains."""
        sources, allowed = _sources(self.reference, pieces), CRACKS * self.areas.tolerance
        crossings = self.depths.within(sources, allowed[self.held.crossings.row])
        _require_within(self.reference, self.held, allowed, crossings, sources)

    def extension(self, pieces: Polytopes | None = None, tight: Ints | None = None) -> Floats:
        """How far to move each row of the areas to hold the pieces, or these others that lie within them.

        With `tight`, all but those areas get a quick bound that may be further than they need.
        """
        crossings, least = self.held.crossings, self.least_extension
        if pieces is not None:
            enough = (
                least
                if tight is None
                else np.where(np.isin(self.areas.polytopes.owner, tight), least, np.inf)
            )
            crossings = self.depths.within(_sources(self.reference, pieces), enough[crossings.row])
        return crossings.deepest(least)

    @cached_property
    def least_extension(self) -> Floats:
        """That which holds the smallest pieces."""
        return self.depths.least.deepest(np.maximum(self.held.settled, self.reference.rounding))

    @cached_property
    def seams(self) -> Mask:
        """The rows of the areas that the pieces cross only into other areas, which meet them to within rounding."""
        crossed = np.zeros(len(self.held.settled), dtype=bool)
        crossed[self.held.crossings.row] = True
        return np.asarray(~crossed & (self.held.settled < ROUNDING))

    @property
    def crack(self) -> float:
        """The largest extension that the smallest pieces need, in the user's units. Rounding counts as none."""
        extension, tolerance = self.least_extension, self.areas.tolerance
        counts = extension > np.maximum(tolerance / 100, self.reference.negligible(tolerance))
        return self.reference.in_user_units(extension * counts, self.areas.polytopes)

    @cached_property
    def reach(self) -> Boxed:
        """Where each law is tried: beyond the extension, as far as MPT's evaluator might use it."""
        reach = np.maximum(self.extension(), self.reference.evaluator_reach(self.areas))
        return self.areas.boxed._replace(polytopes=self.areas.polytopes.inflate(reach))

    @cached_property
    def pairs(self) -> tuple[Ints, Ints]:
        """All pairs (piece, area) that may meet.

        Pieces around one area are first tried together, as that area's rows moved to hold them all.
        """
        pieces, areas = self.pieces, self.areas.polytopes
        home = self.areas.union.holders(inscribed_balls(pieces.polytopes)[0]).clip(0)
        homes, group = np.unique(home, return_inverse=True)
        walls, hulls = areas.take(home), areas.take(homes)
        least, reach = walls.b - CLEARANCE, parallel_bounds(pieces.polytopes, walls.A, walls.owner)
        rest = np.flatnonzero(np.isinf(reach))
        reach[rest] = upper_bounds(pieces.polytopes, walls.A[rest], walls.owner[rest], floor=least[rest])[0]
        offsets = hulls.b - CLEARANCE
        np.maximum.at(offsets, hulls.rows_of(group), reach)
        lower, upper = (np.full((len(homes), areas.dimension), end) for end in (np.inf, -np.inf))
        np.minimum.at(lower, group, pieces.lower)
        np.maximum.at(upper, group, pieces.upper)
        hulls, noise = Polytopes(np.c_[hulls.A, offsets], hulls.rows), self.reference.noise
        hull, area = meeting_pairs(Boxed(hulls, lower, upper), noise.reaching(self.reach))

        counts = np.bincount(hull, minlength=len(homes))
        piece = np.arange(len(group)).repeat(counts[group])
        area = area[ranges(starts_of(counts)[group], counts[group])]
        meet = maybe_inhabited(self._common(self.reach.polytopes, area, pieces.polytopes, piece))
        return piece[meet], area[meet]

    def patches(self, pieces: Polytopes | None = None, extension: Floats | None = None) -> Intersections:
        """For each pair, the states of the piece, with their noise, at which the area's law may act."""
        (piece, area), areas = self.pairs, self.areas.polytopes
        areas = self.reach.polytopes if extension is None else areas.inflate(extension)
        return self._common(areas, area, self.pieces.polytopes if pieces is None else pieces, piece)

    def _common(self, areas: Polytopes, area: Ints, pieces: Polytopes, piece: Ints) -> Intersections:
        noise = self.reference.noise
        return Intersections(((noise.of_measurements(areas), area), (noise.of_states(pieces), piece)))

    @cached_property
    def patch_boxes(self) -> Boxed:
        (piece, area), pieces, noise = self.pairs, self.pieces, self.reference.noise
        reach = noise.reaching(self.reach)
        lower = np.maximum(pieces.lower[piece], reach.lower[area])
        return noise.boxes(Boxed(pieces.polytopes, lower, np.minimum(pieces.upper[piece], reach.upper[area])))

    def require_limits(self, patches: Intersections) -> float:
        """Wherever a law acts, the state keeps that region's limits to within their tolerance.

        Returns the most by which one is passed, in the units of its signal.
        """
        if not (limits := self.reference.limits):
            return 0.0
        region = self.areas.region[self.pairs[1]]
        kept = cover(patches, limits.union, members=region, boxes=self.patch_boxes)
        self.require_none(kept, "breaks a limit in the set")
        excess = kept.crossings.deepest(kept.settled) + self.reference.rounding
        passed = excess > limits.negligible
        return float((excess[passed] * limits.units[passed]).max(initial=0))

    def require_none(self, found: Cover, fault: str) -> None:
        """Refute the set if the cover of the patches is stuck."""
        if len(found.stuck):
            area, reference = self.pairs[1][found.stuck], self.reference
            region = name_regions([reference.scaled.number[self.areas.region[area[0]]]])
            reason = f"the law of {region} {fault} {reference.near(found.witnesses[0])}"
            raise LawFails(reason, pieces=self.pairs[0][found.stuck], areas=area, witnesses=found.witnesses)


def _sources(reference: Reference, pieces: Polytopes) -> Intersections:
    return Intersections.of(reference.noise.of_states(pieces))


def _require_within(
    reference: Reference, held: Cover, allowed: Floats, crossings: Crossings, sources: Intersections
) -> None:
    """No source is stuck, and no crossing is deeper than its row has `allowed`."""
    too_deep, noise = crossings.take(~(crossings.depth <= allowed[crossings.row])), reference.noise
    worst = maximise(too_deep.parts(sources), too_deep.direction).point
    if len(outside := np.r_[held.witnesses, worst]):
        reason = f"the set reaches outside the domain{' with the noise' * bool(noise)} {reference.near(outside[0])}"
        measured = reference.frame.points_out(noise.measurements(outside[np.isfinite(outside).all(axis=1)]))
        raise Refuted(reason, pieces=np.r_[held.stuck, too_deep.source], outside=measured)
