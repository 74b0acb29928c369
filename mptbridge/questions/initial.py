"""Are all the initial states safe? A counterexample says no, and the checker yes."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from mptbridge.arrays import Floats, Mask
from mptbridge.checker.checker import Certificate, Checker
from mptbridge.checker.claims import prove_initial_claim
from mptbridge.checker.initial import prove_arrival, prove_inside
from mptbridge.checker.verdict import Refuted
from mptbridge.clock import OutOfWork, tick, work_limit
from mptbridge.errors import InputError, counted
from mptbridge.geometry.batch_lp import drop_redundant, inscribed_balls, maximise
from mptbridge.geometry.difference import TooIntricate, subtract
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import FLAT, GAP
from mptbridge.model.limits import name_rows
from mptbridge.model.partition import Partition
from mptbridge.model.problem import Problem
from mptbridge.model.validation import RangeList, as_polytopes, count_entries, read_ranges
from mptbridge.questions.answer import Stored, leaving_line, list_limits, percent, polytope_variables, spans
from mptbridge.questions.counterexamples import Runs
from mptbridge.questions.extent import FAR, corners_of, states_of, tidy, vertices_of
from mptbridge.search.exploration import Exploration, Sample
from mptbridge.simulation.accurate import Trajectory
from mptbridge.simulation.confirmation import confirm
from mptbridge.simulation.realisation import uncertain_sizes

_RANGES = "--initial (initial= in Python)"
_SAMPLES = 4000
_MOST_STEPS = 2000  # that the states may take to reach the set
_NEARLY_ALL = 0.99  # of the initial states that seem safe: where some are not, a set that holds these will do
_FEW_ROWS, _MANY_ROWS = 1e5, 1e6  # for splitting the states by regions, before and after the search
_MOST_SPLITS = 30  # steps, for the same
_MOST_NAMED = 8  # oblique rows of the initial set that a report writes out


@dataclass(frozen=True, eq=False, kw_only=True)
class InitialStates:
    """Whether no trajectory from the `polytope` ever leaves the domain or breaks a limit."""

    polytope: Polytopes = field(repr=False)
    counterexample: Trajectory | None = field(default=None, repr=False)
    doubt: str = field(default="", repr=False)  # why a stored "not safe" no longer stands

    initial_safe: bool | None  # None where it is undecided
    initial_share: float | None = None  # 1 by proof, or else by sampling the share that lies in the set
    initial_steps: int | None = None  # within which they are all in the set

    def prove(self, checker: Checker, certificate: Certificate) -> None:
        """Raises `Refuted` if they are called safe, and that does not follow."""
        if self.initial_safe:
            prove_initial_claim(checker, certificate, self.polytope, self.initial_steps or 0)

    def confirmed(self, problem: Problem) -> "InitialStates":
        """They become undecided if they are called unsafe, and no run of theirs is confirmed to leave."""
        if self.initial_safe or (self.initial_safe is None and not self.counterexample):
            return self
        if (
            self.polytope
            and self.counterexample
            and (run := confirm(problem, self.counterexample, self.polytope))
        ):
            return replace(self, initial_safe=False, counterexample=run)
        doubt = "The stored counterexample cannot be confirmed, so it shows nothing. Verify the system again."
        return replace(self, initial_safe=None, counterexample=None, doubt=doubt)

    def question_lines(self, problem: Problem) -> Iterator[str]:
        """What was asked."""
        if not self.polytope:
            return
        H, past = self.polytope.H, _past_inputs(problem)
        names = np.array(name_rows(H, len(past), ""))
        on_past = (names != "") & H[:, :-1][:, past].any(axis=1)
        oblique = H[(names == "") & H[:, :-1].any(axis=1)]
        phrases = [list_limits(names[(names != "") & ~on_past].tolist()), *map(_inequality, oblique)]
        if len(oblique) > _MOST_NAMED:
            box = spans(*corners_of(self.polytope, problem.frame))
            phrases = [f"a polytope of {len(H)} rows that spans {box}"]
        yield f"Initial states: {', '.join(filter(None, phrases))}."
        if past.any():
            states = ", ".join(f"x{k + 1}" for k in np.flatnonzero(past))
            values = list_limits(names[on_past].tolist()) or "as in that polytope"
            yield f"Past inputs ({states}) at the start: {values}."

    def lines(self, problem: Problem) -> Iterator[str]:
        yield from self.question_lines(problem)
        if self.initial_safe:
            how = "the set holds them"
            if self.initial_steps:
                how = f"each keeps the limits and is in the set within {counted(self.initial_steps, 'step')}"
            yield f"All the initial states are safe for {problem.describe()}: {how}."
            return
        if self.counterexample:
            yield leaving_line(problem, self.counterexample, "leaves the domain or breaks a limit")
        elif self.initial_safe is None:
            yield self.doubt or "No initial state was shown to leave, which proves nothing."
        if self.initial_share is not None:
            yield f"About {percent(self.initial_share)} of the initial states lie in the certified set, by sampling."

    def variables(self) -> dict[str, Any]:
        """The counterexample is in `info`, with the figures."""
        return polytope_variables("initial_", self.polytope)

    @staticmethod
    def read(stored: Stored, problem: Problem) -> "InitialStates | None":
        if not stored.has("initial_H") and not stored.claims(InitialStates):
            return None
        n, run = problem.system.states, None
        if stored.has(name := "info.counterexample"):
            t = stored.table(f"{name}.t", 1)[:, 0]
            sizes = {"x": n, **uncertain_sizes(problem)}
            arrays = {key: stored.array(f"{name}.{key}", (len(t), size)) for key, size in sizes.items()}
            run = Trajectory(t, arrays.pop("x"), "leaves", arrays)
        polytope = stored.polytopes("initial_", n)
        return InitialStates(polytope=polytope, counterexample=run, **stored.figures(InitialStates))


def _past_inputs(problem: Problem) -> Mask:
    """The states that hold a previous input, or one that waits out a delay."""
    loop = problem.loop
    is_past = [name == "u.previous" or name.endswith(".waiting") for name in loop.state_names]
    past = np.repeat(is_past, [loop.plant.states, *(block.size for block in loop.blocks)])
    first = problem.given_system.loop.previous_input  # it may be in a block of another name
    if first is not None:
        past[first : first + loop.inputs] = True
    return past


def _inequality(row: Floats) -> str:
    terms = " + ".join(f"{row[k]:.9g} x{k + 1}" for k in np.flatnonzero(row[:-1]))
    return f"{terms.replace('+ -', '- ')} <= {row[-1] + 0:.9g}"


def read_initial(problem: Problem, ranges: RangeList | None, polyhedron: Any) -> Polytopes | None:
    """One polytope: the states within both. Waiting inputs that are not given are as near 0 as they can be."""
    if ranges is None and polyhedron is None:
        return None
    n, whole, rows = problem.given_system.states, problem.system.states, []
    if ranges is not None:
        count = whole if count_entries(_RANGES, ranges) == whole else n
        rows.append(Polytopes.boxes(*read_ranges(_RANGES, ranges, count, "state").T).H)
    if polyhedron is not None:
        rows.append(as_polytopes([polyhedron], "The initial set").H)
        if (count := rows[-1].shape[1] - 1) not in (n, whole):
            raise InputError(
                f"The initial set has {counted(count, 'state')}, and the system {n}. Make them agree."
            )
    if delay := problem.delay:
        given = any(H.shape[1] > whole for H in rows)
        rows = [H if H.shape[1] > whole else delay.widen(H) for H in rows]
        waiting = np.tile(np.clip(0, *delay.ends.T), delay.steps)
        rows += [np.pad(Polytopes.boxes(waiting, waiting).H, [(0, 0), (n, 0)])] * (not given)
    H = np.concatenate(rows)
    initial = Polytopes.of([np.r_[H[H[:, -1] < np.inf], np.eye(whole + 1)[-1:]]], whole)
    lower, upper = map(problem.frame.points_in, corners_of(initial, problem.frame))
    if not (lower <= upper).all():
        raise InputError(
            "There are no initial states: their set is empty, or far beyond the domain. Correct it."
        )
    if (endless := np.maximum(-lower, upper) > FAR).any():
        raise InputError(
            f"The initial states are unbounded in state {endless.argmax() + 1}, or reach a million times as far "
            "as the domain. Give it a range of the domain's size."
        )
    return Polytopes.of([initial.H[:-1]], whole)


@dataclass(eq=False)
class InitialQuestion:
    """It is answered once it has a `counterexample`, or the `steps` within which all states are in the set."""

    problem: Problem
    polytope: Polytopes
    counterexample: Trajectory | None = None
    steps: int | None = None
    _refuting: bool = field(default=False, repr=False)

    @property
    def safe(self) -> bool | None:
        return False if self.counterexample else True if self.steps is not None else None

    def refute(self) -> None:
        """Look for a counterexample, once: at the vertices, at random, and in each region."""
        if not self._refuting:
            self._refuting = True
            self._try(self._vertices)
            self._try(self._uniform)
            self._try_by_regions(_FEW_ROWS)

    def refute_outside(self, certificate: Certificate | None, *, thorough: bool) -> None:
        """Look again among the states that the set does not hold, also with uncertainty that varies."""
        if self.safe is None and certificate and not thorough:
            with suppress(TooIntricate, OutOfWork), work_limit(1.0):
                self._try(self._missed_by(certificate))
        for states in (self._vertices, self._uniform[:500]):
            if self.safe is None:
                outside, count = states[~_held(certificate, states)], 20 if thorough else 3
                self.counterexample = self._runs.leaving_in_worst_case(outside, count, self.polytope)
        if thorough:
            self._try_by_regions(_MANY_ROWS)

    def consider(self, run: Trajectory) -> None:
        """Any run that is known to leave is a counterexample, if it starts at an initial state."""
        if not self.counterexample and (confirmed := confirm(self.problem, run, self.polytope)):
            self.counterexample, self.steps = confirmed, None

    def is_answered_by(self, checker: Checker, certificate: Certificate, work: float = 0.2) -> bool:
        """Whether a search may stop at this certified set. Following the states into it may take so much `work`."""
        if self.counterexample:
            seem_safe = self._uniform[self._runs.loops.run(self.problem.frame.points_in(self._uniform)).stays]
            return bool(_held(certificate, seem_safe).sum() >= _NEARLY_ALL * len(seem_safe))
        held = _held(certificate, np.r_[self._vertices, self._uniform])
        if held.all():
            with suppress(Refuted), work_limit(None):
                prove_inside(checker, certificate, self.polytope)
                self.steps = 0
        if self.steps is None and (held.mean() > 0.5 or work > 1):
            with suppress(Refuted, OutOfWork), work_limit(work):
                self.steps = prove_arrival(checker.reference, certificate, self.polytope, _MOST_STEPS)
        return self.steps is not None

    def answer(self, certificate: Certificate | None) -> InitialStates:
        states = self._uniform if len(self._uniform) else self._vertices
        share = 1.0 if self.safe else min(float(_held(certificate, states).mean()), 1 - 1 / _SAMPLES)
        return InitialStates(
            polytope=self.polytope,
            counterexample=self.counterexample,
            initial_safe=self.safe,
            initial_share=share,
            initial_steps=self.steps,
        )

    def aim(self, exploration: Exploration) -> Exploration | None:
        """The same, but with only such samples as a set that holds the initial states must hold too."""
        corners = exploration.partition.frame.points_in(self._vertices)
        starts = np.r_[corners, corners + 0.01 * (corners - corners.mean(axis=0))]
        starts = np.r_[starts, exploration.partition.frame.points_in(self._uniform[: len(starts) + 20])]
        paths = exploration.simulator.paths(starts[exploration.loops.run(starts).stays], 30)
        # The starts count for as much as all that follows them.
        states = np.r_[paths[:, 0].repeat(30, axis=0), paths.reshape(-1, starts.shape[1])]
        if not len(states := states[np.isfinite(states).all(axis=1)]):
            return None
        states = states[np.random.default_rng(0).integers(len(states), size=_SAMPLES)]
        pilot = Sample(states, exploration.loops.run(states), exploration.pilot.weight / 2)
        parts = {entry.name: getattr(exploration, entry.name) for entry in fields(exploration)}
        return replace(_Aimed(**parts), pilot=pilot, inner=pilot.safe)

    def _try(self, states: Floats) -> None:
        if self.safe is None and len(states):
            self.counterexample = self._runs.leaving(states, self.polytope)

    def _try_by_regions(self, most_rows: float) -> None:
        if self.safe is None:
            frame, partition = self.problem.frame, self._runs.quick.partition
            points = [np.zeros((0, partition.states)), *_by_itinerary(self._scaled, partition, most_rows)]
            self._try(tidy(frame.points_out(np.concatenate(points)), frame, frame))

    def _missed_by(self, certificate: Certificate) -> Floats:
        """A state in each part of the polytope that the set does not hold, however small the part is."""
        frame, pieces = self.problem.frame, np.arange(len(certificate.pieces))
        held = frame.every_row_in(certificate.pieces)
        parts = subtract(self._scaled, held, (np.zeros_like(pieces), pieces))[0]
        return tidy(frame.points_out(inscribed_balls(parts)[0]), frame, frame)

    @cached_property
    def _scaled(self) -> Polytopes:
        """A little thicker, so that a flat polytope too has an interior to split."""
        return self.problem.frame.every_row_in(self.polytope).inflate(5 * FLAT)

    @cached_property
    def _runs(self) -> Runs:
        return Runs(self.problem)

    @cached_property
    def _vertices(self) -> Floats:
        return vertices_of(self.polytope, self.problem.frame, min(_SAMPLES, 30 * 2**self.polytope.dimension))

    @cached_property
    def _uniform(self) -> Floats:
        return states_of(self.polytope, self.problem.frame, _SAMPLES)


class _Aimed(Exploration):
    """Every sample is the pilot."""

    def draw(self, count: int, seed: int) -> Floats:
        return self.pilot.states

    def sample(self, count: int, seed: int) -> Sample:
        return self.pilot


def _by_itinerary(parts: Polytopes, partition: Partition, most_rows: float) -> Iterator[Floats]:
    """For k = 0, 1, ...: the middle and some extremes of each part `{z : z(j) lies in region i_j for j <= k}`.

    On such a part z(k) = M z + m in the nominal sampled loop, so no region that it reaches is too small to be
    tried. A flow has only k = 0. All is in scaled coordinates.
    """
    n, regions = partition.states, partition.regions
    M, m = np.eye(n)[None], np.zeros((1, n))
    for _ in range(_MOST_SPLITS if partition.sampled else 1):
        tick()
        part, region = np.divmod(np.arange(len(parts) * len(regions)), len(regions))
        parts = parts.take(part).intersect(regions.take(region).preimage(M[part], m[part]).normalise())
        middles, radii = inscribed_balls(parts, floor=FLAT)
        if not (solid := radii > FLAT).any():
            return
        parts, middles = drop_redundant(parts.take(solid)), middles[solid]
        part, region = part[solid], region[solid]
        M, m = partition.A[region] @ M[part], partition.at(m[part], region)
        each = np.arange(len(parts)).repeat(2 * n)
        extremes = maximise(parts, np.concatenate([M, -M], axis=1).reshape(-1, n), each).point
        # A little way in, where rounding does not decide which law acts.
        yield np.r_[middles, extremes + 1e-6 * (middles[each] - extremes)]
        if (most_rows := most_rows - len(parts) * len(regions.H) - len(parts.H) * len(regions)) < 0:
            return


def _held(certificate: Certificate | None, states: Floats) -> Mask:
    if not certificate:
        return np.zeros(len(states), dtype=bool)
    return np.asarray(certificate.scaled_pieces.locate(certificate.frame.points_in(states))[1] <= GAP)
