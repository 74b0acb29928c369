"""A loop keeps its parts apart: what runs from them stays in the inclusion, and files keep them."""

from dataclasses import replace

import numpy as np
import pytest
from sampled_loops import box
from scipy.io import loadmat, savemat
from uncertain_loops import laid_out, linear, with_uncertainty

from mptbridge import Controller, InputError, check, load, load_result, save, simulate, tolerance, verify
from mptbridge.bridge.parts.closing import close
from mptbridge.bridge.parts.laws import Extra, StoredLaw
from mptbridge.bridge.parts.plants import StoredPlant
from mptbridge.cli import main
from mptbridge.model.forms import System
from mptbridge.model.limits import box_limits
from mptbridge.model.parts import Costs, Mode
from mptbridge.model.posing import pose
from mptbridge.model.validation import as_polytopes

MEMORIES = {
    "none": (),
    "tracking": (Extra("u.previous", 1), Extra("x.reference", 1)),
    "increments": (Extra("u.previous", 1),),
    "preview": (Extra("y.reference", 1, 2),),
    "output": (Extra("y.previous", 1),),
}
ERRORS = {"disturbance": "0.02,-0.01:0.03", "input_disturbance": "-0.1:0.2", "gain_error": "-0.3:0.2"}


def random_loop(random, memory, modes):
    """Two states and one input. The modes switch on a plane in [x; u], and the output has feedthrough."""
    extras = MEMORIES[memory]
    n = 2 + sum(extra.size * extra.steps for extra in extras)
    halves = [
        box(-3 * np.ones(n), np.r_[0, 3 * np.ones(n - 1)]),
        box(np.r_[0, -3 * np.ones(n - 1)], 3 * np.ones(n)),
    ]
    law = StoredLaw(
        as_polytopes(halves), 0.2 * random.normal(size=(2, 1, n + 1)), None, 1, extras, memory == "increments"
    )
    wall = np.r_[random.normal(size=3), 0]
    guards = [np.zeros((0, 4))] if modes == 1 else [wall[None], -wall[None]]
    plant = StoredPlant(
        [Mode(*np.split(0.3 * random.normal(size=(3, 4)), [2]), guard) for guard in guards], 1.0
    )
    limits = (
        box_limits("y", np.array([-2.0]), np.array([2.0])),
        box_limits("dx", -2 * np.ones(2), 2 * np.ones(2)),
    )
    return close(law, replace(plant, limits=limits)), law, plant


def step_by_hand(law, plant, delay, state, values):
    n = law.regions.dimension
    x, memory, queue = state[:2], state[2:n], state[n:]
    seen = state[:n] + values["noise"]
    u = law.moves[int(seen[0] > 0)] @ np.r_[seen, 1] + (memory if law.incremental else 0)
    queue = np.r_[queue, u]
    point = np.r_[x, (1 + values["gain_error"]) * queue[0] + values["input_disturbance"], 1]
    mode = next(mode for mode in plant.modes if (mode.guard[:, :-1] @ point[:-1] <= mode.guard[:, -1]).all())
    updates = {"u.previous": u, "x.reference": memory[-1:], "y.previous": mode.output @ point}
    later = [updates.get(extra.name, memory[-1:].repeat(2)) for extra in law.extras]
    return np.concatenate([mode.dynamics @ point + values["disturbance"][:2], *later, queue[1:]])


@pytest.mark.parametrize("modes", [1, 2])
@pytest.mark.parametrize("memory", MEMORIES)
@pytest.mark.parametrize("delay", [0, 2])
def test_the_simulator_never_leaves_the_inclusion(delay, memory, modes):
    random = np.random.default_rng([delay, len(memory), modes])
    system, law, plant = random_loop(random, memory, modes)
    options = ERRORS | {"noise": [0.1, 0.2] + [0.05] * (system.states - 2), "delay": delay}
    problem, n = pose(system, **options), system.states + delay
    inclusion, areas = problem.inclusion, problem.closed_loop.regions
    directions, steps = np.r_[np.eye(n), -np.eye(n), random.normal(size=(20, n))], 0
    for run in simulate(system, random.uniform(-0.3, 0.3, (6, n)), steps=6, seed=delay, **options):
        for k, (state, later) in enumerate(zip(run.x, run.x[1:], strict=False)):
            values = {name: rows[k] for name, rows in run.uncertainty.items()}
            assert later == pytest.approx(step_by_hand(law, plant, delay, state, values))
            v, holding = np.r_[values["noise"], np.zeros(delay)], []
            for area in np.flatnonzero(areas.excess((state + v)[None])[0] <= 1e-12):
                images = inclusion.A[area] @ state + inclusion.a[area] + inclusion.N[area] @ v
                reach = images @ directions.T + sum(
                    (s[area] @ directions.T).max(axis=1) for s in inclusion.summands
                )
                holding.append((directions @ later <= reach.max(axis=0) + 1e-12).all())
            assert any(holding)
            steps += 1
    assert steps > 12


