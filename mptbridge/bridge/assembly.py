"""From a controller that a source holds, the user's options and a plant, to a system."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mptbridge.bridge.importers.interface import Draft, Options, Reading
from mptbridge.bridge.importers.stacked import first_wins
from mptbridge.bridge.parts.closing import close, require_fit
from mptbridge.bridge.parts.plants import Plant, plant_from_record
from mptbridge.bridge.parts.rounding import in_single_precision
from mptbridge.bridge.parts.sampling import at_sampling_time
from mptbridge.bridge.parts.saturation import saturated
from mptbridge.errors import InputError
from mptbridge.model.forms import Origin, System
from mptbridge.model.limits import box_limits
from mptbridge.model.loop import closed_loop
from mptbridge.model.parts import Law
from mptbridge.model.uncertainty import Uncertainty
from mptbridge.model.validation import shaped

A_PLANT = "a plant (save A, B and Ts, or an LTISystem, PWASystem or ss, and give that file with --plant)"
THE_PLANT_BESIDE = (
    "a plant (there is one beside it: if that is the right one, give the same file with --plant)"
)
_TAKERS = {"activation": "the weights of a network", "table": "a table of regions"}


def assemble(
    content: Reading | Draft, options: Options, plant: Plant | None, *, beside_plant: bool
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


def read_draft(draft: Draft, options: Options, plant: Plant | None) -> Reading:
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


def _with_plant(reading: Reading, options: Options, plant: Plant | None) -> System:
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
