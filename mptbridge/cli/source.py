"""The flags that say what to load, and loading by them."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from mptbridge.cli.options import number_list
from mptbridge.errors import InputError

if TYPE_CHECKING:
    from mptbridge.bridge.importers.interface import Options
    from mptbridge.model.forms import System
    from mptbridge.results.result import Result

_FLAGS = ("var", "plant", "ts", "saturate", "activation", "table")


def add_source_options(
    parser: ArgumentParser, content: str = "a controller or a plain problem", *, bounds: bool = False
) -> None:
    """`bounds` adds --lower and --upper, for a command that poses no problem."""
    parser.add_argument("file", metavar="FILE", help=f"{content}: a .mat file, exported code or a network")
    add_loading_flags(parser)
    if bounds:
        add = parser.add_argument
        add(
            "--lower", type=number_list, metavar="X1,X2,...", help="lower state bounds, which a network needs"
        )
        add("--upper", type=number_list, metavar="X1,X2,...", help="upper state bounds")
        parser.set_defaults(bounds_posed=False)


def add_loading_flags(parser: ArgumentParser, *, live: bool = False) -> None:
    """`live` is for variables of a running MATLAB, in place of files."""
    add = parser.add_argument_group("loading").add_argument
    if live:
        add("--plant", metavar="VAR", help="the variable that holds a plant, in place of the stored one")
    else:
        add("--var", metavar="NAME", help="the controller to use, if the file has several")
        add("--plant", metavar="FILE", help="a .mat file with the plant, in place of any stored one")
    add(
        "--ts",
        type=float,
        metavar="SECONDS",
        help="the sampling time; a continuous-time plant is sampled at it",
    )
    add("--saturate", metavar="RANGES", help="clip the law's value: half-widths or ranges, as 0.5,-1:2")
    add("--activation", metavar="NAME", help="for weights that do not name it: relu, or leaky-relu:SLOPE")
    add("--table", metavar="H,K,F,G", help="the cells, fields or columns that hold H x <= K and F x + G")
    add("--first-match", action="store_true", help="where a table's regions overlap, the first acts")


def source_options(args: Namespace) -> "Options":
    from mptbridge.bridge.importers.interface import Options

    given = {name: getattr(args, name, None) for name in (*_FLAGS, "lower", "upper", "noise")}
    return Options(**given, first_match=args.first_match, bounds_posed=getattr(args, "bounds_posed", True))


def source_files(args: Namespace) -> list[str | None]:
    """What no output may replace."""
    return [args.file, args.plant]


def load_source(args: Namespace) -> "System":
    from mptbridge.bridge.loading import load_with

    return load_with(args.file, source_options(args))


def stored_result(args: Namespace) -> "Result | None":
    """The result in the file, or None if it holds anything else."""
    from mptbridge.bridge.native.problem import is_result
    from mptbridge.bridge.native.results import load_result
    from mptbridge.bridge.source import open_source

    if not is_result(open_source(args.file, args.var).variables):
        return None
    flags = _FLAGS if getattr(args, "bounds_posed", True) else (*_FLAGS, "lower", "upper")
    if given := [f"--{name}" for name in flags if getattr(args, name) is not None]:
        raise InputError(f"{args.file} is a result, which fixes the system. Drop {' and '.join(given)}.")
    return load_result(args.file)
