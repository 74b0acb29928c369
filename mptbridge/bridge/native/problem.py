"""The plain layout of a problem, to and from a system. In a file, the last axis counts regions."""

import re
from collections import ChainMap
from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from mptbridge.arrays import Floats, Ints, Mask
from mptbridge.bridge.mat.values import count, is_empty, numbers, size_text, text_cell, texts
from mptbridge.bridge.native.exported_models import add_models
from mptbridge.bridge.native.limit_variables import limit_variables, limits_from_variables
from mptbridge.bridge.parts import uncertainty_variables as uncertain
from mptbridge.bridge.parts.lookalikes import require_named_Ts, unused
from mptbridge.errors import InputError, name_regions
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.forms import ClosedLoop, Controller, Network, System, input_count
from mptbridge.model.origin import Origin
from mptbridge.model.uncertainty import mean_of
from mptbridge.model.validation import as_polytopes, shaped

FORMAT, VERSION = "mptbridge-problem", 2
_NEEDS = {
    "F": {"H", "rows", "F", "g", "A", "B"},
    "Acl": {"H", "rows", "Acl", "acl"},
    "W0": {"W0", "b0", "lb", "ub"},
}
_COSTS = ("cost_H", "cost_F", "cost_g")


def problem_variables(system: System) -> dict[str, Any]:
    """Limits and uncertainty need version 2, so that older readers cannot drop them."""
    variables = {"format": FORMAT, "version": 1.0} | _dynamics_variables(system)
    if system.limits:
        variables |= {"version": 2.0} | limit_variables(system.limits)
    if system.uncertainty:
        variables |= {"version": 2.0} | uncertain.uncertainty_variables(system.uncertainty)
    if isinstance(system, Controller) and system.uncertainty.plants is not None:
        variables |= {"nominal_A": system.A, "nominal_B": system.B}
    if system.plant_domain is not None:
        variables["plant_domain"] = system.plant_domain
    if system.plant_states is not None:
        variables["plant_states"] = float(system.plant_states)
    if system.previous_input is not None:
        variables["previous_input"] = system.previous_input + 1.0
    if system.origin.caveats:
        variables["caveats"] = text_cell(system.origin.caveats)
    return variables


def _dynamics_variables(system: System) -> dict[str, Any]:
    variables: dict[str, Any] = {"Ts": system.Ts}
    if isinstance(system, Network):
        for k, (W, b) in enumerate(zip(system.weights, system.biases, strict=True)):
            variables |= {f"W{k}": W, f"b{k}": b}
        return variables | {"lb": system.lb, "ub": system.ub}
    variables |= {"H": system.regions.H, "rows": system.regions.rows.astype(float)}
    if isinstance(system, Controller):
        variables |= {"A": system.A, "B": system.B, "f": system.f}
        per_region = {"F": system.F, "g": system.g}
    else:
        per_region = {"Acl": system.A, "acl": system.a}
        if system.law is not None:
            per_region |= {"input_F": system.law[..., :-1], "input_g": system.law[..., -1]}
    if system.costs is not None:
        per_region |= dict(zip(_COSTS, system.costs, strict=True))
    return variables | {name: np.moveaxis(array, 0, -1) for name, array in per_region.items()}


def is_problem(variables: Mapping[str, Any]) -> bool:
    """Whether the variables claim to be a problem or, with no `format`, have the names of one."""
    if _format(variables) == FORMAT:
        return True
    has_partition = {"H", "rows"} <= variables.keys() and bool({"F", "Acl"} & variables.keys())
    return has_partition or {"W0", "b0"} <= variables.keys()


def is_result(variables: Mapping[str, Any]) -> bool:
    return _format(variables) == "mptbridge-result"


def with_idle_plant(variables: Mapping[str, Any], inputs: int, Ts: float) -> Mapping[str, Any]:
    """Complete a file that has only a law, so that it can be read before its plant is put in."""
    if _forms(variables) != ["F"]:
        return variables
    n = read_partition(variables).dimension
    idle: dict[str, Any] = {"A": np.zeros((n, n)), "B": np.zeros((n, inputs)), "check_next": None}
    # Not a copy, which would decode every unrelated variable.
    return ChainMap(idle, cast("dict[str, Any]", variables), {"Ts": Ts})


def system_from_variables(variables: Mapping[str, Any]) -> System:
    """The system that the variables of a problem file describe, with a caveat for look-alikes that are unused."""
    version = _version(variables)
    system = _dynamics(variables, version)
    n, m = system.states, input_count(system)
    regions = 1 if isinstance(system, Network) else len(system.regions)
    system.limits = limits_from_variables(variables, n, m, regions)
    # Without our `format`, variables with such everyday names are the user's own.
    ours = variables if _format(variables) == FORMAT else {}
    if not is_empty(ours.get("previous_input")):
        system.previous_input = count("previous_input", ours["previous_input"]) - 1
        if not 0 <= system.previous_input <= n - m:
            raise InputError("previous_input is not the number of a state. Convert the controller again.")
    if not is_empty(ours.get("plant_states")):
        system.plant_states = count("plant_states", ours["plant_states"])
        if system.plant_states > (system.previous_input or n):
            raise InputError("plant_states is not a number of states. Convert the controller again.")
    if not is_empty(ours.get("plant_domain")):
        domain = numbers("plant_domain", ours["plant_domain"])
        system.plant_domain = shaped("plant_domain", domain, (len(domain), n + m + 1))
    used = {*_dynamics_variables(system), *_COSTS}
    if version >= 2:
        system.uncertainty = uncertain.uncertainty_from_variables(
            variables, n, m * isinstance(system, Controller)
        )
        used.update(uncertain.NAMES)
    caveats = texts("caveats", ours.get("caveats")) + unused(variables, used, "the file")
    variable, plant = (" ".join(texts(name, ours.get(name))) for name in ("source_variable", "source_plant"))
    stored_plant = "the file's A and B" if isinstance(system, Controller) else None
    system.origin = Origin(None, variable or None, plant or stored_plant, caveats)
    if version >= 2 and not is_empty(variables.get("models")):
        add_models(system, variables["models"])
    return system


