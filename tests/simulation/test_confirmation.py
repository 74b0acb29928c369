"""A run convicts only if it leaves in exact or bounded arithmetic, and every run that clearly leaves does."""

from fractions import Fraction

import flows
import numpy as np
import pytest
import sampled_loops
from sampled_loops import box, scalar
from uncertain_loops import linear, random_controller, saturated

from mptbridge import ClosedLoop, simulate
from mptbridge.clock import OutOfTime, time_limit
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.posing import pose
from mptbridge.questions.counterexamples import Runs
from mptbridge.simulation.accurate import Simulator, Trajectory
from mptbridge.simulation.confirmation import confirm

ZERO = np.zeros((2, 2))
SQUARE = box([-2, -2], [2, 2])
HALVES = [box([-2, 0], [2, 2]), box([-2, -2], [2, 0])]
QUADRANTS = [
    box(np.minimum(0, 2 * np.array(s)), np.maximum(0, 2 * np.array(s)))
    for s in [(1, 1), (-1, 1), (-1, -1), (1, -1)]
]


def claimed(start, duration, steps=1, **values):
    """A run that is merely said to leave."""
    recorded = {name: np.tile(value, (steps + 1, 1)) for name, value in values.items()}
    return Trajectory(np.linspace(0, duration, steps + 1), np.tile(start, (steps + 1, 1)), "leaves", recorded)


def turning(angle, growth):
    return growth * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def test_rounding_does_not_push_a_state_off_an_invariant_subspace():
    loop = ClosedLoop([box([-1, -0.1], [1, 0.7])], [np.diag([0.5, 3])], [[0, 0]], Ts=1)
    assert not Runs(pose(loop)).leaving(np.array([[0.5, 0]]))
    assert not confirm(pose(loop), claimed([0.5, 0], 100, 100))
    assert len(confirm(pose(loop), claimed([0.5, 1e-40], 100, 100)).t) == 85


def test_a_state_that_slides_along_a_limit_does_not_break_it():
    loop = scalar((-10, 1, 0, 1), (1, 10, 0, -1), Ts=0)
    assert not confirm(pose(loop, upper=1), claimed([0.5], 0.6))
    assert confirm(pose(loop, upper=0.9999), claimed([0.5], 0.4999))


@pytest.mark.parametrize("Ts", [1, 0])
def test_the_recorded_uncertainty_counts_only_within_its_range(Ts):
    problem = pose(linear(A=Ts - 0.0, Ts=Ts), disturbance=1)  # rests at 2 w, on [-2, 2]
    assert not confirm(problem, claimed([0.0], 30, 30, disturbance=[1.5]))
    wider = pose(linear(A=Ts - 0.0, Ts=Ts), disturbance=1.01)
    assert confirm(wider, claimed([0.0], 30, 30, disturbance=[1.01]))


def test_the_start_lies_exactly_in_its_set():
    problem, past = pose(saturated(), disturbance=0.5), claimed([2.5 + 1e-12], 200, 200, disturbance=[0.5])
    assert confirm(problem, past)
    assert not confirm(problem, past, Polytopes.of([box([0], [2.5])], 1))
    # No pair of floats lies on this line.
    line = Polytopes.of([np.r_[box([0, 0], [1, 1]), [[3, 0, 1], [-3, 0, -1]]]], 2)
    doubling = ClosedLoop([box([-1, -1], [1, 1])], [2 * np.eye(2)], [[0, 0]], Ts=1)
    assert confirm(pose(doubling), simulate(doubling, [1 / 3, 0.1]), line).leaves_at == 2


def test_thousands_of_steps_that_would_wrap_a_box_are_followed():
    loop = ClosedLoop([box([-1, -1], [1, 1])], [turning(0.8, 1.0005)], [[0, 0]], Ts=1)
    run = simulate(loop, [0.3, 0], steps=3000)
    assert run.leaves_at > 2400 and confirm(pose(loop), run).x == pytest.approx(run.x, abs=1e-9)


def test_a_chaotic_run_is_that_of_exact_rationals():
    loop = scalar((0, 0.5, 2.002, 0), (0.5, 1, -2.002, 2.002))
    run, x = confirm(pose(loop), claimed([0.3], 3000, 3000)), Fraction(0.3)
    for state in run.x[:, 0]:
        assert state == float(x)
        x = Fraction(2.002) * min(x, 1 - x)
    assert len(run.t) > 100 and run.x[-1] > 1


