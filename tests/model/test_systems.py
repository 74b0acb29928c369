import numpy as np
import pytest
from flows import SPIRAL, box, evaluate, linear
from scipy.linalg import expm

import mptbridge
from mptbridge import ClosedLoop, Controller, InputError, Network
from mptbridge.geometry.polytope_package import package
from mptbridge.geometry.vertices import Cells
from mptbridge.model import relu
from mptbridge.model.partition import Partition
from mptbridge.model.posing import pose

SQUARE = box([-1, -1], [1, 1])


def sampled(A, B, f, Ts):
    step = expm(np.r_[np.c_[A, B, f], np.zeros((2, 4))] * Ts)[:2]
    return Controller([SQUARE], [[-1, -2]], [0.1], step[:, :2], step[:, 2], step[:, 3], Ts=Ts)


@pytest.mark.parametrize("scale", [1, 1e6])
def test_inverse_hold_recovers_the_plant_with_its_affine_term(scale):
    A, B, f = SPIRAL * [[1, scale], [1 / scale, 1]], np.array([0.5 * scale, 1]), np.array([0.2 * scale, -0.1])
    problem = pose(sampled(A, B, f, 0.1), "continuous")
    np.testing.assert_allclose(problem.closed_loop.A[0], A + np.outer(B, [-1, -2]), rtol=1e-9)
    np.testing.assert_allclose(problem.closed_loop.a[0], f + 0.1 * B, atol=1e-9 * scale)
    assert "inverse zero-order hold" in problem.describe()


@pytest.mark.parametrize(
    ("A", "asked"), [([[0.9, 0], [0, -0.5]], None), (np.diag([1, 0]), None), (np.eye(2), "euler")]
)
def test_euler_on_request_or_without_a_real_logarithm(A, asked):
    system = Controller([SQUARE], [[0, -1]], [0], A, [0, 1], [0, 0.2], Ts=0.5)
    problem = pose(system, "continuous", asked)
    np.testing.assert_allclose(problem.closed_loop.A[0], 2 * (A + np.diag([-1, -2])))
    np.testing.assert_allclose(problem.closed_loop.a[0], [0, 0.4])
    assert "Euler" in problem.describe()
    if not asked:
        with pytest.raises(InputError, match="no real matrix logarithm"):
            pose(system, "continuous", "zoh")


def test_a_constant_state_stays_exactly_constant():
    system = Controller([SQUARE], [[-1, 1]], [0], [[0.7, 0.1], [0, 1]], [0.3, 0], Ts=0.1)
    assert Partition.of(pose(system, "continuous")).constant.tolist() == [False, True]


@pytest.mark.parametrize("sizes", [[1, 4, 1], [2, 2], [2, 6, 5, 2], [3, 4, 3, 3, 3]])
def test_network_regions_are_exact_and_fill_the_box(sizes):
    random, n = np.random.default_rng(0), sizes[0]
    weights = [random.normal(size=shape) for shape in zip(sizes[1:], sizes, strict=False)]
    weights[0][0] = 0
    network = Network(weights, [random.normal(size=k) for k in sizes[1:]], [-1] * n, [2] * n, Ts=0)
    x = random.uniform(-1, 2, (2000, n))
    found, outside = evaluate(network.closing.nominal, x)
    np.testing.assert_allclose(found, evaluate(network, x)[0], atol=1e-9)
    assert outside.max() <= 0
    assert Cells.of(Partition.of(pose(network)).cells).volumes.sum() == pytest.approx(2**n)


def test_a_huge_network_is_refused_before_any_splitting(monkeypatch):
    monkeypatch.delattr(relu, "_split")
    random = np.random.default_rng(0)
    W, b = random.normal(size=(64, 8)), random.normal(size=64)
    with pytest.raises(InputError, match="more than 100,000 regions"):
        mptbridge.verify(Network([W, W.T], [b, np.zeros(8)], [-1] * 8, [1] * 8, Ts=0))


def test_many_neurons_with_few_regions_are_accepted():
    W = np.tile(np.eye(2), (200, 1))
    network = Network([W, W.T], [np.zeros(400), [0, 0]], [-1, -1], [1, 1], Ts=0)
    assert len(network.closing.nominal.regions) == 4


