"""A PPOPT `Solution`. It is known by its attributes, so nothing is imported."""

from functools import partial
from typing import Any

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.bridge.importers.interface import Found, Reading
from mptbridge.bridge.importers.stacked import first_wins
from mptbridge.bridge.mat.values import decode
from mptbridge.bridge.parts.laws import Law
from mptbridge.errors import InputError
from mptbridge.model.parts import Costs
from mptbridge.model.validation import as_polytopes, real_array

_FIRST_MOVE = "The parameter is taken as the state, and the first decision variables as the input."


def recognise(value: Any) -> Found | None:
    if not hasattr(value, "critical_regions"):
        return None
    return Found("foreign", "PPOPT solution", partial(decode, partial(_read, value), "It"))


def _read(solution: Any) -> Reading:
    if not len(solution.critical_regions):
        raise InputError("It has no regions. Check that the problem is feasible, and solve it again.")
    regions = as_polytopes([(region.E, region.f) for region in solution.critical_regions], "E")
    moves = np.array([_optimiser(region) for region in solution.critical_regions])
    costs = _objective(solution.program, moves) if solution.is_overlapping else first_wins(regions)
    return Reading(Law(regions, moves, costs), caveats=(_FIRST_MOVE,))


def _optimiser(region: Any) -> Floats:
    """`[A b]` of all the decision variables, with any binary ones in their places."""
    continuous = np.column_stack([real_array("A", region.A), real_array("b", region.b)])
    if region.y_fixation is None:
        return continuous
    both = np.zeros((len(continuous) + len(region.y_indices), continuous.shape[1]))
    both[region.x_indices], both[region.y_indices, -1] = continuous, np.ravel(region.y_fixation)
    return both


def _objective(program: Any, moves: Floats) -> Costs:
    """`z' Q z / 2 + z' (H p + c)` at `z = moves @ [p; 1]`. The terms in p alone are the same in all regions."""
    k = moves.shape[1]
    Q = getattr(program, "Q", np.zeros((k, k)))
    form = moves.transpose(0, 2, 1) @ (Q @ moves / 2 + np.column_stack([program.H, program.c]))
    form = (form + form.transpose(0, 2, 1)) / 2
    return Costs(form[:, :-1, :-1], 2 * form[:, -1, :-1], form[:, -1, -1])