def switching(gains=(0.5, 2), walls=(1, 1), offsets=(0, 0), law=((-2, 2, 0, 0),)):
    """x+ = gain x + u + offset, in one mode up to a wall and in the other from a wall on."""
    modes = [
        Mode(np.array([[gain, 1.0, offset]]), None, sign * np.array([[1.0, 0, wall]]))
        for gain, wall, offset, sign in zip(gains, walls, offsets, (1, -1), strict=True)
    ]
    regions = as_polytopes([box([low], [high]) for low, high, _, _ in law])
    return close(
        StoredLaw(regions, np.array([[piece[2:]] for piece in law], dtype=float), None),
        StoredPlant(modes, 1.0),
    )


@pytest.mark.parametrize(
    ("options", "inside", "outside"),
    [
        ({"noise": 0.1}, [-1.89, 0.79], [-1.91, 1.01]),
        ({"input_disturbance": 0.45}, [-1.99, 0.99], [1.01]),
        ({"gain_error": 0.5, "input_disturbance": 0.1}, [-1.99, 0.99], [1.01]),
    ],
)
def test_noise_and_input_errors_on_a_piecewise_affine_plant(tmp_path, options, inside, outside):
    result = verify(switching(), **options)
    assert result.contains(inside).all() and not result.contains(outside).any()
    save(path := tmp_path / "set.mat", result)
    assert check(path) and load_result(path).data_hash == result.data_hash and loadmat(path)["version"] == 3


def test_an_input_error_that_reaches_the_unstable_mode_certifies_nothing():
    assert not verify(switching(), input_disturbance="0:0.55", time_limit=3).certified


def test_noise_cannot_hide_a_gap_between_the_modes():
    assert verify(switching(walls=(1, 1.1))).contains([0.9])
    with pytest.raises(InputError, match="leave gaps"):
        verify(switching(walls=(1, 1.1)), noise=0.1)


def test_a_flat_pair_of_a_region_and_a_mode_counts():
    """At 0, the law for x >= 0 meets the mode for x <= 0, and together they give -2."""
    system = switching((0.5, 0.5), (0, 0), (-1, 1), [(0, 1, 0, -1), (-1, 0, 0, 1)])
    assert len(system.regions) == 3 and not verify(system, initial=0, time_limit=3).initial_safe


def test_the_first_mode_acts_on_a_border_and_the_report_says_so():
    """At 0, the law for x <= 0 would give 2 with the second mode. Noise lets that mode act on it."""
    system = switching((0.5, 0.5), (0, 0), (-1, 1), [(-1, 0, 0, 1)])
    result = verify(system, initial=0)
    assert result.initial_safe and "the first of them acts" in result.assumptions[0]
    assert len(pose(system, noise=0.01).closed_loop.regions) == 2 and not pose(switching()).assumptions


@pytest.mark.parametrize("seed", range(3))
def test_the_search_keeps_clear_of_a_wall_on_which_a_law_meets_the_wrong_mode(seed):
    """Each law cancels its own mode's gain on x1. At x2 = 0, the second law may act in the first mode."""
    gain, turn = np.random.default_rng(seed).uniform([0.8, -0.1], [1.2, 0.1])
    modes = [
        Mode(np.array([[0.1, turn, 0, 0], [sign * gain, 0.3, 1, 0]]), None, np.array([[0, -sign, 0, 0.0]]))
        for sign in (1, -1)
    ]
    regions = as_polytopes([box([-1, 0], [1, 1]), box([-1, -1], [1, 0])])
    law = StoredLaw(regions, np.array([[[-gain, 0, 0]], [[gain, 0, 0]]]), None)
    result = verify(close(law, StoredPlant(modes, 1.0)), convex=True)
    assert result.contains([0.4, 0.5]) and not result.contains([[0.9, 0], [-0.9, 0]]).any()


