"""Thousands of tiny LPs at once, by a dual simplex method on whole arrays.

A general solver spends a hundred times longer setting up one such LP than this spends solving it. The
answers carry their multipliers, so that the checker can confirm them without trusting this module.
"""

from typing import NamedTuple

import numpy as np

from mptbridge.arrays import Floats, Ints, Mask, apply, blocks, dot, lengths
from mptbridge.clock import tick
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import BOX, CLEARANCE, FLAT, ROUNDING


class Optimum(NamedTuple):
    """One entry an LP. Where it is infeasible, `value` is -inf and the multipliers show that."""

    value: Floats  # (r,)
    point: Floats  # (r, n)
    basis: Ints  # (r, n + 1): rows of `H`
    multipliers: Floats  # (r, n + 1), not negative


def maximise(
    polytopes: Polytopes,
    directions: Floats,
    index: Ints | None = None,
    *,
    floor: Floats | float = -np.inf,
    box: float = BOX,
) -> Optimum:
    """Maximise `directions[k] @ x` over member `index[k]` (default: member k) within `|x| <= box`.

    Rows should be normalised. An LP stops as soon as its value is known to lie below `floor`; `value` is
    then only an upper bound.
    """
    count, n = directions.shape
    index = np.arange(count) if index is None else index
    floors = np.broadcast_to(floor, count)
    result = Optimum(
        np.empty(count), np.empty((count, n)), np.zeros((count, n + 1), dtype=int), np.zeros((count, n + 1))
    )
    # Members of similar size are padded to one length and solved together.
    size_class = np.ceil(1.5 * np.log2(polytopes.rows[index] + 2 * n))
    if count * polytopes.rows[index].max(initial=0) < 20_000:
        size_class[:] = 0
    for size in np.unique(size_class):
        group = np.flatnonzero(size_class == size)
        longest = polytopes.rows[index[group]].max()
        for block in blocks(len(group), (longest + 2 * n) * (n + 1), 4e5):
            tick()
            chosen = group[block]
            last = polytopes.rows[index[chosen], None] - 1
            rows = polytopes.starts[index[chosen], None] + np.minimum(np.arange(longest), last)
            value, point, basis, multipliers = _solve(
                polytopes.H[rows], directions[chosen], floors[chosen], box
            )
            result.value[chosen], result.point[chosen] = value, point
            result.basis[chosen] = np.take_along_axis(rows, np.minimum(basis, longest - 1), axis=1)
            result.multipliers[chosen] = np.where(basis < longest, np.maximum(multipliers, 0), 0)
    return result


def inscribed_balls(
    polytopes: Polytopes, *, floor: float = -np.inf, box: float = BOX
) -> tuple[Floats, Floats]:
    """Chebyshev centres (r, n) and radii (r,). A radius is negative for an empty member; see `floor` above."""
    n = polytopes.dimension
    # A constant row `0 x <= b` then reads `radius <= b`, which keeps an infeasible one infeasible.
    lifted = Polytopes(np.c_[polytopes.A, np.ones(len(polytopes.H)), polytopes.b], polytopes.rows)
    best = maximise(lifted, np.tile(np.eye(n + 1)[n], (len(polytopes), 1)), floor=floor, box=box)
    return best.point[:, :n], best.value


def has_interior(polytopes: Polytopes, radius: float = FLAT) -> Mask:
    return inscribed_balls(polytopes, floor=radius)[1] > radius


def bounding_boxes(polytopes: Polytopes, box: float = BOX) -> tuple[Floats, Floats]:
    """Lower and upper corners (r, n)."""
    r, n = len(polytopes), polytopes.dimension
    axes = np.tile(np.r_[-np.eye(n), np.eye(n)], (r, 1))
    reach = maximise(polytopes, axes, np.repeat(np.arange(r), 2 * n), box=box).value.reshape(r, 2, n)
    return -reach[:, 0], reach[:, 1]


def drop_redundant(polytopes: Polytopes, tolerance: float = 10 * ROUNDING) -> Polytopes:
    """Remove rows that cut off no more than `tolerance`. Of near-duplicates, one stays."""
    # Only rows that touch their polytope can be facets; test each of those against the rest. On a sliver the
    # LPs are inexact, so touching is judged loosely.
    near = polytopes.b - max(tolerance, CLEARANCE)
    reach = maximise(polytopes, polytopes.A, polytopes.owner, floor=near)
    touches = (reach.value >= near) & (lengths(polytopes.A) > 0)
    touching = Polytopes(
        polytopes.H[touches], np.bincount(polytopes.owner[touches], minlength=len(polytopes))
    )
    keep, place = np.zeros(len(touches), dtype=bool), np.flatnonzero(touches)
    for block in blocks(len(place), touching.rows.max(initial=1) * touching.H.shape[1]):
        row = np.arange(len(place))[block]
        others = touching.take(touching.owner[row])
        others.H[others.starts + row - touching.starts[touching.owner[row]], -1] += 1
        limit = touching.b[row] + tolerance
        keep[place[row]] = maximise(others, touching.A[row], floor=limit).value > limit
    # A hair on one row lets a sliver grow far along its length, up to rows that it did not touch.
    loosened = np.unique(polytopes.owner[touches & ~keep])
    slivers = loosened[~has_interior(polytopes.take(loosened), 2 * BOX * tolerance / CLEARANCE)]
    doubtful = np.flatnonzero((touches | np.isin(polytopes.owner, slivers)) & ~keep)
    # Duplicates have excused each other, so bring back what is still needed, one row a member at a time.
    while len(doubtful):
        limit = polytopes.b[doubtful] + tolerance
        owner = polytopes.owner[doubtful]
        gain = maximise(polytopes.keep_rows(keep), polytopes.A[doubtful], owner, floor=limit).value - limit
        order = np.lexsort((-gain, owner))
        order = order[gain[order] > 0]
        keep[doubtful[order[np.unique(owner[order], return_index=True)[1]]]] = True
        doubtful = doubtful[(gain > 0) & ~keep[doubtful]]
    return polytopes.keep_rows(keep)


