"""The robustness margin: how many times its uncertainty a loop can take."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from math import log2
from time import monotonic

from mptbridge import clock
from mptbridge.errors import InputError
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.problem import Problem
from mptbridge.questions.answer import timing
from mptbridge.questions.initial import InitialQuestion, InitialStates
from mptbridge.questions.invariance import Plan, find_invariant_set
from mptbridge.questions.invariant_set import InvariantSet
from mptbridge.questions.review import Review
from mptbridge.questions.subject import Domain, Subject
from mptbridge.search.strategy import EARLY_ENDS, stop_for

_PRECISION = 0.005  # the gap between the proven multiple and the next one tried, as a share
_RANGE = 4.0**-8, 4.0**8  # of the multiples that are tried
_CURVE_SECONDS = 20.0  # the sizes may take this long, or twice as long as the bisection did
_LEAST_SECONDS = 2.0  # for a trial: less may not be enough to start
_CURVE_PART = 0.25  # of the time limit
# Shares of the largest multiple, in the order in which they are worth the time.
_CURVE = 0.0, 1.0, 0.5, 0.75, 0.25, 0.9


@dataclass(frozen=True, eq=False, kw_only=True)
class Margin:
    """True if some multiple above 0 is proven. Multiples are of the uncertainty as it was stated."""

    _stated: Subject = field(repr=False)
    _review: Review = field(repr=False)  # the proof of `largest_scale`, or else the last failure

    largest_scale: float | None  # None if not even 0 is proven
    unproven_scale: float | None  # the least that was tried in vain
    unsafe_scale: float | None  # the least at which an initial state is shown to leave
    sizes: tuple[tuple[float, float], ...]  # multiples, each with the volume of a set certified for it
    uncertainty: tuple[str, ...]
    stop: str  # as in `Result`: what ended the bisection, or the trial of `unproven_scale`
    seconds: float

    def __bool__(self) -> bool:
        return bool(self.largest_scale)

    def __str__(self) -> str:
        return "\n  ".join(self._lines())

    def _verdict(self) -> str:
        goal = "all the initial states safe" if self._review.initial else "an invariant set"
        if self.largest_scale:
            less = " That is less than the uncertainty as stated." * (self.largest_scale < 1)
            return f"{self.largest_scale:.10g} times the uncertainty is proven to leave {goal}.{less}"
        even = "nor is the loop without it" if self.largest_scale is None else "though the loop without it is"
        return f"No multiple of the uncertainty is proven to leave {goal}, {even}."

    def _lines(self) -> Iterator[str]:
        review, problem = self._review, self._stated.problem
        yield self._verdict()
        yield f"This is about {problem.describe()}."
        if self.unsafe_scale is not None:
            yield f"At {self.unsafe_scale:.10g} times, an initial state leaves."
        if self.unproven_scale is None:
            yield "No larger multiple was tried." if self else "It ended before any multiple was decided."
        elif self.unproven_scale != self.unsafe_scale:
            yield f"At {self.unproven_scale:.10g} times nothing was proven, which does not show that it is unsafe."
        if self.largest_scale is None and self.unproven_scale == 0:
            yield from review.answer_lines()
            if not review.invariant.certificate:
                yield f"Without the uncertainty, {review.invariant.reason}."
        elif review.initial:
            yield from review.initial.question_lines(problem)
        if self.sizes:
            yield f"Certified volumes: {', '.join(f'{size:.4g} at {scale:.4g}' for scale, size in self.sizes)}."
        yield timing(self.seconds, self.stop, "held back by")
        yield from self._stated.lines()


def robustness_margin(
    problem: Problem, plan: Plan, *, initial: Polytopes | None, time_limit: float, start: float
) -> Margin:
    """The time limit and the answer's `seconds` count from `start`, a reading of `time.monotonic`."""
    if not problem.uncertainty:
        raise InputError(
            "There is no uncertainty to multiply. State one, as with --disturbance (disturbance= in Python)."
        )
    bisection = _Bisection(problem.holding(initial) if initial else problem, plan, initial)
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
    review: Review | None = None  # at that multiple, or else the last that failed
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
            trial = self._trial(
                scale, monotonic() + max(seconds / (1 + left / 2), min(_LEAST_SECONDS, seconds / 2))
            )
            if trial.passes:
                self.proven, self.review = scale, trial
            elif trial.invariant.stop == "interrupted":
                raise KeyboardInterrupt
            else:
                self.failed, self.review = scale, trial if self.proven is None else self.review
                leaves = bool(trial.initial and trial.initial.counterexample)
                self.unsafe, self.stop = (
                    (scale, "finished") if leaves else (self.unsafe, trial.invariant.stop)
                )

    def measure(self, deadline: float, most_seconds: float) -> None:
        """The size of the set that the usual search finds, at some multiples up to the largest."""
        deadline = min(deadline, monotonic() + most_seconds)
        for done, share in enumerate(_CURVE if self.proven else ()):
            scale = share * (self.proven or 0)
            if (seconds := (deadline - monotonic()) / (len(_CURVE) - done) ** 0.5) <= 0:
                return
            problem = self.problem.with_uncertainty_scaled(scale)
            found = find_invariant_set(problem, self.plan, monotonic() + seconds)[0]
            # A search that was cut short would show a dip that the loop does not have.
            beyond = max((size for other, size in self.sizes.items() if other > scale), default=0.0)
            if found.certificate and (found.stop == "finished" or found.volume >= beyond):
                self.sizes[scale] = found.volume
            if found.stop == "interrupted":
                return

    def outcome(self, seconds: float) -> Margin:
        review, sizes = self.review, dict(self.sizes)
        if review is None:
            initial = InitialStates(polytope=self.initial, initial_safe=None) if self.initial else None
            nothing = InvariantSet(method=self.plan.method, stop=self.stop, reason="no multiple was decided")
            review = Review(Subject.of(self.problem), nothing, initial=initial)
        if self.proven is not None:
            sizes[self.proven] = max(review.invariant.volume, sizes.get(self.proven, 0))
        return Margin(
            _stated=Subject.of(self.problem),
            _review=review,
            largest_scale=self.proven,
            unproven_scale=self.failed,
            unsafe_scale=self.unsafe,
            sizes=tuple(sorted(sizes.items())),
            uncertainty=tuple(self.problem.uncertainty_names),
            stop=self.stop,
            seconds=seconds,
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

    def _trial(self, scale: float, deadline: float) -> Review:
        problem, start = self.problem.with_uncertainty_scaled(scale), monotonic()
        question = InitialQuestion(problem, self.initial) if self.initial else None
        if question and scale:
            question.refute()
        if question and question.counterexample:
            found, domain = InvariantSet(method=self.plan.method, reason="no set was sought"), Domain()
        else:
            found, domain = find_invariant_set(problem, self.plan._replace(any_set=True), deadline, question)
        initial = question.answer(found.certificate) if question else None
        return Review(Subject.of(problem, monotonic() - start), found, domain, initial)
