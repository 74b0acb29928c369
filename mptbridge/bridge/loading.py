"""Load a system from a file or an object, whatever it holds."""

import re
from collections import ChainMap
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, Unpack, cast

import numpy as np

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
from mptbridge.bridge.importers.interface import Draft, Options, Reading
from mptbridge.bridge.importers.networks.policy import activation_named
from mptbridge.bridge.importers.networks.weights import read_network, unused_beside_network
from mptbridge.bridge.importers.tables import Table, column_names
from mptbridge.bridge.mat.values import Variables, as_struct, as_variables, is_empty, numbers
from mptbridge.bridge.native.problem import BESIDE_THE_LAW, is_problem, is_result, system_from_variables
from mptbridge.bridge.parts.closing import close, require_fit
from mptbridge.bridge.parts.implementation import in_single_precision, saturated
from mptbridge.bridge.parts.laws import StoredLaw, first_wins
from mptbridge.bridge.parts.plants import (
    PLANT_ARRAYS,
    StoredPlant,
    at_sampling_time,
    plant_from_arrays,
    plant_from_record,
)
from mptbridge.bridge.parts.saved_sets import matrix
from mptbridge.bridge.plants_and_sets import describe_plant, read_plant
from mptbridge.errors import InputError, about, printable
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.forms import Network, Origin, System
from mptbridge.model.limits import box_limits
from mptbridge.model.loop import closed_loop
from mptbridge.model.parts import Law
from mptbridge.model.relu import Activation
from mptbridge.model.uncertainty import Uncertainty
from mptbridge.model.validation import as_polytopes, shaped
from mptbridge.options import LoadOptions, accept, spelled_out

A_PLANT = "a plant (save A, B and Ts, or an LTISystem, PWASystem or ss, and give that file with --plant)"
THE_PLANT_BESIDE = (
    "a plant (there is one beside it: if that is the right one, give the same file with --plant)"
)
_TAKERS = {"activation": "the weights of a network", "table": "a table of regions"}

_OF_A_GAIN = {"F", *PLANT_ARRAYS, "lb", "ub", *BESIDE_THE_LAW}
_OF_A_NETWORK = re.compile(r"[Wb][0-9]+|lb|ub")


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
    return options.var is None and options.table is None and _is_plain(source.variables)


def system_of(
    item: Item | None, items: list[Item], source: Source, options: Options, plant: StoredPlant | None
) -> System:
    """Of one of the source's `items`, or with None of the problem that all its variables make up."""
    beside_plant = item is not None and holds_plant(source, items)
    if item is None or item.kind == "problem":
        system = _plain_system(source.variables if item is None else as_variables(item.value), options, plant)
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


def assemble(
    content: Reading | Draft, options: Options, plant: StoredPlant | None, *, beside_plant: bool
) -> System:
    """`beside_plant` says that the source has a plant too, so that its law is not taken for the closed loop."""
    needs_plant = [THE_PLANT_BESIDE if beside_plant else A_PLANT] * (plant is None)
    if isinstance(content, Reading):
        refuse_unused(options, ())
        if needs_plant and content.law.model is None:
            raise InputError(f"It has a control law but no plant. It needs {needs_plant[0]}.")
        reading = content
    else:
        refuse_unused(options, content.takes)
        is_loop = content.may_be_loop(options) and not beside_plant
        require(content.needs(options) + needs_plant * (not is_loop))
        reading = read_draft(content, options, plant)
    is_loop = plant is None and reading.is_loop
    system = _as_closed_loop(reading, options) if is_loop else _with_plant(reading, options, plant)
    system.origin = replace(system.origin, caveats=reading.caveats).with_caveats(system.origin.caveats)
    return system


def read_draft(draft: Draft, options: Options, plant: StoredPlant | None) -> Reading:
    """A plant that does not fit is said first, since listing a network's regions can take long."""
    if plant and draft.sizes:
        require_fit(plant, *draft.sizes, None)
    return draft.read(options)


def require(needs: Sequence[str]) -> None:
    """Raise `InputError` with all that the user must still give, if anything."""
    if needs:
        raise InputError(f"It still needs {'; and '.join(needs)}.")


def refuse_unused(options: Options, taken: Sequence[str]) -> None:
    """An option that the source does not take is an error, since the user expects it to act."""
    for name, taker in _TAKERS.items():
        if getattr(options, name) is not None and name not in taken:
            raise InputError(f"--{name} is for {taker}, and this is none. Leave it out.")


def finish(system: System, options: Options) -> System:
    """What the options ask of any system."""
    if options.ts not in (None, system.Ts):
        has = f"has Ts = {system.Ts:g}" if system.Ts else "is in continuous time"
        raise InputError(f"--ts is {options.ts:g}, but the system {has} already. Leave out --ts.")
    if options.first_match:
        system = _with_first_match(system)
    if options.saturate is not None:
        system = saturated(system, options.saturate)
    if not options.bounds_posed and (options.lower is not None or options.upper is not None):
        bounds = replace(box_limits("x", *options.box(system.states)), signals=system.loop.state_names)
        system = System.of(system.loop.with_limits(bounds), system.origin)
    if any(len(mode.guard) for mode in system.loop.plant.modes):
        _ = system.regions  # Guards that do not fit the law are a fault of the source, and are said now.
    return system


def _with_first_match(system: System) -> System:
    law = system.loop.law
    if not isinstance(law, Law) or law.costs is not None or law.listing is not None:
        raise InputError(
            "--first-match is for regions without costs, and this source says itself which law acts. Leave it out."
        )
    loop = replace(system.loop, law=replace(law, costs=first_wins(law.regions)))
    return System.of(loop, system.origin).with_caveats(
        ["Where regions overlap, the first acts (--first-match)."]
    )


