"""A disturbance set of many entries is handled through E w, which has only as many as the state."""

import numpy as np
import pytest
from scipy.optimize import linprog

import mptbridge
from mptbridge import InputError, clock
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.uncertainty import disturbance_within


def box(q):
    return Polytopes.boxes(-np.ones(q), np.ones(q)).H


def cut_box(q):
    return np.r_[box(q), np.ones((1, q + 1))]


def simplex(q):
    return np.r_[np.c_[-np.eye(q), np.zeros(q)], np.ones((1, q + 1))]


def flat(q):
    """The entries add up to 1, and the last is fixed."""
    last = np.eye(q + 1)[q - 1] + 0.25 * np.eye(q + 1)[q]
    return np.r_[cut_box(q), -np.ones((1, q + 1)), [last], [-last]]


def matrix(n, q):
    return np.random.default_rng(q).normal(size=(n, q))


@pytest.mark.parametrize(
    ("E", "H"),
    [
        (matrix(2, 40), simplex(40)),
        (matrix(5, 45), simplex(45)),
        (matrix(2, 20), cut_box(20)),
        (matrix(3, 13), cut_box(13)),
        (matrix(1, 30), cut_box(30)),
        (matrix(2, 20) * [[1e6], [1e-6]], cut_box(20)),
        (matrix(2, 20) * np.logspace(-4, 4, 20), cut_box(20) * np.r_[np.logspace(-4, 4, 20), 1]),
        (matrix(2, 20)[[0, 1, 0]] * [[1], [0], [2]], cut_box(20)),
        (np.r_[matrix(2, 20), np.ones((1, 20))], flat(20)),
        (np.ones((2, 20)), flat(20)),
        (np.zeros((2, 20)), cut_box(20)),
    ],
)
def test_the_image_reaches_as_far_as_the_set_and_no_further(E, H):
    disturbance = disturbance_within("W", E, H)
    pushes, sizes = (
        disturbance.vertices @ disturbance.E.T,
        np.abs(E / np.abs(H[:, :-1]).max(axis=0)).sum(axis=1),
    )
    assert not pushes[:, sizes == 0].any()
    for direction in np.random.default_rng(0).normal(size=(15, len(E))) / np.where(sizes, sizes, 1):
        true = -linprog(-direction @ E, H[:, :-1], H[:, -1], bounds=(None, None)).fun
        assert true - 1e-12 <= (pushes @ direction).max() <= true + 1e-8


@pytest.mark.parametrize(
    ("n", "H", "words"),
    [
        (2, simplex(40)[1:], "W is unbounded"),
        (2, simplex(40) * np.r_[np.ones(40), -1], "W is empty"),
        (6, cut_box(20), "W has more vertices than can be listed with 4,000 LPs. Give a box"),
    ],
)
def test_a_set_that_cannot_be_used_gets_one_error(n, H, words):
    with pytest.raises(InputError, match=words):
        disturbance_within("W", matrix(n, H.shape[1] - 1), H)


def test_an_image_with_too_many_facets_gives_way_to_the_vertices_of_w(monkeypatch):
    E, directions = matrix(2, 9), matrix(2, 30)
    image = disturbance_within("W", E, cut_box(9))
    monkeypatch.setattr("mptbridge.model.uncertainty._MOST_FACETS", 5)
    whole = disturbance_within("W", E, cut_box(9))
    assert (image.E.shape, whole.E.shape) == ((2, 2), (2, 9))
    assert (whole.vertices @ E.T @ directions).max(0) == pytest.approx((image.vertices @ directions).max(0))


@pytest.mark.parametrize("q", [3, 20])
def test_the_time_limit_ends_the_listing(q):
    with clock.time_limit(0), pytest.raises(InputError, match="within the time limit"):
        disturbance_within("W", matrix(3, q), cut_box(q))


@pytest.mark.parametrize(("size", "certified"), [(0.499, True), (0.501, False)])
def test_forty_entries_get_the_right_verdict(size, certified, tmp_path):
    loop = mptbridge.ClosedLoop([box(2)], [np.eye(2) / 2], [np.zeros(2)], Ts=1)
    E = matrix(2, 40)
    result = mptbridge.verify(
        loop, disturbance_set=simplex(40), disturbance_matrix=size * E / np.abs(E).max()
    )
    assert result.certified == certified
    mptbridge.save(tmp_path / "set.mat", result)
    assert bool(mptbridge.check(tmp_path / "set.mat")) == certified
