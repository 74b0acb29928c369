"""Follow a parsed evaluator on made-up numbers. It can reach nothing but those numbers.

An `int` is a count or an index. A `float` stands for a real quantity: a state, an entry of a table, or a
polynomial in them. NaN is whatever is not known, such as a global variable. Quantities may only be added and
multiplied, and compared in the ways that the caller lists.
"""

import operator
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from math import inf, isfinite, isinf, isnan, nan
from typing import Any

import numpy as np

from mptbridge.bridge.importers.code.syntax import DOUBLE, SINGLE, Function, Node, Unclear

_OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "&": operator.and_,
    "|": operator.or_,
    "/": lambda a, b: a // b if type(a) is type(b) is int and b and not a % b else nan,
}
_TESTS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_TESTS |= {"==": operator.eq, "!=": operator.ne}
_CONSTANTS = {
    **dict.fromkeys(("inf", "Inf", "INFINITY", "HUGE_VAL", "DBL_MAX", "FLT_MAX", "realmax"), inf),
    **dict.fromkeys(("nan", "NaN", "pi", "eps"), nan),
    **dict.fromkeys(("true", "True"), 1),
    **dict.fromkeys(("false", "False", "NULL"), 0),
}
_SHORT_TYPES = ((r"[bB]ool", 1), (r"char|byte|8_[tT]", 2**7 - 1), (r"short|16_[tT]", 2**15 - 1))
_PAST_THE_END = 0.5  # what a table of quantities holds there: no quantity has that value
_MOST_ENTRIES = 10_000  # of an array that the code makes

# The operands and the outcome, each time that counts were compared, by the line and identity of the test.
Tests = dict[tuple[int, int], set[tuple[int, int, bool]]]


class Stopped(Exception):
    """The code raised an error of its own."""


def entries(value: Any) -> list[Any]:
    is_array = isinstance(value, list | np.ndarray)
    return np.asarray(value, dtype=object).ravel().tolist() if is_array else [value]


def is_quantity(value: Any) -> bool:
    return any(type(entry) is float and isfinite(entry) for entry in entries(value))


def _is_unknown(value: Any) -> bool:
    return all(map(isnan, entries(value) or [0]))


def _matrix(value: Any) -> Any:
    """A flat list is a column."""
    array = np.asarray(value, dtype=object)
    return array if array.ndim == 2 else array.reshape(-1, 1)


def _plain(array: Any) -> Any:
    """A single entry as a number. Anything larger is a view that cannot be written to."""
    if array.size == 1:
        return array.item()
    view = array.view()
    view.flags.writeable = False
    return view


def _size(*lengths: int) -> tuple[int, ...]:
    if np.prod(np.abs(lengths), dtype=object) > _MOST_ENTRIES:
        raise ValueError
    return lengths


def _counting(*ends: int) -> list[int]:
    _size(len(steps := range(*ends)))
    return list(steps)


def _same(value: Any) -> Any:
    return value


def _new_matrix(value: Any, dtype: Any = None) -> Any:
    return _matrix(value).copy()


def _first_count(place: Any) -> float:
    return operator.index(place[0]) if len(place) else nan


def _counts(value: Any) -> list[int]:
    return [operator.index(entry) for entry in entries(value)]


# The built-in functions that exports use. Only so much of each is here, and any other use raises an error.
_Library = dict[str, Callable[..., Any]]
_IN_C: _Library = {
    "pgm_read_float": lambda place: place[0],
    **{f"pgm_read_{size}": _first_count for size in ("byte", "word", "dword")},
}
_IN_C |= {f"{name}_near": read for name, read in _IN_C.items()}
_IN_MATLAB: _Library = {
    "NaN": lambda *shape: np.full(_size(shape[0], shape[-1]), nan, object),
    "zeros": lambda *shape: np.zeros(_size(shape[0], shape[-1]), object),
    "numel": lambda value: len(entries(value)),
    "length": lambda value: max(_matrix(value).shape),
    "isempty": lambda value: int(not entries(value)),
    "double": _same,
}
_IN_MATLAB["nan"] = _IN_MATLAB["NaN"]
_IN_PYTHON: _Library = {
    **dict.fromkeys(("matrix", "asmatrix", "array"), _new_matrix),
    **dict.fromkeys(("asarray", "squeeze", "item", "float"), _same),
    "int": operator.index,
    "len": lambda value: len(_matrix(value)),
    "shape": lambda value: list(_matrix(value).shape),
    "range": _counting,
    "reshape": lambda value, *shape: _matrix(value).reshape(shape),
    "insert": lambda value, place, entry: np.insert(_matrix(value), entries(place)[0], entry, axis=0),
}
_IN_ALL: _Library = {
    "all": lambda value: int(all(_counts(value))),
    "any": lambda value: int(any(_counts(value))),
    "isnan": lambda value: nan if any(map(isnan, entries(value))) else 0,
    "transpose": lambda value: _plain(_matrix(value).T),
}
_LIBRARIES = {
    "C": _IN_C | {"isnan": _IN_ALL["isnan"]},
    "MATLAB": _IN_MATLAB | _IN_ALL,
    "Python": _IN_PYTHON | _IN_ALL,
}


