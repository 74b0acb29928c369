"""The discrete-time checker against exact rationals, on planar loops that hold or miss by a hair."""

from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest
from sampled_loops import box, matrix, unit_box

from mptbridge import ClosedLoop
from mptbridge.checker.checker import Checker
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.posing import pose

exact = np.vectorize(Fraction, otypes=[object])


def corners(H):
    H = exact(H)
    for (a, b, e), (c, d, f) in combinations(H, 2):
        if determinant := a * d - b * c:
            x = np.array([e * d - b * f, a * f - e * c]) / determinant
            if (H[:, :2] @ x <= H[:, 2]).all():
                yield x


def distance_beyond(H, x):
    """Exact but for the lengths of the rows."""
    return max(float(row[:2] @ x - row[2]) / np.hypot(*row[:2].astype(float)) for row in exact(H))


def furthest_image(loop, H):
    return max(
        distance_beyond(H, exact(A) @ x + exact(a))
        for region, A, a in zip(loop.regions, loop.A, loop.a, strict=True)
        for x in corners(np.r_[region, H])
    )


def equilibrium(A, a):
    (p, q), (r, s) = exact(np.eye(2)) - exact(A)
    return np.array([[s, -q], [-r, p]]) @ exact(a) / (p * s - q * r)


def in_units(random, regions, A, a, H, *, lopsided):
    """The same problem in other units, and perhaps in one corner of a far larger domain."""
    scale = 10.0 ** random.integers(-3, 4, 2)
    if lopsided:
        wide = box([-1, -1], 10 ** random.uniform(0, 4, 2))
        regions = [np.r_[wide, region[4:]] for region in regions]
    rows = np.r_[1 / scale, 1]
    loop = ClosedLoop([R * rows for R in regions], scale[:, None] * A / scale, scale * a, Ts=1)
    return loop, H * rows, scale


def verdict_on(loop, H):
    problem = pose(loop)
    return Checker(problem, problem.frame).check(Polytopes.of([H], 2))


def polygon(random):
    angles = np.arange(6) * np.pi / 3 + random.uniform(0, 0.6, 6)
    return np.c_[np.cos(angles), np.sin(angles), random.uniform(0.3, 0.6, 6)]


@pytest.mark.parametrize("seed", range(60))
def test_a_set_passes_with_a_hair_to_spare_and_never_by_more_than_it_reports(seed):
    random = np.random.default_rng(seed)
    wall, H = np.r_[random.normal(size=2), random.uniform(-0.2, 0.2)], polygon(random)
    regions = [np.r_[unit_box(2), [sign * wall]] for sign in (1, -1)]
    # A continuous law, scaled until its furthest image lies a hair inside or outside.
    A, kink = matrix(random, 2, 1), random.normal(size=2)
    A, a = np.array([A, A + np.outer(kink, wall[:2])]), np.array([[0, 0], -kink * wall[2]])
    reach = max(
        ((x.astype(float) @ M.T + m) @ H[:, :2].T / H[:, 2]).max()
        for region, M, m in zip(regions, A, a, strict=True)
        for x in corners(np.r_[region, H])
    )
    hair = random.choice([-1, 1]) * 10 ** random.uniform(-12, -5)
    loop, H, scale = in_units(
        random, regions, A * (1 + hair) / reach, a * (1 + hair) / reach, H, lopsided=seed % 2
    )
    verdict, beyond = verdict_on(loop, H), furthest_image(loop, H)
    if verdict:
        assert verdict.guarantee == "all time"
        assert beyond <= verdict.overshoot + 1e-15 * scale.max()
        assert verdict.overshoot < 2e-8 * max(1, scale.max())
    assert verdict or hair > -1e-9


@pytest.mark.parametrize("seed", range(40))
def test_at_fast_sampling_an_equilibrium_just_outside_is_never_passed(seed):
    random = np.random.default_rng(seed)
    H, step, sign = polygon(random), 10 ** random.uniform(-8, -3), (-1) ** seed
    target = sum(x.astype(float) for x in corners(np.r_[H, [-H[0] - [0, 0, -1e-9]]])) / 4
    target = target + (H[0, 2] - H[0, :2] @ target + sign * 10 ** random.uniform(-4, -3)) * H[0, :2]
    A, a = (1 - step) * np.eye(2)[None], step * target[None]
    loop, H, _ = in_units(random, [unit_box(2)], A, a, H, lopsided=seed % 4 > 1)
    beyond, verdict = distance_beyond(H, equilibrium(loop.A[0], loop.a[0])), verdict_on(loop, H)
    assert np.sign(beyond) == sign
    assert not verdict or beyond <= verdict.overshoot
    assert verdict or beyond > 0 or step < 1e-5


