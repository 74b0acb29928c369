from itertools import product

import numpy as np
import pytest
from flows import (
    EXAMPLES,
    SPIRAL,
    assert_no_escape,
    box,
    brick_wall,
    limit_cycle,
    linear,
    random_network,
    saddles,
    stop_at,
    two_wells,
)
from scipy.linalg import block_diag

import mptbridge
from mptbridge import ClosedLoop, Network, clock, verify
from mptbridge.checker.checker import Checker
from mptbridge.model.posing import pose
from mptbridge.search.barrier.growth import grown_barriers
from mptbridge.search.exploration import explore
from mptbridge.search.modes import Modes


@pytest.mark.parametrize(
    ("system", "reach"),
    [
        (mptbridge.load(EXAMPLES / "pendulum.mat"), 3),
        (saddles(), 3),
        (two_wells(), 3),
        (limit_cycle(), 4),
        (linear(SPIRAL, brick_wall(2), a=[0.2, 0.1]), 1),
    ],
    ids=["pendulum", "saddles", "two wells", "limit cycle", "off the origin"],
)
def test_planar_sets_are_nearly_maximal(system, reach):
    result = verify(system)
    assert result.estimated_coverage > 0.98
    assert "Simulated estimate" in str(result)
    assert_no_escape(system, result, reach)


def test_a_convex_set_is_one_polytope_and_says_what_it_does_not_certify():
    result = verify(mptbridge.load(EXAMPLES / "mpc2d.mat"), time="continuous")
    assert (len(result.polytopes), result.conversion) == (1, "zoh")
    assert result.domain_share > 0.99
    assert "does not certify the sampled loop" in str(result)


def test_a_convex_set_on_request():
    result = verify(saddles(), convex=True)
    assert len(result.polytopes) == 1 < len(verify(saddles()).polytopes)
    assert result.estimated_coverage > 0.5
    assert_no_escape(saddles(), result, 3)


def test_an_unstable_limit_cycle_bounds_the_set():
    inner = box([-1, -4], [1, 4])
    A = -np.array([[[-1.5, 1], [-1, 0]]] * 2 + [[[1.5, 1], [-1, 0]]])
    system = ClosedLoop(
        [box([-4, -4], [-1, 4]), box([1, -4], [4, 4]), inner], A, [[3, 0], [-3, 0], [0, 0]], Ts=0
    )
    result = verify(system)
    assert result.estimated_coverage > 0.97
    assert_no_escape(system, result, 4)


def test_intervals():
    """Stable points at -2 and 2, and beyond 3 the flow leaves."""
    regions = [box([low], [high]) for low, high in [(-3, -1), (-1, 1), (1, 2.5), (2.5, 4)]]
    result = verify(ClosedLoop(regions, [-1, 1, -1, 1], [-2, 0, 2, -3], Ts=0))
    assert result.volume == pytest.approx(6, rel=1e-4)
    assert result.contains([-2.99, 2.99, 3.01]).tolist() == [True, True, False]


def test_two_attractors_in_separate_parts_of_a_space():
    regions = [box([-3, -1, -1], [-1, 1, 1]), box([1, -1, -1], [3, 1, 1])]
    system = ClosedLoop(regions, [-np.eye(3)] * 2, [[-2, 0, 0], [2, 0, 0]], Ts=0)
    assert verify(system).domain_share == pytest.approx(1, abs=1e-4)
    assert verify(system, convex=True).domain_share == pytest.approx(0.5, abs=1e-4)


@pytest.mark.parametrize("A", [[[-1, 2], [0, 0]], [[0, 1, 0], [-2, -1.5, 2], [0, 0, 0]]])
def test_tracking_has_a_line_of_equilibria(A):
    result = verify(linear(A))
    assert result.estimated_coverage > 0.9
    assert_no_escape(linear(A), result, 1)


def test_a_union_follows_a_non_convex_set_in_space():
    pendulum = mptbridge.load(EXAMPLES / "pendulum.mat")
    (W0, W1), (b0, b1) = pendulum.weights, pendulum.biases
    weights = [block_diag(W0, 1), block_diag(W1, -1)]
    system = Network(weights, [np.r_[b0, 2], np.r_[b1, 2]], [-np.pi, -np.pi, -1], [np.pi, np.pi, 1], Ts=0)
    result = verify(system)
    assert result.estimated_coverage > 0.1 + verify(system, convex=True).estimated_coverage
    # The pieces overlap, and the volume must not count that twice.
    x = np.random.default_rng(0).uniform(system.lb, system.ub, (40_000, 3))
    assert result.domain_share == pytest.approx(result.contains(x).mean(), abs=0.008)
    assert_no_escape(system, result, 3)


