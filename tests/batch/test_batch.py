"""Many systems at once: on every kind of executor, through failures, and on a rerun."""

import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path

import pytest
from forgery import forged
from pytest import approx
from uncertain_loops import linear, with_uncertainty

import mptbridge
from mptbridge import Controller, InputError, verify_all
from mptbridge.batch import executors
from mptbridge.batch.executors import LocalProcesses
from mptbridge.cli import main
from mptbridge.model.uncertainty import Uncertainty


class Fatal(Controller):
    """Ends the process that receives it."""

    def __init__(self):
        vars(self).update(vars(linear()))

    def __reduce__(self):
        return os._exit, (9,)


class FatalLater(Controller):
    """Ends the process that verifies it."""

    def __init__(self):
        vars(self).update(vars(linear()))

    @property
    def loop(self):
        os._exit(9)


@pytest.fixture
def threads():
    with ThreadPoolExecutor(2) as executor:
        yield executor


def volumes(table):
    return [row.result and round(row.result.volume, 3) for row in table.rows]


def test_a_schedule_gives_one_table_in_order(threads):
    done, schedule = [], {"slow": linear(size=3), "<wrong>": linear(gain=0.5), 7: "missing.mat", "odd": 1}
    table = verify_all(schedule, executor=threads, upper=1, progress=done.append)
    assert [row.name for row in table.rows] == ["slow", "<wrong>", "7", "odd"] and set(done) == set(
        table.rows
    )
    assert volumes(table) == [4, 0, None, None] and not table
    assert "does not exist" in table.rows[2].error and "not a system" in table.rows[3].error
    assert [row["certified"] for row in table.summary()] == [True, False, False, False]
    assert "NOTHING IS CERTIFIED" in str(table) and str(table).endswith("1 of 4 certified.")
    assert "&lt;wrong&gt;" in table._repr_html_()
    assert threads.submit(int).result() == 0, "the caller's executor stays open"


def test_the_total_does_not_pass_an_approximation_for_the_sampled_loop(threads):
    table = verify_all([linear(), linear(size=3)], executor=threads, time="continuous")
    assert "2 of 2 certified, 2 of them only in a continuous-time" in str(table)
    assert "switching between them is not covered" in str(table)


def test_a_local_worker_that_dies_costs_only_its_own_system():
    table = verify_all([linear(), Fatal(), linear(size=3)], workers=1)
    assert volumes(table) == [4, None, 6] and "exit code 9" in table.rows[1].error
    assert mptbridge.check(table.rows[2].result)


def test_a_pool_that_a_dead_worker_breaks_costs_only_that_system():
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert volumes(verify_all([Fatal(), linear()], executor=pool)) == [None, 4]


def test_local_workers_share_the_cores_and_end_when_told(monkeypatch):
    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    pool = LocalProcesses(3, cores=7)
    pool.submit(print, "A solver's banner must not pass for an answer.", flush=True).result()
    seen = [pool.submit(os.getenv, name).result() for name in ("MPTBRIDGE_THREADS", "OPENBLAS_NUM_THREADS")]
    endless = pool.submit(time.sleep, 3600)
    pool.shutdown(cancel_futures=True)
    assert seen == ["2", "1"] and (endless.cancelled() or endless.exception())


def test_an_interrupt_keeps_the_rows_so_far(threads, tmp_path):
    def interrupt(row):
        raise KeyboardInterrupt

    table = verify_all(["missing.mat", linear()], executor=threads, progress=interrupt)
    assert "does not exist" in table.rows[0].error and "interrupted" in table.rows[1].error and not table


def test_a_rerun_skips_only_the_same_data_and_options(threads, tmp_path):
    def reused(system, **options):
        (row,) = verify_all([system], executor=threads, folder=tmp_path / "runs", **options).rows
        return row.reused

    noisy = with_uncertainty(linear(), Uncertainty(noise=linear().regions.H[:1] / 100))
    assert [reused(linear()), reused(linear()), reused(linear(), time_limit=300)] == [False, True, True]
    assert [reused(linear(gain=0.5)), reused(linear(gain=0.5))] == [False, True]
    assert not any([reused(linear(gain=-0.5 + 1e-12)), reused(linear(Ts=2)), reused(noisy)])
    assert not any([reused(linear(), upper=1), reused(linear(), upper=1.5), reused(linear(), time_limit=9)])


@pytest.mark.parametrize("harm", ["cut short", "enlarged", "interrupted"])
def test_a_stored_result_that_cannot_be_trusted_is_found_again(threads, tmp_path, harm):
    (row,) = verify_all([linear()], executor=threads, folder=tmp_path).rows
    larger = replace(row.result._certificate, pieces=row.result._certificate.pieces.inflate(0.5))
    change = {"certificate": larger} if harm == "enlarged" else {"stop": "interrupted"}
    mptbridge.save(row.file, forged(row.result, **change))
    if harm == "cut short":
        Path(row.file).write_bytes(Path(row.file).read_bytes()[:300])
    (again,) = verify_all([linear()], executor=threads, folder=tmp_path).rows
    assert not again.reused and again.result.stop == "finished" and mptbridge.check(row.file)


