"""Proof that all the states of a polytope are safe: they lie in a certified set, or safely reach it."""

from dataclasses import replace

import numpy as np

from mptbridge.arrays import Floats, Ints, Mask, lengths
from mptbridge.checker.barriers import MeshBarrier
from mptbridge.checker.bounds import Boxed, boxed, maybe_inhabited, meeting_pairs, solved_bounds, upper_bounds
from mptbridge.checker.checker import Certificate, Checker
from mptbridge.checker.cover import Union, cover
from mptbridge.checker.domain import Placement
from mptbridge.checker.maps import Maps
from mptbridge.checker.mesh import boundary_of
from mptbridge.checker.patches import acting_areas
from mptbridge.checker.reference import Reference
from mptbridge.checker.verdict import Refuted
from mptbridge.geometry.batch_lp import drop_redundant, inscribed_balls, middles
from mptbridge.geometry.envelope import envelope_of
from mptbridge.geometry.polytopes import Intersections, Polytopes
from mptbridge.geometry.rational import rational, solve
from mptbridge.geometry.tolerances import BOX, GAP, ROUNDING

_MOST_PARTS = 20_000  # at one step
_OUTSIDE = "the initial states are not shown to lie in the set"


def prove_inside(checker: Checker, certificate: Certificate, initial: Polytopes) -> None:
    """The `certificate` must have passed the `checker`. No state is excused for lying close to the set."""
    reference = checker.reference
    states = _admitted(reference, initial)
    if isinstance(barrier := next(iter(certificate.barriers), None), MeshBarrier):
        _inside_mesh(reference, barrier, states)
        return
    pieces = reference.frame.every_row_in(certificate.pieces)
    allowed = np.maximum(reference.tolerances(certificate.pieces.normalise()), 10 * ROUNDING)
    found = cover(Intersections.of(states.polytopes), Union(pieces, allowed / 2, allowed))
    beyond = found.settled.copy()
    np.maximum.at(beyond, found.crossings.row, found.crossings.depth)
    if len(found.stuck) or not (beyond <= allowed).all():
        raise Refuted(_OUTSIDE)
    if (touched := beyond > -2 * reference.rounding).any():
        # The states touch a facet, so a set that surely holds them must pass in its turn.
        wider = pieces.inflate(np.where(touched, beyond.clip(0), 0) + 4 * reference.rounding)
        checker.prove(replace(certificate, pieces=reference.frame.polytopes_out(wider)))


def prove_arrival(reference: Reference, certificate: Certificate, initial: Polytopes, most_steps: int) -> int:
    """Follow polytopes that hold all the sampled states, until each image is in one piece. Returns the steps."""
    if not reference.sampled:
        raise Refuted(_OUTSIDE)
    areas, parts = acting_areas(reference), _admitted(reference, initial)
    pieces = reference.frame.every_row_in(certificate.pieces).inflate(-2 * reference.rounding)
    walls = envelope_of(reference.frame.polytopes_in(reference.problem.limits.admissible), GAP).A
    for step in range(1, most_steps + 1):
        placement = Placement.of(reference, areas, parts)
        patches = placement.patches(extension=placement.extension())
        placement.require_limits(patches)
        at = np.flatnonzero(maybe_inhabited(patches))
        patches, laws = patches.take(at), reference.laws(areas.region[placement.pairs[1][at]])
        left = np.flatnonzero(~_arrived(patches, laws, pieces))
        if not len(left):
            return step
        if len(left) > _MOST_PARTS:
            break
        parts = _within_box(_images(patches.take(left), replace(laws, law=laws.law[left]), walls))
    raise Refuted("the initial states are not shown to reach the set")


def _admitted(reference: Reference, initial: Polytopes) -> Boxed:
    """The initial states in scaled coordinates, if they pass no limit. No tolerance applies to what the user states.

    The LPs see only their box. A convex set that has a point in it, and stays clear of its walls, lies in it.
    """
    states = reference.frame.every_row_in(initial).inflate(2 * reference.rounding)
    if len(states) != 1 or not states.excess(inscribed_balls(states)[0].clip(-BOX, BOX)).max() <= ROUNDING:
        raise Refuted("the initial states lie outside the domain")
    found = _within_box(states)
    if not (found.lower <= found.upper).all():
        raise Refuted("there are no initial states")
    if not _keeps_state_limits(reference, initial, states) or _grazes_limit_through_law(reference, found):
        raise Refuted("an initial state passes a limit")
    return found


def _keeps_state_limits(reference: Reference, initial: Polytopes, states: Polytopes) -> bool:
    """Where rounding cannot decide, a limit `c x <= d` needs exact multipliers: `y >= 0`, `y A = c`, `y b <= d`."""
    if (limits := reference.problem.limits.on_state) is None:
        return True
    scaled = reference.frame.every_row_in(limits)
    bound, solution = solved_bounds(states, scaled.A, np.zeros(len(scaled.H), dtype=int))
    for row in np.flatnonzero(~(bound < scaled.b - 2 * reference.rounding)):
        limit, basis = rational(limits.H[row]), solution.basis[row]
        rows = rational(initial.H[basis[(basis >= 0) & (solution.multipliers[row] > 0)]])
        implied = np.maximum(solve(rows[:, :-1].T, limit[:-1]), 0) @ rows
        if not ((implied[:-1] == limit[:-1]).all() and implied[-1] <= limit[-1]):
            return False
    return True


