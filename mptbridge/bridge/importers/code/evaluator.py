"""Check that the code beside the tables does with them what the import assumes.

The code is traced on small made-up tables, once for each way in which their rows can hold and their costs can be
ordered. It may test only `a x - b <= tolerance` and one cost against another, and must give `F x + g` of the
region that the rule picks. The numbers are random and the arithmetic is exact, so no other polynomial fits them.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import combinations, product
from math import isnan, nan
from typing import Any, NamedTuple

import numpy as np

from mptbridge import clock
from mptbridge.arrays import Floats
from mptbridge.bridge.importers.code.syntax import PARSERS, UPDATES, Function, Token, Unclear
from mptbridge.bridge.importers.code.tracing import Stopped, Tests, Trace, entries, is_quantity
from mptbridge.bridge.parts.accounting import not_used
from mptbridge.errors import InputError, printable
from mptbridge.model.validation import check_dimension

FIRST_WINS = "the first region that holds the state acts"
LEAST_WINS = "the region of least cost acts"
TREE = "its search tree picks the law"

# The rows of each region. For a tree, each row is a node.
_SMALL, _LARGER = ((1, 2, 1), (1,)), (4, 1, 2, 1, 1, 1)
# Below this, a cubic form in 12 states is still a whole number that a double holds exactly.
_LARGEST_NUMBER = 2**14


class Sample(NamedTuple):
    """Made-up tables of r regions with `rows` rows each, on n states, with k values."""

    rows: Sequence[int]
    A: Floats
    b: Floats
    F: Floats  # (r, k, n)
    g: Floats  # (r, k)
    costs: tuple[Floats, Floats, Floats]  # H (r, n, n), F (r, n) and g (r)
    nodes: Any  # the tree, with the rows `[a b yes no]`
    tolerance: float


@dataclass(frozen=True)
class Export:
    """What a file's tables say that its code does."""

    language: str
    states: int
    values: int
    rule: str
    tolerance: float
    longest: int  # the length of its longest table
    tables: Callable[[Sample], Mapping[str, Any]]  # lays a sample out under the file's names
    quadratic: bool = False  # whether the costs are


class Code:
    """The functions of a file, and the statements outside them."""

    def __init__(self, functions: Mapping[str, list[Token]], loose: Sequence[list[Token]] = ()) -> None:
        self.functions, self.loose = functions, loose

    def words(self, names: Sequence[str]) -> set[str]:
        return {token.text for name in names for token in self.functions[name]}

    def reaching(self, tables: Sequence[str], constants: Sequence[str]) -> list[str]:
        """The functions that use a table or set a constant, and all that call them or are called by them."""
        found = [name for name, tokens in self.functions.items() if _touch(tokens, tables, constants)]
        for name in found:  # It grows as it is walked.
            found += [other for other in self.functions if other not in found and name in self.words([other])]
        for name in found:
            found += sorted(self.words([name]) & self.functions.keys() - {*found})
        for tokens in self.loose:
            if line := _touch(tokens, [*tables, *found], constants):
                raise Unclear(line, "uses a table or the evaluator outside any function")
        return found


def _touch(tokens: Sequence[Token], names: Sequence[str], constants: Sequence[str]) -> int:
    """The first line that has one of the names or sets a constant, or else 0."""
    for token, after in zip(tokens, [*tokens[1:], tokens[0]], strict=True):
        if token.text in names or (token.text in constants and after.text in ("=", *UPDATES)):
            return token.line
    return 0


def caveats_of(rule: str, unread: Collection[str], *, is_checked: bool = True) -> tuple[str, ...]:
    """`unread` names what else the file defines."""
    if is_checked:
        basis = f"The code was checked to use its tables as exported: {rule}. No other file was read."
    else:
        basis = f"The file has only the tables. The code is taken to use them as exported: {rule}."
    return basis, *not_used("in the file", unread)


@contextmanager
def refusing_by_line(text: str) -> Iterator[None]:
    try:
        yield
    except Unclear as error:
        shown = printable(" ".join(text.split("\n")[error.line - 1].split()))
        raise InputError(
            f"Line {error.line} {error.reason}, so its tables may not tell what the code returns: "
            f"`{shown[:70]}{'...' * (len(shown) > 70)}`. Give the export as it was written, "
            "and state any clipping with --saturate."
        ) from None


def check(code: Code, names: Sequence[str], export: Export) -> int:
    """Raise `Unclear` unless each of these functions that no other calls is the law.

    Returns how many of the law's values they give, from the first on.
    """
    check_dimension(export.states)
    tables = list(export.tables(next(_trials(export, _SMALL[0])).sample))
    functions = {}
    for name in names:
        parser = PARSERS[export.language](name, code.functions[name], tables)
        try:
            functions[name] = parser.function()
        except RecursionError:
            raise Unclear(parser.line, "is nested too deeply") from None
    uncalled = [name for name in names if name not in code.words([other for other in names if other != name])]
    outermost = names[:1] if export.language == "MATLAB" else uncalled or names
    return min((_check(functions, name, export) for name in outermost), default=export.values)


