"""Each network importer gives the function that the network's source computes."""

import sys
import warnings

import numpy as np
import pytest
from code_exports import PLANT, law_values
from networks import (
    BOUNDS,
    GEMMS,
    STATES,
    W,
    b,
    dense,
    forward,
    imported_values,
    keras_archive,
    keras_h5,
    layers,
    nnet,
    onnx_model,
)
from pytest import approx
from saved_objects import cell, column, successors
from scipy.io import savemat

from mptbridge import ClosedLoop, Controller, InputError, Network, load, verify
from mptbridge.model import relu

CELLS = {"W": cell(*W), "b": cell(*map(column, b))}
ARRAYS = {f"{name}{k}": array for name, arrays in (("W", W), ("b", b)) for k, array in enumerate(arrays)}


def leaky(slope):
    return lambda y: np.where(y > 0, y, slope * y)


@pytest.fixture
def mat_file(tmp_path):
    def write(**variables):
        savemat(tmp_path / "policy.mat", variables)
        return tmp_path / "policy.mat"

    return write


@pytest.mark.parametrize("seed", range(4))
def test_the_pieces_cover_the_box_once_and_equal_the_network(seed):
    random, (weights, biases) = np.random.default_rng(seed), layers((3, 5, 4, 2), seed)
    kinds = [relu.Activation(-random.random(5), random.random(5), random.normal(size=5)), relu.Activation()]
    first, second, last = map(relu.Affine, weights, biases)
    lower, upper = np.array([-1, 10, -0.01]), np.array([2, 11, 0.01])
    first = first._replace(bias=first.bias - first.weight @ (lower + upper) / 2)
    regions, maps = relu.affine_pieces([first, kinds[0], second, kinds[1], last], lower, upper)
    x = random.uniform(lower, upper, (500, 3))
    y = x @ first.weight.T + first.bias
    clipped = y.clip(kinds[0].lower, kinds[0].upper)
    expected = forward(clipped + kinds[0].leak * (y - clipped), weights=weights[1:], biases=biases[1:])
    inside = regions.excess(x) <= 0
    assert len(regions) > 5 and (inside.sum(axis=1) == 1).all()
    assert np.einsum("pij,pj->pi", maps[inside.argmax(axis=1)], np.c_[x, np.ones(500)]) == approx(expected)


def test_cells_with_their_activations(mat_file):
    path = mat_file(**CELLS, act_fcns=np.array(["relu  ", "relu  ", "linear"]))
    assert imported_values(path) == approx(forward(STATES))
    assert imported_values(path, activation="relu", saturate=(-0.5, 1)) == approx(
        forward(STATES).clip(-0.5, 1)
    )
    with pytest.raises(InputError, match="names its activations"):
        imported_values(path, activation="leaky-relu:0.1")
    with pytest.raises(InputError, match="activation tansig, which is not supported"):
        imported_values(mat_file(**CELLS, act_fcns=cell("relu", "tansig", "linear")))


@pytest.mark.parametrize(
    "variables",
    [
        CELLS,
        {"net": CELLS},
        {"weights": cell(*(weight.T for weight in W)), "biases": cell(*b)},
        {f"{name[0]}{int(name[1]) + 1}": array for name, array in ARRAYS.items()},
    ],
)
def test_weights_without_an_activation_need_one(mat_file, variables):
    path = mat_file(**variables)
    with pytest.raises(InputError, match=r"--activation relu.*--lower.*--plant"):
        load(path)
    assert imported_values(path, activation="leaky_relu:0.2") == approx(forward(STATES, leaky(0.2)))
    with pytest.raises(InputError, match="needs its slope"):
        imported_values(path, activation="leaky-relu")


def test_scalings_are_applied_and_lookalikes_named(mat_file):
    path = mat_file(**CELLS, X_mean=[1, 2], X_std=[2, 3], Y_mean=4, Y_std=5, scale_factor=7)
    assert imported_values(path, activation="relu") == approx(5 * forward((STATES - [1, 2]) / [2, 3]) + 4)
    caveats = load(path, plant=PLANT, activation="relu", **BOUNDS).origin.caveats
    assert "Not used, though beside the network: scale_factor." in caveats


def test_a_policy_in_a_problem_file_keeps_all_else_in_it(mat_file):
    more = {"format": "mptbridge-problem", "version": 2, "dist_lb": [-1, 0], "dist_ub": [1, 0]}
    path = mat_file(**ARRAYS, **PLANT, **more, lb=[-2, -2], ub=[2, 2], limit_H=[[0, 0, 1, 3]])
    system = load(path, saturate=1)
    assert law_values(system, STATES) == approx(forward(STATES).clip(-1, 1))
    assert (system.A.tolist(), system.limits.names, bool(system.uncertainty)) == (
        PLANT["A"],
        ("u1 <= 3",),
        True,
    )
    assert not any("Not used" in caveat for caveat in system.origin.caveats)
    with pytest.raises(InputError, match=r"still needs finite bounds.*and a plant"):
        load(mat_file(**ARRAYS))


