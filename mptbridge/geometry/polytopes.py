"""Many polyhedra in one pair of arrays."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from mptbridge import kernel
from mptbridge.arrays import Floats, Ints, Mask, dot, lengths, ranges, starts_of


@dataclass(frozen=True, eq=False)
class Polytopes:
    """Polyhedra `A x <= b`: `H` (total, n + 1) stacks their rows `[A b]`, and `rows` (r,) counts each one's.

    Every member has at least one row. Methods return new objects.
    """

    H: Floats
    rows: Ints

    @staticmethod
    def of(members: Iterable[Floats], dimension: int) -> "Polytopes":
        """From one `[A b]` array a member."""
        members = list(members)
        H = np.concatenate([np.zeros((0, dimension + 1)), *members])
        return Polytopes(H, np.array([len(member) for member in members], dtype=int))

    @staticmethod
    def uniform(H: Floats) -> "Polytopes":
        """From an array (r, m, n + 1): every member has m rows."""
        return Polytopes(H.reshape(-1, H.shape[2]), np.full(len(H), H.shape[1]))

    @staticmethod
    def boxes(lower: Floats, upper: Floats) -> "Polytopes":
        """From corners (r, n), or (n,) for a single box."""
        offsets = np.c_[np.atleast_2d(upper), -np.atleast_2d(lower)]
        axes = np.eye(offsets.shape[1] // 2)
        normals = np.broadcast_to(np.r_[axes, -axes], (*offsets.shape, len(axes)))
        return Polytopes.uniform(np.concatenate([normals, offsets[:, :, None]], axis=2))

    @staticmethod
    def join(*parts: "Polytopes") -> "Polytopes":
        """The members of all the parts, in order."""
        return Polytopes(np.concatenate([p.H for p in parts]), np.concatenate([p.rows for p in parts]))

    @property
    def dimension(self) -> int:
        return int(self.H.shape[1]) - 1

    @property
    def A(self) -> Floats:
        return self.H[:, :-1]

    @property
    def b(self) -> Floats:
        return self.H[:, -1]

    @cached_property
    def starts(self) -> Ints:
        return starts_of(self.rows)

    @cached_property
    def owner(self) -> Ints:
        """The member that each row belongs to."""
        return np.repeat(np.arange(len(self)), self.rows)

    @cached_property
    def kernel_fields(self) -> tuple[Any, ...]:
        if self.rows.sum() != len(self.H) or (self.rows < 0).any():
            raise TypeError(f"The members' rows do not add up to the {len(self.H)} of H.")
        return np.ascontiguousarray(self.H, dtype=float), self.starts, self.rows, len(self), self.dimension

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int) -> Floats:
        return self.H[self.starts[index] : self.starts[index] + self.rows[index]]

    def __iter__(self) -> Iterator[Floats]:
        return (self[index] for index in range(len(self)))

    def rows_of(self, index: Ints | Mask | slice) -> Ints:
        """Where in `H` the rows of these members lie."""
        return ranges(self.starts[index], self.rows[index])

    def take(self, index: Ints | Mask | slice) -> "Polytopes":
        return Polytopes(self.H[self.rows_of(index)], self.rows[index])

    def keep_rows(self, keep: Mask) -> "Polytopes":
        """Drop the other rows. A member left with none gets the row `0 x <= 1`."""
        H, keep = self.H.copy(), keep.copy()
        bare = self.starts[np.bincount(self.owner[keep], minlength=len(self)) == 0]
        H[bare], keep[bare] = np.eye(self.dimension + 1)[-1], True
        return Polytopes(H[keep], np.bincount(self.owner[keep], minlength=len(self)))

    def intersect(self, other: "Polytopes") -> "Polytopes":
        """Member by member, own rows first. A single `other` is applied to every member."""
        if len(other) != len(self):
            other = other.take(np.zeros(len(self), dtype=int))
        rows = self.rows + other.rows
        H, starts = np.empty((rows.sum(), self.dimension + 1)), starts_of(rows)
        H[ranges(starts, self.rows)] = self.H
        H[ranges(starts + self.rows, other.rows)] = other.H
        return Polytopes(H, rows)

    def cut(self, row_each: Floats) -> "Polytopes":
        """Add one row (r, n + 1) to each member."""
        return self.intersect(Polytopes.uniform(row_each[:, None]))

    def inflate(self, amount: float | Floats) -> "Polytopes":
        """Move every row outwards by `amount`, which is a distance for normalised rows."""
        return Polytopes(np.c_[self.A, self.b + amount], self.rows)

    def normalise(self) -> "Polytopes":
        """Unit normals. A row with a zero normal or an infinite offset becomes `0 x <= 1` or `0 x <= -1`."""
        norm = lengths(self.A)
        constant = (norm == 0) | np.isinf(self.b)
        H = self.H / np.where(constant, 1, norm)[:, None]
        H[constant] = 0
        H[constant, -1] = np.where(self.b[constant] >= 0, 1, -1)
        return Polytopes(H, self.rows)

    def preimage(self, matrices: Floats, offsets: Floats) -> "Polytopes":
        """`{x : M x + m in member}`, with one map (r, n, k), (r, n) a member. Rows are not normalised."""
        A = np.einsum("ri,rij->rj", self.A, matrices[self.owner])
        return Polytopes(np.c_[A, self.b - dot(self.A, offsets[self.owner])], self.rows)

    def excess(self, points: Floats) -> Floats:
        """The largest row violation (p, r) of every point in every member: at most 0 inside."""
        if not len(self):
            return np.zeros((len(points), 0))
        return np.maximum.reduceat(points @ self.A.T - self.b, self.starts, axis=1)

    def excess_in(self, points: Floats, index: Ints) -> Floats:
        """The largest row violation (p,) of each point in the one member that `index` names for it."""
        excess, cost = np.empty(len(points)), self.rows[index] * self.dimension
        kernel.run("excess_in_members", len(points), cost, self, points, index % max(1, len(self)), excess)
        return excess

    def locate(self, points: Floats) -> tuple[Ints, Floats]:
        """For each point, the member that holds it deepest or misses it least, and its excess there."""
        index, least = np.empty(len(points), dtype=np.int64), np.empty(len(points))
        kernel.run("nearest_members", len(points), self.H.size, self, points.astype(float), index, least)
        return index, least


@dataclass(frozen=True, eq=False)
class Intersections:
    """Member k is the intersection of member `index[k]` of each factor `(polytopes, index)`. No row is copied."""

    factors: tuple[tuple[Polytopes, Ints], ...]  # at most four

    @staticmethod
    def of(sets: "Polytopes | Intersections") -> "Intersections":
        return sets if isinstance(sets, Intersections) else Intersections(((sets, np.arange(len(sets))),))

    @property
    def dimension(self) -> int:
        return self.factors[0][0].dimension

    @cached_property
    def rows(self) -> Ints:
        return np.asarray(sum(polytopes.rows[index] for polytopes, index in self.factors))

    @property
    def kernel_fields(self) -> tuple[Any, ...]:
        return len(self.factors), *self.factors

    def __len__(self) -> int:
        return len(self.factors[0][1])

    def take(self, index: Ints | Mask | slice) -> "Intersections":
        return Intersections(tuple((polytopes, members[index]) for polytopes, members in self.factors))

    def intersect(self, polytopes: Polytopes, index: Ints | None = None) -> "Intersections":
        """With member `index[k]` (default: member k) of one more factor."""
        return Intersections((*self.factors, (polytopes, np.arange(len(self)) if index is None else index)))

    def stacked(self) -> Polytopes:
        """The same sets with their rows copied out, factor by factor."""
        return reduce(Polytopes.intersect, (polytopes.take(index) for polytopes, index in self.factors))
