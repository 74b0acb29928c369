"""A small policy, and writers of the formats in which people keep one."""

import io
import json
import zipfile

import h5py
import numpy as np
from code_exports import PLANT, law_values

from mptbridge import load

BOUNDS = {"lower": -2, "upper": 2}
STATES = np.random.default_rng(1).uniform(-2, 2, (300, 2))


def layers(sizes=(2, 6, 4, 1), seed=0):
    random = np.random.default_rng(seed)
    weights = [random.normal(size=shape) for shape in zip(sizes[1:], sizes, strict=False)]
    return weights, [random.normal(size=size) / 2 for size in sizes[1:]]


W, b = layers(seed=2)


def forward(states, hidden=lambda y: np.maximum(y, 0), weights=W, biases=b):
    for weight, bias in zip(weights[:-1], biases[:-1], strict=True):
        states = hidden(states @ weight.T + bias)
    return states @ weights[-1].T + biases[-1]


def imported_values(source, **options):
    return law_values(load(source, **{"plant": PLANT} | BOUNDS | options), STATES)


def nnet(header=("-1.5,-3,", "1.5,3,", "0.1,-0.2,0.3,", "2,4,5,"), sizes="2,6,4,1,"):
    rows = [row for weight, bias in zip(W, b, strict=True) for row in (*weight, *bias[:, None])]
    numbers = ("".join(f"{value:.17g}," for value in row) for row in rows)
    return "\n".join(["// A policy, généré 2024", "3,2,1,6,", sizes, "0,", *header, *numbers, ""])


def dense(index, activation="linear"):
    return "Dense", {"activation": activation, "use_bias": True}, [W[index].T, b[index]]


def _config(stack, **model):
    listed = [
        {"class_name": kind, "config": {"name": f"own{k}"} | own} for k, (kind, own, _) in enumerate(stack)
    ]
    return {"class_name": "Sequential", "config": {"layers": listed}} | model


def keras_h5(path, stack, *, names=None, config=None, version=None):
    """With `names` for the layers, only the weights."""
    with h5py.File(path, "w") as file:
        root = file if names else file.create_group("model_weights")
        if version:
            file.attrs["keras_version"] = version
        if not names:
            file.attrs["model_config"] = json.dumps(config or _config(stack))
        root.attrs["layer_names"] = names = names or [f"own{k}" for k in range(len(stack))]
        for name, (_, _, weights) in zip(names, stack, strict=True):
            group = root.create_group(name)
            group.attrs["weight_names"] = [f"{name}/{9 - k}:0".encode() for k in range(len(weights))]
            for k, weight in enumerate(weights):
                group[f"{name}/{9 - k}:0"] = weight
    return path


def keras_archive(path, stack, groups):
    weights = io.BytesIO()
    with h5py.File(weights, "w") as file:
        for name, (_, _, arrays) in zip(groups, stack, strict=True):
            file.create_group(f"layers/{name}/vars").update({str(k): array for k, array in enumerate(arrays)})
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("config.json", json.dumps(_config(stack)))
        archive.writestr("model.weights.h5", weights.getvalue())
    return path


def onnx_model(steps, shape=("batch", 2), opset=17):
    """Each step is `(operator, *operands, attributes)`, with `...` for the output of the step before."""
    from onnx import TensorProto, helper, numpy_helper

    nodes, constants, names = [], [], ["x"]
    for operator, *operands, attributes in steps:
        inputs = []
        for operand in operands:
            if operand is ... or isinstance(operand, str):
                inputs.append(names[-1] if operand is ... else operand)
                continue
            array = np.asarray(operand, dtype=np.int64 if isinstance(operand, tuple) else np.float32)
            constants.append(numpy_helper.from_array(array, f"c{len(constants)}"))
            inputs.append(constants[-1].name)
        names.append(f"y{len(names)}")
        nodes.append(helper.make_node(operator, inputs, names[-1:], **attributes))
    x, y = (
        helper.make_tensor_value_info(name, TensorProto.FLOAT, s)
        for name, s in (("x", shape), (names[-1], None))
    )
    graph = helper.make_graph(nodes, "policy", [x], [y], constants)
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", opset)], ir_version=8)


GEMMS = [
    ("Gemm", ..., W[0], b[0], {"transB": 1}),
    ("Relu", ..., {}),
    ("Gemm", ..., W[1].T, b[1], {"alpha": 0.5, "beta": 2.0}),
    ("LeakyRelu", ..., {"alpha": 0.1}),
    ("Gemm", ..., W[2], {"transB": 1}),
    ("Clip", ..., -1.0, 0.5, {}),
]
