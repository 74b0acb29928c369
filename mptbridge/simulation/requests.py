"""The runs that a caller asks for, checked, and the CSV tables in which runs are written and replayed."""

import csv
import re
from codecs import BOM_UTF16_BE, BOM_UTF16_LE
from collections.abc import Iterator, Mapping, Sequence
from itertools import zip_longest
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mptbridge.arrays import Floats
from mptbridge.errors import InputError
from mptbridge.model.posing import read_switch, require_positive
from mptbridge.model.problem import Problem
from mptbridge.model.validation import real_array, shaped
from mptbridge.simulation.accurate import MAX_SAMPLES, Recording, Simulator, Trajectory
from mptbridge.simulation.realisation import uncertain_sizes

_HOW = "Give a row of names, and then rows of numbers with decimal points."


def start_states(given: ArrayLike, n: int) -> Floats:
    """One state (n,), which may come as a column, or several (k, n)."""
    starts = real_array("The start", given)
    if starts.shape == (n, 1) and n > 1:
        starts = starts[:, 0]
    elif n == 1 and starts.ndim < 2 and starts.shape != (1,):
        starts = starts[..., None]
    if starts.ndim not in (1, 2) or starts.shape[-1] != n:
        raise InputError(f"The start has shape {starts.shape}. Give one state of length {n}, or one a row.")
    if not np.isfinite(starts).all():
        raise InputError("The start has NaN or Inf. Give finite numbers.")
    return starts


def horizon(problem: Problem, duration: float | None, steps: int | None) -> float | None:
    """The duration that the caller asks for, in either form."""
    Ts = problem.loop.Ts
    if steps is not None:
        if duration is not None or not Ts:
            cause = "Both a duration and steps are given" if Ts else "Continuous time has no steps"
            raise InputError(f"{cause}. Give only the duration.")
        if not isinstance(steps, Integral) or not 0 < int(steps) < MAX_SAMPLES:
            raise InputError(f"steps is {steps!r}. Give a whole number from 1 to {MAX_SAMPLES - 1:,}.")
        return steps * Ts
    if duration is not None:
        require_positive("The duration", duration, finite=True)
        if Ts and not 1 - 1e-12 <= duration / Ts < MAX_SAMPLES:
            raise InputError(
                f"The duration is {duration / Ts:.3g} steps of Ts = {Ts:g}. Give 1 to {MAX_SAMPLES - 1:,} steps."
            )
    return duration


def trajectories(
    problem: Problem,
    starts: ArrayLike,
    duration: float | None,
    steps: int | None,
    *,
    seed: int = 0,
    worst_case: bool = False,
    replay: Trajectory | Mapping[str, ArrayLike] | None = None,
) -> list[Trajectory]:
    """One run from each row of `starts` (k, n). Run k draws its uncertainty from the pair of `seed` and k."""
    states, duration = starts_of(problem, starts), horizon(problem, duration, steps)
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed is {seed!r}. Give a whole number from 0 up.")
    if read_switch("worst_case", worst_case) and replay is not None:
        raise InputError("Both the worst case and a replay are asked for. Keep one.")
    if not problem.uncertainty and (worst_case or replay is not None):
        raise InputError(
            "The loop has no uncertainty, so no worst case and nothing to replay. State it as for verify, "
            "as with --disturbance (disturbance= in Python)."
        )
    simulator = Simulator(problem, states)
    if not problem.uncertainty:
        return [simulator.nominal_run(start, duration) for start in states]
    if replay is not None:
        recording = _recording(replay, problem)
        return [simulator.as_recorded(start, duration, recording) for start in states]
    if worst_case:
        return [simulator.in_worst_case(start, duration) for start in states]
    return [simulator.at_random(start, duration, [int(seed), k]) for k, start in enumerate(states)]


def starts_of(problem: Problem, given: ArrayLike) -> Floats:
    try:
        return start_states(given, problem.system.states)
    except InputError as error:
        raise InputError(f"{error}{delay_hint(problem)}") from None


def delay_hint(problem: Problem) -> str:
    """What to add to a message about a state's length."""
    return f" The state is extended by the {problem.delay.describe()}." if problem.delay else ""


