"""Check a call's arguments against the function's signature, and convert them for C."""

import ctypes
import re
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from mptbridge.kernel.signatures import SIGNATURES

_TYPES = {"double": np.float64, "float": np.float32, "Int": np.int64, "uint8": np.uint8, "bool": np.bool_}
_ARRAY = re.compile(r"(out )?(\w+)\[(.*)\](?: in (0|-1)\.\.(\w+))?( or None)?")
_SIZE = re.compile(r"(?:(\d+)\*)?([a-z]\w*)?([-+\d]*)")


class _Array(NamedTuple):
    dtype: np.dtype[Any]
    shape: list[str]
    written: bool
    optional: bool
    indices: tuple[int, str] | None  # the least that an entry may be, and the size that all are below


class Call:
    """`arguments` point into arrays and structs that live as long as this object does."""

    def __init__(self, name: str, tasks: int, arguments: tuple[Any, ...]) -> None:
        self.sizes, self._alive = {"k": tasks}, list[Any]()
        self._indices: list[tuple[str, Any, int, str]] = []  # checked last, once every size is known
        try:
            self.arguments = self._fields(SIGNATURES[name], arguments)
            for entry, array, least, size in self._indices:
                # One pass serves both ends, since a negative number is huge when it is read without its sign.
                if (array - least if least else array).view(np.uint64).max() >= self.sizes[size] - least:
                    raise TypeError(f"an index is out of range for {entry}, where {self.sizes}")
        except TypeError as error:
            raise TypeError(f"The arguments of {name} do not fit its signature: {error}") from None

    def _fields(self, signature: Any, values: tuple[Any, ...]) -> list[Any]:
        for entries in signature if isinstance(signature, list) else [signature]:
            if len(entries) == len(values):
                return list(map(self._convert, entries, values))
        raise TypeError(f"{len(values)} values are too few or too many")

    def _convert(self, entry: Any, value: Any) -> Any:
        if not isinstance(entry, str):
            fields = self._fields(entry, getattr(value, "kernel_fields", value))
            self._alive.append(_struct(*map(type, fields))(*fields))
            return ctypes.c_void_p(ctypes.addressof(self._alive[-1]))
        if entry == "double":
            return ctypes.c_double(value)
        if entry.endswith("]") or " " in entry:
            return self._pointer(entry, value)
        if not self._has_size(entry, value):
            raise TypeError(f"{value} is given for {entry}, where {self.sizes}")
        return ctypes.c_int64(value)

    def _pointer(self, entry: str, value: Any) -> ctypes.c_void_p:
        dtype, shape, written, optional, indices = _array(entry)
        if value is None and optional:
            return ctypes.c_void_p()
        if not isinstance(value, np.ndarray):
            raise TypeError(f"a {type(value).__name__} is given for {entry}")
        if value.ndim != len(shape) or not all(map(self._has_size, shape, value.shape)):
            raise TypeError(f"an array of shape {value.shape} is given for {entry}, where {self.sizes}")
        array = value.astype(dtype, order="C", casting="safe", copy=False)
        if written and not (array is value and array.flags.writeable):
            raise TypeError(f"the array for {entry} cannot be written in place")
        if indices and array.size:
            self._indices.append((entry, array, *indices))
        self._alive.append(array)
        return ctypes.c_void_p(array.ctypes.data)

    def _has_size(self, expression: str, size: int) -> bool:
        """The first use of a name fixes its value."""
        factor, name, offset = _size(expression)
        known = self.sizes.setdefault(name, (size - offset) // factor) if name else 0
        return known >= 0 and factor * known + offset == size


@cache
def _array(entry: str) -> _Array:
    match = _ARRAY.fullmatch(entry)
    assert match, entry
    out, kind, shape, least, size, optional = match.groups()
    indices = (int(least), size) if size else None
    return _Array(np.dtype(_TYPES[kind]), shape.split(","), bool(out), bool(optional), indices)


@cache
def _size(expression: str) -> tuple[int, str | None, int]:
    """Such as `2*n+1`: the factor, the name and the offset."""
    match = _SIZE.fullmatch(expression)
    assert match, expression
    return int(match[1] or 1), match[2], sum(map(int, re.findall(r"[-+]?\d+", match[3])))


@cache
def _struct(*kinds: Any) -> Any:
    fields = [(f"f{k}", kind) for k, kind in enumerate(kinds)]
    return type("Struct", (ctypes.Structure,), {"_fields_": fields})
