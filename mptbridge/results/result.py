"""What the public calls return. Each holds answers, and gives their figures under the released names."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from mptbridge.arrays import Floats, Mask
from mptbridge.checker.bounds import boxed, meeting_pairs
from mptbridge.checker.checker import Certificate
from mptbridge.checker.claims import covers
from mptbridge.checker.verdict import Verdict
from mptbridge.errors import InputError
from mptbridge.geometry import polytope_package
from mptbridge.geometry.batch_lp import has_interior, redundant_rows
from mptbridge.geometry.polytopes import Intersections, Polytopes
from mptbridge.geometry.tolerances import ROUNDING
from mptbridge.model.forms import Origin, System
from mptbridge.model.parts import Costs, Law
from mptbridge.model.problem import Problem
from mptbridge.model.uncertainty import Uncertainty
from mptbridge.model.validation import as_polytopes, read_corner, real_array
from mptbridge.questions.answer import Answer, figure_types
from mptbridge.questions.initial import InitialStates
from mptbridge.questions.invariant_set import InvariantSet
from mptbridge.questions.margin import Margin
from mptbridge.questions.own_set import GivenSet
from mptbridge.questions.review import Review
from mptbridge.questions.settling import FinalSet
from mptbridge.questions.subject import FACTS, Domain, Subject
from mptbridge.results.report import report, short_form
from mptbridge.results.scene import Labels, Scene, Words
from mptbridge.simulation.accurate import Trajectory

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ANSWERS: dict[str, type[Answer]] = {
    "invariant": InvariantSet,
    "initial": InitialStates,
    "final": FinalSet,
    "domain": Domain,
    "subject": Subject,
}
# Each figure, with the field of a `Review` that has it.
FIGURES = {name: owner for owner, kind in _ANSWERS.items() for name in figure_types(kind)}
FIGURES |= dict.fromkeys(FACTS, "subject")


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A certified invariant set, or the reason why there is none.

    Each figure of `summary`, such as `volume` or `initial_safe`, is an attribute. One that does not apply is None.
    """

    _review: Review

    if TYPE_CHECKING:  # The `FIGURES` become properties below. These lines only give them their types.
        method = stop = reason = dynamics = note = data_hash = cast(str, ...)
        solver_failure = loss_reason = guarantee = settling_stop = cast(str | None, ...)
        file = variable = plant = program_version = cast(str | None, ...)
        limits = uncertainty = assumptions = working_range = cast(list[str], ...)
        caveats = overruled_rows = cutting_limits = cast(list[str] | None, ...)
        maximal = cast(bool, ...)
        stopped_at_answer = initial_safe = converges = cast(bool | None, ...)
        cells = regions = dropped_regions = cast(int, ...)
        leaving_step = initial_steps = settling_steps = cast(int | None, ...)
        volume = domain_share = seconds = cast(float, ...)
        volume_error = bounds_share = missing_share = nominal_share = initial_share = cast(float | None, ...)
        margin = residual = overshoot = crack = alpha = limit_residue = dropped_size = cast(float | None, ...)
        estimated_safe_share = estimated_coverage = undefined_share = cast(float | None, ...)
        final_volume = settling_time = convergence_error = cast(float | None, ...)
        leaving_state = undefined_state = cast(tuple[float, ...] | None, ...)
        final_lower = final_upper = equilibria = cast(tuple[float, ...] | None, ...)

    @property
    def certified(self) -> bool:
        return self._certificate is not None

    @property
    def status(self) -> str:
        return "certified" if self.certified else "not certified"

    @property
    def system(self) -> System:
        return self._problem.system

    @property
    def time(self) -> str:
        return self._problem.time

    @property
    def conversion(self) -> str:
        """How a sampled system became a continuous-time one: 'zoh', 'euler' or 'none'."""
        return self._problem.conversion

    @property
    def polytopes(self) -> list[tuple[Floats, Floats]]:
        """The set is the union of `A x <= b` over these pairs."""
        return _pairs(self._review.pieces)

    @property
    def final_polytopes(self) -> list[tuple[Floats, Floats]]:
        """The final set, like `polytopes`. Empty unless `verify` was asked to settle."""
        return _pairs(self._review.final.final_set) if self._review.final else []

    @property
    def counterexample(self) -> Trajectory | None:
        """A run that leaves from one of the initial states. `simulate` can replay it."""
        return self._review.initial.counterexample if self._review.initial else None

    @property
    def region(self) -> Any:
        """The set as a `polytope.Region`."""
        package = polytope_package.package()
        return package.Region([package.Polytope(A, b) for A, b in self.polytopes])

    def contains(self, x: ArrayLike) -> Mask:
        """Whether each state lies in the set. States are along the last axis of `x`."""
        points, shape = self._points(x)
        return self._review.invariant.contains(points).reshape(shape)[()]

    def covers(
        self, polyhedron: Any = None, *, lower: ArrayLike | None = None, upper: ArrayLike | None = None
    ) -> bool:
        """Whether the set is proven to hold the whole polyhedron, or the box from `lower` to `upper`.

        The polyhedron is `(A, b)`, `[A b]` or a `polytope.Polytope`. It may be flat; an empty one gives False.
        """
        asked = _asked_set(self.system.states, polyhedron, lower, upper)
        return self._certificate is not None and covers(self._certificate, asked)

    def restricted(self) -> System:
        """The system with its regions cut down to the set, each with its law and cost."""
        if not self._certificate:
            raise InputError("No set was certified to restrict the system to. Test `result.certified` first.")
        return restrict(self._problem, self._certificate)

    def h(self, x: ArrayLike) -> Floats:
        """The barrier: positive inside the set, negative outside, and NaN beyond a mesh on which it is defined.

        A discrete-time set has no barrier. For it, this is the depth in the best piece, in scaled coordinates.
        """
        points, shape = self._points(x)
        if not self._certificate:
            raise InputError("No set was certified, so there is no barrier. Test `result.certified` first.")
        if not (barriers := self._certificate.barriers):
            return self._review.invariant.depth(points).reshape(shape)[()]
        scaled = self._certificate.frame.points_in(points)
        with np.errstate(invalid="ignore"):
            return np.asarray(np.fmax.reduce([barrier(scaled) for barrier in barriers])).reshape(shape)[()]

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        states: Sequence[int] | None = None,
        at: ArrayLike | None = None,
        start: ArrayLike | None = None,
        duration: float | None = None,
        overview: bool = False,
        names: Words = None,
        units: Words = None,
    ) -> "Figure":
        """Draw the set, the regions and the dynamics in `ax`, or in a new pyplot figure.

        Args:
            states: the two states on the axes, counted from 0.
            at: the values of the other states, or a whole state. The default slice passes through the set.
            start: draw the trajectory from this state, and in a new figure also its signals and h over time.
            duration: of that trajectory, as for `simulate`.
            overview: draw all pairs of states, in slices through one state.
            names, units: a text for each state, and then optionally for each input.
        """
        from mptbridge.results.figure import View, show

        view = View(states=states, at=at, start=start, duration=duration, overview=overview)
        return show(self._scene(names, units), view, ax)

    def summary(self) -> dict[str, Any]:
        """The figures, as `--json` prints them."""
        return {
            **{name: getattr(self, name) for name in ("status", "certified", "time", "conversion", *FIGURES)},
            "pieces": len(self._review.pieces),
            "initial_set": initial.polytope.H.tolist() or None if (initial := self._review.initial) else None,
            "counterexample": run_summary(self.counterexample),
        }

    def __str__(self) -> str:
        return report(self._review)

    def __repr__(self) -> str:
        figures = (f"{name}={value!r}" for name in FIGURES if (value := getattr(self, name)) is not None)
        return f"Result({', '.join(figures)})"

    def _repr_html_(self) -> str:
        return short_form(self._review)

    def _repr_pretty_(self, printer: Any, _cycle: bool) -> None:
        printer.text(str(self))

    @property
    def _problem(self) -> Problem:
        return self._review.problem

    @property
    def _certificate(self) -> Certificate | None:
        return self._review.invariant.certificate

    @property
    def _passes(self) -> bool:
        return self._review.passes

    def _scene(self, names: Words = None, units: Words = None) -> Scene:

        labels = Labels.of(self._problem.given_system, names, units).extended(self.system.states)
        return Scene(self._review, self.h, labels)

    def _points(self, x: ArrayLike) -> tuple[Floats, tuple[int, ...]]:
        points, n = real_array("x", x), self.system.states
        if n == 1 and (points.ndim < 2 or points.shape[-1] != 1):
            points = points[..., None]
        if points.shape[-1:] != (n,):
            raise InputError(f"x has shape {points.shape}. Give one state of length {n}, or one a row.")
        return points.reshape(-1, n), points.shape[:-1]


