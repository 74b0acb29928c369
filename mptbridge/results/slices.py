"""A plane through the state space, and the polygons that it cuts from polytopes. All in scaled coordinates."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import shapely
from matplotlib.path import Path
from numpy.typing import ArrayLike

from mptbridge.arrays import Floats
from mptbridge.errors import InputError
from mptbridge.geometry.batch_lp import bounding_boxes, drop_redundant, has_interior, inscribed_balls
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import CLEARANCE, FLAT
from mptbridge.model.frame import Frame
from mptbridge.model.validation import real_array
from mptbridge.results.scene import STABLE, UNDECIDED, Scene


@dataclass(frozen=True, eq=False)
class Slice:
    frame: Frame
    shown: list[int]  # the states along the axes
    through: Floats  # a state in the slice, in the user's coordinates

    @property
    def hidden(self) -> list[int]:
        return [state for state in range(len(self.through)) if state not in self.shown]

    def lift(self, points: Floats) -> Floats:
        """Whole states (p, n) from points of the slice."""
        states = np.tile(self.frame.points_in(self.through), (len(points), 1))
        states[:, self.shown] = points
        return states

    def points_out(self, points: Floats) -> Floats:
        """Points of the slice in the user's units."""
        return np.asarray(self.frame.centre[self.shown] + self.frame.scale[self.shown] * points)

    def intervals(self, polytopes: Polytopes) -> Floats:
        """With one state: the ends (k, 2) of the union's parts."""
        parts: list[list[float]] = []
        for low, high in sorted(self.ends(polytopes).tolist()):
            if parts and low <= parts[-1][1] + CLEARANCE:
                parts[-1][1] = max(parts[-1][1], high)
            else:
                parts.append([low, high])
        return np.reshape(parts, (-1, 2))

    def ends(self, polytopes: Polytopes) -> Floats:
        """With one state: the ends (k, 2) of each member."""
        return np.concatenate(bounding_boxes(self._cut(polytopes)), axis=1)

    def polygons(self, polytopes: Polytopes) -> Any:
        """One for each member that the slice meets."""
        return _polygons(self._cut(polytopes))

    def shape(self, polytopes: Polytopes) -> Any:
        """Their union. The largest go first, so that those which they hide cost nothing."""
        cut = self._cut(polytopes)
        boxes = shapely.box(*np.concatenate(bounding_boxes(cut), axis=1).T)
        order, union = np.argsort(-shapely.area(boxes)), shapely.Polygon()
        for batch in np.split(order, [end for end in (100, 500) if end < len(order)]):
            shapely.prepare(union)
            seen = batch[~shapely.covers(union, boxes[batch])]
            union = shapely.union(union, union_of(_polygons(cut.take(seen))))
        return union

    def _cut(self, polytopes: Polytopes) -> Polytopes:
        """The members that the slice meets, in its own coordinates and within the frame's box."""
        origin = self.lift(np.zeros((1, len(self.shown))))[0]
        H = np.c_[polytopes.A[:, self.shown], polytopes.b - polytopes.A @ origin]
        H[:, :-1] *= np.abs(H[:, :-1]) > 1e-12
        H[~H[:, :-1].any(axis=1), -1] += CLEARANCE  # a slice along a facet meets both sides
        cut, edge = Polytopes(H, polytopes.rows).normalise(), np.full(len(self.shown), 1 + CLEARANCE)
        # A row that misses the box either excludes all of it, or nothing.
        reach = np.abs(cut.A) @ edge
        possible = np.bincount(cut.owner[cut.b < -reach], minlength=len(cut)) == 0
        cut = cut.keep_rows(cut.b < reach).take(possible).intersect(Polytopes.boxes(-edge, edge))
        return cut.take(has_interior(cut))


def _polygons(cut: Polytopes) -> Any:
    """In order of angle, each edge meets the next at a vertex."""
    cut = drop_redundant(cut, FLAT / 10)
    cut = cut.take(cut.rows > 2)
    if not len(cut):
        return np.empty(0, dtype=object)
    H = cut.H[np.lexsort((np.arctan2(cut.A[:, 1], cut.A[:, 0]), cut.owner))]
    following = np.arange(len(H)) + 1
    following[cut.starts + cut.rows - 1] = cut.starts
    x, y, weight = np.cross(H, H[following]).T
    meet = weight > 1e-15
    vertices = -np.c_[x, y][meet] / weight[meet, None]
    owner = np.unique(cut.owner[meet], return_inverse=True)[1]
    return shapely.convex_hull(shapely.multipoints(vertices, indices=owner))


def union_of(polygons: Any) -> Any:
    """Each is grown a little, so that no cracks show. Moving the rows would put spikes on slivers."""
    grown = shapely.buffer(polygons, CLEARANCE, join_style="bevel")
    return shapely.simplify(shapely.union_all(grown), 3 * CLEARANCE)


def outline_of(shape: Any, plane: Slice) -> Path:
    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(shape)))
    return Path.make_compound_path(
        *(Path(plane.points_out(shapely.get_coordinates(ring)), closed=True) for ring in rings)
    )


def choose_slice(scene: Scene, states: Any, at: ArrayLike | None) -> Slice:
    """The slice that the caller asks for. Without `at`, it passes through the set, or else the domain."""
    n, frame = scene.states, scene.frame
    shown = list(range(min(n, 2))) if states is None else _two_states(states, n)
    plane = Slice(frame, shown, _inner_state(scene) if at is None and n > 2 else frame.centre.copy())
    if at is not None:
        values = real_array("at", at).ravel()
        if n <= 2:
            raise InputError("A slice needs more than two states. Drop --at (at= in Python).")
        if len(values) not in (n, n - 2) or not np.isfinite(values).all():
            raise InputError(
                f"The slice is at {values.tolist()}. Give {n - 2} finite numbers for the states that are not "
                f"shown, or a whole state of {n}."
            )
        plane.through[slice(None) if len(values) == n else plane.hidden] = values
    return plane


def _two_states(states: Any, n: int) -> list[int]:
    if n == 1:
        raise InputError("The system has only one state. Drop --states (states= in Python).")
    chosen = list(states) if np.iterable(states) else []
    if len(chosen) != 2 or not all(isinstance(i, Integral) and i in range(n) for i in chosen):
        raise InputError(f"states is {states!r}. Give two state numbers from 0 to {n - 1}.")
    if chosen[0] == chosen[1]:
        raise InputError("Both axes show the same state. Give two different ones.")
    return [int(i) for i in chosen]


def _inner_state(scene: Scene) -> Floats:
    """The first that is well inside of: the origin, an equilibrium, and a state near the middle in few digits."""
    frame, target = scene.frame, scene.pieces if scene.certified else scene.partition.cells
    centres, radii = inscribed_balls(target)
    middle = np.average(centres, axis=0, weights=radii.clip(FLAT) ** target.dimension)
    deepest = frame.points_out(centres[radii.argmax()])
    unit = 10.0 ** np.floor(np.log10(frame.scale) - 1)
    rounded = (np.round(x / unit) * unit + 0.0 for x in (frame.points_out(middle), deepest))
    around = 1e-2 * np.r_[np.eye(target.dimension), -np.eye(target.dimension)]
    steady = np.round(np.r_[scene.equilibria[STABLE], scene.equilibria[UNDECIDED]][:5], 12)
    for x in (np.zeros(target.dimension), *frame.points_out(steady), *rounded):
        if (target.locate(frame.points_in(x) + around)[1] <= CLEARANCE).all():
            return np.asarray(x)
    return deepest
