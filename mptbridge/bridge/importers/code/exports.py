"""Read the tables of a controller that was exported as code.

That is C from MPT3's `exportToC` and `toC`, MPT2's `mpt_exportc` and the Hybrid Toolbox's `hwrite`, and the functions
that MPT3's `toMatlab` and `toPython` write. Some of the latter are not valid Python.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.bridge.importers.code import evaluator
from mptbridge.bridge.importers.code.evaluator import FIRST_WINS, LEAST_WINS, TREE, Export, Sample
from mptbridge.bridge.importers.code.source import (
    CSource,
    line_at,
    refuse_missing,
    script_code,
    taken,
    without_comments,
)
from mptbridge.bridge.importers.code.syntax import Unclear
from mptbridge.bridge.importers.interface import NUMBER, File, Item, parse_numbers
from mptbridge.bridge.importers.toolboxes import NO_OBSERVER, TWO_NORM, UNCONSTRAINED, with_layout
from mptbridge.bridge.mat.arrays import AGAIN, sized, whole
from mptbridge.bridge.parts.laws import (
    Extra,
    StoredLaw,
    affine_laws,
    first_wins,
    stacked_regions,
    tree_law,
    widening,
)
from mptbridge.errors import InputError
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.parts import Costs

_QUADRATIC = "It evaluates a quadratic function, not a control law. Export the function 'primal'."
_NO_TABLES = "The tables are not in it. Give the file that it includes, which defines MPT_F."
_EARLY_LAYOUT = "That layout is not read. Export it with a later MPT3, or save the controller itself."
_ANY_MAY_WIN = "any region that holds the state may act, since rounding may decide between their costs"
# The sampling times are read last. The others are sizes that follow from those that are read.
_HARMLESS = {"MPT_TS", "MPT_NY", "EXPCON_TS", "EXPCON_NX", "EXPCON_NY", "EXPCON_NYM", "EXPCON_NGAIN"}
_FLOAT_EVALUATOR = "MPT2's evaluator computes in float, even where the tables are double."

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


def recognise_c_export(value: File) -> Item | None:
    def defines(name: str) -> bool:
        return bool(re.search(rf"(?:define\s++|^[ \t]*+){name}\b", value.text, re.MULTILINE))

    for name, description, read in (
        ("MPT_DOMAIN", "MPT3 C export", _of_mpt3),
        ("MPT_NX", "MPT2 C header", _of_mpt2),
        ("EXPCON_NTH", "Hybrid Toolbox C header", _of_hybrid_toolbox),
    ):
        if defines(name):
            return Item("foreign", description, partial(_read_c, read, value.text))
    if re.search(r"\bMPT_(DOMAIN|NX)\b", value.text):
        return Item("foreign", "C code that calls an MPT export", partial(_refuse, _NO_TABLES))
    return None


def _read_c(read: Callable[[CSource], StoredLaw], text: str) -> StoredLaw:
    with evaluator.refusing_by_line(text):
        return read(CSource(text))


def _refuse(message: str) -> StoredLaw:
    raise InputError(message)


def _of_mpt3(source: CSource) -> StoredLaw:
    if "MPT_H" in source and "MPT_K" not in source:
        raise InputError(_QUADRATIC)
    n, k = source.count("MPT_DOMAIN"), source.count("MPT_RANGE")
    if "MPT_ST" in source:
        # MPT2's trees, and the code that early releases of MPT3 took from them, have the children the other way.
        if not source.has_evaluator:
            raise InputError(
                "It has a search tree without MPT3's code for it, so the order of the branches is unknown. "
                "Give the whole export."
            )
        law = tree_law(source.table("MPT_ST", -1, n + 3), _moves(source, -1, k, n))
        return _checked_c(source, law, TREE, 0.0, source.is_single)
    # Early releases keep MPT2's names.
    regions = _regions(source, n, *(("MPT_H", "MPT_K") if "MPT_K" in source else ("MPT_A", "MPT_B")))
    r, costs, rule = len(regions), first_wins(regions), FIRST_WINS
    if source.uses("MPT_FTB"):
        H = source.table("MPT_HTB", r, n, n) if source.uses("MPT_HTB") else np.zeros((r, n, n))
        costs, rule = Costs(H, source.table("MPT_FTB", r, n), source.table("MPT_GTB", r)), LEAST_WINS
    law = StoredLaw(regions, _moves(source, r, k, n), costs)
    return _checked_c(source, law, rule, source.number("MPT_ABSTOL"), source.is_single)


def _of_mpt2(source: CSource) -> StoredLaw:
    n, m = source.count("MPT_NX"), source.count("MPT_NU")
    if "MPT_ST" in source:
        raise InputError("MPT2's search trees are not read. Export the regions with mpt_exportc.")
    regions = _regions(source, n, "MPT_H", "MPT_K")
    tracking, du_mode, size = (source.count(f"MPT_{name}", 0) for name in ("TRACKING", "DUMODE", "NREF"))
    incremental = tracking == 1 or du_mode > 0
    extras = [Extra("u.previous", m)] * incremental + [Extra("reference", size)] * (tracking > 0)
    is_known_kind = tracking < 2 or (tracking == 2 and not du_mode)
    if not is_known_kind or source.count("MPT_NXT") + sum(extra.size for extra in extras) != n:
        raise InputError(
            "Its macros do not tell how its state is made of the plant's, the previous input and the reference. "
            "Save the controller itself."
        )
    moves = _moves(source, len(regions), m, n)
    law = StoredLaw(regions, moves, first_wins(regions), m, tuple(extras), incremental)
    only_evaluator_rounds = not source.is_single and not source.has_evaluator
    is_single = source.is_single or only_evaluator_rounds
    law = _checked_c(source, law, FIRST_WINS, source.number("MPT_ABSTOL"), is_single)
    law = replace(law, Ts=source.number("MPT_TS") or None)
    return law.with_caveats(_FLOAT_EVALUATOR) if only_evaluator_rounds else law


def _of_hybrid_toolbox(source: CSource) -> StoredLaw:
    """Its arrays run column by column, and its code allows no tolerance."""
    if "EXPCON_HYB2NORM" in source or "EXPCON_UNCONSTRAINED" in source:
        raise InputError(TWO_NORM if "EXPCON_HYB2NORM" in source else UNCONSTRAINED)
    kinds = [kind for kind in ("REGULATION", "TRACKING", "HYBRID_MODEL") if f"EXPCON_{kind}" in source]
    if len(kinds) != 1:
        raise InputError(f"It does not say whether it regulates or tracks. {AGAIN}")
    r, n, m = (source.count(f"EXPCON_{name}") for name in ("REG", "NTH", "NU"))
    rows = source.counts("EXPCON_len", r)
    if (source.count("EXPCON_NH"), source.count("EXPCON_NF")) != (sum(rows), r * m):
        raise InputError(f"EXPCON_NH or EXPCON_NF does not fit its regions. {AGAIN}")
    H = np.c_[source.table("EXPCON_H", n, sum(rows)).T, source.table("EXPCON_K", sum(rows))]
    regions = stacked_regions(H, rows)
    F, g = source.table("EXPCON_F", n, r * m).T.reshape(r, m, n), source.table("EXPCON_G", r, m)
    law = StoredLaw(regions, affine_laws(F, g), first_wins(regions), m)
    states = n if kinds == ["REGULATION"] and "EXPCON_NX" not in source else source.count("EXPCON_NX")
    law = with_layout(law, states, tracking=kinds == ["TRACKING"], hybrid=kinds == ["HYBRID_MODEL"])
    law = _checked_c(source, law, FIRST_WINS, 0.0, source.is_single, _expcon_tables)
    law = replace(law, Ts=source.number("EXPCON_TS") or None)
    return law.with_caveats(NO_OBSERVER) if "EXPCON_M" in source else law


def _regions(source: CSource, n: int, normals: str, offsets: str) -> Polytopes:
    rows = source.counts("MPT_NC", source.count("MPT_NR"))
    H = np.c_[source.table(normals, sum(rows), n), source.table(offsets, sum(rows))]
    return stacked_regions(H, rows, source.number("MPT_ABSTOL"))


def _moves(source: CSource, r: int, k: int, n: int) -> Floats:
    F = source.table("MPT_F", r, k, n)
    return affine_laws(F, source.table("MPT_G", len(F), k))


def _mpt_tables(sample: Sample) -> dict[str, Any]:
    r, k, n = sample.F.shape
    arrays = {"A": sample.A, "B": sample.b, "H": sample.A, "K": sample.b, "NC": sample.rows}
    arrays |= {"ST": sample.nodes, "F": sample.F, "G": sample.g}
    arrays |= dict(zip(("HTB", "FTB", "GTB"), sample.costs, strict=True))
    constants = {"NR": r, "DOMAIN": n, "RANGE": k, "NX": n, "NU": k, "ABSTOL": sample.tolerance}
    return _prefixed("MPT", arrays, constants)


def _expcon_tables(sample: Sample) -> dict[str, Any]:
    r, k, n = sample.F.shape
    arrays = {"H": sample.A.T, "K": sample.b, "len": sample.rows}
    arrays |= {"F": sample.F.reshape(-1, n).T, "G": sample.g}
    return _prefixed("EXPCON", arrays, {"REG": r, "NTH": n, "NU": k, "NH": len(sample.b), "NF": r * k})


def _prefixed(prefix: str, arrays: Mapping[str, Any], constants: Mapping[str, Any]) -> dict[str, Any]:
    flat = {name: np.ravel(array) for name, array in arrays.items()}
    return {f"{prefix}_{name}": value for name, value in {**flat, **constants}.items()}


def _checked_c(
    source: CSource,
    law: StoredLaw,
    rule: str,
    tolerance: float,
    is_single: bool,
    layout: Callable[[Sample], dict[str, Any]] = _mpt_tables,
) -> StoredLaw:
    """The law, once the file's evaluator is known to compute it. In single precision, as it is compiled."""
    aliases = {"MPT_A", "MPT_B"} if "MPT_K" in source else set()
    aliases |= {"MPT_NX", "MPT_NU"} if "MPT_DOMAIN" in source else set()

    def tables(sample: Sample) -> dict[str, Any]:
        laid_out = layout(sample)
        return {name: laid_out[name] for name in laid_out.keys() - aliases if name in source}

    n, k = law.regions.dimension, law.moves.shape[1]
    export = Export(source.language, n, k, rule, tolerance, source.longest, tables, source.uses("MPT_HTB"))
    versions = list(zip(source.versions, source.evaluators, strict=True))
    law = replace(law, moves=law.moves[:, : min(evaluator.check(*version, export) for version in versions)])
    if is_single and rule != TREE:
        with np.errstate(over="ignore"):  # The rows' last bits tell the checker their precision.
            regions = Polytopes(law.regions.H.astype(np.float32).astype(float), law.regions.rows)
        law = replace(law, regions=regions)
    if is_single and rule == LEAST_WINS and law.costs:
        law, rule = replace(law, costs=Costs(*map(np.zeros_like, law.costs))), _ANY_MAY_WIN
    caveats = evaluator.caveats_of(rule, source.unread() - _HARMLESS, is_checked=source.has_evaluator)
    widened = None if rule == TREE else widening(tolerance)
    return replace(law, caveats=caveats, rounds_to_single=is_single, tolerance=widened)


