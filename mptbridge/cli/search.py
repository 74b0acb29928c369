"""The commands that prove: `verify` on one file or several, `tolerance`, `engine` and `check`."""

import json
import shutil
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import count
from time import monotonic
from typing import TYPE_CHECKING, Any

from mptbridge import api
from mptbridge.api import Request, loading_within
from mptbridge.bridge.native.results import DamagedResult, load_result
from mptbridge.bridge.plants_and_sets import read_union
from mptbridge.bridge.saving import check_destination, save
from mptbridge.checker.verdict import Verdict
from mptbridge.cli.commands import TAKES
from mptbridge.cli.inputs import input_files, load_source, name_idle_flags, read_options, source_options
from mptbridge.cli.outputs import check_outputs, deliver
from mptbridge.cli.streams import tell
from mptbridge.clock import Progress
from mptbridge.errors import InputError
from mptbridge.model.forms import System
from mptbridge.model.posing import pose
from mptbridge.options import Batch, Loading, Outputs, ProblemOptions, VerifyOptions, changed, pick, rows
from mptbridge.questions.own_set import check_own_set
from mptbridge.questions.subject import FACTS, Subject
from mptbridge.results.report import check_lines
from mptbridge.results.result import Result, Tolerance, require_restrictable, run_summary
from mptbridge.results.scene import Labels

if TYPE_CHECKING:
    from mptbridge.batch.table import Row, Table

Loader = Callable[[Namespace], System]
_ANSWERS = ("initial_safe", "converges", "settling_time")


def verify(args: Namespace) -> int:
    if args.more or changed(vars(args), Batch):
        return _verify_files(args)
    check_outputs(args)
    result = find_set(args, load_source)
    deliver(result, args)
    return 0 if result._passes else 1


def tolerance(args: Namespace) -> int:
    check_outputs(args)
    found = find_tolerance(args, load_source)
    deliver(found, args)
    return 0 if found else 1


def find_set(args: Namespace, load: Loader) -> Result:
    request = _request(args, load)
    # So that an output which cannot be made costs no search.
    Labels.of(request.problem.given_system, args.names, args.units)
    if args.restricted is not None:
        require_restrictable(request.problem)
    with _progress_display(quiet=args.quiet) as progress:
        return request.verify(progress)


def find_tolerance(args: Namespace, load: Loader) -> Tolerance:
    request = _request(args, load)
    with _progress_display(quiet=args.quiet) as progress:
        return request.tolerance(progress)


def _request(args: Namespace, load: Loader) -> Request:
    start = monotonic()
    with loading_within(args.time_limit):
        request = Request.of(load(args), read_options(args, VerifyOptions), start)
    name_idle_flags(args, request.problem)
    return request


@contextmanager
def _progress_display(*, quiet: bool) -> Iterator[Callable[[Progress], None] | None]:
    """On standard error: one live line on a terminal, and plain lines otherwise."""
    live = sys.stderr.isatty()
    shown_at, shown_share, width = -1.0, 0.0, 0

    def show(progress: Progress) -> None:
        nonlocal shown_at, shown_share, width
        if progress.seconds - shown_at < (0.05 if live else 1.0) and progress.share == shown_share:
            return
        shown_at, shown_share = progress.seconds, progress.share
        line = f"{progress.seconds:6.1f} s  {progress.phase}: {progress.cells:,} cells, {progress.share:.1%} certified"
        if live:
            line = line[: shutil.get_terminal_size().columns - 1].ljust(width)
            width = len(line)
        print(f"\r{line}" if live else line, end="" if live else "\n", file=sys.stderr, flush=True)

    try:
        yield None if quiet else show
    finally:
        if width:
            print(f"\r{' ' * width}\r", end="", file=sys.stderr, flush=True)


def _verify_files(args: Namespace) -> int:
    from mptbridge.batch.running import named

    for option in changed(vars(args), *TAKES["verify"]):
        if option not in rows(*TAKES["verify_all"]):
            raise InputError(
                f"{option.flag} is for one file, and not for a table. Keep the results with --folder, and give one "
                "of them to `mptbridge report` or `mptbridge plot`."
            )
    files = named([args.file, *args.more])
    table = verify_sources(files, lambda file: load_source(Namespace(**vars(args) | {"file": file})), args)
    return max(row._failure_code or int(not row._passes) for row in table.rows)


