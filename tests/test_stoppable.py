"""Vertex enumeration that would outlast the time limit runs in a child process."""

from functools import partial

import numpy as np
import pytest
from sampled_loops import unit_box

import mptbridge
from mptbridge import ClosedLoop, InputError
from mptbridge.geometry import stoppable


def test_a_child_process_gives_the_same_set(monkeypatch):
    spiral = ClosedLoop([unit_box(2)], [[[0.7, 0.6], [-0.6, 0.7]]], [[0, 0]], Ts=1)
    expected = mptbridge.verify(spiral)
    monkeypatch.setattr(stoppable, "_MANY_VERTICES", 0)
    found = mptbridge.verify(spiral)
    assert found.maximal and found.volume == expected.volume < 4
    np.testing.assert_array_equal(np.c_[found.polytopes[0]], np.c_[expected.polytopes[0]])


def test_the_time_limit_ends_an_enumeration_of_billions_of_vertices():
    normals = np.random.default_rng(0).normal(size=(600, 12))
    ball = normals / np.linalg.norm(normals, axis=1, keepdims=True), np.ones(600)
    result = mptbridge.verify(ClosedLoop([ball], [np.eye(12) / 2], [np.zeros(12)], Ts=1), time_limit=3)
    assert (result.certified, result.stop) == (False, "time limit")


def test_a_child_that_fails_gives_a_message():
    with pytest.raises(InputError, match=r"100 rows in 12 states .*MemoryError.*fewer states"):
        stoppable.stoppable(partial(bytearray, 2**62), 100, 12)
