"""Tables of regions `H x <= K` and laws `F x + G`: cells, struct arrays, and MathWorks' `explicitMPC`."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import islice, permutations
from typing import Any

import numpy as np

from mptbridge.bridge.importers.interface import Draft, Item, Options
from mptbridge.bridge.mat.arrays import side_by_side, stated_Ts
from mptbridge.bridge.mat.values import Cell, Record, field, is_empty, members
from mptbridge.bridge.parts.accounting import not_used
from mptbridge.bridge.parts.laws import StoredLaw, read_moves
from mptbridge.bridge.parts.plants import is_plant
from mptbridge.errors import InputError, name_regions
from mptbridge.model.validation import as_polytopes

Columns = dict[str, Sequence[Any]]
_READ_AS = "The table is read as the value {2} * x + {3} wherever {0} * x <= {1}."
_MOST_COLUMNS = 64  # that are matched by their sizes

_AS_A_TABLE = (
    "The explicitMPC is read as a plain table, with the given plant on its whole parameter. "
    "Its state estimator, scale factors and nominal values are NOT verified."
)


def recognise_table(value: Any) -> Item | None:
    if (table := _table_in(value)) is None:
        return None
    if not table.fits:
        return Item("table", f"table of {len(table.columns)} columns", lambda: table)
    name = ",".join(table.fits[0]) if len(table.fits) == 1 else "cells"
    return Item("foreign", "table of regions", lambda: table, name)


def _table_in(value: Any) -> "Table | None":
    """The table that a value is laid out as, if it has at least four columns."""
    if isinstance(value, Record) and value.classname == "struct":
        cells: Columns = {name: part for name in value if isinstance(part := value.get(name), Cell) and part}
        # The modes of a plant are parallel cells too.
        if len(cells) >= 4 and not (is_plant(value) and {"A", "B"} <= cells.keys()):
            return Table(cells, value)
    elif isinstance(value, list) and value and all(_is_struct(entry) for entry in value):
        if len(names := list(value[0])) >= 4 and not is_plant(value[0]):
            return Table({name: [entry.get(name) for entry in value] for name in names})
    elif isinstance(value, Cell) and len(value.shape) == 2 and value:
        r, width = value.shape
        if 4 <= width <= _MOST_COLUMNS and isinstance(value[0], np.ndarray):
            return Table({str(k + 1): value[k * r : (k + 1) * r] for k in range(width)})
    return None


def _is_struct(value: Any) -> bool:
    return isinstance(value, Record) and value.classname == "struct"


def column_names(given: Any) -> list[str]:
    """The option `table`."""
    listed = given if isinstance(given, list | tuple) else re.findall(r"[^\s,;]+", str(given))
    if len(set(names := [str(name) for name in listed])) != 4 or len(names) != 4:
        raise InputError(
            f"table is {given!r}. Give the four cells, fields or column numbers that hold H x <= K and F x + G, "
            "as in H,K,F,G or 1,2,3,4."
        )
    return names


class Table(Draft):
    """Named columns with one entry a region. Which four are H, K, F and G follows from the sizes, or the user."""

    takes = ("table",)

    def __init__(self, columns: Columns, holder: Record | None = None) -> None:
        self.columns, self._holder = columns, holder  # the struct or the file that has the columns

    @cached_property
    def fits(self) -> list[tuple[str, ...]]:
        """Some of the ways in which the sizes allow four columns to be H, K, F and G: all, if there are few."""
        return list(islice(self._fits(), 4))

    def _fits(self) -> Iterator[tuple[str, ...]]:
        shapes = {
            name: np.array([entry.shape for entry in column])
            for name, column in islice(self.columns.items(), _MOST_COLUMNS)
            if all(isinstance(entry, np.ndarray) and entry.ndim == 2 for entry in column)
        }
        pairs = [
            (matrix, vector)
            for matrix, vector in permutations(shapes, 2)
            if np.ptp(shapes[matrix][:, 1]) == 0
            and (shapes[vector].min(axis=1) == 1).all()
            and np.array_equal(shapes[matrix][:, 0], shapes[vector].max(axis=1))
        ]
        for H, K in pairs:
            rows, n = shapes[H].max(axis=0)
            if rows <= n:  # No region would be bounded.
                continue
            for F, G in pairs:
                is_law = len(shapes[F]) == len(shapes[H]) and (shapes[F] == (shapes[F][0, 0], n)).all()
                if is_law and len({H, K, F, G}) == 4:
                    yield H, K, F, G

    @property
    def sizes(self) -> tuple[int, int] | None:
        if len(self.fits) != 1:
            return None
        values, states = self.columns[self.fits[0][2]][0].shape
        return states, values

    def has(self, names: Sequence[str]) -> bool:
        return all(name in self.columns for name in names)

    def may_be_loop(self, options: Options) -> bool:
        if options.table is None:
            return self._could_be_loop(options)
        if not self.has(names := column_names(options.table)):
            return False
        shape: tuple[int, ...] = getattr(self.columns[names[2]][0], "shape", ())
        return len(shape) == 2 and bool(shape[0] == shape[1])

    def needs(self, options: Options) -> list[str]:
        if options.table is not None or (len(self.fits) == 1 and not self._could_be_loop(options)):
            return []
        ways = " or ".join(",".join(fit) for fit in self.fits[:3]) + " or others" * (len(self.fits) > 3)
        hint = f"the sizes allow {ways}" if ways else f"it has {', '.join(islice(self.columns, 12))}"
        loop = "; without --plant they are the closed loop, which needs --ts" * self._could_be_loop(options)
        return [f"the columns that hold H x <= K and F x + G (--table H,K,F,G; {hint}{loop})"]

    def _could_be_loop(self, options: Options) -> bool:
        """Only the user can tell: a square law could as well be the input."""
        is_square = (len(set(self.columns[F][0].shape)) == 1 for _, _, F, _ in self.fits)
        return options.plant is None and any(is_square)

    def read(self, options: Options) -> StoredLaw:
        names = self.fits[0] if options.table is None else column_names(options.table)
        if not self.has(names):
            raise InputError(f"It has the columns {', '.join(islice(self.columns, 12))}. Give four of these.")
        H, K, F, G = (self.columns[name] for name in names)
        if not len(H) == len(K) == len(F) == len(G):
            raise InputError(
                f"{', '.join(names)} differ in length. Give four with one entry for each region."
            )
        labels = (f"[{names[0]} {names[1]}] of {name_regions([index])}" for index in range(len(H)))
        regions = as_polytopes([side_by_side(*parts) for parts in zip(labels, H, K, strict=True)], names[0])
        moves = read_moves(list(zip(F, G, strict=True)), regions.dimension)
        caveat = _READ_AS.format(*map(_shown, names))
        Ts = stated_Ts(field(self._holder, "Ts"))
        others = (_shown(name) for name in self._holder or self.columns if name not in names)
        caveats = (caveat, *not_used("in the table", others, "" if Ts is None else "Ts"))
        return StoredLaw(regions, moves, Ts=Ts, caveats=caveats)


def _shown(name: str) -> str:
    return f"column {name}" if name.isdigit() else name


def recognise_explicit_mpc(value: Any) -> Item | None:
    classname = getattr(value, "classname", None)
    if classname == "mpc":
        return Item("online", "mpc object of the MathWorks MPC Toolbox, never made explicit")
    if classname != "explicitMPC":
        return None
    return Item("foreign", "explicitMPC object of the MathWorks MPC Toolbox", partial(_ExplicitMPC, value))


class _ExplicitMPC(Table):
    def __init__(self, controller: Record) -> None:
        regions = members(controller.get("PiecewiseAffineSolution"))
        if not regions:
            raise InputError("It has no regions. Check the ranges, and generate it again.")
        super().__init__({name: [field(region, name) for region in regions] for name in "HKFG"})
        self._controller = controller

    def may_be_loop(self, options: Options) -> bool:
        return False

    def needs(self, options: Options) -> list[str]:
        if options.table is not None:
            return []
        is_fixed = not is_empty(field(self._controller, "ExplicitMPCData", "ufindex"))
        raise InputError(
            "Two things are unsettled: the order of the estimated states, references, disturbances and previous "
            "inputs in its parameter p, and whether F p + G is the input or its change. "
            + "Its range also fixes a previous input to one value, which a closed loop would leave. "
            * is_fixed
            + "If you know both, add --table H,K,F,G, and give with --plant how p moves under that value."
        )

    def read(self, options: Options) -> StoredLaw:
        return replace(super().read(options), caveats=(_AS_A_TABLE,))
