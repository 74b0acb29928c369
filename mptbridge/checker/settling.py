"""Proof of where the states of a certified set end up. docs/proofs-questions.md gives each rule and why it is sound."""

from dataclasses import dataclass
from math import exp, fsum, log1p
from typing import NamedTuple

import numpy as np

from mptbridge.arrays import Floats, lengths
from mptbridge.checker.bounds import EPSILON, maybe_inhabited
from mptbridge.checker.convergence import Lyapunov, prove_convergence
from mptbridge.checker.multistep import bounds_under_one_law, mode_sequences
from mptbridge.checker.patches import Patches, widened_set
from mptbridge.checker.reference import Reference
from mptbridge.checker.verdict import Refuted
from mptbridge.geometry.batch_lp import drop_redundant, has_interior, redundant_rows
from mptbridge.geometry.polytopes import Intersections, Polytopes
from mptbridge.geometry.tolerances import BOX, FLAT

_TIDY_ROWS = 3000  # finding the redundant ones among more takes seconds
_MOST_ROWS = 50_000  # of a final set that is cut by each piece; the last polytope alone is as true


class Stage(NamedTuple):
    """After a further `duration`, in steps or in time, all states keep to `H` for ever.

    Its rows are in the checker's coordinates. The proof looks ahead along the dynamics by `step`, or with a `step`
    of 0 follows them exactly.
    """

    H: Floats
    step: float
    duration: float

    @property
    def polytope(self) -> Polytopes:
        return Polytopes.of([self.H], self.H.shape[1] - 1)


@dataclass(frozen=True, eq=False)
class Settling:
    stages: tuple[Stage, ...]
    lyapunov: Lyapunov | None = None  # that falls throughout the last stage's set

    @property
    def duration(self) -> float:
        return fsum(stage.duration for stage in self.stages)

    def final_set(self, reference: Reference, pieces: Polytopes) -> Polytopes:
        """The certified `pieces` within the last stage, in the user's coordinates."""
        if not self.stages:
            return pieces
        last, parts = self.stages[-1].polytope, widened_set(reference, pieces)
        within = Intersections.of(parts).intersect(last, np.zeros(len(parts), dtype=int))
        parts = parts.take(maybe_inhabited(within))
        if len(last.H) > _TIDY_ROWS:
            parts = parts.intersect(last) if len(parts) * len(last.H) <= _MOST_ROWS else last
            return reference.frame.polytopes_out(parts.inflate(FLAT))
        parts = parts.intersect(drop_redundant(last)).inflate(FLAT)
        needless = redundant_rows(parts) & has_interior(parts, FLAT / 2)[parts.owner]
        return reference.frame.polytopes_out(parts.keep_rows(~needless))


def prove_settling(
    reference: Reference, pieces: Polytopes, settling: Settling, passed: list[Stage] | None = None
) -> float | None:
    """The `pieces` must have passed the checker. With a Lyapunov function, returns `prove_convergence`'s distance.

    Each stage joins `passed` once it is proven, so that a proof which is cut short is not all lost.
    """
    patches, passed = Patches.of(reference, pieces), [] if passed is None else passed
    for number, stage in enumerate(settling.stages, start=1):
        if not _follows(patches, stage):
            raise Refuted(f"stage {number} on the way to the final set does not follow from the one before")
        patches = patches.within(stage.polytope)
        passed.append(stage)
    return prove_convergence(patches, settling.lyapunov) if settling.lyapunov else None


def gap_left(step: float, duration: float, *, sampled: bool) -> float:
    """The share of the way from a row's offset to its bound one `step` ahead that may be left after `duration`."""
    if sampled and step == 1:
        return 0.0
    return exp(duration * (log1p(-1 / step) if sampled else -1 / step)) + EPSILON


def _follows(patches: Patches, stage: Stage) -> bool:
    """If `c (z + step * change) <= bound` on the known set, then `c z - bound` falls geometrically."""
    normals, ends, sampled = stage.H[:, :-1], stage.H[:, -1], patches.reference.sampled
    timed = (stage.step == 0 or stage.step >= sampled) and not (sampled and stage.duration % 1)
    if not (timed and stage.duration > 0 and (lengths(normals) <= 1 + 1e-9).all()):
        return False
    if not stage.step:
        moved = ~(patches.stated(normals) <= ends)
        return _follows_exactly(patches, normals[moved], ends[moved], stage.duration)
    if not (left := gap_left(stage.step, stage.duration, sampled=sampled)) < 0.99:
        return False
    starts = patches.support(normals) if left else patches.stated(normals)
    moved = ~(starts <= ends)
    # (1 - left) * bound + left * start <= end, with room for the rounding of this very line.
    starts, ends = np.where(left, starts[moved], 0.0), ends[moved]
    rounding = EPSILON * (BOX + np.abs(starts) + np.abs(ends))
    needed = (ends - left * starts - 2 * rounding) / (1 - left)
    return _stays_below(patches, normals[moved], stage.step, needed)


def _follows_exactly(patches: Patches, normals: Floats, ends: Floats, duration: float) -> bool:
    if (bounds_under_one_law(patches, normals, duration) <= ends).all():
        return True
    later = next((each for each in mode_sequences(patches) if each.steps == duration), None)
    return later is not None and _stays_below(later, normals, 1.0, ends)


def _stays_below(patches: Patches, normals: Floats, step: float, ends: Floats) -> bool:
    # An LP that stops at its floor is quick, but may end on rows that give a weak bound.
    again = ~(patches.reach(normals, step, ends - 2 * FLAT).bound <= ends)
    held = not again.any() or (patches.reach(normals[again], step).bound <= ends[again]).all()
    return bool(held and np.isfinite(ends).all())
