"""mptbridge.verify, load, barrier and python in Octave, with a real Python child."""

import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from octave_runner import AWKWARD, STAND_INS, Octave, literal
from scipy.io import loadmat, savemat

import mptbridge
from mptbridge.bridge.paths import matlab_folder

# A stable spiral on the box of 2, which its corners leave.
SPIRAL = """
    model = LTISystem('A', [0.9, 0.3; -0.3, 0.9], 'B', [0; 1], 'Ts', 0.5);
    ctrl = LQRController(model, Polyhedron([eye(2); -eye(2)], 2 * ones(4, 1)), [0, -0.2]);
    stacked = @(P) cell2mat(arrayfun(@(i) getfield(P(i), 'H'), (1:numel(P))', 'UniformOutput', false));
    """
LINE = "ctrl = LQRController(LTISystem('A', 1, 'B', 1), Polyhedron([1; -1], [4; 4]), -0.5);"


@pytest.fixture
def octave(tmp_path: Path) -> Octave:
    return Octave(tmp_path)


def script(path: Path, body: str) -> Path:
    """An interpreter that does `body`, and then what this Python would."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f'#!/bin/sh\n{body}\nexec {shlex.quote(sys.executable)} "$@"\n', encoding="utf-8")
    path.chmod(0o755)
    return path


def test_a_barrier_comes_back_as_polyhedra_figures_and_a_union(octave):
    output = octave.folder / f"{AWKWARD}.mat"
    found = octave.values(
        f"""{SPIRAL}
        [P, info] = mptbridge.verify(ctrl, 'method', 'paper', 'Alpha', 1, 'Output', {literal(output.name)});
        [Q, again] = mptbridge.load({literal(output)});
        B = mptbridge.barrier(info);
        rand('seed', 1);
        X = 4 * rand(2, 30) - 2;
        h = arrayfun(@(j) max(B.feval(X(:, j), 'h')), 1:30);
        inside = arrayfun(@(j) any(contains(P, X(:, j))), 1:30);
        """,
        H="stacked(P)",
        same="isequal(stacked(P), stacked(Q)) && isequal(info, again) && size(P, 2) == 1",
        info="info",
        X="X",
        h="h",
        inside="inside",
    )
    result, info = mptbridge.load_result(output), found["info"]
    assert mptbridge.check(output)
    assert found["same"]
    np.testing.assert_allclose(found["H"], np.vstack([np.c_[A, b] for A, b in result.polytopes]), atol=1e-12)
    assert (info["certified"], info["time"], info["volume"]) == (1, "continuous", result.volume)
    assert "sampled loop" in info["note"]
    np.testing.assert_allclose(found["h"], result.h(found["X"].T), atol=1e-9)
    assert 0 < found["inside"].sum() < 30
    np.testing.assert_array_equal(found["inside"], found["h"] >= 0)
    assert not list(octave.scratch.iterdir())


def test_limits_and_a_function_file_and_what_is_printed(octave):
    printed = octave.run(
        f"""{LINE}
        P = mptbridge.verify(ctrl, 'Lower', -1 / 3, 'SafeSet', Polyhedron(2, 5), 'Output', 'kept.m', ...
                             'Convex', true, 'TimeLimit', int8(60), 'Solver', 'highs');
        Q = kept();
        assert(isequal(P.H, Q.H));
        assert(sort(P.b ./ P.A), [-1 / 3; 2.5], 1e-5);
        disp('quiet from here');
        mptbridge.verify(ctrl, 'Quiet', true);
        """
    )
    assert "% certified" in printed
    assert "Certified for" in printed
    assert printed.endswith("quiet from here\n")


def test_a_file_with_another_plant_can_fail_without_an_error(octave):
    found = octave.values(
        f"""{LINE}
        mptbridge.export(ctrl, 'ctrl.mat');
        [P, info] = mptbridge.verify('ctrl', 'Plant', LTISystem('A', 1.5, 'B', 1, 'f', 1));
        try, mptbridge.barrier(info); catch raised, end
        """,
        facts="[info.certified, numel(P), P.Dim, P.isEmptySet()]",
        reason="info.reason",
        identifier="raised.identifier",
    )
    assert found["facts"].tolist() == [0, 1, 1, 1]
    assert found["reason"]
    assert found["identifier"] == "mptbridge:noBarrier"


def test_a_barrier_with_too_many_cones_to_list_is_still_a_function(octave, monkeypatch):
    monkeypatch.setattr("mptbridge.checker.barriers._MOST_CONES", 0)
    cube = np.c_[np.r_[np.eye(5), -np.eye(5)], np.r_[np.full(5, 3), np.ones(5)]]
    result = mptbridge.verify(mptbridge.ClosedLoop([cube], [-np.eye(5)], [np.zeros(5)], Ts=0))
    mptbridge.save(octave.folder / "many.mat", result)
    found = octave.values(
        """[~, info] = mptbridge.load('many.mat');
        B = mptbridge.barrier(info);
        X = [0 1 2; 0 0.5 -0.5; 0 1 0; 0 0 1; 0 0.2 2.5];
        h = arrayfun(@(j) max(B.feval(X(:, j), 'h')), 1:3);
        """,
        X="X",
        h="h",
        general="isfield(info.barrier, 'box')",
    )
    assert found["general"]
    assert found["h"] == pytest.approx(result.h(found["X"].T))


@pytest.mark.parametrize(
    ("arguments", "identifier", "words"),
    [
        ("ctrl, 'Time', 'sometimes'", "input", "'Time': invalid choice"),
        ("ctrl, 'Polyhedra', true", "input", "'Polyhedra' needs a file"),
        (literal(f"{AWKWARD}.mat"), "input", f"{AWKWARD}.mat does not exist"),
        ("'ctrl.mat', 'Output', 'ctrl.mat'", "input", "also an input"),
        ("ctrl, 'Alpha', 'big'", "option", "'Alpha' must be one real number"),
        ("ctrl, 'Noise', true", "option", "'Noise' must be a vector of half-widths"),
        ("ctrl, 'Lower', eye(2)", "option", "'Lower' must be a vector"),
        ("ctrl, 'Convex', 'yes'", "option", "true or false"),
        ("ctrl, 'Time', 3", "option", "'Time' must be one line of text"),
        ("ctrl, 'Time'", "option", "pairs"),
        ("ctrl, 'Var', 'ctrl'", "option", "from a file"),
        ("ctrl, 'SafeSet', struct('A', 1, 'b', 1, 'lb', 0)", "option", "has lb, which would not count"),
        ("ctrl, 'SafeSet', 3", "option", "one Polyhedron"),
        ("'ctrl.mat', 'Plant', MLDSystem()", "mld", "toPWA"),
    ],
)
def test_bad_calls_raise_identified_errors_and_clean_up(octave, arguments, identifier, words):
    found, message = octave.failure(f"{LINE} mptbridge.export(ctrl, 'ctrl'); mptbridge.verify({arguments});")
    assert found == f"mptbridge:{identifier}"
    assert words in message
    assert not list(octave.scratch.iterdir())


@pytest.mark.parametrize(
    ("variables", "words"),
    [
        ({"x": 1}, "not a result file"),
        ({"format": "mptbridge-result", "version": 4}, "Upgrade"),
        ({"format": "mptbridge-result", "version": 1}, "damaged"),
        (
            {
                "format": "mptbridge-result",
                "version": 1,
                "certified": 1,
                "H": np.eye(2),
                "rows": 1,
                "info": {"a": 1},
            },
            "damaged",
        ),
        (None, "does not exist"),
    ],
)
def test_load_refuses_other_files(octave, variables, words):
    if variables:
        savemat(octave.folder / "set.mat", variables)
    identifier, message = octave.failure("mptbridge.load('set.mat');")
    assert identifier == "mptbridge:result"
    assert words in message


def test_a_missing_mpt_is_named(octave):
    octave.path.remove(STAND_INS)
    identifier, message = octave.failure("mptbridge.verify('ctrl.mat');")
    assert identifier == "mptbridge:noMPT"
    assert "mpt_init" in message


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("echo 'No module named mptbridge' >&2; exit 1", "No module named mptbridge"),
        ("printf 'Unknown option: -P\\nusage: python\\n' >&2; exit 2", "older than Python 3.11"),
    ],
)
def test_an_unfit_python_is_named_and_not_set(octave, tmp_path, body, words):
    unfit = script(tmp_path / "unfit", body)
    code = f"try, mptbridge.python({literal(unfit)}); catch raised, end"
    found = octave.values(code, id="raised.identifier", text="raised.message", kept="mptbridge.python()")
    assert found["id"] == "mptbridge:noPython"
    assert str(unfit) in found["text"]
    assert words in found["text"]
    assert found["kept"] == sys.executable


def test_an_installed_copy_finds_its_own_python(octave, tmp_path):
    prefix = tmp_path / "my env"
    octave.path[0] = prefix / "lib/python3.11/site-packages/mptbridge/_shipped/matlab"
    shutil.copytree(matlab_folder(), octave.path[0])
    own = script(prefix / "bin/python3", "")
    assert octave.run("mptbridge.python(''); disp(mptbridge.python())") == f"{own}\n"


def test_the_child_sees_neither_matlabs_libraries_nor_the_working_folder(octave, tmp_path):
    python = script(tmp_path / f"a=b {AWKWARD}" / "python", 'echo "$LD_LIBRARY_PATH" > seen.txt')
    (octave.folder / "numpy.py").write_text("raise SystemExit(3)")
    found = octave.values(
        f"""{LINE}
        libraries = [fullfile(matlabroot(), 'sys', 'os', 'glnxa64') ':/opt/my libs'];
        setenv('LD_LIBRARY_PATH', libraries);
        mptbridge.python({literal(python)});
        [~, info] = mptbridge.verify(ctrl);
        """,
        facts="[info.certified, strcmp(getenv('LD_LIBRARY_PATH'), libraries)]",
    )
    assert found["facts"].tolist() == [1, 1]
    assert (octave.folder / "seen.txt").read_text() == "/opt/my libs\n"


@pytest.mark.parametrize(
    ("module", "identifier", "words"),
    [
        ("raise ImportError('GLIBCXX not found')", "python", "GLIBCXX not found"),
        ("import os; os._exit(9)", "python", "status 9"),
        ("raise KeyboardInterrupt", "interrupted", "interrupted"),
    ],
)
def test_a_child_that_dies_becomes_an_error(octave, tmp_path, module, identifier, words):
    (tmp_path / "numpy.py").write_text(module)
    octave.environment["PYTHONPATH"] = str(tmp_path)
    found, message = octave.failure(f"{LINE} mptbridge.verify(ctrl);")
    assert found == f"mptbridge:{identifier}"
    assert words in message
    assert not list(octave.scratch.iterdir())


def test_the_windows_command_keeps_percent_signs_from_the_shell(octave):
    (octave.folder / "ispc.m").write_text("function yes = ispc()\n    yes = true;\nend\n")
    printed = octave.run(r"disp(mptbridge.internal.python_command('C:\a b\python.exe', 'm', 'C:\%TEMP%'))")
    assert printed == '@"C:\\a b\\python.exe" "-P" "-u" "-m" "m" "C:\\"^%"TEMP"^%"" < NUL\n'


def test_the_selftest_passes(octave):
    verdicts = [line.split()[0] for line in octave.run("mptbridge.selftest()").splitlines()[2:]]
    assert verdicts == ["ok"] * 7
    assert not list(octave.scratch.iterdir())


def test_the_selftest_fails_where_verify_does(octave, tmp_path):
    (tmp_path / "numpy.py").write_text("raise ImportError")
    octave.environment["PYTHONPATH"] = str(tmp_path)
    identifier, message = octave.failure("mptbridge.selftest()")
    assert identifier == "mptbridge:selftest"
    assert "7 of 7" in message


def test_the_example_plots_the_partition_and_a_smaller_set(octave):
    # Octave has no graphics here.
    for name in ("figure", "hold", "xlabel", "ylabel", "title"):
        (octave.folder / f"{name}.m").write_text(f"function {name}(varargin)\nend\n")
    printed = octave.run("mptbridge_example; save('-v7', 'info.mat', '-struct', 'info');")
    assert printed.count("plotted") == 2
    assert 0.5 < loadmat(octave.folder / "info.mat")["domain_share"].item() < 1
