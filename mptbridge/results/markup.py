"""HTML in which text is escaped unless it is known to be markup."""

from collections.abc import Iterable
from html import escape

from mptbridge.questions.review import Review
from mptbridge.results.report import PROVEN, QUALIFIED, UNPROVEN, Headline, headline, sections

# The sign and the words carry the verdict where there is no colour.
SIGNS = {PROVEN: "\N{CHECK MARK}", QUALIFIED: "!", UNPROVEN: "\N{BALLOT X}"}
COLOURS = {
    PROVEN: ("#1d6b3c", "#e9f5ed"),
    QUALIFIED: ("#8a5a00", "#fdf4dd"),
    UNPROVEN: ("#a3231b", "#fcebe9"),
}
# The classes that keep a notebook from reading a user's dollar signs as TeX.
NO_TEX = "tex2jax_ignore mathjax_ignore"


class Html(str):
    """Markup that `element` made."""


def element(tag: str, *children: str, **attributes: str) -> Html:
    listed = "".join(
        f' {name.strip("_").replace("_", "-")}="{escape(value)}"' for name, value in attributes.items()
    )
    inside = "".join(child if isinstance(child, Html) else escape(child) for child in children)
    return Html(f"<{tag}{listed}>" + f"{inside}</{tag}>" * (tag not in ("img", "meta")))


def bullets(lines: Iterable[str], **attributes: str) -> Html:
    items = [element("li", line) for line in lines]
    return element("ul", *items, **attributes) if items else Html()


def table(head: Iterable[str], rows: Iterable[Iterable[str]]) -> Html:
    heading = element("thead", element("tr", *(element("th", cell) for cell in head)))
    body = (element("tr", *(element("td", cell) for cell in row)) for row in rows)
    return element("table", heading, element("tbody", *body))


def banner(headline: Headline) -> Html:
    """Its styles are inline, as a notebook may drop a style sheet."""
    ink, paper = COLOURS[headline.level]
    title = f"{SIGNS[headline.level]}\N{EN SPACE}{headline.title}"
    return element(
        "div",
        element("div", title, style=f"font-size:1.35em;font-weight:700;line-height:1.25;color:{ink}"),
        element("div", headline.meaning, style="margin-top:.35em"),
        bullets(headline.warnings, style="margin:.45em 0 0;padding-left:1.3em;font-weight:600"),
        class_=f"verdict {headline.level}",
        style=f"border:1px solid {ink};border-left-width:.55em;background:{paper};color:#1c2127;padding:.7em 1em",
    )


def short_form(review: Review) -> str:
    """As a notebook shows it: the verdict, with the rest of the report folded away."""
    first, *rest = (line for lines in sections(review).values() for line in lines)
    details = element("details", element("summary", first), bullets(rest), style="margin-top:.5em")
    return str(element("div", banner(headline(review)), details, class_=NO_TEX, style="max-width:52em"))
