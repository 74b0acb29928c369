"""Uncertainty in saved models, problem files and result files."""

import numpy as np
import pytest
from saved_objects import (
    UNSET,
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
    saturated_controller,
    save_objects,
    signals,
    union,
)
from scipy.io import loadmat, savemat
from uncertain_loops import incremental, linear, random_controller, with_uncertainty

from mptbridge import InputError, Result, load, load_result, save, verify
from mptbridge.cli.commands import parse
from mptbridge.cli.inputs import read_options
from mptbridge.model.posing import pose
from mptbridge.options import ProblemOptions
from mptbridge.questions.invariant_set import InvariantSet
from mptbridge.questions.review import Review
from mptbridge.questions.subject import Subject

PLAIN = {"H": box(-2, 2), "rows": 2, "F": -0.5, "g": 0, "A": 1.2, "B": 1, "Ts": 1}
VERSION_2 = PLAIN | {"format": "mptbridge-problem", "version": 2}


@pytest.fixture
def saved(tmp_path):
    return lambda name="saved.mat", **variables: save_objects(tmp_path / name, **variables)


@pytest.fixture
def plain(tmp_path):
    def write(variables, name="plain.mat"):
        savemat(tmp_path / name, variables)
        return tmp_path / name

    return write


def ulti(A=1.2, B=1, E=1, C=UNSET, D=UNSET, **filters):
    """A list is a cell of vertices."""
    A, B, C, D = (cell(*map(mat, M)) if isinstance(M, list) else mat(M) for M in (A, B, C, D))
    parts = {"A": A, "B": B, "C": C, "D": D, "E": mat(E), "f": UNSET, "g": UNSET, "Ts": mat(1)}
    domain = polyhedron(box([-1e4] * 2, [1e4] * 2))
    return instance("ULTISystem", **parts, domain=domain, **signals(**{"d": {"min": 0, "max": 0}} | filters))


def mpt2(**plant):
    return mpt2_controller({"A": mat(1.2), "B": mat(1)} | plant, [box(-2, 2)], [-0.5], [0])


def span(problem):
    """Of the disturbance on the first state."""
    directions = np.outer([-1, 1], np.eye(problem.system.states)[0])
    return (problem.inclusion.support(directions, 0, np.zeros(2, int)) * [-1, 1]).tolist()


def same(first, second):
    """Whether two problems have the same dynamics and limits."""
    ours, theirs = (
        [i.A, i.a, i.N, i.noise, *i.summands, p.limits.admissible.H]
        for p in (first, second)
        for i in [p.inclusion]
    )
    return first.uncertainty_names == second.uncertainty_names and all(map(np.array_equal, ours, theirs))


def test_every_A_of_a_ulti_system_goes_with_every_B(saved):
    system = load(
        saved(ctrl=saturated_controller(ulti([0.8, 1.2], [1, 2, 3], 2, d={"min": -0.1, "max": 0.3})))
    )
    assert system.uncertainty.plants[:, 0].tolist() == [[A, B] for A in (0.8, 1.2) for B in (1, 2, 3)]
    assert (system.A.item(), system.B.item(), system.origin.caveats) == (1, 2, ())
    assert span(pose(system)) == [-0.2, 0.6] and span(pose(system, disturbance=1)) == [-1.2, 1.6]


@pytest.mark.parametrize(
    ("d", "expected"),
    [
        ({"min": -1, "max": 1, "setConstraint": polyhedron([[1, 1, 0.5]])}, [-2, 0.5]),
        ({"min": -np.inf, "max": np.inf, "setConstraint": polyhedron(V=[[0, 0], [1, 0], [1, 2]])}, [0, 3]),
        ({"min": [0, 1], "max": [np.inf, 1]}, [1, 10001]),
        ({"min": 0, "max": 0, "setConstraint": polyhedron(box([-1, -1], [1, 1]))}, [0, 0]),
    ],
)
def test_a_ulti_disturbance_keeps_its_bounds_and_its_set(saved, d, expected):
    problem = pose(load(saved(ctrl=saturated_controller(ulti(E=[[1, 1]], d=d)))))
    assert span(problem) == pytest.approx(expected, abs=1e-9)
    assert any("NO disturbance" in caveat for caveat in problem.caveats) == (expected == [0, 0])


def test_an_output_limit_holds_for_every_C(saved):
    problem = pose(load(saved(ctrl=saturated_controller(ulti(C=[1, -4], D=0, y={"max": 2})))))
    assert problem.limits.on_state.H.tolist() == [[1, 2], [-4, 2]] and not problem.caveats


