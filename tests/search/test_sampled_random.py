"""On seeded random loops, an independent simulation refutes no certified set and finds little that it misses."""

import numpy as np
import pytest
from sampled_loops import (
    KINDS,
    close_loop,
    competing,
    curved,
    holed,
    judged,
    jumping,
    saturated,
    singular,
    spiral,
    stored,
    tracking,
)

import mptbridge

CASES = [(kind, n, seed) for kind in KINDS for n, seed in ((1, 0), (2, 0), (2, 3))]
CASES += [(kind, 3, 1) for kind in (jumping, singular, holed, saturated, competing)]
CASES += [(kind, 4, 0) for kind in (saturated, tracking, spiral)]
CASES += [(stored, 4, 8)]  # leaves slivers between rows that should coincide


@pytest.mark.parametrize(("kind", "n", "seed"), CASES)
def test_the_set_is_sound_and_nearly_all_that_stays(kind, n, seed):
    loop = kind(np.random.default_rng(seed), n)
    result = mptbridge.verify(loop)
    escapes, coverage = judged(loop, result, samples=600, steps=120)
    assert escapes == 0
    assert coverage > (0.85 if kind is curved else 0.99)


@pytest.mark.parametrize("kind", [jumping, holed, saturated, tracking, competing])
def test_a_convex_answer_is_one_sound_polytope(kind):
    loop = kind(np.random.default_rng(0), 2)
    result = mptbridge.verify(loop, convex=True)
    escapes, coverage = judged(loop, result, samples=600, steps=120)
    assert (len(result.polytopes), escapes) == (1, 0)
    assert coverage > (0.999 if result.maximal else 0.5)


@pytest.mark.parametrize("n", [1, 2, 3])
@pytest.mark.parametrize("kind", [jumping, holed, saturated])
def test_a_change_of_units_changes_nothing(kind, n):
    random = np.random.default_rng(1)
    loop = close_loop(kind(random, n))
    scale = 10 ** random.uniform(-3, 3, n)
    shift = scale * random.normal(size=n)
    regions = [(H[:, :-1] / scale, H[:, -1] + H[:, :-1] @ (shift / scale)) for H in loop.regions]
    A = scale[:, None] * loop.A / scale
    moved = mptbridge.ClosedLoop(regions, A, scale * loop.a + shift - A @ shift, Ts=loop.Ts)
    before, after = mptbridge.verify(loop), mptbridge.verify(moved)
    assert (after.certified, after.maximal) == (before.certified, before.maximal)
    assert after.domain_share == pytest.approx(before.domain_share, abs=1e-4)


def test_a_finished_run_repeats_exactly():
    first, second = (mptbridge.verify(jumping(np.random.default_rng(3), 2), convex=True) for _ in range(2))
    assert first.certified
    assert np.array_equal(np.c_[first.polytopes[0]], np.c_[second.polytopes[0]])


@pytest.mark.parametrize("convex", [False, True])
def test_no_hair_is_left_beyond_an_unstable_orbit(convex):
    loop = saturated(np.random.default_rng(101), 2)  # its cuts come to within 1e-8 of an orbit of period 2
    result = mptbridge.verify(loop, convex=convex)
    assert judged(loop, result, samples=400, steps=120) == (0, 1)
