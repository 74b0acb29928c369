"""The point around which a convex set is cut out, with the time scales of the flow there."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mptbridge.arrays import Floats, Ints, Mask, dot, lengths
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import GAP
from mptbridge.model.frame import CRACKS
from mptbridge.search.exploration import Exploration
from mptbridge.search.modes import Modes

_LEAST_INFLOW = 1e-4  # of the slowest decay: far above the checker's rounding, and too small to cost volume
_SHALLOW = 1e-3  # an equilibrium this near the domain's edge is too near it to be the origin


@dataclass(frozen=True, eq=False)
class Centre:
    """Coordinates x = z - `origin`. A set holds the origin in its interior, and `rest` at least on its boundary."""

    modes: Modes
    origin: Floats
    rest: Floats  # an equilibrium, or where states gather, in x
    region: int  # that holds it
    stable: bool
    shape: Floats  # (n, n): a square root of the safe states' covariance

    @staticmethod
    def at(modes: Modes, exploration: Exploration, point: Floats, region: int, *, stable: bool) -> "Centre":
        safe, origin, n = exploration.guides, point, len(point)
        if modes.partition.envelope.excess(point[None]).item() > -_SHALLOW:
            nearest = safe[np.argsort(lengths(safe - point), kind="stable")[: 1 + len(safe) // 10]]
            origin = (point + nearest.mean(axis=0)) / 2
        shape = np.eye(n)
        if len(safe) > 2 * n:
            shape = np.transpose(np.linalg.qr(safe - safe.mean(axis=0), mode="r"))
        return Centre(modes, origin, point - origin, region, stable, shape)

    @cached_property
    def own_law(self) -> int | None:
        """The first law of the equilibrium's own region, if that is stable."""
        modes = self.modes
        own = np.flatnonzero(modes.region == self.region)
        return int(own[0]) * modes.vertices if self.stable and len(own) else None

    @cached_property
    def _poles(self) -> np.ndarray[tuple[int, ...], np.dtype[np.complex128]]:
        """Those of the equilibrium. Without a stable one, a fairly damped pair as fast as most laws."""
        rates = self.modes.partition.rates
        if self.stable and rates.shape[1]:
            return np.asarray(rates[self.region])
        fastest = np.abs(rates).max(axis=1, initial=0)
        return np.array([(-0.15 + 1j) * (np.median(fastest[fastest > 0]) if fastest.any() else 1.0)])

    @cached_property
    def decay(self) -> float:
        """Of the slowest mode."""
        return float(-self._poles.real.max())

    @cached_property
    def longest_step(self) -> float:
        """An Euler step this long keeps half of every mode's damping."""
        return float((-self._poles.real / np.abs(self._poles) ** 2).min())

    @cached_property
    def _offset(self) -> Floats:
        """E: `E (x - rest)` is how far x is from the equilibrium that has the same constant states."""
        moving = ~self.modes.partition.constant
        offset = np.diag(moving).astype(float)
        if self.stable and not moving.all():
            A = self.modes.partition.A[self.region]
            offset[moving] = np.linalg.lstsq(A[np.ix_(moving, moving)], A[moving])[0]
        return offset

    @cached_property
    def areas(self) -> Polytopes:
        return self.within(self.modes.law_areas)

    @cached_property
    def maps(self) -> Floats:
        """(r, n, n + 1): the laws, with the slight expansion that makes an inward flow strictly so."""
        modes, expansion = self.modes, _LEAST_INFLOW * self.decay * self._offset
        offsets = modes.laws.a + modes.laws.A @ self.origin - expansion @ self.rest
        return np.concatenate([modes.laws.A + expansion, offsets[:, :, None]], axis=2)

    def within(self, polytopes: Polytopes) -> Polytopes:
        """From z to x."""
        return polytopes.inflate(-polytopes.A @ self.origin)

    def outward_speeds(self, polars: Floats, law: Ints) -> Floats:
        """The s for which `s x` is the largest `p f(x)` under each law, on the plane `p x = 1`."""
        slopes, offsets = self.modes.outflow(polars, law)
        return np.asarray(slopes + (offsets + slopes @ self.origin)[:, None] * polars)

    def expansions(self, polars: Floats) -> Floats:
        """The same for the flow `E (x - rest)`. That cannot move a row through `rest`, which is turned instead."""
        slopes = polars @ self._offset
        slopes -= (slopes @ self.rest)[:, None] * polars
        if (through := self._through_rest(polars)).any():
            slopes[through] = polars[through] - self._mean_edge
        return np.asarray(slopes)

    def at_rest(self, polars: Floats) -> Floats:
        """Each row, applied to the equilibrium that has the same constant states. Zero if that is on its plane."""
        room = 1 - polars @ self._offset @ self.rest
        steady = (polars - polars @ self._offset) * self.modes.partition.constant
        return np.asarray(steady / np.where(room > 1e-6, room, np.inf)[:, None])

    def rows(self, polars: Floats) -> Floats:
        """The polytope in z.

        No flow is strictly inward at an equilibrium on the domain's edge. So the rows through one are moved by
        `A^-1 d`, for an inward d, which adds d to the flow on them. They then reach beyond the edge by less than
        the tolerance of the regions' rows.
        """
        H = np.c_[polars, 1 + polars @ self.origin] / lengths(polars)[:, None]
        if (through := self._through_rest(polars)).any():
            partition = self.modes.partition
            shift = -np.linalg.lstsq(partition.A[self.region], self.rest)[0]
            H[through, -1] += H[through, :-1] @ shift * partition.tolerance / CRACKS / lengths(shift)
        return np.asarray(H)

    @cached_property
    def _mean_edge(self) -> Floats:
        """The mean polar of the envelope's rows through `rest`."""
        envelope = self.within(self.modes.partition.envelope)
        heights = envelope.A @ self.rest
        rows = np.argsort(envelope.b - heights)[: max(1, int((envelope.b - heights < GAP).sum()))]
        return np.asarray((envelope.A[rows] / heights[rows, None]).mean(axis=0))

    def _through_rest(self, polars: Floats) -> Mask:
        return np.asarray(np.abs(dot(polars, self.rest) - 1) < 1e-9)
