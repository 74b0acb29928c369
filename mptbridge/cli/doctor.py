"""The commands `doctor` and `path`, which describe the installation and work even if it is broken."""

import os
import re
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from mptbridge import __version__
from mptbridge.bridge.paths import examples_folder, matlab_folder
from mptbridge.errors import InputError, MatlabError

_SOLVES = "solves"


def path(args: Namespace) -> int:
    print(matlab_folder() if args.folder == "matlab" else examples_folder())
    return 0


def doctor(args: Namespace) -> int:
    versions = dict(_versions())
    _section("Versions", versions)
    with _without_banners():
        solvers = {"kernel": _outcome(_kernel_solves), "highs": _outcome(_highs_solves)} | _other_solvers()
    _section("Solvers", solvers)
    _section("MATLAB (optional)", _matlab())
    faults = [f"{name} is missing" for name, version in versions.items() if version is None]
    needed = {"kernel": "the compiled kernel", "highs": "HiGHS"}
    faults += [f"{title} does not solve" for name, title in needed.items() if solvers[name] != _SOLVES]
    if faults:
        raise InputError(f"The installation is broken: {', '.join(faults)}. Install mptbridge again.")
    return 0


def _section(title: str, facts: dict[str, str] | dict[str, str | None]) -> None:
    print(title, *(f"  {name:<12}{fact or 'missing'}" for name, fact in facts.items()), sep="\n", flush=True)


def _versions() -> Iterator[tuple[str, str | None]]:
    from importlib import metadata

    yield "mptbridge", __version__
    yield "Python", f"{sys.version.split()[0]} ({sys.executable})"
    requirements: list[str] = []
    with suppress(metadata.PackageNotFoundError):  # a checkout that was never installed
        requirements = metadata.requires("mptbridge") or []
    required = [re.split(r"[^\w.-]", line)[0] for line in requirements if ";" not in line]
    for name in (*required, "cvxpy", "mosek", "matlabengine"):
        try:
            yield name, metadata.version(name)
        except metadata.PackageNotFoundError:
            if name in required:
                yield name, None


def _outcome(solves: Callable[[], bool]) -> str:
    from mptbridge.bridge.engine_link import one_line

    try:
        return _SOLVES if solves() else "gives a wrong answer"
    except Exception as error:  # a broken installation can raise anything
        return f"fails ({one_line(error)})"


def _kernel_solves() -> bool:
    import numpy as np

    from mptbridge.geometry.batch_lp import inscribed_balls
    from mptbridge.geometry.polytopes import Polytopes

    return np.allclose(inscribed_balls(Polytopes.boxes(np.zeros(2), np.ones(2)))[1], 0.5)


def _highs_solves() -> bool:
    import numpy as np

    from mptbridge.solver import LinearProgram, solve

    one = np.ones(1)
    found = solve(LinearProgram(one, np.eye(1), one, 0 * one, 2 * one), "highs")
    return found is not None and np.allclose(found, 1)


def _other_solvers() -> dict[str, str]:
    from mptbridge.bridge.engine_link import one_line

    try:
        import cvxpy

        from mptbridge.solver import require_solver
    except Exception as error:
        absent = isinstance(error, ModuleNotFoundError) and error.name == "cvxpy"
        cause = "is not installed" if absent else f"does not load ({one_line(error)})"
        return {"others": f"need CVXPY, which {cause}"}
    states = {}
    for name in sorted({solver.lower() for solver in cvxpy.installed_solvers()} - {"highs"} | {"mosek"}):
        try:
            require_solver(name)
            states[name] = _SOLVES
        except InputError as error:
            states[name] = str(error).removeprefix(f"The solver '{name}' ").split(". ")[0]
    return states


def _matlab() -> dict[str, str]:
    from shutil import which

    from mptbridge.bridge.engine_link import import_engine

    try:
        import_engine()
        engine = "imports"
    except MatlabError as error:
        engine = str(error).removeprefix("The MATLAB Engine for Python ").rpartition(". Install")[0]
    return {
        "engine": engine,
        "matlab": which("matlab") or "is not on the PATH",
        "octave": which("octave") or which("octave-cli") or "is not on the PATH",
        "addpath": str(matlab_folder()),
    }


@contextmanager
def _without_banners() -> Iterator[None]:
    """Some solvers print licence notices, from native code too."""
    kept = os.dup(1)
    with open(os.devnull, "w") as nowhere:  # noqa: PTH123
        os.dup2(nowhere.fileno(), 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        os.dup2(kept, 1)
        os.close(kept)
