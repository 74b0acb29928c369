"""Reading and writing MAT files."""

import gc
import os
import shutil
import stat
import struct
import subprocess
import zlib

import h5py
import numpy as np
import pytest
from saved_objects import box, cell, instance, mat, saturated_controller, save_objects
from scipy.io import loadmat, savemat
from scipy.sparse import csc_array

from mptbridge import InputError, load
from mptbridge.bridge.mat import values
from mptbridge.bridge.mat.arrays import numbers
from mptbridge.bridge.mat.matfile import read_variables, write_variables
from mptbridge.bridge.paths import atomic_path, check_output

WRITERS = {
    "v6": savemat,
    "v7": write_variables,
    "v7.3": lambda path, variables: save_objects(path, "v7.3", **variables),
}


@pytest.mark.parametrize("version", WRITERS)
def test_values_come_back_alike_in_every_version(tmp_path, version):
    plain = {
        "cube": np.arange(24.0).reshape(2, 3, 4),
        "small": np.array([[1, -2]], dtype=np.int8),
        "complex": np.array([[1 + 2j]]),
        "empty": np.zeros((0, 3)),
        "text": "größe",
        "sparse": csc_array(mat([[0, 2], [3, 0], [0, 0]])),
    }
    path = tmp_path / "a café.mat"
    WRITERS[version](path, plain | {"nested": plain, "cells": cell(mat(1), "two")})
    variables = read_variables(path)
    for source in (variables, variables["nested"]):
        assert source.get("text") == "größe"
        assert source.get("sparse").toarray().tolist() == [[0, 2], [3, 0], [0, 0]]
        for name in ("cube", "small", "complex", "empty"):
            assert np.array_equal(source.get(name), plain[name])
    assert [variables["cells"][0].item(), variables["cells"][1]] == [1, "two"]


@pytest.mark.skipif(not shutil.which("octave"), reason="GNU Octave is not installed")
def test_octaves_irregular_variables(tmp_path):
    script = """
        letters = ['ab'; 'cd']; mask = sparse(logical([1 0; 1 1])); s.letters = letters; s.z = 3; z = 1:2;
        save -v6 six.mat letters mask s z
        save -v7 seven.mat letters mask s z
    """
    subprocess.run(["octave", "--norc", "--eval", script], cwd=tmp_path, check=True, capture_output=True)
    for name in ("six.mat", "seven.mat"):
        variables = read_variables(tmp_path / name)
        assert variables["letters"] == variables["s"].get("letters") == ["ab", "cd"]
        assert variables["mask"].toarray().tolist() == [[1, 0], [1, 1]]
        assert (variables["s"].get("z").item(), variables["z"].tolist()) == (3, [[1, 2]])


def test_big_endian_file(tmp_path):
    body = struct.pack(">8I", 6, 8, 6, 0, 5, 8, 1, 2) + struct.pack(">HH4sII2d", 1, 1, b"x", 9, 16, 1.5, -2)
    (tmp_path / "a.mat").write_bytes(
        b"MATLAB 5.0".ljust(124) + b"\x01\x00MI" + struct.pack(">II", 14, len(body)) + body
    )
    assert read_variables(tmp_path / "a.mat")["x"].tolist() == [[1.5, -2]]


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (b"", "is empty"),
        (b"x,y\n1,2\n" * 40, "not a MAT file"),
        (b"# Created by Octave 7.3.0\n# name: A\n", "Octave's text format.*-v7"),
        (b"MATLAB 5.0 MAT-file", "cut short"),
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS pointer"),
    ],
)
def test_what_is_no_mat_file(tmp_path, contents, message):
    (tmp_path / "a.mat").write_bytes(contents)
    with pytest.raises(InputError, match=message):
        read_variables(tmp_path / "a.mat")


def test_missing_file_and_folder(tmp_path):
    (tmp_path / "a.mat").touch()
    with pytest.raises(InputError, match=r"does not exist\. Did you mean .*a\.mat"):
        read_variables(tmp_path / "a")
    with pytest.raises(InputError, match="is a folder"):
        read_variables(tmp_path)


@pytest.mark.parametrize("version", WRITERS)
def test_truncated_file(tmp_path, version):
    path = tmp_path / "a.mat"
    WRITERS[version](path, {"x": np.random.default_rng(0).random((20, 20))})
    whole = path.read_bytes()
    for length in (130, 200, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match="cut short"):
            read_variables(path)


def test_changed_bytes_give_an_input_error_or_a_system(tmp_path):
    path = tmp_path / "a.mat"
    save_objects(path, compressed=False, ctrl=saturated_controller(), N=mat([1, 2]))
    whole, random, refused = np.fromfile(path, np.uint8), np.random.default_rng(0), 0
    for _ in range(400):
        damaged = whole.copy()
        damaged[random.integers(128, len(whole), 3)] = random.integers(0, 256, 3)
        damaged.tofile(path)
        try:
            load(path)
        except InputError:
            refused += 1
    assert refused > 50


