"""Accurate trajectories of a problem's loop, in either time domain."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mptbridge.arrays import Floats, lengths
from mptbridge.errors import InputError
from mptbridge.model.problem import Problem
from mptbridge.simulation.flow import Sample, flow
from mptbridge.simulation.selector import FAR, Selector

MAX_SAMPLES = 1_000_000  # of one trajectory
_TIME_CONSTANTS = 100  # in a default duration
_DEFAULT_STEPS = (200, 5000)
_AT_EQUILIBRIUM = 1e-4  # the distance to a stable equilibrium at which a default run ends


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The states `x` (k, n) at the times `t` (k,).

    `outcome` is 'stays' (in the domain until `t[-1]`), 'leaves' (at `t[-1]`) or 'diverges' (in an unbounded domain).
    `uncertainty` has a row for each time, with the values that hold from then on, for each uncertain quantity:
    'disturbance', 'input_disturbance', 'noise', 'gain_error', and 'plant' for the weights of the vertices.
    """

    t: Floats = field(repr=False)
    x: Floats = field(repr=False)
    outcome: str
    uncertainty: dict[str, Floats] = field(default_factory=dict, repr=False)

    @property
    def leaves_at(self) -> float | None:
        """The time at which the state leaves the domain, or None if it was not seen to."""
        return float(self.t[-1]) if self.outcome == "leaves" else None


@dataclass(frozen=True, eq=False)
class Tracer:
    problem: Problem
    selector: Selector
    _settling: dict[int, Floats | None] = field(default_factory=dict)  # each stable law's inverse

    def trace(self, start: Floats, duration: float | None = None, *, length: float = np.inf) -> Trajectory:
        """Without a duration, the run also ends at an equilibrium, or after a path of this scaled `length`."""
        frame, outcome = self.selector.frame, "stays"
        times: list[float] = []
        points: list[Floats] = []
        for t, z, region in self._samples(frame.points_in(start), duration or self.default_duration):
            if not times or t > times[-1]:
                length -= float(lengths(z - points[-1])) if points else 0
                times.append(t)
                points.append(z)
            if region is None or np.abs(z).max() > FAR:
                outcome = "leaves" if region is None else "diverges"
                break
            if duration is None and t > 0 and (length < 0 or self._at_equilibrium(region, z)):
                break
            if len(times) > MAX_SAMPLES:
                raise InputError(
                    f"The trajectory needs over {MAX_SAMPLES:,} samples. Give a shorter duration."
                )
        x = frame.points_out(np.array(points))
        x[0] = start
        return Trajectory(np.array(times), x, outcome)

    @cached_property
    def default_duration(self) -> float:
        """Many times the slowest time constant of a typical law, or the time to drift across the domain."""
        changes = self._changes
        rates = np.abs(np.linalg.eigvals(changes))
        rates[rates <= 1e-4 * np.abs(changes).max(axis=(1, 2))[:, None]] = np.inf
        slowest = rates.min(axis=1)
        drifts = lengths(self.selector.a) + np.abs(changes).max(axis=(1, 2))
        typical = (
            np.median(found) for found in (slowest[slowest < np.inf], drifts[drifts > 0]) if len(found)
        )
        duration = _TIME_CONSTANTS / float(min(typical, default=1))
        return float(np.clip(duration, *_DEFAULT_STEPS)) * self._Ts if self._Ts else float(f"{duration:.2g}")

    def _samples(self, z: Floats, duration: float) -> Iterator[Sample]:
        if not self._Ts:
            yield from flow(self.selector, z, duration, min(duration / 200, max(duration / 1e4, self._pace)))
            return
        for step in range(int(min(duration / self._Ts * (1 + 1e-12), MAX_SAMPLES)) + 1):
            region = self.selector.region_at(z)
            yield step * self._Ts, z, region
            if region is not None:
                z = self.selector.law(region, z)

    @property
    def _pace(self) -> float:
        """A step in time that draws a smooth curve."""
        return self.default_duration / (5 * _TIME_CONSTANTS)

    @property
    def _Ts(self) -> float:
        return self.problem.loop.Ts

    @cached_property
    def _changes(self) -> Floats:
        """The matrices that give the derivative, or the change in one step."""
        return self.selector.A - np.eye(self.selector.a.shape[1]) * bool(self._Ts)

    def _at_equilibrium(self, region: int, z: Floats) -> bool:
        """Whether `z` is next to a stable equilibrium within its region."""
        changes = self._changes[region]
        if region not in self._settling:
            moving = changes.any(axis=1)
            block = changes[moving][:, moving]
            spectrum = np.linalg.eigvals(block)
            stable = (np.abs(spectrum + 1) < 1 - 1e-9 if self._Ts else spectrum.real < 0).all()
            self._settling[region] = np.linalg.pinv(changes * moving) if stable else None
        if (inverse := self._settling[region]) is None:
            return False
        change = changes @ z + self.selector.a[region]
        offset = inverse @ change
        return bool(
            lengths(offset) < _AT_EQUILIBRIUM
            and lengths(change - changes @ offset) <= 1e-6 * lengths(change)
            and self.selector.overrun(region, z - offset)[0] < 1e-9
        )
