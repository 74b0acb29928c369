"""Linear equations in exact rationals."""

from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

Exact = NDArray[Any]  # of Python's exact number objects

rational = np.vectorize(Fraction, otypes=[object])


def solve(A: Exact, b: Exact) -> Exact:
    """x (n,) with `A x = b` if there is one, for A (m, n). The entries that are left free are 0."""
    table, x = np.c_[A, b], np.full(A.shape[1], Fraction(0))
    pivots: dict[int, int] = {}
    for column in range(len(x)):
        if free := [k for k in range(len(table)) if table[k, column] and k not in pivots]:
            pivot = free[int(np.abs(table[free, column]).argmax())]
            line = table[pivot] / table[pivot, column]
            table = table - np.outer(table[:, column], line)
            table[pivot], pivots[pivot] = line, column
    x[list(pivots.values())] = table[list(pivots), -1]
    return x
