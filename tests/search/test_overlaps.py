"""Overlapping regions: the least cost wins."""

import numpy as np
import pytest
from sampled_loops import box, competing, curved, intervals, scalar, successors

import mptbridge
from mptbridge import ClosedLoop, InputError
from mptbridge.checker.barriers import PlaneBarrier
from mptbridge.checker.checker import Checker
from mptbridge.geometry.batch_lp import bounding_boxes, drop_redundant
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.dynamics import prepare, survey_regions
from mptbridge.model.posing import pose


@pytest.mark.parametrize("kind", [competing, curved])
@pytest.mark.parametrize("n", [1, 2, 3])
def test_cells_are_disjoint_and_the_winner_is_a_cell_or_a_rival(kind, n):
    random = np.random.default_rng(n)
    loop = kind(random, n)
    dynamics, states = prepare(loop), random.uniform(-1, 1, (500, n))
    holds = dynamics.cells.polytopes.excess(states) <= 0
    assert (holds.sum(axis=1) == 1).all()
    assert dynamics.volume == pytest.approx(2**n)

    truth = successors(loop, states, random)[0]
    cell = holds.argmax(axis=1)
    right = np.isclose(np.einsum("pij,pj->pi", dynamics.A[cell], states) + dynamics.a[cell], truth).all(
        axis=1
    )
    assert right.all() or kind is curved
    for H, A, a in zip(dynamics.rivals.cells.polytopes, dynamics.rivals.A, dynamics.rivals.a, strict=True):
        right |= (states @ H[:, :-1].T <= H[:, -1]).all(axis=1) & np.isclose(states @ A.T + a, truth).all(
            axis=1
        )
    assert right.all()
    assert kind is curved or not dynamics.rivals


def test_different_laws_need_a_cost():
    with pytest.raises(InputError, match="regions 3, 4 differ"):
        prepare(scalar((5, 4, 0, 0), (-2, -1, 0, 0), (-1, 0.5, 0.5, 0), (0, 1, 0.3, 0)))


def test_equal_laws_may_overlap():
    dynamics = prepare(scalar((-1, 0.5, 0.5, 0), (0, 1, 0.5, 0), (0.1, 0.2, 0.5, 0)))
    assert (dynamics.overlapping, dynamics.region.tolist()) == (True, [0, 1])
    assert dynamics.volume == pytest.approx(2)


def test_an_overlap_of_rounding_depth_is_none():
    assert not survey_regions(scalar((-1, 1e-8, 0.5, 0), (0, 1, 0, 0.7))).overlapping


def test_neighbours_of_a_continuous_law_may_overlap_slightly():
    assert mptbridge.verify(scalar((-1, 2e-6, 0.5, 0), (0, 1, 0.2, 0))).domain_share == 1


def test_a_beaten_law_takes_nothing_from_the_set():
    result = mptbridge.verify(scalar((-1, 1, 0, 9), (-1, 1, 0.5, 0), costs=[(0, 0, 2), (0, 0, 1)]))
    assert (result.maximal, result.domain_share) == (True, 1)


def test_the_set_ends_where_an_unsafe_law_becomes_cheaper():
    result = mptbridge.verify(scalar((-1, 1, 0.5, 0), (-1, 1, 0, 9), costs=[(0, 0, 0), (0, -1, 0.5)]))
    ((lower, upper),) = intervals(result)
    assert result.maximal
    assert lower == pytest.approx(-1)
    assert 0.4999 < upper < 0.5
    assert result.leaving_state[0] > 0.5


def test_a_law_that_ties_only_on_a_facet_is_kept_out_of_the_set():
    result = mptbridge.verify(scalar((-1, 1, 0.5, 0), (-1, 1, 0, 9), costs=[(0, 0, 0), (0, -1, 1)]))
    assert result.contains([0.999, 1]).tolist() == [True, False]


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("start", [0.5, 0.9997])
def test_tied_laws_must_both_be_safe_and_the_set_is_then_not_maximal(order, start):
    pieces = [(-1, 1, 0.5, 0), (start, 1, 0, 9)][::order]
    result = mptbridge.verify(scalar(*pieces, costs=[(0, 0, 1)] * 2))
    assert intervals(result) == pytest.approx(np.array([[-1, start]]), abs=1e-5)
    assert not result.maximal
    assert result.missing_share == pytest.approx((1 - start) / 2, abs=1e-5)


def test_tied_laws_that_lose_the_same_states_leave_the_set_maximal():
    result = mptbridge.verify(
        scalar((-1, 0.5, 0.5, 0), (0.5, 1, 0, 9), (0.5, 1, 0, -9), costs=[(0, 0, 1)] * 3)
    )
    assert result.maximal
    assert intervals(result) == pytest.approx(np.array([[-1, 0.5]]), abs=1e-5)


@pytest.mark.parametrize(("start", "holds"), [(0.9, True), (0.4, False)])
def test_the_continuous_check_ignores_outflow_only_where_it_is_beaten(start, holds):
    loop = scalar((-1, 1, -1, 0), (-1, 1, 0, 1), costs=[(0, 0, 0), (0, -1, start)], Ts=0)
    problem, H = pose(loop), box([-0.5], [0.5])
    verdict = Checker(problem, problem.frame).check(
        Polytopes.of([H], 1), (PlaneBarrier(H=H, centre=np.zeros(1)),)
    )
    assert verdict.holds == holds
    assert verdict.margin == pytest.approx(0.5) if holds else "region 2" in verdict.reason


def test_three_regions_in_a_cycle_of_preferences_leave_no_gap():
    # The first two share a law, and the third's cost lies between theirs.
    regions = [box([0, 0], [1, 1])] * 3
    costs = np.zeros((3, 2, 2)), np.zeros((3, 2)), [3, 1, 2]
    dynamics = prepare(ClosedLoop(regions, np.zeros((3, 2, 2)), [[0, 0], [0, 0], [1, 1]], Ts=1, costs=costs))
    assert dynamics.region.tolist() == [1]


def test_slivers_keep_their_facets():
    # Differences of overlapping regions are full of long slivers whose rows are nearly parallel.
    random = np.random.default_rng(0)
    normals = np.eye(5)[0] + random.normal(size=(400, 10, 5)) * np.geomspace(1e-6, 1e-1, 10)[:, None]
    normals *= np.tile([1, -1], 5)[:, None]
    normals = normals @ np.linalg.qr(random.normal(size=(5, 5)))[0]
    offsets = normals @ np.full(5, 0.3) + 1e-6 * (1 + random.random((400, 10)))
    slivers = (
        Polytopes.uniform(np.dstack([normals, offsets]))
        .normalise()
        .intersect(Polytopes.boxes(-np.ones(5), np.ones(5)))
    )
    before, after = bounding_boxes(slivers), bounding_boxes(drop_redundant(slivers))
    assert np.abs(np.subtract(before, after)).max() < 1e-4