@pytest.mark.parametrize("growth", [1e-15, 1e-12, 1e-9, 1e-6])
@pytest.mark.parametrize("width", [1, 1e4])
def test_the_slowest_growth_is_refused(growth, width):
    A, H = np.diag([1 + growth, 0.5]), box([-0.5, -0.5], [0.5, 0.5])
    loop = ClosedLoop([box([-1, -1], [width, width])], [A], [np.zeros(2)], Ts=1)
    assert furthest_image(loop, H) > 0
    assert not verdict_on(loop, H)


def test_a_line_of_equilibria_that_ends_on_the_sets_boundary_passes_only_if_exact():
    regions = [box([-6, 0], [-2, 1]), box([-6, -1], [-2, 0]), box([-2, -1], [0, 1])]
    laws = [[[1, 0.25], [0, 0.5]], [[1, -0.125], [0, 0]], np.zeros((2, 2))]
    H = box([-5, -1], [-1, 1])
    loop = ClosedLoop(regions, laws, [[0, 0], [0, 0], [-3, 0]], Ts=1)
    assert furthest_image(loop, H) == 0
    assert verdict_on(loop, H)
    assert not verdict_on(ClosedLoop(regions, laws, [[-1e-13, 0], [0, 0], [-3, 0]], Ts=1), H)


def coasting(seed, hair=1e-3, creep=0.0, growth=0.0):
    """x+ = x + h v and v+ = r v, with a set that ends in two tips on v = 0.

    Its slanted rows allow for 1 + `hair` times the distance that a state still travels.
    """
    random = np.random.default_rng(seed)
    h, r, (back, ahead) = random.uniform(0.05, 0.2), random.uniform(0.3, 0.8), random.uniform(0.3, 0.9, 2)
    travel = h / (1 - r) * (1 + hair)
    H = np.r_[box([-back, -0.2], [ahead, 0.3]), [[1, travel, ahead], [-1, -travel, back]]]
    scale = 10.0 ** random.integers(-3, 4, 2) * random.uniform(1, 2, 2)
    A, rows = [[1 + growth, h * scale[0] / scale[1]], [0, r]], np.r_[1 / scale, 1]
    domain = box([-1, -1], random.uniform(1, 9, 2))
    return ClosedLoop([domain * rows], [A], [[creep * scale[0], 0]], Ts=1), H * rows


def furthest_rest(loop, H):
    """How far beyond the set a state comes to rest."""
    (_, h), (_, r) = exact(loop.A[0])
    return max(distance_beyond(H, np.array([x + h / (1 - r) * v, 0])) for x, v in corners(H))


@pytest.mark.parametrize("seed", range(8))
def test_a_tip_on_a_line_of_equilibria_passes_only_if_its_cone_is_exactly_invariant(seed):
    hair = 10.0 ** (-seed - 4)
    loop, H = coasting(seed, hair)
    verdict = verdict_on(loop, H)
    assert verdict and furthest_rest(loop, H) <= verdict.overshoot
    loop, H = coasting(seed, -hair / 1000)
    assert furthest_rest(loop, H) > 0
    assert not verdict_on(loop, H)


@pytest.mark.parametrize("fault", [{"creep": 1e-30}, {"creep": -1e-17}, {"growth": 2.0**-52}])
def test_the_slowest_creep_through_a_tip_is_refused(fault):
    assert verdict_on(*coasting(0))
    assert not verdict_on(*coasting(0, **fault))


def test_a_tip_excuses_no_other_law():
    loop, H = coasting(0)
    (domain,), (A,) = loop.regions, loop.A
    tip, fast = H[0, 2] / H[0, 0], H[1] * [1, 1, 0.5]
    regions = [np.r_[domain, [fast]], np.r_[domain, [-fast]]]
    for beyond in (-1e-6, 1e-6):
        thrown = ClosedLoop(regions, [A, 0 * A], [[0, 0], [tip * (1 + beyond), 0]], Ts=1)
        assert bool(verdict_on(thrown, H)) == (beyond < 0)
