"""The one form in which searches and the checker see a loop, whatever is uncertain in it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mptbridge.arrays import Floats, Ints, Mask
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.frame import Frame
from mptbridge.model.parts import Costs


@dataclass(frozen=True, eq=False)
class Inclusion:
    """Where x + v lies in region i of `closed_loop`, the next state (or the derivative) lies in the hull over p of

        A[i, p] x + a[i, p] + N[i, p] v + W[i, p].

    The noise v lies in a box. W[i, p] is the Minkowski sum over j of the hulls of `summands[j][i, p]`. Neither need
    hold 0. The arrays may be read-only views: a summand that all regions share is broadcast along its first axis.
    """

    A: Floats  # (r, P, n, n)
    a: Floats  # (r, P, n)
    N: Floats  # (r, P, n, n); zero where there is no noise at all
    noise: Floats  # (n, 2): the lower and upper ends of v
    summands: tuple[Floats, ...]  # each (r, P, k_j, n)
    sampled: bool  # whether this gives the next state
    nominal: bool  # whether this is `closed_loop` itself. One vertex need not be: a gain error can be a single value

    @property
    def vertices(self) -> int:
        """P: the plant's vertices times the corners of the gain error."""
        return int(self.a.shape[1])

    def take(self, index: Ints) -> Self:
        """The laws and sets of these regions."""
        summands = tuple(np.broadcast_to(stored(s, index), (len(index), *s.shape[1:])) for s in self.summands)
        return replace(self, A=self.A[index], a=self.a[index], N=self.N[index], summands=summands)

    def support(self, directions: Floats, region: Ints, vertex: Ints) -> Floats:
        """(k,): `max {directions[k] @ w : w in W[region[k], vertex[k]]}`."""
        total = np.zeros(len(directions))
        for points in self.summands:
            total += np.einsum("kjn,kn->kj", points[region, vertex], directions).max(axis=1)
        return total

    def noise_support(self, directions: Floats) -> Floats:
        """The largest `direction @ v` over the noise, for directions (..., n)."""
        return box_support(directions, self.noise)

    def moving_states(self) -> Mask:
        """(r, n): the states that each law or its uncertainty can change. Rounding has a say once they are scaled."""
        unchanged = np.eye(self.a.shape[2]) * self.sampled
        moves = np.not_equal(self.A, unchanged).any(axis=3) | (self.a != 0)
        moves |= self.N[..., self.noise.any(axis=1)].any(axis=3)
        for points in self.summands:
            moves |= stored(points).any(axis=2)
        return np.asarray(moves.any(axis=1))

    def in_frame(self, frame: Frame) -> "Inclusion":
        """The same for the scaled state z, with v and w in its units."""
        scale, (A, a) = frame.scale, frame.laws_in(self.A, self.a, sampled=self.sampled)
        N = self.N * (scale / scale[:, None]) if self.noise.any() else self.N
        summands = tuple(np.broadcast_to(stored(points) / scale, points.shape) for points in self.summands)
        return Inclusion(A, a, N, self.noise / scale[:, None], summands, self.sampled, self.nominal)


def stored(points: Floats, regions: Ints | slice = slice(None)) -> Floats:
    """A summand (r, P, k, n) in these regions, or only its first entry (1, P, k, n) if that is broadcast to all."""
    return points[regions] if points.strides[0] else points[:1]


def supports(summands: tuple[Floats, ...], directions: Floats, region: Ints, vertices: int) -> Floats:
    """(k, m, P): `max {directions[k] @ w : w in W[region[m], p]}`. m is 1 if all regions share their sets."""
    total = np.zeros((len(directions), 1, vertices))
    for points in summands:
        heights = (stored(points, region) @ directions.T).max(axis=2)
        total = total + heights.transpose(2, 0, 1)
    return np.ascontiguousarray(total)


def box_support(directions: Floats, ends: Floats) -> Floats:
    """The largest `direction @ v` over the box with `ends` (n, 2), for directions (..., n)."""
    return np.asarray(np.maximum(directions * ends[:, 0], directions * ends[:, 1]).sum(axis=-1))


@dataclass(frozen=True, eq=False)
class ScaledInclusion(Inclusion):
    """For the state z of `frame`: law i may act where z + v lies in `regions[i]`, unless another has a lower cost.

    There z is within its limits if `c z + noise_limits[row] v <= b` for each row `[c b]` of `limits[i]`. The
    searches and the checker both start from this.
    """

    frame: Frame
    number: Ints  # each region's place in the problem's list
    regions: Polytopes  # with unit normals
    tolerances: Floats  # for each of their rows, how far beyond it a state still counts as inside
    thick: Mask  # the regions that have an interior. The others are flat or empty
    costs: Costs | None
    limits: Polytopes | None  # each row in the units of the signal that it limits
    noise_limits: Floats  # (rows of the limits, n)
    nominal_A: Floats  # (r, n, n)
    nominal_a: Floats  # (r, n)
    moves: Mask  # (r, n): the states that each law or its uncertainty can change

    def take(self, index: Ints) -> Self:
        """These regions, in this order."""
        return replace(
            super().take(index),
            number=self.number[index],
            regions=self.regions.take(index),
            tolerances=self.tolerances[self.regions.rows_of(index)],
            thick=self.thick[index],
            costs=self.costs and self.costs.take(index),
            limits=self.limits and self.limits.take(index),
            noise_limits=self.noise_limits[self.limits.rows_of(index)] if self.limits else self.noise_limits,
            nominal_A=self.nominal_A[index],
            nominal_a=self.nominal_a[index],
            moves=self.moves[index],
        )

    def constant(self, regions: Ints) -> Mask:
        """(n,): the states that nothing changes in these regions, such as a tracked reference."""
        return np.asarray(~self.moves[regions].any(axis=0))
