"""Find and certify an invariant set."""

from argparse import ArgumentParser, Namespace
from time import monotonic
from typing import TYPE_CHECKING

from mptbridge.cli.batch import add_batch_options, is_batch, run_batch
from mptbridge.cli.options import add_search_options, problem_options, search_options
from mptbridge.cli.outputs import add_review_options, check_outputs, deliver
from mptbridge.cli.progress import progress_display
from mptbridge.cli.source import add_source_options, load_source, source_files

if TYPE_CHECKING:
    from mptbridge.model.forms import System
    from mptbridge.results.result import Result


def configure(parser: ArgumentParser) -> None:
    add_source_options(parser)
    add_search_options(parser)
    add_review_options(parser)
    add_batch_options(parser)


def run(args: Namespace) -> int:
    if is_batch(args):
        return run_batch(args)
    result = find_set(load_system(args), args)
    deliver(result, args)
    return 0 if result._passes else 1


def load_system(args: Namespace) -> "System":
    """Loading counts towards the time limit."""
    start = monotonic()
    check_outputs(args, source_files(args))
    system = load_source(args)
    if args.time_limit > 0:
        args.time_limit = max(args.time_limit - (monotonic() - start), 1e-6)
    return system


def find_set(system: "System", args: Namespace) -> "Result":
    from mptbridge.api import verify
    from mptbridge.model.posing import pose
    from mptbridge.questions.invariance import read_plan
    from mptbridge.results.labels import Labels
    from mptbridge.results.restriction import require_restrictable

    Labels.of(system, args.names, args.units)  # so that a wrong number of them costs no search
    if args.restricted is not None:
        time = read_plan(args.method, args.alpha, args.convex, args.solver, args.time)[1]
        require_restrictable(pose(system, **problem_options(args) | {"time": time}))
    with progress_display(quiet=args.quiet) as progress:
        return verify(system, progress=progress, **search_options(args))
