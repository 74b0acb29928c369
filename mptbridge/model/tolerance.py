"""How far beyond each stored row a state may lie and still count as inside. docs/proofs.md gives the reasons."""

import numpy as np

from mptbridge.arrays import Floats, Mask, lengths
from mptbridge.geometry.batch_lp import inscribed_balls
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.frame import Frame

EVALUATOR = 1e-8  # MPT's `abs_tol`: its evaluator accepts a state that violates a row by this much
_SOLVER = 1e-9  # the error that a parametric solver leaves in an offset, for its size
_DOUBLE, _SINGLE = 2e-13, 5e-7  # of the terms in a row: a thousand roundings, and a few
_WIDEST = 2e-8  # of the domain's half-width, so that small units hide nothing
CRACKS = 10  # times a row's tolerance may close a crack: MPT itself drops regions thinner than 1e-7


def precision_of(values: Floats) -> float:
    """That of single precision if all values fit it and some use its last bits, as round numbers do not.

    Large counts use those bits too, and are exact. So a multiple of 1/256 is no sign of rounding.
    """
    values = values[np.isfinite(values)]
    mantissas, rounded = np.frexp(values)[0], values % 2.0**-8 != 0
    single = not (np.ldexp(mantissas, 24) % 1).any() and (np.ldexp(mantissas[rounded], 20) % 1).any()
    return _SINGLE if single else _DOUBLE


def row_tolerances(polytopes: Polytopes, frame: Frame, precision: float) -> Floats:
    """For each of the user's rows, a distance in the frame's coordinates. 0 for a row without a normal."""
    A, b = np.abs(polytopes.A), np.abs(np.where(np.isfinite(polytopes.b), polytopes.b, 0))
    # On the row's own plane, the largest term is at most the sum of the others.
    terms = np.sort(A * (np.abs(frame.centre) + frame.scale), axis=1)
    size = 2 * (b + terms[:, :-1].sum(axis=1))
    stored = EVALUATOR * np.minimum(1, 10 * lengths(A)) + _SOLVER * b + precision * size
    width = lengths(A * frame.scale)
    return np.asarray(np.minimum(stored / np.where(width > 0, width, np.inf), max(_WIDEST, 4 * precision)))


def has_thickness(scaled: Polytopes, tolerances: Floats) -> Mask:
    """Whether each member holds a state that satisfies every row by a twentieth of its tolerance."""
    return inscribed_balls(scaled.inflate(-tolerances / 20), floor=0.0)[1] > 0
