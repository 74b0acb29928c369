"""Affine laws, each with the cell in which it acts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mptbridge.arrays import Floats, Ints, Mask, apply
from mptbridge.geometry.vertices import Cells


@dataclass(frozen=True, eq=False)
class Laws:
    """`A[i] z + a[i]` in cell i, with `A` (r, n, n) and `a` (r, n). The cells may overlap."""

    cells: Cells
    A: Floats
    a: Floats

    @staticmethod
    def join(*parts: "Laws") -> "Laws":
        A, a = np.concatenate([p.A for p in parts]), np.concatenate([p.a for p in parts])
        return Laws(Cells.join(*(p.cells for p in parts)), A, a)

    def __len__(self) -> int:
        return len(self.a)

    def take(self, index: Ints | Mask) -> "Laws":
        return self.on(self.cells.take(index), index)

    def on(self, cells: Cells, index: Ints | Mask) -> "Laws":
        """The laws that `index` names, one for each of these other cells."""
        return Laws(cells, self.A[index], self.a[index])

    @cached_property
    def images(self) -> Floats:
        """Of the vertices."""
        return apply(self.A[self.cells.owner], self.cells.points) + self.a[self.cells.owner]

    @cached_property
    def gains(self) -> Floats:
        """The singular values (r, n) of each `A`, largest first."""
        return np.asarray(np.linalg.svd(self.A, compute_uv=False), dtype=float)

    @cached_property
    def labels(self) -> Ints:
        """Equal for laws that agree to rounding."""
        table = np.concatenate([self.A, self.a[:, :, None]], axis=2)
        table = table.reshape(len(self), table.shape[1] * table.shape[2])
        return np.unique(np.round(table, 9), axis=0, return_inverse=True)[1]
