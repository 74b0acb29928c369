"""Describe what a file holds, and what in it can be verified."""

from dataclasses import dataclass, replace

from mptbridge.bridge.contents import Source, distinct_laws
from mptbridge.bridge.importers.interface import CONTROLLERS, Draft, Item, Options
from mptbridge.bridge.loading import check_options, is_whole_problem, system_of, tables_with
from mptbridge.bridge.parts.laws import StoredLaw
from mptbridge.bridge.parts.plants import StoredPlant
from mptbridge.bridge.plants_and_sets import read_plant
from mptbridge.errors import InputError
from mptbridge.model.forms import Controller, System
from mptbridge.model.partition import Partition
from mptbridge.model.problem import Problem


@dataclass(frozen=True)
class Summary:
    """One controller. A figure is None where it is unknown or does not apply."""

    name: str | None  # None for a plain problem, and empty for a file of one controller
    kind: str
    aliases: tuple[str, ...] = ()
    states: int | None = None
    extras: tuple[str, ...] = ()
    inputs: int | None = None
    regions: int | None = None
    plant: str | None = None
    Ts: float | None = None
    overlapping: bool | None = None
    dropped: int | None = None
    limits: tuple[str, ...] = ()
    uncertainty: tuple[str, ...] = ()
    caveats: tuple[str, ...] = ()
    data_hash: str | None = None
    obstacle: str | None = None  # why it cannot be verified as it is


def inspect_source(source: Source, options: Options) -> tuple[list[Summary], list[Item]]:
    """The source's controllers, and everything else in it."""
    check_options(options)
    plant = None if options.plant is None else read_plant(options.plant)
    if is_whole_problem(source, options):
        return [_summarise(None, source, options, plant)], []
    items = source.items
    tables = [] if options.table is None else tables_with(items, options.table)
    laws: dict[Item, list[str]] = {item: [] for item in tables} or distinct_laws(items)
    summaries = [
        replace(_summarise(item, source, options, plant), aliases=tuple(aliases))
        for item, aliases in laws.items()
    ]
    return summaries, [item for item in items if item.kind not in CONTROLLERS and item not in laws]


def _summarise(item: Item | None, source: Source, options: Options, plant: StoredPlant | None) -> Summary:
    """Each stage adds what it finds, so that an obstacle leaves the earlier figures standing."""
    summary = Summary(None, _plain_kind(source)) if item is None else Summary(item.name, item.description)
    try:
        if item is not None and item.kind != "problem":
            summary = _with_sizes(summary, item.content)
        system = system_of(item, source, options, plant)
        summary = _with_loop(summary, system)
        problem = Problem(system, "discrete" if system.Ts else "continuous")
        partition = Partition.of(problem)
        partition.require_one_law()
    except InputError as error:
        return replace(summary, obstacle=str(error))
    dropped = len(problem.closed_loop.regions) - len(partition.solid)
    return replace(summary, overlapping=partition.overlapping, dropped=dropped)


def _plain_kind(source: Source) -> str:
    names = source.variables.keys()
    if {"H", "rows"} <= names:
        return "controller" if {"F", "g"} <= names else "closed loop"
    return "ReLU network" if "W0" in names else "gain" if "F" in names else "incomplete"


def _with_sizes(summary: Summary, law: StoredLaw | Draft) -> Summary:
    if isinstance(law, Draft):
        states, values = law.sizes or (None, None)
        return replace(summary, states=states, inputs=values)
    states, extras = law.regions.dimension, tuple(extra.name for extra in law.extras)
    return replace(summary, states=states, extras=extras, inputs=law.inputs, regions=len(law.regions))


def _with_loop(summary: Summary, system: System) -> Summary:
    modes = system.loop.plant.modes
    piecewise = f"piecewise affine, {len(modes)} modes" if any(len(mode.guard) for mode in modes) else None
    return replace(
        summary,
        states=system.states,
        inputs=system.inputs or None,
        regions=summary.regions or len(system.regions),
        plant="linear" if isinstance(system, Controller) else piecewise,
        Ts=system.Ts,
        limits=tuple(dict.fromkeys(system.limits.names)) if system.limits else (),
        uncertainty=tuple(system.uncertainty.names()),
        caveats=system.origin.caveats,
        data_hash=system.data_hash,
    )
