"""The library serves every processor, and a damaged one is never loaded."""

import os
import shutil
import subprocess
import sys

import pytest

import mptbridge
from mptbridge.kernel import build


@pytest.mark.parametrize("compiler", [build.ZIG, ("zig", "cc"), ("cc",)])
def test_zig_is_kept_from_building_for_one_processor(compiler, monkeypatch, tmp_path):
    commands = []
    monkeypatch.setattr(subprocess, "run", lambda command, **options: commands.append(command))
    build.compile_library(compiler, [], tmp_path / "kernel.so")
    assert ("-mcpu=baseline" in commands[0]) == (compiler != ("cc",))


@pytest.mark.parametrize("harm", ["missing", "cut short", "one bit"])
def test_a_library_that_is_not_whole_is_built_again(harm, monkeypatch, tmp_path):
    (tmp_path / "kernel").mkdir()
    (tmp_path / "one.c").write_text("int one(void) { return 1; }\n")
    monkeypatch.setattr(build, "PACKAGE", tmp_path)
    whole = (library := build.build()).read_bytes()
    library.write_bytes(whole[:2000] if harm == "cut short" else whole[:-1] + bytes([whole[-1] ^ 1]))
    if harm == "missing":
        library.unlink()
    assert len(mended := build.build().read_bytes()) == len(whole) and mended[-1] == whole[-1]


def test_a_damaged_library_without_a_compiler_gets_one_error(tmp_path):
    result = mptbridge.verify(mptbridge.ClosedLoop([[[1, 1], [-1, 1]]], [[[0.5]]], [[0]], Ts=1))
    mptbridge.save(tmp_path / "loop.mat", result.system)
    mptbridge.save(tmp_path / "set.mat", result)
    copy = shutil.copytree(build.PACKAGE, tmp_path / "mptbridge")
    (copy / "kernel" / build.build().name).write_bytes(build.build().read_bytes()[:5000])
    for absent in ("ziglang.py", "cvxpy.py"):
        (tmp_path / absent).write_text("raise ImportError('not installed')")
    code = """if True:
        from mptbridge.cli import main
        print([main(words) for words in (["verify", "loop.mat", "-q"], ["check", "set.mat"], ["doctor"])])"""
    settings = {"cwd": tmp_path, "env": os.environ | {"CC": "no-compiler"}, "text": True}
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, **settings)
    assert done.stdout.endswith("[2, 2, 2]\n"), done.stdout + done.stderr
    assert done.stderr.count("Install mptbridge again") == done.stderr.count("\n") == 3
