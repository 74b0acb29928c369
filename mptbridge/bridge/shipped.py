"""Where the MATLAB files and the examples are."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]


def matlab_folder() -> Path:
    """The folder to `addpath` in MATLAB."""
    return _root() / "matlab"


def examples_folder() -> Path:
    return _root() / "examples"


def _root() -> Path:
    """A wheel holds both folders inside the package, and a checkout beside it."""
    shipped = _PACKAGE / "_shipped"
    return shipped if shipped.is_dir() else _PACKAGE.parent
