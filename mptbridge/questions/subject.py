"""What a review is about: the loop, where it came from, what it must keep, and what is assumed."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from mptbridge import __version__
from mptbridge.model.problem import Problem
from mptbridge.questions.wording import list_limits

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
        return list(dict.fromkeys(self.problem.limit_names))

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
        return "This does not certify the sampled loop; --time discrete does." * (
            self.problem.conversion != "none"
        )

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
