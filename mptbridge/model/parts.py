"""The parts of a loop: a plant, a static law and linear blocks. `loop.py` joins them by the names of their signals."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mptbridge.arrays import Floats, Ints
from mptbridge.geometry.polytopes import Polytopes


class Costs(NamedTuple):
    """`x' H x + F' x + g` in each region: (r, n, n), (r, n) and (r,). Where regions overlap, the least wins."""

    H: Floats
    F: Floats
    g: Floats

    def take(self, regions: Ints) -> "Costs":
        return Costs(self.H[regions], self.F[regions], self.g[regions])

    def forms(self) -> Floats:
        """(r, n + 1, n + 1): each cost as `[x; 1]' form [x; 1]`. No entry is rounded, so they are not symmetric."""
        r, n = self.F.shape
        forms = np.zeros((r, n + 1, n + 1))
        forms[:, :n, :n], forms[:, n, :n], forms[:, n, n] = self
        return forms


class Listing(NamedTuple):
    """The working range in which a law's regions are listed, although the law is defined beyond it."""

    ends: Floats  # (n, 2); infinite where no end of ours cuts the law
    # Lists the law within other ends, if its source is at hand.
    again: Callable[[Floats], "Law"] | None = None


@dataclass(frozen=True, eq=False)
class Law:
    """The value `moves[i] @ [p; 1]` in region i of r, where p is the n numbers that the law reads."""

    regions: Polytopes
    moves: Floats  # (r, q, n + 1)
    costs: Costs | None = None
    listing: Listing | None = field(default=None, kw_only=True)

    @property
    def values(self) -> int:
        return int(self.moves.shape[1])


class Mode(NamedTuple):
    """The dynamics and, if known, the output as maps of `[x; u; 1]`, and the guard `[A b]` in `[x; u]`."""

    dynamics: Floats  # (n, n + m + 1)
    output: Floats | None  # (p, n + m + 1)
    guard: Floats  # (k, n + m + 1); no rows means everywhere

    def mapped(self, change: Callable[[Floats], Floats]) -> "Mode":
        output = None if self.output is None else change(self.output)
        return Mode(change(self.dynamics), output, change(self.guard))


@dataclass(frozen=True, eq=False)
class Plant:
    """Any mode whose guard holds may act. A linear plant has one mode.

    The plant's input stacks the signals that it `reads`. The first is the actuator's, to which input errors and a
    delay apply, unless it is "value": then the plant and the controller's memory could not be told apart.
    """

    modes: tuple[Mode, ...]
    reads: tuple[str, ...] = ("u",)

    @property
    def states(self) -> int:
        return len(self.modes[0].dynamics)

    @property
    def has_actuator(self) -> bool:
        return self.reads[0] != "value"


class Feed(NamedTuple):
    """The signal `C s + D e` of a block, under this name."""

    name: str
    C: Floats
    D: Floats


@dataclass(frozen=True, eq=False)
class Block:
    """Linear memory: `A s + B e` is the next value of the signal s of this `name`, or else its derivative.

    The input e stacks the signals that it `reads`.
    """

    name: str
    A: Floats
    B: Floats
    reads: tuple[str, ...] = ()
    output: Feed | None = None
    working_range: Floats | None = None  # (size, 2), for a state that nothing else bounds

    @property
    def size(self) -> int:
        return len(self.A)


@dataclass(frozen=True, eq=False)
class PiecewiseAffine:
    """A closed loop: `A[i] x + a[i]` in `regions[i]`, which lies in the law's `region[i]` and the plant's `mode[i]`."""

    regions: Polytopes
    A: Floats  # (r, n, n)
    a: Floats  # (r, n)
    Ts: float
    costs: Costs | None
    region: Ints
    mode: Ints

    @property
    def states(self) -> int:
        return self.regions.dimension


def reference(name: str, size: int, steps: int = 1, *, sampled: bool = True) -> Block:
    """A constant; or a preview of several steps, which moves on by one step and holds its last value."""
    A = np.eye(size * steps, k=size)
    A[-size:, -size:] = np.eye(size) * sampled
    return Block(name, A, np.zeros((len(A), 0)))


def previous(signal: str, size: int) -> Block:
    """The value that a signal had one step ago."""
    return Block(f"{signal}.previous", np.zeros((size, size)), np.eye(size), (signal,))


def integrator(size: int) -> Block:
    """`u = u.previous + value`, for a law that gives the change of the input."""
    unit = np.eye(size)
    return Block("u.previous", unit, unit, ("value",), Feed("u", unit, unit))


def delay(signal: str, steps: int, ends: Floats) -> Block:
    """A queue of the signal's last values, the next to act first. Each lies in the working range `ends` (m, 2)."""
    m, size = len(ends), steps * len(ends)
    output = Feed(f"{signal}.delayed", np.eye(m, size), np.zeros((m, m)))
    queue = np.eye(size, k=m), np.eye(size, m, m - size)
    return Block(f"{signal}.waiting", *queue, (signal,), output, np.tile(ends, (steps, 1)))
