"""The law in a saved MPT2 `mptctrl`, in the struct that it wraps, or in the loose variables of MPT2's solvers."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mptbridge.bridge.importers.accounting import require_known_class, unknown_fields
from mptbridge.bridge.importers.interface import Found, Reading
from mptbridge.bridge.mat.values import (
    Record,
    count,
    field,
    has_fields,
    is_empty,
    is_set,
    members,
    numbers,
    title_of,
)
from mptbridge.bridge.parts.laws import Extra, Law, read_costs, read_moves, read_regions
from mptbridge.bridge.parts.saved_sets import matrix, polyhedra_in
from mptbridge.errors import InputError

# The fields that are read, that only repeat those, or that record how the law was designed.
_FIELDS = {
    *("Pn", "Fi", "Gi", "Ai", "Bi", "Ci", "sysStruct", "probStruct", "details", "type"),
    *("Pfinal", "dynamics", "overlaps", "simplified"),
}
_PROBLEM_FIELDS = {
    *("tracking", "feedback", "FBgain", "xref", "uref", "xref_augmented", "tracking_augmented", "verified"),
    *(
        "N",
        "Nc",
        "norm",
        "subopt_lev",
        "Q",
        "Qy",
        "Qd",
        "Qz",
        "Qw",
        "R",
        "Rdu",
        "P_N",
        "yref",
        "dref",
        "zref",
        "wref",
    ),
    *("Tconstraint", "Tset", "xN", "x0bound", "x0bounds", "y0bounds", "inputblocking", "deltablocking"),
    *("S", "Sx", "Su", "Sy", "sxmax", "sumax", "symax", "useSymmetry"),
}


def recognise(value: Any) -> Found | None:
    if not has_fields(value, "Pn", "Fi", "Gi"):
        return None
    if isinstance(kind := value.get("type"), str) and kind == "online":
        return Found("online", f"online {value.classname}, never made explicit")
    return Found("law", title_of(value), partial(_read, value))


class LooseVariables:
    """The importer of `Pn`, `Fi` and `Gi` as variables of their own."""

    def recognise(self, value: Any) -> Found | None:
        is_solution = has_fields(value, "Pn", "Fi", "Gi")
        return (
            Found("foreign", "MPT2 solution", partial(self._read, value), "Pn,Fi,Gi") if is_solution else None
        )

    def _read(self, variables: Record) -> Reading:
        """As a controller with the same fields. The solvers put the costs in `details`."""
        fields = {name: partial(field, variables, "details", name) for name in ("Ai", "Bi", "Ci")}
        fields |= {name: partial(field, variables, name) for name in variables}
        return _read(Record("struct", lambda: fields))


def _read(controller: Record) -> Reading:
    """`Fi x + Gi` on `Pn`, with the costs `Ai`, `Bi`, `Ci` if every region has them, and `sysStruct` as the model."""
    require_known_class([controller], ["mptctrl"], "save struct(ctrl)")
    regions = read_regions(polyhedra_in(controller.get("Pn")))
    r, n = len(regions), regions.dimension
    Fi, Gi, Ai, Bi, Ci = (members(controller.get(name)) for name in ("Fi", "Gi", "Ai", "Bi", "Ci"))
    if not len(Fi) == len(Gi) == r:
        raise InputError(f"It has {r} regions but {len(Fi)} Fi and {len(Gi)} Gi. Make them agree.")
    has_costs = len(Ai) == len(Bi) == len(Ci) == r
    model = controller.get("sysStruct")
    law = Law(
        regions,
        read_moves(list(zip(Fi, Gi, strict=True)), n),
        read_costs(list(zip(Ai, Bi, Ci, strict=True)), n) if has_costs else None,
        model=None if is_empty(model) else model,
    )
    if B := members(field(model, "B")):
        law = _with_layout(law, controller, matrix("sysStruct.B", B[0]).shape[1])
    if is_set(field(controller, "probStruct", "feedback")):
        law = _with_prestabilisation(law, controller)
    law, caveats = _with_unshifted_model(law, controller)
    caveats += unknown_fields([controller], _FIELDS, "the controller")
    return Reading(
        law, caveats=caveats + unknown_fields([controller.get("probStruct")], _PROBLEM_FIELDS, "probStruct")
    )


def _with_unshifted_model(law: Law, controller: Record) -> tuple[Law, tuple[str, ...]]:
    """For a set point, MPT2's own solvers store a model of `x - xref` and `u - uref`, beside a law of x and u.

    The user's model is not extended by a previous input, as the stored one may be. The law's layout does that.
    Under tracking MPT2 ignores the set point.
    """
    problem, own = controller.get("probStruct"), field(controller, "details", "origSysStruct")
    references = (field(problem, name) for name in ("xref", "uref"))
    has_set_point = any(not is_empty(point) and numbers("The set point", point).any() for point in references)
    if law.model is None or not has_set_point or is_set(field(problem, "tracking")):
        return law, ()
    if has_fields(own, "A", "B"):
        return replace(law, model=own), ()
    if has_fields(problem, "xref_augmented"):
        raise InputError(
            "Its sysStruct is shifted to the set point xref and uref, and details.origSysStruct is missing. "
            "Save the controller as mpt_control returns it."
        )
    return law, (
        "It has a set point but no details.origSysStruct, so sysStruct is taken not to be shifted to it.",
    )


def _with_layout(law: Law, controller: Record, inputs: int) -> Law:
    """The stored plant is already extended. The layout serves to extend one that replaces it."""
    n, tracking = law.regions.dimension, field(controller, "probStruct", "tracking")
    tracking = 0 if is_empty(tracking) else count("probStruct.tracking", tracking)
    incremental = tracking == 1 or is_set(field(controller, "sysStruct", "dumode"))
    extras = [Extra("u.previous", inputs)] if incremental else []
    if tracking:
        nx = field(controller, "sysStruct", "dims", "nx")
        if is_empty(nx) or (tracking == 2 and incremental):
            return replace(law, inputs=inputs, unknown_extras=True)
        extras.append(Extra("reference", max(0, n - count("sysStruct.dims.nx", nx) - inputs * incremental)))
    return replace(law, inputs=inputs, extras=tuple(extras), incremental=incremental)


def _with_prestabilisation(law: Law, controller: Record) -> Law:
    """With `probStruct.feedback`, the stored moves are corrections to the feedback `FBgain x`."""
    gain = matrix("probStruct.FBgain", field(controller, "probStruct", "FBgain"), law.regions.dimension)
    if len(gain) > law.moves.shape[1] or has_fields(controller.get("details"), "searchTree"):
        raise InputError(
            "It is not clear how its pre-stabilising feedback is applied. "
            "Solve the problem again with probStruct.feedback = 0."
        )
    return replace(law, moves=law.moves[:, : len(gain)] + np.c_[gain, np.zeros(len(gain))])
