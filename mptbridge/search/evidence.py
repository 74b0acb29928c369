"""What simulation can tell the user: why nothing seems safe or much is lost."""

from collections.abc import Callable

import numpy as np

from mptbridge.arrays import Floats, Mask
from mptbridge.geometry.batch_lp import inscribed_balls
from mptbridge.geometry.tolerances import CLEARANCE, ROUNDING
from mptbridge.model.limits import name_rows
from mptbridge.model.partition import Partition
from mptbridge.model.problem import Problem
from mptbridge.search.exploration import Exploration, explore
from mptbridge.simulation.quick import MOVES, ExtremeLoops, QuickSimulator

Membership = Callable[[Floats], Mask]


def why_nothing_is_safe(exploration: Exploration) -> str:
    partition, equilibria = exploration.partition, exploration.simulator.equilibria
    if not partition.inclusion.nominal and exploration.simulator.run(exploration.pilot.states).stays.any():
        return "the uncertainty drives them out, although the nominal loop keeps some"
    if (inscribed_balls(partition.flat[0], box=1e3)[1] > -ROUNDING).any() and not equilibria.stable.any():
        return "the simulation does not follow states into regions that have no interior, which may keep some"
    if not len(equilibria):
        return "the loop has no equilibrium in the domain"
    place = ", ".join(f"{value:.6g}" for value in partition.frame.points_out(equilibria.points[0].round(12)))
    if equilibria.stable[0]:
        return f"even those near the stable equilibrium at [{place}] do"
    rate = float(partition.rates[equilibria.region[0]].real.max(initial=0))
    pole = f"of size {np.exp(rate):.7g}" if partition.sampled else f"with real part {rate:.3g}"
    return f"the equilibrium at [{place}] is not stable: its law has a pole {pole}"


def what_stays(exploration: Exploration) -> str:
    """What to say if no set is found in continuous time."""
    states, fates, _ = exploration.pilot
    stay = int(fates.stays.sum())
    motion = "keep moving" if (fates.outcome == MOVES).sum() > stay / 2 else "settle"
    seen = f"{stay:,} of {len(states):,} simulated states stay and {motion}"
    return f"{seen}, but no set with strictly inward flow was found"


def why_much_is_lost(problem: Problem, in_nominal: Membership, in_robust: Membership) -> str:
    """From states that the nominal set holds and the robust set does not."""
    exploration = explore(problem.nominal())
    partition, states = exploration.partition, exploration.guides
    points = partition.frame.points_out(states)
    lost = states[in_nominal(points) & ~in_robust(points)][:500]
    if len(lost) and partition.sampled:
        paths = exploration.simulator.paths(lost, 40)[:, 1:]
        heights = paths @ partition.envelope.A.T - partition.envelope.b
        riding = np.asarray((np.abs(heights) < CLEARANCE).any(axis=1))
        if (share := riding.any(axis=1).mean()) > 0.3:
            facet = partition.frame.polytopes_out(partition.envelope).H[riding.sum(axis=0).argmax()]
            limit = name_rows(facet[None].round(9), partition.states, "a facet of the domain")[0]
            return (
                f"the law steers {share:.0%} of the lost states exactly onto a limit ({limit}), from where any push "
                "leaves the domain. Tighten that limit in the controller's design"
            )
    uncertain = ExtremeLoops(QuickSimulator(Partition.of(problem)))
    starts = problem.frame.points_in(partition.frame.points_out(lost))
    if (share := 1 - uncertain.run(starts).stays.sum() / max(1, len(lost))) > 0.5:
        return f"the uncertainty, held at an extreme, drives {share:.0%} of the lost states out of the domain"
    return "the lost states leave only if the uncertainty varies, or else the search fell short of them"
