"""The stages by which a disturbed linear loop's states approach its minimal robust invariant set.

That set is the Minkowski sum over k of `A^k W`, or the integral of `e^(At) W`. Along a ray u, such a sum ends at the
least `h(c) / (c u)` over all normals c, where h is its support function. So random rays measure the excess volume of a
polytope around it, and where that is largest, the best c becomes a facet.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mptbridge.arrays import Floats, Ints, Mask, blocks, dot, lengths
from mptbridge.checker.multistep import bounds_under_one_law
from mptbridge.checker.patches import Patches
from mptbridge.checker.settling import Stage
from mptbridge.clock import tick
from mptbridge.geometry.batch_lp import drop_redundant
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import FLAT
from mptbridge.questions.extent import ray_exits, unit
from mptbridge.simulation.quick import QuickSimulator, lyapunov_root

PAD = 20 * FLAT  # beyond each bound, since the checker's LPs may end a little higher
_FACETS_EXCESS, _TAIL_EXCESS = 0.01, 0.002  # of the volume. With rounding and sampling errors, below 2%
_MOST_STEPS = 5000
_MOST_NUMBERS = 3e6  # in a chain of single steps
_MANY_FACETS = 3000  # for a stage that LPs prove, or where the excess is out of reach
_MOST_FACETS, _MOST_STATES = 60_000, 5  # each further state takes some ten times as many
_TERMS = 400  # of each summand that guide the choice; the small ones are sampled
_CURVATURE_POINTS = 500  # only the speed of descent depends on these
_ROUNDS = 12  # of reweighting for each ray
_LEAST_RAYS, _MOST_RAYS = 1000, 6000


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
            found.stable & np.isin(partition.number[found.region], reference.scaled.number[patches.region])
        )
        if not len(found) or not (moving := patches.moving).any():
            return None
        excess = partition.frame.every_row_in(pieces).locate(found.points)[1]
        region = int(
            (reference.scaled.number == partition.number[found.region[excess.round(6).argmin()]]).argmax()
        )
        change = reference.scaled.nominal_A[region] - partition.sampled * np.eye(len(moving))
        constants = np.c_[change[:, ~moving], reference.scaled.nominal_a[region]][moving]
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

    @cached_property
    def flow(self) -> tuple[Floats, float]:
        """The map of the moving states in one step, and the time that it takes."""
        if self.sampled:
            return self.block + np.eye(len(self.block)), 1.0
        from scipy.linalg import expm

        rates = np.linalg.eigvals(self.block)
        interval = max(0.05 / np.abs(rates).max(), 15 / _MOST_STEPS / -rates.real.max())
        return expm(self.block * interval), float(interval)

    def best_step(self) -> float:
        """The h for which `z + h * change` contracts most."""
        rates = np.linalg.eigvals(self.block)
        steps = 0.8 ** np.arange(60) / np.abs(rates).min()
        return float(steps[np.abs(1 + steps[:, None] * rates).max(axis=1).argmin()])


def exact_stages(patches: Patches, local: LocalLaw) -> Iterator[Stage]:
    """Ever tighter choices for one last stage, where only the local law acts. None if the loop is too slow."""
    kept, (flow, interval) = drop_redundant(patches.known).H, local.flow
    most = _MOST_FACETS if len(flow) <= _MOST_STATES else _MANY_FACETS
    for normals, reach in _facet_choices(patches, local, most):
        if not (steps := _steps_needed(patches, local, normals, reach)):
            return
        normals = unit(normals @ local.offsets)
        if np.isfinite(ends := bounds_under_one_law(patches, normals, interval * steps) + PAD).all():
            yield Stage(np.r_[kept, np.c_[normals, ends]], 0.0, interval * steps)


def single_steps(patches: Patches, local: LocalLaw) -> Iterator[Stage]:
    """For a sampled loop with further laws. If the facets c are wanted at the end, `c A` are needed a step earlier."""
    if patches.reference.problem.inclusion.vertices > 1:
        return
    if not (found := next(_facet_choices(patches, local, _MANY_FACETS), None)):
        return
    normals, kept, flow = found[0], drop_redundant(patches.known).H, local.flow[0]
    if (steps := _steps_needed(patches, local, *found)) * normals.size > _MOST_NUMBERS:
        return
    for left in reversed(range(steps)):
        rows = unit(normals @ np.linalg.matrix_power(flow, left) @ local.offsets)
        stage = Stage(np.r_[kept, np.c_[rows, patches.reach(rows, 1.0).bound + PAD]], 1.0, 1.0)
        yield stage
        patches = patches.within(stage.polytope)


def _facet_choices(patches: Patches, local: LocalLaw, most: int) -> Iterator[tuple[Floats, Floats]]:
    """Normals and the minimal set's reach along them: the last, and before it one to fall back on if time runs out."""
    laws, n = patches.reference.laws(np.array([local.region])), len(local.moving)
    flow, interval = local.flow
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
    (lower, upper), flow = patches.box, local.flow[0]
    half, allowed = np.abs(local.offsets) @ (upper - lower) / 2, _TAIL_EXCESS / len(flow) * reach
    every = len(normals) // 500 + 1  # a sample will do
    normals, allowed = normals[::every], allowed[::every]
    for steps in range(1, _MOST_STEPS + 1):
        if (np.abs(normals := normals @ flow) @ half <= allowed).all():
            return steps
    return 0


