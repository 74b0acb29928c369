"""The Hybrid Toolbox's `expcon`: stacked rows `H p <= K`, and stacked laws `F p + G`."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mptbridge.bridge.importers import stacked
from mptbridge.bridge.importers.accounting import unknown_fields
from mptbridge.bridge.importers.interface import Found, Reading
from mptbridge.bridge.mat.values import Record, count, field, has_fields, is_empty, is_set, numbers
from mptbridge.bridge.parts.laws import Extra, Law
from mptbridge.bridge.parts.saved_sets import matrix, side_by_side
from mptbridge.errors import InputError
from mptbridge.model.validation import sampling_time

NO_OBSERVER = "The controller has an observer, which is NOT verified: the law is taken to see the true state."
# The fields that are read, that only repeat those, or that record how the law was designed.
_FIELDS = {
    *("H", "K", "F", "G", "i1", "i2", "nr", "nx", "nu", "ny", "npar", "ts", "norm", "Observer", "info"),
    *("islin", "ishyb", "ismpc", "isconstr", "lintracking", "sequence", "nvar"),
    *("thmin", "thmax", "rCheb", "model", "hysmodel", "name", "colors"),
}


def recognise(value: Any) -> Found | None:
    if getattr(value, "classname", None) != "expcon" and not has_fields(value, "i1", "i2", "H", "K"):
        return None
    return Found("foreign", "expcon object of the Hybrid Toolbox", partial(_read, value))


def unsettled(compares_costs: bool) -> InputError:
    """The refusal of a controller that compares 2-norm costs, or else of an unconstrained one."""
    if compares_costs:
        return InputError(
            "It is a hybrid controller with a 2-norm cost, and how it compares the costs of overlapping regions "
            "is unsettled. Write its regions, laws and costs as a problem file."
        )
    return InputError(
        "It is unconstrained, so it has no regions. Give its gain as F, with the plant's A and B."
    )


def with_layout(law: Law, states: int, *, tracking: bool, hybrid: bool) -> Law:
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


def _read(controller: Record) -> Reading:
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
        raise unsettled(compares_costs=True)
    if not is_empty(flag("isconstr")) and not is_set(flag("isconstr")):
        raise unsettled(compares_costs=False)
    H = side_by_side("[H K]", controller.get("H"), controller.get("K"))
    first, last = (
        np.array(stacked.whole(name, numbers(name, controller.get(name)))) for name in ("i1", "i2")
    )
    if (
        len(first) != len(last)
        or (first > last).any()
        or last.max() > len(H)
        or (last - first).sum() > len(H)
    ):
        raise InputError("Its i1 and i2 do not number the rows of H. Build the controller again.")
    rows = [H[start - 1 : end] for start, end in zip(first, last, strict=True)]
    regions = stacked.stacked_regions(np.concatenate(rows), [len(part) for part in rows])
    r, n, m = len(regions), regions.dimension, count("nu", controller.get("nu"))
    k = count("nvar", flag("nvar")) if is_set(flag("sequence")) else m
    F = stacked.sized("F", matrix("F", controller.get("F"), n), r, k, n)
    moves = stacked.affine_laws(F, stacked.sized("G", numbers("G", controller.get("G")), r, k))
    law = Law(regions, moves, stacked.first_wins(regions), m)
    tracking = linear and is_set(flag("lintracking"))
    law = with_layout(law, count("nx", controller.get("nx")), tracking=tracking, hybrid=hybrid)
    observer = controller.get("Observer")
    has_observer = isinstance(observer[0] if isinstance(observer, list) and observer else observer, Record)
    Ts = sampling_time(numbers("ts", controller.get("ts")))
    caveats = unknown_fields([controller, controller.get("info")], _FIELDS, "the expcon")
    return Reading(law, Ts or None, (NO_OBSERVER,) * has_observer + caveats)
