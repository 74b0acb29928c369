"""Each network importer gives the function that the network's source computes."""

import pickle
import sys
import warnings

import h5py
import numpy as np
import pytest
from code_exports import PLANT, law_values
from networks import (
    BOUNDS,
    GEMMS,
    STATES,
    W,
    _config,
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
from mptbridge.bridge.importers.interface import Options
from mptbridge.bridge.importers.networks.weights import read_network
from mptbridge.bridge.mat.values import as_struct
from mptbridge.model import relu

CELLS = {"W": cell(*W), "b": cell(*map(column, b))}
ARRAYS = {f"{name}{k}": array for name, arrays in (("W", W), ("b", b)) for k, array in enumerate(arrays)}


def leaky(slope):
    return lambda y: np.where(y > 0, y, slope * y)


def caveats(source, **options):
    return " ".join(load(source, plant=PLANT, **BOUNDS, **options).origin.caveats)


@pytest.fixture
def mat_file(tmp_path):
    def write(**variables):
        savemat(tmp_path / "policy.mat", variables)
        return tmp_path / "policy.mat"

    return write


@pytest.mark.parametrize("seed", range(4))
def test_the_pieces_cover_the_box_once_and_equal_the_network(seed, monkeypatch):
    monkeypatch.setattr(relu, "_BLOCK", 3 if seed % 2 else 5000)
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


def test_splitting_looks_at_the_clock_after_every_block_of_cells(monkeypatch):
    (weights, biases), sizes, split = layers((3, 9, 1)), [], relu._split
    monkeypatch.setattr(relu, "_BLOCK", 8)
    monkeypatch.setattr(relu, "tick", lambda: sizes.append(0))
    monkeypatch.setattr(relu, "_split", lambda cells, *rest: sizes.append(len(cells)) or split(cells, *rest))
    first, last = map(relu.Affine, weights, biases)
    regions, _ = relu.affine_pieces([first, relu.Activation(), last], -np.ones(3), np.ones(3))
    assert len(regions) > 40 and np.convolve(sizes, [1, 1]).max() <= 8


def test_a_policy_can_be_pickled_and_listed_again_on_a_wider_box():
    policy = read_network(as_struct(ARRAYS | {"lb": [-3, -4], "ub": [3, 4]}), relu.Activation())
    narrow = policy.read(Options(**BOUNDS))
    copy = pickle.loads(pickle.dumps(policy))
    wide, again = (copy.read(Options(lower=-k, upper=k)) for k in (9, 2))
    assert (copy.sizes, copy.own_box[1].tolist()) == ((2, 1), [3, 4])
    assert np.array_equal(again.moves, narrow.moves) and again.caveats == narrow.caveats
    assert (wide.regions.excess(np.array([[2.9, 3.9], [3.1, 0]])).min(axis=1) <= 0).tolist() == [
        True,
        False,
    ]
    assert np.isinf(read_network(as_struct(ARRAYS)).own_box).all()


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


@pytest.mark.parametrize("name", ["act", "activation_fcns", "act_functions", "anything"])
def test_activations_are_read_under_any_name(mat_file, name):
    path = mat_file(**CELLS, **{name: cell("poslin", "relu", "satlins")})
    assert imported_values(path) == approx(forward(STATES).clip(-1, 1))
    assert "Not used" not in caveats(path)
    with pytest.raises(InputError, match=f"{name} names its activations.*tanh"):
        imported_values(mat_file(**CELLS, **{name: cell("relu", "relu", "tanh")}), activation="relu")


def test_activations_of_the_hidden_layers_and_of_the_output(mat_file):
    path = mat_file(**CELLS, activation="leaky-relu:0.1")
    assert imported_values(path) == approx(forward(STATES, leaky(0.1)))
    assert "last layer, which is taken as linear" in caveats(path)
    path = mat_file(**CELLS, output_activation="satlin")
    assert imported_values(path, activation="relu") == approx(forward(STATES).clip(0, 1))
    for variables, message in (
        ({"act3": "relu"}, "act3 has 1 name"),
        ({"act": "relu", "layers": cell("relu", "relu6", "linear")}, "different activations"),
        ({"act": cell("linear", "linear", "linear")}, "none is relu"),
        ({"act": "my_own"}, "activation my_own"),
    ):
        with pytest.raises(InputError, match=message):
            imported_values(mat_file(**CELLS, **variables), activation="relu")


def test_every_variable_near_a_network_is_read_or_named(mat_file):
    assert "beside the network: gain, note." in caveats(
        mat_file(**CELLS, gain=2, note="x"), activation="relu"
    )
    path = mat_file(study={"net": CELLS | {"k": 1}, "shift": 1}, act="tanh", **PLANT)
    for options in ({}, {"var": "study"}, {"var": "study.net"}):
        said = caveats(path, activation="relu", **options)
        assert "beside the network: k." in said and "in the same file: act, study.shift." in said
    assert "in the same file: gain." in caveats(mat_file(net=ARRAYS, gain=2))


def test_a_closed_loop_of_numbered_arrays_has_no_other_activations():
    (W0, W1), (b0, b1) = layers((2, 3, 2))
    loop = {"W0": W0, "b0": b0, "W1": W1, "b1": b1, "Ts": 0, "lb": [-1, -1], "ub": [1, 1]}
    assert load(loop | {"act": "relu", "gain": 2}).origin.caveats == (
        "Not used, though beside the network: gain.",
    )
    for names in (["tanh", "linear"], ["relu", "relu"]):
        with pytest.raises(InputError, match="act names"):
            load(loop | {"act": names})


def test_weights_with_no_biases_or_with_unit_axes(mat_file):
    unbiased, numbered = forward(STATES, biases=[0, 0, 0]), {f"W{k + 1}": W[k] for k in range(3)}
    for variables in ({"W": CELLS["W"]}, {"weights": cell(*(weight.T for weight in W))}, numbered):
        assert imported_values(mat_file(**variables), activation="relu") == approx(unbiased)
    assert "no b1, b2, b3. Missing biases are taken as zero" in caveats(numbered, activation="relu")
    some = imported_values(numbered | {"b1": b[0], "b2": b[1]}, activation="relu")
    assert some == approx(forward(STATES) - b[2])
    for variables in ({"W": CELLS["W"], "B": CELLS["b"]}, numbered | {"bias1": b[0]}, numbered | {"b0": 1}):
        with pytest.raises(InputError, match="Give the biases these names"):
            imported_values(mat_file(**variables), activation="relu")
    with pytest.raises(InputError, match="holds no explicit"):
        load({"W1": np.eye(2), "W2": np.eye(2)})
    kernels = cell(W[0][:, None, None], W[1][..., None, None], W[2][..., None, None])
    assert imported_values(mat_file(W=kernels, b=CELLS["b"]), activation="relu") == approx(forward(STATES))


def test_the_orientation_of_square_weights_is_stated():
    weights, biases = layers((2, 2, 2))
    loop = load({"W": weights, "b": biases}, ts=1, activation="relu", **BOUNDS)
    assert any("outputs x inputs" in caveat for caveat in loop.origin.caveats)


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
    short = nnet(header="0000").replace("3,2,1,6,", "3 ")
    path.write_text(short, encoding="utf-8")
    assert imported_values(path) == approx(forward(STATES)) and not caveats(path)
    path.write_text("// ReLU, then tanh\n" + short.replace("\n0,\n", "\n1,\n"), encoding="utf-8")
    assert "symmetric" in caveats(path) and "in a comment: tanh." in caveats(path)


def convolutions(first_kernel):
    plain = {"dilations": [1, 1], "group": 1, "pads": [0] * 4, "strides": [1, 1]}
    return [
        ("Sub", ..., np.reshape([0.5, -1], (1, *first_kernel)), {}),
        ("Conv", ..., W[0].reshape(6, *first_kernel), b[0], plain | {"kernel_shape": first_kernel[1:]}),
        ("BatchNormalization", ..., b[0], -b[0], 2 * b[0], 1 + b[0] ** 2, {}),
        ("Relu", ..., {}),
        ("Conv", ..., W[1][..., None, None], {"auto_pad": "SAME_UPPER"}),
        ("Relu", ..., {}),
        ("Conv", ..., W[2][..., None, None], b[2], plain),
        ("Transpose", ..., {"perm": [0, 2, 3, 1]}),
        ("Flatten", ..., {"axis": 1}),
    ]


ONNX = {
    "conv along a row": (convolutions((1, 1, 2)), (1, 1, 1, 2), 9),
    "conv along channels": (convolutions((2, 1, 1)), ("batch", 2, 1, 1), 17),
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
        (("Relu", ..., {"threshold": 1.0}), "attribute threshold of Relu"),
        (("Add", ..., 1.0, {"axis": 0}), "attribute axis of Add"),
        (("Dropout", ..., 0.5, 1.0, {}), "Dropout in training mode"),
        (("Dropout", ..., {"is_test": 0}), "Dropout in training mode"),
        (("BatchNormalization", ..., *[[1.0]] * 4, {"training_mode": 1}), "in training mode"),
    ],
)
def test_onnx_that_is_not_piecewise_affine_is_refused(tmp_path, last, message):
    pytest.importorskip("onnx")
    (path := tmp_path / "policy.onnx").write_bytes(onnx_model([*GEMMS, last]).SerializeToString())
    with pytest.raises(InputError, match=message):
        imported_values(path)


