"""Grow a valid mesh barrier, with a multiplier for each simplex.

Invariance needs `grad h . f > 0` only where h = 0. On a simplex that holds exactly if, for some multiplier of
either sign, `grad h . f + multiplier h > 0` at its corners. Each step is an LP that moves h and the multipliers
together within a trust region, with their product bounded from below, so every iterate is valid.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from mptbridge.arrays import Floats, Mask, any_in_row, dot, lengths
from mptbridge.checker.barriers import MeshBarrier
from mptbridge.clock import announce
from mptbridge.geometry.mesh import split_edges
from mptbridge.search.barrier.paper import FieldMesh, find_barrier, propose, set_volume
from mptbridge.search.exploration import Exploration
from mptbridge.search.incumbent import Findings, Proposal
from mptbridge.search.modes import Modes
from mptbridge.solver import LinearProgram, solve

_MARGIN = 1e-4  # of the typical speed
_WORTHWHILE = 0.003  # the least relative gain of a step, and of a refinement
_MOST_SIMPLICES = 6000  # for the first barrier
_MOST_CROSSED = 2500  # simplices on the zero level
_MOST_STEPS = 25  # between refinements


def grown_barriers(exploration: Exploration, modes: Modes, solver: str) -> Iterator[Proposal]:
    """The paper's LP gives a first barrier, which then grows. This needs no equilibrium and no convexity."""
    # That LP forces every equilibrium into the set, so it has no solution if states near one leave.
    simulator, n, speed = exploration.simulator, modes.partition.states, exploration.speed
    unstable = simulator.equilibria.points[~simulator.equilibria.stable]
    nearby = unstable[:, None] + 1e-3 * np.r_[np.eye(n), -np.eye(n)]
    if len(modes.partition) > _MOST_SIMPLICES / 2 or not simulator.run(nearby.reshape(-1, n)).stays.all():
        return
    announce("meshing")
    coarse = FieldMesh.of(modes, speed)
    for alpha in (speed / 3, speed / 15):
        if found := find_barrier(coarse, alpha, solver, Findings(), _MOST_SIMPLICES):
            yield propose(found[1])
            yield from map(propose, _grow(found[0], found[1].values, solver))
            return


def _grow(field: FieldMesh, values: Floats, solver: str) -> Iterator[MeshBarrier]:
    """Valid barriers with ever larger sets, one for each refinement of the mesh."""
    volume = set_volume(MeshBarrier(field.mesh, values))
    while True:
        start, trust = volume, 0.5
        for _ in range(_MOST_STEPS):
            announce("growing the barrier", cells=len(field))
            moved = _step(field, values, trust, solver)
            larger = 0.0 if moved is None else set_volume(MeshBarrier(field.mesh, moved))
            if larger < (1 + _WORTHWHILE) * volume:
                trust /= 2
            if moved is not None and larger > volume:
                values, volume = moved, larger
            if trust < 0.1:
                break
        yield MeshBarrier(field.mesh, values)
        crossed = np.ptp(np.sign(values[field.mesh.simplices]), axis=1) > 0
        if crossed.sum() > _MOST_CROSSED or (volume < (1 + _WORTHWHILE) * start and crossed.sum() > 200):
            return
        field, values = _refine(field, values, crossed)


def _refine(field: FieldMesh, values: Floats, crossed: Mask) -> tuple[FieldMesh, Floats]:
    """Halve the longest edges of the larger simplices on the zero level. That leaves h as it is."""
    edges = field.mesh.simplices[crossed][:, field.mesh.corner_pairs]
    spans = lengths(np.subtract(*field.mesh.vertices[edges.transpose(2, 0, 1)]))
    large = spans.max(axis=1) >= np.quantile(spans.max(axis=1), 0.4)
    refinement = split_edges(field.mesh, edges[large, spans[large].argmax(axis=1)], np.full(large.sum(), 0.5))
    return field.refined(refinement), refinement.extend(values)


