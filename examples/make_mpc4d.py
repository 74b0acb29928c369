"""Write mpc4d.mat: explicit MPC of a plant with four states."""

from pathlib import Path

import numpy as np
from explicit_mpc import Design, explicit_mpc

import mptbridge

DESIGN = Design(
    A=np.array(
        [
            [0.4346, -0.2313, -0.6404, 0.3405],
            [-0.6731, 0.1045, -0.0613, 0.3400],
            [-0.0568, 0.7065, -0.0860, 0.0159],
            [0.3511, 0.1404, 0.2980, 1.0416],
        ]
    ),
    # This B and state limit differ from the printed ones, and reproduce the paper's count of regions.
    B=np.array([[0.0], [-0.0065], [-0.5238], [0.4605]]),
    Q=10 * np.eye(4),
    R=np.eye(1),
    horizon=10,
    state_limit=5.0,
    input_limit=1.0,
    terminal_set=True,
    Ts=0.01,
)

if __name__ == "__main__":
    controller = explicit_mpc(DESIGN)
    mptbridge.save(Path(__file__).with_name("mpc4d.mat"), controller)
    print(controller)
