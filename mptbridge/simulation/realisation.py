"""An uncertain loop at given values of its uncertain quantities, in scaled coordinates."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mptbridge.arrays import Floats, Ints, apply, dot
from mptbridge.model.inclusion import box_support
from mptbridge.model.loop import Deviation
from mptbridge.model.parts import Costs
from mptbridge.model.problem import Problem
from mptbridge.model.uncertainty import Uncertainty
from mptbridge.simulation.selector import Selector


class Values(NamedTuple):
    """The uncertain quantities at one time, in the user's units. States are those without a delay's."""

    disturbance: Floats  # (n,): all that is added to the dynamics, so the sum of each `E w`
    input_disturbance: Floats  # (m,)
    noise: Floats  # (n,)
    gain_error: Floats  # (m,)
    plant: Floats  # (P,): the weights of the plant's vertices


def uncertain_sizes(problem: Problem) -> dict[str, int]:
    """The fields of `Values` that are uncertain in this problem, with their sizes."""
    given, n = problem.uncertainty, problem.given_system.states
    ranges = given.input_disturbance, given.noise, given.gain_error, given.plants
    sizes = [n * bool(given.disturbances), *(0 if part is None else len(part) for part in ranges)]
    return {name: size for name, size in zip(Values._fields, sizes, strict=True) if size}


@dataclass(frozen=True, eq=False)
class UncertainLoop:
    problem: Problem
    nominal: Selector  # whose `uncut` regions are not cut down to any limit

    @cached_property
    def ranges(self) -> tuple[Floats, Floats, Floats]:
        """The ends of the input disturbance, the noise and the gain error."""
        given, n, m = self._given, self.problem.given_system.states, self.problem.system.inputs
        d, v, k = (
            np.zeros((size, 2)) if ends is None else ends
            for ends, size in ((given.input_disturbance, m), (given.noise, n), (given.gain_error, m))
        )
        return d, v, k

    @cached_property
    def absent(self) -> Values:
        """No disturbance, noise or gain error, and the mean plant."""
        d, v, k = (np.zeros(len(ends)) for ends in self.ranges)
        count = 1 if self._given.plants is None else len(self._given.plants)
        return Values(v, d, v, k, np.full(count, 1 / count))

    @cached_property
    def central(self) -> Values:
        w = sum((points.mean(axis=0) for points in self._summands), self.absent.disturbance)
        d, v, k = (ends.mean(axis=1) for ends in self.ranges)
        return Values(w, d, v, k, self.absent.plant)

    def random(self, generator: np.random.Generator) -> Values:
        """Uniform in each range, and with uniform weights on the vertices of a polytope or of the plant."""
        mixes = (generator.dirichlet(np.ones(len(points))) @ points for points in self._summands)
        w = sum(mixes, self.absent.disturbance)
        d, v, k = (generator.uniform(ends[:, 0], ends[:, 1]) for ends in self.ranges)
        return Values(w, d, v, k, generator.dirichlet(np.ones(len(self.absent.plant))))

    def selector(self, values: Values) -> Selector:
        """The loop while these values hold. Its regions are those of x, where the law sees x + v."""
        nominal, problem, v = self.nominal, self.problem, self._extended(values.noise)
        A, a = self.laws(values, np.arange(len(nominal.numbers)))
        if not v.any():
            return replace(nominal, A=A, a=a)
        shift, regions, costs = v / nominal.frame.scale, nominal.uncut, nominal.costs
        regions = uncut = regions.inflate(-regions.A @ shift)
        if problem.limits is not None:
            limits = problem.limits.take(nominal.numbers)
            if problem.noise_limits is not None:
                limits = limits.inflate(-(problem.noise_limits[nominal.numbers] @ v).ravel())
            regions = uncut.intersect(nominal.frame.every_row_in(limits))
        if costs:
            slope = apply(costs.H, shift)
            costs = Costs(costs.H, costs.F + 2 * slope, costs.g + dot(slope + costs.F, shift))
        return replace(nominal, regions=regions, uncut=uncut, A=A, a=a, costs=costs)

    def laws(self, values: Values, regions: Ints) -> tuple[Floats, Floats]:
        """`A` and `a` of these regions of the selector."""
        frame, n = self.nominal.frame, self.problem.system.states
        added = self._extended(values.disturbance)
        if self._parts is None:
            return self.nominal.A[regions], self.nominal.a[regions] + added / frame.scale
        rest, B, acting, f = self._parts
        rest, B = np.tensordot(values.plant, rest, 1), np.tensordot(values.plant, B, 1)
        plant, law = rest + (B * (1 + values.gain_error)) @ acting, self._law[regions]
        A = plant[:, :n] + plant[:, n:] @ law[..., :n]
        a = (law @ np.r_[self._extended(values.noise), 1]) @ plant[:, n:].T + f + added
        a += B @ values.input_disturbance + (A - np.eye(n) * self.sampled) @ frame.centre
        return A * (frame.scale / frame.scale[:, None]), a / frame.scale

    def supports(self, z: Floats, region: int, directions: Floats) -> Floats:
        """(k,): about the largest `direction @ (A z + a)` under the law of `region`, for directions (k, n)."""
        return np.asarray(self._by_plant(z, region, directions / self.nominal.frame.scale)[0].max(axis=1))

    def maximiser(self, z: Floats, region: int, direction: Floats) -> Values:
        """The values that attain `supports` for one direction."""
        direction, n = direction / self.nominal.frame.scale, len(self.absent.noise)
        totals, slopes = self._by_plant(z, region, direction[None])
        best = int(totals.argmax())
        extremes = (points[(points @ direction[:n]).argmax()] for points in self._summands)
        d, v, k = (corner(slope[0, best], ends) for slope, ends in zip(slopes, self.ranges, strict=True))
        return Values(sum(extremes, self.absent.disturbance), d, v, k, np.eye(totals.shape[1])[best])

    @property
    def sampled(self) -> bool:
        return self.problem.time == "discrete"

    def _by_plant(self, z: Floats, region: int, directions: Floats) -> tuple[Floats, list[Floats]]:
        """The supports (k, P), and their slopes (k, P, size) in each of `ranges`, to first order in the errors."""
        frame, n = self.nominal.frame, len(self.absent.noise)
        totals = np.zeros((len(directions), 1))
        for points in self._summands:
            totals += (directions[:, :n] @ points.T).max(axis=1, keepdims=True)
        if self._parts is None:
            totals += directions @ (frame.scale * self.nominal.law(region, z))[:, None]
            return totals, [np.zeros((len(directions), 1, len(ends))) for ends in self.ranges]
        rest, B, acting, f = self._parts
        x, law = frame.points_out(z), self._law[region]
        point, plants = np.r_[x, law @ np.r_[x, 1]], rest + B @ acting
        on_input, on_law = (np.einsum("kn,pnm->kpm", directions, M) for M in (B, plants[..., len(x) :]))
        slopes = [on_input, on_law @ law[:, :n], on_input * (acting @ point)]
        totals = totals + directions @ (plants @ point + f - frame.centre * self.sampled).T
        return totals + sum(map(box_support, slopes, self.ranges)), slopes

    def _extended(self, vector: Floats) -> Floats:
        return self.problem.delay.widen(vector) if self.problem.delay else vector

    @property
    def _given(self) -> Uncertainty:
        return self.problem.uncertainty

    @cached_property
    def _summands(self) -> list[Floats]:
        return [points for each in self._given.disturbances for points in each.summands()]

    @cached_property
    def _law(self) -> Floats:
        return self.problem.closing.values[self.nominal.numbers]

    @cached_property
    def _parts(self) -> tuple[Floats, Floats, Floats, Floats] | None:
        loop, given = self.problem.loop, self._given
        if not given.first_of("input_disturbance", "gain_error", "noise", "plants"):
            return None
        width, maps = loop.states + loop.law.values, loop.maps()
        plants = [None] if given.plants is None else list(given.plants)
        idle = np.array([loop.maps(0, Deviation(plant, np.zeros(loop.inputs)))["next"] for plant in plants])
        B = idle[..., width + 1 :][..., : loop.inputs]
        return idle[..., :width], B, maps["input"][:, :width], maps["next"][:, width]


def corner(slope: Floats, ends: Floats) -> Floats:
    """The corner of a box at which `slope @ point` is largest."""
    return np.where(slope >= 0, ends[:, 1], ends[:, 0])
