"""The variables of a problem file that hold limits."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mptbridge.bridge.mat.values import is_empty, numbers, size_text, text_cell, texts
from mptbridge.errors import InputError
from mptbridge.model.signal_limits import Limits, name_rows


def limit_variables(limits: Limits) -> dict[str, Any]:
    H = limits.H[0] if len(limits.H) == 1 else np.moveaxis(limits.H, 0, -1)
    return {"limit_H": H, "limit_names": text_cell(limits.names)}


def limits_from_variables(variables: Mapping[str, Any], n: int, m: int, regions: int) -> Limits | None:
    """`limit_H` for n states and m inputs, without the rows whose offset is always Inf. None if none are left."""
    if is_empty(variables.get("limit_H")):
        return None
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
    return Limits.join([Limits(H[:, limiting], tuple(names[row] for row in np.flatnonzero(limiting)))])
