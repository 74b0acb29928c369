"""The models that MATLAB's `export` stores beside the loop, so that their limits and uncertainty are read once."""

from dataclasses import replace
from typing import Any

import numpy as np

from mptbridge.bridge.mat.values import Record, count, field, members, texts
from mptbridge.bridge.parts.closing import add_limits_and_uncertainty
from mptbridge.bridge.parts.extension import extended_modes
from mptbridge.bridge.parts.laws import Extra, Law
from mptbridge.bridge.parts.plants import plant_from_record
from mptbridge.errors import InputError
from mptbridge.model.forms import Controller, Network, System, input_count

_MISFIT = "models does not fit the other variables. Export the controller again."


def add_models(system: System, models: Any) -> None:
    """`models` has the `plant` in use, the controller's `others`, and the `extras` of its state.

    Region i of the system is in mode `i % modes` of the plant.
    """
    others = members(field(models, "others"))
    are_structs = all(isinstance(model, Record) for model in [field(models, "plant"), *others])
    if isinstance(system, Network) or system.law is None or not are_structs or len(others) > 2:
        raise InputError(_MISFIT)
    plant, regions = plant_from_record(field(models, "plant")), np.arange(len(system.regions))
    model, design_model = [*others, None, None][:2]
    extras = tuple(map(_extra, members(field(models, "extras"))))
    law = Law(system.regions, system.law, None, extras=extras, model=model, design_model=design_model)
    modes = len(extended_modes(plant, law, sampled=system.Ts > 0))
    if (
        plant.inputs != input_count(system)
        or len(regions) % modes
        or isinstance(system, Controller) != (modes == 1)
    ):
        raise InputError(_MISFIT)
    own = system.uncertainty
    if own.disturbances and plant.uncertainty.disturbances:
        raise InputError("The file's plant has a disturbance already. Give a further one with --disturbance.")
    law = replace(law, limits=system.limits)
    caveats = add_limits_and_uncertainty(system, law, plant, others, regions, regions % modes)
    system.uncertainty = own.plus(system.uncertainty)
    system.origin = replace(system.origin, caveats=(*plant.caveats, *system.origin.caveats, *caveats))


def _extra(stored: Any) -> Extra:
    size, steps = (count(f"models.extras.{name}", field(stored, name)) for name in ("size", "steps"))
    return Extra("".join(texts("models.extras.name", field(stored, "name"))), size, steps)
