"""Run the real .m files in Octave, against the stand-ins for MPT3 in tests/matlab."""

import os
import shutil
import subprocess
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pytest
from scipy.io import loadmat

from mptbridge.bridge.paths import matlab_folder

STAND_INS = Path(__file__).parent / "matlab" / "mpt"
CONTROLLERS = Path(__file__).parent / "matlab" / "controllers"
AWKWARD = 'it\'s a "naïve" 100% $HOME `x` \\n & more'


def octave_command() -> list[str]:
    program = shutil.which("octave-cli") or shutil.which("octave")
    if program is None:
        reason = "GNU Octave is not installed, and these tests run the .m files in it"
        if os.environ.get("MPTBRIDGE_REQUIRE_OCTAVE") == "1":
            pytest.fail(reason)
        pytest.skip(reason)
    return [program, "--norc", "--quiet", "--no-history", "--no-window-system"]


def literal(text: object) -> str:
    return "'" + str(text).replace("'", "''") + "'"


def preamble(folders: Iterable[Path]) -> str:
    # Octave takes mptbridge.load for a rival of its own load.
    return "warning('off', 'Octave:shadowed-function');" + "".join(f"addpath({literal(f)});" for f in folders)


class Octave:
    """Runs code in a new Octave, in `folder`, with its temporary files in `scratch`."""

    def __init__(self, parent: Path) -> None:
        self.command = octave_command()
        self.folder, self.scratch = parent / "work", parent / f"scratch {AWKWARD}"
        self.folder.mkdir()
        self.scratch.mkdir()
        self.path = [matlab_folder(), STAND_INS, CONTROLLERS]
        self.environment = {"MPTBRIDGE_PYTHON": sys.executable, "TMPDIR": str(self.scratch)}

    def run(self, code: str) -> str:
        """What the code prints."""
        done = subprocess.run(
            [*self.command, "--eval", preamble(self.path) + code],
            cwd=self.folder,
            env=os.environ | self.environment,
            capture_output=True,
            encoding="utf-8",
            timeout=300,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def values(self, code: str, **expressions: str) -> dict[str, Any]:
        """The value of each expression after the code has run. Arrays come without axes of length 1."""
        self.run(code + _saving(expressions))
        return loadmat(self.folder / "values.mat", simplify_cells=True)

    def failure(self, code: str) -> tuple[str, str]:
        """The identifier and message of the error that the code raises."""
        found = self.values(
            f"try\n{code}\ncatch raised\nend\n", id="raised.identifier", text="raised.message"
        )
        return found["id"], found["text"]


def _saving(expressions: Mapping[str, str]) -> str:
    fields = "".join(f"saved_values.{name} = {expression};\n" for name, expression in expressions.items())
    return f"\n{fields}save('-v7', 'values.mat', '-struct', 'saved_values');"
