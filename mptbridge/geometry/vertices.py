"""From rows to vertices, and what vertices make cheap: boxes, volumes and neighbours."""

from dataclasses import dataclass
from functools import cached_property
from math import factorial

import numpy as np

from mptbridge.arrays import Floats, Ints, Mask, any_in_row, dot, lengths, ranges, starts_of
from mptbridge.clock import tick
from mptbridge.geometry import polytope_package
from mptbridge.geometry.batch_lp import drop_redundant, has_interior, inscribed_balls
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.qhull import convex_hull
from mptbridge.geometry.tolerances import FLAT

# What `polytope.extreme` costs a cell, by dimension. A table, not a stopwatch, keeps runs repeatable.
_PACKAGE_SECONDS = {1: 2e-4, 2: 4e-4, 3: 4e-3, 4: 1e-2}
_PACKAGE_BUDGET = 0.2


@dataclass(frozen=True, eq=False)
class Cells:
    """Bounded, full-dimensional polytopes with their vertices: `points` (total, n), `counts` (r,) each."""

    polytopes: Polytopes
    points: Floats
    counts: Ints

    @staticmethod
    def of(polytopes: Polytopes, *, use_package: bool = False) -> "Cells":
        """Enumerate vertices. With `use_package`, `polytope` does as many cells as it can do quickly."""
        n = polytopes.dimension
        quota = _PACKAGE_BUDGET / _PACKAGE_SECONDS.get(n, np.inf) if use_package else 0
        centres = inscribed_balls(polytopes)[0]
        found = [vertices_of(H, centres[i], use_package=i < quota) for i, H in enumerate(polytopes)]
        return Cells.with_vertices(polytopes, found)

    @staticmethod
    def tidy(polytopes: Polytopes, thin: float = FLAT) -> "Cells":
        """The members with an inscribed radius above `thin`, without their redundant rows."""
        return Cells.of(drop_redundant(polytopes.take(has_interior(polytopes, thin))))

    @staticmethod
    def with_vertices(polytopes: Polytopes, vertices: list[Floats]) -> "Cells":
        points = np.concatenate([np.zeros((0, polytopes.dimension)), *vertices])
        return Cells(polytopes, points, np.array([len(v) for v in vertices], dtype=int))

    @staticmethod
    def join(*parts: "Cells") -> "Cells":
        points, counts = np.concatenate([p.points for p in parts]), np.concatenate([p.counts for p in parts])
        return Cells(Polytopes.join(*(p.polytopes for p in parts)), points, counts)

    def __len__(self) -> int:
        return len(self.counts)

    @cached_property
    def starts(self) -> Ints:
        return starts_of(self.counts)

    @cached_property
    def owner(self) -> Ints:
        """The cell that each point belongs to."""
        return np.repeat(np.arange(len(self)), self.counts)

    @cached_property
    def lower(self) -> Floats:
        return np.minimum.reduceat(self.points, self.starts)

    @cached_property
    def upper(self) -> Floats:
        return np.maximum.reduceat(self.points, self.starts)

    @cached_property
    def centres(self) -> Floats:
        means: Floats = np.add.reduceat(self.points, self.starts) / self.counts[:, None]
        return means

    @cached_property
    def volumes(self) -> Floats:
        if self.polytopes.dimension < 4:
            return np.array([volume_of(self.vertices(i)) for i in range(len(self))])
        slacks = self.polytopes.b - dot(self.polytopes.A, self.centres[self.polytopes.owner])
        normals = np.split(self.polytopes.A / slacks.clip(1e-15)[:, None], self.polytopes.starts[1:])
        return np.array([volume_within(rows) for rows in normals[: len(self)]])

    def vertices(self, index: int) -> Floats:
        return self.points[self.starts[index] : self.starts[index] + self.counts[index]]

    def take(self, index: Ints | Mask) -> "Cells":
        points = self.points[ranges(self.starts[index], self.counts[index])]
        return Cells(self.polytopes.take(index), points, self.counts[index])


