"""The plain layout of a problem."""

import numpy as np
import pytest
from saved_objects import box, instance, mat, save_objects, step
from scipy.sparse import csc_array

from mptbridge import ClosedLoop, Controller, InputError, Network, load
from mptbridge.bridge.mat.matfile import write_variables
from mptbridge.bridge.native.problem import problem_variables


def random_systems(n, m, r):
    draw = np.random.default_rng([n, m, r]).normal
    regions = [draw(size=(n + 1 + i, n + 1)) for i in range(r)]
    costs = draw(size=(r, n, n)), draw(size=(r, n)), draw(size=r)
    plant = draw(size=(n, n)), draw(size=(n, m)), draw(size=n)
    yield Controller(regions, draw(size=(r, m, n)), draw(size=(r, m)), *plant, Ts=0.1, costs=costs)
    yield ClosedLoop(regions, draw(size=(r, n, n)), draw(size=(r, n)), Ts=0)
    weights = [draw(size=(m, n)), draw(size=(r, m)), draw(size=(n, r))]
    yield Network(weights, [draw(size=len(W)) for W in weights], -np.ones(n), np.ones(n), Ts=0)


def assert_same(first, second):
    np.testing.assert_equal(*(problem_variables(system) | {"caveats": None} for system in (first, second)))


def clean():
    return {
        "format": "mptbridge-problem",
        "version": 1.0,
        "H": np.r_[box([-2, -2], [0, 2]), box([0, -2], [2, 2])],
        "rows": mat([[4], [4]]),
        "F": mat([[[-1, -2], [0, -3]]]),
        "g": mat([[0, 1]]),
        "A": mat([[1, 1], [0, 1]]),
        "B": mat([[0], [1]]),
        "Ts": 1.0,
    }


@pytest.fixture
def loaded(tmp_path):
    def load_with(plant=None, **changes):
        variables = {name: value for name, value in (clean() | changes).items() if value is not None}
        write_variables(tmp_path / "problem.mat", variables)
        return load(tmp_path / "problem.mat", plant=plant)

    return load_with


@pytest.mark.parametrize("sizes", [(1, 1, 1), (1, 2, 3), (2, 2, 2), (3, 1, 3), (3, 2, 1)])
def test_round_trip_is_exact_even_with_trailing_dimensions_dropped(tmp_path, sizes):
    for system in random_systems(*sizes):
        variables = problem_variables(system)
        dropped = {name: v[..., 0] for name, v in variables.items() if np.shape(v)[2:] == (1,)}
        write_variables(tmp_path / "a.mat", variables | dropped)
        assert_same(load(tmp_path / "a.mat"), system)


def test_last_axis_counts_regions(loaded):
    assert loaded().F.tolist() == [[[-1, 0]], [[-2, -3]]]


@pytest.mark.parametrize(
    "changes",
    [
        {"rows": mat([4, 4]), "g": mat([[0], [1]]), "B": mat([0, 1]), "F": clean()["F"][0]},
        {"rows": np.uint8([4, 4]), "H": clean()["H"].astype(np.int16), "A": clean()["A"].astype(np.float32)},
        {"H": csc_array(clean()["H"]), "B": csc_array(clean()["B"]), "A": clean()["A"] + 0j},
        {"f": np.zeros((0, 0)), "cost_H": np.zeros((0, 0))},
        {"format": None, "version": "my third try"},
        {"box": np.eye(2), "W0": 3.0, "Acl": np.eye(2), "notes": {"by": "me"}},
    ],
)
def test_untidy_file_gives_the_same_system(loaded, changes):
    assert_same(loaded(**changes), loaded())


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_extra_objects_are_ignored(loaded, tmp_path, version):
    path = save_objects(tmp_path / "objects.mat", version, **clean(), gadget=instance("Gadget", size=mat(1)))
    assert_same(load(path), loaded())


def test_infinite_offset_limits_nothing(loaded):
    system = loaded(H=np.r_[clean()["H"], [[1, 1, np.inf]]], rows=mat([4, 5]))
    assert step(system, 1, 1) == step(loaded(), 1, 1) == [2, -3]


