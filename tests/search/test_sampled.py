"""The discrete-time search, on loops whose maximal set is known."""

from pathlib import Path

import numpy as np
import pytest
from sampled_loops import box, intervals, judged, notched, saturated, scalar, unit_box

import mptbridge
from mptbridge import ClosedLoop, Controller
from mptbridge.clock import OutOfTime
from mptbridge.model.frame import fit_frame

A, B = np.array([[1.0, 1], [0, 1]]), np.array([[1], [0.5]])
K = np.array([[-0.519754007, -0.939957536]])


def linear(matrix, region=None):
    n = len(matrix)
    return ClosedLoop([unit_box(n) if region is None else region], [matrix], [np.zeros(n)], Ts=1)


def test_the_lqr_set_has_its_six_facets():
    region = np.r_[box([-5, -5], [5, 5]), np.c_[K, 1], np.c_[-K, 1]]
    result = mptbridge.verify(Controller([region], [K], [[0]], A, B, Ts=1))
    ((normals, offsets),) = result.polytopes
    expected = np.concatenate(
        [s * K @ np.linalg.matrix_power(A + B @ K, k) for k in range(3) for s in (1, -1)]
    )
    distances = np.abs((normals / offsets[:, None])[:, None] - expected).max(axis=2)
    assert result.maximal
    assert distances.shape == (6, 6)
    assert distances.min(axis=0).max() < 1e-9
    assert result.residual < 1e-10


@pytest.mark.parametrize("gain", [1.2, 2, 10])
def test_a_set_that_is_only_approached_is_inner_and_not_called_maximal(gain):
    push, knee = gain - 1, (gain - 1) / gain
    result = mptbridge.verify(
        scalar((-1.5, -knee, gain, push), (-knee, knee, 0, 0), (knee, 1.5, gain, -push))
    )
    ((lower, upper),) = intervals(result)
    assert -1 < lower < -0.999
    assert 0.999 < upper < 1
    assert not result.maximal
    assert "no finite description" in result.reason
    assert (2 - (upper - lower)) / 3 <= result.missing_share < 1e-3


def test_a_drift_leaves_no_set():
    result = mptbridge.verify(scalar((-1, 1, 1, 3)))
    assert not result.certified
    assert "every state leaves" in result.reason
    assert (result.leaving_step, result.missing_share) == (1, 0)


def test_an_unstable_loop_leaves_no_set():
    assert not mptbridge.verify(linear([[1.5, 0], [0, 0.5]])).certified


def test_an_invariant_domain_is_returned_whole_as_one_polytope():
    result = mptbridge.verify(scalar((-1, 0, 0.5, 0), (0, 2, -0.3, 0.1)))
    assert (result.maximal, result.domain_share, result.leaving_state) == (True, 1, None)
    assert intervals(result) == pytest.approx(np.array([[-1, 2]]))
    assert "the whole domain is invariant" in str(result)


def test_a_rotation_keeps_a_square_that_it_maps_onto_itself():
    assert mptbridge.verify(linear([[0, -1], [1, 0]])).domain_share == 1


def test_the_leaving_state_does_leave():
    matrix = np.array([[0.5, 1.5], [0, 0.5]])
    result = mptbridge.verify(linear(matrix))
    path = [np.linalg.matrix_power(matrix, k) @ result.leaving_state for k in range(result.leaving_step + 1)]
    assert np.abs(path[:-1]).max() <= 1 < np.abs(path[-1]).max()


def test_a_hole_in_the_domain_takes_its_preimages_with_it():
    result = mptbridge.verify(scalar((-1, 0.2, 0.5, 0), (0.3, 1, 0.5, 0)))
    assert result.maximal
    assert intervals(result) == pytest.approx(np.array([[-1, 0.2], [0.3, 0.4], [0.6, 0.8]]), abs=1e-5)


def test_a_convex_request_gets_the_part_around_the_attractor():
    result = mptbridge.verify(scalar((-1, 0.2, 0.5, 0), (0.3, 1, 0.5, 0)), convex=True)
    assert not result.maximal
    assert intervals(result) == pytest.approx(np.array([[-1, 0.2]]))
    assert result.missing_share == pytest.approx(0.3 / 1.9)


