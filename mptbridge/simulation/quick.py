"""Quick simulation of many states, in either time domain.

Each step is exact for the law under which it starts. Steps double while that law keeps acting, up to what its
oscillation and growth allow, and halve at a boundary: to one sample, or to a small part of the fastest time
constant. So neither fast sampling nor a wide domain costs more.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mptbridge import kernel
from mptbridge.arrays import Floats, Ints, Mask, dot, lengths
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.partition import Equilibria, Partition, find_equilibria

LEAVES, SETTLES, MOVES = range(3)

_TURN = 0.12  # the angle, or the logarithmic growth, that one step may cover
_FINER = 3  # halvings of a continuous-time step at a boundary
_TABLE = 2e6  # numbers in the table of flow maps, which limits its levels to between 8 and 28
_MOST_BASINS = 200
_PAIRS = 4  # of opposite extremes
_FIRST_STEPS, _MOST_STEPS = 400, 30_000


class Fates(NamedTuple):
    """For each state: `LEAVES` the domain, `SETTLES` at an equilibrium, or still `MOVES`; and where and when."""

    outcome: Ints
    ends: Floats  # (k, n)
    times: Floats  # in steps, for a sampled loop

    @property
    def stays(self) -> Mask:
        return np.asarray(self.outcome != LEAVES)


class QuickSimulator:
    def __init__(self, partition: Partition) -> None:
        self.partition = partition
        self._step_cost = 4 * partition.states**2 + partition.index.cost

    def run(self, points: Floats, most_steps: int = _MOST_STEPS) -> Fates:
        """Follow the states until each has left or settled, or nearly none has left for as long as it took so far."""
        fates, done = self._advance(points, min(_FIRST_STEPS, most_steps)), _FIRST_STEPS
        while done < most_steps and len(moving := np.flatnonzero(fates.outcome == MOVES)):
            later = self._advance(fates.ends[moving], done)
            fates.outcome[moving], fates.ends[moving] = later.outcome, later.ends
            fates.times[moving] += later.times
            if later.stays.mean() > 0.999:
                break
            done *= 2
        return fates

    def paths(self, points: Floats, steps: int) -> Floats:
        """(k, steps, n): the states visited, from the start on. NaN once they have left."""
        visited = np.full((len(points), steps, points.shape[1]), np.nan)
        self._advance(points, steps, visited)
        return visited

    def acting(self, points: Floats, guess: Ints | None = None) -> Ints:
        """The region whose law acts at each state, or -1 outside the domain."""
        regions = np.full(len(points), -1, np.int64) if guess is None else guess.astype(np.int64)
        kernel.run("acting_regions", len(points), self._step_cost, self._loop, points, regions)
        return regions

    @cached_property
    def equilibria(self) -> Equilibria:
        """Those at which their own law acts, or one with the same value."""
        partition, found = self.partition, find_equilibria(self.partition)
        acting = self.acting(found.points)
        drift = partition.at(found.points, acting) - partition.at(found.points, found.region)
        pace = np.abs(partition.changes[found.region]).max(axis=(1, 2), initial=0)
        return found.take((acting >= 0) & (lengths(drift) <= 10 * partition.tolerance * pace))

    def _advance(self, points: Floats, steps: int, paths: Floats | None = None) -> Fates:
        count, cost = len(points), self._step_cost * steps / 8
        fates = Fates(np.empty(count, np.int64), np.array(points, float, order="C"), np.zeros(count))
        tables = self._loop, self._flows, self._basins
        kernel.run("simulate", count, cost, *tables, steps, fates.ends, fates.times, fates.outcome, paths)
        return fates

    @cached_property
    def _loop(self) -> tuple[Any, ...]:
        partition = self.partition
        forms = partition.costs.forms() if partition.costs and partition.overlapping else None
        return partition.index, partition.cells, forms, partition.tolerance

    @cached_property
    def _flows(self) -> tuple[Any, ...]:
        """Each law's affine flow maps over doubling times, the shortest time, and the highest level allowed."""
        partition, n = self.partition, self.partition.states
        rates, maps = partition.rates, np.zeros((len(partition), n + 1, n + 1))
        maps[:, :n, :n], maps[:, :n, n] = partition.A, partition.a
        if partition.sampled:
            shortest, maps[:, n, n] = np.ones(len(partition)), 1
        else:
            from scipy.linalg import expm

            fastest = np.abs(rates).max(axis=1, initial=0)
            # Laws that only integrate have no time constant of their own.
            pace = fastest if fastest.max() > 1e-6 * np.abs(maps).max() else np.abs(maps).max(axis=(1, 2))
            typical = float(np.median(pace[pace > 1e-6 * pace.max()])) if pace.any() else 1.0
            shortest = _TURN / 2**_FINER / np.maximum(fastest, typical)
            maps = expm(maps * shortest[:, None, None])
        lasting = np.maximum(np.abs(rates.imag), rates.real).max(axis=1, initial=0)
        most = int(np.clip(_TABLE / maps.size, 8, 28))
        highest = np.log2(_TURN / (lasting * shortest).clip(1e-30)).clip(0, most - 1).astype(int)
        table = [maps]
        for level in range(1, highest.max() + 1):
            table.append(table[-1].copy())
            table[-1][highest >= level] @= table[-2][highest >= level]
        first = 0 if partition.sampled else _FINER
        return np.ascontiguousarray(np.stack(table, axis=1)[:, :, :n]), shortest, highest, len(table), first

    @cached_property
    def _basins(self) -> tuple[Any, ...]:
        """A state has settled once the level set through it of its law's Lyapunov function fits in the cell."""
        partition, n = self.partition, self.partition.states
        homes = self.equilibria.region[self.equilibria.stable][:_MOST_BASINS]
        if partition.overlapping or partition.constant.all():
            homes = homes[:0]
        of_region, gauges, rooms = np.full(len(partition), -1), np.zeros((len(homes), n, n + 1)), []
        of_region[homes], moving = np.arange(len(homes)), np.flatnonzero(~partition.constant)
        for basin, region in enumerate(homes):
            changes = partition.changes[region]
            block = changes[np.ix_(moving, moving)]
            # `offset @ [z; 1]` is how far the moving states are from their steady values.
            offset = np.linalg.solve(block, np.c_[changes, partition.a[region]][moving])
            root = lyapunov_root(block, sampled=partition.sampled)
            gauges[basin, moving] = root @ offset
            H = partition.cells[region]
            steady = H - H[:, moving] @ (offset * np.r_[np.ones(n), -1])
            rooms.append(np.c_[steady[:, :-1], lengths(H[:, moving] @ np.linalg.inv(root)), steady[:, -1]])
        return of_region, gauges, Polytopes.of(rooms, n + 1)


