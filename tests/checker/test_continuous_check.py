"""What the continuous-time checker must refuse. Each false certificate differs little from one that passes."""

import numpy as np
import pytest
from flows import SPIRAL, box, brick_wall, linear
from scipy.spatial import HalfspaceIntersection

import mptbridge
from mptbridge import ClosedLoop
from mptbridge.checker.barriers import MeshBarrier, PlaneBarrier
from mptbridge.checker.checker import Checker
from mptbridge.checker.mesh import orientations, unit_gradients
from mptbridge.geometry.batch_lp import inscribed_balls
from mptbridge.geometry.mesh import Mesh
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.frame import Frame
from mptbridge.model.posing import pose
from mptbridge.search.barrier.paper import set_pieces

UNIT = Frame(np.zeros(2), np.ones(2))
SHRINKING = linear(-np.eye(2))


def check(system, barrier, pieces=None):
    if pieces is None:
        pieces = Polytopes.of([barrier.H], 2) if isinstance(barrier, PlaneBarrier) else set_pieces(barrier)
    return Checker(pose(system), UNIT).check(pieces, (barrier,))


def rectangle(lower, upper):
    return PlaneBarrier(box(lower, upper).astype(float), np.add(lower, upper) / 2)


@pytest.fixture(scope="module")
def valid():
    barrier = mptbridge.verify(linear(SPIRAL), alpha=0.3)._certificate.barriers[0]
    assert check(linear(SPIRAL), barrier)
    return barrier


def inner_simplex(barrier):
    return int(barrier.values[barrier.mesh.simplices].min(axis=1).argmax())


def test_the_margin_is_the_disturbance_that_the_set_tolerates():
    assert check(SHRINKING, rectangle([-0.5, -0.25], [0.5, 0.75])).margin == pytest.approx(0.25, abs=1e-6)


def test_a_changed_vertex_value(valid):
    values = valid.values.copy()
    values[valid.mesh.simplices[inner_simplex(valid), 0]] = -1
    changed = MeshBarrier(valid.mesh, values)
    assert "not inward" in check(linear(SPIRAL), changed).reason
    assert not check(linear(SPIRAL), changed, set_pieces(valid))


def test_changed_dynamics(valid):
    assert "flow of region 1 is not inward" in check(linear(SPIRAL + 0.25 * np.eye(2)), valid).reason


def test_a_hanging_node(valid):
    mesh, index = valid.mesh, inner_simplex(valid)
    a, b, c = mesh.simplices[index]
    node = len(mesh.vertices)
    simplices = np.r_[np.delete(mesh.simplices, index, axis=0), [[a, node, c], [node, b, c]]]
    hanging = Mesh(np.r_[mesh.vertices, [mesh.vertices[[a, b]].mean(axis=0)]], simplices)
    barrier = MeshBarrier(hanging, np.r_[valid.values, valid.values[[a, b]].mean()])
    assert "not conforming" in check(linear(SPIRAL), barrier, set_pieces(valid)).reason


@pytest.mark.parametrize("copies", [0, 2])
def test_a_missing_or_doubled_cell(valid, copies):
    counts = np.where(np.arange(len(valid)) == inner_simplex(valid), copies, 1)
    barrier = MeshBarrier(
        Mesh(valid.mesh.vertices, valid.mesh.simplices.repeat(counts, axis=0)), valid.values
    )
    assert "not conforming" in check(linear(SPIRAL), barrier, set_pieces(valid)).reason


def test_a_folded_mesh(valid):
    vertices = valid.mesh.vertices.copy()
    a, b, c = valid.mesh.simplices[inner_simplex(valid)]
    vertices[a] += 1.01 * ((vertices[b] + vertices[c]) / 2 - vertices[a])
    barrier = MeshBarrier(Mesh(vertices, valid.mesh.simplices), valid.values)
    assert "not conforming" in check(linear(SPIRAL), barrier, set_pieces(valid)).reason


def test_polytopes_that_are_not_the_barriers_set(valid):
    pieces = set_pieces(valid)
    larger = Polytopes.join(pieces, Polytopes.of([box([0.97, 0.97], [0.99, 0.99])], 2))
    for stated in (pieces.inflate(-1e-6), pieces.inflate(1e-6), larger):
        assert "not the barrier's set" in check(linear(SPIRAL), valid, stated).reason
    square = rectangle([-0.5, -0.5], [0.5, 0.5])
    for change in (-1e-6, 1e-6):
        assert (
            "not the barrier's set"
            in check(SHRINKING, square, Polytopes.of([square.H], 2).inflate(change)).reason
        )


