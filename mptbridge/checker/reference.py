"""The checker's own view of a problem, made from the user's rows with nothing merged."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mptbridge.arrays import Floats, Ints, Mask, lengths
from mptbridge.checker.bounds import EPSILON, Boxed, boxed, maybe_inhabited
from mptbridge.checker.cover import Union
from mptbridge.checker.maps import Maps
from mptbridge.checker.noise import Noise
from mptbridge.checker.verdict import Refuted
from mptbridge.geometry.batch_lp import inscribed_balls
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import BOX, CLEARANCE, FLAT
from mptbridge.model.frame import Frame
from mptbridge.model.inclusion import Inclusion, stored
from mptbridge.model.parts import Costs
from mptbridge.model.problem import Problem
from mptbridge.model.tolerance import CRACKS, has_thickness, precision_of, row_tolerances

_COARSEST = 1e-6  # in the user's units: rounding in the scaled coordinates never excuses more
_REACH = 3 * CRACKS  # tolerances, by which an area may move out to hold the corners of a widened set


@dataclass(frozen=True, eq=False)
class Areas:
    """The law of region `region[k]` may act in member k. Each row has a `tolerance`."""

    boxed: Boxed
    tolerance: Floats
    region: Ints
    trimmed: Mask  # the members that have lost states at which another region is cheaper

    def __len__(self) -> int:
        return len(self.region)

    @property
    def polytopes(self) -> Polytopes:
        return self.boxed.polytopes

    @cached_property
    def union(self) -> Union:
        # A crossing that is not split off must stay within the widest crack that may be closed.
        return Union(self.polytopes, 0.8 * CRACKS * self.tolerance, _REACH * self.tolerance)

    def take(self, index: Ints | Mask) -> "Areas":
        tolerance = self.tolerance[self.polytopes.rows_of(index)]
        return Areas(self.boxed.take(index), tolerance, self.region[index], self.trimmed[index])

    def join(self, other: "Areas") -> "Areas":
        first, second = self.boxed, other.boxed
        polytopes = Polytopes.join(first.polytopes, second.polytopes)
        both = Boxed(polytopes, np.r_[first.lower, second.lower], np.r_[first.upper, second.upper])
        tolerance, region = np.r_[self.tolerance, other.tolerance], np.r_[self.region, other.region]
        return Areas(both, tolerance, region, np.r_[self.trimmed, other.trimmed])


class ScaledLimits(NamedTuple):
    """One member a region, in the coordinates of `Noise`. The arrays have one entry a row."""

    union: Union
    units: Floats  # of the limited signal, for a distance of 1
    negligible: Floats


class Reference:
    """Regions, limits and laws in scaled coordinates.

    Regions are numbered with those that have a thickness first. `regions` has only those, as the searches do.
    """

    def __init__(self, problem: Problem, frame: Frame) -> None:
        loop = problem.closed_loop
        self.problem, self.frame, self._precision = problem, frame, precision_of(loop.regions.H)
        # A stored frame could otherwise widen every tolerance. Rounding the true one at most doubles it.
        if not ((frame.scale > 0) & (frame.scale <= 2.1 * problem.frame.scale)).all():
            raise Refuted("the stored scaling does not fit the regions")
        inclusion = problem.inclusion.in_frame(frame)
        self.noise = Noise.within(inclusion.noise)
        if not np.abs(inclusion.noise).max() < 1:
            raise Refuted("the noise is as large as the domain")
        # How far rescaling can move a row with a unit normal, within the box.
        self.rounding = EPSILON * float(np.abs(frame.centre / frame.scale).sum() + BOX * np.sqrt(loop.states))
        if not self.rounding < FLAT:
            raise Refuted("the domain is too small for its distance from the origin: shift the states")

        scaled = frame.polytopes_in(loop.regions)
        thick = has_thickness(scaled, row_tolerances(loop.regions, frame, self._precision))
        flat = np.flatnonzero(~thick)
        flat = flat[maybe_inhabited(scaled.take(flat).inflate(self.rounding))]
        self.number = number = np.r_[np.flatnonzero(thick), flat]  # of each region in the user's list
        tolerances = self.tolerances(loop.regions.take(number))
        # Where each law may act. A flat region counts, since a law can map states exactly onto it.
        shapes = self.blunted(scaled.take(number), tolerances, _REACH, CLEARANCE)
        self.areas = Areas(*shapes, np.arange(len(number)), np.zeros(len(number), dtype=bool))
        self._radii = inscribed_balls(self.areas.polytopes)[1]
        self.regions = self.areas.take(np.arange(thick.sum())) if len(flat) else self.areas
        self.costs = loop.costs and Costs(*(part[number] for part in frame.costs_in(loop.costs)))
        limits = problem.limits.polytopes
        self.limits = limits and self._scaled_limits(limits.take(number))

        self.A, self.a = (law[number] for law in frame.laws_in(loop))  # of the nominal loop
        inclusion = inclusion.take(number)
        self._laws, self._summands = (
            self.noise.maps(inclusion.A, inclusion.a, inclusion.N),
            inclusion.summands,
        )
        moves, error = _changes_and_errors(problem.inclusion, frame)
        self.moves, self.law_error = moves[number], error[number]

    def laws(self, region: Ints) -> Maps:
        """In the coordinates of `noise`."""
        return Maps(*self._laws, self.law_error, region, self._summands)

    def measuring(self, count: int) -> Maps | None:
        """The map to what the law sees, for so many sources; None if that is the state."""
        if not self.noise:
            return None
        unit = np.eye(len(self.frame.scale))[None, None]
        return Maps(
            *self.noise.maps(unit, np.zeros((1, 1, len(unit[0, 0]))), unit),
            np.array([self.rounding]),
            np.zeros(count, int),
        )

    def tolerances(self, rows: Polytopes) -> Floats:
        """Of rows in the user's coordinates, as distances in the scaled ones."""
        width = lengths(rows.A * self.frame.scale)
        unit = lengths(rows.A) / np.where(width > 0, width, np.inf)
        floor = np.minimum(100 * self.rounding, _COARSEST * unit)
        return np.maximum(row_tolerances(rows, self.frame, self._precision), floor)

    def negligible(self, tolerance: Floats) -> Floats:
        """The distances beyond rows that are not reported, since the checker's own rounding explains them."""
        return np.minimum(100 * self.rounding, tolerance / 10)

    def trimmed_areas(self, polytopes: Polytopes, region: Ints) -> Areas:
        tolerance = self.tolerances(self.frame.polytopes_out(polytopes))
        shapes = self.blunted(polytopes, tolerance, _REACH, CLEARANCE)
        return Areas(*shapes, region, np.ones(len(region), dtype=bool))

    def evaluator_reach(self, areas: Areas) -> Floats:
        """How far beyond each row of the areas MPT's evaluator might use their laws.

        That is less for a thin region, whose rows would reach far along it. It does not shrink as an area is
        trimmed, and it gives back the margin by which the cheaper regions were widened for that.
        """
        owner = areas.polytopes.owner
        reach = np.minimum(CRACKS * areas.tolerance, CLEARANCE * self._radii[areas.region[owner]])
        return np.maximum(reach, 2 * areas.tolerance * areas.trimmed[owner])

    def blunted(
        self, polytopes: Polytopes, tolerance: Floats, times: float, spike: Floats | float
    ) -> tuple[Boxed, Floats]:
        """The same sets, with the walls of their boxes where moving the rows out would grow a longer spike.

        The boxes hold them with every row moved out by `times` its tolerance. Also gives the rows' tolerances.
        """
        _, lower, upper = boxed(polytopes.inflate(self.rounding))
        wide = boxed(polytopes.inflate(times * tolerance + self.rounding))
        spiky = np.c_[wide.upper - upper, lower - wide.lower] > spike
        walls = Polytopes.boxes(lower, upper)
        walls = Polytopes(walls.H[spiky.ravel()], spiky.sum(axis=1))
        extra = np.maximum(self.tolerances(self.frame.polytopes_out(walls)), self.rounding)
        both = Polytopes(tolerance[:, None], polytopes.rows).intersect(Polytopes(extra[:, None], walls.rows))
        reach = times * extra.max(initial=0) + np.max(spike)
        corners = np.maximum(wide.lower, lower - reach), np.minimum(wide.upper, upper + reach)
        return Boxed(polytopes.intersect(walls), *corners), both.b

    def in_user_units(self, distances: Floats, rows: Polytopes) -> float:
        """The largest of the distances beyond these scaled rows; 0 if none is positive."""
        normals = lengths(rows.A / self.frame.scale)
        return float((distances / np.where(normals > 0, normals, np.inf)).max(initial=0))

    def near(self, point: Floats) -> str:
        """A place, for a message."""
        return f"near x = [{', '.join(f'{value:.6g}' for value in self.states_out(point[None])[0])}]"

    def states_out(self, points: Floats) -> Floats:
        return self.frame.points_out(self.noise.states(points))

    def _scaled_limits(self, limits: Polytopes) -> "ScaledLimits":
        """Every row counts, however small: each is in the units of its own signal."""
        frame, on_noise = self.frame, self.problem.limits.on_noise
        rows = Polytopes(np.c_[limits.A * frame.scale, limits.b - limits.A @ frame.centre], limits.rows)
        if on_noise is not None and self.noise:
            rows = self.noise.rows(rows, on_noise[self.number].reshape(limits.A.shape) * frame.scale)
        tolerance = self.tolerances(limits)
        union = Union(rows.normalise(), CRACKS * tolerance / 100, CRACKS * tolerance)
        return ScaledLimits(union, lengths(rows.A), self.negligible(tolerance))


def _changes_and_errors(inclusion: Inclusion, frame: Frame) -> tuple[Mask, Floats]:
    """The states (r, n) that each law can change, and how far (r,) rescaling and evaluating it can move its value
    in the 1-norm."""
    added = np.abs(inclusion.N) @ np.abs(inclusion.noise).max(axis=1) + np.abs(inclusion.a)
    added += sum(np.abs(stored(points)).max(axis=2) for points in inclusion.summands) * (
        1 + len(inclusion.summands)
    )
    unchanged = np.eye(len(frame.scale)) * inclusion.sampled
    moves = (np.not_equal(inclusion.A, unchanged).any(axis=3) | (added != 0)).any(axis=1)
    size = np.abs(inclusion.A) @ (np.abs(frame.centre) + BOX * frame.scale) + added
    return moves, EPSILON * (size / frame.scale).sum(axis=2).max(axis=1)
