"""The outcome of a verification."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from mptbridge.arrays import Floats, Mask
from mptbridge.checker.checker import Certificate
from mptbridge.checker.settling import Settling
from mptbridge.errors import InputError
from mptbridge.geometry import polytope_package
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import ROUNDING
from mptbridge.model.forms import ClosedLoop, Controller, System
from mptbridge.model.problem import Problem
from mptbridge.model.validation import real_array
from mptbridge.results.labels import Labels, Words
from mptbridge.simulation.accurate import Trajectory

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from mptbridge.results.pictures.scene import Scene


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """A certified invariant set, or the reason why there is none. Figures that do not apply are None.

    Every public field is a figure of `summary` and of the result file, which reads it back by its annotation.
    One that may be None may also be missing from an older file.
    """

    _problem: Problem = field(repr=False)
    _certificate: Certificate | None = field(repr=False)
    _format_version: int | None = field(default=None, repr=False)  # of the file that it was read from
    # Drawn with the set, in the user's coordinates: 'nominal', 'final' and 'initial'.
    _other_sets: Mapping[str, Polytopes] = field(default_factory=dict, repr=False)
    _settling: Settling | None = field(default=None, repr=False)
    _counterexample: Trajectory | None = field(default=None, repr=False)

    method: str
    stop: str  # 'finished', 'time limit', 'memory limit', 'numerical limit' or 'interrupted'
    reason: str = ""  # why nothing is certified, or why a discrete-time set is not called maximal
    maximal: bool = False
    volume: float = 0.0
    volume_error: float | None = None  # one standard error, where the volume is estimated by sampling
    domain_share: float = 0.0
    bounds_share: float | None = None  # the set's share of the user's bounds and safe set, if bounded
    undefined_share: float | None = None  # of those, by sampling: the share that lies in no region
    undefined_state: tuple[float, ...] | None = None  # one such state
    cutting_limits: list[str] | None = None  # the limits that exclude part of the partition
    limit_residue: float | None = None  # by which a saturated law passes a limit, taken as rounding
    guarantee: str | None = None  # this and the next four are as in `Verdict`
    margin: float | None = None
    residual: float | None = None
    overshoot: float | None = None
    crack: float | None = None
    alpha: float | None = None
    missing_share: float | None = None  # at most this share of the domain is safe and not in the set
    estimated_safe_share: float | None = None  # of the domain, by simulation
    estimated_coverage: float | None = None  # of those safe states, the share in the set
    nominal_share: float | None = None  # the volume, as a share of that of the set without uncertainty
    loss_reason: str | None = None  # why that share is small
    initial_safe: bool | None = None  # None also where it is undecided
    initial_share: float | None = (
        None  # of the initial states: 1 by proof, or else by sampling those in the set
    )
    initial_steps: int | None = None  # within which they are all in the set
    stopped_at_answer: bool | None = None  # whether the search ended because that question was answered
    final_volume: float | None = None  # of the set in which all states are from `settling_time` on
    final_lower: tuple[float, ...] | None = None  # its bounding box
    final_upper: tuple[float, ...] | None = None
    settling_time: float | None = None
    settling_steps: int | None = None
    settling_stop: str | None = None  # like `stop`, for that search; or why its proof was refused
    converges: bool | None = None  # None also where it is undecided
    convergence_error: float | None = (
        None  # how far from the equilibrium rounding in the data may leave a state
    )
    equilibria: tuple[float, ...] | None = None  # in the set: two, one after the other, or one that repels
    leaving_state: tuple[float, ...] | None = None
    leaving_step: int | None = None
    regions: int = 0
    dropped_regions: int = 0
    dropped_size: float | None = None  # the largest radius among the regions dropped as flat
    overruled_rows: list[str] | None = None  # that cut a region here, but not in MPT's evaluator
    cells: int = 0  # affine pieces of the barrier
    seconds: float = 0.0
    solver_failure: str | None = None
    file: str | None = None
    variable: str | None = None
    plant: str | None = None  # where the plant was taken from
    caveats: list[str] | None = None  # what was assumed, or left unused
    program_version: str | None = None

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
    def dynamics(self) -> str:
        """What the result is about, in words."""
        return self._problem.describe()

    @property
    def limits(self) -> list[str]:
        """The names of all the limits that the set keeps."""
        return list(dict.fromkeys(self._problem.limit_names))

    @property
    def uncertainty(self) -> list[str]:
        """A phrase for each uncertain quantity that the set withstands, and for a delay."""
        return self._problem.uncertainty_names

    @property
    def data_hash(self) -> str:
        """The SHA-256 of the system's numbers."""
        return self._problem.data_hash

    @property
    def note(self) -> str:
        """What the result is not about."""
        if self.time == "discrete":
            return (
                "--time continuous gives the barrier certificate for the loop converted to continuous time."
            )
        if self.conversion != "none":
            return "This does not certify the sampled loop; --time discrete does."
        return ""

    @property
    def polytopes(self) -> list[tuple[Floats, Floats]]:
        """The set is the union of `A x <= b` over these pairs."""
        pieces = self._certificate.pieces if self._certificate else ()
        return [(H[:, :-1].copy(), H[:, -1].copy()) for H in pieces]

    @property
    def final_polytopes(self) -> list[tuple[Floats, Floats]]:
        """The final set, like `polytopes`. Empty unless `verify` was asked to settle."""
        return [(H[:, :-1].copy(), H[:, -1].copy()) for H in self._other_sets.get("final", ())]

    @property
    def counterexample(self) -> Trajectory | None:
        """A run that leaves from one of the initial states. `simulate` can replay it."""
        return self._counterexample

    @property
    def region(self) -> Any:
        """The set as a `polytope.Region`."""
        package = polytope_package.package()
        return package.Region([package.Polytope(A, b) for A, b in self.polytopes])

    def contains(self, x: ArrayLike) -> Mask:
        """Whether each state lies in the set. States are along the last axis of `x`."""
        points, shape = self._points(x)
        if not self._certificate:
            return np.zeros(shape, dtype=bool)[()]
        frame = self._certificate.frame
        with np.errstate(invalid="ignore"):
            excess = self._certificate.scaled_pieces.locate(frame.points_in(points))[1]
        return (excess <= ROUNDING).reshape(shape)[()]

    def covers(
        self, polyhedron: Any = None, *, lower: ArrayLike | None = None, upper: ArrayLike | None = None
    ) -> bool:
        """Whether the set is proven to hold the whole polyhedron, or the box from `lower` to `upper`.

        The polyhedron is `(A, b)`, `[A b]` or a `polytope.Polytope`. It may be flat; an empty one gives False.
        """
        from mptbridge.results.containment import asked_set, covers

        asked = asked_set(self.system.states, polyhedron, lower, upper)
        return self._certificate is not None and covers(self._certificate, asked)

    def restricted(self) -> Controller | ClosedLoop:
        """The system with its regions cut down to the set, each with its law and cost."""
        from mptbridge.results.restriction import restrict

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
        frame, barriers = self._certificate.frame, self._certificate.barriers
        scaled = frame.points_in(points)
        with np.errstate(invalid="ignore"):
            if barriers:
                values = np.fmax.reduce([barrier(scaled) for barrier in barriers])
            else:
                values = -self._certificate.scaled_pieces.locate(scaled)[1]
        return np.asarray(values).reshape(shape)[()]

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
        from mptbridge.results.pictures.figure import View, show

        view = View(states=states, at=at, start=start, duration=duration, overview=overview)
        return show(self._scene(names, units), view, ax)

    def summary(self) -> dict[str, Any]:
        """The figures, as `--json` prints them."""
        derived = (
            "status",
            "certified",
            "time",
            "conversion",
            "dynamics",
            "note",
            "limits",
            "uncertainty",
            "data_hash",
        )
        pieces = len(self._certificate.pieces) if self._certificate else 0
        return {name: getattr(self, name) for name in (*derived, *FIGURES)} | {
            "pieces": pieces,
            "counterexample": run_summary(self._counterexample),
        }

    def __str__(self) -> str:
        from mptbridge.results.report import report

        return report(self.summary())

    @property
    def _passes(self) -> bool:
        """Whether the exit code is 0: a set is certified, and it holds any initial states."""
        asked = "initial" in self._other_sets or self.initial_share is not None
        return self.certified and (not asked or bool(self.initial_safe))

    def _repr_html_(self) -> str:
        from mptbridge.results.notebook import short_form

        return short_form(self.summary(), self._other_sets)

    def _repr_pretty_(self, printer: Any, _cycle: bool) -> None:
        printer.text(str(self))

    def _scene(self, names: Words = None, units: Words = None) -> "Scene":
        from mptbridge.results.pictures.scene import Scene

        n = self.system.states
        pieces = self._certificate.pieces if self._certificate else Polytopes.of([], n)
        labels = Labels.of(self._problem.given_system, names, units).extended(n)
        return Scene(self._problem, pieces, self._other_sets, self.summary(), self.h, labels)

    def _points(self, x: ArrayLike) -> tuple[Floats, tuple[int, ...]]:
        points, n = real_array("x", x), self.system.states
        if n == 1 and (points.ndim < 2 or points.shape[-1] != 1):
            points = points[..., None]
        if points.shape[-1:] != (n,):
            raise InputError(f"x has shape {points.shape}. Give one state of length {n}, or one a row.")
        return points.reshape(-1, n), points.shape[:-1]


def run_summary(run: Trajectory | None) -> dict[str, Any] | None:
    """The first `state`, the times `t`, the states `x`, and a row for each time of each uncertain quantity."""
    if run is None:
        return None
    arrays = {"state": run.x[0], "t": run.t, "x": run.x, **run.uncertainty}
    return {name: array.tolist() for name, array in arrays.items()}


FIGURES: dict[str, Any] = {
    entry.name: entry.type for entry in fields(Result) if not entry.name.startswith("_")
}
