"""A damaged file loads, or gives an `InputError`. Nothing else may happen, not even a warning."""

import json
import random
import re

import numpy as np
import pytest
from code_exports import PLANT, TREE, expcon_header, mpt2_header, mpt3_c, overlapping, to_matlab, to_python
from networks import BOUNDS, GEMMS, _config, dense, keras_archive, keras_h5, nnet, onnx_model
from saved_objects import cell, mat

from mptbridge import InputError, load

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
ROUNDS = 120
TABLES = overlapping(costs=True, values=1)
TEXTS = {
    "double.c": mpt3_c(TABLES),
    "single.c": mpt3_c(TABLES, "float"),
    "tree.c": mpt3_c(TABLES, tree=TREE),
    "mpt2.h": mpt2_header(TABLES),
    "expcon.h": expcon_header(TABLES),
    "law.m": to_matlab(TABLES),
    "tree.m": to_matlab(TABLES, tree=TREE),
    "law.py": to_python(TABLES),
    "policy.nnet": nnet(),
}
WORDS = [
    "",
    "0",
    "-1",
    "2",
    "0.5",
    "1e999",
    "1e39",
    "1e200",
    "Inf",
    "-inf",
    "NaN",
    "9" * 30,
    "x",
    *"[](){};,\n'#%",
]


def outcomes(sources):
    loaded = refused = 0
    for source in sources:
        try:
            load(source, plant=PLANT, **BOUNDS)
            loaded += 1
        except InputError as error:
            assert "\n" not in str(error) and "docs/" not in str(error)
            refused += 1
    return loaded, refused


def damaged(path, pieces, replacements, seed=0):
    chance = random.Random(seed)
    for _ in range(ROUNDS):
        changed = list(pieces)
        for _ in range(chance.choice([1, 1, 2, 4])):
            start = chance.randrange(len(changed) + 1)
            end = start + chance.choice([0, 1, 1, 1, 1, 1, 7, len(changed) * (chance.random() < 0.3)])
            changed[start:end] = [chance.choice(replacements)]
        path.write_bytes(b"".join(changed))
        yield path


@pytest.mark.parametrize("name", TEXTS)
def test_text(tmp_path, name):
    pieces = re.findall(rb"[\w.+-]+|\s+|.", TEXTS[name].encode())
    assert all(outcomes(damaged(tmp_path / name, pieces, [word.encode() for word in WORDS])))


@pytest.mark.parametrize("name", ["policy.onnx", "policy.keras"])
def test_bytes(tmp_path, name):
    if name == "policy.onnx":
        pytest.importorskip("onnx")
        contents = onnx_model(GEMMS).SerializeToString()
    else:
        contents = keras_archive(
            tmp_path / name, [dense(0), dense(1), dense(2)], ["dense", "dense_1", "dense_2"]
        ).read_bytes()
    every = [bytes([value]) for value in range(256)]
    assert outcomes(damaged(tmp_path / name, [every[value] for value in contents], every))[1]
    (tmp_path / name).write_bytes(contents)
    assert outcomes([tmp_path / name]) == (1, 0)


def test_keras_configurations(tmp_path):
    stack = [
        dense(0),
        ("LeakyReLU", {"alpha": 0.1}, []),
        dense(1, "relu"),
        dense(2),
        ("ReLU", {"max_value": 1}, []),
    ]
    text, chance = json.dumps(_config(stack)), random.Random(0)
    values = list(re.finditer(r'(?<=: )("\w+"|[\w.]+)', text))

    def sources():
        for _ in range(ROUNDS // 2):
            place = chance.choice(values)
            other = chance.choice(
                ["null", "[]", "{}", '"Dense"', '"a\\nb"', "-1", "NaN", "[1, 2]", "1e999", "true"]
            )
            config = json.loads(text[: place.start()] + other + text[place.end() :])
            yield keras_h5(tmp_path / "policy.h5", stack, config=config)

    assert all(outcomes(sources()))


ODD = [
    mat(0),
    mat(-1),
    mat(np.nan),
    mat(np.inf),
    np.zeros((0, 0)),
    np.ones((2, 2, 2)),
    "text",
    cell(),
    cell(mat(1)),
    {},
]
H = np.concatenate(TABLES.regions)
STRUCTS = {
    "table": {
        "H": cell(*(rows[:, :-1] for rows in TABLES.regions)),
        "K": cell(*(rows[:, -1:] for rows in TABLES.regions)),
        "F": cell(*TABLES.F),
        "G": cell(*map(mat, TABLES.g)),
    },
    "network": {
        "W": cell(np.eye(2), mat([1, 1])),
        "b": cell(mat([0, 0]), mat(0)),
        "act_fcns": cell("relu", "linear"),
        "X_std": mat(2),
    },
    "expcon": {"H": H[:, :-1], "K": H[:, -1:], "F": TABLES.F[:, 0], "G": TABLES.g, "i1": mat([1, 5, 10])}
    | {
        "i2": mat([4, 9, 13]),
        "nu": mat(1),
        "nx": mat(2),
        "ts": mat(0.1),
        "islin": mat(1),
        "lintracking": mat(0),
    },
}


@pytest.mark.parametrize("name", STRUCTS)
def test_matlab_values(tmp_path, name):
    from scipy.io import savemat

    def sources():
        chance = random.Random(0)
        for turn in range(ROUNDS // 2):
            fields, key = {k: v.copy() for k, v in STRUCTS[name].items()}, chance.choice(list(STRUCTS[name]))
            if turn and fields[key].dtype == object and chance.random() < 0.7:
                fields[key][0, chance.randrange(fields[key].size)] = chance.choice(ODD)
            elif turn:
                fields[key] = chance.choice(ODD)
            savemat(tmp_path / "value.mat", {"value": fields})
            yield tmp_path / "value.mat"

    assert all(outcomes(sources()))


def test_the_models_of_a_matlab_export(tmp_path):
    from scipy.io import savemat

    problem = {
        "format": "mptbridge-problem",
        "version": 3,
        "H": H[:4],
        "rows": 4,
        "F": [1, 1],
        "g": 0,
    }

    def sources():
        for part, key in [
            (0, "plant"),
            (0, "others"),
            (0, "extras"),
            (1, "A"),
            (1, "B"),
            (2, "size"),
            (2, "name"),
        ]:
            for odd in [*ODD, mat(1), mat(7)]:
                plant = {"A": 1, "B": 1, "Ts": 0.1, "dumax": 1, "noise": mat([-1, 1])}
                extras = {"name": "u.previous", "size": 1, "steps": 1}
                models = {"plant": plant, "others": cell({"A": 1, "B": 1, "xmax": 1}), "extras": extras}
                [models, plant, extras][part][key] = odd
                savemat(tmp_path / "export.mat", problem | {"models": models})
                yield tmp_path / "export.mat"

    assert all(outcomes(sources()))
