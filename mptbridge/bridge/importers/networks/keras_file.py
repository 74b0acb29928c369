"""Keras networks: a model or its weights as HDF5, or a .keras archive. Keras itself is not needed."""

import io
import json
import re
import zipfile
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.bridge.importers.interface import File, Found
from mptbridge.bridge.importers.networks.policy import Policy, activation_named, unsupported
from mptbridge.bridge.mat.values import check_size, decode
from mptbridge.errors import InputError
from mptbridge.model.relu import Activation
from mptbridge.model.validation import real_array

# These do nothing to a vector once the network is trained.
_IDLE = ("InputLayer", "Flatten", "Dropout", "GaussianNoise", "GaussianDropout", "AlphaDropout", "Identity")
_IDLE_NAME = re.compile(r"(input(_layer)?|\w+_input|flatten|dropout)(_\d+)?")


class _Stored(NamedTuple):
    name: str
    weights: list[Floats]


def recognise(value: File) -> Found | None:
    if value.contents.startswith(b"\x89HDF") and value.path.suffix.lower() != ".mat":
        read = partial(_read_hdf5, value.contents, None)
    elif value.path.suffix.lower() == ".keras":
        read = partial(_read_archive, value.contents)
    else:
        return None
    return Found("foreign", "Keras network", partial(decode, read, "It"))


def _read_archive(contents: bytes) -> Policy:
    try:
        with zipfile.ZipFile(io.BytesIO(contents)) as archive:
            check_size(sum(entry.file_size for entry in archive.infolist()), "It")
            weights, config = archive.read("model.weights.h5"), archive.read("config.json")
    except (zipfile.BadZipFile, EOFError) as error:
        raise ValueError("not a zip archive") from error
    return _read_hdf5(weights, config)


def _read_hdf5(contents: bytes, config: Any) -> Policy:
    import h5py

    from mptbridge.bridge.mat.mat73 import check_hdf5

    with h5py.File(io.BytesIO(contents), "r") as file:
        check_hdf5(file)
        config = config or file.attrs.get("model_config")
        root = file.get("model_weights", file)
        if is_named := "layer_names" in root.attrs:
            stored = [_Stored(name, _weights(root[name])) for name in _texts(root.attrs["layer_names"])]
        elif "layers" in root and config:
            stored = [_Stored(name, _variables(group)) for name, group in root["layers"].items()]
        elif "layers" in root:
            raise InputError(
                "These Keras 3 weights do not record the order of the layers. "
                "Save the whole model, as in model.save('policy.keras')."
            )
        else:
            raise InputError("It is an HDF5 file with no Keras layers. Save the model with model.save.")
    if not config:
        return _of_weights(stored)
    layers = _chain(json.loads(config))
    names = [layer["config"]["name"] for layer in layers] if is_named else _names_by_class(layers)
    weights = dict(stored)
    return _of_model([(layer, weights.get(name, [])) for layer, name in zip(layers, names, strict=True)])


def _texts(values: Any) -> list[str]:
    return [value.decode() if isinstance(value, bytes) else str(value) for value in values]


def _weights(group: Any) -> list[Floats]:
    return [real_array(name, group[name][()]) for name in _texts(group.attrs["weight_names"])]


def _variables(group: Any) -> list[Floats]:
    return [real_array("A weight", group["vars"][str(k)][()]) for k in range(len(group.get("vars", ())))]


def _names_by_class(layers: list[Any]) -> Iterator[str]:
    """An archive numbers the layers of each class in order: dense, dense_1, ..."""
    seen: Counter[str] = Counter()
    for layer in layers:
        name = re.sub(r"(?<=.)(?=[A-Z][a-z])|(?<=[a-z])(?=[A-Z])", "_", layer["class_name"]).lower()
        yield f"{name}_{seen[name]}" if seen[name] else name
        seen[name] += 1


