"""The stages by which a disturbed linear loop's states approach its minimal robust invariant set.

That set is the sum over k of `A^k W`, or the integral of `e^(At) W`.
"""

from collections.abc import Iterator

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.checker.leap import leap
from mptbridge.checker.patches import Patches
from mptbridge.checker.settling import Stage
from mptbridge.geometry.batch_lp import drop_redundant
from mptbridge.geometry.tolerances import FLAT
from mptbridge.questions.extent import unit
from mptbridge.questions.home import Home
from mptbridge.questions.minkowski import facets

PAD = 20 * FLAT  # beyond each bound, since the checker's LPs may end a little higher
_FACETS_EXCESS, _TAIL_EXCESS = 0.01, 0.002  # of the volume. With rounding and sampling errors, below 2%
_MOST_STEPS = 5000
_MOST_NUMBERS = 3e6  # in a chain of single steps
_MANY_FACETS = 3000  # for a stage that LPs prove, or where the excess is out of reach
_MOST_FACETS, _MOST_STATES = 60_000, 5  # each further state takes some ten times as many


def leaps(patches: Patches, home: Home) -> Iterator[Stage]:
    """Ever tighter choices for one last stage, where only the home law acts. None if the loop is too slow."""
    kept, (flow, interval) = drop_redundant(patches.known).H, _flow(home)
    most = _MOST_FACETS if len(flow) <= _MOST_STATES else _MANY_FACETS
    for normals, reach in _facet_choices(patches, home, most):
        if not (steps := _steps_needed(patches, home, normals, reach)):
            return
        normals = unit(normals @ home.offsets)
        if np.isfinite(ends := leap(patches, normals, interval * steps) + PAD).all():
            yield Stage(np.r_[kept, np.c_[normals, ends]], 0.0, interval * steps)


def single_steps(patches: Patches, home: Home) -> Iterator[Stage]:
    """For a sampled loop with further laws. If the facets c are wanted at the end, `c A` are needed a step earlier."""
    if patches.reference.problem.inclusion.vertices > 1:
        return
    if not (found := next(_facet_choices(patches, home, _MANY_FACETS), None)):
        return
    normals, kept, flow = found[0], drop_redundant(patches.known).H, _flow(home)[0]
    if (steps := _steps_needed(patches, home, *found)) * normals.size > _MOST_NUMBERS:
        return
    for left in reversed(range(steps)):
        rows = unit(normals @ np.linalg.matrix_power(flow, left) @ home.offsets)
        stage = Stage(np.r_[kept, np.c_[rows, patches.reach(rows, 1.0).bound + PAD]], 1.0, 1.0)
        yield stage
        patches = patches.within(stage.polytope)


def _flow(home: Home) -> tuple[Floats, float]:
    """The map of the moving states in one step, and the time that it takes."""
    if home.sampled:
        return home.block + np.eye(len(home.block)), 1.0
    from scipy.linalg import expm

    rates = np.linalg.eigvals(home.block)
    interval = max(0.05 / np.abs(rates).max(), 15 / _MOST_STEPS / -rates.real.max())
    return expm(home.block * interval), float(interval)


def _facet_choices(patches: Patches, home: Home, most: int) -> Iterator[tuple[Floats, Floats]]:
    """Normals and the minimal set's reach along them: the last, and before it one to fall back on if time runs out."""
    laws, n, (flow, interval) = patches.reference.laws(np.array([home.region])), len(home.moving), _flow(home)
    noise = [np.array([column, -column]) for column in laws.A[home.region, 0, :, n:].T]
    summands = [*(points[home.region, 0] for points in laws.summands), *noise]
    summands = [interval * (points - points.mean(axis=0)) @ home.offsets.T for points in summands]
    summands, powers = [points for points in summands if points.any()], [np.eye(len(flow))]
    while len(powers) < _MOST_STEPS and np.abs(powers[-1]).max() > 1e-6:
        powers.append(powers[-1] @ flow)
    if np.abs(powers[-1]).max() > 1e-3 or not summands:
        return
    fallback = False
    for found in facets([points @ np.swapaxes(powers, 1, 2) for points in summands], _FACETS_EXCESS):
        if len(found[0]) >= most:
            break
        if len(found[0]) >= _MANY_FACETS and not fallback:
            fallback = True
            yield found
    yield found


def _steps_needed(patches: Patches, home: Home, normals: Floats, reach: Floats) -> int:
    """After which the start no longer matters; 0 if that takes too many."""
    (lower, upper), flow = patches.box, _flow(home)[0]
    half, allowed = np.abs(home.offsets) @ (upper - lower) / 2, _TAIL_EXCESS / len(flow) * reach
    every = len(normals) // 500 + 1  # a sample will do
    normals, allowed = normals[::every], allowed[::every]
    for steps in range(1, _MOST_STEPS + 1):
        if (np.abs(normals := normals @ flow) @ half <= allowed).all():
            return steps
    return 0
