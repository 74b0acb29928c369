"""From the values of a command line to the library's: the system, and the options with their files read."""

from argparse import Namespace
from typing import Any

from mptbridge.bridge.contents import open_source
from mptbridge.bridge.importers.interface import Options
from mptbridge.bridge.loading import load_with
from mptbridge.bridge.native.problem import is_result
from mptbridge.bridge.native.results import load_result
from mptbridge.bridge.plants_and_sets import read_plant_vertices, read_safe_set
from mptbridge.cli.streams import tell
from mptbridge.errors import InputError
from mptbridge.model.forms import System
from mptbridge.model.problem import Problem
from mptbridge.options import INPUT_FILES, OPTIONS, POLYTOPE, VERTICES, Loading, LoadOptions, changed, pick
from mptbridge.results.result import Result

_READERS = {POLYTOPE: read_safe_set, VERTICES: read_plant_vertices}


def read_options(args: Namespace, taken: type) -> dict[str, Any]:
    """The keyword arguments in a group of options."""
    values = pick(vars(args), taken)
    for name, value in values.items():
        if value is not None and (read := _READERS.get(OPTIONS[name].kind)):
            values[name] = read(value)
    return values


def input_files(args: Namespace) -> list[str | None]:
    """What no output may replace."""
    names = [name for name, option in OPTIONS.items() if option.kind in INPUT_FILES]
    return [getattr(args, name, None) for name in ("file", "set", "replay", *names)]


def source_options(args: Namespace) -> Options:
    """A command that poses a problem applies the bounds itself."""
    posed = {"bounds_posed": True, "noise": args.noise} if "noise" in args else {}
    return Options(**pick(vars(args), LoadOptions), **posed)


def load_source(args: Namespace) -> System:
    return load_with(args.file, source_options(args))


def stored_result(args: Namespace) -> Result | None:
    """The result in the file, or None if it holds anything else."""
    if not is_result(open_source(args.file, args.var).variables):
        return None
    if given := changed(vars(args), Loading if source_options(args).bounds_posed else LoadOptions):
        flags = " and ".join(option.flag for option in given)
        raise InputError(f"{args.file} is a result, which fixes the system. Drop {flags}.")
    return load_result(args.file)


def name_idle_flags(args: Namespace, problem: Problem) -> None:
    """Say which flags cannot act on this problem. They are no error, so that one script can serve many loops."""
    idle = {
        "conversion": not problem.given_system.Ts and "the system is in continuous time already",
        "solver": problem.time == "discrete" and "discrete time needs no barrier",
        "seed": not problem.uncertainty and "nothing is uncertain",
    }
    for name, cause in idle.items():
        default = OPTIONS[name].default if name in OPTIONS else None
        if cause and getattr(args, name, None) not in (None, default):
            tell(f"--{name} has no effect, since {cause}.")
