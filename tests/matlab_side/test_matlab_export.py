"""mptbridge.export, read back by the importer."""

from pathlib import Path

import numpy as np
import pytest
from octave_runner import AWKWARD, Octave, literal
from sampled_loops import close_loop
from scipy.io import loadmat, savemat

import mptbridge

# Zero inside [-1, 1], and saturated outside.
BARE = "P = appended(appended(interval(-2, -1, 0, 1), interval(-1, 1, -1, 0)), interval(1, 2, 0, -1));"
SCALAR_PLANT = "struct('A', 1.2, 'B', 1, 'Ts', 0.1)"


@pytest.fixture
def octave(tmp_path: Path) -> Octave:
    return Octave(tmp_path)


def exported(octave: Octave, code: str, source: str = "ctrl", plant: str = "[]"):
    octave.run(f"{code}\nmptbridge.export({source}, 'out.mat', 'Plant', {plant});")
    return mptbridge.load(octave.folder / "out.mat")


def successor(system, x):
    loop = close_loop(system)
    holding = [i for i, H in enumerate(loop.regions) if (H[:, :-1] @ x <= H[:, -1] + 1e-9).all()]
    if not holding:
        return np.full(len(x), np.nan)
    if loop.costs is not None:
        holding.sort(key=lambda i: x @ loop.costs.H[i] @ x + loop.costs.F[i] @ x + loop.costs.g[i])
    return loop.A[holding[0]] @ x + loop.a[holding[0]]


@pytest.mark.parametrize("kind", ["regulator", "two inputs", "hybrid", "tracking"])
def test_the_file_steps_as_the_controller_and_its_model_do(octave, kind):
    found = octave.values(
        f"""
        ctrl = make_controller('{kind}');
        mptbridge.export(ctrl, 'out');
        model = ctrl.model;
        layout = ctrl.xinitFormat;
        rand('seed', 1);
        Z = 2 * rand(layout.n_xinit, 100) - 1;
        Z(1:2, :) = 5.5 * Z(1:2, :);
        next = NaN(size(Z));
        for j = 1:100
            extras = {{}};
            if size(Z, 1) > 2
                extras = {{'x.reference', Z(4:5, j), 'u.previous', Z(3, j)}};
            end
            [u, feasible] = ctrl.evaluate(Z(1:2, j), extras{{:}});
            if feasible
                model.initialize(Z(1:2, j));
                whole = [model.update(u); u; Z(4:end, j)];
                next(:, j) = whole(1:size(Z, 1));
            end
        end
        """,
        Z="Z",
        next="next",
        Ts="model.Ts",
    )
    system = mptbridge.load(octave.folder / "out.mat")
    assert isinstance(system, mptbridge.ClosedLoop if kind == "hybrid" else mptbridge.Controller)
    assert system.Ts == found["Ts"]
    assert 30 < np.isfinite(found["next"][0]).sum() < 100
    np.testing.assert_allclose([successor(system, z) for z in found["Z"].T], found["next"].T, atol=1e-9)


def test_held_states_get_exact_ones_and_zeros(octave):
    system = exported(octave, "ctrl = make_controller('tracking');")
    assert system.A[2:].tolist() == [[0, 0, 0, 0, 0], [0, 0, 0, 1, 0], [0, 0, 0, 0, 1]]
    assert system.B.ravel().tolist() == [1, 0.5, 1, 0, 0]


def test_previews_move_on_and_previous_outputs_follow_the_output(octave):
    system = exported(
        octave,
        """
        model = LTISystem('A', 0.5, 'B', 2, 'C', 3, 'D', 4, 'g', 5);
        P = Polyhedron([eye(4); -eye(4)], ones(8, 1));
        P.addFunction(AffFunction([1, 2, 3, 4], 0), 'primal');
        P.addFunction(AffFunction([0, 0, 0, 0], 0), 'obj');
        ctrl = EMPCController(PolyUnion(P));
        [ctrl.model, ctrl.N, ctrl.nx, ctrl.nu] = deal(model, 1, 1, 1);
        ctrl.xinitFormat = struct('names', {{'x.init', 'x.reference', 'y.previous'}}, ...
                                  'dims', {{[1, 1], [1, 2], [1, 1]}});
        """,
    )
    assert system.A.tolist() == [[0.5, 0, 0, 0], [0, 0, 1, 0], [0, 0, 1, 0], [3, 0, 0, 0]]
    assert (system.B.ravel().tolist(), system.f.tolist()) == ([2, 0, 0, 4], [0, 0, 0, 5])