@pytest.mark.parametrize(
    ("kernel", "attributes"),
    [
        ((1, 1, 1), {}),
        ((1, 1, 2), {"pads": [0, 1, 0, 0]}),
        ((1, 1, 2), {"auto_pad": "SAME_UPPER"}),
        ((1, 1, 2), {"dilations": [1, 2]}),
    ],
)
def test_a_true_convolution_is_refused(tmp_path, kernel, attributes):
    pytest.importorskip("onnx")
    model = onnx_model([("Conv", ..., np.ones((1, *kernel)), attributes)], (1, 1, 1, 2))
    (path := tmp_path / "policy.onnx").write_bytes(model.SerializeToString())
    with pytest.raises(InputError, match="Conv that is no dense layer"):
        imported_values(path)


@pytest.mark.parametrize("batch", [2, 5])
def test_onnx_with_a_fixed_batch(tmp_path, batch):
    runtime, path = pytest.importorskip("onnxruntime"), tmp_path / "policy.onnx"
    for steps, shape in (
        ([("Reshape", ..., (batch, -1), {}), *GEMMS], (batch, 1, 2)),
        (convolutions((1, 1, 2)), (batch, 1, 1, 2)),
    ):
        path.write_bytes(onnx_model(steps, shape).SerializeToString())
        session = runtime.InferenceSession(path)
        expected = [session.run(None, {"x": x})[0] for x in STATES.astype(np.float32).reshape(-1, *shape)]
        assert imported_values(path) == approx(np.concatenate(expected), abs=1e-5)
    path.write_bytes(onnx_model([("MatMul", ..., [[-0.5]], {})], (batch, 1)).SerializeToString())
    assert load(path, plant={"A": 1, "B": 1, "Ts": 1}, **BOUNDS).F.tolist() == [[[-0.5]]]
    for mixing in (
        ("Transpose", ..., {}),
        ("Reshape", ..., (1, -1), {}),
        ("MatMul", np.ones((batch, batch)), ..., {}),
        ("Gemm", ..., np.ones((batch, 2)), {"transA": 1}),
        ("Add", ..., np.ones((batch, 2)), {}),
    ):
        path.write_bytes(onnx_model([mixing, *GEMMS], (batch, 2)).SerializeToString())
        with pytest.raises(InputError, match=r"mixes the states|not of a matrix and a vector|broadcasting"):
            imported_values(path)


