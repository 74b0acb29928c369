"""Whether the set holds a polyhedron, the controller restricted to it, and the set as JSON."""

import json
from pathlib import Path

import numpy as np
import pytest
from forgery import forged
from octave_runner import Octave
from pytest import approx
from sampled_loops import box, close_loop, successors
from uncertain_loops import saturated

import mptbridge
from mptbridge import ClosedLoop, Controller, InputError, Network
from mptbridge.checker.checker import Certificate
from mptbridge.cli import main
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.posing import pose


def with_set(*pieces, centre=0.0, scale=1.0):
    """A result with these pieces of [-1, 1]^n, in other units. Everything that holds the centre is invariant."""
    n = pieces[0].shape[1] - 1
    centre, scale = np.broadcast_to(centre, n), np.broadcast_to(scale, n)
    result = mptbridge.verify(
        ClosedLoop([box(centre - scale, centre + scale)], [np.zeros((n, n))], [centre], Ts=1)
    )
    frame = result._problem.frame
    return forged(result, certificate=Certificate(frame, frame.polytopes_out(Polytopes.of(pieces, n))))


L_SHAPE = box([-1, -1], [1, 0]), box([-1, 0], [0, 1])


@pytest.mark.parametrize(("centre", "scale"), [(0, 1), ([5e4, 7e-3], [1e3, 1e-3])])
def test_a_box_is_covered_by_a_union_or_not_at_all(centre, scale):
    result = with_set(*L_SHAPE, centre=centre, scale=scale)
    for lower, upper, held in [
        ([-1, -1], [0, 1], True),
        ([-0.5, -1], [-0.5, 1], True),
        ([0.5, -0.5], [0.5, -0.5], True),
        ([-1, -1], [1e-6, 1e-6], False),
        ([-1, -1], [1 + 1e-6, 0], False),
        ([0.5, 0.5], [0.5, 0.5], False),
        ([-np.inf, -1], [0, 0], False),
        ([50, 50], [60, 60], False),
        ([2, 0], [2, 0], False),
    ]:
        lower, upper = (centre + np.multiply(scale, corner) for corner in (lower, upper))
        assert result.covers(lower=lower, upper=upper) is held, (lower, upper)


def test_all_vertices_inside_is_not_enough():
    result = with_set(*L_SHAPE)
    triangle = [[-1, 0], [0, -1], [1, 1]]
    assert result.contains([[-1, -1], [1, -0.5], [-0.5, 1]]).all()
    assert not result.covers((triangle, [0.5, 0.5, 0.5]))
    assert result.covers((triangle, [0.5, 0.5, 0]))
    assert not result.covers((triangle, [0.5, 0.5, -5])), "an empty polyhedron"


def test_a_hole_that_no_sample_would_hit_is_found():
    hole = box([0.3] * 4, [0.3 + 1e-5] * 4)
    result = with_set(*(np.r_[box([-1] * 4, [1] * 4), -row[None]] for row in hole))
    assert not result.covers(lower=-1, upper=1)
    assert result.covers(lower=-1, upper=[1, 1, 1, 0.3])


def test_a_sliver_holds_nothing_beyond_its_tip():
    result = with_set(np.array([[1e-8, 1, 0], [1e-8, -1, 0], [-1, 0, 1]]))
    assert result.covers(lower=[-0.5, 0], upper=[-0.5, 0])
    assert not result.covers(lower=[0.05, 0], upper=[0.05, 0])


def test_boxes_in_a_barrier_set_agree_with_samples():
    result = mptbridge.load_result(Path(__file__).parents[1] / "released" / "result_1_mesh.mat")
    random = np.random.default_rng(0)
    grid, answers = np.stack(np.meshgrid(*[np.linspace(0, 1, 30)] * 2), -1), []
    for lower in random.uniform(-3, 2.5, (20, 2)):
        answers.append(result.covers(lower=lower, upper=lower + 0.5))
        assert answers[-1] == result.contains(lower + 0.5 * grid).all()
    assert any(answers) and not all(answers)


@pytest.mark.parametrize(
    ("asked", "words"),
    [
        ({"lower": 0}, "both lower= and upper="),
        ({"lower": 1, "upper": 0}, "above upper"),
        ({"lower": [0, np.nan], "upper": 1}, "one for each"),
        ({"polyhedron": ([-1, -1], [1, 1])}, "a box as lower= and upper="),
    ],
)
def test_a_bad_question_is_refused(asked, words):
    with pytest.raises(InputError, match=words):
        with_set(*L_SHAPE).covers(**asked)


