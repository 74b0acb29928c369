"""Join a stored law and a plant into a loop, with the limits and the uncertainty of their models."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mptbridge.bridge.parts.laws import Extra, StoredLaw
from mptbridge.bridge.parts.plants import (
    DEFAULT_TS,
    StoredPlant,
    assumed_to_be,
    plant_from_record,
    saved_sampling_time,
)
from mptbridge.bridge.parts.saved_sets import read_limits
from mptbridge.bridge.parts.uncertainty import states_uncertainty
from mptbridge.errors import InputError
from mptbridge.model import parts
from mptbridge.model.forms import Origin, System
from mptbridge.model.limits import Limits
from mptbridge.model.loop import Loop, separated, stack

_EXTENDED_PLANT = "Give the plant on the controller's whole state with --plant."


def close(law: StoredLaw, plant: StoredPlant | None = None) -> System:
    """The plant is by default the stored one. If it has no sampling time, it takes a model's, or else the law's."""
    stated = plant is not None and plant.Ts is not None
    unused_models = law.models[plant is None :]
    plant = plant or plant_from_record(law.models[0])
    # The model in a controller is sampled, whatever its Ts says.
    Ts = plant.Ts if stated else plant.Ts or None
    caveats = [*law.caveats, *plant.caveats]
    if Ts is None:
        Ts = next(filter(None, map(saved_sampling_time, law.models)), law.Ts)
        caveats.append(_assumption(Ts))
        Ts = DEFAULT_TS if Ts is None else Ts
    if not plant.uncertainty and any(map(states_uncertainty, unused_models)):
        caveats.append("The stored model's uncertainty is NOT verified: another plant takes its place.")

    loop = _joined(law, plant, Ts)
    loop = loop.with_uncertainty(replace(plant.uncertainty, plants=loop.uncertainty.plants))
    found = list(_limits_of_models(loop, law, plant))
    caveats += [
        f"The model's limits on {signal} are NOT verified: the loop has no such signal of their size."
        for signal, limits in found
        if limits is None
    ]
    if law.Ts and not np.isclose(law.Ts, Ts, rtol=1e-5, atol=1e-6):
        caveats.append(f"The controller's own sampling time, {law.Ts:g}, is not that of the verified loop.")
    loop = loop.with_limits(*law.limits, *(limits for _, limits in found))
    return System.of(loop, Origin().with_caveats(caveats))


def require_fit(plant: StoredPlant, states: int, values: int, inputs: int | None, extras: int = 0) -> None:
    """For a law that reads `states`, of which `extras` are its own, and plans `values` for so many `inputs`."""
    if plant.states not in (states, states - extras):
        sizes = f"The plant has {plant.states} states, but the controller's regions have {states}"
        if extras:
            raise InputError(
                f"{sizes}, of which {states - extras} are the plant's. Give a plant of either size."
            )
        raise InputError(
            f"{sizes}. If the others are references or previous inputs, the file does not say which. {_EXTENDED_PLANT}"
        )
    if inputs not in (None, plant.inputs) or values < plant.inputs or (not inputs and values % plant.inputs):
        has = f"has {inputs}" if inputs not in (None, plant.inputs) else f"plans {values} values"
        raise InputError(
            f"The plant has {plant.inputs} inputs, but the controller {has}. Give a plant that fits."
        )


def _assumption(stored_Ts: float | None) -> str:
    if stored_Ts is None:
        return assumed_to_be(f"sampled, with Ts = {DEFAULT_TS:g}")
    if stored_Ts:
        return assumed_to_be(f"sampled at the controller's Ts = {stored_Ts:g}")
    return assumed_to_be("in continuous time, like the law")


def _joined(law: StoredLaw, plant: StoredPlant, Ts: float) -> Loop:
    """Each of the law's extras becomes a block, unless the plant is given on the law's whole state."""
    n, m, extras = law.regions.dimension, plant.inputs, sum(extra.size * extra.steps for extra in law.extras)
    require_fit(plant, n, law.values, law.inputs, extras)
    static, vertices = law.first_moves(m), plant.uncertainty.plants
    if plant.states == n:
        previous = place.start if law.incremental and (place := law.place_of("u.previous")) else None
        own = 0 if law.unknown_extras else max(0, n - extras)
        return separated(tuple(plant.modes), static, Ts, m, own, previous, vertices)
    blocks = tuple(_block(extra, law, plant, sampled=Ts > 0) for extra in law.extras)
    reads = ("x", *(block.name for block in blocks))
    if len(set(reads)) < len(reads):
        raise InputError(f"Two parts of the controller's state have the same name. {_EXTENDED_PLANT}")
    return Loop(parts.Plant(tuple(plant.modes)), static, Ts, m, blocks, reads, (), plant.uncertainty)


def _block(extra: Extra, law: StoredLaw, plant: StoredPlant, *, sampled: bool) -> parts.Block:
    signal, _, kind = extra.name.rpartition(".")
    if not sampled and (kind != "reference" or extra.steps > 1):
        raise InputError(
            f"The controller reads {extra.name}, step by step. Give a sampled plant, with Ts > 0."
        )
    if kind == "reference":
        return parts.reference(*extra, sampled=sampled)
    outputs = {0 if mode.output is None else len(mode.output) for mode in plant.modes}
    sizes = {"x": {plant.states}, "u": {plant.inputs}, "y": outputs}
    if kind != "previous" or signal not in sizes:
        raise InputError(f"The controller reads {extra.name}, whose evolution is unknown. {_EXTENDED_PLANT}")
    if sizes[signal] != {size := extra.size * extra.steps}:
        raise InputError(
            f"The controller reads {extra.name}, but the plant has no {signal} of size {size}. "
            "Give a plant with matching C and D."
        )
    return parts.integrator(size) if signal == "u" and law.incremental else parts.previous(signal, size)


def _limits_of_models(loop: Loop, law: StoredLaw, plant: StoredPlant) -> Iterator[tuple[str, Limits | None]]:
    """Each limit's signal, and the limit on the loop: on the plant's signal if it has one, else on its own model's."""
    for limits in plant.limits:
        yield limits.signals[0], _on_loop(limits, loop, law, plant)
    for model in law.models:
        stored = None
        with suppress(InputError):  # A model that has been replaced need not be readable.
            stored = plant_from_record(model)
        for limits in read_limits(model):
            # Where only one of the two is extended, the same name stands for different signals.
            alike = stored is None or stored.states == plant.states
            found = _on_loop(limits, loop, law, plant) if alike else None
            if stored and not found:
                found = _through_model(limits, law, stored, plant.inputs)
            yield limits.signals[0], found