def test_var_picks_one_of_several_onnx_outputs(tmp_path):
    onnx, runtime = pytest.importorskip("onnx"), pytest.importorskip("onnxruntime")
    model = onnx_model([*GEMMS, ("Add", "y5", "action", {}), ("Tanh", ..., {})])
    action, *outputs = (onnx.helper.make_tensor_value_info(n, 1, None) for n in ("action", "y5", "y6"))
    model.graph.input.append(action)
    model.graph.output.extend(outputs)
    model.metadata_props.add(key="action_scale", value="2")
    onnx.save(model, path := tmp_path / "policy.onnx")
    feed = {"x": STATES.astype(np.float32), "action": np.zeros(1, np.float32)}
    for name in ("y5", "y6"):
        (expected,) = runtime.InferenceSession(path).run([name], feed)
        assert imported_values(path, var=name) == approx(expected, abs=1e-5)
    assert "outputs: y6, y8." in caveats(path, var="y5") and "action_scale" in caveats(path, var="y5")
    for options in ({}, {"plant": PLANT}):
        with pytest.raises(InputError, match=r"holds 3 controllers.*--var"):
            load(path, **options)
    for name, message in (("y8", "depends on 2 inputs"), ("u", "has no variable u.*y5")):
        with pytest.raises(InputError, match=message):
            imported_values(path, var=name)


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
        (("Activation", {"activation": "relu", "dtype": "int32"}, []), "whole numbers"),
        (("Activation", {"activation": "relu", "gain": 2}, []), "setting gain of Activation"),
        (("Activation", {"activation": "relu"}, [np.ones(1)]), "Activation with unusual settings"),
        (("Identity", {"batch_shape": [None, 5, 1]}, []), "input of shape"),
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


