"""Uncertainty as files state it: in the variables of our own files, in a `ULTISystem` and in a `sysStruct`."""

from collections.abc import Mapping
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.bridge.mat.arrays import columns_of, numbers, numbers_or, size_text
from mptbridge.bridge.mat.values import field, has_any, has_fields, is_empty, members
from mptbridge.bridge.parts.saved_sets import (
    STAND_IN_BOUND,
    filters_of,
    is_ulti,
    polyhedra_in,
    rows_of,
    signal_of,
)
from mptbridge.errors import InputError
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.loop import Loop
from mptbridge.model.uncertainty import RANGES, Disturbance, Uncertainty, disturbance_within
from mptbridge.model.validation import shaped

_DISTURBANCE = ("dist_E", "dist_lb", "dist_ub", "dist_H", "dist_V")
_IDLE_CONSTRAINT = "The model's d.setConstraint adds NO disturbance: as in MPT3, d.min = d.max = 0 hold too."
NAMES = (*_DISTURBANCE, *(f"{kind.stem}_{end}" for kind in RANGES.values() for end in ("lb", "ub")))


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
    for name, ends in uncertainty.ranges.items():
        variables |= _end_variables(RANGES[name].stem, ends)
    if uncertainty.plants is not None:
        A, B = np.split(np.moveaxis(uncertainty.plants, 0, -1), [uncertainty.plants.shape[1]], axis=1)
        # A file does not keep a last axis of length 1, so a single vertex is written twice.
        variables |= {name: M.repeat(1 + (M.shape[2] == 1), axis=2) for name, M in (("A", A), ("B", B))}
    return variables


def uncertainty_from_variables(variables: Mapping[str, Any], n: int, m: int) -> Uncertainty:
    """For n states and m inputs. The plant's vertices are left to `plant_vertices`."""
    ranges = {
        name: _ends(variables, kind.stem, n if kind.signal == "x" else m) for name, kind in RANGES.items()
    }
    return Uncertainty(_disturbances(variables, n), **ranges)


def own_vertices(variables: Mapping[str, Any], loop: Loop) -> Floats | None:
    """Those of the loop's plant, from `A` and `B` on its own states or, as in version 2, on the whole state."""
    own, m, rows = loop.plant.states, loop.inputs, len(np.atleast_2d(variables.get("A", 0)))
    if (vertices := plant_vertices(variables, rows if rows == loop.states else own)) is None:
        return None
    on_plant = np.delete(vertices[:, :own], slice(own, rows), axis=2)
    return shaped("A and B", on_plant, (len(vertices), own, own + m))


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
    plants = _paired(A, B)
    return shaped("A or B", plants, plants.shape)


def _paired(A: Floats, B: Floats) -> Floats:
    """`[A B]` from two stacks of vertices. A stack of one serves every vertex."""
    count = max(len(A), len(B))
    return np.concatenate([np.broadcast_to(M, (count, *M.shape[1:])) for M in (A, B)], axis=2)


def _end_variables(stem: str, ends: Floats) -> dict[str, Floats]:
    return {f"{stem}_lb": ends[:, 0], f"{stem}_ub": ends[:, 1]}


def _ends(variables: Mapping[str, Any], stem: str, size: int) -> Floats | None:
    names = f"{stem}_lb", f"{stem}_ub"
    if all(missing := [is_empty(variables.get(name)) for name in names]):
        return None
    if any(missing):
        raise InputError(f"{names[missing.index(True)]} is missing. Give both ends of the range.")
    ends = np.column_stack([numbers(name, variables[name], (size,)) for name in names])
    if (reverse := ends[:, 0] > ends[:, 1]).any():
        raise InputError(
            f"{names[0]} is above {names[1]} in entry {reverse.argmax() + 1}. Correct the range."
        )
    return ends


def _disturbances(variables: Mapping[str, Any], n: int) -> tuple[Disturbance, ...]:
    given = {name: numbers(name, variables[name]) for name in _DISTURBANCE if has_any(variables, name)}
    if not given:
        return ()
    E = given.pop("dist_E", np.eye(n))
    q = columns_of(E, n)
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


def vertices_of(model: Any, name: str) -> Floats:
    """(p, rows, columns), from a matrix or a cell of them."""
    label = f"The plant's {name}"
    given = [numbers(label, vertex) for vertex in members(model.get(name))] or [np.zeros((0, 0))]
    if len({vertex.shape for vertex in given}) > 1 or given[0].ndim != 2:
        raise InputError(
            f"{label} has vertices of different sizes, or ones that are no matrices. Correct them."
        )
    return shaped(label, given, np.shape(given))


