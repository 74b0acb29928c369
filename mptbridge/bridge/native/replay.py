"""Replay the evaluations that the exporter took from the controller itself."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mptbridge.arrays import Floats, dot
from mptbridge.bridge.mat.values import is_empty, numbers, size_text
from mptbridge.errors import InputError
from mptbridge.model.closing import Closing
from mptbridge.model.loop import Loop
from mptbridge.model.parts import Law

# Above MPT's own tolerances, and far below the effect of a wrong law.
_ON_BOUNDARY, _AGREEMENT = 1e-7, 1e-6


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
