"""An inclusion in which each area has a disturbance set of its own, in the searches, the checker and settling."""

from dataclasses import replace
from itertools import pairwise
from time import monotonic

import numpy as np
import pytest
from sampled_loops import box

from mptbridge import ClosedLoop, Result
from mptbridge.checker.barriers import PlaneBarrier
from mptbridge.checker.checker import Checker
from mptbridge.checker.multistep import sole_law
from mptbridge.checker.patches import Patches
from mptbridge.checker.reference import Reference
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.posing import pose
from mptbridge.questions.invariance import Plan
from mptbridge.questions.review import review

TIMES = pytest.mark.parametrize("Ts", [0, 1])


def strips(Ts, states, edges, rates, sizes):
    """Strip i lies between two edges along x1. There x1 changes at `rates[i]` times itself, plus up to `sizes[i]`.

    The other states decay. A flat strip is listed first, so that the areas' numbers are not the user's.
    """
    edges, rates, sizes, rest = [edges[0], *edges], [rates[0], *rates], [0, *sizes], [1] * (states - 1)
    regions = [box([low, *np.negative(rest)], [high, *rest]) for low, high in pairwise(edges)]
    A = [np.diag([rate, *[-0.5] * len(rest)]) + Ts * np.eye(states) for rate in rates]
    problem = pose(ClosedLoop(regions, A, np.zeros((len(A), states)), Ts=Ts), disturbance=1)
    points = np.multiply.outer(sizes, np.outer([-1, 1], np.eye(states)[0]))[:, None]
    vars(problem.closing)["inclusion"] = replace(problem.inclusion, summands=(points,))
    return problem


def verify(problem, *, settle=False):
    plan = Plan("auto", None, False, "highs")
    return Result(review(problem, plan, initial=None, settle=settle, time_limit=60, start=monotonic()))


def slab(low, high, states):
    return Polytopes.of([box([low] + [-0.9] * (states - 1), [high] + [0.9] * (states - 1))], states)


@TIMES
@pytest.mark.parametrize("states", [1, 3])
def test_the_checker_holds_each_area_to_its_own_set(Ts, states):
    problem = strips(Ts, states, [-4, 0, 4], [-0.5, -0.5], [0.25, 1])

    def check(piece):
        barrier = PlaneBarrier(problem.frame.every_row_in(piece).H, np.zeros(states))
        return Checker(problem, problem.frame).check(piece, () if Ts else (barrier,))

    low = -1 if Ts else -0.5  # in one step, the larger set reaches across 0
    assert check(slab(low - 0.01, 2.01, states))
    assert not check(slab(low + 0.01, 2.01, states))
    assert not check(slab(low - 0.01, 1.99, states))


@TIMES
@pytest.mark.parametrize("states", [1, 2, 3])
def test_the_search_keeps_what_each_areas_set_allows(Ts, states):
    # On the left, a push of 0.5 outruns the return beyond -2. On the right, one of 0.1 never does.
    problem = strips(Ts, states, [-4, -2, 0, 4], [-0.1, -0.5, -0.1], [0.5, 0.2, 0.1])
    result = verify(problem)
    inside = result.contains(np.outer([-2.05, -1.9, 3.9], np.eye(states)[0]))
    assert result.certified and inside.tolist() == [False, True, True]


@TIMES
def test_equal_laws_with_different_sets_are_not_one_law(Ts):
    for sizes, same in (([0.25, 1], False), ([1, 1], True)):
        problem = strips(Ts, 1, [-4, 0, 4], [-0.5, -0.5], sizes)
        patches = Patches.of(Reference(problem, problem.frame), slab(-3, 3, 1))
        assert (sole_law(patches) is not None) == same
        ends = patches.reach(np.array([[-1.0], [1.0]]), 1.0).bound * 4
        assert ends == pytest.approx([1.5 + sizes[0], 2.5], abs=1e-3)


@TIMES
def test_states_settle_within_what_the_inner_areas_set_allows(Ts):
    problem = strips(Ts, 1, [-4, -2, 2, 4], [-0.5] * 3, [0.5, 0.1, 0.5])
    result = verify(problem, settle=True)
    assert -0.21 < result.final_lower[0] <= -0.2 and 0.2 <= result.final_upper[0] < 0.21
