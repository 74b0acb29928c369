"""The equilibria of each law within its own cell."""

from dataclasses import dataclass

import numpy as np

from mptbridge.arrays import Floats, Ints, Mask, apply, lengths
from mptbridge.geometry.batch_lp import inscribed_balls
from mptbridge.model.partition import Partition

_NEUTRAL = 1e-12  # of a law's largest rate: anything slower may be rounding


@dataclass(frozen=True, eq=False)
class Equilibria:
    """One for each cell that has any, the deepest within it. Stable ones come first, then the deeper."""

    points: Floats  # (k, n)
    region: Ints
    depth: Floats  # within the cell; about 0 on its boundary
    stable: Mask  # whether the law contracts the states that move

    def __len__(self) -> int:
        return len(self.region)

    def take(self, index: Ints | Mask) -> "Equilibria":
        return Equilibria(self.points[index], self.region[index], self.depth[index], self.stable[index])


def find_equilibria(partition: Partition) -> Equilibria:
    """Solve `C z + a = 0` in each cell, where C gives the change. If C is singular, an LP picks the solution."""
    region = partition.solid
    changes, a = partition.changes[region], partition.a[region]
    inverse = np.linalg.pinv(changes, rcond=_NEUTRAL).astype(float)
    base, free = -apply(inverse, a), np.eye(partition.states) - inverse @ changes
    free[np.abs(free).max(axis=(1, 2)) < 0.01] = 0
    size = np.abs(changes).max(axis=(1, 2)) * (1 + lengths(base))
    possible = (lengths(apply(changes, base) + a) <= 1e-11 * size) & (lengths(base) < partition.states)
    region, base, free = region[possible], base[possible], free[possible]

    cells = partition.cells.take(region)
    points = base + apply(free, inscribed_balls(cells.preimage(free, base))[0])
    rates = partition.rates[region]
    stable = (rates.real < -_NEUTRAL * np.abs(rates).max(axis=1, initial=1e-3, keepdims=True)).all(axis=1)
    found = Equilibria(points, region, -cells.excess_in(points, np.arange(len(cells))), np.asarray(stable))
    found = found.take(found.depth >= -partition.tolerance)
    return found.take(np.lexsort((-found.depth, ~found.stable)))
