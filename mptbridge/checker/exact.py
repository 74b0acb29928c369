"""The bound of bounds.c in exact rationals, for laws that map a boundary onto itself with a gain of exactly 1."""

from fractions import Fraction
from math import inf, nextafter
from typing import Any

import numpy as np

from mptbridge.arrays import Floats, Ints
from mptbridge.checker.reference import Reference
from mptbridge.clock import tick
from mptbridge.geometry.batch_lp import maximise
from mptbridge.geometry.polytopes import Intersections
from mptbridge.geometry.rational import rational, solve
from mptbridge.geometry.tolerances import BOX, ROUNDING


class ExactReach:
    """Remembers each combination of normals, since only the offsets change from one call to the next."""

    def __init__(self, reference: Reference) -> None:
        self._reference = reference
        self._duals: dict[tuple[int, bytes, bytes], list[tuple[Any, Fraction]]] = {}

    def bounds(self, parts: Intersections, region: Ints, normals: Floats) -> Floats:
        """On `normals[k] @ f(z)` over part k, under the nominal law of `region[k]` as it was before rescaling."""
        found = maximise(parts, np.einsum("pi,pij->pj", normals, self._reference.A[region]))
        reach = np.full(len(parts), np.inf)
        for k in np.flatnonzero(np.isfinite(found.value) & np.isfinite(found.multipliers).all(axis=1)):
            tick()
            used = (found.basis[k] >= 0) & (found.multipliers[k] > ROUNDING)
            rows = np.concatenate([polytopes[index[k]] for polytopes, index in parts.factors])[
                found.basis[k][used]
            ]
            key = int(region[k]), normals[k].tobytes(), rows[:, :-1].tobytes()
            if key not in self._duals:
                self._duals[key] = self._combine(key[0], normals[k], rows[:, :-1], found.multipliers[k][used])
            bound = min((y * rational(rows[:, -1])).sum() + rest for y, rest in self._duals[key])
            reach[k] = float(bound) if Fraction(float(bound)) >= bound else nextafter(float(bound), inf)
        return reach

    def _combine(self, region: int, normal: Floats, A: Floats, guess: Floats) -> list[tuple[Any, Fraction]]:
        """Pairs (y, rest), for each of which `normal @ f(z) <= y b + rest` wherever `A z <= b`."""
        reference, rows = self._reference, rational(A)
        loop, number = reference.problem.closed_loop, reference.number[region]
        centre, scale = rational(reference.frame.centre), rational(reference.frame.scale)
        outward = rational(normal) / scale
        slope = outward @ rational(loop.A[number])
        objective, offset = slope * scale, slope @ centre + outward @ (rational(loop.a[number]) - centre)
        return [
            (y, offset + Fraction(BOX) * np.abs(objective - (y[:, None] * rows).sum(axis=0)).sum())
            for y in (rational(guess), np.maximum(solve(rows.T, objective), 0))
        ]
