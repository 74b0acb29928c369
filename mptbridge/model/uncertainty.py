"""What is uncertain in a loop, as the user or a model states it. Every quantity may change at every step."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.errors import InputError, counted


@dataclass(frozen=True, eq=False)
class Disturbance:
    """`E w` is added to the dynamics, for any w in the box `ends` or, if they are given, in the hull of `vertices`."""

    E: Floats  # (n, q)
    ends: Floats  # (q, 2)
    vertices: Floats | None = None  # (k, q)

    @staticmethod
    def in_hull(E: Floats, vertices: Floats) -> "Disturbance":
        return Disturbance(E, np.column_stack([vertices.min(axis=0), vertices.max(axis=0)]), vertices)

    def __bool__(self) -> bool:
        return bool(self.summands())

    def summands(self) -> list[Floats]:
        """Lists of points (k, n) whose hulls add up to the set of all `E w`."""
        segments = [np.outer(ends, column) for ends, column in zip(self.ends, self.E.T, strict=True)]
        parts = segments if self.vertices is None else [self.vertices @ self.E.T]
        return [points for points in parts if points.any()]

    def scaled(self, factor: float) -> "Disturbance":
        return Disturbance(self.E, factor * self.ends, _times(factor, self.vertices))

    def describe(self) -> str:
        on_states = np.array_equal(self.E, np.eye(*self.E.shape))
        what, ranges = "disturbance" + " E w" * (not on_states), _ranges(self.ends, "x" if on_states else "w")
        if self.vertices is None:
            return f"{what} {ranges}" if on_states else f"{what} with {ranges}"
        return f"{what} in a polytope of {len(self.vertices)} vertices that spans {ranges}"


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """For a system of n states and m inputs. The plant receives `(1 + gain error) u + input disturbance`."""

    disturbances: tuple[Disturbance, ...] = ()  # all are added
    input_disturbance: Floats | None = None  # (m, 2)
    noise: Floats | None = None  # (n, 2): the law sees x + v
    gain_error: Floats | None = None  # (m, 2)
    plants: Floats | None = None  # (P, k, k + m): the vertices `[A B]`, on the k states that are the plant's

    def __post_init__(self) -> None:
        """What is zero is absent."""
        object.__setattr__(self, "disturbances", tuple(filter(None, self.disturbances)))
        for name in ("input_disturbance", "noise", "gain_error"):
            if not np.any(getattr(self, name)):
                object.__setattr__(self, name, None)

    def __bool__(self) -> bool:
        return bool(self.arrays())

    @property
    def on_input(self) -> bool:
        """Whether the plant's input may differ from what the law asks for."""
        return self.input_disturbance is not None or self.gain_error is not None

    def first_of(self, *names: str) -> str:
        """The first of these fields that is present, as the subject of a message; or else nothing."""
        subjects = {
            "disturbances": "A disturbance",
            "input_disturbance": "An input disturbance",
            "noise": "Noise",
            "gain_error": "A gain error",
            "plants": "A plant given by vertices",
        }
        present = (name for name in names if (value := getattr(self, name)) is not None and len(value))
        return subjects.get(next(present, ""), "")

    def arrays(self) -> list[Floats]:
        parts = [part for each in self.disturbances for part in (each.E, each.ends, each.vertices)]
        parts += [self.input_disturbance, self.noise, self.gain_error, self.plants]
        return [part for part in parts if part is not None]

    def on_states(self, states: int) -> "Uncertainty":
        """For a loop with further states, after the others, which nothing disturbs."""

        def padded(rows: Floats) -> Floats:
            return np.pad(rows, [(0, states - len(rows)), (0, 0)])

        disturbances = tuple(replace(each, E=padded(each.E)) for each in self.disturbances)
        return replace(
            self, disturbances=disturbances, noise=None if self.noise is None else padded(self.noise)
        )

    def plus(self, other: "Uncertainty") -> "Uncertainty":
        """Both at once: ranges add."""
        if self.plants is not None and other.plants is not None:
            raise InputError(
                "The model has plant vertices of its own. Leave yours out, or the model's uncertainty with "
                "--ignore-uncertainty (ignore_uncertainty= in Python)."
            )
        return Uncertainty(
            self.disturbances + other.disturbances,
            _sum(self.input_disturbance, other.input_disturbance),
            _sum(self.noise, other.noise),
            _sum(self.gain_error, other.gain_error),
            other.plants if self.plants is None else self.plants,
        )

    def scaled(self, factor: float, nominal_plant: Floats) -> "Uncertainty":
        """Every range times `factor`, and the plant's vertices `factor` times as far from `nominal_plant`."""
        if factor in (0, 1):
            return self if factor else Uncertainty()
        ranges = (_times(factor, ends) for ends in (self.input_disturbance, self.noise, self.gain_error))
        scaled = Uncertainty(tuple(each.scaled(factor) for each in self.disturbances), *ranges)
        if self.plants is None:
            return scaled
        return replace(scaled, plants=nominal_plant + factor * (self.plants - nominal_plant))

    def same_as(self, other: "Uncertainty") -> bool:
        mine, theirs = self.arrays(), other.arrays()
        return list(self.names()) == list(other.names()) and all(map(np.array_equal, mine, theirs))

    def names(self) -> Iterator[str]:
        yield from (each.describe() for each in self.disturbances)
        if self.input_disturbance is not None:
            yield f"input disturbance {_ranges(self.input_disturbance, 'u')}"
        if self.noise is not None:
            yield f"noise {_ranges(self.noise, 'x')}"
        if self.gain_error is not None:
            yield f"gain error {_ranges(100 * self.gain_error, 'u', '%')}"
        if self.plants is not None:
            yield f"any plant in the hull of {counted(len(self.plants), 'pair')} (A, B)"


def mean_of(vertices: Floats) -> Floats:
    """Along the first axis. Entries that all vertices share stay exact."""
    return np.asarray(vertices[0] + (vertices - vertices[0]).mean(axis=0))


def _times(factor: float, array: Floats | None) -> Floats | None:
    return None if array is None else factor * array


def _sum(first: Floats | None, second: Floats | None) -> Floats | None:
    return first if second is None else second if first is None else first + second


def _ranges(ends: Floats, signal: str, unit: str = "") -> str:
    """Such as '+-0.1 on x1, x2 and 0 to 0.5 on x3'."""
    entries: dict[str, list[str]] = {}
    for index in np.flatnonzero(ends.any(axis=1)):
        residue = np.abs(ends[index]) < 1e-12 * np.abs(ends[index]).max()
        low, high = (f"{end + 0:.6g}{unit}" for end in np.where(residue, 0, ends[index]))
        text = f"+-{high}" if low == f"-{high}" else low if low == high else f"{low} to {high}"
        entries.setdefault(text, []).append(f"{signal}{index + 1}")
    return " and ".join(f"{text} on {', '.join(names)}" for text, names in entries.items())
