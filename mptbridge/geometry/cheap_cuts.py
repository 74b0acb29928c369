"""Which of many cuts to make first. The cheap ones usually remove the need for the costly ones."""

import numpy as np

from mptbridge.arrays import Floats, Ints, blocks, dot

_MOST_CUTS = 1200  # in one round
_EAGERNESS = 0.6  # the share of the candidates that a round considers


def cheapest_cuts(cuts: Floats, points: Floats, precious: Floats, allowance: Floats | float = 0.0) -> Ints:
    """Among the rows `cuts` (c, n + 1), each of which removes its own of the `points` (c, n), those to make now.

    A cut's price is how deep it cuts into the `precious` points, beyond each one's `allowance`, for its own depth.
    A cut is left out if a cheaper one takes care of its point.
    """
    A, b = cuts[:, :-1], cuts[:, -1]
    depths = (dot(A, points) - b).clip(1e-300)
    columns = np.c_[precious, -np.ones(len(precious))].T.astype(np.float32, order="C")
    harm = np.empty(len(cuts))
    for block in blocks(len(cuts), len(precious), 1e5):
        beyond = cuts[block].astype(np.float32) @ columns
        beyond -= allowance
        harm[block] = np.maximum(beyond, 0, out=beyond).sum(axis=1) / max(1, len(precious))
    price = (harm + 1e-7) / depths
    order: Ints = np.argsort(price, kind="stable")[:_MOST_CUTS]
    order = order[price[order] <= max(np.quantile(price, _EAGERNESS), 2 * price.min())]
    settles = A[order] @ points[order].T - b[order, None] > 0.3 * depths[order]
    pending, chosen = np.ones(len(order), dtype=bool), []
    for index in range(len(order)):
        if pending[index]:
            chosen.append(index)
            pending &= ~settles[index]
    return np.asarray(order[chosen])
