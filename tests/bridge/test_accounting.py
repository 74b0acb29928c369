"""Whatever a source holds that could change the loop is read, refused or named in the verdict."""

from types import SimpleNamespace

import numpy as np
import pytest
from code_exports import law_values, mpt3_c, overlapping
from pytest import approx
from saved_objects import (
    affine,
    box,
    cell,
    controller,
    instance,
    lti,
    mat,
    mpt2_controller,
    mpt2_polytope,
    old_style,
    polyhedron,
    saturated_controller,
    saturated_regions,
    save_objects,
    step,
    union,
)

from mptbridge import InputError, load, verify

PLANT = {"A": 1.2, "B": 1, "Ts": 0.1}


@pytest.fixture
def saved(tmp_path):
    return lambda **variables: save_objects(tmp_path / "saved.mat", **variables)


def renamed(value, classname, **more):
    return instance(classname, **value.properties | more)


def with_region(region):
    return controller(lti(1.2, 1), union(region))


GAIN = affine(-0.5, 0)
SUBCLASSED = {
    "controller": lambda: saturated_controller(classname="Mine"),
    "controller in a loop": lambda: instance(
        "ClosedLoop", controller=saturated_controller(classname="Mine"), system=lti(1.2, 1)
    ),
    "loop": lambda: instance("Mine", controller=saturated_controller(), system=lti(1.2, 1)),
    "union": lambda: controller(lti(1.2, 1), union(*saturated_regions(), classname="Mine")),
    "region": lambda: with_region(renamed(polyhedron(box(-1, 1), primal=GAIN), "Mine")),
    "law": lambda: with_region(polyhedron(box(-1, 1), primal=renamed(GAIN, "Mine"))),
    "cost": lambda: with_region(polyhedron(box(-1, 1), primal=GAIN, obj=renamed(GAIN, "Mine"))),
    "model": lambda: saturated_controller(lti(1.2, 1, classname="Mine")),
}


@pytest.mark.parametrize("part", SUBCLASSED)
def test_an_unknown_subclass_is_refused(saved, part):
    with pytest.raises(InputError, match="class Mine is not one of MPT's own"):
        load(saved(ctrl=SUBCLASSED[part]()))


def test_a_model_of_an_unknown_class_can_be_replaced(saved):
    assert step(load(saved(ctrl=SUBCLASSED["model"]()), plant=PLANT | {"A": 1}), 1) == [0.5]


@pytest.mark.parametrize("classname", ["FittingController", "LQRController", "SFController"])
def test_mpts_own_subclasses_load_without_remark(saved, classname):
    assert not load(saved(ctrl=saturated_controller(classname=classname))).origin.caveats


def scalar_mpt2(plant, problem=None, **more):
    plant = {name: mat(value) for name, value in plant.items()}
    return mpt2_controller(plant, [box(-4, 4)], [-0.5], [1], problem, **more)


def columns(**more):
    entries = [mat([[1], [-1]]), mat([[4], [4]]), mat(-0.5), mat(0)]
    return {name: cell(entry) for name, entry in zip("HKFG", entries, strict=True)} | more


EXPCON = {"H": [[1], [-1]], "K": [[4], [4]], "F": -0.5, "G": 0, "i1": 1, "i2": 2, "nu": 1, "nx": 1, "ts": 0.1}
EXPCON |= {"islin": 1, "lintracking": 0, "deadband": 0.1}
WITH_A_DEADBAND = {
    "controller": lambda: {"c": renamed(saturated_controller(), "EMPCController", deadband=mat(0.1))},
    "union": lambda: {"c": renamed(union(*saturated_regions()), "PolyUnion", deadband=mat(0.1))},
    "law": lambda: {"c": polyhedron(box(-1, 1), primal=renamed(GAIN, "AffFunction", deadband=mat(0.1)))},
    "mptctrl": lambda: {"c": scalar_mpt2(PLANT, deadband=mat(0.1))},
    "probStruct": lambda: {"c": scalar_mpt2(PLANT, {"deadband": mat(0.1)})},
    "loose": lambda: {
        "Pn": mpt2_polytope(box(-1, 1)),
        "Fi": cell(mat(1)),
        "Gi": cell(mat(0)),
        "deadband": mat(1),
    },
    "expcon": lambda: {"c": old_style("expcon", **{name: mat(value) for name, value in EXPCON.items()})},
    "cells": lambda: columns(deadband=mat(0.1)),
    "struct of cells": lambda: {"c": columns(deadband=cell("wide"))},
}


@pytest.mark.parametrize("source", WITH_A_DEADBAND)
def test_an_unknown_field_is_named(saved, source):
    table = "H,K,F,G" if "cells" in source else None
    caveats = load(saved(**WITH_A_DEADBAND[source]()), plant=PLANT, table=table).origin.caveats
    assert [caveat.partition(": ")[2] for caveat in caveats if "Not used" in caveat] == ["deadband."]


def test_what_a_state_space_object_adds_to_its_matrices_is_named(saved):
    data = instance("ltipack.ssdata", a=mat(1.2), b=mat(1), Ts=mat(1), friction=mat(2))
    plant = saved(sys=instance("ss", Data_=data, TimeUnit_="minutes"))
    caveats = " ".join(load({"F": -0.5}, plant=plant).origin.caveats)
    assert "in the ss: friction." in caveats and "in minutes" in caveats
    plant = SimpleNamespace(A=1.2, B=1, C=1, D=0, dt=1, input_delay=2)
    assert "in the plant: input_delay." in load({"F": -0.5}, plant=plant).origin.caveats[0]


