"""The functions that MPT3's `toMatlab` and `toPython` write. Some of the latter are not valid Python."""

import re
from functools import partial

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.bridge.importers.code import lookup
from mptbridge.bridge.importers.code.edits import refuse_edits
from mptbridge.bridge.importers.code.lookup import AGAIN, sized, whole
from mptbridge.bridge.importers.interface import File, Found, Reading
from mptbridge.bridge.importers.text import NUMBER, parse_numbers
from mptbridge.bridge.parts.laws import Law
from mptbridge.errors import InputError
from mptbridge.model.forms import Costs

_TABLES = ("nx", "nz", "nu", "H", "ni", "He", "ne", "fH", "fF", "fg", "tH", "tF", "tg", "T")
_START, _END = rf"(?<![\w.])({'|'.join(_TABLES)})\s*+=\s*+", r"[ \t]*+(?=[;,\n]|\Z)"
_MATLAB_TABLE = re.compile(rf"{_START}(\[[^][]*+\]|{NUMBER}){_END}")
_PYTHON_TABLE = re.compile(
    rf"{_START}(?:(?:\w+\.)?matrix\s*+\(\s*+\[((?:\s*+\[[^][]*+\]\s*+,?)*+)\s*+\]\s*+\)|({NUMBER})){_END}"
)
_MATLAB_COMMENT = re.compile(
    r"^[ \t]*+%\{[ \t]*+$(?s:.*?)(?:^[ \t]*+%\}[ \t]*+$|\Z)|(?<![\w)\]'.])'[^'\n]*+'|[%#].*|\.\.\..*\n?",
    re.MULTILINE,
)
_PYTHON_COMMENT = re.compile(r"""('''|\"\"\")(?s:.*?)(?:\1|\Z)|'[^'\n]*+'|"[^"\n]*+"|#.*|\\\n""")
_NOT_LAWS = ("obj", "z", "w", "dual-ineqlin", "dual-eqlin")  # the other functions of an MPT3 solution


def recognise(value: File) -> Found | None:
    text = value.text
    if re.search(r"\bstruct\('nr',", text):
        return Found("foreign", "toMatlab export of an early MPT3", _refuse_early_layout)
    if not all(re.search(rf"\b{name}\s*+=", text) for name in ("fF", "fg")):
        return None
    is_python = bool(re.search(r"^def\s", text, re.MULTILINE))
    description = f"MPT3 {'toPython' if is_python else 'toMatlab'} export"
    return Found("foreign", description, partial(_read, text, is_python=is_python))


def _refuse_early_layout() -> Law:
    raise InputError("That layout is not read. Export it with a later MPT3, or save the controller itself.")


def _read(text: str, *, is_python: bool) -> Reading:
    if (named := re.search(r'Evaluate function "([\w-]+)"', text)) and named[1] in _NOT_LAWS:
        raise InputError(f"It evaluates '{named[1]}', which is no control law. Export the function 'primal'.")
    tables, code = _split(text, is_python=is_python)
    if "fH" in tables:
        raise lookup.quadratic_value()
    if "He" in tables:
        raise InputError(
            "It has regions with equalities, which the exported code tests on one side only. "
            "Remove the flat regions, and export it again."
        )
    # A Python function's value is whatever it returns.
    refuse_edits(
        re.sub(r"\breturn[ \t]++(?=[^\s;])", "z=", code) if is_python else code, _TABLES, ("x", "xh", "z")
    )
    needed = ("nx", "nz", "fF", "fg", *(["T"] if "T" in tables else ["H", "ni"]), *["tg"] * ("tF" in tables))
    if not re.search(r"\bfF\b", code):
        raise InputError(f"Its code does not apply the laws, so it is cut short or edited. {AGAIN}")
    if missing := [name for name in needed if name not in tables]:
        raise InputError(f"It has no {missing[0]}. {AGAIN}")
    n, k = (whole(name, sized(name, tables[name], 1))[0] for name in ("nx", "nz"))
    r = max(1, tables["fg"].size // k)
    moves = lookup.affine_laws(
        _matrix(tables, "fF", r * k, n).reshape(r, k, n), sized("fg", tables["fg"], r, k)
    )
    if "T" in tables:
        law = lookup.tree_law(_matrix(tables, "T", len(tables["T"]), n + 3), moves)
        return Reading(law, caveats=(lookup.tables_only(lookup.TREE),))
    return _of_regions(tables, code, moves[:, : whole("nu", tables.get("nu", k))[0]])


def _of_regions(tables: dict[str, Floats], code: str, moves: Floats) -> Reading:
    r, n = len(moves), moves.shape[2] - 1
    starts = whole("ni", sized("ni", tables["ni"], r + 1))
    tolerance = re.search(rf"\bxh\s*+<=\s*+({NUMBER})", code)
    counts = re.findall(
        r"\bfor\s++i\s*+(?:=\s*+1\s*+:|in\s++range\s*+\((?:\s*+0\s*+,)?+)\s*+([0-9]{1,9})\b", code
    )
    if starts[0] != 1 or not tolerance or any(int(count) != r for count in counts):
        raise InputError(f"Its code does not search its {r} regions as MPT3's does. {AGAIN}")
    rows = whole("The steps of ni", np.diff(starts))
    regions = lookup.stacked_regions(_matrix(tables, "H", sum(rows), n + 1), rows, float(tolerance[1]))
    if "tF" not in tables or not re.search(r"\btF\b", code):
        law = Law(regions, moves, lookup.first_wins(regions))
        return Reading(law, caveats=(lookup.tables_only(lookup.FIRST_WINS),))
    is_quadratic = "tH" in tables and re.search(r"\btH\b", code)
    costs = Costs(
        _matrix(tables, "tH", r * n, n).reshape(r, n, n) if is_quadratic else np.zeros((r, n, n)),
        _matrix(tables, "tF", r, n),
        sized("tg", tables["tg"], r),
    )
    caveats = [lookup.tables_only(lookup.LEAST_WINS)]
    if re.search(r"\btb\.sum\(\)", code):
        caveats.append(
            "NOT PROVEN: that the code always finds a region. MPT3's Python code returns NaN where the numbers "
            "and costs of the regions found add up to 0, as at the origin in region 1. Guard against NaN."
        )
    return Reading(Law(regions, moves, costs), caveats=tuple(caveats))


def _split(text: str, *, is_python: bool) -> tuple[dict[str, Floats], str]:
    """The tables, and the rest of the code."""
    tables: dict[str, Floats] = {}

    def take(found: re.Match[str]) -> str:
        name, body = found[1], found[found.lastindex or 0]
        if name in tables:
            raise InputError(f"It sets {name} twice. Give one export, as it was written.")
        lines = body.split("]") if is_python else re.split(r"[;\n]", body)
        rows = [words for line in lines if (words := re.findall(r"[^][\s,]+", line))]
        if len({len(row) for row in rows}) != 1:
            raise InputError(f"{name} is empty, or has rows of different lengths. {AGAIN}")
        tables[name] = parse_numbers(name, [word for row in rows for word in row]).reshape(len(rows), -1)
        return ""

    comment, table = (_PYTHON_COMMENT, _PYTHON_TABLE) if is_python else (_MATLAB_COMMENT, _MATLAB_TABLE)
    return tables, table.sub(take, comment.sub(" ", text))


def _matrix(tables: dict[str, Floats], name: str, rows: int, columns: int) -> Floats:
    if (found := tables[name].shape) != (rows, columns):
        raise InputError(
            f"{name} is {found[0]} x {found[1]}, but the other data need {rows} x {columns}. {AGAIN}"
        )
    return tables[name]
