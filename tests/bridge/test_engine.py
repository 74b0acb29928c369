"""The class Matlab and `mptbridge engine`, with Octave behind the engine's interface."""

import os
import signal
import sys
import tempfile
import threading

import numpy as np
import pytest
from octave_engine import EngineError, EngineModule, Start
from octave_runner import AWKWARD, STAND_INS, literal

import mptbridge
from mptbridge.bridge.engine import Matlab
from mptbridge.cli import main
from mptbridge.errors import InputError, MatlabError

LINE = "ctrl = LQRController(LTISystem('A', 1, 'B', 1), Polyhedron([1; -1], [4; 3]), -0.5);"


@pytest.fixture
def engines(tmp_path, monkeypatch):
    scratch = tmp_path / AWKWARD
    scratch.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    module = EngineModule(tmp_path)
    monkeypatch.setitem(sys.modules, "matlab.engine", module)
    yield module
    module.close()
    assert not list(scratch.iterdir())


def test_a_shared_matlab_gives_a_controller_takes_the_set_and_stays_open(engines):
    session = engines.share("desk", LINE + "other = LTISystem('A', 0.9, 'B', 1, 'Ts', 2);")
    variables = set(session.text("strjoin(who()')").split())
    with Matlab() as matlab:
        system = matlab.load("ctrl", plant="other")
        result = mptbridge.verify(system)
        matlab.put("P", result)
    assert (system.A.item(), system.F.item(), system.Ts) == (0.9, -0.5, 2)
    assert set(session.text("strjoin(who()')").split()) == variables | {"P"}
    assert session.text("class(P)") == "Polyhedron"
    ends = np.array(session.text("sprintf('%.17g ', sort(P.b ./ P.A))").split(), dtype=float)
    assert ends == pytest.approx([-3, 4], abs=1e-5)
    assert not engines.started


def test_a_started_matlab_is_closed_even_after_an_error(engines):
    with pytest.raises(MatlabError, match="MATLAB failed to run the statements: no luck"), Matlab() as matlab:
        matlab.run("ctrl = make_controller('tracking');")
        assert matlab.load("ctrl").states == 5
        matlab.run("error('no luck')")
    assert [session.alive for session in engines.started] == [False]
    with pytest.raises(MatlabError, match="not open"):
        matlab.load("ctrl")


def test_among_several_matlabs_one_must_be_named(engines):
    engines.share("first")
    engines.share("second", LINE)
    with pytest.raises(MatlabError, match="first, second"), Matlab():
        pass
    with pytest.raises(MatlabError, match="shareEngine"), Matlab("third"):
        pass
    with Matlab("second") as matlab:
        assert matlab.load("ctrl").states == 1
    assert not engines.started


def test_bad_input_is_an_input_error(engines):
    session = engines.share("desk", LINE + "online = MPCController(ctrl.model, 2); bare = ctrl.optimizer;")
    with Matlab() as matlab:
        for name, words in [
            ("exit", "no variable exit.*bare, ctrl, online"),
            ("ctrl; exit", "not the name of a MATLAB variable"),
            ("online", "toExplicit"),
            ("bare", "--plant"),
        ]:
            with pytest.raises(InputError, match=words):
                matlab.load(name)
        with pytest.raises(InputError, match="not a result"):
            matlab.put("P", matlab.load("ctrl"))
    assert session.alive


def test_a_matlab_without_mpt_is_named(engines):
    engines.share("desk", f"rmpath({literal(STAND_INS)}); ctrl = 1;")
    with Matlab() as matlab, pytest.raises(MatlabError, match="MPT3 is not on the MATLAB path"):
        matlab.load("ctrl")


def test_a_call_that_times_out_is_cancelled(engines):
    session = engines.share("desk")
    with Matlab(timeout=2) as matlab, pytest.raises(MatlabError, match="within 2 s"):
        matlab.run("while true, pause(0.01); end")
    assert session.text("6 * 7") == "42"


def test_ctrl_c_is_not_swallowed(engines):
    session = engines.share("desk")
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with Matlab(timeout=None) as matlab, pytest.raises(KeyboardInterrupt):
            threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
            matlab.run("while true, pause(0.01); end")
    finally:
        signal.signal(signal.SIGINT, previous)
    assert session.text("6 * 7") == "42"