@pytest.mark.parametrize("memory", MEMORIES)
@pytest.mark.parametrize("modes", [1, 2])
def test_a_file_keeps_what_input_errors_need_to_know(tmp_path, memory, modes):
    system = random_loop(np.random.default_rng(modes), memory, modes)[0]
    save(path := tmp_path / "loop.mat", system)
    before, after = (pose(each, **ERRORS, delay=1) for each in (system, load(path)))
    assert loadmat(path)["version"] == 3 and after.data_hash == before.data_hash
    assert np.array_equal(after.inclusion.A, before.inclusion.A) and np.array_equal(
        after.limits.polytopes.H, before.limits.polytopes.H
    )
    assert not load(path).origin.caveats


@pytest.mark.parametrize("damage", ["law_reads", "plant_reads", "modes", "blocks"])
def test_damaged_parts_are_refused(tmp_path, damage):
    save(path := tmp_path / "loop.mat", random_loop(np.random.default_rng(0), "tracking", 2)[0])
    variables = {name: value for name, value in loadmat(path).items() if not name.startswith("_")}
    variables["parts"][0, 0][damage] = np.array([["x"]], dtype=object)
    savemat(path, variables)
    with pytest.raises(InputError, match="parts"):
        load(path)


def test_limits_on_an_output_and_a_change_see_the_real_input():
    """y = x + u and dx = -0.3 x, for x+ = 1.2 x + u under u = -0.5 x."""
    mode = Mode(np.array([[1.2, 1, 0]]), np.array([[1.0, 1, 0]]), np.zeros((0, 3)))
    limits = (
        box_limits("y", np.array([-np.inf]), np.ones(1)),
        box_limits("dx", np.array([-np.inf]), np.ones(1)),
    )
    law = StoredLaw(as_polytopes([box([-9], [9])]), np.array([[[-0.5, 0]]]), None)
    result = verify(close(law, StoredPlant([mode], 1.0, limits)), input_disturbance=0.1, disturbance=0.15)
    assert result.contains([-2.49, 1.79]).all() and not result.contains([-2.51, 1.81]).any()


def test_a_restricted_controller_keeps_its_input_disturbance_behind_the_delay(tmp_path):
    system = with_uncertainty(linear(0.5, -0.1), pose(linear(), input_disturbance=0.2).uncertainty)
    save(path := tmp_path / "part.mat", verify(system, delay=1).restricted())
    (points,) = pose(load(path)).inclusion.summands
    assert points[0, 0].tolist() == [[-0.2, 0], [0.2, 0]]


def test_the_hash_tells_apart_all_that_has_a_meaning():
    delayed = pose(linear(), delay=1).system
    ranges = [
        {f"{stem}_lb": -0.1, f"{stem}_ub": 0.1} for stem in ("noise", "input_dist", "gain_error", "dist")
    ]
    variants = [
        linear(),
        *(laid_out(linear(), **each) for each in ranges),
        laid_out(linear(), plant_domain=[[1, 0, 9]]),
    ]
    variants += [laid_out(linear(), plant_states=0), delayed, switching(), switching(walls=(1.5, 1.5))]
    assert len({system.data_hash for system in variants}) == len(variants)


def test_a_plants_domain_in_a_problem_file_cuts_the_set():
    result = verify(laid_out(linear(), plant_domain=[[1, 0, 1]]))
    assert result.contains([-1.9, 0.9]).all() and not result.contains([1.1])


@pytest.mark.parametrize("size", [1e-10, 1, 1e10, 1e13])
@pytest.mark.parametrize("own_box", [{}, {"lb": -1e14, "ub": 1e14}])
def test_a_kink_of_the_saturation_is_found_at_any_distance(size, own_box):
    system = load({"F": -1 / size, "A": 1.2, "B": size, "Ts": 1} | own_box, saturate=1)
    inputs = [
        system.law[(system.regions.excess(np.array([[x * size]]))[0] <= 0).argmax(), 0] @ [x * size, 1]
        for x in (-3, 0.5, 3)
    ]
    assert inputs == pytest.approx([1, -0.5, -1])