def test_regions_too_small_to_sample_count_towards_the_limit(monkeypatch):
    monkeypatch.setattr(relu, "MAX_NETWORK_REGIONS", 20)
    W = np.random.default_rng(0).normal(size=(8, 2))
    with pytest.raises(InputError, match="more than 20 regions"):
        mptbridge.verify(Network([W, W.T], [1e-5 * W[:, 0] ** 2, np.zeros(2)], [-1, -1], [1, 1], Ts=0))


def test_regions_come_as_arrays_pairs_or_polytope_objects():
    A, b, polytope = SQUARE[:, :2], SQUARE[:, 2], package()
    for regions in (
        [SQUARE],
        [(A, b)],
        [polytope.Polytope(A, b)],
        polytope.Region([polytope.Polytope(A, b)]),
    ):
        np.testing.assert_array_equal(ClosedLoop(regions, SPIRAL, [0, 0], Ts=0).regions.H, SQUARE)


@pytest.mark.parametrize("width", [1, 1e4])
def test_a_wide_box_hides_no_narrow_peak_of_a_network(width):
    peak = Network([np.full((3, 1), 1e6), [[9, -18, 9]]], [[1, 0, -1], [0]], [-width], [width], Ts=1)
    assert len(peak.closing.nominal.regions) == 4
    assert not mptbridge.check(peak, [box([-1], [1])], safe_set=box([-1], [1]))


def test_empty_and_flat_regions_are_dropped_and_counted():
    noisy = np.r_[1e6 * SQUARE, SQUARE, [[0, 0, 0], [0, 0, -1e-17], [1, 0, np.inf]]]
    others = [box([5, 0], [5, 1]), box([3, 3], [2, 2]), np.r_[SQUARE, [[0, 0, -1]]], np.zeros((0, 3))]
    result = mptbridge.verify(linear(-np.eye(2), [noisy, *others]))
    assert (result.regions, result.dropped_regions) == (5, 4)
    assert result.volume == pytest.approx(4, rel=1e-4)


def test_unbounded_regions_are_named_and_bounds_mend_them():
    system = linear(-np.eye(2), [box([-1, -1], [0, 1]), box([0, -1], [np.inf, 1])])
    with pytest.raises(InputError, match=r"unbounded in region 2\..*--lower and --upper"):
        mptbridge.verify(system)
    assert mptbridge.verify(system, upper=[3, np.inf]).volume == pytest.approx(8, rel=1e-4)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: ClosedLoop([SQUARE] * 2, [SPIRAL, SPIRAL * np.nan], np.zeros((2, 2)), Ts=0),
            "Acl.*region 2",
        ),
        (lambda: ClosedLoop([SQUARE], SPIRAL * 1j, [0, 0], Ts=0), "Acl has complex"),
        (lambda: ClosedLoop([SQUARE], np.eye(3), [0, 0], Ts=0), "Acl is 3 x 3"),
        (lambda: ClosedLoop([SQUARE, box([0], [1])], SPIRAL, [0, 0], Ts=0), "another dimension in region 2"),
        (lambda: ClosedLoop([], SPIRAL, [0, 0], Ts=0), "no regions"),
        (lambda: ClosedLoop([SQUARE], SPIRAL, [0, 0], Ts=-1), "Ts is -1"),
        (lambda: linear(np.eye(13)), "13 states"),
        (lambda: Network([np.eye(2)], [[0, 0]], [0, 1], [1, 1], Ts=0), "not below ub in state 2"),
        (lambda: mptbridge.verify("file.mat"), "str is not a system"),
        (lambda: mptbridge.verify(linear(SPIRAL), time="discrete"), "Ts = 0"),
        (lambda: mptbridge.verify(linear(SPIRAL), time="sampled"), "'continuous' or 'discrete'"),
        (lambda: mptbridge.verify(linear(SPIRAL), alpha=-1), "alpha is -1"),
        (lambda: mptbridge.verify(linear(SPIRAL), time_limit=float("nan")), "positive number"),
        (lambda: mptbridge.verify(linear(SPIRAL), lower=[0, 0, 0]), "each of the 2 states"),
        (lambda: mptbridge.verify(linear(SPIRAL), lower=2), "No region has an interior"),
        (lambda: mptbridge.verify(linear(SPIRAL), safe_set=box([0], [1])), "safe set has 1 states"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(InputError, match=message):
        build()