def test_a_cycle_between_two_parts_needs_no_convex_core():
    result = mptbridge.verify(scalar((-2, -1, 0.5, 2.25), (-1, 1, 0, 5), (1, 2, 0.5, -2.25)))
    assert result.maximal
    assert intervals(result) == pytest.approx(np.array([[-2, -1], [1, 2]]), abs=1e-4)


def test_a_region_that_maps_flat_between_two_lost_ones_is_lost():
    result = mptbridge.verify(scalar((0, 1, 0.5, 0.25), (1, 2, 0, 3), (2, 3, 1, 9), (3, 4, -1, -9)))
    assert intervals(result) == pytest.approx(np.array([[0, 1]]), abs=1e-4)


def test_a_flat_image_on_the_boundary_stays_only_where_the_boundary_does():
    # The left half lands on x1 = 1 and keeps x2. From there, states with |x2| > 0.5 leave.
    regions = [box([-1, -1], [0, 1]), box([0, -1], [1, 1])]
    loop = ClosedLoop(regions, [[[0, 0], [0, 1]], [[0, 2], [0, 0]]], [[1, 0], [0, 0]], Ts=1)
    result = mptbridge.verify(loop)
    assert result.maximal
    assert result.volume == pytest.approx(2, abs=1e-4)
    assert result.contains([[-0.5, 0.49], [-0.5, 0.51]]).tolist() == [True, False]


def test_a_flat_image_on_a_guard_is_lost_if_either_side_leaves():
    result = mptbridge.verify(scalar((0, 1, 0, 3), (1, 3, 0.25, 1.5), (3, 4, 0, 9)))
    ((lower, upper),) = intervals(result)
    assert 1 < lower < 1.001
    assert 2.999 < upper < 3
    assert not result.maximal


def test_a_region_outside_the_safe_set_still_acts_on_its_edge():
    result = mptbridge.verify(scalar((0, 1, 0, 3), (1, 3, 0.25, 1.5), (3, 4, 0, 9)), upper=3)
    assert result.contains([0.5, 2, 3]).tolist() == [False, True, False]


def test_a_tracked_reference_is_limited_to_what_can_be_held():
    result = mptbridge.verify(linear([[0.95, 0.1], [0, 1]]))
    assert result.volume == pytest.approx(2, rel=5e-3)
    assert result.contains([[0.9, 0.49], [-0.9, 0.49], [0, 0.501]]).tolist() == [True, True, False]


def test_an_equilibrium_on_the_boundary_keeps_the_states_that_tend_to_it():
    # x1 stays positive for ever exactly where x1 >= 0 and x1 + x2 >= 0, which no finite iterate describes.
    result = mptbridge.verify(linear([[0.6, 0.2], [0, 0.4]]), lower=[0, -1])
    assert 1.499 < result.volume <= 1.5
    assert not result.contains([0.5, -0.5 - 1e-7])


@pytest.mark.parametrize(
    "limits", [{"lower": [-0.5, -1], "upper": [0.5, 1]}, {"safe_set": ([[1, 0], [-1, 0]], [0.5, 0.5])}]
)
def test_a_safe_set_tightens_the_domain(limits):
    result = mptbridge.verify(linear([[0, -1], [1, 0]]), **limits)
    assert result.maximal
    assert (result.volume, result.domain_share) == pytest.approx((1, 0.5))


def test_an_unfinished_run_returns_a_checked_inner_set():
    def stop_in_the_second_round(progress):
        if progress.phase == "removing" and "cutting" in phases:
            raise OutOfTime
        phases.add(progress.phase)

    phases = set()
    loop = saturated(np.random.default_rng(5), 2)
    result = mptbridge.verify(loop, progress=stop_in_the_second_round)
    assert (result.certified, result.maximal, result.stop) == (True, False, "time limit")
    assert result.missing_share > 0
    assert judged(loop, result)[0] == 0


def test_a_saved_result_passes_the_check_again(tmp_path):
    result = mptbridge.verify(scalar((-1, 0.2, 0.5, 0), (0.3, 1, 0.5, 0)))
    mptbridge.save(tmp_path / "set.mat", result)
    verdict = mptbridge.check(tmp_path / "set.mat")
    assert verdict
    assert verdict.residual == result.residual


def test_a_convex_set_holds_nearly_all_of_a_slightly_dented_maximal_set():
    result = mptbridge.verify(
        mptbridge.load(Path(__file__).parents[2] / "benchmarks/problems/states_4.mat"),
        convex=True,
        time_limit=4,
    )
    assert len(result.polytopes) == 1
    assert result.estimated_coverage > 0.97