def spoiled(name, index, value):
    array = clean()[name].astype(type(value))
    array[index] = value
    return {name: array}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (spoiled("H", (5, 0), np.nan), "H has NaN or Inf in region 2"),
        (spoiled("F", (0, 1, 0), np.inf), "F has NaN or Inf in region 1"),
        (spoiled("g", (0, 1), 1j), "g has complex values in region 2"),
        (spoiled("H", (0, 1), 1j), "H has complex values in region 1"),
        (spoiled("A", (0, 1), 1j), "A has complex values"),
        (spoiled("rows", 1, 3.5), "rows is not a count in region 2"),
        ({"rows": mat([4, 3])}, "rows adds up to 7, but H has 8 rows"),
        ({"F": np.zeros((1, 2, 3))}, "F is 1 x 2 x 3, but the other variables need 1 x 2 x 2"),
        ({"B": np.zeros((3, 1))}, "B is 3 x 1"),
        ({"A": "one"}, "A is not numeric"),
        ({"A": {"value": 1.0}}, "A is a struct"),
        ({"g": None}, "g is missing"),
        ({"Ts": None}, "Ts is missing"),
        ({"Ts": -1.0}, "Ts is -1"),
        ({"F": None}, "no dynamics"),
        ({"A": None, "B": None}, "no plant"),
        ({"cost_g": mat([0, 1])}, "cost_H is missing"),
        ({"Acl": np.zeros((2, 2, 2)), "acl": np.zeros((2, 2))}, "both F and Acl"),
        ({"version": 4.0}, "format version 4"),
        ({"format": "mptbridge-result"}, "is a result"),
        ({"H": np.ones((8, 14))}, "13 states"),
    ],
)
def test_bad_variable_is_named(loaded, changes, message):
    with pytest.raises(InputError, match=message):
        loaded(**changes)


def test_network_with_a_missing_layer(tmp_path):
    *_, network = random_systems(2, 2, 2)
    write_variables(tmp_path / "a.mat", {k: v for k, v in problem_variables(network).items() if k != "W1"})
    with pytest.raises(InputError, match="W1 is missing"):
        load(tmp_path / "a.mat")


def test_plant_is_replaced_or_supplied(loaded):
    plant = {"A": np.eye(2), "B": [1, 0]}
    assert step(loaded(plant), 1, 1) == step(loaded(plant, A=None, B=None, Ts=None), 1, 1) == [-3, 1]
    assert (loaded(plant, Ts=0.5).Ts, loaded(plant | {"Ts": 0}).Ts) == (0.5, 0)
    with pytest.raises(InputError, match="cannot be replaced"):
        loaded(plant, F=None, Acl=np.zeros((2, 2, 2)), acl=np.zeros((2, 2)))


def test_recorded_evaluations_are_replayed(loaded):
    states = mat([[-1, 1], [1, 1], [0, 1], [0, 1], [9, 9]]).T
    moves = mat([1, -4, 0, -2, np.nan])  # On the boundary either law may answer; outside, none does.
    assert_same(loaded(check_x=states, check_u=moves), loaded())
    assert loaded({"A": np.eye(2), "B": [1, 0]}, check_x=states, check_u=moves).A.tolist() == [[1, 0], [0, 1]]
    for column, wrong in enumerate([1.001, np.nan, -1, 5, 0]):
        with pytest.raises(InputError, match=f"column {column + 1} of check_u"):
            loaded(check_x=states, check_u=np.where(np.arange(5) == column, wrong, moves))
    with pytest.raises(InputError, match="check_u is 1 x 4"):
        loaded(check_x=states, check_u=moves[:, :4])


def test_replay_follows_the_least_cost(tmp_path):
    costs = np.zeros(2), [1, 0], np.zeros(2)
    loop = ClosedLoop([box(-1, 1)] * 2, [0, 0], [0.25, 0.75], Ts=1, costs=costs)
    variables = problem_variables(loop) | {"check_x": mat([-0.5, 0, 0, 0.5])}
    write_variables(tmp_path / "a.mat", variables | {"check_next": mat([0.25, 0.25, 0.75, 0.75])})
    assert_same(load(tmp_path / "a.mat"), loop)
    write_variables(tmp_path / "a.mat", variables | {"check_next": mat([0.25] * 4)})
    with pytest.raises(InputError, match=r"column 4 of check_next, at x = \[0.5\]"):
        load(tmp_path / "a.mat")
