"""The method of Samanipour and Poonawala: the slack LP, refinement along the field, and a search over alpha."""

from collections.abc import Iterator
from math import inf, sqrt

import numpy as np

from mptbridge.arrays import Mask, dot, lengths
from mptbridge.checker.barriers import MeshBarrier
from mptbridge.clock import announce
from mptbridge.geometry.mesh import split_edges
from mptbridge.geometry.triangulation import MeshTooLarge
from mptbridge.search.barrier.slack_lp import FieldMesh, solve_slack_lp
from mptbridge.search.barrier.zero_level import propose
from mptbridge.search.exploration import Exploration
from mptbridge.search.incumbent import Findings, Proposal
from mptbridge.search.modes import Modes

_MOST_ENTRIES = 2_000_000  # of the LP's matrix; beyond this, it takes gigabytes
_BISECTIONS = 6


def first_barriers(
    exploration: Exploration, findings: Findings, alpha: float | None, solver: str
) -> Iterator[Proposal]:
    """The first valid barrier for `alpha`, or without one, for each rate that a bisection tries."""
    if exploration.nothing_stays:
        return
    announce("meshing")
    if not (modes := Modes.of(exploration)).listable:
        findings.obstacle = (
            "the disturbances and the noise have too many extremes for the paper's LP, "
            "but the default method lists none"
        )
        return
    if modes.partition.constant.all():
        findings.obstacle = (
            "no state moves, so the paper's LP has no boundary, but the default method needs none"
        )
        return
    try:
        field = FieldMesh.of(modes, exploration.speed)
    except MeshTooLarge:
        findings.obstacle = (
            "a mesh of these regions would not fit in memory, but the default method needs none"
        )
        return
    most_simplices = _MOST_ENTRIES * len(field) // field.conditions[1].size // (field.mesh.dimension + 1)
    if alpha is not None:
        if barrier := find_barrier(field, alpha, solver, findings, most_simplices):
            yield propose(barrier[1], alpha)
        return

    # Sets grow with alpha until no barrier is found, so bisect for that point, on a logarithmic scale.
    budget = max(3000, 4 * len(field))
    while budget < 4 * most_simplices:
        works, fails, trial = 0.0, inf, field.speed / 4
        for _ in range(_BISECTIONS):
            if barrier := find_barrier(field, trial, solver, findings, min(budget, most_simplices)):
                yield propose(barrier[1], trial)
                works = trial
            else:
                fails = trial
            trial = 4 * works if fails == inf else sqrt(works * fails) or fails / 4
        if works:
            return
        budget *= 4


def find_barrier(
    field: FieldMesh, alpha: float, solver: str, findings: Findings, most_simplices: int
) -> tuple[FieldMesh, MeshBarrier] | None:
    """Solve and refine until h is negative on the boundary and positive somewhere, or the mesh is too large."""
    # Both kinds of slack start at one price, as in the paper. That alone may never clear the boundary.
    boundary_weight, last_slack = 1.0, inf
    findings.obstacle = findings.obstacle or f"no barrier was found on {len(field):,} simplices"
    while len(field) <= most_simplices:
        announce(f"barrier LP, alpha {alpha:.3g}", cells=len(field))
        solution = solve_slack_lp(field, alpha, boundary_weight, solver)
        if solution is None:
            findings.obstacle = f"the LP solver failed on {len(field):,} simplices"
            return None
        values, slack = solution.values, solution.slack[field.on_boundary]
        confined = slack.max() < 0.5
        if confined and values.max() > 0.5:
            findings.obstacle = ""
            return field, MeshBarrier(field.mesh, values)
        fault = "left the set empty" if confined else "had slack on the boundary"
        findings.obstacle = f"the barrier LP still {fault} at {len(field):,} simplices (alpha {alpha:.3g})"
        chosen = solution.slack[field.mesh.simplices].max(axis=1) > 1e-6
        if slack.mean() >= last_slack / 2:
            # The cause of slack that stays can be far from it: also refine where the condition binds.
            chosen[solution.binding] = True
        field = refine(field, chosen | ~chosen.any())
        boundary_weight, last_slack = min(3 * boundary_weight, 1e4), slack.mean()
    return None


def refine(field: FieldMesh, chosen: Mask) -> FieldMesh:
    """In each chosen simplex, split the edge along which the field turns most, where it has turned half way.

    Short edges are passed over, since splitting them breeds slivers. With no turn, the longest is halved.
    """
    mesh, pairs = field.mesh, field.mesh.corner_pairs
    velocities, corners = field.velocities[chosen][:, pairs], mesh.corners[chosen][:, pairs]
    speeds, spans = lengths(velocities), lengths(corners[:, :, 0] - corners[:, :, 1])
    usable = (speeds.min(axis=2) > 1e-9 * field.speed) & (spans > 0.6 * spans.max(axis=1)[:, None])
    cosines = np.where(
        usable, dot(velocities[:, :, 0], velocities[:, :, 1]) / speeds.prod(axis=2).clip(1e-300), 1
    )
    turns = cosines.min(axis=1) < 1 - 1e-9
    each, edge = np.arange(len(spans)), np.where(turns, cosines.argmin(axis=1), spans.argmax(axis=1))
    shares = np.where(turns, speeds[each, edge, 0] / speeds[each, edge].sum(axis=1).clip(1e-300), 0.5)
    edges = np.take_along_axis(mesh.simplices[chosen], pairs[edge], axis=1)
    return field.refined(split_edges(mesh, edges, shares.clip(0.02, 0.98)))
