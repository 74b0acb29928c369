"""The simulator and the confirmation work from the plant, the law and the blocks."""

from dataclasses import replace

import numpy as np
import pytest
from sampled_loops import box
from uncertain_loops import linear

from mptbridge import load, save, simulate
from mptbridge.cli import main
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.forms import Origin, System
from mptbridge.model.limits import box_limits
from mptbridge.model.loop import Loop
from mptbridge.model.parts import Law, Listing, Mode, Plant
from mptbridge.model.posing import pose
from mptbridge.simulation.confirmation import confirm

ERRORS = {"noise": 0.3, "input_disturbance": 0.2, "gain_error": 0.3, "disturbance": 0.05}


def switched(guard, Ts=1):
    """`0.9 x + u + 0.1` where `guard @ [x; u] <= 0`, and else `0.5 x + 2 u - 0.3`. The law jumps at 0.2."""
    row = np.array([[*guard, 0.0]])
    modes = Mode(np.array([[0.9, 1, 0.1]]), None, row), Mode(np.array([[0.5, 2, -0.3]]), None, -row)
    law = Law(Polytopes.of([box([-4], [0.2]), box([0.2], [4])], 1), np.array([[[-0.3, 0.1]], [[-0.2, 0]]]))
    return System.of(Loop(Plant(modes), law, Ts, 1), Origin())


@pytest.mark.parametrize("delay", [0, 1])
@pytest.mark.parametrize("guard", [(1, 0), (0, 1), (0.2, -1)])
@pytest.mark.parametrize("how", [{"seed": 1}, {"worst_case": True}])
def test_the_law_reads_the_noisy_state_and_the_mode_follows_the_true_one(how, guard, delay):
    run = simulate(switched(guard), [0.3, 0.05][: 1 + delay], steps=25, delay=delay, **ERRORS, **how)
    w, d, v, k = (
        run.uncertainty[name][:-1, 0] for name in ("disturbance", "input_disturbance", "noise", "gain_error")
    )
    x = run.x[:-1, 0]
    asked = np.where(x + v <= 0.2, -0.3 * (x + v) + 0.1, -0.2 * (x + v))
    u = (1 + k) * (run.x[:-1, 1] if delay else asked) + d
    first = guard[0] * x + guard[1] * u <= 0
    assert run.x[1:, 0] == pytest.approx(np.where(first, 0.9 * x + u + 0.1, 0.5 * x + 2 * u - 0.3) + w)
    assert not delay or run.x[1:, 1] == pytest.approx(asked)
    assert "worst_case" in how or 0 < first.mean() < 1


@pytest.mark.parametrize("Ts", [1, 0])
def test_a_run_of_a_switched_plant_is_confirmed_in_its_own_modes(Ts):
    system, options = switched((1, 0), Ts), ERRORS | {"lower": -0.6, "upper": 1}
    run = simulate(system, 0.1, duration=30, worst_case=True, **options)
    confirmed = confirm(pose(system, **options), run)
    assert run.outcome == "leaves" and confirmed.x == pytest.approx(run.x)


def test_a_limit_on_a_change_sees_the_disturbance_that_acts():
    plain = linear(A=0.5, gain=0)
    system = System.of(plain.loop.with_limits(box_limits("x.change", *np.array([[-0.3], [0.3]]))), Origin())
    calm, pushed = (simulate(system, 0.3, disturbance=0.2, replay={"disturbance": [w]}) for w in (0.0, -0.2))
    assert (calm.outcome, pushed.leaves_at) == ("stays", 0)
    problem = pose(system, disturbance=0.2)
    assert confirm(problem, pushed) and not confirm(problem, calm)


def test_a_waiting_input_beyond_our_range_is_simulated_and_convicts_of_nothing():
    system = linear(A=0.1, gain=-0.01)
    run = simulate(system, [0, 1], steps=20, delay=1)
    assert run.outcome == "stays" and not confirm(pose(system, delay=1), run)


@pytest.mark.parametrize("Ts", [1, 0])
def test_leaving_the_box_on_which_a_law_is_listed_convicts_only_with_a_limit(Ts):
    loop = linear(A=1.7, Ts=Ts).loop
    system = System.of(replace(loop, law=replace(loop.law, listing=Listing(np.array([[-2.0, 2]])))), Origin())
    run = simulate(system, 1)
    assert run.outcome == "leaves" and not confirm(pose(system), run)
    assert confirm(pose(system, upper=2), run)
    assert run.beyond_working_range and not simulate(system, 1, upper=2).beyond_working_range
    assert not simulate(linear(A=1.7, Ts=Ts), 1).beyond_working_range


def test_the_command_does_not_call_a_networks_listed_box_a_limit(tmp_path, capsys):
    policy = {"W0": [[1], [-1]], "b0": [0, 0], "W1": [[-0.1, 0.1]], "b1": 0, "A": 1.5, "B": 1, "Ts": 1}
    save(path := tmp_path / "loop.mat", load(policy, lower=-1, upper=1))
    command = ["simulate", str(path), "--from", "0.5"]
    assert main(command) == 0 and "leaves the domain" in capsys.readouterr().err
    assert main([*command, "--ignore-limits"]) == 0
    said = capsys.readouterr().err
    assert "That box is no limit" in said and "leaves the domain" not in said
