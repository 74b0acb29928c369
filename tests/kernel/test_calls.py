"""No call reaches C with arguments that do not fit. CI runs these under AddressSanitizer too."""

import re

import numpy as np
import pytest

import mptbridge
from mptbridge import InputError, kernel
from mptbridge.checker.bounds import boxed, parallel_bounds
from mptbridge.errors import MAX_STATES
from mptbridge.geometry.batch_lp import bounding_boxes, inscribed_balls, maximise, redundant_rows
from mptbridge.geometry.location import Index
from mptbridge.geometry.polytopes import Intersections, Polytopes
from mptbridge.kernel import build
from mptbridge.kernel.signatures import SIGNATURES


def cube(n):
    return Polytopes.boxes(-np.ones(n), np.ones(n))


def redundant_facets(n):
    H = np.r_[cube(n).H, [np.r_[np.ones(n) / n**0.5, n]]]
    supports, redundant = np.full((len(H), n), -1), np.zeros(len(H), dtype=bool)
    kernel.run("find_redundant_facets", len(H), 1, (H, H.T, len(H), n), 4.0, supports, redundant)
    return redundant[-1] and not redundant[:-1].any()


def test_the_signatures_follow_the_c_declarations():
    def kind(entry):
        if not isinstance(entry, str):
            return "struct"
        if array := re.match(r"(out )?(\w+)\[", entry):
            return f"{'' if array[1] else 'const '}{array[2].replace('bool', 'uint8_t')} *"
        return "double " if entry == "double" else "Int "

    source = "".join(path.read_text() for path in build.PACKAGE.glob("**/*.c"))
    declared = {
        name: [
            re.sub(r"const (?!Int )[A-Z]\w+ \*", "struct", re.sub(r"\w+$", "", word.strip()))
            for word in words.split(",")
        ]
        for name, words in re.findall(r"EXPORT int (\w+)\(Int start, Int stop,(.*?)\)", source, re.DOTALL)
    }
    assert declared == {name: list(map(kind, entries)) for name, entries in SIGNATURES.items()}


@pytest.mark.parametrize(
    ("most", "holds"),
    [
        (40, lambda n: np.allclose(bounding_boxes(cube(n))[1], 1)),
        (39, lambda n: np.allclose(inscribed_balls(cube(n))[1], 1)),
        (40, lambda n: not redundant_rows(cube(n)).any()),
        (40, lambda n: np.allclose(boxed(cube(n)).upper, 1)),
        (40, lambda n: np.allclose(parallel_bounds(cube(n), np.eye(n), np.zeros(n, int)), 1)),
        (40, lambda n: Index(cube(n)).first(np.zeros((1, n))) == 0),
        (MAX_STATES, redundant_facets),
    ],
)
def test_the_largest_dimension_works_and_the_next_is_refused(most, holds):
    assert holds(most)
    with pytest.raises(InputError, match=f"polytope of {most + 1} dimensions"):
        holds(most + 1)


@pytest.mark.parametrize("Ts", [0, 1])
def test_the_most_states_fit_with_noise_on_each(Ts):
    n = MAX_STATES
    plant = {"A": np.eye(n) * Ts, "B": np.eye(n), "Ts": Ts}
    controller = mptbridge.Controller([cube(n).H], [-0.5 * np.eye(n)], [np.zeros(n)], **plant)
    result = mptbridge.verify(controller, noise=0.01, lower=-0.5, upper=0.5, initial=0.1)
    assert result.initial_safe


POINTS, MEMBERS = np.zeros((3, 2)), np.zeros(3, dtype=int)


@pytest.mark.parametrize(
    ("place", "wrong"),
    [
        (0, Polytopes(cube(2).H, np.array([5]))),
        (0, Polytopes(cube(2).H, np.array([5, -1]))),
        (0, cube(2).kernel_fields[:-1]),
        (0, (*cube(2).kernel_fields[:-1], 3)),
        (1, POINTS[:2]),
        (1, POINTS[:, :1]),
        (1, POINTS.ravel()),
        (1, POINTS + 0j),
        (1, None),
        (2, MEMBERS + 1),
        (2, MEMBERS - 1),
        (2, MEMBERS + 0.0),
        (3, np.zeros(2)),
        (3, np.zeros(3, np.float32)),
        (3, np.zeros(6)[::2]),
        (3, np.broadcast_to(np.zeros(3), 3)),
    ],
)
def test_an_argument_that_does_not_fit_is_refused(place, wrong):
    arguments = [cube(2), POINTS.astype(int), MEMBERS.astype(np.int32), np.zeros(3)]
    kernel.run("excess_in_members", 3, 1, *arguments)
    assert arguments[3].tolist() == [-1, -1, -1]
    arguments[place] = wrong
    with pytest.raises(TypeError):
        kernel.run("excess_in_members", 3, 1, *arguments)


@pytest.mark.parametrize("factors", [[(cube(2), MEMBERS)] * 5, [(cube(2), MEMBERS), (cube(3), MEMBERS)]])
def test_factors_that_do_not_fit_are_refused(factors):
    with pytest.raises(TypeError, match="maximise"):
        maximise(Intersections(tuple(factors)), POINTS)


def test_every_function_runs(monkeypatch):
    """So that the sanitizer sees each of them."""
    called, run = set(), kernel.run
    monkeypatch.setattr(
        kernel, "run", lambda name, count, *rest: (count and called.add(name), run(name, count, *rest))
    )
    shear = np.array([[-1, 1.1, 0], [0, -1, 0], [0, 0, -1]])
    halves = [np.r_[cube(3).H, [[side, 0, 0, 0]]] for side in (1, -1)]
    for A, Ts in ((shear, 0), (np.eye(3) + 0.3 * shear, 1)):
        result = mptbridge.verify(mptbridge.ClosedLoop(halves, [A, A], np.zeros((2, 3)), Ts=Ts), convex=True)
        assert result.certified and result.contains(np.zeros(3))
    assert called == set(SIGNATURES)
