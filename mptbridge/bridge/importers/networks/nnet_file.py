"""The .nnet text format: a ReLU network that clips and scales its input, and scales its output."""

import re
from functools import partial
from itertools import pairwise

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.bridge.importers.interface import File, Found
from mptbridge.bridge.importers.networks.policy import ACTIVATION_WORD, Policy, not_used
from mptbridge.bridge.importers.text import parse_numbers
from mptbridge.errors import InputError
from mptbridge.model.relu import Activation

_HEADER_LINES = 7  # counts, layer sizes, a flag, minima, maxima, means, ranges


def recognise(value: File) -> Found | None:
    is_nnet = value.path.suffix.lower() == ".nnet"
    return Found("foreign", ".nnet network", partial(_read, value.text)) if is_nnet else None


def _read(text: str) -> Policy:
    rows = [
        parse_numbers(f"Line {number}", words)
        for number, line in enumerate(text.split("\n"), start=1)
        if (words := re.findall(r"[^\s,]+", line.partition("//")[0]))
    ]
    if len(rows) <= _HEADER_LINES:
        raise InputError("Its header is incomplete. Write the file again.")
    sizes = _layer_sizes(rows[0], rows[1])
    policy, values = Policy(sizes[0]), np.concatenate(rows[_HEADER_LINES:])
    counts = [count for inputs, outputs in pairwise(sizes) for count in (inputs * outputs, outputs)]
    if len(values) != sum(counts):
        raise InputError(
            f"It has {len(values):,} weights and biases, but its layers need {sum(counts):,}. "
            "Write the file again."
        )
    lower, upper, means, ranges = rows[3:_HEADER_LINES]
    # Some writers put a lone 0 on each of these lines.
    is_scaled = any(row.tolist() != [0] for row in (lower, upper, means, ranges))
    if is_scaled:
        n = policy.states
        if [len(lower), len(upper), len(means), len(ranges)] != [n, n, n + 1, n + 1]:
            raise InputError(
                f"Its header does not scale {n} inputs. Give {n} minima and maxima, and {n + 1} means and ranges."
            )
        policy.activate(Activation(lower, upper))
        policy.standardise(means[:-1], ranges[:-1])
        # Writers put the largest float for no bound.
        policy.usual_box = np.where(lower > -1e30, lower, -np.inf), np.where(upper < 1e30, upper, np.inf)
    parts = np.split(values, np.cumsum(counts)[:-1])
    for layer, (weight, bias) in enumerate(zip(parts[::2], parts[1::2], strict=True)):
        if layer:
            policy.activate(Activation())
        policy.dense(weight.reshape(len(bias), -1), bias)
    if is_scaled:
        policy.scale(ranges[-1], means[-1])
    if rows[2].any():
        policy.caveats += not_used("in the header", ["the flag for a symmetric network"])
    named = {word[0].lower() for line in re.findall("//.*", text) for word in ACTIVATION_WORD.finditer(line)}
    policy.caveats += not_used("named in a comment", named - {"relu"})
    return policy


def _layer_sizes(counts: Floats, listed: Floats) -> list[int]:
    """`counts` has the depth, which OVERT writes alone, then the inputs, the outputs and the widest layer.

    Some writers list a size too many.
    """
    depth = counts[0]
    if depth in range(1, len(listed)) and len(counts) in (1, 3, 4):
        sizes = listed[: int(depth) + 1]
        is_count = (sizes >= 1) & (sizes < 1e9) & (sizes == sizes.round())
        if is_count.all() and counts[1:3].tolist() in ([], [sizes[0], sizes[-1]]):
            return [int(size) for size in sizes]
    raise InputError("Its layer sizes do not agree with its first line. Write the file again.")