def test_a_tracking_controllers_reference_is_left_certain(saved):
    region = polyhedron(box([-1] * 3, [1] * 3), primal=affine([[-0.5, 0.1, 0.5]], 0))
    model = ulti([0.8, 1.2], [1, 2], d={"min": -0.1, "max": 0.1})
    system = load(
        saved(ctrl=controller(model, union(region), extras={"u.previous": (1, 1), "x.reference": (1, 1)}))
    )
    inclusion = pose(system, gain_error=0.1, input_disturbance=1).inclusion
    assert (inclusion.A[0, :, 1:] == [[-0.5, 0.1, 0.5], [0, 0, 1]]).all() and inclusion.vertices == 8
    assert inclusion.A[0, -1, 0] == pytest.approx([1.2 - 1.1, 0.22, 1.1])
    assert not any(points[..., 1:].any() for points in inclusion.summands)


@pytest.mark.parametrize("noise", [mpt2_polytope(box(-0.1, 0.2)), mat([-0.1, 0, 0.2])])
def test_mpt2_noise_is_a_disturbance_and_its_vertices_are_paired(saved, noise):
    system = load(saved(ctrl=mpt2(noise=noise, Aunc=cell(mat(1), mat(1.3)), Bunc=cell(mat(2), mat(1)))))
    assert system.uncertainty.plants[:, 0].tolist() == [[1, 2], [1.3, 1]] and system.A.item() == 1.2
    assert span(pose(system)) == pytest.approx([-0.1, 0.2]) and system.uncertainty.noise is None


@pytest.mark.parametrize(
    ("ctrl", "words"),
    [
        (mpt2(Aunc=cell(mat(1), mat(2)), Bunc=cell(mat(1))), "equal length"),
        (mpt2(Aunc=cell(mat(1), np.eye(2))), "different sizes"),
        (mpt2(noise=column([1, 2])), "one vertex of 1 entries"),
        (mpt2(noise=mat(np.nan)), "NaN"),
        (mpt2(A=cell(mat(1), mat(2))), "no guards"),
        (saturated_controller(ulti([1, np.nan])), "NaN"),
        (saturated_controller(ulti(d={"min": 1, "max": 0})), "empty"),
        (saturated_controller(ulti(d={"min": [0, 0], "max": 1})), "not 1 entries"),
    ],
)
def test_a_bad_model_is_named(saved, ctrl, words):
    with pytest.raises(InputError, match=words):
        load(saved(ctrl=ctrl))


def test_uncertainty_that_is_left_out_is_named(saved):
    path = saved(ctrl=mpt2(noise=mat([-0.1, 0.1])))
    ignoring = pose(load(path), ignore_uncertainty=True, time="continuous")
    assert ignoring.inclusion.nominal and "ignored, as asked: disturbance" in ignoring.caveats[0]
    assert "uncertainty is NOT verified" in load(path, plant={"A": 1, "B": 1, "Ts": 1}).origin.caveats[0]
    with pytest.raises(InputError, match="no counterpart in continuous time"):
        pose(load(path), time="continuous")


def test_controllers_that_differ_only_in_uncertainty_need_a_name(saved):
    with pytest.raises(InputError, match="2 controllers"):
        load(saved(calm=mpt2(), windy=mpt2(noise=mat([-0.1, 0.1]))))


def test_a_plants_domain_binds_the_true_state_and_the_true_input(saved):
    path = saved(ctrl=saturated_controller(lti(1.2, 1, domain=polyhedron([[1, 0, 3], [0, 1, 1]]))))
    save(path, load(path))
    assert pose(load(path), noise="-0.2:-0.1").limits.on_state.H.tolist() == [[1, 3]]
    # The law asks for -x / 2, and 10% more than that passes 1 below x = -1.818.
    found = verify(load(path), gain_error=0.1)
    assert found.contains([-1.81, 2.9]).all() and not found.contains([-1.82])


def test_an_unknown_layout_is_not_guessed(saved):
    ctrl = mpt2_controller(
        {"A": np.eye(2), "B": column([1, 0])}, [box([-1, -1], [1, 1])], [[0, 0]], [0], {"tracking": mat(2)}
    )
    with pytest.raises(InputError, match="does not say which states"):
        pose(load(saved(ctrl=ctrl)), delay=1)


