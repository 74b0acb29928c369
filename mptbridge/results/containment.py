"""Proof that a certified set holds a whole polyhedron."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mptbridge.checker.bounds import EPSILON, boxed
from mptbridge.checker.checker import Certificate
from mptbridge.checker.cover import uncovered
from mptbridge.errors import InputError
from mptbridge.geometry.batch_lp import inscribed_balls
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import BOX, ROUNDING
from mptbridge.model.tolerance import precision_of, row_tolerances
from mptbridge.model.validation import as_polytopes, real_array


def asked_set(n: int, polyhedron: Any, lower: ArrayLike | None, upper: ArrayLike | None) -> Polytopes:
    """One member: the states in the polyhedron and between the corners, whichever of those are given."""
    if polyhedron is None and (lower is None or upper is None):
        raise InputError("There is no set to test. Give a polyhedron, or both lower= and upper=.")
    corners = []
    for name, value, default in (("lower", lower, -np.inf), ("upper", upper, np.inf)):
        corner = real_array(name, default if value is None else value).ravel()
        if len(corner) not in (1, n) or np.isnan(corner).any():
            raise InputError(
                f"{name} is {corner.tolist()}. Give one number, or one for each of the {n} states."
            )
        corners.append(np.broadcast_to(corner, n))
    if (reversed_ := corners[0] > corners[1]).any():
        raise InputError(f"lower is above upper in state {reversed_.argmax() + 1}. Correct the bounds.")
    box = Polytopes.boxes(*corners)
    if polyhedron is None:
        return box
    given = as_polytopes([polyhedron], "The polyhedron")
    if given.dimension != n:
        raise InputError(
            f"The polyhedron has {given.dimension} states, and the system {n}. Give (A, b) or [A b] of A x <= b, "
            "or a box as lower= and upper=."
        )
    return given.intersect(box)


def covers(certificate: Certificate, polyhedron: Polytopes) -> bool:
    """Whether the polyhedron is proven to lie in the union of the pieces, to the tolerance of their rows."""
    frame, pieces = certificate.frame, certificate.pieces.normalise()
    rounding = EPSILON * float(np.abs(frame.centre / frame.scale).sum() + BOX * pieces.dimension)
    asked = frame.every_row_in(polyhedron).inflate(max(rounding, ROUNDING))
    # The proof sees only the LPs' box. A convex set with a point in that box cannot leave it without passing
    # through the part that no piece reaches.
    if not asked.excess(inscribed_balls(asked)[0].clip(-BOX, BOX)).max() <= 0:
        return False
    scaled, lower, upper = boxed(certificate.scaled_pieces)
    if not np.abs(np.r_[lower, upper]).max() <= (1 + BOX) / 2:
        return False
    allowed = row_tolerances(pieces, frame, precision_of(pieces.H))
    tolerance = max(float(allowed[allowed > 0].min(initial=1e-8)), 10 * rounding, 10 * ROUNDING)
    # Within a tolerance, a sliver's rows hold far beyond its tip. Its box ends there.
    wide = boxed(scaled.inflate(tolerance))
    spiky = np.c_[wide.upper - upper, lower - wide.lower] > 100 * tolerance
    blunt = scaled.intersect(Polytopes(Polytopes.boxes(lower, upper).H[spiky.ravel()], spiky.sum(axis=1)))
    return not len(uncovered(asked, blunt, tolerance))
