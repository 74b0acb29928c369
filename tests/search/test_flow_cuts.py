"""The convex search in continuous time: many states, awkward equilibria and awkward domains."""

import traceback
from pathlib import Path

import numpy as np
import pytest
import scipy.spatial
from flows import SPIRAL, assert_no_escape, box, linear, saturated, stop_at
from scipy.linalg import block_diag

import mptbridge
from mptbridge import ClosedLoop, verify


def test_six_states_need_no_vertices(monkeypatch):
    callers, hull = [], scipy.spatial.ConvexHull

    def noting(*arguments, **options):
        callers.extend(frame.filename for frame in traceback.extract_stack())
        return hull(*arguments, **options)

    monkeypatch.setattr("scipy.spatial.ConvexHull", noting)
    system = linear(block_diag(SPIRAL, [[-1, 2], [0, -1]], [[-1, 1.5], [-0.5, -1]]))
    result = verify(system, convex=True, progress=stop_at(0.5))
    assert result.estimated_coverage > 0.9
    assert mptbridge.check(result)
    assert not any({"barrier", "checker"} & set(Path(name).parts[-3:-1]) for name in callers)
    assert_no_escape(system, result, 1)


def test_the_set_does_not_depend_on_the_threads(monkeypatch):
    system, sets = saturated(np.diag([1.0, 1], 1) - 0.3 * np.eye(3), [0, 0, 1], [-0.5, -1, -1], 2), []
    for threads in ("1", "3"):
        monkeypatch.setenv("MPTBRIDGE_THREADS", threads)
        monkeypatch.setattr("mptbridge.kernel._CHUNK", 2e4)
        sets.append(verify(system, progress=stop_at(0.1))._certificate.pieces.H)
    assert len(sets[0]) > 30
    np.testing.assert_array_equal(*sets)


@pytest.mark.parametrize("n", [1, 2, 3, 5])
def test_tanks_that_drain_to_a_corner_keep_the_whole_domain(n):
    result = verify(linear(np.eye(n, k=-1) - np.eye(n), [box(np.zeros(n), np.ones(n))]))
    assert result.domain_share > 0.99
    assert result.contains(np.zeros(n))
    assert (result.crack or 0) < 1e-8


@pytest.mark.parametrize("n", [1, 3])
def test_states_that_rest_on_their_limits_are_safe(n):
    result = verify(linear(np.eye(n, k=-1) - np.eye(n)), lower=[0] * n, initial=[[0, 0.5]] * n)
    assert result.initial_safe
    assert result.overshoot < 1e-8


def test_a_spiral_at_a_corner_has_no_set():
    assert not verify(linear(SPIRAL, [box([0, 0], [1, 1])]), time_limit=0.5).certified


def test_a_cone_is_cut_where_the_flow_leaves_it():
    """x2 falls through 0 wherever x1 > 0. Only x2 >= x1 / 2 stays, which is 3/4 of the square."""
    A = block_diag([[-3, 0], [-1, -1]], -1)
    result = verify(linear(A, [box([0, 0, -1], [1, 1, 1])]))
    assert 0.72 < result.domain_share < 0.75
    assert_no_escape(linear(A, [box([0, 0, -1], [1, 1, 1])]), result, 1)


def test_cones_whose_offsets_are_rounding():
    signs = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    regions = [np.r_[np.c_[np.diag([*-s, 0])[:2], [1e-16, -1e-16]], box([-1] * 3, [1] * 3)] for s in signs]
    A = [-np.diag([1 + k, 2, 1]) for k in range(4)]
    assert verify(ClosedLoop(regions, A, np.zeros((4, 3)), Ts=0)).domain_share > 0.999


def test_a_dead_zone_with_a_segment_of_equilibria():
    regions = [box([low, -1, -1], [high, 1, 1]) for low, high in [(-1, -0.2), (-0.2, 0.2), (0.2, 1)]]
    A = [[[0, 1, 0], [-gain, -2, 0], [0, 0, -1]] for gain in (1, 0, 1)]
    system = ClosedLoop(regions, A, [[0, -0.2, 0], [0, 0, 0], [0, 0.2, 0]], Ts=0)
    result = verify(system)
    assert result.estimated_coverage > 0.97
    assert_no_escape(system, result, 1)


def test_a_huge_box_does_no_harm():
    """An unstable plant under a saturated gain is safe only near the origin."""
    A, B, K = np.array([[0.5, 1, 0], [-1, 0.5, 0], [0, 0, 0.3]]), [0, 1, 1], [-2.3, -1.9, -0.7]
    assert np.linalg.eigvals(A + np.outer(B, K)).real.max() < 0
    result = verify(saturated(A, B, K, 1e4), convex=True, progress=stop_at(2 / 2e4**3))
    assert result.volume > 2 and result.estimated_coverage > 0.2


def test_a_hole_that_no_facets_middle_borders_on_is_left_out():
    """Four slabs lie around it like the sails of a windmill."""
    low, high = 0.5, 0.52
    sails = [([-1, -1], [high, low]), ([high, -1], [1, high]), ([low, high], [1, 1]), ([-1, low], [low, 1])]
    result = verify(linear(-np.eye(3), [box([*a, -1], [*b, 1]) for a, b in sails]), convex=True)
    assert result.domain_share > 0.7
    assert not result.contains([0.51, 0.51, 0])


@pytest.mark.parametrize("options", [{}, {"convex": True}, {"alpha": 0.5}])
def test_a_cheaper_law_that_breaks_a_limit_is_not_replaced_by_a_dearer_one(options):
    """Beyond x1 = 0.5 the cheaper region asks for an input of 5."""
    eye, regions = np.eye(2), [box([-1, -1], [1, 1]), box([0.5, -1], [1, 1])]
    costs = (np.zeros((2, 2, 2)), np.zeros((2, 2)), np.array([1.0, 0.0]))
    controller = mptbridge.Controller(
        regions, [-eye, 0 * eye], [[0, 0], [-5, 0]], 0 * eye, eye, Ts=0, costs=costs
    )
    result = verify(controller, input_limits=2, time_limit=10, **options)
    assert result.contains([0.0, 0]) and not result.contains([0.55, 0])
    assert options.get("alpha") or result.volume > 2.99
