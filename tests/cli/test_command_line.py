"""What all commands share, and `doctor`."""

import json
import os
import subprocess
import sys

import pytest
from saved_objects import box, instance, lti, saturated_controller, save_objects
from uncertain_loops import linear

import mptbridge
from mptbridge.bridge.paths import matlab_folder
from mptbridge.cli import main
from mptbridge.cli.commands import build_parser

COMMANDS = tuple(build_parser()._subparsers._group_actions[0].choices)


@pytest.fixture
def loop(tmp_path):
    system = mptbridge.ClosedLoop([box([-9, -9], [9, 9])], [[[0.5, 0], [0, 0.5]]], [[0, 0]], Ts=1)
    mptbridge.save(tmp_path / "loop.mat", system)
    return str(tmp_path / "loop.mat")


def command(*words, **options):
    return subprocess.run([sys.executable, "-m", "mptbridge", *words], text=True, **options)


@pytest.mark.parametrize(("lower", "volume"), [("-5,-.5", 9), ("-inf,-1e0", 20), ("[-1 -2]", 6)])
def test_a_list_may_begin_with_a_minus(loop, capsys, lower, volume):
    assert main(["verify", loop, "--lower", lower, "--upper", "1", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["volume"] == pytest.approx(volume)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([], "COMMAND. See `mptbridge --help`"),
        (["prove"], "invalid choice"),
        (["verify"], "FILE. See `mptbridge verify --help`"),
        (["verify", "a.mat", "--js"], "arguments: --js"),
        (["verify", "a.mat", "-o", "set.png"], "set.png. End its name in .mat, or in .m"),
        (["verify", "a.mat", "-o", "set.h"], "set.h. End its name in .mat, or in .m"),
        (["verify", "a.mat", "-o", "set.H5"], "set.H5. End its name in .mat, or in .m"),
        (["convert", "a.mat", "-o", "loop.parquet"], "loop.parquet. End its name in .mat."),
        (["convert", "a.mat", "-o", "loop.m"], "loop.m. End its name in .mat."),
        (["verify", "a.mat", "--fast"], "--fast. See `mptbridge verify --help`"),
        (["verify", "a.mat", "--lower", "-1,x"], "not a list of numbers"),
    ],
)
def test_a_usage_error_is_one_line(capsys, words, cause):
    assert main(words) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert cause in err


@pytest.mark.parametrize("name", ["set", "gain_0.5", "set.dat", "set.tmp", "tmp.k3XbQ81zLw", "set.MAT"])
def test_a_name_that_asks_for_no_other_format_gets_a_mat_file(loop, tmp_path, name):
    assert main(["verify", loop, "-o", str(tmp_path / name)]) == 0
    assert mptbridge.check(tmp_path / name)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--noise", "0.1"], "With noise"),
        (["--time", "continuous"], "continuous time"),
        (["--alpha", "1"], "continuous time"),
    ],
)
def test_a_restriction_that_cannot_be_made_is_refused_before_the_search(tmp_path, capsys, flags, cause):
    mptbridge.save(tmp_path / "ctrl.mat", linear())
    assert (
        main(["verify", str(tmp_path / "ctrl.mat"), "--restricted", str(tmp_path / "part.mat"), *flags]) == 2
    )
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1) and cause in err


def test_help_and_version_import_no_numpy():
    code = f"""if True:
        import contextlib, sys
        from mptbridge.cli import main
        for words in [['--help'], ['--version'], *([name, '--help'] for name in {COMMANDS})]:
            with contextlib.suppress(SystemExit):
                main(words)
        sys.exit('numpy' in sys.modules)"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stdout.count("usage:")) == (0, len(COMMANDS) + 1)


@pytest.mark.skipif(os.name == "nt", reason="Windows reports a closed pipe differently")
def test_a_closed_pipe_ends_quietly_and_the_result_is_written(loop, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    done = command("verify", loop, "-q", "-o", tmp_path / "set.mat", stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, "")
    assert mptbridge.check(tmp_path / "set.mat")


def test_an_unexpected_failure_does_not_read_as_no_set(monkeypatch, capsys):
    monkeypatch.setattr("mptbridge.cli.doctor.path", lambda args: 1 / 0)
    assert main(["path"]) == 3
    assert "Traceback" in capsys.readouterr().err


@pytest.mark.parametrize("classname", ["ClippingController", "SeparationController"])
@pytest.mark.parametrize("in_loop", [False, True])
def test_a_controller_that_does_not_apply_its_stored_law_is_refused(tmp_path, capsys, classname, in_loop):
    saved = saturated_controller(classname=classname)
    saved = instance("ClosedLoop", controller=saved, system=lti(1.2, 1)) if in_loop else saved
    assert main(["verify", str(save_objects(tmp_path / "ctrl.mat", ctrl=saved))]) == 2
    assert f"A {classname} does not apply the law that it stores" in capsys.readouterr().err


def doctor(folder, modules):
    """Run it with these modules in place of any that are installed."""
    for name, source in modules.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(source)
    done = command("doctor", env=os.environ | {"PYTHONPATH": str(folder), "PATH": ""}, capture_output=True)
    facts = dict(line.split(maxsplit=1) for line in done.stdout.splitlines() if line.startswith("  "))
    return done, facts


NO_CVXPY = {"cvxpy.py": "raise ModuleNotFoundError(name='cvxpy')"}
UNLICENSED_CVXPY = """
import os
def installed_solvers(): return ['MOSEK', 'CLARABEL']
def Variable(): return 0
def Minimize(x): return x
class Problem:
    def __init__(self, *parts): pass
    def solve(self, solver):
        os.write(1, b'A banner')
        if solver == 'MOSEK': raise RuntimeError('rescode.err_missing_license_file(1008)')
"""


def test_doctor_tells_solving_from_being_installed(tmp_path):
    done, facts = doctor(tmp_path, {"cvxpy.py": UNLICENSED_CVXPY, "matlab/example.m": ""})
    assert (done.returncode, done.stderr) == (0, "")
    assert "banner" not in done.stdout
    assert [facts[name] for name in ("highs", "clarabel", "mosek")] == [
        "solves",
        "solves",
        "has no valid licence",
    ]
    assert (facts["mptbridge"], facts["addpath"]) == (mptbridge.__version__, str(matlab_folder()))
    assert facts["octave"] == "is not on the PATH"


@pytest.mark.parametrize("error", ["ImportError", "RuntimeError", "OSError", None])
def test_doctor_imports_the_engine_and_starts_nothing(tmp_path, error):
    engine = f"raise {error}('moved')" if error else "def __getattr__(name): raise AttributeError(name)"
    done, facts = doctor(tmp_path, NO_CVXPY | {"matlab/__init__.py": "", "matlab/engine.py": engine})
    assert done.returncode == 0
    assert facts["engine"] == ("does not load (moved)" if error else "imports")
    assert facts["others"] == "need CVXPY, which is not installed"


def test_doctor_fails_without_highs_and_takes_no_folder_for_the_engine(tmp_path):
    broken = {"highspy.py": "raise OSError('no library')", "matlab/__init__.py": ""}
    done, facts = doctor(tmp_path, NO_CVXPY | broken)
    assert (done.returncode, facts["highs"], facts["engine"]) == (2, "fails (no library)", "is not installed")
