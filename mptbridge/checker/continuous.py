"""The continuous-time check: on all of the set's boundary, every law that may act there points strictly inwards.

docs/proofs-continuous.md gives each rule and why it is sound.
"""

import numpy as np

from mptbridge.arrays import Floats, Mask, blocks, dot, lengths
from mptbridge.checker.barriers import Barrier, MeshBarrier, PlaneBarrier
from mptbridge.checker.bounds import Boxed, meeting_pairs
from mptbridge.checker.cover import uncovered
from mptbridge.checker.domain import Placement
from mptbridge.checker.inflow import Inflow
from mptbridge.checker.mesh import Boundary, boundary_of
from mptbridge.checker.reference import Reference
from mptbridge.checker.verdict import ALL_TIME, Refuted, Verdict
from mptbridge.geometry.batch_lp import inscribed_balls
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import BOX, GAP, ROUNDING


def check_barriers(placement: Placement, pieces: Polytopes, barriers: tuple[Barrier, ...]) -> Verdict:
    """Show that the placed `pieces` keep their limits, that they are the barriers' set, and that it is invariant."""
    placements, excess = [placement], _beyond_limits(placement)
    planes = [barrier for barrier in barriers if isinstance(barrier, PlaneBarrier)]
    if planes and len(planes) == len(barriers):
        margin = _check_polytopes(placement, pieces, planes)
    elif len(barriers) == 1 and isinstance(barriers[0], MeshBarrier):
        # The barrier's set differs a little from the stated pieces, so it is placed in the domain as well.
        boundary = boundary_of(barriers[0], placement.reference, _constant_states(placement))
        placements.append(proven := Placement.of(placement.reference, placement.areas, boundary.pieces))
        excess = max(excess, _beyond_limits(proven))
        margin = _check_mesh(placement, proven, boundary)
    else:
        raise Refuted("there is neither one barrier on a mesh, nor one of planes for each polytope")
    crack = max(each.crack for each in placements)
    return Verdict(True, guarantee=ALL_TIME, margin=margin, overshoot=excess or None, crack=crack)


def _beyond_limits(placement: Placement) -> float:
    return placement.require_limits(placement.patches(extension=placement.extension()))


def _check_polytopes(placement: Placement, pieces: Polytopes, barriers: list[PlaneBarrier]) -> float:
    """Each piece is invariant by itself. The proof is about the user's rows, not the barrier's copy of them."""
    _require_same_rows(placement.reference, placement.pieces, barriers)
    inflow, moving = Inflow(placement), ~_constant_states(placement)
    return min(
        inflow.through_facets(
            Polytopes.of([H], pieces.dimension), np.flatnonzero(H[:, :-1][:, moving].any(axis=1))
        )
        for H in pieces
    )


def _check_mesh(stated: Placement, proven: Placement, boundary: Boundary) -> float:
    """The barrier's set, which is placed in `proven`, is invariant and is the stated one."""
    if (_constant_states(stated) & ~_constant_states(proven)).any():
        raise Refuted(
            "the barrier's set touches a region that moves a state which is constant in the polytopes"
        )
    margin = Inflow(proven).through_faces(boundary)
    _require_same_set(stated.reference, stated.pieces, boundary)
    return margin


def _constant_states(placement: Placement) -> Mask:
    """Those that no law which may act on the set moves."""
    return placement.reference.scaled.constant(placement.areas.region[placement.pairs[1]])


def _require_same_rows(reference: Reference, stated: Boxed, barriers: list[PlaneBarrier]) -> None:
    """Piece k has the rows of barrier k, and holds its centre."""
    tolerance, pieces = _tolerance(reference, stated), stated.polytopes
    own = Polytopes.of((barrier.H for barrier in barriers), pieces.dimension).normalise()
    if not (
        np.array_equal(own.rows, pieces.rows) and np.abs(own.H - pieces.H).sum(axis=1).max() * BOX < tolerance
    ):
        raise Refuted("the stored polytopes are not the barrier's set")
    if not own.excess_in(np.array([barrier.centre for barrier in barriers]), np.arange(len(own))).max() < 0:
        raise Refuted("the stored centre of a barrier is not inside its set")


def _require_same_set(reference: Reference, stated: Boxed, boundary: Boundary) -> None:
    """Each side lies in the other. What the quick arguments leave open goes to the general proof of covering."""
    tolerance, pieces, proven = _tolerance(reference, stated), stated.polytopes, boundary.pieces.polytopes
    apart = uncovered(proven.take(~_held(boundary.corners, pieces, tolerance)), pieces, tolerance)
    if not len(apart) and (unproven := ~_enclosed(stated, boundary, tolerance)).any():
        apart = uncovered(pieces.take(unproven), proven, tolerance)
    if len(apart):
        raise Refuted(f"the stored polytopes are not the barrier's set {reference.near(apart[0])}")


def _tolerance(reference: Reference, stated: Boxed) -> float:
    """By which the stated rows may differ from the barrier's set. It follows the set's own width, not the domain's."""
    half_width = float((stated.upper.max(axis=0) - stated.lower.min(axis=0)).min()) / 2
    return max(GAP / 2 * half_width, 10 * ROUNDING, 100 * reference.rounding)


def _enclosed(stated: Boxed, boundary: Boundary, tolerance: float) -> Mask:
    """The members whose core has a point in the set and does not meet its boundary.

    A core is the member scaled about its centre, so that no point moves by more than the tolerance. Moving the rows
    in instead would leave out the whole tip of a sharp member.
    """
    pieces, centres = stated.polytopes, inscribed_balls(stated.polytopes)[0]
    furthest = lengths(np.maximum(stated.upper - centres, centres - stated.lower))
    room = pieces.b - dot(pieces.A, centres[pieces.owner])
    cores = pieces.inflate(-room * (tolerance / furthest)[pieces.owner])
    enclosed = cores.excess_in(centres, np.arange(len(cores))) < -tolerance
    enclosed &= boundary.pieces.polytopes.locate(centres)[1] <= 0
    for faces in (boundary.faces, boundary.walls):
        enclosed[meeting_pairs(Boxed(cores, stated.lower, stated.upper), faces)[0]] = False
    return np.asarray(enclosed)


def _held(corners: Floats, stated: Polytopes, tolerance: float) -> Mask:
    """Whether one member holds all the `corners` (s, p, n) of each piece."""
    member = stated.locate(corners.mean(axis=1))[0]
    held = np.zeros(len(corners), dtype=bool)
    for block in blocks(len(corners), corners[0].size * stated.rows[member].mean()):
        points = corners[block].reshape(-1, stated.dimension)
        excess = stated.excess_in(points, member[block].repeat(corners.shape[1]))
        held[block] = excess.reshape(-1, corners.shape[1]).max(axis=1) < tolerance
    return held
