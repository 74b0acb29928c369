"""The functions that MPT3's `toMatlab` and `toPython` write. Some of the latter are not valid Python."""

import re
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.bridge.importers import stacked
from mptbridge.bridge.importers.code import evaluator
from mptbridge.bridge.importers.code.evaluator import FIRST_WINS, LEAST_WINS, TREE, Export, Sample
from mptbridge.bridge.importers.code.source import (
    line_at,
    refuse_missing,
    script_code,
    taken,
    without_comments,
)
from mptbridge.bridge.importers.code.syntax import Unclear
from mptbridge.bridge.importers.interface import File, Found, Reading
from mptbridge.bridge.importers.stacked import AGAIN, sized, whole
from mptbridge.bridge.importers.text import NUMBER, parse_numbers
from mptbridge.bridge.parts.laws import Law
from mptbridge.errors import InputError
from mptbridge.model.parts import Costs

_SIZES = ("nx", "nz", "nu")
_TABLES = (*_SIZES, "H", "ni", "He", "ne", "fH", "fF", "fg", "tH", "tF", "tg", "T")
_START, _END = rf"(?<![\w.])({'|'.join(_TABLES)})\s*+=\s*+", r"[ \t]*+(?=[;,\n]|\Z)"
_MATLAB_TABLE = re.compile(rf"{_START}(\[[^][]*+\]|{NUMBER}){_END}")
_PYTHON_TABLE = re.compile(
    rf"{_START}(?:(?:\w+\.)?matrix\s*+\(\s*+\[((?:\s*+\[[^][]*+\]\s*+,?)*+)\s*+\]\s*+\)|({NUMBER})){_END}"
)
_REGION_COUNT = re.compile(
    r"(\bfor\s++i\s*+(?:=\s*+1\s*+:|in\s++range\s*+\((?:\s*+0\s*+,)?+))[ \t]*+([0-9]{1,9})\b(?!\s*[,:]\s*[0-9])"
)
_COUNT = "number_of_exported_regions"
_MAY_MISS = (
    "NOT PROVEN: that the code always finds a region. MPT3's Python code returns NaN where the numbers "
    "and costs of the regions found add up to 0, as at the origin in region 1. Guard against NaN."
)
_NOT_LAWS = ("obj", "z", "w", "dual-ineqlin", "dual-eqlin")  # the other functions of an MPT3 solution


def recognise(value: File) -> Found | None:
    text = value.text
    if re.search(r"\bstruct\('nr',", text):
        return Found("foreign", "toMatlab export of an early MPT3", _refuse_early_layout)
    if not all(re.search(rf"\b{name}\s*+=", text) for name in ("fF", "fg")):
        return None
    language = "Python" if re.search(r"^def\s", text, re.MULTILINE) else "MATLAB"
    return Found("foreign", f"MPT3 to{language.title()} export", partial(_read, text, language))


def _refuse_early_layout() -> Law:
    raise InputError("That layout is not read. Export it with a later MPT3, or save the controller itself.")


def _read(text: str, language: str) -> Reading:
    if (named := re.search(r'Evaluate function "([\w-]+)"', text)) and named[1] in _NOT_LAWS:
        raise InputError(f"It evaluates '{named[1]}', which is no control law. Export the function 'primal'.")
    tables, code = _split(text, language)
    if "fH" in tables:
        raise evaluator.quadratic_value()
    if "He" in tables:
        raise InputError(
            "It has regions with equalities, which the exported code tests on one side only. "
            "Remove the flat regions, and export it again."
        )
    with evaluator.refusing_by_line(text):
        needed = [
            "nx",
            "nz",
            "fF",
            "fg",
            *(["T"] if "T" in tables else ["H", "ni"]),
            *["tg"] * ("tF" in tables),
        ]
        if missing := [name for name in needed if name not in tables]:
            raise refuse_missing(missing[0], code)
        return _checked(tables, code, language)


