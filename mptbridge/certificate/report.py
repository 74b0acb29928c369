"""A result in a few lines."""

from collections.abc import Iterator, Mapping
from math import floor
from types import SimpleNamespace
from typing import Any


def report(summary: Mapping[str, Any]) -> str:
    result = SimpleNamespace(**summary)
    verdict = _certified(result) if result.certified else _not_certified(result)
    return "\n  ".join([*verdict, *_context(result)])


def _certified(result: SimpleNamespace) -> Iterator[str]:
    if result.maximal:
        what = "the whole domain is invariant" if result.domain_share == 1 else "the maximal invariant set"
    else:
        what = "an invariant set" if result.time == "continuous" else "an inner invariant set"
    yield f"Certified for {result.dynamics}: {what}."
    size = f"volume {result.volume:.6g}, {_share(result.domain_share)} of the domain"
    yield f"{_count(result.pieces, 'polytope')}, {size}."
    if result.margin is not None:
        alpha = f", alpha {result.alpha:.4g}" if result.alpha is not None else ""
        yield f"Barrier of {_count(result.cells, 'affine piece')}{alpha}, inward margin {result.margin:.3g}."
    if result.residual is not None:
        yield f"No image lies further outside than {result.residual:.2g} of the domain's half-width."
    if result.missing_share is not None and not result.maximal:
        yield f"Not maximal: {result.reason}. At most {100 * result.missing_share:.3g}% of the domain is missing."
    if result.estimated_coverage is not None:
        yield (
            f"Simulated estimate: {_share(result.estimated_safe_share)} of the domain is safe, "
            f"and the set holds {_share(result.estimated_coverage)} of that."
        )


def _not_certified(result: SimpleNamespace) -> Iterator[str]:
    yield f"Nothing certified for {result.dynamics}: {result.reason}."
    if result.estimated_safe_share:
        yield f"Simulated estimate: {_share(result.estimated_safe_share)} of the domain is safe."


def _context(result: SimpleNamespace) -> Iterator[str]:
    if result.leaving_state is not None:
        state = ", ".join(f"{value:.9g}" for value in result.leaving_state)
        yield f"The state [{state}] leaves at step {result.leaving_step}."
    regions = f"{_count(result.regions, 'region')}, " if result.regions else ""
    dropped = (
        f"{result.dropped_regions} of them dropped as empty, flat or out of bounds, "
        if result.dropped_regions
        else ""
    )
    stop = {"finished": "", "interrupted": ", interrupted"}.get(
        result.stop, f", stopped at the {result.stop}"
    )
    yield f"{regions}{dropped}{result.seconds:.2f} s{stop}."
    if result.note:
        yield result.note


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _share(share: float) -> str:
    """Rounded down, so that only the whole reads as 100%."""
    return f"{floor(share * 1e4 + 1e-6) / 100:g}%" if share >= 1e-3 else f"{100 * share:.2g}%"
