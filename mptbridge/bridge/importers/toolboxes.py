"""The Hybrid Toolbox's `expcon`, and PPOPT's `Solution`. They are known by their fields, so nothing is imported."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.bridge.importers.interface import Item
from mptbridge.bridge.mat.arrays import count, matrix, numbers, side_by_side, sized, whole
from mptbridge.bridge.mat.values import Record, decode, field, has_fields, is_empty, is_set
from mptbridge.bridge.parts.accounting import not_used, unknown_fields
from mptbridge.bridge.parts.laws import Extra, StoredLaw, affine_laws, first_wins, stacked_regions, widening
from mptbridge.errors import InputError
from mptbridge.model.parts import Costs
from mptbridge.model.validation import as_polytopes, real_array, sampling_time

NO_OBSERVER = "The controller has an observer, which is NOT verified: the law is taken to see the true state."
UNCONSTRAINED = "It is unconstrained, so it has no regions. Give its gain as F, with the plant's A and B."
TWO_NORM = (
    "It is a hybrid controller with a 2-norm cost, and how it compares the costs of overlapping regions "
    "is unsettled. Write its regions, laws and costs as a problem file."
)
# The fields that are read, that only repeat those, or that record how the law was designed.
_EXPCON_FIELDS = """H K F G i1 i2 nr nx nu ny npar ts norm Observer info islin ishyb ismpc isconstr lintracking
    sequence nvar thmin thmax rCheb model hysmodel name colors"""

_FIRST_MOVE = "The parameter is taken as the state, and the first decision variables as the input."
_LOCATED = "As in PPOPT, a region holds the states within {:g} of its rows (point_location_tolerance)."
_PPOPT_ATTRIBUTES = "program critical_regions is_overlapping point_location_tolerance"
_PPOPT_METHODS = "evaluate get_region get_region_overlap get_region_no_overlap is_inside evaluate_objective"
_PPOPT_TOLERANCE = 1e-5


def recognise_expcon(value: Any) -> Item | None:
    if getattr(value, "classname", None) != "expcon" and not has_fields(value, "i1", "i2", "H", "K"):
        return None
    return Item("foreign", "expcon object of the Hybrid Toolbox", partial(_of_expcon, value))


def with_layout(law: StoredLaw, states: int, *, tracking: bool, hybrid: bool) -> StoredLaw:
    """Linear tracking reads `[x; previous u; reference]` and gives the change of u. Hybrid reads `[x; references]`."""
    previous = [Extra("u.previous", law.inputs or 0)] * tracking
    references = law.regions.dimension - states - sum(extra.size for extra in previous)
    if references < 0 or (references and not tracking and not hybrid):
        raise InputError(
            f"Its parameter has {law.regions.dimension} entries for {states} states, and what they are is "
            "unsettled. Write its regions and laws as a problem file."
        )
    extras = previous + [Extra("reference", references)] * (references > 0)
    return replace(law, extras=tuple(extras), incremental=tracking)


def _of_expcon(controller: Record) -> StoredLaw:
    def flag(name: str) -> Any:
        """Early releases have the flags at the top."""
        return controller.get(name) if name in controller else field(controller, "info", name)

    hybrid, linear = is_set(flag("ishyb")), is_set(flag("islin"))
    if is_set(flag("ismpc")) or hybrid == linear or (linear and is_empty(flag("lintracking"))):
        raise InputError(
            "It is not marked as a linear regulator, a linear tracking controller or a hybrid one, so the meaning "
            "of its parameter and its value is unsettled. Write its regions and laws as a problem file."
        )
    if hybrid and not np.array_equal(controller.get("norm"), [[np.inf]]):
        raise InputError(TWO_NORM)
    if not is_empty(flag("isconstr")) and not is_set(flag("isconstr")):
        raise InputError(UNCONSTRAINED)
    H = side_by_side("[H K]", controller.get("H"), controller.get("K"))
    first, last = (np.array(whole(name, numbers(name, controller.get(name)))) for name in ("i1", "i2"))
    is_ordered = len(first) == len(last) and (first <= last).all()
    if not is_ordered or last.max() > len(H) or (last - first).sum() > len(H):
        raise InputError("Its i1 and i2 do not number the rows of H. Build the controller again.")
    rows = [H[start - 1 : end] for start, end in zip(first, last, strict=True)]
    regions = stacked_regions(np.concatenate(rows), [len(part) for part in rows])
    r, n, m = len(regions), regions.dimension, count("nu", controller.get("nu"))
    k = count("nvar", flag("nvar")) if is_set(flag("sequence")) else m
    F = sized("F", matrix("F", controller.get("F"), n), r, k, n)
    moves = affine_laws(F, sized("G", numbers("G", controller.get("G")), r, k))
    law = StoredLaw(regions, moves, first_wins(regions), m)
    tracking = linear and is_set(flag("lintracking"))
    law = with_layout(law, count("nx", controller.get("nx")), tracking=tracking, hybrid=hybrid)
    observer = controller.get("Observer")
    has_observer = isinstance(observer[0] if isinstance(observer, list) and observer else observer, Record)
    Ts = sampling_time(numbers("ts", controller.get("ts")))
    caveats = unknown_fields("in the expcon", [controller, controller.get("info")], _EXPCON_FIELDS)
    return replace(law, Ts=Ts or None, caveats=(NO_OBSERVER,) * has_observer + caveats)


def recognise_ppopt(value: Any) -> Item | None:
    if not hasattr(value, "critical_regions"):
        return None
    return Item("foreign", "PPOPT solution", partial(decode, partial(_of_ppopt, value), "It"))


def _of_ppopt(solution: Any) -> StoredLaw:
    if not len(solution.critical_regions):
        raise InputError("It has no regions. Check that the problem is feasible, and solve it again.")
    for part in (solution, getattr(solution, "program", None), *solution.critical_regions):
        _require_own_methods(part)
    tolerance = float(getattr(solution, "point_location_tolerance", _PPOPT_TOLERANCE))
    regions = as_polytopes([(region.E, region.f) for region in solution.critical_regions], "E")
    regions = regions.inflate(widening(tolerance))
    moves = np.array([_optimiser(region) for region in solution.critical_regions])
    costs = _objective(solution.program, moves) if solution.is_overlapping else first_wins(regions)
    others = not_used("in the solution", getattr(solution, "__dict__", ()), _PPOPT_ATTRIBUTES)
    return StoredLaw(regions, moves, costs, caveats=(_FIRST_MOVE, _LOCATED.format(tolerance), *others))


def _require_own_methods(part: Any) -> None:
    for name in _PPOPT_METHODS.split():
        module = str(getattr(getattr(part, name, None), "__module__", ""))
        if hasattr(part, name) and not module.startswith("ppopt."):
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
