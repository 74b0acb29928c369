"""Extreme values of the uncertainty that drive a state towards the domain's boundary. A heuristic, and no proof."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from mptbridge.arrays import Floats
from mptbridge.geometry.location import facet_middles
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import CLEARANCE
from mptbridge.model.inclusion import box_support
from mptbridge.model.loop import Deviation
from mptbridge.simulation.realisation import FAR, Realisation, Values

_HORIZON = 40  # steps that a plan looks ahead
_ROUNDS = 3  # of linearising about the last plan's trajectory


class _Step(NamedTuple):
    start: Floats
    piece: int
    velocity: Floats  # `A z + a` at the start
    jacobian: Floats
    end: Floats


class Adversary:
    """Maximises `c z_t - b` over the next steps t and the boundary's rows `[c b]`, linearised along a trajectory."""

    def __init__(self, nominal: Realisation) -> None:
        self.nominal, self.sets, loop = nominal, nominal.sets, nominal.loop
        plants = [None] if loop.uncertainty.plants is None else list(loop.uncertainty.plants)
        dynamics = [
            [loop.maps(i, Deviation(plant))["next"] for plant in plants] for i in range(nominal.modes)
        ]
        self._dynamics = np.array(dynamics)
        self._outer: dict[int, Floats] = {}

    def plan(self, z: Floats, hold: float) -> list[Values]:
        """Values for the next steps of this length, up to that at which the state is nearest to the boundary."""
        plan = [self.sets.central]
        for _ in range(_ROUNDS):
            if not (steps := list(self._predict(z, plan + plan[-1:] * (_HORIZON - len(plan)), hold))):
                break
            plan = self._improve(steps, 1 if self.nominal.loop.Ts else hold)
        return plan

    def fatal_noise(self, z: Floats, values: Values) -> Values:
        """With a noise that puts the measured state outside the domain or the input beyond a limit, if one is found."""
        nominal, ends = self.nominal, self.sets.boxes[1]
        if not ends.any():
            return values
        region = nominal.nearest(z) // nominal.modes
        move = nominal.law.moves[region]
        slopes = np.r_[nominal.regions[region], move, -move][:, : len(ends)]
        for noise in np.unique(_corner(slopes, ends), axis=0):
            if nominal.at(trial := values._replace(noise=noise)).piece_at(z) is None:
                return trial
        return values

    def supports(self, z: Floats, piece: int, directions: Floats) -> Floats:
        """(k,): about the largest `direction @ (A z + a)` under that piece, for directions (k, n)."""
        return np.asarray(self._by_plant(z, piece, directions / self.nominal.frame.scale)[0].max(axis=1))

    def maximiser(self, z: Floats, piece: int, direction: Floats) -> Values:
        """The values that attain `supports` for one direction."""
        direction = direction / self.nominal.frame.scale
        totals, slopes = self._by_plant(z, piece, direction[None])
        best = int(totals.argmax())
        of_box = (slope[0, best] for slope in slopes)
        return self.sets.choose(
            lambda points: points[(points @ direction[: points.shape[1]]).argmax()],
            lambda ends: _corner(next(of_box), ends),
            np.eye(self.sets.vertices)[best],
        )

    def _by_plant(self, z: Floats, piece: int, directions: Floats) -> tuple[Floats, list[Floats]]:
        """The supports (k, P), and their slopes (k, P, size) in each of the boxes, to first order in the errors."""
        nominal, loop, own = self.nominal, self.nominal.loop, len(self.sets.boxes[1])
        (region, mode), x = divmod(piece, nominal.modes), np.append(nominal.frame.points_out(z), 1)
        move = nominal.law.moves[region]
        point = np.concatenate([x[:-1], move @ x, [1]])
        along = np.einsum("kn,pnc->kpc", directions, self._dynamics[mode])
        on_input = along[..., len(point) :][..., : loop.inputs]
        on_value = along[..., loop.states : len(point) - 1]
        acting = (loop.nominal_maps[mode]["input"] @ point)[: loop.inputs]
        slopes = [on_input, on_value @ move[:, :own], on_input * acting]
        totals = along[..., : len(point)] @ point - directions @ nominal.frame.centre[:, None] * bool(loop.Ts)
        for points in self.sets.summands:
            totals += (directions[:, :own] @ points.T).max(axis=1, keepdims=True)
        return totals + sum(map(box_support, slopes, self.sets.boxes)), slopes

    def _predict(self, z: Floats, plan: list[Values], hold: float) -> Iterator[_Step]:
        """With one piece for a whole step, up to the first state outside the domain."""
        nominal, loop = self.nominal, self.nominal
        for values in plan:
            k = nominal.nearest(z)
            if np.abs(z).max() > FAR or (nominal.piece(k).rows @ np.append(z, -1)).max() > CLEARANCE:
                return
            loop = loop if all(map(np.array_equal, values, loop.values)) else nominal.at(values)
            A, a = loop.piece(k)[:2]
            step = np.r_[np.c_[A, a], np.zeros((1, len(z) + 1))]
            step = (step if nominal.loop.Ts else expm(step * hold))[:-1]
            yield _Step(z, k, A @ z + a, step[:, :-1], z := step @ np.append(z, 1))

    def _improve(self, steps: list[_Step], hold: float) -> list[Values]:
        box = Polytopes.boxes(-np.ones(len(steps[0].end)), np.ones(len(steps[0].end))).H
        rows = np.concatenate([box, *map(self._outer_rows, {step.piece for step in steps})])
        # One target for each step and row. Going backwards, `adjoints` holds each target's gradient in the state.
        scores = np.array([rows @ np.r_[step.end, -1] for step in steps])
        adjoints = np.tile(rows[:, :-1], (len(steps), 1, 1))
        for t, step in reversed(list(enumerate(steps))):
            later = adjoints[t:].reshape(-1, rows.shape[1] - 1)
            gain = self.supports(step.start, step.piece, later) - later @ step.velocity
            scores[t:] += gain.reshape(-1, len(rows)) * hold
            adjoints[t:] = adjoints[t:] @ step.jacobian
        if scores.max() <= 0:  # Nothing leaves yet, so keep pushing for a while before planning again.
            scores[: len(steps) // 2] = -np.inf
        last, row = np.unravel_index(scores.argmax(), scores.shape)
        plan, adjoint = [], rows[row, :-1]
        for step in steps[last::-1]:
            plan.append(self.maximiser(step.start, step.piece, adjoint))
            adjoint = adjoint @ step.jacobian
        return plan[::-1]

    def _outer_rows(self, piece: int) -> Floats:
        """The rows of a piece beyond which no other acts."""
        if piece not in self._outer:
            rows = self.nominal.piece(piece).rows
            cell = Polytopes.of([rows], rows.shape[1] - 1).normalise()
            probes = facet_middles(cell) + 10 * CLEARANCE * cell.A
            outer = [np.isfinite(z).all() and self.nominal.piece_at(z, CLEARANCE) is None for z in probes]
            self._outer[piece] = cell.H[np.array(outer)]
        return self._outer[piece]


def _corner(slope: Floats, ends: Floats) -> Floats:
    """The corner of a box at which `slope @ point` is largest."""
    return np.where(slope >= 0, ends[:, 1], ends[:, 0])
