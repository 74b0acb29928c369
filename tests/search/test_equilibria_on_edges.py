"""The discrete-time search where equilibria lie on the edge of the domain, or lines of them cross it."""

import numpy as np
import pytest
from sampled_loops import box

from mptbridge import ClosedLoop, check, verify


def test_a_convex_set_passes_through_an_inner_corner_of_the_domain():
    quadrants = [box([-1, -1], [0, 0]), box([0, -1], [1, 0]), box([0, 0], [1, 1])]
    loop = ClosedLoop(quadrants, [0.5 * np.eye(2)] * 3, np.zeros((3, 2)), Ts=1)
    assert verify(loop, convex=True).domain_share > 0.66


@pytest.mark.parametrize(("gain", "lowest"), [(0.3, 0), (0, -0.2)], ids=["input at rest", "free position"])
@pytest.mark.parametrize("lags", [[[0.6]], [[0.5, 0.3], [0, 0.4]], [[0.6, 0.4], [-0.4, 0.6]]])
def test_a_line_of_equilibria_crosses_a_bound(lags, gain, lowest):
    """The position x1 is at rest anywhere if the input is on its limit of 0, or does not depend on it."""
    n = len(lags) + 1
    A, B, K = np.eye(n), np.eye(n)[-1], np.r_[-gain, np.full(n - 1, -0.2)]
    A[0, 1], A[1:, 1:] = 0.3, lags
    walls = [[np.r_[K, 0.2], np.r_[-K, -lowest]], [np.r_[-K, -0.2]], [np.r_[K, lowest]]]
    regions = [np.r_[box(np.full(n, -1.1), np.full(n, 1.7)), H] for H in walls]
    loop = ClosedLoop(regions, [A + np.outer(B, K), A, A], np.outer([0, 0.2, lowest], B), Ts=1)
    result = verify(loop, initial=[[1.5, 1.7]] + [[0, 0]] * (n - 1))
    assert result.initial_safe and check(result)
    assert result.overshoot < 1e-9
