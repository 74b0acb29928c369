"""Proof that polytopes lie in the domain.

Covering a large polytope with thousands of regions is slow. But a polytope that starts inside can only get out
across the domain's outer facets, so just the parts beyond those have to be covered.
"""

from functools import cached_property

import numpy as np

from mptbridge.arrays import Floats, dot, lengths
from mptbridge.certificate.cover import common_parts, uncovered, widened
from mptbridge.certificate.proofs import Boxed, boxed, meeting_pairs, pair_blocks
from mptbridge.certificate.reference import Reference
from mptbridge.certificate.verdict import Refuted
from mptbridge.geometry.batch_lp import inscribed_balls
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import BOX, GAP, ROUNDING

_STEP = 1.1 * GAP  # just past what a region covers
_RIM = 1e-3  # how far the shore reaches around each outer facet, so that it closes the corners between them


class Domain:
    def __init__(self, reference: Reference) -> None:
        self._reference = reference
        # Without its box, a sliver would cover a long spike that violates its rows by less than the gap.
        self._blunt = widened(reference.regions, 0)

    def require_holds(self, pieces: Boxed) -> None:
        if np.abs(np.r_[pieces.lower, pieces.upper]).max() > (1 + BOX) / 2:
            raise Refuted("the set reaches outside the domain")
        centres, radii = inscribed_balls(pieces.polytopes)
        self._refute_at(centres[~(self._blunt.polytopes.locate(centres)[1] <= GAP)])
        # At a very sharp corner the shore still has an opening, two steps wide, that a needle could pass.
        slender = ~(radii * _RIM > 3 * GAP * lengths(pieces.upper - pieces.lower))
        self._require_covered(pieces.polytopes.take(slender))
        shore, piece = meeting_pairs(self._shore, pieces)
        for block in pair_blocks(self._shore.polytopes, shore, pieces.polytopes, piece):
            self._require_covered(
                common_parts(pieces.polytopes.take(piece[block]), self._shore, shore[block])
            )

    @cached_property
    def _shore(self) -> Boxed:
        """What lies beyond the facets, around those parts of them that are not proven to border other regions."""
        regions = self._reference.regions.polytopes
        row = np.flatnonzero(lengths(regions.A) > 0)
        found = []
        for block in pair_blocks(regions, regions.owner[row], regions, regions.owner[row]):
            H = regions.H[row[block]]
            facets = regions.take(regions.owner[row[block]]).cut(-H).inflate(ROUNDING)
            moved = facets.inflate(_STEP * dot(facets.A, H[facets.owner, :-1]))
            outer = uncovered(moved, self._reference.regions, GAP)
            past = Polytopes.uniform(-H[outer.origin, None]).inflate(ROUNDING - _STEP)
            around = widened(boxed(outer.parts), _RIM)
            # The facet's own plane goes first: it alone rules out most pieces.
            found.append(around._replace(polytopes=past.intersect(around.polytopes)))
        parts, lower, upper = zip(*found, strict=True)
        return Boxed(Polytopes.join(*parts), np.concatenate(lower), np.concatenate(upper))

    def _require_covered(self, parts: Polytopes) -> None:
        if len(parts):
            self._refute_at(uncovered(parts, self._blunt, GAP).witnesses)

    def _refute_at(self, outside: Floats) -> None:
        if len(outside):
            raise Refuted(f"the set reaches outside the domain {self._reference.near(outside[0])}")
