"""Set-valued affine maps as the covering proof needs them, and noise as further coordinates."""

from dataclasses import dataclass

import numpy as np

from mptbridge.arrays import Floats, Ints, apply, blocks
from mptbridge.checker.bounds import EPSILON, Boxed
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


@dataclass(frozen=True, eq=False)
class Noise:
    """With y = (z, u) and |u| <= 1, the law sees z + v for v = middle + spread @ u. Without noise, y is z.

    A set of pairs (state, noise) is then a polytope in y, and each law is affine in y, so nothing is overestimated.
    """

    middle: Floats  # (n,)
    spread: Floats  # (n, k)

    @staticmethod
    def within(ends: Floats) -> "Noise":
        """From the lower and upper ends (n, 2) of v, rounded outwards."""
        half = (ends[:, 1] - ends[:, 0]) / 2 + EPSILON * np.abs(ends).max(axis=1)
        return Noise(ends.mean(axis=1), np.diag(half)[:, half > 0])

    def __len__(self) -> int:
        return int(self.spread.shape[1])

    def of_states(self, polytopes: Polytopes) -> Polytopes:
        """`{y : z in member}`."""
        if not self:
            return polytopes
        ones = np.ones(sum(self.spread.shape))
        box = Polytopes.boxes(-ones, ones).H[np.tile(np.arange(len(ones)) >= len(self.middle), 2)]
        return self.rows(polytopes, np.zeros_like(polytopes.A)).intersect(Polytopes.of([box], len(ones)))

    def of_measurements(self, polytopes: Polytopes) -> Polytopes:
        """`{y : z + v in member}`, for any u."""
        return self.rows(polytopes, polytopes.A) if self else polytopes

    def rows(self, polytopes: Polytopes, on_noise: Floats) -> Polytopes:
        """Each row `a z <= b` as `a z + on_noise @ v <= b`."""
        H = np.c_[polytopes.A, on_noise @ self.spread, polytopes.b - on_noise @ self.middle]
        return Polytopes(H, polytopes.rows)

    def maps(self, A: Floats, a: Floats, on_noise: Floats) -> tuple[Floats, Floats]:
        """`A z + a + on_noise @ v` as affine maps of y."""
        return np.concatenate([A, on_noise @ self.spread], axis=-1), a + on_noise @ self.middle

    def boxes(self, states: Boxed) -> Boxed:
        ones = np.ones((len(states.lower), len(self)))
        return Boxed(states.polytopes, np.c_[states.lower, -ones], np.c_[states.upper, ones])

    def reaching(self, measurements: Boxed) -> Boxed:
        """Polytopes that hold every state which can be measured within a member."""
        if not self:
            return measurements
        polytopes, lower, upper = measurements
        half = np.abs(self.spread).sum(axis=1) + EPSILON
        reach = np.abs(polytopes.A) @ half - polytopes.A @ self.middle
        return Boxed(polytopes.inflate(reach), lower - self.middle - half, upper - self.middle + half)

    def states(self, points: Floats) -> Floats:
        return points[:, : len(self.middle)]

    def measurements(self, points: Floats) -> Floats:
        """z + v. A point may leave u out."""
        n = len(self.middle)
        return points[:, :n] + self.middle + points[:, n:] @ self.spread.T[: points.shape[1] - n]
