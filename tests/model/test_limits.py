"""Limits on states, inputs and outputs are part of "safe"."""

import json

import numpy as np
import pytest
from pytest import approx
from saved_objects import (
    affine,
    box,
    cell,
    column,
    controller,
    instance,
    lti,
    mat,
    mpt2_controller,
    mpt2_polytope,
    polyhedron,
    pwa,
    save_objects,
    signals,
    union,
)
from scipy.io import loadmat, savemat

import mptbridge
from mptbridge import Controller, InputError, load, simulate, verify
from mptbridge.cli import main
from mptbridge.model.posing import pose
from mptbridge.model.validation import read_ranges

UNIT = {"min": -1, "max": 1}


@pytest.fixture
def saved(tmp_path):
    return lambda name="ctrl.mat", **variables: save_objects(tmp_path / name, **variables)


def proportional(model, gain=-0.5, **options):
    """u = gain x on [-8, 8], whatever the model's limits."""
    return controller(model, union(polyhedron(box(-8, 8), primal=affine(gain, 0))), **options)


def interval(result):
    ((A, b),) = result.polytopes
    ends = b / A[:, 0]
    return approx([ends[A[:, 0] < 0].max(), ends[A[:, 0] > 0].min()], abs=1e-5)


def scalar(regions, F, g, costs=None):
    """x+ = 0.5 x + u."""
    costs = costs and (np.zeros(len(F)), np.zeros(len(F)), costs)
    return Controller([box(*ends) for ends in regions], F, g, 0.5, 1, Ts=1, costs=costs)


@pytest.mark.parametrize(
    ("filters", "ends", "cutting"),
    [
        ({"x": {"min": -3, "max": 9}}, [-3, 8], ["x1 >= -3"]),
        ({"x": {"min": -np.inf, "max": 2, "softMax": {"maximalViolation": mat(1e3)}}}, [-8, 2], ["x1 <= 2"]),
        ({"x": {"setConstraint": polyhedron(box(-1, 2))}}, [-1, 2], ["x.setConstraint"]),
        ({"x": {"terminalSet": polyhedron(box(-1, 1)), "initialSet": polyhedron(box(0, 1))}}, [-8, 8], []),
        ({"x": {"deltaMin": -0.5}}, [-8, 1], ["dx1 >= -0.5"]),
        ({"u": {"min": -1, "max": 2}}, [-4, 2], ["u1 >= -1", "u1 <= 2"]),
        ({"u": {"setConstraint": polyhedron([[2, 1]])}}, [-1, 8], ["u.setConstraint"]),
        ({"y": {"min": -1, "max": 4}}, [-1, 1.5], ["y1 >= -1", "y1 <= 4"]),
    ],
)
def test_a_models_limits_count_and_survive_convert(saved, tmp_path, filters, ends, cutting):
    model = lti(1, 1, C=mat(3), D=mat(2), g=mat(1), **signals(**filters))  # y = 2 x + 1
    path, plain = saved(ctrl=proportional(model)), tmp_path / "plain.mat"
    assert main(["convert", str(path), "-o", str(plain)]) == 0
    direct, converted = verify(load(path)), verify(load(plain))
    assert ends == interval(direct) and ends == interval(converted)
    assert direct.cutting_limits == converted.cutting_limits == cutting
    assert direct.data_hash == converted.data_hash
    # Rows on the state and the law's value cannot tell how an error in the plant's input changes these signals.
    needs_parts = any(name.startswith(("y", "dx")) for name in cutting)
    assert loadmat(plain)["version"] == (3 if needs_parts else 2 if cutting else 1)
    assert interval(verify(load(plain), ignore_limits=True)) == [-8, 8]


def test_an_lqr_controller_gets_the_set_in_which_it_does_not_saturate(saved):
    model = lti([[1, 1], [0, 1]], [[1], [0.5]], **signals(x={"min": [-5, -5], "max": [5, 5]}, u=UNIT))
    K, everywhere = mat([-0.519754007, -0.939957536]), box([-1e4] * 2, [1e4] * 2)
    result = verify(
        load(saved(c=controller(model, union(polyhedron(everywhere, primal=affine(K, 0))), nx=2)))
    )
    closed = mat([[1, 1], [0, 1]]) + column([1, 0.5]) @ K
    x = np.random.default_rng(0).uniform(-5, 5, (2000, 2))
    inputs = np.hstack([x @ (K @ np.linalg.matrix_power(closed, k)).T for k in range(3)])
    np.testing.assert_array_equal(result.contains(x), np.abs(inputs).max(axis=1) <= 1)
    assert "cut the partition: -5 <= x1 <= 5, -5 <= x2 <= 5, -1 <= u1 <= 1." in str(result)


def test_a_closed_loop_keeps_the_limits_of_both_its_models(saved):
    ctrl = proportional(lti(1, 1, **signals(u={"max": 1})))
    loop = instance("ClosedLoop", controller=ctrl, system=lti(1, 1, **signals(x={"max": 3})))
    assert interval(verify(load(saved(loop=loop)))) == [-2, 3]
    with pytest.raises(InputError, match="2 controllers"):
        load(saved(loop=loop, ctrl=ctrl))


