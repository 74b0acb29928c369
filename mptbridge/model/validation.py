"""Turn what users pass into arrays of the right shape, or say what is wrong with it."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mptbridge.arrays import Floats
from mptbridge.errors import MAX_REGIONS, MAX_STATES, InputError, counted, name_regions
from mptbridge.geometry.polytopes import Polytopes

# For each entry of a vector, a half-width such as `0.1` or a range such as `-0.1:0.3`.
RangeList = ArrayLike | Sequence[float | Sequence[float]]
_HOW = "Give half-widths or ranges, as in '0.5,-1:2'"


def real_array(name: str, value: Any) -> Floats:
    """A float64 copy of a dense or sparse array of any real type."""
    try:
        array = np.array(value.toarray() if hasattr(value, "toarray") else value)
    except ValueError:
        raise InputError(f"{name} has entries of different sizes. Give one rectangular array.") from None
    if array.dtype.kind == "c" and not array.imag.any():
        array = array.real
    if array.dtype.kind == "c":
        raise InputError(f"{name} has complex values. Give real numbers.")
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} is not numeric. Give an array of real numbers.")
    return array.astype(float)


def shaped(name: str, value: Any, shape: tuple[int, ...], *, per_region: bool = False) -> Floats:
    """A finite array of this shape. Axes of length 1 may be missing or misplaced.

    With `per_region`, the first axis counts regions, and messages name them.
    """
    array = real_array(name, value)
    if [size for size in array.shape if size != 1] != [size for size in shape if size != 1]:
        found, wanted = (" x ".join(map(str, sizes)) or "1" for sizes in (array.shape, shape))
        raise InputError(f"{name} is {found}, but the other data need {wanted}. Correct its size.")
    array = array.reshape(shape)
    if not np.isfinite(array).all():
        where = f" in {name_regions(np.unique(np.nonzero(~np.isfinite(array))[0]))}" if per_region else ""
        raise InputError(f"{name} has NaN or Inf{where}. Give finite numbers.")
    return array


def sampling_time(value: Any) -> float:
    seconds = float(shaped("Ts", value, ()))
    if seconds < 0:
        raise InputError(f"Ts is {seconds:g}. Give the sampling time, or 0 for continuous time.")
    return seconds


def check_dimension(states: int) -> None:
    if not 1 <= states <= MAX_STATES:
        raise InputError(f"The system has {states} states. Give one with 1 to {MAX_STATES}.")


def as_polytopes(given: Any, name: str = "H", *, of_states: bool = True) -> Polytopes:
    """Accept `Polytopes`, a `polytope.Region`, or a sequence of `polytope.Polytope`, `(A, b)` or `[A b]`."""
    regions = given if isinstance(given, Polytopes) else _stack(name, given)
    if of_states:
        check_dimension(regions.dimension)
    if not 1 <= len(regions) <= MAX_REGIONS:
        raise InputError(f"There are {len(regions):,} regions. Give 1 to {MAX_REGIONS:,}.")
    broken = ~np.isfinite(regions.A).all(axis=1) | np.isnan(regions.b)
    if broken.any():
        where = name_regions(np.unique(regions.owner[broken]))
        raise InputError(f"{name} has NaN or Inf in {where}. Give finite numbers; only offsets may be Inf.")
    if regions.rows.all():
        return regions
    # As in MPT3, a polyhedron without rows is empty.
    nowhere = -np.eye(regions.dimension + 1)[-1:]
    return Polytopes.of((rows if len(rows) else nowhere for rows in regions), regions.dimension)


def _stack(name: str, regions: Any) -> Polytopes:
    if hasattr(regions, "list_poly"):
        regions = regions.list_poly
    elif hasattr(regions, "A"):
        regions = [regions]
    if isinstance(regions, str) or not hasattr(regions, "__iter__"):
        raise InputError(f"{name} is not a list of regions. Give each as (A, b), [A b] or a Polytope.")
    members = [_rows(f"{name} of {name_regions([i])}", region) for i, region in enumerate(regions)]
    if not members:
        raise InputError("There are no regions. Give at least one.")
    width = members[0].shape[1]
    if odd := [i for i, rows in enumerate(members) if rows.shape[1] != width]:
        raise InputError(
            f"{name} has another dimension in {name_regions(odd)} than in region 1. Make them agree."
        )
    return Polytopes.of(members, width - 1)


def _rows(name: str, region: Any) -> Floats:
    if hasattr(region, "A"):
        region = (region.A, region.b)
    if isinstance(region, tuple | list) and len(region) == 2 and real_array(name, region[0]).ndim == 2:
        A, b = real_array(name, region[0]), real_array(name, region[1]).ravel()
        if len(A) != len(b):
            raise InputError(f"{name} has {len(A)} rows in A and {len(b)} in b. Make them agree.")
        return np.column_stack([A, b])
    rows = real_array(name, region)
    if rows.ndim != 2:
        raise InputError(f"{name} is not a matrix. Give (A, b), [A b] or a Polytope.")
    return rows


def read_ranges(name: str, given: RangeList, count: int, noun: str) -> Floats:
    """The lower and upper ends (count, 2), from text or from a list of numbers and `(low, high)` pairs."""
    entries = _entries(name, given)
    if len(entries) not in (1, count):
        raise InputError(
            f"{name} has {counted(len(entries), 'value')}, and the system {counted(count, noun)}. "
            f"{_HOW}: one for each {noun}, or one for all."
        )
    if isinstance(given, tuple) and [len(entry) for entry in entries] == [1, 1] and entries[0] < entries[1]:
        first, second = (f"{entry.item():g}" for entry in entries)
        warnings.warn(
            f"{name} is read as the half-widths {first} and {second}, and not as a range. Write [{first}, {second}] "
            f"for half-widths, or [({first}, {second})] for the range from {first} to {second}.",
            stacklevel=2,
        )
    if any(len(entry) not in (1, 2) for entry in entries):
        raise InputError(f"{name} has an entry that is neither one number nor two. {_HOW}.")
    ends = np.array([entry if len(entry) == 2 else (-entry[0], entry[0]) for entry in entries])
    if np.isnan(ends).any():
        raise InputError(f"{name} has NaN. {_HOW}.")
    low, high = ends.T
    if not (valid := (low <= high) & (low < np.inf) & (high > -np.inf)).all():
        raise InputError(f"{name} allows no value in entry {np.argmin(valid) + 1}. {_HOW}, low end first.")
    return np.broadcast_to(ends, (count, 2)).copy()


def read_corner(name: str, given: ArrayLike | None, states: int, default: float) -> Floats:
    """State bounds (states,) from one number, or one a state. They may be infinite, and None gives `default`."""
    corner = real_array(name, default if given is None else given).ravel()
    if len(corner) not in (1, states) or np.isnan(corner).any():
        raise InputError(
            f"{name} is {corner.tolist()}. Give one number, or one for each of the {states} states."
        )
    return np.broadcast_to(corner, states)


def count_entries(name: str, given: RangeList | None) -> int:
    return len(_entries(name, given))


def _entries(name: str, given: Any) -> list[Floats]:
    if isinstance(given, str):
        text = re.sub(r"\s*:\s*", ":", given.replace("\N{MINUS SIGN}", "-")).strip().strip("[]")
        words = re.findall(r"[^\s,;]+", text)
        try:
            return [np.array([float(end) for end in word.split(":")]) for word in words]
        except ValueError:
            raise InputError(f"{name} is {given!r}. {_HOW}.") from None
    listed = given if isinstance(given, list | tuple) else np.atleast_1d(real_array(name, given))
    entries = [real_array(name, entry).ravel() for entry in listed]
    # No half-width is negative, so `(-1, 2)` can only be a range.
    is_range = [len(entry) for entry in entries] == [1, 1] and entries[0][0] < 0
    return [np.concatenate(entries)] if is_range else entries
