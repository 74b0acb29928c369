"""The exact regions of a piecewise affine network on a box."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from math import ceil
from typing import NamedTuple

import numpy as np

from mptbridge.arrays import Floats, Ints, Mask, dot, lengths
from mptbridge.clock import tick
from mptbridge.errors import MAX_DECOMPRESSED_BYTES, MAX_NETWORK_REGIONS, InputError
from mptbridge.geometry.batch_lp import bounding_boxes, drop_redundant, maximise
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.geometry.tolerances import FLAT, ROUNDING
from mptbridge.model.frame import Frame

_BLOCK = 5000
_BATCH, _BATCHES = 5000, 200  # of the sample that shows too many regions


class Affine(NamedTuple):
    weight: Floats  # (outputs, inputs)
    bias: Floats


class Activation(NamedTuple):
    """`c + leak (y - c)` with `c = clip(y, lower, upper)`, entry by entry. The defaults give a ReLU."""

    lower: Floats | float = 0.0
    upper: Floats | float = np.inf
    leak: Floats | float = 0.0

    def kinks(self, width: int) -> Iterator[tuple[int, int, float]]:
        """`(neuron, sign, level)`: the slope is `leak` where `sign (y[neuron] - level) > 0`."""
        for sign, levels in ((-1, self.lower), (1, self.upper)):
            for neuron, level in enumerate(np.broadcast_to(levels, width)):
                if np.isfinite(level):
                    yield neuron, sign, float(level)


Layer = Affine | Activation
_Group = tuple[Polytopes, Ints, Ints]


@dataclass(frozen=True, eq=False)
class NetworkLaw:
    """A `Law` whose regions are those of a network on a box. They are listed only when first needed."""

    layers: Sequence[Layer]
    lower: Floats
    upper: Floats
    values: int
    costs = listing = None

    @property
    def regions(self) -> Polytopes:
        return self._pieces[0]

    @property
    def moves(self) -> Floats:
        return self._pieces[1]

    @cached_property
    def _pieces(self) -> tuple[Polytopes, Floats]:
        return affine_pieces(self.layers, self.lower, self.upper)


def affine_pieces(layers: Sequence[Layer], lower: Floats, upper: Floats) -> tuple[Polytopes, Floats]:
    """Split the box neuron by neuron. On region i, the network's output is `maps[i] @ [x; 1]`."""
    _limit_regions(_regions_sampled(layers, lower, upper))
    n = len(lower)
    frame = Frame((lower + upper) / 2, (upper - lower) / 2)
    cells = Polytopes.boxes(-np.ones(n), np.ones(n))
    maps = np.c_[np.diag(frame.scale), frame.centre][None]
    for layer in layers:
        if isinstance(layer, Activation):
            cells, maps = _activate(cells, maps, layer)
        else:
            _limit_regions(len(cells), len(layer.bias) * (n + 1))
            maps = np.concatenate([_compose(layer, maps[block]) for block in _blocks(len(cells))])
    regions = Polytopes.join(*(frame.polytopes_out(cells.take(block)) for block in _blocks(len(cells))))
    F = maps[:, :, :n] / frame.scale
    return regions, np.dstack([F, maps[:, :, n] - F @ frame.centre])


def _blocks(count: int) -> Iterator[slice]:
    """Cells are treated a block at a time, so that the time limit is never far overrun."""
    for start, end in pairwise(np.linspace(0, count, 1 + ceil(count / _BLOCK)).astype(int)):
        tick()
        yield slice(start, end)


@np.errstate(over="ignore", invalid="ignore")
def _compose(layer: Affine, maps: Floats) -> Floats:
    maps = layer.weight @ maps
    maps[:, :, -1] += layer.bias
    if not np.abs(maps).max() < 1e100:
        raise InputError("The network's values overflow on its box. Check its weights and the bounds.")
    return maps


