import inspect
import json
import re
from pathlib import Path
from typing import get_args, get_type_hints

import numpy as np
import pytest
from flows import EXAMPLES, SPIRAL, linear, saddles
from scipy.io import loadmat, savemat

import mptbridge
from mptbridge import InputError
from mptbridge.cli import main
from mptbridge.questions.answer import figure_types
from mptbridge.questions.review import Review
from mptbridge.results.result import FIGURES

RELEASED = sorted((Path(__file__).parents[1] / "released").glob("*.mat"))


@pytest.fixture(scope="module", params=["mesh", "planes", "discrete", "none"])
def result(request):
    controller = mptbridge.load(EXAMPLES / "mpc2d.mat")
    return {
        "mesh": lambda: mptbridge.verify(saddles(), upper=[2.5, 2]),
        "planes": lambda: mptbridge.verify(controller, conversion="euler"),
        "discrete": lambda: mptbridge.verify(controller, lower=-2),
        "none": lambda: mptbridge.verify(linear(np.eye(2))),
    }[request.param]()


def test_files_round_trip(result, tmp_path):
    mptbridge.save(tmp_path / "set é.mat", result)
    loaded = mptbridge.load_result(tmp_path / "set é.mat")
    assert loaded.summary() == result.summary()
    x = np.random.default_rng(0).uniform(-3, 3, (200, 2))
    np.testing.assert_array_equal(loaded.contains(x), result.contains(x))
    assert mptbridge.check(tmp_path / "set é.mat") == mptbridge.check(result)
    assert mptbridge.check(result).holds == result.certified
    plain = loadmat(tmp_path / "set é.mat")
    assert (plain["format"], plain["version"], plain["time"]) == ("mptbridge-result", 2, result.time)
    assert (plain["certified"], plain["rows"].size) == (result.certified, len(result.polytopes))


def test_the_views_of_the_set_agree(result):
    x = np.random.default_rng(0).uniform(-5, 5, (50, 400, 2))
    inside = result.contains(x)
    assert inside.shape == (50, 400)
    assert 100 * inside.mean() == pytest.approx(result.volume, rel=0.05)
    assert len(result.region) == len(result.polytopes)
    if result.certified:
        np.testing.assert_array_equal(result.h(x) > 0, inside)
        np.testing.assert_array_equal(result.region.contains(x[0].T), inside[0])
        assert result.contains([0, 0]) and result.h([0, 0]) > 0
    with pytest.raises(InputError, match="length 2"):
        result.contains([1, 2, 3])


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("stored") / "set.mat"
    mptbridge.save(path, mptbridge.verify(linear(SPIRAL), alpha=0.3))
    return {name: value for name, value in loadmat(path).items() if name[0] != "_"}


@pytest.mark.parametrize(
    "name",
    [
        "H",
        "rows",
        "frame_centre",
        "frame_scale",
        "barriers",
        "mesh1_vertices",
        "mesh1_simplices",
        "mesh1_values",
    ],
)
def test_a_damaged_result_fails_cleanly(stored, name, tmp_path, capsys):
    value = stored[name]
    for damaged in (value * np.nan, value + 1, -1 - value, 1e300 * (value + 1), value[1:], "text", None):
        variables = {key: item for key, item in (stored | {name: damaged}).items() if item is not None}
        savemat(tmp_path / "set.mat", variables)
        assert main(["check", str(tmp_path / "set.mat")]) == 1
        assert capsys.readouterr().out.startswith("The certificate fails")


def test_check_uses_the_stored_problem(stored, tmp_path):
    savemat(tmp_path / "set.mat", stored)
    assert mptbridge.check(tmp_path / "set.mat")
    savemat(tmp_path / "set.mat", stored | {"problem_Acl": -stored["problem_Acl"]})
    assert "not inward" in mptbridge.check(tmp_path / "set.mat").reason


def test_other_files_and_newer_versions_are_wrong_input(stored, tmp_path, capsys):
    savemat(tmp_path / "set.mat", stored | {"version": 4})
    assert main(["check", str(tmp_path / "set.mat")]) == 2
    assert "Upgrade" in capsys.readouterr().err
    assert main(["check", str(EXAMPLES / "mpc2d.mat")]) == 2
    assert "not a result file" in capsys.readouterr().err


def plain(value):
    """Nested arrays and structs as lists."""
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype.names, [plain(entry) for entry in value.ravel().tolist()]
    return [plain(entry) for entry in value] if isinstance(value, tuple) else value


