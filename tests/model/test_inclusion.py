"""The inclusion is the loop as it runs: compared with a step that is written out by hand."""

from itertools import product

import numpy as np
import pytest
from sampled_loops import box, scalar
from uncertain_loops import incremental, laid_out, linear, random_controller, saturated, with_uncertainty

from mptbridge import Controller, InputError
from mptbridge.model.frame import Frame
from mptbridge.model.posing import pose


def reach(inclusion, region, x, v, direction):
    """The support of the set of next states."""
    images = inclusion.A[region] @ x + inclusion.a[region] + inclusion.N[region] @ v
    vertices = np.arange(inclusion.vertices)
    return (
        images @ direction + inclusion.support(np.tile(direction, (len(vertices), 1)), region, vertices)
    ).max()


@pytest.mark.parametrize("delay", [0, 1, 2])
def test_the_inclusion_is_the_hull_of_all_steps(delay):
    random = np.random.default_rng(delay)
    system, E = random_controller(random), random.normal(size=(2, 3))
    plants = [(random.normal(size=(2, 2)), random.normal(size=(2, 2))) for _ in range(3)]
    w, d, k = [(-1, 2), (0.5, 0.5), (0, 1)], [(0, 0.3), (-0.2, 0.1)], [(-0.1, 0.1), (0, 0.4)]
    options = {"disturbance": w, "disturbance_matrix": E, "input_disturbance": d, "gain_error": k}
    problem = pose(system, plants=plants, noise=0.1, delay=delay, **options)
    n = 2 + 2 * delay
    frame = Frame(random.normal(size=n), random.uniform(0.5, 2, n))
    assert problem.inclusion.vertices == 12 and problem.inclusion.noise[2:].sum() == 0
    for region in (0, 1, 0, 1):
        state, direction = random.normal(size=(2, n))
        x, v = state[:2], np.r_[random.uniform(-0.1, 0.1, 2), np.zeros(n - 2)]
        queue = np.r_[state[2:], system.F[region] @ (x + v[:2]) + system.g[region]]
        steps = [
            np.r_[A @ x + B @ ((1 + np.array(gain)) * queue[:2] + push) + system.f + E @ load, queue[2:]]
            for (A, B), load, push, gain in product(plants, product(*w), product(*d), product(*k))
        ]
        assert reach(problem.inclusion, region, state, v, direction) == pytest.approx(max(steps @ direction))
        scaled = reach(
            problem.inclusion.in_frame(frame), region, frame.points_in(state), v / frame.scale, direction
        )
        assert scaled == pytest.approx(max(frame.points_in(np.array(steps)) @ direction))


def test_a_nominal_problem_has_its_own_loop_as_inclusion():
    problem = pose(saturated(), disturbance=0, noise=0, gain_error=0)
    assert problem.inclusion.nominal and problem.uncertainty_names == [] and problem.limits.on_noise is None
    assert np.array_equal(problem.inclusion.A[:, 0], problem.closed_loop.A)


@pytest.mark.parametrize("delay", [0, 1])
def test_errors_in_the_plant_leave_the_controllers_own_states_alone(delay):
    options = {"disturbance": "0.1:0.1", "input_disturbance": "0.3:0.3", "gain_error": "0.5:0.5"}
    inclusion = pose(incremental(), plants=[(0.8, 3)], delay=delay, noise=0.1, **options).inclusion
    state = np.array([0.5, 0.2, -0.4, 0.7])[: 3 + delay]
    u = 0.2 - 0.2 * 0.5 - 0.7 * 0.2 - 0.25 * 0.4
    expected = [0.8 * 0.5 + 3 * (1.5 * (0.7 if delay else u) + 0.3) + 0.1, u, -0.4, u][: 3 + delay]
    assert [reach(inclusion, 0, state, 0 * state, axis) for axis in np.eye(3 + delay)] == pytest.approx(
        expected
    )
    assert inclusion.noise[:, 1].tolist() == [0.1, 0, 0, 0][: 3 + delay]


