"""Where a system came from, and a hash that identifies its numbers."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from hashlib import sha256

import numpy as np
from numpy.typing import ArrayLike

WORKSPACE = "the MATLAB workspace"  # in place of a file, for a live object


@dataclass(frozen=True)
class Origin:
    file: str | None = None
    variable: str | None = None
    plant: str | None = None  # where the plant was taken from
    caveats: tuple[str, ...] = ()  # sentences on what was assumed, or left unused

    def with_caveats(self, caveats: Iterable[str]) -> "Origin":
        """After those that it has, and each once."""
        return replace(self, caveats=tuple(dict.fromkeys([*self.caveats, *caveats])))


def digest(arrays: Iterable[ArrayLike]) -> str:
    """The SHA-256 of the arrays' shapes and values, which is the same on every machine."""
    state = sha256()
    for array in arrays:
        values = np.asarray(array, dtype=float) + 0.0  # -0 becomes 0
        state.update(repr(values.shape).encode() + values.astype("<f8").tobytes())
    return state.hexdigest()


def printable(text: object) -> str:
    """One line of plain text, so that a name cannot pose as a line of a report or as code."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))
