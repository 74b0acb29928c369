"""What an importer provides: `recognise`, which says whether a value is in its format and how to read it."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.bridge.importers.text import decode_text
from mptbridge.bridge.parts.laws import Law
from mptbridge.errors import InputError
from mptbridge.model.validation import RangeList, read_corner, read_ranges


@dataclass(frozen=True, eq=False)
class File:
    """A file that is no MAT file."""

    path: Path
    contents: bytes

    @cached_property
    def text(self) -> str:
        """Empty for a binary file."""
        return decode_text(self.contents, str(self.path))


@dataclass(frozen=True, eq=False)
class Options:
    """What the user adds to a source: the arguments of `load`."""

    var: str | None = None
    plant: Any = None
    ts: float | None = None
    saturate: RangeList | None = None
    activation: str | None = None
    table: str | Sequence[str | int] | None = None
    lower: Any = None
    upper: Any = None
    first_match: bool = False  # whether, where regions overlap, the first of them acts
    bounds_posed: bool = False  # whether the caller applies `lower` and `upper` to the problem itself
    noise: str | None = None  # that the caller poses, so that the law is needed beyond the bounds

    def box(self, states: int, own: tuple[Floats, Floats] | None = None) -> tuple[Floats, Floats]:
        """The corners that `lower` and `upper` give, within the source's `own`. They may be infinite."""
        lower, upper = own or (np.full(states, -np.inf), np.full(states, np.inf))
        reach = np.zeros(states)
        with suppress(InputError):  # The caller refuses what does not fit.
            # Twice the noise, so that the new boundary is well clear of every measured state.
            reach = 2 * np.abs(read_ranges("noise", self.noise or 0, states, "state")).max(axis=1)
        lower = np.maximum(lower, read_corner("lower", self.lower, states, -np.inf) - reach)
        upper = np.minimum(upper, read_corner("upper", self.upper, states, np.inf) + reach)
        if not (is_open := lower < upper).all():
            raise InputError(
                f"The bounds leave no room in state {np.argmin(is_open) + 1}. Give lower below upper."
            )
        return lower, upper


@dataclass(frozen=True, eq=False)
class Reading:
    """A law, with what else its source says about the loop."""

    law: Law
    Ts: float | None = None
    caveats: tuple[str, ...] = ()
    is_loop: bool = False  # whether, with no plant, the value is the closed loop's dynamics
    rounds_to_single: bool = False  # whether it is code that finds its region in single precision
    tolerance: float | None = None  # by which such code widens its regions; None for a search tree


class Draft:
    """A law that the user's options complete."""

    takes: ClassVar[tuple[str, ...]] = ()  # among "activation" and "table"

    @property
    def sizes(self) -> tuple[int, int] | None:
        """The lengths of the law's argument and value, if they are known without the options."""
        return None

    def may_be_loop(self, options: Options) -> bool:
        return False

    def needs(self, options: Options) -> list[str]:
        """What the user must still give, other than a plant."""
        return []

    def read(self, options: Options) -> Reading:
        raise NotImplementedError


class Found(NamedTuple):
    """What a value is. It is read only on demand, since a file may hold many laws that are not wanted."""

    kind: str  # "law" for an MPT object, "foreign" for any other law, or another kind that `contents` knows
    description: str
    read: Callable[[], Law | Reading | Draft] | None = None
    name: str = ""  # for one that loose variables make up


class Importer(Protocol):
    def recognise(self, value: Any) -> Found | None:
        """None for a value of another format. Only `read` may refuse one of this format."""
