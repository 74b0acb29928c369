"""Join a law and a plant into a system."""

from dataclasses import replace
from typing import Any

import numpy as np

from mptbridge.arrays import Floats, Ints, Mask, lengths
from mptbridge.bridge.parts.extension import extended_modes
from mptbridge.bridge.parts.laws import Law
from mptbridge.bridge.parts.loop_limits import loop_limits
from mptbridge.bridge.parts.model_uncertainty import states_uncertainty
from mptbridge.bridge.parts.plants import DEFAULT_TS, Plant, plant_from_record, saved_sampling_time
from mptbridge.errors import InputError, name_regions
from mptbridge.geometry.batch_lp import has_interior
from mptbridge.geometry.difference import subtract
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import GAP, ROUNDING
from mptbridge.limits import MAX_REGIONS
from mptbridge.model.actuation import with_plant
from mptbridge.model.forms import ClosedLoop, Controller, Costs
from mptbridge.model.frame import Frame, fit_frame
from mptbridge.model.origin import Origin
from mptbridge.model.signal_limits import Limits
from mptbridge.model.tolerance import EVALUATOR
from mptbridge.model.validation import shaped


def close(law: Law, plant: Plant | None = None, default_Ts: float | None = None) -> Controller | ClosedLoop:
    """A `Controller` if the plant (by default the stored one) has one mode, and else a `ClosedLoop`.

    `default_Ts` serves a plant without one, if the law has no model to take it from.
    """
    stated = plant is not None and plant.Ts is not None
    unused_models = law.models[plant is None :]
    plant = plant or plant_from_record(law.model)
    # The model in a controller is sampled, whatever its Ts says.
    Ts = plant.Ts if stated else plant.Ts or None
    caveats = list(plant.caveats)
    if Ts is None:
        Ts = next(filter(None, map(saved_sampling_time, law.models)), default_Ts)
        caveats.append(_assumption(Ts))
        Ts = DEFAULT_TS if Ts is None else Ts
    system, region, mode = _loop(law, plant, Ts)
    if law.incremental and (place := law.place_of("u.previous")):
        system.previous_input = place.start
    caveats += add_limits_and_uncertainty(system, law, plant, unused_models, region, mode)
    system.origin = Origin(caveats=tuple(caveats))
    return system


def add_limits_and_uncertainty(
    system: Controller | ClosedLoop,
    law: Law,
    plant: Plant,
    unused_models: list[Any],
    region: Ints,
    mode: Ints,
) -> list[str]:
    """Those of the models, on the state of the law. Returns a caveat for any that are left out.

    Each region of the system lies in that `region` of the law, and in that `mode` of the plant.
    """
    limits, caveats = loop_limits(law, plant, sampled=system.Ts > 0)
    system.limits = Limits.join([law.limits and law.limits.take(region), limits and limits.take(mode)])
    _add_uncertainty(system, law, plant)
    if not plant.uncertainty and any(map(states_uncertainty, unused_models)):
        caveats.insert(0, "The stored model's uncertainty is NOT verified: another plant takes its place.")
    return caveats


def _add_uncertainty(system: Controller | ClosedLoop, law: Law, plant: Plant) -> None:
    if law.extras or law.unknown_extras:
        system.plant_states = (
            0 if law.unknown_extras else system.states - sum(e.size * e.steps for e in law.extras)
        )
    uncertainty, rows = plant.uncertainty, [(0, system.states - plant.states), (0, 0)]
    disturbances = tuple(replace(each, E=np.pad(each.E, rows)) for each in uncertainty.disturbances)
    plants = uncertainty.plants
    if plants is not None and plant.states < system.states:
        assert isinstance(system, Controller)
        plants = with_plant(system, plants)
    system.uncertainty = replace(uncertainty, disturbances=disturbances, plants=plants)


def _assumption(stored_Ts: float | None) -> str:
    if stored_Ts is None:
        taken = f"sampled, with Ts = {DEFAULT_TS:g}"
    else:
        taken = (
            f"sampled at the controller's Ts = {stored_Ts:g}"
            if stored_Ts
            else "in continuous time, like the law"
        )
    return f"The plant gives no sampling time. It is assumed to be {taken}."


