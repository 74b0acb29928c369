"""Named limits on a loop's signals, and the rows on the state that they become in each area."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mptbridge.arrays import Floats, Ints, Mask, lengths
from mptbridge.geometry.batch_lp import maximise
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.frame import Frame, rough_frame
from mptbridge.model.inclusion import box_support

# The share of a limit by which a stored law that meets it may pass it. Solvers' laws were seen to do so by 6e-8.
RESIDUE = 1e-7
_SAMPLED = 32  # one area in so many
_FAR = 1e7  # where an unbounded area is taken to end, in typical distances to a facet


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
    def join(parts: Sequence["Limits"], size: int) -> "Limits":
        """All the rows, each once, of limits on the `size` entries of the state and the law's value."""
        regions = max((len(part.H) for part in parts), default=1)
        rows = [np.broadcast_to(part.H, (regions, *part.H.shape[1:])) for part in parts]
        H = np.concatenate([np.zeros((regions, 0, size + 1)), *rows], axis=1) + 0.0
        names = [name for part in parts for name in part.names]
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

    def tolerance(self, law: Floats) -> Floats:
        """(r, k): the rounding by which the laws `[F g]` (r, q, n + 1) may pass these rows on the state and the value.

        It is a share of the limit, or of the width of its range if that is less. A limit of 0 and an equality have
        no such size, and take a far smaller share of their signal's values.
        """
        normals, on_value, b = self.H[0, :, :-1], self.H[..., law.shape[2] - 1 : -1], self.H[..., -1]
        size, values = np.abs(b), (np.abs(on_value) @ np.abs(law[..., -1:])).max(axis=(0, 2))
        for row, opposite in zip(*np.nonzero((normals[:, None] == -normals).all(axis=2)), strict=True):
            size[:, row] = np.minimum(size[:, row], b[:, row] + b[:, opposite])
            values[row] = max(values[row], np.abs(b[:, opposite]).max())
        return np.broadcast_to(RESIDUE * np.where(size > 0, size, 1e-5 * values), (len(law), len(normals)))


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
class AreaLimits:
    """The k limits of a closed loop in each of its r areas, once the area's law is put in for the law's value.

    Where law i acts on x + v, limit j reads `a x + on_noise[i, j] v <= b`, with `[a b]` row j of `polytopes[i]`.
    """

    areas: Polytopes
    law: Floats  # (r, q, n + 1): `[F g]`
    stated: Limits  # on the state and the law's value
    noise: Floats  # (n, 2)

    @property
    def names(self) -> tuple[str, ...]:
        return self.stated.names

    @cached_property
    def polytopes(self) -> Polytopes | None:
        """With each row in the units of the signal that it limits. None without limits."""
        return Polytopes.uniform(self._rows) if self.names else None

    @cached_property
    def on_noise(self) -> Floats | None:
        """(r, k, n). None without noise or without limits."""
        n = self.areas.dimension
        return self._rows[..., :n] - self.stated.H[..., :n] if self.names and self.noise.any() else None

    @property
    def residue(self) -> float | None:
        """The most by which a saturated law passes a limit that `polytopes` has it keep."""
        return float(self._saturation.max(initial=0)) + 0.0 if self.names else None

    @property
    def depend_on_law(self) -> bool:
        return bool(self._through_law.any())

    @cached_property
    def on_state(self) -> Polytopes | None:
        """One polyhedron: all the limits that involve the state alone."""
        n, H = self.areas.dimension, self.stated.H[0, ~self._through_law]
        return Polytopes.of([H[:, [*range(n), -1]]], n) if len(H) else None

    @cached_property
    def measured(self) -> Polytopes | None:
        """Where x + v can lie, for x within `on_state`."""
        limits = self.on_state
        return limits and limits.inflate(box_support(limits.A, self.noise).clip(min=0))

    @cached_property
    def admissible(self) -> Polytopes:
        """The areas, cut down to their limits. It takes no account of noise."""
        areas, limits = self.areas, self.polytopes
        if limits is None:
            return areas
        # The limits take the size of each area's rows. Far smaller rows would pass for rounding residue.
        sizes = np.maximum.reduceat(np.abs(areas.A).max(axis=1), areas.starts)
        H = np.ldexp(limits.normalise().H, np.frexp(sizes)[1][limits.owner, None] - 1)
        # A limit that a law meets on a facet of its area would only open a crack there.
        needed = (self._cuts_through_law | ~self._through_law).ravel()
        return areas.intersect(Polytopes(H[needed], np.bincount(limits.owner[needed], minlength=len(limits))))

    @cached_property
    def cutting(self) -> list[str]:
        """The names of the limits that exclude part of the partition.

        A limit that involves a law counts only if it does so within the limits on the state.
        """
        if not self.names:
            return []
        cuts, whole = self._cuts_through_law.any(axis=0), self._scaled_areas(None)
        # A few areas are tried first, which settles most limits that cut.
        sample = np.arange(len(self.areas))[:, None] % _SAMPLED == 0
        for areas in (sample, ~sample):
            cuts |= self._cuts(areas & ~self._through_law & ~cuts, whole).any(axis=0)
        return list(dict.fromkeys(self.names[row] for row in np.flatnonzero(cuts)))

    @cached_property
    def _through_law(self) -> Mask:
        return ~self.stated.on_state_alone(self.areas.dimension)

    @cached_property
    def _tolerance(self) -> Floats:
        return self.stated.tolerance(self.law)

    @cached_property
    def _exact_rows(self) -> Floats:
        """(r, k, n + 1)."""
        n, H = self.areas.dimension, self.stated.H
        rows = H[..., n:-1] @ self.law
        rows[..., :-1] += H[..., :n]
        rows[..., -1] = H[..., -1] - rows[..., -1]
        return rows

    @cached_property
    def _rows(self) -> Floats:
        """The same, except that a law which saturates at a limit gets a constant row that holds."""
        rows, saturated = self._exact_rows.copy(), np.isfinite(self._saturation)
        rows[saturated] = 0
        rows[saturated, -1] = np.maximum(-self._saturation[saturated], 0)
        return rows

    @cached_property
    def _saturation(self) -> Floats:
        """(r, k): the excess of each law that is all but constant and keeps a limit to rounding; else -inf."""
        frame, _ = self._measured_areas
        # Only a filter: a slope this slight is still judged by its effect over the whole area.
        level = np.abs(self._exact_rows[..., :-1]) @ frame.scale <= 1e2 * self._tolerance
        excess = self._excess(level & self._through_law, self._measured_areas)
        return np.where(excess <= self._tolerance, excess, -np.inf)

    @cached_property
    def _cuts_through_law(self) -> Mask:
        """(r, k): the areas that each limit on an input or output cuts."""
        return self._cuts(np.broadcast_to(self._through_law, self._tolerance.shape), self._measured_areas)

    @cached_property
    def _measured_areas(self) -> tuple[Frame, Polytopes]:
        return self._scaled_areas(self.measured)

    def _scaled_areas(self, within: Polytopes | None) -> tuple[Frame, Polytopes]:
        frame = rough_frame(self.areas.intersect(within) if within else self.areas)
        areas = frame.polytopes_in(self.areas)
        # A little wider, since an area that only touches `within` still acts there.
        return frame, areas.intersect(frame.polytopes_in(within).inflate(1e-6)) if within else areas

    def _cuts(self, pairs: Mask, scaled: tuple[Frame, Polytopes]) -> Mask:
        """Those of the `pairs` (r, k) in which the area passes the limit by more than rounding."""
        return self._excess(pairs, scaled, enough=self._tolerance) > self._tolerance

    def _excess(self, pairs: Mask, scaled: tuple[Frame, Polytopes], enough: Floats | None = None) -> Floats:
        """The largest `a x - b` over each area, or -inf outside `pairs`. Below `enough`, only a bound."""
        rows, (frame, areas) = self._exact_rows, scaled
        excess = np.where(pairs, -rows[..., -1], -np.inf)
        area, row = np.nonzero(pairs & rows[..., :-1].any(axis=2))
        if len(area):
            normals = rows[area, row, :-1]
            size, offset = lengths(normals * frame.scale), rows[area, row, -1] - normals @ frame.centre
            floor = -np.inf if enough is None else (offset + enough[area, row]) / size
            reach = maximise(areas, normals * frame.scale / size[:, None], area, floor=floor, box=_FAR).value
            excess[area, row] = reach * size - offset
        return excess
