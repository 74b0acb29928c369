"""The shipped examples, against their specifications and without the library that made them."""

from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are
from scipy.optimize import nnls

from mptbridge import load

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
STATE_LIMIT, INPUT_LIMIT = 5, 1
LQR_STEPS = 40  # Far more than the terminal sets need.


def optimal_first_move(A, B, weight, horizon, state):
    """Solve the MPC problem at one state. NaN if it is infeasible."""
    Q = weight * np.eye(len(A))
    P = solve_discrete_are(A, B, Q, np.eye(1))
    gain = -np.linalg.solve(1 + B.T @ P @ B, B.T @ P @ A)
    # States and inputs are matrices that act on [moves; 1]. After the horizon, the LQR law takes over.
    x, cost, bounded = np.c_[np.zeros((len(A), horizon)), state], 0, []
    for step in range(horizon + LQR_STEPS):
        u = np.eye(horizon + 1)[[step]] if step < horizon else gain @ x
        if step <= horizon:
            cost += x.T @ Q @ x + u.T @ u if step < horizon else x.T @ P @ x
        bounded += [x / STATE_LIMIT, u / INPUT_LIMIT]
        x = A @ x + B @ u
    rows = np.vstack(bounded + [-row for row in bounded])
    return solve_qp(cost[:-1, :-1], cost[:-1, -1], rows[:, :-1], 1 - rows[:, -1])[0]


def solve_qp(H, f, G, h):
    """Minimise u'Hu + 2f'u with G u <= h, as a least-distance problem (Lawson and Hanson)."""
    free, whiten = -np.linalg.solve(H, f), np.linalg.inv(np.linalg.cholesky(H)).T
    dual, target = np.vstack([-(G @ whiten).T, G @ free - h]), np.eye(len(f) + 1)[-1]
    weights, distance = nnls(dual, target)
    if distance < 1e-7:
        return np.full(len(f), np.nan)
    residual = dual @ weights - target
    return free - whiten @ residual[:-1] / residual[-1]


def evaluate(network, states):
    (W0, W1), (b0, b1) = network.weights, network.biases
    return np.maximum(states @ W0.T + b0, 0) @ W1.T + b1


@pytest.mark.parametrize(("name", "states", "regions"), [("mpc2d", 2, 25), ("mpc4d", 4, 193)])
def test_controller_has_the_expected_size(name, states, regions):
    controller = load(EXAMPLES / f"{name}.mat")
    assert (controller.states, len(controller.regions), controller.Ts) == (states, regions, 0.01)


@pytest.mark.parametrize(("name", "weight", "horizon"), [("mpc2d", 1, 5), ("mpc4d", 10, 10)])
def test_stored_law_and_domain_agree_with_the_optimum(name, weight, horizon):
    controller = load(EXAMPLES / f"{name}.mat")
    states = np.random.default_rng(0).uniform(-1.05, 1.05, (500, controller.states)) * STATE_LIMIT
    inside = controller.regions.excess(states) <= 0
    region = inside.argmax(axis=1)
    stored = np.sum(controller.F[region, 0] * states, axis=1) + controller.g[region, 0]
    optimal = [optimal_first_move(controller.A, controller.B, weight, horizon, state) for state in states]
    assert 100 < inside.sum() == inside.any(axis=1).sum() < 400
    np.testing.assert_allclose(np.where(inside.any(axis=1), stored, np.nan), optimal, atol=1e-7)


def test_network_is_close_to_the_pendulum():
    network = load(EXAMPLES / "pendulum.mat")
    assert ([len(bias) for bias in network.biases], network.Ts) == ([8, 2], 0)
    assert network.ub.tolist() == (-network.lb).tolist() == [np.pi, np.pi]
    states = np.random.default_rng(1).uniform(-np.pi, np.pi, (20_000, 2))
    angle, speed = states.T
    true = np.c_[speed, np.sin(angle) + np.clip(-3 * angle - 3 * speed, -1.5, 1.5)]
    error = np.linalg.norm(evaluate(network, states) - true, axis=1)
    assert np.sqrt(np.mean(error**2)) < 0.03
    assert error.max() < 0.1


def test_origin_of_the_network_is_a_stable_equilibrium():
    network, step = load(EXAMPLES / "pendulum.mat"), 1e-6
    assert evaluate(network, np.zeros(2)) == pytest.approx([0, 0], abs=1e-12)
    jacobian = evaluate(network, step * np.eye(2)).T / step
    assert np.linalg.eigvals(jacobian).real.max() < -0.5
