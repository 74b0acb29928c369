"""Cut a polytope until the flow is inward on all of it.

Where the flow f of some law leaves through the facet `p x = 1`, the cut is that facet's preimage under an Euler step:

    p (x + h (f(x) + e E x)) <= 1.

After it, the law has no outflow on that facet, whatever h is. The expansion `e E x` away from the equilibrium ends
the chain of cuts that exact preimages would continue for ever. A long step makes the chain short but loses safe
states, so each cut takes the longest step whose loss is within one price.
"""

import numpy as np

from mptbridge.arrays import Floats, Ints, dot, lengths
from mptbridge.clock import announce, work_limit
from mptbridge.geometry.batch_lp import maximise
from mptbridge.search.barrier.cuts.centre import Centre
from mptbridge.search.barrier.cuts.outflow import Outflow
from mptbridge.search.barrier.cuts.target import Target, distinct_cuts, polytope_of

# Chosen on saturated LQR and explicit MPC for random plants of 3 to 6 states. Halving or doubling one changes little.
_TURN = 0.4  # the angle by which the longest step turns a facet
_STEPS = 6  # that are tried for each cut, in a geometric series
_HARMFUL = 3e-4  # a cut is put off if its loss is above the geometric mean of this and the price
_FORCED = 0.2  # the share of a round's cuts that are made even so
_ROUND = 20  # the least facets in a round, if there are as many


class Cutting:
    """Each cut may lose the share `price` of the `target`. `work` is in the units of `work_limit`.

    With `long_steps` it takes no very short steps. Where harm cannot be avoided, those only add to it.
    """

    def __init__(
        self, centre: Centre, start: Floats, target: Floats, price: float, *, long_steps: bool = False
    ) -> None:
        self.centre, self.price, self.work = centre, price, 0.0
        self.harm = 0.0  # the share lost to cuts that could be put off no longer
        # A step of h loses about h^2, and a chain of them h. The margins are smaller still.
        self._margin = np.sqrt(price) / 6
        self._shortest = max(
            price**0.25 * (3 if long_steps else 0.5), 1 / 25
        )  # as a share of the longest step
        self._limits = start[:0]  # the rows in the constant states alone
        start = np.r_[start, self._steady_limits(start, len(start))]
        self.target, self._outflow = Target(target), Outflow(centre, start)
        self.target.cut(start)

    @property
    def invariant(self) -> bool:
        return not len(self._outflow.open.row)

    def polars(self) -> Floats:
        self._outflow.drop_redundant()
        return np.asarray(self._outflow.H[:, :-1] / self._outflow.H[:, -1:])

    def advance(self) -> None:
        with work_limit(None) as work:
            self._round()
        self.work += work.used

    def _round(self) -> None:
        """One round of cuts, for the half of the open facets that have been pulled back least.

        A cut acts far beyond its law's area, and can do harm there. The harmless ones go first, and they usually
        remove the outflow that the others were for.
        """
        outflow = self._outflow
        announce("cutting along the flow", cells=len(outflow.H))
        ages = np.r_[np.sort(outflow.open.age[~outflow.open.deferred]), np.inf]
        oldest = ages[min(len(ages) - 1, max(_ROUND, len(ages) // 2))]
        if not len(facets := outflow.examine(outflow.open.deferred | (outflow.open.age <= oldest))):
            return
        source, steps, series = self._candidates(facets)
        choice, loss = self.target.deepest_affordable(series, self.price)
        cuts, steps = (each[np.arange(len(choice)), choice] for each in (series, steps))
        points = outflow.open.point[source]

        harmful = np.sqrt(self.price * _HARMFUL)
        cheap = np.flatnonzero(loss <= max(harmful, np.sort(loss)[int(_FORCED * (len(loss) - 1))]))
        outflow.open.deferred[facets], outflow.open.deferred[source[cheap]] = True, False
        cost = (loss + self.price / 3) / (dot(cuts, points) - 1).clip(1e-15)
        order = cheap[np.argsort(cost[cheap], kind="stable")]
        order = order[distinct_cuts(cuts[order], points[order])]
        self.harm += float(loss[order] @ (loss[order] > harmful))
        cuts = np.r_[cuts[order], self._steady_limits(cuts[order], 1)]
        self.target.cut(cuts)
        outflow.seal(source[order[order < len(facets)]])
        outflow.cut(cuts, np.resize(source[order], len(cuts)), np.resize(steps[order], len(cuts)))

    def _candidates(self, source: Ints) -> tuple[Ints, Floats, Floats]:
        """For these open facets, some of them twice: a series of ever longer steps, and the cuts (k, steps, n)."""
        centre, outflow = self.centre, self._outflow
        rows, points = outflow.H[outflow.open.row[source]], outflow.open.point[source]
        laws = outflow.laws(source)
        polars = rows[:, :-1] / rows[:, -1:]
        speeds = centre.outward_speeds(polars, laws)
        if centre.own_law is not None:
            # Where an input saturates, the cuts of the unsaturated law keep more, if they remove the outflow too.
            own_law = centre.own_law + laws % centre.modes.vertices
            under_own_law = centre.outward_speeds(polars, own_law)
            helps = (dot(under_own_law, points) > dot(speeds, points).clip(0) / 2) & (own_law != laws)
            source, speeds = np.r_[source, source[helps]], np.r_[speeds, under_own_law[helps]]
            polars, points = np.r_[polars, polars[helps]], np.r_[points, points[helps]]

        # How fast the facet turns or moves, in coordinates that make the safe set round.
        normal, change = polars @ centre.shape, speeds @ centre.shape
        across = change - normal * (dot(normal, change) / dot(normal, normal))[:, None]
        rate = np.maximum(lengths(across) / lengths(normal), dot(speeds, points)).clip(1e-300)[:, None]
        steps = np.minimum(_TURN / rate, centre.longest_step) * self._shortest ** np.linspace(1, 0, _STEPS)
        expansion = centre.decay * (self._margin + steps * rate / 50)
        changes = speeds[:, None] + expansion[:, :, None] * centre.expansions(polars)[:, None]
        return source, steps, polars[:, None] + steps[:, :, None] * changes

    def _steady_limits(self, polars: Floats, most: int) -> Floats:
        """Rows in the constant states alone, which keep every equilibrium a little inside these rows.

        The flow cannot be strictly inward at an equilibrium, so without them the cuts would never end.
        """
        if not (constant := self.centre.modes.partition.constant).any():
            return polars[:0]
        limits = self.centre.at_rest(polars[polars[:, ~constant].any(axis=1)]) * (1 + 6 * self._margin)
        reach = lengths(limits) * 1e3
        if len(self._limits):
            known = polytope_of(self._limits)
            reach = maximise(known, limits, np.zeros(len(limits), dtype=int), box=4.0).value
        order = np.argsort(-reach, kind="stable")[:most]
        limits = limits[order[reach[order] > 1 + 3 * self._margin]]
        self._limits = np.r_[self._limits, limits]
        return np.asarray(limits)
