"""Set-valued affine maps, as the covering proof needs them."""

from dataclasses import dataclass

import numpy as np

from mptbridge.arrays import Floats, Ints, apply, blocks
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.inclusion import supports


@dataclass(frozen=True, eq=False)
class Maps:
    """Source k maps y into the hull over p of `A[i, p] y + a[i, p] + W[i, p]`, for i = `law[k]`.

    That is within `error[i]` of the true map in the 1-norm. W[i, p] is the sum of the hulls of `summands[j][i, p]`.
    A convex member holds such a hull exactly if it holds each term, so no image between the extremes is missed.
    """

    A: Floats  # (r, P, n, d)
    a: Floats  # (r, P, n)
    error: Floats
    law: Ints
    summands: tuple[Floats, ...] = ()

    @property
    def vertices(self) -> int:
        return int(self.a.shape[1])

    @property
    def single_valued(self) -> bool:
        return self.vertices == 1 and not self.summands

    def images(self, source: Ints, points: Floats) -> Floats:
        """Under the first vertex, with nothing added."""
        return np.asarray(apply(self.A[self.law[source], 0], points) + self.a[self.law[source], 0])

    def preimages(self, source: Ints, members: Polytopes) -> tuple[Polytopes, Floats]:
        """What each source maps wholly into its member: P rows for each row. Also the error in each."""
        law, count = self.law[source][members.owner], self.vertices
        A = np.einsum("ri,rpij->rpj", members.A, self.A[law])
        b = (
            members.b[:, None]
            - np.einsum("ri,rpi->rp", members.A, self.a[law])
            - self.supports(members.A, law)
        )
        H = np.concatenate([A, b[:, :, None]], axis=2).reshape(-1, A.shape[2] + 1)
        return Polytopes(H, members.rows * count), self.error[law].repeat(count)

    def best_holders(self, source: Ints, points: Floats, members: Polytopes) -> tuple[Ints, Floats]:
        """The member that holds all the images of each point deepest, and their excess there."""
        best, least = np.zeros(len(points), dtype=int), np.zeros(len(points))
        for block in blocks(len(points), len(members.H) * self.vertices):
            law = self.law[source[block]]
            offsets = members.b - supports(self.summands, members.A, law, self.vertices).transpose(1, 2, 0)
            images = apply(self.A[law], points[block, None]) + self.a[law]
            excess = np.maximum.reduceat((images @ members.A.T - offsets).max(axis=1), members.starts, axis=1)
            best[block], least[block] = excess.argmin(axis=1), excess.min(axis=1)
        return best, least

    def supports(self, normals: Floats, law: Ints) -> Floats:
        """(k, P): `max {normals[k] @ w : w in W[law[k], p]}`."""
        total = np.zeros((len(normals), self.vertices))
        for points in self.summands:
            if points.strides[0]:
                total += np.einsum("ri,rpki->rpk", normals, points[law]).max(axis=2)
            else:
                total += np.einsum("ri,pki->rpk", normals, points[0]).max(axis=2)
        return total
