"""A late time limit, other threads, a failing solver or a full disk costs no verdict."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from flows import SPIRAL, linear

import mptbridge
from mptbridge import InputError, clock, solver
from mptbridge.cli import main
from mptbridge.model.domain import Bounds
from mptbridge.search.incumbent import Incumbent

needs_full_device = pytest.mark.skipif(not Path("/dev/full").exists(), reason="there is no /dev/full")


@pytest.fixture
def problem(tmp_path):
    mptbridge.save(tmp_path / "é.mat", linear(-1))
    return str(tmp_path / "é.mat")


def command(*words, **options):
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    return subprocess.run([sys.executable, "-m", "mptbridge", *words], text=True, **streams)


def test_a_time_limit_that_strikes_after_the_search_costs_nothing(monkeypatch):
    run, now = Incumbent.offer_each, clock.monotonic

    def run_until_the_limit(self, proposals):
        run(self, proposals)
        monkeypatch.setattr(clock, "monotonic", lambda: now() + 100)

    monkeypatch.setattr(Incumbent, "offer_each", run_until_the_limit)
    result = mptbridge.verify(linear(SPIRAL), lower=-2, upper=2, time_limit=60)
    assert result.certified and result.estimated_coverage > 0.9 and result.bounds_share > 0.1


@pytest.mark.parametrize("cause", [clock.OutOfTime, KeyboardInterrupt, MemoryError])
def test_a_side_figure_that_fails_costs_only_itself(monkeypatch, cause):
    def fail(*arguments):
        raise cause

    monkeypatch.setattr(Bounds, "uncovered", fail)
    result = mptbridge.verify(linear(-np.eye(2)), lower=-2, upper=2)
    assert (result.bounds_share, result.undefined_share) == (pytest.approx(0.25, rel=1e-3), None)


def test_verify_runs_in_several_threads_at_once():
    def volume(alpha):
        result = mptbridge.verify(linear(SPIRAL), alpha=alpha)
        assert result.certified and not result.solver_failure
        return result.volume

    rates = [0.2, 0.25, 0.3, 0.35]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(volume, 2 * rates))
    assert together == pytest.approx(2 * list(map(volume, rates)))


def test_a_failure_of_a_cvxpy_solver_is_reported(monkeypatch):
    cvxpy = pytest.importorskip("cvxpy")
    solver.require_solver("clarabel")

    def fail(*arguments, **options):
        raise RuntimeError("the licence covers\n200 rows")

    monkeypatch.setattr(cvxpy.Problem, "solve", fail)
    result = mptbridge.verify(linear(SPIRAL), alpha=0.3, solver="clarabel")
    assert result.solver_failure == "the solver 'clarabel' failed (the licence covers 200 rows)"
    assert result.solver_failure in str(result)


def test_highs_tells_a_failure_from_an_lp_without_a_solution(monkeypatch):
    one = np.ones(1)
    impossible = solver.LinearProgram(one, np.eye(1), 3 * one, 0 * one, one)
    with solver.noting_failures() as failures:
        assert (solver.solve(impossible, "highs"), failures) == (None, [])
        monkeypatch.setattr(solver, "_run_interruptibly", lambda highs: None)
        assert solver.solve(impossible, "highs") is None
    assert failures == ["the solver 'highs' failed (Not Set)"]


def test_an_output_that_cannot_be_written_costs_neither_verdict_nor_picture(
    problem, tmp_path, monkeypatch, capsys
):
    def full(path, *arguments, **options):
        raise InputError(f"Cannot write {path}: No space left on device.")

    monkeypatch.setattr("mptbridge.cli.outputs.save", full)
    assert (
        main(["verify", problem, "-o", str(tmp_path / "set.mat"), "--plot", str(tmp_path / "set.svg")]) == 2
    )
    out, err = capsys.readouterr()
    assert out.startswith("Certified") and "No space left" in err
    assert (tmp_path / "set.svg").exists()


@needs_full_device
def test_a_full_standard_output_sends_the_verdict_to_standard_error(problem, tmp_path):
    with Path("/dev/full").open("w") as full:
        done = command("verify", problem, "-q", "-o", tmp_path / "set.mat", stdout=full)
        other = command("--help", stdout=full)
    assert done.stderr.startswith("Certified") and mptbridge.check(tmp_path / "set.mat")
    for run in (done, other):
        assert run.returncode == 2 and "Traceback" not in run.stderr
        assert run.stderr.endswith("No space left on device. Send it elsewhere.\n")


@needs_full_device
def test_a_full_standard_error_and_a_narrow_encoding_cost_nothing(problem):
    with Path("/dev/full").open("w") as full:
        done = command("verify", problem, stderr=full, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert done.returncode == 0 and done.stdout.startswith("Certified") and r"\xe9.mat" in done.stdout


def test_a_run_loads_no_compiled_library_after_the_engine(problem, tmp_path):
    mptbridge.save(problem, linear(SPIRAL))
    (tmp_path / "matlab").mkdir()
    (tmp_path / "matlab" / "engine.py").touch()
    (tmp_path / "matlab" / "__init__.py").write_text("import sys\nearlier = set(sys.modules)")
    code = """if True:
        import sys
        from mptbridge.bridge.engine_link import import_engine
        from mptbridge.cli import main
        import_engine()
        main(["verify", sys.argv[1], "--alpha", "0.3", "-o", "set.mat", "--polyhedra", "--plot", "set.png"])
        later = [sys.modules[name] for name in set(sys.modules) - sys.modules["matlab"].earlier]
        files = [str(getattr(module, "__file__", "")) for module in later]
        print([file for file in files if "site-packages" in file and file.endswith((".so", ".pyd"))])"""
    done = subprocess.run([sys.executable, "-c", code, problem], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.startswith("Certified") and done.stdout.endswith("\n[]\n"), done.stdout + done.stderr
