"""Trajectories of an uncertain loop: at random, in the worst case that can be found, or as recorded."""

from bisect import bisect_right
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.errors import InputError
from mptbridge.model.problem import Problem
from mptbridge.model.validation import real_array, shaped
from mptbridge.simulation.accurate import MAX_SAMPLES, Tracer, Trajectory
from mptbridge.simulation.flow import Sample, flow
from mptbridge.simulation.realisation import UncertainLoop, Values, uncertain_sizes
from mptbridge.simulation.selector import FAR, Selector
from mptbridge.simulation.worst_case import Adversary

# From the time and the scaled state: the values from then on, and in continuous time until when.
Source = Callable[[float, Floats], tuple[Values, float]]
_HOLDS = 500  # in a default duration of continuous time, so about five to a time constant


@dataclass(frozen=True, eq=False)
class Recording:
    """Row j of each of the `columns` holds from `t[j]` on."""

    t: Floats
    columns: dict[str, Floats]
    end: float

    @staticmethod
    def of(given: Trajectory | Mapping[str, Any], problem: Problem) -> "Recording":
        if isinstance(given, Trajectory):
            given = {"t": given.t, **given.uncertainty}
        sizes = uncertain_sizes(problem)
        if not isinstance(given, Mapping) or not given.keys() - {"t"} or given.keys() - {"t", *sizes}:
            raise InputError(
                f"The replay does not fit the loop's uncertainty. Give values of {' or '.join(sizes)}, or state "
                "the other quantities as for verify."
            )
        arrays = {name: real_array(f"The replay's {name}", value) for name, value in given.items()}
        count = max(1, min(array.size // sizes.get(name, 1) for name, array in arrays.items()))
        columns = {
            name: shaped(f"The replay's {name}", array, (count, sizes.get(name, 1)))
            for name, array in arrays.items()
        }
        if "plant" in columns and not np.allclose(columns["plant"].sum(axis=1), 1):
            raise InputError("The replay's plant has weights that do not add up to 1. Correct them.")
        Ts = problem.system.Ts * (problem.time == "discrete")
        if "t" not in columns:
            if not Ts:
                raise InputError("The replay has no times. In continuous time, add t: when each row begins.")
            return Recording(np.arange(count, dtype=np.float64) * Ts, columns, Ts * count)
        t = columns.pop("t")[:, 0]
        if t[0] != 0 or (np.diff(t) <= 0).any():
            raise InputError("The replay's t does not rise from 0. Give the time at which each row begins.")
        changed = np.r_[True, np.diff(np.hstack(list(columns.values())), axis=0).any(axis=1)]
        return Recording(t[changed], {name: rows[changed] for name, rows in columns.items()}, float(t[-1]))


@dataclass(frozen=True, eq=False)
class UncertainTracer:
    loop: UncertainLoop
    default_duration: float

    @staticmethod
    def of(problem: Problem, starts: Floats) -> "UncertainTracer":
        selector = Selector.of(problem, starts, whole=True)
        return UncertainTracer(UncertainLoop(problem, selector), Tracer(problem, selector).default_duration)

    def at_random(self, start: Floats, duration: float | None, seed: list[int]) -> Trajectory:
        generator, hold = np.random.default_rng(seed), self._hold(duration)
        return self._trace(start, duration, lambda t, _: (self.loop.random(generator), t + hold))

    def in_worst_case(self, start: Floats, duration: float | None) -> Trajectory:
        adversary = Adversary(self.loop, self._hold(duration))
        plan: list[Values] = []

        def source(t: float, z: Floats) -> tuple[Values, float]:
            plan[:] = plan or adversary.plan(z)
            return adversary.fatal_noise(z, plan.pop(0)), t + adversary.hold

        return self._trace(start, duration, source)

    def as_recorded(self, start: Floats, duration: float | None, recording: Recording) -> Trajectory:
        times = [*recording.t.tolist(), np.inf]

        def source(t: float, _: Floats) -> tuple[Values, float]:
            row = bisect_right(times, t + 1e-6 * self._Ts) - 1  # times in a file are rounded
            given = {name: rows[row] for name, rows in recording.columns.items()}
            return self.loop.absent._replace(**given), times[row + 1]

        return self._trace(start, recording.end if duration is None else duration, source)

    @property
    def _Ts(self) -> float:
        return self.loop.problem.system.Ts * self.loop.sampled

    def _hold(self, duration: float | None) -> float:
        """The time between new values."""
        duration = duration or self.default_duration
        return self._Ts or float(np.clip(self.default_duration / _HOLDS, duration / 1e4, duration / 100))

    def _trace(self, start: Floats, duration: float | None, source: Source) -> Trajectory:
        frame, outcome = self.loop.nominal.frame, "stays"
        duration = self.default_duration if duration is None else duration
        samples: dict[float, tuple[Floats, Values]] = {}  # at a switch, the new values replace the old
        for (t, z, region), values in self._samples(frame.points_in(start), duration, source):
            samples[t] = z, values
            if region is None or np.abs(z).max() > FAR:
                outcome = "leaves" if region is None else "diverges"
                break
            if len(samples) > MAX_SAMPLES:
                raise InputError(
                    f"The trajectory needs over {MAX_SAMPLES:,} samples. Give a shorter duration."
                )
        points, used = zip(*samples.values(), strict=True)
        x = frame.points_out(np.array(points))
        x[0] = start
        columns = {
            name: np.array([getattr(v, name) for v in used]) for name in uncertain_sizes(self.loop.problem)
        }
        return Trajectory(np.array(list(samples)), x, outcome, columns)

    def _samples(self, z: Floats, duration: float, source: Source) -> Iterator[tuple[Sample, Values]]:
        if self._Ts:
            for step in range(int(min(duration / self._Ts * (1 + 1e-12), MAX_SAMPLES)) + 1):
                values = source(step * self._Ts, z)[0]
                region = (selector := self.loop.selector(values)).region_at(z)
                yield (step * self._Ts, z, region), values
                z = z if region is None else selector.law(region, z)
            return
        began, longest_step = 0.0, self._hold(duration or None)
        while True:
            values, until = source(began, z)
            until = duration if until > duration * (1 - 1e-12) else until
            for elapsed, z, region in flow(self.loop.selector(values), z, until - began, longest_step):  # noqa: B020
                yield (until if elapsed >= until - began else began + elapsed, z, region), values
            if began == duration:
                return
            began = until