def _of_weights(stored: list[_Stored]) -> Policy:
    """Only the names of the layers hint at what they are."""
    layers = [layer for layer in stored if layer.weights or not _IDLE_NAME.fullmatch(layer.name)]
    for place, (name, weights) in enumerate(layers, start=1):
        is_dense = [weight.ndim for weight in weights] in ([2], [2, 1])
        is_hidden = not weights and 1 < place < len(layers) and re.match("activation|(leaky_)?re_?lu", name)
        if not is_dense and not is_hidden:
            raise InputError(
                f"It holds only weights, which do not tell what the layer {name!r} does. "
                "Save the whole model with model.save."
            )
    dense = [layer.weights for layer in layers if layer.weights]
    policy = Policy(len(dense[0][0]))
    for place, (kernel, *bias) in enumerate(dense):
        if place:
            policy.activate(None)
        policy.dense(kernel.T, *bias)
    return policy


def _chain(model: Any) -> list[Any]:
    """The layers of a Sequential model, or of a Functional one in which each feeds only the next."""
    kind, config = model["class_name"], model["config"]
    if kind not in ("Sequential", "Functional", "Model"):
        raise unsupported(f"the model class {kind}")
    layers: list[Any] = config if isinstance(config, list) else config["layers"]
    if kind != "Sequential":
        names = [layer["config"]["name"] for layer in layers]
        links = [layer["inbound_nodes"] for layer in layers[1:]] + [config["output_layers"]]
        if [[text for text in _strings(link) if text in names] for link in links] != [[n] for n in names]:
            raise unsupported("a branch, a skip connection or a shared layer")
    return layers


def _strings(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | dict):
        for part in value.values() if isinstance(value, dict) else value:
            yield from _strings(part)


def _of_model(layers: list[tuple[Any, list[Floats]]]) -> Policy:
    kernels = [weights[0] for layer, weights in layers if layer["class_name"] == "Dense"]
    if not kernels:
        raise unsupported("no Dense layer")
    policy = Policy(len(kernels[0]))
    for layer, weights in layers:
        if layer.get("registered_name") not in (None, layer["class_name"]):
            raise unsupported(f"the custom layer {layer['registered_name']}")
        if any(
            re.search("float16|int8|int4|float8", text) for text in _strings(layer["config"].get("dtype"))
        ):
            raise unsupported("a layer of less than single precision")
        _add(policy, layer["class_name"], layer["config"], weights)
    return policy


def _add(policy: Policy, kind: str, config: dict[str, Any], weights: list[Floats]) -> None:
    match kind:
        case "Dense" if len(weights) == 1 + config.get("use_bias", True):
            policy.dense(weights[0].T, *weights[1:])
            _add_activation(policy, config["activation"])
        case "Activation":
            _add_activation(policy, config["activation"])
        case "ReLU" if not config.get("threshold"):
            policy.activate(Activation(leak=config.get("negative_slope", 0.0)))
            if config.get("max_value") is not None:
                policy.activate(Activation(-np.inf, config["max_value"]))
        case "LeakyReLU":
            policy.activate(Activation(leak=config["alpha" if "alpha" in config else "negative_slope"]))
        case "PReLU":
            policy.activate(Activation(leak=weights[0]))
        case "Rescaling":
            policy.scale(config["scale"], config["offset"])
        case "Normalization":
            mean, variance = weights[:2] or (config["mean"], config["variance"])
            spread = np.maximum(np.sqrt(real_array("A variance", variance)), 1e-7)  # Keras's own floor
            if config.get("invert"):
                policy.scale(spread, mean)
            else:
                policy.standardise(mean, spread)
        case "BatchNormalization" if len(weights) == 2 + config["scale"] + config["center"]:
            gain, offset = weights[0] if config["scale"] else None, weights[-3] if config["center"] else None
            policy.batch_norm(weights[-2], weights[-1], config["epsilon"], gain, offset)
        case _ if kind not in _IDLE:
            known = kind in ("Dense", "ReLU", "BatchNormalization")
            raise unsupported(f"the layer {kind}" + " with unusual settings" * known)


def _add_activation(policy: Policy, activation: Any) -> None:
    if isinstance(activation, dict) and activation.get("class_name") in ("ReLU", "LeakyReLU"):
        _add(policy, activation["class_name"], activation["config"], [])
    elif not isinstance(activation, str):
        raise unsupported("a custom activation")
    else:  # Keras and TensorFlow agree on this slope.
        policy.activate(activation_named("leaky-relu:0.2" if activation == "leaky_relu" else activation))
