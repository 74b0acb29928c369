"""Simulate the closed loop from given states, as CSV."""

import sys
from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from mptbridge.cli.options import add_problem_options, number_list, problem_files, problem_options
from mptbridge.cli.source import add_source_options, load_source, source_files, stored_result
from mptbridge.errors import InputError

if TYPE_CHECKING:
    from mptbridge.simulation.accurate import Trajectory


def configure(parser: ArgumentParser) -> None:
    add_source_options(parser, "an MPT controller, a plain problem or a result")
    add = parser.add_argument
    add(
        "--from",
        dest="starts",
        type=number_list,
        action="append",
        required=True,
        metavar="X1,X2,...",
        help="a start; repeat it for more",
    )
    add("--duration", type=float, metavar="T", help="default: until it settles or leaves, within a limit")
    add("--steps", type=int, metavar="K", help="the duration in steps, in discrete time")
    add("-o", "--output", metavar="OUT.csv", help="default: standard output")
    add_problem_options(parser)
    add = parser.add_mutually_exclusive_group().add_argument
    add("--seed", type=int, default=0, metavar="K", help="for random values of the uncertainty (default: 0)")
    add("--worst-case", action="store_true", help="extreme values that seem to drive the state out soonest")
    add("--replay", metavar="IN.csv", help="the values in a table like the one that this command writes")


def run(args: Namespace) -> int:
    from mptbridge.api import choose_problem
    from mptbridge.bridge.output import atomic_path, check_output
    from mptbridge.simulation.requests import delay_hint, trajectories
    from mptbridge.simulation.table import csv_lines, read_replay

    if args.output is not None:
        check_output(args.output, [*source_files(args), *problem_files(args), args.replay])
        if args.output.lower().endswith((".mat", ".m")):
            raise InputError(f"The output is CSV text, and {args.output} is a MATLAB name. End it in .csv.")
    problem = choose_problem(stored_result(args) or load_source(args), **problem_options(args))
    n = problem.system.states
    for start in args.starts:
        if len(start) != n:
            raise InputError(
                f"--from is {_listed(start)}. Give one number for each of the {n} states.{delay_hint(problem)}"
            )
    replay = None if args.replay is None else read_replay(args.replay)
    paths = trajectories(
        problem,
        args.starts,
        args.duration,
        args.steps,
        seed=args.seed,
        worst_case=args.worst_case,
        replay=replay,
    )
    if args.output is None:
        sys.stdout.writelines(csv_lines(paths))
        sys.stdout.flush()
    else:
        with atomic_path(args.output) as temporary, temporary.open("w", encoding="ascii") as stream:
            stream.writelines(csv_lines(paths))
    lines = [f"Simulated {problem.describe()}."]
    if names := problem.uncertainty_names:
        how = (
            "as replayed" if replay else "the worst found" if args.worst_case else f"random, seed {args.seed}"
        )
        lines.append(f"  With {'; '.join(names)}." + f" Values: {how}." * bool(problem.uncertainty))
    lines += [
        f"  From {_listed(s)}: {_fate(p, problem.loop.Ts)}." for s, p in zip(args.starts, paths, strict=True)
    ]
    lines += [f"  {caveat}" for caveat in problem.caveats]
    print("\n".join(lines), file=sys.stderr if args.output is None else sys.stdout)
    return 0


def _fate(path: "Trajectory", Ts: float) -> str:
    when = f"step {len(path.t) - 1} (t = {path.t[-1]:.6g})" if Ts else f"t = {path.t[-1]:.6g}"
    if path.outcome == "leaves":
        return f"leaves the domain at {when}" if len(path.t) > 1 else "starts outside the domain"
    if path.outcome == "diverges":
        return f"diverges; stopped at {when}"
    return f"stays in the domain up to {when}, where the run ends"


def _listed(state: list[float]) -> str:
    return f"[{', '.join(f'{value:.9g}' for value in state)}]"
