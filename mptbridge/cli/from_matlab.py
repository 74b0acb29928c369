"""The child process of MATLAB's calls: `python -m mptbridge.cli.from_matlab FOLDER`.

MATLAB knows no list of options. It writes three files of words into FOLDER, in UTF-8 with NUL between the words:

- `call` has the call's name, MATLAB's current folder, and for `check` any file with the user's set.
- `systems` has four words for each system: its name, its file, its plant's file, and why it cannot be read.
- `options` has three words for each name-value pair: the name, the form of the value, and the value as text.

FOLDER gains `result.mat`, which for a call other than `verify` has only `info`. After a failure it gains `failure`,
with MATLAB's error identifier on the first line. If it gains both, only an output failed.
"""

import io
import os
import re
import sys
import traceback
from argparse import Namespace
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mptbridge import options
from mptbridge.cli.commands import TAKES, parse
from mptbridge.cli.streams import orderly_signals
from mptbridge.errors import InputError
from mptbridge.options import OPTIONS, Option

if TYPE_CHECKING:
    from mptbridge.model.forms import System

# The forms of value that each kind of option takes, and those in words. Any other kind takes text.
_NUMBERS = {"scalar", "row", "column", "matrix"}
_FORMS = {
    options.SWITCH: ({"logical", "scalar"}, "true or false"),
    options.NUMBER: ({"scalar"}, "one real number"),
    options.COUNT: ({"scalar"}, "one real number"),
    options.NUMBERS: (_NUMBERS - {"matrix"}, "a vector of real numbers"),
    options.MATRIX: (_NUMBERS, "a matrix of real numbers"),
    options.RANGES: ({"text", *_NUMBERS}, options.RANGES.matlab),
    options.WORDS: ({"text", "texts"}, options.WORDS.matlab),
    options.POLYTOPE: ({"text", "polyhedron"}, options.POLYTOPE.matlab),
    options.VERTICES: ({"text", "pairs"}, options.VERTICES.matlab),
    options.FILE: ({"text", "struct", "polyhedron", "union"}, "a struct, polyhedra or a file"),
}


class _BadOption(InputError):
    """An option is unknown, or its value has the wrong form."""


class _CommandWindow(io.TextIOWrapper):
    """MATLAB may pose as a terminal, but cannot redraw a line."""

    def isatty(self) -> bool:
        return False


def main(folder: Path) -> int:
    try:
        with orderly_signals():
            _run(folder)
    except KeyboardInterrupt:
        return 130
    except InputError as error:
        # The user gave objects, and has never seen their files.
        message = _with_option_names(str(error).replace(f"{folder}{os.sep}", ""))
        code, failure = 2, f"mptbridge:{'option' if isinstance(error, _BadOption) else 'input'}\n{message}"
    except Exception:
        code, failure = 3, f"mptbridge:python\n{traceback.format_exc()}"
    else:
        return 0
    (folder / "failure").write_bytes(failure.encode(errors="replace"))
    return code


def matlab_options(call: str) -> list[Option]:
    return options.rows(*TAKES[call]) + [OPTIONS["output"], OPTIONS["quiet"]] * (call == "check")


