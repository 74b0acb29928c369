"""The one model of a loop: a plant, a static law and linear blocks, joined by named signals.

| Signal | Meaning |
|---|---|
| "x", "y" | The plant's state and output |
| A block's name | Its state. The loop's state is x and then these, in order |
| "value" | The law's value |
| "u" | The input that the controller asks for: the law's value, unless a block puts it out |
| "input" | What the plant receives, after any delay and input errors |
| "x.change", and the same for each block | The change in one step, or in continuous time the derivative |
| "1" | The constant 1 |
"""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.errors import InputError
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.limits import Limits
from mptbridge.model.parts import Block, Feed, Law, Mode, Plant, delay
from mptbridge.model.relu import NetworkLaw
from mptbridge.model.uncertainty import Uncertainty
from mptbridge.model.validation import check_dimension

Signals = Mapping[str, Floats]


class Deviation(NamedTuple):
    """The uncertain quantities that act on the plant. Arrays have columns as in `Loop.signals`."""

    vertex: Floats | None = None  # `[A B]` in place of the plant's own
    gain: Floats | None = None  # (m,): one plus the gain error
    input_disturbance: Floats | int = 0  # (m, k)
    disturbance: Floats | int = 0  # (states, k)


_NONE = Deviation()


@dataclass(frozen=True, eq=False)
class Loop:
    """The law reads the signals named in `reads`, with any noise added to the states among them."""

    plant: Plant
    law: Law | NetworkLaw
    Ts: float  # 0 in continuous time
    inputs: int  # the size of "u"
    blocks: tuple[Block, ...] = ()
    reads: tuple[str, ...] = ("x",)
    limits: tuple[Limits, ...] = ()
    uncertainty: Uncertainty = field(default_factory=Uncertainty)

    @property
    def states(self) -> int:
        return self.plant.states + sum(block.size for block in self.blocks)

    @property
    def width(self) -> int:
        """The size of `[state; value; 1]`."""
        return self.states + self.law.values + 1

    @property
    def noise(self) -> Floats:
        """(states, 2): the ends of the noise, which are 0 where there is none."""
        return np.zeros((self.states, 2)) if self.uncertainty.noise is None else self.uncertainty.noise

    @property
    def state_names(self) -> tuple[str, ...]:
        return ("x", *(block.name for block in self.blocks))

    @property
    def is_closed(self) -> bool:
        """Whether only the closed loop is known. The law's value is then u, if that is known, and the dynamics."""
        return self.law.values > self.inputs

    @property
    def is_linear(self) -> bool:
        """Whether a law acts on one linear plant."""
        return not self.is_closed and len(self.plant.modes) == 1

    def signals(
        self, state: Floats, value: Floats, one: Floats, mode: int = 0, deviation: Deviation = _NONE
    ) -> dict[str, Floats]:
        """Every signal at a `state` (states, k) and a `value` of the law (q, k), while the plant is in this mode.

        Each of the k columns is one case, and `one` (1, k) is its constant. All is linear in these arguments, so
        rows of an identity matrix give each signal as a map. There are two further entries: "next" is the next
        state or the derivative, and the mode's guard holds where "guard" is at most 0.
        """
        starts = np.cumsum([self.plant.states, *(block.size for block in self.blocks)])[:-1]
        found = dict(zip(self.state_names, np.split(state, starts), strict=True))
        found |= {"value": value, "u": value[: self.inputs], "1": one}
        for block in self.blocks:
            if output := block.output:
                found[output.name] = output.C @ found[block.name] + output.D @ stack(found, block.reads)

        found["input"] = found[self.plant.reads[0]]
        if self.plant.has_actuator:
            gain = 1 if deviation.gain is None else deviation.gain[:, None]
            found["input"] = gain * found["input"] + deviation.input_disturbance
        seen = stack(found, ("x", "input", *self.plant.reads[1:], "1"))
        dynamics, output_map, guard = self.plant.modes[mode]
        if deviation.vertex is not None:
            dynamics = np.c_[deviation.vertex, dynamics[:, deviation.vertex.shape[1] :]]
        found["guard"] = guard[:, :-1] @ seen[:-1] - guard[:, -1:] * one
        if output_map is not None:
            found["y"] = output_map @ seen

        memory = [block.A @ found[block.name] + block.B @ stack(found, block.reads) for block in self.blocks]
        found["next"] = np.concatenate([dynamics @ seen, *memory]) + deviation.disturbance
        changes = np.split(found["next"] - state * bool(self.Ts), starts)
        return found | {f"{name}.change": rows for name, rows in zip(self.state_names, changes, strict=True)}

    def maps(self, mode: int = 0, deviation: Deviation = _NONE) -> dict[str, Floats]:
        """Every signal as a map of `[state; value; 1; input disturbance; disturbance]`."""
        sizes = [self.states, self.law.values, 1, self.inputs, self.states]
        state, value, one, on_input, added = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
        deviation = deviation._replace(input_disturbance=on_input, disturbance=added)
        return self.signals(state, value, one, mode, deviation)

    @cached_property
    def nominal_maps(self) -> list[dict[str, Floats]]:
        """For each mode, every signal as a map of `[state; value; 1]`, with nothing uncertain."""
        of_modes = map(self.maps, range(len(self.plant.modes)))
        return [{name: rows[:, : self.width] for name, rows in maps.items()} for maps in of_modes]

    @cached_property
    def whole_modes(self) -> tuple[Mode, ...]:
        """Those of the plant and the blocks together, on the loop's state and the law's value."""
        return tuple(
            Mode(maps["next"], maps.get("y"), np.c_[maps["guard"][:, :-1], -maps["guard"][:, -1]] + 0.0)
            for maps in self.nominal_maps
        )

    @property
    def previous_input(self) -> int | None:
        """Where the law gives the change of the input: the first of the states that hold the previous input."""
        added = np.flatnonzero(self.nominal_maps[0]["u"][:, : self.states].any(axis=0))
        return int(added[0]) if len(added) else None

    @property
    def own_states(self) -> int:
        """How many of the first states are the plant's, or 0 if that is not known."""
        return self.plant.states * (self.plant.has_actuator or self.is_closed)

    @property
    def hides_feedthrough(self) -> bool:
        """Whether a block adds the law's value to the plant's state, as if it were the input that really acts."""
        own = self.plant.states
        memory = self.maps()["next"][own:]
        reads_both = memory[:, :own].any(axis=1) & memory[:, self.states : self.width - 1].any(axis=1)
        return bool((reads_both & ~memory[:, self.width : -self.states].any(axis=1)).any())

    @property
    def needs_its_parts(self) -> bool:
        """Whether `separated` could not recover the loop from one merged linear model and its `fixed_limits`."""
        if len(self.plant.modes) > 1 or len(self.plant.modes[0].guard):
            return True
        if self.uncertainty.plants is not None and self.plant.states < self.states:
            return True
        on_input_errors = self.maps()["next"][self.plant.states :, self.width : -self.states]
        if on_input_errors.any() or any(block.working_range is not None for block in self.blocks):
            return True
        return any(self.fixed_limits(each).nominal != each.nominal for each in self.limits)

    @property
    def working_ends(self) -> Floats:
        """(states, 2): the ranges that we, and not the user, have put on the state. They may be infinite."""
        everywhere = np.tile([-np.inf, np.inf], (self.states, 1))
        ends = [everywhere[: self.plant.states]]
        ends += [everywhere[: b.size] if b.working_range is None else b.working_range for b in self.blocks]
        joined = np.concatenate(ends)
        if listing := self.law.listing:
            joined[: len(listing.ends)] = listing.ends
        return joined

    def with_limits(self, *limits: Limits | None) -> "Loop":
        """Those that name no signals are on what the law reads, and on the first entries of its value."""
        signals, distinct = (*self.reads, "value"), {}
        for each in filter(None, (*self.limits, *limits)):
            if not each.signals:
                size = len(stack(self.nominal_maps[0], signals))
                each = each.of_signal(np.eye(each.size, size + 1), signals)
            distinct[each.signals, each.names, each.H.tobytes()] = each
        return replace(self, limits=tuple(each for each in distinct.values() if each.names))

    def with_uncertainty(self, uncertainty: Uncertainty) -> "Loop":
        """In place of its own. It may be given for the first states alone."""
        return replace(self, uncertainty=uncertainty.on_states(self.states))

    def delayed(self, steps: int, ends: Floats) -> "Loop":
        """With the plant's input `steps` steps late. Waiting inputs lie in the working range `ends` (m, 2)."""
        queue = delay(self.plant.reads[0], steps, ends)
        assert queue.output
        check_dimension(self.states + queue.size)
        plant = replace(self.plant, reads=(queue.output.name, *self.plant.reads[1:]))
        return replace(self, plant=plant, blocks=(*self.blocks, queue)).with_uncertainty(self.uncertainty)

    def fixed_limits(self, limits: Limits, mode: int = 0) -> Limits:
        """The same limits as rows on the state and the law's value, which remember what they take as nominal."""
        signal, width, inputs = stack(self.maps(mode), limits.signals), self.width, self.inputs
        on_errors = np.abs(limits.H[..., :-1] @ signal[:, width:]).sum(axis=(0, 1))
        nominal = "dynamics" if on_errors[inputs:].any() else "input" if on_errors.any() else limits.nominal
        return replace(limits.of_signal(signal[:, :width], (*self.state_names, "value")), nominal=nominal)


