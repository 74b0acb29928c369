"""The rows of saved polyhedra (MPT3's `Polyhedron`, MPT2's `polytope`), and the limits of saved models."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.bridge.mat.arrays import matrix, numbers_or, side_by_side
from mptbridge.bridge.mat.values import Record, field, has_fields, is_empty, members
from mptbridge.errors import InputError
from mptbridge.model.limits import Limits, box_limits

# MPT writes this for an infinite bound.
STAND_IN_BOUND = 1e4


def is_polyhedron(value: Any) -> bool:
    return has_fields(value, "H_int") or has_fields(value, "H", "He") or has_fields(value, "H", "K", "Array")


def polyhedra_in(value: Any) -> list[Any]:
    """The single polyhedra in an array of them, in a union, or in an MPT2 polytope array."""
    found = []
    for member in members(value):
        if has_fields(member, "Set"):
            found += members(member.get("Set"))
        elif has_fields(member, "P") and member.classname == "polytope":
            found += members(member.get("P"))
        else:
            found += members(field(member, "Array")) or [member]
    return found


def rows_of(name: str, polyhedron: Any) -> Floats:
    """`[A b]`, an equality giving two rows. No rows means the empty set, as in MPT3."""
    if not is_polyhedron(polyhedron):
        raise InputError(f"{name} is not a Polyhedron. Save the original MPT object.")
    if "K" in polyhedron:
        return side_by_side(name, polyhedron.get("H"), polyhedron.get("K"))
    suffix = "_int" if "H_int" in polyhedron else ""
    H, He, V, R = (polyhedron.get(part + suffix) for part in ("H", "He", "V", "R"))
    if is_empty(H) and is_empty(He) and not is_empty(V):
        if not is_empty(R):
            raise InputError(f"{name} is given by rays. Call computeHRep() on it, and save it again.")
        return _hull_rows(name, matrix(name, V))
    if is_empty(He):
        return matrix(name, H)
    equalities = matrix(name, He)
    inequalities = equalities[:0] if is_empty(H) else matrix(name, H, equalities.shape[1])
    return np.concatenate([inequalities, equalities, -equalities])


def without_stand_ins(H: Floats) -> Floats:
    """The rows `[A b]` without those that stand for no limit."""
    A, b = np.abs(H[:, :-1]), H[:, -1]
    stands_in = (np.count_nonzero(A, axis=1) == 1) & (b == STAND_IN_BOUND * A.max(axis=1, initial=0))
    limits: Floats = H[~stands_in & ~np.isposinf(b)]
    return limits


def _hull_rows(name: str, vertices: Floats) -> Floats:
    from scipy.spatial import ConvexHull, QhullError

    if not np.isfinite(vertices).all():
        raise InputError(f"{name} has NaN or Inf in its vertices. Give finite numbers.")
    if vertices.shape[1] == 1:
        return np.array([[1, vertices.max()], [-1, -vertices.min()]])
    try:
        planes = np.unique(ConvexHull(vertices).equations, axis=0)
    except QhullError:
        raise InputError(
            f"{name} is flat and given by vertices. Call computeHRep() on it, and save it again."
        ) from None
    return np.column_stack([planes[:, :-1], -planes[:, -1]])


def read_limits(model: Any) -> tuple[Limits, ...]:
    """Each is on one signal: 'x', 'u' or 'y', or its change in one step, 'dx', 'du' or 'dy'.

    Soft limits count as hard. Initial and terminal sets hold at one step only, and are no limits.
    """
    found = (*_of_mpt3(model), *_of_mpt2(model))
    return tuple(_for_each_output(part, model) for part in found if part.names)


def _for_each_output(part: Limits, model: Any) -> Limits:
    """A `ULTISystem` has an output for each pair of its vertices C and D. The limit holds for all, stacked."""
    if "y" not in part.signals[0] or not is_ulti(model):
        return part
    copies = max(1, len(members(model.get("C")))) * max(1, len(members(model.get("D"))))
    H = part.H[0]
    stacked = np.c_[np.kron(np.eye(copies), H[:, :-1]), np.tile(H[:, -1], copies)]
    return Limits(stacked[None], part.names * copies, part.signals)


def is_ulti(model: Any) -> bool:
    """An MPT3 `ULTISystem`, or one that was flattened to a struct."""
    return getattr(model, "classname", "") == "ULTISystem" or has_fields(model, "E", "domain")


def signal_of(model: Any, name: str) -> Any:
    """The saved `SystemSignal`, or else the model's field of that name, as `mptbridge.verify` passes it."""
    signals = members(field(_saved(model, "components"), name)) or [field(model, name)]
    return signals[0] if isinstance(signals[0], Record) else None


def filters_of(signal: Any) -> Any:
    """What holds a signal's `min`, `max` and other filters: its saved table, or the flattened signal itself."""
    return _saved(signal, "filters") or signal


def _saved(value: Any, name: str) -> Any:
    return field(value, "Internal", "save", name) or field(value, "internal_properties", "save", name)


def _of_mpt3(model: Any) -> Iterator[Limits]:
    for name in "xuy":
        filters = filters_of(signal_of(model, name))
        yield from _box(name, field(filters, "min"), field(filters, "max"))
        yield from _set(name, f"{name}.setConstraint", field(filters, "setConstraint"))
        yield from _box(f"d{name}", field(filters, "deltaMin"), field(filters, "deltaMax"))


def _of_mpt2(model: Any) -> Iterator[Limits]:
    for name in ("x", "u", "y", "dx", "du", "dy"):
        yield from _box(name, field(model, f"{name}min"), field(model, f"{name}max"))
    # Pbnd is where the controller was computed. One of several pieces is left to the regions, which lie in it.
    pieces = polyhedra_in(field(model, "Pbnd"))
    if len(pieces) == 1 and not np.isneginf(H := rows_of("Pbnd", pieces[0])).any():
        yield _named_rows("x", "Pbnd", without_stand_ins(H))


def _box(signal: str, lower: Any, upper: Any) -> Iterator[Limits]:
    label = f"The model's limit on {signal}"
    low = numbers_or(np.array(-np.inf), label, lower).ravel()
    high = numbers_or(np.array(np.inf), label, upper).ravel()
    if len({len(low), len(high)} - {1}) > 1 or not ((low < np.inf).all() and (high > -np.inf).all()):
        raise InputError(f"{label} has NaN, a misplaced Inf, or ends of different sizes. Correct it.")
    yield box_limits(signal, *np.broadcast_arrays(low, high))


def _set(signal: str, name: str, value: Any) -> Iterator[Limits]:
    pieces = polyhedra_in(value)
    if len(pieces) > 1:
        raise InputError(f"The model's {name} is a union of polyhedra. Give a single one.")
    for piece in pieces:
        if not len(H := rows_of(f"The model's {name}", piece)):
            raise InputError(f"The model's {name} is the empty set. Remove or correct it.")
        yield _named_rows(signal, name, H)


def _named_rows(signal: str, name: str, H: Floats) -> Limits:
    H = H[~np.isposinf(H[:, -1])]
    if not np.isfinite(H).all():
        raise InputError(f"The model's {name} has NaN or Inf. Give finite numbers.")
    return Limits(H[None], (name,) * len(H), (signal,))