@pytest.mark.parametrize("half_width", [1e-7, 2e-7, 3e-7])
def test_a_stated_needle_cannot_poke_out_of_the_barriers_set(valid, half_width):
    along, across = np.array([[1, 1], [-1, 1]]) / np.sqrt(2)
    steps = np.linspace(0, 1.4, 500)
    tip = 1.1 * steps[valid(steps[:, None] * along) > 0].max()
    sides = [[*(sign * across + half_width / tip * along), half_width] for sign in (1, -1)]
    stated = Polytopes.join(set_pieces(valid), Polytopes.of([np.array([*sides, [*-along, 0]])], 2))
    assert "not the barrier's set" in check(linear(SPIRAL), valid, stated).reason


def test_a_limit_that_is_passed_by_rounding_is_reported():
    square = rectangle([-0.5, -0.5], [0.5, 0.5])

    def overshoot(upper):
        checker = Checker(pose(SHRINKING, upper=upper), UNIT)
        verdict = checker.check(Polytopes.of([square.H], 2), (square,))
        assert verdict
        return verdict.overshoot

    assert overshoot(0.5) is None
    assert overshoot(0.5 - 5e-8) == pytest.approx(5e-8, rel=1e-3)


def test_a_set_that_pokes_out_of_the_domain():
    assert check(SHRINKING, rectangle([-1, -1], [1, 1]))
    assert "outside the domain" in check(SHRINKING, rectangle([-1, -1], [1 + 1e-6, 1])).reason


@pytest.mark.parametrize("size", [0.1, 1e-5])
def test_a_set_that_surrounds_a_hole(size):
    low, high = 0.3, 0.3 + size
    frame = [([-1, -1], [1, low]), ([-1, high], [1, 1]), ([-1, low], [low, high]), ([high, low], [1, high])]
    system = linear(-np.eye(2), [box(*corners) for corners in frame])
    assert check(system, rectangle([-0.9, -0.9], [0.29, 0.9]))
    assert "outside the domain" in check(system, rectangle([-0.9, -0.9], [0.9, 0.9])).reason


def test_an_empty_set(valid):
    nowhere = MeshBarrier(valid.mesh, -np.abs(valid.values))
    assert "empty" in check(linear(SPIRAL), nowhere, set_pieces(valid)).reason
    assert "empty" in check(linear(SPIRAL), valid, Polytopes.of([], 2)).reason
    assert "empty" in check(SHRINKING, rectangle([0.1, 0], [-0.1, 1])).reason


def test_a_sliding_mode_that_leaves_the_set():
    """Each side's field enters the diamond through that side's facets, yet the slide along x1 = 0 can leave."""
    halves = [box([-1, -1], [0, 1]), box([0, -1], [1, 1])]
    diamond = PlaneBarrier(np.array([[1, 1, 0.9], [1, -1, 0.9], [-1, 1, 0.9], [-1, -1, 0.9]]), np.zeros(2))
    upwards = ClosedLoop(halves, np.zeros((2, 2, 2)), [[1, 0.5], [-1, 0.5]], Ts=0)
    reason = check(upwards, diamond).reason
    assert "region 1" in reason and "region 2" in reason and "jumps by 2" in reason
    assert check(
        ClosedLoop(halves, [np.diag([0, -2])] * 2, [[1, 0], [-1, 0]], Ts=0), rectangle([-1, -1], [1, 1])
    )
    for method in ("auto", "paper"):
        assert not mptbridge.verify(upwards, method=method, time_limit=1).certified


def test_a_set_that_is_wrong_only_by_rounding():
    """In floating point 0.1 + 0.2 - 0.3 is above 0, so the rest point lies just beyond the facet."""
    square = rectangle([-0.5, -0.5], [0.3, 0.5])
    assert check(linear(-np.eye(2), a=[0.3 - 1e-9, 0]), square)
    for rest in (0.1 + 0.2, 0.3, np.nextafter(0.3, 0)):
        assert "not inward" in check(linear(-np.eye(2), a=[rest, 0]), square).reason


