"""Numbers, states, limits and runs in the words of a report. A bound is rounded to its safe side."""

from collections.abc import Iterable, Sequence
from math import ceil, floor, log10

from mptbridge.model.problem import Problem
from mptbridge.simulation.accurate import Trajectory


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
