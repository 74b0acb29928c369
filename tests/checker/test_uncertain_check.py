"""The discrete-time checker on uncertain loops, with sets written by hand."""

import pytest
from sampled_loops import box, scalar

from mptbridge import Controller
from mptbridge.checker.checker import Checker
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.posing import pose

# x+ = 1.2 x + u with u = -x, saturated at 1.
SATURATED = Controller(
    [box([-6], [-1]), box([-1], [1]), box([1], [6])],
    [[[0]], [[-1]], [[0]]],
    [[1], [0], [-1]],
    [[1.2]],
    [[1]],
    Ts=1,
)


def check(system, *intervals, **options):
    problem = pose(system, **options)
    pieces = Polytopes.of([box([low], [high]) for low, high in intervals], 1)
    return Checker(problem, problem.frame).check(pieces)


@pytest.mark.parametrize(
    ("options", "largest"),
    [
        ({"disturbance": 0.5}, 2.5),
        ({"input_disturbance": 0.2}, 4),
        ({"gain_error": 0.3}, 3.5),
        ({"plants": [([[1.1]], [[1]]), ([[1.25]], [[0.9]])]}, 3.6),
        ({"disturbance": 0.2, "gain_error": 0.3, "noise": 0.1}, 2.5),
    ],
)
def test_the_robust_set_passes_and_neither_the_nominal_nor_a_slightly_larger_one(options, largest):
    assert check(SATURATED, (-4.999, 4.999))
    assert not check(SATURATED, (-4.999, 4.999), **options)
    assert check(SATURATED, (-largest + 1e-6, largest - 1e-6), **options)
    assert not check(SATURATED, (-largest + 1e-6, largest + 1e-6), **options)


def test_every_measurement_must_lie_in_a_region():
    linear = Controller([box([-2], [2])], [[[-0.5]]], [[0]], [[1.2]], [[1]], Ts=1)
    assert check(linear, (-1.8, 1.8), noise=0.2)
    assert "outside the domain" in check(linear, (-1.8, 1.8 + 1e-6), noise=0.2).reason


def test_an_input_limit_sees_the_noise_and_a_state_limit_does_not():
    linear = Controller([box([-2], [2])], [[[-0.5]]], [[0]], [[1.2]], [[1]], Ts=1)
    assert check(linear, (-1, 1), noise=0.2, lower=-1, upper=1)
    assert check(linear, (-0.8, 0.8), noise=0.2, input_limits=0.5)
    assert "breaks a limit" in check(linear, (-0.8, 0.81), noise=0.2, input_limits=0.5).reason


def test_a_union_must_hold_the_images_between_the_extreme_pushes():
    loop = scalar((-3, 3, 0, 0))
    assert check(loop, (-1.1, 0), (0, 1.1), disturbance=[(0.1, 1)])
    assert not check(loop, (-1.1, -0.1), (0.1, 1.1), disturbance=1)


def test_a_union_must_hold_the_images_between_the_extreme_plants():
    system = Controller([box([-3], [3])], [[[0]]], [[1]], [[0]], [[1]], Ts=1)
    plants = [([[0]], [[1]]), ([[0]], [[2]])]
    assert check(system, (0.9, 2.1), plants=plants)
    assert not check(system, (0.9, 1.1), (1.9, 2.1), plants=plants)


@pytest.mark.parametrize(
    "options", [{"gain_error": [(-0.6 - 1e-8, -0.6 - 1e-8)]}, {"plants": [([[1.5 + 1e-8]], [[1]])]}]
)
def test_a_single_plant_that_creeps_is_not_taken_for_the_nominal_one(options):
    linear = Controller([box([-2], [2])], [[[-0.5]]], [[0]], [[1.2]], [[1]], Ts=1)
    assert check(linear, (-1, 1))
    assert not check(linear, (-1, 1), **options)
