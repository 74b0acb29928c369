"""Account for all that a source holds: what is not read is refused, or named in a caveat.

The names that a reader knows are listed in one string, with blanks between them.
"""

import re
from collections.abc import Iterable
from typing import Any

from mptbridge.bridge.mat.values import Record, is_empty
from mptbridge.errors import InputError, printable

_SAMPLING_TIME = re.compile(r"(?i)t_?s|d_?t|delta_?t|t_?samp(le|ling)?|sampl(e|ing)_?(time|period)")


def not_used(where: str, names: Iterable[str], known: str = "") -> tuple[str, ...]:
    """A caveat with all the names that are not `known`, since any might have been meant to change the loop."""
    listed = ", ".join(sorted(map(printable, set(names).difference(known.split()))))
    return (f"Not used, though {where}: {listed}.",) if listed else ()


def unknown_fields(where: str, values: Iterable[Any], known: str) -> tuple[str, ...]:
    """`not_used` for those fields of structs and objects that hold something."""
    records, passed = [value for value in values if isinstance(value, Record)], set(known.split())
    names = (name for each in records for name in each if name not in passed and not is_empty(each.get(name)))
    return not_used(where, names)


def require_known_class(values: Iterable[Any], known: str, remedy: str) -> None:
    """A subclass may override how it is evaluated. A struct has no methods."""
    classes = {*known.split(), "struct"}
    for value in values:
        if isinstance(value, Record) and value.classname not in classes:
            raise InputError(
                f"The class {printable(value.classname)} is not one of MPT's own, and may apply another law than "
                f"the one that it stores. If it does not, {remedy}."
            )


def require_named_Ts(names: Iterable[str]) -> None:
    """For a source without `Ts`: a sampling time under another name must not give way to an assumed one."""
    if found := next(filter(_SAMPLING_TIME.fullmatch, set(names) - {"Ts"}), None):
        raise InputError(
            f"There is {found} but no Ts. If that is the sampling time, call it Ts; "
            "if not, add Ts, which is 0 for continuous time."
        )
