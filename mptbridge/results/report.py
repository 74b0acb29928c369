"""A review in words: the report, the headline of the page and the notebook, and the HTML that shows them."""

from collections.abc import Iterable, Iterator
from html import escape
from typing import NamedTuple

from mptbridge.checker.verdict import Verdict
from mptbridge.questions.answer import percent, timing, within_working_range
from mptbridge.questions.invariant_set import proof_lines
from mptbridge.questions.review import Review

PROVEN, QUALIFIED, UNPROVEN = "proven", "qualified", "unproven"
# The sign and the words carry the verdict where there is no colour.
SIGNS = {PROVEN: "\N{CHECK MARK}", QUALIFIED: "!", UNPROVEN: "\N{BALLOT X}"}
COLOURS = {
    PROVEN: ("#1d6b3c", "#e9f5ed"),
    QUALIFIED: ("#8a5a00", "#fdf4dd"),
    UNPROVEN: ("#a3231b", "#fcebe9"),
}
# The classes that keep a notebook from reading a user's dollar signs as TeX.
NO_TEX = "tex2jax_ignore mathjax_ignore"


def report(review: Review) -> str:
    return "\n  ".join(line for lines in sections(review).values() for line in lines)


def sections(review: Review) -> dict[str, list[str]]:
    """Every sentence, under its heading on the review page. The first is the verdict."""
    return {
        "The result": [*review.verdict_lines(), *review.invariant.lines(review.problem)],
        "Answers": [*review.answer_lines(), *bounds_lines(review), *review.invariant.loss_lines()],
        "The search": [*_search_lines(review)],
        "What was verified and assumed": [*review.subject.lines()],
    }


def bounds_lines(review: Review) -> Iterator[str]:
    """How much of what the user asked for is certified."""
    if (share := review.invariant.bounds_share) is not None:
        yield f"{percent(share)} of the given bounds is certified."
    yield from review.domain.undefined_lines()


def check_lines(review: Review | None, verdict: Verdict) -> Iterator[str]:
    """What it means that the checker gave this verdict on a stored review. A damaged file has none."""
    if review and verdict:
        yield from review.verdict_lines()
        yield f"The certificate holds for {review.problem.describe()}."
        yield from proof_lines(verdict)
        yield from review.answer_lines()
    else:
        yield f"The certificate fails: {verdict.reason}."
    if review:
        yield from review.subject.lines()


def _search_lines(review: Review) -> Iterator[str]:
    yield from review.domain.lines()
    yield from review.invariant.search_lines(review.problem)
    seconds = timing(review.subject.seconds, review.invariant.stop, "stopped at")
    yield ", ".join([*review.domain.counts(), seconds])


class Headline(NamedTuple):
    """`level` is `PROVEN` only if all that was asked about is safe, and there is nothing to warn of."""

    level: str
    title: str
    meaning: str
    warnings: list[str]


def headline(review: Review) -> Headline:
    """The verdict in plain words, with whatever must be known before acting on it."""
    (level, title, meaning), warnings = _verdict(review), list(_warnings(review))
    return Headline(QUALIFIED if warnings and level == PROVEN else level, title, meaning, warnings)


def _verdict(review: Review) -> tuple[str, str, str]:
    found, initial, converted = review.invariant, review.initial, review.problem.conversion != "none"
    loop = "the uncertain loop" if review.problem.uncertainty_names else "the nominal loop"
    loop += "'s continuous-time approximation" * converted
    if initial and initial.initial_safe is False:
        title = "Not safe from all the initial states"
        return UNPROVEN, title, f"From one of them, {loop} leaves the controller's regions or breaks a limit."
    if not found.certificate:
        return UNPROVEN, "Nothing is certified", "No state is proven safe."
    stays = "within the controller's regions and the limits for all time"
    if found.for_one_step:
        stays = "in it for one step, to within a tolerance"
    promise = f"From any state in the certified set, {loop} stays {stays}."
    share, whole = found.bounds_share, "given bounds"
    if share is None:
        share, whole = found.domain_share, "domain"
    # A share from sampling does not show that no state is missing. That of the domain is 1 only by proof.
    estimated = bool(found.volume_error) and not (whole == "domain" and share == 1)
    within = within_working_range(review.problem) * (whole == "domain")
    part = f"{'about ' * estimated}{percent(share)} of the {whole}{within}"
    if initial and not initial.initial_safe:
        title = "The initial states are not proven safe"
        return UNPROVEN, title, f"The certified set is {part}, and is not proven to hold them all. {promise}"
    if converted:
        return QUALIFIED, "The sampled controller is not certified", f"{promise} That set is {part}."
    if initial:
        how = "The initial states safely reach it" if initial.initial_steps else "It holds the initial states"
        return PROVEN, "Certified: all the initial states are safe", f"{promise} {how}."
    if percent(share) == "100%" and not estimated:
        return PROVEN, f"Certified: {part}", promise
    return QUALIFIED, f"Certified in part: {part}", f"{promise} No state outside it is certified."


def _warnings(review: Review) -> Iterator[str]:
    found, final = review.invariant, review.final
    if found.stop != "finished":
        how = "was interrupted" if found.stop == "interrupted" else f"stopped at the {found.stop}"
        then = "The set is proven, but a larger one" if found.certificate else "An invariant set"
        yield f"The search {how}. {then} may exist."
    if review.domain.undefined_share:
        yield "The controller is undefined in part of the given bounds."
    if found.for_one_step:
        yield "The proof is for one step, not for all time. Verify the system again."
    if final and final.converges is False:
        yield "The states do not all converge to one equilibrium."
    elif final and not final.converges:
        yield "The states are not proven to converge."
    yield from review.subject.assumptions
    yield from review.subject.caveats or ()


class Html(str):
    """Markup that `element` made."""


def element(tag: str, *children: str, **attributes: str) -> Html:
    named = {name.strip("_").replace("_", "-"): value for name, value in attributes.items()}
    listed = "".join(f' {name}="{escape(value)}"' for name, value in named.items())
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
