"""A scikit-learn `MLPRegressor`, alone or with scalers. It is known by its class, so nothing is imported."""

from functools import partial
from typing import Any

from mptbridge.bridge.importers.interface import Found
from mptbridge.bridge.importers.networks.policy import Policy, activation_named, unsupported
from mptbridge.errors import InputError
from mptbridge.model.relu import Activation


def recognise(value: Any) -> Found | None:
    if not type(value).__module__.startswith("sklearn."):
        return None
    return Found("foreign", f"scikit-learn {type(value).__name__}", partial(_read, value))


def _read(model: Any) -> Policy:
    if not hasattr(model, "n_features_in_"):
        raise InputError("It has not been fitted. Call fit first.")
    policy = Policy(model.n_features_in_)
    try:
        _add(policy, model)
    except AttributeError:
        raise InputError("A part of it has not been fitted. Call fit first.") from None
    return policy


def _add(policy: Policy, step: Any) -> None:
    match _class_of(step):
        case "Pipeline":
            for _, part in step.steps:
                if part not in (None, "passthrough"):
                    _add(policy, part)
        case "MLPRegressor":
            for layer, (weight, bias) in enumerate(zip(step.coefs_, step.intercepts_, strict=True), start=1):
                policy.dense(weight.T, bias)
                is_last = layer == len(step.coefs_)
                policy.activate(activation_named(step.out_activation_ if is_last else step.activation))
        case "TransformedTargetRegressor":
            _add(policy, step.regressor_)
            factor, offset = _scaling(step.transformer_)
            policy.standardise(offset, factor)
        case _:
            policy.scale(*_scaling(step))
            if getattr(step, "clip", False):
                policy.activate(Activation(*getattr(step, "feature_range", (-1.0, 1.0))))


def _scaling(scaler: Any) -> tuple[Any, Any]:
    """The factor and the offset of its `transform`."""
    match _class_of(scaler):
        case "StandardScaler":
            factor = 1 / scaler.scale_ if scaler.with_std else 1.0
            return factor, -factor * scaler.mean_ if scaler.with_mean else 0.0
        case "MinMaxScaler":
            return scaler.scale_, scaler.min_
        case "MaxAbsScaler":
            return 1 / scaler.scale_, 0.0
    raise unsupported(f"the step {type(scaler).__name__}")


def _class_of(step: Any) -> str | None:
    """None for a class from elsewhere, which may compute anything."""
    return type(step).__name__ if type(step).__module__.startswith("sklearn.") else None
