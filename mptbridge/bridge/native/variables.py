"""The groups of variables in a problem file: the law, the limits, the parts and the recorded evaluations.

In a file, the last axis counts regions.
"""

from collections.abc import Mapping
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from mptbridge.arrays import Floats, Ints, Mask, dot
from mptbridge.bridge.mat.arrays import cell_of, count, numbers, size_text, texts
from mptbridge.bridge.mat.values import as_variables, decode, field, has_any, is_empty, members
from mptbridge.bridge.parts.uncertainty import own_vertices
from mptbridge.errors import InputError, name_regions
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.closing import Closing
from mptbridge.model.forms import affine_law
from mptbridge.model.limits import Limits, name_rows
from mptbridge.model.loop import Loop, stack
from mptbridge.model.parts import Block, Feed, Law, Mode, Plant
from mptbridge.model.relu import NetworkLaw
from mptbridge.model.uncertainty import Uncertainty
from mptbridge.model.validation import as_polytopes, check_dimension, shaped

COSTS = ("cost_H", "cost_F", "cost_g")
# Above MPT's own tolerances, and far below the effect of a wrong law.
_ON_BOUNDARY, _AGREEMENT = 1e-7, 1e-6


def law_variables(law: Law | NetworkLaw, maps: Mapping[tuple[str, str], Floats]) -> dict[str, Any]:
    """The law's regions and costs, and each of the `maps` (r, k, n + 1) as its slopes and its offsets."""
    per_region = dict(zip(COSTS, law.costs or (), strict=False))
    for (slopes, offsets), moves in maps.items():
        per_region |= {slopes: moves[..., :-1], offsets: moves[..., -1]} if moves.size else {}
    stacked = {"H": law.regions.H, "rows": law.regions.rows.astype(float)}
    return stacked | {name: np.moveaxis(array, 0, -1) for name, array in per_region.items()}


