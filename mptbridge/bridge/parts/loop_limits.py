"""The limits of a plant and of a controller's own models, as rows on the law's state and value."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.bridge.parts.extension import signal_maps
from mptbridge.bridge.parts.laws import Law
from mptbridge.bridge.parts.model_limits import SignalLimits, read_limits
from mptbridge.bridge.parts.plants import Plant, plant_from_record
from mptbridge.errors import InputError
from mptbridge.model.signal_limits import Limits

Maps = list[dict[str, Floats]]  # one for each mode of the plant


def loop_limits(law: Law, plant: Plant, *, sampled: bool) -> tuple[Limits | None, list[str]]:
    """The limits, with one table of rows for each mode, and a caveat for those that the loop cannot express."""
    found, unusable = [], []
    for part, choices in _candidates(law, plant, sampled):
        fitting = (maps for maps in choices if all(len(m.get(part.signal, ())) == part.size for m in maps))
        if maps := next(fitting, None):
            rows = [part.limits.of_signal(each[part.signal]).H for each in maps]
            found.append(Limits(np.concatenate(rows), part.limits.names))
        else:
            unusable.append(part.signal)
    caveats = [
        f"The model's limits on {signal} are NOT verified: the loop has no such signal of their size."
        for signal in dict.fromkeys(unusable)
    ]
    return Limits.join(found), caveats


def _candidates(law: Law, plant: Plant, sampled: bool) -> Iterator[tuple[SignalLimits, list[Maps]]]:
    """Each limit, with the signals that it may be about: the plant's if it has them, else its own model's."""
    actual = [signal_maps(mode, plant, law, sampled=sampled) for mode in plant.modes]
    yield from ((part, [actual]) for part in plant.limits)
    for model in law.models:
        choices = [actual]
        with suppress(InputError):  # A model that has been replaced need not be readable.
            stored = plant_from_record(model)
            # Where only one of the two is extended, the same name stands for different signals.
            choices = [actual] * (stored.states == plant.states) + [[_common_maps(stored, law, plant.inputs)]]
        yield from ((part, choices) for part in read_limits(model))


def _common_maps(stored: Plant, law: Law, inputs: int) -> dict[str, Floats]:
    """The signals of a stored model that depend neither on its mode nor on its dynamics."""
    if stored.inputs != inputs or stored.states > law.regions.dimension:
        raise InputError("The stored model does not fit the loop.")
    first, *others = (signal_maps(mode, stored, law, sampled=False) for mode in stored.modes)
    return {
        name: rows
        for name, rows in first.items()
        if all(np.array_equal(rows, m.get(name, ())) for m in others)
    }
