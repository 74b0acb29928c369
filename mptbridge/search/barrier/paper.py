"""The method of Samanipour and Poonawala: the slack LP, refinement along the field, and a search over alpha.

The barrier is affine on each simplex of a mesh, and its values at the vertices are the LP's unknowns.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from math import inf, sqrt
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mptbridge.arrays import Floats, Ints, Mask, apply, dot, lengths, ranges, starts_of
from mptbridge.checker.barriers import MeshBarrier
from mptbridge.checker.bounds import Boxed, boxed, meeting_pairs
from mptbridge.clock import announce
from mptbridge.geometry.batch_lp import bounding_boxes, drop_redundant, has_interior
from mptbridge.geometry.difference import subtract
from mptbridge.geometry.merge import merge_convex
from mptbridge.geometry.mesh import Mesh, Refined, split_edges
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import FLAT, GAP
from mptbridge.geometry.triangulation import MeshTooLarge, triangulate
from mptbridge.geometry.vertices import Cells
from mptbridge.model.inclusion import stored
from mptbridge.model.partition import overlapping_pairs
from mptbridge.search.exploration import Exploration
from mptbridge.search.incumbent import Findings, Proposal
from mptbridge.search.modes import Modes
from mptbridge.solver import LinearProgram, solve

_MOST_ENTRIES = 2_000_000  # of the LP's matrix; beyond this, it takes gigabytes
_BISECTIONS = 6


@dataclass(frozen=True, eq=False)
class FieldMesh:
    """A mesh whose simplices each lie in one `region` (s,) of the partition. `speed` is typical of the flow."""

    modes: Modes
    speed: float
    mesh: Mesh
    region: Ints

    @staticmethod
    def of(modes: Modes, speed: float) -> "FieldMesh":
        cells, region = disjoint_cells(modes)
        envelope, holes = modes.partition.envelope, cells.polytopes.take(slice(0))
        # The volumes find holes that facets only partly border; the facets, holes too small to weigh.
        if abs(cells.volumes.sum() / Cells.of(envelope).volumes[0] - 1) > GAP or not modes.partition.convex:
            pairs = np.zeros(len(cells), dtype=int), np.arange(len(cells))
            holes = subtract(envelope, cells.polytopes, pairs, GAP / 2)[0]
        mesh, cell = triangulate(cells, holes)
        return FieldMesh(modes, speed, mesh, region[cell])

    def __len__(self) -> int:
        return len(self.region)

    def refined(self, refinement: Refined) -> "FieldMesh":
        return FieldMesh(self.modes, self.speed, refinement.mesh, self.region[refinement.parent])

    @cached_property
    def velocities(self) -> Floats:
        """(s, n + 1, n): each simplex's own nominal law at its corners."""
        return self.modes.partition.at(self.mesh.corners, self.region[:, None])

    @cached_property
    def on_boundary(self) -> Mask:
        """The vertices at which h must be negative. Walls of constant states do not count."""
        facets, modes = self.mesh.outer_facets, self.modes
        is_wall = ((np.ptp(self.mesh.vertices[facets], axis=1) == 0) & modes.partition.constant).any(axis=1)
        vertices = facets[~is_wall].ravel()
        if modes.overlapping:
            # The mesh knows neither how far the noise reaches, nor where a cheaper law breaks a limit.
            vertices = np.r_[vertices, self.mesh.simplices[self._meeting(modes.obstacles, -FLAT)[0]].ravel()]
        return np.isin(np.arange(len(self.mesh.vertices)), vertices)

    @cached_property
    def conditions(self) -> tuple[Ints, Ints, Floats]:
        """Where the barrier condition is imposed: a simplex, one of its vertices, and a velocity there.

        Those are the extremes of each law that may act in the simplex.
        """
        modes, corners = self.modes, self.mesh.simplices.shape[1]
        if modes.overlapping or any(len(stored(points)) > 1 for points in modes.partition.inclusion.summands):
            simplex, area = self._meeting(modes.areas, 3 * GAP)
            vertex = self.mesh.simplices[simplex].ravel()
            simplex, area = simplex.repeat(corners), area.repeat(corners)
        else:
            simplex, vertex, area = self._with_jumps()
        law, offsets = modes.extremes
        counts = np.bincount(law // modes.vertices, minlength=len(modes))
        extreme = ranges(starts_of(counts)[area], counts[area])
        simplex, vertex = simplex.repeat(counts[area]), vertex.repeat(counts[area])
        velocity = apply(modes.laws.A[law[extreme]], self.mesh.vertices[vertex]) + offsets[extreme]
        return simplex, vertex, velocity

    def _meeting(self, members: Polytopes, reach: float) -> tuple[Ints, Ints]:
        """The pairs (simplex, member) that come within `reach`."""
        simplices = MeshBarrier(self.mesh, np.zeros(len(self.mesh.vertices))).affine_pieces.cells
        corners = self.mesh.corners.min(axis=1) - reach, self.mesh.corners.max(axis=1) + reach
        return meeting_pairs(Boxed(simplices.inflate(reach), *corners), boxed(members))

    def _with_jumps(self) -> tuple[Ints, Ints, Ints]:
        """Simplices, their vertices and regions. Where the field jumps, states can slide, so a simplex is also held
        to the laws across the jump."""
        corners = self.mesh.simplices.shape[1]
        simplex, vertex = np.repeat(np.arange(len(self)), corners), self.mesh.simplices.ravel()
        own, region = self.velocities.reshape(len(vertex), -1), self.region[simplex]
        laws = np.unique(vertex * len(self.modes.partition) + region, return_index=True)[1]
        counts = np.bincount(vertex[laws], minlength=len(self.mesh.vertices))
        threshold = 1e-5 * self.speed
        jumps = lengths(own[laws] - own[laws[starts_of(counts)[vertex[laws]]]]) > threshold
        on_jump = np.flatnonzero(np.isin(vertex, vertex[laws[jumps]]))
        row = np.repeat(on_jump, counts[vertex[on_jump]])
        other = laws[ranges(starts_of(counts)[vertex[on_jump]], counts[vertex[on_jump]])]
        differs = lengths(own[other] - own[row]) > threshold / 2
        row = row[differs]
        return np.r_[simplex, simplex[row]], np.r_[vertex, vertex[row]], np.r_[region, region[other[differs]]]

    def rates(self, multipliers: Floats | float, chosen: Ints | slice = slice(None)) -> Any:
        """The sparse matrix that takes vertex values to `grad h . f + multiplier h` at the chosen conditions."""
        simplex, vertex, velocity = self.conditions
        simplex, vertex, velocity = simplex[chosen], vertex[chosen], velocity[chosen]
        columns = self.mesh.simplices[simplex]
        entries = np.einsum("ckn,cn->ck", self.mesh.hat_slopes[simplex], velocity)
        entries += np.reshape(multipliers, (-1, 1)) * (columns == vertex[:, None])
        starts = np.arange(len(simplex) + 1) * columns.shape[1]
        shape = len(simplex), len(self.mesh.vertices)
        return sparse.csr_array((entries.ravel(), columns.ravel(), starts), shape)


def disjoint_cells(modes: Modes) -> tuple[Cells, Ints]:
    """The areas within their limits, and the region of each. An overlap goes to the earlier region."""
    partition, order = modes.partition, np.argsort(modes.region, kind="stable")
    areas, region = modes.measured.take(order), modes.region[order]
    areas = areas.intersect(partition.limits.take(region)) if partition.limits else areas
    solid = has_interior(areas)
    areas, region = drop_redundant(areas.take(solid)), region[solid]
    if partition.overlapping:
        areas, parent = subtract(areas, areas, overlapping_pairs(areas)[::-1], GAP / 20)
        region = region[parent]
    return Cells.of(areas, use_package=True), region


class Solution(NamedTuple):
    values: Floats  # (v,)
    slack: Floats  # (v,)
    binding: Ints  # the simplices whose barrier condition is tight


def solve_slack_lp(field: FieldMesh, alpha: float, boundary_weight: float, solver: str) -> Solution | None:
    """Minimise the slack in `h <= -1` on the boundary and `h >= 1` inside, with `grad h . f + alpha h >= alpha`.

    The LP is homogeneous but for these thresholds. At the paper's 1e-4, solver tolerances would decide it.
    """
    count = len(field.mesh.vertices)
    rates = field.rates(alpha) / alpha
    norms = np.sqrt(rates.power(2).sum(axis=1)).clip(1e-3)
    sign = np.where(field.on_boundary, -1.0, 1.0)
    # With h = sign (1 + surplus - slack) the slack rows become bounds. A small price keeps the surplus modest.
    signed = sparse.diags_array(1 / norms) @ rates @ sparse.diags_array(sign)
    program = LinearProgram(
        cost=np.r_[np.full(count, 1e-4), np.where(field.on_boundary, boundary_weight, 1.0)],
        matrix=sparse.hstack([signed, -signed]),
        least=np.maximum(1 / norms, 1e-5) - signed.sum(axis=1),
        lower=np.zeros(2 * count),
        upper=np.full(2 * count, 1e5),
    )
    solution = solve(program, solver)
    if solution is None:
        return None
    values = sign * (1 + solution[:count] - solution[count:])
    return Solution(values, np.maximum(1 - sign * values, 0), field.conditions[0][rates @ values < 1.001])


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
    products = dot(velocities[:, :, 0], velocities[:, :, 1])
    cosines = np.where(usable, products / speeds.prod(axis=2).clip(1e-300), 1)
    turns = cosines.min(axis=1) < 1 - 1e-9
    each, edge = np.arange(len(spans)), np.where(turns, cosines.argmin(axis=1), spans.argmax(axis=1))
    shares = np.where(turns, speeds[each, edge, 0] / speeds[each, edge].sum(axis=1).clip(1e-300), 0.5)
    edges = np.take_along_axis(mesh.simplices[chosen], pairs[edge], axis=1)
    return field.refined(split_edges(mesh, edges, shares.clip(0.02, 0.98)))


def propose(barrier: MeshBarrier, alpha: float | None = None) -> Proposal:
    return Proposal(set_volume(barrier), partial(set_pieces, barrier), (barrier,), alpha=alpha)


def set_volume(barrier: MeshBarrier) -> float:
    """Once the edges are split where h changes sign, each simplex lies on one side of the zero level."""
    mesh = Mesh(barrier.mesh.vertices, barrier.mesh.simplices[barrier.positive])
    edges = mesh.simplices[:, mesh.corner_pairs].reshape(-1, 2)
    edges = edges[np.sign(barrier.values[edges]).prod(axis=1) < 0]
    start, end = barrier.values[edges.T]
    refined = split_edges(mesh, edges, start / (start - end))
    signs = np.r_[np.sign(barrier.values), np.zeros(len(refined.edges))]
    return float(refined.mesh.volumes[signs[refined.mesh.simplices].sum(axis=1) > 0].sum())


def set_pieces(barrier: MeshBarrier) -> Polytopes:
    """Each simplex's part of the set, joined with its neighbours' where the union is convex."""
    simplices, slopes, offsets = barrier.affine_pieces
    values = barrier.values[barrier.mesh.simplices]
    level = np.c_[-slopes, offsets] / np.maximum(lengths(slopes), 1e-300)[:, None]
    whole, cut = (values >= 0).all(axis=1) & barrier.positive, (values < 0).any(axis=1) & barrier.positive
    cells = Cells.join(
        Cells.with_vertices(simplices.take(whole), list(barrier.mesh.corners[whole])),
        Cells.tidy(simplices.take(cut).cut(level[cut]), FLAT / 100),
    )
    return _blunted(merge_convex(cells))


def _blunted(pieces: Polytopes) -> Polytopes:
    """Rounding moves a sliver's tip far, so slivers also get the rows of their bounding boxes."""
    thin = ~has_interior(pieces, 1e-4)
    lower, upper = bounding_boxes(pieces.take(thin))
    return Polytopes.join(pieces.take(~thin), pieces.take(thin).intersect(Polytopes.boxes(lower, upper)))
