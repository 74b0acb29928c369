"""Convex sets around each attractor, put together."""

from collections.abc import Iterator

import numpy as np

from mptbridge.arrays import Floats, argmax_in_groups, lengths
from mptbridge.checker.barriers import PlaneBarrier
from mptbridge.geometry.batch_lp import drop_redundant, has_interior
from mptbridge.geometry.polytopes import Intersections, Polytopes
from mptbridge.geometry.tolerances import CLEARANCE, ROUNDING
from mptbridge.model.frame import CRACKS
from mptbridge.search.barrier.cuts.basin import Basin, Rays
from mptbridge.search.barrier.cuts.centre import Centre
from mptbridge.search.barrier.cuts.target import Target, gauge, polytope_of
from mptbridge.search.exploration import Exploration
from mptbridge.search.incumbent import Incumbent
from mptbridge.search.modes import Modes
from mptbridge.simulation.quick import MOVES

_MOST_CENTRES = 12
_MOST_GAPS = 10  # in the domain, that only the checker finds


def cut_around_attractors(best: Incumbent, modes: Modes, *, single: bool) -> None:
    """Offer ever larger unions of polytopes, each of which is invariant by itself. With `single`, one at a time."""
    exploration, obstacles, barriers = best.exploration, modes.obstacles, list[PlaneBarrier]()
    more = exploration.sample(int(2000 / max(0.1, exploration.pilot.safe_share)), seed=1).safe
    safe = np.r_[exploration.pilot.safe, more]
    best.judge_by(safe if len(safe) > 100 else np.r_[safe, exploration.inner])

    def extend(centre: Centre) -> Floats | None:
        """If the checker finds states of a set outside the domain, stop and return those."""
        nonlocal barriers
        safe, earlier = best.safe - centre.origin, [] if single else barriers
        room = _convex_room(centre, obstacles, safe)
        if room is None or not (gauge(room, safe) < 1).any():
            return None
        for found in Basin(Rays(exploration, centre, room, safe)).grow(single=single):
            union = [*earlier, *(PlaneBarrier(centre.rows(polars), centre.origin) for polars in found)]
            pieces = Polytopes.of((barrier.H for barrier in union), len(centre.origin))
            if (coverage := best.coverage_of(pieces)) <= best.coverage:
                continue
            if not (refusal := best.offer_union(pieces, coverage, barriers=tuple(union))):
                barriers = union
            elif refusal.outside is not None and len(refusal.outside):
                return refusal.outside
        return None

    for centre in _centres(modes, exploration):
        if any(barrier((centre.origin + centre.rest)[None]).item() > -1e-6 for barrier in barriers):
            continue
        for _ in range(_MOST_GAPS):
            if (outside := extend(centre)) is None:
                break
            obstacles = Polytopes.join(obstacles, modes.around(modes.partition.frame.points_in(outside)))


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


def _convex_room(centre: Centre, obstacles: Polytopes, safe: Floats) -> Floats | None:
    """The polars of the envelope, cut by a row of each obstacle that it meets. None if the centre is in one.

    That is the obstacle's last row, unless the centre lies on its wrong side. The rows that lose the fewest `safe`
    states go first, and often remove other obstacles too.
    """
    n, obstacles = len(centre.origin), centre.within(obstacles)
    envelope = centre.within(centre.modes.partition.envelope)
    if obstacles.locate(np.zeros((1, n)))[1][0] <= 0 or not envelope.b.min() > 0:
        return None
    last = obstacles.starts + obstacles.rows - 1
    furthest = argmax_in_groups(-obstacles.b, obstacles.owner, obstacles.starts)
    walls = -obstacles.H[np.where(obstacles.b[last] < 0, last, furthest)]
    walls[:, -1] -= 3 * centre.modes.partition.tolerance
    pending = np.arange(len(obstacles))
    room, target = _polars(centre, envelope.H), Target(safe)
    while True:
        parts = Intersections(((obstacles, pending), (polytope_of(room), 0 * pending)))
        pending = pending[has_interior(parts, -ROUNDING)]
        if not len(pending):
            break
        cuts = _polars(centre, walls[pending])
        loss = target.deepest_affordable(cuts[:, None], np.inf)[1]
        cheap = np.flatnonzero(loss <= 2 * loss.min())
        room = np.r_[room, cuts[cheap[np.unique(cuts[cheap].round(9), axis=0, return_index=True)[1]]]]
        target.cut(cuts[cheap])
        pending = np.delete(pending, cheap)
    H = drop_redundant(polytope_of(room), ROUNDING).H
    return np.asarray(H[:, :-1] / H[:, -1:])


def _polars(centre: Centre, H: Floats) -> Floats:
    """Moved in, beyond where the checker tries the laws outside, but not past the equilibrium.

    A row in the constant states alone stays, so that a reference keeps its whole range.
    """
    A, constant, tolerance = (
        H[:, :-1].copy(),
        centre.modes.partition.constant,
        centre.modes.partition.tolerance,
    )
    A[lengths(A * ~constant) < CLEARANCE / 10] *= constant
    clearance = max(2 * CLEARANCE, 2 * CRACKS * tolerance) * A[:, ~constant].any(axis=1)
    room = H[:, -1] - A @ centre.rest
    offsets = H[:, -1] - np.where(np.abs(room) < tolerance, room, np.minimum(clearance, np.abs(room) / 2))
    return np.asarray(A / offsets.clip(ROUNDING)[:, None])