def test_only_an_exactly_constant_state_may_have_walls():
    band = rectangle([-0.9, -0.5], [0.9, 0.5])
    assert check(linear([[-1, 1], [0, 0]]), band)
    assert not check(linear([[-1, 1], [0, 1e-300]]), band)


def test_a_stored_scaling_cannot_loosen_the_tolerances():
    barrier, frame = rectangle([-0.5, -0.5], [0.5, 0.5]), Frame(np.zeros(2), np.full(2, 1e7))
    verdict = Checker(pose(SHRINKING), frame).check(
        frame.polytopes_out(Polytopes.of([barrier.H], 2)), (barrier,)
    )
    assert "scaling" in verdict.reason


def test_nearly_flat_simplices_are_decided_exactly():
    above, below = np.nextafter(0.5, 1), np.nextafter(0.5, 0)
    corners = np.array([[[0.5, y], [12, 12], [24, 24]] for y in (above, 0.5, below)])
    assert orientations(corners).tolist() == [1, 0, -1]
    direction, error = unit_gradients(corners[:1], np.array([[1.0, 0, 0]]))
    np.testing.assert_allclose(direction, [[-(0.5**0.5), 0.5**0.5]])
    assert error < 1e-12


@pytest.mark.parametrize("factor", [np.nan, 1e300, 1e-310])
def test_values_that_floating_point_cannot_handle(valid, factor):
    values = np.where(valid.values > 0, valid.values, np.nan) if np.isnan(factor) else factor * valid.values
    assert (
        "to compute with" in check(linear(SPIRAL), MeshBarrier(valid.mesh, values), set_pieces(valid)).reason
    )


def test_a_second_barrier_outside_the_domain():
    near, far = rectangle([-0.5, -0.5], [0.5, 0.5]), rectangle([1.2, 1.2], [1.4, 1.4])
    checker = Checker(pose(SHRINKING), UNIT)
    assert "not the barrier's set" in checker.check(Polytopes.of([near.H], 2), (near, far)).reason
    assert "outside the domain" in checker.check(Polytopes.of([near.H, far.H], 2), (near, far)).reason


def test_a_state_that_is_constant_only_inside_the_safe_set():
    regions = [box([-1, -1], [1, 1]), box([-1, 1], [1, 2])]
    loop = ClosedLoop(regions, [np.diag([-1, 0])] * 2, [[0, 0], [0, 1]], Ts=0)
    checker = Checker(pose(loop, upper=1), UNIT)
    clear, touching = (rectangle([-0.5, -1], [0.5, top]) for top in (0.999, 1))
    assert checker.check(Polytopes.of([clear.H], 2), (clear,))
    assert "region 2 is not inward" in checker.check(Polytopes.of([touching.H], 2), (touching,)).reason


def polygon(sides, radius):
    angles = 2 * np.pi * np.arange(sides) / sides
    return PlaneBarrier(np.c_[np.cos(angles), np.sin(angles), np.full(sides, radius)], np.zeros(2))


@pytest.mark.parametrize("sides", [8, 500])
def test_a_polygon_needs_the_damping_that_its_corners_ask_for(sides):
    """At a corner, the rotation leaves at tan(pi / sides) times the radius."""
    needed = np.tan(np.pi / sides)
    enough, short = (linear([[-d, 1], [-1, -d]]) for d in (1.001 * needed, 0.999 * needed))
    assert check(enough, polygon(sides, 0.8)).margin == pytest.approx(0.8e-3 * needed, rel=1e-4)
    assert "not inward" in check(short, polygon(sides, 0.8)).reason


