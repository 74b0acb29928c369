"""The law in a saved MPT3 object."""

from dataclasses import replace
from functools import partial
from typing import Any

from mptbridge.bridge.importers.accounting import require_known_class, unknown_fields
from mptbridge.bridge.importers.interface import Found, Reading
from mptbridge.bridge.mat.values import Record, count, field, has_fields, is_empty, members, numbers, title_of
from mptbridge.bridge.parts.laws import Extra, Law, read_costs, read_moves, read_regions
from mptbridge.bridge.parts.saved_sets import filters_of, is_polyhedron, polyhedra_in, signal_of
from mptbridge.errors import InputError, name_regions

# The classes that apply the law which they store.
_CONTROLLERS = (
    *("EMPCController", "EMinTimeController", "EMPCSTController", "FittingController"),
    *("LQRController", "SFController"),
)
_GEOMETRY = (
    *("Union", "PolyUnion", "BinTreePolyUnion", "IPDPolyUnion", "Polyhedron", "IPDPolyhedron", "polytope"),
    *("AffFunction", "QuadFunction"),
)
# The fields that are read, that only repeat those, or that record how the law was designed.
_LOOP_FIELDS = {"controller", "system", "Internal", "internal_properties"}
_CONTROLLER_FIELDS = {
    *("optimizer", "model", "nu", "nx", "xinitFormat", "feedback", "cost", "partition", "nr"),
    *("N", "yalmipData", "stepController", "Internal", "internal_properties"),
}
_GEOMETRY_FIELDS = {
    *(
        "Set",
        "Num",
        "Dim",
        "Domain",
        "Tree",
        "P",
        "Functions",
        "Func",
        "FuncName",
        "Internal",
        "Data",
        "optMat",
    ),
    *("H", "He", "V", "R", "H_int", "He_int", "V_int", "R_int", "A", "b", "Ae", "be"),
    *("hasHRep", "hasVRep", "irredundantHRep", "irredundantVRep", "F", "g", "D", "weight", "Handle"),
}


def recognise(value: Any) -> Found | None:
    is_loop = _is_closed_loop(value)
    controller: Any = field(value, "controller") if is_loop else value
    if not _is_controller(controller):
        return Found("law", title_of(value), partial(_of_partition, value)) if _has_law(value) else None
    if not _is_explicit(controller):
        return Found("online", f"online {controller.classname}, never made explicit")
    return Found("law", title_of(value), partial(_of_closed_loop if is_loop else _of_controller, value))


def _is_closed_loop(value: Any) -> bool:
    return has_fields(value, "controller", "system") and _is_controller(value.get("controller"))


def _is_controller(value: Any) -> bool:
    return has_fields(value, "optimizer", "model")


def _is_explicit(controller: Record) -> bool:
    unions = members(controller.get("optimizer"))
    return has_fields(unions[0], "Set") if unions else controller.classname == "EMPCController"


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


def _has_law(value: Any) -> bool:
    """Whether this is a union, or an array of unions or polyhedra, with a control law."""
    return any(is_polyhedron(region) and "primal" in _functions_of(region) for region in polyhedra_in(value))


def _of_closed_loop(loop: Any) -> Reading:
    """The loop's `system` is the plant. The controller's own model is kept for its limits."""
    require_known_class([loop], ["ClosedLoop"], "save ClosedLoop(loop.controller, loop.system)")
    reading = _of_controller(loop.get("controller"))
    law = replace(reading.law, model=loop.get("system"), design_model=reading.law.model)
    return Reading(law, caveats=reading.caveats + unknown_fields([loop], _LOOP_FIELDS, "the closed loop"))


def _of_controller(controller: Any) -> Reading:
    """The law of its `optimizer`, with its model and the layout of its state."""
    if controller.classname in ("ClippingController", "SeparationController"):
        raise InputError(
            f"A {controller.classname} does not apply the law that it stores. "
            "Save the controller from before simplify."
        )
    require_known_class([controller], _CONTROLLERS, "save its optimizer, and give the plant with --plant")
    reading = _of_partition(controller.get("optimizer"))
    nu, model = controller.get("nu"), controller.get("model")
    is_blank = is_empty(model) or (has_fields(model, "A", "B") and is_empty(model.get("A")))
    law = replace(
        reading.law,
        inputs=None if is_empty(nu) else count("nu", nu) or None,
        extras=_extras(controller, reading.law.regions.dimension),
        model=None if is_blank else model,
    )
    return Reading(
        law, caveats=reading.caveats + unknown_fields([controller], _CONTROLLER_FIELDS, "the controller")
    )


def _of_partition(unions: Any) -> Reading:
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
    n = regions.dimension
    law = Law(
        regions,
        read_moves([(field(law, "F"), field(law, "g")) for law in laws], n),
        read_costs([(field(cost, "H"), field(cost, "F"), field(cost, "g")) for cost in costs], n),
    )
    return Reading(law, caveats=unknown_fields(parts, _GEOMETRY_FIELDS, "the regions and their laws"))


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
