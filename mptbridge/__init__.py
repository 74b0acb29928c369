"""Certified invariant sets for explicit MPC controllers and ReLU network dynamics."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mptbridge.errors import InputError
    from mptbridge.systems.forms import ClosedLoop, Controller, Network

__version__ = "1.0.0"
__all__ = ["ClosedLoop", "Controller", "InputError", "Network"]

# Names load on first use, so that `mptbridge --help` does not wait for NumPy.
_HOMES = {
    "ClosedLoop": "systems.forms",
    "Controller": "systems.forms",
    "InputError": "errors",
    "Network": "systems.forms",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'mptbridge' has no attribute {name!r}")
    return getattr(import_module(f"mptbridge.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
