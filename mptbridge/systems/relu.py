"""The exact regions of a ReLU network on its box."""

import numpy as np

from mptbridge.arrays import Floats, Ints, Mask, lengths
from mptbridge.clock import tick
from mptbridge.errors import InputError
from mptbridge.geometry.batch_lp import maximise
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import FLAT, ROUNDING
from mptbridge.limits import MAX_NETWORK_REGIONS
from mptbridge.systems.forms import ClosedLoop, Network
from mptbridge.systems.frame import Frame

_BATCH, _BATCHES = 5000, 200  # of the sample that shows too many regions


def network_regions(network: Network) -> ClosedLoop:
    """Split the box neuron by neuron. On each cell, a layer's output is the affine map `maps @ [z; 1]`."""
    _limit_regions(_regions_sampled(network))
    n = network.states
    frame = Frame((network.lb + network.ub) / 2, (network.ub - network.lb) / 2)
    cells = Polytopes.boxes(-np.ones(n), np.ones(n))
    maps = np.c_[np.diag(frame.scale), frame.centre][None]
    for layer, (weight, bias) in enumerate(zip(network.weights, network.biases, strict=True), start=1):
        maps = weight @ maps
        maps[:, :, n] += bias
        if layer == len(network.weights):
            break
        ancestor, active = np.arange(len(cells)), np.zeros((len(cells), len(bias)), dtype=bool)
        for neuron in range(len(bias)):
            cells, parent, positive = _split(cells, maps[ancestor, neuron])
            ancestor, active = ancestor[parent], active[parent]
            active[:, neuron] = positive
            _limit_regions(len(cells))
        maps = maps[ancestor] * active[:, :, None]
    A = maps[:, :, :n] / frame.scale
    return ClosedLoop(frame.polytopes_out(cells), A, maps[:, :, n] - A @ frame.centre, Ts=network.Ts)


def _limit_regions(count: int) -> None:
    if count > MAX_NETWORK_REGIONS:
        raise InputError(
            f"The network has more than {MAX_NETWORK_REGIONS:,} regions. "
            "Bring its lb and ub closer together, or use fewer neurons."
        )


def _regions_sampled(network: Network) -> int:
    """A lower bound: the patterns of active neurons at random states. Splitting would take minutes to get as far."""
    if 2 ** sum(map(len, network.biases[:-1])) <= MAX_NETWORK_REGIONS:
        return 1
    random, seen = np.random.default_rng(0), set[int]()
    for batches_left in reversed(range(_BATCHES)):
        tick()
        y = random.uniform(network.lb, network.ub, (_BATCH, network.states))
        size, patterns = np.maximum(-network.lb, network.ub), []
        for weight, bias in zip(network.weights[:-1], network.biases[:-1], strict=True):
            y, size = np.maximum(y @ weight.T + bias, 0), np.abs(weight) @ size + np.abs(bias)
            patterns.append(np.packbits(y > ROUNDING * size, axis=1))
        before = len(seen)
        seen.update(hash(pattern.tobytes()) for pattern in np.hstack(patterns))
        # New patterns only get rarer, so stop once this rate cannot reach the limit.
        if not len(seen) <= MAX_NETWORK_REGIONS < len(seen) + batches_left * (len(seen) - before):
            break
    return len(seen)


def _split(cells: Polytopes, neuron: Floats) -> tuple[Polytopes, Ints, Mask]:
    """Cut each cell where its `neuron` (r, n + 1) changes sign. Returns the parts, their cells and signs."""
    norm = lengths(neuron[:, :-1])
    neuron = neuron / np.where(norm > 0, norm, 1)[:, None]
    slope, offset = neuron[:, :-1], neuron[:, -1]
    highest = maximise(cells, slope, floor=FLAT - offset).value + offset
    lowest = offset - maximise(cells, -slope, floor=FLAT + offset).value
    crossed = (highest > FLAT) & (lowest < -FLAT)
    whole, split = np.flatnonzero(~crossed), np.flatnonzero(crossed)
    below = np.c_[slope, -offset][split]
    parts = Polytopes.join(cells.take(whole), cells.take(split).cut(below), cells.take(split).cut(-below))
    positive = np.where(norm > 0, highest > FLAT, offset > 0)[whole]
    signs = np.r_[positive, np.zeros(len(split), dtype=bool), np.ones(len(split), dtype=bool)]
    return parts, np.r_[whole, split, split], signs
