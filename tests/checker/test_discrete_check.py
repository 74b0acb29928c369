"""The discrete-time checker, on sets written by hand."""

from dataclasses import replace

import numpy as np
import pytest
from forgery import forged
from sampled_loops import box, scalar, unit_box

import mptbridge
from mptbridge import ClosedLoop, Controller
from mptbridge.checker.checker import Checker
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.posing import pose

HOLED = scalar((-1, 0.2, 0.5, 0), (0.3, 1, 0.5, 0))


def check(loop, *pieces, **limits):
    """A piece is an interval (lower, upper) or an array of rows."""
    problem = pose(loop, **limits)
    members = [box(p[:1], p[1:]) if isinstance(p, tuple) else p for p in pieces]
    return Checker(problem, problem.frame).check(Polytopes.of(members, loop.states))


def test_the_maximal_set_passes():
    verdict = check(HOLED, (-1, 0.2), (0.3, 0.4), (0.6, 0.8))
    assert verdict
    assert verdict.residual < 1e-9


@pytest.mark.parametrize(
    ("last", "links", "holds"),
    [
        ((0.5, 0.8), [[2, 1]], True),
        ((0.5, 0.8), [[2, 0]], False),  # a wrong hint proves nothing
        ((0.5, 0.8 + 1e-6), [[2, 1]], False),
        ((0.5, 0.8), [[0, 0]], True),
    ],
)
def test_pieces_without_a_successor_may_map_across_each_other(last, links, holds):
    problem = pose(scalar((-1, 1, 0.5, 0)))
    pieces = Polytopes.of([box([low], [high]) for low, high in ((-1, 0.1), (0.1, 0.4), last)], 1)
    assert bool(Checker(problem, problem.frame).check(pieces, successors=np.array(links))) == holds


def test_a_needed_piece_cannot_be_removed():
    assert "region 2 takes a state of the set out" in check(HOLED, (-1, 0.2), (0.6, 0.8)).reason


@pytest.mark.parametrize("extra", [0.1, 1e-6])
def test_a_piece_cannot_be_enlarged(extra):
    assert "out of it" in check(HOLED, (-1, 0.2), (0.3, 0.4), (0.6, 0.8 + extra)).reason


def test_no_facet_of_a_maximal_polytope_can_be_moved_out():
    loop = ClosedLoop([unit_box(3)], [[[0.5, 1, 0], [0, 0.5, 1], [0, 0, -0.5]]], [np.zeros(3)], Ts=1)
    H = np.c_[mptbridge.verify(loop).polytopes[0]]
    assert check(loop, H)
    for row in np.eye(len(H)):
        assert not check(loop, H + 1e-4 * np.outer(row, [0, 0, 0, 1]))


def test_a_set_must_lie_in_the_domain():
    assert "outside the domain" in check(HOLED, (-1, 1)).reason


def test_the_overshoot_bounds_all_steps_together():
    assert check(scalar((-1, 1, 0, 1 + 3e-9)), (-1, 1)).overshoot == pytest.approx(3e-9, rel=0.01)
    assert check(scalar((-1, 1, 0.9, 0.1 + 3e-10)), (-1, 1)).overshoot == pytest.approx(3e-9, rel=0.5)
    assert not check(scalar((-1, 1, 0.9, 0.1 + 3e-9)), (-1, 1))
    assert not check(scalar((-1, 1, 1, 1e-13)), (-1, 1))


def test_the_overshoot_covers_a_limit_that_is_passed_by_rounding():
    system = Controller([box([-2], [2])], [[[-500]]], [[0]], [[1.2]], [[1e-3]], Ts=1)
    assert check(system, (-1, 1), upper=1, input_limits=500).overshoot == 0
    assert check(system, (-1, 1), upper=1 - 8e-8).overshoot == pytest.approx(8e-8, rel=1e-3)
    assert check(system, (-1, 1), input_limits=500 - 4e-6).overshoot == pytest.approx(4e-6, rel=1e-3)
    assert not check(system, (-1, 1), upper=1 - 2e-7)


@pytest.mark.parametrize("width", [1e8, 1e9, 1e12])
def test_a_wide_domain_hides_no_overshoot(width):
    verdict = check(scalar((-width, width, 0, 1 + 3e-15 * width)), (-1, 1))
    assert verdict.overshoot >= 3e-15 * width
    assert check(scalar((-width, width, 0, 0)), (-1e-6 * width, 1e-6 * width)).overshoot == 0


@pytest.mark.parametrize(("cost", "holds"), [(-1, False), (0, False), (1, True)])
def test_the_law_of_a_flat_region_counts_unless_it_is_beaten(cost, holds):
    loop = scalar((0, 0, 0, 9), (-1, 1, 0, 0), costs=[(0, 0, cost), (0, 0, 0)])
    assert bool(check(loop, (-1, 1))) == holds
    assert mptbridge.verify(loop, time_limit=5).certified == holds