@pytest.mark.parametrize("kind", ["regulator", "hybrid"])
def test_the_recorded_evaluations_expose_a_changed_law(octave, kind):
    exported(octave, f"ctrl = make_controller('{kind}');")
    variables = {k: v for k, v in loadmat(octave.folder / "out.mat").items() if not k.startswith("_")}
    savemat(octave.folder / "out.mat", variables | {"F": 1.01 * variables["F"]})
    with pytest.raises(mptbridge.InputError, match="own evaluation"):
        mptbridge.load(octave.folder / "out.mat")


@pytest.mark.parametrize("source", ["P", "PolyUnion(P)"])
def test_a_bare_partition_takes_a_plant(octave, source):
    system = exported(octave, BARE, source, SCALAR_PLANT)
    assert (system.Ts, system.costs) == (0.1, None)
    assert [successor(system, np.array([x])).item() for x in (-2, 0.5)] == pytest.approx([-1.4, 0.1])


@pytest.mark.parametrize("source", ["unions", "EMPCController(unions)"])
def test_the_least_cost_wins_among_overlapping_unions(octave, source):
    code = "unions = appended(PolyUnion(interval(-2, 2, -0.2, 0, 2)), PolyUnion(interval(-1, 1, -1, 0, 1)));"
    system = exported(octave, code, source, SCALAR_PLANT)
    assert [successor(system, np.array([x])).item() for x in (1.5, 0.5)] == pytest.approx([1.5, 0.1])
    assert loadmat(octave.folder / "out.mat")["check_u"].size == 2


def test_a_closed_loop_brings_its_own_plant_and_subclasses_count(octave):
    code = "ctrl = LQRController(LTISystem('A', 1, 'B', 1), Polyhedron([1; -1], [1; 1]), -0.5);"
    system = exported(octave, code, "ClosedLoop(ctrl, LTISystem('A', 0.7, 'B', 2, 'f', 0.1, 'Ts', 3))")
    assert (system.A.item(), system.B.item(), system.f.item(), system.Ts) == (0.7, 2, 0.1, 3)
    assert system.F.item() == -0.5


def test_a_law_trimmed_to_its_first_move_is_still_checked(octave):
    system = exported(octave, "ctrl = make_controller('two inputs'); ctrl.N = 5;")
    assert system.inputs == 2
    assert loadmat(octave.folder / "out.mat")["check_u"].shape == (2, len(system.regions))


def test_an_input_that_saturates_on_a_guard_keeps_its_region(octave):
    code = """
        P = interval(1, 2, 1e-15, 1 + 1e-12);
        [low, high] = deal(LTISystem('A', 0.1, 'B', 1), LTISystem('A', 0.2, 'B', 1));
        low.setDomain('xu', Polyhedron([0, 1], 1));
        high.setDomain('xu', Polyhedron([0, -1], -1.5));
        """
    system = exported(octave, code, "P", "PWASystem(appended(low, high))")
    assert successor(system, np.array([2.0])) == pytest.approx(1.2)


def test_equalities_stay_and_objects_are_left_as_they_were(octave):
    found = octave.values(
        f"""
        by_vertices = Polyhedron([-1; 1]);
        flat = Polyhedron('H', [1, 5], 'He', [1, 3]);
        by_vertices.addFunction(AffFunction(-1, 0), 'primal');
        flat.addFunction(AffFunction(0, 0), 'primal');
        mptbridge.export(appended(by_vertices, flat), 'out.mat', 'Plant', {SCALAR_PLANT});
        ctrl = make_controller('regulator');
        state = rand('state');
        mptbridge.export(ctrl, 'other.mat');
        members = ctrl.optimizer.Set;
        changes = by_vertices.Mutations + flat.Mutations + ~isequal(state, rand('state'));
        for i = 1:numel(members), member = members(i); changes = changes + member.Mutations; end
        """,
        changes="changes",
    )
    assert found["changes"] == 0
    regions = mptbridge.load(octave.folder / "out.mat").regions
    assert [H.tolist() for H in regions] == [[[1, 1], [-1, 1]], [[1, 5], [1, 3], [-1, -3]]]


def test_any_file_name_works_and_replaces_the_old_file(octave):
    target = octave.folder / AWKWARD / f"-{AWKWARD}.mat"
    target.parent.mkdir()
    target.write_text("old")
    octave.run(
        f"cd({literal(target.parent)}); mptbridge.export(make_controller('regulator'), {literal(target.name)})"
    )
    assert list(target.parent.iterdir()) == [target]
    assert mptbridge.load(target).states == 2