def _multiplier_range(field: FieldMesh, values: Floats, margin: float) -> tuple[Floats, Floats]:
    """For each simplex, the multipliers that satisfy all of its conditions."""
    simplex, vertex, velocity = field.conditions
    gradients = field.mesh.gradients(values)[simplex]
    shortfall = margin * field.speed * lengths(gradients) - dot(gradients, velocity)
    bound = shortfall / np.where(values == 0, 1e-200, values)[vertex]
    lowest, highest = np.full(len(field), -np.inf), np.full(len(field), np.inf)
    np.maximum.at(lowest, simplex, np.where(values[vertex] >= 0, bound, -np.inf))
    np.minimum.at(highest, simplex, np.where(values[vertex] < 0, bound, np.inf))
    return lowest, highest


def _step(field: FieldMesh, values: Floats, trust: float, solver: str) -> Floats | None:
    mesh, speed = field.mesh, field.speed
    at_corners = values[mesh.simplices]
    crossed = np.flatnonzero(np.ptp(np.sign(at_corners), axis=1) > 0)
    free, position = np.unique(mesh.simplices[crossed], return_inverse=True)
    rise = np.ptp(at_corners[crossed], axis=1, keepdims=True)
    # Raising a corner moves the zero level in proportion to how near that corner is to it.
    nearness = 1 / (np.abs(at_corners[crossed]) + 1e-3 * rise)
    gain = mesh.volumes[crossed, None] / rise * nearness / nearness.sum(axis=1, keepdims=True)
    reach = np.full(len(free), np.inf)
    np.minimum.at(reach, position, trust * rise)
    gain = np.bincount(position.ravel(), gain.ravel()) * reach

    simplex, vertex, _ = field.conditions
    rows = np.flatnonzero(any_in_row(np.isin(mesh.simplices, free))[simplex])
    simplex, vertex = simplex[rows], vertex[rows]
    lowest, highest = _multiplier_range(field, values, _MARGIN / 2)
    width = np.minimum(highest - lowest, 2 * speed).clip(0)
    multipliers = np.clip(0, np.minimum(lowest + width / 2, highest), np.maximum(highest - width / 2, lowest))
    leeway = trust * (speed + np.abs(multipliers))

    # Unknowns, all scaled to at most 1: the rise and the fall of h at the free vertices, and the multipliers' change.
    rates = field.rates(multipliers[simplex], rows)
    slopes = lengths(mesh.gradients(values))[simplex]
    size = speed * slopes + np.abs(multipliers[simplex] * values[vertex]) + 1e-300
    each, active = np.arange(len(rows)), np.unique(simplex, return_inverse=True)[1]
    product = sparse.csr_array((leeway[simplex], (each, vertex)), rates.shape)
    changes = [(sign * rates - product)[:, free] @ sparse.diags_array(reach) for sign in (1, -1)]
    changes.append(sparse.csr_array((leeway[simplex] * values[vertex], (each, active))))
    below_zero = ((-0.9 * values[free] - 1e-3 * reach) / reach).clip(0, 1)
    ceiling = np.where(field.on_boundary[free], below_zero, 1)
    program = LinearProgram(
        cost=np.r_[-gain, gain, np.zeros(active.max() + 1)] / gain.mean(),
        matrix=sparse.diags_array(1 / size) @ sparse.hstack(changes),
        least=np.minimum(0, _MARGIN - rates @ values / size),
        lower=np.r_[np.zeros(2 * len(free)), -np.ones(active.max() + 1)],
        upper=np.r_[ceiling, np.ones(len(free) + active.max() + 1)],
    )
    solution = solve(program, solver)
    if solution is None:
        return None
    moved = values.copy()
    moved[free] += reach * (solution[: len(free)] - solution[len(free) : 2 * len(free)])
    lowest, highest = _multiplier_range(field, moved, _MARGIN / 10)
    return moved if (lowest <= highest).all() and moved[field.on_boundary].max() < 0 else None
