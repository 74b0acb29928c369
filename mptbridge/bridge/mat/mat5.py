"""Read MAT files of versions 6 and 7: mat-io takes the variables that hold objects, and SciPy the rest."""

import io
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

from mptbridge.bridge.mat.mat5_structure import COMPRESSED, HOLDS_COMPLEX, HOLDS_OBJECTS, MATRIX, Structure
from mptbridge.bridge.mat.mat_io import Adapter, load_with_mat_io
from mptbridge.bridge.mat.values import Deferred, Record, check_size

HEADER_BYTES = 128
_TABLE_OFFSET = slice(116, 124)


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
