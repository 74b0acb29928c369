"""The uncertainty that a saved `ULTISystem` or MPT2 `sysStruct` states, on the model's own states."""

from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.bridge.mat.values import field, has_fields, is_empty, members, numbers, size_text
from mptbridge.bridge.parts.model_limits import filters_of, is_ulti, signal_of
from mptbridge.bridge.parts.saved_sets import STAND_IN_BOUND, polyhedra_in, rows_of
from mptbridge.errors import InputError
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.disturbance_sets import disturbance_within
from mptbridge.model.uncertainty import Disturbance, Uncertainty
from mptbridge.model.validation import shaped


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
    E = np.eye(n) if is_empty(model.get("E")) else numbers("The plant's E", model.get("E"))
    E = shaped("The plant's E", E, (n, max(1, E.size // n)))
    filters, name = filters_of(signal_of(model, "d")), "The model's set of disturbances d"
    lower, upper = (_bound(f"d.{end}", field(filters, end), E.shape[1]) for end in ("min", "max"))
    pieces = [
        rows_of("The model's d.setConstraint", P) for P in polyhedra_in(field(filters, "setConstraint"))
    ]
    if len(pieces) > 1 or any(not len(H) or H.shape[1] != E.shape[1] + 1 for H in pieces):
        raise InputError(
            f"The model's d.setConstraint is empty, a union, or not of dimension {E.shape[1]}. Give one Polyhedron."
        )
    caveats: tuple[str, ...] = ()
    if pieces and not lower.any() and not upper.any():
        caveats = (
            "The model's d.setConstraint adds NO disturbance: as in MPT3, d.min = d.max = 0 hold too.",
        )
    with suppress(InputError):  # MPT3's stand-in for an infinite bound is used only where it is needed.
        return disturbance_within(
            name, E, np.concatenate([Polytopes.boxes(lower, upper).H, *pieces])
        ), caveats
    ends = (np.where(np.isinf(end), np.sign(end) * STAND_IN_BOUND, end) for end in (lower, upper))
    return disturbance_within(name, E, np.concatenate([Polytopes.boxes(*ends).H, *pieces])), caveats


def _bound(name: str, value: Any, size: int) -> Floats:
    bound = np.zeros(1) if is_empty(value) else numbers(f"The model's {name}", value).ravel()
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
    pieces = [
        H for P in polyhedra_in(noise) if (H := rows_of(name, P)).size and not np.isneginf(H[:, -1]).any()
    ]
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
    count = max(len(A), len(B))
    return np.concatenate([np.broadcast_to(M, (count, *M.shape[1:])) for M in (A, B)], axis=2)
