"""An ONNX graph in which one chain of affine and piecewise linear operators leads to an output."""

import math
from functools import partial
from typing import Any

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.bridge.importers.interface import File, Item
from mptbridge.bridge.importers.networks.policy import Policy, unsupported
from mptbridge.bridge.mat.values import check_size, decode
from mptbridge.bridge.parts.accounting import not_used
from mptbridge.errors import InputError, printable
from mptbridge.model.relu import Activation
from mptbridge.model.validation import real_array

_FLOAT, _DOUBLE = 1, 11  # ONNX's codes for these types
_RESHAPING = ("Flatten", "Reshape", "Squeeze", "Unsqueeze", "Transpose")
# Attributes that change no value. Any other that is not read is refused.
_HARMLESS = {
    **dict.fromkeys(("Add", "Sub", "Mul", "Div", "Gemm"), ("broadcast",)),
    "BatchNormalization": ("momentum", "spatial"),
    "Cast": ("saturate", "round_mode"),  # for floats of 8 bits
    "Conv": ("kernel_shape", "strides"),  # the kernel fits its input in one place only
    "Dropout": ("ratio", "seed"),
    "Reshape": ("allowzero",),
}


def networks_in(file: File) -> list[Item]:
    """One for each output of the graph. They are named if there are several."""
    model = decode(partial(_parse, file), "It")
    outputs = [output.name for output in model.graph.output]
    items = []
    for output in outputs:
        read = partial(decode, partial(_read, model, output, file), "It")
        items.append(Item("foreign", "ONNX network", read, printable(output) if len(outputs) > 1 else ""))
    return items


def _parse(file: File) -> Any:
    try:
        import onnx
    except ImportError:
        raise InputError("Reading ONNX needs the onnx package: pip install 'mptbridge[onnx]'.") from None
    from google.protobuf.message import DecodeError

    try:
        model = onnx.load_model_from_string(file.contents)
    except DecodeError as error:
        raise ValueError("not a protocol buffer") from error
    if not model.graph.output:
        raise ValueError("no outputs")
    return model


def _read(model: Any, output: str, file: File) -> Policy:
    graph, needed = model.graph, {output}
    nodes: list[Any] = []
    for node in reversed(graph.node):  # They are stored in the order in which they run.
        if needed.intersection(node.output):
            needed.update(filter(None, node.input))
            nodes.insert(0, node)
    constants = {tensor.name: _array(tensor, file) for tensor in graph.initializer if tensor.name in needed}
    inputs = [entry for entry in graph.input if entry.name in needed - constants.keys()]
    if len(inputs) != 1:
        raise InputError(f"Its output depends on {len(inputs)} inputs. Export a graph of the state alone.")
    tensor_type, current = inputs[0].type.tensor_type, inputs[0].name
    _require_float(tensor_type.elem_type)
    version = min(entry.version for entry in model.opset_import if entry.domain in ("", "ai.onnx"))
    steps = []
    for node in nodes:
        operator, attributes = node.op_type, _attributes(node, version)
        operands = [constants.get(name) for name in node.input]
        if not (varying := [name for name in node.input if name and name not in constants]):
            constants[node.output[0]] = _constant(operator, operands, attributes, file)
            _require_all_read(operator, attributes)
        elif varying == [current]:
            steps.append((operator, list(node.input).index(current), operands, attributes))
            current = node.output[0]
        else:
            raise unsupported(f"a branch or a skip connection at {operator}")
    if current != output:
        raise unsupported("an output that is not the end of its chain of layers")
    policy = _follow(steps, tuple(max(axis.dim_value, 1) for axis in tensor_type.shape.dim))
    policy.caveats += not_used("among the outputs", {entry.name for entry in graph.output} - {output})
    policy.caveats += not_used("in the file's metadata", (entry.key for entry in model.metadata_props))
    return policy


def _follow(steps: list[tuple[Any, ...]], shape: tuple[int, ...]) -> Policy:
    """The first axis may hold the state, or count the states of a batch. Only the layers tell which."""
    failures = []
    for batch in dict.fromkeys((1, shape[0] if len(shape) > 1 else 1)):
        done = -1
        try:
            chain = _Chain((1, *shape[1:]) if batch > 1 else shape, batch)
            for operator, place, operands, attributes in steps:
                done += 1
                chain.apply(operator, place, operands, unread := dict(attributes))
                _require_all_read(operator, unread)
        except InputError as error:
            failures.append((done, batch, error))
        else:
            return chain.policy
    raise max(failures)[-1]