def _as_closed_loop(reading: Reading, options: Options) -> System:
    Ts = options.ts if reading.Ts is None else reading.Ts
    if Ts is None:
        raise InputError(
            f"It still needs {A_PLANT}; or, if it is the closed loop itself, "
            "the sampling time (--ts, 0 for continuous time)."
        )
    law = reading.law
    moves = shaped("The law", law.moves, law.moves.shape, per_region=True)
    loop = closed_loop(Law(law.regions, moves, law.costs, listing=law.listing), law.regions.dimension, Ts)
    return System.of(loop, Origin(caveats=(closed_loop_caveat(Ts),)))


def closed_loop_caveat(Ts: float) -> str:
    return f"With no plant, its value is taken as the {'next state' if Ts else 'derivative'}."


def _with_plant(reading: Reading, options: Options, plant: StoredPlant | None) -> System:
    law = reading.law
    caveats: list[str] = []
    acting = plant or plant_from_record(law.model)
    if plant is not None or (options.ts is not None and not acting.Ts):
        # A stored model is sampled, whatever its Ts says.
        plant = at_sampling_time(plant or replace(acting, Ts=None), options.ts)
    error = Uncertainty()
    if reading.rounds_to_single:
        box, inputs = options.box(law.regions.dimension), min(acting.inputs, law.values)
        law, error, caveats = in_single_precision(law, reading.tolerance, box, inputs)
    system = close(law, plant, reading.Ts)
    system = System.of(system.loop.with_uncertainty(system.uncertainty.plus(error)), system.origin)
    if reading.Ts and not np.isclose(reading.Ts, system.Ts, rtol=1e-5, atol=1e-6):
        caveats.append(
            f"The controller's own sampling time, {reading.Ts:g}, is not that of the verified loop."
        )
    return system.with_caveats(caveats)


def _is_plain(variables: Mapping[str, Any]) -> bool:
    """A network that names its activations need not be the ReLU network of a problem file."""
    if {"W0", "act_fcns"} <= variables.keys() and not {"A", "B", "H"} & variables.keys():
        return False
    return is_problem(variables) or _is_gain(variables)


def _plain_system(variables: Mapping[str, Any], options: Options, plant: StoredPlant | None) -> System:
    """`plant` replaces any in the variables. A network is the policy if there is one, and else the closed loop."""
    is_network = "W0" in variables and not {"H", "rows"} <= variables.keys()
    refuse_unused(options, ["activation"] * is_network)
    has_plant = plant is not None or not all(is_empty(variables.get(name)) for name in "AB")
    # The network's reader accounts for all that is not the problem's.
    network, law = _only(variables, variables.keys() - BESIDE_THE_LAW), None
    caveats: tuple[str, ...] = ()
    if is_network and (has_plant or _cannot_be_a_loop(network)):
        policy = read_network(as_struct(network), Activation() if options.activation is None else None)
        require(policy.needs(options) + [A_PLANT] * (not has_plant))
        reading = read_draft(policy, options, plant or plant_from_arrays(_only(variables, {"A", "B"})))
        variables, law, caveats = _only(variables, BESIDE_THE_LAW), reading.law, reading.caveats
    elif is_network:
        caveats = unused_beside_network(network)
        caveats += () if options.ts is None else (closed_loop_caveat(options.ts),)
        variables = _with_box(
            _only(variables, {*BESIDE_THE_LAW, *filter(_OF_A_NETWORK.fullmatch, network)}), options
        )
    elif _is_gain(variables):
        variables, law = _only(variables, variables.keys() - {"lb", "ub"}), _gain(variables)
    return system_from_variables(variables, plant, options.ts, law).with_caveats(caveats)


def _is_gain(variables: Mapping[str, Any]) -> bool:
    """In a file with anything else, F could be anything."""
    return "F" in variables and variables.keys() <= _OF_A_GAIN


def _gain(variables: Mapping[str, Any]) -> StoredLaw:
    F = numbers("F", variables["F"])
    if F.ndim == 3 and F.shape[1] == 1:  # a list of rows
        F = F[:, 0]
    m, n = matrix("F (with no H and rows, one gain)", F).shape
    region = np.eye(n + 1)[-1:]
    if "lb" in variables or "ub" in variables:
        region = Polytopes.boxes(*(shaped(k, numbers(k, variables.get(k)), (n,)) for k in ("lb", "ub"))).H
    g = shaped("g", numbers("g", variables["g"]), (m,)) if "g" in variables else np.zeros(m)
    return StoredLaw(as_polytopes([region]), np.c_[shaped("F", F, (m, n)), g][None], None, m)


def _cannot_be_a_loop(variables: Mapping[str, Any]) -> bool:
    """Whether it is a sound network with another number of outputs than inputs."""
    try:
        states, values = read_network(as_struct(variables)).sizes
    except InputError:
        return False
    return states != values


def _with_box(variables: Mapping[str, Any], options: Options) -> Mapping[str, Any]:
    """For a network that is the closed loop."""
    if options.activation is not None and activation_named(options.activation) != Activation():
        raise InputError(
            "A closed loop of W0, b0, ... has ReLU activations. Leave out --activation, or add --plant."
        )
    if "lb" in variables or "ub" in variables or options.lower is None or options.upper is None:
        return variables
    lower, upper = options.box(matrix("W0", variables["W0"]).shape[1])
    return ChainMap({"lb": lower, "ub": upper}, cast("dict[str, Any]", variables))


def _only(variables: Mapping[str, Any], names: Collection[str]) -> Mapping[str, Any]:
    """Not a copy, which would decode every variable."""
    return Variables({name: partial(variables.get, name) for name in variables if name in names}, "The file")
