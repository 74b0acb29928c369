"""The variables that hold uncertainty, in a problem file and in a result file."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.bridge.mat.values import is_empty, numbers, size_text
from mptbridge.errors import InputError
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.disturbance_sets import disturbance_within
from mptbridge.model.loop import Loop
from mptbridge.model.uncertainty import Disturbance, Uncertainty
from mptbridge.model.validation import shaped

_RANGES = {"noise": "noise", "input_disturbance": "input_dist", "gain_error": "gain_error"}
_DISTURBANCE = ("dist_E", "dist_lb", "dist_ub", "dist_H", "dist_V")
NAMES = (*_DISTURBANCE, *(f"{stem}_{end}" for stem in _RANGES.values() for end in ("lb", "ub")))


def uncertainty_variables(uncertainty: Uncertainty) -> dict[str, Floats]:
    """Only what is uncertain gets variables. There may be at most one disturbance."""
    variables = {}
    if uncertainty.disturbances:
        (disturbance,) = uncertainty.disturbances
        variables["dist_E"] = disturbance.E
        if disturbance.vertices is None:
            variables |= _end_variables("dist", disturbance.ends)
        else:
            variables["dist_V"] = disturbance.vertices.T
    for name, stem in _RANGES.items():
        if (ends := getattr(uncertainty, name)) is not None:
            variables |= _end_variables(stem, ends)
    if uncertainty.plants is not None:
        A, B = np.split(np.moveaxis(uncertainty.plants, 0, -1), [uncertainty.plants.shape[1]], axis=1)
        # A file does not keep a last axis of length 1, so a single vertex is written twice.
        variables |= {name: M.repeat(1 + (M.shape[2] == 1), axis=2) for name, M in (("A", A), ("B", B))}
    return variables


def uncertainty_from_variables(variables: Mapping[str, Any], n: int, m: int) -> Uncertainty:
    """For n states and m inputs. The plant's vertices are left to `plant_vertices`."""
    ranges = {name: _ends(variables, stem, n if name == "noise" else m) for name, stem in _RANGES.items()}
    return Uncertainty(_disturbances(variables, n), **ranges)


def own_vertices(variables: Mapping[str, Any], loop: Loop) -> Floats | None:
    """Those of the loop's plant, from `A` and `B` on its own states or, as in version 2, on the whole state."""
    own, m, rows = loop.plant.states, loop.inputs, len(np.atleast_2d(variables.get("A", 0)))
    if (vertices := plant_vertices(variables, rows if rows == loop.states else own)) is None:
        return None
    return shaped(
        "A and B", np.delete(vertices[:, :own], slice(own, rows), axis=2), (len(vertices), own, own + m)
    )


def plant_vertices(variables: Mapping[str, Any], n: int) -> Floats | None:
    """`[A B]` (P, n, n + m), if `A` or `B` has a third axis. One without it serves every vertex."""
    if not any(getattr(variables.get(name), "ndim", 0) == 3 for name in "AB"):
        return None
    A, B = (numbers(name, variables.get(name)) for name in "AB")
    A, B = (np.moveaxis(np.atleast_3d(M), -1, 0) for M in (A, B))
    count = max(len(A), len(B))
    if A.shape[1:] != (n, n) or B.ndim != 3 or B.shape[1] != n or {len(A), len(B)} - {1, count}:
        sizes = (size_text(numbers(name, variables[name]).shape) for name in "AB")
        raise InputError(
            "A is {} and B is {}. ".format(*sizes) + f"Give p vertices as {n} x {n} x p and {n} x m x p."
        )
    plants = np.concatenate([np.broadcast_to(M, (count, *M.shape[1:])) for M in (A, B)], axis=2)
    return shaped("A or B", plants, plants.shape)


def _end_variables(stem: str, ends: Floats) -> dict[str, Floats]:
    return {f"{stem}_lb": ends[:, 0], f"{stem}_ub": ends[:, 1]}


def _ends(variables: Mapping[str, Any], stem: str, size: int) -> Floats | None:
    names = f"{stem}_lb", f"{stem}_ub"
    if all(missing := [is_empty(variables.get(name)) for name in names]):
        return None
    if any(missing):
        raise InputError(f"{names[missing.index(True)]} is missing. Give both ends of the range.")
    ends = np.column_stack([shaped(name, numbers(name, variables[name]), (size,)) for name in names])
    if (reverse := ends[:, 0] > ends[:, 1]).any():
        raise InputError(
            f"{names[0]} is above {names[1]} in entry {reverse.argmax() + 1}. Correct the range."
        )
    return ends


def _disturbances(variables: Mapping[str, Any], n: int) -> tuple[Disturbance, ...]:
    given = {
        name: numbers(name, variables[name]) for name in _DISTURBANCE if not is_empty(variables.get(name))
    }
    if not given:
        return ()
    E = given.pop("dist_E", np.eye(n))
    q = E.shape[1] if E.ndim == 2 and len(E) == n else max(1, E.size // n)
    E, ends = shaped("dist_E", E, (n, q)), _ends(variables, "dist", q)
    if "dist_V" in given:
        if len(given) > 1:
            raise InputError("dist_V is given beside dist_lb, dist_ub or dist_H. Keep one form of the set.")
        vertices = shaped("dist_V", given["dist_V"], (q, max(1, given["dist_V"].size // q)))
        return (Disturbance.in_hull(E, vertices.T),)
    if "dist_H" in given:
        if (H := given["dist_H"]).shape[1:] != (q + 1,):
            raise InputError(
                f"dist_H is {size_text(H.shape)}. Give rows [a b] of a w <= b, with {q + 1} columns."
            )
        return (disturbance_within("dist_H", E, H if ends is None else np.r_[H, Polytopes.boxes(*ends.T).H]),)
    if ends is None:
        raise InputError("dist_E is given without the values of w. Add dist_lb and dist_ub.")
    return (Disturbance(E, ends),)
