"""A continuous-time loop as the searches see it: every law that may act at a state, and what may be added to it."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod

import numpy as np

from mptbridge.arrays import Floats, Ints, Mask, lengths
from mptbridge.geometry.batch_lp import inscribed_balls, redundant_rows
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import CLEARANCE
from mptbridge.model.inclusion import Inclusion, supports
from mptbridge.model.partition import Partition
from mptbridge.model.tolerance import CRACKS
from mptbridge.search.exploration import Exploration
from mptbridge.search.modes import Modes

_MOST_EXTREMES = 256  # of one law


@dataclass(frozen=True, eq=False)
class Field:
    """Law k is plant vertex `k % P` in area `k // P` of the modes. Where it may act, the derivative may be

        A[k] z + a[k] + spreads[k] u + w,  with |u| <= 1 for the noise and w in the law's disturbance set.

    A set is invariant if it meets no obstacle of the modes, and all these point inwards on its boundary.
    """

    modes: Modes
    A: Floats
    a: Floats
    spreads: Floats | None

    @staticmethod
    def of(exploration: Exploration) -> "Field":
        modes = Modes.of(exploration, most_areas=0)
        inclusion, n = modes.partition.inclusion, modes.partition.states
        A, a, N = (part[modes.region] for part in (inclusion.A, inclusion.a, inclusion.N))
        a = a + N @ inclusion.noise.mean(axis=1)
        spreads = (N * np.ptp(inclusion.noise, axis=1) / 2).reshape(-1, n, n)
        return Field(modes, A.reshape(-1, n, n), a.reshape(-1, n), spreads if spreads.any() else None)

    def __len__(self) -> int:
        return len(self.a)

    @property
    def partition(self) -> Partition:
        return self.modes.partition

    @property
    def inclusion(self) -> Inclusion:
        return self.partition.inclusion

    @cached_property
    def areas(self) -> Polytopes:
        """One a law, a little wider than where the checker tries it."""
        areas = self.modes.areas
        radii = inscribed_balls(areas)[1][areas.owner]
        reach = 1.5 * np.minimum(CRACKS * self.partition.tolerance, CLEARANCE * radii)
        return areas.inflate(reach).take(np.arange(len(self)) // self.modes.vertices)

    @cached_property
    def constant(self) -> Mask:
        """The states that nothing moves, such as a tracked reference."""
        inclusion, solid = self.inclusion, self.partition.solid
        added = [inclusion.a[solid], *(points[solid].any(axis=2) for points in inclusion.summands)]
        moved = inclusion.A[solid].any(axis=(0, 1, 3)) | inclusion.N[solid].any(axis=(0, 1, 3))
        return np.asarray(~(moved | np.any([part.any(axis=(0, 1)) for part in added], axis=0)))

    def outflow(self, normals: Floats, law: Ints) -> tuple[Floats, Floats]:
        """The slope and the offset of the largest `normals[k] @ derivative` under `law[k]`."""
        area, vertex = np.divmod(law, self.modes.vertices)
        rows = self.modes.preimage_rows(np.c_[normals, np.zeros(len(law))], self.modes.region[area], vertex)
        return rows[:, :-1], -rows[:, -1]

    def pushes(self, normals: Floats, laws: Ints) -> Floats:
        """(k, m): the largest `normals[k] @ w` under `laws[i]` is in column `i % m`. The laws are whole areas'."""
        count = self.modes.vertices
        found = supports(self.inclusion.summands, normals, self.modes.region[laws[::count] // count], count)
        return found.reshape(len(normals), found.shape[1] * count)

    @property
    def listable(self) -> bool:
        """Whether the `extremes` are few enough to list."""
        noisy = 0 if self.spreads is None else int(self.spreads.any(axis=(0, 1)).sum())
        return prod(points.shape[2] for points in self.inclusion.summands) << noisy <= _MOST_EXTREMES

    @cached_property
    def extremes(self) -> tuple[Ints, Floats]:
        """Laws, in order, and offsets to use in place of their `a`. The derivatives lie in the hull of these."""
        n, (area, vertex) = self.a.shape[1], np.divmod(np.arange(len(self)), self.modes.vertices)
        terms = [points[self.modes.region[area], vertex] for points in self.inclusion.summands]
        if self.spreads is not None:
            signs = product(*([-1, 1] if self.spreads[:, :, j].any() else [0] for j in range(n)))
            terms.append(np.array(list(signs)) @ self.spreads.transpose(0, 2, 1))
        offsets = self.a[:, None]
        for points in terms:
            offsets = (offsets[:, :, None] + points[:, None]).reshape(len(self), -1, n)
        # A point is a vertex if its row in the polar set is not redundant. The scale keeps that set in the LPs' box.
        centred = offsets - offsets.mean(axis=1, keepdims=True)
        size = np.abs(centred).max(axis=(1, 2), keepdims=True) + 0 * centred[:, :, :1]
        inner = redundant_rows(Polytopes.uniform(np.concatenate([centred, size / 1e4], axis=2)).normalise())
        vertices = ~inner.reshape(offsets.shape[:2])
        vertices[:, 0] |= ~vertices.any(axis=1)
        return np.nonzero(vertices)[0], offsets[vertices]


def typical_speed(exploration: Exploration) -> float:
    """The mean speed of the nominal loop in the domain. It sets the time scale."""
    states = exploration.pilot.states
    speeds = lengths(exploration.partition.at(states, exploration.simulator.acting(states)))
    return float(speeds.sum() / max(1, len(speeds))) or 1.0
