"""The MATLAB side poses the same question as the importers: limits, previews, trees and sampling times."""

from pathlib import Path

import numpy as np
import pytest
from octave_runner import Octave
from pytest import approx
from scipy.io import loadmat

import mptbridge
from mptbridge.model.posing import pose

# u = -0.5 x on [-8, 8], and y = 2 x + 1 under that law.
MODEL = "model = LTISystem('A', 1, 'B', 1, 'C', 3, 'D', 2, 'g', 1, 'Ts', 0.5);"
LAW = "ctrl = LQRController(model, Polyhedron([1; -1], [8; 8]), -0.5);"


@pytest.fixture
def octave(tmp_path: Path) -> Octave:
    return Octave(tmp_path)


def exported(octave, code, arguments="ctrl, 'out'"):
    octave.run(f"{code} mptbridge.export({arguments});")
    return mptbridge.load(octave.folder / "out.mat")


def limits(system, region=0):
    problem = pose(system)
    return dict(zip(problem.limits.names, problem.limits.polytopes[region].tolist(), strict=True))


def test_export_keeps_every_kind_of_limit(octave):
    assert exported(octave, MODEL + LAW).limits is None
    assert loadmat(octave.folder / "out.mat")["version"] == 3
    code = """
        [model.x.max, model.u.min, model.y.max] = deal(5, -1, 4);
        with(model.u, 'setConstraint'); with(model.u, 'deltaMax'); with(model.x, 'deltaMin');
        [model.u.setConstraint, model.u.deltaMax, model.x.deltaMin] = deal(Polyhedron(2, 3), 1, -2);"""
    system = exported(octave, MODEL + code + LAW)
    assert loadmat(octave.folder / "out.mat")["version"] == 3
    assert limits(system) == {
        "x1 <= 5": [1, 5],
        "dx1 >= -2": [0.5, 2],
        "u1 >= -1": [0.5, 1],
        "u.setConstraint": [-1, 3],
        "y1 <= 4": [2, 3],
    }
    assert "limits on du are NOT verified" in system.origin.caveats[0]


@pytest.mark.parametrize(
    "arguments",
    ["ClosedLoop(ctrl, other), 'out'", "ctrl, 'out', 'Plant', struct('A', 1, 'B', 1, 'xmin', -3)"],
)
def test_another_plant_adds_its_limits_to_the_controllers(octave, arguments):
    code = f"{MODEL} model.y.max = 4; {LAW} other = LTISystem('A', 1, 'B', 1); other.x.min = -3;"
    assert limits(exported(octave, code, arguments)) == {"x1 >= -3": [-1, 3], "y1 <= 4": [2, 3]}


def test_outputs_and_inputs_follow_the_mode(octave):
    code = f"""
        [left, right] = deal(LTISystem('A', 1, 'B', 1, 'C', 0.25), LTISystem('A', 0.9, 'B', 1, 'C', 0.5));
        left.setDomain('x', Polyhedron(1, 0)); right.setDomain('x', Polyhedron(-1, 0));
        model = PWASystem(appended(left, right));
        [model.y.min, model.y.max] = deal(-1, 1); {LAW}"""
    system = exported(octave, code)
    assert [limits(system, region)["y1 <= 1"] for region in (0, 1)] == [[0.25, 1], [0.5, 1]]
    assert mptbridge.verify(system, input_limits="-5:0.5").volume == approx(3, rel=1e-5)


@pytest.mark.parametrize(("outputs", "held"), [("1", [[0, 1], [0, 1]]), ("[1; 1]", [[1, 0], [0, 1]])])
def test_a_preview_stored_as_one_column_moves_on(octave, outputs, held):
    code = f"""
        P = Polyhedron([eye(4); -eye(4)], ones(8, 1));
        P.addFunction(AffFunction([1, 2, 3, 4], 0), 'primal');
        P.addFunction(AffFunction([0, 0, 0, 0], 0), 'obj');
        model = LTISystem('A', 0.5, 'B', 2, 'C', {outputs});
        with(model.u, 'deltaMax'); model.u.deltaMax = 7;
        ctrl = EMPCController(PolyUnion(P));
        [ctrl.model, ctrl.N, ctrl.nx, ctrl.nu] = deal(model, 1, 1, 1);
        ctrl.xinitFormat = struct('names', {{{{'x.init', 'u.previous', 'y.reference'}}}}, ...
                                  'dims', {{{{[1, 1], [1, 1], [2, 1]}}}});"""
    system = exported(octave, code)
    assert system.A[2:, 2:].tolist() == held
    assert limits(system) == {"du1 <= 7": [1, 1, 3, 4, 7]}


