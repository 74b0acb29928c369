"""The continuous-time check: on every face of the set, every law that may act there points strictly inwards.

That makes the set invariant for all solutions, sliding ones too, because a sliding velocity is a convex
combination of the laws that meet at the point.
"""

import numpy as np

from mptbridge.arrays import Floats, dot, lengths
from mptbridge.certificate.barriers import Barrier
from mptbridge.certificate.boundary import Boundary, boundary_of
from mptbridge.certificate.cover import uncovered
from mptbridge.certificate.proofs import Boxed, boxed, close_pairs, pair_blocks, upper_bounds
from mptbridge.certificate.reference import Reference
from mptbridge.certificate.verdict import Refuted
from mptbridge.errors import name_regions
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import BOX, GAP


def check_barriers(reference: Reference, pieces: Boxed, barriers: tuple[Barrier, ...]) -> float:
    """Show that each barrier's set is invariant and that `pieces` are their union. Returns the margin."""
    if not barriers:
        raise Refuted("there is no barrier")
    boundaries = [boundary_of(barrier, reference) for barrier in barriers]
    margin = min(_inward_margin(reference, boundary) for boundary in boundaries)
    _require_same_set(reference, pieces, Polytopes.join(*(boundary.pieces for boundary in boundaries)))
    return margin


def _inward_margin(reference: Reference, boundary: Boundary) -> float:
    faces, regions = boundary.faces.polytopes, reference.reaches.polytopes
    face_of, region_of = close_pairs(boundary.faces, reference.reaches)
    top_speed = BOX * np.abs(reference.A).sum(axis=(1, 2)) + np.abs(reference.a).sum(axis=1)
    margin = np.inf
    for block in pair_blocks(faces, face_of, regions, region_of):
        face, region = face_of[block], region_of[block]
        normals = boundary.normals[face]
        patches = faces.take(face).intersect(regions.take(region))
        outflow, worst = upper_bounds(patches, np.einsum("pi,pij->pj", normals, reference.A[region]))
        outflow += dot(normals, reference.a[region])
        outflow += reference.law_error[region] + boundary.normal_error[face] * top_speed[region]
        if not (outflow < 0).all():
            at = np.argmax(outflow)
            raise Refuted(_describe_outflow(reference, worst[at], int(region[at])))
        margin = min(margin, (-outflow / lengths(normals / reference.frame.scale)).min())
    return float(margin)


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


def _require_same_set(reference: Reference, stated: Boxed, proven: Polytopes) -> None:
    same_shape = np.array_equal(stated.polytopes.rows, proven.rows)
    if same_shape and np.abs(stated.polytopes.H - proven.H).sum(axis=1).max() * BOX < GAP / 2:
        return
    for inner, outer in ((stated.polytopes, boxed(proven)), (proven, stated)):
        apart = uncovered(inner, outer, GAP / 2).witnesses
        if len(apart):
            raise Refuted(f"the stored polytopes are not the barrier's set {reference.near(apart[0])}")