def recognise_function(value: File) -> Item | None:
    text = value.text
    if re.search(r"\bstruct\('nr',", text):
        return Item("foreign", "toMatlab export of an early MPT3", partial(_refuse, _EARLY_LAYOUT))
    if not all(re.search(rf"\b{name}\s*+=", text) for name in ("fF", "fg")):
        return None
    language = "Python" if re.search(r"^def\s", text, re.MULTILINE) else "MATLAB"
    return Item("foreign", f"MPT3 to{language.title()} export", partial(_read_function, text, language))


def _read_function(text: str, language: str) -> StoredLaw:
    if (named := re.search(r'Evaluate function "([\w-]+)"', text)) and named[1] in _NOT_LAWS:
        raise InputError(f"It evaluates '{named[1]}', which is no control law. Export the function 'primal'.")
    tables, code = _split(text, language)
    if "fH" in tables:
        raise InputError(_QUADRATIC)
    if "He" in tables:
        raise InputError(
            "It has regions with equalities, which the exported code tests on one side only. "
            "Remove the flat regions, and export it again."
        )
    needed = ["nx", "nz", "fF", "fg"]
    needed += ["T"] if "T" in tables else ["H", "ni"]
    needed += ["tg"] if "tF" in tables else []
    with evaluator.refusing_by_line(text):
        if missing := [name for name in needed if name not in tables]:
            raise refuse_missing(missing[0], code)
        return _checked_function(tables, code, language)


