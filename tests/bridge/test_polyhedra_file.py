"""Polyhedron objects in result files, and safe sets from files."""

import subprocess
import sys

import numpy as np
import pytest
from matio import load_from_mat
from saved_objects import SHARED, array_of, box, mat, mpt2_polytope, needs_shared, polyhedron, save_objects
from scipy.io import loadmat

from mptbridge import InputError
from mptbridge.bridge.mat.matfile import read_variables
from mptbridge.bridge.mat.values import members
from mptbridge.bridge.plants_and_sets import read_safe_set
from mptbridge.bridge.saving import write_with_polyhedra
from mptbridge.geometry.polytopes import Polytopes

SQUARE = box([-1, -1], [1, 2])


@pytest.mark.filterwarnings("ignore::scipy.io.matlab.MatReadWarning")
@pytest.mark.parametrize("count", [0, 1, 3])
def test_pieces_are_stored_beside_the_plain_variables(tmp_path, count):
    pieces = Polytopes.of([SQUARE / (3 + k) for k in range(count)], 2)
    info = {"reason": "", "volume": np.array(2.5), "margin": np.zeros((0, 0))}
    plain = {"time": "discrete", "certified": 1.0, "H": pieces.H, "v": np.arange(3.0), "info": info}
    write_with_polyhedra(tmp_path / "set.mat", plain, pieces)
    ours, theirs = read_variables(tmp_path / "set.mat"), loadmat(tmp_path / "set.mat")
    assert (ours["time"], ours["info"].get("reason"), ours["info"].get("volume").item()) == (
        "discrete",
        "",
        2.5,
    )
    assert (theirs["time"].item(), theirs["certified"].item(), theirs["v"].shape) == ("discrete", 1, (3, 1))
    assert np.array_equal(theirs["H"], pieces.H)
    stored = [P.get("H_int").tolist() for P in members(ours["P"])]
    assert stored == ([rows.tolist() for rows in pieces] or [[[0, 0, -1]]])


def structure(value):
    if hasattr(value, "properties"):
        return value.classname, {name: structure(part) for name, part in value.properties.items()}
    if value.dtype.names:
        return {name: structure(value[0, 0][name]) for name in value.dtype.names}
    return value.dtype.kind, value.shape[1:]


@needs_shared
def test_structure_is_that_of_matlabs_own_array(tmp_path):
    real = load_from_mat(SHARED / "matfiles/polyhedron_array.mat", raw_data=True)["control_chain"]
    write_with_polyhedra(
        tmp_path / "set.mat", {}, Polytopes.of([P.properties["H_int"] for P in real.flat], 2)
    )
    written = load_from_mat(tmp_path / "set.mat", raw_data=True)["P"]
    assert (written.classname, written.shape) == (real.classname, real.shape)
    assert len({id(P.properties["Functions"]) for P in written.flat}) == len(written)
    for ours, theirs in zip(written.flat, real.flat, strict=True):
        mine, matlabs = structure(ours)[1], structure(theirs)[1]
        # MATLAB's have answers cached in `Internal`, where ours are still unknown.
        assert mine.pop("Internal").keys() == matlabs.pop("Internal").keys() - {"lb", "ub"}
        assert mine == matlabs


@pytest.mark.parametrize(
    "variables",
    [
        {"A": SQUARE[:, :2], "b": mat(SQUARE[:, 2])},
        {"H": SQUARE},
        {"X": polyhedron(SQUARE), "ans": polyhedron(SQUARE), "N": mat(5)},
        {"X": polyhedron(V=[[-1, -1], [1, -1], [1, 2], [-1, 2], [0, 0]])},
        {"X": mpt2_polytope(SQUARE)},
    ],
)
def test_safe_set(tmp_path, variables):
    A, b = read_safe_set(save_objects(tmp_path / "safe.mat", **variables))
    assert sorted(np.c_[A, b].tolist()) == sorted(SQUARE.tolist())


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"A": SQUARE}, "holds no safe set"),
        ({"A": SQUARE[:, :2], "b": mat([1, 1])}, "4 rows but 2 offsets"),
        ({"H": SQUARE * np.nan}, "NaN"),
        ({"H": np.r_[SQUARE, SQUARE], "rows": mat([4, 4])}, "is a union"),
        ({"X": array_of([polyhedron(SQUARE), polyhedron(SQUARE)])}, "is a union"),
        ({"X": polyhedron()}, "is empty"),
        ({"X": polyhedron(V=[[0, 0]], R=[[1, 0]])}, "computeHRep"),
    ],
)
def test_unusable_safe_set(tmp_path, variables, message):
    with pytest.raises(InputError, match=message):
        read_safe_set(save_objects(tmp_path / "safe.mat", **variables))


def test_one_of_several_safe_sets_is_picked_by_name(tmp_path):
    path = save_objects(tmp_path / "safe.mat", wide=polyhedron(box(-2, 2)), narrow=polyhedron(box(-1, 1)))
    with pytest.raises(InputError, match="several sets: wide, narrow"):
        read_safe_set(path)
    assert read_safe_set(f"{path}:narrow")[1].tolist() == [1, 1]


@pytest.mark.parametrize("call", ["write_with_polyhedra(file, {}, box)", "read_safe_set(file)"])
def test_mat_io_leaves_the_options_of_pandas_alone(tmp_path, call):
    write_with_polyhedra(tmp_path / "box.mat", {}, Polytopes.boxes(-np.ones(2), np.ones(2)))
    code = f"""if True:
        import sys, numpy, pandas
        from mptbridge.bridge.plants_and_sets import read_safe_set
        from mptbridge.bridge.saving import Polytopes, write_with_polyhedra
        file, box = sys.argv[1], Polytopes.boxes(numpy.zeros(1), numpy.ones(1))
        pandas.options.future.infer_string = False
        {call}
        print('matio' in sys.modules, pandas.options.future.infer_string)"""
    words = [sys.executable, "-W", "always", "-c", code, tmp_path / "box.mat"]
    done = subprocess.run(words, capture_output=True, text=True)
    assert done.stdout.split() == ["True", "False"], done.stderr
