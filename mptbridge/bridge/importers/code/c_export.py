"""C code from MPT3's `exportToC` and `toC`, MPT2's `mpt_exportc` and the Hybrid Toolbox's `hwrite`."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.bridge.importers import expcon
from mptbridge.bridge.importers.code import lookup
from mptbridge.bridge.importers.code.c_source import CSource
from mptbridge.bridge.importers.interface import File, Found, Reading
from mptbridge.bridge.parts.laws import Extra, Law
from mptbridge.errors import InputError
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.forms import Costs

_ANY_MAY_WIN = "any region that holds the state may act, since rounding may decide between their costs"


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
    return read(CSource(text))


def _refuse_wrapper() -> Law:
    raise InputError("The tables are not in it. Give the file that it includes, which defines MPT_F.")


def _of_mpt3(source: CSource) -> Reading:
    if "MPT_H" in source and "MPT_K" not in source:
        raise lookup.quadratic_value()
    n, k = source.count("MPT_DOMAIN"), source.count("MPT_RANGE")
    if "MPT_ST" in source:
        return _of_tree(source, n, k)
    # Early releases keep MPT2's names.
    regions = _regions(source, n, *(("MPT_H", "MPT_K") if "MPT_K" in source else ("MPT_A", "MPT_B")))
    r, costs, rule = len(regions), lookup.first_wins(regions), lookup.FIRST_WINS
    if source.uses("MPT_FTB"):
        H = source.table("MPT_HTB", r, n, n) if source.uses("MPT_HTB") else np.zeros((r, n, n))
        costs, rule = Costs(H, source.table("MPT_FTB", r, n), source.table("MPT_GTB", r)), lookup.LEAST_WINS
        if source.is_single:
            costs, rule = Costs(np.zeros((r, n, n)), np.zeros((r, n)), np.zeros(r)), _ANY_MAY_WIN
    return _reading(source, Law(regions, _moves(source, r, k, n), costs), rule)


def _of_tree(source: CSource, n: int, k: int) -> Reading:
    # MPT2's trees, and the code that early releases of MPT3 took from them, have the children the other way.
    first_child = r"<=\s*+0[^;]{0,200}?MPT_ST\s*+\[[^]]{0,80}\+\s*+1\s*+\]"
    if not any(re.search(first_child, body) for _, body in source.functions):
        raise InputError(
            "It has a search tree without MPT3's code for it, so the order of the branches is unknown. "
            "Export the regions, or the tree with a later MPT3."
        )
    law = lookup.tree_law(source.table("MPT_ST", -1, n + 3), _moves(source, -1, k, n))
    return _reading(source, law, lookup.TREE)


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
    law = Law(
        regions, _moves(source, len(regions), m, n), lookup.first_wins(regions), m, tuple(extras), incremental
    )
    return replace(_reading(source, law, lookup.FIRST_WINS), Ts=source.number("MPT_TS") or None)


def _of_hybrid_toolbox(source: CSource) -> Reading:
    """Its arrays run column by column, and its code allows no tolerance."""
    if "EXPCON_HYB2NORM" in source or "EXPCON_UNCONSTRAINED" in source:
        raise expcon.unsettled("EXPCON_HYB2NORM" in source)
    kinds = [kind for kind in ("REGULATION", "TRACKING", "HYBRID_MODEL") if f"EXPCON_{kind}" in source]
    if len(kinds) != 1:
        raise InputError(f"It does not say whether it regulates or tracks. {lookup.AGAIN}")
    r, n, m = (source.count(f"EXPCON_{name}") for name in ("REG", "NTH", "NU"))
    rows = source.counts("EXPCON_len", r)
    if (source.count("EXPCON_NH"), source.count("EXPCON_NF")) != (sum(rows), r * m):
        raise InputError(f"EXPCON_NH or EXPCON_NF does not fit its regions. {lookup.AGAIN}")
    H = np.c_[source.table("EXPCON_H", n, sum(rows)).T, source.table("EXPCON_K", sum(rows))]
    regions = _as_compiled(source, lookup.stacked_regions(H, rows))
    F, g = source.table("EXPCON_F", n, r * m).T.reshape(r, m, n), source.table("EXPCON_G", r, m)
    law = Law(regions, lookup.affine_laws(F, g), lookup.first_wins(regions), m)
    states = n if kinds == ["REGULATION"] and "EXPCON_NX" not in source else source.count("EXPCON_NX")
    law = expcon.with_layout(law, states, tracking=kinds == ["TRACKING"], hybrid=kinds == ["HYBRID_MODEL"])
    caveats = (lookup.tables_only(lookup.FIRST_WINS), *[expcon.NO_OBSERVER] * ("EXPCON_M" in source))
    Ts = source.number("EXPCON_TS") or None
    return Reading(law, Ts, caveats, rounds_to_single=source.is_single, tolerance=0.0)


def _regions(source: CSource, n: int, normals: str, offsets: str) -> Polytopes:
    rows = source.counts("MPT_NC", source.count("MPT_NR"))
    H = np.c_[source.table(normals, sum(rows), n), source.table(offsets, sum(rows))]
    return _as_compiled(source, lookup.stacked_regions(H, rows, source.number("MPT_ABSTOL")))


def _as_compiled(source: CSource, regions: Polytopes) -> Polytopes:
    if not source.is_single:
        return regions
    with np.errstate(over="ignore"):  # The rows' last bits tell the checker their precision.
        return Polytopes(regions.H.astype(np.float32).astype(float), regions.rows)


def _moves(source: CSource, r: int, k: int, n: int) -> Floats:
    F = source.table("MPT_F", r, k, n)
    return lookup.affine_laws(F, source.table("MPT_G", len(F), k))


def _reading(source: CSource, law: Law, rule: str) -> Reading:
    tolerance = None if rule == lookup.TREE else lookup.widening(source.number("MPT_ABSTOL"))
    return Reading(
        law, caveats=(lookup.tables_only(rule),), rounds_to_single=source.is_single, tolerance=tolerance
    )
