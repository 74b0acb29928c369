"""Find and certify an invariant set."""

import json
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable
from time import monotonic
from typing import TYPE_CHECKING

from mptbridge.cli.options import add_search_options, add_source_options, search_options
from mptbridge.cli.plot import check_picture
from mptbridge.errors import InputError

if TYPE_CHECKING:
    from mptbridge.certificate.result import Result
    from mptbridge.systems.forms import System


def configure(parser: ArgumentParser) -> None:
    add_source_options(parser)
    add_search_options(parser)


def run(args: Namespace) -> int:
    return 0 if verify_file(args).certified else 1


def verify_file(args: Namespace) -> "Result":
    """Loading counts towards the time limit."""
    start = monotonic()
    from mptbridge.bridge.loading import load

    check_outputs(args, [args.file, args.plant])
    system = load(args.file, var=args.var, plant=args.plant)
    if args.time_limit > 0:
        args.time_limit = max(args.time_limit - (monotonic() - start), 1e-6)
    return verify_and_report(system, args)


def check_outputs(args: Namespace, inputs: Iterable[str | None]) -> None:
    """`inputs` are files that must not be written over."""
    from mptbridge.bridge.saving import check_destination

    inputs = [*inputs, args.safe_set]
    if args.output is not None:
        check_destination(args.output, inputs, polyhedra=args.polyhedra)
    elif args.polyhedra:
        raise InputError("--polyhedra needs a file to write to. Add -o OUT.mat.")
    if args.plot is not None:
        check_picture(args.plot, inputs)


def verify_and_report(system: "System", args: Namespace) -> "Result":
    """Do what the search options ask for, once `check_outputs` has passed."""
    from mptbridge.bridge.saving import save
    from mptbridge.cli.progress import progress_display
    from mptbridge.verification import verify

    with progress_display(quiet=args.quiet) as progress:
        result = verify(system, progress=progress, **search_options(args))
    if args.output is not None:
        save(args.output, result, polyhedra=args.polyhedra)
    try:
        if args.plot is not None:
            from mptbridge.plotting.figure import write

            write(args.plot, result)
    finally:  # A picture that fails must not cost the report, nor a closed pipe the picture.
        print(json.dumps(result.summary(), indent=2) if args.json else result)
    return result
