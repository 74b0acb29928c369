"""Find how many times its uncertainty a loop can take."""

import json
from argparse import ArgumentParser, Namespace
from contextlib import ExitStack
from typing import TYPE_CHECKING

from mptbridge.cli.options import add_search_options, search_options
from mptbridge.cli.progress import progress_display
from mptbridge.cli.source import add_source_options
from mptbridge.cli.verify import load_system

if TYPE_CHECKING:
    from mptbridge.model.forms import System
    from mptbridge.results.result import Tolerance


def configure(parser: ArgumentParser) -> None:
    add_source_options(parser)
    add_search_options(parser, settle=False)
    parser.set_defaults(report=None, restricted=None, names=None, units=None)
    parser.epilog = (
        "-o writes the result for the largest multiple, and --plot the set's volume against the multiple. "
        "The exit code is 0 if any multiple above 0 is proven, even one below 1."
    )


def run(args: Namespace) -> int:
    found = find_tolerance(load_system(args), args)
    deliver(found, args)
    return 0 if found else 1


def find_tolerance(system: "System", args: Namespace) -> "Tolerance":
    from mptbridge.api import tolerance

    with progress_display(quiet=args.quiet) as progress:
        return tolerance(system, progress=progress, **search_options(args))


def deliver(found: "Tolerance", args: Namespace) -> None:
    """No output can cost another."""
    from mptbridge.bridge.writers.review import write_sizes
    from mptbridge.bridge.writers.saving import save

    with ExitStack() as afterwards:
        afterwards.callback(print, json.dumps(found.summary(), indent=2) if args.json else found, flush=True)
        if args.plot is not None:
            afterwards.callback(write_sizes, args.plot, found)
        if args.output is not None:
            save(args.output, found.result, polyhedra=args.polyhedra)
