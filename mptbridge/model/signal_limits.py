"""Named limits on a loop's states, inputs and outputs."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from mptbridge.arrays import Floats, Ints, Mask


@dataclass(frozen=True, eq=False)
class Limits:
    """Rows `[a b]` of `a @ s <= b`, where s stacks the `signals` of a loop. Each is in its signal's units.

    `H` is (1, k, size + 1), or (r, k, size + 1) where the rows differ from region to region. Without `signals`,
    s is the loop's state and the law's value.
    """

    H: Floats
    names: tuple[str, ...]
    signals: tuple[str, ...] = ()
    # "input" or "dynamics", where the rows stand for those of another signal only while that is free of errors.
    nominal: str = ""

    @property
    def size(self) -> int:
        return int(self.H.shape[2]) - 1

    @staticmethod
    def join(parts: Iterable["Limits | None"]) -> "Limits | None":
        """All the rows, each once, of limits on the state and the law's value. None if there are none."""
        given = [part for part in parts if part is not None and part.names]
        if not given:
            return None
        regions = max(len(part.H) for part in given)
        H = np.concatenate([np.broadcast_to(p.H, (regions, *p.H.shape[1:])) for p in given], axis=1) + 0.0
        names = [name for part in given for name in part.names]
        distinct = list({(name, H[:, row].tobytes()): row for row, name in enumerate(names)}.values())
        H = H[:1] if (H[:1] == H).all() else H
        return Limits(H[:, distinct], tuple(names[row] for row in distinct))

    def take(self, regions: Ints) -> "Limits":
        return self if len(self.H) == 1 else replace(self, H=self.H[regions])

    def of_signal(self, signal: Floats, signals: tuple[str, ...] = ()) -> "Limits":
        """The same limits on other `signals` s, of which the limited signal is `signal @ [s; 1]`."""
        rows = self.H[..., :-1] @ signal
        rows[..., -1] = self.H[..., -1] - rows[..., -1]
        return replace(self, H=rows, signals=signals)

    def on_state_alone(self, states: int) -> Mask:
        """The rows (k,) that are the same in all regions, and leave out the law."""
        return np.asarray(~self.H[..., states:-1].any(axis=(0, 2)) & (self.H[:1] == self.H).all(axis=(0, 2)))


def box_limits(signal: str, lower: Floats, upper: Floats) -> Limits:
    """`lower <= signal <= upper`, with names such as 'u1 <= 2'. Entries that limit nothing are left out."""
    axes = np.eye(len(lower))
    H = np.r_[np.c_[-axes, -lower], np.c_[axes, upper]]
    names = [f"{signal}{i + 1} >= {value + 0:.9g}" for i, value in enumerate(lower)]
    names += [f"{signal}{i + 1} <= {value + 0:.9g}" for i, value in enumerate(upper)]
    order = np.arange(len(H)).reshape(2, -1).T.ravel()
    order = order[H[order, -1] < np.inf]
    return Limits(H[None, order], tuple(names[row] for row in order), (signal,))


def name_rows(H: Floats, states: int, otherwise: str) -> tuple[str, ...]:
    """Names for rows on `[x; u]`: a bound on one entry reads as in `box_limits`, and any other `otherwise`."""

    def name(row: Floats) -> str:
        if len(entries := np.flatnonzero(row[:-1])) != 1:
            return otherwise
        (i,) = entries
        entry = f"x{i + 1}" if i < states else f"u{i - states + 1}"
        return f"{entry} {'<=' if row[i] > 0 else '>='} {row[-1] / row[i] + 0:.9g}"

    return tuple(map(name, H))