def stack(signals: Signals, names: Iterable[str]) -> Floats:
    return np.concatenate([signals["1"][:0], *(signals[name] for name in names)])


def closed_loop(
    law: Law | NetworkLaw, states: int, Ts: float, own: int | None = None, previous_input: int | None = None
) -> Loop:
    """The loop in which the last `states` entries of the law's value are the dynamics, and any others are u."""
    inputs, width = law.values - states, states + law.values + 1
    mode = Mode(np.eye(states, width, states + inputs), None, np.zeros((0, width)))
    return separated((mode,), law, Ts, inputs, own, previous_input)


def separated(
    modes: tuple[Mode, ...],
    law: Law | NetworkLaw,
    Ts: float,
    inputs: int,
    own: int | None = None,
    previous_input: int | None = None,
    vertices: Floats | None = None,
) -> Loop:
    """The loop of a model on the law's whole state and value, with the controller's memory taken out of it.

    The first `own` states are the plant's: all by default, and 0 means that this is not known. Where the law gives
    the change of the input, the states from `previous_input` on hold the previous one. `vertices` (P, n, n + m)
    are those of the whole model.
    """
    n, q = len(modes[0].dynamics), law.values
    added = np.zeros((inputs, n)) if previous_input is None else np.eye(inputs, n, previous_input)
    own = (previous_input or n) if own is None else own
    if own and not _share_memory(modes, vertices, own, added):
        own = 0
    has_actuator, own = bool(own) and q == inputs and not added[:, :own].any(), own or n

    def on_plant(rows: Floats) -> Floats:
        """From columns `[x; memory; value; 1]` to `[x; u; memory; 1]`."""
        memory = rows[:, own:n] - rows[:, n : n + inputs] @ added[:, own:] * has_actuator
        return np.column_stack([rows[:, :own], rows[:, n:-1], memory, rows[:, -1]])

    own_modes = [mode._replace(dynamics=mode.dynamics[:own]).mapped(on_plant) for mode in modes]
    reads_memory = any(rows[:, own + q : -1].any() for mode in own_modes for rows in mode if rows is not None)
    if not reads_memory:
        own_modes = [mode.mapped(lambda rows: rows[:, np.r_[: own + q, -1]]) for mode in own_modes]
    plant = Plant(tuple(own_modes), ("u" if has_actuator else "value", *["memory"] * reads_memory))
    rest = modes[0].dynamics[own:]
    output = Feed("u", added[:, own:], np.c_[added[:, :own], np.eye(inputs, q + 1)]) if added.any() else None
    memory = Block("memory", rest[:, own:n], np.c_[rest[:, :own], rest[:, n:]], ("x", "value", "1"), output)
    blocks = (memory,) * bool(own < n or output)
    plants = None if vertices is None else np.delete(vertices[:, :own], slice(own, n), axis=2)
    reads = ("x", *(block.name for block in blocks))
    return Loop(plant, law, Ts, inputs, blocks, reads, uncertainty=Uncertainty(plants=plants))


