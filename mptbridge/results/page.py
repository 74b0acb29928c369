"""The review page: one HTML file that needs no other, and runs no script."""

import io
import shlex
import warnings
from base64 import b64encode
from collections.abc import Iterator, Sequence
from hashlib import sha256
from importlib.resources import files

import matplotlib
import numpy as np

from mptbridge.arrays import Floats, lengths
from mptbridge.geometry.batch_lp import bounding_boxes, inscribed_balls, maximise
from mptbridge.results.figure import View, render
from mptbridge.results.report import Html, banner, bullets, element, headline, sections, table
from mptbridge.results.scene import Scene

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def page(scene: Scene, result_file: bytes, command: Sequence[str] | None) -> str:
    """`result_file` holds the certificate, and `command` is the words that ran the search."""
    verdict, subject = headline(scene.review), scene.review.subject.source
    head = element(
        "head",
        element("meta", charset="utf-8"),
        element("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        element("meta", name="viewport", content="width=device-width, initial-scale=1"),
        element("title", " \N{EN DASH} ".join(filter(None, [verdict.title, subject]))),
        element("style", Html(files(__package__).joinpath("page.css").read_text(encoding="utf-8"))),
    )
    body = element(
        "body",
        element("h1", "Invariant set review"),
        element("p", subject),
        banner(verdict),
        *(_section(title, bullets(lines)) for title, lines in sections(scene.review).items() if lines),
        _section("The model", *_model(scene)),
        _section("Pictures", *_pictures(scene)),
        _section("Repeat it", *_repetition(scene, result_file, command), class_="together"),
    )
    return f"<!DOCTYPE html>\n{element('html', head, body, lang='en')}\n"


def _section(title: str, *content: Html, **attributes: str) -> Html:
    return element("section", element("h2", title), *content, **attributes)


def _model(scene: Scene) -> Iterator[Html]:
    """The symbols that the sentences use, with the user's names for them."""
    labels, frame = scene.labels, scene.frame
    spans = {"Domain spans": _spans(scene, -np.ones(scene.states), np.ones(scene.states))}
    if scene.certified:
        lower, upper = bounding_boxes(scene.pieces)
        spans["Set spans"] = _spans(scene, lower.min(axis=0), upper.max(axis=0))
    signals = [k for k in range(len(labels.names)) if k < len(frame.centre) or labels.given(k)]
    columns = {"Signal": [labels.symbol(k) for k in range(len(labels.names))]}
    columns |= {"Name": list(labels.names), "Unit": list(labels.units)} | spans
    columns = {title: cells for title, cells in columns.items() if any(cells)}
    yield table(columns, ([cells[k] for cells in columns.values()] for k in signals))
    text = "The domain is the part of the controller's regions that keeps the limits"
    text += " and lies within our working range" * bool(scene.problem.working_range_names) + ". "
    if scene.certified:
        text += "A state within all the spans need not be in the set. "
    text += "Everything here is about the model, and holds for the real plant only as far as the model does."
    if not scene.problem.uncertainty_names:
        text += " No disturbance, noise, delay or model error was included."
    yield element("p", text)


def _spans(scene: Scene, lower: Floats, upper: Floats) -> list[str]:
    ends = scene.frame.points_out(np.array([lower, upper]))
    low, high = np.where(np.abs(ends) < 1e-6 * scene.frame.scale, 0, ends)
    digits = 4 + np.log10(1 + np.abs(scene.frame.centre) / scene.frame.scale).astype(int)
    cells = [f"{a:.{d}g} to {b:.{d}g}" for a, b, d in zip(low, high, digits, strict=True)]
    return cells + [""] * (len(scene.labels.names) - scene.states)


def _pictures(scene: Scene) -> Iterator[Html]:
    what = "The domain, with no certified set"
    if scene.certified:
        what = f"In blue, the set that is certified for {scene.problem.describe()}"
    if scene.states <= 2:
        yield _picture(scene, View(verdict=False), f"{what}. Arrows show the nominal dynamics.")
    else:
        caption = f"{what}, for each pair of states. A slice says nothing of the states that lie off it."
        yield _picture(scene, View(verdict=False, overview=True), caption, class_="large")
    if trip := _telling_start(scene):
        yield _picture(scene, View(verdict=False, start=trip[0]), f"{trip[1]} A simulation proves nothing.")


def _telling_start(scene: Scene) -> tuple[Floats, str] | None:
    """A state that the report names as leaving, or else one of the set that lies far from its middle."""
    if (initial := scene.review.initial) and (run := initial.counterexample):
        without = " It may stay, since this is without the uncertainty." * bool(scene.problem.uncertainty)
        return run.x[0], f"The nominal loop, from the initial state that is named above.{without}"
    if (leaving := scene.review.invariant.leaving_state) is not None and not scene.certified:
        return np.array(leaving), "The nominal loop, from the state that is named above as leaving."
    if not scene.certified:
        return None
    centres, radii = inscribed_balls(scene.pieces)
    largest = np.argsort(-radii)[:50]
    corners = maximise(scene.pieces, np.ones((len(largest), scene.states)), largest).point
    starts = centres[largest] + 0.9 * (corners - centres[largest])
    start = scene.frame.points_out(starts[lengths(starts).argmax()])
    return start, "The nominal loop, from a state near the edge of the set."


def _picture(scene: Scene, view: View, caption: str, **attributes: str) -> Html:
    """Text stays text in the picture, so that the browser's fonts draw names in any script."""
    stream = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        render(scene, view).savefig(stream, format="svg", dpi=160, metadata={"Date": None})
    image = element("img", src=_address("image/svg+xml", stream.getvalue()), alt=caption, **attributes)
    return element("figure", image, element("figcaption", caption))


def _repetition(scene: Scene, result_file: bytes, command: Sequence[str] | None) -> Iterator[Html]:
    digest = sha256(result_file).hexdigest()
    name = f"result-{digest[:8]}.mat"
    link = element("a", name, href=_address("application/octet-stream", result_file), download=name)
    where = element("span", " (open the HTML file to save it)", class_="paper-only")
    content = "the system and the certificate" if scene.certified else "the system and the figures"
    holds = f", with {content}. Its SHA-256 is {digest}."
    yield element("p", "This page holds the result file ", link, where, holds)
    if scene.certified:
        yield element("p", "This repeats the proof from that file alone, and exits with 0 only if it holds:")
        yield element("pre", f"mptbridge check {name}", id="proof")
    # No shell reads a control character back from a page as it was.
    if command and all(word.isprintable() for word in command):
        yield element("p", "This repeats the search, in a POSIX shell and from the same folder:")
        words = " ".join(element("span", shlex.quote(word)) for word in command)
        yield element("pre", Html(words), id="search")


def _address(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{b64encode(content).decode()}"