@dataclass
class Trace:
    """One call of an evaluator."""

    language: str
    functions: Mapping[str, Function]
    given: Mapping[str, Any]  # the tables and the argument, which must not change
    literals: Mapping[float, Any]  # what a number in the code stands for: the tolerance
    margins: Collection[float]  # by how much two quantities that are compared may differ
    longest: int  # the length of the longest real table, which an index must be able to hold
    steps: int  # that are left
    tests: Tests
    variables: dict[str, Any] = field(default_factory=dict)
    line: int = 0
    last_change: int = 0  # the line that last stored anything but a count
    _end: Any = None  # MATLAB's `end` in a subscript
    _returned: Sequence[Any] = ()

    def run(self, function: Function, arguments: Sequence[Any]) -> Sequence[Any]:
        """The function's results."""
        self.variables.update(self.given)
        try:
            return self._enter(function, arguments)
        except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError):
            raise Unclear(self.line) from None

    def _enter(self, function: Function, arguments: Sequence[Any]) -> Sequence[Any]:
        self.variables.update(zip(function.parameters, arguments, strict=True))
        if self._block(function.body) != "return":
            self._returned = ()
        return [self.variables.get(name, nan) for name in function.results] or self._returned

    def _block(self, statements: Sequence[Node]) -> str:
        """Returns the keyword that ended it early, if any."""
        self.steps -= 1
        if self.steps < 0:
            raise Unclear(self.line, "does not come to an end")
        for node in statements:
            kind, self.line, parts = node
            if kind == "=":
                self._assign(parts[0], self._value(parts[1]), in_place=parts[2] != "=")
            elif kind == "unpack":
                self.variables.update(zip(parts[0], self._call(parts[1]), strict=False))
            elif kind in ("if", "while", "for"):
                if ended := self._branch(node) if kind == "if" else self._loop(node):
                    return ended
            elif kind in ("break", "continue", "return"):
                self._returned = [self._value(part) for part in parts]
                if is_quantity(self._returned[:1]) and (self.language == "C" or parts[0].kind in _OPERATORS):
                    self.last_change = node.line
                return kind
            elif kind == "raise":
                raise Stopped
            else:
                self._value(node)
        return ""

    def _branch(self, node: Node) -> str:
        test, yes, no = node.parts
        return self._block(yes if self._holds(test) else no)

    def _loop(self, node: Node) -> str:
        head, body, extra = node.parts
        turns = iter(_counts(self._value(head))) if node.kind == "for" else None
        while self._holds(head) if turns is None else (turn := next(turns, None)) is not None:
            if turns is not None:
                self._bind(extra[0], turn)
            if (ended := self._block(body)) in ("break", "return"):
                return "" if ended == "break" else ended
            self._block(extra if turns is None else ())
        return ""

    def _holds(self, test: Node) -> bool:
        return self._truth(self._value(test), test.line)

    def _truth(self, value: Any, line: int) -> bool:
        if self.language == "C" and isinstance(value, np.ndarray):  # a pointer
            return True
        if any(type(entry) is not int for entry in entries(value)) or isinstance(value, list):
            raise Unclear(line, "makes a test that the toolbox does not export")
        return bool(entries(value)) and all(entries(value))

    def _bind(self, name: str, value: Any) -> None:
        if name in self.given and entries(value) != entries(self.given[name]):
            raise Unclear(self.line, "changes the argument, the tolerance or a table")
        self.variables[name] = value

    def _assign(self, target: Node, value: Any, *, in_place: bool) -> None:
        if target.kind != "name" or is_quantity(value) or is_quantity(self.variables.get(target.parts[1])):
            self.last_change = self.line
        if target.kind == "name":
            # `y += ...` would also change every other name and view of a NumPy matrix.
            is_shared = self.language == "Python" and "fF" in self.given and type(value) is not int
            if in_place and is_shared:
                raise Unclear(self.line, "changes a matrix in place")
            self._bind(target.parts[1], value)
        elif target.kind == "call" and self.language == "MATLAB":
            _, name, subscripts = target.parts
            array = _matrix(self.variables[name]).copy()
            (array if len(subscripts) > 1 else array.T.flat)[self._places(array, subscripts)] = value
            self._bind(name, array)
        elif target.kind == "index" and not isinstance(array := self._value(target.parts[0]), float):
            (place,) = _counts([self._value(subscript) for subscript in target.parts[1]])
            if isinstance(array, np.ndarray) and not array.flags.writeable:
                raise Unclear(self.line, "changes the argument, the value or a table")
            array[range(len(array)).index(place)] = value
        elif self.language != "C" or target.kind not in ("index", "unknown"):
            raise Unclear(self.line)

    def _value(self, node: Node) -> Any:
        kind, _, parts = node
        if kind == "name":
            if parts[1] in self.variables:
                return self.variables[parts[1]]
            if self.language != "MATLAB":
                return _CONSTANTS.get(parts[0], nan)
            # Any other name could be a script, which shares the variables.
            return self._end if parts[0] == "end" else _CONSTANTS[parts[0]]
        if kind == "number":
            return parts[0] if type(parts[0]) is int else self.literals.get(parts[0], nan)
        if kind in _OPERATORS:
            return self._combine(node, self._value(parts[0]), self._value(parts[1]))
        if kind in _TESTS:
            return self._compare(node, kind, self._value(parts[0]), self._value(parts[1]))
        if kind == "index":
            return self._index(self._value(parts[0]), parts[1])
        if kind == "cast":
            return self._cast(parts[0], self._value(parts[1]))
        return self._rarer_value(node)

    def _rarer_value(self, node: Node) -> Any:
        kind, line, parts = node
        if kind == "call":
            return next(iter(self._call(node)), nan)
        if kind == "outside":  # A global variable has a type that is not known, and other writers.
            if isinstance(self._value(parts[0]), np.ndarray):
                raise Unclear(line, "keeps a pointer outside the function")
            return nan
        if kind == "not":
            (value,) = [self._value(parts[0])] if self.language == "C" else entries(self._value(parts[0]))
            return int(not self._truth(value, line))
        if kind in ("and", "or"):
            if self._truth(value := self._value(parts[0]), line) == (kind == "and"):
                value = self._value(parts[1])
            return value if self.language == "Python" else int(self._truth(value, line))
        if kind == ":":
            return np.array([_counting(self._value(parts[0]), self._value(parts[1]) + 1)], dtype=object)
        if kind == "array":
            return np.full(_size(self._value(parts[0])), self._value(parts[1]), dtype=object)
        if kind == "list":
            return [self._value(part) for part in parts[0]]
        if kind == "matrix":
            rows = [[M for part in row if (M := _matrix(self._value(part))).size] for row in parts[0]]
            return _plain(np.block([row for row in rows if row])) if any(rows) else _matrix([])
        return {"unknown": nan}[kind]

    def _combine(self, node: Node, a: Any, b: Any) -> Any:
        combine = _OPERATORS[node.kind]
        if type(a) is int and type(b) is int:
            return combine(a, b) if abs(a) + abs(b) < 2**31 else nan
        if self.language == "C" and isinstance(a, np.ndarray):  # a pointer
            return a[range(len(a) + 1).index(combine(0, b)) :]
        if isinstance(a, list):
            _size(len(a), len(b) if isinstance(b, list) else b)
            return combine(a, b)
        for one, other in ((a, b), (b, a)):
            is_foreign = abs(one) > 1 if type(one) is int else type(one) is float and isnan(one)
            if is_foreign and is_quantity(other):
                raise Unclear(node.line, "scales or shifts a quantity")
        if not isinstance(a, np.ndarray) and not isinstance(b, np.ndarray):
            return combine(a, b)
        a, b = _matrix(a), _matrix(b)
        if node.kind == "*" and 1 not in (a.size, b.size):
            return _plain(a @ b)
        return _plain(np.frompyfunc(combine, 2, 1)(a, b))

    def _compare(self, node: Node, kind: str, a: Any, b: Any) -> Any:
        if isinstance(a, np.ndarray) and self.language == "C":  # a pointer, which is not null
            a, b = 1, [0].index(b)
        if isinstance(a, np.ndarray):
            outcomes = [self._compare(node, kind, entry, b) for entry in entries(a)]
            return _plain(_matrix(outcomes).reshape(a.shape))
        outcome = _TESTS[kind](a, b)
        if type(a) is int and type(b) is int:
            self.tests.setdefault((node.line, id(node)), set()).add((a, b, outcome))
        elif abs(a - b) not in self.margins and not isinf(a - b):
            raise Unclear(node.line, "makes a test that the toolbox does not export")
        return int(outcome)

    def _cast(self, words: frozenset[str], value: Any) -> Any:
        if not words.isdisjoint(SINGLE | DOUBLE | {"real_T", "void"}):
            return value
        if is_quantity(value) or (type(value) is float and isinf(value)):
            raise Unclear(self.line, "keeps a quantity in a type that is neither float nor double")
        if type(value) is int and value not in (0, 1):
            name = " ".join(words)
            is_short = any(re.search(kind, name) and most < self.longest for kind, most in _SHORT_TYPES)
            if is_short or (value < 0 and re.search(r"unsigned|uint|size_t|byte", name)):
                raise Unclear(self.line, "keeps an index in a type that may not hold it")
        return value

    def _index(self, array: Any, subscripts: Sequence[Node]) -> Any:
        if (type(array) is float or self.language == "Python") and _is_unknown(array):
            return nan
        is_flat = isinstance(array, list) or getattr(array, "ndim", 2) == 1
        if not is_flat or subscripts[0].kind == "slice":
            return _plain((matrix := _matrix(array))[self._places(matrix, subscripts)])
        (subscript,) = subscripts
        if 0 <= (place := operator.index(self._value(subscript))) < len(array):
            return array[place]
        if self.language != "C":
            raise IndexError
        # Where no region holds the state, some toolboxes' own code reads past the end of a table.
        return _PAST_THE_END if is_quantity(array) else nan

    def _places(self, array: Any, subscripts: Sequence[Node]) -> Any:
        """A NumPy index. MATLAB counts from 1, and its single subscript runs through all entries."""
        first = int(self.language == "MATLAB")
        lengths = [array.size] if first and len(subscripts) == 1 else array.shape[: len(subscripts)]
        places, outer = [], self._end
        for self._end, subscript in zip(lengths, subscripts, strict=True):
            if subscript.kind == "slice":
                start, stop = (part and self._value(part) for part in subscript.parts)
                places.append(_counting(0 if start is None else start, self._end if stop is None else stop))
            else:
                places.append([place - first for place in _counts(self._value(subscript))])
        self._end = outer
        if any(place < 0 for axis in places for place in axis):
            raise IndexError
        return np.ix_(*places)

    def _call(self, node: Node) -> Sequence[Any]:
        name, variable, given = node.parts
        if variable in self.variables and self.language == "MATLAB":
            array = _matrix(self.variables[variable])
            if len(given) > 1:
                return [_plain(array[self._places(array, given)])]
            found = array.T.flat[self._places(array, given)]
            is_row = len(array) == 1 and given[0].kind != "slice"
            return [_plain(found[None] if is_row else found[:, None])]
        arguments, line = [self._value(part) for part in given], self.line
        if variable in self.variables:
            raise Unclear(line)
        if name in self.functions:
            results, self.line = self._enter(self.functions[name], arguments), line
            return results
        if name == "error" or (name == "assert" and not self._truth(arguments[0], line)):
            raise Stopped
        if name == ("min" if self.language == "MATLAB" else "argmin") and len(arguments) == 1:
            values, best = entries(arguments[0]), 0
            for place in range(1, len(values)):
                best = place if self._compare(node, "<", values[place], values[best]) else best
            return [values[best], best + 1] if name == "min" else [best]
        if name in _LIBRARIES[self.language]:
            return [_LIBRARIES[self.language][name](*arguments)]
        # A C function cannot reach the caller's variables, unless it is handed them.
        is_handed = any(isinstance(value, np.ndarray) or is_quantity(value) for value in arguments)
        if name != "assert" and (self.language != "C" or is_handed):
            raise Unclear(node.line, f"calls {name}, which is not read")
        return ()