def _checked(tables: dict[str, Floats], text: str, language: str) -> Reading:
    n, k = (whole(name, sized(name, tables[name], 1))[0] for name in ("nx", "nz"))
    r, used = max(1, tables["fg"].size // k), tables.keys() & set(re.findall(r"\w+", text))
    if "fF" not in used:
        raise InputError(f"Its code does not apply the laws, so it is cut short or edited. {AGAIN}")
    moves = stacked.affine_laws(
        _matrix(tables, "fF", r * k, n).reshape(r, k, n), sized("fg", tables["fg"], r, k)
    )
    if "T" in tables:
        rule, tolerance = TREE, 0.0
        law = stacked.tree_law(_matrix(tables, "T", len(tables["T"]), n + 3), moves)
    else:
        rule, tolerance = LEAST_WINS if "tF" in used else FIRST_WINS, _tolerance(text, r)
        law = _of_regions(tables, used, moves, tolerance)
    # The number of regions stands in the code, and the traced tables have fewer.
    text = _REGION_COUNT.sub(rf"\1 {_COUNT}", text)
    text = re.sub(rf"\bif i\s*+==\s*+{r - 1}:(?=\s*+z\s*+=\s*+matrix\(\[\[float)", f"if i=={_COUNT}-1:", text)
    text, sums = re.subn(r"\btb\.sum\(\)\s*+!=\s*+0\b", "len(tb)!=0", text)
    code = script_code(text, language)
    names = list(code.functions) if language == "MATLAB" else code.reaching(sorted(used - {*_SIZES}), _SIZES)
    inputs = whole("nu", tables.get("nu", k))[0]

    def layout(sample: Sample) -> dict[str, Any]:
        H, F, g = sample.costs
        starts = np.cumsum([1, *sample.rows])
        arrays = {"H": np.c_[sample.A, sample.b], "ni": starts[:, None], "T": sample.nodes}
        arrays |= {"fF": sample.F.reshape(-1, n), "fg": sample.g.reshape(-1, 1)}
        arrays |= {"tH": H.reshape(-1, n), "tF": F, "tg": g[:, None], "nx": n, "nz": k, "nu": inputs}
        return {name: arrays[name] for name in arrays.keys() & tables} | {_COUNT: len(sample.F)}

    export = Export(language, n, k, rule, tolerance, 0, layout, quadratic="tH" in used)
    law = replace(law, moves=law.moves[:, : evaluator.check(code, names, export)])
    caveats = evaluator.caveats_of(rule, code.functions.keys() - {*names})
    return Reading(law, caveats=caveats + (_MAY_MISS,) * bool(sums))


def _tolerance(text: str, r: int) -> float:
    for count in _REGION_COUNT.finditer(text):
        if int(count[2]) != r:
            raise Unclear(line_at(text, count.start()), f"does not search its {r} regions as MPT3 does")
    # With none in the usual place, the test of the rows is refused when it is traced.
    found = re.search(rf"\bxh\s*+<=\s*+({NUMBER})", text)
    return float(found[1]) if found else 0.0


def _of_regions(tables: dict[str, Floats], used: set[str], moves: Floats, tolerance: float) -> Law:
    r, n = len(moves), moves.shape[2] - 1
    starts = whole("ni", sized("ni", tables["ni"], r + 1))
    if starts[0] != 1:
        raise InputError(f"ni does not start at 1. {AGAIN}")
    rows = whole("The steps of ni", np.diff(starts))
    regions = stacked.stacked_regions(_matrix(tables, "H", sum(rows), n + 1), rows, tolerance)
    if "tF" not in used:
        return Law(regions, moves, stacked.first_wins(regions))
    H = _matrix(tables, "tH", r * n, n).reshape(r, n, n) if "tH" in used else np.zeros((r, n, n))
    return Law(regions, moves, Costs(H, _matrix(tables, "tF", r, n), sized("tg", tables["tg"], r)))


def _split(text: str, language: str) -> tuple[dict[str, Floats], str]:
    """The tables, and the rest of the code."""
    tables: dict[str, Floats] = {}

    def take(found: re.Match[str]) -> str:
        name, body = found[1], found[found.lastindex or 0]
        if name in tables:
            raise InputError(f"It sets {name} twice. Give one export, as it was written.")
        lines = body.split("]") if language == "Python" else re.split(r"[;\n]", body)
        rows = [words for line in lines if (words := re.findall(r"[^][\s,]+", line))]
        if len({len(row) for row in rows}) != 1:
            raise InputError(f"{name} is empty, or has rows of different lengths. {AGAIN}")
        tables[name] = parse_numbers(name, [word for row in rows for word in row]).reshape(len(rows), -1)
        return taken(found, '""')

    table = _PYTHON_TABLE if language == "Python" else _MATLAB_TABLE
    return tables, table.sub(take, without_comments(text, language))


def _matrix(tables: dict[str, Floats], name: str, rows: int, columns: int) -> Floats:
    if (found := tables[name].shape) != (rows, columns):
        raise InputError(
            f"{name} is {found[0]} x {found[1]}, but the other data need {rows} x {columns}. {AGAIN}"
        )
    return tables[name]
