"""What is asked: a loop, a time domain, the limits to keep and the uncertainty to withstand.

Three kinds of range are kept apart. Breaking a limit is unsafe. An assumption is kept by the environment. A working
range is our own, and what happens beyond it is undecided.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.errors import InputError, counted
from mptbridge.geometry.batch_lp import has_interior
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import ROUNDING
from mptbridge.model.closing import Closing
from mptbridge.model.forms import System
from mptbridge.model.frame import (
    Frame,
    fit_frame,
    has_thickness,
    precision_of,
    row_tolerances,
    value_ranges,
    without_residue,
)
from mptbridge.model.inclusion import Inclusion, ScaledInclusion
from mptbridge.model.limits import AreaLimits, Limits, box_limits, name_rows
from mptbridge.model.loop import Loop, box_of, to_continuous
from mptbridge.model.parts import PiecewiseAffine
from mptbridge.model.relu import NetworkLaw
from mptbridge.model.uncertainty import ON_INPUT, Uncertainty

_ROOM = 0.01  # around the values that a working range must hold, as a share of their half-width


class Assumption(NamedTuple):
    """What the environment must keep for the verdict to hold."""

    kind: str  # such as 'constant states'
    sentence: str


class Delay(NamedTuple):
    """The input acts `steps` steps late. The waiting inputs are further states, from the state `first` on."""

    steps: int
    ends: Floats  # (m, 2): the working range of a waiting input
    first: int

    def widen(self, array: Floats) -> Floats:
        """With zeros for the waiting inputs, along the last axis, which starts with the other states."""
        return np.insert(array, [self.first] * (self.steps * len(self.ends)), 0.0, axis=-1)

    def describe(self) -> str:
        first, last = self.first + 1, self.first + self.steps * len(self.ends)
        order = ", the next to act first" * (self.steps > 1)
        states = "is the waiting input" if first == last else f"to x{last} are the waiting inputs{order}"
        return f"delay of {counted(self.steps, 'step')} (x{first} {states})"


@dataclass(frozen=True, eq=False)
class Problem:
    given_system: System
    time: str  # 'continuous' or 'discrete'
    conversion: str = "none"  # or 'zoh' or 'euler', for a sampled system in continuous time
    safe_set: Polytopes | None = None  # one polyhedron, on the whole state of `loop`
    input_limits: Floats | None = None  # (m, 2): the lower and upper ends that the user gave
    ignore_limits: bool = False  # whether the system's own limits are left out
    given_uncertainty: Uncertainty = field(default_factory=Uncertainty)  # beside the system's own
    ignore_uncertainty: bool = False  # whether the system's own is left out
    uncertainty_scale: float = 1.0
    delay: Delay | None = None  # set by `delayed`

    def __post_init__(self) -> None:
        self._require_supported(delayed=self.delay is not None)

    @cached_property
    def system(self) -> System:
        """The given one, with any delay."""
        given, delay = self.given_system, self.delay
        return System.of(given.loop.delayed(delay.steps, delay.ends), given.origin) if delay else given

    @cached_property
    def loop(self) -> Loop:
        """The loop that a certificate is about: in the time domain asked for, with all limits and uncertainty."""
        loop = self.system.loop.with_uncertainty(self.uncertainty)
        loop = replace(loop, limits=()) if self.ignore_limits else loop
        if self.safe_set is not None:
            H = without_residue(self.safe_set).H
            names = name_rows(H, loop.states, "the safe set")
            loop = loop.with_limits(Limits(H[None], names, loop.state_names))
        if self.input_limits is not None:
            loop = loop.with_limits(box_limits("u", *self.input_limits.T))
        return loop if self.conversion == "none" else to_continuous(loop, self.conversion)

    @cached_property
    def closing(self) -> Closing:
        return Closing(self.loop)

    @property
    def closed_loop(self) -> PiecewiseAffine:
        """The nominal dynamics. Where only a plant's vertices are given, those of their mean."""
        return self.closing.nominal

    @property
    def inclusion(self) -> Inclusion:
        return self.closing.inclusion

    @cached_property
    def limits(self) -> AreaLimits:
        return AreaLimits(self.closed_loop.regions, self.closing.values, self.closing.limits, self.loop.noise)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """All that counts, on the states of `given_system`."""
        return self._scaled(self._own_uncertainty.plus(self.given_uncertainty))

    @property
    def uncertainty_names(self) -> list[str]:
        """A short phrase for each uncertain quantity, and for the delay."""
        own = [f"{name} (from the model)" for name in self._scaled(self._own_uncertainty).names()]
        delay = [self.delay.describe()] if self.delay else []
        return [*own, *self._scaled(self.given_uncertainty).names(), *delay]

    @property
    def caveats(self) -> list[str]:
        """Sentences on how the input was read, and on what was left out."""
        system = self.given_system
        left_out = {
            "The model's limits are ignored, as asked.": self.ignore_limits and system.loop.limits,
            f"The model's uncertainty is ignored, as asked: {'; '.join(system.uncertainty.names())}.": (
                self.ignore_uncertainty and system.uncertainty
            ),
        }
        return [*system.origin.caveats, *(sentence for sentence, applies in left_out.items() if applies)]

    @cached_property
    def assumptions(self) -> tuple[Assumption, ...]:
        """A state that nothing moves is a reference or a parameter, and a preview's last step is one too."""
        # Listing a network's regions can take long, and rounds what it passes through unchanged.
        if isinstance(self.loop.law, NetworkLaw):
            return ()
        found = []
        if len(constant := np.flatnonzero(~self.inclusion.moving_states().any(axis=0))):
            what = "a reference or a parameter" if len(constant) == 1 else "references or parameters"
            sentence = f"{', '.join(f'x{i + 1}' for i in constant)} ({what}) must stay constant."
            sentence += " A step of a reference is not verified, and may be unsafe."
            found.append(Assumption("constant states", sentence))
        if self.closing.first_mode_matters:
            sentence = (
                "Exactly on a border between two modes of the plant, the first of them acts, as in MPT."
            )
            found.append(Assumption("first mode", sentence))
        return tuple(found)

    @cached_property
    def working_range(self) -> Polytopes | None:
        """One polyhedron. Beyond it the law is not listed, though it is defined there."""
        return box_of(self._working_ends)

    @property
    def working_range_names(self) -> tuple[str, ...]:
        return box_limits("x", *self._working_ends.T).names

    def nominal(self) -> "Problem":
        """The same problem with no uncertainty. A delay stays."""
        return self.with_uncertainty_scaled(0) if self.uncertainty else self

    def with_uncertainty_scaled(self, factor: float) -> "Problem":
        """Every uncertain quantity `factor` >= 0 times as far from its nominal value. A delay stays."""
        scaled = replace(self, uncertainty_scale=self.uncertainty_scale * factor).listed()
        if not self.delay or factor <= 1 or self.uncertainty.noise is None:
            return scaled
        columns = [*range(self.delay.first), -1]
        safe_set = self.safe_set and Polytopes(self.safe_set.H[:, columns], self.safe_set.rows)
        undelayed = replace(scaled, delay=None, safe_set=safe_set)
        return scaled._with_waiting_inputs_in(undelayed._range_of_inputs())

    def listed(self) -> "Problem":
        """With a network's regions listed wherever a state within the limits can be measured."""
        given = self.given_system
        if not (listing := given.loop.law.listing) or not listing.again or self.uncertainty.noise is None:
            return self
        needed = self._measured_ends[: given.states]
        beyond = np.isfinite(needed) & ((needed - listing.ends) * [-1, 1] > 0)
        if not beyond.any():
            return self
        # With the noise again to spare, so that the new boundary is well clear of every measured state.
        room = np.abs(self.uncertainty.noise).max(axis=1, keepdims=True) * [-1, 1]
        law = listing.again(np.where(beyond, needed + room, listing.ends))
        return replace(self, given_system=System.of(replace(given.loop, law=law), given.origin))

    def delayed(self, steps: int, ends: Floats | None = None) -> "Problem":
        """With the input `steps` steps late. Waiting inputs lie within `ends` (m, 2), by default the law's range."""
        if not steps:
            return self
        self._require_supported(delayed=True)
        delay = Delay(steps, self._range_of_inputs() if ends is None else ends, self.system.states)
        safe_set = self.safe_set and Polytopes(delay.widen(self.safe_set.H), self.safe_set.rows)
        return replace(self, safe_set=safe_set, delay=delay)

    def holding(self, polytopes: Polytopes) -> "Problem":
        """With the working range of the waiting inputs wide enough for these sets, as far as they are bounded."""
        if not self.delay:
            return self
        waiting = np.eye(self.system.states + 1)[self.delay.first : -1]
        ends = value_ranges(polytopes, np.broadcast_to(waiting, (len(polytopes), *waiting.shape)))
        ends = ends.reshape(-1, *self.delay.ends.shape)
        ends = np.where(np.isfinite(ends), ends, self.delay.ends.mean(axis=1, keepdims=True))
        needed = _hull(ends)
        inside = (needed - self.delay.ends) * [-1, 1] < 0
        return self if inside.all() else self._with_waiting_inputs_in(_with_room(needed))

    @property
    def data_hash(self) -> str:
        return self.given_system.data_hash

    @cached_property
    def frame(self) -> Frame:
        """That of the domain, but wider than the noise, so that the LPs' box holds every measured state."""
        frame, noise = fit_frame(self.limits.admissible), np.abs(self.loop.noise).max(axis=1)
        return Frame(frame.centre, np.maximum(frame.scale, (1 + _ROOM) * noise))

    def in_frame(self, frame: Frame) -> ScaledInclusion:
        """The inclusion with its regions, limits and costs. Only the coordinates change: no row is dropped."""
        loop, limits, on_noise = self.closed_loop, self.limits.polytopes, self.limits.on_noise
        regions = frame.polytopes_in(loop.regions)
        tolerances = row_tolerances(loop.regions, frame, precision_of(loop.regions.H))
        shape = len(limits.H) if limits else 0, len(frame.scale)
        A, a = frame.laws_in(loop.A, loop.a, sampled=bool(loop.Ts))
        return ScaledInclusion(
            **vars(self.inclusion.in_frame(frame)),
            frame=frame,
            number=np.arange(len(regions)),
            regions=regions,
            tolerances=tolerances,
            thick=has_thickness(regions, tolerances),
            costs=loop.costs and frame.costs_in(loop.costs),
            limits=limits and frame.rows_in(limits),
            noise_limits=np.zeros(shape) if on_noise is None else on_noise.reshape(shape) * frame.scale,
            nominal_A=A,
            nominal_a=a,
            moves=self.inclusion.moving_states(),
        )

    def describe(self) -> str:
        """The dynamics in words."""
        if self.time == "discrete":
            return f"the sampled loop (Ts = {self.system.Ts:g})"
        if self.conversion == "none":
            return "the continuous-time loop"
        method = "inverse zero-order hold" if self.conversion == "zoh" else "Euler's method"
        return f"the continuous-time loop ({method} from Ts = {self.system.Ts:g})"

    @property
    def _own_uncertainty(self) -> Uncertainty:
        return Uncertainty() if self.ignore_uncertainty else self.given_system.uncertainty

    def _scaled(self, uncertainty: Uncertainty) -> Uncertainty:
        loop = self.given_system.loop
        nominal_plant = loop.plant.modes[0].dynamics[:, : loop.plant.states + loop.inputs]
        return uncertainty.scaled(self.uncertainty_scale, nominal_plant)

    def _require_supported(self, *, delayed: bool) -> None:
        """Refuse what the loop's parts do not determine."""
        loop, errors, own = self.given_system.loop, self.uncertainty, self._own_uncertainty
        if delayed and self.time != "discrete":
            raise InputError(
                "A delay cannot be certified in continuous time. Verify the sampled loop, or drop it."
            )
        if self.conversion != "none" and (own.disturbances or own.plants is not None):
            raise InputError(
                "The model's uncertainty is that of one step, and has no counterpart in continuous time. Verify "
                "the sampled loop, or leave it out with --ignore-uncertainty (ignore_uncertainty= in Python)."
            )
        if self.conversion != "none" and errors.plants is not None:
            raise InputError(
                "The vertices of a sampled plant have no counterpart in continuous time. Verify the sampled loop, "
                "or give a continuous-time plant."
            )
        memory = loop.whole_modes[0].dynamics[loop.plant.states :]
        if self.conversion == "zoh" and errors.on_input and memory[:, loop.states : -1].any():
            raise InputError(
                "Inverse zero-order hold mixes the plant with a controller that reads its previous input, so errors "
                "in the input cannot be certified. Verify the sampled loop, or use the 'euler' conversion."
            )
        on_input = errors.first_of(*ON_INPUT) or "A delay" * delayed
        if loop.is_closed and (what := on_input or errors.first_of("plants", "noise")):
            raise needs_the_law(what)
        if on_input and not loop.plant.has_actuator:
            raise InputError(
                f"{on_input} cannot be certified, since the file does not say which states are references or previous "
                "inputs. Convert it, and set plant_states and previous_input in the problem file."
            )
        if on_input and loop.hides_feedthrough:
            raise InputError(
                f"{on_input} cannot be certified, since the model has a previous output with feedthrough (D) built "
                "into its state. Give the controller itself, with the plant on its own states."
            )
        changes = {"input": on_input, "dynamics": on_input or errors.first_of("plants", "disturbances")}
        for limits in self.loop.limits:
            if what := changes.get(limits.nominal, ""):
                cause, remedy = "the file does not say how", "Give the controller itself"
                if self.conversion == "zoh" and not any(each.nominal for each in loop.limits):
                    cause, remedy = "inverse zero-order hold loses it", "Verify the sampled loop"
                raise InputError(
                    f"{what} changes the signal in the model's limit '{limits.names[0]}', and {cause}. {remedy}, "
                    "or leave out its limits with --ignore-limits (ignore_limits= in Python)."
                )

    def _range_of_inputs(self) -> Floats:
        """(m, 2): what the law asks for within the limits, and some room, so that no law rides these ends."""
        cells = self.limits.admissible
        if self.uncertainty.noise is not None and self.limits.measured is not None:
            cells = self.closed_loop.regions.intersect(self.limits.measured)
        solid = np.flatnonzero(has_interior(self.frame.polytopes_in(cells), ROUNDING))
        ends = value_ranges(cells.take(solid), self.closing.inputs[solid], self.frame)
        return _with_room(_hull(ends))

    def _with_waiting_inputs_in(self, needed: Floats) -> "Problem":
        assert self.delay
        return replace(self, delay=self.delay._replace(ends=_hull(np.array([self.delay.ends, needed]))))

    @cached_property
    def _measured_ends(self) -> Floats:
        """(n, 2): the box around `limits.measured`, which may be infinite."""
        n = self.system.states
        everywhere = Polytopes.of([np.eye(n + 1)[-1:]], n)
        return np.asarray(value_ranges(self.limits.measured or everywhere, np.eye(n, n + 1)[None])[0])

    @cached_property
    def _working_ends(self) -> Floats:
        """Without those that no state within the limits can pass."""
        ends = self.loop.working_ends
        if np.isinf(ends).all():
            return ends
        finite = np.where(np.isfinite(ends), ends, 0)
        rounding = ROUNDING * np.abs(finite).max(axis=1, keepdims=True)
        passed = (self._measured_ends - finite) * [-1, 1] > rounding
        return np.where(passed, ends, [-np.inf, np.inf])


def needs_the_law(what: str) -> InputError:
    return InputError(
        f"{what} needs the law and the plant apart, and the system has only the closed loop. Give the controller "
        "with its plant, or bound the effect with --disturbance (disturbance= in Python)."
    )


def _hull(ends: Floats) -> Floats:
    """(m, 2): the ranges that hold all of `ends` (k, m, 2)."""
    return np.column_stack([ends[..., 0].min(axis=0), ends[..., 1].max(axis=0)])


def _with_room(ends: Floats) -> Floats:
    size = np.abs(ends).max(axis=1, keepdims=True)
    room = _ROOM * np.maximum(np.diff(ends) / 2, _ROOM * np.where(size > 0, size, 1))
    return np.asarray(ends + room * [-1, 1])