def _share_memory(modes: tuple[Mode, ...], vertices: Floats | None, own: int, added: Floats) -> bool:
    """Whether all modes and vertices move the states after `own` alike, and the vertices read them alike."""
    first, n = modes[0].dynamics, len(modes[0].dynamics)
    if any(not np.array_equal(mode.dynamics[own:], first[own:]) for mode in modes):
        return False
    if vertices is None:
        return True
    offsets = vertices - first[:, :-1]
    differences = offsets[:, own:], offsets[..., own:n] - offsets[..., n:] @ added[:, own:]
    return all(np.abs(each).max(initial=0) <= 1e-15 * np.abs(vertices).max() for each in differences)


def box_of(ends: Floats) -> Polytopes | None:
    """One polyhedron with a row for each finite end (n, 2), or None if there is none."""
    box = Polytopes.boxes(*ends.T)
    return box.keep_rows(finite) if (finite := np.isfinite(box.b)).any() else None


def choose_conversion(loop: Loop, requested: str | None) -> str:
    """'none' for a continuous-time system, else 'zoh' where that exists and is not declined, else 'euler'."""
    if not loop.Ts:
        return "none"
    if requested == "euler":
        return "euler"
    if loop.is_linear and _inverse_hold(loop.whole_modes[0].dynamics, loop.Ts) is not None:
        return "zoh"
    if requested == "zoh":
        cause = "has no real matrix logarithm" if loop.is_linear else "is not one linear model"
        raise InputError(
            f"The plant {cause}, so zero-order hold cannot be inverted. Use the 'euler' conversion."
        )
    return "euler"