def test_each_of_two_attractors_gets_a_root():
    halves = [box([low, -1, -1, -1, -1], [high, 1, 1, 1, 1]) for low, high in ((-1, -0.1), (0.1, 1))]
    loop = ClosedLoop(halves, [0.5 * np.eye(5)] * 2, np.outer([-0.3, 0.3], np.eye(5)[0]), Ts=1)
    assert mptbridge.verify(loop).domain_share > 0.99


@pytest.mark.parametrize(("n", "seed"), [(2, 0), (3, 2), (4, 2)])
def test_a_slow_loop_in_a_notched_box_gets_a_few_large_pieces(n, seed):
    loop = notched(np.random.default_rng(seed), n)
    result = mptbridge.verify(loop)
    escapes, coverage = judged(loop, result, samples=600, steps=600)
    assert escapes == 0 and coverage > 0.99
    assert 1 < len(result.polytopes) < 20


def test_a_set_that_grew_from_a_union_is_sound_and_opens_again(tmp_path):
    loop = notched(np.random.default_rng(6), 4)
    result = mptbridge.verify(loop)
    links = result._certificate.successors
    assert len(links) and links[:, 0].min() > 1, "the first pieces have no successor of their own"
    escapes, coverage = judged(loop, result, samples=600, steps=600)
    assert escapes == 0 and coverage > 0.99
    mptbridge.save(tmp_path / "set.mat", result)
    assert mptbridge.check(tmp_path / "set.mat")


def test_fast_sampling_costs_no_coverage():
    step = 1e-3
    result = mptbridge.verify(linear(np.eye(2) + step * np.array([[0, 1], [-1, -0.6]])), time_limit=3)
    assert (len(result.polytopes), result.guarantee) == (1, "all time")
    assert result.estimated_coverage > 0.95


def test_a_huge_box_hides_no_small_set():
    result = mptbridge.verify(scalar((-1e4, -0.1, 1.5, 0.1), (-0.1, 0.1, 0.5, 0), (0.1, 1e4, 1.5, -0.1)))
    assert intervals(result) == pytest.approx(np.array([[-0.2, 0.2]]), rel=2e-3)
    assert not result.maximal


def test_nothing_safe_reads_differently_from_a_search_that_fell_short():
    unstable = mptbridge.verify(linear([[1.01, -0.3], [0.3, 1.01]]))
    assert (unstable.stop, unstable.estimated_safe_share) == ("finished", 0)
    assert unstable.reason.startswith("nothing seems safe") and "pole of size 1.05" in unstable.reason
    assert unstable.leaving_state is not None
    turning = mptbridge.verify(linear([[np.cos(1), -np.sin(1)], [np.sin(1), np.cos(1)]]), time_limit=1)
    assert turning.reason.startswith("the search fell short") and "Try" in str(turning)


def test_a_row_that_only_mpt_would_ignore_is_named():
    result = mptbridge.verify(linear(0.5 * np.eye(2), np.r_[unit_box(2), [[3e-13, 1e-13, 1e-14]]]))
    assert result.overruled_rows == ["row 5 of region 1"]
    assert not result.contains([0.5, 0])


def test_a_closed_crack_and_a_dropped_region_are_reported_with_their_sizes():
    result = mptbridge.verify(scalar((-1, 0.3, 0.5, 0), (0.3 + 2e-8, 1, 0.5, 0), (0.5, 0.5 + 2e-10, 0.5, 0)))
    assert result.domain_share == 1
    assert 1e-8 <= result.crack <= 1e-7
    assert (result.dropped_regions, result.dropped_size) == (1, pytest.approx(1e-10, rel=0.01))


@pytest.mark.parametrize("far", [[1e-17, 1e-16, 1], [1, 0, 1e15], [1, 1, 1e300]])
def test_a_far_row_does_not_set_the_scale(far):
    region = np.r_[np.c_[np.r_[np.eye(2), -np.eye(2)], np.ones(4)], [far]]
    loop = ClosedLoop([region], [np.eye(2) / 2], [[0, 0]], Ts=1)
    assert mptbridge.verify(loop).volume == pytest.approx(4)


