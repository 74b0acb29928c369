"""The command `simulate`."""

import sys
from argparse import Namespace

from mptbridge.api import choose_problem
from mptbridge.bridge.paths import atomic_path, check_output
from mptbridge.cli.inputs import input_files, load_source, name_idle_flags, read_options, stored_result
from mptbridge.errors import InputError
from mptbridge.options import ProblemOptions
from mptbridge.simulation.accurate import Trajectory
from mptbridge.simulation.requests import csv_lines, delay_hint, read_replay, trajectories


def simulate(args: Namespace) -> int:
    if args.output is not None:
        check_output(args.output, input_files(args))
        if args.output.lower().endswith((".mat", ".m")):
            raise InputError(f"The output is CSV text, and {args.output} is a MATLAB name. End it in .csv.")
    problem = choose_problem(stored_result(args) or load_source(args), read_options(args, ProblemOptions))
    name_idle_flags(args, problem)
    n, seed = problem.system.states, args.seed or 0
    for start in args.starts:
        if len(start) != n:
            raise InputError(
                f"--from is {_listed(start)}. Give one number for each of the {n} states.{delay_hint(problem)}"
            )
    replay = None if args.replay is None else read_replay(args.replay)
    paths = trajectories(
        problem, args.starts, args.duration, args.steps, seed=seed, worst_case=args.worst_case, replay=replay
    )
    if args.output is None:
        sys.stdout.writelines(csv_lines(paths))
        sys.stdout.flush()
    else:
        with atomic_path(args.output) as temporary, temporary.open("w", encoding="ascii") as stream:
            stream.writelines(csv_lines(paths))
    lines = [f"Simulated {problem.describe()}."]
    if names := problem.uncertainty_names:
        how = "as replayed" if replay else "the worst found" if args.worst_case else f"random, seed {seed}"
        lines.append(f"  With {'; '.join(names)}." + f" Values: {how}." * bool(problem.uncertainty))
    lines += [
        f"  From {_listed(s)}: {_fate(p, problem.loop.Ts)}." for s, p in zip(args.starts, paths, strict=True)
    ]
    lines += [f"  {caveat}" for caveat in problem.caveats]
    print("\n".join(lines), file=sys.stderr if args.output is None else sys.stdout)
    return 0


def _fate(path: Trajectory, Ts: float) -> str:
    when = f"step {len(path.t) - 1} (t = {path.t[-1]:.6g})" if Ts else f"t = {path.t[-1]:.6g}"
    if path.outcome == "leaves":
        return f"leaves the domain at {when}" if len(path.t) > 1 else "starts outside the domain"
    if path.outcome == "diverges":
        return f"diverges; stopped at {when}"
    return f"stays in the domain up to {when}, where the run ends"


def _listed(state: list[float]) -> str:
    return f"[{', '.join(f'{value:.9g}' for value in state)}]"
