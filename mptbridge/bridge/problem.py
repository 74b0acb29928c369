"""The plain layout of a problem, to and from a system. In a file, the last axis counts regions."""

import re
from collections import ChainMap
from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from mptbridge.arrays import Floats, Ints, Mask
from mptbridge.bridge.values import is_empty, numbers, size_text
from mptbridge.errors import InputError, name_regions
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.systems.forms import ClosedLoop, Controller, Network, System
from mptbridge.systems.validation import as_polytopes, shaped

FORMAT, VERSION = "mptbridge-problem", 1
_NEEDS = {
    "F": {"H", "rows", "F", "g", "A", "B"},
    "Acl": {"H", "rows", "Acl", "acl"},
    "W0": {"W0", "b0", "lb", "ub"},
}
_COSTS = ("cost_H", "cost_F", "cost_g")


def problem_variables(system: System) -> dict[str, Any]:
    """The variables of a problem file."""
    variables: dict[str, Any] = {"format": FORMAT, "version": float(VERSION), "Ts": system.Ts}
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
    """The system that the variables of a problem file describe. Unknown variables are ignored."""
    _check_version(variables)
    forms = _forms(variables)
    if not forms:
        raise InputError(
            "The file has no dynamics. Add F, g, A and B (a controller), Acl and acl (a closed loop), "
            "or W0, b0, ... (a network)."
        )
    if len(forms) > 1:
        raise InputError(f"The file has both {forms[0]} and {forms[1]}, so two systems. Keep one of them.")
    if is_empty(variables.get("Ts")):
        raise InputError("Ts is missing. Add the sampling time, or Ts = 0 for continuous time.")
    Ts: Any = numbers("Ts", variables["Ts"])
    if forms == ["W0"]:
        return _network(variables, Ts)
    regions = read_partition(variables)
    r, n = len(regions), regions.dimension
    costs = _costs(variables, n, r)
    if forms == ["Acl"]:
        Acl, acl = _per_region(variables, "Acl", (n, n, r)), _per_region(variables, "acl", (n, r))
        return ClosedLoop(regions, Acl, acl, Ts=Ts, costs=costs)
    if "A" not in variables and "B" not in variables:
        raise InputError("The file has a control law but no plant. Add A and B, or give a file with --plant.")
    A, B = numbers("A", variables.get("A")), numbers("B", variables.get("B"))
    f = None if is_empty(variables.get("f")) else numbers("f", variables["f"])
    m = B.shape[1] if B.ndim == 2 and len(B) == n else max(1, B.size // n)
    shaped("B", B, (n, m))
    F, g = _per_region(variables, "F", (m, n, r)), _per_region(variables, "g", (m, r))
    return Controller(regions, F, g, A, B, f, Ts=Ts, costs=costs)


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


def _forms(variables: Mapping[str, Any]) -> list[str]:
    """The forms that are most nearly complete, so that a stray variable does not pass for a second one."""
    present = {name for needs in _NEEDS.values() for name in needs if not is_empty(variables.get(name))}
    shares = {form: len(present & needs) / len(needs) for form, needs in _NEEDS.items() if form in present}
    return [form for form, share in shares.items() if share == max(shares.values())]


def _check_version(variables: Mapping[str, Any]) -> None:
    # Without our `format`, a variable called `version` is the user's own.
    if _format(variables) != FORMAT or "version" not in variables:
        return
    version = float(shaped("version", numbers("version", variables["version"]), ()))
    if version > VERSION:
        raise InputError(
            f"The file has format version {version:g}, and this mptbridge reads version {VERSION}. "
            "Upgrade mptbridge."
        )


def _costs(variables: Mapping[str, Any], n: int, r: int) -> list[Floats] | None:
    if all(is_empty(variables.get(name)) for name in _COSTS):
        return None
    shapes = (n, n, r), (n, r), (r,)
    return [_per_region(variables, name, shape) for name, shape in zip(_COSTS, shapes, strict=True)]


def _network(variables: Mapping[str, Any], Ts: Any) -> Network:
    # A gap in the numbering must not pass for a shallower network.
    depth = 1 + max(int(name[1:]) for name in variables if re.fullmatch(r"W(0|[1-9][0-9]?)", name))
    weights, biases = ([numbers(f"{c}{k}", variables.get(f"{c}{k}")) for k in range(depth)] for c in "Wb")
    lb, ub = numbers("lb", variables.get("lb")), numbers("ub", variables.get("ub"))
    return Network(weights, biases, lb, ub, Ts=Ts)
