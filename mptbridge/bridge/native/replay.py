"""Replay the evaluations that the exporter took from the controller itself."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mptbridge.arrays import Floats, dot
from mptbridge.bridge.mat.values import is_empty, numbers, size_text
from mptbridge.errors import InputError
from mptbridge.model.forms import ClosedLoop, Controller
from mptbridge.model.loop import close_loop

# Above MPT's own tolerances, and far below the effect of a wrong law.
_ON_BOUNDARY, _AGREEMENT = 1e-7, 1e-6


def replay(system: ClosedLoop | Controller, variables: Mapping[str, Any]) -> None:
    """Raise `InputError` unless the system gives `check_u` and `check_next` at the states `check_x`."""
    if is_empty(variables.get("check_x")):
        return
    states = _columns(variables, "check_x", system.states)
    if not np.isfinite(states).all():
        raise InputError("check_x has NaN or Inf. Export the controller again.")
    loop = close_loop(system)
    laws = {"check_next": (loop.A, loop.a)}
    if isinstance(system, Controller):
        laws["check_u"] = system.F, system.g
    for name, (F, g) in laws.items():
        if is_empty(variables.get(name)):
            continue
        recorded = _columns(variables, name, g.shape[1], len(states))
        for column, (x, value) in enumerate(zip(states, recorded, strict=True), start=1):
            if not _agrees(loop, F, g, x, value):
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


def _agrees(loop: ClosedLoop, F: Floats, g: Floats, x: Floats, recorded: Floats) -> bool:
    """Whether some region that may be in force at x gives the recorded value. NaN records "outside"."""
    regions = loop.regions
    violation = regions.A @ x - regions.b
    margin = _ON_BOUNDARY * (1 + np.abs(regions.A) @ np.abs(x))
    possible = np.logical_and.reduceat(violation <= margin, regions.starts)
    certain = np.logical_and.reduceat(violation <= -margin * regions.A.any(axis=1), regions.starts)
    if np.isnan(recorded).all():
        return not certain.any()
    if loop.costs is not None and certain.any():
        cost = dot(loop.costs.H @ x + loop.costs.F, x) + loop.costs.g
        least = cost[certain].min()
        possible &= cost <= least + _AGREEMENT * (1 + abs(least))
    F, g = F[possible], g[possible]
    size = np.abs(F) @ np.abs(x) + np.abs(g)
    return bool((np.abs(F @ x + g - recorded) <= _AGREEMENT * size + 1e-9).all(axis=1).any())
