"""Exported code is imported as the function that it computes, whatever was done to its text."""

import re

import numpy as np
import pytest
from code_exports import (
    MPT2_CALLER,
    PLANT,
    TREE,
    Tables,
    compiled,
    expcon_header,
    law_values,
    loaded,
    mpt2_header,
    mpt3_c,
    needs_compiler,
    overlapping,
    saturated_gain,
    to_matlab,
    to_python,
)
from networks import nnet
from octave_runner import Octave
from pytest import approx
from saved_objects import box, pwa, save_objects

from mptbridge import InputError, load, verify
from mptbridge.bridge.paths import examples_folder
from mptbridge.model.frame import precision_of

STATES = np.random.default_rng(2).uniform(-2.2, 2.2, (400, 2))
FIRST, CHEAPEST = overlapping(), overlapping(costs=True)
TEXTS = {
    "law.c": mpt3_c(CHEAPEST),
    "law.h": mpt2_header(overlapping(values=1)),
    "expcon.h": expcon_header(overlapping(values=1)),
    "law.m": to_matlab(CHEAPEST),
    "law.py": to_python(CHEAPEST),
    "law.nnet": nnet(),
}


def assert_same(found, expected, tolerance):
    assert 0.05 < np.isnan(expected).mean() < 0.7
    assert found == approx(expected, abs=tolerance, nan_ok=True)


@needs_compiler
@pytest.mark.parametrize(
    ("tables", "kind", "options"),
    [
        (FIRST, "double", {}),
        (FIRST, "float", {"tolerance": 0.1}),
        (CHEAPEST, "double", {}),
        (FIRST, "double", {"tree": TREE}),
        (FIRST, "float", {"tree": TREE}),
    ],
)
def test_c_agrees_with_the_compiler(tmp_path, tables, kind, options):
    text = mpt3_c(tables, kind, **options)
    system = loaded(tmp_path / "law.c", text, lower=-3, upper=3)
    assert_same(
        law_values(system, STATES), compiled(tmp_path, text, kind)(STATES), 1e-6 if kind == "float" else 1e-14
    )
    assert bool(system.uncertainty) == (kind == "float")


@needs_compiler
def test_an_mpt2_header_agrees_with_the_compiler(tmp_path):
    system = loaded(tmp_path / "law.h", TEXTS["law.h"], plant={"A": np.eye(2), "B": [0, 1]})
    assert_same(
        law_values(system, STATES), compiled(tmp_path, TEXTS["law.h"] + MPT2_CALLER, "float")(STATES), 1e-6
    )
    assert system.Ts == 0.1


def test_matlab_code_agrees_with_octave(tmp_path):
    cases = {"first": (FIRST, {}), "cheapest": (CHEAPEST, {}), "wide": (FIRST, {"tolerance": 0.1})}
    cases["tree"] = FIRST, {"tree": TREE}
    octave, states = Octave(tmp_path), STATES[:150]
    systems = {
        name: loaded(octave.folder / f"{name}.m", to_matlab(tables, name, **options))
        for name, (tables, options) in cases.items()
    }
    code = f"X = reshape({states.ravel().tolist()}, 2, []);"
    values = octave.values(
        code, **{f"u_{name}": f"arrayfun(@(k) {name}(X(:, k))(1), 1:150)" for name in cases}
    )
    for name, system in systems.items():
        assert_same(law_values(system, states), np.reshape(values[f"u_{name}"], (-1, 1)), 1e-13)


@pytest.mark.filterwarnings("ignore:the matrix subclass")
@pytest.mark.parametrize("tables", [FIRST, CHEAPEST])
def test_python_code_agrees_with_python(tmp_path, tables):
    exec(text := to_python(tables), names := {})
    expected = np.array([[names["law"](np.asmatrix(state).T)[0, 0]] for state in STATES])
    assert_same(law_values(loaded(tmp_path / "law.py", text), STATES), expected, 1e-13)


