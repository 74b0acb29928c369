"""What a command does with its result: the files, the picture, the page and the report."""

import json
import os
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from mptbridge.cli.options import problem_files
from mptbridge.cli.streams import OutputLost
from mptbridge.errors import InputError

if TYPE_CHECKING:
    from mptbridge.results.result import Result


def add_label_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--names", metavar="A,B,...", help="for pictures: of the states, and then optionally of the inputs")
    add("--units", metavar="A,B,...", help="their units")


def add_review_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--report", metavar="PAGE.html", help="also write a review page, which holds the certificate")
    add("--restricted", metavar="OUT.mat", help="also write the controller, cut down to the set")
    add_label_options(parser)
    parser.set_defaults(command=None)  # the words that were typed, which the page repeats


def check_outputs(args: Namespace, inputs: Iterable[str | None]) -> None:
    """`inputs` are files that must not be written over."""
    from mptbridge.bridge.writers.review import check_page, check_picture
    from mptbridge.bridge.writers.saving import check_destination

    inputs = [*inputs, *problem_files(args)]
    if args.output is not None:
        check_destination(args.output, inputs, polyhedra=args.polyhedra)
    elif args.polyhedra:
        raise InputError("--polyhedra needs a file to write to. Add -o OUT.mat.")
    if args.plot is not None:
        check_picture(args.plot, inputs)
    if args.report is not None:
        check_page(args.report, inputs)
    if args.restricted is not None:
        check_destination(args.restricted, inputs, is_system=True)
    if (args.names, args.units) != (None, None) and args.plot is None and args.report is None:
        raise InputError("--names and --units label pictures. Add --plot or --report, or drop them.")
    outputs = [path for path in (args.output, args.plot, args.report, args.restricted) if path is not None]
    places = [os.path.normcase(os.path.realpath(path)) for path in outputs]
    if twice := [path for path, place in zip(outputs, places, strict=True) if places.count(place) > 1]:
        raise InputError(f"Two outputs are both {twice[0]}. Choose another name for one.")


def deliver(result: "Result", args: Namespace) -> None:
    """Write every output and print the report, once `check_outputs` has passed. None can cost another."""
    from mptbridge.bridge.writers.review import write_page, write_picture
    from mptbridge.bridge.writers.saving import save

    writers: list[tuple[str | None, Callable[[str], None]]] = [
        (args.output, lambda path: save(path, result, polyhedra=args.polyhedra)),
        (args.restricted, lambda path: _write_restricted(result, path)),
        (args.plot, lambda path: write_picture(path, result, args.names, args.units)),
        (args.report, lambda path: write_page(path, result, args.names, args.units, args.command)),
    ]
    failure = None
    try:
        for path, write in writers:
            try:
                if path is not None:
                    write(path)
            except (Exception, KeyboardInterrupt) as error:
                failure = error
    finally:
        _print_report(result, args)
    if failure:
        raise failure


def _write_restricted(result: "Result", path: str) -> None:
    from mptbridge.bridge.writers.saving import save

    if result.certified:
        save(path, result.restricted())
    else:
        stale = " The file of that name is from an earlier run." * Path(path).exists()
        print(f"mptbridge: Nothing is certified, so {path} is not written.{stale}", file=sys.stderr)


def _print_report(result: "Result", args: Namespace) -> None:
    try:
        print(json.dumps(result.summary(), indent=2) if args.json else result, flush=True)
    except OutputLost as error:
        if not isinstance(error.__cause__, BrokenPipeError):  # whoever closed the pipe wants no more
            print(result, file=sys.stderr)
        raise
