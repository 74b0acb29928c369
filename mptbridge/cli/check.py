"""The command `check`, of a result file or of a set of the user's own."""

import json
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable
from typing import Any

from mptbridge import api
from mptbridge.bridge.native.results import DamagedResult, load_result
from mptbridge.bridge.plants_and_sets import read_union
from mptbridge.bridge.saving import check_destination, save
from mptbridge.checker.verdict import Verdict
from mptbridge.cli.inputs import input_files, load_source, name_idle_flags, read_options
from mptbridge.errors import InputError
from mptbridge.model.forms import System
from mptbridge.model.posing import pose
from mptbridge.options import Loading, Outputs, ProblemOptions, changed
from mptbridge.questions.given_set import check_own_set
from mptbridge.questions.subject import FACTS, Subject
from mptbridge.results.report import check_lines
from mptbridge.results.result import Result, run_summary

_ANSWERS = ("initial_safe", "converges", "settling_time")


def check(args: Namespace) -> int:
    passes, _ = judge(args, load_source)
    return 0 if passes else 1


def judge(args: Namespace, load: Callable[[Namespace], System]) -> tuple[bool, dict[str, Any]]:
    """Print the verdict. Returns whether the set or the result passes, and the figures of `--json`."""
    passes, figures = _judge_result(args) if args.set is None else _judge_own_set(args, load)
    print(json.dumps(figures, indent=2) if args.json else figures["report"])
    return passes, figures


def _judge_own_set(args: Namespace, load: Callable[[Namespace], System]) -> tuple[bool, dict[str, Any]]:
    if args.output is not None:
        check_destination(args.output, input_files(args))
    problem = pose(load(args), **read_options(args, ProblemOptions))
    name_idle_flags(args, problem)
    given = check_own_set(problem, read_union(args.set))
    if args.output is not None and given.review:
        save(args.output, Result(given.review))
    elif args.output is not None:
        print(
            f"mptbridge: The set is not proven invariant, so {args.output} is not written.", file=sys.stderr
        )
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
