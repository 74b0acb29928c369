"""A `torch.nn.Sequential`. It is known by its class, so nothing is imported."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from mptbridge.bridge.importers.interface import Found
from mptbridge.bridge.importers.networks.policy import Policy, unsupported
from mptbridge.errors import InputError
from mptbridge.model.relu import Activation


def recognise(value: Any) -> Found | None:
    if not any(kind.__module__.startswith("torch.nn.") for kind in type(value).__mro__):
        return None
    return Found("foreign", f"PyTorch {type(value).__name__}", partial(_read, value))


def _read(model: Any) -> Policy:
    modules = list(_in_order(model))
    first = next((module for module in modules if type(module).__name__ == "Linear"), None)
    if first is None:
        raise unsupported("no Linear layer")
    policy = Policy(first.in_features)
    for module in modules:
        _add(policy, module)
    return policy


def _in_order(module: Any) -> Iterator[Any]:
    kind = type(module)
    if not kind.__module__.startswith("torch.nn.") or "forward" in vars(module):
        raise InputError(
            f"A {kind.__name__} has its own forward, which may compute anything. "
            "Give a torch.nn.Sequential of standard layers, or export the model to ONNX."
        )
    if module._forward_hooks or module._forward_pre_hooks:
        raise unsupported(f"a hook on {kind.__name__}")
    if kind.__name__ == "Sequential":
        for part in module:
            yield from _in_order(part)
    else:
        yield module


def _add(policy: Policy, module: Any) -> None:
    kind = type(module).__name__
    if kind in ("Dropout", "BatchNorm1d") and module.training:
        raise InputError(f"Its {kind} is in training mode. Call eval() on the model.")
    match kind:
        case "Linear":
            policy.dense(_array(module.weight), _array(module.bias))
        case "ReLU":
            policy.activate(Activation())
        case "LeakyReLU":
            policy.activate(Activation(leak=module.negative_slope))
        case "PReLU":
            policy.activate(Activation(leak=_array(module.weight)))
        case "Hardtanh" | "ReLU6":
            policy.activate(Activation(module.min_val, module.max_val))
        case "BatchNorm1d" if module.running_mean is not None:
            mean, variance = _array(module.running_mean), _array(module.running_var)
            policy.batch_norm(mean, variance, module.eps, _array(module.weight), _array(module.bias))
        case _ if kind not in ("Identity", "Flatten", "Dropout"):
            raise unsupported(f"the layer {kind}")


def _array(tensor: Any) -> Any:
    if tensor is not None and str(tensor.dtype) not in ("torch.float32", "torch.float64"):
        raise unsupported(f"weights of the type {tensor.dtype}")
    return None if tensor is None else tensor.tolist()
