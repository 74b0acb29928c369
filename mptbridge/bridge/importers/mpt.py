"""The law in a saved MPT3 object, in an MPT2 `mptctrl` or its struct, or in the variables of MPT2's solvers."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mptbridge.bridge.importers.interface import Item
from mptbridge.bridge.mat.arrays import count, matrix, numbers
from mptbridge.bridge.mat.values import Record, field, has_fields, is_empty, is_set, members, title_of
from mptbridge.bridge.parts.accounting import require_known_class, unknown_fields
from mptbridge.bridge.parts.laws import Extra, StoredLaw, read_costs, read_moves, read_regions
from mptbridge.bridge.parts.saved_sets import filters_of, is_polyhedron, polyhedra_in, signal_of
from mptbridge.errors import InputError, name_regions

# The classes that apply the law which they store.
_CONTROLLERS = (
    "EMPCController EMinTimeController EMPCSTController FittingController LQRController SFController"
)
_GEOMETRY = (
    "Union PolyUnion BinTreePolyUnion IPDPolyUnion Polyhedron IPDPolyhedron polytope AffFunction QuadFunction"
)
# The fields that are read, that only repeat those, or that record how the law was designed.
_LOOP_FIELDS = "controller system Internal internal_properties"
_CONTROLLER_FIELDS = """optimizer model nu nx xinitFormat feedback cost partition nr N yalmipData stepController
    Internal internal_properties"""
_GEOMETRY_FIELDS = """Set Num Dim Domain Tree P Functions Func FuncName Internal Data optMat H He V R H_int He_int
    V_int R_int A b Ae be hasHRep hasVRep irredundantHRep irredundantVRep F g D weight Handle"""
_MPTCTRL_FIELDS = "Pn Fi Gi Ai Bi Ci sysStruct probStruct details type Pfinal dynamics overlaps simplified"
_PROBSTRUCT_FIELDS = """tracking feedback FBgain xref uref xref_augmented tracking_augmented verified N Nc norm
    subopt_lev Q Qy Qd Qz Qw R Rdu P_N yref dref zref wref Tconstraint Tset xN x0bound x0bounds y0bounds
    inputblocking deltablocking S Sx Su Sy sxmax sumax symax useSymmetry"""


def recognise_mpt3(value: Any) -> Item | None:
    """A closed loop, a controller, or unions or polyhedra with a control law."""
    is_loop = has_fields(value, "system") and has_fields(value.get("controller"), "optimizer", "model")
    controller = value.get("controller") if is_loop else value
    if not has_fields(controller, "optimizer", "model"):
        has_law = any("primal" in _functions_of(each) for each in filter(is_polyhedron, polyhedra_in(value)))
        return Item("law", title_of(value), partial(_of_partition, value)) if has_law else None
    unions = members(controller.get("optimizer"))
    is_explicit = has_fields(unions[0], "Set") if unions else controller.classname == "EMPCController"
    if not is_explicit:
        return Item("online", f"online {controller.classname}, never made explicit")
    return Item("law", title_of(value), partial(_of_closed_loop if is_loop else _of_controller, value))


def _functions_of(polyhedron: Any) -> dict[str, Any]:
    """The functions attached to a polyhedron, by name."""
    table = field(polyhedron, "Functions", "serialization")
    if table is not None:
        names, functions = field(table, "keys"), field(table, "values")
    elif isinstance(flattened := field(polyhedron, "Functions", "map"), Record):  # Octave's containers.Map
        names, functions = list(flattened), [flattened.get(name) for name in flattened]
    else:  # The earliest releases
        names, functions = field(polyhedron, "FuncName"), field(polyhedron, "Func")
    pairs = zip(members(names), members(functions), strict=False)
    return {name: function for name, function in pairs if isinstance(name, str)}


def _of_closed_loop(loop: Any) -> StoredLaw:
    """The loop's `system` is the plant. The controller's own model is kept for its limits."""
    require_known_class([loop], "ClosedLoop", "save ClosedLoop(loop.controller, loop.system)")
    law = _of_controller(loop.get("controller"))
    law = replace(law, models=(loop.get("system"), *law.models))
    return law.with_caveats(*unknown_fields("in the closed loop", [loop], _LOOP_FIELDS))


def _of_controller(controller: Any) -> StoredLaw:
    """The law of its `optimizer`, with its model and the layout of its state."""
    if controller.classname in ("ClippingController", "SeparationController"):
        raise InputError(
            f"A {controller.classname} does not apply the law that it stores. "
            "Save the controller from before simplify."
        )
    require_known_class([controller], _CONTROLLERS, "save its optimizer, and give the plant with --plant")
    law = _of_partition(controller.get("optimizer"))
    nu, model = controller.get("nu"), controller.get("model")
    is_blank = is_empty(model) or (has_fields(model, "A", "B") and is_empty(model.get("A")))
    inputs = None if is_empty(nu) else count("nu", nu) or None
    extras, models = _extras(controller, law.regions.dimension), () if is_blank else (model,)
    law = replace(law, inputs=inputs, extras=extras, models=models)
    return law.with_caveats(*unknown_fields("in the controller", [controller], _CONTROLLER_FIELDS))


def _of_partition(unions: Any) -> StoredLaw:
    """`primal` on each polyhedron, through all unions in order, with `obj` as the cost if all have one."""
    if len(members(unions)) > 1 and any(map(_is_tree, members(unions))):
        raise InputError(
            "It has several search trees. Each extrapolates its law beyond its regions, so the controller does "
            "not apply the laws that it stores. Save the controller from before binaryTree."
        )
    polyhedra = polyhedra_in(unions)
    regions = read_regions(polyhedra)
    functions = [_functions_of(polyhedron) for polyhedron in polyhedra]
    laws, costs = ([table.get(name) for table in functions] for name in ("primal", "obj"))
    if odd := [i for i, law in enumerate(laws) if not has_fields(law, "F", "g") or has_fields(law, "H")]:
        raise InputError(
            f"There is no affine law called 'primal' in {name_regions(odd)}. "
            "Attach one with addFunction(AffFunction(F, g), 'primal')."
        )
    parts = [*members(unions), *polyhedra, *laws, *(cost for cost in costs if has_fields(cost, "F", "g"))]
    require_known_class(parts, _GEOMETRY, "copy it into a PolyUnion of Polyhedron with AffFunction laws")
    moves = read_moves([(field(law, "F"), field(law, "g")) for law in laws], regions.dimension)
    terms = [(field(cost, "H"), field(cost, "F"), field(cost, "g")) for cost in costs]
    caveats = unknown_fields("in the regions and their laws", parts, _GEOMETRY_FIELDS)
    return StoredLaw(regions, moves, read_costs(terms, regions.dimension), caveats=caveats)


def _is_tree(union: Any) -> bool:
    return has_fields(union, "Set") and (union.classname == "BinTreePolyUnion" or "Tree" in union)


def _extras(controller: Record, states: int) -> tuple[Extra, ...]:
    names, dims = (members(field(controller, "xinitFormat", part)) for part in ("names", "dims"))
    if not names:
        return _lone_reference(controller, states)
    sizes = [numbers("xinitFormat.dims", size).ravel() for size in dims]
    if len(names) != len(sizes) or names[0] != "x.init" or any(len(size) != 2 for size in sizes):
        raise InputError("Its xinitFormat is not one that MPT3 writes. Build the controller again.")
    return tuple(
        _in_steps(Extra(str(name), *(count("xinitFormat.dims", length) for length in size)), controller)
        for name, size in zip(names[1:], sizes[1:], strict=True)
    )


def _in_steps(extra: Extra, controller: Record) -> Extra:
    """MPT3 gives the size of a previewed reference as one long column, so only its signal tells the steps."""
    signal, _, kind = extra.name.rpartition(".")
    if kind != "reference" or extra.steps != 1 or extra.size <= 1:
        return extra
    model = controller.get("model")
    sizes = controller.get(f"n{signal}"), field(model, f"n{signal}"), field(signal_of(model, signal), "n")
    known = [count(f"n{signal}", size) for size in sizes if not is_empty(size)]
    known += [len(numbers("C", C)) for C in members(field(model, "C")) if signal == "y"]
    size = next(filter(None, known), 0)
    if not size or extra.size % size:
        raise InputError(
            f"Its model does not tell whether {extra.name} is previewed. Build the controller again."
        )
    return Extra(extra.name, size, extra.size // size)


def _lone_reference(controller: Record, states: int) -> tuple[Extra, ...]:
    """Early releases do not record the order of the extras, so only a single one is beyond doubt."""
    if is_empty(controller.get("nx")) or not (size := states - count("nx", controller.get("nx"))):
        return ()
    signals = {name: signal_of(controller.get("model"), name) for name in "uxy"}
    free = [
        Extra(f"{name}.reference", count("n", field(signal, "n")))
        for name, signal in signals.items()
        if isinstance(kind := field(filters_of(signal), "reference"), str) and kind == "free"
    ]
    return tuple(free) if [extra.size for extra in free] == [size] else ()


def recognise_mpt2(value: Any) -> Item | None:
    if not has_fields(value, "Pn", "Fi", "Gi"):
        return None
    if isinstance(kind := value.get("type"), str) and kind == "online":
        return Item("online", f"online {value.classname}, never made explicit")
    return Item("law", title_of(value), partial(_of_mptctrl, value))


def recognise_mpt2_solution(variables: Any) -> Item | None:
    """`Pn`, `Fi` and `Gi` as variables of their own. MPT2's solvers put the costs in `details`."""
    if not has_fields(variables, "Pn", "Fi", "Gi"):
        return None
    fields = {name: partial(field, variables, "details", name) for name in ("Ai", "Bi", "Ci")}
    fields |= {name: partial(field, variables, name) for name in variables}
    controller = Record("struct", lambda: fields)
    return Item("foreign", "MPT2 solution", partial(_of_mptctrl, controller), "Pn,Fi,Gi")


