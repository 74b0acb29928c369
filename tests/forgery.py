"""Results that say what no run said, to see what the checker and the report make of them."""

from dataclasses import fields, replace

from mptbridge import Result


def forged(result, **changes):
    """Each change is to a field of the result's review, or of whichever of its answers has that field."""
    review = result._review
    for name, value in changes.items():
        if name in vars(review):
            review = replace(review, **{name: value})
            continue
        parts = {entry.name: getattr(review, entry.name) for entry in fields(review)}
        (owner,) = (key for key, part in parts.items() if name in getattr(part, "__dict__", ()))
        review = replace(review, **{owner: replace(parts[owner], **{name: value})})
    return Result(review)