def _grazes_limit_through_law(reference: Reference, states: Boxed) -> bool:
    """Whether a law takes one of the states past a limit by so little that the other rules would excuse it.

    The excuse is only for a law that meets the limit at the edge of its region, where the stored numbers are inexact.
    """
    if not (limits := reference.limits) or not reference.problem.limits.depend_on_law:
        return False
    areas, noise = acting_areas(reference), reference.noise
    area = meeting_pairs(noise.reaching(areas.boxed), states)[0]
    walls = limits.union.polytopes.take(areas.region[area])
    row, area = limits.union.polytopes.rows_of(areas.region[area]), area[walls.owner]
    regions = Intersections(((noise.of_measurements(reference.areas.polytopes), areas.region[area]),))
    factors = (noise.of_measurements(areas.polytopes), area), (noise.of_states(states.polytopes), 0 * area)
    excess = upper_bounds(Intersections(factors), walls.A)[0] - walls.b
    allowed = limits.union.allowed[row]
    grazed = (excess > 10 * reference.rounding) & (excess <= allowed)
    return bool((upper_bounds(regions.take(grazed), walls.A[grazed])[0] > (walls.b + allowed)[grazed]).any())


def _within_box(polytopes: Polytopes) -> Boxed:
    found = boxed(polytopes)
    if not np.r_[-found.lower, found.upper].max() <= (1 + BOX) / 2:
        raise Refuted("the states reach outside the domain")
    return found


def _inside_mesh(reference: Reference, barrier: MeshBarrier, states: Boxed) -> None:
    """A connected set that has a point in the barrier's set, and does not meet its boundary, lies in it."""
    boundary = boundary_of(barrier, reference, reference.scaled.constant(reference.areas.region))
    near = boxed(states.polytopes.inflate(GAP / 100))
    point = inscribed_balls(near.polytopes)[0]
    held = near.polytopes.excess(point).max() <= 0 and boundary.pieces.polytopes.locate(point)[1][0] <= 0
    if not held or any(len(meeting_pairs(near, faces)[0]) for faces in (boundary.faces, boundary.walls)):
        raise Refuted(_OUTSIDE)


def _arrived(patches: Intersections, laws: Maps, pieces: Polytopes) -> Mask:
    """Whether all the images of each patch lie in the piece that holds those of its middle best."""
    each = np.arange(len(patches))
    member, excess = laws.best_holders(each, np.nan_to_num(middles(patches)), pieces)
    tried = np.flatnonzero(excess < 0)
    targets = pieces.take(member[tried])
    failed = ~(_reach(patches, laws, tried, targets, floor=targets.b - ROUNDING) <= targets.b)
    return np.isin(each, np.setdiff1d(tried, tried[targets.owner[failed]]))


def _images(patches: Intersections, laws: Maps, walls: Floats) -> Polytopes:
    """A polytope around the images of each patch. Any normals would be sound; these make it exact for a certain,
    invertible law, and keep it within the domain's `walls`."""
    n, rows = walls.shape[1], drop_redundant(patches.stacked())
    left, sizes, right = np.linalg.svd(laws.A[laws.law].mean(axis=1)[:, :, :n])
    inverse = right.swapaxes(1, 2) / sizes.clip(1e-7)[:, None] @ left.swapaxes(1, 2)
    moved = Polytopes(np.c_[np.einsum("ri,rij->rj", rows.A[:, :n], inverse[rows.owner]), rows.b], rows.rows)
    axes = np.concatenate([left.swapaxes(1, 2), -left.swapaxes(1, 2)], axis=1)
    fixed = np.r_[np.eye(n), -np.eye(n), walls]
    others = np.concatenate([np.broadcast_to(fixed, (len(rows), *fixed.shape)), axes], axis=1)
    template = Polytopes.uniform(np.pad(others, ((0, 0), (0, 0), (0, 1)))).intersect(moved)
    template = template.keep_rows(lengths(template.A) > 0).normalise()
    offsets = _reach(patches, laws, np.arange(len(rows)), template).clip(min=-2 * BOX * n)
    # Each starts with its box, so no image is partly beyond the LPs' sight.
    if np.isnan(offsets).any() or offsets[template.starts[:, None] + np.arange(2 * n)].max() > (1 + BOX) / 2:
        raise Refuted("the states reach outside the domain")
    return drop_redundant(Polytopes(np.c_[template.A, offsets], template.rows), 0.0)


def _reach(
    patches: Intersections, laws: Maps, source: Ints, targets: Polytopes, floor: Floats | None = None
) -> Floats:
    """For each row of target k, a bound on its normal over all the images of patch `source[k]`."""
    rows, error = laws.preimages(source, Polytopes(np.c_[targets.A, 0 * targets.b], targets.rows))
    least = -np.inf if floor is None else floor.repeat(laws.vertices) + rows.b
    bound = upper_bounds(patches, rows.A, source[rows.owner], floor=least)[0] - rows.b + 2 * error
    return np.asarray(bound.reshape(-1, laws.vertices).max(axis=1))
