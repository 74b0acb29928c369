"""What a review is about: the loop, where it came from, what it must keep, what is assumed, and its domain."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from mptbridge import __version__
from mptbridge.errors import counted
from mptbridge.model.domain import Bounds, dropped_regions, overruled_rows
from mptbridge.model.partition import Partition
from mptbridge.model.problem import Problem
from mptbridge.questions.answer import list_limits, vector

# What `lines` says, as JSON has it.
FACTS = (
    "dynamics",
    "note",
    "file",
    "variable",
    "plant",
    "data_hash",
    "limits",
    "uncertainty",
    "assumptions",
    "working_range",
    "caveats",
    "program_version",
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Subject:
    problem: Problem = field(repr=False)

    file: str | None = None
    variable: str | None = None
    plant: str | None = None  # where the plant was taken from
    caveats: list[str] | None = None  # how the input was read, and what was left out
    program_version: str | None = None
    seconds: float = 0.0

    @staticmethod
    def of(problem: Problem, seconds: float = 0.0) -> "Subject":
        origin, scale = problem.system.origin, problem.uncertainty_scale
        scaled = [f"This is for {scale:.10g} times the uncertainty that was stated."] * (scale != 1)
        return Subject(
            problem=problem,
            file=origin.file,
            variable=origin.variable,
            plant=origin.plant,
            caveats=problem.caveats + scaled,
            program_version=__version__,
            seconds=seconds,
        )

    @property
    def dynamics(self) -> str:
        return self.problem.describe()

    @property
    def limits(self) -> list[str]:
        return list(dict.fromkeys(self.problem.limits.names))

    @property
    def uncertainty(self) -> list[str]:
        return self.problem.uncertainty_names

    @property
    def assumptions(self) -> list[str]:
        return [assumption.sentence for assumption in self.problem.assumptions]

    @property
    def working_range(self) -> list[str]:
        return list(self.problem.working_range_names)

    @property
    def data_hash(self) -> str:
        return self.problem.data_hash

    @property
    def source(self) -> str:
        return " in ".join(filter(None, [self.variable, self.file]))

    @property
    def note(self) -> str:
        """What the review is not about."""
        if self.problem.time == "discrete":
            return (
                "--time continuous gives the barrier certificate for the loop converted to continuous time."
            )
        converted = self.problem.conversion != "none"
        return "This does not certify the sampled loop; --time discrete does." if converted else ""

    def lines(self) -> Iterator[str]:
        facts = {
            "Source": self.source,
            "plant": self.plant,
            "data": f"sha256 {self.data_hash[:16]}",
            "program": self.program_version and f"mptbridge {self.program_version}",
        }
        line = "; ".join(f"{label}: {fact}" for label, fact in facts.items() if fact)
        yield f"{line[0].upper()}{line[1:]}."
        yield f"Limits: {list_limits(self.limits) or 'none but the partition'}."
        if self.uncertainty:
            yield f"Uncertainty: {'; '.join(self.uncertainty)}."
        yield from (f"Assumption: {sentence}" for sentence in self.assumptions)
        if self.working_range:
            yield (
                f"Working range: {list_limits(self.working_range)}. This is our choice and no limit: a state beyond "
                "it, or one that leaves it, is undecided."
            )
        yield from (f"Caveat: {sentence}" for sentence in self.caveats or ())
        if self.note:
            yield self.note


@dataclass(frozen=True, eq=False, kw_only=True)
class Domain:
    regions: int = 0
    dropped_regions: int = 0
    dropped_size: float | None = None  # the largest radius among the regions dropped as flat
    overruled_rows: list[str] | None = None  # that cut a region here, but not in MPT's evaluator
    cutting_limits: list[str] | None = None  # the limits that exclude part of the partition
    limit_residue: float | None = None  # by which a saturated law passes a limit, taken as rounding
    undefined_share: float | None = None  # of the user's bounds that lies in no region, by sampling
    undefined_state: tuple[float, ...] | None = None  # one such state

    @staticmethod
    def survey(partition: Partition) -> Iterator["Domain"]:
        """Each has more figures than the one before, so that the work may be cut short."""
        problem, regions = partition.problem, partition.problem.closed_loop.regions
        yield (found := Domain(regions=len(regions), limit_residue=problem.limits.residue))
        if bounds := Bounds.of(problem.safe_set):
            share, state = bounds.uncovered(regions)
            example = None if state is None else tuple(state.tolist())
            yield (found := replace(found, undefined_share=share, undefined_state=example))
        count, size = dropped_regions(partition)
        overruled = overruled_rows(partition)
        yield (found := replace(found, dropped_regions=count, dropped_size=size, overruled_rows=overruled))
        yield replace(found, cutting_limits=problem.limits.cutting)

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
