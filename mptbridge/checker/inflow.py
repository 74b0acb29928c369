"""Proven lower bounds on the speed at which the laws enter a set through its faces."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mptbridge import kernel
from mptbridge.arrays import Floats, Ints, dot, lengths
from mptbridge.checker.bounds import EPSILON, Boxed, close_pairs, upper_bounds
from mptbridge.checker.domain import Placement
from mptbridge.checker.maps import Maps
from mptbridge.checker.mesh import Boundary
from mptbridge.checker.verdict import LawFails
from mptbridge.errors import name_regions
from mptbridge.geometry.polytopes import Intersections, Polytopes
from mptbridge.geometry.tolerances import BOX, GAP
from mptbridge.model.inclusion import supports

_MOST_PAIRS = 2_000_000  # of a facet and a law, in one call


@dataclass(frozen=True, eq=False)
class Inflow:
    """The laws that may act on a placed set. Law k is plant vertex `k % P` in area `area[k]`.

    A margin is the least of `-normal @ derivative / |normal|` in the user's units, over the states of a face at
    which the law may act, and over all noise and disturbances. `LawFails` is raised unless it is positive.
    """

    placement: Placement

    def through_faces(self, boundary: Boundary) -> float:
        face, law = close_pairs(boundary.faces, self._reach)
        patches = Intersections(((self._reach.polytopes, law), (boundary.faces.polytopes, face)))
        return self._margin(patches, boundary.normals[face], boundary.normal_error[face], law)

    def through_facets(self, piece: Polytopes, facets: Ints) -> float:
        """`piece` is one polytope with unit normals, each of whose rows is within the rounding of a true one.

        Most pairs of a facet and a law need only be shown no worse than the least margin so far, which is quick.
        """
        reference, n = self.placement.reference, piece.dimension
        outer = piece.inflate(reference.rounding)
        beyond = Polytopes.uniform(-piece.H[:, None]).inflate(reference.rounding)
        rows = outer.H, outer.H.T, len(piece.H), n
        margin, done, count = np.inf, 0, len(self._area)
        # Blocks start small, since the least margin falls quickly at first.
        while done < len(facets):
            block = facets[done : done + 1 + min(4 * done, _MOST_PAIRS // count)]
            unproven, done = np.ones((len(block), count), dtype=bool), done + len(block)
            if margin < np.inf:
                normals = piece.A[block]
                # A little more than the margin, for the rounding of this product.
                wanted = margin * (1 + 1e-9) * lengths(normals / reference.frame.scale)
                pushes = self._pushes(normals) + wanted[:, None]
                laws = *self._kernel_laws, pushes.shape[1]
                arguments = rows, laws, block, -beyond.b[block], pushes, BOX, EPSILON, unproven
                kernel.run("unproven_pairs", len(block), n * (20 * n * count + 20 * len(piece.H)), *arguments)
            at, law = np.nonzero(unproven)
            parts = (self._reach.polytopes, law), (beyond, block[at]), (outer, 0 * at)
            margin = min(margin, self._margin(Intersections(parts), piece.A[block[at]], EPSILON, law))
        return margin

    @cached_property
    def _area(self) -> Ints:
        return np.unique(self.placement.pairs[1]).repeat(self.placement.reference.scaled.vertices)

    @cached_property
    def _reach(self) -> Boxed:
        """Every state at which each law may act, with some noise."""
        return self.placement.reference.noise.reaching(self.placement.reach).take(self._area)

    @cached_property
    def _maps(self) -> Maps:
        return self.placement.reference.laws(self.placement.areas.region[self._area])

    @cached_property
    def _laws(self) -> tuple[Floats, Floats, Floats]:
        """A, a and the noise's matrix S for each law: the derivative is `A z + a + S u + w`, with |u| <= 1."""
        maps, n = self._maps, len(self.placement.reference.frame.scale)
        each = maps.law, np.arange(len(maps.law)) % maps.vertices
        A = maps.A[each]
        return A[:, :, :n], maps.a[each], np.pad(A[:, :, n:], ((0, 0), (0, 0), (0, 2 * n - A.shape[2])))

    @cached_property
    def _top_speeds(self) -> Floats:
        """Bounds on the 1-norm of each law's derivative."""
        A, a, spreads = self._laws
        pushes = sum(
            np.abs(points).sum(axis=3).max(axis=(1, 2))[self._maps.law] for points in self._maps.summands
        )
        return np.asarray(
            (BOX * np.abs(A) + np.abs(spreads)).sum(axis=(1, 2)) + np.abs(a).sum(axis=1) + pushes
        )

    @cached_property
    def _errors(self) -> Floats:
        """In `normal @ derivative`, from the law's rescaling and from evaluating the product."""
        return np.asarray(self._maps.error[self._maps.law] + 2 * EPSILON * self._top_speeds)

    @cached_property
    def _kernel_laws(self) -> tuple[Polytopes, Floats, Floats | None, Floats]:
        A, a, spreads = self._laws
        maps, errors = np.concatenate([A, a[:, :, None]], axis=2), self._errors + EPSILON * self._top_speeds
        return self._reach.polytopes, maps, spreads if spreads.any() else None, errors

    def _pushes(self, normals: Floats) -> Floats:
        """(k, m): the largest `normals[k] @ w` under each law, where law i has column `i % m`."""
        maps = self._maps
        return supports(maps.summands, normals, maps.law[:: maps.vertices], maps.vertices).reshape(
            len(normals), -1
        )

    def _margin(
        self, patches: Intersections, normals: Floats, normal_error: Floats | float, law: Ints
    ) -> float:
        """Over patch k, for `normals[k]` and `law[k]`."""
        reference, (A, a, spreads) = self.placement.reference, self._laws
        outflow, worst = upper_bounds(patches, np.einsum("pi,pij->pj", normals, A[law]))
        outflow += dot(normals, a[law]) + np.abs(np.einsum("pi,pij->pj", normals, spreads[law])).sum(axis=1)
        outflow += self._maps.supports(normals, self._maps.law[law])[
            np.arange(len(law)), law % self._maps.vertices
        ]
        outflow += self._errors[law] + normal_error * self._top_speeds[law]
        margins = -outflow / lengths(normals / reference.frame.scale)
        if len(failing := np.flatnonzero(~(margins > 0))):
            failing = failing[np.argsort(margins[failing])]
            reason = self._describe_outflow(worst[failing[0]], int(self._maps.law[law[failing[0]]]))
            raise LawFails(reason, areas=self._area[law[failing]], witnesses=worst[failing])
        return float(margins.min(initial=np.inf))

    def _describe_outflow(self, point: Floats, region: int) -> str:
        reference = self.placement.reference
        text = f"the flow of {name_regions([reference.scaled.number[region]])} is not inward {reference.near(point)}"
        if not reference.scaled.nominal:
            return f"{text} for all of the uncertainty"
        velocities = (reference.scaled.nominal_A @ point + reference.scaled.nominal_a) * reference.frame.scale
        near = reference.areas.polytopes.excess(point[None])[0] <= 3 * GAP
        jumps = lengths(velocities - velocities[region]) * near
        if jumps.max() > 1e-3 * lengths(velocities[region]):
            other = name_regions([reference.scaled.number[jumps.argmax()]])
            text += f", where the field jumps by {jumps.max():.3g} to that of {other} and states can slide"
        return text
