"""The continuous-time check: on every face of the set, every law that may act there points strictly inwards.

That makes the set invariant for all solutions, sliding ones too, because a sliding velocity is a convex
combination of the laws that meet at the point.
"""

import numpy as np

from mptbridge.arrays import Floats, Ints, dot, lengths
from mptbridge.certificate.agreement import require_same_set
from mptbridge.certificate.barriers import Barrier
from mptbridge.certificate.boundary import Boundary, boundary_of
from mptbridge.certificate.cover import widened
from mptbridge.certificate.overlaps import unbeaten
from mptbridge.certificate.proofs import Boxed, close_pairs, meeting_pairs, pair_blocks, upper_bounds
from mptbridge.certificate.reference import Reference
from mptbridge.certificate.verdict import Refuted
from mptbridge.errors import name_regions
from mptbridge.geometry.tolerances import BOX, GAP


def check_barriers(reference: Reference, pieces: Boxed, barriers: tuple[Barrier, ...]) -> float:
    """Show that each barrier's set is invariant and that `pieces` are their union. Returns the margin."""
    if not barriers:
        raise Refuted("there is no barrier")
    boundaries = [boundary_of(barrier, reference) for barrier in barriers]
    views = filter(None, (reference, reference.cut_away))
    margin = min(_inward_margin(view, boundary) for view in views for boundary in boundaries)
    _require_constant_nearby(reference, pieces)
    require_same_set(reference, pieces, boundaries)
    return margin


def _require_constant_nearby(reference: Reference, pieces: Boxed) -> None:
    """No law from outside the safe set may touch the set and move a state whose walls were not tested."""
    others = reference.cut_away
    if others and (moves := others.moves[:, reference.constant]).any():
        region = meeting_pairs(pieces, others.reaches)[1]
        if len(region := region[moves[region].any(axis=1)]):
            name = name_regions([others.number[region[0]]])
            raise Refuted(f"the set touches {name}, whose law moves a state that is constant in the safe set")


def _inward_margin(reference: Reference, boundary: Boundary) -> float:
    margins, worst = _margins(reference, boundary, reference.reaches, np.arange(len(reference.A)))
    failing = np.flatnonzero(~(margins > 0))
    if len(failing) and reference.costs:
        parts, region = unbeaten(reference, failing)
        again, where = _margins(reference, boundary, widened(parts, 2 * GAP), region)
        margins[failing], worst[failing] = again[failing], where[failing]
    if not (margins > 0).all():
        at = int(np.argmin(margins))
        raise Refuted(_describe_outflow(reference, worst[at], at))
    return float(margins.min())


def _margins(reference: Reference, boundary: Boundary, areas: Boxed, law: Ints) -> tuple[Floats, Floats]:
    """Each region's least inward margin (r,) and its place (r, n), if region `law[k]` acts in area k."""
    faces = boundary.faces.polytopes
    face_of, area_of = close_pairs(boundary.faces, areas)
    top_speed = BOX * np.abs(reference.A).sum(axis=(1, 2)) + np.abs(reference.a).sum(axis=1)
    margins, places = np.full(len(reference.A), np.inf), np.zeros_like(reference.a)
    for block in pair_blocks(faces, face_of, areas.polytopes, area_of):
        face, region = face_of[block], law[area_of[block]]
        normals = boundary.normals[face]
        patches = faces.take(face).intersect(areas.polytopes.take(area_of[block]))
        outflow, worst = upper_bounds(patches, np.einsum("pi,pij->pj", normals, reference.A[region]))
        outflow += dot(normals, reference.a[region])
        outflow += reference.law_error[region] + boundary.normal_error[face] * top_speed[region]
        margin = -outflow / lengths(normals / reference.frame.scale)
        margin[np.isnan(margin)] = -np.inf
        np.minimum.at(margins, region, margin)
        least = margin == margins[region]
        places[region[least]] = worst[least]
    return margins, places


def _describe_outflow(reference: Reference, point: Floats, region: int) -> str:
    text = f"the flow of {name_regions([reference.number[region]])} is not inward {reference.near(point)}"
    velocities = (reference.A @ point + reference.a) * reference.frame.scale
    jumps = lengths(velocities - velocities[region]) * (
        reference.regions.polytopes.excess(point[None])[0] <= 3 * GAP
    )
    if jumps.max() > 1e-3 * lengths(velocities[region]):
        other = name_regions([reference.number[jumps.argmax()]])
        text += f", where the field jumps by {jumps.max():.3g} to that of {other} and states can slide"
    return text
