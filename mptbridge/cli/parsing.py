"""Argparse, with short errors and with values that may begin with a minus."""

import re
from argparse import ArgumentParser
from collections.abc import Sequence
from typing import NoReturn

from mptbridge.errors import InputError

_NEGATIVE = re.compile(r"-(\.?\d|inf)", re.IGNORECASE)


class Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")


def attach_negative_values(words: Sequence[str]) -> list[str]:
    """Write `--lower -5,-5` as `--lower=-5,-5`, since argparse would take the list for a flag."""
    joined: list[str] = []
    for word in words:
        if joined and re.fullmatch(r"--[\w-]+", joined[-1]) and _NEGATIVE.match(word) and "--" not in joined:
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined
