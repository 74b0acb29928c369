"""What the user calls the states and inputs, and their units."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mptbridge.errors import InputError, counted, printable
from mptbridge.model.forms import System

Words = str | Sequence[str] | None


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
        return Labels(
            states, (*self.names[:n], *names, *self.names[n:]), (*self.units[:n], *units, *self.units[n:])
        )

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
