"""Initial states are proven safe, or one of them leaves, and nothing else is said."""

import json
from dataclasses import replace

import flows
import numpy as np
import pytest
import sampled_loops
from forgery import forged
from sampled_loops import box, scalar
from scipy.io import loadmat, savemat
from uncertain_loops import linear, saturated

import mptbridge
from mptbridge import ClosedLoop, InputError, check, simulate, verify
from mptbridge.checker.checker import Certificate, Checker
from mptbridge.checker.initial import prove_arrival, prove_inside
from mptbridge.checker.verdict import Refuted
from mptbridge.cli import main
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.posing import pose
from mptbridge.questions.initial import InitialQuestion
from mptbridge.results.report import headline


def interval(low, high):
    return Polytopes.of([box([low], [high])], 1)


def certified(problem, pieces):
    checker, certificate = Checker(problem, problem.frame), Certificate(problem.frame, pieces)
    assert checker.prove(certificate)
    return checker, certificate


@pytest.fixture(scope="module")
def safe():
    return verify(saturated(), disturbance=0.5, initial=2.4)


def test_safe_states_are_proven_stored_and_proven_again(safe, tmp_path):
    assert (safe.initial_safe, safe.initial_share, safe.counterexample) == (True, 1, None)
    mptbridge.save(tmp_path / "r.mat", safe)
    again = mptbridge.load_result(tmp_path / "r.mat")
    assert check(again) and again.initial_safe and main(["check", str(tmp_path / "r.mat")]) == 0
    assert np.array_equal(again._review.initial.polytope.H, box([-2.4], [2.4]))


@pytest.mark.parametrize("steps", [0, 3, 50])
def test_a_file_with_wider_initial_states_is_refused(safe, tmp_path, steps):
    mptbridge.save(file := tmp_path / "r.mat", forged(safe, initial_steps=steps))
    variables = {name: value for name, value in loadmat(file).items() if name[0] != "_"}
    savemat(file, variables | {"initial_H": box([-2.4], [2.501])})
    assert not check(file) and main(["check", str(file)]) == 1


@pytest.mark.parametrize(
    "initial", [Polytopes.of([], 1), interval(30, 31), interval(-1, 100), interval(1, -1)]
)
def test_a_claim_about_states_that_are_missing_or_out_of_sight_is_refused(safe, initial):
    assert not any(check(forged(safe, polytope=initial, initial_steps=steps)) for steps in (0, 5))


def test_a_counterexample_replays_and_fails_every_verdict(tmp_path, capsys):
    mptbridge.save(loop := str(tmp_path / "loop.mat"), saturated())
    file, flags = str(tmp_path / "r.mat"), ["--disturbance", "0.5", "--initial", "-1:2.6", "-q"]
    assert main(["verify", loop, *flags, "-o", file, "--json"]) == 1
    figures, result = json.loads(capsys.readouterr().out), mptbridge.load_result(file)
    assert figures["initial_set"] == [[1, 2.6], [-1, 1]]
    assert figures["certified"] and figures["initial_safe"] is False
    assert figures["initial_share"] == pytest.approx(3.5 / 3.6, abs=0.02)
    run, x = figures["counterexample"], 2.6
    for (w,) in run["disturbance"][:-1]:
        x = 1.2 * x - np.clip(x, -1, 1) + np.clip(w, -0.5, 0.5)
    assert run["state"] == [2.6] and run["x"][-1] == pytest.approx([x]) and x > 4
    assert simulate(result, run["state"], replay=result.counterexample).outcome == "leaves"
    assert str(result).startswith("Not safe") and headline(result._review).level == "unproven"
    assert main(["check", file]) == 1 and capsys.readouterr().out.startswith("Not safe")
    assert not check(forged(result, initial_safe=True, initial_steps=0))
    mptbridge.report(page := tmp_path / "page.html", file)
    assert "<title>Not safe" in page.read_text() and "From the state [2.6]" in page.read_text()


def test_states_on_the_very_edge_are_undecided_or_safe_and_those_beyond_never_safe():
    beyond = verify(saturated(), disturbance=0.5, initial=2.5 + 1e-9, time_limit=5)
    assert not beyond.initial_safe and not beyond._passes and 0.99 < beyond.initial_share < 1
    assert str(beyond).startswith("Not safe" if beyond.counterexample else "Undecided")
    assert verify(linear(), initial=2).initial_safe


def test_no_tolerance_excuses_a_state_outside_the_set():
    # 1 is an equilibrium that repels to the right, out of the domain.
    checker, certificate = certified(
        pose(scalar((-2, 0.5, 0.5, 0), (0.5, 2, 1.5, -0.5))), interval(-1, 1 - 1e-9)
    )
    prove_inside(checker, certificate, interval(-1, 1 - 1e-9))
    with pytest.raises(Refuted):
        prove_inside(checker, certificate, interval(0, 1 + 1e-10))


