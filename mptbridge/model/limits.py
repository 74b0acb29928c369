"""Named limits on a loop's signals, and the rows on the state that they become in each area."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mptbridge.arrays import Floats, Ints, Mask, lengths
from mptbridge.geometry.batch_lp import maximise
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.frame import Frame, rough_frame

# The share of a limit by which a stored law that meets it may pass it. Solvers' laws were seen to do so by 6e-8.
RESIDUE = 1e-7
_SAMPLED = 32  # one region in so many
_FAR = 1e7  # where an unbounded region is taken to end, in typical distances to a facet


@dataclass(frozen=True, eq=False)
class Limits:
    """Rows `[a b]` of `a @ s <= b`, where s stacks the `signals` of a loop. Each is in its signal's units.

    `H` is (1, k, size + 1), or (r, k, size + 1) where the rows differ from region to region. Without `signals`,
    s is the loop's state and the law's value.
    """

    H: Floats
    names: tuple[str, ...]
    signals: tuple[str, ...] = ()
    # "input" or "dynamics", where the rows stand for those of another signal only while that is free of errors.
    nominal: str = ""

    @property
    def size(self) -> int:
        return int(self.H.shape[2]) - 1

    @staticmethod
    def join(parts: Iterable["Limits | None"]) -> "Limits | None":
        """All the rows, each once, of limits on the state and the law's value. None if there are none."""
        given = [part for part in parts if part is not None and part.names]
        if not given:
            return None
        regions = max(len(part.H) for part in given)
        H = np.concatenate([np.broadcast_to(p.H, (regions, *p.H.shape[1:])) for p in given], axis=1) + 0.0
        names = [name for part in given for name in part.names]
        distinct = list({(name, H[:, row].tobytes()): row for row, name in enumerate(names)}.values())
        H = H[:1] if (H[:1] == H).all() else H
        return Limits(H[:, distinct], tuple(names[row] for row in distinct))

    def take(self, regions: Ints) -> "Limits":
        return self if len(self.H) == 1 else replace(self, H=self.H[regions])

    def of_signal(self, signal: Floats, signals: tuple[str, ...] = ()) -> "Limits":
        """The same limits on other `signals` s, of which the limited signal is `signal @ [s; 1]`."""
        rows = self.H[..., :-1] @ signal
        rows[..., -1] = self.H[..., -1] - rows[..., -1]
        return replace(self, H=rows, signals=signals)

    def on_state_alone(self, states: int) -> Mask:
        """The rows (k,) that are the same in all regions, and leave out the law."""
        return np.asarray(~self.H[..., states:-1].any(axis=(0, 2)) & (self.H[:1] == self.H).all(axis=(0, 2)))


def box_limits(signal: str, lower: Floats, upper: Floats) -> Limits:
    """`lower <= signal <= upper`, with names such as 'u1 <= 2'. Entries that limit nothing are left out."""
    axes = np.eye(len(lower))
    H = np.r_[np.c_[-axes, -lower], np.c_[axes, upper]]
    names = [f"{signal}{i + 1} >= {value + 0:.9g}" for i, value in enumerate(lower)]
    names += [f"{signal}{i + 1} <= {value + 0:.9g}" for i, value in enumerate(upper)]
    order = np.arange(len(H)).reshape(2, -1).T.ravel()
    order = order[H[order, -1] < np.inf]
    return Limits(H[None, order], tuple(names[row] for row in order), (signal,))


def name_rows(H: Floats, states: int, otherwise: str) -> tuple[str, ...]:
    """Names for rows on `[x; u]`: a bound on one entry reads as in `box_limits`, and any other `otherwise`."""

    def name(row: Floats) -> str:
        if len(entries := np.flatnonzero(row[:-1])) != 1:
            return otherwise
        (i,) = entries
        entry = f"x{i + 1}" if i < states else f"u{i - states + 1}"
        return f"{entry} {'<=' if row[i] > 0 else '>='} {row[-1] / row[i] + 0:.9g}"

    return tuple(map(name, H))


