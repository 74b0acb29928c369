"""A control law as a file holds it, before it meets a plant, and the ways in which files lay one out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.bridge.mat.arrays import AGAIN, numbers, side_by_side, whole
from mptbridge.bridge.mat.values import check_size, is_empty
from mptbridge.bridge.parts.saved_sets import rows_of
from mptbridge.errors import InputError, name_regions
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.frame import EVALUATOR
from mptbridge.model.limits import Limits
from mptbridge.model.parts import Costs, Law
from mptbridge.model.validation import as_polytopes, check_dimension, shaped


class Extra(NamedTuple):
    """A part of the state that follows the plant's own, such as `u.previous`: `steps` vectors of `size`."""

    name: str
    size: int
    steps: int = 1


@dataclass(frozen=True, eq=False)
class StoredLaw(Law):
    """With what its source says about it. The moves are those of all planned inputs, the first on top."""

    inputs: int | None = None  # None where only the plant can tell
    extras: tuple[Extra, ...] = ()
    incremental: bool = False  # whether a move is added to `u.previous`
    unknown_extras: bool = False  # whether the state has extras whose places the file does not tell
    # The stored plant, and then any that it replaces, whose limits count too. They are decoded on demand, since
    # one that is replaced need not be readable.
    models: tuple[Any, ...] = ()
    limits: tuple[Limits, ...] = ()  # those of a problem file, already on the law's state and value
    Ts: float | None = None
    caveats: tuple[str, ...] = ()
    rounds_to_single: bool = False  # whether it is code that finds its region in single precision
    tolerance: float | None = None  # by which such code widens its regions; None for a search tree

    def with_caveats(self, *caveats: str) -> "StoredLaw":
        return replace(self, caveats=self.caveats + caveats)

    def first_moves(self, inputs: int) -> Law:
        """The law that acts on a plant of so many inputs."""
        r, _, width = self.moves.shape
        moves = shaped("The law", self.moves[:, :inputs], (r, inputs, width), per_region=True)
        return Law(self.regions, moves, self.costs, listing=self.listing)

    def place_of(self, name: str) -> slice | None:
        """The part of the state that the extra of this name takes."""
        end = self.regions.dimension
        for extra in reversed(self.extras):
            start = end - extra.size * extra.steps
            if extra.name == name:
                return slice(start, end)
            end = start
        return None

    def same_as(self, other: "StoredLaw") -> bool:
        mine, theirs = (
            [law.regions.H, law.regions.rows, law.moves, *(law.costs or ())] for law in (self, other)
        )
        return len(mine) == len(theirs) and all(map(np.array_equal, mine, theirs))


def read_regions(polyhedra: Sequence[Any]) -> Polytopes:
    """From saved polyhedra. An empty one keeps its place as `0 <= -1`, so that the numbers stay MPT's."""
    members = [rows_of(f"Region {index + 1}", polyhedron) for index, polyhedron in enumerate(polyhedra)]
    # An empty set need not know its dimension.
    is_void = [not rows.size or bool(np.isneginf(rows[:, -1]).any()) for rows in members]
    if all(is_void):
        raise InputError("It has no regions. Check that the MPC problem is feasible, and solve it again.")
    nowhere = -np.eye(members[is_void.index(False)].shape[1])[-1:]
    return as_polytopes([nowhere if void else rows for rows, void in zip(members, is_void, strict=True)])


def read_moves(laws: Sequence[tuple[Any, Any]], states: int) -> Floats:
    """From `(F, g)` of each region. Where horizons differ, the moves that all regions have are kept."""
    moves = [side_by_side(f"The law of region {index + 1}", F, g) for index, (F, g) in enumerate(laws)]
    if odd := [index for index, move in enumerate(moves) if move.shape[1] != states + 1 or not len(move)]:
        raise InputError(
            f"The law of {name_regions(odd)} is not a function of the {states} states of the regions. "
            "Solve the problem again, and save the controller unchanged."
        )
    shortest = min(map(len, moves))
    return np.array([move[:shortest] for move in moves])


def read_costs(costs: Sequence[tuple[Any, Any, Any]], states: int) -> Costs | None:
    """From `(H, F, g)` of each region, or None unless all are usable. Overlaps are then refused later."""
    r, n = len(costs), states
    result = Costs(np.zeros((r, n, n)), np.zeros((r, n)), np.zeros(r))
    try:
        for index, (H, F, g) in enumerate(costs):
            if not is_empty(H):
                result.H[index] = numbers("H", H).reshape(n, n)
            result.F[index], result.g[index] = numbers("F", F).reshape(n), numbers("g", g).item()
    except ValueError:
        return None
    return result if all(np.isfinite(part).all() for part in result) else None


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


def tree_law(nodes: Floats, moves: Floats) -> StoredLaw:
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
    return StoredLaw(as_polytopes(leaves), moves[laws])
