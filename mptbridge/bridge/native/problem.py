"""The plain layout of a problem, to and from a system. In a file, the last axis counts regions."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mptbridge.arrays import Floats, Ints, Mask
from mptbridge.bridge.mat.values import (
    Record,
    count,
    field,
    is_empty,
    members,
    numbers,
    size_text,
    text_cell,
    texts,
)
from mptbridge.bridge.native.variables import (
    limit_variables,
    loop_from_parts,
    merged_limits,
    parts_variable,
    replay,
)
from mptbridge.bridge.parts import uncertainty as uncertain
from mptbridge.bridge.parts.accounting import require_named_Ts, unused
from mptbridge.bridge.parts.closing import close
from mptbridge.bridge.parts.laws import Extra, StoredLaw
from mptbridge.bridge.parts.plants import StoredPlant, at_sampling_time, plant_from_record, real_guard
from mptbridge.errors import InputError, name_regions
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model import parts
from mptbridge.model.closing import substituted
from mptbridge.model.forms import Controller, Network, Origin, System, affine_law
from mptbridge.model.loop import Loop, closed_loop
from mptbridge.model.uncertainty import Uncertainty, mean_of
from mptbridge.model.validation import as_polytopes, sampling_time, shaped

FORMAT, VERSION = "mptbridge-problem", 3

_NEEDS = {
    "F": {"H", "rows", "F", "g", "A", "B"},
    "Acl": {"H", "rows", "Acl", "acl"},
    "W0": {"W0", "b0", "lb", "ub"},
}
_COSTS = ("cost_H", "cost_F", "cost_g")
_OF_ANY_FORM = {"Ts", "limit_H", "limit_names", "working_lb", "working_ub", *uncertain.NAMES}
_OF_A_LAW = {"plant_states", "previous_input", "check_x", "check_u", "check_next"}
_OF_A_PARTITION = {"H", "rows", *_COSTS, *_OF_A_LAW}
_OF_A_CLOSED_LOOP = {"Acl", "acl", "input_F", "input_g"}
_OF_A_PLANT = {"A", "B", "f", "nominal_A", "nominal_B", "plant_domain"}
# Without our `format`, variables with such everyday names are the user's own.
_OURS = {"format", "version", "caveats", "source_variable", "source_plant", "models", "parts"}
BESIDE_THE_LAW = _OF_ANY_FORM | _OF_A_LAW | _OF_A_PLANT | _OURS
_MISFIT = (
    "models does not fit the other variables. Export the controller again; to try another plant, use --plant."
)


def problem_variables(system: System) -> dict[str, Any]:
    """In the oldest version that holds the whole meaning, so that an older reader refuses what it would miss."""
    loop = system.loop
    variables: dict[str, Any] = {"format": FORMAT, "Ts": system.Ts} | _merged_variables(system)
    variables |= uncertain.uncertainty_variables(system.uncertainty)
    variables["version"] = 3.0 if "parts" in variables else 2.0 if loop.limits or system.uncertainty else 1.0
    if listing := loop.law.listing:
        variables |= {"working_lb": listing.ends[:, 0], "working_ub": listing.ends[:, 1]}
    if system.origin.caveats:
        variables["caveats"] = text_cell(system.origin.caveats)
    return variables


def _merged_variables(system: System) -> dict[str, Any]:
    """The law and the plant on the whole state; or the parts, where that would lose something."""
    loop, law = system.loop, system.loop.law
    if loop.needs_its_parts:
        return _law_variables(law.regions, law.costs, {("F", "g"): law.moves}) | {
            "parts": parts_variable(loop)
        }
    variables = limit_variables(system.limits) if system.limits else {}
    if loop.own_states != loop.states or loop.previous_input is not None:
        variables["plant_states"] = float(loop.own_states)
    if loop.previous_input is not None:
        variables["previous_input"] = loop.previous_input + 1.0
    if isinstance(system, Network):
        for k, (W, b) in enumerate(zip(system.weights, system.biases, strict=True)):
            variables |= {f"W{k}": W, f"b{k}": b}
        return variables | {"lb": system.lb, "ub": system.ub}
    if isinstance(system, Controller):
        maps = {("F", "g"): law.moves}
        variables |= {"A": system.A, "B": system.B, "f": system.f}
        if system.uncertainty.plants is not None:
            variables |= {"nominal_A": system.A, "nominal_B": system.B}
    else:
        maps = {
            ("Acl", "acl"): law.moves[:, loop.inputs :],
            ("input_F", "input_g"): law.moves[:, : loop.inputs],
        }
    return variables | _law_variables(law.regions, law.costs, maps)


def _law_variables(
    regions: Polytopes, costs: parts.Costs | None, maps: dict[tuple[str, str], Floats]
) -> dict[str, Any]:
    per_region = dict(zip(_COSTS, costs or (), strict=False))
    for (slopes, offsets), moves in maps.items():
        per_region |= {slopes: moves[..., :-1], offsets: moves[..., -1]} if moves.size else {}
    stacked = {"H": regions.H, "rows": regions.rows.astype(float)}
    return stacked | {name: np.moveaxis(array, 0, -1) for name, array in per_region.items()}


def is_problem(variables: Mapping[str, Any]) -> bool:
    """Whether the variables claim to be a problem or, with no `format`, have the names of one."""
    if _format(variables) == FORMAT:
        return True
    has_partition = {"H", "rows"} <= variables.keys() and bool({"F", "Acl"} & variables.keys())
    return has_partition or {"W0", "b0"} <= variables.keys()


def is_result(variables: Mapping[str, Any]) -> bool:
    return _format(variables) == "mptbridge-result"


def system_from_variables(
    variables: Mapping[str, Any],
    plant: StoredPlant | None = None,
    ts: float | None = None,
    law: StoredLaw | None = None,
) -> System:
    """The system of a problem file, with a caveat that names every variable which is not read.

    `plant` replaces the file's, and `ts` is the user's sampling time. A `law` stands in for the file's regions.
    """
    ours = variables if _format(variables) == FORMAT else {}
    _require_known_version(ours)
    Ts = None if is_empty(variables.get("Ts")) else sampling_time(numbers("Ts", variables["Ts"]))
    if Ts is None and (plant is None or plant.Ts is None):
        require_named_Ts(variables)
    if Ts is None and ts is None and plant is None and "models" not in ours:
        raise InputError("Ts is missing. Add the sampling time, or Ts = 0 for continuous time.")
    form = "F" if law or "models" in ours else _form(variables)
    if form == "F":
        system = _controller(_with_layout(law or _read_law(variables), variables), variables, plant, Ts, ts)
        used = {"F", "g", *_OF_A_PARTITION, *_OF_A_PLANT, *(_OF_A_CLOSED_LOOP if "models" in ours else ())}
    elif plant is None:
        loop, used = (_network if form == "W0" else _closed_loop)(variables, (ts or 0) if Ts is None else Ts)
        uncertainty = uncertain.uncertainty_from_variables(variables, loop.states, loop.inputs)
        system = System.of(loop.with_uncertainty(uncertainty), Origin())
    else:
        raise InputError(
            "The file holds closed-loop dynamics, in which the plant cannot be replaced. "
            "Leave out --plant, or give the saved controller."
        )
    variable, source = (" ".join(texts(name, ours.get(name))) for name in ("source_variable", "source_plant"))
    stored_plant = "the file's A and B" if "A" in used and "A" in variables else None
    origin = Origin(None, variable or None, source or stored_plant, texts("caveats", ours.get("caveats")))
    left = unused(variables, {*used, *_OF_ANY_FORM, *(_OURS if ours else ())}, "the file")
    return System.of(system.loop, origin.with_caveats([*left, *system.origin.caveats]))


def _controller(
    law: StoredLaw,
    variables: Mapping[str, Any],
    plant: StoredPlant | None,
    Ts: float | None,
    ts: float | None,
) -> System:
    """The file's own loop is checked against any evaluations that it records, before a `plant` takes its place."""
    n, m, is_ours = law.regions.dimension, law.values, _format(variables) == FORMAT
    uncertainty = uncertain.uncertainty_from_variables(variables, n, m)
    own: StoredPlant | None
    if is_ours and "parts" in variables:
        loop = loop_from_parts(variables, law, Ts or 0, uncertainty)
        if plant is None and ts in (None, Ts):
            return System.of(loop, Origin())
        law, own = _as_stored(loop, law), StoredPlant(list(loop.whole_modes), Ts)
        has_vertices = loop.uncertainty.plants is not None
    else:
        own = _plant(variables, n, m, Ts)
        if is_ours and "models" in variables:
            law, own = _with_models(law, own, variables, Ts)
        has_vertices = own is not None and own.uncertainty.plants is not None
    if (acting := plant or own) is None:
        raise InputError("The file has a control law but no plant. Add A and B, or give a file with --plant.")
    replay(close(law, own).loop if own else law, variables)

    caveats = ["The file's plant vertices are replaced too."] * (plant is not None and has_vertices)
    if plant is not None and any(each.nominal == "dynamics" for each in law.limits):
        law = replace(law, limits=tuple(each for each in law.limits if each.nominal != "dynamics"))
        caveats.append("The file's limits on dx are NOT verified: they were worked out for its own plant.")
    system = close(law, at_sampling_time(acting, ts), Ts)
    if Ts and not np.isclose(Ts, system.Ts, rtol=1e-5, atol=1e-6):
        caveats.append(f"The file's own sampling time, {Ts:g}, is not that of the verified loop.")
    if not uncertainty.same_as(replace(system.uncertainty, plants=None)):  # It may be the plant's file too.
        if uncertainty.disturbances and (system.uncertainty.disturbances or Ts not in (None, system.Ts)):
            raise InputError(
                "The file has a disturbance, and the plant has another, or another sampling time. "
                "Remove the file's dist_ variables, and give the disturbance with --disturbance."
            )
        system = System.of(system.loop.with_uncertainty(uncertainty.plus(system.uncertainty)), system.origin)
    return system.with_caveats(caveats)