def test_problem_files_of_version_2(plain):
    uncertain = {"dist_E": 2, "dist_lb": -0.1, "dist_ub": 0.2, "noise_lb": 0, "noise_ub": 0.3}
    problem = pose(load(plain(VERSION_2 | uncertain | {"A": [[[1, 1.5]]]})))
    assert problem.inclusion.A.ravel().tolist() == [0.5, 1] and problem.system.A.item() == 1.25
    assert (span(problem), problem.inclusion.noise.tolist()) == ([-0.2, 0.4], [[0, 0.3]])
    unversioned = load(plain(VERSION_2 | uncertain | {"version": 1}))
    assert span(pose(unversioned)) == [-0.2, 0.4] and not unversioned.origin.caveats
    replaced = load(plain(VERSION_2 | uncertain), plant={"A": [[[1, 2]]], "B": 1, "Ts": 1})
    assert span(pose(replaced)) == [-0.2, 0.4] and len(replaced.uncertainty.plants) == 2


@pytest.mark.parametrize(
    ("variables", "words"),
    [
        ({"dist_lb": 0}, "dist_ub is missing"),
        ({"dist_E": 1}, "without the values"),
        ({"dist_lb": 1, "dist_ub": 0}, "dist_lb is above dist_ub"),
        ({"dist_lb": 0, "dist_ub": np.inf}, "NaN or Inf"),
        ({"noise_lb": [0, 0], "noise_ub": [1, 1]}, "noise_lb is 1 x 2"),
        ({"dist_H": [[1, 1]]}, "unbounded"),
        ({"A": np.ones((1, 1, 2)), "B": np.ones((1, 1, 3))}, "p vertices"),
        ({"A": [[[1, np.nan]]]}, "NaN"),
    ],
)
def test_a_bad_problem_file_is_named(plain, variables, words):
    with pytest.raises(InputError, match=words):
        load(plain(VERSION_2 | variables))


def given_everything(system, n, m):
    random = np.random.default_rng(0)
    return pose(
        system,
        disturbance_set=[[-1, 0, 0], [0, -1, 0], [1, 1, 0.1]],
        disturbance_matrix=random.normal(size=(n, 2)),
        input_disturbance="0:0.1",
        noise=0.01,
        gain_error=0.1,
        plants=[(random.normal(size=(n, n)), random.normal(size=(n, m))) for _ in range(1 + n)],
        upper=0.9,
        delay=2,
    )


@pytest.mark.parametrize(
    ("system", "n", "m"),
    [(linear(), 1, 1), (random_controller(np.random.default_rng(1)), 2, 2), (incremental(), 1, 1)],
)
def test_files_keep_the_whole_problem_in_a_version_that_release_1_refuses(tmp_path, system, n, m):
    problem, path = given_everything(system, n, m).with_uncertainty_scaled(0.5), tmp_path / "file.mat"
    version = 2 if system.states == n else 3  # with vertices for only some of the states
    save(path, Result(Review(Subject.of(problem), InvariantSet(method="auto"))))
    assert same(load_result(path)._problem, problem) and loadmat(path)["version"] == version
    system = with_uncertainty(system, problem.uncertainty)
    save(path, system)
    assert same(pose(load(path)), pose(system)) and loadmat(path)["version"] == version
    assert pose(load(path)).data_hash == pose(system).data_hash


def test_the_flags_pose_what_the_arguments_do(plain):
    sets, plants = (
        plain({"H": box([0, -1], [1, 1])}, "set.mat"),
        plain({"A": [[[1, 1.5]]], "B": 1}, "plants.mat"),
    )
    flags = f"--disturbance 0.5 --disturbance-matrix 1,2 --disturbance-set {sets} --plants {plants} --delay 1"
    args = parse(["verify", "FILE", *flags.split(), "--noise=0:1", "--gain-error=0.1"])
    expected = {"disturbance": [(0, 0.5), 0.5], "disturbance_matrix": [[1, 2]], "plants": [(1, 1), (1.5, 1)]}
    assert same(
        pose(linear(), **read_options(args, ProblemOptions)),
        pose(linear(), **expected, delay=1, noise=[(0, 1)], gain_error=0.1),
    )


def test_vertices_beside_the_parts_of_a_loop_are_never_dropped(tmp_path):
    vertices = {"A": np.array([[[-1.0, 0.5]]]), "B": 1, "plant_domain": [[1, 0, 5], [-1, 0, 5]], "Ts": 0}
    save(
        path := tmp_path / "parts.mat", load({"H": [[1, 2], [-1, 2]], "rows": 2, "F": -1, "g": 0} | vertices)
    )
    assert "parts" in loadmat(path)
    with pytest.raises(InputError, match="with uncertainty cannot be sampled"):
        load(path, ts=0.1)
    replaced = load(path, plant={"A": -1, "B": 1, "Ts": 0})
    assert "The file's plant vertices are replaced too." in replaced.origin.caveats
