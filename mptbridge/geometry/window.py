"""Parallelepipeds to draw uniform points from. One that fits a thin, tilted set wastes few draws."""

from dataclasses import dataclass

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.geometry.batch_lp import extents, maximise
from mptbridge.geometry.polytopes import Polytopes


@dataclass(frozen=True, eq=False)
class Window:
    """`lower <= axes @ z <= upper`, with `axes` (n, n)."""

    axes: Floats
    lower: Floats
    upper: Floats

    @staticmethod
    def around(polytope: Polytopes) -> "Window":
        """A small one that holds the one member of `polytope`."""
        n = polytope.dimension
        directions = np.random.default_rng(0).normal(size=(20 * n, n))
        vertices = maximise(polytope, directions, np.zeros(len(directions), dtype=int)).point
        normals = np.r_[np.eye(n), _principal_axes(vertices), polytope.A[:200]]
        lower, upper = extents(polytope, normals)
        return _smallest(normals, lower[0], upper[0])

    @staticmethod
    def around_points(points: Floats, normals: Floats) -> "Window":
        """A small one that holds the points, with walls along the axes, the points' own axes or the `normals`."""
        normals = np.r_[np.eye(points.shape[1]), _principal_axes(points), normals]
        heights = points @ normals.T
        return _smallest(normals, heights.min(axis=0), heights.max(axis=0))

    @property
    def volume(self) -> float:
        return float((self.upper - self.lower).prod() / abs(np.linalg.det(self.axes)))

    @property
    def polytope(self) -> Polytopes:
        H = np.r_[np.c_[self.axes, self.upper], -np.c_[self.axes, self.lower]]
        return Polytopes.of([H], len(self.axes)).normalise()

    def scaled(self, factor: float, about: Floats | None = None) -> "Window":
        centre = (self.lower + self.upper) / 2 if about is None else self.axes @ about
        lower, upper = (centre + factor * (ends - centre) for ends in (self.lower, self.upper))
        return Window(self.axes, lower, upper)

    def draw(self, count: int, random: np.random.Generator) -> Floats:
        inverse = np.linalg.inv(self.axes).T
        edges = (self.upper - self.lower)[:, None] * inverse
        return np.asarray(random.random((count, len(edges))) @ edges + self.lower @ inverse)


def _principal_axes(points: Floats) -> Floats:
    centred = points - points.mean(axis=0)
    return np.asarray(np.linalg.svd(np.r_[centred, np.zeros((points.shape[1],) * 2)], full_matrices=False)[2])


def _smallest(normals: Floats, lower: Floats, upper: Floats) -> Window:
    """Of these slabs, the n with a locally least volume, by exchanges from the first n."""
    n = normals.shape[1]
    weighted, chosen = normals / (upper - lower).clip(1e-15)[:, None], np.arange(n)
    for _ in range(10 * n):
        gains = np.abs(weighted @ np.linalg.inv(weighted[chosen]))
        slab, place = np.unravel_index(gains.argmax(), gains.shape)
        if not gains[slab, place] > 1.02:
            break
        chosen[place] = slab
    return Window(normals[chosen], lower[chosen], upper[chosen])
