"""The default search: try the searches in the order in which they pay, until the set is large."""

from collections.abc import Callable, Iterator

import numpy as np

from mptbridge.progress import announce
from mptbridge.search.exploration import Exploration
from mptbridge.search.modes import Modes
from mptbridge.search.proposal import Findings, Proposal
from mptbridge.search.selection import Selection
from mptbridge.simulation.quick import MOVES

_MOST_SIMPLICES = 6000


def search(
    exploration: Exploration, findings: Findings, selection: Selection, *, convex: bool, solver: str
) -> None:
    modes, n = Modes.of(exploration), exploration.partition.states
    findings.obstacle = _observation(exploration)

    def intervals() -> None:
        from mptbridge.search.barrier.intervals import search

        selection.run(search(modes, convex=convex))

    def trajectories() -> None:
        from mptbridge.search.barrier.planar.search import search

        selection.run(search(modes, exploration.speed))

    def cuts() -> None:
        from mptbridge.search.barrier.cuts.search import search

        search(modes, exploration, selection, single=convex)

    def mesh() -> None:
        if modes.listable and not _has_escaping_equilibrium(exploration):
            selection.run(mesh_search(modes, exploration.speed, solver))

    # Each search runs where it applies, if those before it fell short of this share of the safe states.
    searches: list[tuple[Callable[[], None], bool, float]] = [
        (intervals, n == 1, 1.0),
        (trajectories, n == 2 and not convex and modes.listable and not modes.partition.constant.any(), 1.0),
        (cuts, n > 1, 0.95),
        (mesh, 1 < n <= 3 and not convex, 0.8),
    ]
    for step, applies, enough in searches:
        if applies and selection.stop == "finished" and _share_held(exploration, selection) < enough:
            step()


def mesh_search(modes: Modes, speed: float, solver: str) -> Iterator[Proposal]:
    """The barrier LP and refinement, then growth. It needs no equilibrium and no convexity."""
    from mptbridge.search.barrier.growth import grow
    from mptbridge.search.barrier.paper import find_barrier
    from mptbridge.search.barrier.slack_lp import FieldMesh
    from mptbridge.search.barrier.zero_level import propose

    if len(modes.partition) > _MOST_SIMPLICES / 2:
        return
    announce("meshing")
    coarse = FieldMesh.of(modes, speed)
    for alpha in (speed / 3, speed / 15):
        if found := find_barrier(coarse, alpha, solver, Findings(), _MOST_SIMPLICES):
            yield propose(found[1])
            yield from map(propose, grow(found[0], found[1].values, solver))
            return


def _share_held(exploration: Exploration, selection: Selection) -> float:
    if not selection.best:
        return 0.0
    safe = exploration.pilot.safe if len(exploration.pilot.safe) else exploration.inner
    return float((selection.best.certificate.scaled_pieces.locate(safe)[1] <= 0).mean())


def _has_escaping_equilibrium(exploration: Exploration) -> bool:
    """The barrier LP forces every equilibrium into the set, so it has no solution then."""
    equilibria, n = exploration.simulator.equilibria, exploration.partition.states
    nearby = equilibria.points[~equilibria.stable, None] + 1e-3 * np.r_[np.eye(n), -np.eye(n)]
    return not exploration.simulator.run(nearby.reshape(-1, n)).stays.all()


def _observation(exploration: Exploration) -> str:
    """What to say if no set is found."""
    states, fates, _ = exploration.pilot
    stay = int(fates.stays.sum())
    motion = "keep moving" if (fates.outcome == MOVES).sum() > stay / 2 else "settle"
    seen = f"{stay:,} of {len(states):,} simulated states stay and {motion}"
    return f"{seen}, but no set with strictly inward flow was found"
