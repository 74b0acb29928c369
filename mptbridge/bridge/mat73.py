"""Read MAT files of version 7.3, which are HDF5 files with the axes of every array reversed."""

import io
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import h5py
import numpy as np

from mptbridge.bridge.mcos import ObjectTable, is_reference
from mptbridge.bridge.values import Cell, Deferred, Record, check_size, one_or_list


def read_mat73(contents: bytes) -> dict[str, Any]:
    return _Reader(contents).variables()


class _Reader:
    def __init__(self, contents: bytes) -> None:
        # From memory, so that fields can be read later without the file being held open.
        self._file = h5py.File(io.BytesIO(contents), "r")
        self._objects = ObjectTable(self._object_cells)
        self._bytes_read = 0

    def variables(self) -> dict[str, Any]:
        nodes = {name: _child(self._file, name) for name in self._file if not name.startswith("#")}
        check_size(sum(node.nbytes for node in nodes.values() if isinstance(node, h5py.Dataset)))
        return {name: self._value(node) for name, node in nodes.items()}

    def _data(self, dataset: Any) -> Any:
        if dataset.external or dataset.is_virtual:
            raise ValueError("the data are in another file")
        self._bytes_read += dataset.nbytes
        check_size(self._bytes_read)
        data = np.asarray(dataset[()])
        return data["real"] + 1j * data["imag"] if data.dtype.names else data

    def _follow(self, reference: Any) -> Any:
        return self._value(self._file[reference])

    def _value(self, node: Any) -> Any:
        classname = _classname(node)
        if classname == "function_handle":
            return Record(classname)
        if isinstance(node, h5py.Group):
            return self._sparse(node) if "MATLAB_sparse" in node.attrs else self._records(node, classname)
        data = self._data(node)
        if node.attrs.get("MATLAB_empty"):
            if classname in ("cell", "struct", "char"):
                return "" if classname == "char" else []
            return np.zeros(tuple(data.ravel()) if 0 in data else (0, 0))
        if classname == "cell":
            return Cell(self._follow(reference) for reference in data.ravel())
        array = np.atleast_2d(data).T
        if classname == "char":
            lines = [line.astype("<u2").tobytes().decode("utf-16-le", "replace") for line in array]
            return lines[0] if len(lines) == 1 else lines
        is_object = "MATLAB_object_decode" in node.attrs
        if is_reference(array):
            return self._objects.resolve(array, classname if is_object else None)
        return Record(classname) if is_object or array.dtype.hasobject else array

    def _sparse(self, group: Any) -> Any:
        from scipy.sparse import csc_array

        starts, rows, entries = (
            self._data(_child(group, name)).ravel() if name in group else np.zeros(0)
            for name in ("jc", "ir", "data")
        )
        shape = (int(group.attrs["MATLAB_sparse"]), len(starts) - 1)
        sparse = csc_array((entries, rows.astype(int), starts.astype(int)), shape=shape)
        sparse.check_format()
        return sparse

    def _records(self, group: Any, classname: str) -> Record | list[Record]:
        names = list(group)
        first = _child(group, names[0]) if names else group
        if not isinstance(first, h5py.Dataset) or _classname(first):
            return Record(classname, lambda: {name: partial(self._field, group, name) for name in names})
        # In a struct array, each field is a classless array of references.
        columns = {name: self._data(_child(group, name)).ravel() for name in names}

        def fields(position: int) -> dict[str, Deferred]:
            return {name: partial(self._follow, column[position]) for name, column in columns.items()}

        return one_or_list([Record(classname, partial(fields, position)) for position in range(first.size)])

    def _field(self, group: Any, name: str) -> Any:
        return self._value(_child(group, name))

    def _object_cells(self) -> tuple[Sequence[Any], Callable[[Any], Any]]:
        return self._data(_child(_child(self._file, "#subsystem#"), "MCOS")).ravel(), self._follow


def _child(group: Any, name: str) -> Any:
    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise ValueError("a link, which MATLAB never writes and which could lead to another file")
    return group[name]


def _classname(node: Any) -> str:
    name = node.attrs.get("MATLAB_class", "")
    return name.decode() if isinstance(name, bytes) else str(name)
