"""Where the states of a set end up, and whether they converge."""

from dataclasses import replace
from itertools import combinations, islice

import flows
import numpy as np
import pytest
import sampled_loops
from forgery import forged
from sampled_loops import box, scalar, unit_box
from scipy.io import loadmat, savemat
from scipy.linalg import expm
from scipy.spatial import ConvexHull
from uncertain_loops import linear

import mptbridge
from mptbridge import ClosedLoop, check, verify
from mptbridge.checker.checker import Checker
from mptbridge.checker.convergence import Lyapunov, prove_convergence
from mptbridge.checker.multistep import mode_sequences
from mptbridge.checker.patches import Patches, widened_set
from mptbridge.checker.settling import Settling, Stage, _follows, prove_settling
from mptbridge.checker.verdict import Refuted
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.questions.settling import find_final_set
from mptbridge.results.report import headline

TURN = np.array([[0.6, 0.5], [-0.5, 0.6]])


def sampled(A):
    return ClosedLoop([unit_box(len(A))], [A], [np.zeros(len(A))], Ts=0.5)


def in_final_set(result, states):
    return np.any([(states @ A.T <= b).all(axis=1) for A, b in result.final_polytopes], axis=0)


def states_of(result, random):
    states = random.uniform(-1, 1, (600, result.system.states))
    return states[result.contains(states)]


@pytest.fixture(scope="module", params=["sampled", "slow", "continuous"])
def settled(request):
    loops = {"sampled": sampled(TURN), "slow": sampled(expm(0.01 * (TURN - np.eye(2))))}
    return verify(loops.get(request.param, flows.linear(TURN - np.eye(2))), settle=True, convex=True)


def test_a_linear_loop_is_in_its_final_set_on_time(settled, tmp_path):
    A, states = settled.system.A[0], states_of(settled, np.random.default_rng(0))
    steps = settled.settling_steps
    jump = np.linalg.matrix_power(A, steps) if steps else expm(A * settled.settling_time)
    assert in_final_set(settled, states @ jump.T).all() and settled.final_volume < 1e-3 * settled.volume
    assert settled.converges and settled.convergence_error == 0
    mptbridge.save(tmp_path / "r.mat", settled)
    again = mptbridge.load_result(tmp_path / "r.mat")
    assert check(again) and again.summary() == settled.summary() and len(again.final_polytopes) == 1


