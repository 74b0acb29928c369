"""Closed streams, signals and forks cost no verdict, and leave nothing behind."""

import os
import signal
import subprocess
import sys
import time

import pytest
from uncertain_loops import linear

import mptbridge
from mptbridge.cli import main
from mptbridge.cli.streams import orderly_signals

pytestmark = pytest.mark.skipif(os.name == "nt", reason="Windows has neither forks nor these signals")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mptbridge.save("loop.mat", linear())
    return tmp_path


@pytest.mark.parametrize(
    ("words", "code", "output"),
    [
        ("verify loop.mat 2>&-", 0, "Certified"),
        ("verify lost.mat 2>&-", 2, ""),
        ("--help <&- >&- 2>&-", 0, ""),
    ],
)
def test_a_closed_stream_costs_only_its_own_text(words, code, output):
    done = subprocess.run(
        ["sh", "-c", f'"$0" -m mptbridge {words}', sys.executable], capture_output=True, text=True
    )
    assert (done.returncode, done.stdout[:9]) == (code, output)


def test_ctrl_c_that_a_library_turns_into_an_error_is_still_an_interrupt(monkeypatch, capsys):
    def draw(*arguments):
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            raise ImportError("initialization failed") from None

    monkeypatch.setattr("mptbridge.cli.outputs.write_picture", draw)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    try:
        assert main(["verify", "loop.mat", "-q", "-o", "set.mat", "--plot", "set.png"]) == 130
    finally:
        signal.signal(signal.SIGINT, before)
    out, err = capsys.readouterr()
    assert out.startswith("Certified") and err == "mptbridge: interrupted\n" and mptbridge.check("set.mat")


def test_a_signal_waits_for_an_import_to_finish(folder, monkeypatch):
    (folder / "signalled.py").write_text(
        "import signal\nsignal.raise_signal(signal.SIGTERM)\nloaded = True\n"
    )
    monkeypatch.syspath_prepend(folder)
    with pytest.raises(SystemExit, match="143"), orderly_signals():
        import signalled

        for _ in range(1000):
            time.sleep(0.01)
    assert signalled.loaded


def test_sigterm_during_a_write_leaves_no_file(folder):
    code = """if True:
        import os, signal
        from mptbridge.cli import main
        os.fsync = lambda file: signal.raise_signal(signal.SIGTERM)
        main(["verify", "loop.mat", "-o", "set.mat", "--plot", "set.png"])"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 143 and done.stdout.startswith("Certified")
    assert [path.name for path in folder.iterdir()] == ["loop.mat"]


def test_a_fork_inherits_no_lock_of_a_thread_that_verifies(folder):
    (folder / "slow.py").write_text("import __main__, time\n__main__.inside.release()\ntime.sleep(0.3)\n")
    code = """if True:
        import os, signal, threading, mptbridge
        from mptbridge.geometry import polytopes
        system, inside, forked = mptbridge.load("loop.mat"), threading.Semaphore(0), threading.Event()
        starts_of = polytopes.starts_of

        def held_up(rows):  # within a cached property, first in an import and then outside it
            if threading.current_thread() is thread and not forked.is_set():
                import slow
                forked.wait()
            return starts_of(rows)

        polytopes.starts_of = held_up
        (thread := threading.Thread(target=mptbridge.verify, args=[system])).start()
        inside.acquire()
        if not os.fork():
            signal.alarm(60)
            import slow
            os._exit(not mptbridge.verify(system).certified)
        forked.set()
        thread.join()
        print(os.wait()[1])"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout == "0\n", done.stderr
