"""Decode a MAT file with mat-io, and turn what it or SciPy returns into the types that `values` describes.

Files of version 7.3, which are HDF5 files, are read by mat-io alone. It is imported on first use, because it brings
pandas and h5py.
"""

import gc
import io
import math
import re
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from mptbridge.bridge.mat.values import Cell, Deferred, Record, check_size
from mptbridge.errors import InputError

_STRING_OPTION = "future.infer_string"

_OBJECT_TABLE = "#subsystem#"
_ARRAY_CLASSES = (b"double", b"single", b"logical", b"char", b"int", b"uint")


@cache
def import_mat_io() -> None:
    """Importing mat-io sets a pandas option for the whole process, and pandas may warn of that. Undo both."""
    with warnings.catch_warnings(), ExitStack() as restore:
        warnings.simplefilter("ignore")
        pandas = import_module("pandas")
        with suppress(KeyError):  # pandas 4 has no such option
            restore.enter_context(pandas.option_context(_STRING_OPTION, pandas.get_option(_STRING_OPTION)))
        import_module("matio")


def load_with_mat_io(parts: Iterable[bytes | bytearray], names: list[str] | None = None) -> dict[str, Any]:
    """The variables, or those named, of the file that the parts make up."""
    import_mat_io()
    with _collector_paused(), _as_file(parts) as path, warnings.catch_warnings(record=True) as complaints:
        from matio import load_from_mat
        from matio.utils.matclass import MatReadError

        warnings.simplefilter("ignore")
        warnings.filterwarnings("always", "Failed to parse subsystem|Unreadable variable")
        try:
            loaded = load_from_mat(path, variable_names=names, raw_data=True, spmatrix=False)
        except MatReadError as error:
            raise ValueError(str(error)) from error
    for complaint in complaints:
        if version := re.search(r"version (\d+) is not supported", str(complaint.message)):
            raise InputError(
                f"The file stores its objects in layout {version[1]}, which cannot be read here. "
                "In MATLAB, write the controller with mptbridge.export(ctrl, 'ctrl.mat')."
            )
        raise ValueError(str(complaint.message))
    adapter = Adapter()
    return {name: adapter.convert(value) for name, value in loaded.items() if name != "__globals__"}


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Decoding makes a great many objects and no garbage, so collecting would only cost time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextmanager
def _as_file(parts: Iterable[bytes | bytearray]) -> Iterator[Path]:
    """mat-io reads only from a path."""
    with ExitStack() as cleanup:
        try:
            path = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="mptbridge-"))) / "copy.mat"
            with path.open("wb") as stream:
                stream.writelines(parts)
        except OSError as error:
            raise InputError(
                f"Cannot write a temporary copy of the file: {error.strerror}. "
                "Free some space, or set TMPDIR to another folder."
            ) from None
        yield path


class Adapter:
    """Each handle gives one record, so aliases keep their identity. Fields are converted on demand."""

    def __init__(self) -> None:
        self._records: dict[Any, Record] = {}

    def convert(self, value: Any) -> Any:
        # By name: the two libraries call their classes alike, and neither need be imported.
        kind = type(value).__name__
        if kind == "MatlabOpaque":
            return self._object(value)
        if kind == "MatlabFunction":
            return Record("function_handle")
        if kind == "MatlabCanonicalEmpty":
            return np.zeros((0, 0))
        if not isinstance(value, np.ndarray):
            value.check_format()  # Sparse. A wrong index would be followed out of bounds.
            return value.astype(float) if value.dtype == bool else value
        if value.dtype.kind == "U":
            lines = value.ravel().tolist()
            return lines if len(lines) > 1 and any(lines) else "".join(lines)
        if not value.dtype.hasobject:
            array = np.atleast_2d(np.asarray(value))
            return array.view(np.uint8) if array.dtype == bool else array
        return self._container(kind, getattr(value, "classname", "struct"), np.asarray(value))

    def _container(self, kind: str, classname: str, array: Any) -> Any:
        entries = array.ravel("F")
        if entries.dtype.names:
            records = [Record(classname, partial(self._fields, entry)) for entry in entries]
            return records[0] if len(records) == 1 else records
        if len(entries) and entries[0] is None:  # A struct without fields.
            return Record(classname)
        if kind in ("MatlabOpaqueArray", "EmptyMatStruct"):
            return [self.convert(entry) for entry in entries]
        return Cell(map(self.convert, entries), array.shape)

    def _fields(self, entry: Any) -> dict[str, Deferred]:
        return {name: partial(self.convert, entry[name]) for name in entry.dtype.names}

    def _object(self, value: Any) -> Record | list[Record]:
        if isinstance(value.properties, tuple):  # The shape of an empty array.
            return []
        if value not in self._records:
            self._records[value] = Record(value.classname or "object", partial(self._properties, value))
        return self._records[value]

    def _properties(self, value: Any) -> dict[str, Deferred]:
        """A deleted handle, an enumeration, a Java object and what mat-io could not decode have none."""
        properties = value.properties if isinstance(value.properties, dict) else {}
        return {name: partial(self.convert, member) for name, member in properties.items()}


def mat73_readers(contents: bytes) -> dict[str, Deferred]:
    """Check the file, and return a function for each variable that decodes it."""
    import h5py

    with h5py.File(io.BytesIO(contents), "r") as file:
        check_hdf5(file)
        names = [name for name in file if not name.startswith("#")]
        arrays = [name for name in names if _is_plain_array(file[name])]
    others = [name for name in names if name not in arrays]
    # Apart, so that objects neither slow down nor spoil the reading of a plain problem beside them.
    load_arrays = cache(lambda: load_with_mat_io([_without_objects(contents)], arrays))
    load_others = cache(lambda: load_with_mat_io([contents], others))

    def read(name: str) -> Any:
        return (load_arrays if name in arrays else load_others)()[name]

    return {name: partial(read, name) for name in names}


def check_hdf5(file: Any) -> None:
    """A reader would follow links into other files, and unpack data of any size."""
    import h5py

    links: list[tuple[bytes, int]] = []
    file.id.links.visit(lambda name, link: links.append((name, link.type)), info=True)
    size = 0
    for name, link_type in links:
        if link_type != h5py.h5l.TYPE_HARD:
            raise ValueError("a link, which MATLAB never writes")
        if isinstance(node := file[name], h5py.Dataset):
            if node.external or node.is_virtual:
                raise ValueError("the data are in another file")
            size += node.nbytes
            check_size(size)
            if "MATLAB_empty" in node.attrs:  # Its data are then its shape.
                size += 8 * math.prod(node[()].ravel()[:32].tolist())
    check_size(size)


def _is_plain_array(node: Any) -> bool:
    classname = node.attrs.get("MATLAB_class")
    is_object = "MATLAB_object_decode" in node.attrs
    return isinstance(classname, bytes) and classname.startswith(_ARRAY_CLASSES) and not is_object


def _without_objects(contents: bytes) -> bytes:
    """mat-io decodes the table of objects even where no variable needs it."""
    import h5py

    copy = io.BytesIO(contents)
    with h5py.File(copy, "r+") as file:
        if _OBJECT_TABLE in file:
            del file[_OBJECT_TABLE]
    return copy.getvalue()