def vertices_of(H: Floats, inside: Floats, *, use_package: bool = False) -> Floats:
    """The vertices of a bounded polytope with rows `H`, given a point strictly inside."""
    tick()
    # In these coordinates even a sliver is round, and every row reads `row @ y <= 1`.
    slack = np.maximum(H[:, -1] - H[:, :-1] @ inside, 1e-15)
    rows, stretch = np.linalg.qr(H[:, :-1] / slack[:, None])
    points = _from_package(rows) if use_package else None
    if points is None:
        points = _from_qhull(rows)
    vertices: Floats = inside + np.linalg.solve(stretch, _distinct(points).T).T
    return vertices


def volume_of(points: Floats) -> float:
    """The volume of the points' convex hull. From 4-D up, Qhull can miscount where many lie on one facet."""
    tick()
    if len(points) <= points.shape[1]:
        return 0.0
    if points.shape[1] == 1:
        return float(np.ptp(points))
    rounded, stretch = np.linalg.qr(points - points.mean(axis=0))
    scale = abs(stretch.diagonal().prod())
    if len(points) == points.shape[1] + 1:
        return float(scale * abs(np.linalg.det(rounded[1:] - rounded[0])) / factorial(points.shape[1]))
    return float(scale * convex_hull(rounded).volume) if scale else 0.0


def volume_within(normals: Floats) -> float:
    """The volume of `normals @ x <= 1`, by Lawrence's signed sum over the vertices.

    In high dimensions this is far cheaper than a triangulation. The sum depends on a direction only through
    rounding, which an unlucky direction amplifies, so the median over several is taken.
    """
    tick()
    n = normals.shape[1]
    rows, stretch = np.linalg.qr(normals)
    # Joggling splits a degenerate vertex into cones that do not overlap, which merging does not promise.
    bases = rows[convex_hull(rows, joggle=True).simplices]
    determinants = np.abs(np.linalg.det(bases))
    regular = determinants > 1e-14 * lengths(bases).prod(axis=1)
    # A direction's coordinates in each vertex's rows add up to its value at that vertex.
    weights = np.random.default_rng(0).normal(size=(7, n)) @ np.linalg.inv(bases[regular])
    terms = weights.sum(axis=2) ** n / (determinants[regular, None] * weights.prod(axis=2))
    return float(np.median(terms.sum(axis=0)) / factorial(n) / abs(stretch.diagonal().prod()))


def _from_qhull(rows: Floats) -> Floats:
    if rows.shape[1] == 1:
        return np.array([[1 / rows.min()], [1 / rows.max()]])
    planes = convex_hull(rows).equations
    if not (planes[:, -1] < 0).all():
        raise np.linalg.LinAlgError("The polytope is unbounded.")
    points: Floats = -planes[:, :-1] / planes[:, -1:]
    return points


def _from_package(rows: Floats) -> Floats | None:
    """The package's vertices, if they satisfy every row and every facet of their hull lies on a row."""
    n, norms = rows.shape[1], lengths(rows)
    points = polytope_package.extreme(rows / norms[:, None], 1 / norms)
    if points is None or len(points) <= n or not np.isfinite(points).all():
        return None
    heights = points @ rows.T - 1
    on_row = np.abs(heights) < 1e-11
    at_vertices = heights.max() <= 1e-11 and (on_row.sum(axis=1) >= n).all()
    if not at_vertices or np.linalg.matrix_rank(points - points[0]) < n:
        return None
    facets = convex_hull(points).simplices if n > 1 else np.arange(len(points))[:, None]
    return points if any_in_row(np.asarray(on_row[facets].all(axis=1))).all() else None


def _distinct(points: Floats) -> Floats:
    """Degenerate vertices come out once for each basis."""
    keys: Floats = np.round(points * (1e11 / np.abs(points).max()))
    order = np.lexsort(keys.T)
    return np.asarray(points[order[np.r_[True, any_in_row(np.diff(keys[order], axis=0) != 0)]]])
