"""Repeat the proofs in a result file, or test whether a set of your own is invariant."""

import json
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from mptbridge.cli.options import add_problem_options, problem_files, problem_options
from mptbridge.cli.source import add_loading_flags, load_source, source_files
from mptbridge.errors import InputError

if TYPE_CHECKING:
    from mptbridge.checker.verdict import Verdict
    from mptbridge.model.forms import System
    from mptbridge.questions.subject import Subject

_ANSWERS = ("initial_safe", "converges", "settling_time")


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "file",
        metavar="FILE",
        help="a .mat file that `verify -o` wrote; or with SET, a controller or a problem",
    )
    add(
        "set",
        metavar="SET",
        nargs="?",
        help="a .mat file with a polyhedron or a union; the flags below are for it",
    )
    add("--json", action="store_true", help="print the verdict and what it is about as JSON")
    _add_set_options(parser)


def _add_set_options(parser: ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", metavar="OUT", help="write the result, if the set is proven invariant"
    )
    add_problem_options(parser)
    add_loading_flags(parser)


def run(args: Namespace) -> int:
    figures = judge_result(args) if args.set is None else judge_own_set(load_system(args), args)
    passes = figures.pop("passes")
    print(json.dumps(figures, indent=2) if args.json else figures["report"])
    return 0 if passes else 1


def load_system(args: Namespace) -> "System":
    if args.output is not None:
        from mptbridge.bridge.output import split_variable
        from mptbridge.bridge.writers.saving import check_destination

        check_destination(
            args.output, [*source_files(args), *problem_files(args), split_variable(args.set)[0]]
        )
    return load_source(args)


def judge_own_set(system: "System", args: Namespace) -> dict[str, Any]:
    """Write any output. Returns the figures of `--json`, and whether the set `passes`."""
    from mptbridge.bridge.safe_set import read_union
    from mptbridge.bridge.writers.saving import save
    from mptbridge.model.posing import pose
    from mptbridge.questions.given_set import check_own_set
    from mptbridge.results.result import Result, run_summary

    given = check_own_set(pose(system, **problem_options(args)), read_union(args.set))
    if args.output is not None and given.review:
        save(args.output, Result(given.review))
    elif args.output is not None:
        print(
            f"mptbridge: The set is not proven invariant, so {args.output} is not written.", file=sys.stderr
        )
    answers = {"invariant": given.invariant, "counterexample": run_summary(given.counterexample)}
    return _figures(given.verdict, given.subject, given.lines()) | answers | {"passes": bool(given.verdict)}


def judge_result(args: Namespace) -> dict[str, Any]:
    """The figures of `--json`, and whether the result `passes`: its proofs hold, and any initial states are safe."""
    from mptbridge.api import check
    from mptbridge.bridge.native.results import DamagedResult, load_result
    from mptbridge.results.report import check_lines

    _refuse_set_options(args)
    try:
        result = load_result(args.file)
    except DamagedResult:  # which `check` turns into a verdict
        result = None
    verdict, review = check(result or args.file), result._review if result else None
    figures = _figures(verdict, review.subject if review else None, check_lines(review, verdict))
    answers = {name: getattr(result, name) if verdict else None for name in _ANSWERS}
    return figures | answers | {"passes": bool(verdict and review and review.passes)}


def _refuse_set_options(args: Namespace) -> None:
    _add_set_options(parser := ArgumentParser())
    for name, default in vars(parser.parse_args([])).items():
        if getattr(args, name) != default:
            raise InputError(
                f"--{name.replace('_', '-')} is for a set of your own, and a result fixes its problem. Drop it, "
                "or give a system and then the set's file."
            )


def _figures(verdict: "Verdict", subject: "Subject | None", lines: Iterable[str]) -> dict[str, Any]:
    from mptbridge.questions.subject import FACTS

    facts = {name: getattr(subject, name, None) for name in FACTS}
    return vars(verdict) | {"report": "\n  ".join(lines)} | facts