def test_another_plant_adds_its_limits_and_brings_its_outputs(saved):
    path = saved(ctrl=proportional(lti(1, 1, C=mat(1), **signals(y=UNIT))))
    assert interval(verify(load(path, plant={"A": 0.9, "B": 1}))) == [-1, 1]
    assert interval(verify(load(path, plant={"A": 0.9, "B": 1, "C": 4}))) == [-0.25, 0.25]
    other = saved("plant.mat", A=mat(1), B=mat(1), Ts=mat(0.1), model=lti(1, 1, **signals(x={"max": 0.5})))
    assert interval(verify(load(path, plant=other))) == [-1, 0.5]


def test_outputs_and_inputs_follow_the_mode_through_every_file(saved, tmp_path):
    modes = (1, 1, 0, [[1, 0, 0]]), (0.9, 1, 0, [[-1, 0, 0]])
    model = pwa(*modes, C=cell(mat(0.25), mat(0.5)), **signals(y=UNIT))
    mptbridge.save(tmp_path / "plain.mat", load(saved(ctrl=proportional(model))))
    system = load(tmp_path / "plain.mat")
    assert interval(verify(system)) == [-4, 2]
    mptbridge.save(tmp_path / "set.mat", result := verify(system, input_limits=[(-5, 0.5)]))
    assert interval(result) == [-1, 2]
    assert mptbridge.load_result(tmp_path / "set.mat").summary() == result.summary()
    assert mptbridge.check(tmp_path / "set.mat")


def test_limits_apply_to_the_plants_part_of_an_extended_state(saved):
    model = lti(0.5, 1, **signals(x={"max": 2}, u={"max": 3, "deltaMax": 4}))
    law = union(polyhedron(box([-9] * 3, [9] * 3), primal=affine([[-1, 0, 1]], 0)))
    problem = pose(
        load(saved(c=controller(model, law, extras={"u.previous": (1, 1), "x.reference": (1, 1)})))
    )
    assert problem.limits.names == ("x1 <= 2", "u1 <= 3", "du1 <= 4")
    assert problem.limits.polytopes[0].tolist() == [[1, 0, 0, 2], [-1, 0, 1, 3], [-1, -1, 1, 4]]
    assert problem.limits.on_state.H.tolist() == [[1, 0, 0, 2]]


def test_a_limit_that_the_loop_cannot_express_is_named(saved):
    result = verify(load(saved(ctrl=proportional(lti(1, 1, **signals(u={"deltaMax": 1}))))))
    assert "limits on du are NOT verified" in str(result)


@pytest.mark.parametrize(
    ("limits", "ends"),
    [
        ({"xmin": mat(-1), "xmax": mat(2)}, [-1, 2]),
        ({"umin": mat(-1), "umax": mat(np.inf)}, [-8, 2]),
        ({"C": mat(2), "ymin": mat(-1), "ymax": mat(1)}, [-0.5, 0.5]),
        ({"Pbnd": mpt2_polytope(box(-1e4, 3))}, [-8, 3]),
    ],
)
def test_mpt2_limits(saved, limits, ends):
    ctrl = mpt2_controller({"A": mat(1), "B": mat(1)} | limits, [box(-8, 8)], [-0.5], [0])
    assert interval(verify(load(saved(ctrl=ctrl)))) == ends


def test_input_limits_are_on_the_input_where_the_law_gives_its_change(saved, tmp_path):
    extended = {"A": mat([[0.9, 1], [0, 1]]), "B": column([1, 1]), "dumode": mat(1), "umax": mat(2)}
    path = saved(ctrl=mpt2_controller(extended, [box([-9] * 2, [9] * 2)], [[-0.5, -0.25]], [0]))
    mptbridge.save(tmp_path / "plain.mat", load(path))
    for system in (load(path), load(tmp_path / "plain.mat"), load(path, plant={"A": 0.8, "B": 1})):
        assert pose(system, input_limits="-inf:3").limits.polytopes[0].tolist() == [
            [-0.5, -0.25, 2],
            [-0.5, 0.75, 3],
        ]


@pytest.mark.parametrize("value", [{"max": np.nan}, {"max": -np.inf}, {"setConstraint": polyhedron()}])
def test_a_broken_limit_is_refused(saved, value):
    with pytest.raises(InputError, match="The model's"):
        load(saved(ctrl=proportional(lti(1, 1, **signals(x=value)))))


@pytest.mark.parametrize(("low", "high"), [(-1, 1), (-1e-6, 1e-6), (-1, 0), (1e6 - 1, 1e6)])
def test_rounding_does_not_cut_a_saturated_law_but_a_real_excess_does(low, high):
    width = high - low
    g = [high + 1e-13 * width, high - width / 4, high + 1e-5 * width, high]
    system = scalar([(0, 1), (1, 2), (2, 3), (3, 1e9)], [1e-17 * width, 0, 0, 1e-12 * width], g)
    problem = pose(system, input_limits=[(low, high)], upper=1e6)
    upper = problem.limits.polytopes.H.reshape(4, 3, 2)[:, problem.limits.names.index(f"u1 <= {high:.9g}")]
    assert upper.tolist() == [[0, 0], [0, high - g[1]], [0, high - g[2]], [1e-12 * width, 0]]
    assert (problem.limits.admissible.excess(mat([[0.5], [1.5], [2.5], [4]])).diagonal() <= 0).tolist() == [
        1,
        1,
        0,
        0,
    ]
    assert problem.limits.residue == approx(g[0] - high, rel=1e-3, abs=1e-16)