def test_a_stable_sliding_mode_in_space():
    halves = [box([-1] * 3, [0, 1, 1]), box([0, -1, -1], [1] * 3)]
    A = np.array([[0, 0, 0], [0, -0.5, 1], [0, -1, -0.5]])
    assert verify(ClosedLoop(halves, [A, A], [[1, 0, 0], [-1, 0, 0]], Ts=0)).estimated_coverage > 0.9


def test_a_mesh_fills_a_notched_box_in_space_where_convex_sets_hold_little():
    random, edges = np.random.default_rng(2), np.array([-1, -0.4, 0.4, 1])
    cells = [np.array(c) for c in product(range(3), repeat=3) if c.count(1) >= 2 or random.random() > 0.5]
    A = -np.diag(random.uniform(0.5, 1.5, 3)) + 0.25 * random.normal(size=(3, 3))
    system = linear(A, [box(edges[c], edges[c + 1]) for c in cells])
    result = verify(system, progress=stop_at(0.4))
    assert result.estimated_coverage > 0.5 > 2 * verify(system, convex=True).estimated_coverage
    assert_no_escape(system, result, 1)


def test_growth_enlarges_the_first_barrier_and_keeps_it_valid():
    problem = pose(linear(SPIRAL))
    exploration = explore(problem)
    proposals = list(grown_barriers(exploration, Modes.of(exploration), "highs"))
    assert proposals[-1].volume > max(1.1 * proposals[0].volume, 0.95 * verify(linear(SPIRAL)).volume)
    checker = Checker(problem, problem.frame)
    assert all(checker.check(proposal.pieces(), proposal.barriers) for proposal in proposals)


@pytest.mark.parametrize(
    ("A", "a", "seen"),
    [
        (SPIRAL + 0.5 * np.eye(2), [0, 0], "nothing seems safe"),
        (np.diag([0, -1, -1]), [0.1, 0, 0], "nothing seems safe"),
        ([[0, 1], [-1, 0]], [0, 0], "stay and keep moving"),
    ],
)
def test_without_a_set_it_says_what_it_saw(A, a, seen):
    result = verify(linear(A, a=a), time_limit=1)
    assert not result.certified
    assert seen in result.reason


@pytest.mark.parametrize(
    ("ending", "stop"),
    [
        (KeyboardInterrupt, "interrupted"),
        (clock.OutOfTime, "time limit"),
        (MemoryError, "memory limit"),
        (np.linalg.LinAlgError, "numerical limit"),
    ],
)
def test_the_best_set_so_far_survives_an_early_end(ending, stop):
    rounds = []

    def end_in_the_second_round(progress):
        rounds.append(progress.phase)
        if rounds.count("tracing trajectories") == 2 and progress.phase != "checking":
            rounds.append("tracing trajectories")
            raise ending

    early = verify(saddles(), progress=end_in_the_second_round)
    assert early.stop == stop and stop in str(early)
    assert 0 < early.volume < verify(saddles()).volume
    assert mptbridge.check(early)


def test_the_time_limit_holds_before_the_search_starts():
    result = verify(saddles(), time_limit=1e-9)
    assert (result.certified, result.stop) == (False, "time limit")


def test_tighter_safe_sets():
    result = verify(linear(SPIRAL), upper=[0.5, np.inf], safe_set=([[-1, -1]], [0.4]))
    x = np.random.default_rng(0).uniform(-1, 1, (5000, 2))
    x = x[result.contains(x)]
    assert x[:, 0].max() <= 0.5 and x.sum(axis=1).min() >= -0.4
    assert result.estimated_coverage > 0.98


@pytest.mark.parametrize("n", [1, 2, 3])
@pytest.mark.parametrize("seed", range(3))
def test_random_systems_are_sound_repeatable_and_free_of_units(n, seed):
    random = np.random.default_rng([n, seed])
    system = random_network(random, n)
    result = verify(system)
    assert_no_escape(system, result, 1)
    np.testing.assert_array_equal(verify(system)._certificate.pieces.H, result._certificate.pieces.H)

    scale, shift, pace = 10 ** random.uniform(-4, 4, n), random.normal(0, 5, n), 10 ** random.uniform(-3, 3)
    (W0, W1), (b0, b1) = system.weights, system.biases
    weights, biases = [W0 / scale, pace * scale[:, None] * W1], [b0 - W0 @ shift, pace * scale * b1]
    other = verify(Network(weights, biases, scale * (shift - 1), scale * (shift + 1), Ts=0))
    assert other.domain_share == pytest.approx(result.domain_share, abs=0.01)
    assert other.volume == pytest.approx(other.domain_share * (2 * scale).prod())