def _activate(cells: Polytopes, maps: Floats, activation: Activation) -> tuple[Polytopes, Floats]:
    """The cells on which the activation of `maps @ [z; 1]` is affine, and its maps there."""
    count, width, columns = maps.shape
    lower, upper = bounding_boxes(cells)
    middle, half = (upper + lower) / 2, (upper - lower) / 2 + FLAT
    # With each cell go its ancestor among `cells`, and each neuron's side: -1 below `lower`, 1 above `upper`.
    groups: list[_Group] = [(cells, np.arange(count), np.zeros((count, width), dtype=np.int8))]
    for neuron, sign, level in activation.kinks(width):
        excess = sign * (maps[:, neuron] - level * np.eye(columns)[-1])
        at_middle = dot(excess[:, :-1], middle) + excess[:, -1]
        # The ancestor's bounding box settles most neurons without an LP.
        is_open = np.abs(at_middle) < dot(np.abs(excess[:, :-1]), half)
        before, groups = groups, []
        for group, ancestor, side in _in_blocks(before):
            parts, parent, beyond = _split(
                group, excess[ancestor], is_open[ancestor], at_middle[ancestor] > 0
            )
            sides = side[parent]
            sides[beyond, neuron] = sign
            groups.append((parts, ancestor[parent], sides))
        _limit_regions(sum(len(group[0]) for group in groups), width * columns)
    new_cells, new_maps = [], []
    for group, ancestor, side in _in_blocks(groups):
        slope = np.where(side == 0, 1.0, activation.leak)
        level_met = np.select([side < 0, side > 0], [activation.lower, activation.upper])
        new_maps.append(maps[ancestor] * slope[:, :, None])
        new_maps[-1][:, :, -1] += (1 - slope) * level_met
        new_cells.append(drop_redundant(group, ROUNDING / 10))
    return Polytopes.join(*new_cells), np.concatenate(new_maps)


def _in_blocks(groups: list[_Group]) -> Iterator[_Group]:
    for cells, ancestor, side in groups:
        for block in _blocks(len(cells)):
            yield cells.take(block) if len(cells) > _BLOCK else cells, ancestor[block], side[block]


def _split(cells: Polytopes, excess: Floats, is_open: Mask, positive: Mask) -> tuple[Polytopes, Ints, Mask]:
    """Cut the open cells where their `excess @ [z; 1]` changes sign. `positive` is its sign on the others.

    Returns the parts, their cells and their signs.
    """
    tried = np.flatnonzero(is_open)
    unit = excess[tried] / lengths(excess[tried, :-1]).clip(1e-300)[:, None]
    slope, offset = unit[:, :-1], unit[:, -1]
    # Only a kink that rounding may have moved off a wall is passed over: a wide box must not hide a narrow peak.
    highest = maximise(cells, slope, tried, floor=ROUNDING - offset).value + offset
    lowest = offset - maximise(cells, -slope, tried, floor=ROUNDING + offset).value
    positive[tried] = highest > ROUNDING
    crossed = (highest > ROUNDING) & (lowest < -ROUNDING)
    if not crossed.any():
        return cells, np.arange(len(cells)), positive
    split = tried[crossed]
    whole, halves = np.delete(np.arange(len(cells)), split), cells.take(split)
    below = np.c_[slope, -offset][crossed]
    parts = Polytopes.join(cells.take(whole), halves.cut(below), halves.cut(-below))
    return parts, np.r_[whole, split, split], np.r_[positive[whole], np.repeat([False, True], len(split))]


def _limit_regions(count: int, numbers_each: int = 1) -> None:
    most = min(MAX_NETWORK_REGIONS, MAX_DECOMPRESSED_BYTES // (8 * numbers_each))
    if count > most:
        raise InputError(
            f"The network has more than {most:,} regions. "
            "Bring its bounds (lb and ub, or --lower and --upper) closer together, or use fewer neurons."
        )


@np.errstate(over="ignore", invalid="ignore")
def _regions_sampled(layers: Sequence[Layer], lower: Floats, upper: Floats) -> int:
    """A lower bound: the patterns of active neurons at random states. Splitting would take minutes to get as far."""
    widths = [len(layer.bias) for layer in layers if isinstance(layer, Affine)]
    if 2 ** sum(widths[:-1]) <= MAX_NETWORK_REGIONS:
        return 1
    random, seen = np.random.default_rng(0), set[int]()
    for batches_left in reversed(range(_BATCHES)):
        y = random.uniform(lower, upper, (min(_BATCH, 10_000_000 // max(widths) + 1), len(lower)))
        size, patterns = np.maximum(-lower, upper), [np.zeros((len(y), 1), dtype=np.uint8)]
        for layer in layers:
            tick()
            if isinstance(layer, Affine):
                y, size = y @ layer.weight.T + layer.bias, np.abs(layer.weight) @ size + np.abs(layer.bias)
                continue
            patterns.append(np.packbits(y > layer.lower + ROUNDING * size, axis=1))
            clipped = y.clip(layer.lower, layer.upper)
            y = clipped + layer.leak * (y - clipped) if np.any(layer.leak) else clipped
        before = len(seen)
        seen.update(hash(pattern.tobytes()) for pattern in np.hstack(patterns))
        # New patterns only get rarer, so stop once this rate cannot reach the limit.
        if not len(seen) <= MAX_NETWORK_REGIONS < len(seen) + batches_left * (len(seen) - before):
            break
    return len(seen)
