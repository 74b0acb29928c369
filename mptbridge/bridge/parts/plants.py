"""Plants: saved MPT3 models, MPT2's `sysStruct`, and plain arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.bridge.mat.arrays import columns_of, matrix, numbers, numbers_or, side_by_side, stated_Ts
from mptbridge.bridge.mat.values import Record, field, has_fields, is_empty, is_set, members
from mptbridge.bridge.parts.accounting import not_used, require_named_Ts
from mptbridge.bridge.parts.saved_sets import is_ulti, read_limits, rows_of, without_stand_ins
from mptbridge.bridge.parts.uncertainty import (
    NAMES,
    plant_vertices,
    read_uncertainty,
    uncertainty_from_variables,
    vertices_of,
)
from mptbridge.errors import InputError, printable
from mptbridge.model.limits import Limits
from mptbridge.model.parts import Mode
from mptbridge.model.uncertainty import Uncertainty, mean_of
from mptbridge.model.validation import check_dimension

# As in MPT, for a sampled plant whose step is not given.
DEFAULT_TS = 1.0
PLANT_ARRAYS = ("A", "B", "f", "C", "D", "g", "Ts")
# The fields of a model that are read, and then those that cannot change the loop.
_MODEL_FIELDS = """A B f C D g Ts noise Aunc Bunc guardX guardU guardC Pbnd domain x u y d
    xmin xmax umin umax ymin ymax dxmin dxmax dumin dumax dymin dymax
    Internal internal_properties nx nu ny nd ndyn domainx modes polyunion verified type dims dumode data Cy Dy Uset
    nonlinhandle StateName InputName OutputName"""
_CERTAIN = Uncertainty()
_OTHER_PLANT = "Give a linear or piecewise affine plant with --plant."


@dataclass(frozen=True, eq=False)
class StoredPlant:
    """A linear plant has one mode. `Ts` is None where the source does not give it."""

    modes: list[Mode]
    Ts: float | None
    limits: tuple[Limits, ...] = ()
    caveats: tuple[str, ...] = ()
    uncertainty: Uncertainty = _CERTAIN

    @property
    def states(self) -> int:
        return len(self.modes[0].dynamics)

    @property
    def inputs(self) -> int:
        return int(self.modes[0].dynamics.shape[1]) - self.states - 1

    @property
    def limit_keys(self) -> set[tuple[object, ...]]:
        """Equal for plants whose limits mean the same."""
        outputs = tuple(None if mode.output is None else (mode.output + 0.0).tobytes() for mode in self.modes)
        return {
            (*part.signals, part.size, (part.H + 0.0).tobytes(), *outputs * ("y" in part.signals[0]))
            for part in self.limits
        }

    def with_caveats(self, *caveats: str) -> "StoredPlant":
        return replace(self, caveats=self.caveats + caveats)

    def moves_as(self, other: "StoredPlant") -> bool:
        if (self.Ts, len(self.modes)) != (other.Ts, len(other.modes)):
            return False
        return self.uncertainty.same_as(other.uncertainty) and all(
            np.array_equal(mine.dynamics, theirs.dynamics) and np.array_equal(mine.guard, theirs.guard)
            for mine, theirs in zip(self.modes, other.modes, strict=True)
        )


def is_plant(value: Any) -> bool:
    return has_fields(value, "A", "B") or has_fields(value, "A", "B1", "E1")


def plant_from_arrays(arrays: Mapping[str, Any]) -> StoredPlant:
    """From `A`, `B` and optionally `f`, `Ts`, `C`, `D` and the uncertainty of a problem file.

    A third axis of `A` or `B` counts vertices.
    """
    used = [name for name in PLANT_ARRAYS if name != "g"]  # among loose variables, g may be anything
    if is_empty(arrays.get("Ts")):
        require_named_Ts(arrays)
    parts: dict[str, Any] = {name: arrays.get(name) for name in used}
    parts |= {name: numbers(f"The plant's {name}", parts[name]) for name in "AB"}
    n = len(np.atleast_2d(parts["A"]))
    if (vertices := plant_vertices(parts, n)) is not None:
        parts["A"], parts["B"] = np.split(mean_of(vertices), [n], axis=1)
    mode = _mode(parts, numbers_or(None, "plant_domain", arrays.get("plant_domain")))
    uncertainty = uncertainty_from_variables(arrays, n, mode.dynamics.shape[1] - n - 1)
    uncertainty = replace(uncertainty, plants=vertices)
    caveats = not_used("in the plant's file", set(arrays) - {*used, *NAMES, "plant_domain"})
    Ts = stated_Ts(arrays.get("Ts"), "The plant's Ts")
    return StoredPlant([mode], Ts, caveats=caveats, uncertainty=uncertainty)


def plant_from_record(model: Record) -> StoredPlant:
    """From an `LTISystem`, `ULTISystem` or `PWASystem`, or a struct like one, such as MPT2's `sysStruct`."""
    _refuse_unsupported(model)
    is_pwa = isinstance(model.get("A"), list) and not is_ulti(model)
    count = len(model.get("A")) if is_pwa else 1
    modes = []
    for index, guard in enumerate(_guards(model, count, is_pwa)):
        if is_ulti(model):
            parts = _central_parts(model)
        else:
            parts = {name: _of_mode(model, name, index, count) for name in "ABfCDg"}
        modes.append(_mode(parts, guard, f" in mode {index + 1}" if is_pwa else ""))
    if len({mode.dynamics.shape for mode in modes}) != 1:
        raise InputError(f"The plant's modes differ in size. {_OTHER_PLANT}")
    if is_empty(model.get("Ts")):
        require_named_Ts(model)
    n, width = modes[0].dynamics.shape
    uncertainty, caveats = read_uncertainty(model, n, width - n - 1)
    fields = (name for name in model if not name.startswith("__") and not is_empty(model.get(name)))
    caveats += not_used("in the plant", fields, _MODEL_FIELDS + " E" * is_ulti(model))
    return StoredPlant(modes, saved_sampling_time(model), read_limits(model), caveats, uncertainty)


