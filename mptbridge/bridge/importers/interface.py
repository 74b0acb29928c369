"""What an importer takes and gives.

An importer is a function that returns None for a value of another format, and otherwise says how to read it. Only
the reading may refuse the value.
"""

import codecs
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.bridge.parts.laws import StoredLaw
from mptbridge.errors import MAX_TEXT_BYTES, InputError
from mptbridge.model.validation import RangeList, read_corner, read_ranges

NUMBER = r"[-+]?(?:(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?|[iI]nf)"
_NUMBER = re.compile(NUMBER)
# The mark of UTF-32 LE begins with that of UTF-16 LE.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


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

    law: StoredLaw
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
    read: Callable[[], StoredLaw | Reading | Draft] | None = None
    name: str = ""  # for one that loose variables make up


def decode_text(contents: bytes, name: str) -> str:
    """With plain line ends and blanks, or empty if it is no text. Only comments can depend on a code page."""
    encoding = _encoding(contents)
    if "\0" in contents[:4096].decode(encoding, errors="replace").rstrip("\0"):
        return ""
    if len(contents) > MAX_TEXT_BYTES:
        raise InputError(
            f"{name} is above the limit of {MAX_TEXT_BYTES // 1024**2} MiB for text. "
            "Save the controller in a .mat file."
        )
    text = contents.decode(encoding, errors="replace").rstrip("\0\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")


def _encoding(contents: bytes) -> str:
    if marked := next((name for mark, name in _MARKS.items() if contents.startswith(mark)), None):
        return marked
    even, odd = (contents[start:200:2].count(0) for start in (0, 1))
    if abs(even - odd) > min(len(contents), 200) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8-sig"


def parse_numbers(name: str, words: Sequence[str]) -> Floats:
    """Decimal numbers only. Python's `float` alone would also take words that other languages read otherwise."""
    if (odd := next((word for word in words if not _NUMBER.fullmatch(word)), None)) is not None:
        raise InputError(f"{name} has {odd[:40]!r} where a number belongs. Export the file again.")
    return np.array(words, dtype=float)
