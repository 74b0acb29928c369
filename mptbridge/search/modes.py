"""A loop as the searches see it: where each law may act, and which states are unsafe at once."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np

from mptbridge.arrays import Floats, Ints, Mask, dot, lengths
from mptbridge.checker.bounds import Boxed, boxed
from mptbridge.checker.overlaps import unbeaten
from mptbridge.checker.reference import Areas, Reference
from mptbridge.geometry.batch_lp import (
    drop_redundant,
    has_interior,
    inscribed_balls,
    maximise,
    middles,
    redundant_rows,
)
from mptbridge.geometry.location import Index, facet_middles, outer_rows
from mptbridge.geometry.polytopes import Intersections, Polytopes
from mptbridge.geometry.tolerances import BOX, CLEARANCE, FLAT, ROUNDING
from mptbridge.model.frame import CRACKS
from mptbridge.model.inclusion import supports
from mptbridge.model.partition import Partition
from mptbridge.search.exploration import Exploration
from mptbridge.search.walls import harmful_walls

FLAT_GAIN = 1e-6  # below this, a law maps its whole area onto one level of a row
_MEASURED = 0.1  # a row is worth an LP if, written in the measurement, it keeps less than this of its noise
_HARMLESS = 3e-3  # the share of the safe states that laws may endanger where they cannot really act
_MOST_EXTREMES = 256  # of one law


class Laws(NamedTuple):
    """Under law k the derivative may be `A[k] z + a[k] + spreads[k] u + w`, for |u| <= 1 and a disturbance w."""

    A: Floats
    a: Floats
    spreads: Floats | None  # None without noise


@dataclass(frozen=True, eq=False)
class Modes:
    """The law of region `region[k]` may act in `areas[k]`. Areas overlap where costs or noise leave that open.

    A set is invariant if it meets no obstacle, and each mode maps its part of the set into the set or, in continuous
    time, flows inwards on its boundary. Law k is plant vertex `k % P` in area `k // P`.
    """

    partition: Partition
    measured: Polytopes  # where the law may act on a measurement
    areas: Polytopes  # the states that can be so measured
    region: Ints
    overlapping: bool

    @staticmethod
    def of(exploration: Exploration, most_areas: int = 0) -> "Modes":
        partition = exploration.partition
        areas = partition.regions
        region: Ints = np.arange(len(partition))
        if partition.costs and partition.overlapping:
            found = _contested_areas(exploration, most_areas)
            areas, region = drop_redundant(found.polytopes, ROUNDING / 10), found.region
        measured = areas
        if noisy := bool(partition.inclusion.noise.any()):
            # Rows alone would widen a sliver far beyond its tip.
            blunt = areas.intersect(Polytopes.boxes(*boxed(areas)[1:]))
            areas = drop_redundant(_measured_in(partition, blunt), ROUNDING / 10)
        return Modes(partition, measured, areas, region, noisy or partition.overlapping)

    def __len__(self) -> int:
        return len(self.region)

    @property
    def vertices(self) -> int:
        return self.partition.inclusion.vertices

    @property
    def back_off(self) -> float:
        """From a wall beyond which a law jumps: well past what the checker tries."""
        return max(6 * CRACKS * self.partition.tolerance, 5 * FLAT)

    @cached_property
    def outer(self) -> Mask:
        """The rows of the areas that border on no other area."""
        if self.areas is self.partition.cells:
            return self.partition.outer
        return outer_rows(Index(self.areas), facet_middles(self.areas), CRACKS * self.partition.tolerance)

    @cached_property
    def obstacles(self) -> Polytopes:
        """Thin slabs beyond the domain's facets, the parts of the areas that break a limit, and the harmful walls.

        The last row of each, reversed, cuts it off. Except for a wall, that is the facet or the limit itself.
        """
        partition, slack = self.partition, 3 * self.partition.tolerance
        regions, outer = partition.regions, partition.outer
        if partition.cells is not regions:
            outer = outer_rows(partition.index, facet_middles(regions), CRACKS * partition.tolerance)
        row = np.flatnonzero(outer & (lengths(regions.A) > 0))
        # Their sides are drawn in, or at an inner corner of the domain they would touch the next region.
        slabs = regions.take(regions.owner[row]).inflate(-slack)
        slabs.H[slabs.starts + row - regions.starts[regions.owner[row]], -1] += 3 * slack
        slabs = slabs.cut(_beyond(regions.H[row], slack))
        # A row that only touches its region has a slab within the neighbours.
        each, noisy = np.arange(len(slabs)), partition.inclusion.noise.any()
        inside = middles(slabs if noisy else Intersections(((slabs, each), (partition.envelope, 0 * each))))
        slabs = slabs.take(np.isfinite(inside[:, 0]) & (partition.index.first(inside, slack / 3) < 0))
        found = [_measured_in(partition, slabs)]
        if limits := partition.limits:
            on_noise, limits = partition.noise_limits[limits.rows_of(self.region)], limits.take(self.region)
            strict = limits.inflate(-partition.inclusion.noise_support(on_noise))
            kept = self._kept_by_region(limits.H, on_noise, self.region[limits.owner])
            broken = np.delete(np.arange(len(limits.H)), kept)
            found.append(self.areas.take(limits.owner[broken]).cut(_beyond(strict.H[broken], slack)))
        joined = Polytopes.join(*found, self.harmful_walls)
        each = np.arange(len(joined))
        relevant = Intersections(((joined, each), (partition.envelope, 0 * each)))
        return joined.take(has_interior(relevant, ROUNDING / 10))

    @cached_property
    def harmful_walls(self) -> Polytopes:
        return _measured_in(self.partition, harmful_walls(self.partition))

    @cached_property
    def boxed(self) -> Boxed:
        return boxed(self.areas)

    def on_envelope(self, polytopes: Polytopes) -> Mask:
        """The rows that are the envelope's own: nothing lies beyond them."""
        envelope, H = self.partition.envelope.H, polytopes.H
        nearest = envelope[(H[:, :-1] @ envelope[:, :-1].T).argmax(axis=1)]
        return np.asarray(np.abs(H - nearest).max(axis=1) < 3 * self.partition.tolerance)

    def around(self, measurements: Floats) -> Polytopes:
        """Obstacles at points that are in no region, like those of `obstacles`."""
        regions, size = self.partition.regions, self.partition.tolerance / 10
        nearest = regions.take(regions.locate(measurements)[0])
        excess = dot(nearest.A, measurements[nearest.owner]) - nearest.b
        facets = nearest.H[np.lexsort((-excess, nearest.owner))[nearest.starts]]
        level = np.minimum(dot(facets[:, :-1], measurements) - facets[:, -1] - size, 0)
        specks = Polytopes.boxes(measurements - size, measurements + size)
        return _measured_in(self.partition, specks.cut(_beyond(facets, level)))

    @cached_property
    def boxed_obstacles(self) -> Boxed:
        return boxed(self.obstacles)

    def preimage_rows(self, rows: Floats, region: Ints, vertex: Ints) -> Floats:
        """`c A z <= d - c a - max c (N v + w)` for each row `c z <= d`, under one vertex of one region's law."""
        inclusion, c = self.partition.inclusion, rows[:, :-1]
        offsets = rows[:, -1] - dot(c, inclusion.a[region, vertex]) - inclusion.support(c, region, vertex)
        H = np.column_stack([np.einsum("ri,rij->rj", c, inclusion.A[region, vertex]), offsets])
        if inclusion.noise.any():
            on_noise = np.einsum("ri,rij->rj", c, inclusion.N[region, vertex])
            # A flow's search needs the speed itself, in every row.
            kept = self._kept_by_region(H, on_noise, region) if inclusion.sampled else np.arange(0)
            H[:, -1] -= inclusion.noise_support(on_noise)
            H[kept] = np.eye(H.shape[1])[-1]
        return H

    def _kept_by_region(self, H: Floats, on_noise: Floats, region: Ints) -> Ints:
        """The rows `a z + n v <= b` that hold whenever z + v is in the region, by `a (z + v) + (n - a) v <= b`.

        So a saturated law keeps its limits, and the range of a delayed or previous input, whatever the noise.
        """
        inclusion, a = self.partition.inclusion, H[:, :-1]
        rest = inclusion.noise_support(on_noise - a)
        at = np.flatnonzero(rest < _MEASURED * inclusion.noise_support(on_noise))
        most = H[at, -1] - rest[at] + self.partition.tolerance / 2
        return np.asarray(at[maximise(self.partition.regions, a[at], region[at], floor=most).value <= most])

    def preimages(self, targets: Polytopes, region: Ints) -> Polytopes:
        """The states that the law of `region[k]` surely takes into target k. Rows are not normalised."""
        count = self.vertices
        vertex = np.tile(np.arange(count), len(targets.H))
        H = self.preimage_rows(targets.H.repeat(count, axis=0), region[targets.owner].repeat(count), vertex)
        return Polytopes(H, targets.rows * count)

    @cached_property
    def laws(self) -> Laws:
        inclusion, n = self.partition.inclusion, self.partition.states
        A, a, N = (part[self.region] for part in (inclusion.A, inclusion.a, inclusion.N))
        a = a + N @ inclusion.noise.mean(axis=1)
        spreads = (N * np.ptp(inclusion.noise, axis=1) / 2).reshape(-1, n, n)
        return Laws(A.reshape(-1, n, n), a.reshape(-1, n), spreads if spreads.any() else None)

    @cached_property
    def law_areas(self) -> Polytopes:
        """One for each law, a little wider than where the checker tries it in continuous time."""
        radii = inscribed_balls(self.areas)[1][self.areas.owner]
        reach = 1.5 * np.minimum(CRACKS * self.partition.tolerance, CLEARANCE * radii)
        return self.areas.inflate(reach).take(np.arange(len(self)).repeat(self.vertices))

    def outflow(self, normals: Floats, law: Ints) -> tuple[Floats, Floats]:
        """The slope and the offset of the largest `normals[k] @ derivative` under `law[k]`."""
        area, vertex = np.divmod(law, self.vertices)
        rows = self.preimage_rows(np.c_[normals, np.zeros(len(law))], self.region[area], vertex)
        return rows[:, :-1], -rows[:, -1]

    def pushes(self, normals: Floats, laws: Ints) -> Floats:
        """(k, m): the largest `normals[k] @ w` under `laws[i]` is in column `i % m`. No area's laws are left out."""
        count, summands = self.vertices, self.partition.inclusion.summands
        found = supports(summands, normals, self.region[laws[::count] // count], count)
        return found.reshape(len(normals), found.shape[1] * count)

    @property
    def listable(self) -> bool:
        """Whether the `extremes` are few enough to list."""
        noisy = 0 if self.laws.spreads is None else int(self.laws.spreads.any(axis=(0, 1)).sum())
        combinations = prod(points.shape[2] for points in self.partition.inclusion.summands)
        return combinations << noisy <= _MOST_EXTREMES

    @cached_property
    def extremes(self) -> tuple[Ints, Floats]:
        """Laws, in order, and offsets to use in place of their `a`. The derivatives lie in the hull of these."""
        (_, a, spreads), n = self.laws, self.partition.states
        area, vertex = np.divmod(np.arange(len(a)), self.vertices)
        terms = [points[self.region[area], vertex] for points in self.partition.inclusion.summands]
        if spreads is not None:
            signs = product(*([-1, 1] if spreads[:, :, j].any() else [0] for j in range(n)))
            terms.append(np.array(list(signs)) @ spreads.transpose(0, 2, 1))
        offsets = a[:, None]
        for points in terms:
            offsets = (offsets[:, :, None] + points[:, None]).reshape(len(a), -1, n)
        # A point is a vertex if its row in the polar set is not redundant. The scale keeps that set in the LPs' box.
        centred = offsets - offsets.mean(axis=1, keepdims=True)
        size = np.abs(centred).max(axis=(1, 2), keepdims=True) + 0 * centred[:, :, :1]
        inner = redundant_rows(Polytopes.uniform(np.concatenate([centred, size / 1e4], axis=2)).normalise())
        vertices = ~inner.reshape(offsets.shape[:2])
        vertices[:, 0] |= ~vertices.any(axis=1)
        return np.nonzero(vertices)[0], offsets[vertices]


def unit_rows(H: Floats) -> Floats:
    """Where a law is flat across a row, the preimage's normal is rounding residue: keep its offset in bounds."""
    unit, far = Polytopes(H, np.array([len(H)])).normalise(), 2 * BOX * H.shape[1]
    return np.column_stack([unit.A, unit.b.clip(-far, far)])


def _beyond(rows: Floats, distance: Floats | float) -> Floats:
    return np.column_stack([-rows[:, :-1], -rows[:, -1] - distance])


def _measured_in(partition: Partition, polytopes: Polytopes) -> Polytopes:
    """Polytopes that hold each state which can be measured within a member."""
    inclusion = partition.inclusion
    return polytopes.inflate(inclusion.noise_support(-polytopes.A)) if inclusion.noise.any() else polytopes


def _contested_areas(exploration: Exploration, most: int) -> Areas:
    """Where each law may have the least cost. Planes bound a curved boundary more tightly where that matters."""
    partition, safe = exploration.partition, exploration.guides[:1000]
    reference = Reference(partition.problem, partition.frame)
    areas, acting = unbeaten(reference, reference.regions), exploration.simulator.acting(safe)
    law = partition.problem.closed_loop.region[partition.number]  # No cost chooses between a plant's modes.
    fatal: dict[int, Ints] = {}  # for each region, the safe states that its law would lose
    while partition.costs and partition.costs.H.any():
        endangered = np.zeros((len(safe), len(areas)), dtype=bool)
        within = (areas.polytopes.excess(safe) < 0) & (law[acting, None] != law[areas.region])
        for region in np.unique(areas.region[within.any(axis=0)]).tolist():
            if region not in fatal:
                inside = np.flatnonzero(partition.regions.excess_in(safe, np.full(len(safe), region)) < 0)
                images = partition.at(safe[inside], np.full(len(inside), region))
                fatal[region] = inside[~exploration.simulator.run(images).stays]
            endangered[np.ix_(fatal[region], areas.region == region)] = True
        endangered &= within
        coarse = np.asarray(endangered.any(axis=0))
        if endangered.any(axis=1).sum() <= _HARMLESS * len(safe) or len(areas) + coarse.sum() > most:
            break
        areas = areas.take(~coarse).join(unbeaten(reference, areas.take(coarse), halve=True))
    return areas
