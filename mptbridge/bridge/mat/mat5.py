"""Read MAT files of versions 6 and 7: mat-io takes the variables that hold objects, and SciPy the rest.

The compiled readers of both trust the tags: a wrong one can crash the interpreter or fill the memory. So the tags
are followed first, in the order of those readers, and what they would misread is mended in place.
"""

import io
import math
import struct
import sys
import warnings
import zlib
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

from mptbridge.bridge.mat.mat_io import Adapter, load_with_mat_io
from mptbridge.bridge.mat.values import Deferred, Record, check_size

HEADER_BYTES = 128
_TABLE_OFFSET = slice(116, 124)

HOLDS_OBJECTS, HOLDS_COMPLEX = 1, 2

MATRIX, COMPRESSED = 14, 15
_UINT16, _UTF8, _UTF16, _UTF32 = 4, 16, 17, 18
_ITEM_BYTES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8, 16: 1, 17: 2, 18: 4}

_CELL, _STRUCT, _OLD_OBJECT, _CHAR, _SPARSE, _FUNCTION, _OBJECT = 1, 2, 3, 4, 5, 16, 17
_NUMBER_BYTES = dict(enumerate([8, 4, 1, 1, 2, 2, 4, 4, 8, 8], start=6))
_UINT32_CLASS = 13
_LOGICAL_FLAG, _COMPLEX_FLAG = 0x200, 0x800
_REFERENCE_MARK = 0xDD000000
_LARGEST_REMEMBERED = 2048


class _Stored(NamedTuple):
    """A variable as the file has it. Its size is that once unpacked, with the tag."""

    data: memoryview
    is_compressed: bool
    size: int


def mat5_readers(contents: bytes, wanted: str | None) -> dict[str, Deferred]:
    """Check the file, and return a function for each variable that decodes it."""
    header, order = contents[:HEADER_BYTES], "<" if contents[126:128] == b"IM" else ">"
    stored = list(_split(contents, order))
    check_size(sum(variable.size for variable in stored))
    readers: dict[str, Deferred] = {}
    with_objects: list[bytearray] = []
    tables: list[bytearray] = []
    # All in one call, so that aliases keep their identity.
    objects = cache(partial(_load_objects, header, order, with_objects, tables))
    for variable in stored:
        data = _unpack(variable)
        structure = Structure(data, order)
        if not (name := structure.name(0)):
            tables.append(data)
            continue
        holds = structure.check(0)[1]
        struct.pack_into(order + "II", data, 0, MATRIX, len(data) - 8)
        if holds & HOLDS_OBJECTS and name == wanted:
            readers[name] = partial(_pick, partial(_load_objects, header, order, [data], tables), name)
        elif holds & HOLDS_OBJECTS:
            with_objects.append(data)
            readers[name] = partial(_pick, objects, name)
        else:
            readers[name] = partial(_load_plain, header, data, name, is_real=not holds & HOLDS_COMPLEX)
    return readers


def _split(contents: bytes, order: str) -> Iterator[_Stored]:
    view, position = memoryview(contents), HEADER_BYTES
    while position < len(contents):
        storage, size = struct.unpack_from(order + "II", contents, position)
        if storage == COMPRESSED:
            data = view[position + 8 : position + 8 + size]
            tag = zlib.decompressobj().decompress(data[:4096], 8)
            yield _Stored(data, True, 8 + struct.unpack(order + "II", tag)[1])
        else:
            if contents.find(b"Octave", 0, HEADER_BYTES) >= 0:  # It overstates the size of some text.
                size = Structure(bytearray(view[position : position + 8 + size]), order).check(0)[0] - 8
            yield _Stored(view[position : position + 8 + size], False, 8 + size)
        position += 8 + size
    if position > len(contents):
        raise ValueError("the last variable is cut short")


def _unpack(variable: _Stored) -> bytearray:
    if not variable.is_compressed:
        return bytearray(variable.data)
    stream = zlib.decompressobj()
    data = stream.decompress(variable.data, variable.size + 8)
    if not stream.eof:
        raise ValueError("a compressed variable has the wrong length")
    return bytearray(data)


