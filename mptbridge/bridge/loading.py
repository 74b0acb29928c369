"""Load a system from a file or an object, whatever it holds."""

import re
from collections import ChainMap
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, Unpack, cast

import numpy as np

from mptbridge.bridge.contents import Source, distinct_laws, list_items, open_source
from mptbridge.bridge.importers.interface import Draft, Item, Options
from mptbridge.bridge.importers.networks.policy import Policy, activation_named
from mptbridge.bridge.importers.networks.weights import PLANT_NAMES, read_network, unused_beside_network
from mptbridge.bridge.importers.tables import Table, column_names
from mptbridge.bridge.mat.arrays import matrix, numbers
from mptbridge.bridge.mat.values import Variables, as_struct, as_variables, has_any
from mptbridge.bridge.native.problem import BESIDE_THE_LAW, is_problem, is_result, system_from_variables
from mptbridge.bridge.parts.accounting import not_used
from mptbridge.bridge.parts.closing import close, require_fit
from mptbridge.bridge.parts.implementation import in_single_precision, saturated, with_first_match
from mptbridge.bridge.parts.laws import StoredLaw
from mptbridge.bridge.parts.plants import (
    PLANT_ARRAYS,
    StoredPlant,
    at_sampling_time,
    plant_from_arrays,
    plant_from_record,
)
from mptbridge.bridge.plants_and_sets import describe_plant, read_plant
from mptbridge.errors import InputError, about, printable
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.forms import Network, Origin, System
from mptbridge.model.limits import box_limits
from mptbridge.model.loop import closed_loop
from mptbridge.model.relu import Activation
from mptbridge.model.uncertainty import Uncertainty
from mptbridge.model.validation import as_polytopes, shaped
from mptbridge.options import LoadOptions, accept, spelled_out

