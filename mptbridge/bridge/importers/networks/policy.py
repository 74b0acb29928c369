"""What every network importer produces: a chain of layers, which becomes a law on a box."""

import re
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.bridge.importers.interface import Draft, Options
from mptbridge.bridge.mat.arrays import size_text
from mptbridge.bridge.mat.values import check_size
from mptbridge.bridge.parts.laws import StoredLaw
from mptbridge.errors import InputError, counted, printable
from mptbridge.model.frame import precision_of
from mptbridge.model.parts import Listing
from mptbridge.model.relu import Activation, Affine, Layer, affine_pieces
from mptbridge.model.validation import check_dimension, real_array, shaped

_NAMED = {
    **dict.fromkeys(("linear", "purelin", "identity", "none"), Activation(-np.inf)),
    **dict.fromkeys(("relu", "poslin"), Activation()),
    **dict.fromkeys(("hardtanh", "hard_tanh", "satlins"), Activation(-1.0, 1.0)),
    "satlin": Activation(0.0, 1.0),
    "relu6": Activation(0.0, 6.0),
}
# What shows that a text is about activations, whether or not they are supported.
ACTIVATION_WORD = re.compile(
    r"\b(leaky[-_ ]?|p|clipped_?)?relu(6|:\S*)?\b|\b(hard_?|log_?)?(tanh|sigmoid|silu|swish|softmax)\b"
    r"|\b([cgs]?elu|mish|softplus|softsign|logistic|(tan|log|elliot)sig|poslin|purelin|satlins?|radbas|hardlims?)\b",
    re.IGNORECASE,
)
LAST_IS_LINEAR = "The file names no activation for the last layer, which is taken as linear."
_SINGLE = "The network's weights are in single precision. The certificate is for exact arithmetic on them."


def unsupported(what: str) -> InputError:
    return InputError(
        f"The network has {printable(what)[:80]}, which is not supported. "
        "Give one of dense layers with ReLU, leaky ReLU or clipping."
    )


def activation_named(name: str) -> Activation:
    """Such as 'relu', or 'leaky-relu:0.01': libraries disagree on the default slope."""
    kind, _, slope = name.strip().lower().partition(":")
    if kind.replace("-", "").replace("_", "") == "leakyrelu":
        with suppress(ValueError):
            if np.isfinite(float(slope)):
                return Activation(leak=float(slope))
        raise InputError("A leaky ReLU needs its slope. Name it with that, as in leaky-relu:0.01.")
    if slope or kind not in _NAMED:
        raise unsupported(f"the activation {name.strip()}")
    return _NAMED[kind]


def _is_same(one: Activation, other: Activation) -> bool:
    return all(np.all(a == b) for a, b in zip(one, other, strict=True))


