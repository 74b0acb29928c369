"""Repeat the proofs in a result file, or test whether a set of your own is invariant."""

import json
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from dataclasses import fields
from typing import TYPE_CHECKING, Any

from mptbridge.cli.options import add_problem_options, problem_files, problem_options
from mptbridge.cli.source import add_loading_flags, load_source, source_files
from mptbridge.errors import InputError

if TYPE_CHECKING:
    from mptbridge.checker.verdict import Verdict
    from mptbridge.model.forms import System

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
    from mptbridge.questions.invariance import blank_result
    from mptbridge.results.report import SUBJECT, leaving_line, subject_lines
    from mptbridge.results.result import run_summary

    problem = pose(system, **problem_options(args))
    verdict = check_own_set(problem, read_union(args.set))
    subject = {name: getattr(blank_result(problem, "given"), name) for name in SUBJECT}
    about, run = subject["dynamics"], run_summary(verdict.counterexample)
    if verdict:
        lines = [f"The set is invariant for {about}, and keeps the limits.", *_guarantees(verdict)]
    elif run:
        leaves = leaving_line(
            run, "leaves the set or the domain, or breaks a limit,", sampled=problem.time == "discrete"
        )
        lines = [f"The set is NOT invariant for {about}.", leaves]
    else:
        lines = [
            f"UNDECIDED for {about}: the proof fails, and no state was seen to leave.",
            f"It fails because {verdict.reason}.",
        ]
        lines += ["In continuous time, the flow must point strictly into each polytope by itself."] * (
            problem.time == "continuous"
        )
    if args.output is not None and verdict.result:
        save(args.output, verdict.result)
    elif args.output is not None:
        print(
            f"mptbridge: The set is not proven invariant, so {args.output} is not written.", file=sys.stderr
        )
    report = "\n  ".join([*lines, *subject_lines(subject)])
    return (
        _figures(verdict)
        | {"invariant": verdict.invariant, "counterexample": run, "report": report, "passes": bool(verdict)}
        | subject
    )


def judge_result(args: Namespace) -> dict[str, Any]:
    """The figures of `--json`, and whether the result `passes`: its proofs hold, and any initial states are safe."""
    from mptbridge.api import check
    from mptbridge.bridge.native.results import DamagedResult, load_result
    from mptbridge.results.report import SUBJECT, answer_lines, initial_verdict, subject_lines

    _refuse_set_options(args)
    try:
        result = load_result(args.file)
    except DamagedResult:  # which `check` turns into a verdict
        result = None
    verdict = check(result or args.file)
    subject = {name: getattr(result, name, None) for name in SUBJECT}
    if result and verdict:
        summary = result.summary()
        lines = [*initial_verdict(summary), f"The certificate holds for {result.dynamics}."]
        lines += [*_guarantees(verdict), *answer_lines(summary)]
    else:
        lines = [f"The certificate fails: {verdict.reason}."]
    report = "\n  ".join([*lines, *(subject_lines(subject) if result else ())])
    answers = {name: getattr(result, name) if verdict else None for name in _ANSWERS}
    passes = bool(verdict and result and result._passes)
    return _figures(verdict) | answers | {"report": report, "passes": passes} | subject


def _refuse_set_options(args: Namespace) -> None:
    _add_set_options(parser := ArgumentParser())
    for name, default in vars(parser.parse_args([])).items():
        if getattr(args, name) != default:
            raise InputError(
                f"--{name.replace('_', '-')} is for a set of your own, and a result fixes its problem. Drop it, "
                "or give a system and then the set's file."
            )


def _figures(verdict: "Verdict") -> dict[str, Any]:
    from mptbridge.checker.verdict import Verdict

    return {entry.name: getattr(verdict, entry.name) for entry in fields(Verdict)}


def _guarantees(verdict: "Verdict") -> Iterator[str]:
    from mptbridge.results.report import guarantee_lines

    yield from guarantee_lines(verdict)
    if verdict.margin is not None:
        yield f"Inward margin {verdict.margin:.3g}."
