"""A polytope that is being cut, and the facets on which the flow still leaves it."""

from typing import NamedTuple

import numpy as np

from mptbridge import kernel
from mptbridge.arrays import Floats, Ints, Mask, any_in_row, lengths
from mptbridge.geometry.batch_lp import bounding_boxes, has_interior
from mptbridge.geometry.polytopes import Intersections, Polytopes
from mptbridge.geometry.tolerances import BOX, FLAT
from mptbridge.search.barrier.cuts.centre import Centre
from mptbridge.search.barrier.cuts.target import gauge, polytope_of

_NEIGHBOURS = 192  # as in facet_lp.h
_INHERITED = 16  # of those, by a cut from the facet that it stems from


class Open(NamedTuple):
    """Facets that may have outflow. Unless `stale`, each has some under `law` at `point`."""

    row: Ints
    pushes: Floats
    neighbours: Ints
    inward: Mask  # (k, r): the laws that have been found to have none
    law: Ints
    point: Floats
    stale: Mask
    age: Floats  # the sum of the time steps by which a row of the start was pulled back to give this one
    deferred: Mask  # whether its cut has been put off for doing harm

    def take(self, index: Ints | Mask) -> "Open":
        return Open._make(part[index] for part in self)


class Outflow:
    """The polytope `H`, in the coordinates of `centre`. For each facet `c x = d` and each law, one LP decides whether

        max {c f(x) : x on the facet and in the law's area} < 0.

    Cuts only shrink a facet, so a pair that has passed is never tried again.
    """

    def __init__(self, centre: Centre, polars: Floats) -> None:
        self._modes, n = centre.modes, polars.shape[1]
        start, areas = polytope_of(polars), centre.areas
        # Whole areas are kept or left out, so that a law's number still gives its plant vertex.
        self._numbers = np.flatnonzero(_meets(areas, np.arange(len(areas)), start))
        spreads = None if self._modes.laws.spreads is None else self._modes.laws.spreads[self._numbers]
        areas, maps = areas.take(self._numbers), centre.maps[self._numbers]
        lower, upper = bounding_boxes(areas, 2 * BOX)
        self._laws = areas, maps, spreads, np.c_[upper, -lower].clip(-2 * BOX)
        self.H, self._supports = np.zeros((0, n + 1)), np.zeros((0, n), np.int64)
        self._tidy_size = len(polars)
        self.open = self._crossable(self._add(polars))

    def examine(self, chosen: Mask) -> Ints:
        """Look for outflow on these open facets, and close those with none. Returns the others' places in `open`."""
        stale, (m, n) = np.flatnonzero(chosen & self.open.stale), self._supports.shape
        cost = n * (10 * n * len(self._numbers) + 3 * m)
        arguments = (
            self._rows(),
            (*self._laws, self.open.pushes.shape[1]),
            self.open,
            stale,
            2 * BOX,
            self._supports,
        )
        kernel.run("find_outflow", len(stale), cost, *arguments)
        self.open.stale[stale] = False
        still = self.open.law >= 0
        self.open = self.open.take(still)
        return np.flatnonzero(chosen[still])

    def laws(self, facets: Ints) -> Ints:
        """The field's number for the law of each of these open facets."""
        return self._numbers[self.open.law[facets]]

    def seal(self, facets: Ints) -> None:
        """Note that each of these open facets is cut by its preimage under its own law, which ends that outflow."""
        self.open.inward[facets, self.open.law[facets]] = self.open.stale[facets] = True

    def cut(self, polars: Floats, sources: Ints, steps: Floats) -> None:
        """Add the rows `polar @ x <= 1`, each of which stems from an open facet by a time step."""
        old, new = self.open, self._add(polars)
        new.law[:], new.age[:] = old.law[sources], old.age[sources] + steps
        new.neighbours[:, 0] = old.row[sources]
        new.neighbours[:, 1 : 1 + _INHERITED] = old.neighbours[sources, :_INHERITED]
        old.stale[~old.stale] = gauge(polars, old.point[~old.stale]) > 1 - 1e-5
        self.open = Open(*(np.concatenate(parts) for parts in zip(old, self._crossable(new), strict=True)))
        if len(self.H) > 1.5 * self._tidy_size + 20:
            self.drop_redundant()

    def drop_redundant(self) -> None:
        m, n = self._supports.shape
        redundant = np.zeros(m, dtype=bool)
        cost = 20 * n**3 + n * m
        kernel.run("find_redundant_facets", m, cost, self._rows(), 2 * BOX, self._supports, redundant)
        number = np.r_[np.where(redundant, -1, np.cumsum(~redundant) - 1), -1]
        self.H, self._supports = self.H[~redundant], number[self._supports[~redundant]]
        still = self.open.take(~redundant[self.open.row])
        self.open = still._replace(row=number[still.row], neighbours=number[still.neighbours])
        self._tidy_size = len(self.H)
        # An area that the polytope has left gets a box that is inside out.
        areas, _, _, boxes = self._laws
        left = np.flatnonzero(boxes[:, 0] > -2 * BOX)
        boxes[left[~_meets(areas, left, Polytopes.of([self.H], n))]] = -2 * BOX

    def _add(self, polars: Floats) -> Open:
        rows, count = np.c_[polars, np.ones(len(polars))] / lengths(polars)[:, None], len(polars)
        self.H, self._supports = np.r_[self.H, rows], np.r_[self._supports, np.full(polars.shape, -1)]
        return Open(
            row=np.arange(len(self.H) - count, len(self.H), dtype=np.int64),
            pushes=self._modes.pushes(rows[:, :-1], self._numbers),
            neighbours=np.full((count, _NEIGHBOURS), -1, np.int64),
            inward=np.zeros((count, len(self._numbers)), dtype=bool),
            law=np.zeros(count, np.int64),
            point=np.zeros_like(polars, order="C"),
            stale=np.ones(count, dtype=bool),
            age=np.zeros(count),
            deferred=np.zeros(count, dtype=bool),
        )

    def _crossable(self, facets: Open) -> Open:
        """No flow crosses a row in the constant states alone."""
        return facets.take(any_in_row(self.H[facets.row, :-1][:, ~self._modes.partition.constant] != 0))

    def _rows(self) -> tuple[Floats, Floats, int, int]:
        return self.H, self.H.T, *self._supports.shape


def _meets(areas: Polytopes, index: Ints, polytope: Polytopes) -> Mask:
    return has_interior(Intersections(((areas, index), (polytope, 0 * index))), -FLAT)
