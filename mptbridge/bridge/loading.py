"""Load a system from a MAT file."""

from typing import Any

from mptbridge.bridge.matfile import read_variables
from mptbridge.bridge.output import PathLike
from mptbridge.bridge.problem import system_from_variables
from mptbridge.errors import InputError
from mptbridge.systems.forms import System


def load(path: PathLike, *, var: str | None = None, plant: Any = None) -> System:
    """The system in a problem file."""
    if var is not None or plant is not None:
        raise InputError("A problem file holds one system with its plant. Leave out var and plant.")
    return system_from_variables(read_variables(path))