def competing():
    """Two inputs. The second law is cheaper where x1 > 0.2, and the turn takes the corners out of the box."""
    regions = [box([-1, -1], [0.6, 1]), box([-0.5, -1], [1, 1])]
    turn = np.array([[0.65, 0.6], [-0.6, 0.65]])
    costs = [np.eye(2)] * 2, [[1, 0], [0, 0]], [0, 0.2]
    laws = [turn - np.eye(2), 0.9 * turn - np.eye(2)]
    return Controller(regions, laws, [[0, 0], [0.01, 0]], np.eye(2), np.eye(2), Ts=1, costs=costs)


@pytest.mark.parametrize("make", [competing, lambda: close_loop(competing())])
def test_the_restricted_system_acts_as_before_on_the_set_and_nowhere_else(make, tmp_path):
    result, random = mptbridge.verify(system := make()), np.random.default_rng(0)
    mptbridge.save(tmp_path / "part.mat", result.restricted())
    part, states = mptbridge.load(tmp_path / "part.mat"), random.uniform(-1, 1, (2000, 2))
    (before, _), (after, defined) = (successors(close_loop(each), states, random) for each in (system, part))
    assert type(part) is type(system) and 0.5 < defined.mean() < 1
    assert (defined == result.contains(states)).all()
    assert after[defined] == approx(before[defined])
    assert len(system.regions) == 2


def test_a_network_becomes_a_closed_loop_and_limits_are_kept():
    network = Network([[[1], [-1]], [[0.5, -2]]], [[0, 0], [0.1]], [-1], [1], Ts=1)
    part = mptbridge.verify(network).restricted()
    assert isinstance(part, ClosedLoop) and mptbridge.verify(part).domain_share == approx(1)
    limited = mptbridge.verify(saturated(), input_limits=0.5).restricted()
    assert mptbridge.verify(limited).volume == approx(1) and limited.F.ravel().tolist() == [-1]


def test_no_controller_is_given_that_is_not_certified():
    result = mptbridge.verify(saturated())
    for change, words in [
        ({"certificate": None}, "No set was certified"),
        ({"problem": pose(saturated(), "continuous")}, "sampled controller may leave"),
        ({"problem": pose(saturated(), noise=0.1)}, "sees states outside the set"),
    ]:
        with pytest.raises(InputError, match=words):
            forged(result, **change).restricted()


def test_the_command_warns_of_a_stale_restricted_file(tmp_path, capsys):
    mptbridge.save(file := tmp_path / "loop.mat", saturated())
    words = ["verify", str(file), "--restricted", str(tmp_path / "part.mat")]
    assert (main(words), main([*words, "--lower", "1"])) == (0, 1)
    assert "is not written. The file of that name is from an earlier run." in capsys.readouterr().err


def test_matlab_reads_the_restricted_controller_as_a_polyunion(tmp_path):
    octave, system = Octave(tmp_path), competing()
    mptbridge.save(octave.folder / "two.mat", mptbridge.verify(system).restricted())
    mptbridge.save(
        octave.folder / "one.mat", mptbridge.verify(saturated(), upper=0.5, lower=-0.5).restricted()
    )
    mptbridge.save(octave.folder / "loop.mat", close_loop(system))
    found = octave.values(
        """U = mptbridge.restricted('two.mat'); V = mptbridge.restricted('one.mat');
        law = @(x) feval(U, x, 'primal', 'tiebreak', 'obj');
        try, mptbridge.restricted('loop.mat'); catch refusal, end""",
        u="[law([0.1; 0.3]), law([0.3; 0.3])]",
        corner="law([1; 1])",
        scalar="feval(V, 0.25, 'primal')",
        refusal="refusal.message",
    )
    assert approx(np.array([system.law[0] @ [0.1, 0.3, 1], system.law[1] @ [0.3, 0.3, 1]])) == found["u"].T
    assert np.isnan(found["corner"]).all() and found["scalar"] == -0.25 and "no law" in found["refusal"]


@pytest.mark.parametrize(("flags", "code"), [([], 0), (["--lower", "0.5"], 1)])
def test_the_set_as_json(tmp_path, capsys, flags, code):
    mptbridge.save(file := tmp_path / "loop.mat", competing())
    assert main(["verify", str(file), "-o", str(tmp_path / "set.json"), "--json", *flags]) == code
    content = json.loads((tmp_path / "set.json").read_text())
    result = mptbridge.verify(competing(), lower=0.5 if flags else None)
    assert (content["format"], content["certified"], content["states"]) == ("mptbridge-set", not code, 2)
    assert content["polytopes"] == [{"A": A.tolist(), "b": b.tolist()} for A, b in result.polytopes]
    assert content["info"] == json.loads(capsys.readouterr().out)