def _solve(H: Floats, c: Floats, floor: Floats, box: float) -> Optimum:
    """Solve LPs with rows `H` (count, m, n + 1). In the result, rows from m on are those of the box."""
    count, m, n = H.shape[0], H.shape[1], c.shape[1]
    columns = np.empty((n + 1, count, m + 2 * n))
    columns[:, :, :m] = H.transpose(2, 0, 1)
    columns[:, :, m:] = Polytopes.boxes(np.full(n, -box), np.full(n, box)).H.T[:, None]
    result = Optimum(
        np.empty(count), np.empty((count, n)), np.zeros((count, n + 1), dtype=int), np.zeros((count, n + 1))
    )

    # Start at the best corner of the box. The slight tilt of the objective prevents cycling.
    sign = np.where(c < 0, -1.0, 1.0)
    tilt = 1e-14 * np.sqrt(np.arange(2, n + 2)) * (lengths(c) + ~c.any(axis=1))[:, None]
    tilted = c + sign * tilt
    basis = m + np.arange(n) + n * (c < 0)
    inverse, offsets = sign[:, None, :] * np.eye(n), np.full((count, n), box)
    x, y = sign * box, np.abs(tilted)
    origin, running, fragile = np.arange(count), np.ones(count, dtype=bool), np.zeros(count, dtype=bool)

    for steps_left in range(60 * n + m, -1, -1):
        each = np.arange(len(origin))
        violations = np.einsum("nrm,nr->rm", columns[:n], np.ascontiguousarray(x.T)) - columns[n]
        entering = violations.argmax(axis=1)
        violation, row = violations[each, entering], columns[:, each, entering].T
        w = np.einsum("ri,rij->rj", row[:, :n], inverse)
        value = dot(c, x)
        # At a far corner, the tilt and rounding can put the value below the optimum.
        rounding = ROUNDING / 10 * np.maximum(1, lengths(x))
        solved = (violation <= rounding) | (value + 10 * rounding * lengths(c) < floor) | (not steps_left)
        # Leaving a basis row gains at most the width of the box, so beyond this nothing can help.
        empty = ~solved & (violation > np.maximum(w, 0).sum(axis=1) * (2 * n * box))
        if (done := np.flatnonzero(running & (solved | empty))).size:
            at, infeasible = origin[done], empty[done]
            result.value[at], result.point[at] = np.where(infeasible, -np.inf, value[done]), x[done]
            result.basis[at] = np.c_[basis[done], entering[done]]
            result.multipliers[at] = np.c_[np.where(infeasible[:, None], -w[done], y[done]), infeasible]
            running[done] = False
        if not running.any():
            break
        if running.mean() < 0.7:
            columns, fragile = columns[:, running], fragile[running]
            origin, basis, entering = origin[running], basis[running], entering[running]
            c, tilted, floor, inverse = c[running], tilted[running], floor[running], inverse[running]
            offsets, y, row, w = offsets[running], y[running], row[running], w[running]
            running, each = running[running], np.arange(len(origin))

        w[~running] = np.eye(n)[0]  # finished LPs idle until the next compaction
        usable = w > 1e-13 * w.max(axis=1, keepdims=True)
        leaving = np.where(usable, (y + 1e-17) / np.where(usable, w, 1), np.inf).argmin(axis=1)
        pivot = w[each, leaving]
        column, step = inverse[each, :, leaving] / pivot[:, None], y[each, leaving] / pivot
        inverse -= column[:, :, None] * w[:, None, :]
        y = np.maximum(y - step[:, None] * w, 0)
        inverse[each, :, leaving], y[each, leaving] = column, step
        basis[each, leaving], offsets[each, leaving] = entering, row[:, n]
        x = apply(inverse, offsets)

        # Updates lose digits for good at an ill-conditioned basis: factorise those afresh.
        if (redo := np.flatnonzero(running & (fragile | (lengths(column) > 100)))).size:
            B = columns[:n, redo[:, None], basis[redo]].transpose(1, 2, 0)
            regular = np.linalg.det(B) != 0
            regular &= np.linalg.det(B.transpose(0, 2, 1)) != 0
            redo, B = redo[regular], B[regular]
            inverse[redo] = np.linalg.inv(B)
            x[redo] = np.linalg.solve(B, offsets[redo, :, None])[:, :, 0]
            y[redo] = np.maximum(np.linalg.solve(B.transpose(0, 2, 1), tilted[redo, :, None])[:, :, 0], 0)
            fragile[redo] = np.abs(inverse[redo]).max(axis=(1, 2), initial=0) > 100
    return result
