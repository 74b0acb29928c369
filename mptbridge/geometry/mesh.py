"""Simplicial meshes, and their refinement by splitting edges."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from math import factorial
from typing import NamedTuple

import numpy as np

from mptbridge.arrays import Floats, Ints
from mptbridge.clock import tick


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
        rises = at_corners[:, 1:] - at_corners[:, :1]
        return np.asarray(np.einsum("sk,skn->sn", rises, self.hat_slopes[:, 1:]))


class Refined(NamedTuple):
    mesh: Mesh
    parent: Ints  # the old simplex that each simplex lies in
    edges: Ints  # (e, 2): the edge of each new vertex; these come after the old vertices
    shares: Floats

    def extend(self, values: Floats) -> Floats:
        """Vertex values of the same piecewise affine function on the finer mesh."""
        first, second = values[self.edges.T]
        return np.concatenate([values, first + self.shares * (second - first)])


def split_edges(mesh: Mesh, edges: Ints, shares: Floats) -> Refined:
    """Split each of the `edges` (e, 2) at that share of its length, in all the simplices around it.

    Neighbours agree because every simplex takes its edges in one order, the longest first.
    """
    count = len(mesh.vertices)
    first = np.unique(edges.min(axis=1) * count + edges.max(axis=1), return_index=True)[1]
    edges, shares = edges[first], shares[first]
    start, end = mesh.vertices[edges.T]
    total = count + len(edges)
    keys = edges.min(axis=1) * total + edges.max(axis=1)
    urgency = np.argsort(np.argsort(((end - start) ** 2).sum(axis=1), kind="stable"))

    pairs = mesh.corner_pairs
    pending, parent = mesh.simplices, np.arange(len(mesh.simplices))
    finished, parents = [], []
    while len(pending) and len(edges):
        tick()
        ends = pending[:, pairs]
        key = ends.min(axis=2) * total + ends.max(axis=2)
        edge = np.searchsorted(keys, key).clip(max=len(keys) - 1)
        wanted = np.where(keys[edge] == key, urgency[edge], -1)
        split = wanted.max(axis=1) >= 0
        finished.append(pending[~split])
        parents.append(parent[~split])
        which = wanted[split].argmax(axis=1)
        halves = np.stack([pending[split]] * 2)
        for side in range(2):
            halves[side, np.arange(len(which)), pairs[which, side]] = count + edge[split, which]
        pending, parent = np.concatenate(halves), np.tile(parent[split], 2)
    vertices = np.r_[mesh.vertices, start + shares[:, None] * (end - start)]
    simplices = np.concatenate([*finished, pending])
    return Refined(Mesh(vertices, simplices), np.concatenate([*parents, parent]), edges, shares)