@pytest.mark.parametrize("n", [3, 4])
@pytest.mark.parametrize("seed", range(3))
def test_the_margin_of_a_polytope_agrees_with_its_vertices(n, seed):
    """The inward speed is affine on each facet's part of a region, so it is least at a vertex of that part."""
    random = np.random.default_rng([n, seed])
    normals = np.r_[random.normal(size=(60, n)), np.eye(n), -np.eye(n)]
    H = np.c_[normals / np.linalg.norm(normals, axis=1, keepdims=True), np.full(len(normals), 0.9)]
    regions = brick_wall(n)
    A = -np.eye(n) + random.choice([0.03, 0.1], size=(len(regions), 1, 1)) * random.normal(
        size=(len(regions), n, n)
    )
    least = np.inf
    for region, matrix in zip(regions, A, strict=True):
        rows = np.r_[H, region]
        centre, radius = inscribed_balls(Polytopes.of([rows], n))
        if radius[0] > 0:
            vertices = HalfspaceIntersection(np.c_[rows[:, :-1], -rows[:, -1]], centre[0]).intersections
            on_facet = vertices @ H[:, :-1].T > 0.9 - 1e-9
            least = min(least, (-vertices @ matrix.T @ H[:, :-1].T)[on_facet].min(initial=np.inf))

    problem, frame = pose(ClosedLoop(regions, A, np.zeros((len(A), n)), Ts=0)), Frame(np.zeros(n), np.ones(n))
    verdict = Checker(problem, frame).check(Polytopes.of([H], n), (PlaneBarrier(H, np.zeros(n)),))

    assert least > 0
    assert least - 1e-5 < verdict.margin <= least


@pytest.mark.parametrize("width", [1, 1e4])
def test_a_wide_domain_excuses_no_difference_between_barrier_and_polytopes(width):
    system = linear(-np.eye(2), [box([-width] * 2, [width] * 2)])
    frame = Frame(np.zeros(2), np.full(2, float(width)))
    diamond = np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]]) / width
    mesh = MeshBarrier(
        Mesh(diamond, np.array([[0, 1, 2], [0, 2, 3], [0, 3, 4], [0, 4, 1]])), np.r_[1.0, [-1] * 4]
    )
    planes = rectangle(np.full(2, -0.5 / width), np.full(2, 0.5 / width))
    for barrier, pieces in ((mesh, set_pieces(mesh)), (planes, Polytopes.of([planes.H], 2))):
        checker, stated = Checker(pose(system), frame), frame.polytopes_out(pieces)
        assert checker.check(stated, (barrier,))
        assert "not the barrier's set" in checker.check(stated.inflate(1e-6), (barrier,)).reason


def test_an_unstable_state_is_refused_however_slow_and_however_wide_the_domain():
    system = linear(np.diag([1e-9, -1]), [box([-1e4, -1e4], [1e4, 1e4])])
    frame, barrier = Frame(np.zeros(2), np.full(2, 1e4)), rectangle([-1e-4, -1e-4], [1e-4, 1e-4])
    pieces = frame.polytopes_out(Polytopes.of([barrier.H], 2))
    assert "not inward" in Checker(pose(system), frame).check(pieces, (barrier,)).reason


@pytest.mark.parametrize(
    ("uncertainty", "half_width"),
    [
        ({"disturbance": 0.3}, 0.15),
        ({"input_disturbance": 0.2}, 0.1),
        ({"noise": 0.1}, 0.15),
        ({"disturbance": 0.3, "gain_error": 0.2}, 0.3 / 1.4),
    ],
)
def test_the_inward_speed_must_exceed_what_is_uncertain(uncertainty, half_width):
    """x' = x + u with u = -3 x. The least invariant square has the given half-width."""
    eye = np.eye(2)
    controller = mptbridge.Controller([box([-1, -1], [1, 1])], [-3 * eye], [np.zeros(2)], eye, eye, Ts=0)
    checker = Checker(pose(controller, **uncertainty), UNIT)
    for factor in (1.001, 0.999):
        square = rectangle(np.full(2, -factor * half_width), np.full(2, factor * half_width))
        verdict = checker.check(Polytopes.of([square.H], 2), (square,))
        assert verdict.holds if factor > 1 else "for all of the uncertainty" in verdict.reason


def test_noise_brings_in_the_law_of_a_region_that_the_set_does_not_touch():
    regions = [box([-1, -1], [0.6, 1]), box([0.6, -1], [1, 1])]
    eye, square = np.eye(2), rectangle([-0.5, -0.5], [0.5, 0.5])
    controller = mptbridge.Controller(regions, [-eye, eye], np.zeros((2, 2)), 0 * eye, eye, Ts=0)
    verdicts = [
        Checker(pose(controller, noise=size), UNIT).check(Polytopes.of([square.H], 2), (square,))
        for size in (0.099, 0.101)
    ]
    assert verdicts[0] and "region 2 is not inward" in verdicts[1].reason