def test_a_limit_that_the_controller_keeps_changes_nothing():
    system = scalar([(-4, -2), (-2, 2), (2, 4)], [0, -0.5, 0], [1 + 1e-8, 0, -1])
    result = verify(system, input_limits=1)
    assert (interval(result), result.cutting_limits) == ([-4, 4], [])
    assert "passes its limit by up to 1e-08" in str(result)


@pytest.mark.parametrize("time", ["discrete", "continuous"])
def test_no_costlier_law_stands_in_for_one_that_breaks_a_limit(time):
    system = scalar([(-8, 8), (1, 3)], [0, 0], [0, -2], costs=[1, 0])
    inside, entering, clear = simulate(system, [[2], [5], [0.9]], input_limits=1, time=time)
    assert (inside.leaves_at, entering.outcome, clear.outcome) == (0, "leaves", "stays")
    assert entering.x[-1] == approx(2.5 if time == "discrete" else 3, abs=1e-4)
    assert simulate(system, [5.0], time=time).outcome == "stays"


@pytest.mark.parametrize(
    ("given", "ends"),
    [
        ("0.5", [[-0.5, 0.5]] * 2),
        ("-1:2,3", [[-1, 2], [-3, 3]]),
        (" [\N{MINUS SIGN}1 : 2;\N{NO-BREAK SPACE}0:inf] ", [[-1, 2], [0, np.inf]]),
        ([1, (0, 2)], [[-1, 1], [0, 2]]),
        (np.array([1, 2]), [[-1, 1], [-2, 2]]),
        (np.array([[0, 1], [2, 3]]), [[0, 1], [2, 3]]),
        ((-1, 2), [[-1, 2]] * 2),
    ],
)
def test_range_lists(given, ends):
    assert read_ranges("it", given, 2, "input").tolist() == ends


@pytest.mark.parametrize(
    "given", ["", "1,2,3", "-1", "-1,2", "2:1", "1:2:3", "1:", "nan", "one", [(1, 2, 3)], {}]
)
def test_bad_range_lists(given):
    with pytest.raises(InputError, match=r"^it .*Give"):
        read_ranges("it", given, 2, "input")


def test_the_flags_reach_verify_simulate_and_the_result_file(saved, tmp_path, capsys):
    path, out = str(saved(ctrl=proportional(lti(1, 1, **signals(x=UNIT))))), str(tmp_path / "set.mat")
    assert main(["verify", path, "--ignore-limits", "--input-limits", "-1:2", "--json", "-o", out]) == 0
    figures = json.loads(capsys.readouterr().out)
    assert (figures["volume"], figures["limits"]) == (approx(6), ["u1 >= -1", "u1 <= 2"])
    assert figures["caveats"] == ["The model's limits are ignored, as asked."]
    assert [path.outcome for path in simulate(mptbridge.load_result(out), [[-3], [3]])] == ["stays", "leaves"]
    assert main(["simulate", path, "--from", "3"]) == 0
    assert "starts outside" in capsys.readouterr().err


def test_check_holds_a_set_to_the_stored_limits(tmp_path):
    mptbridge.save(tmp_path / "set.mat", verify(scalar([(-8, 8)], [-0.25], [0]), input_limits=1))
    stored = {name: value for name, value in loadmat(tmp_path / "set.mat").items() if name[0] != "_"}
    assert mptbridge.check(tmp_path / "set.mat")
    savemat(tmp_path / "set.mat", stored | {"input_limits": mat([-0.5, 0.5])})
    assert not mptbridge.check(tmp_path / "set.mat")


def test_a_closed_loop_has_no_inputs_to_limit():
    with pytest.raises(InputError, match="does not show its inputs"):
        verify(mptbridge.ClosedLoop([box(-1, 1)], [0.5], [0], Ts=1), input_limits=1)


def test_limits_written_by_hand(tmp_path):
    plain = {"H": box(-8, 8), "rows": 2, "F": -0.5, "g": 0, "A": 1, "B": 1, "Ts": 1, "limit_H": [[0, 2, 1]]}
    stated = plain | {"format": "mptbridge-problem", "version": 2}
    assert verify(load(plain)).limits == ["u1 <= 0.5"]
    savemat(path := tmp_path / "plain.mat", stated)
    result = verify(load(path))
    assert (interval(result), result.limits) == ([-1, 8], ["u1 <= 0.5"])
    for variables, message in (
        (stated | {"limit_H": [[1, 1]]}, "with 3 columns"),
        (stated | {"limit_H": [[0, np.nan, 1]]}, "NaN"),
        (stated | {"limit_names": cell("a", "b")}, "2 names"),
    ):
        savemat(path, variables)
        with pytest.raises(InputError, match=message):
            load(path)
