"""The folder that keeps each result, under a name that only the same data and options give again."""

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from hashlib import sha256
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from mptbridge import __version__
from mptbridge.bridge.native.results import load_result
from mptbridge.bridge.paths import PathLike, check_output, split_variable
from mptbridge.errors import InputError
from mptbridge.model.forms import System
from mptbridge.results.result import Result

# Any other end is an accident of that run, which the next may not have.
_FINAL_STOPS = ("finished", "time limit", "numerical limit")


def make_folder(folder: PathLike) -> Path:
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make the folder {folder}: {error.strerror}. Choose another place."
        ) from None
    check_output(Path(folder, "result.mat"))
    return Path(folder)


def result_path(folder: Path, name: str, system: System, options: Mapping[str, Any]) -> Path:
    key, files = sha256(), {option: _file_bytes(value) for option, value in options.items()}
    for part in _contents((__version__, name, system, options, files)):
        key.update(f"{len(part)}:".encode() + part)
    stem = re.sub(r"[^A-Za-z0-9_]+", "-", re.split(r"[/\\]", name)[-1].removesuffix(".mat")).strip("-")[:40]
    return folder / f"{stem or 'system'}-{key.hexdigest()[:16]}.mat"


def earlier_result(path: Path) -> Result | None:
    """Its certificate has yet to be checked."""
    try:
        result = load_result(path)
    except InputError:
        return None
    return result if result.stop in _FINAL_STOPS and not result.solver_failure else None


def _file_bytes(option: Any) -> bytes | None:
    """What the option names, if that is a file."""
    if not isinstance(option, str | os.PathLike):
        return None
    file = split_variable(option)[0]
    return Path(file).read_bytes() if os.path.isfile(file) else None  # noqa: PTH113 (never raises)


def _contents(value: Any) -> Iterator[bytes]:
    """Everything that a value holds. It knows no attribute or option by name, so a new one cannot be missed."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        yield from (f"array {value.shape}".encode(), value.astype("<f8").tobytes())
    elif isinstance(value, Real):
        yield repr(float(value)).encode()
    elif isinstance(value, str):
        yield ascii(value).encode()
    elif isinstance(value, bytes):
        yield value
    elif isinstance(value, Mapping):
        yield from _contents([(str(name), value[name]) for name in sorted(value, key=str)])
    elif isinstance(value, list | tuple | np.ndarray):
        yield f"list {len(value)}".encode()
        for entry in value:
            yield from _contents(entry)
        yield from _contents(vars(value)) if getattr(value, "__dict__", None) else ()
    elif is_dataclass(value):
        yield from _contents((type(value).__name__, {f.name: getattr(value, f.name) for f in fields(value)}))
    elif hasattr(value, "__dict__"):
        yield from _contents((type(value).__name__, vars(value)))
    else:
        yield ascii(value).encode()
