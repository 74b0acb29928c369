"""Keras networks: a model or its weights as HDF5, or a .keras archive. Keras itself is not needed."""

import io
import json
import math
import re
import zipfile
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.bridge.importers.interface import File, Item
from mptbridge.bridge.importers.networks.policy import LAST_IS_LINEAR, Policy, activation_named, unsupported
from mptbridge.bridge.mat.mat_io import check_hdf5
from mptbridge.bridge.mat.values import check_size, decode
from mptbridge.bridge.parts.accounting import not_used
from mptbridge.errors import InputError, printable
from mptbridge.model.relu import Activation
from mptbridge.model.validation import real_array

Weights = dict[str, list[Floats]]  # by layer, in the file's order

# The layers that are read, each with its settings that have no say in `predict` or that its weights imply.
_HARMLESS = {
    **dict.fromkeys(("Activation", "ReLU", "LeakyReLU", "Rescaling", "Flatten", "Identity"), ""),
    **dict.fromkeys(("Dropout", "AlphaDropout"), "rate seed noise_shape"),
    "Dense": "units lora_rank lora_alpha quantization_config",
    "PReLU": "shared_axes",
    "Normalization": "mean variance",
    "BatchNormalization": "momentum synchronized renorm renorm_clipping renorm_momentum",
    "InputLayer": "sparse ragged optional",
    "GaussianDropout": "rate seed",
    "GaussianNoise": "stddev seed",
}
_ALWAYS_HARMLESS = re.compile(r"name|trainable|build_input_shape|\w+_(initializer|regularizer|constraint)")
_AROUND_SETTINGS = {"class_name", "config", "module", "registered_name", "name", "inbound_nodes"}
_AROUND_SETTINGS |= {"build_config", "compile_config", "shared_object_id", "keras_version", "backend"}
_ACTS_IN_TRAINING = re.compile("Dropout|Noise|BatchNormalization")
_IDLE_NAME = re.compile(r"(input(_layer)?|\w+_input|flatten|dropout)(_\d+)?")


def recognise_keras(value: File) -> Item | None:
    if value.contents.startswith(b"\x89HDF") and value.path.suffix.lower() != ".mat":
        read = partial(_read_hdf5, value.contents, None, None)
    elif value.path.suffix.lower() == ".keras":
        read = partial(_read_archive, value.contents)
    else:
        return None
    return Item("foreign", "Keras network", partial(decode, read, "It"))


def _read_archive(contents: bytes) -> Policy:
    try:
        with zipfile.ZipFile(io.BytesIO(contents)) as archive:
            check_size(sum(entry.file_size for entry in archive.infolist()), "It")
            weights, config = archive.read("model.weights.h5"), archive.read("config.json")
            others = set(archive.namelist()) - {"model.weights.h5", "config.json"}
            metadata = json.loads(archive.read("metadata.json")) if "metadata.json" in others else {}
    except (zipfile.BadZipFile, EOFError) as error:
        raise ValueError("not a zip archive") from error
    policy = _read_hdf5(weights, config, metadata.get("keras_version"))
    policy.caveats += not_used("in the archive", others - {"metadata.json"})
    return policy


def _read_hdf5(contents: bytes, config: Any, version: Any) -> Policy:
    import h5py

    with h5py.File(io.BytesIO(contents), "r") as file:
        check_hdf5(file)
        config = config or file.attrs.get("model_config")
        (version,) = _texts([version or file.attrs.get("keras_version", "")])
        root = file.get("model_weights", file)
        if is_named := "layer_names" in root.attrs:
            groups = {name: root[name] for name in _texts(root.attrs["layer_names"])}
            arrays = {name: [g[key] for key in _texts(g.attrs["weight_names"])] for name, g in groups.items()}
        elif "layers" in root and config:
            groups = {name: group.get("vars", {}) for name, group in root["layers"].items()}
            arrays = {name: [g[str(k)] for k in range(len(g))] for name, g in groups.items()}
        elif "layers" in root:
            raise InputError(
                "These Keras 3 weights do not record the order of the layers. "
                "Save the whole model, as in model.save('policy.keras')."
            )
        else:
            raise InputError("It is an HDF5 file with no Keras layers. Save the model with model.save.")
        weights = {name: list(map(_weight, stored)) for name, stored in arrays.items()}
        others = _other_arrays(file, {array.name for stored in arrays.values() for array in stored})
    if config:
        policy = _Model(json.loads(config), weights, is_named=is_named, version=version).policy
    else:
        policy = _of_weights(weights)
    policy.caveats += not_used("in the file", others)
    return policy


