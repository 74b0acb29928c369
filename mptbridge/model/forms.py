"""The three forms in which a system is given, in the user's coordinates.

With n states, m inputs and r regions, the first axis of a per-region array counts regions. Dynamics give
the derivative if `Ts` is 0, and the next state otherwise.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mptbridge.arrays import Floats
from mptbridge.errors import InputError, counted
from mptbridge.model.origin import Origin
from mptbridge.model.signal_limits import Limits
from mptbridge.model.uncertainty import Uncertainty
from mptbridge.model.validation import as_polytopes, check_dimension, real_array, sampling_time, shaped


class Costs(NamedTuple):
    """`x' H x + F' x + g` in each region: (r, n, n), (r, n) and (r,). Where regions overlap, the least wins."""

    H: Floats
    F: Floats
    g: Floats


class _Imported:
    """What a file or a model adds to the dynamics. The importers set these."""

    origin = Origin()
    limits: Limits | None = None
    # Where the law gives the change of the input: the first of the states that hold the previous input.
    previous_input: int | None = None
    # Where the last states are the controller's references and previous values: the number of those before them,
    # or 0 if they are not the last, or not known.
    plant_states: int | None = None
    # Rows `[a b]` on `[x; u]`, within which a linear plant is defined. The regions are already cut down to them.
    plant_domain: Floats | None = None
    uncertainty = Uncertainty()


class ClosedLoop(_Imported):
    """`A[i] x + a[i]` in region i, with `A` (r, n, n) and `a` (r, n).

    `regions` lists `(A, b)` pairs, `[A b]` arrays or `polytope.Polytope` objects. `costs` is `(H, F, g)`.
    """

    law: Floats | None = None  # (r, m, n + 1): `[F g]`, if the loop was closed from a controller and a plant

    def __init__(
        self, regions: Any, A: ArrayLike, a: ArrayLike, *, Ts: float, costs: Sequence[ArrayLike] | None = None
    ) -> None:
        self.regions = as_polytopes(regions)
        self.states = self.regions.dimension
        r, n = len(self.regions), self.states
        self.A = shaped("Acl", A, (r, n, n), per_region=True)
        self.a = shaped("acl", a, (r, n), per_region=True)
        self.Ts = sampling_time(Ts)
        self.costs = _costs(costs, r, n)

    def __repr__(self) -> str:
        return f"<ClosedLoop: {_sizes(state=self.states, region=len(self.regions))}, Ts = {self.Ts:g}>"


class Controller(_Imported):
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
        self.regions = as_polytopes(regions)
        self.states = self.regions.dimension
        self.inputs = max(1, real_array("B", B).size // self.states)
        r, m, n = len(self.regions), self.inputs, self.states
        self.A = shaped("A", A, (n, n))
        self.B = shaped("B", B, (n, m))
        self.f = np.zeros(n) if f is None else shaped("f", f, (n,))
        self.F = shaped("F", F, (r, m, n), per_region=True)
        self.g = shaped("g", g, (r, m), per_region=True)
        self.Ts = sampling_time(Ts)
        self.costs = _costs(costs, r, n)

    @property
    def plant(self) -> Floats:
        """(n, n + m): `[A B]`."""
        return np.column_stack([self.A, self.B])

    @property
    def law(self) -> Floats:
        """(r, m, n + 1): `[F g]`."""
        return np.concatenate([self.F, self.g[..., None]], axis=2)

    def __repr__(self) -> str:
        sizes = _sizes(state=self.states, input=self.inputs, region=len(self.regions))
        return f"<Controller: {sizes}, Ts = {self.Ts:g}>"


class Network(_Imported):
    """Affine layers `weights[k] y + biases[k]` with a ReLU between them, on the box `lb <= x <= ub`."""

    law = None

    def __init__(
        self,
        weights: Sequence[ArrayLike],
        biases: Sequence[ArrayLike],
        lb: ArrayLike,
        ub: ArrayLike,
        *,
        Ts: float,
    ) -> None:
        self.states = real_array("lb", lb).size
        check_dimension(self.states)
        self.lb, self.ub = shaped("lb", lb, (self.states,)), shaped("ub", ub, (self.states,))
        if (self.lb >= self.ub).any():
            state = np.argmax(self.lb >= self.ub) + 1
            raise InputError(f"lb is not below ub in state {state}. Give a box with an interior.")
        if not len(weights) or len(weights) != len(biases):
            raise InputError(
                f"There are {len(weights)} weights and {len(biases)} biases. Give one of each a layer."
            )
        sizes = [self.states, *(real_array(f"b{k}", b).size for k, b in enumerate(biases[:-1])), self.states]
        self.weights = tuple(shaped(f"W{k}", W, (sizes[k + 1], sizes[k])) for k, W in enumerate(weights))
        self.biases = tuple(shaped(f"b{k}", b, (sizes[k + 1],)) for k, b in enumerate(biases))
        self.Ts = sampling_time(Ts)

    def __repr__(self) -> str:
        layers = [len(b) for b in self.biases]
        return f"<Network: {_sizes(state=self.states)}, layers {layers}, Ts = {self.Ts:g}>"


System = ClosedLoop | Controller | Network


def input_count(system: System) -> int:
    """0 for a system that does not show its inputs."""
    return 0 if (law := system.law) is None else int(law.shape[1])


def plant_state_count(system: System) -> int:
    """All the states, unless it is known which are the controller's own."""
    return (system.previous_input if system.plant_states is None else system.plant_states) or system.states


def arrays_of(system: System) -> list[ArrayLike]:
    """All the numbers that define a system."""
    if isinstance(system, Network):
        arrays = [*system.weights, *system.biases, system.lb, system.ub]
    else:
        dynamics = [system.B, system.f] if isinstance(system, Controller) else [system.a]
        arrays = [
            system.regions.H,
            system.regions.rows.astype(float),
            system.A,
            *dynamics,
            *(system.costs or ()),
        ]
    optional = system.law, system.limits.H if system.limits else None, system.previous_input
    return [
        system.Ts,
        *arrays,
        *(part for part in optional if part is not None),
        *system.uncertainty.arrays(),
    ]


def _sizes(**counts: int) -> str:
    return ", ".join(counted(number, noun) for noun, number in counts.items())


def _costs(costs: Sequence[ArrayLike] | None, r: int, n: int) -> Costs | None:
    if costs is None:
        return None
    if len(costs) != 3:
        raise InputError(
            "costs has the wrong number of parts. Give (H, F, g) for the cost x' H x + F' x + g."
        )
    return Costs(
        shaped("cost_H", costs[0], (r, n, n), per_region=True),
        shaped("cost_F", costs[1], (r, n), per_region=True),
        shaped("cost_g", costs[2], (r,), per_region=True),
    )
