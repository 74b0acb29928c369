"""Ever larger invariant polytopes around one centre: which runs of cuts to try, and when to stop."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, field

import numpy as np

from mptbridge.arrays import Floats, Mask, lengths
from mptbridge.search.barrier.cuts.centre import Centre
from mptbridge.search.barrier.cuts.cutting import Cutting
from mptbridge.search.barrier.cuts.target import gauge
from mptbridge.search.exploration import Exploration

_FIRST_PRICE, _LEAST_PRICE = 3e-4, 1e-7  # a tenth of the price takes about four times the work
_FEWEST_RAYS, _MOST_RAYS = 1000, 16_000  # in between, one ray stands for three times the price
_QUICK = 0.3  # units of work, after which a smaller set is cut out first so as to have an answer
_MOST_WORK = 100  # in one run of cuts
_WORTH_A_UNIT = 0.002  # the share of the safe states that a unit of work must be expected to gain
_CURVED = 0.03  # the share lost to harmful cuts from which the safe set counts as far from convex
_MOST_PIECES = 6
_WORTH_A_PIECE = 0.015  # the least share of the safe states that a further polytope must add
_PRECISION = 0.004  # of the distance along a ray


@dataclass(eq=False)
class Rays:
    """States on the boundary of the safe set, found by simulation along rays from a centre.

    The rays go through uniform `safe` states, and through more as needed. All is in the coordinates of `centre`,
    and within `room`.
    """

    exploration: Exploration
    centre: Centre
    room: Floats
    safe: Floats
    _ends: list[Floats] = field(default_factory=list)

    def ends(self, count: int) -> Floats:
        """About so many, or more."""
        if not self._ends:
            self._ends.append(self._outermost(self.safe[:count]))
        if (missing := count - sum(map(len, self._ends))) > count / 3:
            draws = int(missing / max(0.2, self.exploration.pilot.safe_share))
            safe = self.exploration.sample(draws, seed=10 + len(self._ends)).safe
            self._ends.append(self._outermost(safe - self.centre.origin))
        return np.concatenate(self._ends)

    def trajectories(self, starts: Floats) -> Floats:
        """States that these visit, in random order, but not those that are much nearer the centre than they are."""
        origin, rounding = self.centre.origin, np.linalg.pinv(self.centre.shape).T
        paths = self.exploration.simulator.paths(starts + origin, 48)
        states = paths[:, ::2].reshape(-1, len(origin)) - origin
        near = np.quantile(lengths(starts @ rounding), 0.05) / 2
        return np.random.default_rng(0).permutation(states[lengths(states @ rounding) > near])

    def _outermost(self, safe: Floats) -> Floats:
        """Each state within the room, moved outwards by bisection for as long as it stays safe."""
        heights = gauge(self.room, safe)
        safe, high = safe[heights <= 1], (1 - 1e-5) / heights[heights <= 1].clip(1e-9)
        low, trial, pending = np.minimum(1, high), high.copy(), np.arange(len(safe))
        while len(pending):
            states = self.centre.origin + safe[pending] * trial[pending, None]
            stays = self.exploration.loops.run(states).stays
            low[pending[stays]], high[pending[~stays]] = trial[pending[stays]], trial[pending[~stays]]
            trial, pending = np.sqrt(low * high), np.flatnonzero(high > (1 + _PRECISION) * low)
        return np.asarray(safe * low[:, None])


@dataclass(eq=False)
class Basin:
    """All in the coordinates of the rays' centre. Polytopes are given by their polars."""

    rays: Rays
    best: Floats | None = None
    held: float = 0.0  # the share of the safe states in `best`

    def grow(self, *, single: bool) -> Iterator[list[Floats]]:
        """Lists of invariant polytopes with ever larger unions."""
        yield from ([polars] for polars in self._largest())
        if self.best is not None and not single:
            yield from self._further_pieces([self.best])

    def _largest(self) -> Iterator[Floats]:
        """Cut down the room at ever lower prices."""
        rays, price = self.rays, _FIRST_PRICE
        ceiling = float((gauge(rays.room, rays.safe) <= 1).mean())
        cutting = yield from self._first_set()
        gain, curved = ceiling, False
        while price > _LEAST_PRICE:
            turned, curved = not curved and cutting.harm > _CURVED, curved or cutting.harm > _CURVED
            # Each stage gains about half as much as the one before, and at most half of what is missing.
            expected = min(ceiling if turned else gain, ceiling - self.held) / 2
            if expected < _WORTH_A_UNIT * max(4 * cutting.work, 0.25):
                return
            price, before = price / (3 if turned else 10), self.held
            cutting = Cutting(
                rays.centre, rays.room, self._target(price, curved=curved), price, long_steps=curved
            )
            if self._finish(cutting, _MOST_WORK):
                yield from self._if_better(cutting)
            gain = self.held - before

    def _first_set(self) -> Generator[Floats, None, Cutting]:
        """Cut down the room at the highest price. While that takes long, break off to cut down smaller rooms."""
        rays = self.rays
        cutting = Cutting(rays.centre, rays.room, rays.ends(_FEWEST_RAYS), _FIRST_PRICE)
        if not self._finish(cutting, _QUICK):
            for scale in 0.5 / 4.0 ** np.arange(6):
                if self.best is None:
                    yield from self._shrunk(scale, 10 * _QUICK)
        if not self._finish(cutting, 10 * _QUICK):
            yield from self._shrunk(0.9, _MOST_WORK if cutting.harm < _CURVED else 5 * _QUICK)
        if self._finish(cutting, _MOST_WORK if cutting.harm < _CURVED else 0):
            yield from self._if_better(cutting)
        return cutting

    def _shrunk(self, scale: float, work: float) -> Iterator[Floats]:
        """A rough set from the room shrunk towards the equilibrium, where fewer laws act."""
        centre, target = self.rays.centre, self.rays.ends(_FEWEST_RAYS)
        # The room may be far larger than the safe set.
        axes = np.linalg.pinv(centre.shape)
        start = np.r_[self.rays.room, np.r_[axes, -axes] / (2 * np.abs(target @ axes.T).max(initial=1e-300))]
        shift = (1 - scale) * centre.rest
        if (offsets := scale + start @ shift).min() > 0:
            cutting = Cutting(centre, start / offsets[:, None], shift + scale * target, 30 * _FIRST_PRICE)
            if self._finish(cutting, work, least=0.05):
                yield from self._if_better(cutting)

    def _target(self, price: float, *, curved: bool) -> Floats:
        """Where the safe set is `curved` inwards, a convex one must give some of it up. It then matters less which
        states on the boundary a cut loses than which trajectories it breaks."""
        rays = self.rays
        if curved:
            inside = 1 - 10 * np.sqrt(price) / rays.room.shape[1]
            return rays.trajectories(inside * rays.ends(_FEWEST_RAYS)[:_FEWEST_RAYS])
        # States that never settle take several times longer to simulate.
        return rays.ends(
            int(np.clip(0.3 / price, _FEWEST_RAYS, _MOST_RAYS / (1 if rays.centre.stable else 5)))
        )

    def _finish(self, cutting: Cutting, work: float, least: float | None = None) -> bool:
        """Cut until the set is invariant. Stop at so much work, or once it holds less than the best one or `least`."""
        least = max(0.01, 0.9 * self.held) if least is None else least
        while not cutting.invariant:
            if cutting.target.held < least or cutting.work > work:
                return False
            cutting.advance()
        return True

    def _if_better(self, cutting: Cutting) -> Iterator[Floats]:
        polars = cutting.polars()
        held = float((gauge(polars, self.rays.safe) <= 1).mean())
        if self.best is None or held > self.held:
            self.best, self.held = polars, held
            yield polars

    def _further_pieces(self, pieces: list[Floats]) -> Iterator[list[Floats]]:
        """Where the safe set is not convex, cut again to hold the trajectories of a cluster that was left out."""
        rays, safe, wasted = self.rays, self.rays.safe, 0.0
        outside = gauge(pieces[0], safe) > 1
        untried = outside & (gauge(rays.room, safe) < 1)
        while outside.mean() > 0.05 and untried.any() and wasted < 1 and len(pieces) < _MOST_PIECES:
            cluster = self._densest_cluster(untried)
            states = rays.trajectories(safe[cluster][:300])
            states = np.r_[safe[cluster], states[: 2 * _FEWEST_RAYS]]
            cutting, gained = (
                Cutting(rays.centre, self._around(states), states, _FIRST_PRICE),
                outside & False,
            )
            if self._finish(cutting, 10 * _QUICK, least=0.3):
                gained = outside & (gauge(polars := cutting.polars(), safe) <= 1)
            untried &= ~(cluster | gained)
            if gained.mean() >= _WORTH_A_PIECE:
                pieces, outside = [*pieces, polars], outside & ~gained
                yield pieces
            else:
                wasted += max(cutting.work, 1 / 3)

    def _around(self, states: Floats) -> Floats:
        """The part of the room near these states and the centre. Outflow far from them would cost them too."""
        rays, n = self.rays, states.shape[1]
        normals = np.random.default_rng(0).normal(size=(10 * n, n)) @ np.linalg.pinv(rays.centre.shape)
        offsets = np.maximum(
            1.3 * (states @ normals.T).max(axis=0), np.abs(rays.safe @ normals.T).max(axis=0) / 2
        )
        return np.asarray(np.r_[rays.room, normals / offsets[:, None]])

    def _densest_cluster(self, among: Mask) -> Mask:
        """The states in the narrow cone that holds the most, in coordinates that make the safe states round."""
        directions = self.rays.safe @ np.linalg.pinv(self.rays.centre.shape).T
        directions /= lengths(directions)[:, None].clip(1e-300)
        cones = directions[among][:500] @ directions.T > 0.9
        return np.asarray(among & cones[(cones & among).sum(axis=1).argmax()])