def test_a_matlab_that_dies_is_reported(engines):
    with Matlab() as matlab, pytest.raises(MatlabError, match="terminated"):
        matlab.run("exit")


def test_a_start_that_hangs_is_cancelled_and_one_that_fails_is_reported(engines):
    def no_licence(background):
        raise EngineError("No licence\nis free")

    hanging = Start(None)
    engines.start_matlab = lambda background: hanging
    with pytest.raises(MatlabError, match="did not start within 5 s"), Matlab(timeout=5):
        pass
    assert hanging.was_cancelled
    engines.start_matlab = no_licence
    with pytest.raises(MatlabError, match="failed to start: No licence is free"), Matlab():
        pass


@pytest.mark.parametrize("timeout", [0, -1, float("nan"), "5"])
def test_a_bad_timeout_is_refused(timeout):
    with pytest.raises(InputError, match="positive number"):
        Matlab(timeout=timeout)


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (None, "is not installed"),
        ("raise ImportError('MATLAB moved')", "does not load (MATLAB moved)"),
        ("raise RuntimeError('not built')", "does not load (not built)"),
        ("raise OSError('wrong\\nPython')", "does not load (wrong Python)"),
    ],
)
def test_an_engine_that_does_not_import_gives_one_line(tmp_path, monkeypatch, capsys, source, words):
    (tmp_path / "matlab").mkdir()
    (tmp_path / "matlab" / "__init__.py").touch()
    if source:
        (tmp_path / "matlab" / "engine.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    try:
        assert main(["engine", "ctrl"]) == 2
    finally:
        sys.modules.pop("matlab", None)
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line
    assert "matlabengine" in line


def test_the_command_puts_the_set_beside_the_controller(engines, capsys):
    session = engines.share("desk", LINE + "drifting = LTISystem('A', 1.5, 'B', 1, 'f', 1);")
    assert main(["engine", "ctrl", "--upper=2"]) == 0
    assert "ctrl_set in desk" in capsys.readouterr().err
    assert session.text("[contains(ctrl_set, 1.9), contains(ctrl_set, 2.1)]").split() == ["1", "0"]
    assert main(["engine", "ctrl", "--plant", "drifting", "--put", "none"]) == 1
    assert session.text("none.isEmptySet()") == "1"


def test_the_command_takes_the_loading_flags_and_writes_a_review(engines, tmp_path):
    engines.share("desk", "gain = struct('F', -4); plant = struct('A', 2, 'B', 10, 'Ts', 0);" + LINE)
    page, law = tmp_path / "page.html", tmp_path / "law.mat"
    words = ["--plant", "plant", "--ts", "0.01", "--saturate", "1", "--lower=-8", "--upper=8"]
    assert (
        main(["engine", "gain", *words, "--report", str(page), "--restricted", str(law), "--names", "tilt"])
        == 0
    )
    assert "tilt" in page.read_text(encoding="utf-8")
    assert mptbridge.verify(mptbridge.load(law)).volume == pytest.approx(10, rel=0.01)
    with Matlab() as matlab:
        system = matlab.load("ctrl", "plant", ts=0.01, saturate=1)
    assert (len(system.regions), system.A.item()) == (3, pytest.approx(np.exp(0.02)))


def test_the_command_can_start_a_matlab(engines, tmp_path):
    assert main(["engine", "ctrl", "--run", LINE, "-o", str(tmp_path / "set.mat")]) == 0
    assert mptbridge.load_result(tmp_path / "set.mat").certified
    assert [session.alive for session in engines.started] == [False]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "shareEngine"),
        (["--put", "ctrl"], "also an input"),
        (["--put", "my set"], "not the name"),
        (["--run", "setup", "--put", "P"], "would be lost"),
        (["--run", "setup", "-o", "no/such/folder.mat"], "does not exist"),
    ],
)
def test_the_command_refuses_before_it_starts_a_matlab(engines, capsys, words, message):
    assert main(["engine", "ctrl", *words]) == 2
    assert message in capsys.readouterr().err
    assert not engines.started
