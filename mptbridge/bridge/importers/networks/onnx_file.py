"""An ONNX graph that is one chain of affine and piecewise linear operators."""

import math
from functools import partial
from typing import Any

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.bridge.importers.interface import File, Found
from mptbridge.bridge.importers.networks.policy import Policy, unsupported
from mptbridge.bridge.mat.values import check_size, decode
from mptbridge.errors import InputError
from mptbridge.model.relu import Activation
from mptbridge.model.validation import real_array

_FLOAT, _DOUBLE = 1, 11  # ONNX's codes for these types
_RESHAPING = ("Flatten", "Reshape", "Squeeze", "Unsqueeze")


def recognise(value: File) -> Found | None:
    is_onnx = value.path.suffix.lower() == ".onnx"
    return Found("foreign", "ONNX network", partial(decode, partial(_read, value), "It")) if is_onnx else None


def _read(file: File) -> Policy:
    try:
        import onnx
    except ImportError:
        raise InputError("Reading ONNX needs the onnx package: pip install 'mptbridge[onnx]'.") from None
    from google.protobuf.message import DecodeError

    try:
        model = onnx.load_model_from_string(file.contents)
    except DecodeError as error:
        raise ValueError("not a protocol buffer") from error
    graph = model.graph
    constants = {tensor.name: _array(tensor, file) for tensor in graph.initializer}
    inputs = [entry for entry in graph.input if entry.name not in constants]
    if len(inputs) != 1 or len(graph.output) != 1:
        raise InputError(
            f"Its graph has {len(inputs)} inputs and {len(graph.output)} outputs. "
            "Export one that maps the state to the plant's input, and nothing else."
        )
    tensor_type, current = inputs[0].type.tensor_type, inputs[0].name
    _require_float(tensor_type.elem_type)
    shape = tuple(max(axis.dim_value, 1) for axis in tensor_type.shape.dim)  # a free axis is the batch
    chain = _Chain(shape)
    for node in graph.node:
        attributes = {item.name: onnx.helper.get_attribute_value(item) for item in node.attribute}
        if node.domain not in ("", "ai.onnx"):
            raise unsupported(f"the operator {node.domain}.{node.op_type}")
        varying = [name for name in node.input if name and name not in constants]
        if not varying:
            given = [constants.get(name) for name in node.input]
            constants[node.output[0]] = _constant(node.op_type, given, attributes, file)
        elif varying == [current]:
            operands = [constants.get(name) for name in node.input]
            chain.apply(node.op_type, list(node.input).index(current), operands, attributes)
            current = node.output[0]
        else:
            raise unsupported(f"a branch or a skip connection at {node.op_type}")
    if current != graph.output[0].name:
        raise unsupported("an output that is not the end of its chain of layers")
    return chain.policy


def _array(tensor: Any, file: File) -> Any:
    import onnx

    check_size(8 * math.prod(tensor.dims), "The network")
    try:  # For weights stored apart, onnx refuses any file outside this folder.
        return onnx.numpy_helper.to_array(tensor, str(file.path.absolute().parent))
    except onnx.checker.ValidationError:
        raise InputError("Its weights are in a file that is not beside it. Copy that file too.") from None


def _constant(operator: str, given: list[Any], attributes: dict[str, Any], file: File) -> Any:
    if operator == "Constant":
        ((kind, value),) = attributes.items()
        return _array(value, file) if kind == "value" else real_array("A constant", value)
    if operator == "Identity":
        return given[0]
    if operator == "Transpose":
        return np.transpose(given[0], attributes.get("perm"))
    if operator == "Cast":
        _require_float(attributes["to"])
        return given[0].astype(np.float32 if attributes["to"] == _FLOAT else float)
    raise unsupported(f"the operator {operator} on constants")


def _require_float(code: int) -> None:
    if code not in (_FLOAT, _DOUBLE):
        raise unsupported("values that are neither single nor double precision")


