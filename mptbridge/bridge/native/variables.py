"""The groups of variables in a problem file: the law, the limits, the parts and the recorded evaluations.

In a file, the last axis counts regions.
"""

from collections.abc import Mapping
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from mptbridge.arrays import Floats, dot
from mptbridge.bridge.mat.values import (
    as_variables,
    decode,
    field,
    is_empty,
    members,
    numbers,
    size_text,
    text_cell,
    texts,
)
from mptbridge.bridge.parts.uncertainty import own_vertices
from mptbridge.errors import InputError
from mptbridge.model.closing import Closing
from mptbridge.model.limits import Limits, name_rows
from mptbridge.model.loop import Loop, stack
from mptbridge.model.parts import Block, Feed, Law, Mode, Plant
from mptbridge.model.uncertainty import Uncertainty
from mptbridge.model.validation import check_dimension, shaped

# Above MPT's own tolerances, and far below the effect of a wrong law.
_ON_BOUNDARY, _AGREEMENT = 1e-7, 1e-6


def limit_variables(limits: Limits) -> dict[str, Any]:
    H = limits.H[0] if len(limits.H) == 1 else np.moveaxis(limits.H, 0, -1)
    return {"limit_H": H, "limit_names": text_cell(limits.names)}


def merged_limits(variables: Mapping[str, Any], n: int, m: int, regions: int, own: int) -> tuple[Limits, ...]:
    """`limit_H` on n states, of which the first `own` are the plant's, and m values of the law.

    These rows do not say which signal they came from. Where a name or a row suggests one that an error in the plant
    or its input would change, they are marked as holding for the nominal signal only.
    """
    limits = _limits(variables, n, m, regions)

    def nominal(row: int) -> str:
        name, H = limits.names[row], limits.H[:, row]
        feedthrough = H[:, n:-1].any() and (H[:, :own].any() or name.startswith(("y", "dy")))
        return (
            "dynamics"
            if name.startswith("dx")
            else "input" * bool(feedthrough and not name.startswith(("u", "du")))
        )

    groups = ((kind, list(rows)) for kind, rows in groupby(range(len(limits.names)), nominal))
    return tuple(
        Limits(limits.H[:, rows], tuple(limits.names[k] for k in rows), (), kind) for kind, rows in groups
    )


def parts_variable(loop: Loop) -> dict[str, Any]:
    def of_block(block: Block) -> dict[str, Any]:
        output = {} if block.output is None else dict(zip(("output", "C", "D"), block.output, strict=True))
        working = {} if block.working_range is None else {"working_range": block.working_range}
        return (
            {"name": block.name, "reads": text_cell(block.reads), "A": block.A, "B": block.B}
            | output
            | working
        )

    def cell(entries: list[dict[str, Any]]) -> Any:
        return np.array(entries, dtype=object).reshape(-1, 1)

    modes = [{name: M for name, M in mode._asdict().items() if M is not None} for mode in loop.plant.modes]
    limits = [
        limit_variables(each)
        | {"signals": text_cell(each.signals), "nominal": text_cell([each.nominal] * bool(each.nominal))}
        for each in loop.limits
    ]
    return {
        "modes": cell(modes),
        "plant_reads": text_cell(loop.plant.reads),
        "blocks": cell([of_block(block) for block in loop.blocks]),
        "law_reads": text_cell(loop.reads),
        "limits": cell(limits),
    }


def loop_from_parts(variables: Mapping[str, Any], law: Law, Ts: float, uncertainty: Uncertainty) -> Loop:
    """Names and sizes that do not fit together show up when the signals are worked out."""
    static = Law(law.regions, law.moves, law.costs, listing=law.listing)
    loop = decode(lambda: _loop_from_parts(variables["parts"], static, Ts), "The variable parts")
    loop = loop.with_limits(
        *merged_limits(variables, law.regions.dimension, law.values, len(law.regions), loop.plant.states)
    )
    return loop.with_uncertainty(replace(uncertainty, plants=own_vertices(variables, loop)))


def _loop_from_parts(parts: Any, law: Law, Ts: float) -> Loop:
    modes = tuple(
        Mode(
            _matrix(each, "dynamics"),
            _matrix(each, "output") if "output" in each else None,
            _matrix(each, "guard"),
        )
        for each in members(field(parts, "modes"))
    )
    plant, blocks = (
        Plant(modes, _names(parts, "plant_reads")),
        tuple(map(_block, members(field(parts, "blocks")))),
    )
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


def _block(stored: Any) -> Block:
    (name,), A, B = _names(stored, "name"), _matrix(stored, "A"), _matrix(stored, "B")
    output = [Feed(signal, _matrix(stored, "C"), _matrix(stored, "D")) for signal in _names(stored, "output")]
    ends = (
        shaped("working_range", _matrix(stored, "working_range"), (len(A), 2))
        if "working_range" in stored
        else None
    )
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