def test_vertices_for_another_time_domain_are_refused(tmp_path, capsys):
    save(loop := tmp_path / "loop.mat", linear())
    for Ts, code in ((0, 2), (0.5, 2), (1, 0)):
        savemat(plants := tmp_path / "plants.mat", {"A": [[[1, 1.2]]], "B": 1, "Ts": Ts, "lag": 1})
        assert main(["verify", str(loop), "--plants", str(plants)]) == code
    said = capsys.readouterr()
    assert "in continuous time" in said.err and "Ts = 0.5" in said.err and "plant's file: lag" in said.out


def test_a_network_is_listed_wherever_the_state_can_be_measured():
    """u = -0.1 x as a network, so that x+ = 0.4 x - 0.1 v keeps |x| <= 1 up to |v| = 6."""
    policy = {"W0": [[1], [-1]], "b0": [0, 0], "W1": [[-0.1, 0.1]], "b1": 0, "A": 0.5, "B": 1, "Ts": 1}
    system = load(policy, lower=-1, upper=1)
    assert verify(system, noise=5.9).contains([-1, 1]).all() and pose(system, noise=5.9).working_range is None
    assert pose(system, ignore_limits=True).working_range_names == ("x1 >= -1", "x1 <= 1")
    assert 5.9 < tolerance(system, noise=1, initial=0.1, time_limit=20).largest_scale <= 6


def test_a_pair_that_looks_like_a_range_draws_a_warning():
    with pytest.warns(UserWarning, match=r"half-widths 0.1 and 1.*\[\(0.1, 1\)\]"):
        pose(random_loop(np.random.default_rng(0), "none", 1)[0], disturbance=(0.1, 1.0))


def test_a_reference_is_assumed_to_stay_constant():
    system = random_loop(np.random.default_rng(0), "tracking", 1)[0]
    ((kind, sentence),) = pose(system).assumptions
    assert kind == "constant states" and sentence.startswith("x4 (a reference")
    assert not pose(system, disturbance=[0, 0, 0, 0.1]).assumptions and not pose(linear()).assumptions


def test_a_state_that_the_only_vertex_moves_is_not_assumed_constant():
    held = Controller([box([-1], [1])], 0, 0, 1, 0, Ts=1)
    assert pose(held).assumptions and not pose(held, plants=[(0.5, 0)]).assumptions


@pytest.mark.parametrize("conversion", [None, "euler", "zoh"])
def test_a_conversion_keeps_the_input_error_in_a_limited_output(conversion):
    """y = x + u + d = 0.5 x + d, and the change in one step is -0.3 x + d."""
    mode = Mode(np.array([[1.2, 1, 0]]), np.array([[1.0, 1, 0]]), np.zeros((0, 3)))
    law = StoredLaw(as_polytopes([box([-9], [9])]), np.array([[[-0.5, 0]]]), None)

    def row(signal):
        system = close(law, StoredPlant([mode], 1.0, (box_limits(signal, np.array([-np.inf]), np.ones(1)),)))
        return pose(system, conversion=conversion, input_disturbance=0.3).limits.polytopes.H[0]

    assert row("y") == pytest.approx([0.5, 0.7])
    if conversion == "zoh":
        with pytest.raises(InputError, match="'dx1 <= 1', and inverse zero-order hold"):
            row("dx")
    else:
        assert row("dx") == pytest.approx([-0.3, 0.7])


def switching_on_the_input(slope, size=1.0, order=1, costs=None):
    """x+ = 0.5 x while u <= 1, and 2 x from there on, under u = slope x on |x| <= 2 size."""
    modes = [
        Mode(np.array([[gain, 0.0, 0]]), None, sign * np.array([[0, 1.0, 1]]))
        for gain, sign in ((0.5, 1), (2, -1))
    ]
    law = StoredLaw(as_polytopes([box([-2 * size], [2 * size])]), np.array([[[slope, 0.0]]]), costs)
    return close(law, StoredPlant(modes[::order], 1.0))