def _figure(name: str, result: Result) -> Any:
    answer = getattr(result._review, FIGURES[name])
    return None if answer is None else getattr(answer, name)


for _name in FIGURES:
    setattr(Result, _name, property(partial(_figure, _name), doc=f"The figure {_name!r} of `summary`."))


class Tolerance(Margin):
    """True if some multiple above 0 is proven. Multiples are of the `uncertainty` as it was stated."""

    @cached_property
    def result(self) -> Result:
        """The proof of `largest_scale`, or else the failure at 0."""
        return Result(self._review)

    def summary(self) -> dict[str, Any]:
        """The figures, as `--json` prints them. Those of the result stand apart, since they are for one multiple."""
        lists = {"sizes": [list(pair) for pair in self.sizes], "uncertainty": list(self.uncertainty)}
        figures = {name: getattr(self, name) for name in figure_types(Margin)}
        return figures | lists | {"result": self.result.summary()}

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the volume of the certified set against the multiple, in `ax` or in a new pyplot figure."""
        from mptbridge.results.figure import show_margin

        return show_margin(self, ax)

    def _repr_pretty_(self, printer: Any, _cycle: bool) -> None:
        printer.text(str(self))


@dataclass(frozen=True)
class SetVerdict(Verdict):
    """`invariant` is True with a `result` that holds the proof, False with a `counterexample`, or else None."""

    invariant: bool | None = None
    counterexample: Trajectory | None = field(default=None, repr=False)
    result: Result | None = field(default=None, repr=False)

    @staticmethod
    def _of(given: GivenSet) -> "SetVerdict":
        result, run = Result(given.review) if given.review else None, given.counterexample
        return SetVerdict(**vars(given.verdict), invariant=given.invariant, counterexample=run, result=result)


def run_summary(run: Trajectory | None) -> dict[str, Any] | None:
    """The first `state`, the times `t`, the states `x`, and a row for each time of each uncertain quantity."""
    if run is None:
        return None
    arrays = {"state": run.x[0], "t": run.t, "x": run.x, **run.uncertainty}
    return {name: array.tolist() for name, array in arrays.items()}


def _pairs(polytopes: Polytopes) -> list[tuple[Floats, Floats]]:
    return [(H[:, :-1].copy(), H[:, -1].copy()) for H in polytopes]


def _asked_set(n: int, polyhedron: Any, lower: ArrayLike | None, upper: ArrayLike | None) -> Polytopes:
    """One member: the states in the polyhedron and between the corners, whichever of those are given."""
    if polyhedron is None and (lower is None or upper is None):
        raise InputError("There is no set to test. Give a polyhedron, or both lower= and upper=.")
    low, high = read_corner("lower", lower, n, -np.inf), read_corner("upper", upper, n, np.inf)
    if (low > high).any():
        raise InputError(f"lower is above upper in state {np.argmax(low > high) + 1}. Correct the bounds.")
    if polyhedron is None:
        return Polytopes.boxes(low, high)
    given = as_polytopes([polyhedron], "The polyhedron")
    if given.dimension != n:
        raise InputError(
            f"The polyhedron has {given.dimension} states, and the system {n}. Give (A, b) or [A b] of A x <= b, "
            "or a box as lower= and upper=."
        )
    return given.intersect(Polytopes.boxes(low, high))


def require_restrictable(problem: Problem) -> None:
    """Raise `InputError` if no set of this problem can give a restricted controller."""
    if problem.conversion != "none":
        raise InputError(
            "The set is certified in continuous time, and the sampled controller may leave it. "
            "Verify with --time discrete (time='discrete' in Python) before restricting the controller."
        )
    if problem.uncertainty.noise is not None:
        raise InputError(
            "With noise, the controller sees states outside the set, and must be defined there. "
            "Use the whole controller, and start it within the set."
        )


def restrict(problem: Problem, certificate: Certificate) -> System:
    """One region for each region and piece whose intersection has an interior, with that region's law and cost.

    Every region that held a state of the set still holds it, so the least cost picks the same law as before.
    """
    require_restrictable(problem)
    loop, closing = problem.system.loop, problem.system.closing
    law = closing.law
    regions, pieces = certificate.frame.polytopes_in(law.regions), certificate.scaled_pieces
    region, piece = meeting_pairs(boxed(regions), boxed(pieces))
    solid = has_interior(Intersections(((regions, region), (pieces, piece))))
    region, piece = region[solid], piece[solid]
    needed = ~redundant_rows(regions.take(region).intersect(pieces.take(piece)), ROUNDING)

    within = law.regions.take(region).intersect(certificate.pieces.take(piece)).keep_rows(needed)
    part = replace(
        loop,
        law=Law(within, law.moves[region], law.costs and Costs(*(array[region] for array in law.costs))),
        reads=loop.state_names,
        limits=() if problem.ignore_limits else tuple(limits.take(region) for limits in loop.limits),
        uncertainty=Uncertainty() if problem.ignore_uncertainty else loop.uncertainty,
    )
    delay = [f"The plant includes a {problem.delay.describe()}."] if problem.delay else []
    return System.of(part, Origin(caveats=(*problem.caveats, *delay)))
