"""The set that a mesh barrier describes: its volume and its convex pieces."""

from functools import partial

import numpy as np

from mptbridge.arrays import Floats, Ints, lengths
from mptbridge.checker.barriers import MeshBarrier
from mptbridge.geometry.batch_lp import bounding_boxes, has_interior
from mptbridge.geometry.merge import merge_convex
from mptbridge.geometry.mesh import Mesh, split_edges
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import FLAT
from mptbridge.geometry.vertices import Cells
from mptbridge.search.incumbent import Proposal


def propose(barrier: MeshBarrier, alpha: float | None = None) -> Proposal:
    return Proposal(set_volume(barrier), partial(set_pieces, barrier), (barrier,), alpha=alpha)


def crossed_edges(mesh: Mesh, values: Floats) -> tuple[Ints, Floats]:
    """The edges (e, 2) on which h changes sign, once for each simplex, and the share at which it does."""
    edges = mesh.simplices[:, mesh.corner_pairs].reshape(-1, 2)
    edges = edges[np.sign(values[edges]).prod(axis=1) < 0]
    start, end = values[edges.T]
    return edges, start / (start - end)


def set_volume(barrier: MeshBarrier) -> float:
    mesh = Mesh(barrier.mesh.vertices, barrier.mesh.simplices[barrier.positive])
    refined = split_edges(mesh, *crossed_edges(mesh, barrier.values))
    signs = np.r_[np.sign(barrier.values), np.zeros(len(refined.edges))]
    return float(refined.mesh.volumes[signs[refined.mesh.simplices].sum(axis=1) > 0].sum())


def set_pieces(barrier: MeshBarrier) -> Polytopes:
    """Each simplex's part of the set, joined with its neighbours' where the union is convex."""
    simplices, slopes, offsets = barrier.affine_pieces
    values = barrier.values[barrier.mesh.simplices]
    level = np.c_[-slopes, offsets] / np.maximum(lengths(slopes), 1e-300)[:, None]
    whole, cut = (values >= 0).all(axis=1) & barrier.positive, (values < 0).any(axis=1) & barrier.positive
    cells = Cells.join(
        Cells.with_vertices(simplices.take(whole), list(barrier.mesh.corners[whole])),
        Cells.tidy(simplices.take(cut).cut(level[cut]), FLAT / 100),
    )
    return _blunted(merge_convex(cells))


def _blunted(pieces: Polytopes) -> Polytopes:
    """Rounding moves a sliver's tip far, so slivers also get the rows of their bounding boxes."""
    thin = ~has_interior(pieces, 1e-4)
    lower, upper = bounding_boxes(pieces.take(thin))
    return Polytopes.join(pieces.take(~thin), pieces.take(thin).intersect(Polytopes.boxes(lower, upper)))
