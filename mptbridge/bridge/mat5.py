"""Read MAT files of versions 6 and 7.

SciPy reads the variables that are plain arrays. Structs, cells and objects are walked here, which allows
skipping whatever is not asked for: that is nearly all of a saved MPT3 controller.
"""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mptbridge.bridge.mcos import ObjectTable, is_reference
from mptbridge.bridge.values import Cell, Deferred, Record, check_size, one_or_list

HEADER_BYTES = 128

_MATRIX, _COMPRESSED = 14, 15
_STORAGE = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_UTF8, _UTF16, _UTF32 = 16, 17, 18
_STORAGE |= {_UTF8: "u1", _UTF16: "u2", _UTF32: "u4"}

_CELL, _STRUCT, _OLD_OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_NUMERIC = dict(enumerate(["f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], start=6))
_COMPLEX_FLAG = 0x800


class _Element(NamedTuple):
    storage: int
    data: memoryview


class _Matrix(NamedTuple):
    kind: int
    is_complex: bool
    shape: tuple[int, ...]
    name: str
    parts: list[_Element]


def read_mat5(contents: bytes) -> dict[str, Any]:
    return _Reader(contents).variables()


class _Reader:
    def __init__(self, contents: bytes) -> None:
        self._contents = memoryview(contents)
        self._order = "<" if contents[126:128] == b"IM" else ">"
        self._two_words = struct.Struct(self._order + "II").unpack_from
        self._objects = ObjectTable(self._object_cells)
        self._subsystem: _Matrix | None = None

    def variables(self) -> dict[str, Any]:
        elements = list(self._elements(self._contents[HEADER_BYTES:]))
        sizes = [self._unpacked_size(element) for element in elements]
        check_size(sum(sizes))
        variables = {}
        for element, size in zip(elements, sizes, strict=True):
            body = self._unpack(element, size)
            matrix = self._matrix(body)
            if not matrix.name:
                self._subsystem = self._subsystem or matrix
            elif matrix.kind in _NUMERIC:
                variables[matrix.name] = self._plain_array(matrix, body)
            else:
                variables[matrix.name] = self._value(matrix)
        return variables

    def _elements(self, data: memoryview) -> Iterator[_Element]:
        position, length = 0, len(data)
        while position < length:
            storage, size = self._two_words(data, position)
            if storage >> 16:  # Up to four bytes share a word pair with their tag.
                yield _Element(storage & 0xFFFF, data[position + 4 : position + 4 + min(storage >> 16, 4)])
                position += 8
                continue
            if storage == _MATRIX and size % 8 == 4:  # Octave overstates a character matrix of 3 or 4 bytes.
                size -= 4
            end = position + 8 + size
            if end > length:
                raise ValueError("an element runs past the end")
            yield _Element(storage, data[position + 8 : end])
            position = end if storage == _COMPRESSED else end + -size % 8

    def _unpacked_size(self, element: _Element) -> int:
        if element.storage == _MATRIX:
            return len(element.data)
        return int(self._two_words(zlib.decompressobj().decompress(element.data[:4096], 8))[1])

    def _unpack(self, element: _Element, size: int) -> memoryview:
        if element.storage == _MATRIX:
            return element.data
        stream = zlib.decompressobj()
        unpacked = stream.decompress(element.data, size + 16)
        if not stream.eof:
            raise ValueError("a compressed variable has the wrong length")
        return memoryview(unpacked)[8 : 8 + size]

    def _matrix(self, body: memoryview) -> _Matrix:
        flags, *parts = self._elements(body)
        word = self._two_words(flags.data)[0]
        shape = () if word & 0xFF == _OPAQUE else tuple(self._array(parts.pop(0)).tolist())
        if min(shape, default=0) < 0:
            raise ValueError("a negative size")
        # Octave marks a sparse logical matrix as a dense one; its three parts give it away.
        kind = _SPARSE if word & 0xFF in _NUMERIC and len(parts) == 4 else word & 0xFF
        return _Matrix(kind, bool(word & _COMPLEX_FLAG), shape, _text(parts[0]), parts[1:])

    def _array(self, element: _Element) -> Any:
        return np.frombuffer(element.data, self._order + _STORAGE[element.storage])

    def _plain_array(self, matrix: _Matrix, body: memoryview) -> Any:
        from scipy.io import loadmat

        # SciPy trusts the tags, and a wrong one can crash the interpreter.
        counts = [len(self._array(part)) for part in matrix.parts]
        if counts != [math.prod(matrix.shape)] * (1 + matrix.is_complex):
            raise ValueError("the data do not fill the array")
        check_size(np.dtype(_NUMERIC[matrix.kind]).itemsize * sum(counts), matrix.name)
        tag = struct.pack(self._order + "II", _MATRIX, len(body))
        with warnings.catch_warnings(action="ignore"):
            loaded = loadmat(io.BytesIO(b"".join([self._contents[:HEADER_BYTES], tag, body])))
        array = loaded[matrix.name]
        return array if matrix.is_complex else array.astype(_NUMERIC[matrix.kind], copy=False)

    def _read(self, element: _Element) -> Any:
        return self._value(self._matrix(element.data)) if element.data else np.zeros((0, 0))

    def _value(self, matrix: _Matrix) -> Any:
        if matrix.kind in _NUMERIC:
            array = self._entries(matrix, matrix.parts).reshape(matrix.shape, order="F")
            return self._objects.resolve(array) if is_reference(array) else array
        if matrix.kind == _CHAR:
            return self._characters(matrix)
        if matrix.kind == _SPARSE:
            return self._sparse(matrix)
        if matrix.kind == _CELL:
            return Cell(self._read(part) for part in matrix.parts)
        if matrix.kind == _STRUCT:
            return self._records("struct", matrix.shape, matrix.parts)
        if matrix.kind == _OLD_OBJECT:
            return self._records(_text(matrix.parts[0]), matrix.shape, matrix.parts[1:])
        if matrix.kind == _OPAQUE:
            return self._opaque(matrix)
        if matrix.kind == _FUNCTION:
            return Record("function_handle")
        raise ValueError("an unknown kind of array")

    def _entries(self, matrix: _Matrix, parts: list[_Element]) -> Any:
        real = self._array(parts[0]).astype(_NUMERIC.get(matrix.kind, "f8"))
        return real + 1j * self._array(parts[1]) if matrix.is_complex else real

    def _characters(self, matrix: _Matrix) -> str | list[str]:
        if not matrix.parts:
            return ""
        if matrix.parts[0].storage == _UTF8:
            text = _text(matrix.parts[0])
        else:
            text = self._array(matrix.parts[0]).astype("<u4").tobytes().decode("utf-32-le", "replace")
        lines = min(matrix.shape[0], len(text))
        return text if lines <= 1 else [text[line::lines] for line in range(lines)]

    def _sparse(self, matrix: _Matrix) -> Any:
        from scipy.sparse import csc_array

        rows, starts = (self._array(part).astype(int) for part in matrix.parts[:2])
        entries = self._entries(matrix, matrix.parts[2:])
        if len(entries) < starts[-1]:  # MATLAB tags the bytes of a logical matrix as doubles.
            entries = np.frombuffer(matrix.parts[2].data, "u1").astype(float)
        sparse = csc_array((entries[: starts[-1]], rows[: starts[-1]], starts), shape=matrix.shape)
        sparse.check_format()
        return sparse

    def _records(self, classname: str, shape: tuple[int, ...], parts: list[_Element]) -> Any:
        width, packed = int(self._array(parts[0])[0]), bytes(parts[1].data)
        starts = range(0, len(packed), max(width, 1))
        names = [packed[start : start + width].split(b"\0")[0].decode(errors="replace") for start in starts]
        values = parts[2:]
        if len(values) != math.prod(shape) * len(names):
            raise ValueError("the fields do not fill the struct")
        if not names:
            return Record(classname) if math.prod(shape) else []

        def fields(first: int) -> dict[str, Deferred]:
            return {name: partial(self._read, values[first + k]) for k, name in enumerate(names)}

        firsts = range(0, len(values), len(names))
        return one_or_list([Record(classname, partial(fields, first)) for first in firsts])

    def _opaque(self, matrix: _Matrix) -> Any:
        classname = _text(matrix.parts[1])
        if (
            _text(matrix.parts[0]) == "MCOS"
            and (inner := self._matrix(matrix.parts[2].data)).kind in _NUMERIC
        ):
            reference = self._entries(inner, inner.parts).reshape(-1, 1)
            if is_reference(reference):
                return self._objects.resolve(reference, classname)
        return Record(classname)

    def _object_cells(self) -> tuple[Sequence[Any], Callable[[Any], Any]]:
        """The nameless variable is a small MAT file: a struct whose field `MCOS` wraps the table."""
        if self._subsystem is None:
            raise ValueError("the object table is missing")
        systems = self._matrix(next(self._elements(self._subsystem.parts[0].data[8:])).data)
        wrappers = (self._matrix(part.data) for part in systems.parts[2:] if part.data)
        wrapper = next(w for w in wrappers if w.kind == _OPAQUE and _text(w.parts[0]) == "MCOS")
        table = wrapper.parts[2].data
        # Positions, not elements: there can be millions.
        positions, position = [], 0
        while position < len(table):
            positions.append(position)
            storage, size = self._two_words(table, position)
            position += 8 if storage >> 16 else 8 + size + -size % 8
        cells = positions[3:]  # After the flags, the shape and the name.
        return cells, lambda start: self._read(next(self._elements(table[start:])))


def _text(element: _Element) -> str:
    return bytes(element.data).decode(errors="replace")
