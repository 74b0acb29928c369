"""The problem file: a system to plain variables and back."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mptbridge.bridge.mat.arrays import cell_of, columns_of, count, numbers, numbers_or, stated_Ts, texts
from mptbridge.bridge.mat.values import Record, field, has_any, members
from mptbridge.bridge.native import variables as stored
from mptbridge.bridge.parts import uncertainty as uncertain
from mptbridge.bridge.parts.accounting import not_used, require_named_Ts
from mptbridge.bridge.parts.closing import close
from mptbridge.bridge.parts.laws import Extra, StoredLaw
from mptbridge.bridge.parts.plants import StoredPlant, at_sampling_time, plant_from_record, real_guard
from mptbridge.errors import InputError
from mptbridge.model.closing import substituted
from mptbridge.model.forms import Controller, Network, Origin, System
from mptbridge.model.loop import Deviation, Loop, closed_loop
from mptbridge.model.parts import Listing, Mode
from mptbridge.model.uncertainty import Uncertainty, mean_of
from mptbridge.model.validation import shaped

FORMAT, VERSION = "mptbridge-problem", 3
RESULT_FORMAT = "mptbridge-result"

_NEEDS = {
    "F": {"H", "rows", "F", "g", "A", "B"},
    "Acl": {"H", "rows", "Acl", "acl"},
    "W0": {"W0", "b0", "lb", "ub"},
}
_OF_ANY_FORM = {"Ts", "limit_H", "limit_names", "working_lb", "working_ub", *uncertain.NAMES}
_OF_A_LAW = {"plant_states", "previous_input", "check_x", "check_u", "check_next"}
_OF_A_PARTITION = {"H", "rows", *stored.COSTS, *_OF_A_LAW}
_OF_A_CLOSED_LOOP = {"Acl", "acl", "input_F", "input_g"}
_OF_A_PLANT = {"A", "B", "f", "nominal_A", "nominal_B", "plant_domain"}
# Without our `format`, variables with such everyday names are the user's own.
_OURS = {"format", "version", "caveats", "source_variable", "source_plant", "models", "parts"}
BESIDE_THE_LAW = _OF_ANY_FORM | _OF_A_LAW | _OF_A_PLANT | _OURS
_NO_DX = "The file's limits on dx are NOT verified: they were worked out for its own plant."
_MISFIT = (
    "models does not fit the other variables. Export the controller again; to try another plant, use --plant."
)


def problem_variables(system: System) -> dict[str, Any]:
    """In the oldest version that holds the whole meaning, so that an older reader refuses what it would miss."""
    loop = system.loop
    variables: dict[str, Any] = {"format": FORMAT, "Ts": system.Ts} | _loop_variables(system)
    variables |= uncertain.uncertainty_variables(system.uncertainty)
    variables["version"] = 3.0 if "parts" in variables else 2.0 if loop.limits or system.uncertainty else 1.0
    if listing := loop.law.listing:
        variables |= {"working_lb": listing.ends[:, 0], "working_ub": listing.ends[:, 1]}
    if system.origin.caveats:
        variables["caveats"] = cell_of(system.origin.caveats)
    return variables


def _loop_variables(system: System) -> dict[str, Any]:
    """The law and the plant on the whole state; or the parts, where that would lose something."""
    loop, law, m = system.loop, system.loop.law, system.inputs
    if loop.needs_its_parts:
        return stored.law_variables(law, {("F", "g"): law.moves}) | {"parts": stored.parts_variable(loop)}
    variables = stored.limit_variables(system.limits) if system.limits else {}
    variables |= stored.layout_variables(loop)
    if isinstance(system, Network):
        for k, (W, b) in enumerate(zip(system.weights, system.biases, strict=True)):
            variables |= {f"W{k}": W, f"b{k}": b}
        return variables | {"lb": system.lb, "ub": system.ub}
    if isinstance(system, Controller):
        variables |= {"A": system.A, "B": system.B, "f": system.f}
        if system.uncertainty.plants is not None:
            variables |= {"nominal_A": system.A, "nominal_B": system.B}
        return variables | stored.law_variables(law, {("F", "g"): law.moves})
    maps = {("Acl", "acl"): law.moves[:, m:], ("input_F", "input_g"): law.moves[:, :m]}
    return variables | stored.law_variables(law, maps)


def is_problem(variables: Mapping[str, Any]) -> bool:
    """Whether the variables claim to be a problem or, with no `format`, have the names of one."""
    if _format(variables) == FORMAT:
        return True
    has_partition = {"H", "rows"} <= variables.keys() and bool({"F", "Acl"} & variables.keys())
    return has_partition or {"W0", "b0"} <= variables.keys()


def is_result(variables: Mapping[str, Any]) -> bool:
    return _format(variables) == RESULT_FORMAT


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
    if "version" in ours and (version := float(numbers("version", ours["version"], ()))) > VERSION:
        raise InputError(
            f"The file has format version {version:g}, and this mptbridge reads up to version {VERSION}. "
            "Upgrade mptbridge."
        )
    Ts = stated_Ts(variables.get("Ts"))
    if Ts is None and (plant is None or plant.Ts is None):
        require_named_Ts(variables)
    if Ts is None and ts is None and plant is None and "models" not in ours:
        raise InputError("Ts is missing. Add the sampling time, or Ts = 0 for continuous time.")
    form = "F" if law or "models" in ours else _form(variables)
    if form == "F":
        law = _with_layout(replace(law or _read_law(variables), Ts=Ts), variables)
        system = _controller(law, variables, plant, ts)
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
    own_plant = "the file's A and B" if "A" in used and "A" in variables else None
    origin = Origin(None, variable or None, source or own_plant, texts("caveats", ours.get("caveats")))
    left = not_used("in the file", variables.keys() - {*used, *_OF_ANY_FORM, *(_OURS if ours else ())})
    return System.of(system.loop, origin.with_caveats([*left, *system.origin.caveats]))


def _controller(
    law: StoredLaw, variables: Mapping[str, Any], plant: StoredPlant | None, ts: float | None
) -> System:
    """The file's own loop is checked against any evaluations that it records, before a `plant` takes its place."""
    n, m, is_ours = law.regions.dimension, law.values, _format(variables) == FORMAT
    uncertainty = uncertain.uncertainty_from_variables(variables, n, m)
    own: StoredPlant | None
    if is_ours and "parts" in variables:
        loop = stored.loop_from_parts(variables, law, law.Ts or 0, uncertainty)
        if plant is None and ts in (None, law.Ts):
            return System.of(loop, Origin())
        law, own = _taken_apart(loop, law)
    else:
        own = _plant(variables, n, m, law.Ts)
        if is_ours and "models" in variables:
            law, own = _with_models(law, own, variables)
    if (acting := plant or own) is None:
        raise InputError("The file has a control law but no plant. Add A and B, or give a file with --plant.")
    stored.replay(close(law, own).loop if own else law, variables)

    if plant and own and own.uncertainty.plants is not None:
        law = law.with_caveats("The file's plant vertices are replaced too.")
    if plant and any(each.nominal == "dynamics" for each in law.limits):
        law = replace(law, limits=tuple(each for each in law.limits if each.nominal != "dynamics"))
        law = law.with_caveats(_NO_DX)
    system = close(law, at_sampling_time(acting, ts))
    if uncertainty.same_as(replace(system.uncertainty, plants=None)):  # It may be the plant's file too.
        return system
    if uncertainty.disturbances and (system.uncertainty.disturbances or law.Ts not in (None, system.Ts)):
        raise InputError(
            "The file has a disturbance, and the plant has another, or another sampling time. "
            "Remove the file's dist_ variables, and give the disturbance with --disturbance."
        )
    return System.of(system.loop.with_uncertainty(uncertainty.plus(system.uncertainty)), system.origin)