def test_the_other_layouts_give_the_same_law(tmp_path):
    tables = overlapping(values=1)
    text = mpt3_c(tables)
    expected = law_values(loaded(tmp_path / "law.c", text), STATES)
    header = text[text.index("#define") : text.index("long law")]
    port = header.replace("static double ", "").replace("static int ", "").replace("[] = {", " = [")
    port = "\n".join(" = ".join(line.split()[1:]) if "#define" in line else line for line in port.split("\n"))
    for other in (
        header.replace("static double", "const float").replace("[] =", "[] PROGMEM ="),
        f'#ifndef LAW\n#ifdef __cplusplus\nextern "C" {{\n#endif\n{text}\n#ifdef __cplusplus\n}}\n#endif\n#endif',
        text.replace("MPT_A[", "MPT_H[").replace("MPT_B[", "MPT_K["),
        port.replace(" };", "]"),
        expcon_header(tables),
        # These tables of costs are there, but the code does not read them.
        mpt3_c(overlapping(values=1, costs=True)).split("long law")[0] + text[text.index("long law") :],
    ):
        assert_same(law_values(loaded(tmp_path / "law.txt", other), STATES), expected, 1e-6)


@needs_compiler
def test_single_precision_code_keeps_the_certified_set_and_errs_within_the_stated_bound(tmp_path):
    text = mpt3_c(saturated_gain(), "float")
    system, law = loaded(tmp_path / "law.c", text), compiled(tmp_path, text, "float")
    assert (
        precision_of(system.regions.H)
        == precision_of(loaded(tmp_path / "law.c", text, saturate=0.7).regions.H)
        > 1e-7
    )
    result = verify(system, time_limit=20)
    states = 1.3 * STATES[result.contains(1.3 * STATES)]
    assert len(states) > 100
    for _ in range(20):
        inputs = law(states)
        assert (
            np.abs(inputs - law_values(system, states)).max()
            < system.uncertainty.input_disturbance[0, 1]
            < 1e-5
        )
        states = states @ system.A.T + inputs @ system.B.T
        assert result.contains(states).all()


def may_miss(system):
    return any(caveat.startswith("NOT PROVEN") for caveat in system.origin.caveats)


@needs_compiler
def test_gaps_in_single_precision_are_named_until_the_advised_tolerance_closes_them(tmp_path):
    mpc, random = load(examples_folder() / "mpc2d.mat"), np.random.default_rng(0)
    tables = Tables([H * random.uniform(0.5, 1, (len(H), 1)) for H in mpc.regions], mpc.F, mpc.g)
    plant = {"A": mpc.A, "B": mpc.B, "Ts": mpc.Ts}
    # States on the planes of the regions' rows, well inside the domain.
    rows = mpc.regions.normalise().H[random.integers(len(mpc.regions.H), size=6000)]
    states = random.uniform(-3, 3, (len(rows), 2))
    states -= rows[:, :2] * ((rows[:, :2] * states).sum(axis=1) - rows[:, 2])[:, None]
    states = states[mpc.regions.excess(1.01 * states).min(axis=1) < 0]

    text = mpt3_c(tables, "float")
    system = loaded(tmp_path / "law.c", text, plant=plant)
    assert may_miss(system) and np.isnan(compiled(tmp_path, text, "float")(states)).any()

    advised = float(re.search(r"MPT_ABSTOL\) to (\S+)", " ".join(system.origin.caveats))[1])
    (folder := tmp_path / "wider").mkdir()
    text = mpt3_c(tables, "float", advised)
    system, inputs = loaded(folder / "law.c", text, plant=plant), compiled(folder, text, "float")(states)
    assert not may_miss(system)
    assert (
        np.abs(inputs - law_values(system, states)).max() < system.uncertainty.input_disturbance[0, 1] + 1e-4
    )
    assert verify(system, time_limit=20, convex=True).volume > 47


@pytest.mark.parametrize(("hole", "named"), [(1.9e-3, False), (1.9999e-3, True), (3e-3, True)])
def test_a_hole_that_the_tolerance_closes_only_in_exact_arithmetic_is_named(tmp_path, hole, named):
    tables = Tables([box(-2, 1), box(1 + hole, 2)], np.zeros((2, 1, 1)), np.zeros((2, 1)))
    text, plant = mpt3_c(tables, "float", 1e-3), {"A": 0.5, "B": 1, "Ts": 1}
    assert may_miss(loaded(tmp_path / "law.c", text, plant=plant)) == named


