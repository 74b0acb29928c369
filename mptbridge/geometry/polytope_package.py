"""The `polytope` package, kept from changing the user's print options, log and random state."""

import logging
import warnings
from functools import cache
from typing import Any

import numpy as np

from mptbridge.arrays import Floats


@cache
def package() -> Any:
    logger = logging.getLogger("polytope")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with np.printoptions(), warnings.catch_warnings(action="ignore"):
            import polytope
    finally:
        logger.setLevel(level)
    return polytope


def extreme(A: Floats, b: Floats) -> Floats | None:
    """The package's unchecked vertices of `A x <= b`, which is irredundant and holds the origin."""
    polytope, state, origin = package(), np.random.get_state(), np.zeros(A.shape[1])
    np.random.seed(0)
    try:
        with warnings.catch_warnings(action="ignore"):
            cell = polytope.Polytope(A, b, minrep=True, chebR=b.min(), chebX=origin, fulldim=True)
            points: Floats | None = polytope.extreme(cell)
    except Exception:  # the package raises the bare class
        return None
    finally:
        np.random.set_state(state)
    return points