def test_a_flat_region_whose_law_stays_in_the_set_does_no_harm():
    assert check(scalar((-1, 0, 0, 0.5), (0, 0, 0, 0), (0, 1, 0, -0.5)), (-1, 1))


def test_a_flat_image_in_a_gap_of_the_set_is_seen():
    loop = scalar((-1, 1, 0, 0.5))
    assert check(loop, (-1, 0), (0.5, 1))
    assert not check(loop, (-1, 0.4999), (0.5001, 1))


@pytest.mark.parametrize("distance", [0, 1e-9, 1e-8])
@pytest.mark.parametrize("limits", [{}, {"upper": 3}])
def test_a_touching_region_whose_law_jumps_is_seen(distance, limits):
    loop = scalar((0, 3, 0, 2), (3, 4, 0, 9))
    assert "region 2" in check(loop, (0, 3 - distance), **limits).reason
    assert check(loop, (0, 3 - 1e-5), **limits)


def test_a_touching_region_with_a_small_jump_is_seen():
    assert not check(scalar((0, 3, 1, 0), (3, 4, 1, 1e-6)), (0, 3))


def test_a_region_that_touches_at_a_corner_is_seen():
    regions = [box([0, 0], [1, 1]), box([1, 1], [2, 2])]
    loop = ClosedLoop(regions, np.zeros((2, 2, 2)), [[1, 1], [9, 9]], Ts=1)
    assert "region 2" in check(loop, regions[0]).reason


def test_a_touching_region_with_a_continuous_law_does_no_harm():
    assert check(scalar((0, 3, 0.5, 1), (3, 4, 50, -147.5)), (0, 3))


def test_a_law_counts_only_where_it_is_not_beaten():
    loop = scalar((-1, 1, 0.5, 0), (-1, 1, 0, 9), costs=[(0, 0, 0), (0, -1, 0.5)])
    assert check(loop, (-1, 0.499))
    assert "region 2" in check(loop, (-1, 0.5)).reason


@pytest.mark.parametrize("cost", [(0, 0, 0), (1, 0, 0), (-1, 0, 0.9), (0, -1, 1)])
def test_a_law_that_wins_or_ties_anywhere_counts(cost):
    assert not check(scalar((-1, 1, 0.5, 0), (-1, 1, 0, 9), costs=[(0, 0, 0), cost]), (-1, 1))


@pytest.mark.parametrize("cost", [(1, 0, 0.01), (-1, 0, 1.01)])
def test_a_law_beaten_by_a_curved_cost_does_not_count(cost):
    assert check(scalar((-1, 1, 0.5, 0), (-1, 1, 0, 9), costs=[(0, 0, 0), cost]), (-1, 1))


def test_nan_fails():
    with np.errstate(all="ignore"):
        assert not check(HOLED, (-1, np.nan))
        assert not check(HOLED, (-1, 0.2), np.array([[np.nan, 1.0], [-1, 0]]))


def test_a_needle_cannot_pass_through_a_corner_of_the_domain():
    e = 2e-8
    needle = np.array([[1 + e, e - 1, 2.8 * e], [e - 1, 1 + e, 2.8 * e], [-1, -1, 0]])
    outwards = ClosedLoop([unit_box(2)], np.zeros((1, 2, 2)), [[1.3, 1.3]], Ts=1)
    assert "outside the domain" in check(outwards, needle, box([-0.5, -0.5], [0.5, 0.5])).reason


@pytest.mark.parametrize("angle", [1e-2, 1e-3, 1e-5])
def test_a_wedge_cannot_poke_through_a_corner_of_the_domain(angle):
    inwards = ClosedLoop([unit_box(2)], np.zeros((1, 2, 2)), [[0.5, 0.5]], Ts=1)

    def wedge(tip):
        return np.array(
            [[1 + angle, angle - 1, 2 * angle * tip], [angle - 1, 1 + angle, 2 * angle * tip], [-1, -1, 0]]
        )

    assert check(inwards, wedge(1))
    assert "outside the domain" in check(inwards, wedge(1 + 3e-8 / angle)).reason


def test_a_sliver_does_not_cover_what_lies_along_it():
    sliver = np.array(
        [[1e-7, 1, -2e-8], [1e-7, -1, -2e-8], [-1, 0, 0.5]]
    )  # its rows nearly hold up to x = 0.8
    regions = [box([-1, -1], [-0.5, 1]), box([0.9, -1], [1, 1]), sliver]
    loop = ClosedLoop(regions, np.zeros((3, 2, 2)), np.tile([-0.7, 0], (3, 1)), Ts=1)
    assert check(loop, regions[0])
    assert "outside the domain" in check(loop, regions[0], box([0.1, -0.2], [0.5, 0.2])).reason


