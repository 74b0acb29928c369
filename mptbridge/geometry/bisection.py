"""Edge splitting, which keeps a mesh conforming in any dimension."""

from typing import NamedTuple

import numpy as np

from mptbridge.arrays import Floats, Ints
from mptbridge.clock import tick
from mptbridge.geometry.mesh import Mesh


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
