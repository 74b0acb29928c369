"""The seam to the MATLAB Engine for Python: importing it, connecting, and waiting with a time limit.

It is apart from `engine.py` because `mptbridge doctor` must import it in a broken installation.
"""

import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from mptbridge.errors import MatlabError

HOW_TO_SHARE = "Run matlab.engine.shareEngine in the MATLAB that holds the controller"
# Between them, these load every compiled library that a run may need later.
_COMPILED = (
    "scipy.integrate",
    "scipy.io",
    "scipy.optimize",
    "scipy.sparse.csgraph",
    "scipy.spatial",
    "highspy",
    "shapely",
    "h5py",
    "contourpy",
    "matplotlib.figure",
    "matplotlib.backends.backend_agg",
    "cvxpy",
)


def import_engine() -> Any:
    """The module `matlab.engine`."""
    try:
        if "matlab.engine" not in sys.modules and find_spec("matlab"):
            _import_compiled_libraries()
        return import_module("matlab.engine")
    except (ImportError, RuntimeError, OSError) as error:
        # Any folder called matlab on the path, such as this project's, imports as a package with no engine.
        if isinstance(error, ModuleNotFoundError) and error.name in ("matlab", "matlab.engine"):
            cause = "is not installed"
        else:
            cause = f"does not load ({one_line(error)})"
        raise MatlabError(
            f"The MATLAB Engine for Python {cause}. Install the series that fits your MATLAB and Python, as "
            "in pip install 'matlabengine==24.1.*' for R2024a; or save the controller and verify the file."
        ) from None


def _import_compiled_libraries() -> None:
    """The engine brings MATLAB's own libstdc++, which is too old for libraries that are loaded after it."""
    from mptbridge.bridge.mat.mat_io import import_mat_io
    from mptbridge.geometry.polytope_package import package

    loaders: list[Callable[[], object]] = [partial(import_module, name) for name in _COMPILED]
    loaders += [import_mat_io, package]
    for load in loaders:
        with suppress(Exception):  # One that is missing or broken is reported where it is needed.
            load()


def shared_sessions() -> tuple[str, ...]:
    module = import_engine()
    try:
        return tuple(module.find_matlab())
    except Exception as error:
        raise MatlabError(f"Cannot look for a shared MATLAB: {one_line(error)}") from None


def pick_session(wanted: str | None) -> str | None:
    """The shared MATLAB to attach to, or None if there is none and none was asked for."""
    shared = shared_sessions()
    if wanted is not None and wanted not in shared:
        others = f", or pick one of {', '.join(shared)}" if shared else ""
        raise MatlabError(f"No MATLAB is shared under the name {wanted}. {HOW_TO_SHARE}{others}.")
    if wanted is None and len(shared) > 1:
        raise MatlabError(
            f"Several MATLABs are shared: {', '.join(shared)}. Pick one with --session (session= in Python)."
        )
    return wanted or next(iter(shared), None)


def connect(session: str | None, timeout: float | None) -> Any:
    """Attach to the named MATLAB, or start one."""
    module = import_engine()
    if session is None:
        return wait("start", timeout, module.start_matlab)
    # Always by name: without one, the engine may silently start a new MATLAB.
    return wait(f"connect as {session}", timeout, module.connect_matlab, session)


def wait(task: str, timeout: float | None, function: Any, *args: Any, **keywords: Any) -> Any:
    """The value of an engine call, which must have one. `task` completes "MATLAB failed to"."""
    expired = import_engine().TimeoutError
    future = None
    try:
        future = function(*args, background=True, **keywords)
        value = future.result(timeout=timeout)
        if value is None:  # The engine swallows Ctrl-C.
            raise KeyboardInterrupt
    except KeyboardInterrupt:
        _cancel(future)
        raise
    except expired:
        _cancel(future)
        raise MatlabError(
            f"MATLAB did not {task} within {timeout:g} s. Check that it is idle, or raise the timeout."
        ) from None
    except Exception as error:  # The engine's errors share no base class.
        raise MatlabError(f"MATLAB failed to {task}: {one_line(error)}") from None
    return value


def one_line(message: object) -> str:
    return " ".join(str(message).split()) or type(message).__name__


def _cancel(future: Any) -> None:
    """Giving up on a call does not stop MATLAB from working on it."""
    if future is not None:
        with suppress(Exception):
            future.cancel()
