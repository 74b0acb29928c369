"""The table in which a MAT file keeps its `classdef` objects.

A variable or property holds only object numbers. The table is a cell array: an index, an unused cell, the
property values of all objects, and last the default values of each class.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from mptbridge.bridge.values import Deferred, Record, one_or_list
from mptbridge.errors import InputError

_REFERENCE_MARK = 0xDD000000
_KNOWN_VERSIONS = (2, 3, 4)
_FIRST_VALUE_CELL = 2
_NAME, _CELL = 0, 1  # What a property's number stands for; otherwise it is the value itself.


def is_reference(array: Any) -> bool:
    return bool(
        isinstance(array, np.ndarray)
        and array.dtype == np.uint32
        and array.shape[1:] == (1,)
        and len(array) >= 3
        and array[0, 0] == _REFERENCE_MARK
    )


class ObjectTable:
    """Turns references into records. Each handle gives one record, so aliases keep their identity."""

    def __init__(self, find_cells: Callable[[], tuple[Sequence[Any], Callable[[Any], Any]]]) -> None:
        """`find_cells` returns where the table's cells are, and a function that decodes one of those."""
        self._find_cells = find_cells
        self._records: dict[int, Record] = {}

    def resolve(self, reference: Any, classname: str | None = None) -> Record | list[Record]:
        """With `classname` given, the table is not opened until a property is read."""
        words = reference.ravel().tolist()
        return one_or_list([self._record(number, classname) for number in words[2 + words[1] : -1]])

    def _record(self, number: int, classname: str | None) -> Record:
        if number == 0:
            return Record("deleted handle")
        if number not in self._records:
            classname = classname or self._index.classname(number)
            self._records[number] = Record(classname, partial(self._properties, number))
        return self._records[number]

    @cached_property
    def _cells(self) -> tuple[Sequence[Any], Callable[[Any], Any]]:
        return self._find_cells()

    def _cell(self, position: int) -> Any:
        places, read = self._cells
        return read(places[position])

    @cached_property
    def _index(self) -> "_Index":
        return _Index(self._cell(0).tobytes())

    @cached_property
    def _defaults(self) -> list[Any]:
        return list(self._cell(-1))

    def _properties(self, number: int) -> dict[str, Deferred]:
        # MATLAB leaves out a property that equals its class's default.
        defaults = self._defaults[self._index.objects[number, 0]]
        names = defaults if isinstance(defaults, Record) else ()
        properties: dict[str, Deferred] = {name: partial(defaults.get, name) for name in names}
        for name, kind, value in self._index.properties(number):
            properties[self._index.names[name]] = partial(self._value, kind, value)
        return properties

    def _value(self, kind: int, value: int) -> Any:
        if kind == _CELL:
            return self._cell(_FIRST_VALUE_CELL + value)
        return self._index.names[value] if kind == _NAME else np.array([[value]])


class _Index:
    """The names, the class of every object, and where its properties are."""

    def __init__(self, data: bytes) -> None:
        word = "<u4" if data[0] else ">u4"  # The version comes first, and is small.
        version, _, *offsets = np.frombuffer(data, word, 10).tolist()
        if version not in _KNOWN_VERSIONS:
            raise InputError(
                f"The file stores its objects in layout {version}, which cannot be read here. "
                "In MATLAB, write the controller with mptbridge.export(ctrl, 'ctrl.mat')."
            )
        self.names = ["", *data[40 : offsets[0]].decode().split("\0")]
        classes, custom, objects, ordinary = (
            np.frombuffer(data[offsets[k] : offsets[k + 1]], word) for k in range(4)
        )
        self._classes = classes.reshape(-1, 4).tolist()
        self.objects = objects.reshape(-1, 6)
        self._custom, self._ordinary = _PropertyLists(custom), _PropertyLists(ordinary)

    def classname(self, number: int) -> str:
        package, name = self._classes[self.objects[number, 0]][:2]
        return f"{self.names[package]}.{self.names[name]}".lstrip(".")

    def properties(self, number: int) -> Any:
        """Triples (name, kind, value). An object whose `saveobj` returns another type has them apart."""
        custom, ordinary = self.objects[number, 3:5].tolist()
        return self._custom[custom] if custom else self._ordinary[ordinary]


class _PropertyLists:
    """Lists laid end to end: a count, that many triples, and padding to an even number of words."""

    def __init__(self, words: Any) -> None:
        self._words = words
        self._starts = [0]

    def __getitem__(self, position: int) -> Any:
        while len(self._starts) <= position:
            end = self._starts[-1] + 1 + 3 * self._words.item(self._starts[-1])
            self._starts.append(end + end % 2)
        start = self._starts[position]
        return self._words[start + 1 : start + 1 + 3 * self._words.item(start)].reshape(-1, 3).tolist()
