"""Evidence that the states of a set do not all tend to one equilibrium."""

from collections.abc import Callable, Iterator

import numpy as np

from mptbridge.arrays import Floats, Mask, apply, lengths
from mptbridge.geometry.batch_lp import maximise
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.problem import Problem
from mptbridge.questions.counterexamples import Runs
from mptbridge.simulation.realisation import Piece, Realisation

# In the user's units, or of the domain's half-width. Nearer equilibria may be one, computed twice.
_APART = 1e-6
_AT_REST = 1e-11  # of a law's largest rate


def is_kept_moving(problem: Problem) -> bool:
    """If two values of the disturbance give different next states, one of them is always far from any given point."""
    spans = [np.ptp(points, axis=2).any(axis=(1, 2)) for points in problem.inclusion.summands]
    return problem.time == "discrete" and bool(np.any(spans, axis=0).all())  # in every region


def two_equilibria(runs: Runs, in_set: Callable[[Floats], Mask]) -> Floats | None:
    """(2, n): states of the set that agree in the constant states, and at each of which the loop can rest."""
    partition, frame, areas = runs.loops.nominal.partition, runs.frame, runs.problem.closed_loop
    anchors = runs.loops.nominal.equilibria.points
    anchors = anchors[np.argsort(~in_set(frame.points_out(anchors)), kind="stable")]
    anchors = (
        anchors[: 10 if partition.constant.any() else 1] if len(anchors) else np.zeros((1, partition.states))
    )
    for anchor in anchors:
        found = np.zeros((0, partition.states))
        for loop in _realisations(runs, frame.points_out(anchor)):
            pieces = [loop.piece(k) for k in (areas.region * loop.modes + areas.mode).tolist()]
            points = _candidates(pieces, anchor, partition.constant, sampled=partition.sampled)
            points = points[in_set(frame.points_out(points))][:200]
            found = np.r_[found, points[[_rests(loop, z, sampled=partition.sampled) for z in points]]]
        # The rounding of a very wide domain comes on top.
        unit = np.clip((1 + np.abs(frame.points_out(anchor))) / frame.scale, 0.01, 1)
        if len(found) > 1 and (gaps := lengths((found[:, None] - found) / unit)).max() > _APART:
            return frame.points_out(found[list(np.unravel_index(gaps.argmax(), gaps.shape))])
    return None


def repelling_equilibrium(runs: Runs, in_set: Callable[[Floats], Mask]) -> Floats | None:
    """A state of the set at which a certain continuous-time loop rests, and from which all nearby states move away."""
    partition, found = runs.loops.nominal.partition, runs.loops.nominal.equilibria
    if partition.sampled or runs.problem.uncertainty or partition.overlapping:
        return None
    rates = partition.rates[found.region]
    repels = (rates.real > 1e-9 * np.abs(rates)).all(axis=1) & (found.depth > _APART)
    points = runs.frame.points_out(found.points[repels & bool(rates.size)])
    return next(iter(points[in_set(points)]), None)


def _realisations(runs: Runs, state: Floats) -> Iterator[Realisation]:
    """The loop itself, or with its uncertainty held at some extremes."""
    if not runs.problem.uncertainty:
        yield runs.simulator.nominal
        return
    for direction in np.r_[np.eye(len(state)), -np.eye(len(state))]:
        yield runs.simulator.nominal.at(runs.pushing(state, direction))


def _candidates(pieces: list[Piece], anchor: Floats, constant: Mask, *, sampled: bool) -> Floats:
    """Solve `C z + a = 0` for each law, with the anchor's constant states. Where C is singular, along a segment."""
    n, moving = len(anchor), np.diag(~constant).astype(float)
    changes, a = (
        np.array([piece.A for piece in pieces]) - sampled * np.eye(n),
        np.array([piece.a for piece in pieces]),
    )
    areas = Polytopes.of((piece.rows for piece in pieces), n)
    inverse = np.linalg.pinv(changes @ moving, rcond=1e-12)
    base = anchor * constant - apply(inverse, changes @ (anchor * constant) + a)
    free = moving - inverse @ changes @ moving
    lines = np.flatnonzero(np.abs(free).max(axis=(1, 2)) > 0.01)
    cells = areas.take(lines).preimage(free[lines], base[lines])
    along = free[lines] @ np.cos(np.arange(1, n + 1) ** 2.0)
    low, high = (apply(free[lines], maximise(cells, sign * along, slack=1e-10).point) for sign in (-1, 1))
    points = np.concatenate(
        [base, *(base[lines] + low + share * (high - low) for share in np.arange(1, 10) / 10)]
    )
    region = np.r_[np.arange(len(base)), np.tile(lines, 9)]
    return np.asarray(points[areas.excess_in(np.nan_to_num(points, nan=9.0), region) < 1e-9])


def _rests(loop: Realisation, z: Floats, *, sampled: bool) -> bool:
    if (k := loop.piece_at(z)) is None:
        return False
    pace = np.abs(loop.piece(k).A - sampled * np.eye(len(z))).max()
    return bool(lengths(loop.value(k, z) - sampled * z) <= _AT_REST * pace)
