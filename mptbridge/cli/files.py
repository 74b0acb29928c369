"""The commands that read a file and search for nothing: `inspect`, `convert`, `plot`, `report` and `simulate`."""

import json
import sys
from argparse import Namespace
from dataclasses import asdict

from mptbridge import api
from mptbridge.bridge.contents import open_source
from mptbridge.bridge.importers.interface import Item
from mptbridge.bridge.inspection import Summary, inspect_source
from mptbridge.bridge.native.results import load_result
from mptbridge.bridge.paths import atomic_path, check_output
from mptbridge.bridge.saving import check_destination, check_picture, save, write_picture
from mptbridge.cli.inputs import (
    input_files,
    load_source,
    name_idle_flags,
    read_options,
    source_options,
    stored_result,
)
from mptbridge.errors import InputError
from mptbridge.options import ProblemOptions
from mptbridge.questions.answer import list_limits
from mptbridge.results.result import Result
from mptbridge.simulation.accurate import Trajectory
from mptbridge.simulation.requests import csv_lines, delay_hint, read_replay, trajectories

_ARRAYS_SHOWN = 12


def convert(args: Namespace) -> int:
    check_destination(args.output, input_files(args), is_system=True)
    system = load_source(args)
    save(args.output, system)
    lines = [f"Wrote {args.output}. {repr(system).strip('<>')}."]
    if system.limits:
        lines.append(f"Limits: {list_limits(system.limits.names)}.")
    if system.uncertainty:
        lines.append(f"Uncertainty: {'; '.join(system.uncertainty.names())}.")
    print(*lines, *system.origin.caveats, sep="\n  ")
    return 0


def inspect(args: Namespace) -> int:
    if (result := stored_result(args)) is not None:
        return _show_result(result, args)
    source = open_source(args.file, args.var)
    summaries, others = inspect_source(source, source_options(args))
    if args.json:
        rest = {item.name: item.description for item in others}
        print(json.dumps({"controllers": list(map(asdict, summaries)), "others": rest}, indent=2))
    elif summaries or others:
        blocks = [*map(_controller_lines, summaries), *([_other_lines(others)] if others else [])]
        print("\n\n".join("\n".join(lines) for lines in blocks))
    if not summaries:
        raise source.nothing_to_verify()
    if all(summary.obstacle for summary in summaries):
        raise InputError(f"Nothing in {args.file} can be verified as it is. {summaries[0].obstacle}")
    return 0


def _show_result(result: Result, args: Namespace) -> int:
    if args.json:
        print(json.dumps({"controllers": [], "others": {}, "result": result.summary()}, indent=2))
    else:
        version = result._review.format_version
        print(f"Result file of format {version}, as stored. `mptbridge check` repeats its proof.\n{result}")
    return 0


def _controller_lines(summary: Summary) -> list[str]:
    extras = f" (the plant's, then {', '.join(summary.extras)})" if summary.extras else ""
    facts = {
        "also called": ", ".join(summary.aliases) or None,
        "states": summary.states and f"{summary.states}{extras}",
        "inputs": summary.inputs,
        "regions": summary.regions,
        "plant": summary.plant,
        "Ts": None if summary.Ts is None else f"{summary.Ts:g}" + " (continuous time)" * (not summary.Ts),
        "overlaps": None if summary.overlapping is None else "yes" if summary.overlapping else "no",
        "dropped": summary.dropped and f"{summary.dropped} (empty or flat)",
        "verifiable": f"no. {summary.obstacle}" if summary.obstacle else "yes",
        "limits": list_limits(summary.limits) or None,
        "uncertainty": "; ".join(summary.uncertainty) or None,
        "caveats": " ".join(summary.caveats) or None,
        "data": summary.data_hash and f"sha256 {summary.data_hash[:16]}",
    }
    name = "Problem file" if summary.name is None else summary.name
    title = f"{name}: {summary.kind}" if name else summary.kind
    return [title, *(f"  {label:<12}{fact}" for label, fact in facts.items() if fact is not None)]


def _other_lines(items: list[Item]) -> list[str]:
    """Variables of one description share a line, since a workspace can have hundreds."""
    groups: dict[str, list[str]] = {}
    for item in items:
        description = "arrays and text" if item.kind == "array" else item.description
        groups.setdefault(description, []).append(item.name)
    arrays = groups.pop("arrays and text", [])
    if len(arrays) > _ARRAYS_SHOWN:
        arrays[_ARRAYS_SHOWN:] = [f"and {len(arrays) - _ARRAYS_SHOWN} more"]
    groups["arrays and text"] = arrays
    return ["Other variables", *(f"  {what}: {', '.join(names)}" for what, names in groups.items() if names)]


def plot(args: Namespace) -> int:
    check_picture(args.output, [args.file])
    result, states = load_result(args.file), None
    if args.states is not None:
        n = result.system.states
        if len(args.states) != min(n, 2) or not set(args.states) <= set(range(1, n + 1)):
            given = ",".join(f"{state:g}" for state in args.states)
            remedy = (
                f"Give two state numbers from 1 to {n}" if n > 1 else "The system has one state, so drop it"
            )
            raise InputError(f"--states is {given}. {remedy}.")
        states = [int(state) - 1 for state in args.states] if n > 1 else None
    view = {name: getattr(args, name) for name in ("at", "start", "duration", "overview")}
    write_picture(args.output, result, args.names, args.units, states=states, **view)
    print(f"Wrote {args.output}.")
    return 0


def report(args: Namespace) -> int:
    api.report(args.output, args.file, names=args.names, units=args.units)
    print(f"Wrote {args.output}.")
    return 0


def simulate(args: Namespace) -> int:
    if args.output is not None:
        check_output(args.output, input_files(args))
        if args.output.lower().endswith((".mat", ".m")):
            raise InputError(f"The output is CSV text, and {args.output} is a MATLAB name. End it in .csv.")
    problem = api.choose_problem(stored_result(args) or load_source(args), read_options(args, ProblemOptions))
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
    for start, path in zip(args.starts, paths, strict=True):
        lines.append(f"  From {_listed(start)}: {_fate(path, problem.loop.Ts)}.")
    lines += [f"  {each.sentence}" for each in problem.assumptions]
    lines += [f"  {caveat}" for caveat in problem.caveats]
    print("\n".join(lines), file=sys.stderr if args.output is None else sys.stdout)
    return 0


def _fate(path: Trajectory, Ts: float) -> str:
    when = f"step {len(path.t) - 1} (t = {path.t[-1]:.6g})" if Ts else f"t = {path.t[-1]:.6g}"
    if path.beyond_working_range:
        return f"is beyond the box on which the network is listed at {when}. That box is no limit, but ends the run"
    if path.outcome == "leaves":
        return f"leaves the domain at {when}" if len(path.t) > 1 else "starts outside the domain"
    if path.outcome == "diverges":
        return f"diverges; stopped at {when}"
    return f"stays in the domain up to {when}, where the run ends"


def _listed(state: list[float]) -> str:
    return f"[{', '.join(f'{value:.9g}' for value in state)}]"
