"""Proof that polytopes lie in the domain.

Covering a large polytope with thousands of regions is slow. But a polytope that starts inside can only get out
across the domain's outer facets, so just the parts beyond those have to be covered.
"""

from functools import cached_property

import numpy as np

from mptbridge.arrays import Floats, argmax_in_groups, dot, lengths
from mptbridge.certificate.cover import common_parts, uncovered, widened
from mptbridge.certificate.proofs import Boxed, boxed, meeting_pairs, pair_blocks
from mptbridge.certificate.reference import Reference
from mptbridge.certificate.verdict import Refuted
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import BOX, GAP, ROUNDING

_STEP = 1.1 * GAP  # just past what a region covers
_RIM = 1e-3  # how far a rim reaches around an outer facet, to close the corners between the moved facets


class Domain:
    def __init__(self, reference: Reference) -> None:
        self._reference = reference
        # Without its box, a sliver would cover a long spike that violates its rows by less than the gap.
        self._blunt = widened(reference.regions, 0)

    def require_holds(self, pieces: Boxed, centres: Floats, radii: Floats) -> None:
        """`centres` and `radii` are those of the pieces' inscribed balls."""
        if np.abs(np.r_[pieces.lower, pieces.upper]).max() > (1 + BOX) / 2:
            raise Refuted("the set reaches outside the domain")
        self._refute_at(centres[~(self._blunt.polytopes.locate(centres)[1] <= GAP)])
        # At a very sharp corner the rims still leave an opening, two steps wide, that a needle could pass.
        slender = ~(radii * _RIM > 3 * GAP * lengths(pieces.upper - pieces.lower))
        self._require_covered(pieces.polytopes.take(slender))
        for shore in self._shores:
            part, piece = meeting_pairs(shore, pieces)
            for block in pair_blocks(shore.polytopes, part, pieces.polytopes, piece):
                self._require_covered(common_parts(pieces.polytopes.take(piece[block]), shore, part[block]))

    @cached_property
    def _shores(self) -> tuple[Boxed, Boxed]:
        """The facets, moved out by a step, where they are not proven to lie in a region; and rims around those."""
        regions = self._reference.regions.polytopes
        row = np.flatnonzero(lengths(regions.A) > 0)
        found = []
        for block in pair_blocks(regions, regions.owner[row], regions, regions.owner[row]):
            H = regions.H[row[block]]
            facets = regions.take(regions.owner[row[block]]).cut(-H).inflate(ROUNDING)
            moved = facets.inflate(_STEP * dot(facets.A, H[facets.owner, :-1]))
            found.append(uncovered(moved, self._reference.regions, GAP))
        outer = boxed(Polytopes.join(*(rest.parts for rest in found)))
        # An inner facet can stick out at its edge. Its rim belongs beyond the outer facet there, not beyond itself.
        coast = _nearest_walls(regions, np.concatenate([rest.witnesses for rest in found]))
        beyond = Polytopes.uniform(-coast[:, None]).inflate(ROUNDING - _STEP)
        rims = widened(outer, _RIM)
        return outer, rims._replace(polytopes=beyond.intersect(rims.polytopes))

    def _require_covered(self, parts: Polytopes) -> None:
        if len(parts):
            self._refute_at(uncovered(parts, self._blunt, GAP).witnesses)

    def _refute_at(self, outside: Floats) -> None:
        if len(outside):
            raise Refuted(f"the set reaches outside the domain {self._reference.near(outside[0])}")


def _nearest_walls(regions: Polytopes, points: Floats) -> Floats:
    """For each point, the row that it violates most in the region that it misses least."""
    nearest = regions.take(regions.locate(points)[0])
    excess = dot(nearest.A, points[nearest.owner]) - nearest.b
    return np.asarray(nearest.H[argmax_in_groups(excess, nearest.owner, nearest.starts)])
