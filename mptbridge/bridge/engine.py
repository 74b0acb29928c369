"""A running MATLAB as a source of controllers and a home for results."""

import io
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from math import inf
from numbers import Real
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Self

from mptbridge.bridge.engine_link import connect, one_line, pick_session, wait
from mptbridge.bridge.importers.interface import Options
from mptbridge.bridge.loading import check_options, load_with
from mptbridge.bridge.mat.values import NAME_RULE, is_matlab_name
from mptbridge.bridge.paths import matlab_folder
from mptbridge.bridge.saving import save
from mptbridge.errors import InputError, MatlabError
from mptbridge.model.forms import WORKSPACE, System
from mptbridge.options import LoadOptions, accept
from mptbridge.results.result import Result

# Failures of the .m files that lie with the installation, not with the user's input.
_NOT_INPUT = ("mptbridge:noMPT", "mptbridge:output")


class Matlab:
    """A context manager for a MATLAB with MPT3, reached through the MATLAB Engine for Python.

    It attaches to the shared MATLAB called `session`; without a name, to the only shared one, or else starts
    one. On leaving, only a MATLAB that it started is closed. `timeout` limits the start and each call, in
    seconds; None waits for ever. Failures of MATLAB raise `MatlabError`, and bad input `InputError`.
    """

    def __init__(self, session: str | None = None, *, timeout: float | None = 120.0) -> None:
        if timeout is not None and not (isinstance(timeout, Real) and float(timeout) > 0):
            raise InputError(f"timeout is {timeout!r}. Give a positive number of seconds.")
        self._session = session
        self._timeout = None if timeout is None or timeout == inf else float(timeout)
        self._engine: Any = None
        self._started = False

    def __enter__(self) -> Self:
        if self._engine is not None:
            raise MatlabError("This MATLAB is already open. Use one `with` block at a time.")
        session = pick_session(self._session)
        self._engine, self._started = connect(session, self._timeout), session is None
        try:
            self._call("add mptbridge to its path", "addpath", str(matlab_folder()), outputs=1)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        # Letting go of an attached engine only disconnects it.
        engine, self._engine = self._engine, None
        if self._started and engine is not None:
            with suppress(Exception):  # It may have died, which is what is being reported.
                engine.quit()

    def run(self, statements: str) -> None:
        """Run MATLAB code in the base workspace, such as a script that builds the controller."""
        if not isinstance(statements, str):
            raise InputError(f"A {type(statements).__name__} is not MATLAB code. Give a string.")
        self._serve("run the statements", "run", statements)

    def load(self, name: str, plant: str | None = None, **options: Any) -> System:
        """The controller in the workspace variable `name`, with its own plant or the variable `plant`.

        `options` are those of `mptbridge.load`, such as `ts` and `saturate`.
        """
        given = accept("Matlab.load", options, LoadOptions, without=("var",))
        return self._load_with(name, replace(Options(**given), plant=plant))

    def _load_with(self, name: str, options: Options) -> System:
        """`options.plant` names a variable."""
        for variable in (name, name if options.plant is None else options.plant):
            check_variable_name(variable)
        check_options(options)
        with _exchange_folder() as folder:
            Ts = "" if options.ts is None else repr(float(options.ts))
            self._serve(f"export {name}", "export", name, options.plant or "", Ts, str(folder))
            plant = file if (file := folder / "plant.mat").exists() else None
            system = load_with(folder / "ctrl.mat", replace(options, plant=plant))
        own = system.origin
        system.origin = replace(own, file=WORKSPACE, variable=name, plant=options.plant or own.plant)
        return system

    def put(self, name: str, result: Result) -> None:
        """Set the workspace variable `name` to the Polyhedron array; an empty set if nothing is certified."""
        check_variable_name(name)
        if not isinstance(result, Result):
            raise InputError(
                f"A {type(result).__name__} is not a result. Give what mptbridge.verify returns."
            )
        with _exchange_folder() as folder:
            save(file := folder / "result.mat", result)
            self._serve(f"set {name}", "put", name, str(file))

    def _serve(self, task: str, *request: str) -> None:
        status, message = self._call(task, "mptbridge.internal.serve", *request, outputs=2)
        if status == "ok":
            return
        identifier = status.removeprefix("failed ")
        if identifier.startswith("mptbridge:") and identifier not in _NOT_INPUT:
            raise InputError(one_line(message).replace("'Plant'", "--plant (plant= in Python)"))
        raise MatlabError(f"MATLAB failed to {task}: {one_line(message)}")

    def _call(self, task: str, function: str, *texts: str, outputs: int) -> Any:
        """Only text crosses, as arguments and never as code: the engine reshapes and retypes other data."""
        if self._engine is None:
            raise MatlabError("This MATLAB is not open. Use it inside `with mptbridge.Matlab() as matlab:`.")
        streams = {"stdout": io.StringIO(), "stderr": io.StringIO()}
        return wait(task, self._timeout, self._engine.feval, function, *texts, nargout=outputs, **streams)


def check_variable_name(name: str) -> None:
    if not is_matlab_name(name):
        raise InputError(f"{name!r} is not the name of a MATLAB variable. Give {NAME_RULE}.")


@contextmanager
def _exchange_folder() -> Iterator[Path]:
    # A MATLAB that timed out may still hold a file open.
    with TemporaryDirectory(prefix="mptbridge-", ignore_cleanup_errors=True) as folder:
        yield Path(folder)
