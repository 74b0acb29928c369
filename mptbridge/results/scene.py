"""What the pictures of one result draw from, and the user's names for its signals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mptbridge.arrays import Floats, Mask, apply, lengths
from mptbridge.errors import InputError, counted, printable
from mptbridge.geometry.batch_lp import bounding_boxes
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import CLEARANCE
from mptbridge.model.forms import System
from mptbridge.model.frame import Frame
from mptbridge.model.partition import Partition
from mptbridge.model.problem import Problem
from mptbridge.questions.counterexamples import Runs
from mptbridge.questions.review import Review

Words = str | Sequence[str] | None
STABLE, UNSTABLE, UNDECIDED = "stable equilibrium", "unstable equilibrium", "equilibrium"


@dataclass(frozen=True)
class Labels:
    """Signals are counted from 0: the states, then the inputs. An empty name or unit is one not given."""

    states: int
    names: tuple[str, ...]
    units: tuple[str, ...]

    @staticmethod
    def of(system: System, names: Words, units: Words) -> "Labels":
        n, m = system.states, system.inputs
        return Labels(n, _words("names", names, n, m), _words("units", units, n, m))

    def extended(self, states: int) -> "Labels":
        """For so many states in all, where the further ones are the waiting inputs of a delay."""
        n, inputs = self.states, range(self.states, len(self.names))
        waiting = [inputs[k % len(inputs)] for k in range(states - n)]
        names = [f"x{n + k + 1} (waiting {self.name(u)})" for k, u in enumerate(waiting)]
        units = [self.units[u] for u in waiting]
        all_names = (*self.names[:n], *names, *self.names[n:])
        return Labels(states, all_names, (*self.units[:n], *units, *self.units[n:]))

    def given(self, signal: int) -> bool:
        return bool(self.names[signal] or self.units[signal])

    def symbol(self, signal: int) -> str:
        """As the report has it: counted from 1, as in MATLAB."""
        return f"x{signal + 1}" if signal < self.states else f"u{signal - self.states + 1}"

    def name(self, signal: int) -> str:
        return self.names[signal] or self.symbol(signal)

    def with_unit(self, signal: int) -> str:
        return self.name(signal) + f" [{self.units[signal]}]" * bool(self.units[signal])

    def equation(self, signal: int, value: float) -> str:
        return f"{self.name(signal)} = {value:.6g} {self.units[signal]}".rstrip()


def _words(option: str, given: Words, states: int, inputs: int) -> tuple[str, ...]:
    if given is None:
        return ("",) * (states + inputs)
    flag = f"--{option} ({option}= in Python)"
    words = given.split(",") if isinstance(given, str) else list(given) if np.iterable(given) else [given]
    if isinstance(given, set | dict) or not all(isinstance(word, str) for word in words):
        raise InputError(f"{flag} is {given!r}. Give a list of texts, or one text with commas between them.")
    if len(words) not in (states, states + inputs):
        then = f", and then for all the inputs ({inputs}) or none" * bool(inputs)
        raise InputError(
            f"{flag} has {counted(len(words), 'value')}. Give one for each state ({states}){then}. "
            "A value may be empty."
        )
    return tuple(printable(word.strip()) for word in words) + ("",) * (states + inputs - len(words))


@dataclass(frozen=True, eq=False)
class Scene:
    review: Review
    h: Callable[[Floats], Floats]
    labels: Labels

    @property
    def problem(self) -> Problem:
        return self.review.problem

    @property
    def other_sets(self) -> dict[str, Polytopes]:
        """Those that are drawn with the set, in the user's coordinates."""
        nominal, initial, final = self.review.invariant.nominal_set, self.review.initial, self.review.final
        sets = {
            "nominal": nominal,
            "initial": initial and initial.polytope,
            "final": final and final.final_set,
        }
        return {name: polytopes for name, polytopes in sets.items() if polytopes}

    @property
    def frame(self) -> Frame:
        return self.problem.frame

    @property
    def states(self) -> int:
        return len(self.frame.centre)

    @property
    def discrete(self) -> bool:
        return self.problem.time == "discrete"

    @property
    def certified(self) -> bool:
        return self.review.invariant.certificate is not None

    @cached_property
    def pieces(self) -> Polytopes:
        """The set, in scaled coordinates."""
        return self.frame.every_row_in(self.review.pieces)

    @cached_property
    def runs(self) -> Runs:
        return Runs(self.problem)

    @property
    def partition(self) -> Partition:
        return self.runs.quick.partition

    def moves(self, points: Floats) -> tuple[Mask, Floats]:
        """Which scaled states lie in the domain, and for those the derivative or the change in one step."""
        region = self.runs.quick.acting(points)
        inside = points[region >= 0]
        return region >= 0, self.partition.at(inside, region[region >= 0]) - inside * self.discrete

    def inputs(self, x: Floats) -> Floats:
        """(k, m): what the controller applies at the states (k, n), and NaN outside the domain."""
        region = self.runs.quick.acting(self.frame.points_in(x))
        u = apply(self.problem.closing.inputs[self.partition.number[region]], np.c_[x, np.ones(len(x))])
        return np.where(region[:, None] >= 0, u, np.nan)

    @cached_property
    def equilibria(self) -> dict[str, Floats]:
        """Scaled points by kind. A law's eigenvalues decide the kind only inside its own region."""
        found = self.runs.quick.equilibria
        inner = found.depth > CLEARANCE
        rates = self.partition.rates[found.region]
        growing = (rates.real > 1e-9 * np.abs(rates).max(axis=1, initial=1e-3, keepdims=True)).any(axis=1)
        kinds = np.select([inner & found.stable, inner & growing], [STABLE, UNSTABLE], UNDECIDED)
        distinct = np.sort(np.unique(np.round(found.points, 5) + 0.0, axis=0, return_index=True)[1])
        points, kinds = found.points[distinct], kinds[distinct]
        return {kind: points[kinds == kind] for kind in (STABLE, UNDECIDED, UNSTABLE)}

    @cached_property
    def lines_of_equilibria(self) -> Floats:
        """(k, p, n): scaled points along each line on which a law rests. NaN where a cheaper law moves instead."""
        found, n = self.runs.quick.equilibria, self.states
        _, gains, axes = np.linalg.svd(self.partition.changes[found.region])
        single = (gains <= 1e-12 * gains[:, :1]).sum(axis=1) == 1
        found, along, pace = found.take(single), axes[single, -1], gains[single, 0]
        # The least and the greatest s for which `point + s * along` lies in the cell.
        cells = self.partition.cells.take(found.region).inflate(CLEARANCE / 100)
        low, high = bounding_boxes(cells.preimage(along[:, :, None], found.points).normalise(), box=4 * n)
        steps = low + (high - low) * np.linspace(1e-3, 1 - 1e-3, 12)
        points = (found.points[:, None] + steps[:, :, None] * along[:, None]).reshape(-1, n)
        inside, moves = self.moves(points)
        inside[inside] = lengths(moves) <= CLEARANCE * pace.repeat(12)[inside]
        return np.where(inside[:, None], points, np.nan).reshape(-1, 12, n)