def _central_parts(model: Record) -> dict[str, Any]:
    """A `ULTISystem`'s mean dynamics. Its output stacks those of all pairs of C and D, as its limits do."""
    A, B, C, D = (vertices_of(model, name) for name in "ABCD")
    outputs = [np.concatenate(matrices) for matrices in zip(*product(C, D), strict=True)]
    return {"A": mean_of(A), "B": mean_of(B), "C": outputs[0], "D": outputs[1]}


def saved_sampling_time(model: Any) -> float | None:
    """None for an unspecified step. MATLAB marks that with -1, and an MPT model is sampled even if it says 0."""
    Ts = field(model, "Ts")
    if np.array_equal(Ts, [[-1]]) or (np.array_equal(Ts, [[0]]) and _is_mpt_model(model)):
        return None
    return stated_Ts(Ts, "The plant's Ts")


def _is_mpt_model(model: Record) -> bool:
    """An object, one that was flattened to a struct, or a `sysStruct` that MPT2 has accepted."""
    return model.classname != "struct" or "domain" in model or "verified" in model


def _refuse_unsupported(model: Any) -> None:
    if has_fields(model, "B1", "E1") or is_set(field(model, "data", "onlymld")):
        raise InputError(
            "The plant is an MLD system, which cannot be verified as it is. "
            "Convert it with toPWA(), save that, and give it with --plant."
        )
    if not has_fields(model, "A", "B") or not is_empty(model.get("nonlinhandle")):
        raise InputError(f"The plant is not a linear or piecewise affine model. {_OTHER_PLANT}")
    if "domain" in model and model.classname not in ("LTISystem", "ULTISystem", "PWASystem", "struct"):
        raise InputError(
            f"The plant's class {printable(model.classname)} is not one of MPT's own, and may move otherwise than "
            f"its matrices say. {_OTHER_PLANT}"
        )
    has_guards = any(name in model for name in ("ndyn", "guardX", "guardC"))
    if isinstance(model.get("A"), list) and not has_guards and not is_ulti(model):
        raise InputError(
            "The plant's A is a cell, but it has no guards. Give the vertices of an uncertain plant as a "
            "ULTISystem, or as Aunc and Bunc."
        )


def _of_mode(model: Record, name: str, index: int, count: int) -> Any:
    value = model.get(name)
    if not isinstance(value, list) or not value:
        return value
    if len(value) != count:
        raise InputError(f"The plant has {count} modes but {len(value)} values of {name}. Make them agree.")
    return value[index]


