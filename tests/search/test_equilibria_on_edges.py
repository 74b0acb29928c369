"""The discrete-time search where equilibria lie on the edge of the domain, or lines of them cross it."""

import numpy as np
from sampled_loops import box

from mptbridge import ClosedLoop, verify


def test_a_convex_set_passes_through_an_inner_corner_of_the_domain():
    quadrants = [box([-1, -1], [0, 0]), box([0, -1], [1, 0]), box([0, 0], [1, 1])]
    loop = ClosedLoop(quadrants, [0.5 * np.eye(2)] * 3, np.zeros((3, 2)), Ts=1)
    assert verify(loop, convex=True).domain_share > 0.66
