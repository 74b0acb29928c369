"""Account for all that a source holds: what is not read is refused, or named in a caveat."""

import re
from collections.abc import Collection, Iterable
from typing import Any

from mptbridge.bridge.mat.values import Record, is_empty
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


def require_known_class(values: Iterable[Any], known: Collection[str], remedy: str) -> None:
    """A subclass may override how it is evaluated. A struct has no methods."""
    for value in values:
        if isinstance(value, Record) and value.classname not in (*known, "struct"):
            raise InputError(
                f"The class {printable(value.classname)} is not one of MPT's own, and may apply another law than "
                f"the one that it stores. If it does not, {remedy}."
            )


def unknown_fields(values: Iterable[Any], known: Collection[str], place: str) -> tuple[str, ...]:
    """A caveat with the fields that hold something and are not `known` to be read or to be harmless."""
    records = (value for value in values if isinstance(value, Record))
    return unused(
        {name for each in records for name in each if name not in known and not is_empty(each.get(name))},
        (),
        place,
    )
