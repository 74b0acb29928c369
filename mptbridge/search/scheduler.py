"""Which strategies run, in which order, and when the search ends.

Strategies are imported when their turn comes, since some need libraries that are slow to load.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from mptbridge.clock import OutOfWork, work_limit
from mptbridge.search.evidence import what_stays
from mptbridge.search.incumbent import Answered, Incumbent
from mptbridge.search.modes import Modes
from mptbridge.search.strategy import DEAD_ENDS, EARLY_ENDS, ROUNDS, SLIGHT, Effort, Step, stop_for

_CORE_WORK = 0.8  # enough for eight states
_MOST_AREAS = 1500  # that bounding curved costs may add


def search(best: Incumbent, *, method: str, alpha: float | None, convex: bool, solver: str) -> None:
    """Improve `best` until the steps run out or something ends the search. With `convex`, it is one polytope."""
    if best.exploration.partition.sampled:
        steps = _in_discrete_time(best, convex=convex)
    elif method == "auto":
        steps = _in_continuous_time(best, solver, convex=convex)
    else:
        steps = _paper(best, alpha, solver)
    try:
        for step in steps:
            with suppress(*(DEAD_ENDS if step.work else ())), work_limit(step.work):
                step.run()
            if best.is_final:
                break
    except Answered:
        best.answered = True
    except EARLY_ENDS as cause:
        best.stop = stop_for(cause)


def _in_discrete_time(best: Incumbent, *, convex: bool) -> Iterator[Step]:
    """A small set around an equilibrium, and then rounds of growing effort in which each strategy has a turn."""
    from mptbridge.search.sampled.backward import BackwardIteration
    from mptbridge.search.sampled.cuts import ConvexCuts
    from mptbridge.search.sampled.gaps import GapCuts
    from mptbridge.search.sampled.growth import Growth

    exploration, findings = best.exploration, best.findings
    findings.obstacle = "no larger set was found"
    if exploration.narrowed:
        findings.obstacle = "so little of the domain is safe that the search kept near the equilibrium"
    modes, safe = Modes.of(exploration, len(exploration.partition) + _MOST_AREAS), exploration.pilot.safe
    with suppress(OutOfWork), work_limit(0.5):
        safe = np.r_[safe, exploration.sample(6000, seed=1).safe]
    best.judge_by(safe if len(safe) >= 50 else np.r_[safe, exploration.inner])

    cuts = ConvexCuts(best, modes)
    growth, backward = Growth(cuts), BackwardIteration(cuts)
    gaps = GapCuts(growth, backward.domain)
    turns: list[Callable[[Effort], None]] = [cuts.from_domain, cuts.outwards, backward.bound]
    if not convex:
        turns = [growth.union, *turns[:2], gaps.union, growth.union, backward.bound, backward.union]
    # Growth is the quickest way to a large set, but needless if the cuts are soon done.
    cuts_first = not convex and (exploration.pilot.safe_share == 1 or cuts.is_small)

    if cuts.is_small and exploration.pilot.safe_share == 1:
        yield Step(partial(cuts.from_domain, ROUNDS[0]), ROUNDS[0].work)  # often the whole answer, at once
    if not best.convex:
        yield Step(partial(cuts.core, ROUNDS[0]._replace(work=_CORE_WORK)), _CORE_WORK)
    for number, effort in enumerate(ROUNDS):
        before = best.coverage
        for turn in turns[1:] if cuts_first and not number else turns:
            yield Step(partial(turn, effort), effort.work)
        stuck = best.coverage < max(before + SLIGHT, 0) and (number > 1 or best.coverage > 0.9)
        hopeless = not best.convex and not len(best.safe)
        if hopeless or ((stuck or 1 - best.coverage < SLIGHT) and not cuts.may_replace_union):
            break
    if convex and findings.converged:
        findings.obstacle = "a convex set was asked for, and the maximal set is not convex"


def _in_continuous_time(best: Incumbent, solver: str, *, convex: bool) -> Iterator[Step]:
    """Each strategy runs once where it applies, if those before it fell short of a share of the safe states."""
    exploration, n = best.exploration, best.exploration.partition.states
    if exploration.nothing_stays:
        return
    modes, best.findings.obstacle = Modes.of(exploration), what_stays(exploration)
    if n == 1:
        from mptbridge.search.barrier.intervals import invariant_intervals

        yield Step(partial(best.offer_each, invariant_intervals(modes, convex=convex)))
    if n == 2 and not convex and modes.listable and not modes.partition.constant.any():
        from mptbridge.search.barrier.polygons import invariant_polygons

        yield Step(partial(best.offer_each, invariant_polygons(modes, exploration.speed)))
    if best.coverage < 0.95:
        from mptbridge.search.barrier.cuts.search import cut_around_attractors

        yield Step(partial(cut_around_attractors, best, modes, single=convex))
    if 1 < n <= 3 and not convex and modes.listable and best.coverage < 0.8:
        from mptbridge.search.barrier.growth import grown_barriers

        yield Step(partial(best.offer_each, grown_barriers(exploration, modes, solver)))


def _paper(best: Incumbent, alpha: float | None, solver: str) -> Iterator[Step]:
    from mptbridge.search.barrier.paper import first_barriers

    yield Step(partial(best.offer_each, first_barriers(best.exploration, best.findings, alpha, solver)))
