"""Load a system from a file or an object, whatever it holds."""

from dataclasses import replace
from numbers import Real
from typing import Any, Unpack

import numpy as np

from mptbridge.bridge import plain_layout
from mptbridge.bridge.assembly import THE_PLANT_BESIDE, assemble, finish, require
from mptbridge.bridge.contents import (
    Item,
    Source,
    distinct_laws,
    holds_plant,
    list_items,
    nothing_to_verify,
    open_source,
    survey,
)
from mptbridge.bridge.importers.interface import Options
from mptbridge.bridge.importers.tables import Table, column_names
from mptbridge.bridge.mat.values import as_variables
from mptbridge.bridge.native.problem import is_result
from mptbridge.bridge.parts.plants import Plant
from mptbridge.bridge.plants_and_sets import describe_plant, read_plant
from mptbridge.errors import InputError, about, printable
from mptbridge.model.forms import Network, System
from mptbridge.options import LoadOptions, accept, spelled_out


@spelled_out(LoadOptions)
def load(path: Any, **options: Unpack[LoadOptions]) -> System:
    """The closed loop of a controller and its plant. Nothing in a file is executed.

    State bounds become limits of the system. Anything that cannot be imported in full raises `InputError`.

    Args:
        path: A .mat file, a controller that MPT exported as code, or a network (.onnx, .h5, .keras, .nnet).
            Or an object: a mapping with the variables of a .mat file, such as `{"F": K, "g": k}` for the gain
            `u = K x + k`; a PPOPT solution; a scikit-learn `MLPRegressor`; or a `torch.nn.Sequential`.
    """
    return load_with(path, Options(**accept("load", options, LoadOptions)))


def load_with(given: Any, options: Options) -> System:
    """`load`, for a caller that may pose the bounds and the noise itself."""
    check_options(options)
    source = open_source(given, options.var)
    if is_result(source.variables):
        raise InputError(f"{source.label} is a result, not a problem. Give it to mptbridge check.")
    plant = None if options.plant is None else read_plant(options.plant)
    if is_whole_problem(source, options):
        system = system_of(None, [], source, options, plant)
    else:
        items = survey(source, options.var)
        item = _choose(source, items, options)
        with about(f"{item.name} in {source.label}" if item.name else f"{source.label} ({item.description})"):
            system = system_of(item, items, source, options, plant)
        system.origin = replace(system.origin, variable=printable(item.name or item.description))
    own_plant = system.origin.plant if options.plant is None else describe_plant(options.plant)
    system.origin = replace(system.origin, file=source.file, plant=own_plant)
    return system


def check_options(options: Options) -> None:
    ts: object = options.ts
    if ts is not None and (isinstance(ts, bool) or not isinstance(ts, Real) or not 0 <= float(ts) < np.inf):
        raise InputError(f"ts is {ts!r}. Give the sampling time, or 0 for continuous time.")
    if not isinstance(options.activation, str | None):
        raise InputError(f"activation is {options.activation!r}. Give a name, such as 'relu'.")


def is_whole_problem(source: Source, options: Options) -> bool:
    """Whether the source's variables together are one problem, and no option picks among them."""
    return options.var is None and options.table is None and plain_layout.is_plain(source.variables)


def system_of(
    item: Item | None, items: list[Item], source: Source, options: Options, plant: Plant | None
) -> System:
    """Of one of the source's `items`, or with None of the problem that all its variables make up."""
    beside_plant = item is not None and holds_plant(source, items)
    if item is None or item.kind == "problem":
        system = plain_layout.system_of(
            source.variables if item is None else as_variables(item.value), options, plant
        )
        if beside_plant and isinstance(system, Network):
            require([THE_PLANT_BESIDE])
    else:
        system = assemble(item.content, options, plant, beside_plant=beside_plant)
        if not item.lacks_plant:
            own = "the controller's model" if item.law.design_model is None else "the closed loop's system"
            system.origin = replace(system.origin, plant=own)
    return finish(system.with_caveats(item.caveats if item else ()), options)


def tables_with(items: list[Item], columns: Any) -> list[Item]:
    """The items that are tables with all the `columns` of the option `table`."""
    names = column_names(columns)
    tables = (item for item in items if item.kind in ("table", "foreign") and item.read is not None)
    return [item for item in tables if _has_columns(item, names)]


def _has_columns(item: Item, names: list[str]) -> bool:
    try:
        return isinstance(item.content, Table) and item.content.has(names)
    except InputError:
        return False


def _choose(source: Source, items: list[Item], options: Options) -> Item:
    """The item that `var` names, or else the source's only controller. MPT objects go before other formats."""
    if (source.found or options.var is not None) and len(items) == 1:
        return items[0]
    if options.table is not None:
        if not (laws := tables_with(items, options.table)):
            raise InputError(
                f"{source.label} has no table with the columns {', '.join(column_names(options.table))}. "
                f"It has {list_items(items)}. Check --table, or leave it out."
            )
    elif not (laws := list(distinct_laws(items))):
        raise nothing_to_verify(source, items)
    laws = [item for item in laws if item.kind == "law"] or laws
    if options.plant is None:
        laws = [item for item in laws if not item.lacks_plant] or laws
    if len(laws) > 1:
        raise InputError(
            f"{source.label} holds {len(laws)} controllers: {list_items(laws, 30)}. "
            f"Pick one with --var (var= in Python), as in --var {laws[0].name}."
        )
    return laws[0]
