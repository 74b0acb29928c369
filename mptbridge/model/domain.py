"""How the user's partition compares with their bounds, and what a verification leaves out of it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mptbridge.arrays import Floats, lengths
from mptbridge.errors import InputError
from mptbridge.geometry.batch_lp import inscribed_balls, maximise
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import BOX, CLEARANCE, GAP
from mptbridge.geometry.vertices import Cells
from mptbridge.model.frame import EVALUATOR, Frame, fit_frame, is_residue
from mptbridge.model.partition import Partition

_FEWEST_SAMPLES, _MOST_SAMPLES = 500, 10_000
_ROW_TESTS = 1e8  # a fraction of a second
_SWEEPS = 20
_MOST_NAMED = 10
_FAR = 1e4  # half-widths of the domain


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


def dropped_regions(partition: Partition) -> tuple[int, float | None]:
    """How many regions are empty, flat or beyond the limits, and the largest radius among the flat ones.

    The radius is in the user's units.
    """
    regions, frame = partition.problem.closed_loop.regions, partition.frame
    flat = np.delete(np.arange(len(regions)), partition.number)
    scaled = frame.polytopes_in(regions.take(flat))
    centres, radii = inscribed_balls(scaled)
    thin = np.flatnonzero(radii > 0)
    unscaled = frame.polytopes_out(scaled.take(thin))
    sizes = -unscaled.excess_in(frame.points_out(centres[thin]), np.arange(len(thin)))
    return len(regions) - len(partition.solid), float(sizes.max(initial=0)) or None


def overruled_rows(partition: Partition) -> list[str]:
    """The rows that cut their region, although MPT's evaluator finds them violated nowhere in the rest of it."""
    regions, frame = partition.problem.closed_loop.regions, partition.frame
    most = BOX * np.abs(regions.A) @ frame.scale + regions.A @ frame.centre - regions.b
    small = (most <= EVALUATOR) & (most > 0) & (lengths(regions.A) > 0) & ~is_residue(regions)
    row, others = np.flatnonzero(small), frame.polytopes_in(regions.keep_rows(~small))
    suspects = frame.every_row_in(Polytopes.uniform(regions.H[row, None]))
    cut_off = maximise(others, suspects.A, regions.owner[row], box=_FAR).value - suspects.b
    unnoticed = cut_off * lengths(regions.A[row] * frame.scale) <= EVALUATOR
    # A row without which its region has no end is a real limit, in small units.
    row = row[unnoticed & (cut_off > CLEARANCE) & (cut_off < _FAR / 10)][:_MOST_NAMED]
    return [f"row {k - regions.starts[regions.owner[k]] + 1} of region {regions.owner[k] + 1}" for k in row]
