"""A loop while its uncertain quantities hold given values, worked out from its plant, its law and its blocks.

The law reads x + v, and the plant's mode follows the true state and the input that acts. Nothing here uses the
inclusion that the checker proves things about, so a simulation is a second opinion on that.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mptbridge.arrays import Floats, Ints, apply, dot, lengths
from mptbridge.errors import InputError, name_regions
from mptbridge.geometry.batch_lp import inscribed_balls
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import CLEARANCE, FLAT, GAP
from mptbridge.model.closing import Closing
from mptbridge.model.frame import EVALUATOR, NO_INTERIOR, Frame, rough_frame
from mptbridge.model.loop import Deviation, Loop, Signals, stack
from mptbridge.model.parts import Costs, Law
from mptbridge.model.problem import Problem

FAR = 1e7  # in scaled coordinates; beyond it, rounding exceeds the tolerances
SLACK = 2 * GAP  # a state that is further outside the domain or a limit has left

Convert = Callable[[Floats], Any]  # from floats to the kind of number to compute with


class Values(NamedTuple):
    """The uncertain quantities at one time, in the user's units. States are those without a delay's."""

    disturbance: Floats  # (n,): all that is added to the dynamics, so the sum of each `E w`
    input_disturbance: Floats  # (m,)
    noise: Floats  # (n,)
    gain_error: Floats  # (m,)
    plant: Floats  # (P,): the weights of the plant's vertices


class ValueSets(NamedTuple):
    """The set in which each of the `Values` lies."""

    summands: list[Floats]  # each (k, n): the disturbance lies in the sum of their hulls
    boxes: tuple[Floats, ...]  # the ends of the input disturbance, the noise and the gain error
    vertices: int

    @staticmethod
    def of(problem: Problem) -> "ValueSets":
        given, n, m = problem.uncertainty, problem.given_system.states, problem.loop.inputs
        ranges = (given.input_disturbance, m), (given.noise, n), (given.gain_error, m)
        return ValueSets(
            [points for each in given.disturbances for points in each.summands()],
            tuple(np.zeros((size, 2)) if ends is None else ends for ends, size in ranges),
            1 if given.plants is None else len(given.plants),
        )

    def choose(
        self, point: Callable[[Floats], Floats], entries: Callable[[Floats], Floats], plant: Floats
    ) -> Values:
        """With a `point` of each summand's hull, and the `entries` of each box."""
        w = sum(map(point, self.summands), np.zeros(len(self.boxes[1])))
        d, v, k = map(entries, self.boxes)
        return Values(w, d, v, k, plant)

    @property
    def absent(self) -> Values:
        """No disturbance, noise or gain error, and the mean plant."""
        d, v, k = (np.zeros(len(ends)) for ends in self.boxes)
        return Values(v, d, v, k, np.full(self.vertices, 1 / self.vertices))

    @property
    def central(self) -> Values:
        return self.choose(
            lambda points: points.mean(axis=0), lambda ends: ends.mean(axis=1), self.absent.plant
        )

    def random(self, generator: np.random.Generator) -> Values:
        """Uniform in each range, and with uniform weights on the vertices of a polytope or of the plant."""
        values = self.choose(
            lambda points: generator.dirichlet(np.ones(len(points))) @ points,
            lambda ends: generator.uniform(ends[:, 0], ends[:, 1]),
            self.absent.plant,
        )
        return values._replace(plant=generator.dirichlet(np.ones(self.vertices)))


def uncertain_sizes(problem: Problem) -> dict[str, int]:
    """The fields of `Values` that are uncertain in this problem, with their sizes."""
    given, n = problem.uncertainty, problem.given_system.states
    ranges = given.input_disturbance, given.noise, given.gain_error, given.plants
    sizes = [n * bool(given.disturbances), *(0 if part is None else len(part) for part in ranges)]
    return {name: size for name, size in zip(Values._fields, sizes, strict=True) if size}


def mode_signals(loop: Loop, values: Values, number: Convert = np.asarray) -> list[Signals]:
    """For each mode, every signal as a map of `[state; value of the law; 1]`."""
    n, q, plants = loop.states, loop.law.values, loop.uncertainty.plants
    state, value, one = np.split(number(np.eye(n + q + 1)), [n, n + q])
    deviation = Deviation(
        None if plants is None else np.tensordot(values.plant, number(plants), 1),
        1 + values.gain_error,
        values.input_disturbance[:, None] * one,
        padded(values.disturbance, n)[:, None] * one,
    )
    return [loop.signals(state, value, one, mode, deviation) for mode in range(len(loop.plant.modes))]


