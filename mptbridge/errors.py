"""The errors that users see, and the sizes beyond which input is refused."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

# Each is far above real use.
MAX_STATES = 12
MAX_REGIONS = 200_000
MAX_NETWORK_REGIONS = 100_000
MAX_DECOMPRESSED_BYTES = 2 * 1024**3
MAX_TEXT_BYTES = 256 * 1024**2
MAX_QHULL_BYTES = 2 * 1024**3


class InputError(ValueError):
    """The input or the call is wrong. The message names the cause and the remedy."""


class MatlabError(RuntimeError):
    """MATLAB or its engine is missing, failed, or did not answer in time."""


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Say what an `InputError` in the block is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"Cannot use {subject}. {error}") from None


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def name_regions(indices: Iterable[int], most: int = 8) -> str:
    """Name regions in a message, counted from 1 as in MATLAB."""
    numbers = [str(int(index) + 1) for index in indices]
    more = f" and {len(numbers) - most} more" if len(numbers) > most else ""
    return f"region{'s' * (len(numbers) > 1)} {', '.join(numbers[:most])}{more}"


def printable(text: object) -> str:
    """One line of plain text, so that a name cannot pose as a line of a report or as code."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))