@pytest.mark.parametrize(
    ("arguments", "identifier", "words"),
    [
        ("MPCController(ctrl.model, 2), 'out.mat'", "online", "toExplicit"),
        ("ClosedLoop(ctrl, MLDSystem()), 'out.mat'", "mld", "toPWA"),
        ("ctrl, 'out.mat', 'Plant', ULTISystem('A', {eye(2), 1}, 'B', [1; 1])", "plant", "A must be 2 x 2"),
        ("ClippingController(), 'out.mat'", "law", "simplify"),
        ("PolynomialMPC(), 'out.mat'", "law", "class PolynomialMPC is not one of MPT's own"),
        ("42, 'out.mat'", "source", "double"),
        ("ctrl.optimizer, 'out.mat'", "plant", "without a plant"),
        ("EMPCController(ctrl.optimizer), 'out.mat'", "plant", "without a plant"),
        ("Polyhedron(1, 1), 'out.mat', 'Plant', ctrl.model", "law", "Region 1"),
        ("PolyUnion(), 'out.mat', 'Plant', ctrl.model", "law", "no regions"),
        ("ctrl, 'out.mat', 'Plant', struct('A', 1, 'B', 1)", "plant", "1 states"),
        ("ctrl, 'out.mat', 'Plant', struct('A', eye(2), 'B', eye(2))", "plant", "2 inputs"),
        ("ctrl, 'out.mat', 'Plant', struct('A', NaN(2), 'B', [1; 1])", "plant", "A must be 2 x 2"),
        ("ctrl.optimizer, 'out.mat', 'Plant', struct('A', eye(2), 'B', [1; 1])", "plant", "needs Ts"),
        ("ctrl, 'out.mat', 'Plnat', 1", "option", "Plnat"),
        ("ctrl, 'out.m'", "output", ".mat file"),
        ("ctrl, 'missing/out.mat'", "output", "does not exist"),
        ("ctrl", "usage", "file name"),
    ],
)
def test_refusals_name_the_cause_and_leave_the_old_file(octave, arguments, identifier, words):
    (octave.folder / "out.mat").write_text("old")
    found, message = octave.failure(f"ctrl = make_controller('regulator'); mptbridge.export({arguments});")
    assert found == f"mptbridge:{identifier}"
    assert words in message
    assert (octave.folder / "out.mat").read_text() == "old"


def test_a_law_of_an_unknown_subclass_is_refused(octave):
    code = "P = Polyhedron(1, 1); P.addFunction(RoundedFunction(1, 0), 'primal'); mptbridge.export(P, 'out.mat');"
    found, message = octave.failure(code)
    assert found == "mptbridge:law" and "class RoundedFunction" in message


@pytest.mark.parametrize(
    ("parent", "arguments", "identifier"),
    [
        ("LTISystem", "ctrl, 'out', 'Plant', Mine('A', 1, 'B', 1)", "plant"),
        ("ClosedLoop", "Mine(ctrl, model), 'out'", "source"),
    ],
)
def test_a_plant_or_a_loop_of_an_unknown_subclass_is_refused(octave, parent, arguments, identifier):
    constructor = f"function self = Mine(varargin)\nself@{parent}(varargin{{:}});\nend"
    (octave.folder / "Mine.m").write_text(f"classdef Mine < {parent}\nmethods\n{constructor}\nend\nend\n")
    code = (
        "model = LTISystem('A', 1, 'B', 1); ctrl = LQRController(model, Polyhedron([1; -1], [1; 1]), -0.5);"
    )
    found, message = octave.failure(f"{code} mptbridge.export({arguments});")
    assert found == f"mptbridge:{identifier}" and "this Mine" in message


def test_the_last_of_two_plants_counts_with_a_warning(octave):
    octave.run("""
        [first, last] = deal(LTISystem('A', 1, 'B', 1), LTISystem('A', 0.7, 'B', 1));
        ctrl = LQRController(first, Polyhedron([1; -1], [1; 1]), -0.5);
        mptbridge.export(ctrl, 'out', 'Plant', first, 'plant', last);
        [~, identifier] = lastwarn();
        assert(strcmp(identifier, 'mptbridge:repeated'));""")
    assert mptbridge.load(octave.folder / "out.mat").A.item() == 0.7


def test_a_plant_that_could_unmask_a_losing_region_is_refused(octave):
    code = """
        unions = appended(PolyUnion(interval(-1, 1, 0, 0, 2)), PolyUnion(interval(-1, 1, 0, 5, 1)));
        model = LTISystem('A', 0.5, 'B', 1);
        model.setDomain('xu', Polyhedron([0, 1], 1));
        """
    with pytest.raises(mptbridge.InputError, match="leaves the plant's domain"):
        exported(octave, code, "unions", "model")
