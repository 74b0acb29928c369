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
from typing import Any, ClassVar

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.bridge.parts.laws import StoredLaw
from mptbridge.errors import MAX_TEXT_BYTES, InputError
from mptbridge.model.validation import RangeList, read_corner, read_ranges

GENERAL_ADVICE = (
    "Save an explicit MPT3 or MPT2 controller, a network as cells W and b, "
    "or the problem in the plain layout (H, rows, F, g, A, B and Ts)."
)
ADVICE = {
    "online": "Make it explicit with toExplicit() (in MPT2, mpt_control), and save that.",
    "sets": "Save the controller itself, or regions that carry a function called 'primal'.",
    "table": (
        "If it is a table of regions H x <= K and laws F x + G, name those four with --table H,K,F,G, "
        "or write them and the plant in the plain layout (H, rows, F, g, A, B and Ts)."
    ),
}
CONTROLLERS = ("law", "foreign", "problem")
KINDS = (*CONTROLLERS, *ADVICE, "plant", "other", "array")  # the most telling first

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

    def read(self, options: Options) -> StoredLaw:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Item:
    """Something in a source. It is read only on demand, since a file may hold many laws that are not wanted."""

    kind: str  # "law" for an MPT object, "foreign" for any other law, or another of `KINDS`
    description: str
    read: Callable[[], StoredLaw | Draft] | None = None
    name: str = ""  # as MATLAB would index it, or those of the variables that make it up
    value: Any = None
    beside: Sequence[str] = ()  # the other variables and fields around it

    @cached_property
    def content(self) -> StoredLaw | Draft:
        if self.read is None:
            article = "an" if re.match(r"[aeiouAEIOU]|LTI|MLD", self.description) else "a"
            raise InputError(f"It is {article} {self.description}. {ADVICE.get(self.kind, GENERAL_ADVICE)}")
        return self.read()

    @property
    def lacks_plant(self) -> bool:
        try:
            return isinstance(self.content, Draft) or not self.content.models
        except InputError:
            return self.kind == "foreign"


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