def _recording(given: Trajectory | Mapping[str, Any], problem: Problem) -> Recording:
    if isinstance(given, Trajectory):
        given = {"t": given.t, **given.uncertainty}
    sizes = uncertain_sizes(problem)
    if not isinstance(given, Mapping) or not given.keys() - {"t"} or given.keys() - {"t", *sizes}:
        raise InputError(
            f"The replay does not fit the loop's uncertainty. Give values of {' or '.join(sizes)}, or state "
            "the other quantities as for verify."
        )
    arrays = {name: real_array(f"The replay's {name}", value) for name, value in given.items()}
    count = max(1, min(array.size // sizes.get(name, 1) for name, array in arrays.items()))
    columns = {
        name: shaped(f"The replay's {name}", array, (count, sizes.get(name, 1)))
        for name, array in arrays.items()
    }
    if "plant" in columns and not np.allclose(columns["plant"].sum(axis=1), 1):
        raise InputError("The replay's plant has weights that do not add up to 1. Correct them.")
    Ts = problem.loop.Ts
    if "t" not in columns:
        if not Ts:
            raise InputError("The replay has no times. In continuous time, add t: when each row begins.")
        return Recording(np.arange(count, dtype=np.float64) * Ts, columns, Ts * count)
    t = columns.pop("t")[:, 0]
    if t[0] != 0 or (np.diff(t) <= 0).any():
        raise InputError("The replay's t does not rise from 0. Give the time at which each row begins.")
    changed = np.r_[True, np.diff(np.hstack(list(columns.values())), axis=0).any(axis=1)]
    return Recording(t[changed], {name: rows[changed] for name, rows in columns.items()}, float(t[-1]))


def csv_lines(paths: Sequence[Trajectory]) -> Iterator[str]:
    first = {"x": paths[0].x, **paths[0].uncertainty}
    names = [f"{name}{i + 1}" for name, rows in first.items() for i in range(rows.shape[1])]
    yield ",".join(["trajectory", "t", *names]) + "\n"
    for number, path in enumerate(paths, start=1):
        for row in np.column_stack([path.t, path.x, *path.uncertainty.values()]):
            yield ",".join(f"{value:.15g}" for value in (number, *row)) + "\n"


def read_replay(path: str) -> dict[str, Floats]:
    """`t`, if it is there, and each quantity whose entries are numbered columns. The states are left out."""
    columns = _read_columns(path)
    if len(np.unique(columns.pop("trajectory", 0))) > 1:
        raise InputError(f"{path} holds several trajectories. Keep the rows of one.")
    replay = {"t": columns.pop("t")} if "t" in columns else {}
    stems = [re.sub(r"\d+$", "", name) for name in columns]
    for stem in dict.fromkeys(stems):
        names = [f"{stem}{i + 1}" for i in range(stems.count(stem))]
        if missing := [name for name in names if name not in columns]:
            raise InputError(f"{path} has no column {missing[0]!r}. Number each quantity's columns from 1.")
        replay[stem] = np.column_stack([columns[name] for name in names])
    return {name: values for name, values in replay.items() if name != "x"}


def _read_columns(path: str) -> dict[str, Floats]:
    """By their names in lower case. Empty rows and columns are left out."""
    try:
        data = Path(path).read_bytes()
        encoding = "utf-16" if data[:2] in (BOM_UTF16_LE, BOM_UTF16_BE) else "utf-8-sig"
        lines = data.decode(encoding).splitlines()
        separator = max(",;\t", key=next(filter(str.strip, lines), "").count)
        cells = ([cell.strip() for cell in row] for row in csv.reader(lines, delimiter=separator))
        rows = {line: row for line, row in enumerate(cells, start=1) if any(row)}
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (ValueError, csv.Error):
        raise InputError(f"{path} is not CSV text in UTF-8 or UTF-16. {_HOW}") from None
    if len(rows) < 2:
        raise InputError(f"{path} has no values. {_HOW}")
    columns = {}
    for name, *entries in filter(any, zip_longest(*rows.values(), fillvalue="")):
        if name.lower() in columns:
            raise InputError(f"{path} has two columns called {name!r}. Keep one.")
        values = zip(entries, list(rows)[1:], strict=True)
        columns[name.lower()] = np.array([_number(entry, f"Line {line} of {path}") for entry, line in values])
    return columns


def _number(text: str, place: str) -> float:
    try:
        return float(text.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        raise InputError(f"{place} has {text!r} in place of a number. {_HOW}") from None