@pytest.mark.parametrize("with_objects", [False, True])
def test_no_changed_tag_crashes_the_compiled_readers(tmp_path, with_objects):
    path = tmp_path / "a.mat"
    fields = {"x": mat([1, 2]), "text": "abc", "cells": cell(mat(1)), "sparse": csc_array(mat([[0, 2]]))}
    save_objects(path, compressed=False, s=instance("Thing", **fields) if with_objects else fields)
    whole, refused = path.read_bytes(), 0
    for position in range(128, len(whole), 4):
        for offset, byte in ((0, 14), (0, 200), (1, 8), (3, 127)):
            path.write_bytes(whole[: position + offset] + bytes([byte]) + whole[position + offset + 1 :])
            try:
                record = read_variables(path).get("s")
                [values.field(record, name) for name in fields]
            except InputError:
                refused += 1
    assert refused > 100


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_plain_problem_loads_beside_objects_that_do_not(tmp_path, version):
    problem = {"H": box(-2, 2), "rows": mat(2), "Acl": mat(-1), "acl": mat(0), "Ts": mat(0)}
    path = save_objects(tmp_path / "a.mat", version, thing=instance("Thing", x=mat(1)), **problem)
    if version == "v7":
        whole = path.read_bytes()
        path.write_bytes(whole[: struct.unpack_from("<Q", whole, 116)[0]])
    else:
        with h5py.File(path, "r+") as file:
            del file["#subsystem#/MCOS"].attrs["MATLAB_class"]
    assert load(path).A.item() == -1
    with pytest.raises(InputError, match="damaged or cut short"):
        load(path, var="thing")


def test_unknown_layout_of_objects(tmp_path):
    path = save_objects(tmp_path / "a.mat", compressed=False, thing=instance("Thing", x=mat(1)))
    whole = bytearray(path.read_bytes())
    whole[whole.index(b"x\0Thing\0") - 40] = 9  # The version comes 40 bytes before the names.
    path.write_bytes(whole)
    with pytest.raises(InputError, match=r"layout 9.*mptbridge\.export"):
        load(path)


@pytest.mark.parametrize("with_objects", [False, True])
def test_accents_in_matlabs_two_byte_text(tmp_path, with_objects):
    path, fields = tmp_path / "a.mat", {"text": np.array([list("größe".encode("latin-1"))], np.uint16)}
    save_objects(path, compressed=False, s=instance("Thing", **fields) if with_objects else fields)
    as_numbers, as_text = (struct.pack("<8I", 6, 8, kind, 0, 5, 8, 1, 5) for kind in (11, 4))
    path.write_bytes(path.read_bytes().replace(as_numbers, as_text))
    assert read_variables(path)["s"].get("text") == "größe"


def test_link_to_another_file_is_not_followed(tmp_path):
    path, other = (save_objects(tmp_path / name, "v7.3", x=mat(1)) for name in ("a.mat", "b.mat"))
    with h5py.File(path, "r+") as file:
        file["y"] = h5py.ExternalLink(other, "x")
    with pytest.raises(InputError, match="damaged"):
        read_variables(path)


def test_reading_objects_leaves_the_collector_on_and_aliases_identical(tmp_path):
    thing = instance("Thing", x=mat(1))
    variables = read_variables(save_objects(tmp_path / "a.mat", first=thing, second=thing))
    assert variables["first"] is variables["second"]
    assert gc.isenabled()


def test_declared_size_is_refused_before_unpacking(tmp_path):
    path = tmp_path / "a.mat"
    write_variables(path, {})
    packed = zlib.compress(struct.pack("<II", 14, 3 * 1024**3) + bytes(1000))
    path.write_bytes(path.read_bytes() + struct.pack("<II", 15, len(packed)) + packed)
    with pytest.raises(InputError, match="more than the limit of 2 GiB"):
        read_variables(path)


def test_oversize_dataset_is_refused_before_reading(tmp_path):
    path = save_objects(tmp_path / "a.mat", "v7.3", x=mat(1))
    with h5py.File(path, "r+") as file:
        file.create_dataset("huge", (40_000, 40_000), "f8", chunks=(100, 100))
    with pytest.raises(InputError, match="more than the limit"):
        read_variables(path)


def test_oversize_sparse_array_is_not_made_dense():
    with pytest.raises(InputError, match="H unpacks to more"):
        numbers("H", csc_array((10**8, 100)))


def test_written_file_has_normal_permissions_and_columns(tmp_path):
    (tmp_path / "normal").touch()
    write_variables(tmp_path / "a.mat", {"v": np.arange(3.0)})
    assert loadmat(tmp_path / "a.mat")["v"].shape == (3, 1)
    assert (tmp_path / "a.mat").stat().st_mode == (tmp_path / "normal").stat().st_mode


def test_interrupted_write_leaves_the_old_file_and_no_litter(tmp_path):
    path = tmp_path / "a.mat"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])


def test_write_goes_through_a_link_and_keeps_permissions(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.touch(0o600)
    link.symlink_to(target)
    with atomic_path(link) as temporary:
        temporary.write_text("new")
    assert (link.is_symlink(), target.read_text(), stat.S_IMODE(target.stat().st_mode)) == (
        True,
        "new",
        0o600,
    )


def test_outputs_that_are_refused(tmp_path):
    source = tmp_path / "in.mat"
    source.touch()
    (tmp_path / "soft.mat").symlink_to(source)
    (tmp_path / "hard.mat").hardlink_to(source)
    os.mkfifo(tmp_path / "pipe")
    for name in ("in.mat", "soft.mat", "hard.mat"):
        with pytest.raises(InputError, match="also an input"):
            check_output(tmp_path / name, [None, f"{source}:model"])
    refusals = {"": "a folder", "no/out.mat": "does not exist", "pipe": "ordinary", "x" * 300: "too long"}
    for name, message in refusals.items():
        with pytest.raises(InputError, match=message):
            check_output(tmp_path / name)
    check_output(tmp_path / "out.mat", [source])
    assert len(list(tmp_path.iterdir())) == 4