def _read_law(variables: Mapping[str, Any]) -> StoredLaw:
    regions, m = stored.read_partition(variables), None
    if has_any(variables, "B") and "parts" not in variables:
        B = numbers("B", variables["B"])
        m = columns_of(B, regions.dimension)
        shaped("B", B if B.ndim < 3 else B[..., 0], (regions.dimension, m))
    names = ("input_F", "input_g") if "F" not in variables and "input_F" in variables else ("F", "g")
    law = stored.read_law(variables, regions, names, m)
    return StoredLaw(regions, law.moves, law.costs, law.values)


def _with_layout(law: StoredLaw, variables: Mapping[str, Any]) -> StoredLaw:
    """With the file's limits, its working range, and what it says about the parts of the state."""
    n, m = law.regions.dimension, law.values
    own, previous = stored.read_layout(variables, n, m)
    plant_states = own or previous or n
    extras = [Extra("memory", (previous or n) - plant_states)]
    extras += [] if previous is None else [Extra("u.previous", m), Extra("memory", n - previous - m)]
    if has_any(variables, "working_lb"):
        lower, upper = (numbers(name, variables.get(name)).ravel() for name in ("working_lb", "working_ub"))
        if not len(lower) == len(upper) == n or not (lower < upper).all():
            raise InputError(f"working_lb and working_ub are not {n} ranges. Convert the controller again.")
        law = replace(law, listing=Listing(np.column_stack([lower, upper])))
    return replace(
        law,
        extras=tuple(extra for extra in extras if extra.size),
        incremental=previous is not None,
        unknown_extras=own == 0,
        limits=stored.merged_limits(variables, n, m, len(law.regions), plant_states),
    )