def facets(terms: list[Floats], excess: float) -> Iterator[tuple[Floats, Floats]]:
    """More and more normals, and the sum's reach along each, until they add at most `excess` of its volume.

    Each term is (count, points, k): so many hulls of so many points, each of which has the mean 0.
    """
    k = terms[0].shape[2]
    flat = np.concatenate([term.reshape(-1, k) for term in terms])
    sizes, axes = np.linalg.svd(np.r_[flat, np.zeros((k, k))], full_matrices=False)[1:]
    solid, random = sizes > 1e-6 * sizes[0], np.random.default_rng(0)
    thin, inward, k = np.r_[axes[~solid], -axes[~solid]], axes[solid].T / sizes[solid], int(solid.sum())
    for _ in range(2):  # to coordinates in which the sum is round
        guides = [_thinned(term @ inward) for term in terms]
        vertices = _vertices(guides, random.normal(size=(100 * k, k)))
        inward = inward @ np.linalg.inv(np.linalg.qr(vertices / len(vertices) ** 0.5, mode="r"))
    guides = [_thinned(term @ inward) for term in terms]
    for normals, reach in _round_facets(guides, excess, random):
        least = 1e-3 * (reach / lengths(normals @ inward.T)).min() + 1e-12
        yield np.r_[normals @ inward.T, thin], np.r_[reach, np.full(len(thin), least)]


def _round_facets(
    terms: list[Floats], excess: float, random: np.random.Generator
) -> Iterator[tuple[Floats, Floats]]:
    k = terms[0].shape[2]
    fresh, normals, reach = np.eye(k), np.zeros((0, k)), np.zeros(0)
    while len(fresh):
        fresh = np.r_[fresh, -fresh]
        normals, reach = np.r_[normals, fresh], np.r_[reach, dot(fresh, _vertices(terms, fresh))]
        yield normals, reach
        rays = unit(random.normal(size=(np.clip(2 * len(normals), _LEAST_RAYS, _MOST_RAYS), k)))
        facet, outer = ray_exits(normals / reach[:, None], rays)
        best, inner = _exits(terms, rays, normals[facet])
        if (outer**k).sum() <= (1 + excess) * (inner**k).sum():
            return
        worst = np.argsort(inner**k - outer**k)[: min(len(normals), len(rays) // 4)]
        worst = worst[_apart(best[worst], rays[worst], inner[worst], outer[worst])]
        fresh = best[worst[: len(normals) // 6 + 1]]


def _exits(terms: list[Floats], rays: Floats, normals: Floats) -> tuple[Floats, Floats]:
    """Nearly the normals at which the rays leave the sum, and at what distances, by reweighted least squares."""
    k = rays.shape[1]
    points = np.concatenate([term.reshape(-1, k) / term.shape[1] for term in terms])
    every = len(points) // _CURVATURE_POINTS | 1
    points = every * points[::every]
    squares = (points[:, :, None] * points[:, None]).reshape(-1, k * k)
    floor = 1e-3 * lengths(points) + 1e-300
    vertices, stride = _vertices(terms, normals), np.ones(len(rays))
    distances = dot(normals, vertices) / dot(normals, rays)
    for _ in range(_ROUNDS):
        tick()
        curvature = ((1 / (np.abs(normals @ points.T) + floor)) @ squares).reshape(-1, k, k)
        solved = np.linalg.solve(curvature, np.stack([vertices, rays], axis=2))
        down, along = solved[:, :, 0], solved[:, :, 1]
        tried = normals - stride[:, None] * (down - along * (dot(down, rays) / dot(along, rays))[:, None])
        tried /= lengths(tried)[:, None]
        touching = _vertices(terms, tried)
        better = (found := dot(tried, touching) / dot(tried, rays)) < distances
        normals, vertices = np.where(better[:, None], (tried, touching), (normals, vertices))
        distances, stride = np.where(better, found, distances), stride * np.where(better, 1.5, 0.4)
    return normals, distances


def _apart(normals: Floats, rays: Floats, inner: Floats, outer: Floats) -> Ints:
    """The facets in their order, less those whose ray an earlier one shortens by half as much."""
    cuts = normals @ (rays * (inner + outer)[:, None] / 2).T > (inner * dot(normals, rays))[:, None]
    wanted = outer > inner * (1 + 1e-6)
    for index in range(len(normals)):
        if wanted[index]:
            wanted[index + 1 :] &= ~cuts[index, index + 1 :]
    return np.flatnonzero(wanted)


def _thinned(term: Floats) -> Floats:
    """About the same sum from fewer hulls: the large ones, and an even sample of the others, enlarged."""
    sizes = lengths(term).max(axis=1)
    chance = (sizes / max(sizes.sum() / _TERMS, 1e-300)).clip(max=1)
    kept = np.diff(np.floor(np.r_[0, chance.cumsum()] + 0.5)) > 0
    return np.asarray(term[kept] / chance[kept, None, None])


def _vertices(terms: list[Floats], normals: Floats) -> Floats:
    """The points of the sum that lie furthest along the normals."""
    found = np.zeros_like(normals)
    for term in terms:
        for block in blocks(len(normals), term.size, 3e5):
            if term.shape[1] == 2:  # segments, which are the usual case and ten times quicker
                found[block] += np.sign(normals[block] @ term[:, 0].T) @ term[:, 0]
            else:
                best = (normals[block] @ term.swapaxes(1, 2)).argmax(axis=2)
                found[block] += np.take_along_axis(term, best[:, :, None], axis=1).sum(axis=0)
    return found
