"""Simplicial meshes."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from math import factorial

import numpy as np

from mptbridge.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Mesh:
    """`vertices` (v, n) and the n + 1 vertex numbers of each of the `simplices` (s, n + 1)."""

    vertices: Floats
    simplices: Ints

    @property
    def dimension(self) -> int:
        return int(self.vertices.shape[1])

    @cached_property
    def corners(self) -> Floats:
        """(s, n + 1, n)."""
        return self.vertices[self.simplices]

    @cached_property
    def volumes(self) -> Floats:
        spans = self.corners[:, 1:] - self.corners[:, :1]
        return np.asarray(np.abs(np.linalg.det(spans)) / factorial(self.dimension))

    @cached_property
    def hat_slopes(self) -> Floats:
        """(s, n + 1, n): the gradient of the affine function that is 1 at one corner and 0 at the others."""
        slopes = np.linalg.inv(self.corners[:, 1:] - self.corners[:, :1]).transpose(0, 2, 1)
        return np.concatenate([-slopes.sum(axis=1, keepdims=True), slopes], axis=1)

    @cached_property
    def facets(self) -> Ints:
        """(s, n + 1, n): the vertices of the facet opposite each corner."""
        n = self.dimension
        return self.simplices[:, [[j for j in range(n + 1) if j != k] for k in range(n + 1)]]

    @cached_property
    def facet_labels(self) -> Ints:
        """(s, n + 1): equal for facets with the same vertices."""
        keys = np.sort(self.facets.reshape(-1, self.dimension), axis=1)
        order = np.lexsort(keys.T)
        labels = np.empty(len(keys), dtype=int)
        labels[order] = np.cumsum(np.r_[False, (np.diff(keys[order], axis=0) != 0).any(axis=1)])
        return labels.reshape(self.simplices.shape)

    @cached_property
    def outer_facets(self) -> Ints:
        """(f, n): the facets that belong to one simplex only."""
        return np.asarray(self.facets[np.bincount(self.facet_labels.ravel())[self.facet_labels] == 1])

    @property
    def corner_pairs(self) -> Ints:
        """(e, 2): the edges of a simplex, as positions among its corners."""
        return np.array(list(combinations(range(self.dimension + 1), 2)))

    def gradients(self, values: Floats) -> Floats:
        """(s, n): of the function that is affine on each simplex and has these values at the vertices."""
        at_corners = values[self.simplices]
        slopes: Floats = np.einsum(
            "sk,skn->sn", at_corners[:, 1:] - at_corners[:, :1], self.hat_slopes[:, 1:]
        )
        return slopes
