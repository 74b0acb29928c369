"""Notice exported code that was plainly edited, so that its tables no longer tell what it returns.

This catches clipping, rounding, scaling and changed tables. It is no proof that the code is as exported.
"""

import re
from collections.abc import Collection

from mptbridge.errors import InputError
from mptbridge.model.origin import printable

_ASSIGNMENT = re.compile(r"\b(\w++)(?:\s*+(?:\(\)|\[\]))*+\s*+([-+*/]?)=(?!=)([^;,\n]*+)")
_NO_VALUE = {"NaN", "nan", "NAN", "zeros", "matrix", "array", "np", "numpy"}


def refuse_edits(code: str, tables: Collection[str], signals: Collection[str]) -> None:
    """`code` is without comments and without the tables' definitions. `signals` name its argument and value.

    No table may be set, and a signal only to sums of products of tables, signals and partial sums.
    """
    assignments = list(_ASSIGNMENT.finditer(_without_brackets(code)))
    partial_sums = {found[1] for found in assignments if set(re.findall(r"\w+", found[3])) & {*tables}}
    allowed = {*tables, *signals, *partial_sums, *_NO_VALUE, "0", "+", "*", "[]", "."}
    for found in assignments:
        target, operator, value = found.groups()
        words = re.findall(r"\b(?:0(?:\.0*)?f?)(?![\w.])|\w++(?:\s*\(\))?|\[\]|\S", value)
        used = {
            re.sub(r"\s*\(\)$", "", word) if word.strip("0.f") or "0" not in word else "0" for word in words
        }
        if target in tables or (target in signals and (operator not in ("", "+") or used - allowed)):
            shown = re.sub(r"\(\)", "(...)", " ".join(found[0].split())).replace("[]", "[...]")
            raise InputError(
                f"It has the statement `{printable(shown)[:70]}`, which the toolbox does not export, so its "
                "tables do not tell what it returns. Give the export as it was written, and state any "
                "clipping with --saturate."
            )


def _without_brackets(code: str) -> str:
    """With all round and square brackets emptied."""
    depth, kept = 0, []
    for part in re.split(r"([][()])", code):
        depth -= part in (")", "]")
        if depth == 0:
            kept.append(part)
        depth += part in ("(", "[")
        if depth < 0:
            break
    if depth:
        raise InputError("Its brackets do not match, so it is damaged or cut short. Export it again.")
    return "".join(kept)
