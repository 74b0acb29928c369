"""`verify` on several files."""

import json
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from itertools import count
from typing import TYPE_CHECKING

from mptbridge.cli.options import search_options
from mptbridge.cli.source import load_source
from mptbridge.errors import InputError

if TYPE_CHECKING:
    from mptbridge.batch.table import Row, Table
    from mptbridge.model.forms import System

_FOR_ONE_FILE = ("output", "polyhedra", "plot", "report", "restricted", "names", "units")


def add_batch_options(parser: ArgumentParser) -> None:
    parser.add_argument("more", nargs="*", default=[], metavar="FILE", help="further files, for one table")
    add = parser.add_argument_group("several files").add_argument
    add("--folder", metavar="DIR", help="keep each result there; a rerun skips those that are done")
    add("--workers", type=int, metavar="N", help="local processes (default: one for each core)")
    add("--cluster", metavar="ADDRESS", help="a Dask scheduler, in place of local processes")


def is_batch(args: Namespace) -> bool:
    return bool(args.more) or (args.folder, args.workers, args.cluster) != (None, None, None)


def run_batch(args: Namespace) -> int:
    if given := [name for name in _FOR_ONE_FILE if getattr(args, name) not in (None, False)]:
        raise InputError(
            f"--{given[0]} is for one file, and not for a table. Keep the results with --folder, and give one "
            "of them to `mptbridge report` or `mptbridge plot`."
        )
    from mptbridge.batch.running import named

    files = named([args.file, *args.more])
    table = verify_sources(files, lambda file: load_source(Namespace(**vars(args) | {"file": file})), args)
    return max(row._failure_code or int(not row._passes) for row in table.rows)


def verify_sources(
    sources: list[tuple[str, str]], read: Callable[[str], "System"], args: Namespace
) -> "Table":
    """Verify what `read` gives for each pair of a name and a source, and print the table."""
    from mptbridge.batch.running import run_all

    done = count(1)

    def show(row: "Row") -> None:
        print(f"{next(done)} of {len(sources)} done: {row.name}", file=sys.stderr, flush=True)

    table = run_all(
        sources,
        read,
        search_options(args),
        workers=args.workers,
        cluster=args.cluster,
        folder=args.folder,
        progress=None if args.quiet else show,
    )
    print(json.dumps(table.summary(), indent=2) if args.json else table, flush=True)
    return table