@pytest.mark.parametrize(("conversion", "B"), [("euler", 2), ("zoh", 2 * np.log(1.2) / 0.2)])
def test_continuous_time_uses_the_converted_plant(conversion, B):
    problem = pose(linear(Ts=0.5), conversion=conversion, input_disturbance=1, disturbance=0.25, noise=0.1)
    assert problem.inclusion.support(np.ones((1, 1)), 0, np.zeros(1, int)) == pytest.approx(B + 0.25)
    assert problem.inclusion.N.item() == pytest.approx(-0.5 * B)
    assert problem.inclusion.A.item() == pytest.approx(problem.closed_loop.A.item())


def test_noise_enters_only_the_limits_that_go_through_the_law():
    problem = pose(saturated(), upper=3, input_limits="-inf:1", noise=0.1)
    assert problem.limits.names == ("x1 <= 3", "u1 <= 1")
    assert problem.limits.on_noise[..., 0].tolist() == [[0, 0], [0, -1], [0, 0]]


def test_a_law_that_rides_a_mixed_limit_passes_it_by_the_noise():
    system = laid_out(linear(gain=-1), limit_H=[[1, 1, 0]], limit_names=["y1 <= 0"])
    problem = pose(system, noise=0.1)
    assert problem.limits.polytopes[0].tolist() == [[0, 0]] and problem.limits.on_noise.item() == -1


def test_waiting_inputs_have_the_range_of_the_law_and_some_room():
    problem = pose(linear(), delay=2, upper=1)
    assert problem.delay.ends == pytest.approx(np.array([[-0.5075, 1.0075]]))
    assert problem.system.states == 3 and problem.inclusion.nominal
    assert problem.data_hash == pose(linear()).data_hash
    assert problem.uncertainty_names == [
        "delay of 2 steps (x2 to x3 are the waiting inputs, the next to act first)"
    ]
    assert pose(linear(), delay=1, upper=1, noise=0.2).delay.ends[0, 0] == pytest.approx(-0.608)


def test_scaling_is_about_the_nominal_loop():
    problem = pose(linear(), disturbance="0:1", noise=0.1, gain_error=0.2, plants=[(1, 1), (1.3, 2)], delay=1)
    half = problem.with_uncertainty_scaled(0.5)
    assert half.uncertainty_names == [
        "disturbance 0 to 0.5 on x1",
        "noise +-0.05 on x1",
        "gain error +-10% on u1",
        "any plant in the hull of 2 pairs (A, B)",
        "delay of 1 step (x2 is the waiting input)",
    ]
    assert half.uncertainty.plants.ravel() == pytest.approx([1.1, 1, 1.25, 1.5])
    assert problem.nominal().inclusion.nominal and problem.nominal().system.states == 2


@pytest.mark.parametrize("size", [1e-9, 1, 1e6])
@pytest.mark.parametrize(
    ("rows", "vertices"),
    [
        ([[-1, 0, 0], [0, -1, 0], [1, 1, 1]], [[0, 0], [0, 1], [1, 0]]),
        ([[1, -1, 0], [-1, 1, 0], [1, 0, 2], [-1, 0, -1]], [[1, 1], [2, 2]]),
        ([[1, -1, 0], [-1, 1, 0], [1, 1, 2], [-1, -1, -2]], [[1, 1]]),
        ([[0, 1, 1], [0, -1, -1], [1, 1, 3], [-1, 1, 1]], [[0, 1], [2, 1]]),
    ],
)
def test_a_polytope_of_disturbances_may_be_flat(rows, vertices, size):
    random = np.random.default_rng(0)
    inclusion = pose(random_controller(random), disturbance_set=np.array(rows) * [1, 1, size]).inclusion
    directions = random.normal(size=(50, 2))
    excess = inclusion.support(directions, 0, np.zeros(50, int)) / size - (vertices @ directions.T).max(
        axis=0
    )
    assert excess.min() > -1e-12 and excess.max() < 1e-6


