import sys

import numpy as np
import pytest
from flows import EXAMPLES, SPIRAL, assert_no_escape, box, brick_wall, linear

import mptbridge
from mptbridge import InputError
from mptbridge.geometry.mesh import Mesh
from mptbridge.model.posing import pose
from mptbridge.search.barrier.paper import FieldMesh, refine
from mptbridge.search.exploration import explore
from mptbridge.search.modes import Modes
from mptbridge.solver import require_solver


@pytest.mark.parametrize(("name", "alpha", "least"), [("pendulum", 0.2, 0.15), ("mpc2d", 4.5, 0.7)])
def test_the_papers_planar_examples(name, alpha, least):
    result = mptbridge.verify(mptbridge.load(EXAMPLES / f"{name}.mat"), alpha=alpha)
    assert (result.method, result.time, result.alpha, result.maximal) == ("paper", "continuous", alpha, False)
    assert result.domain_share > least
    assert "maximal" not in str(result)


@pytest.mark.parametrize("A", [[[-1]], SPIRAL, [[-1, 0.5, 0], [-0.5, -1, 0], [0, 0.3, -2]]])
def test_t_junctions_in_each_dimension(A):
    system = linear(A, brick_wall(len(A)), a=np.full(len(A), 0.1))
    assert_no_escape(system, mptbridge.verify(system, alpha=0.3), 1)


def test_bisection_does_better_than_a_timid_alpha():
    system = linear([[-0.6, 1.5], [-0.5, -0.6]])
    searched = mptbridge.verify(system, method="paper")
    assert searched.volume > mptbridge.verify(system, alpha=0.01).volume > 0
    assert searched.volume == mptbridge.verify(system, alpha=searched.alpha).volume


def test_an_edge_is_split_where_the_field_bisects_its_turn():
    modes = Modes.of(explore(pose(linear(-np.eye(2)))))
    triangle = Mesh(np.array([[0.9, 0], [0, 0.3], [0.7, 0.5]]), np.array([[0, 1, 2]]))
    added = refine(FieldMesh(modes, 1.0, triangle, np.array([0])), np.array([True])).mesh.vertices[-1]
    np.testing.assert_allclose(added, [0.225, 0.225])


def test_a_stable_sliding_mode_is_certified():
    halves = [box([-1, -1], [0, 1]), box([0, -1], [1, 1])]
    system = mptbridge.ClosedLoop(halves, [-np.eye(2)] * 2, [[0.3, 0.1], [-0.3, -0.1]], Ts=0)
    assert mptbridge.verify(system, alpha=0.5).domain_share > 0.3


def test_without_a_set_it_stops_at_the_time_limit_and_says_why():
    result = mptbridge.verify(linear([[0, 1], [-1, 0]]), alpha=0.3, time_limit=0.5)
    assert (result.certified, result.stop, result.polytopes) == (False, "time limit", [])
    assert "time limit" in result.reason


def test_another_solver_through_cvxpy():
    pytest.importorskip("cvxpy")
    assert_no_escape(linear(SPIRAL), mptbridge.verify(linear(SPIRAL), alpha=0.3, solver="Clarabel"), 1)
    with pytest.raises(InputError, match=r"'nonesuch' is not installed.*clarabel"):
        mptbridge.verify(linear(SPIRAL), solver="nonesuch")


def test_a_solver_without_a_licence_gets_a_message(monkeypatch):
    cvxpy = pytest.importorskip("cvxpy")

    def refuse(*_, **__):
        raise RuntimeError("rescode.err_missing_license_file(1008): License cannot be located.")

    monkeypatch.setattr(cvxpy, "installed_solvers", lambda: ["MOSEK"])
    monkeypatch.setattr(cvxpy.Problem, "solve", refuse)
    require_solver.cache_clear()
    with pytest.raises(InputError, match=r"'mosek' has no valid licence.*'highs'"):
        mptbridge.verify(linear(SPIRAL), solver="mosek")


def test_the_default_solver_needs_no_cvxpy(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    require_solver.cache_clear()
    assert mptbridge.verify(linear(SPIRAL), alpha=0.3).certified
    with pytest.raises(InputError, match="needs CVXPY"):
        mptbridge.verify(linear(SPIRAL), solver="clarabel")


def test_a_mesh_too_large_for_memory_is_not_built(monkeypatch):
    monkeypatch.setattr("mptbridge.geometry.triangulation._MOST_ENTRIES", 1000)
    result = mptbridge.verify(linear(-np.eye(6)), alpha=1)
    assert not result.certified
    assert "would not fit in memory" in result.reason


@pytest.mark.parametrize("states", [1, 2, 3])
def test_a_loop_that_never_moves_is_left_to_the_default_method(states):
    rows = np.c_[np.r_[np.eye(states), -np.eye(states)], np.ones(2 * states)]
    loop = mptbridge.ClosedLoop([rows], np.zeros((1, states, states)), np.zeros((1, states)), Ts=0)
    result = mptbridge.verify(loop, method="paper")
    assert not result.certified and "no state moves" in result.reason
    assert mptbridge.verify(loop).domain_share > 0.99