def _texts(values: Any) -> list[str]:
    return [value.decode() if isinstance(value, bytes) else str(value) for value in values]


def _weight(dataset: Any) -> Floats:
    if dataset.dtype.itemsize < 4:
        raise unsupported("a layer of less than single precision")
    return real_array("A weight", dataset[()])


def _other_arrays(file: Any, read: set[str]) -> list[str]:
    """Those that are neither the layers' weights nor the state of the training."""
    paths: list[str] = []
    file.visit(paths.append)
    kept = (path for path in paths if not re.match("optimizer|metrics", path) and f"/{path}" not in read)
    return [path for path in kept if hasattr(file[path], "shape")]


def _of_weights(weights: Weights) -> Policy:
    """Only the names of the layers hint at what they are."""
    layers = {name: arrays for name, arrays in weights.items() if arrays or not _IDLE_NAME.fullmatch(name)}
    for place, (name, arrays) in enumerate(layers.items(), start=1):
        is_dense = [array.ndim for array in arrays] in ([2], [2, 1])
        is_hidden = not arrays and 1 < place < len(layers) and re.match("activation|(leaky_)?re_?lu", name)
        if not is_dense and not is_hidden:
            raise InputError(
                f"It holds only weights, which do not tell what the layer {name!r} does. "
                "Save the whole model with model.save."
            )
    dense = [arrays for arrays in layers.values() if arrays]
    policy = Policy(len(dense[0][0]))
    for place, (kernel, *bias) in enumerate(dense):
        if place:
            policy.activate(None)
        policy.dense(kernel.T, *bias)
    policy.caveats.append(LAST_IS_LINEAR)
    policy.caveats += not_used("among the layers", (name for name in weights if name.startswith("dropout")))
    return policy