def _of_mptctrl(controller: Record) -> StoredLaw:
    """`Fi x + Gi` on `Pn`, with the costs `Ai`, `Bi`, `Ci` if every region has them, and `sysStruct` as the model."""
    require_known_class([controller], "mptctrl", "save struct(ctrl)")
    regions = read_regions(polyhedra_in(controller.get("Pn")))
    r, n = len(regions), regions.dimension
    Fi, Gi, Ai, Bi, Ci = (members(controller.get(name)) for name in ("Fi", "Gi", "Ai", "Bi", "Ci"))
    if not len(Fi) == len(Gi) == r:
        raise InputError(f"It has {r} regions but {len(Fi)} Fi and {len(Gi)} Gi. Make them agree.")
    moves = read_moves(list(zip(Fi, Gi, strict=True)), n)
    costs = read_costs(list(zip(Ai, Bi, Ci, strict=True)), n) if len(Ai) == len(Bi) == len(Ci) == r else None
    model = controller.get("sysStruct")
    law = StoredLaw(regions, moves, costs, models=() if is_empty(model) else (model,))
    if B := members(field(model, "B")):
        law = _with_layout(law, controller, matrix("sysStruct.B", B[0]).shape[1])
    if is_set(field(controller, "probStruct", "feedback")):
        law = _with_prestabilisation(law, controller)
    return _with_unshifted_model(law, controller).with_caveats(
        *unknown_fields("in the controller", [controller], _MPTCTRL_FIELDS),
        *unknown_fields("in probStruct", [controller.get("probStruct")], _PROBSTRUCT_FIELDS),
    )