def test_an_mpt2_set_point_is_verified_on_the_users_own_model(saved):
    own = {"A": 1.2, "B": 1, "umin": -1, "umax": 3, "Ts": 1}
    shifted = own | {"f": 0.1, "umin": -0.5, "umax": 3.5}
    point, details = (
        {"xref": mat(3), "uref": mat(-0.5)},
        {"origSysStruct": {k: mat(v) for k, v in own.items()}},
    )
    expected = load(saved(ctrl=scalar_mpt2(own)))
    for flag in ({}, {"xref_augmented": mat(1)}):
        system = load(saved(ctrl=scalar_mpt2(shifted, point | flag, details=details)))
        assert system.data_hash == expected.data_hash and not system.origin.caveats
    # The limits of a replaced model hold too, and must be the user's.
    replaced = load(saved(ctrl=scalar_mpt2(shifted, point, details=details)), plant=PLANT)
    assert np.array_equal(replaced.limits.H, expected.limits.H)
    with pytest.raises(InputError, match="shifted to the set point"):
        load(saved(ctrl=scalar_mpt2(shifted, point | flag)))
    assert "taken not to be shifted" in load(saved(ctrl=scalar_mpt2(own, point))).origin.caveats[0]


@pytest.mark.parametrize("tracking", [0, 1])
def test_an_mpt2_set_point_with_a_previous_input(saved, tracking):
    # The state is [x; previous u], and the law gives the change of u. Only without tracking is the model shifted.
    stored = {"A": mat([[1.2, 1], [0, 1]]), "B": mat([[1], [1]]), "f": mat([[0.1 * (1 - tracking)], [0]])}
    stored |= {"dumode": mat(1), "dims": {"nx": mat(1)}}
    own = {"origSysStruct": {"A": mat(1.2 + tracking), "B": mat(1), "Ts": mat(1)}}
    problem = {"xref": mat([[3], [-0.5]]), "tracking": mat(tracking)}
    ctrl = mpt2_controller(stored, [box([-9, -9], [9, 9])], [[-0.5, -1]], [0], problem, details=own)
    assert step(load(saved(ctrl=ctrl)), 2, 1) == approx([1.4, -1])


def ppopt(tolerance, **more):
    """u = -x up to 1, and 0 beyond."""
    regions = [
        SimpleNamespace(E=H[:, :-1], f=H[:, -1:], A=mat(gain), b=mat(0), y_fixation=None)
        for H, gain in ((box(-1, 1), -1), (box(1, 2), 0))
    ]
    fields = {"critical_regions": regions, "is_overlapping": False, "point_location_tolerance": tolerance}
    return SimpleNamespace(**fields | more)


def test_ppopts_first_region_reaches_as_far_as_its_tolerance():
    states = mat([[1 + 5e-6], [1.05], [2.05]])
    for tolerance, expected in (
        (0, [0, 0, np.nan]),
        (1e-5, [-1.000005, 0, np.nan]),
        (0.1, [-1.000005, -1.05, 0]),
    ):
        system = load(ppopt(tolerance), plant=PLANT)
        assert law_values(system, states).ravel() == approx(expected, nan_ok=True)
        assert f"within {tolerance:g} of its rows" in system.origin.caveats[1]
    assert "in the solution: offset." in load(ppopt(0, offset=1), plant=PLANT).origin.caveats[2]
    with pytest.raises(InputError, match="evaluate is not PPOPT's own"):
        load(ppopt(0, evaluate=lambda x: 0 * x), plant=PLANT)


def fallbacks(*gains):
    """In each layout without costs, a law on [-1, 1] and then another on [-4, 4]."""
    regions = [box(-1, 1), box(-4, 4)]
    F, G = cell(*map(mat, gains)), cell(mat(0), mat(0))
    yield {"H": cell(*(H[:, :1] for H in regions)), "K": cell(*(H[:, 1:] for H in regions)), "F": F, "G": G}
    yield {"Pn": mpt2_polytope(*regions), "Fi": F, "Gi": G}
    yield {
        "U": union(*(polyhedron(H, primal=affine(gain, 0)) for H, gain in zip(regions, gains, strict=True)))
    }
    yield {"H": np.concatenate(regions), "rows": mat([2, 2]), "F": mat(gains).T, "g": mat([[0], [0]])}


@pytest.mark.parametrize("layout", range(4))
def test_the_first_match_acts_only_when_that_is_asked_for(saved, layout):
    variables = list(fallbacks(-1, -0.5))[layout]
    path, options = saved(**variables), {"plant": PLANT, "table": "H,K,F,G" if "K" in variables else None}
    with pytest.raises(InputError, match="overlap"):
        verify(load(path, **options))
    system = load(path, first_match=True, **options)
    assert step(system, 0.5) + step(system, 2) == approx([0.1, 1.4])
    assert "the first acts (--first-match)" in system.origin.caveats[-1]


def test_the_first_match_decides_the_verdict(saved):
    options = {"plant": PLANT, "table": "H,K,F,G", "first_match": True}
    assert verify(load(saved(**next(fallbacks(-1, -0.5))), **options)).volume == approx(8, rel=1e-3)
    assert not verify(load(saved(**next(fallbacks(9, -0.5))), **options), initial=0.5).initial_safe


def test_a_source_with_a_rule_of_its_own_refuses_the_first_match(saved, tmp_path):
    (tmp_path / "law.c").write_text(mpt3_c(overlapping(costs=True)), encoding="utf-8")
    for source, plant in (
        (saved(c=saturated_controller()), None),
        (tmp_path / "law.c", {"A": np.eye(2), "B": [0, 1]}),
    ):
        with pytest.raises(InputError, match="--first-match is for regions without costs"):
            load(source, plant=plant, first_match=True)
