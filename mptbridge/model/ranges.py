"""Range lists: for each entry of a vector, a half-width such as `0.1` or a range such as `-0.1:0.3`."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mptbridge.arrays import Floats
from mptbridge.errors import InputError, counted
from mptbridge.model.validation import real_array

RangeList = ArrayLike | Sequence[float | Sequence[float]]
_HOW = "Give half-widths or ranges, as in '0.5,-1:2'"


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
        try:
            return [
                np.array([float(end) for end in word.split(":")]) for word in re.findall(r"[^\s,;]+", text)
            ]
        except ValueError:
            raise InputError(f"{name} is {given!r}. {_HOW}.") from None
    listed = given if isinstance(given, list | tuple) else np.atleast_1d(real_array(name, given))
    entries = [real_array(name, entry).ravel() for entry in listed]
    # No half-width is negative, so `(-1, 2)` can only be a range.
    is_range = [len(entry) for entry in entries] == [1, 1] and entries[0][0] < 0
    return [np.concatenate(entries)] if is_range else entries
