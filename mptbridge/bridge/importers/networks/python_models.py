"""Networks as objects of scikit-learn and PyTorch. They are known by their classes, so neither is imported."""

import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

from mptbridge.bridge.importers.interface import Item
from mptbridge.bridge.importers.networks.policy import Policy, activation_named, unsupported
from mptbridge.bridge.parts.accounting import not_used
from mptbridge.errors import InputError
from mptbridge.model.relu import Activation

# The classes that are read, each with the attributes that are read or that have no say in a prediction.
_SKLEARN = {
    "Pipeline": "steps memory verbose transform_input",
    "TransformedTargetRegressor": "regressor regressor_ transformer transformer_ func inverse_func check_inverse",
    "MLPRegressor": """coefs_ intercepts_ activation out_activation_ hidden_layer_sizes n_layers_ n_outputs_ solver
        alpha batch_size learning_rate learning_rate_init power_t max_iter max_fun shuffle random_state tol verbose
        warm_start momentum nesterovs_momentum early_stopping validation_fraction beta_1 beta_2 epsilon t_ n_iter_
        n_iter_no_change loss loss_ loss_curve_ best_loss_ validation_scores_ best_validation_score_""",
    "StandardScaler": "with_mean with_std mean_ scale_ var_",
    "MinMaxScaler": "feature_range clip min_ scale_ data_min_ data_max_ data_range_",
    "MaxAbsScaler": "clip scale_ max_abs_",
    "FunctionTransformer": """func inverse_func kw_args inv_kw_args validate accept_sparse check_inverse
        feature_names_out""",
}
_OF_ANY_STEP = "n_features_in_ feature_names_in_ n_samples_seen_ copy"
_TORCH = {
    "Sequential": "",
    "Linear": "weight bias in_features out_features",
    "ReLU": "inplace",
    "LeakyReLU": "negative_slope inplace",
    "PReLU": "weight num_parameters init",
    **dict.fromkeys(("Hardtanh", "ReLU6"), "min_val max_val inplace"),
    "BatchNorm1d": """weight bias running_mean running_var eps num_features momentum affine track_running_stats
        num_batches_tracked""",
    "Dropout": "p inplace",
    "Flatten": "start_dim end_dim",
    "Identity": "",
}


def recognise_python_model(value: Any) -> Item | None:
    kind = type(value)
    if kind.__module__.startswith("sklearn."):
        return Item("foreign", f"scikit-learn {kind.__name__}", partial(_read_sklearn, value))
    if any(base.__module__.startswith("torch.nn.") for base in kind.__mro__):
        return Item("foreign", f"PyTorch {kind.__name__}", partial(_read_torch, value))
    return None


def _unknown_attributes(part: Any, known: str) -> tuple[str, ...]:
    """The caveat for them. One that replaces a method of the class is refused."""
    kind = type(part)
    if method := next((name for name in vars(part) if callable(getattr(kind, name, None))), None):
        raise InputError(f"A {kind.__name__} has its own {method}, which may compute anything. Remove that.")
    names = {*vars(part), *getattr(part, "_parameters", ()), *getattr(part, "_buffers", ())}
    return not_used(f"in the {kind.__name__}", (name for name in names if name[0] != "_"), known)


def _read_sklearn(model: Any) -> Policy:
    caveats: list[str] = []
    try:
        steps = list(_steps(model, caveats))
        sized = next((step for step, _ in steps if hasattr(step, "n_features_in_")), model)
        policy = Policy(sized.n_features_in_)
        for step, inverted in steps:
            _add_step(policy, step, inverted=inverted)
    except AttributeError:
        raise InputError("It, or a part of it, has not been fitted. Call fit first.") from None
    policy.caveats += caveats
    return policy


def _steps(model: Any, caveats: list[str], *, inverted: bool = False) -> Iterator[tuple[Any, bool]]:
    """The scalers and regressors in the order in which they act, each with whether its inverse is applied."""
    if model is None or model == "passthrough":
        return
    kind = type(model).__name__
    if kind not in _SKLEARN or not type(model).__module__.startswith("sklearn."):
        raise unsupported(f"the step {kind}")
    caveats += _unknown_attributes(model, f"{_SKLEARN[kind]} {_OF_ANY_STEP}")
    if kind == "Pipeline":
        for _, step in model.steps[:: -1 if inverted else 1]:
            yield from _steps(step, caveats, inverted=inverted)
    elif kind == "TransformedTargetRegressor":
        yield from _steps(model.regressor_, caveats)
        yield from _steps(model.transformer_, caveats, inverted=True)
    elif kind != "FunctionTransformer":
        yield model, inverted
    elif (model.inverse_func if inverted else model.func) is not None:
        raise unsupported("a FunctionTransformer with a function")


def _add_step(policy: Policy, step: Any, *, inverted: bool) -> None:
    match type(step).__name__:
        case "MLPRegressor":
            for layer, (weight, bias) in enumerate(zip(step.coefs_, step.intercepts_, strict=True), start=1):
                policy.dense(weight.T, bias)
                is_last = layer == len(step.coefs_)
                policy.activate(activation_named(step.out_activation_ if is_last else step.activation))
            return
        case "StandardScaler":
            factor = 1 / step.scale_ if step.with_std else 1.0
            offset = -factor * step.mean_ if step.with_mean else 0.0
        case "MinMaxScaler":
            factor, offset = step.scale_, step.min_
        case _:
            factor, offset = 1 / step.scale_, 0.0
    if inverted:
        policy.standardise(offset, factor)
    else:
        policy.scale(factor, offset)
        if getattr(step, "clip", False):
            policy.activate(Activation(*getattr(step, "feature_range", (-1.0, 1.0))))


def _read_torch(model: Any) -> Policy:
    modules = list(_modules(model))
    first = next((module for module in modules if type(module).__name__ == "Linear"), None)
    if first is None:
        raise unsupported("no Linear layer")
    policy = Policy(first.in_features)
    for module in modules:
        policy.caveats += _unknown_attributes(module, f"{_TORCH[type(module).__name__]} training")
        _add_module(policy, module)
    return policy


def _modules(module: Any) -> Iterator[Any]:
    """It and all that it holds, in the order in which they act."""
    kind, home = type(module).__name__, sys.modules.get("torch.nn.modules.module")
    if not type(module).__module__.startswith("torch.nn.modules"):
        raise InputError(
            f"A {kind} has its own forward, which may compute anything. "
            "Give a torch.nn.Sequential of standard layers, or export the model to ONNX."
        )
    if kind not in _TORCH:
        raise unsupported(f"the layer {kind}")
    for hooks in ("_forward_hooks", "_forward_pre_hooks"):
        if getattr(module, hooks) or getattr(home, f"_global{hooks}", None):
            raise unsupported(f"a hook on {kind}")
    if kind in ("Dropout", "BatchNorm1d") and module.training:
        raise InputError(f"Its {kind} is in training mode. Call eval() on the model.")
    yield module
    for part in module if kind == "Sequential" else ():
        yield from _modules(part)


def _add_module(policy: Policy, module: Any) -> None:
    match type(module).__name__:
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
        case "BatchNorm1d":
            if module.running_mean is None:
                raise unsupported("a BatchNorm1d with no running statistics")
            mean, variance = _array(module.running_mean), _array(module.running_var)
            policy.batch_norm(mean, variance, module.eps, _array(module.weight), _array(module.bias))


def _array(tensor: Any) -> Any:
    if tensor is not None and str(tensor.dtype) not in ("torch.float32", "torch.float64"):
        raise unsupported(f"weights of the type {tensor.dtype}")
    return None if tensor is None else tensor.tolist()