def test_states_outside_the_set_are_followed_into_it_and_keep_the_limits():
    checker, certificate = certified(pose(saturated(), disturbance=0.1), interval(-0.5, 0.5))
    # 3.1, 2.82, 2.48, 2.08, 1.60, 1.02, 0.32
    assert prove_arrival(checker.reference, certificate, interval(-3, 3.1), 50) == 6
    with pytest.raises(Refuted, match="not shown to reach"):
        prove_arrival(checker.reference, certificate, interval(-3, 3.1), 5)
    checker, certificate = certified(pose(saturated(), input_limits=0.9), interval(-0.5, 0.5))
    with pytest.raises(Refuted, match="breaks a limit"):
        prove_arrival(checker.reference, certificate, interval(0, 0.95), 50)


def test_a_hole_that_only_inner_states_fall_into_is_noticed():
    loop = scalar((-1, 0.3, 0.5, 0), (0.300001, 1, 0.5, 0))
    checker, certificate = certified(pose(loop), interval(-0.2, 0.2))
    assert prove_arrival(checker.reference, certificate, interval(0.7, 1), 9) == 3
    with pytest.raises(Refuted, match="outside the domain"):
        prove_arrival(checker.reference, certificate, interval(0.5, 1), 9)


@pytest.mark.parametrize("family", ["singular", "jumping", "holed"])
def test_answers_agree_with_an_independent_simulation(family):
    random, answers = np.random.default_rng(5), []
    for _ in range(3):
        loop, middle = getattr(sampled_loops, family)(random, 2), random.uniform(-0.4, 0.4, 2)
        ends = np.c_[middle, middle] + random.uniform(0.05, 0.5) * np.array([-1, 1])
        result = verify(loop, initial=ends, convex=True)
        # On a guard either law may act, so a counterexample gets many tries.
        run = result.counterexample
        states = run.x[[0] * 500] if run else random.uniform(*ends.T, (500, 2))
        assert ((ends[:, 0] - 1e-9 <= states) & (states <= ends[:, 1] + 1e-9)).all()
        stay = True
        for _ in range(len(run.t) if run else 100):
            states, inside = sampled_loops.successors(loop, states, random)
            stay &= bool(inside.all())
        assert result.initial_safe in (stay, None) and (not result.initial_safe or check(result))
        answers.append(result.initial_safe)
    assert answers != [None] * 3


def test_waiting_inputs_are_zero_unless_they_are_given():
    at_rest = verify(saturated(), delay=1, initial=0.3)
    assert at_rest.initial_safe and check(at_rest)
    assert (
        at_rest._review.initial.polytope.excess(np.array([[0.3, 0], [0.3, 0.01]])).ravel() <= 0
    ).tolist() == [1, 0]
    pushed = verify(saturated(), delay=1, initial=[(2.9, 3), (0, 1)])
    assert pushed.initial_safe is False and pushed.counterexample.x[0, 1] > 0


def test_the_report_states_the_question():
    assert "Initial states: -0.625 <= x1 <= 1.375." in str(verify(saturated(), initial=(-0.625, 1.375)))
    late = str(verify(saturated(), delay=2, initial=0.1))
    assert "Initial states: -0.1 <= x1 <= 0.1." in late
    assert "Past inputs (x2, x3) at the start: x2 = 0, x3 = 0." in late
    loop = ClosedLoop([box([-1, -1], [1, 1])], [np.eye(2) / 2], [[0, 0]], Ts=1)
    assert "x2 <= 1, 0.5 x1 - 2 x2 <= 0.9." in str(verify(loop, initial=1, initial_set=([[0.5, -2]], [0.9])))
    assert "Initial states: -2 <= x1 <= 2." in str(
        mptbridge.tolerance(saturated(), disturbance=9, initial=2, time_limit=1)
    )


@pytest.mark.parametrize("initial", [(0.6, 0.9), (2.5, 3.5)])
def test_a_narrow_spike_in_the_law_is_found_at_any_step(initial):
    low, high = 0.71234, 0.71234 + 1e-6
    loop = scalar((-4, low, 0.5, 0), (low, high, 0, 9), (high, 4, 0.5, 0))
    result = verify(loop, initial=[initial])
    assert result.initial_safe is False and low <= result.counterexample.x[-2, 0] <= high


