"""Claims that hold to a tolerance, or on another set, and are false: the checker must refuse each."""

from dataclasses import replace

import numpy as np
import pytest
from sampled_loops import box, scalar
from uncertain_loops import linear, saturated

from mptbridge import ClosedLoop, check, verify
from mptbridge.checker.barriers import MeshBarrier
from mptbridge.checker.checker import Certificate, Checker
from mptbridge.checker.initial import prove_arrival, prove_inside
from mptbridge.checker.verdict import Refuted
from mptbridge.geometry.mesh import Mesh
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.posing import pose


def interval(low, high):
    return Polytopes.of([box([low], [high])], 1)


@pytest.mark.parametrize("outer", [2, 1.0001, 50])
def test_a_costlier_law_is_tried_at_the_edge_of_the_cheaper_region(outer):
    regions = [(-1, 1, -1, 0), (-outer, -0.9999, 1, 0), (0.9999, outer, 1, 0)]
    loop = scalar(*regions, costs=[(0, 0, 0), (0, 0, 1), (0, 0, 1)], Ts=0)
    assert not check(loop, box([-1], [1]))
    assert check(loop, box([-0.99995], [0.99995]))


def test_a_barrier_that_was_never_proven_holds_no_initial_states():
    result = verify(saturated(), disturbance=0.5, initial=2.4)
    mesh = MeshBarrier(Mesh(np.array([[-1.0], [0], [1]]), np.array([[0, 1], [1, 2]])), np.array([0.0, 1, 0]))
    checker = Checker(result._problem, result._certificate.frame)
    assert checker.prove(result._certificate)
    with pytest.raises(Refuted, match="proves nothing"):
        checker.prove(replace(result._certificate, barriers=(mesh,)))


@pytest.mark.parametrize(
    ("options", "end", "hairs"),
    [({"upper": 1}, 1, [3e-16, 1e-12, 5e-9]), ({"input_limits": 0.5}, 0.5 / 0.7, [1e-11, 5e-9])],
)
def test_an_initial_state_past_a_limit_by_a_hair_is_not_safe(options, end, hairs):
    problem = pose(linear(gain=-0.7), **options)
    checker = Checker(problem, problem.frame)
    certificate = Certificate(problem.frame, interval(-0.7, end))
    assert checker.prove(certificate)
    prove_inside(checker, certificate, interval(0, end))
    assert prove_arrival(checker.reference, certificate, interval(0, end), 5) == 1
    for hair in hairs:
        with pytest.raises(Refuted, match="passes a limit"):
            prove_inside(checker, certificate, interval(0, end + hair))
        with pytest.raises(Refuted, match="passes a limit"):
            prove_arrival(checker.reference, certificate, interval(0, end + hair), 5)


@pytest.mark.parametrize("Ts", [0, 1])
def test_the_law_of_a_flat_region_counts(Ts):
    loop = scalar((-1, 0, -0.5, 0), (0, 1, -0.5, 0), (0.5, 0.5, 0, 2), Ts=Ts)
    assert not check(loop, box([-0.5], [0.5])) and check(loop, box([-0.4], [0.4]))
    if Ts:
        assert not verify(loop, initial=[(0.5, 0.5)], time_limit=2).initial_safe


@pytest.mark.parametrize(("width", "rest"), [(1e4, 0.04), (1, 4e-5), (1e6, 0.04)])
def test_two_equilibria_are_not_taken_for_one(width, rest):
    result = verify(scalar((-width, 0, 0.5, -rest / 2), (0, width, 0.5, rest / 2)), settle=True)
    assert result.converges is False and sorted(result.equilibria) == pytest.approx([-rest, rest], rel=1e-3)


def test_laws_that_miss_their_equilibrium_by_rounding_converge():
    result = verify(scalar((-1, 0, 0.5, -1e-10), (0, 1, 0.4, 1e-10)), settle=True)
    assert result.converges and 2e-10 <= result.convergence_error < 1e-8


@pytest.mark.parametrize("shift", [0, 0.5])
def test_large_counts_are_exact(shift):
    regions = [box([-1234567], [1e6 + shift]), box([1000008 + shift], [1234567])]
    loop = ClosedLoop(regions, [[[0.5]]] * 2, [[500002]] * 2, Ts=1)
    assert not check(loop, box([-1234567], [1234567]))
