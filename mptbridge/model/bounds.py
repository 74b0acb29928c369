"""How the user's bounds or safe set compare with the partition. No vertices of regions are needed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.errors import InputError
from mptbridge.geometry.batch_lp import inscribed_balls
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import GAP
from mptbridge.geometry.vertices import Cells
from mptbridge.model.frame import Frame, fit_frame

_FEWEST_SAMPLES, _MOST_SAMPLES = 500, 10_000
_ROW_TESTS = 1e8  # a fraction of a second
_SWEEPS = 20


@dataclass(frozen=True, eq=False)
class Bounds:
    """A bounded polytope, in the coordinates of its own frame."""

    frame: Frame
    scaled: Polytopes

    @staticmethod
    def of(safe_set: Polytopes | None) -> "Bounds | None":
        """None unless there is a safe set, and it is bounded and has an interior."""
        if safe_set is None:
            return None
        try:
            frame = fit_frame(safe_set)
        except InputError:
            return None
        return Bounds(frame, frame.polytopes_in(safe_set))

    @cached_property
    def volume(self) -> float:
        """In the user's units."""
        scaled = 2.0**self.scaled.dimension if self._is_box else Cells.tidy(self.scaled).volumes.sum()
        return float(scaled * self.frame.scale.prod())

    def uncovered(self, regions: Polytopes) -> tuple[float, Floats | None]:
        """By sampling: the share that lies in none of the regions, and the state there that is furthest out."""
        points = self._sample(int(np.clip(_ROW_TESTS / len(regions.H), _FEWEST_SAMPLES, _MOST_SAMPLES)))
        excess = self.frame.polytopes_in(regions).locate(points)[1]
        share = float(np.mean(excess > GAP))
        return share, self.frame.points_out(points[excess.argmax()]) if share else None

    @property
    def _is_box(self) -> bool:
        return bool((np.count_nonzero(self.scaled.A, axis=1) <= 1).all())

    def _sample(self, count: int) -> Floats:
        """Gibbs sampling along axes in which the polytope is round. One sweep is exactly uniform in a box."""
        centre = inscribed_balls(self.scaled)[0][0]
        rows, stretch = np.linalg.qr(self.scaled.A / (self.scaled.b - self.scaled.A @ centre)[:, None])
        random, points = np.random.default_rng(0), np.zeros((count, len(centre)))
        for _ in range(1 if self._is_box else _SWEEPS):
            for axis, rise in enumerate(rows.T):
                room = 1 - points @ rows.T
                low = (room[:, rise < 0] / rise[rise < 0]).max(axis=1)
                high = (room[:, rise > 0] / rise[rise > 0]).min(axis=1)
                points[:, axis] += low + (high - low) * random.random(count)
        return np.asarray(centre + np.linalg.solve(stretch, points.T).T)
