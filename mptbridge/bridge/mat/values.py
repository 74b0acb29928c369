"""MATLAB values in Python.

Numbers are arrays of two or more axes, a row of characters is a `str`, and a struct or object is a `Record`.
Cell arrays, struct arrays and object arrays are lists in MATLAB's linear order.
"""

import re
import struct
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache, cached_property, partial
from typing import Any, TypeVar

import numpy as np

from mptbridge.errors import MAX_DECOMPRESSED_BYTES, InputError

Deferred = Callable[[], Any]
T = TypeVar("T")

_KEYWORDS = re.compile(
    "break|case|catch|classdef|continue|else|elseif|end|for|function|global|if|otherwise|parfor|persistent"
    "|return|spmd|switch|try|while"
)
NAME_RULE = "a letter and then up to 62 letters, digits or underscores, and no keyword"

_SIGNS_OF_DAMAGE = (
    ArithmeticError,
    AttributeError,
    LookupError,
    OSError,
    RuntimeError,
    StopIteration,
    TypeError,
    ValueError,
    struct.error,
    zlib.error,
)


class Cell(list[Any]):
    """A cell array, as opposed to an array of structs or objects."""

    def __init__(self, entries: Iterable[Any] = (), shape: tuple[int, ...] = ()) -> None:
        super().__init__(entries)
        self.shape = shape or (len(self), 1)


class Record:
    """A struct or an object. A field is converted when first read: most of a saved controller never is."""

    def __init__(self, classname: str, find_fields: Callable[[], Mapping[str, Deferred]] = dict) -> None:
        self.classname = classname
        self._find_fields = find_fields
        self._decoded: dict[str, Any] = {}

    @cached_property
    def _fields(self) -> Mapping[str, Deferred]:
        return decode(self._find_fields)

    def get(self, name: str) -> Any:
        """The field, or None if there is no such field."""
        if name not in self._decoded and name in self._fields:
            self._decoded[name] = decode(self._fields[name])
        return self._decoded.get(name)

    def __contains__(self, name: str) -> bool:
        return name in self._fields

    def __iter__(self) -> Iterator[str]:
        return iter(self._fields)

    def __repr__(self) -> str:
        return f"<{self.classname}>"


class Variables(Mapping[str, Any]):
    """The variables of a file. Each is decoded when first read, so that unused objects cost nothing."""

    def __init__(self, readers: Mapping[str, Deferred], file: str) -> None:
        self._readers = {name: cache(partial(decode, read, file)) for name, read in readers.items()}

    def __getitem__(self, name: str) -> Any:
        return self._readers[name]()

    def __contains__(self, name: object) -> bool:
        return name in self._readers

    def __iter__(self) -> Iterator[str]:
        return iter(self._readers)

    def __len__(self) -> int:
        return len(self._readers)


def as_struct(variables: Mapping[str, Any]) -> Record:
    return Record("struct", lambda: {name: partial(variables.get, name) for name in variables})


def as_variables(struct: Record) -> Variables:
    return Variables({name: partial(struct.get, name) for name in struct}, "The file")


def decode(read: Callable[[], T], what: str = "The file") -> T:
    """Run a step of decoding, which bytes that make no sense can break in many ways."""
    try:
        with np.errstate(all="ignore"):
            return read()
    except InputError:
        raise
    except MemoryError:
        raise InputError(f"{what} does not fit in memory. Save only the variables needed.") from None
    except _SIGNS_OF_DAMAGE as error:
        raise InputError(f"{what} is damaged or cut short. Copy or save it again.") from error


def check_size(size: float, what: str = "The file") -> None:
    """Refuse data that would take more than the limit, in bytes, once unpacked."""
    if size > MAX_DECOMPRESSED_BYTES:
        raise InputError(
            f"{what} unpacks to more than the limit of {MAX_DECOMPRESSED_BYTES / 1024**3:g} GiB. "
            "Save only the controller, as in save('ctrl.mat', 'ctrl')."
        )


def members(value: Any) -> list[Any]:
    """The elements of a cell or object array. Anything else is its own only element, unless it is empty."""
    if isinstance(value, list):
        return value
    return [] if is_empty(value) else [value]


def is_empty(value: Any) -> bool:
    """True for a missing value and for what MATLAB's `isempty` accepts."""
    if isinstance(value, list | str):
        return not value
    return value is None or 0 in getattr(value, "shape", ())


def has_any(variables: Mapping[str, Any], *names: str) -> bool:
    """Whether one of these variables is there, and is not empty."""
    return not all(is_empty(variables.get(name)) for name in names)


def field(value: Any, *path: str) -> Any:
    """`value.a.b`, or None where the path ends early."""
    for name in path:
        value = value.get(name) if isinstance(value, Record) else None
    return value


def is_set(flag: Any) -> bool:
    """MATLAB's `if flag`, with a missing flag counting as false."""
    return isinstance(flag, np.ndarray) and flag.size > 0 and bool(flag.all())


def has_fields(value: Any, *names: str) -> bool:
    """Objects are known by their fields, which also fits subclasses and objects flattened to structs."""
    return isinstance(value, Record) and all(name in value for name in names)


def title_of(value: Record | list[Any]) -> str:
    """The class of a struct or an object, or of an array of them that is not empty."""
    classname = getattr(members(value)[0], "classname", "text")
    return f"array of {len(value)} {classname}" if isinstance(value, list) else classname


def is_matlab_name(name: object) -> bool:
    """Whether MATLAB accepts it as the name of a variable or a function."""
    if not isinstance(name, str):
        return False
    return bool(re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,62}", name)) and not _KEYWORDS.fullmatch(name)