@pytest.mark.parametrize(
    ("loop", "start"),
    [
        (flows.linear([[0.01, 1], [-1, 0.01]]), [0.5, 0]),  # many turns
        (flows.linear([[0.1, 0], [1e4, -1e4]]), [0.1, -0.5]),  # stiff
        (ClosedLoop([box([-3, -3], [1 - 2e-6, 3])], [[[0, 1], [-1, 0]]], [[0, 0]], Ts=0), [0, 1]),  # grazing
        (flows.saddles(), [1.9, 2]),
        (ClosedLoop(HALVES, [[[0.05, 0], [1, 0.05]]] * 2, [[-1, 0], [1, 0]], Ts=0), [0.5, 0.1]),  # a relay
        (ClosedLoop(HALVES, [ZERO, ZERO], [[1, -1], [2, 3]], Ts=0), [-1.9, 1]),  # sliding
        (
            ClosedLoop(HALVES, [[[0.03, 0], [0.02, 0]], ZERO], [[1, -1], [1, 1]], Ts=0),
            [-1, 0.2],
        ),  # on a varying jump
        (ClosedLoop(QUADRANTS, [ZERO] * 4, [[2, -1], [1, -1], [1, 1], [2, 1]], Ts=0), [-1, 0.5]),
        (ClosedLoop(HALVES, [[[0, 0], [1, 0]], ZERO], [[1, 0], [1, 1]], Ts=0), [-1.5, -0.2]),  # until it ends
        (
            ClosedLoop(HALVES, [ZERO, [[0.1, 0], [0, 0]]], [[1, 0], [0.5, 1]], Ts=0),
            [-1, -0.5],
        ),  # held at a stop
        (
            ClosedLoop(
                [box([-2, -2], [2, 2])] * 2,
                [ZERO] * 2,
                [[1, -1], [2, 1]],
                Ts=0,
                costs=([ZERO] * 2, [[0, -1], [0, 1]], [0, 0]),
            ),
            [-1, 0.5],
        ),  # on a tie
        (
            ClosedLoop(
                [SQUARE, HALVES[0]], [ZERO] * 2, [[1, 1], [2, -1]], Ts=0, costs=([ZERO] * 2, ZERO, [1, 0])
            ),
            [-1, -0.5],
        ),
        (scalar((0, 2, 0, 1), (1, 1.001, 0, 0.01), costs=[(0, 0, 1), (0, 0, 0)], Ts=0), [0.1]),
    ],
)
def test_a_flow_that_leaves_is_confirmed(loop, start):
    run = simulate(loop, start, duration=400)
    assert run.outcome == "leaves" and confirm(pose(loop), run)


def test_a_flow_that_stays_is_not_confirmed():
    circle = ClosedLoop([box([-3, -3], [1, 3])], [[[0, 1], [-1, 0]]], [[0, 0]], Ts=0)
    assert not confirm(pose(circle), claimed([0.0, 1], np.pi / 2))
    assert not confirm(pose(flows.linear([[1, 0], [0, -1]])), claimed([0, 0.5], 60))


@pytest.mark.parametrize("Ts", [1, 0])
def test_uncertain_runs_that_leave_are_confirmed(Ts):
    random, confirmed = np.random.default_rng(1), []
    options = {"disturbance": 0.05, "noise": 0.02, "gain_error": 0.1, "input_disturbance": 0.05}
    for seed in range(5):
        system = random_controller(random, Ts=Ts)
        run = simulate(system, random.uniform(-0.5, 0.5, 2), duration=5, seed=seed, **options)
        if run.outcome == "leaves":
            confirmed.append(confirm(pose(system, **options), run))
    assert len(confirmed) > 2 and all(confirmed)


@pytest.mark.parametrize("family", sampled_loops.KINDS)
def test_sampled_runs_are_confirmed_exactly_if_they_leave(family):
    random = np.random.default_rng(2)
    loop = family(random, 2)
    for run in simulate(loop, random.uniform(-1, 1, (6, 2)), steps=15):
        found = confirm(pose(loop), run)
        if run.outcome == "leaves":
            assert found.x == pytest.approx(run.x)
        else:
            assert not found or len(found.t) > len(run.t)


@pytest.mark.parametrize("Ts", [1, 0])
def test_a_run_and_its_confirmation_obey_the_time_limit(Ts):
    problem = pose(linear(A=1.7, Ts=Ts))
    simulator = Simulator(problem)
    run = simulator.nominal_run(np.ones(1))
    for work in (lambda: simulator.nominal_run(np.ones(1)), lambda: confirm(problem, run)):
        with time_limit(0), pytest.raises(OutOfTime):
            work()


def test_flows_that_cannot_be_confirmed_use_up_the_work():
    problem = pose(ClosedLoop([box([-1, -1], [1, 1])], [[[0, 1], [-1, 0]]], [[0, 0]], Ts=0))
    runs, corner = Runs(problem, work=0.5), np.array([[0.9, 0.9]])
    assert runs.leaving(corner)
    assert not runs.confirmed(claimed([0, 0.5], 1e4), None)
    assert not runs.leaving(corner) and Runs(problem).leaving(corner)