def test_files_of_released_versions_still_open_and_hold():
    assert len(RELEASED) >= 17
    for path in RELEASED:
        if path.name.startswith("problem"):
            assert mptbridge.verify(mptbridge.load(path)).certified
        else:
            assert mptbridge.check(path)
            assert mptbridge.load_result(path).volume == loadmat(path, simplify_cells=True)["info"]["volume"]


@pytest.mark.parametrize("path", [p for p in RELEASED if p.name.startswith("result")], ids=lambda p: p.stem)
def test_a_released_result_means_the_same_once_loaded_and_saved(path, tmp_path):
    old = mptbridge.load_result(path)
    mptbridge.save(file := tmp_path / "again.mat", old)
    new = mptbridge.load_result(file)
    assert (new.summary(), str(new)) == (old.summary(), str(old))
    assert mptbridge.check(file) == mptbridge.check(path)
    before, after = loadmat(path), loadmat(file)
    for name in set(before["info"].dtype.names) - {"report"}:
        assert np.array_equal(before["info"][name].item(), after["info"][name].item()), name
    for name in before.keys() - {"info", "__header__", "problem_version"}:
        if name.startswith("barrier_"):  # That copy is computed again.
            assert np.allclose(before[name], after[name]), name
        else:
            assert plain(before[name]) == plain(after[name]), name


def test_released_results_of_format_2_keep_their_answers():
    folder = RELEASED[0].parent
    asked, converging = (
        mptbridge.load_result(folder / f"result_2_{name}.mat") for name in ("questions", "converges")
    )
    assert (asked.initial_safe, asked.converges, converging.converges) == (True, False, True)
    assert len(asked.uncertainty) == 3 and asked.final_polytopes and asked.guarantee == "all time"
    assert mptbridge.load_result(folder / "result_2_delay.mat").system.states == 2


def test_verify_then_check_on_the_command_line(tmp_path, capsys):
    out = str(tmp_path / "set.mat")
    assert (
        main(
            [
                "verify",
                str(EXAMPLES / "mpc2d.mat"),
                "--method",
                "paper",
                "--alpha",
                "4.5",
                "-o",
                out,
                "--json",
            ]
        )
        == 0
    )
    printed = capsys.readouterr()
    assert json.loads(printed.out) == mptbridge.load_result(out).summary()
    assert "preparing" in printed.err
    assert main(["check", out]) == 0
    assert "holds for the continuous-time loop (inverse zero-order hold" in capsys.readouterr().out


def test_exit_1_still_writes_the_result(tmp_path, capsys):
    mptbridge.save(tmp_path / "problem.mat", linear(np.eye(2)))
    assert main(["verify", str(tmp_path / "problem.mat"), "-o", str(tmp_path / "set.mat"), "--quiet"]) == 1
    printed = capsys.readouterr()
    assert printed.out.startswith("Nothing certified") and not printed.err
    plain = loadmat(tmp_path / "set.mat")
    assert (plain["certified"], plain["H"].size, plain["rows"].size) == (0, 0, 0)
    assert main(["check", str(tmp_path / "set.mat")]) == 1


@pytest.mark.parametrize("output", ["problem.mat", "nowhere/set.mat", "2 bad.m"])
def test_a_bad_output_is_refused_before_the_work(output, tmp_path, capsys):
    mptbridge.save(tmp_path / "problem.mat", linear(SPIRAL))
    before = (tmp_path / "problem.mat").read_bytes()
    assert main(["verify", str(tmp_path / "problem.mat"), "-o", str(tmp_path / output)]) == 2
    assert len(capsys.readouterr().err.splitlines()) == 1
    assert (tmp_path / "problem.mat").read_bytes() == before


def test_type_checkers_see_each_figure_as_the_type_that_it_has():
    lines = re.findall(r"^ +(.+) = cast\((.+), \.\.\.\)$", inspect.getsource(mptbridge.Result), re.MULTILINE)
    declared = {name: eval(kind) for names, kind in lines for name in names.split(" = ")}
    assert declared.keys() == FIGURES.keys()
    for name, owner in FIGURES.items():
        answer = get_type_hints(Review)[owner]  # which is a union with None, if its question is optional
        kind, *absent = get_args(answer) or [answer]
        own = figure_types(kind).get(name) or get_type_hints(getattr(kind, name).fget)["return"]
        assert declared[name] == (own | None if absent else own), name
