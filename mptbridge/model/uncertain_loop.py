"""A loop with its uncertainty as an `Inclusion`, and the combinations that have none."""

from itertools import product
from typing import NamedTuple

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.errors import InputError
from mptbridge.model.actuation import Delay, requested_input, split_input
from mptbridge.model.conversion import continuous_plant
from mptbridge.model.forms import ClosedLoop, Controller, System, plant_state_count
from mptbridge.model.inclusion import Inclusion
from mptbridge.model.signal_limits import Limits
from mptbridge.model.uncertainty import Uncertainty


class PlantParts(NamedTuple):
    """Vertex p of the plant is `rest[p] y + B[p] u + f`, where y is `[x; value of the law]` and `u = acting y`."""

    rest: Floats  # (P, n, n + m)
    B: Floats  # (P, n, m)
    acting: Floats  # (m, n + m)
    f: Floats  # (n,)


def inclusion_of(
    loop: ClosedLoop, system: System, uncertainty: Uncertainty, conversion: str, delay: Delay | None
) -> Inclusion:
    """`loop` is the nominal closed loop of `system`. With a delay, both are on the extended state."""
    r, n = loop.a.shape
    widen = delay.widen if delay else lambda array, axis=-1: array
    noise = np.zeros((n, 2)) if uncertainty.noise is None else widen(uncertainty.noise, 0)
    A, a, N = loop.A[:, None], loop.a[:, None], np.zeros(())
    summands = [widen(points) for each in uncertainty.disturbances for points in each.summands()]
    if isinstance(system, Controller) and (parts := plant_parts(system, uncertainty, conversion, delay)):
        plants, B_plant = _vertices(parts, uncertainty.gain_error)
        through_law = plants[None, :, :, n:] @ system.law[:, None]
        A, a = plants[..., :n] + through_law[..., :n], through_law[..., n] + parts.f
        N = through_law[..., :n] if noise.any() else N
        for j, ends in enumerate(
            () if uncertainty.input_disturbance is None else uncertainty.input_disturbance
        ):
            summands.append(ends[:, None] * B_plant[:, None, :, j])
    P = A.shape[1]
    added = tuple(np.broadcast_to(points, (r, P, *points.shape[-2:])) for points in summands if points.any())
    same_laws = np.array_equal(A, loop.A[:, None]) and np.array_equal(a, loop.a[:, None])
    nominal = same_laws and not noise.any() and not added
    return Inclusion(A, a, np.broadcast_to(N, (r, P, n, n)), noise, added, bool(loop.Ts), nominal)


def plant_parts(
    system: System, uncertainty: Uncertainty, conversion: str, delay: Delay | None
) -> PlantParts | None:
    """None where the closed loop is all that is needed."""
    through_plant = uncertainty.on_input or uncertainty.noise is not None or uncertainty.plants is not None
    if not through_plant or not isinstance(system, Controller):
        return None
    undelayed = delay.undelayed if delay else system
    plants, f = undelayed.plant[None] if uncertainty.plants is None else uncertainty.plants, system.f
    if conversion != "none":
        converted = continuous_plant(system, conversion)
        plants, f = converted[None, :, :-1], converted[:, -1]
    if delay:
        return PlantParts(*delay.split_input(plants), delay.acting_input, f)
    return PlantParts(*split_input(system, plants), requested_input(system), f)


def _vertices(parts: PlantParts, gain_error: Floats | None) -> tuple[Floats, Floats]:
    """`[A B]` and the plant's own B, for each plant vertex and corner of the gain error."""
    errors = np.zeros((len(parts.acting), 2)) if gain_error is None else gain_error
    # The dynamics are linear in the plant and in the gains, so the products of their vertices span them.
    gains = 1 + np.array(list(product(*map(np.unique, errors))))
    plants = parts.rest[:, None] + (parts.B[:, None] * gains[:, None]) @ parts.acting
    return plants.reshape(-1, *parts.rest.shape[1:]), parts.B.repeat(len(gains), axis=0)


def require_supported(
    system: System, uncertainty: Uncertainty, conversion: str, limits: Limits | None, *, delayed: bool
) -> None:
    """Refuse what an `Inclusion` and the limits' rows would describe wrongly. `system` has no delay yet."""
    on_input = _first(
        ("An input disturbance", uncertainty.input_disturbance is not None),
        ("A gain error", uncertainty.gain_error is not None),
        ("A delay", delayed),
    )
    vertices = _first(("A plant given by vertices", uncertainty.plants is not None))
    if delayed and (conversion != "none" or not system.Ts):
        raise InputError(
            "A delay cannot be certified in continuous time. Verify the sampled loop, or drop it."
        )
    if not isinstance(system, Controller):
        if what := on_input or vertices or _first(("Noise", uncertainty.noise is not None)):
            raise InputError(f"{what} {needs_linear_plant(system)}")
    elif on_input:
        _require_plain_input(system, on_input, conversion)
    if vertices and conversion != "none":
        raise InputError(
            "The vertices of a sampled plant have no counterpart in continuous time. Verify the sampled loop, "
            "or give a continuous-time plant."
        )
    if limits is not None:
        in_dynamics = on_input or vertices or _first(("A disturbance", bool(uncertainty.disturbances)))
        _require_certain_signals(system, limits, on_input, in_dynamics)


def needs_linear_plant(system: System) -> str:
    """The end of a message about a system that is no `Controller`."""
    has = "a piecewise affine plant" if system.law is not None else "only the closed loop"
    return (
        f"needs the law and one linear plant, and the system has {has}. "
        "Give the controller with such a plant, or bound the effect with --disturbance (disturbance= in Python)."
    )


def _first(*candidates: tuple[str, bool]) -> str:
    return next((name for name, present in candidates if present), "")


def _require_plain_input(system: Controller, what: str, conversion: str) -> None:
    own = plant_state_count(system)
    if system.plant_states == 0:
        raise InputError(
            f"{what} cannot be certified, since the file does not say which states are references or previous "
            "inputs. Convert it, and set plant_states and previous_input in the problem file."
        )
    if system.plant_domain is not None and system.plant_domain[:, system.states : -1].any():
        raise InputError(
            f"{what} cannot be certified for a plant whose domain limits the input. "
            "Give a plant without that domain with --plant."
        )
    remembers_input = system.B[own:].any(axis=1)
    if (remembers_input & system.A[own:, :own].any(axis=1)).any():
        raise InputError(
            f"{what} cannot be certified for a controller that reads a previous output with feedthrough (D). "
            "Give the plant on the controller's whole state, as a plain problem."
        )
    if remembers_input.any() and conversion != "none":
        raise InputError(
            f"{what} cannot be certified in continuous time for a controller that reads its previous input. "
            "Verify the sampled loop."
        )


def _require_certain_signals(system: System, limits: Limits, on_input: str, in_dynamics: str) -> None:
    """A limit's row holds the nominal value of its signal, which must not depend on what is uncertain."""
    n, own = system.states, plant_state_count(system)
    for row, name in zip(limits.H.transpose(1, 0, 2), limits.names, strict=True):
        feedthrough = row[:, n:-1].any() and (row[:, :own].any() or name.startswith(("y", "dy")))
        feedthrough &= not name.startswith(("u", "du"))
        if what := (name.startswith("dx") and in_dynamics) or (feedthrough and on_input):
            raise InputError(
                f"{what} changes the signal in the model's limit '{name}', which cannot be certified. "
                "Remove that limit, or leave out all with --ignore-limits (ignore_limits= in Python)."
            )