def to_continuous(loop: Loop, conversion: str) -> Loop:
    """The loop in which the law acts continuously on the converted plant and blocks."""
    if conversion == "euler":
        return _by_euler(loop)
    if not loop.is_linear or (dynamics := _inverse_hold(loop.whole_modes[0].dynamics, loop.Ts)) is None:
        raise InputError("Zero-order hold cannot be inverted for this system. Use the 'euler' conversion.")
    modes = (loop.whole_modes[0]._replace(dynamics=dynamics),)
    converted = separated(modes, loop.law, 0.0, loop.inputs, loop.own_states, loop.previous_input)
    # The output is still a signal, and sees any input errors. The blocks and the change in one step are not.
    signals = (*converted.reads, "value")
    limits = (
        each if each.signals == ("y",) else replace(loop.fixed_limits(each), signals=signals)
        for each in loop.limits
    )
    return replace(converted, limits=tuple(limits), uncertainty=loop.uncertainty)


def _by_euler(loop: Loop) -> Loop:
    """The derivative is the change in one step, divided by Ts."""

    def rate(step: Floats) -> Floats:
        return (step - np.eye(*step.shape)) / loop.Ts

    def on_rate(limits: Limits) -> Limits:
        if not limits.signals[0].endswith(".change"):
            return limits
        return limits.of_signal(loop.Ts * np.eye(limits.size, limits.size + 1), limits.signals)

    modes = tuple(mode._replace(dynamics=rate(mode.dynamics)) for mode in loop.plant.modes)
    return replace(
        loop,
        plant=replace(loop.plant, modes=modes),
        blocks=tuple(replace(block, A=rate(block.A), B=block.B / loop.Ts) for block in loop.blocks),
        limits=tuple(map(on_rate, loop.limits)),
        Ts=0.0,
    )


def _inverse_hold(dynamics: Floats, Ts: float) -> Floats | None:
    """`[A B f]` in continuous time: the top rows of `log([A B f; 0 I]) / Ts`, if that is real."""
    from scipy.linalg import expm, logm, matrix_balance

    n = len(dynamics)
    # Balancing makes the logarithm as accurate in any units.
    balanced, (scale, _) = matrix_balance(dynamics[:, :n], permute=False, separate=True)
    eigenvalues = np.linalg.eigvals(balanced)
    if (np.abs(eigenvalues) < 1e-12).any() or (
        (eigenvalues.real < 0) & (np.abs(eigenvalues.imag) < 1e-9)
    ).any():
        return None
    inputs = dynamics[:, n:] / scale[:, None]
    input_scale = 2.0 ** np.frexp(np.abs(inputs).max(axis=0))[1]
    step = np.eye(n + inputs.shape[1])
    step[:n] = np.c_[balanced, inputs / input_scale]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        logarithm = logm(step).real
    if not np.abs(expm(logarithm) - step).max() <= 1e-10 * np.abs(step).max():
        return None
    # A state that never changes must stay exactly constant.
    logarithm[(step == np.eye(len(step))).all(axis=1)] = 0
    plant: Floats = scale[:, None] * logarithm[:n] * np.r_[1 / scale, input_scale] / Ts
    return plant