def _checked_function(tables: dict[str, Floats], text: str, language: str) -> StoredLaw:
    n, k = (whole(name, sized(name, tables[name], 1))[0] for name in ("nx", "nz"))
    r, used = max(1, tables["fg"].size // k), tables.keys() & set(re.findall(r"\w+", text))
    if "fF" not in used:
        raise InputError(f"Its code does not apply the laws, so it is cut short or edited. {AGAIN}")
    moves = affine_laws(_matrix(tables, "fF", r * k, n).reshape(r, k, n), sized("fg", tables["fg"], r, k))
    if "T" in tables:
        rule, tolerance = TREE, 0.0
        law = tree_law(_matrix(tables, "T", len(tables["T"]), n + 3), moves)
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
    return replace(law, caveats=caveats + (_MAY_MISS,) * bool(sums))


def _tolerance(text: str, r: int) -> float:
    for count in _REGION_COUNT.finditer(text):
        if int(count[2]) != r:
            raise Unclear(line_at(text, count.start()), f"does not search its {r} regions as MPT3 does")
    # With none in the usual place, the test of the rows is refused when it is traced.
    found = re.search(rf"\bxh\s*+<=\s*+({NUMBER})", text)
    return float(found[1]) if found else 0.0


def _of_regions(tables: dict[str, Floats], used: set[str], moves: Floats, tolerance: float) -> StoredLaw:
    r, n = len(moves), moves.shape[2] - 1
    starts = whole("ni", sized("ni", tables["ni"], r + 1))
    if starts[0] != 1:
        raise InputError(f"ni does not start at 1. {AGAIN}")
    rows = whole("The steps of ni", np.diff(starts))
    regions = stacked_regions(_matrix(tables, "H", sum(rows), n + 1), rows, tolerance)
    if "tF" not in used:
        return StoredLaw(regions, moves, first_wins(regions))
    H = _matrix(tables, "tH", r * n, n).reshape(r, n, n) if "tH" in used else np.zeros((r, n, n))
    return StoredLaw(regions, moves, Costs(H, _matrix(tables, "tF", r, n), sized("tg", tables["tg"], r)))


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
