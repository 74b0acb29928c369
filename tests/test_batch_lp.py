import numpy as np
import pytest
from flows import box
from scipy.optimize import linprog

from mptbridge.certificate import proofs
from mptbridge.geometry.batch_lp import drop_redundant, inscribed_balls, maximise
from mptbridge.geometry.polytopes import Polytopes


def random_programs(n, count=60):
    random = np.random.default_rng(n)
    members = [
        np.c_[random.normal(size=(m, n)), random.normal(0.4, 0.5, m)] for m in random.integers(1, 30, count)
    ]
    # Small integers give degenerate vertices, repeated rows and zero rows.
    members += [random.integers(-1, 2, (12, n + 1)) + np.eye(n + 1)[n] for _ in range(count)]
    polytopes = Polytopes.of(members, n).normalise()
    directions = np.r_[random.normal(size=(count, n)), random.integers(-1, 2, (count, n))]
    found = [
        linprog(-c, H[:, :-1], H[:, -1], bounds=(-2, 2)) for c, H in zip(directions, polytopes, strict=True)
    ]
    return polytopes, directions, np.array([-lp.fun if lp.status == 0 else -np.inf for lp in found])


@pytest.mark.parametrize("n", [1, 2, 4, 6])
def test_values_and_proven_bounds_agree_with_a_general_solver(n):
    polytopes, directions, expected = random_programs(n)
    assert np.isinf(expected).any() and np.isfinite(expected).any()
    np.testing.assert_allclose(maximise(polytopes, directions).value, expected, atol=1e-9)
    np.testing.assert_allclose(proofs.upper_bounds(polytopes, directions)[0], expected, atol=1e-9)


def test_a_lying_solver_cannot_make_a_bound_false(monkeypatch):
    polytopes, directions, expected = random_programs(3)
    random = np.random.default_rng(0)

    def lying(*args, **options):
        found = maximise(*args, **options)
        value = np.where(random.random(len(expected)) < 0.5, -np.inf, found.value - 1)
        return found._replace(
            value=value, multipliers=found.multipliers + random.normal(size=found.basis.shape)
        )

    monkeypatch.setattr(proofs, "maximise", lying)
    assert (proofs.upper_bounds(polytopes, directions)[0] >= expected - 1e-12).all()


def test_redundant_zero_and_nearly_repeated_rows_go():
    square = box([-1, -1], [1, 1])
    extra = [[0, 0, 1], [1, 1, 2], [1, 0, 1.5], [1, 1e-13, 1], [3, 0, 3]]
    cleaned = drop_redundant(Polytopes.of([np.r_[square, extra]], 2).normalise())
    assert sorted(cleaned.H.round(9).tolist()) == sorted(square.tolist())


def test_radius_tells_solid_from_flat_and_empty():
    members = [box([0, 0], [1, 0.5]), box([0, 0], [1, 0]), np.r_[box([0, 0], [1, 1]), [[0, 0, -1]]]]
    radii = inscribed_balls(Polytopes.of(members, 2))[1]
    np.testing.assert_allclose(radii, [0.25, 0, -1], atol=1e-12)
