"""Account for all that a saved object holds: a class must be known, and a field that is not is named."""

from collections.abc import Collection, Iterable
from typing import Any

from mptbridge.bridge.mat.values import Record, is_empty
from mptbridge.bridge.parts.lookalikes import unused
from mptbridge.errors import InputError, printable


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
