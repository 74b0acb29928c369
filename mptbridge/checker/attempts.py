"""What to try next when a proof fails. Each attempt is a whole proof, so a poor choice here can only lose a set."""

from dataclasses import dataclass, replace

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.checker.overlaps import may_win, unbeaten
from mptbridge.checker.reference import Areas, Reference
from mptbridge.checker.verdict import Drifts, LawFails, Refuted
from mptbridge.model.tolerance import CRACKS

_REFINEMENTS = 23  # each halves the failing areas, which brings planes four times nearer to a curved boundary
_MOST_AREAS = 20_000  # that refinements may add: beyond that, one attempt takes many seconds
_SHARPENINGS = 2  # each costs a whole proof, and one set of finer splits may only uncover another


@dataclass(frozen=True, eq=False)
class Attempt:
    """The choices that a proof is free to make."""

    reference: Reference
    areas: Areas
    tolerance: Floats  # for each row of the set, the cap on its overshoot
    refinements: int = 0
    sharpenings: int = 0
    sharp: tuple[int, ...] = ()  # rows of the areas at which even a shallow crossing is split off
    for_cracks: Floats | None = None  # is added to the tolerance
    drifts: tuple[Drifts, ...] = ()  # that those two are meant to mend
    first: Refuted | None = None  # the earliest failure

    @property
    def cap(self) -> Floats:
        return self.tolerance if self.for_cracks is None else self.tolerance + self.for_cracks

    def after(self, failure: Refuted) -> "Attempt":
        """The next attempt. Raises the most telling failure if there is none."""
        failure.first = self.first
        return replace(self._mended(failure), first=self.first or failure)

    def _mended(self, failure: Refuted) -> "Attempt":
        if isinstance(failure, LawFails) and (mended := self._against_rounding(failure)):
            return mended
        if self.drifts and not isinstance(failure, Drifts):
            failure = self.drifts[-1]
        if isinstance(failure, LawFails) and self._may_be_beaten(failure):
            return self._refined(failure)
        raise failure from None

    def _against_rounding(self, failure: LawFails) -> "Attempt | None":
        """Split more finely, and then allow for the cracks that had to be closed."""
        drifts = (*self.drifts, failure) if isinstance(failure, Drifts) else self.drifts
        walls = tuple(sorted(set(failure.walls) - set(self.sharp)))
        if walls and self.sharpenings < _SHARPENINGS:
            return replace(self, sharp=self.sharp + walls, sharpenings=self.sharpenings + 1, drifts=drifts)
        explained = failure.explained if isinstance(failure, Drifts) else 0
        if self.for_cracks is None and explained > self.tolerance.max() / 100:
            more = np.minimum(2 * explained, CRACKS / 2 * self.tolerance)
            return replace(self, for_cracks=more, drifts=drifts)
        return None

    def _may_be_beaten(self, failure: LawFails) -> bool:
        reference, areas = self.reference, self.areas
        if not reference.costs or not len(failure.areas):
            return False
        if self.refinements == _REFINEMENTS or len(areas) > len(reference.number) + _MOST_AREAS:
            return False
        measured = reference.noise.measurements(failure.witnesses)
        return not (
            areas.trimmed[failure.areas].all() and may_win(reference, measured, areas.region[failure.areas])
        )

    def _refined(self, failure: LawFails) -> "Attempt":
        """Take from the failing areas what cheaper regions hold. One that has been through that is halved first."""
        reference, areas = self.reference, self.areas
        failing = np.isin(np.arange(len(areas)), failure.areas)
        parts = unbeaten(reference, areas.take(failing & ~areas.trimmed))
        parts = parts.join(unbeaten(reference, areas.take(failing & areas.trimmed), halve=True))
        return Attempt(reference, areas.take(~failing).join(parts), self.tolerance, self.refinements + 1)