@pytest.mark.parametrize(
    ("text", "named"),
    [
        (expcon_header(overlapping(values=1), real="float"), True),
        (mpt3_c(FIRST).replace("double MPT_A", "float MPT_A"), True),
        (mpt3_c(FIRST, "float", tree=TREE), False),
    ],
    ids=["expcon", "one table", "tree"],
)
def test_any_table_of_floats_brings_its_rounding(tmp_path, text, named):
    system = loaded(tmp_path / "law.h", text, lower=-3, upper=3)
    assert system.uncertainty and may_miss(system) == named


def test_a_loop_that_only_rounding_can_break_is_not_certified_in_single_precision(tmp_path):
    # x+ = x + u with u = 1 - x: every state goes exactly to the edge of the domain.
    tables, plant = Tables([box(-1, 1)], np.array([[[-1.0]]]), np.array([[1.0]])), {"A": 1, "B": 1, "Ts": 1}
    assert verify(loaded(tmp_path / "law.c", mpt3_c(tables), plant=plant)).certified
    assert not verify(loaded(tmp_path / "law.c", mpt3_c(tables, "float"), plant=plant)).certified


def test_in_single_precision_no_cost_decides_an_overlap(tmp_path):
    system = loaded(tmp_path / "law.c", mpt3_c(CHEAPEST, "float"))
    assert not any(part.any() for part in system.costs)
    assert any("any region that holds the state may act" in caveat for caveat in system.origin.caveats)


def test_the_first_region_decides_the_verdict(tmp_path):
    regions, plant = [box(-1, 1), box(-1, 1)], {"A": 2, "B": 1, "Ts": 1}
    for gains, certified in (([-1.5, 0], True), ([0, -1.5], False)):
        tables = Tables(regions, np.reshape(gains, (2, 1, 1)), np.zeros((2, 1)))
        assert verify(loaded(tmp_path / "law.m", to_matlab(tables), plant=plant)).certified == certified


@pytest.mark.parametrize(
    "text",
    [
        mpt2_header(overlapping(values=1), NXT=1, DUMODE=1),
        expcon_header(overlapping(values=1), "TRACKING", states=1),
    ],
)
def test_a_header_says_that_its_law_gives_the_change_of_the_input(tmp_path, text):
    system = loaded(tmp_path / "law.h", text, plant={"A": 0.5, "B": 2, "Ts": 0.2})
    assert (system.A.tolist(), system.B.tolist(), system.loop.previous_input) == (
        [[0.5, 2], [0, 1]],
        [[2], [1]],
        1,
    )
    assert (
        "The controller's own sampling time, 0.1, is not that of the verified loop." in system.origin.caveats
    )


