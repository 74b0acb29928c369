"""Proof that the states of a final set tend to one equilibrium, or to one for each value of the constant states."""

from typing import NamedTuple

import numpy as np

from mptbridge.arrays import Floats, lengths
from mptbridge.checker.bounds import EPSILON, boxed, upper_bounds
from mptbridge.checker.patches import Patches
from mptbridge.checker.verdict import Refuted
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import BOX
from mptbridge.model.frame import CRACKS

_AMPLIFIED = 1e4  # times the rows' tolerance: the most that rounding in the data may keep a state from rest


class Lyapunov(NamedTuple):
    """The moving states are `e` from `steady @ [constant states; 1]`. With a `step` of 0 the function is
    `|shape @ e|`. Else it is the largest entry of `shape @ e`, and the proof looks ahead by that step."""

    steady: Floats
    shape: Floats
    step: float = 0.0


class _Laws(NamedTuple):
    """e changes by `change[i] @ e` and by at most `residue[i]` more in each entry. `error[i]` is that of the matrix."""

    change: Floats  # (r, P, k, k)
    residue: Floats  # (r, P, k)
    error: Floats


def prove_convergence(patches: Patches, lyapunov: Lyapunov) -> float:
    """Returns how far from the equilibrium rounding in the data may leave a state, in the user's units."""
    patches = patches.inhabited()
    reference, moving = patches.reference, patches.moving
    maps, k = reference.laws(patches.region), int(moving.sum())
    if not k or lyapunov.steady.shape != (k, len(moving) - k + 1) or lyapunov.shape.shape[1:] != (k,):
        raise Refuted("the Lyapunov function is not one of the states that move")
    if reference.noise or any(points[np.unique(patches.region)].any() for points in maps.summands):
        raise Refuted("convergence is claimed under a disturbance or noise")
    # The equilibrium, as a map of [constant states; 1].
    resting = np.zeros((len(moving), len(moving) - k + 1))
    resting[moving], resting[~moving, :-1] = lyapunov.steady, np.eye(len(moving) - k)
    regions, sampled = np.unique(patches.region), reference.sampled
    change = (maps.A[regions] - sampled * np.eye(len(moving)))[:, :, moving]
    drift = change @ resting
    drift[..., -1] += maps.a[regions][:, :, moving]
    sizes = np.r_[np.full(len(moving) - k, BOX), 1]
    error = maps.error[regions] + EPSILON
    rounding = error[:, None, None] * (1 + (np.abs(resting) @ sizes).max())
    laws = _Laws(change[..., moving], np.abs(drift) @ sizes + rounding, error)

    if lyapunov.step:
        distance = _by_polytope(patches, laws, lyapunov, resting)
    else:
        distance = _by_ellipsoid(laws, lyapunov.shape, sampled=sampled)
        if len(regions) * maps.vertices == 1:
            return 0.0  # a stable law has an exact equilibrium, wherever rounding puts it
    # A continuous law whose kink is stored a crack away from the equilibrium misses it by so much, and no more.
    place = reference.frame.points_out(np.array([resting[:, -1]]))
    extent = np.abs(place) + np.abs(resting[:, :-1]).sum(axis=1) * reference.frame.scale
    crack = CRACKS * reference.tolerances(Polytopes.boxes(-extent, extent))[: len(moving)]
    shared = (np.abs(drift) @ sizes <= (np.abs(change) @ crack).max(axis=(0, 1)) + 10 * rounding).all()
    if not (shared and distance <= _AMPLIFIED * max(reference.regions.tolerance.max(), reference.rounding)):
        raise Refuted("the laws in the final set do not share the equilibrium")
    return float(distance * reference.frame.scale[moving].max())


def _by_ellipsoid(laws: _Laws, shape: Floats, *, sampled: bool) -> float:
    """Every law shrinks `|shape @ e|` at some rate, but for its residue."""
    sizes = np.linalg.svd(shape, compute_uv=False)
    if len(shape) != shape.shape[1] or not sizes[-1] > 1e-6 * sizes[0]:
        raise Refuted("the Lyapunov function is not positive")
    similar, k, condition = shape @ laws.change @ np.linalg.inv(shape), len(shape), sizes[0] / sizes[-1]
    if sampled:
        rates = 1 - np.linalg.norm(similar + np.eye(k), 2, axis=(2, 3))
    else:
        rates = -np.linalg.eigvalsh(similar + similar.swapaxes(2, 3))[..., -1] / 2
    rates -= 2 * k * condition * (laws.error[:, None] + condition * EPSILON * np.abs(laws.change).max())
    if not (rates > 0).all():
        raise Refuted("the Lyapunov function does not fall under every law in the final set")
    return float(1.01 * condition * (lengths(laws.residue) / rates).max())


def _by_polytope(patches: Patches, laws: _Laws, lyapunov: Lyapunov, resting: Floats) -> float:
    """Each law need shrink `V = max(shape @ e)` only on the cone that its area has at the equilibrium.

    Wherever V is at least `least`, e / V lies in the unit ball of V, and within `opening` of that cone.
    """
    reference, (shape, step), moving = patches.reference, lyapunov[1:], patches.moving
    k, sampled = shape.shape[1], reference.sampled
    ball = Polytopes.of([np.c_[shape, np.ones(len(shape))]], k).normalise().inflate(EPSILON)
    radius = np.abs(boxed(ball)[1:]).max()
    if not (radius < BOX * 0.9 and step >= sampled and step > 0):
        raise Refuted("the Lyapunov function is not positive")
    areas, area = patches.whole.factors[0]
    area, first = np.unique(area, return_index=True)
    areas, law = areas.take(area), np.searchsorted(np.unique(patches.region), patches.region[first])
    # On the area, `a e <= room` for each row. Those that pass through the equilibrium make the cone.
    slopes = areas.A @ resting
    room = (
        areas.b - slopes[:, -1] + BOX * np.abs(slopes[:, :-1]).sum(axis=1) + EPSILON * np.abs(resting).sum()
    )
    tight = room < 2 * reference.regions.union.allowed.max() + 10 * reference.rounding
    grid = np.indices((len(areas), laws.change.shape[1], len(shape))).reshape(3, -1)
    ahead = shape[grid[2]] + step * (shape @ laws.change)[law[grid[0]], grid[1], grid[2]]
    size = np.abs(shape).sum(axis=1).max()
    rounding = size * BOX * k * (step * laws.error.max() + EPSILON)
    for opening in radius * 0.25 ** np.arange(2, 7):
        cones = Polytopes(np.c_[areas.A[:, moving], np.full(len(room), opening)], areas.rows).keep_rows(tight)
        rate = (1 - upper_bounds(cones.intersect(ball), ahead, grid[0])[0].max() - rounding) / step
        if rate > 0:
            least, push = room[tight].max(initial=0) / opening, size * laws.residue.max()
            # One step from below `least` may still multiply V by the law's gain.
            gain = 1 + sampled * size * radius * (
                np.abs(laws.change).sum(axis=3).max() + k * laws.error.max()
            )
            return float(
                1.01 * radius * np.sqrt(k) * (gain * least + push / min(rate, 1 if sampled else rate))
            )
    raise Refuted("the Lyapunov function does not fall under every law in the final set")
