"""Flat regions whose law is unsafe at once.

A hybrid controller has them where a region touches the plant's next mode, for which its law was not designed. No
sampled state shows them, but the checker tries their laws, so a search must keep clear of them.
"""

import numpy as np

from mptbridge.arrays import Ints, dot
from mptbridge.checker.overlaps import unbeaten
from mptbridge.checker.reference import Areas, Reference
from mptbridge.checker.verdict import Refuted
from mptbridge.geometry.batch_lp import has_interior, middles
from mptbridge.geometry.envelope import envelope_of
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import CLEARANCE, ROUNDING
from mptbridge.model.partition import Partition

_HALVINGS, _MOST_AREAS = 12, 300  # in the search for where a flat region has the least cost
# Of a hull's size. With room to spare, the checker need not trace a curved boundary between costs closely.
_ROOM = 0.25


def harmful_walls(partition: Partition) -> Polytopes:
    """Thin polytopes around the states at which a flat region may act, and takes a sampled loop off the envelope."""
    hulls = partition.envelope.take(slice(0))
    if not partition.sampled or partition.whole.thick.all():
        return hulls
    try:
        reference = Reference(partition.problem, partition.frame)
        areas = _where_cheapest(partition, reference)
    except Refuted:  # The checker will refuse any set near them for the same reason, and say so.
        return hulls
    if not len(areas):
        return hulls
    parts, area, row = _leaving(partition, reference, areas)
    group = areas.region[area] * len(partition.envelope.H) + row
    for each in np.unique(group):
        hull = envelope_of(parts.take(group == each), partition.tolerance)
        size = hull.b - dot(hull.A, middles(hull)[hull.owner])
        hulls = Polytopes.join(hulls, hull.inflate(_ROOM * size * bool(partition.costs) + CLEARANCE))
    return hulls


def _where_cheapest(partition: Partition, reference: Reference) -> Areas:
    """The flat regions, less states that are harmless or at which another region is cheaper."""
    areas = reference.areas.take(np.arange(len(reference.regions), len(reference.areas)))
    for halvings in range(_HALVINGS if partition.costs else 0):
        if len(areas):
            areas = areas.take(np.unique(_leaving(partition, reference, areas)[1]))
        if not 0 < len(areas) < _MOST_AREAS:
            break
        areas = unbeaten(reference, areas, halve=bool(halvings))
    return areas


def _leaving(partition: Partition, reference: Reference, areas: Areas) -> tuple[Polytopes, Ints, Ints]:
    """The parts whose nominal image passes a row of the envelope, and the area and the row of each."""
    envelope, laws = partition.envelope, reference.scaled
    area, row = np.indices((len(areas), len(envelope.H))).reshape(2, -1)
    beyond, region = Polytopes.uniform(-envelope.H[row, None]).inflate(-CLEARANCE), areas.region[area]
    before = beyond.preimage(laws.nominal_A[region], laws.nominal_a[region]).normalise()
    parts = areas.polytopes.take(area).inflate(partition.tolerance).intersect(before).intersect(envelope)
    kept = has_interior(parts, ROUNDING)
    return parts.take(kept), area[kept], row[kept]