def _loop(law: Law, plant: Plant, Ts: float) -> tuple[Controller | ClosedLoop, Ints, Ints]:
    """The dynamics, and for each of their regions the law's region and the plant's mode."""
    modes = extended_modes(plant, law, sampled=Ts > 0)
    moves = _first_moves(law, plant.inputs)
    r, n = len(law.regions), law.regions.dimension
    if (
        r * len(modes) > 10 * MAX_REGIONS
    ):  # Most pairs of a region and a mode are empty, and are dropped below.
        raise InputError(f"{r:,} regions in {len(modes):,} modes are too many. Simplify the controller.")
    # `[x; u; 1]` from `[x; 1]`, in each region.
    unit = np.broadcast_to(np.eye(n + 1), (r, n + 1, n + 1))
    lift = np.concatenate([unit[:, :n], moves, unit[:, n:]], axis=1)
    pieces = Polytopes.join(*(_within_guard(law.regions, mode.guard, lift) for mode in modes))
    if law.costs is not None and any(mode.guard[:, n:-1].any() for mode in modes):
        _refuse_masked_gaps(law.regions, pieces)
    if len(modes) == 1:
        A, B, f = np.split(modes[0].dynamics, [n, -1], axis=1)
        controller = Controller(pieces, moves[..., :n], moves[..., n], A, B, f, Ts=Ts, costs=law.costs)
        controller.plant_domain = modes[0].guard if len(modes[0].guard) else None
        return controller, np.arange(r), np.zeros(r, dtype=int)
    # Region by region, and within one the first mode first: the order in which MPT breaks ties.
    region, mode = np.nonzero(_occupied(pieces, r).T)
    loop = np.array([each.dynamics for each in modes])[mode] @ lift[region]
    costs = law.costs and Costs(*(part[region] for part in law.costs))
    system = ClosedLoop(pieces.take(mode * r + region), loop[..., :n], loop[..., n], Ts=Ts, costs=costs)
    system.law = moves[region]
    return system, region, mode


def _first_moves(law: Law, inputs: int) -> Floats:
    r, planned, width = law.moves.shape
    if law.inputs not in (None, inputs) or planned < inputs or (law.inputs is None and planned % inputs):
        has = f"has {law.inputs}" if law.inputs not in (None, inputs) else f"plans {planned} values"
        raise InputError(f"The plant has {inputs} inputs, but the controller {has}. Give a plant that fits.")
    return shaped("The law", law.moves[:, :inputs], (r, inputs, width), per_region=True)


def _within_guard(regions: Polytopes, guard: Floats, lift: Floats) -> Polytopes:
    """The part of each region where its state and input satisfy the guard."""
    if not len(guard):
        return regions
    guard = Polytopes.uniform(guard[None]).normalise().H
    through_law = guard[:, :-1] @ lift[:, :-1]
    rows = np.concatenate([through_law[..., :-1], guard[:, -1:] - through_law[..., -1:]], axis=2)
    # An input that saturates on the guard's edge leaves a row of rounding residue, which must not cut.
    constant = lengths(rows[..., :-1]) < ROUNDING
    rows[constant, :-1] = 0
    rows[constant, -1] = np.where(rows[constant, -1] >= -EVALUATOR, 1, -1)
    return regions.intersect(Polytopes.uniform(rows))


def _frame(polytopes: Polytopes) -> Frame | None:
    """None for an unbounded or empty domain, which is reported later, once any state bounds are known."""
    try:
        return fit_frame(polytopes)
    except InputError:
        return None


def _occupied(pieces: Polytopes, regions: int) -> Mask:
    """Which (mode, region) pairs to keep. A region in no mode keeps its first, to be counted as dropped."""
    frame = _frame(pieces)
    solid = (
        np.ones(len(pieces), bool) if frame is None else has_interior(frame.polytopes_in(pieces), ROUNDING)
    )
    solid = solid.reshape(-1, regions)
    solid[0] |= ~solid.any(axis=0)
    return solid


def _refuse_masked_gaps(regions: Polytopes, pieces: Polytopes) -> None:
    """Where a law's input lies in no mode, an overlapping region would wrongly seem to be in force."""
    frame = _frame(regions)
    if frame is None:
        raise InputError(
            "The plant's domain limits the input, and the regions are unbounded or empty. "
            "Bound the states in the MPC problem, or give a plant without that domain with --plant."
        )
    regions, pieces = frame.polytopes_in(regions), frame.polytopes_in(pieces)
    whole, solid = np.flatnonzero(has_interior(regions, GAP)), np.flatnonzero(has_interior(pieces, GAP))
    owner: Ints = solid % len(regions)
    gaps, origin = subtract(regions.take(whole), pieces, (np.searchsorted(whole, owner), solid), GAP)
    for gap, region in enumerate(whole[origin]):
        if has_interior(pieces.take(solid[owner != region]).intersect(gaps.take(np.array([gap]))), GAP).any():
            raise InputError(
                f"The input of {name_regions([region])} leaves the plant's domain where other regions "
                "overlap it. Give a plant that is defined for all of the controller's inputs with --plant."
            )
