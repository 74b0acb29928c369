"""What each C function takes after its range of tasks, so that a call is checked before C trusts it.

    double                a number
    n                     a whole number, which is the size n
    double[k,n+1]         an array of that type and shape
    out double[k]         an array that the function writes to
    Int[k] in 0..r        indices from 0 to r - 1
    double[r] or None     an array or a null pointer
    (...)                 a struct, given as a tuple or as an object with the tuple `kernel_fields`

A size is the same wherever it appears in a call, and k is the number of tasks. The C functions themselves refuse a
size that their fixed buffers cannot hold.
"""

import ctypes
import re
from functools import cache
from typing import Any, NamedTuple

import numpy as np

_TYPES = {"double": np.float64, "float": np.float32, "Int": np.int64, "uint8": np.uint8, "bool": np.bool_}
_ARRAY = re.compile(r"(out )?(\w+)\[(.*)\](?: in (0|-1)\.\.(\w+))?( or None)?")
_SIZE = re.compile(r"(?:(\d+)\*)?([a-z]\w*)?([-+\d]*)")


def _polytopes(r: str, n: str = "n", rows: str = "") -> tuple[Any, ...]:
    """`rows` names the number of all their rows."""
    return f"double[{rows or 'rows_' + r},{n}+1]", f"Int[{r}]", f"Int[{r}]", r, n


def _boxed(r: str) -> tuple[Any, ...]:
    return _polytopes(r), f"double[{r},n]", f"double[{r},n]"


def _sets(r: str) -> list[tuple[Any, ...]]:
    """A list holds alternatives: here, intersections of one to four factors."""
    factors = [(_polytopes(f"r{f}"), f"Int[{r}] in 0..r{f}") for f in range(4)]
    return [("factors", *factors[:count]) for count in range(1, 5)]


_POINTS, _MEMBERS = "double[k,n]", "Int[k] in 0..r"
_SLABS = "double[axes,n]", "double[axes,slabs-1]", "uint8[axes,slabs,8*words]"
_INDEX = _polytopes("r"), *_SLABS, "axes", "slabs", "words"
_LOOP = _INDEX, _polytopes("r", rows="cell_rows"), "double[r,n+1,n+1] or None", "double"
_FLOWS = "double[r,levels,n,n+1]", "double[r]", "Int[r] in 0..levels", "levels", "first"
_BASINS = "Int[r] in -1..basins", "double[basins,n,n+1]", _polytopes("basins", "n+1")
_ROWS = "double[m,n+1]", "double[n+1,m]", "m", "n"
_LAWS = _polytopes("r"), "double[r,n,n+1]", "double[r,n,n] or None"
_SUPPORTS = "out Int[m,n] in -1..m"
_OPEN = (
    *("Int[open] in 0..m", "double[open,vertices]", "out Int[open,192] in -1..m", "out bool[open,r]"),
    *("out Int[open]", "out double[open,n]", "bool[open]", "double[open]", "bool[open]"),
)
_BLOCKS = "float[blocks,n,64]", "blocks", "n"

SIGNATURES: dict[str, tuple[Any, ...]] = {
    # geometry
    "maximise": (
        *(_sets("r"), "n", _MEMBERS, _POINTS, "double[k]", "double", "double"),
        *("out double[k]", "out double[k,n]", "out Int[k,n+1]", "out double[k,n+1]"),
    ),
    "inscribed_balls": (_sets("k"), "n", "double", "double", "out double[k,n]", "out double[k]"),
    "find_redundant": (_polytopes("k"), "double", "double", "out bool[rows_k]"),
    "excess_in_members": (_polytopes("r"), _POINTS, _MEMBERS, "out double[k]"),
    "nearest_members": (_polytopes("r"), _POINTS, "out Int[k]", "out double[k]"),
    "first_holders": (_INDEX, _POINTS, "double", "out Int[k]"),
    "deepest_holders": (_INDEX, _POINTS, "double", "Int[k] or None", "out Int[k]", "out double[k]"),
    # simulation
    "acting_regions": (_LOOP, _POINTS, "out Int[k] in -1..r"),
    "simulate": (
        *(_LOOP, _FLOWS, _BASINS, "steps"),
        *("out double[k,n]", "out double[k]", "out Int[k]", "out double[k,steps,n] or None"),
    ),
    # checker
    "dual_bounds": (
        *(_sets("r"), "n", _MEMBERS, _POINTS, "bool[k]", "Int[k,n+1]", "double[k,n+1]"),
        *("double", "double", "out double[k]"),
    ),
    "parallel_bounds": (_sets("r"), "n", _MEMBERS, _POINTS, "double", "double", "out double[k]"),
    "close_pairs": (_boxed("k"), _boxed("r"), "double", "out bool[k,r]"),
    "unproven_pairs": (
        *(_ROWS, (*_LAWS, "double[r]", "vertices"), "Int[k] in 0..m", "double[k]", "double[k,vertices]"),
        *("double", "double", "out bool[k,r]"),
    ),
    # search
    "find_outflow": (
        _ROWS,
        (*_LAWS, "double[r,2*n]", "vertices"),
        _OPEN,
        "Int[k] in 0..open",
        "double",
        _SUPPORTS,
    ),
    "find_redundant_facets": (_ROWS, "double", "out Int[k,n] in -1..m", "out bool[m]"),
    "deepest_affordable": (_BLOCKS, "double[k,steps,n]", "steps", "double", "out Int[k]", "out double[k]"),
    "find_gauges": (("float[k,n,64]", "k", "n"), "double[cuts,n]", "cuts", "out float[k,1,64]"),
    "distinct_cuts": ("double[cuts,n]", "double[cuts,n]", "double[cuts]", "cuts", "n", "out bool[cuts]"),
}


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