def verify_sources(sources: list[tuple[str, str]], read: Callable[[str], System], args: Namespace) -> "Table":
    """Verify what `read` gives for each pair of a name and a source, and print the table."""
    from mptbridge.batch.running import run_all

    done = count(1)

    def show(row: "Row") -> None:
        print(f"{next(done)} of {len(sources)} done: {row.name}", file=sys.stderr, flush=True)

    options, place = read_options(args, VerifyOptions), pick(vars(args), Batch)
    table = run_all(sources, read, options, None if args.quiet else show, **place)
    print(json.dumps(table.summary(), indent=2) if args.json else table, flush=True)
    return table


def engine(args: Namespace) -> int:
    from mptbridge.bridge.engine import Matlab, check_variable_name
    from mptbridge.bridge.engine_link import HOW_TO_SHARE, pick_session

    target = f"{args.variable[:59]}_set" if args.put is None else args.put
    for name in (args.variable, target, args.variable if args.plant is None else args.plant):
        check_variable_name(name)
    if target in (args.variable, args.plant):
        raise InputError(f"{target} is also an input. Choose another name with --put.")
    check_outputs(args)
    session = pick_session(args.session)
    if session is None and args.statements is None:
        raise InputError(
            f"No MATLAB is shared, and a new one would have no {args.variable}. "
            f"{HOW_TO_SHARE}, or give the code that makes it with --run."
        )
    if session is None and args.put is not None:
        raise InputError("No MATLAB is shared, so --put would be lost when this one closes. Use -o instead.")
    with Matlab(session, timeout=args.timeout) as matlab:
        if args.statements is not None:
            matlab.run(args.statements)
        result = find_set(args, lambda _: matlab._load_with(args.variable, source_options(args)))
        try:
            deliver(result, args)
        finally:
            # A MATLAB that was started here closes next, and its workspace with it.
            if session is not None:
                matlab.put(target, result)
                if not args.quiet:
                    print(f"The set is {target} in {session}.", file=sys.stderr)
    return 0 if result._passes else 1


def check(args: Namespace) -> int:
    passes, _ = judge(args, load_source)
    return 0 if passes else 1


def judge(args: Namespace, load: Loader) -> tuple[bool, dict[str, Any]]:
    """Print the verdict. Returns whether the set or the result passes, and the figures of `--json`."""
    passes, figures = _judge_result(args) if args.set is None else _judge_own_set(args, load)
    print(json.dumps(figures, indent=2) if args.json else figures["report"])
    return passes, figures


def _judge_own_set(args: Namespace, load: Loader) -> tuple[bool, dict[str, Any]]:
    if args.output is not None:
        check_destination(args.output, input_files(args))
    problem = pose(load(args), **read_options(args, ProblemOptions))
    name_idle_flags(args, problem)
    given = check_own_set(problem, read_union(args.set))
    if args.output is not None and given.review:
        save(args.output, Result(given.review))
    elif args.output is not None:
        tell(f"The set is not proven invariant, so {args.output} is not written.")
    answers = {"invariant": given.invariant, "counterexample": run_summary(given.counterexample)}
    return bool(given.verdict), _figures(given.verdict, given.subject, given.lines()) | answers


def _judge_result(args: Namespace) -> tuple[bool, dict[str, Any]]:
    """A result passes if its proofs hold, and any initial states are safe."""
    if given := changed(vars(args), Loading, ProblemOptions, Outputs):
        raise InputError(
            f"{given[0].flag} is for a set of your own, and a result fixes its problem. Drop it, "
            "or give a system and then the set's file."
        )
    try:
        result = load_result(args.file)
    except DamagedResult:  # which `api.check` turns into a verdict
        result = None
    verdict, review = api.check(result or args.file), result._review.confirmed if result else None
    figures = _figures(verdict, review.subject if review else None, check_lines(review, verdict))
    answers = {name: getattr(Result(review), name) if review and verdict else None for name in _ANSWERS}
    return bool(verdict and review and review.passes), figures | answers


def _figures(verdict: Verdict, subject: Subject | None, lines: Iterable[str]) -> dict[str, Any]:
    facts = {name: getattr(subject, name, None) for name in FACTS}
    return vars(verdict) | {"report": "\n  ".join(lines)} | facts
