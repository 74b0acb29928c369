"""Simulation, against closed forms and a general integrator."""

import numpy as np
import pytest
from pytest import approx
from saved_objects import box
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import mptbridge
from mptbridge import ClosedLoop, Controller, InputError, simulate
from mptbridge.bridge.paths import examples_folder
from mptbridge.cli import main

ZERO, SPIRAL = np.zeros((2, 2)), np.array([[-0.1, 1], [-1, -0.1]])
SQUARE = box([-2, -2], [2, 2])
HALVES = [box([-2, 0], [2, 2]), box([-2, -2], [2, 0])]
SIGNS = np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]])
QUADRANTS = [box(np.minimum(0, 2 * sign), np.maximum(0, 2 * sign)) for sign in SIGNS]
DOUBLING = ClosedLoop([box(-10, 10)], [2], [0], Ts=0.1)


@pytest.mark.parametrize("units", [[1, 1], [1e5, 1e-5]])
def test_a_linear_flow_is_exact_across_regions_in_any_units(units):
    regions = [H / [*units, 1] for H in QUADRANTS]
    loop = ClosedLoop(
        regions, [SPIRAL * np.outer(units, np.reciprocal(units, dtype=float))] * 4, np.zeros((4, 2)), Ts=0
    )
    path = simulate(loop, np.multiply(units, [1, 0.5]), duration=20)
    assert (path.outcome, path.leaves_at, path.t[0], path.t[-1]) == ("stays", None, 0, 20)
    assert path.x / units == approx(expm(SPIRAL * path.t[:, None, None]) @ [1, 0.5], abs=1e-10)


def test_a_network_agrees_with_a_general_integrator():
    network = mptbridge.load(examples_folder() / "pendulum.mat")
    (W0, W1), (b0, b1) = network.weights, network.biases
    for path in simulate(network, [[-1, 3], [2, -2.5], [2, 2.5]], duration=6):
        exact = solve_ivp(
            lambda _, x: W1 @ np.maximum(W0 @ x + b0, 0) + b1,
            path.t[[0, -1]],
            path.x[0],
            t_eval=path.t,
            rtol=1e-11,
            atol=1e-12,
        )
        assert path.x == approx(exact.y.T, abs=1e-7)


def test_the_time_of_leaving_is_located():
    path = simulate(ClosedLoop([box(-1, 1)], [1], [0], Ts=0), 0.1)
    assert path.leaves_at == approx(np.log(10), abs=1e-6)
    assert path.x[-1] == approx([1], abs=1e-6)


def test_grazing_the_boundary_between_two_samples_counts_as_leaving():
    circle = ClosedLoop([box([-3, -3], [1 - 2e-6, 3])], [[[0, 1], [-1, 0]]], [[0, 0]], Ts=0)
    assert simulate(circle, [0, 1], duration=3).leaves_at == approx(np.arcsin(1 - 2e-6), abs=1e-3)


def test_a_sliding_mode_follows_filippov_out_of_the_domain():
    path = simulate(ClosedLoop(HALVES, [ZERO, ZERO], [[1, -1], [2, 3]], Ts=0), [-2, 1])
    assert path.leaves_at == approx(1 + 3 / 1.25, abs=1e-5)
    assert path.x[path.t > 1, 1] == approx(0, abs=1e-6)


def test_a_slide_ends_where_one_law_turns_away():
    loop = ClosedLoop(HALVES, [[[0, 0], [1, 0]], ZERO], [[1, 0], [1, 1]], Ts=0)
    assert simulate(loop, [-1.5, -0.2], duration=2.5).x[-1] == approx([1, 0.5], abs=1e-5)


def test_a_slide_carries_on_into_other_regions():
    loop = ClosedLoop(QUADRANTS, [ZERO] * 4, [[2, -1], [1, -1], [1, 1], [2, 1]], Ts=0)
    assert simulate(loop, [-1, 0.5]).leaves_at == approx(2, abs=1e-5)


@pytest.mark.parametrize("twisting", [False, True])
def test_endless_switching_ends_at_the_corner(twisting):
    A = [[0, 1], [0, 0]] if twisting else ZERO
    a = -SIGNS @ [[0, 2], [0, 1]] if twisting else -SIGNS
    path = simulate(ClosedLoop(QUADRANTS, [A] * 4, a, Ts=0), [1, 0.3], duration=1000)
    assert path.t[-1] == 1000
    assert path.x[-1] == approx([0, 0], abs=1e-6)


def test_a_slide_runs_along_the_line_where_two_walls_meet():
    columns = [box([*np.minimum(0, sign), -1], [*np.maximum(0, sign), 1]) for sign in SIGNS]
    loop = ClosedLoop(columns, np.zeros((4, 3, 3)), np.c_[-SIGNS, np.ones(4)], Ts=0)
    path = simulate(loop, [0.5, 0.2, -1])
    assert (path.leaves_at, *path.x[-1]) == approx([2, 0, 0, 1], abs=1e-5)


def test_a_slide_follows_a_curved_tie_in_cost():
    turn, costs = np.array([[0, -1], [1, 0]]), ([np.eye(2), ZERO], ZERO, [0, 1])
    loop = ClosedLoop([SQUARE] * 2, [turn + np.eye(2), turn - np.eye(2)], ZERO, Ts=0, costs=costs)
    assert simulate(loop, [0.5, 0], duration=5).x[-1] == approx([np.cos(5), np.sin(5)], abs=1e-5)