def test_each_tampered_claim_is_refused(settled):
    proof, last = settled._review.final.proof, settled._review.final.proof.stages[-1]
    tighter = last._replace(H=last.H * [1, 1, 0.5])
    hurried = tuple(
        stage._replace(duration=stage.duration // 2 or stage.duration / 2) for stage in proof.stages
    )
    final = settled._review.final.final_set
    for words, changes in [
        ("does not follow", {"proof": replace(proof, stages=(*proof.stages[:-1], tighter))}),
        ("does not follow", {"proof": replace(proof, stages=proof.stages[len(proof.stages) // 2 :])}),
        ("does not follow", {"proof": replace(proof, stages=hurried)}),
        ("does not follow", {"proof": replace(proof, stages=(last._replace(H=last.H * np.nan),))}),
        ("settling time", {"settling_time": 0.9 * settled.settling_time}),
        ("final set does not hold", {"final_set": Polytopes(final.H * [1, 1, 0.9], final.rows)}),
        ("spans", {"final_upper": tuple(0.9 * np.array(settled.final_upper))}),
        ("convergence", {"proof": replace(proof, lyapunov=None)}),
        (
            "does not fall",
            {"proof": replace(proof, lyapunov=proof.lyapunov._replace(shape=np.diag([1, 50.0])))},
        ),
        ("", {"proof": Settling(())}),
    ]:
        verdict = check(forged(settled, **changes))
        assert not verdict and words in verdict.reason, (words, verdict)


@pytest.mark.parametrize("family", ["saturated", "singular", "jumping", "tracking"])
def test_simulated_states_are_in_the_final_set_from_the_stated_step_on(family):
    random, shrunk = np.random.default_rng(3), 0
    for _ in range(2):
        loop = getattr(sampled_loops, family)(random, 2)
        result = verify(loop, settle=True, convex=True)
        if not result.certified:
            continue
        states = states_of(result, random)
        for step in range(1, result.settling_steps + 200):
            before, states = states, sampled_loops.successors(loop, states, random)[0]
            assert step < result.settling_steps or in_final_set(result, states).all()
        assert check(result) and (not result.converges or np.abs(states - before).max() < 1e-4)
        shrunk += result.final_volume < 0.2 * result.volume
    assert shrunk


@pytest.mark.parametrize("A", [[[0.7]], TURN, [[0.9, 0.3], [0, 0.5]], [[0, 1], [0, 0]]])
def test_the_final_set_is_within_two_percent_of_the_minimal_robust_set(A):
    A = np.array(A, dtype=float)
    result = verify(sampled(A), disturbance=0.02, settle=True)
    generators = np.concatenate([0.02 * np.linalg.matrix_power(A, k).T for k in range(200)])
    vertices = np.sign(np.random.default_rng(0).normal(size=(5000, len(A))) @ generators.T) @ generators
    least = ConvexHull(vertices).volume if len(A) > 1 else np.ptp(vertices)
    assert in_final_set(result, vertices).all() and least <= result.final_volume <= 1.02 * least
    assert result.converges is False and check(result)
    false = replace(result._review.final.proof, lyapunov=Lyapunov(np.zeros((len(A), 1)), np.eye(len(A))))
    assert "under a disturbance" in check(forged(result, converges=True, proof=false)).reason


def test_the_same_holds_with_four_states():
    A = np.random.default_rng(1).normal(size=(4, 4))
    A *= 0.5 / np.abs(np.linalg.eigvals(A)).max()
    result = verify(sampled(A), disturbance=1e-3, settle=True)
    generators = np.concatenate([1e-3 * np.linalg.matrix_power(A, k).T for k in range(14)])
    least = 2**4 * np.abs(np.linalg.det(generators[np.array(list(combinations(range(56), 4)))])).sum()
    vertices = np.sign(np.random.default_rng(0).normal(size=(2000, 4)) @ generators.T) @ generators
    assert in_final_set(result, vertices).all() and 1 <= result.final_volume / least <= 1.02
    *earlier, last = result._review.final.proof.stages
    assert check(result) and last.step == 0
    for false in (last._replace(duration=2.0), last._replace(H=last.H * [1, 1, 1, 1, 0.99])):
        assert "does not follow" in check(forged(result, proof=Settling((*earlier, false)))).reason


@pytest.mark.parametrize("family", ["saturated", "singular", "jumping"])
@pytest.mark.parametrize("seed", [0, 3])
def test_mode_sequences_bound_every_simulated_state_closely(family, seed):
    random = np.random.default_rng(seed)
    loop = getattr(sampled_loops, family)(random, 2)
    result = verify(loop, convex=True)
    pieces, frame = result._certificate.pieces, result._certificate.frame
    reference = Checker(result._problem, frame).reference
    patches = Patches.of(reference, pieces).within(widened_set(reference, pieces))
    states = frame.points_out(random.uniform(-1, 1, (40_000, 2)))
    states = states[result.contains(states)]
    normals = np.array([[np.cos(angle), np.sin(angle)] for angle in np.arange(0, 6.2, 0.5)])
    followed = list(islice(mode_sequences(patches), 5))
    assert [later.steps for later in followed] == [1, 2, 3, 4, 5]
    for later in followed:
        states = sampled_loops.successors(loop, states, random)[0]
        seen = (reference.frame.points_in(states) @ normals.T).max(axis=0)
        bound = later.reach(normals, 1.0).bound
        assert (seen <= bound).all() and (bound <= seen + 0.05).all()

    assert _follows(patches, Stage(np.c_[normals, bound + 1e-4], 0.0, 5.0))
    for ends, steps in ((seen - 1e-9, 5.0), (bound + 1e-4, 1.0), (bound + 1e-4, 5.5)):
        assert not _follows(patches, Stage(np.c_[normals, ends], 0.0, steps))


def test_a_disturbed_loop_has_no_mode_sequences():
    result = verify(scalar((-1, 0, 0.5, 0), (0, 1, 0.2, 0)), disturbance=0.1)
    reference, pieces = (
        Checker(result._problem, result._certificate.frame).reference,
        result._certificate.pieces,
    )
    with pytest.raises(Refuted, match="does not follow"):
        prove_settling(reference, pieces, Settling((Stage(np.array([[1, 0.05]]), 0.0, 20.0),)))


def test_a_file_of_format_1_holds_no_answers(settled, tmp_path):
    """Its set may pass with a proof for one step, on which no answer could rest."""
    mptbridge.save(tmp_path / "r.mat", settled)
    stored = {name: value for name, value in loadmat(tmp_path / "r.mat").items() if name[0] != "_"}
    savemat(tmp_path / "r.mat", stored | {"version": 1.0})
    old = mptbridge.load_result(tmp_path / "r.mat")
    assert (old.converges, old.settling_time, old.final_volume, old.initial_safe) == (None,) * 4


def test_a_disturbed_flow_ends_in_its_minimal_robust_set():
    result = verify(flows.linear([[-2]]), disturbance=0.5, settle=True)
    assert 0.5 <= result.final_volume <= 0.51 and result.converges is False and check(result)
    assert sorted(result.equilibria) == pytest.approx([-0.25, 0.25])


def test_a_disturbed_spiral_ends_within_two_percent_of_its_minimal_robust_set():
    result = verify(flows.linear(flows.SPIRAL), disturbance=0.02, settle=True, convex=True)
    generators = np.concatenate([2e-4 * expm(flows.SPIRAL * t).T for t in np.arange(0.005, 40, 0.01)])
    vertices = np.sign(np.random.default_rng(0).normal(size=(500, 2)) @ generators.T) @ generators
    assert in_final_set(result, vertices).all() and result.final_volume <= 1.02 * ConvexHull(vertices).volume
    *earlier, last = result._review.final.proof.stages
    assert check(result) and last.step == 0
    for false in (last._replace(duration=last.duration / 4), last._replace(H=last.H * [1, 1, 0.99])):
        assert "does not follow" in check(forged(result, proof=Settling((*earlier, false)))).reason


def test_noise_moves_the_state_and_a_gain_error_does_not():
    noisy, scaled = (verify(linear(), settle=True, **{name: 0.1}) for name in ("noise", "gain_error"))
    assert noisy.converges is False and noisy.final_volume == pytest.approx(1 / 3, rel=0.02) and check(noisy)
    assert scaled.converges and check(scaled)


def test_two_equilibria_are_shown_and_no_lyapunov_function_passes():
    result = verify(scalar((-2, 0, 0.5, -0.5), (0, 2, 0.5, 0.5)), settle=True)
    assert result.converges is False and sorted(result.equilibria) == pytest.approx([-1, 1])
    assert headline(result._review).level == "qualified" and "can rest at" in str(result)
    for lyapunov in (
        Lyapunov(np.zeros((1, 1)), np.eye(1)),
        Lyapunov(np.zeros((1, 1)), np.array([[1.0], [-1]]), 1),
    ):
        false = replace(result._review.final.proof, lyapunov=lyapunov)
        assert not check(forged(result, converges=True, convergence_error=10, proof=false))


def test_only_the_law_of_least_cost_counts():
    loop = scalar((-2, 2, 0.5, 0), (-1, 1, 0.5, 0.4), costs=[(0, 0, 0), (0, 0, 1)])
    result = verify(loop, settle=True, initial=2)
    assert result.converges and result.initial_safe and result.final_upper[0] < 0.1 and check(result)


def test_a_line_of_equilibria_is_shown():
    result = verify(scalar((-2, -0.5, 0.5, -0.25), (-0.5, 0.5, 1, 0), (0.5, 2, 0.5, 0.25)), settle=True)
    assert result.converges is False and np.abs(result.equilibria).max() <= 0.5 + 1e-9


def test_a_state_that_stops_changing_is_no_constant():
    # x1 is halved down to 1, and then stays wherever it is.
    regions, A = [box([-1, -1], [1, 1]), box([1, -1], [4, 1])], [np.diag([1, 0.5]), np.diag([0.4, 0.5])]
    result = verify(ClosedLoop(regions, A, np.zeros((2, 2)), Ts=1), settle=True)
    assert result.converges is False
    reference = Checker(result._problem, result._problem.frame).reference
    frozen = reference.frame.every_row_in(Polytopes.of([box([-1, -1], [0.9, 1])], 2))
    patches = Patches.of(reference, result._certificate.pieces).within(frozen)
    with pytest.raises(Refuted, match="states that move"):
        prove_convergence(patches, Lyapunov(np.zeros((1, 2)), np.eye(1)))


def test_a_cycle_is_undecided():
    result = verify(scalar((-2, 0, 0.5, 0.9), (0, 2, 0.5, -0.9)), settle=True)
    assert result.converges is None and result.final_lower[0] <= -0.6 and result.final_upper[0] >= 0.6
    assert headline(result._review).warnings == ["The states are not proven to converge."]


def test_a_law_that_is_unstable_by_itself_may_meet_the_equilibrium():
    result = verify(scalar((-1, 0, -1.5, 0), (0, 2, 0.5, 0)), settle=True)
    assert (
        result.converges
        and result._review.final.proof.lyapunov.step
        and result.convergence_error < 1e-4
        and check(result)
    )
    # With the sign of that law changed, the negative states run away.
    problem = replace(result._problem, given_system=scalar((-1, 0, 1.5, 0), (0, 2, 0.5, 0)))
    reference = Checker(problem, problem.frame).reference
    with pytest.raises(Refuted, match="does not fall"):
        proof = Settling((), result._review.final.proof.lyapunov)
        prove_settling(reference, Polytopes.of([box([-0.5], [0.5])], 1), proof)


def test_a_flow_that_leaves_its_only_equilibrium_does_not_converge():
    loop = flows.limit_cycle()
    regions = [*loop.regions, box([-0.3, -0.3], [0.3, 0.3])]
    filled = ClosedLoop(regions, [*loop.A, loop.A[-1]], [*loop.a, loop.a[-1]], Ts=0)
    result = verify(filled)
    result = forged(
        result, final=find_final_set(result._problem, result._review.invariant, deadline=0)
    )  # no time
    assert (
        result.converges is False and result.equilibria == pytest.approx([0, 0]) and "repels" in str(result)
    )


def test_the_other_sets_are_stored_and_drawn(tmp_path):
    result = verify(linear(), disturbance=0.1, initial=(-2, 2), settle=True)
    mptbridge.save(tmp_path / "r.mat", result)
    figure = mptbridge.load_result(tmp_path / "r.mat").plot()
    labels = {label for ax in figure.axes for label in ax.get_legend_handles_labels()[1]}
    assert {"final set", "initial states"} <= labels
    mptbridge.save(tmp_path / "r.mat", verify(linear(), disturbance=0.1))
    assert list(mptbridge.load_result(tmp_path / "r.mat")._scene().other_sets) == ["nominal"]