@pytest.mark.parametrize("keras", [2, 3])
def test_the_arguments_of_a_keras_call(tmp_path, keras):
    def called_with(**arguments):
        stack = [("InputLayer", {}, []), dense(0, "relu"), ("Dropout", {}, []), dense(1, "relu"), dense(2)]
        listed = _config(stack)["config"]["layers"]
        for k, layer in enumerate(listed[1:]):
            tensor = {"class_name": "__keras_tensor__", "config": {"keras_history": [f"own{k}", 0, 0]}}
            call = [[f"own{k}", 0, 0, arguments]] if keras == 2 else {"args": [tensor], "kwargs": arguments}
            layer["inbound_nodes"] = [call]
        config = {"class_name": "Functional", "config": {"layers": listed, "output_layers": ["own4", 0, 0]}}
        return keras_h5(tmp_path / "policy.h5", stack, config=config)

    assert imported_values(called_with(training=False, mask=None)) == approx(forward(STATES))
    with pytest.raises(InputError, match="Dropout is called with training=True"):
        imported_values(called_with(training=True))
    with pytest.raises(InputError, match="setting gain of Dense"):
        imported_values(called_with(gain=2))


def test_the_name_of_an_activation_settles_less_in_keras_2(tmp_path):
    stack, path = [dense(0, "leaky_relu"), dense(1, "leaky_relu"), dense(2)], tmp_path / "policy.h5"
    assert imported_values(keras_h5(path, stack, version="3.1.0")) == approx(forward(STATES, leaky(0.2)))
    with pytest.raises(InputError, match=r"Keras 2 only calls leaky_relu.*--activation"):
        imported_values(keras_h5(path, stack, version="2.15.0"))
    assert imported_values(path, activation="leaky-relu:0.5") == approx(forward(STATES, leaky(0.5)))
    stack = [dense(0, "relu"), dense(1, "relu6"), dense(2)]
    assert "relu6 is taken as the usual one" in caveats(keras_h5(path, stack, version="2.15.0"))


def test_all_else_in_a_keras_file_is_named_or_refused(tmp_path):
    stack = [dense(0), dense(1), dense(2), ("Identity", {"newer": None}, [])]
    path = keras_h5(tmp_path / "policy.h5", stack)
    with h5py.File(path, "a") as file:
        file["model_weights/top_level_model_weights/gain"] = file["optimizer_weights/step"] = 2.0
    assert "of Identity: newer." in caveats(path)
    assert "in the file: model_weights/top_level_model_weights/gain." in caveats(path)
    with pytest.raises(InputError, match="own2, a layer that its model does not list"):
        imported_values(keras_h5(path, stack, config=_config(stack[:2])))
    config = _config(stack)
    config["config"]["layers"][0] |= {"module": None, "registered_name": "Dense"}
    with pytest.raises(InputError, match="custom layer Dense"):
        imported_values(keras_h5(path, stack, config=config))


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
    idle = pipeline.make_pipeline("passthrough", preprocessing.FunctionTransformer(), None, mlp())
    in_turn = pipeline.make_pipeline(*scalers)
    targets = (compose.TransformedTargetRegressor(idle, transformer=t) for t in (None, in_turn))
    for model in map(fitted, (mlp(), scaled, idle, *targets)):
        assert imported_values(model)[:, 0] == approx(model.predict(STATES))
        assert not caveats(model)
    scaled.gain = 2
    assert "in the TransformedTargetRegressor: gain." in caveats(scaled)
    scaled.predict = abs
    for model, message in (
        (scaled, "its own predict"),
        (
            fitted(compose.TransformedTargetRegressor(mlp(), func=np.log, inverse_func=np.exp)),
            "with a function",
        ),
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
    assert "in the Sequential: gain." in caveats(module("Sequential", body, _buffers={"gain": 2}))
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
