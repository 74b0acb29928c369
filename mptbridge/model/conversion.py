"""From a sampled system to a continuous-time one."""

import warnings
from dataclasses import replace

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.errors import InputError
from mptbridge.model.loop import Loop, separated
from mptbridge.model.signal_limits import Limits


def choose_conversion(loop: Loop, requested: str | None) -> str:
    """'none' for a continuous-time system, else 'zoh' where that exists and is not declined, else 'euler'."""
    if not loop.Ts:
        return "none"
    if requested == "euler":
        return "euler"
    if loop.is_linear and _inverse_hold(loop.whole_modes[0].dynamics, loop.Ts) is not None:
        return "zoh"
    if requested == "zoh":
        cause = "has no real matrix logarithm" if loop.is_linear else "is not one linear model"
        raise InputError(
            f"The plant {cause}, so zero-order hold cannot be inverted. Use the 'euler' conversion."
        )
    return "euler"


def to_continuous(loop: Loop, conversion: str) -> Loop:
    """The loop in which the law acts continuously on the converted plant and blocks."""
    if conversion == "euler":
        return _by_euler(loop)
    if not loop.is_linear or (dynamics := _inverse_hold(loop.whole_modes[0].dynamics, loop.Ts)) is None:
        raise InputError("Zero-order hold cannot be inverted for this system. Use the 'euler' conversion.")
    modes, own = (
        (loop.whole_modes[0]._replace(dynamics=dynamics),),
        loop.own_states,
    )
    converted = separated(modes, loop.law, 0.0, loop.inputs, own, loop.previous_input)
    limits = (replace(loop.fixed_limits(each), signals=(*converted.reads, "value")) for each in loop.limits)
    return replace(converted, limits=tuple(limits), uncertainty=loop.uncertainty)


def _by_euler(loop: Loop) -> Loop:
    """The derivative is the change in one step, divided by Ts."""

    def rate(step: Floats) -> Floats:
        return (step - np.eye(*step.shape)) / loop.Ts

    def on_rate(limits: Limits) -> Limits:
        if not limits.signals[0].endswith(".change"):
            return limits
        return limits.of_signal(loop.Ts * np.eye(limits.size, limits.size + 1), limits.signals)

    modes = tuple(mode._replace(dynamics=rate(mode.dynamics)) for mode in loop.plant.modes)
    return replace(
        loop,
        plant=replace(loop.plant, modes=modes),
        blocks=tuple(replace(block, A=rate(block.A), B=block.B / loop.Ts) for block in loop.blocks),
        limits=tuple(map(on_rate, loop.limits)),
        Ts=0.0,
    )


def _inverse_hold(dynamics: Floats, Ts: float) -> Floats | None:
    """`[A B f]` in continuous time: the top rows of `log([A B f; 0 I]) / Ts`, if that is real."""
    from scipy.linalg import expm, logm, matrix_balance

    n = len(dynamics)
    # Balancing makes the logarithm as accurate in any units.
    balanced, (scale, _) = matrix_balance(dynamics[:, :n], permute=False, separate=True)
    eigenvalues = np.linalg.eigvals(balanced)
    if (np.abs(eigenvalues) < 1e-12).any() or (
        (eigenvalues.real < 0) & (np.abs(eigenvalues.imag) < 1e-9)
    ).any():
        return None
    inputs = dynamics[:, n:] / scale[:, None]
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
    plant: Floats = scale[:, None] * logarithm[:n] * np.r_[1 / scale, input_scale] / Ts
    return plant