class _Chain:
    """The layers so far, and the shape of their output for one state. At most one axis is longer than 1."""

    shape: tuple[int, ...]

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._reshape(shape)
        self.policy = Policy(math.prod(shape))

    def apply(self, operator: str, place: int, operands: list[Any], attributes: dict[str, Any]) -> None:
        """The chain's output is the operand number `place`. The others are constants, or None if left out."""
        policy, first, second, third = self.policy, *[*operands, None, None][:3]
        other = first if place else second
        if place > (operator in ("MatMul", "Gemm", "Add", "Sub", "Mul", "Min", "Max")):
            raise unsupported(f"the operator {operator} with the state as its parameter")
        match operator:
            case "MatMul":
                self._multiply(other, on_left=place == 1)
            case "Gemm":
                own, others = ("transB", "transA") if place else ("transA", "transB")
                self.shape = self.shape[:: -1 if attributes.get(own) else 1]
                factor = attributes.get("alpha", 1.0) * real_array("A weight", other)
                self._multiply(factor.T if attributes.get(others) else factor, on_left=place == 1)
                if third is not None:
                    policy.scale(offset=attributes.get("beta", 1.0) * self._each(third))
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
                policy.activate(Activation(leak=attributes.get("alpha", float(np.float32(0.01)))))
            case "PRelu":
                policy.activate(Activation(leak=self._each(other)))
            case "Clip":  # Before operator set 11, the ends were attributes.
                lower = attributes.get("min", -np.inf) if second is None else self._each(second)
                upper = attributes.get("max", np.inf) if third is None else self._each(third)
                policy.activate(Activation(lower, upper))
            case "Max" if len(operands) == 2:
                policy.activate(Activation(self._each(other), np.inf))
            case "Min" if len(operands) == 2:
                policy.activate(Activation(-np.inf, self._each(other)))
            case "BatchNormalization" if not attributes.get("training_mode") and len(self.shape) == 2:
                gain, offset, mean, variance = map(self._each, operands[1:])
                policy.batch_norm(mean, variance, attributes.get("epsilon", 1e-5), gain, offset)
            case "Cast":
                _require_float(attributes["to"])
            case "Dropout" if not np.any(third):
                pass
            case "Identity":
                pass
            case _ if operator in _RESHAPING:
                self._reshape(self._new_shape(operator, attributes.get("axes", second), attributes))
            case _:
                raise unsupported(f"the operator {operator}")

    def _multiply(self, given: Any, *, on_left: bool) -> None:
        weight = real_array("A weight", given)
        axis = -2 if on_left and len(self.shape) > 1 else -1
        if weight.ndim != 2 or self.shape[axis] != self.policy.width:
            raise unsupported("a product that is not of a matrix and a vector")
        self.policy.dense(weight if on_left else weight.T)
        shape = list(self.shape)
        shape[axis] = self.policy.width
        self._reshape(tuple(shape))

    def _each(self, constant: Any) -> Floats:
        values = real_array("A constant", constant)
        shape = np.broadcast_shapes(self.shape, values.shape)
        if math.prod(shape) != math.prod(self.shape):
            raise unsupported("a constant that widens a layer by broadcasting")
        self.shape = shape
        return values.ravel()

    def _new_shape(self, operator: str, given: Any, attributes: dict[str, Any]) -> tuple[int, ...]:
        tensor, listed = np.zeros(self.shape), None if given is None else tuple(map(int, given))
        if operator == "Flatten":
            return tensor.reshape(math.prod(self.shape[: attributes.get("axis", 1)]), -1).shape
        if operator == "Squeeze":
            return tensor.squeeze(listed).shape
        if operator == "Unsqueeze":
            return np.expand_dims(tensor, listed or ()).shape
        return tensor.reshape([size or self.shape[axis] for axis, size in enumerate(listed or ())]).shape

    def _reshape(self, shape: tuple[int, ...]) -> None:
        if sum(size > 1 for size in shape) > 1:
            raise unsupported(f"a tensor of shape {shape} where the vector of one state belongs")
        self.shape = shape
