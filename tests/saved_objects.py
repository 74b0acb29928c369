"""Small objects with the properties that MPT3 and MPT2 save, and a writer for them."""

from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from matio import save_to_mat
from matio.subsystem import MatSubsystem
from matio.utils.matclass import MatlabObject, MatlabOpaque, MatlabOpaqueArray
from matio.utils.matutils import to_writeable
from sampled_loops import close_loop

SHARED = Path(__file__).resolve().parents[2] / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the third-party files in ../shared are absent")
UNSET = np.zeros((0, 0))


def save_objects(path, mat_version="v7", compressed=True, **variables):
    serialize = MatSubsystem.serialize_nested_props

    def with_nested_objects(self, value):  # mat-io misses object arrays, and objects in dicts
        if isinstance(value, MatlabOpaqueArray):
            return self.set_object_metadata(value)
        return serialize(self, to_writeable(value))

    with mock.patch.object(MatSubsystem, "serialize_nested_props", with_nested_objects):
        save_to_mat(path, variables, version=mat_version, do_compression=compressed)
    return path


def mat(value):
    return np.atleast_2d(np.array(value, dtype=float))


def column(value):
    return mat(value).reshape(-1, 1)


def cell(*values):
    array = np.empty((1, len(values)), dtype=object)
    for index, value in enumerate(values):
        array[0, index] = value
    return array


def instance(classname, **properties):
    return MatlabOpaque(properties, classname)


def array_of(objects):
    return objects[0] if len(objects) == 1 else MatlabOpaqueArray(cell(*objects).T, objects[0].classname)


def old_style(classname, **fields):
    record = np.empty((1, 1), dtype=[(name, object) for name in fields])
    record[0, 0] = tuple(fields.values())
    return MatlabObject(record, classname)


def box(lower, upper):
    axes = np.eye(np.size(lower))
    return np.c_[np.r_[axes, -axes], np.r_[np.ravel(upper), -np.ravel(lower)]]


def affine(F, g):
    return instance("AffFunction", F=mat(F), g=column(g))


def quadratic(H, F, g):
    return instance("QuadFunction", H=mat(H), F=mat(F), g=column(g))


def polyhedron(H=UNSET, He=UNSET, V=UNSET, R=UNSET, **functions):
    table = instance(
        "containers.Map", serialization={"keys": cell(*functions), "values": cell(*functions.values())}
    )
    return instance("Polyhedron", H_int=mat(H), He_int=mat(He), V_int=mat(V), R_int=mat(R), Functions=table)


def union(*regions, classname="PolyUnion"):
    return instance(classname, Set=array_of(regions), Dim=UNSET)


def lti(A, B, Ts=0.1, classname="LTISystem", **more):
    size = sum(mat(B).shape)
    properties = {"domain": polyhedron(box([-1e4] * size, [1e4] * size)), **more}
    return instance(classname, A=mat(A), B=mat(B), Ts=mat(Ts), **properties)


def signals(**filters):
    """The property in which a saved model keeps its signals: `x={"min": -1}` and so on."""

    def signal(values):
        stored = {name: column(v) if isinstance(v, int | float | list) else v for name, v in values.items()}
        return cell(instance("SystemSignal", Internal={"save": {"filters": stored}}))

    return {"Internal": {"save": {"components": {name: signal(values) for name, values in filters.items()}}}}


def pwa(*modes, Ts=0.1, **more):
    """Each mode is (A, B, f, guard)."""
    A, B, f, guards = zip(*modes, strict=True)
    matrices = {"A": cell(*map(mat, A)), "B": cell(*map(mat, B)), "f": cell(*map(column, f))}
    domain = array_of([polyhedron(guard) for guard in guards])
    return instance("PWASystem", **matrices, ndyn=mat(len(modes)), domain=domain, Ts=mat(Ts), **more)


def controller(model, *unions, nu=1, nx=1, extras=None, classname="EMPCController"):
    """`extras` maps names such as 'u.previous' to their (rows, columns). None gives the 2013 layout."""
    properties = {
        "model": model,
        "optimizer": array_of(unions) if unions else UNSET,
        "nu": mat(nu),
        "nx": mat(nx),
    }
    if extras is not None:
        dims = cell(mat([nx, 1]), *map(mat, extras.values()))
        properties["xinitFormat"] = {"names": cell("x.init", *extras), "dims": dims}
    return instance(classname, **properties)


def saturated_regions(gain=-0.5):
    """u = clip(gain x, -1, 1) on [-4, 4] for the default gain, with a second move that must be ignored."""
    cost = quadratic(1, 0, 0)
    return [
        polyhedron(box(-2, 2), obj=cost, primal=affine([[gain], [7]], [0, 7])),
        polyhedron(box(2, 4), obj=cost, primal=affine([[0], [7]], [-1, 7])),
        polyhedron(box(-4, -2), obj=cost, primal=affine([[0], [7]], [1, 7])),
    ]


def saturated_controller(model=None, gain=-0.5, **options):
    return controller(model or lti(1.2, 1), union(*saturated_regions(gain)), **{"extras": {}} | options)


def mpt2_polytope(*pieces):
    if len(pieces) == 1:
        return old_style("polytope", H=mat(pieces[0])[:, :-1], K=mat(pieces[0])[:, -1:], Array=cell())
    return old_style("polytope", H=mat(1), K=mat(-np.inf), Array=cell(*map(mpt2_polytope, pieces)))


def mpt2_controller(plant, regions, Fi, Gi, problem=None, **more):
    n = regions[0].shape[1] - 1
    fields = {
        "sysStruct": {"Ts": mat(1), "noise": mpt2_polytope(), **plant},
        "probStruct": {"tracking": mat(0), "feedback": mat(0), **(problem or {})},
        "Pn": mpt2_polytope(*regions),
        "Fi": cell(*map(mat, Fi)),
        "Gi": cell(*map(column, Gi)),
        "Ai": cell(*[np.eye(n)] * len(regions)),
        "Bi": cell(*[np.zeros((1, n))] * len(regions)),
        "Ci": cell(*[mat(index) for index in range(len(regions))]),
        "type": "explicit",
    }
    return old_style("mptctrl", **fields | more)


def successors(system, states):
    """The next states under MPT's rule of least cost (NaN outside), and whether the choice is a tie."""
    loop, states = close_loop(system), mat(states)
    inside = loop.regions.excess(states) <= 1e-12
    cost = np.zeros(inside.shape)
    if loop.costs is not None:
        H, F, g = loop.costs
        cost = np.einsum("pi,rij,pj->pr", states, H, states, optimize=True) + states @ F.T + g
    cost[~inside] = np.inf
    best = cost.argmin(axis=1)
    tied = (inside & (cost <= cost.min(axis=1, keepdims=True) + 1e-12)).sum(axis=1) > 1
    following = np.einsum("pij,pj->pi", loop.A[best], states) + loop.a[best]
    return np.where(inside.any(axis=1)[:, None], following, np.nan), tied


def step(system, *state):
    return successors(system, [state])[0][0].tolist()
