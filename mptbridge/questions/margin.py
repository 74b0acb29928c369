"""How many times its uncertainty a loop can take."""

from dataclasses import dataclass, field, replace
from math import log2
from time import monotonic

from mptbridge import clock
from mptbridge.errors import InputError
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.problem import Problem
from mptbridge.questions.initial import InitialQuestion
from mptbridge.questions.invariance import Plan, blank_result, solve
from mptbridge.results.result import Result
from mptbridge.results.tolerance import Tolerance
from mptbridge.search.selection import EARLY_ENDS, stop_for

_PRECISION = 0.005  # the gap between the proven multiple and the next one tried, as a share
_RANGE = 4.0**-8, 4.0**8  # of the multiples that are tried
_CURVE_SECONDS = 20.0  # the sizes may take this long, or twice as long as the bisection did
_LEAST_SECONDS = 2.0  # for a trial: less may not be enough to start
_CURVE_PART = 0.25  # of the time limit
_CURVE = (
    0.0,
    1.0,
    0.5,
    0.75,
    0.25,
    0.9,
)  # of the largest multiple, in the order in which they are worth the time


def robustness_margin(
    problem: Problem, plan: Plan, *, initial: Polytopes | None, time_limit: float, start: float
) -> Tolerance:
    """The time limit and the answer's `seconds` count from `start`, a reading of `time.monotonic`."""
    if not problem.uncertainty:
        raise InputError(
            "There is no uncertainty to multiply. State one, as with --disturbance (disturbance= in Python)."
        )
    bisection = _Bisection(problem, plan, initial)
    try:
        bisection.run(start + time_limit * (1 - _CURVE_PART))
        bisection.measure(start + time_limit, max(_CURVE_SECONDS, 2 * (monotonic() - start)))
    except EARLY_ENDS as cause:
        bisection.stop = stop_for(cause)
    return bisection.outcome(monotonic() - start)


@dataclass(eq=False)
class _Bisection:
    problem: Problem
    plan: Plan
    initial: Polytopes | None
    proven: float | None = None
    result: Result | None = None  # at that multiple, or else the last that failed
    failed: float | None = None
    unsafe: float | None = None
    stop: str = "finished"
    sizes: dict[float, float] = field(default_factory=dict)

    def run(self, deadline: float) -> None:
        while (scale := self._next()) is not None:
            if monotonic() >= deadline:
                raise clock.OutOfTime
            # A trial that fails takes all its time, and about half of those that are left will.
            low, high = self.proven, self.failed
            left = log2((high / low - 1) / _PRECISION) if low and high else 10
            seconds = deadline - monotonic()
            result = self._trial(
                scale, monotonic() + max(seconds / (1 + left / 2), min(_LEAST_SECONDS, seconds / 2))
            )
            if result._passes:
                self.proven, self.result = scale, result
            elif result.stop == "interrupted":
                raise KeyboardInterrupt
            else:
                self.failed, self.result = scale, result if self.proven is None else self.result
                self.unsafe = scale if result.initial_safe is False else self.unsafe
                self.stop = result.stop if result.initial_safe is not False else "finished"

    def measure(self, deadline: float, most_seconds: float) -> None:
        """The size of the set that the usual search finds, at some multiples up to the largest."""
        deadline = min(deadline, monotonic() + most_seconds)
        for done, share in enumerate(_CURVE if self.proven else ()):
            scale, seconds = (
                share * (self.proven or 0),
                (deadline - monotonic()) / (len(_CURVE) - done) ** 0.5,
            )
            if seconds <= 0:
                return
            result = solve(self.problem.with_uncertainty_scaled(scale), self.plan, monotonic() + seconds)
            # A search that was cut short would show a dip that the loop does not have.
            beyond = max((size for other, size in self.sizes.items() if other > scale), default=0.0)
            if result.certified and (result.stop == "finished" or result.volume >= beyond):
                self.sizes[scale] = result.volume
            if result.stop == "interrupted":
                return

    def outcome(self, seconds: float) -> Tolerance:
        result, sizes = self.result or blank_result(self.problem, self.plan.method), dict(self.sizes)
        if self.proven is not None:
            sizes[self.proven] = max(result.volume, sizes.get(self.proven, 0))
        return Tolerance(
            largest_scale=self.proven,
            unproven_scale=self.failed,
            unsafe_scale=self.unsafe,
            result=result,
            sizes=tuple(sorted(sizes.items())),
            uncertainty=tuple(self.problem.uncertainty_names),
            stop=self.stop,
            seconds=seconds,
            _asks_initial=self.initial is not None,
        )

    def _next(self) -> float | None:
        """From 1 outwards until the answer changes, and then by halves. If 1 fails, 0 shows whether any can pass."""
        low, high = self.proven, self.failed
        if low is None:
            return 1.0 if high is None else 0.0 if high else None
        if high is None:
            return 4 * low if low < _RANGE[1] else None
        if not low:
            return high / 4 if high > _RANGE[0] else None
        # Four digits, so that the report gives the very multiple that was proven.
        return float(f"{(low * high) ** 0.5:.4g}") if high > low * (1 + _PRECISION) else None

    def _trial(self, scale: float, deadline: float) -> Result:
        problem = self.problem.with_uncertainty_scaled(scale)
        question = InitialQuestion(problem, self.initial) if self.initial else None
        if question and scale:
            question.refute()
            if question.counterexample:
                return replace(blank_result(problem, self.plan.method), initial_safe=False)
        return solve(problem, self.plan._replace(any_set=True), deadline, question)
