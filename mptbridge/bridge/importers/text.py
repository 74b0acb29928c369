"""Text files: their encodings, line ends and numbers."""

import codecs
import re
from collections.abc import Sequence

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.errors import MAX_TEXT_BYTES, InputError

NUMBER = r"[-+]?(?:(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?|[iI]nf)"
_NUMBER = re.compile(NUMBER)
# The mark of UTF-32 LE begins with that of UTF-16 LE.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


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
