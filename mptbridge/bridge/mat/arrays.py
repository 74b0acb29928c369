"""MATLAB values as the arrays, counts and texts that a reader needs. An error names the value that does not fit."""

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from mptbridge.arrays import Floats
from mptbridge.bridge.mat.values import Record, check_size, is_empty, members
from mptbridge.errors import InputError, printable
from mptbridge.model.validation import real_array, sampling_time, shaped

T = TypeVar("T")
AGAIN = "Export the controller again."


def numbers(name: str, value: Any, shape: tuple[int, ...] | None = None) -> Floats:
    """A value as a dense array of floats. With a `shape`, it must have that shape and be finite."""
    if value is None:
        raise InputError(f"{name} is missing. Add it and save the file again.")
    if isinstance(value, Record):
        raise InputError(f"{name} is a {value.classname}. Give an array of real numbers.")
    check_size(8 * math.prod(getattr(value, "shape", ())), name)
    return real_array(name, value) if shape is None else shaped(name, value, shape)


def numbers_or(default: T, name: str, value: Any, shape: tuple[int, ...] | None = None) -> Floats | T:
    """`numbers`, with a default for a value that is missing or empty."""
    return default if is_empty(value) else numbers(name, value, shape)


def matrix(name: str, value: Any, columns: int | None = None) -> Floats:
    array = numbers(name, value)
    if array.ndim != 2 or columns not in (None, array.shape[1]):
        wanted = "a matrix" if columns is None else f"a matrix of {columns} columns"
        raise InputError(f"{name} is {size_text(array.shape)}. Give {wanted}.")
    return array


def side_by_side(name: str, left: Any, column: Any) -> Floats:
    """`[A b]` from a matrix and a vector."""
    A, b = matrix(name, left), numbers(name, column).ravel()
    if len(A) != len(b):
        raise InputError(f"{name} has {len(A)} rows but {len(b)} offsets. Make them agree.")
    return np.column_stack([A, b])


def columns_of(matrix: Floats, rows: int) -> int:
    """For a matrix that should have so many rows. A single column may be given as any vector."""
    return int(matrix.shape[1]) if matrix.ndim > 1 and len(matrix) == rows else max(1, matrix.size // rows)


def count(name: str, value: Any) -> int:
    number = float(numbers(name, value, ()))
    if number < 0 or number % 1:
        raise InputError(f"{name} is {number:g}. Give a whole number from 0 up.")
    return int(number)


def stated_Ts(value: Any, name: str = "Ts") -> float | None:
    return None if is_empty(value) else sampling_time(numbers(name, value))


def texts(name: str, value: Any) -> tuple[str, ...]:
    """The entries of a cell array of text."""
    if not all(isinstance(entry, str) for entry in members(value)):
        raise InputError(f"{name} is not text. Give a cell array of character vectors.")
    return tuple(map(printable, members(value)))


def cell_of(entries: Sequence[Any]) -> Any:
    """What the writers store as a column cell array."""
    return np.array(entries, dtype=object).reshape(-1, 1)


def size_text(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape)) or "1 x 1"


def sized(name: str, values: Floats, *shape: int) -> Floats:
    """A flat table, row by row."""
    if values.size != (needed := int(np.prod(shape, dtype=object))):
        raise InputError(f"{name} has {values.size:,} numbers, but the other data need {needed:,}. {AGAIN}")
    return values.reshape(shape)


def whole(name: str, values: ArrayLike, least: int = 1) -> list[int]:
    """The values as a flat list of integers from `least` up, or else `InputError`."""
    flat = np.asarray(values, dtype=float).ravel()
    if not len(flat) or not ((flat >= least) & (flat < 2**31) & (flat == flat.round())).all():
        raise InputError(f"{name} is not made of whole numbers from {least} up. {AGAIN}")
    return [int(value) for value in flat]
