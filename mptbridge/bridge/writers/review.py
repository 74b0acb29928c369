"""Write a result for people: the review page and the pictures."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from mptbridge.bridge.native.results import load_result
from mptbridge.bridge.output import PathLike, atomic_path, check_output, suffix_of
from mptbridge.bridge.writers.saving import PAGES, save
from mptbridge.errors import InputError
from mptbridge.results.labels import Words
from mptbridge.results.result import Result, Tolerance

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def write_page(
    path: PathLike, result: Result, names: Words, units: Words, command: Sequence[str] | None = None
) -> None:
    """The review page of a result in memory. `command` has the words that were typed to get it."""
    with TemporaryDirectory() as folder:
        save(file := Path(folder, "result.mat"), result)
        write_page_of_file(path, result, file, names, units, command)


def write_page_of_file(
    path: PathLike,
    result: Result,
    file: Path,
    names: Words,
    units: Words,
    command: Sequence[str] | None = None,
) -> None:
    from mptbridge.results.page import page

    review = result._review
    if (certificate := review.invariant.certificate) and review.format_version is not None:
        if not (verdict := load_result(file)._review.check()):
            raise InputError(f"The result's certificate fails: {verdict.reason}. Verify the system again.")
        result = Result(replace(review, invariant=review.invariant.proven(certificate, verdict)))
    text = page(result._scene(names, units), file.read_bytes(), command)
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def write_picture(path: PathLike, result: Result, names: Words, units: Words, **view: Any) -> None:
    """`view` holds the arguments of `Result.plot`."""
    from mptbridge.results.pictures.figure import View, render

    _write_figure(path, render(result._scene(names, units), View(**view)))


def write_sizes(path: PathLike, found: Tolerance) -> None:
    """The picture of the certified volume against the multiple of the uncertainty."""
    from matplotlib.figure import Figure

    _write_figure(path, found.plot(Figure(layout="constrained").subplots()))


def _write_figure(path: PathLike, figure: "Figure") -> None:
    with atomic_path(path) as temporary:
        figure.savefig(temporary, format=suffix_of(path)[1:], dpi=130)


def check_page(path: PathLike, inputs: Iterable[PathLike | None] = ()) -> None:
    """Raise now the `InputError` that writing the page would raise after the work."""
    if suffix_of(path) not in PAGES:
        raise InputError(f"The review page cannot be written as {path}. End its name in .html.")
    check_output(path, inputs)


def check_picture(path: PathLike, inputs: Iterable[PathLike | None] = ()) -> None:
    """Raise now the `InputError` that writing the picture would raise after the work."""
    if suffix_of(path) not in (".png", ".svg", ".pdf"):
        raise InputError(f"Cannot tell the format of the picture {path}. End its name in .png, .svg or .pdf.")
    check_output(path, inputs)
