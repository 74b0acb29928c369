"""What became of the user's regions, bounds and limits in the domain that was searched."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from mptbridge.errors import counted
from mptbridge.model.domain import Bounds, dropped_regions, overruled_rows
from mptbridge.model.partition import Partition
from mptbridge.questions.wording import list_limits, vector


@dataclass(frozen=True, eq=False, kw_only=True)
class Domain:
    regions: int = 0
    dropped_regions: int = 0
    dropped_size: float | None = None  # the largest radius among the regions dropped as flat
    overruled_rows: list[str] | None = None  # that cut a region here, but not in MPT's evaluator
    cutting_limits: list[str] | None = None  # the limits that exclude part of the partition
    limit_residue: float | None = None  # by which a saturated law passes a limit, taken as rounding
    undefined_share: float | None = (
        None  # of the user's bounds, by sampling: the share that lies in no region
    )
    undefined_state: tuple[float, ...] | None = None  # one such state

    @staticmethod
    def survey(partition: Partition) -> Iterator["Domain"]:
        """Each has more figures than the one before, so that the work may be cut short."""
        problem, regions = partition.problem, partition.problem.whole_loop.regions
        yield (found := Domain(regions=len(regions), limit_residue=problem.limit_residue))
        if bounds := Bounds.of(problem.safe_set):
            share, state = bounds.uncovered(regions)
            example = None if state is None else tuple(state.tolist())
            yield (found := replace(found, undefined_share=share, undefined_state=example))
        count, size = dropped_regions(partition)
        overruled = overruled_rows(partition)
        yield (found := replace(found, dropped_regions=count, dropped_size=size, overruled_rows=overruled))
        yield replace(found, cutting_limits=problem.cutting_limits)

    def undefined_lines(self) -> Iterator[str]:
        if self.undefined_share:
            share = f"{100 * self.undefined_share:.{3 if self.undefined_share > 0.99 else 2}g}%"
            example = vector(self.undefined_state or (), 6)
            yield f"The controller is undefined in about {share} of the given bounds, as at {example}."

    def lines(self) -> Iterator[str]:
        if self.cutting_limits:
            yield f"Limits that cut the partition: {list_limits(self.cutting_limits)}."
        if (self.limit_residue or 0) > 1e-14:
            yield f"A saturated law passes its limit by up to {self.limit_residue:.2g}, which counts as rounding."
        if self.overruled_rows:
            rows = ", ".join(self.overruled_rows)
            yield f"These rows cut their regions here, but are too small for MPT's evaluator to notice: {rows}."
        if self.dropped_size:
            yield f"Regions of radius up to {self.dropped_size:.2g} are dropped as flat."

    def counts(self) -> list[str]:
        dropped = f"{self.dropped_regions} of them dropped as empty, flat or out of bounds"
        return [counted(self.regions, "region")] * bool(self.regions) + [dropped] * bool(self.dropped_regions)
