"""`check` on a set of the user's own, and `tolerance`."""

import json
from contextlib import suppress

import flows
import numpy as np
import pytest
from forgery import forged
from sampled_loops import box, scalar, unit_box
from scipy.io import savemat
from uncertain_loops import linear, saturated

import mptbridge
from mptbridge import ClosedLoop, InputError, check, tolerance
from mptbridge.cli import main

SHEAR = ClosedLoop([unit_box(2)], [[[0.5, 1], [0, 0.5]]], [[0, 0]], Ts=1)
SWAP = scalar((-2, 2, -1, 0))
DAMPED = flows.linear([[-1, 2], [0, -1]])
SLOW = scalar((-2, 2, 1 + 1e-8, 0))


@pytest.mark.parametrize(
    ("system", "members", "options", "invariant"),
    [
        (SHEAR, [box([-1, -0.4], [1, 0.4])], {}, True),
        (SHEAR, [box([-1, -0.6], [1, 0.6])], {}, False),
        (SHEAR, [box([-0.5, -0.2], [0.5, 0.2])], {"disturbance": 0.04}, True),
        (SHEAR, [box([-0.5, -0.2], [0.5, 0.2])], {"disturbance": 0.06}, False),
        (SHEAR, [box([-3, -0.1], [3, 0.1])], {}, False),
        (SHEAR, [np.array([[1.0, 0, 0.5]])], {}, False),
        (scalar((-2, 2, -0.9, 0)), [box([-1], [0.1]), box([-0.1], [0.95])], {}, True),
        (SWAP, [box([-1], [-0.5]), box([0.5], [0.7]), box([0.8], [1])], {}, False),
        (SLOW, [box([-1], [1])], {}, False),
        (linear(), [box([-1], [1])], {"noise": 0.5}, True),
        (linear(), [box([-1], [1])], {"noise": 0.7}, False),
        (linear(), [box([-1], [1])], {"input_limits": 0.4}, False),
        (linear(), [box([-1], [1])], {"gain_error": 0.7}, False),
        (DAMPED, [box([-0.9, -0.4], [0.9, 0.4])], {}, True),
        (DAMPED, [box([-0.7, -0.4], [0.7, 0.4])], {}, False),
        (DAMPED, [box([-0.9, -0.4], [0.9, 0.4])], {"disturbance": 0.2}, False),
        (DAMPED, [box([-0.8, -0.4], [0.8, 0.4])], {}, None),  # the flow is tangent at two corners
    ],
)
def test_a_set_is_proven_or_a_state_leaves_it(system, members, options, invariant):
    verdict = check(system, members, **options)
    assert verdict.invariant is invariant and bool(verdict) == bool(invariant)
    assert check(verdict.result) if invariant else verdict.result is None
    if invariant is False:
        first, last = (
            min((H @ np.r_[x, -1]).max() for H in members) for x in verdict.counterexample.x[[0, -1]]
        )
        replay = {"replay": verdict.counterexample} if verdict.counterexample.uncertainty else {}
        again = mptbridge.simulate(system, verdict.counterexample.x[0], **options, **replay)
        assert first <= 1e-9 and (last > 0 or again.outcome == "leaves")


@pytest.mark.parametrize(
    "far",
    [
        box([5, 0], [6, 1]),
        box([1e7, 0], [1e7 + 1, 1]),
        box([0, -2e30], [1, -1e30]),
        np.array([[-1.0, 0, -1e12]]),
        np.array([[-1e-9, 1, -1], [0, -1, -1]]),  # a wedge from x1 = 2e9 on
        np.array([[-1e-20, 1, -1], [0, -1, -1]]),
    ],
)
def test_a_far_piece_is_part_of_the_set(far):
    for members in ([box([-1, -0.4], [1, 0.4]), far], [far]):
        verdict = check(SHEAR, members)
        assert not verdict and "outside the domain" in verdict.reason
        if len(far) != 2:
            assert verdict.invariant is False and (far @ np.r_[verdict.counterexample.x[0], -1] <= 0).all()
    assert not check(SHEAR, box([-1, -0.4], [1, 0.4])).result.covers(far)
    with suppress(InputError):  # which says that they are too far
        assert mptbridge.verify(SHEAR, initial_set=far).initial_safe is False


def test_an_empty_piece_is_no_part_of_the_set():
    random, good = np.random.default_rng(0), box([-1, -0.4], [1, 0.4])
    empties = [box([2e9, 0], [1e9, 1]), np.array([[0.0, 0, -1]]), np.array([[1.0, 0, 0], [-1, 0, -1]])]
    for A in random.normal(size=(30, 2, 2)):
        empties.append(np.c_[np.r_[A, -random.uniform(0.1, 1, (1, 2)) @ A], [0, 0, -1]])
    assert check(SHEAR, [good, *empties]).result.volume == pytest.approx(1.6)


