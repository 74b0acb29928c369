"""The commands `inspect` and `convert`, which read a file and prove nothing."""

import json
from argparse import Namespace
from dataclasses import asdict

from mptbridge.bridge.contents import open_source
from mptbridge.bridge.importers.interface import Item
from mptbridge.bridge.inspection import Summary, inspect_source
from mptbridge.bridge.saving import check_destination, save
from mptbridge.cli.inputs import input_files, load_source, source_options, stored_result
from mptbridge.errors import InputError
from mptbridge.questions.answer import list_limits
from mptbridge.results.result import Result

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
        print(
            json.dumps({"controllers": [asdict(summary) for summary in summaries], "others": rest}, indent=2)
        )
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
        print(
            f"Result file of format {result._review.format_version}, as stored. `mptbridge check` repeats its proof."
        )
        print(result)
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
        groups.setdefault("arrays and text" if item.kind == "array" else item.description, []).append(
            item.name
        )
    arrays = groups.pop("arrays and text", [])
    if len(arrays) > _ARRAYS_SHOWN:
        arrays[_ARRAYS_SHOWN:] = [f"and {len(arrays) - _ARRAYS_SHOWN} more"]
    groups["arrays and text"] = arrays
    return ["Other variables", *(f"  {what}: {', '.join(names)}" for what, names in groups.items() if names)]
