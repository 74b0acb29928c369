"""Use mptbridge as a script would, and note all that the script could rely on.

`python tests/released_surface.py FILE` writes those notes. At a release, they go into tests/released.
"""

import io
import json
import re
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import chdir, redirect_stderr, redirect_stdout
from functools import cache
from numbers import Real
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from octave_runner import Octave
from scipy.io import loadmat, savemat

import mptbridge
from mptbridge.cli import main

RELEASED = Path(__file__).parent / "released"
# Of a system, the arguments that made it. Its other attributes are private.
SYSTEM_ATTRIBUTES = {
    "Controller": "regions F g A B f Ts costs states inputs",
    "ClosedLoop": "regions A a Ts costs states",
    "Network": "weights biases lb ub Ts states",
}
COMMANDS = (
    "verify loop.mat -q --json --initial 1 --settle -o set.mat --restricted cut.mat",
    "verify loop.mat -q --json --initial 7",
    "verify loop.mat -q --json --disturbance 9",
    "verify loop.mat -q --json --folder kept",
    "verify loop.mat missing.mat -q --json --folder kept",
    "verify missing.mat",
    "verify loop.mat --no-such-flag",
    "check set.mat --json",
    "check loop.mat small.mat --json",
    "check loop.mat large.mat --json",
    "tolerance loop.mat -q --json --disturbance 0.0001 --initial 7",
    "inspect loop.mat --json",
    "inspect set.mat --json",
    "convert loop.mat -o copy.mat",
    "simulate loop.mat --from 7",
    "path",
)


def kind(value):
    if isinstance(value, bool | np.bool_):
        return "truth"
    for types, name in ((Real, "number"), (str, "text"), (np.ndarray, "array"), (dict, "mapping")):
        if isinstance(value, types):
            return name
    return "method" if callable(value) else "list" if isinstance(value, list | tuple) else "object"


def members(label, value, names=None):
    for name in names or (name for name in dir(value) if not name.startswith("_")):
        yield f"{label}.{name}"
        if (member := getattr(value, name)) is not None:
            yield f"{label}.{name}: {kind(member)}"


def keys(label, value):
    if isinstance(value, list):
        for entry in value:
            yield from keys(f"{label}[]", entry)
    elif isinstance(value, dict):
        for name, entry in value.items():
            yield f"{label}.{name}"
            if entry is not None:
                yield f"{label}.{name}: {kind(entry)}"
            yield from keys(f"{label}.{name}", entry)


def variables(label, path):
    for name, value in loadmat(path).items():
        if not name.startswith("__"):
            yield f"{label}: {name}"
            yield from (f"{label}: {name}.{field}" for field in value.dtype.names or ())


def saturated(Ts=0.1):
    """x+ = 1.2 x + u, or x' = 0.2 x + u, under u = -x / 2 clipped to 1. It is safe on [-5, 5]."""
    regions = [([[1], [-1]], ends) for ends in ([-2, 8], [2, 2], [8, -2])]
    return mptbridge.Controller(regions, [0, -0.5, 0], [1, 0, -1], 1.2 if Ts else 0.2, 1, Ts=Ts)


@cache
def instances():
    """Real instances of each public class, by its name."""
    loop, unit, seen = saturated(), ([[1], [-1]], [1, 1]), []
    results = [
        mptbridge.verify(loop, initial=1, settle=True, progress=seen.append),
        mptbridge.verify(loop, initial=7, disturbance=0.1),
        mptbridge.verify(loop, lower=-6, upper=6, input_limits=0.9, disturbance=0.1),
        mptbridge.verify(saturated(0), lower=-2, upper=2, time_limit=20),
        mptbridge.verify(saturated(0), lower=-2, upper=2, method="paper", time_limit=20),
    ]
    with ThreadPoolExecutor(1) as executor:
        table = mptbridge.verify_all([loop, "missing.mat"], executor=executor)
    return {
        "Controller": [loop],
        "ClosedLoop": [mptbridge.ClosedLoop([unit], [0.5], [0], Ts=1, costs=([1], [0], [0]))],
        "Network": [mptbridge.Network([[[1]], [[0.5]]], [[0], [0]], [-1], [1], Ts=1)],
        "Result": results,
        "Progress": seen[:1],
        "Verdict": [mptbridge.check(results[0]), mptbridge.check(results[3])],
        "own set's Verdict": [mptbridge.check(loop, unit), mptbridge.check(loop, ([[1], [-1]], [7, 7]))],
        "Tolerance": [mptbridge.tolerance(loop, disturbance=0.5, initial=4, convex=True)],
        "Trajectory": [mptbridge.simulate(loop, [7], disturbance=0.1)],
        "Table": [table],
        "row": table.rows,
    }


def python_surface():
    for name, values in instances().items():
        for value in values:
            yield from members(name, value, SYSTEM_ATTRIBUTES.get(name, "").split())
            if hasattr(value, "summary"):
                yield from keys(f"{name}.summary()", value.summary())
            if name in ("Verdict", "own set's Verdict", "Tolerance", "Table"):
                yield f"bool({name}) can be {bool(value)}"
    for error in (mptbridge.InputError, mptbridge.MatlabError):
        yield from (f"{error.__name__} is a {base.__name__}" for base in error.__mro__[1:-3])


def command_surface():
    mptbridge.save("loop.mat", saturated())
    for name, end in (("small", 1), ("large", 7)):
        savemat(f"{name}.mat", {"A": [[1.0], [-1.0]], "b": [[end], [end]]})
    for command in COMMANDS:
        with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()):
            code = main(command.split())
        yield f"mptbridge {command}: exit {code}"
        if "--json" in command:
            yield from keys(f"{command.split()[0]} --json", json.loads(out.getvalue()))
        elif command.startswith("simulate"):
            yield f"simulate prints {out.getvalue().splitlines()[0]}"
    for path in Path("kept").iterdir():
        yield f"the folder keeps {re.sub('[0-9a-f]{16}', 'KEY', path.name)}"
        yield from variables("result in the folder", path)
    yield from variables("restricted controller", "cut.mat")


def file_surface():
    for path in RELEASED.glob("problem_*.mat"):
        mptbridge.save("again.mat", mptbridge.load(path))
        yield from variables(f"{path.name}, saved again", "again.mat")
    for result in instances()["Result"]:
        mptbridge.save("again.mat", result)
        yield from variables("result file", "again.mat")


def matlab_surface():
    """Each call lists its options when it is given one that it lacks."""
    calls = {
        "verify": "'c'",
        "check": "'c', 's'",
        "tolerance": "'c'",
        "verify_all": "{'c'}",
        "export": "1, 'c'",
    }
    code = "".join(
        f"try, mptbridge.{call}({arguments}, 'Nothing', 1); catch raised, disp(raised.message); end\n"
        for call, arguments in calls.items()
    )
    for call, message in zip(calls, Octave(Path.cwd()).run(code).splitlines(), strict=True):
        yield from (f"mptbridge.{call} takes {name}" for name in re.findall(r"\w+", message.split(": ")[1]))


PARTS = {
    "python": python_surface,
    "commands": command_surface,
    "files": file_surface,
    "matlab": matlab_surface,
}


def observe(part):
    with TemporaryDirectory() as folder, chdir(folder):
        return sorted(set(PARTS[part]()))


if __name__ == "__main__":
    Path(sys.argv[1]).write_text(json.dumps({part: observe(part) for part in PARTS}, indent=1) + "\n")