def test_a_set_may_come_in_any_form():
    H = box([-1, -0.4], [1, 0.4])
    pair, empty = (H[:, :2], H[:, 2]), box([1, 1], [0, 0])
    for given in (
        H,
        H.tolist(),
        pair,
        [pair],
        [pair, pair],
        [H, H],
        [H, empty],
        check(SHEAR, H).result.region,
    ):
        assert check(SHEAR, given).result.volume == pytest.approx(1.6)


def test_the_command_line_checks_a_set_and_stores_the_proof(tmp_path, capsys):
    loop, union, out = (str(tmp_path / name) for name in ("loop.mat", "union.mat", "out.mat"))
    mptbridge.save(loop, saturated())
    savemat(union, {"H": np.r_[box([-2], [1]), box([-1], [2])], "rows": [2, 2]})
    assert main(["check", loop, union, "--disturbance", "0.5", "-o", out]) == 0 == main(["check", out])
    assert mptbridge.load_result(out).uncertainty == ["disturbance +-0.5 on x1"] and capsys.readouterr()
    assert main(["check", loop, union, "--disturbance", "0.7", "--json"]) == 1
    figures = json.loads(capsys.readouterr().out)
    assert figures["invariant"] is False and abs(figures["counterexample"]["x"][-1][0]) > 2
    assert main(["check", out, "--disturbance", "0.7"]) == 2 == main(["check", loop, union, "-o", union])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: check(SHEAR), "a system with a set"),
        (lambda: check("set.mat", disturbance=1), "its file alone"),
        (lambda: check(SHEAR, box([0], [1])), "1 state"),
        (lambda: check(SHEAR, box([1, 1], [0, 0])), "empty"),
        (lambda: check(SHEAR, unit_box(2), settle=True), "no option 'settle'"),
        (lambda: tolerance(SHEAR), "no uncertainty"),
        (lambda: tolerance(SHEAR, disturbence=1), "no option 'disturbence'"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(InputError, match=words):
        call()


def test_the_tolerance_of_initial_states_is_proven_and_drawn(tmp_path, capsys):
    loop, out, picture = (str(tmp_path / name) for name in ("loop.mat", "out.mat", "sizes.svg"))
    mptbridge.save(loop, saturated())
    flags = ["--disturbance", "1", "--initial", "2", "-q", "--json", "-o", out, "--plot", picture]
    assert main(["tolerance", loop, *flags]) == 0
    figures, result = json.loads(capsys.readouterr().out), mptbridge.load_result(out)
    assert 0.595 < figures["largest_scale"] <= 0.6 < figures["unsafe_scale"] < 0.605  # 1.2 * 2 - 1 + s <= 2
    assert [size for _, size in figures["sizes"]] == pytest.approx(
        [min(8, 10 * (1 - scale)) for scale, _ in figures["sizes"]], rel=0.01
    )
    assert result.initial_safe and check(result) and "largest proven" in (tmp_path / "sizes.svg").read_text()
    assert result._problem.uncertainty_scale == figures["largest_scale"]
    assert result.caveats == [
        f"This is for {figures['largest_scale']} times the uncertainty that was stated."
    ]
    assert not check(forged(result, problem=result._problem.with_uncertainty_scaled(1.02)))


@pytest.mark.parametrize(("system", "limit"), [(linear(), 6), (flows.linear([[-2]]), 20)])
def test_the_tolerance_of_any_set(system, limit):
    found = tolerance(system, disturbance=0.1)
    assert 0.98 * limit < found.largest_scale <= limit and found.unsafe_scale is None and check(found.result)


def test_a_loop_that_is_unsafe_anyway_tolerates_nothing():
    found = tolerance(linear(gain=0), disturbance=0.1, initial=1)
    assert not found and found.largest_scale is None and found.unsafe_scale == 0
    assert str(found).startswith("No multiple") and found.result.counterexample


def test_a_tolerance_does_not_vouch_for_smaller_multiples():
    """Without its disturbance, this loop leaves from every state."""
    loop = mptbridge.ClosedLoop([box([1], [3])], [0.5], [0], Ts=1)
    found = mptbridge.tolerance(loop, disturbance=[(0.9, 1.1)])
    assert found.largest_scale > 1 and not mptbridge.verify(loop).certified
    assert "A smaller one follows if each range holds 0" in str(found)
