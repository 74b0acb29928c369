"""The public constructors of a loop, in the user's coordinates.

With n states, m inputs and r regions, the first axis of a per-region array counts regions. Dynamics give
the derivative if `Ts` is 0, and the next state otherwise.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from hashlib import sha256
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mptbridge.arrays import Floats
from mptbridge.errors import InputError, counted
from mptbridge.geometry.polytopes import Polytopes
from mptbridge.model.closing import Closing
from mptbridge.model.limits import Limits
from mptbridge.model.loop import Loop, closed_loop
from mptbridge.model.parts import Costs, Law, Mode, Plant
from mptbridge.model.relu import Activation, Affine, Layer, NetworkLaw
from mptbridge.model.uncertainty import RANGES, Uncertainty
from mptbridge.model.validation import as_polytopes, check_dimension, real_array, sampling_time, shaped

WORKSPACE = "the MATLAB workspace"  # in place of a file, for a live object


@dataclass(frozen=True)
class Origin:
    file: str | None = None
    variable: str | None = None
    plant: str | None = None  # where the plant was taken from
    caveats: tuple[str, ...] = ()  # sentences on what was assumed, or left unused

    def with_caveats(self, caveats: Iterable[str]) -> "Origin":
        """After those that it has, and each once."""
        return replace(self, caveats=tuple(dict.fromkeys([*self.caveats, *caveats])))


def digest(arrays: Iterable[ArrayLike]) -> str:
    """The SHA-256 of the arrays' shapes and values, which is the same on every machine."""
    state = sha256()
    for array in arrays:
        values = np.asarray(array, dtype=float) + 0.0  # -0 becomes 0
        state.update(repr(values.shape).encode() + values.astype("<f8").tobytes())
    return state.hexdigest()


class System:
    """A loop, and where it came from. Its other attributes show the nominal loop on its whole state."""

    loop: Loop
    origin = Origin()

    @staticmethod
    def of(loop: Loop, origin: Origin) -> "System":
        kind = Network if isinstance(loop.law, NetworkLaw) else Controller if loop.is_linear else ClosedLoop
        system = object.__new__(kind)
        system.loop, system.origin = loop, origin
        return system

    def with_caveats(self, caveats: Iterable[str]) -> "System":
        return System.of(self.loop, self.origin.with_caveats(caveats))

    @property
    def states(self) -> int:
        return self.loop.states

    @property
    def inputs(self) -> int:
        """0 for a system that does not show its inputs."""
        return self.loop.inputs

    @property
    def Ts(self) -> float:
        return self.loop.Ts

    @property
    def uncertainty(self) -> Uncertainty:
        return self.loop.uncertainty

    @cached_property
    def closing(self) -> Closing:
        return Closing(self.loop.with_uncertainty(Uncertainty()))

    @property
    def regions(self) -> Polytopes:
        return self.closing.nominal.regions

    @property
    def costs(self) -> Costs | None:
        return self.closing.nominal.costs

    @property
    def law(self) -> Floats | None:
        """(r, m, n + 1): `[F g]`, if the system shows its inputs."""
        return self.closing.values[:, : self.inputs] if self.inputs else None

    @property
    def limits(self) -> Limits | None:
        """As rows on the state and the value of `law`."""
        if not (limits := self.closing.limits).names:
            return None
        return Limits(np.delete(limits.H, slice(self.states + self.inputs, -1), axis=2), limits.names)

    @cached_property
    def data_hash(self) -> str:
        """The SHA-256 of all that has a meaning in the loop, whatever kind of file it was in."""
        loop, limits, errors = self.loop, self.limits, self.uncertainty
        arrays: list[Any] = [self.Ts, *self._arrays(), self.law, limits and limits.H]
        arrays += [loop.previous_input, *errors.arrays()]
        if errors.ranges:
            arrays.append([name in errors.ranges for name in RANGES])
        if loop.own_states != loop.states:
            arrays.append([loop.own_states])
        if loop.needs_its_parts:
            arrays += [loop.law.regions.H, *(each.nominal == "input" for each in loop.limits)]
            signals = ["next", "guard", *(name for each in loop.limits for name in each.signals)]
            arrays += [loop.maps(mode)[name] for mode in range(len(loop.plant.modes)) for name in signals]
        return digest(array for array in arrays if array is not None)

    def _arrays(self) -> list[Any]:
        raise NotImplementedError

    def __repr__(self) -> str:
        inputs = self.inputs * self.loop.is_linear
        sizes = {"state": self.states, "input": inputs, "region": len(self.regions)}
        listed = ", ".join(counted(number, noun) for noun, number in sizes.items() if number)
        return f"<{type(self).__name__}: {listed}, Ts = {self.Ts:g}>"


class ClosedLoop(System):
    """`A[i] x + a[i]` in region i, with `A` (r, n, n) and `a` (r, n).

    `regions` lists `(A, b)` pairs, `[A b]` arrays or `polytope.Polytope` objects. `costs` is `(H, F, g)`.
    """

    def __init__(
        self, regions: Any, A: ArrayLike, a: ArrayLike, *, Ts: float, costs: Sequence[ArrayLike] | None = None
    ) -> None:
        polytopes = as_polytopes(regions)
        law = affine_law(polytopes, polytopes.dimension, {"Acl": A, "acl": a}, costs)
        self.loop = closed_loop(law, polytopes.dimension, sampling_time(Ts))

    @property
    def A(self) -> Floats:
        return self.closing.nominal.A

    @property
    def a(self) -> Floats:
        return self.closing.nominal.a

    def _arrays(self) -> list[Any]:
        return [self.regions.H, self.regions.rows, self.A, self.a, *(self.costs or ())]