def test_states_that_fall_into_a_narrow_hole_are_found_from_what_the_set_misses():
    result = verify(scalar((-1, 0.3, 0.5, 0), (0.30001, 1, 0.5, 0)), initial=[(0.5, 1)])
    assert result.initial_safe is False and 0.6 <= result.counterexample.x[0, 0] <= 0.60002


def test_a_state_that_is_named_as_leaving_is_a_counterexample_if_it_is_initial(monkeypatch):
    for search in ("refute", "refute_outside"):
        monkeypatch.setattr(InitialQuestion, search, lambda *_, **__: None)
    inside, outside = (verify(scalar((-1, 1, 2, 0)), initial=size) for size in (1, 0.1))
    assert inside.initial_safe is False and tuple(inside.counterexample.x[0]) == inside.leaving_state
    assert outside.initial_safe is None and abs(outside.leaving_state[0]) > 0.1


def test_one_state_and_a_polytope_are_initial_sets():
    loop = ClosedLoop([box([-1, -1], [1, 1])], [[[0.5, 1], [0, 0.5]]], [[0, 0]], Ts=1)
    assert verify(loop, initial=[(0.2, 0.2), (0.7, 0.7)]).initial_safe
    assert verify(loop, initial=[(0.9, 0.9), (0.7, 0.7)]).counterexample.x[0].tolist() == [0.9, 0.7]
    assert verify(loop, initial=1, initial_set=([[0.5, 1], [-0.5, -1]], [0.9, 0.9])).initial_safe
    assert len(verify(loop, initial=2).counterexample.t) == 1


@pytest.mark.parametrize("options", [{}, {"convex": True, "disturbance": 0.02}])
def test_continuous_time(options):
    inner, outer = (verify(flows.saddles(), initial=size, **options) for size in (0.6, [1.9, 2]))
    assert inner.initial_safe and check(inner)
    assert outer.initial_safe is False and not check(forged(inner, polytope=outer._review.initial.polytope))


@pytest.mark.parametrize("Ts", [0, 0.1])
@pytest.mark.parametrize("bound", [0.7, 0.45])
def test_a_reference_may_start_anywhere_within_its_bounds(Ts, bound):
    A = np.array([[0, 1, 0], [-1, -2, 1], [0, 0, 0]])
    loop = ClosedLoop(
        [box([-1, -1, -0.7], [1, 1, 0.7])], [np.eye(3) + Ts * A if Ts else A], [[0, 0, 0]], Ts=Ts
    )
    limits = {"lower": [-1, -1, -bound], "upper": [1, 1, bound]}
    result = verify(loop, initial=[0.1, 0.1, bound], **limits)
    assert result.initial_safe and check(result)
    assert not verify(loop, initial=[0.1, 0.1, bound + 1e-12], time_limit=0.3, **limits).initial_safe


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"initial": [1, 2, 3]}, "3 values"),
        ({"initial": "0:inf"}, "unbounded"),
        ({"initial": "2:1"}, "allows no value"),
        ({"initial_set": ([[1, 0]], [1])}, "2 states"),
        ({"initial": 1, "initial_set": ([[-1]], [-2])}, "no initial states"),
        ({"settle": "yes"}, "True or False"),
    ],
)
def test_bad_input_is_named(options, words):
    with pytest.raises(InputError, match=words):
        verify(saturated(), **options)


@pytest.mark.parametrize("forgery", ["none", "start", "values", "elsewhere", "missing"])
def test_a_stored_counterexample_counts_only_if_it_is_confirmed_again(tmp_path, capsys, forgery):
    unsafe = verify(saturated(), disturbance=0.5, initial=(-1, 2.6))
    run, within = unsafe.counterexample, interval(-1, 2.4)
    pushed = replace(run, x=run.x - 0.2, uncertainty={"disturbance": 9 * run.uncertainty["disturbance"]})
    changes = {
        "none": {},
        "start": {"counterexample": replace(run, x=0 * run.x)},
        "values": {"counterexample": pushed, "polytope": within},
        "elsewhere": {"polytope": within},
        "missing": {"counterexample": None},
    }[forgery]
    mptbridge.save(file := tmp_path / "r.mat", forged(unsafe, **changes))
    assert main(["check", str(file), "--json"]) == 1
    figures, false = json.loads(capsys.readouterr().out), forgery != "none"
    assert figures["holds"] and figures["initial_safe"] is (None if false else False)
    assert figures["report"].startswith("Undecided" if false else "Not safe")
    assert ("cannot be confirmed" in figures["report"]) == ("cannot be" in check(file).reason) == false


def test_not_safe_names_the_approximation_that_it_is_about():
    result = verify(saturated(), time="continuous", disturbance=5, initial=3.9)
    assert str(result).startswith("Not safe in the continuous-time approximation:")
