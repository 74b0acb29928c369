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
from mptbridge.model.partition import Partition, require_one_law
from mptbridge.model.posing import pose
from mptbridge.search.barrier.paper import disjoint_cells
from mptbridge.search.exploration import explore
from mptbridge.search.modes import Modes


def modes_of(loop):
    return Modes.of(explore(pose(loop)))


@pytest.mark.parametrize("kind", [competing, curved])
@pytest.mark.parametrize("n", [1, 2, 3])
def test_cells_are_disjoint_and_the_winner_is_among_the_modes(kind, n):
    random = np.random.default_rng(n)
    loop = kind(random, n)
    modes, states = modes_of(loop), random.uniform(-1, 1, (500, n))
    cells, region = disjoint_cells(modes)
    holds = cells.polytopes.excess(states) <= 0
    assert (holds.sum(axis=1) == 1).all()
    assert cells.volumes.sum() == pytest.approx(2**n)

    truth = successors(loop, states, random)[0]
    assert kind is curved or np.allclose(modes.partition.at(states, region[holds.argmax(axis=1)]), truth)
    acts = modes.areas.excess(states) <= 0
    right = np.isclose(modes.partition.at(states[:, None], modes.region), truth[:, None]).all(axis=2)
    assert (acts & right).any(axis=1).all()
    assert kind is curved or (acts.sum(axis=1) == 1).all()


def test_different_laws_need_a_cost():
    with pytest.raises(InputError, match="regions 3, 4 differ"):
        modes_of(scalar((5, 4, 0, 0), (-2, -1, 0, 0), (-1, 0.5, 0.5, 0), (0, 1, 0.3, 0)))


def test_equal_laws_may_overlap():
    modes = modes_of(scalar((-1, 0.5, 0.5, 0), (0, 1, 0.5, 0), (0.1, 0.2, 0.5, 0)))
    cells, region = disjoint_cells(modes)
    assert (modes.overlapping, region.tolist()) == (True, [0, 1])
    assert cells.volumes.sum() == pytest.approx(2)


def test_any_affine_maps_can_be_compared_where_their_regions_overlap():
    regions, numbers = Polytopes.of([box([-1, -1], [0.5, 1]), box([0, -1], [1, 1])], 2), np.array([4, 7])
    require_one_law(regions, np.ones((2, 1, 2)), np.zeros((2, 1)), numbers)
    with pytest.raises(InputError, match="regions 5, 8 differ"):
        require_one_law(regions, np.ones((2, 1, 2)), np.array([[0], [0.1]]), numbers)


def test_an_overlap_of_rounding_depth_is_none():
    assert not Partition.of(pose(scalar((-1, 1e-8, 0.5, 0), (0, 1, 0, 0.7)))).overlapping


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
    modes = modes_of(ClosedLoop(regions, np.zeros((3, 2, 2)), [[0, 0], [0, 0], [1, 1]], Ts=1, costs=costs))
    assert disjoint_cells(modes)[1].tolist() == [1]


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