@pytest.mark.parametrize("size", [1, 1e13])
def test_a_guard_on_the_input_cuts_in_any_units(size):
    result = verify(switching_on_the_input(1 / size, size))
    assert result.contains([0.5 * size, 1.5 * size]).tolist() == [True, False]


@pytest.mark.parametrize("order", [1, -1])
def test_a_tie_in_cost_does_not_choose_the_plants_mode(order):
    system = switching_on_the_input(
        0, order=order, costs=Costs(np.ones((1, 1, 1)), np.zeros((1, 1)), np.zeros(1))
    )
    assert check(system, [box([-1], [1])], input_disturbance=0.5)
    assert not check(system, [box([-1], [1])], input_disturbance=1.5)


@pytest.mark.parametrize("modes", [1, 2])
@pytest.mark.parametrize("memory", MEMORIES)
@pytest.mark.parametrize("delay", [0, 1])
def test_a_state_that_breaks_a_limit_breaks_its_row_in_an_area(delay, memory, modes):
    random = np.random.default_rng([delay, len(memory), modes])
    system, law, plant = random_loop(random, memory, modes)
    problem = pose(system, **ERRORS, noise=[0.1] * system.states, delay=delay)
    limits, n, r = problem.limits, system.states, len(problem.closed_loop.regions)
    rows = limits.polytopes.H.reshape(r, -1, n + delay + 1)
    assert limits.names[:2] == ("y1 >= -2", "y1 <= 2")
    for _ in range(100):
        state = np.r_[
            random.uniform(-2.8, 2.8, n), random.uniform(*problem.delay.ends[0], 1) if delay else []
        ]
        v, w = np.r_[random.choice([-0.1, 0.1], n), [0] * delay], random.choice([-0.01, 0.01], 2)
        gain, d = 1 + random.choice([-0.3, 0.2]), random.choice([-0.1, 0.2])
        seen = (state + v)[:n]
        u = law.moves[int(seen[0] > 0), 0] @ np.r_[seen, 1] + (state[2] if law.incremental else 0)
        point = np.r_[state[:2], gain * (state[-1] if delay else u) + d, 1]
        mode = next(mode for mode in plant.modes if (mode.guard[:, :-1] @ point[:-1] <= 0).all())
        signals = {"y": mode.output @ point, "dx": mode.dynamics @ point + w - state[:2]}
        holding = problem.closed_loop.regions.excess((state + v)[None])[0] <= 1e-12
        excess = (rows @ np.r_[state, -1] + limits.on_noise @ v)[holding].max(axis=0)
        for signal, values in signals.items():
            for entry, value in enumerate(values, start=1):
                for name, real in ((">= -2", -2 - value), ("<= 2", value - 2)):
                    assert excess[np.array(limits.names) == f"{signal}{entry} {name}"].max() >= real - 1e-12


def test_a_law_on_the_whole_state_keeps_its_negative_zeros():
    """They decide how the regions are triangulated, and so the set of the paper's method."""
    system = Controller([box([-1, -1], [1, 1])], [[0, 0]], 0, np.eye(2), [0, 1], Ts=1)
    H = system.loop.law.regions.H
    assert np.signbit(H[H == 0]).any() and pose(system).closed_loop.regions.H.tobytes() == H.tobytes()


def test_simulate_names_what_it_assumes(tmp_path, capsys):
    save(path := tmp_path / "loop.mat", random_loop(np.random.default_rng(0), "tracking", 1)[0])
    assert main(["simulate", str(path), "--from", "0,0,0,0.1", "--steps", "2"]) == 0
    assert "x4 (a reference or a parameter) must stay constant" in capsys.readouterr().err


def test_the_search_does_not_try_to_part_two_modes_by_their_cost():
    system = switching()
    costs = Costs(np.ones((1, 1, 1)), np.zeros((1, 1)), np.zeros(1))
    priced = System.of(replace(system.loop, law=replace(system.loop.law, costs=costs)), system.origin)
    result = verify(priced, noise=0.1, time_limit=30)
    assert result.stop == "finished" and result.contains([-1.89, 0.79]).all()


def test_laws_that_differ_on_an_overlap_are_told_of_first_match():
    with pytest.raises(InputError, match=r"regions 1, 2 differ.*--first-match"):
        verify(Controller([box([-1], [1])] * 2, [0, 0.1], [0, 0], 0.5, 1, Ts=1))