class _Model:
    """Reads a model's configuration into `policy`. A setting is removed as it is read, so that none is missed."""

    def __init__(self, model: Any, weights: Weights, *, is_named: bool, version: str) -> None:
        kind, config = model["class_name"], model["config"]
        if kind not in ("Sequential", "Functional", "Model"):
            raise unsupported(f"the model class {kind}")
        settings = {"layers": config} if isinstance(config, list) else dict(config)
        layers = settings.pop("layers")
        if kind != "Sequential":
            _require_chain(layers, settings.pop("output_layers"))
        names = [layer["config"]["name"] for layer in layers] if is_named else _names_by_class(layers)
        stack = [(layer, weights.pop(name, [])) for layer, name in zip(layers, names, strict=True)]
        if stray := next((name for name, arrays in weights.items() if arrays), None):
            raise unsupported(f"weights of {stray}, a layer that its model does not list")
        if not (kernels := [arrays[0] for layer, arrays in stack if layer["class_name"] == "Dense"]):
            raise unsupported("no Dense layer")
        self.policy = Policy(len(kernels[0]))
        self._version = version
        self._axes = 1  # of one state, that are longer than 1
        for layer, arrays in stack:
            self._add(layer, arrays)
        self._finish(model, settings, ["input_layers"])

    def _add(self, layer: Any, weights: list[Floats]) -> None:
        policy, kind, settings = self.policy, layer["class_name"], dict(layer["config"])
        if kind not in _HARMLESS:
            raise unsupported(f"the layer {kind}")
        take, expected = settings.pop, 0
        if shape := take("batch_shape", None) or take("batch_input_shape", None):
            self._axes = sum(size not in (None, 1) for size in shape[1:])
            if None not in shape[1:] and math.prod(shape[1:]) != policy.width:
                raise unsupported(f"an input of shape {shape[1:]} where the vector of one state belongs")
        match kind:
            case "Dense":
                expected = 1 + take("use_bias", True)
                policy.dense(weights[0].T, *weights[1:2])
                self._activate(take("activation"))
            case "Activation":
                self._activate(take("activation"))
            case "ReLU":
                if take("threshold", 0):
                    raise unsupported("the layer ReLU with unusual settings")
                policy.activate(Activation(leak=take("negative_slope", 0.0)))
                if (highest := take("max_value", None)) is not None:
                    policy.activate(Activation(-np.inf, highest))
            case "LeakyReLU":
                policy.activate(Activation(leak=take("alpha" if "alpha" in settings else "negative_slope")))
            case "PReLU":
                expected = 1
                policy.activate(Activation(leak=weights[0]))
            case "Rescaling":
                policy.scale(take("scale"), take("offset"))
            case "Normalization":
                expected = 3 * bool(weights)  # the third counts the samples
                mean, variance = weights[:2] or (settings["mean"], settings["variance"])
                spread = np.maximum(np.sqrt(real_array("A variance", variance)), 1e-7)  # Keras's own floor
                if take("invert", False):
                    policy.scale(spread, mean)
                else:
                    policy.standardise(mean, spread)
            case "BatchNormalization":
                has_gain, has_offset = take("scale"), take("center")
                expected = 2 + has_gain + has_offset
                gain, offset = weights[0] if has_gain else None, weights[-3] if has_offset else None
                policy.batch_norm(weights[-2], weights[-1], take("epsilon"), gain, offset)
            case "Flatten" if self._axes < 2 or settings.get("data_format") == "channels_last":
                take("data_format", None)
        if len(weights) != expected or ("Normalization" in kind and 0 in np.ravel(take("axis", -1))):
            raise unsupported(f"the layer {kind} with unusual settings")
        self._finish(layer, settings, _HARMLESS[kind].split())

    def _activate(self, activation: Any) -> None:
        if isinstance(activation, dict) and activation.get("class_name") in ("ReLU", "LeakyReLU"):
            self._add(activation, [])
        elif not isinstance(activation, str):
            raise unsupported("a custom activation")
        elif activation == "linear" or self._version.startswith("3."):
            self.policy.activate(activation_named(activation + ":0.2" * (activation == "leaky_relu")))
        elif "leaky" in activation.lower():
            self.policy.activate(None, f"the function that Keras 2 only calls {printable(activation)}")
        else:
            self.policy.activate(activation_named(activation))
            if activation != "relu" or self._version:
                self.policy.caveats.append(
                    f"Keras 2 stores an activation only by name. {printable(activation)} is taken as the usual one."
                )

    def _finish(self, entry: Any, settings: dict[str, Any], harmless: list[str]) -> None:
        """Check what models and layers have in common, and then the `settings` that are left."""
        kind = entry["class_name"]
        is_own = not str(entry.get("module", "keras")).startswith(("keras", "tf_keras", "tensorflow"))
        if is_own or entry.get("registered_name") not in (None, kind):
            raise unsupported(f"the custom layer {entry.get('registered_name') or kind}")
        dtype = settings.pop("dtype", None)
        precision = dtype["config"].get("name") if isinstance(dtype, dict) else dtype
        if precision not in (None, "float32", "float64"):
            raise unsupported("a layer of whole numbers or of less than single precision")
        for arguments in _call_arguments(entry):
            if arguments.pop("training", None) and _ACTS_IN_TRAINING.search(kind):
                raise InputError(
                    f"Its {kind} is called with training=True, so it also acts in predict, and the output is no "
                    "function of the state alone. Build the model without that argument."
                )
            settings |= {name: value for name, value in arguments.items() if value is not None}
        settings |= {name: value for name, value in entry.items() if name not in _AROUND_SETTINGS}
        unknown = [name for name in settings if name not in harmless and not _ALWAYS_HARMLESS.fullmatch(name)]
        if in_use := next((name for name in unknown if settings[name]), None):
            raise unsupported(f"the setting {in_use} of {kind}")
        self.policy.caveats += not_used(f"among the settings of {kind}", unknown)


def _call_arguments(layer: Any) -> Iterator[dict[str, Any]]:
    """The arguments of each call of a layer, other than its input."""
    for call in layer.get("inbound_nodes", ()):
        if isinstance(call, dict):  # Keras 3
            yield call["kwargs"] | {"further arguments": call["args"][1:] or None}
        else:  # Keras 2 lists the feeding layer, its call and its output, and then the arguments.
            yield from (dict(*link[3:]) for link in call)


def _require_chain(layers: list[Any], outputs: Any) -> None:
    """In a Functional model, each layer must feed only the next."""
    names = [layer["config"]["name"] for layer in layers]
    links = [layer["inbound_nodes"] for layer in layers[1:]] + [outputs]
    if [[text for text in _strings(link) if text in names] for link in links] != [[name] for name in names]:
        raise unsupported("a branch, a skip connection or a shared layer")


def _strings(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | dict):
        for part in value.values() if isinstance(value, dict) else value:
            yield from _strings(part)


def _names_by_class(layers: list[Any]) -> Iterator[str]:
    """An archive numbers the layers of each class in order: dense, dense_1, ..."""
    seen: Counter[str] = Counter()
    for layer in layers:
        name = re.sub(r"(?<=.)(?=[A-Z][a-z])|(?<=[a-z])(?=[A-Z])", "_", layer["class_name"]).lower()
        yield f"{name}_{seen[name]}" if seen[name] else name
        seen[name] += 1
