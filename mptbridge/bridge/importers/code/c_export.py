"""C code from MPT3's `exportToC` and `toC`, MPT2's `mpt_exportc` and the Hybrid Toolbox's `hwrite`."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.bridge.importers import expcon, stacked
from mptbridge.bridge.importers.code import evaluator
from mptbridge.bridge.importers.code.evaluator import FIRST_WINS, LEAST_WINS, TREE, Export, Sample
from mptbridge.bridge.importers.code.source import CSource
from mptbridge.bridge.importers.interface import File, Found, Reading
from mptbridge.bridge.parts.laws import Extra, Law
from mptbridge.errors import InputError
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.parts import Costs

_ANY_MAY_WIN = "any region that holds the state may act, since rounding may decide between their costs"
# The sampling times are read last. The others are sizes that follow from those that are read.
_HARMLESS = {"MPT_TS", "MPT_NY", "EXPCON_TS", "EXPCON_NX", "EXPCON_NY", "EXPCON_NYM", "EXPCON_NGAIN"}
_FLOAT_EVALUATOR = "MPT2's evaluator computes in float, even where the tables are double."


def recognise(value: File) -> Found | None:
    def defines(name: str) -> bool:
        return bool(re.search(rf"(?:define\s++|^[ \t]*+){name}\b", value.text, re.MULTILINE))

    for name, description, read in (
        ("MPT_DOMAIN", "MPT3 C export", _of_mpt3),
        ("MPT_NX", "MPT2 C header", _of_mpt2),
        ("EXPCON_NTH", "Hybrid Toolbox C header", _of_hybrid_toolbox),
    ):
        if defines(name):
            return Found("foreign", description, partial(_read, read, value.text))
    if re.search(r"\bMPT_(DOMAIN|NX)\b", value.text):
        return Found("foreign", "C code that calls an MPT export", _refuse_wrapper)
    return None


def _read(read: Callable[[CSource], Reading], text: str) -> Reading:
    with evaluator.refusing_by_line(text):
        return read(CSource(text))


def _refuse_wrapper() -> Law:
    raise InputError("The tables are not in it. Give the file that it includes, which defines MPT_F.")


def _of_mpt3(source: CSource) -> Reading:
    if "MPT_H" in source and "MPT_K" not in source:
        raise evaluator.quadratic_value()
    n, k = source.count("MPT_DOMAIN"), source.count("MPT_RANGE")
    if "MPT_ST" in source:
        # MPT2's trees, and the code that early releases of MPT3 took from them, have the children the other way.
        if not source.has_evaluator:
            raise InputError(
                "It has a search tree without MPT3's code for it, so the order of the branches is unknown. "
                "Give the whole export."
            )
        law = stacked.tree_law(source.table("MPT_ST", -1, n + 3), _moves(source, -1, k, n))
        return _checked(source, law, TREE, 0.0, source.is_single)
    # Early releases keep MPT2's names.
    regions = _regions(source, n, *(("MPT_H", "MPT_K") if "MPT_K" in source else ("MPT_A", "MPT_B")))
    r, costs, rule = len(regions), stacked.first_wins(regions), FIRST_WINS
    if source.uses("MPT_FTB"):
        H = source.table("MPT_HTB", r, n, n) if source.uses("MPT_HTB") else np.zeros((r, n, n))
        costs, rule = Costs(H, source.table("MPT_FTB", r, n), source.table("MPT_GTB", r)), LEAST_WINS
    law = Law(regions, _moves(source, r, k, n), costs)
    return _checked(source, law, rule, source.number("MPT_ABSTOL"), source.is_single)


def _of_mpt2(source: CSource) -> Reading:
    n, m = source.count("MPT_NX"), source.count("MPT_NU")
    if "MPT_ST" in source:
        raise InputError("MPT2's search trees are not read. Export the regions with mpt_exportc.")
    regions = _regions(source, n, "MPT_H", "MPT_K")
    tracking, du_mode, references = (
        source.count(f"MPT_{name}", 0) for name in ("TRACKING", "DUMODE", "NREF")
    )
    incremental = tracking == 1 or du_mode > 0
    extras = [Extra("u.previous", m)] * incremental + [Extra("reference", references)] * (tracking > 0)
    if (
        tracking > 2
        or (tracking == 2 and du_mode)
        or source.count("MPT_NXT") + sum(e.size for e in extras) != n
    ):
        raise InputError(
            "Its macros do not tell how its state is made of the plant's, the previous input and the reference. "
            "Save the controller itself."
        )
    moves = _moves(source, len(regions), m, n)
    law = Law(regions, moves, stacked.first_wins(regions), m, tuple(extras), incremental)
    only_evaluator_rounds = not source.is_single and not source.has_evaluator
    is_single = source.is_single or only_evaluator_rounds
    reading = _checked(source, law, FIRST_WINS, source.number("MPT_ABSTOL"), is_single)
    caveats = reading.caveats + (_FLOAT_EVALUATOR,) * only_evaluator_rounds
    return replace(reading, Ts=source.number("MPT_TS") or None, caveats=caveats)


def _of_hybrid_toolbox(source: CSource) -> Reading:
    """Its arrays run column by column, and its code allows no tolerance."""
    if "EXPCON_HYB2NORM" in source or "EXPCON_UNCONSTRAINED" in source:
        raise expcon.unsettled("EXPCON_HYB2NORM" in source)
    kinds = [kind for kind in ("REGULATION", "TRACKING", "HYBRID_MODEL") if f"EXPCON_{kind}" in source]
    if len(kinds) != 1:
        raise InputError(f"It does not say whether it regulates or tracks. {stacked.AGAIN}")
    r, n, m = (source.count(f"EXPCON_{name}") for name in ("REG", "NTH", "NU"))
    rows = source.counts("EXPCON_len", r)
    if (source.count("EXPCON_NH"), source.count("EXPCON_NF")) != (sum(rows), r * m):
        raise InputError(f"EXPCON_NH or EXPCON_NF does not fit its regions. {stacked.AGAIN}")
    H = np.c_[source.table("EXPCON_H", n, sum(rows)).T, source.table("EXPCON_K", sum(rows))]
    regions = stacked.stacked_regions(H, rows)
    F, g = source.table("EXPCON_F", n, r * m).T.reshape(r, m, n), source.table("EXPCON_G", r, m)
    law = Law(regions, stacked.affine_laws(F, g), stacked.first_wins(regions), m)
    states = n if kinds == ["REGULATION"] and "EXPCON_NX" not in source else source.count("EXPCON_NX")
    law = expcon.with_layout(law, states, tracking=kinds == ["TRACKING"], hybrid=kinds == ["HYBRID_MODEL"])
    reading = _checked(source, law, FIRST_WINS, 0.0, source.is_single, _expcon_tables)
    caveats = reading.caveats + (expcon.NO_OBSERVER,) * ("EXPCON_M" in source)
    return replace(reading, Ts=source.number("EXPCON_TS") or None, caveats=caveats)


def _regions(source: CSource, n: int, normals: str, offsets: str) -> Polytopes:
    rows = source.counts("MPT_NC", source.count("MPT_NR"))
    H = np.c_[source.table(normals, sum(rows), n), source.table(offsets, sum(rows))]
    return stacked.stacked_regions(H, rows, source.number("MPT_ABSTOL"))


def _moves(source: CSource, r: int, k: int, n: int) -> Floats:
    F = source.table("MPT_F", r, k, n)
    return stacked.affine_laws(F, source.table("MPT_G", len(F), k))


def _mpt_tables(sample: Sample) -> dict[str, Any]:
    r, k, n = sample.F.shape
    arrays = {"A": sample.A, "B": sample.b, "H": sample.A, "K": sample.b, "NC": sample.rows}
    arrays |= {"ST": sample.nodes, "F": sample.F, "G": sample.g}
    arrays |= dict(zip(("HTB", "FTB", "GTB"), sample.costs, strict=True))
    constants = {"NR": r, "DOMAIN": n, "RANGE": k, "NX": n, "NU": k, "ABSTOL": sample.tolerance}
    return _prefixed("MPT", arrays, constants)


def _expcon_tables(sample: Sample) -> dict[str, Any]:
    r, k, n = sample.F.shape
    arrays = {
        "H": sample.A.T,
        "K": sample.b,
        "len": sample.rows,
        "F": sample.F.reshape(-1, n).T,
        "G": sample.g,
    }
    return _prefixed("EXPCON", arrays, {"REG": r, "NTH": n, "NU": k, "NH": len(sample.b), "NF": r * k})


def _prefixed(prefix: str, arrays: Mapping[str, Any], constants: Mapping[str, Any]) -> dict[str, Any]:
    flat = {name: np.ravel(array) for name, array in arrays.items()}
    return {f"{prefix}_{name}": value for name, value in {**flat, **constants}.items()}


def _checked(
    source: CSource,
    law: Law,
    rule: str,
    tolerance: float,
    is_single: bool,
    layout: Callable[[Sample], dict[str, Any]] = _mpt_tables,
) -> Reading:
    """The law, once the file's evaluator is known to compute it. In single precision, as it is compiled."""
    aliases = {"MPT_A", "MPT_B"} if "MPT_K" in source else set()
    aliases |= {"MPT_NX", "MPT_NU"} if "MPT_DOMAIN" in source else set()

    def tables(sample: Sample) -> dict[str, Any]:
        return {
            name: table for name, table in layout(sample).items() if name in source and name not in aliases
        }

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
    widening = None if rule == TREE else stacked.widening(tolerance)
    return Reading(law, caveats=caveats, rounds_to_single=is_single, tolerance=widening)
