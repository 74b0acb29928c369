"""The one form in which searches and the checker see a loop, whatever is uncertain in it."""

from dataclasses import dataclass

import numpy as np

from mptbridge.arrays import Floats, Ints
from mptbridge.model.frame import Frame


@dataclass(frozen=True, eq=False)
class Inclusion:
    """Where x + v lies in region i of `whole_loop`, the next state (or the derivative) lies in the hull over p of

        A[i, p] x + a[i, p] + N[i, p] v + W_p.

    The noise v lies in a box. W_p is the Minkowski sum over j of the hulls of `summands[j][p]`. Neither need hold 0.
    The arrays may be read-only views.
    """

    A: Floats  # (r, P, n, n)
    a: Floats  # (r, P, n)
    N: Floats  # (r, P, n, n); zero where there is no noise at all
    noise: Floats  # (n, 2): the lower and upper ends of v
    summands: tuple[Floats, ...]  # each (P, k_j, n)
    sampled: bool  # whether this gives the next state
    nominal: bool  # whether this is `whole_loop` itself. One vertex need not be: a gain error can be a single value

    @property
    def vertices(self) -> int:
        """P: the plant's vertices times the corners of the gain error."""
        return int(self.a.shape[1])

    def support(self, directions: Floats, vertex: Ints) -> Floats:
        """(k,): the largest `directions[k] @ w` over w in W_p, for p = `vertex[k]`."""
        total = np.zeros(len(directions))
        for points in self.summands:
            total += np.einsum("kjn,kn->kj", points[vertex], directions).max(axis=1)
        return total

    def noise_support(self, directions: Floats) -> Floats:
        """The largest `direction @ v` over the noise, for directions (..., n)."""
        return box_support(directions, self.noise)

    def in_frame(self, frame: Frame) -> "Inclusion":
        """The same for the scaled state z, with v and w in its units."""
        similarity = frame.scale / frame.scale[:, None]
        moved = self.A - np.eye(len(frame.scale)) * self.sampled
        return Inclusion(
            self.A * similarity,
            (moved @ frame.centre + self.a) / frame.scale,
            self.N * similarity if self.noise.any() else self.N,
            self.noise / frame.scale[:, None],
            tuple(points / frame.scale for points in self.summands),
            self.sampled,
            self.nominal,
        )


def box_support(directions: Floats, ends: Floats) -> Floats:
    """The largest `direction @ v` over the box with `ends` (n, 2), for directions (..., n)."""
    return np.asarray(np.maximum(directions * ends[:, 0], directions * ends[:, 1]).sum(axis=-1))
