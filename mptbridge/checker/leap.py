"""Proven bounds on where one affine law takes a set, with any disturbance and noise, over any duration."""

from math import ceil, factorial

import numpy as np

from mptbridge.arrays import Floats, lengths
from mptbridge.checker.bounds import EPSILON
from mptbridge.checker.patches import Patches
from mptbridge.clock import tick
from mptbridge.geometry.tolerances import BOX

_TURN = 0.025  # the norm of A times the length of one interval
_MOST_INTERVALS = 400_000
_SAME_LAW = 1e-7  # laws that differ by less count as one, with the difference as an error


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


def leap(patches: Patches, normals: Floats, duration: float) -> Floats:
    """Bounds on `c z(T)` for each normal c; inf unless one law `A z + a + w` acts throughout.

    That is `c A^T z(0)` plus the sum of `c A^k (a + w)`, or `c e^(AT) z(0)` plus the integral of `c e^(At) (a + w)`.
    """
    if not (found := sole_law(patches)):
        return np.full(len(normals), np.inf)
    (region, error), laws, n = found, patches.reference.laws(patches.region), normals.shape[1]
    A, on_noise = np.split(laws.A[region, 0], [n], axis=1)
    sampled = patches.reference.problem.time == "discrete"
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
