"""A disturbance from the inequalities that bound it. The set may be flat, and need not hold 0."""

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.errors import InputError
from mptbridge.geometry.batch_lp import bounding_boxes, inscribed_balls
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.frame import Frame, rough_frame
from mptbridge.model.uncertainty import Disturbance

_FAR = 1e7  # in typical distances to a facet
_THICKNESS = 1e-8  # that a flat set is given, as a share of its extent


def disturbance_within(name: str, E: Floats, H: Floats) -> Disturbance:
    """`E w` for all w with `H[:, :-1] w <= H[:, -1]`: a box if that is one, and else by its vertices."""
    if np.isnan(H).any() or np.isinf(H[:, :-1]).any():
        raise InputError(f"{name} has NaN or Inf. Give finite numbers.")
    H = H[H[:, -1] < np.inf]
    entries = np.count_nonzero(H[:, :-1], axis=1)
    ends = _axis_bounds(H[entries == 1])
    if (ends[:, 0] > ends[:, 1]).any() or (H[entries == 0, -1] < 0).any() or np.isneginf(H).any():
        raise _empty(name)
    # Entries with a single value keep it exactly, so that a state which nothing pushes stays so.
    free = ends[:, 0] < ends[:, 1]
    rows = np.c_[H[:, :-1][:, free], H[:, -1] - H[:, :-1][:, ~free] @ ends[~free, 0]]
    entries, was_slanted = np.count_nonzero(rows[:, :-1], axis=1), entries > 1
    if (rows[was_slanted & (entries == 0), -1] < -1e-12 * np.abs(H[was_slanted & (entries == 0), -1])).any():
        raise _empty(name)
    if not (was_slanted & (entries > 0)).any():
        if not np.isfinite(ends).all():
            raise _unbounded(name)
        return Disturbance(E, ends)
    corners = _vertices(name, Polytopes.of([rows[entries > 0]], int(free.sum())))
    vertices = np.tile(ends[:, 0], (len(corners), 1))
    vertices[:, free] = corners.clip(*ends[free].T)
    return Disturbance.in_hull(E, np.unique(vertices, axis=0))


def _axis_bounds(H: Floats) -> Floats:
    """(q, 2), from rows with one entry each."""
    A = H[:, :-1]
    bounds = H[:, -1:] / np.where(A == 0, 1, A)
    lower, upper = (
        bounds.max(axis=0, where=A < 0, initial=-np.inf),
        bounds.min(axis=0, where=A > 0, initial=np.inf),
    )
    return np.column_stack([lower, upper])


def _vertices(name: str, polytope: Polytopes) -> Floats:
    from mptbridge.geometry.vertices import vertices_of

    frame = _first_frame(polytope)
    scaled = frame.every_row_in(polytope)
    if inscribed_balls(scaled, box=_FAR)[1][0] < -_THICKNESS / 10:
        raise _empty(name)
    lower, upper = (corner[0] for corner in bounding_boxes(scaled.inflate(_THICKNESS), _FAR))
    if np.abs([lower, upper]).max() > _FAR / 10:
        raise _unbounded(name)
    frame = Frame(frame.points_out((lower + upper) / 2), frame.scale * np.maximum((upper - lower) / 2, 1e-3))
    scaled = frame.every_row_in(polytope)
    centres, radii = inscribed_balls(scaled)
    thickened = scaled.inflate(max(0.0, _THICKNESS - radii[0]))
    return frame.points_out(vertices_of(thickened.H, centres[0]))


def _first_frame(polytope: Polytopes) -> Frame:
    """An entry that only rows through 0 involve takes its scale from the other entries of those rows."""
    frame, A = rough_frame(polytope), np.abs(polytope.A)
    known = A[polytope.b != 0].any(axis=0)
    for axis in np.tile(np.flatnonzero(~known), polytope.dimension):
        others = A[:, known] @ frame.scale[known]
        if not known[axis] and (linking := (A[:, axis] > 0) & (others > 0)).any():
            frame.scale[axis], known[axis] = np.median(others[linking] / A[linking, axis]), True
    return frame


def _empty(name: str) -> InputError:
    return InputError(f"{name} is empty. Give a set that holds at least one value.")


def _unbounded(name: str) -> InputError:
    return InputError(f"{name} is unbounded. Bound each of its entries from both sides.")
