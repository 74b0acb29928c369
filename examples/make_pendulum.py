"""Write pendulum.mat: a network of eight ReLUs fitted to an inverted pendulum under saturated feedback."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

import mptbridge

Floats = NDArray[np.float64]

NEURONS = 8
RESTARTS = 150
TORQUE_LIMIT = 1.5


def pendulum(states: Floats) -> Floats:
    """The derivatives (k, 2) at states (k, 2)."""
    angle, speed = states.T
    torque = np.clip(-3 * angle - 3 * speed, -TORQUE_LIMIT, TORQUE_LIMIT)
    return np.column_stack([speed, np.sin(angle) + torque])


def grid(points_per_side: int) -> Floats:
    side = np.linspace(-np.pi, np.pi, points_per_side)
    return np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)


def features(hidden: Floats, states: Floats) -> Floats:
    """The outputs of neurons with rows [w b], less their values at the origin, which so stays at rest."""
    return np.maximum(states @ hidden[:, :2].T + hidden[:, 2], 0) - np.maximum(hidden[:, 2], 0)


def output_layer(hidden: Floats, states: Floats) -> Floats:
    return np.linalg.lstsq(features(hidden, states), pendulum(states))[0].T


def errors(hidden: Floats, output: Floats, states: Floats) -> Floats:
    return features(hidden, states) @ output.T - pendulum(states)


def descend(hidden: Floats, states: Floats) -> tuple[float, Floats]:
    """A nearby local minimum of the squared error: its value, and its hidden layer."""

    def residuals(weights: Floats) -> Floats:
        layer = weights.reshape(NEURONS, 3)
        return errors(layer, output_layer(layer, states), states).ravel()

    fit = least_squares(residuals, hidden.ravel(), ftol=1e-4, max_nfev=25)
    layer = fit.x.reshape(NEURONS, 3)
    layer /= np.linalg.norm(layer[:, :2], axis=1, keepdims=True)
    # A neuron that is active on the whole box needs no larger bias, and nothing else stops it drifting.
    layer[:, 2] = np.minimum(layer[:, 2], 2 * np.pi)
    return fit.cost, layer


def random_neurons(random: np.random.Generator, count: int) -> Floats:
    direction = random.uniform(0, 2 * np.pi, count)
    return np.column_stack([np.cos(direction), np.sin(direction), random.uniform(-np.pi, 1.5 * np.pi, count)])


def fit_network(seed: int = 0) -> mptbridge.Network:
    """Least squares has many local minima here, so neurons are redrawn at random while that helps."""
    random = np.random.default_rng(seed)
    few_states, all_states = np.split(random.uniform(-np.pi, np.pi, (10_600, 2)), [600])
    cost, hidden = descend(random_neurons(random, NEURONS), few_states)
    for _ in range(RESTARTS):
        trial = hidden.copy()
        trial[random.choice(NEURONS, 2, replace=False)] = random_neurons(random, 2)
        cost, hidden = min((cost, hidden), descend(trial, few_states), key=lambda fit: fit[0])
    _, hidden = descend(hidden, all_states)
    output = output_layer(hidden, all_states)
    biases = [hidden[:, 2], -output @ np.maximum(hidden[:, 2], 0)]
    return mptbridge.Network([hidden[:, :2], output], biases, [-np.pi] * 2, [np.pi] * 2, Ts=0)


def main() -> None:
    network = fit_network()
    (W0, W1), b0 = network.weights, network.biases[0]
    poles = np.linalg.eigvals((W1 * (b0 > 0)) @ W0)
    if poles.real.max() >= 0:
        raise SystemExit("The fitted origin is not stable. Try another seed.")
    mptbridge.save(Path(__file__).with_name("pendulum.mat"), network)
    error = np.linalg.norm(errors(np.column_stack([W0, b0]), W1, grid(201)), axis=1)
    print(network)
    print(f"Error on a grid: {np.sqrt(np.mean(error**2)):.3f} root mean square, {error.max():.3f} at most")
    print(f"Poles at the origin: {poles.round(2)}")


if __name__ == "__main__":
    main()