def _read_law(variables: Mapping[str, Any]) -> StoredLaw:
    regions = read_partition(variables)
    r, n = len(regions), regions.dimension
    names = ("input_F", "input_g") if "F" not in variables and "input_F" in variables else ("F", "g")
    m = max(1, _real_part(names[0], variables.get(names[0]))[0].size // (n * r))
    if not is_empty(variables.get("B")) and "parts" not in variables:
        B = numbers("B", variables["B"])
        m = B.shape[1] if B.ndim > 1 and len(B) == n else max(1, B.size // n)
        shaped("B", B if B.ndim < 3 else B[..., 0], (n, m))
    static = _affine_law(variables, regions, names, m, _costs(variables, n, r))
    return StoredLaw(regions, static.moves, static.costs, m)


def _with_layout(law: StoredLaw, variables: Mapping[str, Any]) -> StoredLaw:
    """With the file's limits, its working range, and what it says about the parts of the state."""
    n, m = law.regions.dimension, law.values
    own, previous = _layout(variables, n, m)
    extras = [Extra("memory", (n if previous is None else previous) - (own or previous or n))]
    extras += [] if previous is None else [Extra("u.previous", m), Extra("memory", n - previous - m)]
    if not is_empty(variables.get("working_lb")):
        ends = [numbers(name, variables.get(name)).ravel() for name in ("working_lb", "working_ub")]
        if {len(end) for end in ends} != {n} or not (ends[0] < ends[1]).all():
            raise InputError(f"working_lb and working_ub are not {n} ranges. Convert the controller again.")
        law = replace(law, listing=parts.Listing(np.column_stack(ends)))
    return replace(
        law,
        extras=tuple(extra for extra in extras if extra.size),
        incremental=previous is not None,
        unknown_extras=own == 0,
        limits=merged_limits(variables, n, m, len(law.regions), own or previous or n),
    )


def _layout(variables: Mapping[str, Any], n: int, m: int) -> tuple[int | None, int | None]:
    """`plant_states`, and `previous_input` counted from 0."""
    own, previous = (
        None if is_empty(variables.get(name)) else count(name, variables[name]) - first
        for name, first in (("plant_states", 0), ("previous_input", 1))
    )
    if previous is not None and not 0 < previous <= n - m:
        raise InputError("previous_input is not the number of a state. Convert the controller again.")
    if own is not None and own > (previous or n):
        raise InputError("plant_states is not a number of states. Convert the controller again.")
    return own, previous


def _as_stored(loop: Loop, law: StoredLaw) -> StoredLaw:
    """The law of a loop, with its limits, ready for another plant on the whole state."""
    if len(loop.plant.modes) > 1 and any({"y", "x.change"} & set(each.signals) for each in loop.limits):
        raise InputError(
            "The file has limits on signals of its own plant, which can therefore not be replaced. "
            "Leave out --plant, or give the saved controller."
        )
    layout = {
        "plant_states": np.array(loop.own_states),
        "previous_input": loop.previous_input and np.array(loop.previous_input + 1),
    }
    limits = tuple(replace(loop.fixed_limits(each), signals=()) for each in loop.limits)
    if loop.states > law.regions.dimension:
        raise InputError(
            "The file's loop has a delay, and its plant cannot be replaced. Give the saved controller."
        )
    return replace(_with_layout(law, layout), limits=limits)


def _plant(variables: Mapping[str, Any], n: int, m: int, Ts: float | None) -> StoredPlant | None:
    """Where `A` and `B` are vertices, the nominal plant is `nominal_A` and `nominal_B`, or else their mean."""
    if is_empty(variables.get("A")) and is_empty(variables.get("B")):
        return None
    vertices = uncertain.plant_vertices(variables, n)
    names = ("A", "B") if vertices is None else ("nominal_A", "nominal_B")
    defaults = [None, None] if vertices is None else np.split(mean_of(vertices), [n], axis=1)
    columns = [
        shaped(name, numbers(name, default if is_empty(variables.get(name)) else variables[name]), shape)
        for name, default, shape in zip(
            (*names, "f"), (*defaults, np.zeros(n)), ((n, n), (n, m), (n,)), strict=True
        )
    ]
    domain = (
        None
        if is_empty(variables.get("plant_domain"))
        else numbers("plant_domain", variables["plant_domain"])
    )
    mode = parts.Mode(np.column_stack(columns), None, real_guard("plant_domain", domain, n + m))
    return StoredPlant([mode], Ts, uncertainty=Uncertainty(plants=vertices))


def _with_models(
    law: StoredLaw, merged: StoredPlant | None, variables: Mapping[str, Any], Ts: float | None
) -> tuple[StoredLaw, StoredPlant]:
    """What MATLAB's export stores: the `plant` in use, the `others` that it replaces, and the law's `extras`."""
    models = variables["models"]
    records = field(models, "plant"), *members(field(models, "others"))
    if not all(isinstance(record, Record) for record in records):
        raise InputError(_MISFIT)
    extras = tuple(map(_extra, members(field(models, "extras"))))
    law, plant = replace(law, extras=extras, replaced_models=records), plant_from_record(records[0])
    plant = plant if Ts is None else replace(plant, Ts=Ts)
    # Version 2 has the merged dynamics beside the models, with region i in mode i % modes. They must agree.
    ours, n = np.array([mode.dynamics for mode in close(law, plant).loop.whole_modes]), law.regions.dimension
    theirs = merged.modes[0].dynamics if merged else ours
    if "Acl" in variables:
        ours = substituted(ours[np.arange(len(law.regions)) % len(ours)], law.moves)
        theirs = _affine_law(variables, law.regions, ("Acl", "acl"), n, None).moves
    if not np.allclose(ours, theirs, rtol=1e-12, atol=1e-12 * np.abs(theirs).max()):
        raise InputError(_MISFIT)
    return law, plant


def _extra(stored: Any) -> Extra:
    size, steps = (count(f"models.extras.{name}", field(stored, name)) for name in ("size", "steps"))
    return Extra("".join(texts("models.extras.name", field(stored, "name"))), size, steps)


def _closed_loop(variables: Mapping[str, Any], Ts: float) -> tuple[Loop, set[str]]:
    regions = read_partition(variables)
    r, n = len(regions), regions.dimension
    law, m = _affine_law(variables, regions, ("Acl", "acl"), n, _costs(variables, n, r)), 0
    if not all(is_empty(variables.get(name)) for name in ("input_F", "input_g")):
        m = max(1, numbers("input_F", variables.get("input_F")).size // (n * r))
        inputs = _affine_law(variables, regions, ("input_F", "input_g"), m, None)
        law = replace(law, moves=np.concatenate([inputs.moves, law.moves], axis=1))
    loop = closed_loop(law, n, Ts, *_layout(variables, n, m))
    replay(loop, variables)
    limits = merged_limits(variables, n, m, r, loop.plant.states)
    return loop.with_limits(*limits), _OF_A_PARTITION | _OF_A_CLOSED_LOOP


def _affine_law(
    variables: Mapping[str, Any],
    regions: Polytopes,
    names: tuple[str, str],
    values: int,
    costs: list[Floats] | None,
) -> parts.Law:
    r, n = len(regions), regions.dimension
    shapes = (values, n, r), (values, r)
    arrays = {name: _per_region(variables, name, shape) for name, shape in zip(names, shapes, strict=True)}
    return affine_law(regions, values, arrays, costs)


def read_partition(variables: Mapping[str, Any]) -> Polytopes:
    """The regions that `H` and `rows` describe."""
    rows = numbers("rows", variables.get("rows"))
    H, is_complex = _real_part("H", variables.get("H"))
    if H.ndim != 2 or H.shape[1] < 2:
        raise InputError(f"H is {size_text(H.shape)}. Give the rows [A b] of all regions, stacked.")
    if rows.size != max(rows.shape, default=1) and rows.size:
        raise InputError(f"rows is {size_text(rows.shape)}. Give a vector with one count for each region.")
    rows = rows.ravel()
    if len(odd := np.flatnonzero(~np.isfinite(rows) | (rows < 0) | (rows != np.round(rows)))):
        raise InputError(f"rows is not a count in {name_regions(odd)}. Give whole numbers from 0 up.")
    if rows.sum() != len(H):
        raise InputError(f"rows adds up to {rows.sum():.0f}, but H has {len(H)} rows. Make them agree.")
    regions = Polytopes(np.ascontiguousarray(H), rows.astype(int))
    _refuse_complex("H", regions.owner[is_complex.any(axis=1)])
    return as_polytopes(regions)


def _per_region(variables: Mapping[str, Any], name: str, shape: tuple[int, ...]) -> Floats:
    """A variable of this shape in the file, with its last axis, which counts regions, moved to the front."""
    array, is_complex = _real_part(name, variables.get(name))
    if [size for size in array.shape if size != 1] != [size for size in shape if size != 1]:
        raise InputError(
            f"{name} is {size_text(array.shape)}, but the other variables need {size_text(shape)} "
            f"(the last size counts regions). Correct its size."
        )
    _refuse_complex(name, np.nonzero(is_complex.reshape(shape))[-1])
    return np.ascontiguousarray(np.moveaxis(array.reshape(shape), -1, 0))


def _real_part(name: str, value: Any) -> tuple[Floats, Mask]:
    """Also where the value is complex, so that the message can name the region."""
    if isinstance(value, np.ndarray) and value.dtype.kind == "c":
        return numbers(name, value.real), value.imag != 0
    array = numbers(name, value)
    return array, np.zeros(array.shape, dtype=bool)


def _refuse_complex(name: str, regions: Ints) -> None:
    if len(regions):
        raise InputError(
            f"{name} has complex values in {name_regions(np.unique(regions))}. Give real numbers."
        )


def _format(variables: Mapping[str, Any]) -> str:
    value = variables.get("format")
    return value.strip() if isinstance(value, str) else ""


def _form(variables: Mapping[str, Any]) -> str:
    """The form that is most nearly complete, so that a stray variable does not pass for a second one."""
    present = {name for needs in _NEEDS.values() for name in needs if not is_empty(variables.get(name))}
    shares = {form: len(present & needs) / len(needs) for form, needs in _NEEDS.items() if form in present}
    forms = [form for form, share in shares.items() if share == max(shares.values())]
    if not forms:
        raise InputError(
            "The file has no dynamics. Add F, g, A and B (a controller), Acl and acl (a closed loop), "
            "or W0, b0, ... (a network)."
        )
    if len(forms) > 1:
        raise InputError(f"The file has both {forms[0]} and {forms[1]}, so two systems. Keep one of them.")
    return forms[0]


def _require_known_version(ours: Mapping[str, Any]) -> None:
    version = float(shaped("version", numbers("version", ours["version"]), ())) if "version" in ours else 1
    if version > VERSION:
        raise InputError(
            f"The file has format version {version:g}, and this mptbridge reads up to version {VERSION}. "
            "Upgrade mptbridge."
        )


def _costs(variables: Mapping[str, Any], n: int, r: int) -> list[Floats] | None:
    if all(is_empty(variables.get(name)) for name in _COSTS):
        return None
    shapes = (n, n, r), (n, r), (r,)
    return [_per_region(variables, name, shape) for name, shape in zip(_COSTS, shapes, strict=True)]


def _network(variables: Mapping[str, Any], Ts: float) -> tuple[Loop, set[str]]:
    if beside := [name for name in ("A", "B") if not is_empty(variables.get(name))]:
        raise InputError(
            f"The file has {' and '.join(beside)} beside a network, which is taken as the whole closed loop and "
            f"not as a policy. Build the plant into the network's layers, or remove {' and '.join(beside)}."
        )
    # A gap in the numbering must not pass for a shallower network.
    depth = 1 + max(int(name[1:]) for name in variables if re.fullmatch(r"W(0|[1-9][0-9]?)", name))
    weights, biases = ([numbers(f"{c}{k}", variables.get(f"{c}{k}")) for k in range(depth)] for c in "Wb")
    lb, ub = numbers("lb", variables.get("lb")), numbers("ub", variables.get("ub"))
    loop = Network(weights, biases, lb, ub, Ts=Ts).loop
    used = {"lb", "ub", *(f"{c}{k}" for c in "Wb" for k in range(depth))}
    return loop.with_limits(*merged_limits(variables, loop.states, 0, 1, loop.states)), used
