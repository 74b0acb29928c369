"""The loop that is verified is the one that was meant, and every output says which that is."""

import json
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from saved_objects import (
    affine,
    box,
    controller,
    lti,
    mat,
    polyhedron,
    saturated_controller,
    saturated_regions,
    save_objects,
    signals,
    step,
    union,
)
from scipy.io import loadmat, savemat

import mptbridge
from mptbridge import ClosedLoop, InputError, load, verify
from mptbridge.cli import main

PLAIN = {"H": box(-2, 2), "rows": 2, "F": -0.5, "g": 0, "A": 1.2, "B": 1, "Ts": 0.1}
NETWORK = {"W0": mat(1), "b0": 0, "lb": -1, "ub": 1, "Ts": 1}


@pytest.fixture
def saved(tmp_path):
    return lambda name="ctrl.mat", **variables: save_objects(tmp_path / name, **variables)


@pytest.fixture
def plain(tmp_path):
    return lambda name="plain.mat", **variables: savemat(tmp_path / name, variables) or tmp_path / name


def contraction(lower, upper):
    n = np.size(lower)
    return ClosedLoop([box(lower, upper)], [0.5 * np.eye(n)], np.zeros((1, n)), Ts=1)


@pytest.mark.parametrize(
    ("signal", "outputs", "following"),
    [("x", 2, [3, 3]), ("u", 2, [3, 3]), ("y", 1, [3, 3]), ("y", 2, [2, 3])],
)
def test_a_preview_stored_as_one_column_moves_on(saved, signal, outputs, following):
    law = union(polyhedron(box([-9] * 3, [9] * 3), primal=affine([[0, 0, 0]], 0)))
    ctrl = controller(lti(0.5, 1, C=np.ones((outputs, 1))), law, extras={f"{signal}.reference": (2, 1)})
    assert step(load(saved(ctrl=ctrl)), 1, 2, 3) == [0.5, *following]


def test_several_search_trees_are_refused(saved):
    trees = [union(region, classname="BinTreePolyUnion") for region in saturated_regions()]
    with pytest.raises(InputError, match=r"several search trees.*before binaryTree"):
        load(saved(ctrl=controller(lti(1.2, 1), *trees)))


@pytest.mark.parametrize("Ts", [0, -1])
def test_an_mpt_model_is_always_sampled_and_the_assumed_step_is_stated(saved, tmp_path, Ts):
    mptbridge.save(tmp_path / "plain.mat", load(saved(ctrl=saturated_controller(lti(1.2, 1, Ts=Ts)))))
    result = verify(load(tmp_path / "plain.mat"))
    assert (result.time, result.system.Ts) == ("discrete", 1)
    assert "assumed to be sampled, with Ts = 1." in str(result)
    replaced = load(saved(ctrl=saturated_controller()), plant=saved("plant.mat", model=lti(1, 1, Ts=Ts)))
    assert replaced.Ts == 0.1
    assert "assumed to be sampled at the controller's Ts = 0.1." in str(verify(replaced))


@pytest.mark.parametrize("name", ["ts", "dt", "TS", "T_s", "sample_time"])
def test_a_sampling_time_under_another_name_is_not_passed_over(plain, name):
    plant = {"A": 1, "B": 1, name: 0}
    for variables in (plant, {"model": plant}):
        with pytest.raises(InputError, match=f"There is {name} but no Ts"):
            load(plain(**PLAIN), plant=plain("plant.mat", **variables))
    law = {key: PLAIN[key] for key in ("H", "rows", "F", "g")}
    with pytest.raises(InputError, match=f"There is {name} but no Ts"):
        load(plain(**law, **{name: 0}), plant={"A": 1, "B": 1})
    system = load(plain(**PLAIN), plant=plain("plant.mat", **plant, Ts=PLAIN["Ts"]))
    assert verify(system).caveats == [f"Not used, though in the plant's file: {name}."]


def test_a_plant_beside_a_network_is_never_left_out(plain):
    assert load(plain(**NETWORK, A=2, B=1)).A == 2
    with pytest.raises(InputError, match="A is missing"):
        load(plain(**NETWORK, B=1))


def test_every_unused_variable_is_named(plain):
    assert verify(load(plain(**PLAIN))).caveats == []
    result = verify(load(plain(**PLAIN, umax=1, lb=-1, Ad=1, lag=1)))
    assert "Not used, though in the file: Ad, lag, lb, umax." in str(result)


@pytest.mark.parametrize(
    ("limits", "share", "undefined"),
    [
        ({"lower": -2, "upper": 2}, 0.25, 0.75),
        ({"lower": -0.5, "upper": 0.5}, 1, 0),
        ({"safe_set": ([[1, 1], [1, -1], [-1, 1], [-1, -1]], [2] * 4)}, 0.5, 0.5),
        ({"safe_set": ([[1, 1]], [0]), "lower": -3}, 2 / 18, 16 / 18),
        ({"upper": 0.5}, None, None),
        ({}, None, None),
    ],
)
def test_the_share_of_the_bounds_and_where_the_controller_is_undefined(limits, share, undefined):
    result = verify(contraction([-1, -1], [1, 1]), **limits)
    assert (result.bounds_share, result.undefined_share) == (
        share and approx(share, rel=1e-4),
        undefined and approx(undefined, abs=0.02),
    )
    assert ("of the given bounds is certified" in str(result)) == bool(share)
    assert ("controller is undefined" in str(result)) == bool(undefined)
    if undefined:
        assert np.abs(result.undefined_state).max() > 1


