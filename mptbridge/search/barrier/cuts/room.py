"""A convex part of the domain around a centre, within all limits: where the cuts start."""

import numpy as np

from mptbridge.arrays import Floats, argmax_in_groups, lengths
from mptbridge.geometry.batch_lp import drop_redundant, has_interior
from mptbridge.geometry.polytopes import Intersections, Polytopes
from mptbridge.geometry.tolerances import CLEARANCE, ROUNDING
from mptbridge.model.tolerance import CRACKS
from mptbridge.search.barrier.cuts.centre import Centre
from mptbridge.search.barrier.cuts.target import Target, polytope_of


def convex_room(centre: Centre, obstacles: Polytopes, safe: Floats) -> Floats | None:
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
    """Moved in, beyond where the checker tries the laws outside, but not past the equilibrium."""
    A, constant, tolerance = (
        H[:, :-1].copy(),
        centre.modes.partition.constant,
        centre.modes.partition.tolerance,
    )
    A[lengths(A * ~constant) < CLEARANCE / 10] *= constant
    clearance = max(2 * CLEARANCE, 2 * CRACKS * tolerance)
    room = H[:, -1] - A @ centre.rest
    offsets = H[:, -1] - np.where(np.abs(room) < tolerance, room, np.minimum(clearance, np.abs(room) / 2))
    return np.asarray(A / offsets.clip(ROUNDING)[:, None])
