"""Write mpc2d.mat: explicit MPC of a double integrator."""

from pathlib import Path

import numpy as np
from explicit_mpc import Design, explicit_mpc

import mptbridge

DESIGN = Design(
    A=np.array([[1.0, 1.0], [0.0, 1.0]]),
    B=np.array([[1.0], [0.5]]),
    Q=np.eye(2),
    R=np.eye(1),
    horizon=5,
    state_limit=5.0,
    input_limit=1.0,
    terminal_set=True,
    Ts=0.01,
)

if __name__ == "__main__":
    controller = explicit_mpc(DESIGN)
    mptbridge.save(Path(__file__).with_name("mpc2d.mat"), controller)
    print(controller)