class ExtremeLoops:
    """An uncertain loop as a few certain ones, each of which holds every uncertain quantity at one extreme.

    A state that leaves under one of them is a suspect. One that stays under all may still leave when they alternate.
    """

    def __init__(self, nominal: QuickSimulator) -> None:
        self.nominal = nominal

    def run(self, points: Floats) -> Fates:
        """The fates under the first extreme that takes a state out, or else under the first of all."""
        if not self._loops:
            return self.nominal.run(points)
        fates = Fates(np.ones(len(points), np.int64), points.copy(), np.zeros(len(points)))
        for number, (simulator, noise) in enumerate(self._loops):
            alive = np.flatnonzero(fates.stays)
            found = simulator.run(points[alive] + noise)
            new = ~found.stays | (number == 0)
            for kept, values in zip(fates, (found.outcome, found.ends - noise, found.times), strict=True):
                kept[alive[new]] = values[new]
        return fates

    @cached_property
    def _loops(self) -> list[tuple[QuickSimulator, Floats]]:
        """Each with its noise v. Its state is what the law sees, z + v."""
        partition = self.nominal.partition
        inclusion, n = partition.inclusion, partition.states
        if inclusion.nominal:
            return []
        random, loops = np.random.default_rng(0), {}
        each = np.arange(len(partition))
        for pair in range(_PAIRS):
            push, error = random.normal(size=(2, n))
            first = random.integers(inclusion.vertices) if inclusion.vertices > 2 * _PAIRS else pair
            for sign, vertex in ((1, first % inclusion.vertices), (-1, (-1 - first) % inclusion.vertices)):
                sets = [points[:, vertex] for points in inclusion.summands]
                w = sum(points[each, (sign * points @ push).argmax(axis=1)] for points in sets)
                v = np.where(sign * error > 0, inclusion.noise[:, 1], inclusion.noise[:, 0])
                A = inclusion.A[:, vertex]
                a = inclusion.a[:, vertex] + (inclusion.N[:, vertex] - A) @ v + w + v * partition.sampled
                loops[vertex, a.tobytes(), v.tobytes()] = A, a, v
        return [(self._measured(A, a, v), v) for A, a, v in loops.values()]

    def _measured(self, A: Floats, a: Floats, noise: Floats) -> QuickSimulator:
        """Under these laws, on the values of z + v for which z keeps its limits."""
        partition = self.nominal.partition
        cells, limits = partition.cells, partition.limits
        if limits is not None and noise.any():
            cells = partition.regions.intersect(limits.inflate(dot(limits.A - partition.noise_limits, noise)))
        return QuickSimulator(partition.with_laws(A, a, cells))


def lyapunov_root(changes: Floats, *, sampled: bool) -> Floats:
    """L such that `|L z|` falls under the stable law with `changes`: `z' = C z`, or `z+ = z + C z`."""
    from scipy.linalg import solve_continuous_lyapunov

    # The bilinear transform keeps the digits of a law that is sampled very fast, which `I + C` would lose.
    unit = np.eye(len(changes))
    rates = np.linalg.solve(unit + changes / 2, changes) if sampled else changes
    weight = np.linalg.inv(unit + sampled * changes / 2)
    form = solve_continuous_lyapunov(rates.T, -weight.T @ weight)
    values, vectors = np.linalg.eigh(form + form.T)
    return np.asarray((vectors * np.sqrt(values.clip(1e-14 * values.max()) / values.max())).T)