C, M, PY = mpt3_c(FIRST), to_matlab(FIRST), to_python(FIRST)
REFUSED = [
    (
        C.replace("return found + 1;", "if (out[0] > 1) out[0] = 1; return 1;"),
        r"Line 52 .*`if \(out\[0\] > 1\)",
    ),
    (C.replace("return found + 1;", "if (out[0] > top) out[0] = top; return 1;"), "does not export"),
    (C.replace("return found + 1;", "out[0] *= gain; return 1;"), "Line 52 scales"),
    (C.replace("REAL best", "").replace("double best", "in[0] = round(in[0]); double best"), "round"),
    (C + "void tune(void) { MPT_G[0] = 0; }", "Line 54 changes"),
    (C + "static double MPT_G[] = {1, 2, 3, 4, 5, 6};", "defines MPT_G twice"),
    (f"#if 0\n{C}\n#endif", "#if"),
    (C.replace("static double MPT_F", "static fixed_t MPT_F"), "neither float nor double"),
    (C.replace("4,\t5,\t4", "4,\t5,\t010"), "octal"),
    (C.replace("MPT_NR 3", "MPT_NR 4"), "MPT_NC has 3 numbers"),
    (C + "static double MPT_H[] = {1};", "quadratic"),
    (C[: C.index("MPT_G[]") + 30], "damaged or cut short"),
    ('#include "law.c"\nvoid call(void) { double x[MPT_DOMAIN]; }', "file that it includes"),
    (mpt3_c(FIRST, tree=TREE).split("long law")[0], "order of the branches"),
    (mpt3_c(FIRST, "float", tree=TREE), "single precision.*--lower"),
    (mpt2_header(FIRST, TRACKING=1), "do not tell how its state is made"),
    (expcon_header(FIRST) + "\n#define EXPCON_HYB2NORM", "unsettled"),
    (M.replace("end\nend\nend", "end\nend\nz=min(z,1);\nend"), r"Line 16 .*`z=min\(z,1\);`"),
    (M.replace("x=x(:);", "x=x(:)-target;"), "Line 3 is not understood"),
    (M.replace("z=NaN", "fg(2)=0;z=NaN"), "Line 9 changes"),
    (M.replace("];\nni", "]*2;\nni"), "Line 5 does not give H as plain numbers"),
    (M.replace("i=1:3", "i=1:2"), "does not search its 3 regions"),
    (M.replace('"primal"', '"obj"'), "no control law"),
    (M.replace("fF=", "He=[1 0 0];fF="), "equalities"),
    (to_matlab(FIRST, tree=np.array([[1, 0, 0, 2, -1], [0, 1, 0, 2, -2]])), "do not form a tree"),
    (PY.replace("return z", "return 2*z"), "Line 17 scales"),
    (PY.replace("\tfF=", "fH=matrix([[1]]);\n\tfF="), "quadratic"),
    ("r(1) = struct('nr',3);", "layout is not read"),
    ("int main(void) { return 0; }", "no controller in a form that is read"),
]


@pytest.mark.parametrize(("text", "message"), REFUSED, ids=range(len(REFUSED)))
def test_code_that_cannot_be_trusted_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        loaded(tmp_path / "law.txt", text)


def test_single_precision_is_covered_on_a_piecewise_affine_plant(tmp_path):
    modes = [(np.eye(2), [[0], [1]], [0, 0], [[sign, 0, 0, 0]]) for sign in (1, -1)]
    plant = save_objects(tmp_path / "plant.mat", model=pwa(*modes))
    assert len(loaded(tmp_path / "law.c", mpt3_c(FIRST), plant=plant).regions) == 6
    single = loaded(tmp_path / "law.c", mpt3_c(FIRST, "float"), plant=plant)
    assert single.uncertainty.noise is not None and single.uncertainty.input_disturbance is not None


@pytest.mark.parametrize("name", TEXTS)
def test_line_ends_encodings_comments_and_spacing_change_nothing(tmp_path, name):
    text, mark = TEXTS[name], {"m": "%", "py": "#"}.get(name.split(".")[1], "//")
    remark = f"{mark} größer: fg=[1]; #define MPT_NR 9, it's (not) read"
    spaced = text.replace(",", " , ").replace("=[", " = [ ").replace(";\n", " ;  \n\n")
    variants = [
        text.replace("\n", "\r\n").encode(),
        text.replace("\n", "\r").encode(),
        *(
            f"{remark}\n{text}".encode(code)
            for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
        ),
        text.replace("\n", f"  {remark}\n").encode(),
        spaced.replace("\t", "    ").encode(),
        text.strip().encode(),
    ]
    if name == "law.m":
        variants.append(
            text.replace(";-", ";\n-").replace(" -", " ... more\n -").replace("nx=", "%{\nnx=7;\n%}\nnx=")
        )
    hashes = {loaded(tmp_path / name, variant).data_hash for variant in [text, *variants]}
    assert len(hashes) == 1


def test_the_size_limit_of_text(tmp_path, monkeypatch):
    monkeypatch.setattr("mptbridge.bridge.importers.interface.MAX_TEXT_BYTES", 100)
    with pytest.raises(InputError, match=r"limit of .* for text"):
        loaded(tmp_path / "law.c", C, plant=PLANT)
