"""The checker's view of a problem: its scaled inclusion, with bounds on the rounding of that scaling."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mptbridge.arrays import Floats, Ints, Mask, lengths
from mptbridge.checker.bounds import EPSILON, Boxed, boxed, maybe_inhabited
from mptbridge.checker.cover import Union
from mptbridge.checker.maps import Maps, Noise
from mptbridge.checker.verdict import Refuted
from mptbridge.geometry.batch_lp import inscribed_balls
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import BOX, CLEARANCE, FLAT
from mptbridge.model.frame import CRACKS, Frame, precision_of, row_tolerances
from mptbridge.model.inclusion import Inclusion, stored
from mptbridge.model.problem import Problem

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
    """The scaled inclusion with what the proofs add to it: tolerances, bounds on rounding, and noise as coordinates.

    `areas` has every region that is not proven empty, the thick ones first. `regions` has only the thick ones.
    """

    def __init__(self, problem: Problem, frame: Frame) -> None:
        # A stored frame could otherwise widen every tolerance. Rounding the true one at most doubles it.
        if not ((frame.scale > 0) & (frame.scale <= 2.1 * problem.frame.scale)).all():
            raise Refuted("the stored scaling does not fit the regions")
        # How far rescaling can move a row with a unit normal, within the box.
        offset = float(np.abs(frame.centre / frame.scale).sum())
        self.rounding: float = EPSILON * (offset + BOX * len(frame.scale) ** 0.5)
        if not self.rounding < FLAT:
            raise Refuted("the domain is too small for its distance from the origin: shift the states")
        whole = problem.in_frame(frame)
        if not np.abs(whole.noise).max() < 1:
            raise Refuted("the noise is as large as the domain")

        # A flat region counts, since a law can map states exactly onto it.
        thick, flat = np.flatnonzero(whole.thick), np.flatnonzero(~whole.thick)
        flat = flat[maybe_inhabited(whole.regions.take(flat).inflate(self.rounding))]
        self.scaled = scaled = whole.take(np.r_[thick, flat])
        self.problem, self.frame, self.sampled = problem, frame, scaled.sampled
        self.noise, self._precision = Noise.within(scaled.noise), precision_of(problem.closed_loop.regions.H)
        tolerances = np.maximum(scaled.tolerances, self._least_tolerances(scaled.regions.A / frame.scale))
        each = np.arange(len(scaled.number))
        self.areas = Areas(*self.blunted(scaled.regions, tolerances, _REACH, CLEARANCE), each, each < 0)
        self.regions = self.areas.take(each[: len(thick)]) if len(flat) else self.areas
        self.limits = scaled.limits and self._with_noise(scaled.limits)
        self._radii = inscribed_balls(self.areas.polytopes)[1]
        self._laws = self.noise.maps(scaled.A, scaled.a, scaled.N)
        self._errors = _errors(problem.inclusion, frame)[scaled.number]

    def laws(self, region: Ints) -> Maps:
        """In the coordinates of `noise`."""
        return Maps(*self._laws, self._errors, region, self.scaled.summands)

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
        return np.maximum(row_tolerances(rows, self.frame, self._precision), self._least_tolerances(rows.A))

    def _least_tolerances(self, normals: Floats) -> Floats:
        """What the checker's own rounding needs, for normals in the user's coordinates."""
        width = lengths(normals * self.frame.scale)
        return np.minimum(
            100 * self.rounding, _COARSEST * lengths(normals) / np.where(width > 0, width, np.inf)
        )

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

    def _with_noise(self, limits: Polytopes) -> ScaledLimits:
        """Every row counts, however small: each is in the units of its own signal."""
        given = self.problem.limits.polytopes
        assert given
        rows = self.noise.rows(limits, self.scaled.noise_limits)
        tolerance = self.tolerances(given.take(self.scaled.number))
        union = Union(rows.normalise(), CRACKS * tolerance / 100, CRACKS * tolerance)
        return ScaledLimits(union, lengths(rows.A), self.negligible(tolerance))


def _errors(given: Inclusion, frame: Frame) -> Floats:
    """(r,): how far rescaling and evaluating each law can move its value, in the 1-norm."""
    pushes = sum(np.abs(stored(points)).max(axis=2) for points in given.summands)
    size = np.abs(given.A) @ (np.abs(frame.centre) + BOX * frame.scale) + np.abs(given.a)
    size += np.abs(given.N) @ np.abs(given.noise).max(axis=1) + pushes * (1 + len(given.summands))
    return np.asarray(EPSILON * (size / frame.scale).sum(axis=2).max(axis=1))
