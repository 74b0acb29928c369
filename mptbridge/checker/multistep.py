"""Proven bounds on where the states are after many steps at once: under one law, or under each sequence of laws."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil, factorial

import numpy as np

from mptbridge.arrays import Floats, Ints, apply, dot, lengths
from mptbridge.checker.bounds import EPSILON, maybe_inhabited, row_blocks
from mptbridge.checker.maps import Maps
from mptbridge.checker.patches import Patches
from mptbridge.clock import tick
from mptbridge.geometry.batch_lp import drop_redundant
from mptbridge.geometry.polytopes import Intersections, Polytopes
from mptbridge.geometry.tolerances import BOX

_TURN = 0.025  # the norm of A times the length of one interval
_MOST_INTERVALS = 400_000
_SAME_LAW = 1e-7  # laws that differ by less count as one, with the difference as an error
MOST_STEPS = 128
_MOST_PAIRS = 1_000_000  # of a sequence and an area at one step, for memory's sake


def sole_law(patches: Patches) -> tuple[int, float] | None:
    """A region whose law and disturbance set are those of every patch, and the error within which they are."""
    regions = np.unique(patches.inhabited().region)
    laws = patches.reference.laws(regions)
    if laws.vertices != 1 or not len(regions):
        return None
    A, a = laws.A[regions, 0], laws.a[regions, 0]
    apart = (BOX * np.abs(A - A[0]).sum(axis=2) + np.abs(a - a[0])).sum(axis=1).max()
    for points in laws.summands:
        apart += np.abs(points[regions] - points[regions[0]]).sum(axis=3).max()
    return (int(regions[0]), float(apart + laws.error[regions].max())) if apart <= _SAME_LAW else None


def bounds_under_one_law(patches: Patches, normals: Floats, duration: float) -> Floats:
    """Bounds on `c z(T)` for each normal c; inf unless one law `A z + a + w` acts throughout.

    That is `c A^T z(0)` plus the sum of `c A^k (a + w)`, or `c e^(AT) z(0)` plus the integral of `c e^(At) (a + w)`.
    """
    if not (found := sole_law(patches)):
        return np.full(len(normals), np.inf)
    (region, error), laws, n = found, patches.reference.laws(patches.region), normals.shape[1]
    A, on_noise = np.split(laws.A[region, 0], [n], axis=1)
    sampled = patches.reference.sampled
    if not (count := duration if sampled else duration * np.linalg.norm(A, 2) / _TURN) < _MOST_INTERVALS:
        return np.full(len(normals), np.inf)
    count = max(1, ceil(count))
    interval, (lower, upper) = duration / count, patches.box
    middle, half = (lower + upper) / 2, (upper - lower) / 2 + 2 * EPSILON
    # About the middle of the box, all but `A z` lies in the sum of the hulls of these points.
    pushes = [(A @ middle + laws.a[region, 0] - sampled * middle)[None]]
    pushes += [points[region, 0] for points in laws.summands] + [
        np.array([column, -column]) for column in on_noise.T
    ]
    if sampled:
        flow, weights, bend = A, np.r_[np.ones(count), 0], 0.0
    else:
        # Within an interval c e^(At) is near its chord, along which the support is convex: so below the trapezoid.
        flow = sum((np.linalg.matrix_power(A * interval, k) / factorial(k) for k in range(1, 12)), np.eye(n))
        weights, bend = interval * np.r_[0.5, np.ones(count - 1), 0.5], _TURN**2 / 7

    total, travelled, ahead = np.zeros(len(normals)), np.zeros(len(normals)), normals.T
    for k, weight in enumerate(weights):
        tick()
        ahead = flow.T @ ahead if k else ahead
        total += weight * sum((points @ ahead).max(axis=0) for points in pushes)
        travelled += lengths(ahead.T)
    largest = sum(lengths(points).max() for points in pushes)
    chords = interval * (largest * (bend + count * EPSILON) + 3 * error + sampled * n * BOX * EPSILON)
    products = 10 * n * EPSILON * np.abs(flow).max(initial=1) * lengths(half)
    errors = travelled * (chords + products) + 10 * n * EPSILON
    return np.asarray(normals @ middle + half @ np.abs(ahead) + total + errors)


@dataclass(frozen=True, eq=False)
class ModeSequences(Patches):
    """Each state of interest lies in some patch k, from which the `steps` take it to `A[k] z + a[k]` but for rounding.

    So `reach`, with a step of 1, bounds where the states are after all those steps.

    Rounding adds up as a sum of k terms `F E u` with `|u| <= 1`, where E is diagonal and F is the product of the later
    laws. Along c that is at most `sqrt(k c' G c)`, for the Gramian G, which is the sum of the `F E E' F'`.
    """

    A: Floats  # (k, n, n)
    a: Floats  # (k, n)
    gramians: Floats  # (k, n, n)
    steps: int

    def extended(self, areas: Polytopes, laws: Maps) -> "ModeSequences":
        """One step more, in which law `laws.law[j]` may act in area j."""
        before, area = np.indices((len(self.whole), len(areas))).reshape(2, -1)
        blocks = row_blocks(areas.rows[area] + self.whole.rows[before])
        found = [self._entering(before[block], areas.take(area[block])) for block in blocks]
        kept = np.concatenate([block.start + at for block, (at, _) in zip(blocks, found, strict=True)])
        before, law, n = before[kept], laws.law[area[kept]], areas.dimension
        A, a = laws.A[law, 0], laws.a[law, 0]
        errors = laws.error[law, None] + EPSILON * (apply(np.abs(A), self._sizes[before]) + np.abs(a))
        # The second term is for the rounding of the Gramian itself.
        added = n * (errors**2 + 2 * EPSILON * apply(np.abs(A), self._deviations[before]) ** 2)
        return replace(
            self,
            whole=Intersections.of(Polytopes.join(*(members for _, members in found))),
            region=np.arange(len(kept)),
            A=A @ self.A[before],
            a=apply(A, self.a[before]) + a,
            gramians=A @ self.gramians[before] @ A.swapaxes(1, 2) + added[:, None] * np.eye(n),
            steps=self.steps + 1,
        )

    def _entering(self, before: Ints, areas: Polytopes) -> tuple[Ints, Polytopes]:
        """The pairs of a sequence and an area for which some states may be in that area by now, and those states."""
        each, normals, n = before[areas.owner], areas.A, areas.dimension
        square = dot(normals, apply(self.gramians[each], normals))
        square += 2 * EPSILON * dot(np.abs(normals), self._deviations[each]) ** 2
        rounding = 2 * EPSILON * (dot(np.abs(normals), self._sizes[each]) + np.abs(areas.b))
        rows = areas.inflate(1.01 * np.sqrt(self.steps * square) + rounding)
        rows = rows.preimage(self.A[before], self.a[before])
        ends = self._extremes[0].clip(-BOX, BOX)[each]
        middle, half = (ends[:, n:] - ends[:, :n]) / 2, (ends[:, n:] + ends[:, :n]) / 2
        height, spread = dot(rows.A, middle) - rows.b, dot(np.abs(rows.A), half) + rounding
        at = np.flatnonzero(~np.logical_or.reduceat(height > spread, rows.starts))
        rows = rows.keep_rows(height > -spread).take(at).normalise()
        members = self.whole.take(before[at]).stacked().intersect(rows)
        inhabited = maybe_inhabited(Intersections.of(members).intersect(self.known, 0 * at))
        return at[inhabited], drop_redundant(members.take(inhabited))

    @cached_property
    def _laws(self) -> Maps:
        error = np.sqrt(self.steps) * lengths(self._deviations) + EPSILON * self._sizes.sum(axis=1)
        return Maps(self.A[:, None], self.a[:, None], error, self.region)

    @cached_property
    def _sizes(self) -> Floats:
        """(k, n): bounds on the terms of each map's value."""
        return np.asarray(BOX * np.abs(self.A).sum(axis=2) + np.abs(self.a))

    @cached_property
    def _deviations(self) -> Floats:
        return np.asarray(np.sqrt(np.einsum("kii->ki", self.gramians)))


def mode_sequences(patches: Patches) -> Iterator[ModeSequences]:
    """Those after each further step, for as long as they fit in memory. None under any uncertainty."""
    patches = patches.inhabited()
    reference, n, (areas, area) = patches.reference, len(patches.moving), patches.whole.factors[0]
    area, first = np.unique(area, return_index=True)
    areas, laws = areas.take(area), reference.laws(patches.region[first])
    if not reference.sampled or reference.noise or not laws.single_valued:
        return
    start, zero = Intersections.of(Polytopes.boxes(*patches.box)), np.zeros((1, n, n))
    found = ModeSequences(
        reference, start, np.arange(1), patches.known, patches.moving, zero + np.eye(n), zero[:, 0], zero, 0
    )
    while found.steps < MOST_STEPS and 0 < len(found.whole) * len(areas) <= _MOST_PAIRS:
        yield (found := found.extended(areas, laws))
