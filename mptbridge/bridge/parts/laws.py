"""A control law as a file holds it, before it meets a plant."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.bridge.mat.values import is_empty, numbers
from mptbridge.bridge.parts.saved_sets import rows_of, side_by_side
from mptbridge.errors import InputError, name_regions
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model import parts
from mptbridge.model.limits import Limits
from mptbridge.model.parts import Costs
from mptbridge.model.validation import as_polytopes


class Extra(NamedTuple):
    """A part of the state that follows the plant's own, such as `u.previous`: `steps` vectors of `size`."""

    name: str
    size: int
    steps: int = 1


@dataclass(frozen=True, eq=False)
class Law(parts.Law):
    """With what its source says about it. The moves are those of all planned inputs, the first on top."""

    inputs: int | None = None  # None where only the plant can tell
    extras: tuple[Extra, ...] = ()
    incremental: bool = False  # whether a move is added to `u.previous`
    unknown_extras: bool = False  # whether the state has extras whose places the file does not tell
    model: Any = None  # the stored plant, undecoded: one that is replaced need not be readable
    design_model: Any = None  # in a `ClosedLoop`, the controller's own model, whose limits count too
    replaced_models: tuple[Any, ...] = ()  # further ones whose limits count
    limits: tuple[Limits, ...] = ()  # those of a problem file, already on the law's state and value

    @property
    def models(self) -> list[Any]:
        return [
            model for model in (self.model, self.design_model, *self.replaced_models) if model is not None
        ]

    def place_of(self, name: str) -> slice | None:
        """The part of the state that the extra of this name takes."""
        end = self.regions.dimension
        for extra in reversed(self.extras):
            start = end - extra.size * extra.steps
            if extra.name == name:
                return slice(start, end)
            end = start
        return None

    def same_as(self, other: "Law") -> bool:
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
