"""The barrier LP on a mesh, with the vertex values as unknowns."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mptbridge.arrays import Floats, Ints, Mask, apply, lengths, ranges, starts_of
from mptbridge.checker.barriers import MeshBarrier
from mptbridge.checker.bounds import Boxed, boxed, meeting_pairs
from mptbridge.geometry.batch_lp import drop_redundant, has_interior
from mptbridge.geometry.difference import subtract
from mptbridge.geometry.mesh import Mesh, Refined
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import FLAT, GAP
from mptbridge.geometry.triangulation import triangulate
from mptbridge.geometry.vertices import Cells
from mptbridge.model.inclusion import stored
from mptbridge.model.partition import overlapping_pairs
from mptbridge.search.modes import Modes
from mptbridge.solver import LinearProgram, solve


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
        is_wall = ((np.ptp(self.mesh.vertices[facets], axis=1) == 0) & self.modes.partition.constant).any(
            axis=1
        )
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
        return (
            simplex,
            vertex,
            apply(modes.laws.A[law[extreme]], self.mesh.vertices[vertex]) + offsets[extreme],
        )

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
        return sparse.csr_array(
            (entries.ravel(), columns.ravel(), starts), (len(simplex), len(self.mesh.vertices))
        )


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
