"""The stages by which a disturbed linear loop's states approach its minimal robust invariant set.

That set is the sum over k of `A^k W`, or the integral of `e^(At) W`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mptbridge.arrays import Floats, Mask
from mptbridge.checker.leap import leap
from mptbridge.checker.patches import Patches
from mptbridge.checker.settling import Stage
from mptbridge.geometry.batch_lp import drop_redundant
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import FLAT
from mptbridge.questions.extent import unit
from mptbridge.questions.minkowski import facets
from mptbridge.simulation.quick import QuickSimulator, lyapunov_root

PAD = 20 * FLAT  # beyond each bound, since the checker's LPs may end a little higher
_FACETS_EXCESS, _TAIL_EXCESS = 0.01, 0.002  # of the volume. With rounding and sampling errors, below 2%
_MOST_STEPS = 5000
_MOST_NUMBERS = 3e6  # in a chain of single steps
_MANY_FACETS = 3000  # for a stage that LPs prove, or where the excess is out of reach
_MOST_FACETS, _MOST_STATES = 60_000, 5  # each further state takes some ten times as many


@dataclass(frozen=True, eq=False)
class LocalLaw:
    """The linear law that acts around a stable equilibrium, in the checker's coordinates."""

    region: int
    change: Floats  # (n, n): gives the derivative, or the change in one step
    moving: Mask
    steady: Floats  # as in `Lyapunov`
    sampled: bool

    @staticmethod
    def of(patches: Patches, pieces: Polytopes, simulator: QuickSimulator) -> "LocalLaw | None":
        """That of the stable equilibrium which lies deepest in the `pieces`, which are in the user's coordinates."""
        reference, partition, found = patches.reference, simulator.partition, simulator.equilibria
        found = found.take(
            found.stable & np.isin(partition.number[found.region], reference.number[patches.region])
        )
        if not len(found) or not (moving := patches.moving).any():
            return None
        excess = partition.frame.every_row_in(pieces).locate(found.points)[1]
        region = int((reference.number == partition.number[found.region[excess.round(6).argmin()]]).argmax())
        change = reference.A[region] - partition.sampled * np.eye(len(moving))
        constants = np.c_[change[:, ~moving], reference.a[region]][moving]
        steady = -np.linalg.solve(change[np.ix_(moving, moving)], constants)
        return LocalLaw(region, change, moving, steady, partition.sampled)

    @property
    def block(self) -> Floats:
        return self.change[np.ix_(self.moving, self.moving)]

    @cached_property
    def offsets(self) -> Floats:
        """(k, n): `offsets @ z - steady[:, -1]` is how far the moving states are from their steady values."""
        rows = np.eye(len(self.moving))[self.moving]
        rows[:, ~self.moving] = -self.steady[:, :-1]
        return rows

    @cached_property
    def root(self) -> Floats:
        return lyapunov_root(self.block, sampled=self.sampled)

    @cached_property
    def rounding_map(self) -> Floats:
        """T, for which the angles between the `normal @ T` are those in which the law's level sets are round."""
        return np.linalg.inv(np.r_[self.root @ self.offsets, np.eye(len(self.moving))[~self.moving]])

    def best_step(self) -> float:
        """The h for which `z + h * change` contracts most."""
        rates = np.linalg.eigvals(self.block)
        steps = 0.8 ** np.arange(60) / np.abs(rates).min()
        return float(steps[np.abs(1 + steps[:, None] * rates).max(axis=1).argmin()])


def leaps(patches: Patches, local: LocalLaw) -> Iterator[Stage]:
    """Ever tighter choices for one last stage, where only the local law acts. None if the loop is too slow."""
    kept, (flow, interval) = drop_redundant(patches.known).H, _flow(local)
    most = _MOST_FACETS if len(flow) <= _MOST_STATES else _MANY_FACETS
    for normals, reach in _facet_choices(patches, local, most):
        if not (steps := _steps_needed(patches, local, normals, reach)):
            return
        normals = unit(normals @ local.offsets)
        if np.isfinite(ends := leap(patches, normals, interval * steps) + PAD).all():
            yield Stage(np.r_[kept, np.c_[normals, ends]], 0.0, interval * steps)


def single_steps(patches: Patches, local: LocalLaw) -> Iterator[Stage]:
    """For a sampled loop with further laws. If the facets c are wanted at the end, `c A` are needed a step earlier."""
    if patches.reference.problem.inclusion.vertices > 1:
        return
    if not (found := next(_facet_choices(patches, local, _MANY_FACETS), None)):
        return
    normals, kept, flow = found[0], drop_redundant(patches.known).H, _flow(local)[0]
    if (steps := _steps_needed(patches, local, *found)) * normals.size > _MOST_NUMBERS:
        return
    for left in reversed(range(steps)):
        rows = unit(normals @ np.linalg.matrix_power(flow, left) @ local.offsets)
        stage = Stage(np.r_[kept, np.c_[rows, patches.reach(rows, 1.0).bound + PAD]], 1.0, 1.0)
        yield stage
        patches = patches.within(stage.polytope)


def _flow(local: LocalLaw) -> tuple[Floats, float]:
    """The map of the moving states in one step, and the time that it takes."""
    if local.sampled:
        return local.block + np.eye(len(local.block)), 1.0
    from scipy.linalg import expm

    rates = np.linalg.eigvals(local.block)
    interval = max(0.05 / np.abs(rates).max(), 15 / _MOST_STEPS / -rates.real.max())
    return expm(local.block * interval), float(interval)


def _facet_choices(patches: Patches, local: LocalLaw, most: int) -> Iterator[tuple[Floats, Floats]]:
    """Normals and the minimal set's reach along them: the last, and before it one to fall back on if time runs out."""
    laws, n, (flow, interval) = (
        patches.reference.laws(np.array([local.region])),
        len(local.moving),
        _flow(local),
    )
    noise = [np.array([column, -column]) for column in laws.A[local.region, 0, :, n:].T]
    summands = [*(points[local.region, 0] for points in laws.summands), *noise]
    summands = [interval * (points - points.mean(axis=0)) @ local.offsets.T for points in summands]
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


def _steps_needed(patches: Patches, local: LocalLaw, normals: Floats, reach: Floats) -> int:
    """After which the start no longer matters; 0 if that takes too many."""
    (lower, upper), flow = patches.box, _flow(local)[0]
    half, allowed = np.abs(local.offsets) @ (upper - lower) / 2, _TAIL_EXCESS / len(flow) * reach
    every = len(normals) // 500 + 1  # a sample will do
    normals, allowed = normals[::every], allowed[::every]
    for steps in range(1, _MOST_STEPS + 1):
        if (np.abs(normals := normals @ flow) @ half <= allowed).all():
            return steps
    return 0