def _guards(model: Record, count: int, is_pwa: bool) -> list[Floats | None]:
    if not is_empty(model.get("guardC")):
        return [_mpt2_guard(model, index, count) for index in range(count)]
    domains = [rows_of("The plant's domain", domain) for domain in members(model.get("domain"))]
    if not is_pwa and not any(map(len, domains)):
        return [None]
    if len(domains) != count:
        raise InputError(f"The plant has {count} modes but {len(domains)} guards. {_OTHER_PLANT}")
    return list(domains)


def _mpt2_guard(model: Record, index: int, count: int) -> Floats:
    X, U, C, B = (_of_mode(model, name, index, count) for name in ("guardX", "guardU", "guardC", "B"))
    on_x = side_by_side(f"guardX of mode {index + 1}", X, C)
    shape = len(on_x), matrix("The plant's B", B).shape[1]
    on_u = numbers_or(np.zeros(shape), "guardU", U, shape)
    return np.column_stack([on_x[:, :-1], on_u, on_x[:, -1]])


def _mode(parts: Mapping[str, Any], guard: Floats | None, where: str = "") -> Mode:
    def part(name: str, *shape: int) -> Floats:
        return numbers_or(np.zeros(shape), f"The plant's {name}{where}", parts.get(name), shape)

    n = len(np.atleast_2d(numbers(f"The plant's A{where}", parts["A"])))
    check_dimension(n)
    B = numbers(f"The plant's B{where}", parts["B"])
    if not B.size:
        raise InputError("The plant has no input, so the controller cannot act on it. Give one with a B.")
    m = columns_of(B, n)
    dynamics = np.column_stack([part("A", n, n), part("B", n, m), part("f", n)])
    try:
        p = numbers("C", parts["C"]).size // n
        output = np.column_stack([part("C", p, n), part("D", p, m), part("g", p)])
    except InputError:  # Few controllers need the output, and those say so.
        output = None
    return Mode(dynamics, output, real_guard(f"The plant's domain{where}", guard, n + m))


def real_guard(name: str, guard: Floats | None, dimension: int) -> Floats:
    """The guard without the rows that stand for no limit. Here, no rows means everywhere."""
    if guard is None:
        return np.zeros((0, dimension + 1))
    if not len(guard):
        return -np.eye(dimension + 1)[-1:]
    guard = matrix(name, guard, dimension + 1)
    if np.isnan(guard).any() or np.isinf(guard[:, :-1]).any():
        raise InputError(f"{name} has NaN or Inf. Give finite numbers.")
    return -np.eye(dimension + 1)[-1:] if np.isneginf(guard).any() else without_stand_ins(guard)


def at_sampling_time(plant: StoredPlant, Ts: float | None) -> StoredPlant:
    """A continuous-time plant is sampled, and one without a time takes this one. A sampled plant is left alone."""
    if Ts is None or plant.Ts or plant.Ts == Ts:
        return plant
    if plant.Ts is None:
        caveat = assumed_to_be(f"already sampled at Ts = {Ts:g}" if Ts else "in continuous time")
        return replace(plant, Ts=Ts).with_caveats(caveat)
    if len(plant.modes) > 1 or plant.uncertainty:
        raise InputError(
            "A continuous-time plant with several modes or with uncertainty cannot be sampled exactly. "
            "Give the sampled plant, or leave out --ts."
        )
    (mode,) = plant.modes
    held = mode._replace(dynamics=_zero_order_hold(mode.dynamics, Ts))
    return replace(plant, modes=[held], Ts=Ts).with_caveats(
        f"The continuous-time plant is sampled at Ts = {Ts:g} with the input held. "
        "The states between the samples are not verified."
    )


def _zero_order_hold(dynamics: Floats, Ts: float) -> Floats:
    """The top rows of `exp(Ts [A B f; 0])`."""
    from scipy.linalg import expm

    n, width = dynamics.shape
    with np.errstate(all="ignore"):
        step = expm(Ts * np.r_[dynamics, np.zeros((width - n, width))])[:n]
    if not np.isfinite(step).all():
        raise InputError(f"The plant overflows within a step of {Ts:g}. Check the units of --ts.")
    # A state that never changes must stay exactly constant.
    return np.where(dynamics.any(axis=1, keepdims=True), step, np.eye(n, width))


def assumed_to_be(timing: str) -> str:
    return f"The plant gives no sampling time. It is assumed to be {timing}."
