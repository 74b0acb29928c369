"""A PPOPT `Solution`. It is known by its attributes, so nothing is imported."""

from functools import partial
from typing import Any

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.bridge.importers.interface import Found, Reading
from mptbridge.bridge.importers.stacked import first_wins, widening
from mptbridge.bridge.mat.values import decode
from mptbridge.bridge.parts.laws import Law
from mptbridge.bridge.parts.lookalikes import unused
from mptbridge.errors import InputError
from mptbridge.model.parts import Costs
from mptbridge.model.validation import as_polytopes, real_array

_FIRST_MOVE = "The parameter is taken as the state, and the first decision variables as the input."
_ATTRIBUTES = ("program", "critical_regions", "is_overlapping", "point_location_tolerance")
_METHODS = (
    "evaluate",
    "get_region",
    "get_region_overlap",
    "get_region_no_overlap",
    "is_inside",
    "evaluate_objective",
)
_DEFAULT_TOLERANCE = 1e-5


def recognise(value: Any) -> Found | None:
    if not hasattr(value, "critical_regions"):
        return None
    return Found("foreign", "PPOPT solution", partial(decode, partial(_read, value), "It"))


def _read(solution: Any) -> Reading:
    if not len(solution.critical_regions):
        raise InputError("It has no regions. Check that the problem is feasible, and solve it again.")
    for part in (solution, getattr(solution, "program", None), *solution.critical_regions):
        _require_own_methods(part)
    tolerance = float(getattr(solution, "point_location_tolerance", _DEFAULT_TOLERANCE))
    regions = as_polytopes([(region.E, region.f) for region in solution.critical_regions], "E")
    regions = regions.inflate(widening(tolerance))
    moves = np.array([_optimiser(region) for region in solution.critical_regions])
    costs = _objective(solution.program, moves) if solution.is_overlapping else first_wins(regions)
    located = (
        f"As in PPOPT, a region holds the states within {tolerance:g} of its rows (point_location_tolerance)."
    )
    others = unused(getattr(solution, "__dict__", ()), _ATTRIBUTES, "the solution")
    return Reading(Law(regions, moves, costs), caveats=(_FIRST_MOVE, located, *others))


def _require_own_methods(part: Any) -> None:
    for name in _METHODS:
        if hasattr(part, name) and not str(getattr(getattr(part, name), "__module__", "")).startswith(
            "ppopt."
        ):
            raise InputError(
                f"Its {type(part).__name__}.{name} is not PPOPT's own, and may apply another law than the stored one. "
                "If it does not, give a plain Solution with the same program and regions."
            )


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
