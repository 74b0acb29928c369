"""The two kinds of piecewise affine barrier h, in scaled coordinates. The set is the closure of {h > 0}."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mptbridge.arrays import Floats, Mask, blocks, dot, lengths
from mptbridge.geometry.mesh import Mesh
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.qhull import bordering_rows
from mptbridge.geometry.tolerances import GAP

_MOST_CONES = 200  # from five states up, where nearly every facet borders on every other


class AffinePieces(NamedTuple):
    """`slopes[i] @ z + offsets[i]` on cell i."""

    cells: Polytopes
    slopes: Floats
    offsets: Floats


@dataclass(frozen=True, eq=False)
class MeshBarrier:
    """h is affine on each simplex and takes `values` (v,) at the vertices."""

    mesh: Mesh
    values: Floats

    def __len__(self) -> int:
        return len(self.mesh.simplices)

    @cached_property
    def positive(self) -> Mask:
        """The simplices that hold part of the set."""
        return np.asarray((self.values[self.mesh.simplices] > 0).any(axis=1))

    @cached_property
    def affine_pieces(self) -> AffinePieces:
        mesh = self.mesh
        normals = -mesh.hat_slopes / lengths(mesh.hat_slopes)[:, :, None]
        offsets = dot(normals, np.roll(mesh.corners, 1, axis=1))
        slopes = mesh.gradients(self.values)
        return AffinePieces(
            Polytopes.uniform(np.concatenate([normals, offsets[:, :, None]], axis=2)),
            slopes,
            self.values[mesh.simplices[:, 0]] - dot(slopes, mesh.corners[:, 0]),
        )

    def __call__(self, points: Floats) -> Floats:
        """NaN outside the mesh."""
        cells, slopes, offsets = self.affine_pieces
        cell, excess = cells.locate(points)
        return np.where(excess <= GAP, dot(slopes[cell], points) + offsets[cell], np.nan)


@dataclass(frozen=True, eq=False)
class PlaneBarrier:
    """The set is the polytope with rows `H`; h is 1 at `centre` and falls linearly along every ray from it."""

    H: Floats
    centre: Floats

    def __len__(self) -> int:
        return len(self.H)

    @cached_property
    def polars(self) -> Floats:
        """h is the least of `1 - polar @ (z - centre)`."""
        return np.asarray(self.H[:, :-1] / (self.H[:, -1] - self.H[:, :-1] @ self.centre)[:, None])

    @cached_property
    def affine_pieces(self) -> AffinePieces | None:
        """One cone a facet, cut off at the domain's bounding box. None if their walls are too many to list."""
        if len(self.centre) > 4 and len(self) > _MOST_CONES:
            return None
        row, other = bordering_rows(self.H, self.centre)
        walls = self.polars[other] - self.polars[row]
        cones = Polytopes(np.c_[walls, walls @ self.centre], np.bincount(row, minlength=len(self)))
        corner = np.ones(len(self.centre))
        cells = cones.normalise().intersect(Polytopes.boxes(-corner, corner))
        return AffinePieces(cells, -self.polars, 1 + self.polars @ self.centre)

    def __call__(self, points: Floats) -> Floats:
        values = np.empty(len(points))
        for block in blocks(len(points), len(self), 5e5):
            values[block] = 1 - ((points[block] - self.centre) @ self.polars.T).max(axis=1)
        return values


Barrier = MeshBarrier | PlaneBarrier