def test_a_result_that_cannot_be_saved_is_still_reported(threads, tmp_path):
    (row,) = verify_all([linear()], executor=threads, folder=tmp_path).rows
    Path(row.file).unlink()
    Path(row.file).mkdir()
    (again,) = verify_all([linear()], executor=threads, folder=tmp_path).rows
    assert again.result.certified and "Cannot write" in again.error and again.file is None


def test_the_exit_code_hides_no_member(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    mptbridge.save("good.mat", linear())
    mptbridge.save("bad.mat", linear(gain=0.5))
    flags = ["--workers", "1", "--folder", "runs", "--json", "--upper", "1"]
    assert main(["verify", "bad.mat", "good.mat", *flags]) == 1
    assert [row["volume"] for row in json.loads(capsys.readouterr().out)] == approx([0, 3], abs=1e-3)
    assert main(["verify", "good.mat", *flags]) == 0
    assert json.loads(capsys.readouterr().out)[0]["reused"]
    assert main(["verify", "lost.mat", "gone.mat"]) == 2
    assert main(["verify", "good.mat", "bad.mat", "-o", "set.mat"]) == 2
    assert "--output is for one file" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("systems", "options", "words"),
    [
        ("a.mat", {}, "Give a list"),
        ([], {}, "no systems"),
        (["a.mat"], {"workers": 0}, "from 1 up"),
        (["a.mat"], {"workers": 2, "cluster": "tcp://127.0.0.1:1"}, "Keep one"),
        (["a.mat"], {"executor": 4}, "concurrent.futures"),
        (["a.mat"], {"timelimit": 4}, "no option 'timelimit'"),
        (["a.mat"], {"folder": __file__}, "Cannot make the folder"),
    ],
)
def test_a_bad_call_is_refused_at_once(systems, options, words):
    with pytest.raises(InputError, match=words):
        verify_all(systems, **options)


def test_a_dask_cluster_on_loopback(monkeypatch):
    distributed = pytest.importorskip("distributed")
    settings = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**settings, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as local:
        table = verify_all([linear(), FatalLater()], cluster=local.scheduler_address)
        assert volumes(table) == [4, None] and "exit code 9" in table.rows[1].error
        monkeypatch.setattr(executors, "__version__", "0.1")
        with pytest.raises(InputError, match=r"Install mptbridge 0\.1 on every worker"):
            verify_all([linear()], cluster=local.scheduler_address)


@pytest.mark.parametrize(("lost", "words"), [("workers", "has no worker left"), ("scheduler", "was lost")])
def test_a_cluster_that_fails_during_the_run_is_named_and_the_rows_so_far_are_kept(
    lost, words, monkeypatch, caplog
):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(executors, "_SECONDS_WITHOUT_WORKERS", 0.2)
    monkeypatch.setattr(executors, "_SECONDS_TO_CONNECT", 3)
    settings = {
        "n_workers": 1,
        "processes": False,
        "protocol": "tcp",
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    quick = pytest.importorskip("dask").config.set({"distributed.comm.timeouts.connect": "1s"})
    with (
        quick,
        distributed.LocalCluster(**settings, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as local,
    ):
        address, ended = local.scheduler_address, threading.Event()
        monkeypatch.setattr("mptbridge.api.Request.verify", lambda request: ended.wait(60))

        def fail(row):
            if lost == "scheduler":
                local.sync(local.scheduler.close)
            else:
                local.sync(local.workers[0].close, executor_wait=False)

        table = verify_all([linear(), "missing.mat", linear()], cluster=address, progress=fail)
        ended.set()
    assert "does not exist" in table.rows[1].error and not table
    assert all(f"{address} {words}" in row.error for row in table.rows[::2])
    assert lost == "scheduler" or "Waiting for a worker" in caplog.text


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such signals")
def test_workers_end_with_a_caller_that_is_killed():
    code = """if True:
        import os, signal, time
        from mptbridge.batch.executors import LocalProcesses
        LocalProcesses(1, 1).submit(lambda: (os.kill(os.getppid(), signal.SIGKILL), time.sleep(90)))
        time.sleep(90)"""
    # The worker holds the pipe, so this returns only once it has ended.
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, timeout=60)
    assert done.returncode == -signal.SIGKILL


def test_a_cluster_that_cannot_be_used_gets_one_error(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(executors, "_SECONDS_TO_CONNECT", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="Cannot reach"):
            verify_all([linear()], cluster=f"tcp://127.0.0.1:{closed.getsockname()[1]}")
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match="needs Dask"):
        verify_all([linear()], cluster="tcp://127.0.0.1:1")


@pytest.mark.parametrize(("given", "used"), [({}, "1"), ({"OPENBLAS_NUM_THREADS": "3"}, "3")])
def test_the_command_line_defaults_to_one_blas_thread(given, used):
    code = "import os, mptbridge.cli as cli; print(os.environ['OPENBLAS_NUM_THREADS'])"
    environment = {
        name: value for name, value in os.environ.items() if name != "OPENBLAS_NUM_THREADS"
    } | given
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True)
    assert done.stdout.splitlines()[-1] == used
