"""Small controllers for the tests of uncertainty."""

import numpy as np
from sampled_loops import box

from mptbridge import Controller, load
from mptbridge.bridge.native.problem import problem_variables
from mptbridge.model.forms import System


def linear(A=1.2, gain=-0.5, size=2, Ts=1):
    """x+ = A x + u under u = gain x, on [-size, size]."""
    return Controller([box([-size], [size])], [gain], [0], A, 1, Ts=Ts)


def saturated():
    """x+ = 1.2 x + u under u = -x, clipped to [-1, 1], on [-4, 4]."""
    regions = [box([-4], [-1]), box([-1], [1]), box([1], [4])]
    return Controller(regions, [0, -1, 0], [1, 0, -1], 1.2, 1, Ts=1)


def random_controller(random, n=2, m=2, Ts=1):
    """Two regions, with unrelated laws."""
    halves = [box(-np.ones(n), np.r_[0, np.ones(n - 1)]), box(np.r_[0, -np.ones(n - 1)], np.ones(n))]
    shapes = (2, m, n), (2, m), (n, n), (n, m), (n,)
    return Controller(halves, *(random.normal(size=shape) for shape in shapes), Ts=Ts)


def incremental():
    """x+ = 0.9 x + 2 u on the state [x; previous u; reference], where the law gives the change of u."""
    A, B = [[0.9, 2, 0], [0, 1, 0], [0, 0, 1]], [2, 1, 0]
    return laid_out(
        Controller([box([-1] * 3, [1] * 3)], [-0.2, -0.7, 0.25], [0], A, B, Ts=1), previous_input=2
    )


def laid_out(system, **variables):
    """The system as a problem file with these further variables gives it."""
    return load(problem_variables(system) | variables)


def with_uncertainty(system, uncertainty):
    return System.of(system.loop.with_uncertainty(uncertainty), system.origin)