def _attributes(node: Any, version: int) -> dict[str, Any]:
    import onnx

    if node.domain not in ("", "ai.onnx"):
        raise unsupported(f"the operator {node.domain}.{node.op_type}")
    attributes = {item.name: onnx.helper.get_attribute_value(item) for item in node.attribute}
    if node.op_type in ("Dropout", "BatchNormalization"):
        # Each generation of operators has its own way to ask for training.
        in_training = attributes.pop("training_mode", False) or not attributes.pop("is_test", version >= 7)
        if in_training or (node.op_type == "BatchNormalization" and any(node.output[1:])):
            raise unsupported(f"{node.op_type} in training mode")
    return attributes


def _require_all_read(operator: str, attributes: dict[str, Any]) -> None:
    if unknown := attributes.keys() - {"consumed_inputs", *_HARMLESS.get(operator, ())}:
        raise unsupported(f"the attribute {min(unknown)} of {operator}")


def _array(tensor: Any, file: File) -> Any:
    import onnx

    check_size(8 * math.prod(tensor.dims), "The network")
    try:  # For weights stored apart, onnx refuses any file outside this folder.
        return onnx.numpy_helper.to_array(tensor, str(file.path.absolute().parent))
    except onnx.checker.ValidationError:
        raise InputError("Its weights are in a file that is not beside it. Copy that file too.") from None


def _constant(operator: str, given: list[Any], attributes: dict[str, Any], file: File) -> Any:
    match operator:
        case "Constant":
            kind, value = attributes.popitem()
            return _array(value, file) if kind == "value" else real_array("A constant", value)
        case "Identity":
            return given[0]
        case "Transpose":
            return np.transpose(given[0], attributes.pop("perm", None))
        case "Cast":
            _require_float(code := attributes.pop("to"))
            return given[0].astype(np.float32 if code == _FLOAT else float)
    raise unsupported(f"the operator {operator} on constants")


def _require_float(code: int) -> None:
    if code not in (_FLOAT, _DOUBLE):
        raise unsupported("values that are neither single nor double precision")


