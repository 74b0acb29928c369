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

__version__ = "2.0.0"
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
    "ClosedLoop": "model.forms",
    "Controller": "model.forms",
    "InputError": "errors",
    "Matlab": "bridge.engine",
    "MatlabError": "errors",
    "Network": "model.forms",
    "Progress": "clock",
    "Result": "results.result",
    "Table": "batch.table",
    "Tolerance": "results.result",
    "Trajectory": "simulation.accurate",
    "Verdict": "checker.verdict",
    "check": "api",
    "load": "bridge.loading",
    "load_result": "bridge.native.results",
    "report": "api",
    "save": "api",
    "simulate": "api",
    "tolerance": "api",
    "verify": "api",
    "verify_all": "batch.running",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'mptbridge' has no attribute {name!r}")
    return getattr(import_module(f"mptbridge.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