def _dynamics(variables: Mapping[str, Any], version: float) -> System:
    forms = _forms(variables)
    if not forms:
        raise InputError(
            "The file has no dynamics. Add F, g, A and B (a controller), Acl and acl (a closed loop), "
            "or W0, b0, ... (a network)."
        )
    if len(forms) > 1:
        raise InputError(f"The file has both {forms[0]} and {forms[1]}, so two systems. Keep one of them.")
    if is_empty(variables.get("Ts")):
        require_named_Ts(variables)
        raise InputError("Ts is missing. Add the sampling time, or Ts = 0 for continuous time.")
    Ts: Any = numbers("Ts", variables["Ts"])
    if forms == ["W0"]:
        return _network(variables, Ts)
    regions = read_partition(variables)
    r, n = len(regions), regions.dimension
    costs = _costs(variables, n, r)
    if forms == ["Acl"]:
        Acl, acl = _per_region(variables, "Acl", (n, n, r)), _per_region(variables, "acl", (n, r))
        loop = ClosedLoop(regions, Acl, acl, Ts=Ts, costs=costs)
        loop.law = _input_law(variables, n, r)
        return loop
    if "A" not in variables and "B" not in variables:
        raise InputError("The file has a control law but no plant. Add A and B, or give a file with --plant.")
    A, B = _nominal_plant(variables, n, version)
    f = None if is_empty(variables.get("f")) else numbers("f", variables["f"])
    m = B.shape[1] if B.ndim == 2 and len(B) == n else max(1, B.size // n)
    shaped("B", B, (n, m))
    F, g = _per_region(variables, "F", (m, n, r)), _per_region(variables, "g", (m, r))
    return Controller(regions, F, g, A, B, f, Ts=Ts, costs=costs)


def _nominal_plant(variables: Mapping[str, Any], n: int, version: float) -> list[Floats]:
    """`A` and `B`. Where those are vertices: `nominal_A` and `nominal_B`, or else the mean."""
    if version < 2 or (vertices := uncertain.plant_vertices(variables, n)) is None:
        return [numbers(name, variables.get(name)) for name in "AB"]
    means = np.split(mean_of(vertices), [n], axis=1)
    return [
        mean if is_empty(variables.get(name)) else shaped(name, numbers(name, variables[name]), mean.shape)
        for name, mean in zip(("nominal_A", "nominal_B"), means, strict=True)
    ]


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


def _input_law(variables: Mapping[str, Any], n: int, r: int) -> Floats | None:
    if is_empty(variables.get("input_F")):
        return None
    m = max(1, numbers("input_F", variables["input_F"]).size // (n * r))
    F, g = _per_region(variables, "input_F", (m, n, r)), _per_region(variables, "input_g", (m, r))
    return shaped("input_F or input_g", np.dstack([F, g]), (r, m, n + 1), per_region=True)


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


def _forms(variables: Mapping[str, Any]) -> list[str]:
    """The forms that are most nearly complete, so that a stray variable does not pass for a second one."""
    present = {name for needs in _NEEDS.values() for name in needs if not is_empty(variables.get(name))}
    shares = {form: len(present & needs) / len(needs) for form, needs in _NEEDS.items() if form in present}
    return [form for form, share in shares.items() if share == max(shares.values())]


def _version(variables: Mapping[str, Any]) -> float:
    # Without our `format`, a variable called `version` is the user's own.
    stated = _format(variables) == FORMAT and "version" in variables
    version = float(shaped("version", numbers("version", variables["version"]), ())) if stated else 1
    if version > VERSION:
        raise InputError(
            f"The file has format version {version:g}, and this mptbridge reads up to version {VERSION}. "
            "Upgrade mptbridge."
        )
    if version < 2 and not is_empty(variables.get("limit_H")):
        raise InputError(f"limit_H counts only in version 2. Add format = '{FORMAT}' and version = 2.")
    return version


def _costs(variables: Mapping[str, Any], n: int, r: int) -> list[Floats] | None:
    if all(is_empty(variables.get(name)) for name in _COSTS):
        return None
    shapes = (n, n, r), (n, r), (r,)
    return [_per_region(variables, name, shape) for name, shape in zip(_COSTS, shapes, strict=True)]


def _network(variables: Mapping[str, Any], Ts: Any) -> Network:
    if beside := [name for name in ("A", "B") if not is_empty(variables.get(name))]:
        raise InputError(
            f"The file has {' and '.join(beside)} beside a network, which is taken as the whole closed loop and "
            f"not as a policy. Build the plant into the network's layers, or remove {' and '.join(beside)}."
        )
    # A gap in the numbering must not pass for a shallower network.
    depth = 1 + max(int(name[1:]) for name in variables if re.fullmatch(r"W(0|[1-9][0-9]?)", name))
    weights, biases = ([numbers(f"{c}{k}", variables.get(f"{c}{k}")) for k in range(depth)] for c in "Wb")
    lb, ub = numbers("lb", variables.get("lb")), numbers("ub", variables.get("ub"))
    return Network(weights, biases, lb, ub, Ts=Ts)