def _check(functions: Mapping[str, Function], name: str, export: Export) -> int:
    tests: Tests = {}
    trials = (trial for rows in _SMALL for trial in _trials(export, rows))
    given = [_follow(functions, name, export, trial, tests) for trial in trials]
    # A test of larger counts than these tables have, such as `region == 17`, could act on the real ones.
    reach = len(_SMALL[0])
    for (line, _), seen in tests.items():
        is_one_sided = len({outcome for *_, outcome in seen}) == 1 and len(seen) > 1
        if is_one_sided and any(max(abs(a), abs(b)) > reach for a, b, _ in seen):
            raise Unclear(line, "singles out some regions or rows")
    return min(given + [_follow(functions, name, export, trial, {}) for trial in _trials(export, _LARGER)])


class _Trial(NamedTuple):
    sample: Sample
    x: Floats
    margins: set[float]  # of the rows and between the costs
    value: list[float] | None  # None where no region holds x


def _follow(functions: Mapping[str, Function], name: str, export: Export, trial: _Trial, tests: Tests) -> int:
    """Trace one call, and return how many values it gives."""
    clock.tick()
    function, n, k = functions[name], export.states, export.values
    tables = {name: _frozen(table) for name, table in export.tables(trial.sample).items()}
    x, written = _frozen(trial.x[:, None] if "fF" in tables else trial.x), np.full(k, nan, dtype=object)
    # MPT's code gives its value through its last argument, and the Hybrid Toolbox's through its first.
    output = function.writable[: 1 if "EXPCON_F" in tables else 2][-1:] if function.parameters[1:] else []
    inputs = [parameter for parameter in function.parameters if parameter not in output][:1]
    literals, steps = {export.tolerance: trial.sample.tolerance}, 40 * (n + 5) * (k + n + 5)
    given = tables | dict.fromkeys(inputs, x)
    trace = Trace(export.language, functions, given, literals, trial.margins, export.longest, steps, tests)
    arguments = [x if each in inputs else written if each in output else nan for each in function.parameters]
    try:
        returned = trace.run(function, arguments)
    except Stopped:
        if trial.value is None:
            return k
        raise Unclear(trace.line, "stops where a region holds the state") from None
    if trial.value is None:  # Such a state is unsafe, whatever the code does with it.
        return k
    values = [entries(each) for each in [written, *returned[:1]] if is_quantity(each)] or [[]]
    for value in values:
        while value and isnan(value[-1]):
            value.pop()
        # A value that is written as 0 is no quantity, and must not give way to one that is returned.
        if not value or value != trial.value[: len(value)] or 0 in written:
            line = trace.last_change or function.line
            raise Unclear(line, f"leaves another value than the law's, in which {export.rule}")
    return len(values[0])


def _frozen(table: Any) -> Any:
    if not isinstance(table, np.ndarray):
        return table
    table = table.astype(object)
    table.flags.writeable = False
    return table


def _trials(export: Export, rows: Sequence[int]) -> Iterator[_Trial]:
    random, n, k, r = np.random.default_rng(len(rows)), export.states, export.values, len(rows)

    def draw(*shape: int) -> Floats:
        return np.copysign(random.integers(2, _LARGEST_NUMBER, shape), random.normal(size=shape), dtype=float)

    if export.rule == TREE:
        rows = [1] * r
    x, A, F, g, sizes = draw(n), draw(sum(rows), n), draw(r, k, n), draw(r, k), np.abs(draw(sum(rows)))
    cost_H, cost_F, gap = draw(r, n, n) * export.quadratic, draw(r, n), _LARGEST_NUMBER + abs(draw(1).item())
    tolerance = int(export.tolerance) if export.tolerance % 1 == 0 else abs(draw(1).item())
    # The tree is a chain, which ends in no law. Each node has one leaf, on its first side except at the root.
    children = np.array([[-i, (i + 1) % (r + 1)][:: -1 if i == 1 else 1] for i in range(1, r + 1)])
    for signs in _signs(rows):
        signs[0] *= -1 if export.rule == TREE else 1
        b = A @ x - tolerance - signs * sizes
        holding = [i for i, part in enumerate(np.split(signs, np.cumsum(rows)[:-1])) if part.max() <= 0]
        if export.rule == TREE:
            holding = [i for i in range(r) if children[i, int(signs[i] > 0)] < 0]
        for ranks in _rankings(len(holding)) if export.rule == LEAST_WINS else [range(len(holding))]:
            costs = -gap * np.arange(1.0, r + 1)  # A region that does not hold the state is the cheapest.
            costs[holding] = gap * np.array(ranks)
            costs += draw(1)
            terms = cost_H, cost_F, costs - (cost_H @ x + cost_F) @ x
            nodes = np.hstack([np.c_[A, b][:r].astype(object), children.astype(object)])
            margins = {*np.abs(signs * sizes), *(abs(one - other) for one, other in combinations(costs, 2))}
            value = (F @ x + g)[holding[np.argmin(ranks)]].tolist() if holding else None
            yield _Trial(Sample(rows, A, b, F, g, terms, nodes, tolerance), x, margins, value)


def _signs(rows: Sequence[int]) -> Iterator[Floats]:
    """Of `a x - b - tolerance` in each row. In the larger tables, regions fail in their last row only."""
    if len(rows) < len(_LARGER):
        yield from map(np.array, product((-1, 1) if len(rows) > 1 else (-1, 0, 1), repeat=sum(rows)))
        return
    for region in range(len(rows)):
        signs = -np.ones(sum(rows))
        signs[np.delete(np.cumsum(rows) - 1, region)] = 1
        yield signs


def _rankings(count: int) -> list[Sequence[int]]:
    """All orders of so many costs, with ties."""
    return [ranks for ranks in product(range(count), repeat=count) if {*ranks} == {*range(len({*ranks}))}]