def test_a_network_is_the_closed_loop_only_with_a_time_and_no_plant_in_sight(mat_file):
    weights, biases = layers((2, 3, 2))
    source, options = {"W": weights, "b": biases}, {"activation": "relu", **BOUNDS}
    with pytest.raises(InputError, match=r"--plant.*closed loop.*--ts"):
        load(source, **options)
    with pytest.raises(InputError, match="still needs a plant"):
        load(source | PLANT, **options)
    with pytest.raises(InputError, match="no input to saturate"):
        load(source, ts=1, saturate=1, **options)
    loop = load(source, ts=0.5, **options)
    assert (type(loop), loop.Ts) == (ClosedLoop, 0.5)
    assert successors(loop, STATES)[0] == approx(forward(STATES, weights=weights, biases=biases))
    plain = load({"W0": weights[0], "b0": biases[0], "W1": weights[1], "b1": biases[1]}, ts=0, **BOUNDS)
    assert (type(plain), plain.ub.tolist()) == (Network, [2, 2])
    assert plain.origin.caveats == ("With no plant, its value is taken as the derivative.",)
    arrays = {"W0": weights[0], "b0": biases[0], "W1": weights[1], "b1": biases[1]}
    with pytest.raises(InputError, match="activation tanh"):
        load(arrays | {"act_fcns": ["tanh", "linear"]}, ts=0, **BOUNDS)
    cells = {"W": cell(*weights), "b": cell(*biases)}
    for variables in ({"net": arrays} | PLANT, {"net": cells | PLANT}):
        with pytest.raises(InputError, match="still needs a plant"):
            load(mat_file(**variables), ts=0.1, **options)


def test_input_limits_and_uncertainty_apply_to_a_policy():
    # u = -x / 2, on x+ = x + u
    policy = {"W": [[[1], [-1]], [[-0.5, 0.5]]], "b": [[0, 0], [0]]}
    system = load(policy, plant={"A": 1, "B": 1, "Ts": 1}, activation="relu", lower=-4, upper=4)
    assert isinstance(system, Controller)
    assert verify(system, input_limits=1).volume == approx(4, rel=1e-3)
    assert not verify(system, input_limits=1, disturbance=1.5).certified


def test_nnet_clips_and_scales(tmp_path):
    (path := tmp_path / "policy.nnet").write_text(nnet(), encoding="utf-8")
    expected = 5 * forward((STATES.clip([-1.5, -3], [1.5, 3]) - [0.1, -0.2]) / [2, 4]) + 0.3
    assert imported_values(path) == approx(expected)
    on_own_box = law_values(load(path, plant=PLANT), STATES)
    assert np.array_equal(np.isnan(on_own_box[:, 0]), np.abs(STATES[:, 0]) > 1.5)
    path.write_text(nnet(header="0000", sizes="2,6,4,1,1,"), encoding="utf-8")
    assert imported_values(path) == approx(forward(STATES))


ONNX = {
    "gemm": (GEMMS, ("batch", 2), 17),
    "matmul": (
        [
            ("Sub", ..., [[0.5, -1.0]], {}),
            ("Div", ..., [2.0, 3.0], {}),
            ("Flatten", ..., {}),
            ("MatMul", ..., W[0].T, {}),
            ("Add", b[0], ..., {}),
            ("BatchNormalization", ..., b[0], -b[0], 2 * b[0], 1 + b[0] ** 2, {"epsilon": 0.1}),
            ("PRelu", ..., b[0], {}),
            ("Dropout", ..., {}),
            ("MatMul", ..., W[1].T, {}),
            ("Max", ..., b[1], {}),
            ("Sub", 1.0, ..., {}),
            ("Neg", ..., {}),
            ("MatMul", ..., W[2].T, {}),
            ("Mul", ..., 3.0, {}),
            ("Min", 2.0, ..., {}),
            ("Clip", ..., "", 1.0, {}),
        ],
        (1, 1, 1, 2),
        17,
    ),
    "columns": (
        [
            ("Unsqueeze", ..., (1,), {}),
            ("MatMul", W[0], ..., {}),
            ("Add", ..., b[0][:, None], {}),
            ("LeakyRelu", ..., {}),
            ("Gemm", W[1].T, ..., b[1][:, None], {"transA": 1}),
            ("Reshape", ..., (1, -1), {}),
            ("Squeeze", ..., {}),
            ("Cast", ..., {"to": 1}),
            ("MatMul", W[2], ..., {}),
        ],
        (2,),
        17,
    ),
    "old clip": ([*GEMMS[:4], ("MatMul", ..., W[2].T, {}), ("Clip", ..., {"min": -0.5})], (1, 2), 10),
}