def limited(name, row):
    return laid_out(linear(), limit_H=[row], limit_names=[name])


def remembering(A, B):
    system = Controller([box([-1, -1], [1, 1])], [0, 0], [0], [[0.5, 0], A], [1, B], Ts=1)
    return laid_out(system, plant_states=1)


@pytest.mark.parametrize(
    ("system", "options", "words"),
    [
        (linear(), {"disturbance": [1, 2, 3]}, "3 values, and the system 1 state"),
        (linear(), {"disturbance": "1:0"}, "allows no value"),
        (linear(), {"noise": -1}, "allows no value"),
        (linear(), {"noise": np.nan}, "NaN"),
        (linear(), {"gain_error": "0:inf"}, "unbounded"),
        (linear(), {"input_disturbance": []}, "0 values"),
        (linear(), {"disturbance_set": [[1, 1]]}, "unbounded"),
        (linear(), {"disturbance_set": box([1], [0])}, "empty"),
        (linear(), {"disturbance_set": box([0, 0], [1, 1])}, "dimension 2"),
        (
            linear(),
            {"disturbance_matrix": [[1, 1]], "disturbance_set": [[1, 1, 1], [-1, -1, 1]]},
            "unbounded",
        ),
        (linear(), {"disturbance_matrix": [[1, 1]], "disturbance_set": [[1, 1, 1], [-1, -1, -2]]}, "empty"),
        (linear(), {"disturbance_matrix": 1}, "without the values"),
        (linear(), {"disturbance_matrix": [[1], [1]], "disturbance": 1}, "2 x 1"),
        (linear(), {"plants": [(1, np.nan)]}, "B of plant 1 has NaN"),
        (linear(), {"plants": []}, "list of pairs"),
        (linear(), {"delay": 0.5}, "whole number"),
        (linear(), {"delay": np.inf}, "whole number"),
        (linear(), {"delay": 12}, "13 states"),
        (linear(), {"delay": 1, "time": "continuous"}, "delay cannot be certified in continuous time"),
        (linear(Ts=0), {"delay": 1}, "delay cannot be certified in continuous time"),
        (linear(), {"plants": [(1, 1)], "time": "continuous"}, "vertices of a sampled plant"),
        (scalar((-1, 1, 0.5, 0)), {"noise": 0.1}, "Noise needs the law"),
        (scalar((-1, 1, 0.5, 0)), {"gain_error": 0.1}, "gain-error .* needs the law"),
        (scalar((-1, 1, 0.5, 0)), {"delay": 1}, "delay needs the law"),
        (limited("dx1 <= 1", [0.2, 1, 1]), {"disturbance": 0.1}, "disturbance changes the signal .*dx1"),
        (limited("y1 <= 1", [1, 1, 1]), {"delay": 1}, "delay changes the signal .*y1"),
        (incremental(), {"gain_error": 0.1, "conversion": "zoh"}, "reads its previous input"),
        (remembering([1, 0], 0), {"noise": 0.1}, "one entry for each of its 2 states"),
        (remembering([1, 0], 1), {"gain_error": 0.1}, "feedthrough"),
    ],
)
def test_what_cannot_be_certified_is_refused_by_name(system, options, words):
    with pytest.raises(InputError, match=words):
        pose(system, **options)


@pytest.mark.parametrize("make", [linear, incremental])
def test_the_extended_system_keeps_the_models_uncertainty(make):
    errors = {"input_disturbance": 0.3, "gain_error": 0.1, "plants": [(1, 1), (0.5, 2)]}
    system = with_uncertainty(make(), pose(make(), disturbance=0.1, noise=0.2, **errors).uncertainty)
    delayed = pose(system, delay=1)
    ours, theirs = (
        [i.A, i.N, i.noise, *i.summands] for i in (delayed.inclusion, pose(delayed.system).inclusion)
    )
    assert len(ours) == len(theirs) == 5 and all(map(np.allclose, ours, theirs))
