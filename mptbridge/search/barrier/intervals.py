"""The search on a line, where an interval is invariant if the flow is inward at its two ends."""

from collections.abc import Iterator

import numpy as np

from mptbridge.checker.barriers import PlaneBarrier
from mptbridge.geometry.batch_lp import bounding_boxes
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import CLEARANCE
from mptbridge.search.incumbent import Proposal
from mptbridge.search.modes import Modes


def invariant_intervals(modes: Modes, *, convex: bool) -> Iterator[Proposal]:
    """In each stretch between obstacles: from the first point that moves right to the last that moves left."""
    laws = np.arange(len(modes.laws.a))
    # The speeds to the left and to the right are affine, so they change sign only at their roots and the areas' ends.
    speeds = [modes.outflow(np.full((len(modes.laws.a), 1), sign), laws) for sign in (-1.0, 1.0)]
    roots = [-offsets / np.where(slopes[:, 0] == 0, np.inf, slopes[:, 0]) for slopes, offsets in speeds]
    obstacles = np.hstack(bounding_boxes(modes.obstacles))
    walls = [np.ravel(bounding_boxes(each)) for each in (modes.law_areas, modes.partition.cells)]
    turning = np.concatenate([*roots, *walls, obstacles.ravel()])
    steps = CLEARANCE * np.array([-100, -1, 1, 100])
    points = np.unique(turning[np.abs(turning) < 2, None] + steps)
    acts = modes.law_areas.excess(points[:, None]) <= 0
    least = 1e-9 * max(np.abs(modes.laws.A).max(), np.abs(modes.laws.a).max())
    rightwards, leftwards = (
        modes.partition.constant | ((np.outer(points, slopes) + offsets < -least) | ~acts).all(axis=1)
        for slopes, offsets in speeds
    )
    blocked = np.abs(points[:, None] - obstacles.mean(axis=1)) < (np.diff(obstacles)[:, 0] + CLEARANCE) / 2
    inside = (modes.partition.cells.locate(points[:, None])[1] < 0) & ~blocked.any(axis=1)
    stretch = np.searchsorted(np.sort(obstacles.mean(axis=1)), points) + np.cumsum(~inside)
    ends = []
    for index in np.unique(stretch[inside]):
        lows, highs = (points[inside & (stretch == index) & inward] for inward in (rightwards, leftwards))
        if lows.min(initial=np.inf) < highs.max(initial=-np.inf):
            ends.append((lows.min(), highs.max()))
    if convex:
        ends = sorted(ends, key=np.ptp)[-1:]
    if ends:
        lower, upper = np.array(ends).T[:, :, None]
        pieces = Polytopes.boxes(lower, upper)
        barriers = tuple(map(PlaneBarrier, pieces, (lower + upper) / 2))
        yield Proposal(float((upper - lower).sum()), lambda: pieces, barriers)