def read_law(
    variables: Mapping[str, Any], regions: Polytopes, names: tuple[str, str], values: int | None = None
) -> Law:
    """From the slopes and the offsets of these `names`. By default their size tells the number of `values`."""
    r, n = len(regions), regions.dimension
    m = values or max(1, _real_part(names[0], variables.get(names[0]))[0].size // (n * r))
    costs = None
    if has_any(variables, *COSTS):
        shapes = (n, n, r), (n, r), (r,)
        costs = [_per_region(variables, name, shape) for name, shape in zip(COSTS, shapes, strict=True)]
    slopes, offsets = names
    arrays = {slopes: _per_region(variables, slopes, (m, n, r))}
    arrays[offsets] = _per_region(variables, offsets, (m, r))
    return affine_law(regions, m, arrays, costs)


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


def layout_variables(loop: Loop) -> dict[str, Any]:
    """Which states are the plant's, and which hold the previous input."""
    variables = {}
    if loop.own_states != loop.states or loop.previous_input is not None:
        variables["plant_states"] = float(loop.own_states)
    if loop.previous_input is not None:
        variables["previous_input"] = loop.previous_input + 1.0
    return variables


def read_layout(variables: Mapping[str, Any], n: int, m: int) -> tuple[int | None, int | None]:
    """`plant_states`, and `previous_input` counted from 0."""
    own, previous = (
        count(name, variables[name]) - first if has_any(variables, name) else None
        for name, first in (("plant_states", 0), ("previous_input", 1))
    )
    if previous is not None and not 0 < previous <= n - m:
        raise InputError("previous_input is not the number of a state. Convert the controller again.")
    if own is not None and own > (previous or n):
        raise InputError("plant_states is not a number of states. Convert the controller again.")
    return own, previous


def limit_variables(limits: Limits) -> dict[str, Any]:
    H = limits.H[0] if len(limits.H) == 1 else np.moveaxis(limits.H, 0, -1)
    return {"limit_H": H, "limit_names": cell_of(limits.names)}


def merged_limits(variables: Mapping[str, Any], n: int, m: int, regions: int, own: int) -> tuple[Limits, ...]:
    """`limit_H` on n states, of which the first `own` are the plant's, and m values of the law.

    These rows do not say which signal they came from. Where a name or a row suggests one that an error in the plant
    or its input would change, they are marked as holding for the nominal signal only.
    """
    limits = _limits(variables, n, m, regions)

    def nominal(row: int) -> str:
        name, H = limits.names[row], limits.H[:, row]
        if name.startswith("dx"):
            return "dynamics"
        feedthrough = H[:, n:-1].any() and (H[:, :own].any() or name.startswith(("y", "dy")))
        return "input" if feedthrough and not name.startswith(("u", "du")) else ""

    groups = ((kind, list(rows)) for kind, rows in groupby(range(len(limits.names)), nominal))
    return tuple(
        Limits(limits.H[:, rows], tuple(limits.names[k] for k in rows), (), kind) for kind, rows in groups
    )


def parts_variable(loop: Loop) -> dict[str, Any]:
    def of_block(block: Block) -> dict[str, Any]:
        fields = {"name": block.name, "reads": cell_of(block.reads), "A": block.A, "B": block.B}
        fields |= zip(("output", "C", "D"), block.output or (), strict=False)
        return fields if block.working_range is None else fields | {"working_range": block.working_range}

    def of_limits(limits: Limits) -> dict[str, Any]:
        nominal = [limits.nominal] if limits.nominal else []
        return limit_variables(limits) | {"signals": cell_of(limits.signals), "nominal": cell_of(nominal)}

    modes = [{name: M for name, M in mode._asdict().items() if M is not None} for mode in loop.plant.modes]
    return {
        "modes": cell_of(modes),
        "plant_reads": cell_of(loop.plant.reads),
        "blocks": cell_of([of_block(block) for block in loop.blocks]),
        "law_reads": cell_of(loop.reads),
        "limits": cell_of([of_limits(limits) for limits in loop.limits]),
    }


def loop_from_parts(variables: Mapping[str, Any], law: Law, Ts: float, uncertainty: Uncertainty) -> Loop:
    """Names and sizes that do not fit together show up when the signals are worked out."""
    static = Law(law.regions, law.moves, law.costs, listing=law.listing)
    loop = decode(lambda: _loop_from_parts(variables["parts"], static, Ts), "The variable parts")
    limits = merged_limits(variables, law.regions.dimension, law.values, len(law.regions), loop.plant.states)
    uncertainty = replace(uncertainty, plants=own_vertices(variables, loop))
    return loop.with_limits(*limits).with_uncertainty(uncertainty)


def _loop_from_parts(parts: Any, law: Law, Ts: float) -> Loop:
    plant = Plant(tuple(map(_mode, members(field(parts, "modes")))), _names(parts, "plant_reads"))
    blocks = tuple(map(_block, members(field(parts, "blocks"))))
    loop = Loop(plant, law, Ts, law.values, blocks, _names(parts, "law_reads"))
    check_dimension(loop.states)
    limits = []
    for each in members(field(parts, "limits")):
        signals = _names(each, "signals")
        (size,) = {len(stack(maps, signals)) for maps in loop.nominal_maps}
        rows = _limits(as_variables(each), size, 0, len(law.regions))
        limits.append(replace(rows, signals=signals, nominal="".join(_names(each, "nominal"))))
    # The noise and the working ranges take the law to read the first states.
    reads_first_states = loop.reads == loop.state_names[: len(loop.reads)]
    if not reads_first_states or len(stack(loop.nominal_maps[0], loop.reads)) != law.regions.dimension:
        raise ValueError
    return loop.with_limits(*limits)


def _mode(stored: Any) -> Mode:
    output = _matrix(stored, "output") if "output" in stored else None
    return Mode(_matrix(stored, "dynamics"), output, _matrix(stored, "guard"))


def _block(stored: Any) -> Block:
    (name,), A, B = _names(stored, "name"), _matrix(stored, "A"), _matrix(stored, "B")
    output = [Feed(signal, _matrix(stored, "C"), _matrix(stored, "D")) for signal in _names(stored, "output")]
    ends = None
    if "working_range" in stored:
        ends = shaped("working_range", _matrix(stored, "working_range"), (len(A), 2))
    if len(A) != len(B) or any(len(each.C) != len(each.D) for each in output):
        raise ValueError
    return Block(name, A, B, _names(stored, "reads"), next(iter(output), None), ends)


def _names(struct: Any, name: str) -> tuple[str, ...]:
    return texts(f"{name} in parts", field(struct, name))


def _matrix(struct: Any, name: str) -> Floats:
    rows, columns = (array := numbers(f"{name} in parts", field(struct, name))).shape
    return shaped(f"{name} in parts", array, (rows, columns))


def _limits(variables: Mapping[str, Any], n: int, m: int, regions: int) -> Limits:
    """Without the rows whose offset is always Inf."""
    if is_empty(variables.get("limit_H")):
        return Limits(np.zeros((1, 0, n + m + 1)), ())
    given = numbers("limit_H", variables["limit_H"])
    H = np.moveaxis(np.atleast_3d(given), -1, 0)
    if H.ndim != 3 or H.shape[2] != n + m + 1 or len(H) not in (1, regions):
        raise InputError(
            f"limit_H is {size_text(given.shape)}. Give rows [a b] of a [x; u] <= b, with {n + m + 1} columns: "
            "one matrix, or one for each region."
        )
    limiting = ~np.isposinf(H[..., -1]).all(axis=0)
    if not np.isfinite(H[:, limiting]).all():
        raise InputError("limit_H has NaN or Inf. Give finite numbers; only offsets may be Inf.")
    names = texts("limit_names", variables.get("limit_names")) or name_rows(H[0], n, "limit_H")
    if len(names) != H.shape[1]:
        raise InputError(
            f"limit_H has {H.shape[1]} rows but limit_names {len(names)} names. Make them agree."
        )
    return Limits(H[:, limiting], tuple(names[row] for row in np.flatnonzero(limiting)))


def replay(subject: Loop | Law, variables: Mapping[str, Any]) -> None:
    """Raise `InputError` unless it gives `check_u` and, if it is a loop, `check_next` at the states `check_x`."""
    if is_empty(variables.get("check_x")):
        return
    law = subject if isinstance(subject, Law) else subject.law
    states = _columns(variables, "check_x", law.regions.dimension)
    if not np.isfinite(states).all():
        raise InputError("check_x has NaN or Inf. Export the controller again.")
    laws = {"check_u": Law(law.regions, law.moves, law.costs)}
    if isinstance(subject, Loop) and "check_next" in variables:
        closed = Closing(subject).nominal
        laws["check_next"] = Law(closed.regions, np.dstack([closed.A, closed.a]), closed.costs)
    for name, each in laws.items():
        if is_empty(variables.get(name)):
            continue
        recorded = _columns(variables, name, each.values, len(states))
        for column, (x, value) in enumerate(zip(states, recorded, strict=True), start=1):
            if not _agrees(each, x, value):
                raise InputError(
                    f"The file does not reproduce the controller's own evaluation in column {column} of "
                    f"{name}, at x = [{' '.join(f'{entry:g}' for entry in x)}]. Export the controller again, "
                    "and leave the file unchanged; to try another plant, use --plant."
                )


def _columns(variables: Mapping[str, Any], name: str, length: int, count: int | None = None) -> Floats:
    array = numbers(name, variables[name])
    count = max(1, array.size // length) if count is None else count
    if array.size != length * count or (min(length, count) > 1 and array.shape != (length, count)):
        raise InputError(
            f"{name} is {size_text(array.shape)}, but the other variables need {length} x {count}. "
            "Export the controller again."
        )
    return array.reshape(length, count).T


def _agrees(law: Law, x: Floats, recorded: Floats) -> bool:
    """Whether some region that may be in force at x gives the recorded value. NaN records "outside"."""
    regions = law.regions
    violation = regions.A @ x - regions.b
    margin = _ON_BOUNDARY * (1 + np.abs(regions.A) @ np.abs(x))
    possible = np.logical_and.reduceat(violation <= margin, regions.starts)
    certain = np.logical_and.reduceat(violation <= -margin * regions.A.any(axis=1), regions.starts)
    if np.isnan(recorded).all():
        return not certain.any()
    if law.costs is not None and certain.any():
        cost = dot(law.costs.H @ x + law.costs.F, x) + law.costs.g
        least = cost[certain].min()
        possible &= cost <= least + _AGREEMENT * (1 + abs(least))
    F, g = law.moves[possible, :, :-1], law.moves[possible, :, -1]
    size = np.abs(F) @ np.abs(x) + np.abs(g)
    return bool((np.abs(F @ x + g - recorded) <= _AGREEMENT * size + 1e-9).all(axis=1).any())