@pytest.mark.parametrize("n", [1, 2, 3])
def test_the_picture_shows_the_bounds_and_warns_as_the_report_does(n):
    from matplotlib.figure import Figure

    result = verify(contraction([-1] * n, [1] * n), lower=-2, upper=3, time="continuous")
    result.plot(ax := Figure().add_subplot())
    title = " ".join(ax.get_title().split())
    assert "of the given bounds is certified" in title and result.note in title
    assert {"given bounds", "controller undefined"} <= set(ax.get_legend_handles_labels()[1])
    assert ax.get_xlim() == approx((-2.15, 3.15))


def test_every_output_says_what_was_verified(saved, plain, tmp_path, capsys):
    ctrl = saturated_controller(lti(1.2, 1, **signals(x={"max": 3})))
    path, plant = str(saved("it's\nexit % é.mat", pump=ctrl)), str(plain(A=1.1, B=1, Ts=0.5))
    out, function = str(tmp_path / "set.mat"), tmp_path / "kept.m"
    printed = []
    for words in (
        ["verify", path, "--plant", plant, "-o", out, "--polyhedra"],
        ["verify", path, "--plant", plant, "-o", str(function)],
        ["check", out],
        ["inspect", out],
    ):
        assert main(words) == 0
        printed.append(capsys.readouterr().out)
    result = mptbridge.load_result(out)
    assert (result.caveats, result.cutting_limits, result.solver_failure) == ([], ["x1 <= 3"], None)
    facts = "pump in", r"it's\nexit % é.mat", plant, result.data_hash[:16], "x1 <= 3", mptbridge.__version__
    for text in (*printed, function.read_text(encoding="utf-8")):
        assert [fact for fact in facts if fact not in text] == []
    assert main(["check", out, "--json"]) == 0
    checked = json.loads(capsys.readouterr().out)
    assert (checked["holds"], checked["variable"], checked["limits"]) == (True, "pump", ["x1 <= 3"])
    assert main(["inspect", out, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["result"] == json.loads(json.dumps(result.summary()))


def test_check_gives_json_for_a_damaged_file_too(plain, capsys):
    assert main(["check", str(plain(format="mptbridge-result", version=2)), "--json"]) == 1
    assert json.loads(capsys.readouterr().out)["holds"] is False


def test_the_hash_follows_the_numbers_and_not_the_file(plain, tmp_path):
    result = verify(load(plain(**PLAIN)))
    assert verify(load(plain("other.mat", **PLAIN, comment="x"))).data_hash == result.data_hash
    for name in ("H", "F", "g", "A", "B", "Ts"):
        changed = load(plain(**PLAIN | {name: np.nextafter(PLAIN[name], 9)}))
        assert verify(changed).data_hash != result.data_hash
    mptbridge.save(tmp_path / "set.mat", result)
    assert loadmat(tmp_path / "set.mat", simplify_cells=True)["info"]["data_hash"] == result.data_hash


def test_a_result_of_format_1_lacks_only_the_newer_figures(capsys):
    path = Path(__file__).parent / "released" / "result_1_discrete.mat"
    result = mptbridge.load_result(path)
    assert result._review.format_version == 1 and result.volume > 0
    assert [result.file, result.caveats, result.bounds_share, result.program_version] == [None] * 4
    assert main(["inspect", str(path)]) == 0
    assert "Result file of format 1" in capsys.readouterr().out


def test_limits_assumptions_and_working_ranges_are_kept_apart(tmp_path):
    # x+ = x + u under u = -0.1 (x - r), one step late.
    system = mptbridge.Controller(
        [box([-1, -1], [1, 1])], [[[-0.1, 0.1]]], [[0]], np.eye(2), [[1], [0]], Ts=1
    )
    result = verify(system, delay=1, upper=[0.9, 1])
    figures, (low, high) = result.summary(), result._problem.delay.ends[0]
    assert figures["limits"] == ["x1 <= 0.9", "x2 <= 1"] and figures["caveats"] == []
    assert figures["working_range"] == [f"x3 >= {low:.9g}", f"x3 <= {high:.9g}"]
    assert len(figures["assumptions"]) == 1 and figures["assumptions"][0].startswith("x2 (a reference")
    mptbridge.report(page := tmp_path / "a.html", result)
    for text in (str(result), page.read_text("utf-8"), result._repr_html_()):
        assert all(words in text for words in ("Limits: x1", "Assumption: x2", f"Working range: {low:.9g}"))
        assert "of the domain within our working range" in text
    assert "working range" not in str(verify(system)).lower()


def test_a_working_range_qualifies_a_maximal_set_and_makes_nothing_unsafe():
    system = mptbridge.Controller([box(-1, 1)], [-0.1], [0], 0.5, 1, Ts=1)
    assert "the whole domain within our working range is invariant" in str(verify(system, delay=1))
    # The law asks for 0.1 at most, but a waiting input has no limit.
    assert mptbridge.check(system, box([-1, -0.2], [1, 0.2]), delay=1).invariant
    wide = verify(system, delay=1, initial=[1, 0.4])
    assert wide.initial_safe and mptbridge.check(wide)
    assert verify(system, delay=1, initial=[1, 0.6]).initial_safe is False
    assert (
        mptbridge.tolerance(system, delay=1, initial=[1, 0.4], disturbance=0.1, time_limit=2).unsafe_scale
        != 0
    )


def test_the_report_states_the_previous_input_at_the_start(saved):
    law = union(polyhedron(box([-1, -1], [1, 1]), primal=affine([[-0.1, -1]], 0)))
    system = load(saved(ctrl=controller(lti(0.5, 1), law, extras={"u.previous": (1, 1)})))
    report = str(verify(system, initial=[0.5, (0, 0.25)]))
    assert "Initial states: -0.5 <= x1 <= 0.5." in report
    assert "Past inputs (x2) at the start: 0 <= x2 <= 0.25." in report