class _Chain:
    """The layers so far, and the shape of their output for one state. At most one axis is longer than 1.

    The graph itself stacks `batch` such outputs along the first axis.
    """

    shape: tuple[int, ...]

    def __init__(self, shape: tuple[int, ...], batch: int) -> None:
        self._batch = batch
        self._set_shape(shape)
        self.policy = Policy(math.prod(shape))

    def apply(self, operator: str, place: int, operands: list[Any], attributes: dict[str, Any]) -> None:
        """The chain's output is the operand number `place`. The others are constants, or None if left out.

        An attribute is removed as it is read.
        """
        policy, first, second, third = self.policy, *[*operands, None, None][:3]
        other, take = first if place else second, attributes.pop
        if place > (operator in ("MatMul", "Gemm", "Add", "Sub", "Mul", "Min", "Max")):
            raise unsupported(f"the operator {operator} with the state as its parameter")
        match operator:
            case "MatMul":
                self._multiply(other, on_left=place == 1)
            case "Gemm":
                own, others = ("transB", "transA") if place else ("transA", "transB")
                if take(own, False):
                    self._reshape("Transpose", None, {})
                factor, beta = take("alpha", 1.0) * real_array("A weight", other), take("beta", 1.0)
                self._multiply(factor.T if take(others, False) else factor, on_left=place == 1)
                if third is not None:
                    policy.scale(offset=beta * self._each(third))
            case "Conv":
                self._convolve(real_array("A weight", second), third, attributes)
            case "Add":
                policy.scale(offset=self._each(other))
            case "Sub":
                sign = -1.0 if place else 1.0
                policy.scale(sign, -sign * self._each(other))
            case "Mul":
                policy.scale(self._each(other))
            case "Div":
                policy.standardise(0.0, self._each(other))
            case "Neg":
                policy.scale(-1.0)
            case "Relu":
                policy.activate(Activation())
            case "LeakyRelu":
                policy.activate(Activation(leak=take("alpha", float(np.float32(0.01)))))
            case "PRelu":
                policy.activate(Activation(leak=self._each(other)))
            case "Clip":  # Before operator set 11, the ends were attributes.
                lower = take("min", -np.inf) if second is None else self._each(second)
                upper = take("max", np.inf) if third is None else self._each(third)
                policy.activate(Activation(lower, upper))
            case "Max" if len(operands) == 2:
                policy.activate(Activation(self._each(other), np.inf))
            case "Min" if len(operands) == 2:
                policy.activate(Activation(-np.inf, self._each(other)))
            case "BatchNormalization" if len(self.shape) > 1:
                by_channel = (-1, *[1] * (len(self.shape) - 2))
                gain, offset, mean, variance = (self._each(np.reshape(c, by_channel)) for c in operands[1:])
                policy.batch_norm(mean, variance, take("epsilon", float(np.float32(1e-5))), gain, offset)
            case "Cast":
                _require_float(take("to"))
            case "Dropout" if np.any(third):
                raise unsupported("Dropout in training mode")
            case "Dropout" | "Identity":
                pass
            case _ if operator in _RESHAPING:
                self._reshape(operator, second, attributes)
            case _:
                raise unsupported(f"the operator {operator}")

    def _multiply(self, given: Any, *, on_left: bool) -> None:
        weight = real_array("A weight", given)
        axis = -2 if on_left and len(self.shape) > 1 else -1
        is_along_batch = self._batch > 1 and len(self.shape) == -axis
        if weight.ndim != 2 or self.shape[axis] != self.policy.width or is_along_batch:
            raise unsupported("a product that is not of a matrix and a vector")
        self.policy.dense(weight if on_left else weight.T)
        shape = list(self.shape)
        shape[axis] = self.policy.width
        self._set_shape(tuple(shape))

    def _convolve(self, kernels: Floats, bias: Any, attributes: dict[str, Any]) -> None:
        """MATLAB writes a dense layer as kernels that each cover the whole input."""
        take, extent = attributes.pop, kernels.shape[2:]
        is_same = take("auto_pad", b"").startswith(b"SAME") and math.prod(extent) > 1
        is_padded = any(take("pads", ())) or is_same
        is_plain = take("group", 1) == 1 and set(take("dilations", [1])) == {1}
        if (1, *kernels.shape[1:]) != self.shape or is_padded or not is_plain:
            raise unsupported("a Conv that is no dense layer")
        self.policy.dense(kernels.reshape(len(kernels), -1), bias)
        self._set_shape((1, len(kernels), *[1] * len(extent)))

    def _each(self, constant: Any) -> Floats:
        values = real_array("A constant", constant)
        shape = np.broadcast_shapes(self.shape, values.shape)
        if math.prod(shape) != math.prod(self.shape):
            raise unsupported("a constant that widens a layer by broadcasting")
        if self._batch > 1 and len(shape) > len(self.shape):
            raise unsupported("a constant that adds an axis in front of the batch")
        self.shape = shape
        return values.ravel()

    def _reshape(self, operator: str, operand: Any, attributes: dict[str, Any]) -> None:
        """Applies the operator to a batch that holds each state's number, to see that the states stay apart."""
        batch, take = self._batch, attributes.pop
        check_size(8 * batch * self.policy.width, "A batch")
        stacked = (batch, *self.shape[1:]) if batch > 1 else self.shape
        tensor = np.arange(batch).repeat(self.policy.width).reshape(stacked)
        given = take("perm" if operator == "Transpose" else "axes", operand)
        listed = None if given is None else tuple(map(int, given))
        match operator:
            case "Flatten":
                tensor = tensor.reshape(math.prod(tensor.shape[: take("axis", 1)]), -1)
            case "Squeeze":
                tensor = tensor.squeeze(listed)
            case "Unsqueeze":
                tensor = np.expand_dims(tensor, listed or ())
            case "Transpose":
                tensor = tensor.transpose(listed)
            case _:
                sizes = [size or tensor.shape[axis] for axis, size in enumerate(listed or ())]
                tensor = tensor.reshape(sizes)
        if batch > 1 and (len(tensor) != batch or (np.arange(batch) != tensor.T).any()):
            raise unsupported(f"a {operator} that mixes the states of a batch")
        self._set_shape((1, *tensor.shape[1:]) if batch > 1 else tensor.shape)

    def _set_shape(self, shape: tuple[int, ...]) -> None:
        if sum(size > 1 for size in shape) > 1:
            raise unsupported(f"a tensor of shape {shape} where the vector of one state belongs")
        self.shape = shape