@dataclass(frozen=True, eq=False)
class RegionLimits:
    regions: Polytopes
    law: Floats  # (r, m, n + 1): `[F g]`
    limits: Limits
    within: Polytopes | None  # one polyhedron, outside which the regions do not matter

    @cached_property
    def rows(self) -> Floats:
        """(r, k, n + 1). Exact, except that a law which saturates at a limit gets a constant row that holds."""
        rows, saturated = self._substituted.copy(), np.isfinite(self._saturation)
        rows[saturated] = 0
        rows[saturated, -1] = np.maximum(-self._saturation[saturated], 0)
        return rows

    @property
    def residue(self) -> float:
        """The most by which a law passes a limit that `rows` has it keep, in the units of its signal."""
        return float(self._saturation.max(initial=0)) + 0.0

    def cuts(self, chosen: Mask) -> Mask:
        """(r, k): whether a region passes a limit by more than rounding, for the `chosen` limits (k,)."""
        pairs = np.broadcast_to(chosen, self.tolerance.shape)
        return self._excess(pairs, enough=self.tolerance) > self.tolerance

    def cuts_any(self, chosen: Mask) -> Mask:
        """(k,): as `cuts`, for any region. A few regions are tried first, which settles most limits that cut."""
        sample = np.arange(len(self.regions))[:, None] % _SAMPLED == 0
        found = np.zeros_like(chosen)
        for regions in (sample, ~sample):
            excess = self._excess(regions & chosen & ~found, enough=self.tolerance)
            found |= (excess > self.tolerance).any(axis=0)
        return found

    @cached_property
    def _saturation(self) -> Floats:
        """(r, k): the excess of each law that is all but constant and keeps a limit to rounding; else -inf."""
        # Only a filter: a slope this slight is still judged by its effect over the whole region.
        level = np.abs(self._substituted[..., :-1]) @ self._frame.scale <= 1e2 * self.tolerance
        excess = self._excess(level & ~self.limits.on_state_alone(self.regions.dimension))
        return np.where(excess <= self.tolerance, excess, -np.inf)

    @cached_property
    def _substituted(self) -> Floats:
        n, H = self.regions.dimension, self.limits.H
        rows = H[..., n:-1] @ self.law
        rows[..., :-1] += H[..., :n]
        rows[..., -1] = H[..., -1] - rows[..., -1]
        return rows

    @cached_property
    def tolerance(self) -> Floats:
        """(r, k): a share of the limit, or of the width of its range if that is less.

        A limit of 0 and an equality have no such size, and take a far smaller share of their signal's values.
        """
        n, H = self.regions.dimension, self.limits.H
        normals, b = H[0, :, :-1], H[..., -1]
        size, values = np.abs(b), (np.abs(H[..., n:-1]) @ np.abs(self.law[..., -1:])).max(axis=(0, 2))
        for row, opposite in zip(*np.nonzero((normals[:, None] == -normals).all(axis=2)), strict=True):
            size[:, row] = np.minimum(size[:, row], b[:, row] + b[:, opposite])
            values[row] = max(values[row], np.abs(b[:, opposite]).max())
        return np.broadcast_to(RESIDUE * np.where(size > 0, size, 1e-5 * values), self._substituted.shape[:2])

    @cached_property
    def _frame(self) -> Frame:
        return rough_frame(self.regions if self.within is None else self.regions.intersect(self.within))

    @cached_property
    def _scaled_regions(self) -> Polytopes:
        regions = self._frame.polytopes_in(self.regions)
        if self.within is None:
            return regions
        # A little wider, since a region that only touches `within` still acts there.
        return regions.intersect(self._frame.polytopes_in(self.within).inflate(1e-6))

    def _excess(self, pairs: Mask, enough: Floats | None = None) -> Floats:
        """The largest `a x - b` over each region, or -inf outside `pairs`. Below `enough`, only a bound."""
        rows, frame = self._substituted, self._frame
        excess = np.where(pairs, -rows[..., -1], -np.inf)
        region, row = np.nonzero(pairs & rows[..., :-1].any(axis=2))
        if len(region):
            normals = rows[region, row, :-1]
            size, offset = lengths(normals * frame.scale), rows[region, row, -1] - normals @ frame.centre
            floor = -np.inf if enough is None else (offset + enough[region, row]) / size
            directions = normals * frame.scale / size[:, None]
            reach = maximise(self._scaled_regions, directions, region, floor=floor, box=_FAR).value
            excess[region, row] = reach * size - offset
        return excess
