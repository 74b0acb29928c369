"""Certified invariant sets for explicit MPC controllers and ReLU network dynamics."""

from importlib import import_module
from typing import TYPE_CHECKING

from mptbridge import forking  # noqa: F401 (it registers itself)

if TYPE_CHECKING:
    from mptbridge.api import check, report, save, simulate, tolerance, verify
    from mptbridge.batch.running import verify_all
    from mptbridge.batch.table import Table
    from mptbridge.bridge.engine import Matlab
    from mptbridge.bridge.loading import load
    from mptbridge.bridge.native.results import load_result
    from mptbridge.checker.verdict import Verdict
    from mptbridge.clock import Progress
    from mptbridge.errors import InputError, MatlabError
    from mptbridge.model.forms import ClosedLoop, Controller, Network
    from mptbridge.results.result import Result, Tolerance
    from mptbridge.simulation.accurate import Trajectory

__version__ = "3.0.0"
__all__ = [
    "ClosedLoop",
    "Controller",
    "InputError",
    "Matlab",
    "MatlabError",
    "Network",
    "Progress",
    "Result",
    "Table",
    "Tolerance",
    "Trajectory",
    "Verdict",
    "check",
    "load",
    "load_result",
    "report",
    "save",
    "simulate",
    "tolerance",
    "verify",
    "verify_all",
]

# Names load on first use, so that `mptbridge --help` does not wait for NumPy.
_HOMES = {
    "api": ("check", "report", "save", "simulate", "tolerance", "verify"),
    "batch.running": ("verify_all",),
    "batch.table": ("Table",),
    "bridge.engine": ("Matlab",),
    "bridge.loading": ("load",),
    "bridge.native.results": ("load_result",),
    "checker.verdict": ("Verdict",),
    "clock": ("Progress",),
    "errors": ("InputError", "MatlabError"),
    "model.forms": ("ClosedLoop", "Controller", "Network"),
    "results.result": ("Result", "Tolerance"),
    "simulation.accurate": ("Trajectory",),
}


def __getattr__(name: str) -> object:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"mptbridge.{module}"), name)
    raise AttributeError(f"module 'mptbridge' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
