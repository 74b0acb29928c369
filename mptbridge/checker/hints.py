"""Hints to the checker and from it. Nothing here is trusted: a wrong hint can only make a proof fail."""

from collections.abc import Iterator

import numpy as np

from mptbridge.arrays import Floats, Ints, Mask, argmax_in_groups, blocks, dot, ranges, starts_of
from mptbridge.checker.cover import Crossings
from mptbridge.checker.domain import Placement
from mptbridge.checker.maps import Maps
from mptbridge.checker.reference import Reference
from mptbridge.geometry.batch_lp import maximise, middles
from mptbridge.geometry.polytopes import Intersections, Polytopes
from mptbridge.geometry.tolerances import CLEARANCE, ROUNDING


def remedies(
    placement: Placement, pieces: Polytopes, patches: Intersections, failing: Crossings
) -> tuple[Floats, tuple[int, ...]]:
    """An overshoot grows with the rows that bound it: the set's own, and an area's, which move out to hold the set.

    Gives rows in the user's coordinates that touch the set along the faces where that happens, and the rows of the
    areas that need not move, since another area lies nearer.
    """
    piece, area = (part[failing.source] for part in placement.pairs)
    areas, found = placement.areas.polytopes, maximise(failing.parts(patches), failing.direction)
    tight = (found.basis >= 0) & (found.basis < areas.rows[area, None]) & (found.multipliers > 1e-9)
    walls = (areas.starts[area, None] + found.basis)[tight]
    direct = _faces(pieces, piece, found.basis - areas.rows[area, None], found.multipliers)

    # Where a wall lies on a row of the set, either may be in the basis. So all the walls of these areas count.
    crossings, noise = placement.held.crossings, placement.reference.noise
    crossings = crossings.take(np.isin(areas.owner[crossings.row], area))
    sources = Intersections.of(noise.of_states(placement.pieces.polytopes))
    found = maximise(crossings.parts(sources), crossings.direction)
    depth = found.value + crossings.offset
    binding = np.isin(crossings.row, walls) & (depth > 0)
    moving = _faces(pieces, crossings.source, found.basis, found.multipliers * binding[:, None])
    faces = Polytopes.uniform(np.r_[direct, moving][:, None])

    # The deepest state is a corner, which may be as far from the other areas. So take one amid the deeper half.
    deeper = crossings.splits.cut(np.c_[-crossings.direction, crossings.offset - depth / 2])
    states = np.nan_to_num(middles(sources.take(crossings.source).intersect(deeper)))
    depth = dot(crossings.direction, states) + crossings.offset
    nearer = areas.locate(noise.measurements(states))[1] < 0.9 * depth
    return placement.reference.frame.polytopes_out(faces).H, tuple(np.unique(crossings.row[nearer]).tolist())


def tips(reference: Reference, region: int, H: Floats, tolerance: Floats) -> Iterator[tuple[Mask, Floats]]:
    """For each end at which a law's line of equilibria leaves the polytope: the rows through that end, and a plane
    across the line, a little further out than all of them."""
    change = reference.scaled.nominal_A[region] - np.eye(H.shape[1] - 1)
    a, (_, sizes, axes) = reference.scaled.nominal_a[region], np.linalg.svd(change)
    point = np.linalg.lstsq(change, -a, rcond=ROUNDING)[0]
    if (sizes <= ROUNDING * sizes[0]).sum() != 1 or np.abs(change @ point + a).max() > ROUNDING:
        return
    for along in (axes[-1], -axes[-1]):
        slope, room = H[:, :-1] @ along, H[:, -1] - H[:, :-1] @ point
        if (ahead := slope > CLEARANCE).any():
            through = ahead & (room - (room[ahead] / slope[ahead]).min() * slope < tolerance / 2)
            distance = ((room[through] + 100 * reference.rounding) / slope[through]).max()
            yield through, np.r_[along, along @ point + distance]


def _faces(pieces: Polytopes, piece: Ints, basis: Ints, multipliers: Floats) -> Floats:
    """For each LP, the mean of the piece's rows that bound it, if there are several."""
    used = (basis >= 0) & (basis < pieces.rows[piece, None]) & (multipliers > 1e-9)
    rows = np.where(used, pieces.starts[piece, None] + basis, -1)[used.sum(axis=1) > 1]
    rows = np.unique(np.sort(rows, axis=1), axis=0)
    return np.asarray((pieces.H[rows] * (rows >= 0)[:, :, None]).sum(axis=1))


def unlinked(pieces: Polytopes, links: Ints) -> int:
    """The pieces with no listed successor are among the first so many, which should be invariant on their own."""
    return int(np.setdiff1d(np.arange(len(pieces)), links[:, 0]).max(initial=-1)) + 1


def likely_successors(
    pieces: Polytopes, links: Ints, piece: Ints, patches: Intersections, laws: Maps
) -> Ints:
    """For each patch, which of its piece's listed successors holds its image best; -1 if there is a choice."""
    missing = np.setdiff1d(piece, links[:, 0])
    links = np.unique(np.r_[links, np.c_[missing, 0 * missing - (len(pieces) > 1)]], axis=0)
    first, stop = np.searchsorted(links[:, 0], piece), np.searchsorted(links[:, 0], piece, side="right")
    chosen, open_ = links[first, 1], np.flatnonzero(stop - first > 1)
    if len(open_):
        counts = (stop - first)[open_]
        patch, candidate = open_.repeat(counts), links[ranges(first[open_], counts), 1]
        walls = laws.preimages(patch, pieces.take(candidate))[0]
        excess = np.maximum.reduceat(
            maximise(patches, walls.A, patch[walls.owner]).value - walls.b, walls.starts
        )
        chosen[open_] = candidate[argmax_in_groups(-excess, patch, starts_of(counts))]
    return np.asarray(chosen)


def may_lack_margin(
    reference: Reference, pieces: Polytopes, centres: Floats, links: Ints, tolerance: Floats
) -> Mask:
    """The rows of a grown union that may have no margin: those of its roots, and its regions' own walls and limits."""
    region = reference.regions.union.holders(centres).clip(0)
    walls = reference.regions.polytopes.take(region)
    if reference.limits and not reference.noise:
        walls = walls.intersect(reference.limits.union.polytopes.take(region))
    counts, same = walls.rows[pieces.owner], np.zeros(len(pieces.H), dtype=bool)
    for block in blocks(len(pieces.H), counts.max()):
        row, wall = (
            np.arange(block.start, block.stop).repeat(counts[block]),
            walls.rows_of(pieces.owner[block]),
        )
        for column in reversed(range(pieces.dimension + 1)):
            alike = np.abs(pieces.H[row, column] - walls.H[wall, column]) < 3 * tolerance[row]
            row, wall = row[alike], wall[alike]
        same[row] = True
    return same | np.isin(pieces.owner, links[links[:, 0] == links[:, 1], 0])