def test_a_tiny_row_of_a_piece_still_cuts_it():
    loop = ClosedLoop([unit_box(2)], np.zeros((1, 2, 2)), [[0.5, 0.5]], Ts=1)
    assert "out of it" in check(loop, np.r_[unit_box(2), [[1e-16, 0, 0]]]).reason


def test_contains_reads_a_tiny_row_as_the_checker_does():
    whole = mptbridge.verify(ClosedLoop([unit_box(2)], [0.5 * np.eye(2)], [np.zeros(2)], Ts=1))
    pieces = Polytopes.of([np.r_[unit_box(2), [[1e-16, 0, 0]]]], 2)
    half = forged(whole, certificate=replace(whole._certificate, pieces=pieces))
    assert mptbridge.check(half)
    assert half.contains([[-0.5, 0], [0.5, 0]]).tolist() == [True, False]


@pytest.mark.parametrize(("region_size", "limit_size"), [(1, 1e-16), (1e-17, 1), (1e17, 1)])
def test_the_size_of_the_rows_hides_neither_a_region_nor_the_safe_set(region_size, limit_size):
    loop = ClosedLoop([region_size * unit_box(2)], [0.5 * np.eye(2)], [np.zeros(2)], Ts=1)
    result = mptbridge.verify(loop, safe_set=limit_size * np.array([[1, 0, 0.5]]))
    assert result.volume == pytest.approx(3)


def test_a_limit_in_small_units_is_not_hidden_by_one_in_large_units():
    system = Controller([box([-2], [2])], [[[-5e6]]], [[0]], [[1.2]], [[1e-7]], Ts=1)
    limits = {"input_limits": 1e7, "safe_set": np.array([[1e-9, 0.5e-9]])}
    assert "breaks a limit" in check(system, (-1, 0.6), **limits).reason
    assert mptbridge.verify(system, **limits).volume == pytest.approx(2.5, rel=1e-3)


def test_a_row_of_a_region_is_not_hidden_by_huge_ones():
    loop = ClosedLoop([np.array([[1e17, 2e17], [-1e17, 2e17], [1, 0.5]])], [[[0]]], [[0]], Ts=1)
    assert check(loop, (-1, 0.5))
    assert "outside the domain" in check(loop, (-1, 1)).reason


def of_format_1(loop):
    """A result that claims the whole domain, as release 1 did for a loop that moves little in one step."""
    whole = mptbridge.verify(scalar((-1, 1, 0.5, 0)))
    return forged(whole, problem=pose(loop), format_version=1)


def test_a_result_of_format_1_gets_the_full_proof_where_it_can():
    assert mptbridge.check(of_format_1(scalar((-1, 1, 0.9, 0)))).guarantee == "all time"


@pytest.mark.parametrize(
    ("gain", "offset", "how"),
    [(1 + 1e-8, 0, "seems to leave"), (1, 1e-8, "leaves"), (1 - 1e-7, 1.1e-7, "leaves")],
)
def test_a_result_of_format_1_fails_if_a_state_leaves(gain, offset, how):
    verdict = mptbridge.check(of_format_1(scalar((-1, 1, gain, offset))))
    assert not verdict and f"{how} the domain" in verdict.reason


def test_a_result_of_format_1_is_otherwise_proven_for_one_step_only():
    # Rounding might add up at the unstable end, but simulation finds nothing that leaves.
    loop = scalar((-2, 0, 0.5, 0), (0, 1, 1, 0), (1, 1.5, 3, -2), (1.5, 3, 0, 0))
    old = of_format_1(loop)
    assert mptbridge.check(old).guarantee == "one step"
    assert not mptbridge.check(forged(old, format_version=2))


@pytest.mark.parametrize("seed", range(6))
def test_states_just_past_a_facet_take_the_law_that_holds_them(seed):
    """The first law would push them further out, but they are in the third region."""
    corner, wedge = box([0, -1], [1, 0]), np.array([[1, 2, 0]])
    regions = [np.r_[corner, -wedge], np.r_[corner, wedge], box([0, 0], [1, 1])]
    T = np.eye(2) + 0.3 * np.random.default_rng(seed).normal(size=(2, 2))
    A = np.linalg.inv(T) @ np.array([[[0, 0], [-0.25, 1.25]], np.zeros((2, 2)), np.zeros((2, 2))]) @ T
    *regions, corner = (np.c_[H[:, :2] @ T, H[:, 2]] for H in [*regions, corner])
    assert check(ClosedLoop(regions, A, np.zeros((3, 2)), Ts=1), corner)