def test_a_far_row_sets_the_scale_of_a_state_that_has_no_other():
    loop = ClosedLoop([box([0, -1], [1e13, 0.5])], [np.eye(2) / 2], [[0, 0]], Ts=1)
    assert fit_frame(loop.regions).scale == pytest.approx([5e12, 0.75])


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_limit_below_the_saturation_of_laws_whose_gains_are_rounding(unit):
    regions = [box([low * unit], [high * unit]) for low, high in ((-5, -2), (-2, 2), (2, 5))]
    system = Controller(regions, [3e-16, -0.5, -2e-16], [unit, 0, -unit], 1.1, 1, Ts=1)
    assert mptbridge.verify(system, input_limits=0.7 * unit).volume == pytest.approx(2.8 * unit)


def test_bounded_cones_whose_offsets_are_rounding_are_not_taken_for_unbounded():
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    cones = [np.array([[-s, 0, 1e-16], [0, -t, -1e-16], [s, t, 1]]) for s, t in signs]
    assert mptbridge.verify(
        ClosedLoop(cones, [0.5 * np.eye(2)] * 4, np.zeros((4, 2)), Ts=1)
    ).volume == pytest.approx(2)


def test_the_number_of_threads_changes_nothing(monkeypatch):
    def verified(threads):
        monkeypatch.setenv("MPTBRIDGE_THREADS", threads)
        return mptbridge.verify(saturated(np.random.default_rng(2), 4))._certificate.pieces.H

    assert np.array_equal(verified("1"), verified("3"))


def planar(*pieces):
    """From (lower, upper, A, a) for each box."""
    lower, upper, A, a = zip(*pieces, strict=True)
    return ClosedLoop(list(map(box, lower, upper)), np.array(A, float), np.array(a, float), Ts=1)


RESET = np.zeros((2, 2))
# Each loop, and the share of its domain that is safe only because it maps onto a set without an interior.
ONTO_THIN = {
    "a face": (scalar((0, 1, -1, 0), (1, 2, 0, 0), (2, 3, 0, 2.5)), 1 / 3),
    "a face, and nothing else stays": (scalar((0, 1, -1, 0), (1, 2, 0, 0)), 1 / 2),
    "a face, in two steps": (scalar((0, 1, -1, 0), (1, 2, 0, 0), (2, 3, 0, 1.5)), 2 / 3),
    "a sliver": (scalar((-1, 1, 1e12, 0), (1, 2, 0, 0)), 1 / 3),
    "a flat region outside": (scalar((0, 1, 0, 1.5), (1.5, 1.5, 1, 0)), 1),
    "a flat region far outside": (scalar((0, 1, 0, 5), (5, 5, 1, 0)), 1),
    "a flat region in a gap": (scalar((0, 1, 0, 1.5), (1.5, 1.5, 1, 0), (2, 3, 0, 2.5)), 1 / 2),
    "a cheaper flat region": (
        scalar((0, 1, 0, 1.5), (1.5, 1.5, 1, 0), (1, 2, 0, 9), costs=[(0, 0, 1), (0, 0, 0), (0, 0, 1)]),
        1 / 2,
    ),
    "a corner": (
        planar(([0, 0], [1, 1], [[-1, -1], [0, 0]], [0, 0]), ([1, 0], [2, 1], RESET, [0, 0])),
        1 / 2,
    ),
    "part of a face": (
        planar(([0, 0], [1, 1], [[-1, 0], [0, 2]], [0, 0]), ([1, 0], [2, 1], RESET, [0, 0])),
        1 / 2,
    ),
}


@pytest.mark.parametrize("kind", ONTO_THIN)
def test_states_that_map_onto_a_thin_safe_set_are_not_called_lost(kind):
    loop, share = ONTO_THIN[kind]
    result = mptbridge.verify(loop)
    assert "every state leaves" not in result.reason
    assert result.certified or "flat" not in kind or "regions that have no interior" in result.reason
    assert result.domain_share > 0.99 or (not result.maximal and result.missing_share >= share - 1e-6)


def test_states_that_ride_a_face_and_then_leave_are_known_to_be_lost():
    result = mptbridge.verify(scalar((0, 1, 1, -0.5), (1, 2, 0, 0), (2, 3, 0, 2.5)))
    assert result.maximal and result.domain_share == pytest.approx(1 / 3, abs=1e-5)
