"""Where each law may act on the trajectories of a certified set, and proven bounds on where it takes them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mptbridge.arrays import Floats, Ints, Mask, blocks
from mptbridge.checker.bounds import EPSILON, boxed, meeting_pairs, upper_bounds
from mptbridge.checker.maps import Maps
from mptbridge.checker.overlaps import unbeaten
from mptbridge.checker.reference import Areas, Reference
from mptbridge.clock import spend, tick
from mptbridge.geometry.polytopes import Intersections, Polytopes
from mptbridge.geometry.tolerances import BOX, GAP
from mptbridge.model.frame import CRACKS
from mptbridge.model.inclusion import supports


def acting_areas(reference: Reference) -> Areas:
    """The regions, less where a cheaper one holds the state too."""
    return unbeaten(reference, reference.areas) if reference.scaled.costs else reference.areas


def widened_set(reference: Reference, pieces: Polytopes) -> Polytopes:
    """Scaled polytopes that no trajectory from the certified `pieces` leaves, however its proof used the tolerances."""
    room = CRACKS * reference.tolerances(pieces.normalise()) if reference.sampled else GAP
    return reference.frame.every_row_in(pieces).inflate(room + 100 * reference.rounding)


class Reach(NamedTuple):
    """For each normal a proven bound. As hints: the region whose law comes nearest to it, or -1, and where."""

    bound: Floats
    region: Ints
    point: Floats


@dataclass(frozen=True, eq=False)
class Patches:
    """Wherever the law of a region acts on a state of interest, that state and its noise lie in a patch with that
    `region`, and the state lies in the one polytope `known`."""

    reference: Reference
    whole: Intersections
    region: Ints
    known: Polytopes
    moving: Mask  # the states that some law changes, anywhere in the certified set

    @staticmethod
    def of(reference: Reference, pieces: Polytopes) -> "Patches":
        """For every trajectory from certified `pieces`, which are in the user's coordinates.

        Pieces and areas are moved out as far as the proof of invariance may have moved them.
        """
        areas, regions, noise = acting_areas(reference), reference.areas, reference.noise
        widest = np.maximum.reduceat(regions.union.allowed, regions.polytopes.starts)
        reach = widest[areas.region[areas.polytopes.owner]] + reference.rounding
        laws = boxed(areas.polytopes.inflate(reach))
        states = boxed(widened_set(reference, pieces))
        area, piece = meeting_pairs(noise.reaching(laws), states)
        factors = (noise.of_measurements(laws.polytopes), area), (noise.of_states(states.polytopes), piece)
        moving = ~reference.scaled.constant(areas.region[area])
        everywhere = Polytopes.of([np.eye(pieces.dimension + 1)[-1:]], pieces.dimension)
        return Patches(reference, Intersections(factors), areas.region[area], everywhere, moving)

    def within(self, polytope: Polytopes) -> "Patches":
        """Once all the states of interest are known to lie in this polytope."""
        alive = np.flatnonzero((self._extremes[0] > -np.inf).all(axis=1))
        return Patches(self.reference, self.whole.take(alive), self.region[alive], polytope, self.moving)

    def inhabited(self) -> "Patches":
        return self.within(self.known)

    @cached_property
    def box(self) -> tuple[Floats, Floats]:
        """The lower and upper ends of the states."""
        n, d = self.known.dimension, self.whole.dimension
        reach = self._extremes[0].max(axis=0, initial=-BOX)
        return -reach[:n], reach[d : d + n]

    def stated(self, normals: Floats) -> Floats:
        """The least offset that `known` has for each normal, or inf."""
        offsets = {row[:-1].tobytes(): row[-1] for row in self.known.H[np.argsort(-self.known.b)]}
        return np.array([offsets.get(normal.tobytes(), np.inf) for normal in normals])

    def support(self, normals: Floats) -> Floats:
        """Bounds on `normal @ z`."""
        bound = self.stated(normals)
        if (new := np.isinf(bound)).any():
            bound[new] = self.reach(normals[new], 0.0).bound
        return bound

    def reach(self, normals: Floats, step: float, floor: Floats | None = None) -> Reach:
        """Bounds on `normal @ (z + step * change)`, for normals of length 1 at most.

        `change` is any derivative that the loop may have at z, or any next state less z. No bound is below `floor`.
        """
        (reach, points), d = self._extremes, self.whole.dimension
        alive = np.flatnonzero((reach > -np.inf).all(axis=1))
        middle, half = (reach[alive, d:] - reach[alive, :d]) / 2, (reach[alive, d:] + reach[alive, :d]) / 2
        work = [
            (vertex, block)
            for vertex in range(self._laws.vertices if step else 1)
            for block in blocks(len(alive), len(normals) * d)
        ]
        if floor is None:
            floor = np.full(len(normals), -np.inf)
            for vertex, block in work:
                slopes, offsets = self._objectives(normals, step, alive[block], vertex)
                seen = (slopes @ points[alive[block]].transpose(0, 2, 1)).max(axis=2) + offsets
                floor = np.fmax(floor, np.fmax.reduce(seen, axis=0) - GAP)
        found = Reach(floor.copy(), np.full(len(normals), -1), np.full((len(normals), d), np.nan))
        for vertex, block in work:
            slopes, offsets = self._objectives(normals, step, alive[block], vertex)
            rough = slopes @ middle[block, :, None] + np.abs(slopes) @ (half[block, :, None] + 4 * EPSILON)
            spend(10 * slopes.size)
            at, row = np.nonzero(~(rough[:, :, 0] + offsets <= found.bound))
            patch, offsets = alive[block][at], offsets[at, row]
            bound, worst = upper_bounds(self._sets, slopes[at, row], patch, floor=found.bound[row] - offsets)
            bound = np.where(np.isnan(bound + offsets), np.inf, bound + offsets)
            np.maximum.at(found.bound, row, bound)
            best = bound == found.bound[row]
            found.region[row[best]], found.point[row[best]] = self.region[patch[best]], worst[best]
        return found

    def _objectives(self, normals: Floats, step: float, patch: Ints, vertex: int) -> tuple[Floats, Floats]:
        """Slopes (p, m, d) and offsets (p, m), which are rounded up."""
        tick()
        laws, law, n = self._laws, self.region[patch], normals.shape[1]
        slopes = step * (normals @ laws.A[law, vertex])
        slopes[:, :, :n] += (1 - step * (self.reference.sampled)) * normals
        pushes = supports(tuple(points[:, vertex, None] for points in laws.summands), normals, law, 1)[
            :, :, 0
        ].T
        error = 3 * step * laws.error[law, None] + 2 * EPSILON * BOX * n * (1 + step)
        return slopes, step * (laws.a[law, vertex] @ normals.T + pushes) + error

    @cached_property
    def _laws(self) -> Maps:
        return self.reference.laws(self.region)

    @cached_property
    def _sets(self) -> Intersections:
        known = self.reference.noise.of_states(self.known)
        return self.whole.intersect(known, np.zeros(len(self.whole), dtype=int))

    @cached_property
    def _extremes(self) -> tuple[Floats, Floats]:
        """Bounds (p, 2 d) on -y and y in each patch, and points (p, 2 d, d) that seem to attain them."""
        p, d = len(self.whole), self.whole.dimension
        axes = np.tile(np.r_[-np.eye(d), np.eye(d)], (p, 1))
        bound, points = upper_bounds(self._sets, axes, np.arange(p).repeat(2 * d))
        return bound.reshape(p, 2 * d), points.reshape(p, 2 * d, d)