def _on_loop(limits: Limits, loop: Loop, law: StoredLaw, plant: StoredPlant) -> Limits | None:
    """From the plant's 'x', 'u' or 'y', or a change in one step such as 'dx', to the loop's signals."""
    (name,), size, n = limits.signals, limits.size, law.regions.dimension
    is_whole = plant.states == n
    x, u = (loop.reads, "value") if is_whole else (("x",), "u")
    signals, signal = {"x": x, "u": (u,), "y": ("y",)}[name[-1]], np.eye(size, size + 1)
    if name == "dx":
        if not loop.Ts:
            return None
        signals = tuple(f"{part}.change" for part in x)
    elif name.startswith("d"):
        place = law.place_of(f"{name[1]}.previous")
        if not place or place.stop - place.start != size or (is_whole and law.incremental):
            return None
        signals, signal = (*signals, *loop.reads), np.c_[np.eye(size), -np.eye(n + 1)[place]]
    for maps in loop.nominal_maps:
        if not set(signals) <= maps.keys() or len(stack(maps, signals)) != signal.shape[1] - 1:
            return None
    return limits.of_signal(signal, signals)


def _through_model(limits: Limits, law: StoredLaw, stored: StoredPlant, inputs: int) -> Limits | None:
    """For a signal of a replaced model that depends neither on its mode nor on its dynamics."""
    if stored.inputs != inputs or limits.signals == ("dx",):
        return None
    unknown = (Extra("reference", max(0, law.regions.dimension - stored.states)),)
    for layout in (law, replace(law, extras=unknown, incremental=False)):
        with suppress(InputError):
            loop = _joined(layout, stored, DEFAULT_TS)
            if not (found := _on_loop(limits, loop, layout, stored)):
                return None
            first, *others = (loop.fixed_limits(found, mode) for mode in range(len(stored.modes)))
            return replace(first, signals=()) if all(np.array_equal(first.H, o.H) for o in others) else None
    return None
