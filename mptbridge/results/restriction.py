"""A system cut down to its certified set, as MPT3's `toInvariant` gives it."""

from dataclasses import replace

from mptbridge.checker.bounds import boxed, meeting_pairs
from mptbridge.checker.checker import Certificate
from mptbridge.errors import InputError
from mptbridge.geometry.batch_lp import has_interior, redundant_rows
from mptbridge.geometry.polytopes import Intersections
from mptbridge.geometry.tolerances import ROUNDING
from mptbridge.model.forms import Origin, System
from mptbridge.model.parts import Costs, Law
from mptbridge.model.problem import Problem
from mptbridge.model.uncertainty import Uncertainty


def require_restrictable(problem: Problem) -> None:
    """Raise `InputError` if no set of this problem can give a restricted controller."""
    if problem.conversion != "none":
        raise InputError(
            "The set is certified in continuous time, and the sampled controller may leave it. "
            "Verify with --time discrete (time='discrete' in Python) before restricting the controller."
        )
    if problem.uncertainty.noise is not None:
        raise InputError(
            "With noise, the controller sees states outside the set, and must be defined there. "
            "Use the whole controller, and start it within the set."
        )


def restrict(problem: Problem, certificate: Certificate) -> System:
    """One region for each region and piece whose intersection has an interior, with that region's law and cost.

    Every region that held a state of the set still holds it, so the least cost picks the same law as before.
    """
    require_restrictable(problem)
    loop, closing = problem.system.loop, problem.system.closing
    law = closing.law
    regions, pieces = certificate.frame.polytopes_in(law.regions), certificate.scaled_pieces
    region, piece = meeting_pairs(boxed(regions), boxed(pieces))
    solid = has_interior(Intersections(((regions, region), (pieces, piece))))
    region, piece = region[solid], piece[solid]
    needed = ~redundant_rows(regions.take(region).intersect(pieces.take(piece)), ROUNDING)

    within = law.regions.take(region).intersect(certificate.pieces.take(piece)).keep_rows(needed)
    part = replace(
        loop,
        law=Law(within, law.moves[region], law.costs and Costs(*(array[region] for array in law.costs))),
        reads=loop.state_names,
        limits=() if problem.ignore_limits else tuple(limits.take(region) for limits in loop.limits),
        uncertainty=Uncertainty() if problem.ignore_uncertainty else loop.uncertainty,
    )
    delay = [f"The plant includes a {problem.delay.describe()}."] if problem.delay else []
    return System.of(part, Origin(caveats=(*problem.caveats, *delay)))