@pytest.mark.parametrize("Ts", [0, -1])
def test_an_mpt_model_is_always_sampled(octave, Ts):
    system = exported(octave, f"model = LTISystem('A', 1, 'B', 1, 'Ts', {Ts}); {LAW}")
    assert system.Ts == 1
    assert system.origin.caveats == (
        "The plant gives no sampling time. It is assumed to be sampled, with Ts = 1.",
    )


def test_trees_and_misnamed_sampling_times_are_refused(octave):
    trees = "appended(BinTreePolyUnion(interval(-1, 0, 0, 0, 1)), BinTreePolyUnion(interval(0, 1, 0, 0, 1)))"
    identifier, message = octave.failure(
        f"{MODEL} mptbridge.export(EMPCController({trees}), 'a', 'Plant', model);"
    )
    assert identifier == "mptbridge:law" and "several search trees" in message
    export = MODEL + LAW + "mptbridge.export(ctrl, 'out', 'Plant', struct('A', 1, 'B', 1, 'dt', 0{}));"
    octave.run(export.format(""))
    with pytest.raises(mptbridge.InputError, match="is dt but no Ts"):
        mptbridge.load(octave.folder / "out.mat")
    octave.run(export.format(", 'Ts', 1, 'uMax', 1"))
    assert mptbridge.load(octave.folder / "out.mat").origin.caveats == (
        "Not used, though in the plant: dt, uMax.",
    )


def test_verify_takes_the_options_and_names_the_live_objects(octave):
    found = octave.values(
        f"""{MODEL} [model.x.min, model.x.max] = deal(-1, 1); {LAW}
        [~, own] = mptbridge.verify(ctrl);
        [~, asked] = mptbridge.verify(ctrl, 'IgnoreLimits', true, 'InputLimits', [-1, 2]);
        mptbridge.export(ctrl, 'out');
        other = LTISystem('A', 1, 'B', 1, 'Ts', 0); other.u.max = 0.25;
        [~, mixed] = mptbridge.verify('out', 'Plant', other);
        """,
        volumes="[own.volume, asked.volume, mixed.volume]",
        names="strjoin({own.variable, own.file, own.plant, mixed.plant, mixed.time, own.limits{:}}, '|')",
    )
    np.testing.assert_allclose(found["volumes"], [2, 6, 1.5], rtol=1e-5)
    assert found["names"] == (
        "ctrl|the MATLAB workspace|the controller's model|from the MATLAB workspace|discrete|x1 >= -1|x1 <= 1"
    )


def test_the_empty_result_stays_empty_after_minhrep(octave):
    result = mptbridge.verify(mptbridge.ClosedLoop([[[1, 1], [-1, 1]]], [2], [5], Ts=1))
    for name in ("none.mat", "none.m"):
        mptbridge.save(octave.folder / name, result)
    code = "P = mptbridge.load('none.mat'); Q = none(); R = Polyhedron.emptySet(1); minHRep(P); minHRep(Q); minHRep(R);"
    assert octave.values(code, held="[contains(P, 0), contains(Q, 0), contains(R, 0)]")["held"].tolist() == [
        0,
        0,
        1,
    ]


def test_an_output_that_fails_late_gives_the_set_and_a_warning(octave, tmp_path):
    (tmp_path / "matplotlib.py").write_text("raise ImportError('no pictures here')")
    octave.environment["PYTHONPATH"] = str(tmp_path)
    code = f"{MODEL} {LAW} [~, info] = mptbridge.verify(ctrl, 'Plot', 'a.png'); [text, id] = lastwarn();"
    found = octave.values(code, volume="info.volume", text="text", id="id")
    assert (found["volume"], found["id"]) == (approx(16), "mptbridge:output")
    assert "no pictures here" in found["text"]