class Controller(System):
    """The plant `A x + B u + f` under the law `u = F[i] x + g[i]` in region i, with `F` (r, m, n), `g` (r, m).

    `regions` and `costs` are as for `ClosedLoop`.
    """

    def __init__(
        self,
        regions: Any,
        F: ArrayLike,
        g: ArrayLike,
        A: ArrayLike,
        B: ArrayLike,
        f: ArrayLike | None = None,
        *,
        Ts: float,
        costs: Sequence[ArrayLike] | None = None,
    ) -> None:
        polytopes = as_polytopes(regions)
        n = polytopes.dimension
        m = max(1, real_array("B", B).size // n)
        offset = np.zeros(n) if f is None else shaped("f", f, (n,))
        dynamics = np.c_[shaped("A", A, (n, n)), shaped("B", B, (n, m)), offset]
        plant = Plant((Mode(dynamics, None, np.zeros((0, n + m + 1))),))
        self.loop = Loop(plant, affine_law(polytopes, m, {"F": F, "g": g}, costs), sampling_time(Ts), m)

    @property
    def A(self) -> Floats:
        return self.loop.whole_modes[0].dynamics[:, : self.states]

    @property
    def B(self) -> Floats:
        return self.loop.whole_modes[0].dynamics[:, self.states : -1]

    @property
    def f(self) -> Floats:
        return self.loop.whole_modes[0].dynamics[:, -1]

    @property
    def F(self) -> Floats:
        return self.closing.values[..., :-1]

    @property
    def g(self) -> Floats:
        return self.closing.values[..., -1]

    def _arrays(self) -> list[Any]:
        return [self.regions.H, self.regions.rows, self.A, self.B, self.f, *(self.costs or ())]


class Network(System):
    """Affine layers `weights[k] y + biases[k]` with a ReLU between them, on the box `lb <= x <= ub`."""

    def __init__(
        self,
        weights: Sequence[ArrayLike],
        biases: Sequence[ArrayLike],
        lb: ArrayLike,
        ub: ArrayLike,
        *,
        Ts: float,
    ) -> None:
        check_dimension(n := real_array("lb", lb).size)
        lower, upper = shaped("lb", lb, (n,)), shaped("ub", ub, (n,))
        if (lower >= upper).any():
            state = np.argmax(lower >= upper) + 1
            raise InputError(f"lb is not below ub in state {state}. Give a box with an interior.")
        if not len(weights) or len(weights) != len(biases):
            raise InputError(
                f"There are {len(weights)} weights and {len(biases)} biases. Give one of each a layer."
            )
        sizes = [n, *(real_array(f"b{k}", b).size for k, b in enumerate(biases[:-1])), n]
        layers: list[Layer] = []
        for k, (W, b) in enumerate(zip(weights, biases, strict=True)):
            shape = sizes[k + 1], sizes[k]
            layers += [Affine(shaped(f"W{k}", W, shape), shaped(f"b{k}", b, shape[:1])), Activation()]
        self.loop = closed_loop(NetworkLaw(layers[:-1], lower, upper, n), n, sampling_time(Ts))

    @property
    def weights(self) -> tuple[Floats, ...]:
        return tuple(layer.weight for layer in self._network.layers if isinstance(layer, Affine))

    @property
    def biases(self) -> tuple[Floats, ...]:
        return tuple(layer.bias for layer in self._network.layers if isinstance(layer, Affine))

    @property
    def lb(self) -> Floats:
        return self._network.lower

    @property
    def ub(self) -> Floats:
        return self._network.upper

    @property
    def _network(self) -> NetworkLaw:
        assert isinstance(self.loop.law, NetworkLaw)
        return self.loop.law

    def _arrays(self) -> list[Any]:
        return [*self.weights, *self.biases, self.lb, self.ub]

    def __repr__(self) -> str:
        layers = [len(b) for b in self.biases]
        return f"<Network: {counted(self.states, 'state')}, layers {layers}, Ts = {self.Ts:g}>"


def affine_law(
    regions: Polytopes, values: int, parts: Mapping[str, ArrayLike], costs: Sequence[ArrayLike] | None
) -> Law:
    """From the slopes (r, values, n) and the offsets (r, values), each under the name that messages give it."""
    r, n = len(regions), regions.dimension
    named = zip(parts.items(), ((r, values, n), (r, values)), strict=True)
    moves = np.dstack([shaped(*part, shape, per_region=True) for part, shape in named])
    if costs is None:
        return Law(regions, moves)
    if len(costs) != 3:
        raise InputError(
            "costs has the wrong number of parts. Give (H, F, g) for the cost x' H x + F' x + g."
        )
    costs_named = zip(("cost_H", "cost_F", "cost_g"), costs, ((r, n, n), (r, n), (r,)), strict=True)
    return Law(regions, moves, Costs(*(shaped(*part, per_region=True) for part in costs_named)))