@pytest.mark.parametrize("name", ONNX)
def test_onnx_agrees_with_onnxruntime(tmp_path, name):
    runtime = pytest.importorskip("onnxruntime")
    (path := tmp_path / "policy.onnx").write_bytes(onnx_model(*ONNX[name]).SerializeToString())
    session, shape = runtime.InferenceSession(path), [1 if s == "batch" else s for s in ONNX[name][1]]
    expected = [session.run(None, {"x": x.astype(np.float32).reshape(shape)})[0].ravel() for x in STATES]
    assert np.ptp(expected) > 0.1
    assert imported_values(path) == approx(np.array(expected), abs=1e-5)


@pytest.mark.parametrize(
    ("last", "message"),
    [
        (("Tanh", ..., {}), "operator Tanh"),
        (("Add", ..., "y5", {}), "skip connection"),
        (("Mul", ..., ..., {}), "skip connection"),
        (("Div", 1.0, ..., {}), "Div with the state as its parameter"),
        (("Add", ..., [1.0, 2.0], {}), "broadcasting"),
        (("Cast", ..., {"to": 7}), "neither single nor double"),
        (("Relu", ..., {"domain": "own"}), "own.Relu"),
    ],
)
def test_onnx_that_is_not_piecewise_affine_is_refused(tmp_path, last, message):
    pytest.importorskip("onnx")
    (path := tmp_path / "policy.onnx").write_bytes(onnx_model([*GEMMS, last]).SerializeToString())
    with pytest.raises(InputError, match=message):
        imported_values(path)


def test_onnx_weights_stored_apart_and_the_missing_package(tmp_path, monkeypatch):
    onnx = pytest.importorskip("onnx")
    onnx.save(onnx_model(GEMMS), whole := tmp_path / "whole.onnx")
    apart = {"save_as_external_data": True, "location": "apart.data", "size_threshold": 0}
    onnx.save(onnx_model(GEMMS), path := tmp_path / "apart.onnx", **apart)
    assert np.array_equal(imported_values(path), imported_values(whole))
    (tmp_path / "apart.data").unlink()
    with pytest.raises(InputError, match="not beside it"):
        imported_values(path)
    monkeypatch.setitem(sys.modules, "onnx", None)
    with pytest.raises(InputError, match=r"mptbridge\[onnx\]"):
        imported_values(whole)


def test_keras_models(tmp_path):
    stack = [
        ("Normalization", {}, [np.array([1.0, 2]), np.array([4.0, 9]), np.array(7)]),
        dense(0),
        ("LeakyReLU", {"negative_slope": 0.3}, []),
        ("Dropout", {}, []),
        dense(1, "relu"),
        dense(2),
        ("ReLU", {"max_value": 1.0, "negative_slope": 0.5}, []),
        ("Rescaling", {"scale": 2, "offset": 1}, []),
    ]
    hidden = leaky(0.3)((STATES - [1, 2]) / [2, 3] @ W[0].T + b[0])
    expected = 2 * leaky(0.5)(forward(hidden, weights=W[1:], biases=b[1:])).clip(max=1) + 1
    assert imported_values(keras_h5(tmp_path / "policy.h5", stack)) == approx(expected)
    groups = ["normalization", "dense", "leaky_re_lu", "dropout", "dense_1", "dense_2", "re_lu", "rescaling"]
    assert imported_values(keras_archive(tmp_path / "policy.keras", stack, groups)) == approx(expected)


def test_keras_weights_alone(tmp_path):
    stack, idle = [dense(0), dense(1), dense(2)], ("", {}, [])
    path = keras_h5(tmp_path / "policy.h5", [idle, *stack], names=["input_1", "z", "y", "x"])
    assert imported_values(path, activation="relu") == approx(forward(STATES))
    for last in ("lambda_1", "activation_3"):
        with pytest.raises(InputError, match=f"do not tell what the layer '{last}' does"):
            imported_values(keras_h5(path, [*stack, idle], names=["z", "y", "x", last]), activation="relu")


@pytest.mark.parametrize(
    ("layer", "message"),
    [
        (("Lambda", {"function": "code"}, []), "layer Lambda"),
        (("Activation", {"activation": "tanh"}, []), "activation tanh"),
        (("ReLU", {"threshold": 0.5}, []), "ReLU with unusual settings"),
        (("Activation", {"activation": "relu", "dtype": "mixed_float16"}, []), "less than single"),
    ],
)
def test_keras_layers_that_are_refused(tmp_path, layer, message):
    with pytest.raises(InputError, match=message):
        imported_values(keras_h5(tmp_path / "policy.h5", [dense(0), dense(1), dense(2), layer]))


