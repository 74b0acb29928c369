"""Sets written as MATLAB functions, and the folders that ship."""

from pathlib import Path

import numpy as np
import pytest
from octave_runner import STAND_INS, Octave

from mptbridge import InputError
from mptbridge.bridge.saving import write_function
from mptbridge.cli import main
from mptbridge.geometry.polytopes import Polytopes

SQUARE = Polytopes.boxes(-np.ones(2), np.ones(2))


@pytest.fixture
def octave(tmp_path: Path) -> Octave:
    """An Octave that has MPT3 but not mptbridge."""
    octave = Octave(tmp_path)
    octave.path = [STAND_INS]
    return octave


def test_every_bit_comes_back(octave):
    random = np.random.default_rng(0)
    H = random.normal(size=(12, 4)) * 10.0 ** random.integers(-8, 20, (12, 4))
    write_function(octave.folder / "kept.m", Polytopes(H, np.array([4, 1, 7])), [])
    code = "P = kept(); [a, b, c] = deal(P(1), P(2), P(3));"
    found = octave.values(code, size="size(P)", H="[a.H; b.H; c.H]", middle="b.H")
    assert found["size"].tolist() == [3, 1]
    np.testing.assert_array_equal(found["H"], H)
    np.testing.assert_array_equal(found["middle"], H[4])


def test_no_pieces_give_an_empty_set_of_the_right_dimension(octave):
    write_function(octave.folder / "none.m", Polytopes.of([], 3), [])
    found = octave.values("P = none();", facts="[numel(P), P.Dim, P.isEmptySet()]")
    assert found["facts"].tolist() == [1, 3, 1]


def test_comments_become_help_and_never_code(octave):
    write_function(octave.folder / "kept.m", SQUARE, ["naïve\nerror('a')", "b\rerror('c')", "{", "..."])
    printed = octave.run("P = kept(); disp(P.Dim); disp(get_help_text('kept'))")
    assert printed.startswith("2\n")
    assert "naïve" in printed
    assert "error('c')" in printed


def test_a_file_called_set_leaves_the_built_in_usable(octave):
    write_function(octave.folder / "set.m", SQUARE, [])
    found = octave.values("P = set(); set(0, 'userdata', 7);", H="P.H", stored="get(0, 'userdata')")
    np.testing.assert_array_equal(found["H"], SQUARE.H)
    assert found["stored"] == 7


@pytest.mark.parametrize("name", ["my set", "2d", "end", "é", "a-b", "x" * 64, "Polyhedron", "numel"])
def test_names_that_matlab_cannot_call_are_refused(tmp_path, name):
    with pytest.raises(InputError, match="function named"):
        write_function(tmp_path / f"{name}.m", SQUARE, [])
    assert not list(tmp_path.iterdir())


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    def interrupted():
        yield "first line"
        raise KeyboardInterrupt

    target = tmp_path / "kept.m"
    target.write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write_function(target, SQUARE, interrupted())
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_path_prints_the_folder_to_add(capsys):
    assert main(["path"]) == 0
    assert Path(capsys.readouterr().out.rstrip("\n"), "+mptbridge", "verify.m").is_file()


def test_the_folders_are_inside_a_wheel_and_beside_a_checkout(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("mptbridge.bridge.paths._PACKAGE", tmp_path / "mptbridge")
    main(["path", "examples"])
    (tmp_path / "mptbridge" / "_shipped").mkdir(parents=True)
    main(["path", "examples"])
    printed = [Path(line) for line in capsys.readouterr().out.splitlines()]
    assert printed == [tmp_path / "examples", tmp_path / "mptbridge" / "_shipped" / "examples"]
