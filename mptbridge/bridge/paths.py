"""File names: writing without ever spoiling a file, and where the shipped files are."""

import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mptbridge.errors import InputError

PathLike = str | os.PathLike[str]

_PACKAGE = Path(__file__).resolve().parents[1]


def split_variable(source: PathLike) -> tuple[PathLike, str | None]:
    """`FILE:NAME` as the file and the name, unless a file is really called that."""
    file, _, name = os.fspath(source).rpartition(":")
    if name and os.path.isfile(file) and not os.path.exists(source):  # noqa: PTH110, PTH113 (never raise)
        return file, name
    return source, None


def suffix_of(path: PathLike) -> str:
    return Path(path).suffix.lower()


def check_output(path: PathLike, inputs: Iterable[PathLike | None] = ()) -> None:
    """Raise `InputError` if `path` cannot be written, or is one of `inputs` under any name."""
    with _writing(path):
        target = _target(path)
        for source, _ in map(split_variable, filter(None, inputs)):
            if target.exists() and Path(source).exists() and target.samefile(source):
                raise InputError(f"The output {path} is also an input. Choose another name for it.")
        _new_sibling(target).unlink()


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """A temporary file beside `path`, which replaces it if the block succeeds and is removed otherwise."""
    with _writing(path):
        target = _target(path)
        temporary = _new_sibling(target)
        try:
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            if target.exists():
                with suppress(OSError):  # Some network drives have no permissions to copy.
                    shutil.copymode(target, temporary)
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)


@contextmanager
def _writing(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}. Choose another place.") from None


def _target(path: PathLike) -> Path:
    """The file that is replaced: a symbolic link is followed, and stays a link."""
    target = Path(os.path.realpath(path))
    if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
        raise InputError(f"Cannot write {path}: it is a folder. Give a file name.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {path}: the folder {target.parent} does not exist. Create it first.")
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {path}: it is not an ordinary file. Give a file name.")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"Cannot write {path}: it is read-only. Choose another name.")
    return target


def _new_sibling(target: Path) -> Path:
    # The suffix is kept for writers that choose a format by it; `tempfile` would make the file private.
    sibling = target.with_name(f".mptbridge-{os.urandom(6).hex()}{target.suffix}")
    sibling.touch(exist_ok=False)
    return sibling


def matlab_folder() -> Path:
    """The folder to `addpath` in MATLAB."""
    return _root() / "matlab"


def examples_folder() -> Path:
    return _root() / "examples"


def _root() -> Path:
    """A wheel holds both folders inside the package, and a checkout beside it."""
    shipped = _PACKAGE / "_shipped"
    return shipped if shipped.is_dir() else _PACKAGE.parent
