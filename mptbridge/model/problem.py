"""What is asked: a system, a time domain, the limits to keep and the uncertainty to withstand."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mptbridge.arrays import Floats, Mask
from mptbridge.errors import InputError
from mptbridge.geometry.batch_lp import has_interior, maximise
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import ROUNDING
from mptbridge.model.actuation import Delay, requested_input
from mptbridge.model.conversion import to_continuous
from mptbridge.model.forms import ClosedLoop, Controller, System, arrays_of, input_count
from mptbridge.model.frame import Frame, fit_frame, without_residue
from mptbridge.model.inclusion import Inclusion, box_support
from mptbridge.model.loop import close_loop
from mptbridge.model.origin import digest
from mptbridge.model.region_limits import RegionLimits
from mptbridge.model.signal_limits import Limits, box_limits, name_rows
from mptbridge.model.uncertain_loop import inclusion_of, require_supported
from mptbridge.model.uncertainty import Uncertainty

_ROOM = 0.01  # around the law's values in the range of a waiting input, as a share of their half-width


@dataclass(frozen=True, eq=False)
class Problem:
    system: System  # with a delay, on the extended state, as is everything below but the uncertainty
    time: str  # 'continuous' or 'discrete'
    conversion: str = "none"  # or 'zoh' or 'euler', for a sampled system in continuous time
    safe_set: Polytopes | None = None  # one polyhedron, in the user's coordinates
    input_limits: Floats | None = None  # (m, 2): the lower and upper ends that the user gave
    ignore_limits: bool = False  # whether the system's own limits are left out
    given_uncertainty: Uncertainty = field(default_factory=Uncertainty)  # beside the system's own
    ignore_uncertainty: bool = False  # whether the system's own is left out
    uncertainty_scale: float = 1.0
    delay: Delay | None = None  # set by `delayed`

    def __post_init__(self) -> None:
        own = self._own_uncertainty
        if self.conversion != "none" and (own.disturbances or own.plants is not None):
            raise InputError(
                "The model's uncertainty is that of one step, and has no counterpart in continuous time. Verify "
                "the sampled loop, or leave it out with --ignore-uncertainty (ignore_uncertainty= in Python)."
            )
        self._require_supported(delayed=self.delay is not None)

    @property
    def given_system(self) -> System:
        """The system without the waiting inputs of a delay."""
        return self.delay.undelayed if self.delay else self.system

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """All that counts, on the states of `given_system`."""
        return self._scaled(self._own_uncertainty.plus(self.given_uncertainty))

    @cached_property
    def inclusion(self) -> Inclusion:
        """The dynamics that a certificate is about."""
        return inclusion_of(self.whole_loop, self.system, self.uncertainty, self.conversion, self.delay)

    @property
    def uncertainty_names(self) -> list[str]:
        """A short phrase for each uncertain quantity, and for the delay."""
        own = [f"{name} (from the model)" for name in self._scaled(self._own_uncertainty).names()]
        delay = [self.delay.describe()] if self.delay else []
        return [*own, *self._scaled(self.given_uncertainty).names(), *delay]

    @property
    def caveats(self) -> list[str]:
        """Sentences on what was assumed, or left out."""
        system = self.given_system
        left_out = {
            "The model's limits are ignored, as asked.": self.ignore_limits and system.limits,
            f"The model's uncertainty is ignored, as asked: {'; '.join(system.uncertainty.names())}.": (
                self.ignore_uncertainty and system.uncertainty
            ),
        }
        return [*system.origin.caveats, *(sentence for sentence, applies in left_out.items() if applies)]

    def nominal(self) -> "Problem":
        """The same problem with no uncertainty. A delay stays."""
        return self.with_uncertainty_scaled(0) if self.uncertainty else self

    def with_uncertainty_scaled(self, factor: float) -> "Problem":
        """Every uncertain quantity `factor` >= 0 times as far from its nominal value. A delay stays."""
        return replace(self, uncertainty_scale=self.uncertainty_scale * factor)

    def delayed(self, steps: int, ends: Floats | None = None) -> "Problem":
        """With the input `steps` steps late. Waiting inputs lie within `ends` (m, 2), by default the law's range."""
        if not steps:
            return self
        self._require_supported(delayed=True)
        assert isinstance(self.system, Controller) and not self.delay
        delay = Delay(self.system, steps, self._range_of_inputs() if ends is None else ends)
        safe_set = self.safe_set and Polytopes(delay.widen(self.safe_set.H), self.safe_set.rows)
        return replace(self, system=delay.system(), safe_set=safe_set, delay=delay)

    @cached_property
    def whole_loop(self) -> ClosedLoop:
        """The nominal dynamics. Where only a plant's vertices are given, those of their mean."""
        return (
            to_continuous(self.system, self.conversion)
            if self.time == "continuous"
            else close_loop(self.system)
        )

    @cached_property
    def limits(self) -> Polytopes | None:
        """One member for each region of `whole_loop`: where law i acts, a safe state lies in member i.

        Row j of every member is the limit `limit_names[j]`, in the units of the signal that it limits.
        """
        return Polytopes.uniform(self._in_regions.rows) if self._in_regions else None

    @cached_property
    def noise_limits(self) -> Floats | None:
        """(r, k, n): where law i acts on x + v, limit j reads `a x + noise_limits[i, j] v <= b`.

        `[a b]` is row j of `limits[i]`. None without noise or without limits.
        """
        if self._in_regions is None or self.uncertainty.noise is None:
            return None
        n = self.system.states
        return self._in_regions.rows[..., :n] - self._in_regions.limits.H[..., :n]

    @property
    def limit_residue(self) -> float | None:
        """The most by which a saturated law passes a limit that `limits` has it keep."""
        return self._in_regions.residue if self._in_regions else None

    @property
    def limit_names(self) -> tuple[str, ...]:
        return self._all_limits.names if self._all_limits else ()

    @cached_property
    def state_limits(self) -> Polytopes | None:
        """One polyhedron: all the limits that involve the state alone."""
        limits, n = self._all_limits, self.system.states
        if limits is None or not (alone := limits.on_state_alone(n)).any():
            return None
        return Polytopes.of([limits.H[0, alone][:, [*range(n), -1]]], n)

    @property
    def limits_depend_on_law(self) -> bool:
        return self._all_limits is not None and not self._all_limits.on_state_alone(self.system.states).all()

    @cached_property
    def loop(self) -> ClosedLoop:
        """`whole_loop` on its regions cut down to their limits. Like `frame`, it takes no account of noise."""
        loop, limits = self.whole_loop, self.limits
        if limits is None or self._all_limits is None:
            return loop
        # The limits take the size of each region's rows. Far smaller rows would pass for rounding residue.
        sizes = np.maximum.reduceat(np.abs(loop.regions.A).max(axis=1), loop.regions.starts)
        H = np.ldexp(limits.normalise().H, np.frexp(sizes)[1][limits.owner, None] - 1)
        # A limit that a law meets on a facet of its region would only open a crack there.
        needed = (self._cuts_through_laws | self._all_limits.on_state_alone(loop.states)).ravel()
        cuts = Polytopes(H[needed], np.bincount(limits.owner[needed], minlength=len(limits)))
        return ClosedLoop(loop.regions.intersect(cuts), loop.A, loop.a, Ts=loop.Ts, costs=loop.costs)

    @cached_property
    def cutting_limits(self) -> list[str]:
        """The names of the limits that exclude part of the partition.

        A limit that involves a law counts only if it does so within the limits on the state.
        """
        if (limits := self._all_limits) is None:
            return []
        cuts = self._through_laws(limits, None).cuts_any(limits.on_state_alone(self.system.states))
        cutting = np.flatnonzero(cuts | self._cuts_through_laws.any(axis=0))
        return list(dict.fromkeys(limits.names[row] for row in cutting))

    @cached_property
    def data_hash(self) -> str:
        """Of the system's numbers, whatever kind of file they were in."""
        return digest(arrays_of(self.given_system))

    @cached_property
    def frame(self) -> Frame:
        return fit_frame(self.loop.regions)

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
        system = self.given_system
        return uncertainty.scaled(
            self.uncertainty_scale, system.plant if isinstance(system, Controller) else None
        )

    def _require_supported(self, *, delayed: bool) -> None:
        system = self.given_system
        limits = None if self.ignore_limits else system.limits
        require_supported(system, self.uncertainty, self.conversion, limits, delayed=delayed)

    def _range_of_inputs(self) -> Floats:
        """(m, 2): what the law asks for within the limits, and some room, so that no law rides these ends."""
        system, frame, cells = self.system, self.frame, self.loop.regions
        assert isinstance(system, Controller)
        if self.uncertainty.noise is not None and self._measured_limits is not None:
            cells = system.regions.intersect(self._measured_limits)
        cells = frame.polytopes_in(cells)
        solid = np.flatnonzero(has_interior(cells, ROUNDING))
        slopes = (requested_input(system)[:, : system.states] + system.F)[solid].transpose(1, 0, 2)
        ends = np.empty((system.inputs, 2))
        for j, slope in enumerate(slopes):
            size = np.linalg.norm(slope * frame.scale, axis=1)
            directions = np.where(size[:, None] > 0, slope * frame.scale, 1)
            directions /= np.linalg.norm(directions, axis=1, keepdims=True)
            middle = slope @ frame.centre + system.g[solid, j]
            low, high = (middle + s * size * maximise(cells, s * directions, solid).value for s in (-1, 1))
            ends[j] = low.min(), high.max()
        size = np.abs(ends).max(axis=1, keepdims=True)
        room = _ROOM * np.maximum(np.diff(ends) / 2, _ROOM * np.where(size > 0, size, 1))
        return np.asarray(ends + room * [-1, 1])

    @cached_property
    def _measured_limits(self) -> Polytopes | None:
        """Where x + v can lie, for x within `state_limits`."""
        limits, noise = self.state_limits, self.uncertainty.noise
        if limits is None or noise is None:
            return limits
        return limits.inflate(box_support(limits.A[:, : len(noise)], noise).clip(min=0))

    @cached_property
    def _all_limits(self) -> Limits | None:
        system, n, m = self.system, self.system.states, input_count(self.system)
        unit = np.eye(n + m + 1)
        parts = [] if self.ignore_limits else [system.limits]
        if self.safe_set is not None:
            H = without_residue(self.safe_set).H
            parts.append(Limits(H[None], name_rows(H, n, "the safe set")).of_signal(unit[:n]))
        if system.plant_domain is not None and self.uncertainty.noise is not None:
            # The regions keep only the measured state in that domain.
            parts.append(
                Limits(system.plant_domain[None], ("the plant's domain",) * len(system.plant_domain))
            )
        if self.input_limits is not None:
            parts.append(box_limits("u", *self.input_limits.T).of_signal(requested_input(system) @ unit[:-1]))
        return Limits.join(parts)

    @cached_property
    def _cuts_through_laws(self) -> Mask:
        """(r, k): the regions that each limit on an input or output cuts."""
        assert self._in_regions is not None
        return self._in_regions.cuts(~self._in_regions.limits.on_state_alone(self.system.states))

    @cached_property
    def _in_regions(self) -> RegionLimits | None:
        return self._through_laws(self._all_limits, self._measured_limits) if self._all_limits else None

    def _through_laws(self, limits: Limits, within: Polytopes | None) -> RegionLimits:
        regions, law = self.whole_loop.regions, self.system.law
        no_law = np.zeros((len(regions), 0, regions.dimension + 1))
        return RegionLimits(regions, no_law if law is None else law, limits, within)
