"""Uncertain models and options on the MATLAB side."""

import numpy as np
import pytest
from octave_runner import Octave
from scipy.io import loadmat
from uncertain_loops import linear

import mptbridge
from mptbridge.cli.from_matlab import _flag
from mptbridge.model.posing import pose

LAW = "ctrl = LQRController(model, Polyhedron([1; -1], [2; 2]), -0.5);"
ULTI = """
    model = ULTISystem('A', {0.8, 1.2}, 'B', {1, 1.5, 2}, 'C', {1, -4}, 'E', [1, 2]);
    [model.d.min, model.d.max, model.y.max] = deal([-0.1; 0], [0.1; 0.05], 6);"""
PAIRS = [[A, B] for A in (0.8, 1.2) for B in (1, 1.5, 2)]


@pytest.fixture
def octave(tmp_path):
    return Octave(tmp_path)


def span(problem):
    directions = np.outer([-1, 1], np.eye(problem.system.states)[0])
    return problem.inclusion.support(directions, 0, np.zeros(2, int)) * [-1, 1]


def test_export_keeps_a_models_uncertainty(octave):
    octave.run(
        f"""{ULTI} {LAW}
        mptbridge.export(ctrl, 'box');
        mptbridge.export(ctrl, 'replaced', 'Plant', LTISystem('A', 1, 'B', 1));
        mpt2 = struct('A', 1, 'B', 1, 'noise', [-0.1, 0.3], 'Aunc', {{{{0.9, 1.1}}}}, 'Bunc', {{{{2, 1}}}});
        mptbridge.export(ctrl, 'mpt2', 'Plant', mpt2);
        with(model.d, 'setConstraint');
        [model.d.setConstraint, model.d.max] = deal(Polyhedron([1, 1], 0.02), Inf);
        mptbridge.export(ctrl, 'set');
        mptbridge.export(ctrl.optimizer, 'certain', 'Plant', ULTISystem('A', 1, 'B', 1));
        """
    )
    names = "box", "replaced", "mpt2", "set", "certain"
    box, replaced, mpt2, cut, certain = (
        pose(mptbridge.load(octave.folder / f"{name}.mat")) for name in names
    )
    assert loadmat(octave.folder / "box.mat")["version"] == 3
    assert box.uncertainty.plants[:, 0].tolist() == PAIRS and np.c_[box.system.A, box.system.B].tolist() == [
        [1, 1.5]
    ]
    assert span(box) == pytest.approx([-0.1, 0.2]) and span(cut) == pytest.approx([-0.1, 0.14])
    assert box.limits.on_state.H.tolist() == replaced.limits.on_state.H.tolist() == [[1, 6], [-4, 6]]
    assert not replaced.uncertainty and "uncertainty is NOT verified" in replaced.caveats[0]
    assert mpt2.uncertainty.plants[:, 0].tolist() == [[0.9, 2], [1.1, 1]]
    assert span(mpt2) == pytest.approx([-0.1, 0.3]) and not certain.uncertainty and not box.caveats


def test_export_leaves_a_tracking_controllers_own_states_certain(octave):
    octave.run(
        """
        model = ULTISystem('A', {[1, 1; 0, 1], [1, 1; 0, 0.9]}, 'B', [1; 0.5], 'E', [1; 0], 'Ts', 0.5);
        [model.d.min, model.d.max] = deal(-0.1, 0.1);
        model.setDomain('x', Polyhedron([1, 0], 4));
        mptbridge.export(make_controller('tracking'), 'out', 'Plant', model);
        """
    )
    problem = pose(mptbridge.load(octave.folder / "out.mat"), gain_error=0.1, noise=0.01)
    A, nominal = problem.inclusion.A, problem.closed_loop.A
    assert A.shape[1] == 4 and np.allclose(A[:, :, 2:], nominal[:, None, 2:], rtol=0, atol=1e-15)
    assert problem.uncertainty.plants[:, 1, 1].tolist() == [1, 0.9]
    assert problem.inclusion.noise[:, 1].tolist() == [0.01, 0.01, 0, 0, 0]
    assert span(problem).tolist() == [-0.1, 0.1] and "the plant's domain" in problem.limits.names


def test_the_options_pose_what_pythons_arguments_do(octave):
    found = octave.values(
        f"""model = LTISystem('A', 1.2, 'B', 1); {LAW}
        [P, info] = mptbridge.verify(ctrl, 'Disturbance', [-0.01, 0.02; 0, 0.01], 'DisturbanceMatrix', [1, 2], ...
                                     'DisturbanceSet', Polyhedron([1, 1], 0.02), 'InputDisturbance', '0:0.01', ...
                                     'Noise', 0.01, 'GainError', 0.05, 'Plants', {{1.1, 1; 1.2, 0.9}}, ...
                                     'Delay', 1, 'Output', 'set.mat', 'Quiet', true, 'TimeLimit', 1);
        """,
        dimension="getfield(P(1), 'Dim')",
    )
    expected = pose(
        linear(),
        disturbance=[(-0.01, 0.02), (0, 0.01)],
        disturbance_matrix=[[1, 2]],
        disturbance_set=[[1, 1, 0.02]],
        input_disturbance=[(0, 0.01)],
        noise=0.01,
        gain_error=0.05,
        plants=[(1.1, 1), (1.2, 0.9)],
        delay=1,
    )
    problem = mptbridge.load_result(octave.folder / "set.mat")._problem
    assert (
        problem.uncertainty.same_as(expected.uncertainty) and found["dimension"] == problem.system.states == 2
    )


def test_a_file_takes_an_uncertain_plant(octave):
    mptbridge.save(octave.folder / "ctrl.mat", linear())
    found = octave.values(
        f"""{ULTI}
        [~, info] = mptbridge.verify('ctrl.mat', 'Plant', model, 'IgnoreUncertainty', true, 'Output', 'set.mat', ...
                                     'Quiet', true);""",
        caveats="strjoin(info.caveats')",
    )
    problem = pose(mptbridge.load_result(octave.folder / "set.mat").system)
    assert problem.uncertainty.plants[:, 0].tolist() == PAIRS and span(problem) == pytest.approx([-0.1, 0.2])
    assert problem.limits.on_state.H.tolist() == [[1, 6], [-4, 6]] and "ignored, as asked" in found["caveats"]


def test_each_kind_of_value_becomes_a_word(octave):
    printed = octave.run(
        """
        given = {'Table', {'H', 'K', 'F', 'G'}, 'Ts', 0.5, 'Initial', [-1, 2], 'Settle', true, ...
                 'DisturbanceMatrix', [1, 2; 3, 4], 'Noise', [1; 2], 'GainError', [0, 1; 2, 3], 'Alpha', []};
        words = mptbridge.internal.option_words(given, '.');
        fprintf('%s|%s|%s\\n', words{:, 1:end - 1});
        fprintf('%s|%s|\\n', words{1:2, end});"""
    )
    assert [word for line in printed.splitlines() for word in _flag("verify", ".", *line.split("|"))] == [
        "--table=H,K,F,G",
        "--ts=0.5",
        "--initial=-1:2",
        "--settle",
        "--disturbance-matrix=1,2;3,4",
        "--noise=1;2",
        "--gain-error=0:1;2:3",
    ]
