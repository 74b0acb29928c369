"""Write problems/*.mat: explicit MPC controllers that show how cost grows with regions and with states.

Needs the `examples` extra. Give names, such as `states_3`, to make only those: `regions_4` takes minutes.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.linalg import expm

import mptbridge

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "examples"))

from explicit_mpc import Design, Floats, explicit_mpc
from make_mpc4d import DESIGN as EXAMPLE_4D

FOLDER = Path(__file__).with_name("problems")


def four_states(B: Floats, horizon: int) -> Design:
    """The 4-D example with other inputs and no terminal set."""
    return replace(EXAMPLE_4D, B=B, R=np.eye(B.shape[1]), horizon=horizon, terminal_set=False)


def chain_of_lags(states: int, Ts: float = 0.5) -> Design:
    """x_i' = x_(i+1) - x_i / 4, with the input driving the last. Sampled exactly, so it has a real logarithm.

    Each lag amplifies a steady signal, so states near the corners of the domain are driven out of it.
    """
    generator = np.eye(states + 1, k=1) - np.diag([0.25] * states + [0.0])
    A, B = np.split(expm(Ts * generator)[:states], [states], axis=1)
    Q, R = np.eye(states), np.eye(1)
    return Design(A, B, Q, R, horizon=3, state_limit=5.0, input_limit=1.0, terminal_set=False, Ts=Ts)


DESIGNS = {
    "regions_1": four_states(EXAMPLE_4D.B, horizon=3),
    "regions_2": four_states(EXAMPLE_4D.A[:, 1:2], horizon=4),
    "regions_3": four_states(EXAMPLE_4D.A[:, :1], horizon=5),
    "regions_4": four_states(EXAMPLE_4D.A[:, :2], horizon=6),
    **{f"states_{states}": chain_of_lags(states) for states in range(2, 7)},
}

if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name in sys.argv[1:] or DESIGNS:
        controller = explicit_mpc(DESIGNS[name])
        mptbridge.save(FOLDER / f"{name}.mat", controller)
        print(name, controller, flush=True)