def padded(vector: Floats, size: int) -> Floats:
    """With zeros for the waiting inputs of a delay."""
    return np.concatenate([vector, np.zeros(size - len(vector), dtype=vector.dtype)])


class Surface(NamedTuple):
    """The switching surface `z' Q z + q' z + c = 0`, at which one law gives way to another."""

    Q: Floats
    q: Floats
    c: float

    def linearise(self, z: Floats) -> tuple[Floats, float]:
        """The unit normal near `z`, and the signed distance of `z`."""
        gradient = 2 * self.Q @ z + self.q
        norm = float(lengths(gradient)) or 1.0
        return gradient / norm, float((self.Q @ z + self.q) @ z + self.c) / norm


class Piece(NamedTuple):
    """One region of the law in one mode of the plant: `A z + a` acts where `rows @ [z; -1] <= 0`."""

    A: Floats
    a: Floats
    rows: Floats  # the region's, the guard's and the limits'
    guard: Floats
    unscaled: Floats  # `[A a]` in the user's coordinates


@dataclass(frozen=True, eq=False)
class Realisation:
    """In the scaled coordinates z of `frame`. Piece k is region `k // modes` in mode `k % modes`.

    The controller knows nothing of the limits, so where the cheapest law breaks one, no costlier law stands in for it.
    """

    loop: Loop
    frame: Frame
    law: Law  # on the loop's whole state, in the user's coordinates
    residues: Floats  # (r, k): the rounding by which a stored law may pass each row of the limits
    sets: ValueSets
    values: Values
    regions: Polytopes  # the states that are measured within each region
    costs: Costs | None
    _pieces: dict[int, Piece] = field(default_factory=dict, init=False)

    @staticmethod
    def of(problem: Problem, starts: Floats | None = None) -> "Realisation":
        """With nothing uncertain. `starts` set the scale of a domain that has no bounds to set it."""
        try:
            frame = problem.frame
        except InputError:  # unbounded, or empty
            if starts is None:
                raise
            frame = rough_frame(cells := problem.limits.admissible)
            frame = Frame(frame.centre, np.maximum(frame.scale, np.abs(starts).max(axis=0, initial=0)))
            if not (inscribed_balls(frame.polytopes_in(cells), floor=FLAT, box=FAR)[1] > FLAT).any():
                raise InputError(NO_INTERIOR) from None
        # A simulation needs no working range on the states of the blocks.
        loop = problem.loop
        law = Closing(replace(loop, blocks=tuple(replace(b, working_range=None) for b in loop.blocks))).law
        residues = [np.zeros((len(law.regions), 0))]
        for limits in map(loop.fixed_limits, loop.limits):
            through_law = ~limits.on_state_alone(loop.states)
            residues.append(limits.tolerance(law.moves) * through_law)
        regions, costs = frame.polytopes_in(law.regions), law.costs and frame.costs_in(law.costs)
        sets = ValueSets.of(problem)
        return Realisation(loop, frame, law, np.hstack(residues), sets, sets.absent, regions, costs)

    def at(self, values: Values) -> "Realisation":
        shift = padded(values.noise - self.values.noise, self.loop.states) / self.frame.scale
        regions, costs = self.regions, self.costs
        if shift.any():
            regions = regions.inflate(-regions.A @ shift)
            if costs:
                slope = apply(costs.H, shift)
                costs = Costs(costs.H, costs.F + 2 * slope, costs.g + dot(slope + costs.F, shift))
        return replace(self, values=values, regions=regions, costs=costs)

    @property
    def modes(self) -> int:
        return len(self.loop.plant.modes)

    def maps(self, k: int, signals: Signals, noise: Floats, number: Convert = np.array) -> tuple[Floats, ...]:
        """Piece k as maps of `[x; 1]`: its dynamics, its guard and its limits, which hold where they are at most 0.

        Then, for each row of those two, by how much the rounding in a stored law excuses passing it.
        """
        n, region = self.loop.states, k // self.modes
        move, unit = number(self.law.moves[region]), number(np.eye(n + 1))
        move[:, n] += move[:, :n] @ padded(noise, n)
        through_law, rows, finite = np.concatenate([unit[:n], move, unit[n:]]), [signals["1"][:0]], []
        for limits in self.loop.limits:
            H = limits.H[region % len(limits.H)]
            finite += list(H[:, -1] < np.inf)
            H = number(H[H[:, -1] < np.inf])
            rows.append(H[:, :-1] @ stack(signals, limits.signals) - H[:, -1:] * signals["1"])
        maps = (each @ through_law for each in (signals["next"], signals["guard"], np.concatenate(rows)))
        on_value = lengths(signals["guard"][:, n:-1].astype(float))
        return *maps, EVALUATOR * on_value, self.residues[region, np.array(finite, dtype=bool)]

    def piece(self, k: int) -> Piece:
        if k not in self._pieces:
            dynamics, guard, limits, *excused = self.maps(k, self._signals[k % self.modes], self.values.noise)
            (centre, scale), rows = (self.frame.centre, self.frame.scale), np.concatenate([guard, limits])
            rows = np.column_stack([rows[:, :-1] * scale, -rows[:, :-1] @ centre - rows[:, -1]])
            norms = lengths(rows[:, :-1]) + np.concatenate(excused) / SLACK
            rows /= np.maximum(norms, np.abs(rows[:, -1]) / FAR**2 + 1e-300)[:, None]
            A, moved = dynamics[:, :-1], dynamics[:, :-1] - np.eye(len(scale)) * bool(self.loop.Ts)
            scaled = A * (scale / scale[:, None]), (moved @ centre + dynamics[:, -1]) / scale
            all_rows = np.concatenate([self.regions[k // self.modes], rows])
            self._pieces[k] = Piece(*scaled, all_rows, rows[: len(guard)], dynamics)
        return self._pieces[k]

    def nearest(self, z: Floats) -> int:
        """The cheapest region that holds `z`, or else the nearest, in the first mode that fits."""
        return self._choose(z, self.regions.excess(z[None])[0])

    def piece_at(self, z: Floats, reach: float = SLACK) -> int | None:
        """The same, or None if `z` is more than `reach` outside that piece's region, guard or limits."""
        k = self._choose(z, excess := self.regions.excess(z[None])[0])
        if not self.costs and len(holding := np.flatnonzero(excess < -CLEARANCE)) > 1:
            values = [self.value(region * self.modes + k % self.modes, z) for region in holding.tolist()]
            if not np.allclose(values, values[0], atol=CLEARANCE):
                raise InputError(
                    f"The laws of {name_regions(holding)} overlap and differ, and no cost chooses "
                    "between them. Give costs, or regions that do not overlap."
                )
        return k if _highest_row(self.piece(k).rows, z)[1] <= reach else None

    def value(self, k: int, z: Floats) -> Floats:
        """The next state or the derivative under piece k."""
        piece = self.piece(k)
        return np.asarray(piece.A @ z + piece.a)

    def overrun(self, k: int, z: Floats) -> tuple[float, Surface]:
        """How far `z` lies beyond where piece k acts (negative within), and the surface that decides it."""
        flat, region = np.zeros((len(z), len(z))), k // self.modes
        row, height = _highest_row(self.piece(k).rows, z)
        found = height, Surface(flat, row[:-1], -row[-1])
        if not self.costs:
            return found
        depths = -self.regions.excess(z[None])[0]
        depths[region] = -np.inf
        rivals = np.flatnonzero(depths > max(height, 0))
        if not len(rivals):
            return found
        cost, slope = _cost(self.costs, np.r_[region, rivals], z)
        # The saving in cost as a distance to the tie. Savings that are only rounding count for nothing.
        saving = cost[0] - cost[1:] - 1e-12 * np.abs(cost).max()
        lead = saving / np.maximum(lengths(slope[0] - slope[1:]), 1e-300 + np.abs(saving) / FAR)
        claims = np.minimum(lead, depths[rivals])
        best = claims.argmax()
        if claims[best] <= height:
            return found
        if lead[best] < depths[rivals[best]]:
            return claims[best], Surface(*(part[region] - part[rivals[best]] for part in self.costs))
        row = _highest_row(self.regions[rivals[best]], z)[0]
        return claims[best], Surface(flat, -row[:-1], row[-1])

    @cached_property
    def _signals(self) -> list[Signals]:
        return mode_signals(self.loop, self.values)

    def _choose(self, z: Floats, excess: Floats) -> int:
        region = excess.argmin()
        if self.costs and len(holding := np.flatnonzero(excess <= max(excess[region], FLAT))):
            region = holding[_cost(self.costs, holding, z)[0].argmin()]
        first, point = int(region) * self.modes, np.append(z, -1)
        misses = [(self.piece(first + mode).guard @ point).max(initial=0) for mode in range(self.modes)]
        return first + int(np.argmin(misses))


def _highest_row(H: Floats, z: Floats) -> tuple[Floats, float]:
    heights = H[:, :-1] @ z - H[:, -1]
    return H[heights.argmax()], float(heights.max())


def _cost(costs: Costs, regions: Ints, z: Floats) -> tuple[Floats, Floats]:
    """Values (k,) and gradients (k, n)."""
    half = apply(costs.H[regions], z)
    return dot(half + costs.F[regions], z) + costs.g[regions], 2 * half + costs.F[regions]
