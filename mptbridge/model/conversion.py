"""From a sampled system to a continuous-time one."""

import warnings

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.errors import InputError
from mptbridge.model.forms import ClosedLoop, Controller, System
from mptbridge.model.loop import close_loop

_NO_INVERSE = "Zero-order hold cannot be inverted for this system. Use the 'euler' conversion."


def choose_conversion(system: System, requested: str | None) -> str:
    """'none' for a continuous-time system, else 'zoh' where that exists and is not declined, else 'euler'."""
    if not system.Ts:
        return "none"
    if requested == "euler":
        return "euler"
    if isinstance(system, Controller) and _inverse_hold(system) is not None:
        return "zoh"
    if requested == "zoh":
        cause = (
            "has no real matrix logarithm" if isinstance(system, Controller) else "is not one linear model"
        )
        raise InputError(
            f"The plant {cause}, so zero-order hold cannot be inverted. Use the 'euler' conversion."
        )
    return "euler"


def to_continuous(system: System, conversion: str) -> ClosedLoop:
    """The closed loop in which the law acts continuously on the converted plant."""
    if conversion == "zoh":
        if not isinstance(system, Controller):
            raise InputError(_NO_INVERSE)
        A, B, f = np.split(continuous_plant(system, conversion), [system.states, -1], axis=1)
        return close_loop(Controller(system.regions, system.F, system.g, A, B, f, Ts=0, costs=system.costs))
    loop = close_loop(system)
    if not loop.Ts:
        return loop
    A = (loop.A - np.eye(loop.states)) / loop.Ts
    return ClosedLoop(loop.regions, A, loop.a / loop.Ts, Ts=0, costs=loop.costs)


def continuous_plant(system: Controller, conversion: str) -> Floats:
    """`[A B f]` of a sampled plant in continuous time."""
    if conversion == "euler":
        return np.column_stack([system.A - np.eye(system.states), system.B, system.f]) / system.Ts
    if (plant := _inverse_hold(system)) is None:
        raise InputError(_NO_INVERSE)
    return plant


def _inverse_hold(system: Controller) -> Floats | None:
    """`[A B f]` in continuous time: the top rows of `log([A B f; 0 I]) / Ts`, if that is real."""
    from scipy.linalg import expm, logm, matrix_balance

    n = system.states
    # Balancing makes the logarithm as accurate in any units.
    balanced, (scale, _) = matrix_balance(system.A, permute=False, separate=True)
    eigenvalues = np.linalg.eigvals(balanced)
    if (np.abs(eigenvalues) < 1e-12).any() or (
        (eigenvalues.real < 0) & (np.abs(eigenvalues.imag) < 1e-9)
    ).any():
        return None
    inputs = np.c_[system.B, system.f] / scale[:, None]
    input_scale = 2.0 ** np.frexp(np.abs(inputs).max(axis=0))[1]
    step = np.eye(n + inputs.shape[1])
    step[:n] = np.c_[balanced, inputs / input_scale]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        logarithm = logm(step).real
    if not np.abs(expm(logarithm) - step).max() <= 1e-10 * np.abs(step).max():
        return None
    # A state that never changes must stay exactly constant.
    logarithm[(step == np.eye(len(step))).all(axis=1)] = 0
    plant: Floats = scale[:, None] * logarithm[:n] * np.r_[1 / scale, input_scale] / system.Ts
    return plant
