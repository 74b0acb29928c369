"""What all answers share: their figures, their place in a result file, and the words of their reports.

A bound in a report is rounded to its safe side.
"""

from collections.abc import Iterable, Sequence
from dataclasses import Field, fields
from math import ceil, floor, log10
from typing import Any, ClassVar, Protocol

from mptbridge.arrays import Floats
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.problem import Problem
from mptbridge.simulation.accurate import Trajectory


class Answer(Protocol):
    """A frozen dataclass. The fields that its `repr` shows are its figures, and the others its evidence.

    Each figure is an attribute of `Result`, a key of its summary and a field of `info` in the result file, from
    which it is read back by its annotation. One that may be None may be missing from an older file.
    """

    __dataclass_fields__: ClassVar[dict[str, Field[Any]]]


def figure_types(kind: type[Answer]) -> dict[str, Any]:
    return {entry.name: entry.type for entry in fields(kind) if entry.repr}


class Stored(Protocol):
    """The variables of a result file. One that is missing or of another shape raises `InputError`."""

    def has(self, name: str) -> bool:
        """Whether it is there, and not empty. A dot leads into a struct, as in 'info.volume'."""

    def array(self, name: str, shape: tuple[int, ...] | None = None) -> Floats: ...

    def table(self, name: str, columns: int) -> Floats:
        """A matrix with one row or more."""

    def polytopes(self, prefix: str, states: int) -> Polytopes:
        """As `polytope_variables` wrote them. There are none if the variables are absent."""

    def claims(self, kind: type[Answer]) -> bool:
        """Whether it has any figure of such an answer."""

    def figures(self, kind: type[Answer]) -> dict[str, Any]: ...


def polytope_variables(prefix: str, polytopes: Polytopes) -> dict[str, Any]:
    return {f"{prefix}H": polytopes.H, f"{prefix}rows": polytopes.rows.astype(float)[:, None]}


def vector(values: Iterable[float], digits: int) -> str:
    return f"[{', '.join(f'{value:.{digits}g}' for value in values)}]"


def exact_vector(values: Iterable[float]) -> str:
    """With the fewest digits that read back as the same numbers, since a nearby state may fare otherwise."""
    return f"[{', '.join(repr(float(value) + 0).removesuffix('.0') for value in values)}]"


def percent(share: float) -> str:
    """Rounded down, so that only the whole reads as 100%."""
    return f"{floor(share * 1e4 + 1e-6) / 100:g}%" if share >= 1e-3 else f"{100 * share:.2g}%"


def rounded_up(value: float, digits: int = 4) -> str:
    unit = 10.0 ** (floor(log10(value or 1)) + 1 - digits)
    return f"{ceil(value / unit - 1e-9) * unit:.{digits}g}"


def spans(lower: Iterable[float], upper: Iterable[float]) -> str:
    """A box, rounded outwards."""
    phrases = []
    for state, (low, high) in enumerate(zip(lower, upper, strict=True), start=1):
        unit = 10.0 ** (floor(log10(max(high - low, 1e-9 * abs(high), 1e-300))) - 2)
        ends = floor(low / unit + 1e-6) * unit, ceil(high / unit - 1e-6) * unit
        phrases.append(f"{ends[0]:.12g} to {ends[1]:.12g} in x{state}")
    return ", ".join(phrases)


def list_limits(names: Sequence[str]) -> str:
    """Each lower bound is joined with an upper bound on the same signal."""
    entries = list(dict.fromkeys(names))
    for name in names:
        signal, is_lower, low = name.partition(" >= ")
        upper = next((other for other in entries if other.startswith(f"{signal} <= ")), None)
        if is_lower and upper and name in entries:
            is_fixed = upper == f"{signal} <= {low}"
            entries[entries.index(upper)] = f"{signal} = {low}" if is_fixed else f"{low} <= {upper}"
            entries.remove(name)
    return ", ".join(entries)


def within_working_range(problem: Problem) -> str:
    """What must follow 'maximal', 'the domain' and the like, where a range of our own cuts the domain."""
    return " within our working range" * bool(problem.working_range_names)


def timing(seconds: float, stop: str, limited: str) -> str:
    """`limited` comes before the name of a limit that ended the work."""
    ending = {"finished": "", "interrupted": ", interrupted"}.get(stop, f", {limited} the {stop}")
    return f"{seconds:.2f} s{ending}."


def leaving_line(problem: Problem, run: Trajectory, what: str) -> str:
    """Where a counterexample starts, and when the loop does `what`."""
    start = exact_vector(run.x[0])
    if len(run.t) == 1:
        noise = ", as it is or as it may be measured" * ("noise" in run.uncertainty)
        return f"The state {start} is itself outside the domain or beyond a limit{noise}."
    when = f"at step {len(run.t) - 1}" if problem.time == "discrete" else f"at t = {run.t[-1]:.4g}"
    pushed = " and ".join(name.replace("_", " ") for name in run.uncertainty)
    values = f", under values of the {pushed} that are within their ranges" * bool(pushed)
    return f"From the state {start} the loop {what} {when}{values}."
