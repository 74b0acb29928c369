"""Laws that are stored as flat arrays, one region after another, or as a search tree."""

import numpy as np
from numpy.typing import ArrayLike

from mptbridge.arrays import Floats
from mptbridge.bridge.mat.values import check_size
from mptbridge.bridge.parts.laws import Law
from mptbridge.errors import InputError
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.parts import Costs
from mptbridge.model.tolerance import EVALUATOR
from mptbridge.model.validation import as_polytopes, check_dimension, shaped

AGAIN = "Export the controller again."


def sized(name: str, values: Floats, *shape: int) -> Floats:
    """A flat table, row by row."""
    if values.size != (needed := int(np.prod(shape, dtype=object))):
        raise InputError(f"{name} has {values.size:,} numbers, but the other data need {needed:,}. {AGAIN}")
    return values.reshape(shape)


def whole(name: str, values: ArrayLike, least: int = 1) -> list[int]:
    """The values as a flat list of integers from `least` up, or else `InputError`."""
    flat = np.asarray(values, dtype=float).ravel()
    if not len(flat) or not ((flat >= least) & (flat < 2**31) & (flat == flat.round())).all():
        raise InputError(f"{name} is not made of whole numbers from {least} up. {AGAIN}")
    return [int(value) for value in flat]


def widening(tolerance: float) -> float:
    """What code that accepts `A x <= b + tolerance` adds to b. The checker allows for MPT's default itself."""
    if not 0 <= tolerance < np.inf:
        raise InputError(f"Its tolerance is {tolerance:g}. {AGAIN}")
    return tolerance if tolerance > EVALUATOR else 0.0


def stacked_regions(H: Floats, rows: list[int], tolerance: float = 0.0) -> Polytopes:
    """The states that the code accepts, from the stacked rows `[A b]` and each region's number of them."""
    return as_polytopes(Polytopes(H, np.array(rows))).inflate(widening(tolerance))


def affine_laws(F: Floats, g: Floats) -> Floats:
    """`[F g]` from (r, k, n) and (r, k)."""
    return shaped("The law", np.dstack([F, g]), (*g.shape, F.shape[2] + 1), per_region=True)


def first_wins(regions: Polytopes) -> Costs:
    """Constant costs that rise with the region's number."""
    r, n = len(regions), regions.dimension
    return Costs(np.zeros((r, n, n)), np.zeros((r, n)), np.arange(r, dtype=float))


def tree_law(nodes: Floats, moves: Floats) -> Law:
    """One region a leaf. A node is `[a b yes no]`: it tests `a x <= b`, and names a node, minus a law, or 0."""
    n = nodes.shape[1] - 3
    check_dimension(n)
    children = np.reshape(whole("The tree", nodes[:, -2:], -len(moves)), (-1, 2))
    inner = children[children > 0]
    if len(set(inner)) < len(inner) or 1 in inner or (inner > len(nodes)).any():
        raise InputError(f"Its nodes do not form a tree. {AGAIN}")
    leaves, laws, size = [], [], 0
    waiting = [(0, np.zeros((0, n + 1)))]
    while waiting:
        node, path = waiting.pop()
        for sign, child in zip((1, -1), children[node], strict=True):
            if sign < 0 and not nodes[node, : n + 1].any():  # `0 <= 0` always holds
                continue
            rows = np.vstack([path, sign * nodes[node, : n + 1]])
            check_size(size := size + rows.nbytes, "The tree")
            if child > 0:
                waiting.append((child - 1, rows))
            elif child < 0:
                leaves.append(rows)
                laws.append(-child - 1)
    return Law(as_polytopes(leaves), moves[laws], None)
