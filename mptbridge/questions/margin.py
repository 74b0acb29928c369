"""The robustness margin: how many times its uncertainty a loop can take."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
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

    largest_scale: float | None = None  # None if not even 0 is proven
    unproven_scale: float | None = None  # the least that was tried in vain
    unsafe_scale: float | None = None  # the least at which an initial state is shown to leave
    sizes: tuple[tuple[float, float], ...] = ()  # multiples, each with the volume of a set certified for it
    uncertainty: tuple[str, ...]
    stop: str = "finished"  # as in `Result`: what ended the bisection, or the trial of `unproven_scale`
    seconds: float = 0.0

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
        if self:
            yield "Only that multiple itself is proven. A smaller one follows if each range holds 0."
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
    problem, deadline = (
        problem.holding(initial) if initial else problem,
        start + time_limit * (1 - _CURVE_PART),
    )
    nothing = InvariantSet(method=plan.method, reason="no multiple was decided")
    undecided = InitialStates(polytope=initial, initial_safe=None) if initial else None
    untried, sizes = Review(Subject.of(problem), nothing, initial=undecided), dict[float, float]()
    margin = Margin(_stated=untried.subject, _review=untried, uncertainty=tuple(problem.uncertainty_names))
    try:
        while (scale := _next_scale(margin)) is not None:
            trial = _trial(
                problem.with_uncertainty_scaled(scale), plan, initial, _trial_deadline(margin, deadline)
            )
            margin = _after(margin, scale, trial)
        if margin.largest_scale:
            deadline = min(start + time_limit, monotonic() + max(_CURVE_SECONDS, 2 * (monotonic() - start)))
            _measure(problem, plan, margin.largest_scale, deadline, sizes)
    except EARLY_ENDS as cause:
        margin = replace(margin, stop=stop_for(cause))
    review = margin._review
    if review is untried:
        review = replace(untried, invariant=replace(nothing, stop=margin.stop))
    if (proven := margin.largest_scale) is not None:
        sizes[proven] = max(review.invariant.volume, sizes.get(proven, 0))
    return replace(margin, _review=review, sizes=tuple(sorted(sizes.items())), seconds=monotonic() - start)


def _next_scale(margin: Margin) -> float | None:
    """From 1 outwards until the answer changes, and then by halves. If 1 fails, 0 shows whether any can pass."""
    low, high = margin.largest_scale, margin.unproven_scale
    if low is None:
        return 1.0 if high is None else 0.0 if high else None
    if high is None:
        return 4 * low if low < _RANGE[1] else None
    if not low:
        return high / 4 if high > _RANGE[0] else None
    # Four digits, so that the report gives the very multiple that was proven.
    return float(f"{(low * high) ** 0.5:.4g}") if high > low * (1 + _PRECISION) else None


def _trial_deadline(margin: Margin, deadline: float) -> float:
    """A trial that fails takes all its time, and about half of those that are left will."""
    if (seconds := deadline - monotonic()) <= 0:
        raise clock.OutOfTime
    low, high = margin.largest_scale, margin.unproven_scale
    left = log2((high / low - 1) / _PRECISION) if low and high else 10
    return monotonic() + max(seconds / (1 + left / 2), min(_LEAST_SECONDS, seconds / 2))


def _trial(problem: Problem, plan: Plan, initial: Polytopes | None, deadline: float) -> Review:
    start, question = monotonic(), InitialQuestion(problem, initial) if initial else None
    if question and problem.uncertainty_scale:
        question.refute()
    if question and question.counterexample:
        found, domain = InvariantSet(method=plan.method, reason="no set was sought"), Domain()
    else:
        found, domain = find_invariant_set(problem, plan._replace(any_set=True), deadline, question)
    answer = question.answer(found.certificate) if question else None
    return Review(Subject.of(problem, monotonic() - start), found, domain, answer)


def _after(margin: Margin, scale: float, trial: Review) -> Margin:
    """The margin once this multiple has been tried."""
    if trial.passes:
        return replace(margin, largest_scale=scale, _review=trial)
    if trial.invariant.stop == "interrupted":
        raise KeyboardInterrupt
    kept = trial if margin.largest_scale is None else margin._review
    if trial.initial and trial.initial.counterexample:
        return replace(margin, _review=kept, unproven_scale=scale, unsafe_scale=scale, stop="finished")
    return replace(margin, _review=kept, unproven_scale=scale, stop=trial.invariant.stop)


def _measure(
    problem: Problem, plan: Plan, largest: float, deadline: float, sizes: dict[float, float]
) -> None:
    """Add to `sizes` the volume of the set that the usual search finds, at some multiples up to the `largest`."""
    for done, share in enumerate(_CURVE):
        scale, seconds = share * largest, (deadline - monotonic()) / (len(_CURVE) - done) ** 0.5
        if seconds <= 0:
            return
        found = find_invariant_set(problem.with_uncertainty_scaled(scale), plan, monotonic() + seconds)[0]
        # A search that was cut short would show a dip that the loop does not have.
        beyond = max((size for other, size in sizes.items() if other > scale), default=0.0)
        if found.certificate and (found.stop == "finished" or found.volume >= beyond):
            sizes[scale] = found.volume
        if found.stop == "interrupted":
            return
