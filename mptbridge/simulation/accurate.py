"""Accurate trajectories of a problem's loop, in either time domain, with or without its uncertainty."""

from bisect import bisect_right
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mptbridge.arrays import Floats, lengths
from mptbridge.clock import tick
from mptbridge.errors import InputError
from mptbridge.model.problem import Problem
from mptbridge.simulation.flow import Sample, flow
from mptbridge.simulation.realisation import FAR, Realisation, Values, uncertain_sizes
from mptbridge.simulation.worst_case import Adversary

MAX_SAMPLES = 1_000_000  # of one trajectory
_TIME_CONSTANTS = 100  # in a default duration
_DEFAULT_STEPS = (200, 5000)
_AT_EQUILIBRIUM = 1e-4  # the distance to a stable equilibrium at which a default run ends
_HOLDS = 500  # of an uncertain value, in a default duration of continuous time: about five to a time constant

# From the time and the scaled state: the values from then on, and in continuous time until when.
Source = Callable[[float, Floats], tuple[Values, float]]
End = Callable[[int, Floats], bool]  # from the piece and the scaled state


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The states `x` (k, n) at the times `t` (k,).

    `outcome` is 'stays' (in the domain until `t[-1]`), 'leaves' (at `t[-1]`) or 'diverges' (in an unbounded domain).
    `uncertainty` has a row for each time, with the values that hold from then on, for each uncertain quantity:
    'disturbance', 'input_disturbance', 'noise', 'gain_error', and 'plant' for the weights of the vertices.
    `beyond_working_range` means that it has left only the box on which a network is listed, which is no limit.
    """

    t: Floats = field(repr=False)
    x: Floats = field(repr=False)
    outcome: str
    uncertainty: dict[str, Floats] = field(default_factory=dict, repr=False)
    beyond_working_range: bool = False

    @property
    def leaves_at(self) -> float | None:
        """The time at which the state leaves the domain, or None if it was not seen to."""
        return float(self.t[-1]) if self.outcome == "leaves" else None


class Recording(NamedTuple):
    """Row j of each of the `columns` holds from `t[j]` on."""

    t: Floats
    columns: dict[str, Floats]
    end: float


class Simulator:
    """Starts are in the user's coordinates. Without a duration, a run takes the `default_duration`."""

    def __init__(self, problem: Problem, starts: Floats | None = None) -> None:
        self.problem, self.Ts, self.nominal = problem, problem.loop.Ts, Realisation.of(problem, starts)
        self._settling: dict[int, Floats | None] = {}  # each stable piece's inverse

    def nominal_run(
        self, start: Floats, duration: float | None = None, *, length: float = np.inf
    ) -> Trajectory:
        """Without a duration, the run also ends at an equilibrium, or after a path of this scaled `length`."""
        last = self.nominal.frame.points_in(start)

        def is_over(piece: int, z: Floats) -> bool:
            nonlocal length, last
            length, last = length - float(lengths(z - last)), z
            return duration is None and (length < 0 or self._at_equilibrium(piece, z))

        end = duration or self.default_duration
        pace = min(end / 200, max(end / 1e4, self.default_duration / _HOLDS))  # which draws a smooth curve
        return self._run(start, end, lambda *_: (self.nominal.values, np.inf), pace, is_over)

    def at_random(self, start: Floats, duration: float | None, seed: list[int]) -> Trajectory:
        sets, generator, hold = self.nominal.sets, np.random.default_rng(seed), self._hold(duration)
        return self._uncertain_run(start, duration, lambda t, _: (sets.random(generator), t + hold))

    def in_worst_case(self, start: Floats, duration: float | None) -> Trajectory:
        hold, plan = self._hold(duration), list[Values]()

        def source(t: float, z: Floats) -> tuple[Values, float]:
            plan[:] = plan or self.adversary.plan(z, hold)
            return self.adversary.fatal_noise(z, plan.pop(0)), t + hold

        return self._uncertain_run(start, duration, source)

    def held(self, start: Floats, duration: float | None, values: Values) -> Trajectory:
        """The run in which these values never change."""
        if not self.problem.uncertainty:
            return self.nominal_run(start, duration)
        return self._uncertain_run(start, duration, lambda *_: (values, np.inf))

    def as_recorded(self, start: Floats, duration: float | None, recording: Recording) -> Trajectory:
        times = [*recording.t.tolist(), np.inf]

        def source(t: float, _: Floats) -> tuple[Values, float]:
            row = bisect_right(times, t + 1e-6 * self.Ts) - 1  # times in a file are rounded
            given = {name: rows[row] for name, rows in recording.columns.items()}
            return self.nominal.values._replace(**given), times[row + 1]

        return self._uncertain_run(start, recording.end if duration is None else duration, source)

    @cached_property
    def adversary(self) -> Adversary:
        return Adversary(self.nominal)

    @cached_property
    def default_duration(self) -> float:
        """Many times the slowest time constant of a typical law, or the time to drift across the domain."""
        loop = self.problem.closed_loop
        A, a = self.nominal.frame.laws_in(loop.A, loop.a, sampled=bool(self.Ts))
        changes = A - np.eye(a.shape[1]) * bool(self.Ts)
        rates = np.abs(np.linalg.eigvals(changes))
        rates[rates <= 1e-4 * np.abs(changes).max(axis=(1, 2))[:, None]] = np.inf
        slowest = rates.min(axis=1)
        drifts = lengths(a) + np.abs(changes).max(axis=(1, 2))
        typical = [np.median(each) for each in (slowest[slowest < np.inf], drifts[drifts > 0]) if len(each)]
        duration = _TIME_CONSTANTS / float(min(typical, default=1))
        return float(np.clip(duration, *_DEFAULT_STEPS)) * self.Ts if self.Ts else float(f"{duration:.2g}")

    def _hold(self, duration: float | None) -> float:
        """The time between new values."""
        duration = duration or self.default_duration
        return self.Ts or float(np.clip(self.default_duration / _HOLDS, duration / 1e4, duration / 100))

    def _uncertain_run(self, start: Floats, duration: float | None, source: Source) -> Trajectory:
        end = self.default_duration if duration is None else duration
        return self._run(start, end, source, self._hold(end), None)

    def _run(self, start: Floats, end: float, source: Source, pace: float, is_over: End | None) -> Trajectory:
        """`pace` is the longest step of a flow. A nominal run says when it `is_over`, and records no values."""
        frame, outcome = self.nominal.frame, "stays"
        samples: dict[float, tuple[Floats, Values]] = {}  # at a switch, the new values replace the old
        found = self._steps(start, end, source) if self.Ts else self._flow(start, end, source, pace)
        for (t, x, piece), values in found:
            tick()
            samples[t], z = (x, values), frame.points_in(x)
            if piece is None or np.abs(z).max() > FAR:
                outcome = "leaves" if piece is None else "diverges"
                break
            if t > 0 and is_over and is_over(piece, z):
                break
            if len(samples) > MAX_SAMPLES:
                raise InputError(
                    f"The trajectory needs over {MAX_SAMPLES:,} samples. Give a shorter duration."
                )
        states, used = zip(*samples.values(), strict=True)
        recorded = {} if is_over else uncertain_sizes(self.problem)
        columns = {name: np.array([getattr(each, name) for each in used]) for name in recorded}
        unlisted = outcome == "leaves" and self._is_only_unlisted(states[-1], used[-1].noise)
        return Trajectory(np.array(list(samples)), np.array([start, *states[1:]]), outcome, columns, unlisted)

    def _is_only_unlisted(self, x: Floats, noise: Floats) -> bool:
        """Whether the state keeps its limits, and is measured beyond the box on which the law is listed."""
        if not self.problem.loop.law.listing or (box := self.problem.working_range) is None:
            return False
        limits, on_listed = self.problem.limits.on_state, box.A[:, : len(noise)]
        beyond = (on_listed @ (x[: len(noise)] + noise) > box.b) & on_listed.any(axis=1)
        return bool(beyond.any() and (limits is None or (limits.A @ x <= limits.b).all()))

    def _steps(self, x: Floats, end: float, source: Source) -> Iterator[tuple[Sample, Values]]:
        """In the user's coordinates, where a state that is exactly 0 stays so."""
        loop = self.nominal
        for step in range(int(min(end / self.Ts * (1 + 1e-12), MAX_SAMPLES)) + 1):
            values = source(step * self.Ts, z := loop.frame.points_in(x))[0]
            loop = loop if values is loop.values else self.nominal.at(values)
            yield (step * self.Ts, x, piece := loop.piece_at(z)), values
            x = x if piece is None else loop.piece(piece).unscaled @ np.append(x, 1)

    def _flow(self, x: Floats, end: float, source: Source, pace: float) -> Iterator[tuple[Sample, Values]]:
        frame, began = self.nominal.frame, 0.0
        z = frame.points_in(x)
        while True:
            values, until = source(began, z)
            until = end if until > end * (1 - 1e-12) else until
            for elapsed, z, piece in flow(self.nominal.at(values), z, until - began, pace):  # noqa: B020
                t = until if elapsed >= until - began else began + elapsed
                yield (t, frame.points_out(z), piece), values
            if began == end:
                return
            began = until

    def _at_equilibrium(self, k: int, z: Floats) -> bool:
        """Whether `z` is next to a stable equilibrium within its piece."""
        A, a = self.nominal.piece(k)[:2]
        changes = A - np.eye(len(a)) * bool(self.Ts)
        if k not in self._settling:
            moving = changes.any(axis=1)
            spectrum = np.linalg.eigvals(changes[moving][:, moving])
            stable = (np.abs(spectrum + 1) < 1 - 1e-9 if self.Ts else spectrum.real < 0).all()
            self._settling[k] = np.linalg.pinv(changes * moving).astype(float) if stable else None
        if (inverse := self._settling[k]) is None:
            return False
        change = changes @ z + a
        offset = inverse @ change
        return bool(
            lengths(offset) < _AT_EQUILIBRIUM
            and lengths(change - changes @ offset) <= 1e-6 * lengths(change)
            and self.nominal.overrun(k, z - offset)[0] < 1e-9
        )