def _run(folder: Path) -> None:
    (call, here, *own_set), systems = _words(folder / "call"), _words(folder / "systems", 4)
    # The last of two values counts. MATLAB has warned of it.
    last = {pair[0].lower(): pair for pair in _words(folder / "options", 3)}
    flags = [word for pair in last.values() for word in _flag(call, here, *pair)]
    if call == "check":  # which shows no progress, and whose report MATLAB hides
        flags = [word for word in flags if word != "--quiet"]
    args = parse([call.removesuffix("_all"), systems[0][1] or "none", *own_set, *flags])
    args.plant, args.command = systems[0][2] or None, None

    from mptbridge.bridge.mat.matfile import write_variables
    from mptbridge.bridge.native.results import for_matlab
    from mptbridge.bridge.saving import save
    from mptbridge.cli import outputs, search

    def save_figures(figures: dict[str, Any]) -> None:
        write_variables(folder / "result.mat", {"info": for_matlab(figures)})

    load = partial(_load, folder)
    if call == "verify":
        outputs.check_outputs(args)
        result = search.find_set(args, load)
        try:
            outputs.deliver(result, args)
        finally:
            save(folder / "result.mat", result)
    elif call == "tolerance":
        outputs.check_outputs(args)
        found = search.find_tolerance(args, load)
        save_figures(found.summary() | {"report": str(found)})
        outputs.deliver(found, args)
    elif call == "check":
        passes, figures = search.judge(args, load)
        save_figures(figures | {"passes": passes})
    else:

        def read(index: str) -> "System":
            _, file, plant, refusal = systems[int(index)]
            if refusal:
                raise InputError(refusal)
            return load(Namespace(**vars(args) | {"file": file, "plant": plant or None}))

        table = search.verify_sources([(name, str(k)) for k, (name, *_) in enumerate(systems)], read, args)
        rows = {}
        for number, row in enumerate(table.rows, start=1):
            rows[f"row{number}"] = {name: getattr(row, name) for name in ("name", "error", "reused", "file")}
            if row.result is not None:
                save(folder / f"result{number}.mat", row.result)
        save_figures(rows)


def _words(file: Path, count: int = 1) -> list[Any]:
    """The words of a file, or with a `count` above 1, lists of so many."""
    words = file.read_bytes().decode().split("\0")
    return words if count == 1 else [words[k : k + count] for k in range(0, len(words) - 1, count)]


def _flag(call: str, here: str, name: str, form: str, value: str) -> list[str]:
    """The word of the command line for a name-value pair, if any. Numbers come as in `1,2;3,4`."""
    known = {option.matlab_name.lower(): option for option in matlab_options(call)}
    if not (option := known.get(name.lower())):
        names = ", ".join(sorted(option.matlab_name for option in known.values()))
        raise _BadOption(f"There is no option '{name}'. The names are: {names}.")
    if form == "empty":
        return []
    kind = option.kind
    forms, wanted = _FORMS.get(kind, ({"text"}, "one line of text"))
    if form not in forms or (kind is options.SWITCH and value not in ("0", "1")):
        raise _BadOption(f"'{option.matlab_name}' must be {wanted}.")
    if kind is options.SWITCH:
        return [option.flag] * (value == "1")
    if kind is options.RANGES and form in _NUMBERS:
        rows = options.number_rows(value)
        # No half-width is negative, so [-1 2] can only be a range.
        if len(rows[0]) == 2 and (len(rows) > 1 or rows[0][0] < 0):
            value = value.replace(",", ":")
        elif form == "matrix":
            raise _BadOption(f"'{option.matlab_name}' must be {wanted}.")
    if kind is options.OUTPUT or kind in options.INPUT_FILES:
        path = Path(here, Path(value).expanduser() if value.startswith("~/") else value)
        # An input gains .mat, as with MATLAB's load.
        value = str(path) + ".mat" * (kind is not options.OUTPUT and not path.suffix and not path.is_file())
    return [f"{option.flag}={value}"]


def _with_option_names(message: str) -> str:
    """The library's messages name flags, where a MATLAB user needs the options."""
    message = re.sub(r" \(\w+= in Python\)", "", message).replace(" -o OUT.mat", " --output")
    message = re.sub(r"`mptbridge (\w+) --help`", r"help mptbridge.\1", message)
    names = {option.flag: f"'{option.matlab_name}'" for option in OPTIONS.values()}
    return re.sub(r"(?<!\S)--[\w-]+", lambda flag: names.get(flag[0], flag[0]), message)


def _load(folder: Path, args: Namespace) -> "System":
    """The files that MATLAB wrote for this call stand for live objects."""
    from mptbridge.cli.inputs import load_source
    from mptbridge.model.forms import WORKSPACE

    system = load_source(args)
    for name, label in (("file", WORKSPACE), ("plant", f"from {WORKSPACE}")):
        if (file := getattr(args, name)) and Path(file).is_relative_to(folder):
            changed: dict[str, Any] = {name: label}
            system.origin = replace(system.origin, **changed)
    return system


if __name__ == "__main__":
    sys.stdout = sys.stderr = _CommandWindow(sys.stdout.buffer, errors="replace", write_through=True)
    sys.exit(main(Path(sys.argv[1])))
