"""What a command does with its result: the files, the picture, the page and the report."""

import json
import os
import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

from mptbridge.bridge.saving import (
    check_destination,
    check_page,
    check_picture,
    save,
    write_page,
    write_picture,
    write_sizes,
)
from mptbridge.cli.inputs import input_files
from mptbridge.cli.streams import OutputLost, tell
from mptbridge.errors import InputError
from mptbridge.options import Labels, Outputs, Review, pick
from mptbridge.results.result import Result, Tolerance


def check_outputs(args: Namespace) -> None:
    """Raise now the `InputError` that `deliver` would raise after the search."""
    inputs, asked = input_files(args), Namespace(**pick(vars(args), Outputs, Review, Labels))
    if asked.output is not None:
        check_destination(asked.output, inputs, polyhedra=asked.polyhedra)
    elif asked.polyhedra:
        raise InputError("--polyhedra needs a file to write to. Add -o OUT.mat.")
    if asked.plot is not None:
        check_picture(asked.plot, inputs)
    if asked.report is not None:
        check_page(asked.report, inputs)
    if asked.restricted is not None:
        check_destination(asked.restricted, inputs, is_system=True)
    if (asked.names, asked.units) != (None, None) and asked.plot is None and asked.report is None:
        raise InputError("--names and --units label pictures. Add --plot or --report, or drop them.")
    outputs = list(filter(None, (asked.output, asked.plot, asked.report, asked.restricted)))
    places = [os.path.normcase(os.path.realpath(path)) for path in outputs]
    if twice := [path for path, place in zip(outputs, places, strict=True) if places.count(place) > 1]:
        raise InputError(f"Two outputs are both {twice[0]}. Choose another name for one.")


def deliver(answer: Result | Tolerance, args: Namespace) -> None:
    """Write every output and print the report, once `check_outputs` has passed. None can cost another."""
    result = answer.result if isinstance(answer, Tolerance) else answer
    writers: list[tuple[str | None, Callable[[str], None]]] = [
        (args.output, lambda path: save(path, result, polyhedra=args.polyhedra))
    ]
    if isinstance(answer, Tolerance):
        writers += [(args.plot, lambda path: write_sizes(path, answer))]
    else:
        writers += [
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
        _print_report(answer, args)
    if failure:
        raise failure


def _write_restricted(result: Result, path: str) -> None:
    if result.certified:
        save(path, result.restricted())
    else:
        stale = " The file of that name is from an earlier run." * Path(path).exists()
        tell(f"Nothing is certified, so {path} is not written.{stale}")


def _print_report(answer: Result | Tolerance, args: Namespace) -> None:
    try:
        print(json.dumps(answer.summary(), indent=2) if args.json else answer, flush=True)
    except OutputLost as error:
        if not isinstance(error.__cause__, BrokenPipeError):  # whoever closed the pipe wants no more
            print(answer, file=sys.stderr)
        raise
