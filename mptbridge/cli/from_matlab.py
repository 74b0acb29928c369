"""The child process of MATLAB's calls: `python -m mptbridge.cli.from_matlab FOLDER`.

FOLDER holds `arguments`: the command-line words of `verify`, or of the call that `command` names, in UTF-8 with NUL
between them. For `verify_all`, `systems` has four such words a system: name, file, plant's file and any refusal.
FOLDER gains `result.mat`, which for a call other than `verify` has only `info`, or the text `refusal` (bad input) or
`crash` (a traceback). A result with either text beside it means that only an output failed.
"""

import io
import os
import sys
import traceback
from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from mptbridge.cli import batch, check, tolerance, verify
from mptbridge.cli.outputs import deliver
from mptbridge.cli.source import load_source
from mptbridge.cli.streams import orderly_signals
from mptbridge.errors import InputError

if TYPE_CHECKING:
    from mptbridge.model.forms import System


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"Bad {message}.")


class _CommandWindow(io.TextIOWrapper):
    """MATLAB may pose as a terminal, but cannot redraw a line."""

    def isatty(self) -> bool:
        return False


def main(folder: Path) -> int:
    try:
        command, call = _CALLS[file.read_text() if (file := folder / "command").exists() else "verify"]
        command.configure(parser := _Parser())
        with orderly_signals():
            call(parser.parse_args(_words(folder / "arguments")), folder)
    except InputError as error:
        # The user gave objects, and has never seen their files.
        message = str(error).replace(f"{folder}{os.sep}", "")
        (folder / "refusal").write_text(message, encoding="utf-8", errors="replace")
        return 2
    except KeyboardInterrupt:
        return 130
    except Exception:
        (folder / "crash").write_text(traceback.format_exc(), encoding="utf-8", errors="replace")
        return 3
    return 0


def _verify(args: Namespace, folder: Path) -> None:
    from mptbridge.bridge.writers.saving import save

    result = verify.find_set(_as_live(verify.load_system(args), args, folder), args)
    try:
        deliver(result, args)
    finally:
        save(folder / "result.mat", result)


def _verify_all(args: Namespace, folder: Path) -> None:
    from mptbridge.bridge.writers.saving import save

    words = _words(folder / "systems")

    def read(start: str) -> "System":
        _, file, plant, refusal = words[int(start) :][:4]
        if refusal:
            raise InputError(refusal)
        own = Namespace(**vars(args) | {"file": file, "plant": plant or None})
        return _as_live(load_source(own), own, folder)

    table = batch.verify_sources(
        [(words[start], str(start)) for start in range(0, len(words), 4)], read, args
    )
    rows = {}
    for number, row in enumerate(table.rows, start=1):
        rows[f"row{number}"] = {name: getattr(row, name) for name in ("name", "error", "reused", "file")}
        if row.result is not None:
            save(folder / f"result{number}.mat", row.result)
    _save_figures(folder, rows)


def _check(args: Namespace, folder: Path) -> None:
    if args.set is None:
        _save_figures(folder, check.judge_result(args))
    else:
        _save_figures(folder, check.judge_own_set(_as_live(check.load_system(args), args, folder), args))


def _tolerance(args: Namespace, folder: Path) -> None:
    found = tolerance.find_tolerance(_as_live(verify.load_system(args), args, folder), args)
    _save_figures(folder, found.summary() | {"report": str(found)})
    tolerance.deliver(found, args)


_CALLS = {
    "verify": (verify, _verify),
    "verify_all": (verify, _verify_all),
    "check": (check, _check),
    "tolerance": (tolerance, _tolerance),
}


def _words(file: Path) -> list[str]:
    return file.read_bytes().decode().split("\0")


def _as_live(system: "System", args: Namespace, folder: Path) -> "System":
    """The files that MATLAB wrote for this call stand for live objects."""
    from mptbridge.model.origin import WORKSPACE

    for name, label in (("file", WORKSPACE), ("plant", f"from {WORKSPACE}")):
        if (file := getattr(args, name)) and Path(file).is_relative_to(folder):
            changed: dict[str, Any] = {name: label}
            system.origin = replace(system.origin, **changed)
    return system


def _save_figures(folder: Path, figures: dict[str, Any]) -> None:
    from mptbridge.bridge.mat.matfile import write_variables
    from mptbridge.bridge.native.results import for_matlab

    write_variables(folder / "result.mat", {"info": for_matlab(figures)})


if __name__ == "__main__":
    sys.stdout = sys.stderr = _CommandWindow(sys.stdout.buffer, errors="replace", write_through=True)
    sys.exit(main(Path(sys.argv[1])))