def _with_unshifted_model(law: StoredLaw, controller: Record) -> StoredLaw:
    """For a set point, MPT2's own solvers store a model of `x - xref` and `u - uref`, beside a law of x and u.

    The user's model is not extended by a previous input, as the stored one may be. The law's layout does that.
    Under tracking MPT2 ignores the set point.
    """
    problem, own = controller.get("probStruct"), field(controller, "details", "origSysStruct")
    references = (field(problem, name) for name in ("xref", "uref"))
    has_set_point = any(not is_empty(point) and numbers("The set point", point).any() for point in references)
    if not law.models or not has_set_point or is_set(field(problem, "tracking")):
        return law
    if has_fields(own, "A", "B"):
        return replace(law, models=(own,))
    if has_fields(problem, "xref_augmented"):
        raise InputError(
            "Its sysStruct is shifted to the set point xref and uref, and details.origSysStruct is missing. "
            "Save the controller as mpt_control returns it."
        )
    return law.with_caveats(
        "It has a set point but no details.origSysStruct, so sysStruct is taken not to be shifted to it."
    )


def _with_layout(law: StoredLaw, controller: Record, inputs: int) -> StoredLaw:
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


def _with_prestabilisation(law: StoredLaw, controller: Record) -> StoredLaw:
    """With `probStruct.feedback`, the stored moves are corrections to the feedback `FBgain x`."""
    gain = matrix("probStruct.FBgain", field(controller, "probStruct", "FBgain"), law.regions.dimension)
    if len(gain) > law.moves.shape[1] or has_fields(controller.get("details"), "searchTree"):
        raise InputError(
            "It is not clear how its pre-stabilising feedback is applied. "
            "Solve the problem again with probStruct.feedback = 0."
        )
    return replace(law, moves=law.moves[:, : len(gain)] + np.c_[gain, np.zeros(len(gain))])