_A_PLANT = "a plant (save A, B and Ts, or an LTISystem, PWASystem or ss, and give that file with --plant)"
_THE_PLANT_BESIDE = (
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
        system = system_of(None, source, options, plant)
    else:
        item = _choose(source, options)
        with about(f"{item.name} in {source.label}" if item.name else f"{source.label} ({item.description})"):
            system = system_of(item, source, options, plant)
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
    names = source.variables.keys()
    # A network that names its activations need not be the ReLU network of a problem file.
    is_other_network = {"W0", "act_fcns"} <= names and not {"A", "B", "H"} & names
    if options.var is not None or options.table is not None or is_other_network:
        return False
    return is_problem(source.variables) or _is_gain(source.variables)


def system_of(item: Item | None, source: Source, options: Options, plant: StoredPlant | None) -> System:
    """The system of one of the source's items, or with None of the problem that all its variables make up."""
    if item is None:
        return _finish(_plain_system(source.variables, options, plant), options)
    if item.kind == "problem":
        system, is_network = _plain_system(as_variables(item.value), options, plant), "W0" in item.value
        if isinstance(system, Network) and source.holds_plant:
            _require([_THE_PLANT_BESIDE])
    else:
        system = _assembled(item.content, options, plant, beside_plant=source.holds_plant)
        is_network = isinstance(item.content, Policy)
    if is_network:  # Its scaling or its activations could lie around it.
        system = system.with_caveats(not_used("in the same file", item.beside, PLANT_NAMES))
    return _finish(system, options)


def tables_with(items: list[Item], columns: Any) -> list[Item]:
    """The items that are tables with all the `columns` of the option `table`."""
    names, tables = column_names(columns), []
    for item in items:
        with suppress(InputError):
            table = item.content if item.kind in ("table", "foreign") else None
            if isinstance(table, Table) and table.has(names):
                tables.append(item)
    return tables


def _choose(source: Source, options: Options) -> Item:
    """The item that `var` names, or else the source's only controller. MPT objects go before other formats."""
    items = source.items
    if (source.found or options.var is not None) and len(items) == 1:
        return items[0]
    if options.table is not None:
        if not (laws := tables_with(items, options.table)):
            raise InputError(
                f"{source.label} has no table with the columns {', '.join(column_names(options.table))}. "
                f"It has {list_items(items)}. Check --table, or leave it out."
            )
    elif not (laws := list(distinct_laws(items))):
        raise source.nothing_to_verify()
    laws = [item for item in laws if item.kind == "law"] or laws
    if options.plant is None:
        laws = [item for item in laws if not item.lacks_plant] or laws
    if len(laws) > 1:
        raise InputError(
            f"{source.label} holds {len(laws)} controllers: {list_items(laws, 30)}. "
            f"Pick one with --var (var= in Python), as in --var {laws[0].name}."
        )
    return laws[0]


def _assembled(
    content: StoredLaw | Draft, options: Options, plant: StoredPlant | None, *, beside_plant: bool
) -> System:
    """`beside_plant` says that the source has a plant too, so that its law is not taken for the closed loop."""
    a_plant = _THE_PLANT_BESIDE if beside_plant else _A_PLANT
    if isinstance(content, Draft):
        _refuse_unused(options, content.takes)
        may_be_loop = content.may_be_loop(options) and not beside_plant
        _require(content.needs(options) + ([] if plant or may_be_loop else [a_plant]))
        law = _completed(content, options, plant)
        return _with_plant(law, options, plant) if plant else _as_closed_loop(law, options)
    _refuse_unused(options, ())
    if plant is None and not content.models:
        raise InputError(f"It has a control law but no plant. It needs {a_plant}.")
    return _with_plant(content, options, plant)


def _completed(draft: Draft, options: Options, plant: StoredPlant | None) -> StoredLaw:
    """A plant that does not fit is said first, since listing a network's regions can take long."""
    if plant and draft.sizes:
        require_fit(plant, *draft.sizes, None)
    return draft.read(options)


def _with_plant(law: StoredLaw, options: Options, plant: StoredPlant | None) -> System:
    acting = plant or plant_from_record(law.models[0])
    if plant is not None or (options.ts is not None and not acting.Ts):
        # A stored model is sampled, whatever its Ts says.
        plant = at_sampling_time(plant or replace(acting, Ts=None), options.ts)
    error = Uncertainty()
    if law.rounds_to_single:
        box = options.box(law.regions.dimension)
        law, error = in_single_precision(law, box, min(acting.inputs, law.values))
    system = close(law, plant)
    loop = system.loop.with_uncertainty(system.uncertainty.plus(error))
    own = "the closed loop's system" if law.models[1:] else "the controller's model" if law.models else None
    return System.of(loop, replace(system.origin, plant=own))


def _as_closed_loop(law: StoredLaw, options: Options) -> System:
    Ts = options.ts if law.Ts is None else law.Ts
    if Ts is None:
        raise InputError(
            f"It still needs {_A_PLANT}; or, if it is the closed loop itself, "
            "the sampling time (--ts, 0 for continuous time)."
        )
    loop = closed_loop(law.first_moves(law.values), law.regions.dimension, Ts)
    return System.of(loop, Origin(caveats=(*law.caveats, _closed_loop_caveat(Ts))))


def _require(needs: Sequence[str]) -> None:
    """Raise `InputError` with all that the user must still give, if anything."""
    if needs:
        raise InputError(f"It still needs {'; and '.join(needs)}.")


def _refuse_unused(options: Options, taken: Sequence[str]) -> None:
    """An option that the source does not take is an error, since the user expects it to act."""
    for name, taker in _TAKERS.items():
        if getattr(options, name) is not None and name not in taken:
            raise InputError(f"--{name} is for {taker}, and this is none. Leave it out.")


def _finish(system: System, options: Options) -> System:
    """What the options ask of any system."""
    if options.ts not in (None, system.Ts):
        has = f"has Ts = {system.Ts:g}" if system.Ts else "is in continuous time"
        raise InputError(f"--ts is {options.ts:g}, but the system {has} already. Leave out --ts.")
    if options.first_match:
        system = with_first_match(system)
    if options.saturate is not None:
        system = saturated(system, options.saturate)
    if not options.bounds_posed and (options.lower is not None or options.upper is not None):
        bounds = replace(box_limits("x", *options.box(system.states)), signals=system.loop.state_names)
        system = System.of(system.loop.with_limits(bounds), system.origin)
    if any(len(mode.guard) for mode in system.loop.plant.modes):
        _ = system.regions  # Guards that do not fit the law are a fault of the source, and are said now.
    return system


def _closed_loop_caveat(Ts: float) -> str:
    return f"With no plant, its value is taken as the {'next state' if Ts else 'derivative'}."


def _plain_system(variables: Mapping[str, Any], options: Options, plant: StoredPlant | None) -> System:
    """`plant` replaces any in the variables. A network is the policy if there is one, and else the closed loop."""
    is_network = "W0" in variables and not {"H", "rows"} <= variables.keys()
    _refuse_unused(options, ["activation"] * is_network)
    has_plant = plant is not None or has_any(variables, "A", "B")
    # The network's reader accounts for all that is not the problem's.
    network, law = _only(variables, variables.keys() - BESIDE_THE_LAW), None
    caveats: tuple[str, ...] = ()
    if is_network and (has_plant or _cannot_be_a_loop(network)):
        policy = read_network(as_struct(network), Activation() if options.activation is None else None)
        _require(policy.needs(options) + [_A_PLANT] * (not has_plant))
        law = _completed(policy, options, plant or plant_from_arrays(_only(variables, {"A", "B"})))
        variables = _only(variables, BESIDE_THE_LAW)
    elif is_network:
        caveats = unused_beside_network(network)
        caveats += () if options.ts is None else (_closed_loop_caveat(options.ts),)
        names = {*BESIDE_THE_LAW, *filter(_OF_A_NETWORK.fullmatch, network)}
        variables = _with_box(_only(variables, names), options)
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
        region = Polytopes.boxes(*(numbers(k, variables.get(k), (n,)) for k in ("lb", "ub"))).H
    g = numbers("g", variables["g"], (m,)) if "g" in variables else np.zeros(m)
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
