"""How the guards of a plant's modes lie to each other, and to the regions of a law."""

from collections.abc import Sequence

import numpy as np

from mptbridge.arrays import Floats, Ints, Mask
from mptbridge.errors import InputError, name_regions
from mptbridge.geometry.batch_lp import has_interior, inscribed_balls
from mptbridge.geometry.difference import subtract
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import FLAT, GAP
from mptbridge.model.frame import frame_if_bounded, rough_frame, value_ranges

_FAR = 1e6  # in typical distances to a guard's facet: how far out a gap between guards is sought


def occupied(pairs: Polytopes, regions: int) -> Mask:
    """(modes, regions): the pairs that may hold a state. A flat one counts, since the loop can land on it.

    A region in no mode keeps its first, to be counted as dropped.
    """
    frame = frame_if_bounded(pairs)
    radii = np.zeros(len(pairs)) if frame is None else inscribed_balls(frame.polytopes_in(pairs))[1]
    kept = (radii > -FLAT).reshape(-1, regions)
    kept[0] |= ~kept.any(axis=0)
    return kept


def refuse_masked_gaps(regions: Polytopes, pairs: Polytopes) -> None:
    """Where a law's input lies in no mode, an overlapping region would wrongly seem to be in force."""
    frame = frame_if_bounded(regions)
    if frame is None:
        raise InputError(
            "The plant's domain limits the input, and the regions are unbounded or empty. "
            "Bound the states in the MPC problem, or give a plant without that domain with --plant."
        )
    regions, pairs = frame.polytopes_in(regions), frame.polytopes_in(pairs)
    whole, solid = np.flatnonzero(has_interior(regions, GAP)), np.flatnonzero(has_interior(pairs, GAP))
    owner: Ints = solid % len(regions)
    gaps, origin = subtract(regions.take(whole), pairs, (np.searchsorted(whole, owner), solid), GAP)
    for gap, region in enumerate(whole[origin]):
        if has_interior(pairs.take(solid[owner != region]).intersect(gaps.take(np.array([gap]))), GAP).any():
            raise InputError(
                f"The input of {name_regions([region])} leaves the plant's domain where other regions "
                "overlap it. Give a plant that is defined for all of the controller's inputs with --plant."
            )


def outer_rows(guards: Sequence[Floats]) -> list[Mask]:
    """For each guard, the rows that all guards keep. Raises `InputError` unless the guards fill what those bound."""
    if len(guards) == 1:
        return [np.ones(len(guards[0]), dtype=bool)]
    n, H = guards[0].shape[1] - 1, np.concatenate(guards)
    everywhere = np.eye(n + 1)[-1:]
    members = Polytopes.of((np.r_[guard, everywhere] for guard in guards), n)
    frame = rough_frame(members)
    reach = value_ranges(members, np.broadcast_to(np.c_[H[:, :-1], -H[:, -1]], (len(guards), *H.shape)))[
        ..., 1
    ]
    outer = reach.max(axis=0) <= FLAT * (np.abs(H[:, :-1]) @ frame.scale)

    gaps = frame.every_row_in(Polytopes.of([np.r_[H[outer], everywhere]], n))
    for guard in frame.every_row_in(members):
        beyond = (Polytopes.of([np.r_[guard[:row], -guard[row : row + 1]]], n) for row in range(len(guard)))
        gaps = Polytopes.join(*map(gaps.intersect, beyond))
        gaps = gaps.take(inscribed_balls(gaps, box=_FAR)[1] > FLAT)
        if not len(gaps):
            return np.split(outer, np.cumsum([len(each) for each in guards])[:-1])
    raise InputError(
        "The guards of the plant's modes leave gaps, into which noise or an input error could take it unseen. "
        "Extend the modes until they fill one convex domain."
    )