def test_a_thin_cheaper_region_is_not_stepped_over():
    loop = ClosedLoop([box(0, 2), box(1, 1.001)], [0, 0], [1, 0.01], Ts=0, costs=([0, 0], [0, 0], [1, 0]))
    assert simulate(loop, 0).leaves_at == approx(1.999 + 0.1, abs=1e-4)


def test_the_cheapest_region_acts_in_discrete_time():
    regions = [box(-4, 4), box(0, 4)]
    loop = ClosedLoop(regions, [0.5, 1], [0, -1], Ts=1, costs=([0, 1], [0, 0], [4, 0]))
    assert simulate(loop, 3, steps=4).x[:, 0] == approx([3, 1.5, 0.5, -0.5, -0.25])
    with pytest.raises(InputError, match="regions 1, 2 overlap"):
        simulate(ClosedLoop(regions, [0.5, 1], [0, -1], Ts=1), 3)


def test_many_states_give_a_list_and_bounds_cut_the_domain():
    paths = simulate(DOUBLING, [1, 0, 11], steps=30)
    assert [path.leaves_at for path in paths] == [approx(0.4), None, 0]
    assert [len(path.t) for path in paths] == [5, 31, 1]
    assert simulate(DOUBLING, [1], upper=3).x.tolist() == [approx([1]), approx([2]), approx([4])]


@pytest.mark.parametrize("Ts", [0, 1])
def test_regions_need_no_bounds(Ts):
    loop = ClosedLoop([[[1, 0]], [[-1, 0]]], [2, Ts - 0.5], [0, 0], Ts=Ts)
    settling, growing = simulate(loop, [1e9, -1e9])
    assert (settling.outcome, growing.outcome, growing.leaves_at) == ("stays", "diverges", None)
    assert settling.x[-1] == approx(0, abs=1e6)


@pytest.mark.parametrize("rate", [1e-4, 1e4])
def test_the_default_duration_follows_the_slowest_mode(rate):
    path = simulate(ClosedLoop([SQUARE], [np.diag([-rate, -1000 * rate])], [[0, 0]], Ts=0), [1, 1])
    assert 5 < path.t[-1] * rate < 20
    assert path.x[-1] == approx([0, 0], abs=1e-3)


def test_a_result_brings_its_problem_and_its_leaving_state_leaves():
    result = mptbridge.verify(ClosedLoop([SQUARE], [[[0.7, 0.6], [-0.6, 0.7]]], [[0, 0]], Ts=1), upper=1.5)
    assert simulate(result, result.leaving_state).leaves_at == result.leaving_step
    with pytest.raises(InputError, match="A result fixes"):
        simulate(result, [0, 0], time="continuous")


def test_the_conversion_is_that_of_verify():
    controller = Controller([box(-1, 1)], [0], [0], 0.5, 1, Ts=1)
    assert simulate(controller, 1, time="continuous", duration=1).x[-1] == approx(0.5)
    assert simulate(controller, 1, conversion="euler", duration=1).x[-1] == approx(np.exp(-0.5))


@pytest.mark.parametrize(
    ("x0", "options", "words"),
    [
        ([[1, 2]], {}, "shape"),
        (np.nan, {}, "NaN"),
        (1, {"duration": -1}, "positive"),
        (1, {"duration": 0.01}, "0.1 steps"),
        (1, {"steps": 1.5}, "whole number"),
        (1, {"steps": 1, "duration": 1}, "Both"),
        (1, {"steps": 1, "time": "continuous"}, "no steps"),
        (1, {"lower": 20}, "No region has an interior"),
    ],
)
def test_bad_calls_are_refused(x0, options, words):
    with pytest.raises(InputError, match=words):
        simulate(DOUBLING, x0, **options)


def test_the_command_prints_csv_and_says_when_each_state_leaves(tmp_path, capsys):
    mptbridge.save(file := tmp_path / "loop.mat", DOUBLING)
    words = ["simulate", str(file), "--from", "-3", "--from", "1", "--steps", "2", "--lower", "-7"]
    assert main(words) == 0
    table, report = capsys.readouterr()
    assert table.splitlines()[0] == "trajectory,t,x1"
    rows = np.loadtxt(table.splitlines()[1:], delimiter=",")
    assert rows == approx(np.c_[[1, 1, 1, 2, 2, 2], [0, 0.1, 0.2] * 2, [-3, -6, -12, 1, 2, 4]])
    assert "From [-3]: leaves the domain at step 2" in report
    assert "From [1]: stays" in report
    assert main([*words, "-o", str(tmp_path / "out.csv")]) == 0
    assert ((tmp_path / "out.csv").read_text(), capsys.readouterr().out) == (table, report)


def test_the_command_takes_a_result_as_it_is(tmp_path, capsys):
    mptbridge.save(
        file := str(tmp_path / "set.mat"),
        mptbridge.verify(ClosedLoop([box(-9, 9)], [0.5], [0], Ts=1), upper=1),
    )
    assert main(["simulate", file, "--from", "2"]) == 0
    assert "starts outside" in capsys.readouterr().err
    for more, words in [
        (["--var", "c"], "Drop --var"),
        (["-o", file], "also an input"),
        (["--from", "1,2"], "each of"),
    ]:
        assert main(["simulate", file, "--from", "2", *more]) == 2
        assert words in capsys.readouterr().err
