"""Read and write the variables of a MAT file."""

import io
import struct
import zlib
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from mptbridge.bridge.mat.mat5 import COMPRESSED, HEADER_BYTES, mat5_readers, with_wide_text
from mptbridge.bridge.mat.mat_io import mat73_readers
from mptbridge.bridge.mat.values import Variables, check_size, decode
from mptbridge.bridge.paths import PathLike, atomic_path
from mptbridge.errors import InputError

_VERSION_5, _VERSION_73 = (b"\x00\x01IM", b"\x01\x00MI"), (b"\x00\x02IM", b"\x02\x00MI")
_OTHER_FORMATS = {
    b"# Created by Octave": "in Octave's text format",
    b"# name:": "in Octave's text format",
    b"Octave-1-": "in Octave's binary format",
    b"\x89HDF": "an HDF5 file, but no MAT file",
    b"\x1f\x8b": "a gzip archive, not a MAT file",
    b"PK\x03\x04": "a zip archive, not a MAT file",
}


def read_variables(path: PathLike, wanted: str | None = None) -> Mapping[str, Any]:
    """The variables of a MAT file of version 6, 7 or 7.3.

    Numbers come as arrays of two or more axes (or sparse) and text as `str`; `values` describes the rest.
    Naming the one variable that is `wanted` can save decoding the objects in the others.
    """
    return variables_in(read_contents(path), path, wanted)


def is_mat(contents: bytes) -> bool:
    return contents[HEADER_BYTES - 4 : HEADER_BYTES] in (*_VERSION_5, *_VERSION_73)


def variables_in(contents: bytes, path: PathLike, wanted: str | None = None) -> Mapping[str, Any]:
    """`read_variables` for bytes that are read already. `path` is for messages."""
    version = contents[HEADER_BYTES - 4 : HEADER_BYTES]
    if version in _VERSION_5:
        return Variables(decode(partial(mat5_readers, contents, wanted), str(path)), str(path))
    if version in _VERSION_73:
        return Variables(decode(partial(mat73_readers, contents), str(path)), str(path))
    if contents.startswith(b"MATLAB ") and len(contents) < HEADER_BYTES:
        raise InputError(f"{path} is cut short. Copy or save it again.")
    if contents.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is a Git LFS pointer, not a MAT file. Fetch the data with git lfs pull.")
    known = (text for start, text in _OTHER_FORMATS.items() if contents.startswith(start))
    found = next(known, "not a MAT file of version 6, 7 or 7.3")
    raise InputError(f"{path} is {found}. In MATLAB or Octave, write it with save('-v7', 'file.mat', ...).")


def write_variables(path: PathLike, variables: Mapping[str, Any]) -> None:
    """Write a compressed version 7 file, all or nothing. Vectors become columns."""
    from scipy.io import savemat

    savemat(plain := io.BytesIO(), dict(variables), oned_as="column", long_field_names=True)
    with atomic_path(path) as temporary, temporary.open("wb") as stream:
        stream.write(plain.getbuffer()[:HEADER_BYTES])
        for variable in with_wide_text(plain.getbuffer()[HEADER_BYTES:]):
            packed = zlib.compress(variable)
            stream.write(struct.pack("II", COMPRESSED, len(packed)) + packed)


def read_contents(path: PathLike) -> bytes:
    """The bytes of an ordinary file that is neither empty nor above the size limit."""
    file = Path(path)
    try:
        if file.is_dir():
            raise InputError(f"{path} is a folder. Give the name of a file.")
        if not file.exists():
            remedy = f"Did you mean {path}.mat?" if Path(f"{path}.mat").is_file() else "Check the path."
            raise InputError(f"{path} does not exist. {remedy}")
        if not file.is_file():
            raise InputError(f"{path} is not an ordinary file. Give the name of a file.")
        check_size(file.stat().st_size, str(path))
        contents = file.read_bytes()
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror}. Check the path and its permissions."
        ) from None
    if not contents:
        raise InputError(f"{path} is empty. Copy or save it again.")
    return contents
