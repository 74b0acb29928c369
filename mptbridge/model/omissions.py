"""What a verification leaves out of the user's partition, or reads otherwise than MPT does."""

import numpy as np

from mptbridge.arrays import lengths
from mptbridge.geometry.batch_lp import inscribed_balls, maximise
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import BOX, CLEARANCE
from mptbridge.model.frame import is_residue
from mptbridge.model.partition import Partition
from mptbridge.model.tolerance import EVALUATOR

_MOST_NAMED = 10
_FAR = 1e4  # half-widths of the domain


def dropped_regions(partition: Partition) -> tuple[int, float | None]:
    """How many regions are empty, flat or beyond the limits, and the largest radius among the flat ones.

    The radius is in the user's units.
    """
    regions, frame = partition.problem.whole_loop.regions, partition.frame
    flat = np.delete(np.arange(len(regions)), partition.number)
    scaled = frame.polytopes_in(regions.take(flat))
    centres, radii = inscribed_balls(scaled)
    thin = np.flatnonzero(radii > 0)
    unscaled = frame.polytopes_out(scaled.take(thin))
    sizes = -unscaled.excess_in(frame.points_out(centres[thin]), np.arange(len(thin)))
    return len(regions) - len(partition.solid), float(sizes.max(initial=0)) or None


def overruled_rows(partition: Partition) -> list[str]:
    """The rows that cut their region, although MPT's evaluator finds them violated nowhere in the rest of it."""
    regions, frame = partition.problem.whole_loop.regions, partition.frame
    most = BOX * np.abs(regions.A) @ frame.scale + regions.A @ frame.centre - regions.b
    small = (most <= EVALUATOR) & (most > 0) & (lengths(regions.A) > 0) & ~is_residue(regions)
    row, others = np.flatnonzero(small), frame.polytopes_in(regions.keep_rows(~small))
    suspects = frame.every_row_in(Polytopes.uniform(regions.H[row, None]))
    cut_off = maximise(others, suspects.A, regions.owner[row], box=_FAR).value - suspects.b
    unnoticed = cut_off * lengths(regions.A[row] * frame.scale) <= EVALUATOR
    # A row without which its region has no end is a real limit, in small units.
    row = row[unnoticed & (cut_off > CLEARANCE) & (cut_off < _FAR / 10)][:_MOST_NAMED]
    return [f"row {k - regions.starts[regions.owner[k]] + 1} of region {regions.owner[k] + 1}" for k in row]