class Policy(Draft):
    """Importers add the layers in order. Each is checked against the width of the one before."""

    takes = ("activation",)

    def __init__(self, states: int) -> None:
        check_dimension(states)
        self.states = self.width = states
        # The source's own bounds on the inputs. Within them, the network is defined everywhere.
        self.own_box: tuple[Floats, Floats] = np.full(states, -np.inf), np.full(states, np.inf)
        self.usual_box: tuple[Floats, Floats] | None = None  # serves where the user gives no bounds
        self.Ts: float | None = None
        self.caveats: list[str] = []
        self._layers: list[Layer | None] = []  # None for an activation that the source does not name
        self._depth = self._numbers = 0
        self._unnamed = ""  # what the source leaves open about those

    def dense(self, weight: Any, bias: Any = None) -> None:
        """`weight @ y + bias`."""
        self._depth += 1
        name = f"layer {self._depth}"
        matrix = real_array(f"The weight of {name}", weight)
        if matrix.ndim != 2 or matrix.shape[1] != self.width or not len(matrix):
            raise InputError(
                f"The weight of {name} is {size_text(matrix.shape)}, but that layer has "
                f"{counted(self.width, 'input')}. Check the order and the sizes of the layers."
            )
        self._count(matrix.size)
        self.width = len(matrix)
        offset = np.zeros(self.width) if bias is None else shaped(f"The bias of {name}", bias, (self.width,))
        self._layers.append(Affine(shaped(f"The weight of {name}", matrix, matrix.shape), offset))
        if precision_of(matrix) > precision_of(np.zeros(1)):
            self.caveats.append(_SINGLE)

    def scale(self, factor: Any = 1.0, offset: Any = 0.0) -> None:
        """`factor * y + offset`, entry by entry."""
        self._count(self.width**2)
        self._layers.append(Affine(np.diag(self._each("scaling", factor)), self._each("offset", offset)))

    def standardise(self, mean: Any, spread: Any) -> None:
        """`(y - mean) / spread`."""
        if not (spreads := self._each("scaling", spread)).all():
            raise InputError("The network's scaling divides by zero. Check its ranges or deviations.")
        with np.errstate(over="ignore"):
            self.scale(1 / spreads, -self._each("offset", mean) / spreads)

    def batch_norm(self, mean: Any, variance: Any, epsilon: float, gain: Any, offset: Any) -> None:
        self.standardise(mean, np.sqrt((self._each("variance", variance) + epsilon).clip(0)))
        self.scale(1.0 if gain is None else gain, 0.0 if offset is None else offset)

    def activate(
        self, activation: Activation | None, unnamed: str = "the activation of its hidden layers"
    ) -> None:
        """None leaves the choice to the user. `unnamed` then says what the source does not tell."""
        if activation is None:
            self._unnamed = unnamed
        else:
            lower, upper = (self._each("clipping", end, finite=False) for end in activation[:2])
            if not ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
                raise InputError("The network clips to an empty range. Check its bounds.")
            if np.isinf([lower, upper]).all():
                return
            activation = Activation(lower, upper, self._each("leaky slope", activation.leak))
        self._layers.append(activation)

    @property
    def sizes(self) -> tuple[int, int]:
        return self.states, self.width

    def may_be_loop(self, options: Options) -> bool:
        return self.states == self.width

    def needs(self, options: Options) -> list[str]:
        needs = []
        if self._unnamed and options.activation is None:
            needs.append(f"{self._unnamed} (as in --activation relu, or leaky-relu:0.01)")
        if not np.isfinite(self._domain(options)).all():
            needs.append("finite bounds on every state (--lower and --upper)")
        return needs

    def read(self, options: Options) -> StoredLaw:
        law = self._listed(options.activation, np.column_stack(self._domain(options)))
        caveats = list(dict.fromkeys(self.caveats))
        if self._unnamed:
            caveats.append(f"The file does not give {self._unnamed}. It is taken as {options.activation}.")
        return replace(law, Ts=self.Ts, caveats=tuple(caveats))

    def _listed(self, activation: str | None, ends: Floats) -> StoredLaw:
        """Within the `ends` (n, 2), which are a working range wherever they lie inside the source's own bounds."""
        own = np.column_stack(self.own_box)
        ours = (ends - own) * [-1, 1] < 0
        regions, moves = affine_pieces(self._named_layers(activation), *np.where(ours, ends, own).T)
        listing = Listing(np.where(ours, ends, [-np.inf, np.inf]), partial(self._listed, activation))
        return StoredLaw(regions, moves, None, self.width, listing=listing if ours.any() else None)

    def _named_layers(self, name: str | None) -> list[Layer]:
        given = Activation() if name is None else activation_named(name)
        if name is not None and not self._unnamed:
            named = [layer for layer in self._layers if isinstance(layer, Activation)]
            linear = [_NAMED["linear"] if self._depth > 1 else given]  # one layer has no hidden activation
            if not any(_is_same(own, given) for own in named or linear):
                raise InputError(f"It names its activations, and none is {name}. Leave out --activation.")
        return [given if layer is None else layer for layer in self._layers]

    def _domain(self, options: Options) -> tuple[Floats, Floats]:
        lower, upper = options.box(self.states, self.own_box)
        if self.usual_box is None:
            return lower, upper
        low, high = self.usual_box
        usual = np.where(np.isinf(lower), low, lower), np.where(np.isinf(upper), high, upper)
        return options.box(self.states, usual)

    def _each(self, what: str, value: Any, *, finite: bool = True) -> Floats:
        values = real_array(f"The network's {what}", value).ravel()
        is_unusable = np.isnan(values) | (np.isinf(values) & finite)
        if len(values) not in (1, self.width) or is_unusable.any():
            raise InputError(
                f"The network's {what} is not one finite number, or one for each of {self.width}. Correct it."
            )
        return np.broadcast_to(values, self.width).copy()

    def _count(self, numbers: int) -> None:
        self._numbers += numbers
        check_size(8 * self._numbers, "The network")