@pytest.mark.parametrize("source", ["own1", "own0"])
def test_a_functional_keras_model_must_be_a_chain(tmp_path, source):
    stack = [("InputLayer", {}, []), dense(0, "relu"), dense(1, "relu"), dense(2)]
    listed = [
        {"class_name": kind, "config": {"name": f"own{k}"} | own, "inbound_nodes": [[[feeder, 0, 0, {}]]]}
        for k, ((kind, own, _), feeder) in enumerate(zip(stack, ["", "own0", source, "own2"], strict=True))
    ]
    config = {"class_name": "Functional", "config": {"layers": listed, "output_layers": [["own3", 0, 0]]}}
    path = keras_h5(tmp_path / "policy.h5", stack, config=config)
    if source == "own1":
        assert imported_values(path) == approx(forward(STATES))
    else:
        with pytest.raises(InputError, match="skip connection"):
            imported_values(path)


def test_scikit_learn_agrees_with_predict():
    pytest.importorskip("sklearn")
    from sklearn import compose, neural_network, pipeline, preprocessing

    def fitted(model):
        with warnings.catch_warnings(action="ignore"):
            return model.fit(STATES[:40] / 2 + 0.3, 5 + np.sin(STATES[:40]).sum(axis=1))

    def mlp(**options):
        return neural_network.MLPRegressor(hidden_layer_sizes=(4, 3), max_iter=3, random_state=0, **options)

    scalers = (
        preprocessing.StandardScaler(),
        preprocessing.MinMaxScaler(clip=True),
        preprocessing.MaxAbsScaler(),
    )
    scaled = compose.TransformedTargetRegressor(
        pipeline.make_pipeline(*scalers, mlp()), transformer=preprocessing.StandardScaler()
    )
    for model in (fitted(mlp()), fitted(scaled)):
        assert imported_values(model)[:, 0] == approx(model.predict(STATES))
    for model, message in (
        (mlp(), "not been fitted"),
        (fitted(mlp(activation="tanh")), "activation tanh"),
        (fitted(pipeline.make_pipeline(preprocessing.Normalizer(), mlp())), "step Normalizer"),
    ):
        with pytest.raises(InputError, match=message):
            imported_values(model)


class Tensor:
    dtype = "torch.float64"

    def __init__(self, array):
        self.tolist = array.tolist


def module(kind, *parts, home="torch.nn.modules", **attributes):
    """A stand-in with the attributes of a PyTorch module."""
    shared = {
        "_forward_hooks": {},
        "_forward_pre_hooks": {},
        "training": False,
        "__iter__": lambda _: iter(parts),
    }
    return type(kind, (), shared | attributes | {"__module__": home})()


def test_a_torch_sequential():
    first, second, last = (
        module("Linear", weight=Tensor(weight), bias=Tensor(bias), in_features=weight.shape[1])
        for weight, bias in zip(W, b, strict=True)
    )
    bend = module("LeakyReLU", negative_slope=0.1)
    body = module("Sequential", first, bend, module("Dropout"), second, bend, last)
    model = module("Sequential", body, module("Hardtanh", min_val=-1, max_val=0.5))
    assert imported_values(model) == approx(forward(STATES, leaky(0.1)).clip(-1, 0.5))
    for part, message in (
        (module("Tanh"), "layer Tanh"),
        (module("Dropout", training=True), r"eval\(\)"),
        (module("ReLU", home="mine"), "its own forward"),
        (module("ReLU", _forward_hooks={1: abs}), "hook"),
    ):
        with pytest.raises(InputError, match=message):
            imported_values(module("Sequential", body, part))


def test_size_limits(monkeypatch, tmp_path):
    source = {"W": W, "b": b}
    with pytest.raises(InputError, match="13 states"):
        load({"W": [np.ones((1, 13))], "b": [0]})
    with pytest.raises(InputError, match="overflow"):
        imported_values({"W": [1e60 * weight for weight in W], "b": b}, activation="relu")
    monkeypatch.setattr(relu, "MAX_NETWORK_REGIONS", 10)
    with pytest.raises(InputError, match=r"more than 10 regions.*--lower"):
        imported_values(source, activation="relu")
    path = keras_h5(tmp_path / "policy.h5", [dense(0), dense(1), dense(2)])
    monkeypatch.setattr("mptbridge.bridge.mat.values.MAX_DECOMPRESSED_BYTES", 100)
    for large in (source, path):
        with pytest.raises(InputError, match="more than the limit"):
            imported_values(large, activation="relu")
