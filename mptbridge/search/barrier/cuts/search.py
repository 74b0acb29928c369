"""Convex sets around each attractor, put together."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mptbridge.arrays import Floats, Mask, lengths
from mptbridge.checker.barriers import Barrier, PlaneBarrier
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.search.barrier.cuts.basin import Basin
from mptbridge.search.barrier.cuts.centre import Centre
from mptbridge.search.barrier.cuts.rays import Rays
from mptbridge.search.barrier.cuts.room import convex_room
from mptbridge.search.barrier.cuts.target import gauge
from mptbridge.search.exploration import Exploration
from mptbridge.search.modes import Modes
from mptbridge.search.proposal import Proposal
from mptbridge.search.selection import Selection
from mptbridge.simulation.quick import MOVES

_MOST_CENTRES = 12
_MOST_GAPS = 10  # in the domain, that only the checker finds


def search(modes: Modes, exploration: Exploration, selection: Selection, *, single: bool) -> None:
    union = _Union(exploration, selection, single)
    obstacles = modes.obstacles
    for centre in _centres(modes, exploration):
        if any(barrier((centre.origin + centre.rest)[None]).item() > -1e-6 for barrier in union.barriers):
            continue
        for _ in range(_MOST_GAPS):
            if not len(outside := union.extend(centre, obstacles)):
                break
            obstacles = Polytopes.join(obstacles, modes.around(modes.partition.frame.points_in(outside)))


@dataclass(eq=False)
class _Union:
    """The polytopes of the centres so far. Each is invariant by itself."""

    exploration: Exploration
    selection: Selection
    single: bool
    barriers: list[PlaneBarrier] = field(default_factory=list)

    def extend(self, centre: Centre, obstacles: Polytopes) -> Floats:
        """Submit ever larger sets. If the checker finds states of one outside the domain, stop and return those."""
        safe, earlier = self._safe - centre.origin, [] if self.single else self.barriers
        room = convex_room(centre, obstacles, safe)
        if room is None or not (gauge(room, safe) < 1).any():
            return safe[:0]
        for pieces in Basin(Rays(self.exploration, centre, room, safe)).grow(single=self.single):
            barriers = [*earlier, *(PlaneBarrier(centre.rows(polars), centre.origin) for polars in pieces)]
            proposal, best = self._proposal(barriers), self.selection.best
            if best and self._held(best.proposal.barriers).sum() >= self._held(barriers).sum():
                continue
            if not (refusal := self.selection.submit(proposal)):
                self.barriers = barriers
            elif refusal.outside is not None and len(refusal.outside):
                return refusal.outside
        return safe[:0]

    @cached_property
    def _safe(self) -> Floats:
        exploration = self.exploration
        more = exploration.sample(int(2000 / max(0.1, exploration.pilot.safe_share)), seed=1).safe
        safe = np.r_[exploration.pilot.safe, more]
        return np.asarray(safe if len(safe) > 100 else np.r_[safe, exploration.inner])

    def _held(self, barriers: Sequence[Barrier]) -> Mask:
        return np.asarray(np.any([barrier(self._safe) > 0 for barrier in barriers], axis=0))

    def _proposal(self, barriers: list[PlaneBarrier]) -> Proposal:
        pilot = self.exploration.pilot
        pieces = Polytopes.of((barrier.H for barrier in barriers), self._safe.shape[1])
        volume = max(1, self._held(barriers).mean() * len(pilot.safe)) * pilot.weight
        return Proposal(volume, lambda: pieces, tuple(barriers), estimated=True)


def _centres(modes: Modes, exploration: Exploration) -> Iterator[Centre]:
    """Stable equilibria first. A convex invariant set holds an equilibrium, though where states keep moving it may
    be an unstable one, and where they slide it may be no law's own."""
    simulator, fates = exploration.simulator, exploration.pilot.fates
    equilibria, moving = simulator.equilibria, fates.ends[fates.stays]
    settled = equilibria.points[equilibria.stable]
    if len(settled):
        moving = fates.ends[fates.outcome == MOVES]
    equilibria = equilibria.take(equilibria.stable | bool(len(moving)))
    points = (
        np.r_[equilibria.points, moving.mean(axis=0, keepdims=True), moving[:1]] if len(moving) else settled
    )
    regions, chosen = np.r_[equilibria.region, simulator.acting(points[len(equilibria) :])], points[:0]
    for k in np.flatnonzero(regions >= 0):
        if len(chosen) < _MOST_CENTRES and not (lengths(chosen - points[k]) < 0.02).any():
            chosen = np.r_[chosen, points[k, None]]
            yield Centre.at(modes, exploration, points[k], regions[k], stable=int(k) < len(settled))