def _load_plain(header: bytes, data: bytearray, name: str, *, is_real: bool) -> Any:
    from scipy.io import loadmat

    try:
        with warnings.catch_warnings(action="ignore"):
            # `mat_dtype` undoes the storing of whole numbers as bytes, but drops imaginary parts.
            loaded = loadmat(io.BytesIO(header + data), mat_dtype=is_real, spmatrix=False)[name]
    except (TypeError, ValueError, KeyError):
        # The tags are sound, so this is something that SciPy lacks. It matters only if the value is needed.
        return Record("value that cannot be read")
    return Adapter().convert(loaded)


def _load_objects(header: bytes, order: str, variables: list[bytearray], tables: list[bytearray]) -> Any:
    """Give mat-io a file of just these variables, as they were checked and mended."""
    table = tables[0]
    Structure(table, order).check_object_table(0)
    start = bytearray(header)
    start[_TABLE_OFFSET] = struct.pack(order + "Q", HEADER_BYTES + sum(map(len, variables)))
    return load_with_mat_io([start, *variables, table])


def _pick(load: Callable[[], dict[str, Any]], name: str) -> Any:
    return load()[name]


class Structure:
    """The tags in `data`, whose byte order is '<' or '>'. A fault raises `ValueError` or the like."""

    def __init__(self, data: bytearray, order: str) -> None:
        self._data, self._view, self._order = data, memoryview(data), order
        self._two_words = struct.Struct(order + "II").unpack_from
        self._sound: dict[bytes, int] = {}  # Most of a saved controller is repeats of a few small values.

    def name(self, start: int) -> str:
        """The name of the matrix whose tag is at `start`."""
        is_object = self._two_words(self._data, start + 16)[0] & 0xFF == _OBJECT
        _, first, size, _ = self._element(start + 24 if is_object else self._skip(start + 24))
        return self._data[first : first + size].decode(errors="replace")

    def check(self, start: int) -> tuple[int, int]:
        """Where the matrix at `start` really ends (Octave overstates some sizes), and its `HOLDS_` bits."""
        storage, size = self._two_words(self._data, start)
        _require(storage == MATRIX)
        end = start + 8 + size
        if not size:
            return end, 0
        if size > _LARGEST_REMEMBERED:
            return self._check_contents(start + 8, end)
        if (holds := self._sound.get(self._view[start:end].tobytes())) is not None:
            return end, holds
        real_end, holds = self._check_contents(start + 8, end)
        if real_end == end:
            self._sound[self._view[start:end].tobytes()] = holds
        return real_end, holds

    def check_object_table(self, start: int) -> None:
        """The nameless variable is an array of bytes that holds a small MAT file."""
        self.check(start)
        _, first, _, _ = self._element(self._skip(start + 24, 2))
        _require(self._data.startswith(b"IM" if self._order == "<" else b"MI", first + 2))
        self.check(first + 8)

    def _check_contents(self, start: int, stated_end: int) -> tuple[int, int]:
        flags = self._two_words(self._data, start + 8)[0]
        kind = flags & 0xFF
        if kind == _OBJECT:
            end, holds = self.check(self._skip(start + 16, 3))
            return end, holds | HOLDS_OBJECTS
        shape, position = self._integers(start + 16)
        _require(min(shape) >= 0)
        count, position = math.prod(shape), self._skip(position)
        if kind in (_CELL, _STRUCT, _OLD_OBJECT):
            return self._check_members(kind, count, position)
        if kind == _FUNCTION:  # What a function handle holds is never used.
            return (self.check(position)[0] if position < stated_end else position), 0
        if kind == _CHAR:
            return self._check_text(count, position), 0
        parts, holds = (2, HOLDS_COMPLEX) if flags & _COMPLEX_FLAG else (1, 0)
        if kind != _SPARSE and flags & _LOGICAL_FLAG and self._skip(position) + 8 < stated_end:
            kind = _SPARSE  # Octave marks a sparse logical matrix as a dense one.
            struct.pack_into(self._order + "I", self._data, start + 8, flags & ~0xFF | kind)
        if kind == _SPARSE:
            _require(len(shape) == 2)
            return self._skip(position, 2 + parts), holds
        check_size(count * _NUMBER_BYTES[kind], "An array")
        for _ in range(parts):
            storage, first, size, position = self._element(position)
            _require(size == count * _ITEM_BYTES[storage])
        if kind == _UINT32_CLASS and size >= 12:
            self._check_reference(first, size // 4)
        return position, holds

    def _check_members(self, kind: int, count: int, position: int) -> tuple[int, int]:
        check_size(8 * count, "An array")
        if kind != _CELL:
            (name_width,), position = self._integers(self._skip(position, kind == _OLD_OBJECT))
            _, _, names_size, position = self._element(position)
            _require(name_width > 0 or not names_size)
            count *= names_size // max(name_width, 1)
        holds = 0
        for _ in range(count):
            position, member_holds = self.check(position)
            holds |= member_holds
        return position, holds

    def _check_text(self, count: int, position: int) -> int:
        check_size(4 * count, "An array")
        storage, first, size, end = self._element(position)
        if storage == _UINT16:  # MATLAB means UTF-16, and both libraries would take it for UTF-8.
            tag = _UTF16 | (size << 16 if first == position + 4 else 0)
            struct.pack_into(self._order + "I", self._data, position, tag)
        return end

    def _check_reference(self, first: int, words: int) -> None:
        """A reference to objects is a mark, a number of axes, a shape, each object's number and a class."""
        mark, axes = self._two_words(self._data, first)
        if mark == _REFERENCE_MARK:
            _require(axes <= min(words - 3, 32))
            shape = struct.unpack_from(f"{self._order}{axes}I", self._data, first + 8)
            _require(math.prod(shape) <= words)

    def _element(self, position: int) -> tuple[int, int, int, int]:
        """Of an element that is no matrix: its storage type, first byte, size in bytes, and end."""
        storage, size = self._two_words(self._data, position)
        if storage >> 16:  # Up to four bytes share a word pair with their tag.
            storage, first, size, end = storage & 0xFFFF, position + 4, storage >> 16, position + 8
        else:
            first, end = position + 8, position + 8 + size + -size % 8
        _require(storage in _ITEM_BYTES and first + size <= end <= len(self._data))
        return storage, first, size, end

    def _skip(self, position: int, elements: int = 1) -> int:
        for _ in range(elements):
            position = self._element(position)[3]
        return position

    def _integers(self, position: int) -> tuple[tuple[int, ...], int]:
        _, first, size, end = self._element(position)
        _require(size <= 4 * 32)
        return struct.unpack_from(f"{self._order}{size // 4}i", self._data, first), end


def with_wide_text(data: memoryview) -> Iterator[bytes]:
    """Each element that SciPy wrote, with text beyond ASCII in UTF-16, as MATLAB stores it, or if need be in UTF-32.

    Octave reads one unit a character, and so would cut off the end of UTF-8.
    """
    position = 0
    while position < len(data):
        storage, size = struct.unpack_from("II", data, position)
        if storage >> 16:
            storage, size, first, end = storage & 0xFFFF, storage >> 16, position + 4, position + 8
        else:
            first, end = position + 8, position + 8 + size + -size % 8
        content, element, position = data[first : first + size], data[position:end], end
        if storage == MATRIX:
            changed = b"".join(with_wide_text(content))
        elif storage == _UTF8 and not (text := str(content, "utf-8")).isascii():
            storage, bits = (_UTF16, 16) if max(text) <= "\uffff" else (_UTF32, 32)
            changed = text.encode(f"utf-{bits}-{sys.byteorder[0]}e")
        else:
            yield bytes(element)
            continue
        yield struct.pack("II", storage, len(changed)) + changed + bytes(-len(changed) % 8)


def _require(condition: bool) -> None:
    if not condition:
        raise ValueError("a tag does not fit its data")
