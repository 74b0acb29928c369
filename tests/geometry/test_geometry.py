import subprocess
import sys
from itertools import product

import numpy as np
import pytest
from flows import box, brick_wall
from scipy.spatial.distance import cdist
from scipy.stats import special_ortho_group

from mptbridge.geometry import polytope_package, vertices
from mptbridge.geometry.mesh import split_edges
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.triangulation import triangulate
from mptbridge.geometry.vertices import Cells


def cells_of(members, **options):
    return Cells.of(Polytopes.of(members, members[0].shape[1] - 1).normalise(), **options)


def assert_same_points(found, expected):
    distances = cdist(found, expected)
    assert len(found) == len(expected)
    assert max(distances.min(axis=0).max(), distances.min(axis=1).max()) < 1e-9


@pytest.mark.parametrize("n", [1, 2, 3, 4])
def test_the_polytope_package_finds_the_vertices_by_default(n, monkeypatch):
    monkeypatch.setattr(vertices, "_from_qhull", None)
    found = cells_of([box(-np.ones(n), np.full(n, 0.5))], use_package=True)
    assert_same_points(found.points, list(product([-1, 0.5], repeat=n)))


@pytest.mark.parametrize("spoil", [lambda v: None, lambda v: v[1:], lambda v: 1.01 * v, lambda v: v * np.nan])
def test_qhull_takes_over_from_a_wrong_answer(spoil, monkeypatch):
    extreme = polytope_package.extreme
    monkeypatch.setattr(polytope_package, "extreme", lambda A, b: spoil(extreme(A, b)))
    found = cells_of([box([-1] * 3, [1] * 3)], use_package=True)
    assert_same_points(found.points, list(product([-1, 1], repeat=3)))


def test_thin_slabs_degenerate_vertices_and_close_normals():
    turn, half = special_ortho_group.rvs(4, random_state=0), np.array([0.5, 0.5, 0.5, 5e-7])
    slab = box(-half, half)
    found = cells_of([np.c_[slab[:, :4] @ turn, slab[:, 4]]], use_package=True)
    assert_same_points(found.points, np.array(list(product([-1, 1], repeat=4))) * half @ turn)
    cross = np.c_[list(product([-1, 1], repeat=4)), np.ones(16)]
    assert_same_points(cells_of([cross], use_package=True).points, np.r_[np.eye(4), -np.eye(4)])
    bent = np.r_[box([-1] * 3, [1] * 3), [[1, 1e-4, 0, 1]]]
    assert cells_of([bent], use_package=True).volumes[0] == pytest.approx(8 - 1e-4, abs=1e-10)


@pytest.mark.parametrize("n", [2, 4, 5, 6, 11])
def test_volumes_in_any_dimension(n):
    half = np.linspace(0.1, 1, n)
    assert vertices.volume_within(np.r_[np.diag(1 / half), -np.diag(2 / half)]) == pytest.approx(
        (1.5 * half).prod()
    )
    if n < 7:
        cross = np.c_[list(product([-1, 1], repeat=n)), np.ones(2**n)]
        assert cells_of([cross]).volumes[0] == pytest.approx(2**n / np.arange(1, n + 1).prod())


def test_the_package_leaves_no_trace():
    script = """
import numpy as np, mptbridge
np.random.seed(1); options, state = np.get_printoptions(), np.random.get_state()[1].copy()
cube = np.c_[np.r_[np.eye(3), -np.eye(3)], np.ones(6)]
result = mptbridge.verify(mptbridge.ClosedLoop([cube], -np.eye(3), np.zeros(3), Ts=0))
assert len(result.region) == 1
assert np.get_printoptions() == options and (np.random.get_state()[1] == state).all()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def outer_area(mesh):
    spans = mesh.vertices[mesh.outer_facets[:, 1:]] - mesh.vertices[mesh.outer_facets[:, :1]]
    return (
        np.sqrt(np.linalg.det(spans @ spans.transpose(0, 2, 1))).sum() / np.arange(1, mesh.dimension).prod()
    )


def assert_meshes_the_cube(members):
    """A mesh that fills the cube is conforming exactly if its unshared facets add up to the cube's surface."""
    cells = cells_of(members)
    n = cells.polytopes.dimension
    mesh, cell = triangulate(cells, Polytopes.of([], n))
    assert mesh.volumes.sum() == pytest.approx(2**n)
    assert outer_area(mesh) == pytest.approx(n * 2**n)
    assert cells.polytopes.excess_in(mesh.corners.reshape(-1, n), cell.repeat(n + 1)).max() < 1e-6
    return mesh


@pytest.mark.parametrize("n", [1, 2, 3, 4])
def test_t_junctions_give_a_conforming_mesh_that_stays_so_when_split(n):
    mesh = assert_meshes_the_cube(brick_wall(n))
    random = np.random.default_rng(n)
    edges = random.permutation(mesh.simplices[:, mesh.corner_pairs].reshape(-1, 2))[:40]
    finer = split_edges(mesh, edges, random.uniform(0.2, 0.8, len(edges))).mesh
    assert len(finer.simplices) > len(mesh.simplices)
    assert (finer.volumes.sum(), outer_area(finer)) == pytest.approx((2**n, n * 2**n))


@pytest.mark.parametrize("n", [2, 3, 4])
@pytest.mark.parametrize("seed", range(3))
def test_random_partitions_with_rounding_noise_give_a_conforming_mesh(n, seed):
    random = np.random.default_rng(seed)
    members = [box(-np.ones(n), np.ones(n))]
    for _ in range(7):
        H = members.pop(random.integers(len(members)))
        normal = random.normal(size=n)
        wall = np.r_[normal, normal @ cells_of([H]).centres[0]]
        members += [np.r_[H, [side * wall + random.normal(0, 1e-12, n + 1)]] for side in (1, -1)]
    assert_meshes_the_cube(members)


@pytest.mark.parametrize("width", [1e-4, 1e-8])
def test_slivers_give_a_conforming_mesh(width):
    assert_meshes_the_cube(
        [box([low, -1, -1], [high, 1, 1]) for low, high in [(-1, 0), (0, width), (width, 1)]]
    )


def test_the_sides_of_a_hole_are_outer_facets():
    frame = [([-1, -1], [1, -0.2]), ([-1, 0.2], [1, 1]), ([-1, -0.2], [-0.3, 0.2]), ([0.3, -0.2], [1, 0.2])]
    cells = cells_of([box([*low, -1], [*high, 1]) for low, high in frame])
    mesh = triangulate(cells, Polytopes.of([box([-0.3, -0.2, -1], [0.3, 0.2, 1])], 3))[0]
    assert (mesh.volumes.sum(), outer_area(mesh)) == pytest.approx((8 - 0.48, 24 - 0.48 + 4))