def _taken_apart(loop: Loop, law: StoredLaw) -> tuple[StoredLaw, StoredPlant]:
    """The law of a loop with its limits, and its plant on the whole state, ready to be sampled or replaced."""
    if len(loop.plant.modes) > 1 and any({"y", "x.change"} & set(each.signals) for each in loop.limits):
        raise InputError(
            "The file has limits on signals of its own plant, which can therefore not be replaced. "
            "Leave out --plant, or give the saved controller."
        )
    if loop.states > law.regions.dimension:
        raise InputError(
            "The file's loop has a delay, and its plant cannot be replaced. Give the saved controller."
        )
    limits = tuple(replace(loop.fixed_limits(each), signals=()) for each in loop.limits)
    law = replace(_with_layout(law, stored.layout_variables(loop)), limits=limits)
    if (vertices := loop.uncertainty.plants) is not None:
        steps = np.array([loop.maps(0, Deviation(vertex))["next"] for vertex in vertices])
        vertices = steps[..., : loop.states + law.values]
    return law, StoredPlant(list(loop.whole_modes), law.Ts, uncertainty=Uncertainty(plants=vertices))


def _plant(variables: Mapping[str, Any], n: int, m: int, Ts: float | None) -> StoredPlant | None:
    """Where `A` and `B` are vertices, the nominal plant is `nominal_A` and `nominal_B`, or else their mean."""
    if not has_any(variables, "A", "B"):
        return None
    if (vertices := uncertain.plant_vertices(variables, n)) is None:
        A, B = numbers("A", variables.get("A"), (n, n)), numbers("B", variables.get("B"), (n, m))
    else:
        mean_A, mean_B = np.split(mean_of(vertices), [n], axis=1)
        A = numbers_or(mean_A, "nominal_A", variables.get("nominal_A"), (n, n))
        B = numbers("nominal_B", numbers_or(mean_B, "nominal_B", variables.get("nominal_B")), (n, m))
    f = numbers_or(np.zeros(n), "f", variables.get("f"), (n,))
    domain = numbers_or(None, "plant_domain", variables.get("plant_domain"))
    mode = Mode(np.column_stack([A, B, f]), None, real_guard("plant_domain", domain, n + m))
    return StoredPlant([mode], Ts, uncertainty=Uncertainty(plants=vertices))


def _with_models(
    law: StoredLaw, merged: StoredPlant | None, variables: Mapping[str, Any]
) -> tuple[StoredLaw, StoredPlant]:
    """What MATLAB's export stores: the `plant` in use, the `others` that it replaces, and the law's `extras`."""
    models = variables["models"]
    records = field(models, "plant"), *members(field(models, "others"))
    if not all(isinstance(record, Record) for record in records):
        raise InputError(_MISFIT)
    extras = tuple(map(_extra, members(field(models, "extras"))))
    law, plant = replace(law, extras=extras, models=records), plant_from_record(records[0])
    plant = plant if law.Ts is None else replace(plant, Ts=law.Ts)
    # Version 2 has the merged dynamics beside the models, with region i in mode i % modes. They must agree.
    ours, n = np.array([mode.dynamics for mode in close(law, plant).loop.whole_modes]), law.regions.dimension
    theirs = merged.modes[0].dynamics if merged else ours
    if "Acl" in variables:
        ours = substituted(ours[np.arange(len(law.regions)) % len(ours)], law.moves)
        theirs = stored.read_law(variables, law.regions, ("Acl", "acl"), n).moves
    if not np.allclose(ours, theirs, rtol=1e-12, atol=1e-12 * np.abs(theirs).max()):
        raise InputError(_MISFIT)
    return law, plant


def _extra(entry: Any) -> Extra:
    size, steps = (count(f"models.extras.{name}", field(entry, name)) for name in ("size", "steps"))
    return Extra("".join(texts("models.extras.name", field(entry, "name"))), size, steps)


def _closed_loop(variables: Mapping[str, Any], Ts: float) -> tuple[Loop, set[str]]:
    regions = stored.read_partition(variables)
    law, n = stored.read_law(variables, regions, ("Acl", "acl"), regions.dimension), regions.dimension
    if has_any(variables, "input_F", "input_g"):
        inputs = stored.read_law(variables, regions, ("input_F", "input_g"))
        law = replace(law, moves=np.concatenate([inputs.moves, law.moves], axis=1))
    loop = closed_loop(law, n, Ts, *stored.read_layout(variables, n, law.values - n))
    stored.replay(loop, variables)
    limits = stored.merged_limits(variables, n, loop.inputs, len(regions), loop.plant.states)
    return loop.with_limits(*limits), _OF_A_PARTITION | _OF_A_CLOSED_LOOP


def _format(variables: Mapping[str, Any]) -> str:
    value = variables.get("format")
    return value.strip() if isinstance(value, str) else ""


def _form(variables: Mapping[str, Any]) -> str:
    """The form that is most nearly complete, so that a stray variable does not pass for a second one."""
    present = {name for needs in _NEEDS.values() for name in needs if has_any(variables, name)}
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


def _network(variables: Mapping[str, Any], Ts: float) -> tuple[Loop, set[str]]:
    if beside := [name for name in ("A", "B") if has_any(variables, name)]:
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
    return loop.with_limits(*stored.merged_limits(variables, loop.states, 0, 1, loop.states)), used
