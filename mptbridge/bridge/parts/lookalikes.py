"""Variables that a reader was given, and does not read."""

import re
from collections.abc import Collection, Iterable

from mptbridge.errors import InputError, printable

_SAMPLING_TIME = re.compile(
    r"t_?s|d_?t|delta_?t|t_?samp(le|ling)?|sampl(e|ing)_?(time|period)", re.IGNORECASE
)
_MOST_NAMED = 20


def require_named_Ts(names: Iterable[str]) -> None:
    """For a source without `Ts`: a sampling time under another name must not give way to an assumed one."""
    if found := next(filter(_SAMPLING_TIME.fullmatch, set(names) - {"Ts"}), None):
        raise InputError(
            f"There is {found} but no Ts. If that is the sampling time, call it Ts; "
            "if not, add Ts, which is 0 for continuous time."
        )


def unused(names: Iterable[str], used: Collection[str], place: str) -> tuple[str, ...]:
    """A caveat that names every one which is not `used`, since any might have been meant to change the loop."""
    found = sorted(printable(name) for name in names if name not in used)
    more = f" and {len(found) - _MOST_NAMED} more" * (len(found) > _MOST_NAMED)
    return (f"Not used, though in {place}: {', '.join(found[:_MOST_NAMED])}{more}.",) if found else ()
