"""Continuous-time sets under disturbances, noise and model error, from each of the searches."""

import numpy as np
import pytest
from flows import box, linear, saturated, stop_at

import mptbridge
from mptbridge import verify
from mptbridge.checker.barriers import MeshBarrier, PlaneBarrier
from mptbridge.checker.checker import Checker
from mptbridge.geometry.mesh import Mesh
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.posing import pose

PLANTS = {
    2: (np.array([[0, 1], [0, -0.5]]), np.array([0, 1.0]), np.array([-1.5, -1.5])),
    3: (
        np.array([[-0.3, 1, 0], [0, -0.3, 1], [0, 0, -0.5]]),
        np.array([0, 0, 1.0]),
        np.array([-0.6, -1.2, -1.2]),
    ),
}
ALL = {"disturbance": 0.03, "input_disturbance": 0.05, "noise": 0.02, "gain_error": 0.1}


def enlarged(barrier, factor):
    if isinstance(barrier, PlaneBarrier):
        return PlaneBarrier(barrier.H * np.r_[np.ones(len(barrier.centre)), factor], barrier.centre)
    return MeshBarrier(Mesh(factor * barrier.mesh.vertices, barrier.mesh.simplices), barrier.values)


def worst_excess(n, result):
    """Start at the boundary, and at each step take the best of some extremes for raising the nearest piece's rows."""
    (A, B, K), random = PLANTS[n], np.random.default_rng(0)
    inner = random.uniform(-2, 2, (2000, n))
    inner = inner[result.contains(inner)][:100]
    outer = 20 * inner / np.abs(inner).max(axis=1, keepdims=True)
    for _ in range(20):
        inside = result.contains(middle := (inner + outer) / 2)[:, None]
        inner, outer = np.where(inside, middle, inner), np.where(inside, outer, middle)
    x, worst, pieces = inner, -np.inf, result._certificate.pieces
    for _ in range(30):
        signs = random.choice([-1, 1], (24, 1, 2 * n + 2))
        u = ((x + 0.02 * signs[..., :n]) @ K).clip(-1, 1) * (1 + 0.1 * signs[..., -1]) + 0.05 * signs[..., -2]
        moved = x + 1e-3 * (x @ A.T + u[..., None] * B + 0.03 * signs[..., n : 2 * n])
        excess = pieces.locate(moved.reshape(-1, n))[1].reshape(24, -1)
        x, worst = moved[excess.argmax(axis=0), np.arange(len(x))], max(worst, excess.max())
    return worst


@pytest.mark.parametrize(
    ("n", "options", "share"),
    [(2, {}, 0.7), (2, {"convex": True}, 0.7), (2, {"alpha": 0.3}, 0.1), (3, {}, 0.4)],
)
def test_all_uncertainty_at_once(n, options, share):
    robust = verify(saturated(*PLANTS[n], 2), **ALL, **options, progress=stop_at(share))
    assert robust.domain_share > 0.9 * share
    assert mptbridge.check(robust)
    assert worst_excess(n, robust) < 1e-5


@pytest.mark.parametrize("options", [{}, {"convex": True}])
def test_the_checker_refuses_the_nominal_set_and_a_slightly_larger_robust_one(options):
    """The saturated pendulum has saddles at x1 = -1 and 1. The checker is not told of the bounds."""
    controller, options = (
        saturated([[0, 1], [1, -0.5]], [0, 1], [-3, -2], 3),
        {"lower": -2, "upper": 2, **options},
    )
    nominal, robust = verify(controller, **options), verify(controller, input_disturbance=0.2, **options)
    assert 0.5 * nominal.volume < robust.volume < 0.9 * nominal.volume
    certificate = robust._certificate
    checker = Checker(pose(controller, input_disturbance=0.2), certificate.frame)
    assert checker.check(certificate.pieces, certificate.barriers)
    assert "not inward" in checker.check(nominal._certificate.pieces, nominal._certificate.barriers).reason
    pieces = Polytopes(certificate.pieces.H * [1, 1, 1.02], certificate.pieces.rows)
    barriers = tuple(enlarged(barrier, 1.02) for barrier in certificate.barriers)
    assert "not inward" in checker.check(pieces, barriers).reason


def test_an_interval_ends_where_the_disturbance_wins():
    """x' = x + sat(-3 x) + w holds for |x| < 1 - |w|."""
    result = verify(saturated(np.eye(1), [1], [-3], 2), disturbance=0.25)
    assert result.volume == pytest.approx(1.5, rel=1e-4)


def test_noise_keeps_the_set_from_the_edge_of_the_domain():
    for n in (1, 2, 3):
        controller = mptbridge.Controller(
            [box([-1] * n, [1] * n)], [-np.eye(n)], [np.zeros(n)], 0 * np.eye(n), np.eye(n), Ts=0
        )
        assert verify(controller, noise=0.1).volume == pytest.approx(1.8**n, rel=1e-3)


def test_a_disturbed_reference_is_no_longer_constant():
    system = linear([[-1, 0.5], [0, 0]])
    assert verify(system, disturbance=[0.1, 0]).domain_share > 0.95
    assert not verify(system, disturbance=[0, 1e-3], time_limit=0.5).certified


def test_the_paper_refuses_more_extremes_than_it_can_list():
    result = verify(linear(-np.eye(9)), disturbance=0.1, alpha=1)
    assert not result.certified and "too many extremes" in result.reason