def read_uncertainty(model: Any, n: int, m: int) -> tuple[Uncertainty, tuple[str, ...]]:
    """The disturbance and the vertices (P, n, n + m) of a model with n states and m inputs, and any caveats."""
    if not is_ulti(model):
        return Uncertainty(_mpt2_noise(model.get("noise"), n), plants=_paired_vertices(model, n, m)), ()
    # Every A goes with every B.
    pairs = [np.c_[A, B] for A, B in product(vertices_of(model, "A"), vertices_of(model, "B"))]
    disturbance, caveats = _ulti_disturbance(model, n)
    return Uncertainty((disturbance,), plants=np.array(pairs) if len(pairs) > 1 else None), caveats


def states_uncertainty(model: Any) -> bool:
    """Whether a model has any. One that cannot be read counts as having none."""
    with suppress(InputError):
        if has_fields(model, "A", "B") and (B := members(model.get("B"))):
            return bool(read_uncertainty(model, *np.atleast_2d(numbers("B", B[0])).shape[:2])[0])
    return False


def _ulti_disturbance(model: Any, n: int) -> tuple[Disturbance, tuple[str, ...]]:
    """`E d`, with d between `d.min` and `d.max`, both 0 by default, and in `d.setConstraint`."""
    E = numbers_or(np.eye(n), "The plant's E", model.get("E"))
    E = shaped("The plant's E", E, (n, max(1, E.size // n)))
    filters, name = filters_of(signal_of(model, "d")), "The model's set of disturbances d"
    lower, upper = (_bound(f"d.{end}", field(filters, end), E.shape[1]) for end in ("min", "max"))
    constraint = polyhedra_in(field(filters, "setConstraint"))
    pieces = [rows_of("The model's d.setConstraint", polyhedron) for polyhedron in constraint]
    if len(pieces) > 1 or any(not len(H) or H.shape[1] != E.shape[1] + 1 for H in pieces):
        raise InputError(
            f"The model's d.setConstraint is empty, a union, or not of dimension {E.shape[1]}. Give one Polyhedron."
        )
    is_idle = bool(pieces) and not lower.any() and not upper.any()
    caveats = (_IDLE_CONSTRAINT,) if is_idle else ()

    def within(lower: Floats, upper: Floats) -> Disturbance:
        return disturbance_within(name, E, np.concatenate([Polytopes.boxes(lower, upper).H, *pieces]))

    with suppress(InputError):  # MPT3's stand-in for an infinite bound is used only where it is needed.
        return within(lower, upper), caveats
    ends = (np.where(np.isinf(end), np.sign(end) * STAND_IN_BOUND, end) for end in (lower, upper))
    return within(*ends), caveats


def _bound(name: str, value: Any, size: int) -> Floats:
    bound = numbers_or(np.zeros(1), f"The model's {name}", value).ravel()
    if len(bound) not in (1, size) or np.isnan(bound).any():
        raise InputError(f"The model's {name} has NaN, or not {size} entries. Correct it.")
    return np.broadcast_to(bound, size)


def _mpt2_noise(noise: Any, n: int) -> tuple[Disturbance, ...]:
    """Added to the next state. It is a matrix of vertices, or a polytope that is empty when unused."""
    name, E = "The plant's noise", np.eye(n)
    if isinstance(noise, np.ndarray):
        if not noise.any():
            return ()
        vertices = numbers(name, noise)
        if vertices.ndim != 2 or len(vertices) != n:
            raise InputError(
                f"{name} is {size_text(vertices.shape)}. Give one vertex of {n} entries a column."
            )
        return (Disturbance.in_hull(E, shaped(name, vertices, vertices.shape).T),)
    given = [rows_of(name, polytope) for polytope in polyhedra_in(noise)]
    pieces = [H for H in given if H.size and not np.isneginf(H[:, -1]).any()]
    if len(pieces) > 1 or any(H.shape[1] != n + 1 for H in pieces):
        raise InputError(f"{name} is a union, or not of dimension {n}. Give one polytope of that dimension.")
    return tuple(disturbance_within(name, E, H) for H in pieces)


def _paired_vertices(model: Any, n: int, m: int) -> Floats | None:
    """MPT2's vertex i is `(Aunc{i}, Bunc{i})`. Where one cell is missing, the nominal matrix serves."""
    given = [name for name in "AB" if not is_empty(model.get(f"{name}unc"))]
    if not given:
        return None
    A, B = (vertices_of(model, f"{name}unc" if name in given else name) for name in "AB")
    if len(members(model.get("A"))) > 1:
        raise InputError(
            "The plant has several modes, and Aunc or Bunc. Give vertices for a linear plant only."
        )
    if (A.shape[1:], B.shape[1:]) != ((n, n), (n, m)) or (len(given) == 2 and len(A) != len(B)):
        raise InputError(
            "The plant's Aunc and Bunc do not fit. Give cells of equal length, of the sizes of A and B."
        )
    return _paired(A, B)
