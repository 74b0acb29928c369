"""An edit of exported code that changes its law is refused by its line. One that changes nothing loads."""

import random
import re

import numpy as np
import pytest
from code_exports import (
    MPT2_CALLER,
    TREE,
    expcon_header,
    law_values,
    loaded,
    mpt2_header,
    mpt3_c,
    overlapping,
    to_matlab,
    to_python,
)
from pytest import approx

from mptbridge import InputError

FIRST, CHEAPEST = overlapping(), overlapping(costs=True)
STATES = np.random.default_rng(2).uniform(-2.2, 2.2, (200, 2))
EXPORTS = {
    "c": mpt3_c(FIRST),
    "c costs": mpt3_c(CHEAPEST),
    "c tree": mpt3_c(FIRST, tree=TREE),
    "m": to_matlab(FIRST),
    "m costs": to_matlab(CHEAPEST),
    "m tree": to_matlab(FIRST, tree=TREE),
    "py": to_python(FIRST),
    "py costs": to_python(CHEAPEST),
}
START, END, HEAD = "    double best = 0;", "    return found + 1;", "long law("
TEST, OFFSET = "height - MPT_B[row] > MPT_ABSTOL", "out[k] += MPT_G[found * MPT_RANGE + k];"
CHOICE, M_END, PY_END = "        if (holds &&", "end\nend\nend\n", "\treturn z[0:nu]"


def before(place, line):
    return place, f"{line}\n{place}"


def after(place, line):
    return place, f"{place}\n{line}\n"


def appended(text):
    return None, text


def m_last(line):
    return M_END, f"end\nend\n{line}\nend\n"


def edited(kind, changes):
    text = EXPORTS[kind]
    for old, new in changes:
        assert old is None or old in text
        text = f"{text}{new}\n" if old is None else text.replace(old, new, 1)
    return text


# The line of the last change is to blame.
CHANGING = {
    "clip at 0": ("c", before(END, "if (out[0] < 0) out[0] = 0;")),
    "clip by a ternary": ("c", before(END, "out[0] = out[0] > 1 ? 1 : out[0];")),
    "clip by a library": ("c", before(END, "out[0] = fmax(out[0], 0);")),
    "clip by a macro": (
        "c",
        before(HEAD, "#define CLIP(v) if ((v) > 1) v = 1"),
        before(END, "CLIP(out[0]);"),
    ),
    "macro of another file": ("c", before(END, "LIMIT(out[0]);")),
    "function of another file": ("c", before(END, "limit(out);")),
    "helper": ("c", before(END, "flip(out);"), before(HEAD, "void flip(double *u) { u[0] = -u[0]; }")),
    "dead band": ("c", before(END, "if (fabs(out[0]) < 0.1) out[0] = 0;")),
    "doubled": ("c", before(END, "out[0] += out[0];")),
    "squared": ("c", before(END, "out[0] = out[0] * out[0];")),
    "state added": ("c", before(END, "out[0] += in[0];")),
    "values swapped": ("c", before(END, "{ double t = out[0]; out[0] = out[1]; out[1] = t; }")),
    "through a pointer": ("c", before(END, "{ double *p = out; *p = 0; }")),
    "rounded by a cast": ("c", before(END, "out[0] = (int) out[0];")),
    "filtered": ("c", before(END, "{ static double last = 0; out[0] += last; last = out[0]; }")),
    "after some calls": (
        "c",
        before(END, "{ static int calls = 0; if (calls > 1000) out[0] = 0; calls++; }"),
    ),
    "on a global flag": ("c", before(HEAD, "int stopped = 0;"), before(END, "if (stopped) out[0] = 0;")),
    "in one region": ("c", before(END, "if (found == 1) out[0] = 0;")),
    "in a far region": ("c", before(END, "if (found == 40) out[0] = 0;")),
    "to a scaled global": ("c", before(END, "motor = 255 * out[0];")),
    "pointer kept": ("c", before(END, "kept[0] = 0;"), after(START, "kept = out;")),
    "argument zeroed": ("c", after(START, "((double *) in)[0] = 0;")),
    "argument moved": ("c", after(START, "in = in + 1;")),
    "argument by a macro": ("c", before(HEAD, "#define AT(j) (in[j] * 0.5)"), ("* in[j];", "* AT(j);")),
    "offset subtracted": ("c", (OFFSET, OFFSET.replace("+=", "-="))),
    "offset of region 1": ("c", (OFFSET, "out[k] += MPT_G[k];")),
    "another tolerance": ("c", (TEST, "height - MPT_B[row] > 0.5")),
    "no tolerance": ("c", (TEST, "height > MPT_B[row]")),
    "scaled tolerance": ("c", (TEST, f"{TEST} * 1000")),
    "tolerance overridable": (
        "c",
        after("e-08", "#endif"),
        before("#define MPT_ABSTOL", "#ifndef MPT_ABSTOL"),
    ),
    "tolerance hidden": ("c", after(START, "double MPT_ABSTOL = 1;")),
    "whole heights": ("c", ("double height = 0;", "int height = 0;"), ("height += ", "height +=  ")),
    "search cut short": ("c", ("r < MPT_NR;", "r < MPT_NR && r < 20;")),
    "some rows only": ("c", ("k < MPT_NC[r];", "k < MPT_NC[r] && k < 8;")),
    "unsigned marker": ("c", ("    long r, j", "    unsigned long r, j")),
    "jump": ("c", before(END, "goto done;")),
    "included code": ("c", before(END, '#include "limits.inc"')),
    "under a switch": ("c", before(END, "#ifdef SAFE\n#endif"), after("#ifdef SAFE", "out[0] = 0;")),
    "unless a switch": ("c", before(END, "#ifndef RAW\n#endif"), after("#ifndef RAW", "out[0] = 0;")),
    "double redefined": ("c", before("#define MPT_NR", "#define double float")),
    "wrapper": ("c", appended("void step(const double *x, double *u) { law(x, u); u[0] *= 2; }")),
    "wrapper that returns": (
        "c",
        appended("double step(double *x) { double u[2]; law(x, u); return -u[0]; }"),
    ),
    "table by a pointer": ("c", appended("double *offsets = MPT_G;")),
    "table copied over": ("c", appended("void tune(double *g) { memcpy(MPT_G, g, 48); }")),
    "table by a macro": ("c", appended("#define GAIN MPT_F[0]"), appended("void tune(void) { GAIN = 0; }")),
    "unknown attribute": ("c", ("MPT_F[] =", "MPT_F[] __attribute__((weak)) =")),
    "cost weighted": ("c costs", before(CHOICE, "price *= 2;")),
    "cost biased": ("c costs", ("price < best", "price + 1 < best")),
    "tree shifted": ("c tree", ("<= 0) found", "<= 0.1) found")),
    "degrees": ("m", ("x=x(:);", "x=[x(1)*pi/180;x(2)];")),
    "states swapped": ("m", ("x=x(:);", "x=[x(2);x(1)];")),
    "state zeroed": ("m", ("x=x(:);", "x=x(:);x(2)=0;")),
    "masked": ("m", m_last("z(z<0)=0;")),
    "gated": ("m", m_last("z=z*(z(1)>0);")),
    "entry zeroed": ("m", m_last("z(1)=0;")),
    "negated": ("m", m_last("z=-z;")),
    "single": ("m", m_last("z=single(z);")),
    "script": ("m", m_last("apply_limits")),
    "eval": ("m", m_last("eval('z=0;');")),
    "loaded": ("m", m_last("load gains")),
    "persistent": ("m", m_last("persistent last")),
    "added tolerance": ("m", ("<=1e-08", "<=1e-08+0.5")),
    "shadowed all": ("m", appended("function r=all(v)"), appended("r=v(1)>0.5;\nend")),
    "after a nested function": ("m", m_last("function r=same(v)\nr=v;\nend\n%"), ("\n%\n", "\nz=-z;\n")),
    "outer function": ("m", ("function [z,i]", "function u=step(x), u=2*law(x); end\nfunction [z,i]")),
    "greatest cost": ("m costs", ("price=tg(i)", "price=2*tg(i)")),
    "tree scaled": ("m tree", ("*xh>0", "*xh>1")),
    "clip": ("py", before(PY_END, "\tz=clip(z,0,None)")),
    "clip in place": ("py", before(PY_END, "\tz.clip(0,1,out=z)")),
    "through a view": ("py", before(PY_END, "\ty=z[0:nu];y[0]=0")),
    "through an alias": ("py", before(PY_END, "\ty=z;y*=-1")),
    "second value": ("py", (PY_END, "\treturn -z[0:nu]")),
    "decorated": ("py", before("def law", "@saturated")),
    "rebound": ("py", appended("law = saturated(law)")),
    "wrapped": ("py", appended("def step(x): return law(x)*3")),
    "argument shifted": ("py", after("def law(x):", "\tx=x-target")),
}


@pytest.mark.parametrize("name", CHANGING)
def test_an_edit_that_changes_the_law_is_refused_by_its_line(tmp_path, name):
    kind, *changes = CHANGING[name]
    text, earlier = edited(kind, changes), edited(kind, changes[:-1]).split("\n")
    with pytest.raises(InputError, match=r"Line \d+ ") as refusal:
        loaded(tmp_path / "law.txt", text)
    lines, blamed = text.split("\n"), int(re.search(r"Line (\d+) ", str(refusal.value))[1]) - 1
    assert lines.count(lines[blamed]) > earlier.count(lines[blamed])
    assert " ".join(lines[blamed].split())[:70] in str(refusal.value)


# Each line is in order by itself, so the refusal names the one that gives the wrong value.
REARRANGED = {
    "offset left out": ("c", (OFFSET, "")),
    "sum not reset": ("c", ("out[k] = 0;", "")),
    "last region wins": ("c", ("price < best", "price > best")),
    "region 1 left out": ("c", ("r = 0;", "r = 1;")),
    "last region left out": ("c", ("r < MPT_NR", "r < MPT_NR - 1")),
    "three regions only": ("c", ("r < MPT_NR", "r < 3 && r < MPT_NR")),
    "one row is enough": ("c", ("holds = 1", "holds = 0"), ("holds &=", "holds |=")),
    "border left out": ("c", ("> MPT_ABSTOL", ">= MPT_ABSTOL")),
    "gains transposed": ("c", ("MPT_RANGE + k) * MPT_DOMAIN + j", "MPT_DOMAIN + j) * MPT_RANGE + k")),
    "choice lost in a block": ("c", ("{ found = r;", "{ long found = r;")),
    "sum in a global": ("c", before(HEAD, "static int height;"), ("double height = 0;", "height = 0;")),
    "ties to the last": ("c costs", ("price < best", "price <= best")),
    "dearest wins": ("c costs", ("price < best", "price > best")),
    "no constant cost": ("c costs", ("price = MPT_GTB[r];", "price = 0;")),
    "branches swapped": ("c tree", ("<= 0) found", "> 0) found")),
    "any row": ("m", ("all(", "any(")),
    "best not kept": ("m costs", ("best=price;", "")),
    "other half": ("py", ("z[0:nu]", "z[1:nu]")),
}


@pytest.mark.parametrize("name", REARRANGED)
def test_a_rearranged_search_is_refused(tmp_path, name):
    kind, *changes = REARRANGED[name]
    with pytest.raises(InputError, match=r"Line \d+ "):
        loaded(tmp_path / "law.txt", edited(kind, changes))


HARMLESS = {
    "section": ("c", ("MPT_F[] =", 'MPT_F[] __attribute__((section(".law"), aligned(8))) =')),
    "attribute in front": ("c", ("static double MPT_G", "__attribute__((used)) static double MPT_G")),
    "counter": ("c", before(HEAD, "static unsigned long calls = 0;"), after(START, "calls++;")),
    "log": ("c", before(END, "last_input = out[0]; status.region = found; toggle_led(1);")),
    "print": ("c", before(END, 'if (fabs(out[0]) > 0.9) printf("near {%g};\\n", 100 * out[0]);')),
    "debugging switch": ("c", before(END, '#ifdef DEBUG\nprintf("%ld", found);\n#else\n#endif')),
    "disabled clipping": ("c", before(END, "#if 0\nif (out[0] < 0) out[0] = 0;\n#endif")),
    "commented clipping": ("c", before(END, "// \\\nout[0] = 0;\n/* out[0] = 1; */")),
    "null test": ("c", after(START, "if (!in || out == NULL) return 0;")),
    "index test": ("c", before(END, "assert(found < MPT_NR);")),
    "test turned round": ("c", (f"!({TEST})", "height <= MPT_B[row] + MPT_ABSTOL")),
    "tolerance written out": ("c", ("> MPT_ABSTOL", "> 1e-8")),
    "early exit": ("c", ("best = price; }", "break; }")),
    "macro": ("c", before(HEAD, "#define AT(table, \\\n i) (table[i])"), ("MPT_B[row]", "AT(MPT_B, row)")),
    "helper": (
        "c",
        ("for (j = 0; j < MPT_DOMAIN; j++) height += MPT_A[row * MPT_DOMAIN + j] * in[j];", "HEIGHT"),
        ("HEIGHT", "height = dot(&MPT_A[row * MPT_DOMAIN], in);"),
        before(HEAD, "static double dot(const double *a, const double *x) {"),
        before(HEAD, "double s = 0.0; for (int j = 0; j < 2; ++j) s += a[j] * x[j]; return s; }"),
    ),
    "table in the function": (
        "c",
        ("static int MPT_NC[] = {\n4,\t5,\t4 };", ""),
        after(START, "const int MPT_NC[] = {4, 5, 4};"),
    ),
    "prototype": ("c", before("static double MPT_A", "long law(const double *in, double *out);")),
    "wrapper": ("c", appended("double step(const double *x) { double u[2] = {0}; law(x, u); return u[0]; }")),
    "namespace": ("c costs", before("static double MPT_A", "namespace mpc {"), appended("}")),
    "sized integers": ("c tree", ("long j, k, found", "int32_t j, k, found")),
    "checked argument": ("m", ("x=x(:);", "x=x(:);if numel(x)~=2||any(isnan(x)),error('no; z=0');end\n")),
    "display": ("m costs", m_last("if abs(z(1))>1, fprintf('%g\\n', 2*z'); end")),
    "first move only": ("m", m_last("z=z(1);")),
    "outer function": ("m tree", ("function [z,i]", "function u=step(x)\nu=law(x);\nend\nfunction [z,i]")),
    "docstring": ("py", after("def law(x):", '\t"""z = 0\n\tnever"""')),
    "demonstration": ("py costs", appended("if __name__ == '__main__':\n\tprint(2 * law([[0], [0]]))")),
    "printed": ("py", before(PY_END, "\tprint(f'{z}', best)")),
}


@pytest.mark.parametrize("name", HARMLESS)
def test_a_harmless_edit_gives_the_same_law(tmp_path, name):
    kind, *changes = HARMLESS[name]
    plain, changed = (loaded(tmp_path / "law.txt", edited(kind, each)) for each in ((), changes))
    assert np.array_equal(law_values(plain, STATES), law_values(changed, STATES), equal_nan=True)
    assert plain.origin.caveats == changed.origin.caveats and not changed.uncertainty


def test_reading_from_flash_memory_brings_single_precision(tmp_path):
    text = re.sub(r"(MPT_[ABFG]\[[^]]+\])", r"pgm_read_float(&(\1))", EXPORTS["c"])
    system = loaded(tmp_path / "law.c", text.replace("MPT_NC[r]", "pgm_read_word(MPT_NC + r)"))
    expected = law_values(loaded(tmp_path / "law.c", EXPORTS["c"]), STATES)
    assert system.uncertainty and law_values(system, STATES) == approx(expected, abs=1e-6, nan_ok=True)


def test_a_short_index_is_refused_only_where_the_tables_outgrow_it(tmp_path):
    many = FIRST._replace(
        regions=FIRST.regions * 20, F=np.tile(FIRST.F, (20, 1, 1)), g=np.tile(FIRST.g, (20, 1))
    )
    few, many = (mpt3_c(tables).replace("long r, j", "int8_t r, j") for tables in (FIRST, many))
    assert len(loaded(tmp_path / "law.c", few).regions) == 3
    with pytest.raises(InputError, match="type that may not hold it"):
        loaded(tmp_path / "law.c", many)


def test_the_verdict_says_what_code_was_read(tmp_path):
    text = EXPORTS["c"] + "void saturate(double *u) { if (u[0] > 1) u[0] = 1; }"
    assert "Not used, though in the file: saturate." in loaded(tmp_path / "law.c", text).origin.caveats
    header = text.partition(HEAD)[0]
    (caveat,) = loaded(tmp_path / "law.h", header).origin.caveats
    assert "only the tables" in caveat
    header += "#define U_MAX 0.5\nconst float MPT_SCALE[] = {2};\nfloat offset[2] = {1, 2};"
    assert "the file: MPT_SCALE, U_MAX, offset." in loaded(tmp_path / "law.h", header).origin.caveats[1]


def test_an_mpt2_header_is_in_single_precision_unless_its_evaluator_is_there_and_is_not(tmp_path):
    header = mpt2_header(overlapping(values=1)).replace("float", "double")
    code = MPT2_CALLER.partition("long law")[2].replace("MPT_A[", "MPT_H[").replace("MPT_B[", "MPT_K[")
    code = HEAD[:-1] + code.replace("DOMAIN", "NX").replace("RANGE", "NU")
    alone = loaded(tmp_path / "law.h", header)
    assert alone.uncertainty and any("computes in float" in caveat for caveat in alone.origin.caveats)
    assert loaded(tmp_path / "law.c", header + code).uncertainty
    assert not loaded(tmp_path / "law.c", header + code.replace("float", "double")).uncertainty


def test_an_evaluator_beside_the_hybrid_toolboxs_tables(tmp_path):
    text = (
        expcon_header(FIRST)
        + """
        int law(double *u, double *p) {
            int region, row = 0, last = 0;
            for (region = 0; region < EXPCON_REG; region++) {
                for (row = last, last += EXPCON_len[region]; row < last; row++) {
                    double sum = 0;
                    for (int j = 0; j < EXPCON_NTH; j++) sum += EXPCON_H[row + j * EXPCON_NH] * p[j];
                    if (sum > EXPCON_K[row]) break;
                }
                if (row < last) continue;
                for (int k = 0; k < EXPCON_NU; k++) {
                    u[k] = EXPCON_G[region * EXPCON_NU + k];
                    for (int j = 0; j < EXPCON_NTH; j++)
                        u[k] += EXPCON_F[region * EXPCON_NU + k + j * EXPCON_NF] * p[j];
                }
                return 1;
            }
            return 0;
        }"""
    )
    plant = {"A": np.eye(2), "B": np.eye(2), "Ts": 0.1}
    assert "was checked" in loaded(tmp_path / "law.c", text, plant=plant).origin.caveats[0]
    with pytest.raises(InputError, match="Line 42 "):
        loaded(tmp_path / "law.c", text.replace("sum > ", "sum - 0.1 > "), plant=plant)


def test_an_evaluator_beside_python_lists(tmp_path):
    header = EXPORTS["c"].partition(HEAD)[0].partition("*/")[2].replace(" };", "]")
    text = re.sub(r"#define (\w+)", r"\1 =", re.sub(r"static \w+ (\w+)\[\] = \{", r"\1 = [", header))
    text += """
def law(x):
    start = 0
    for r in range(MPT_NR):
        holds = True
        for row in range(start, start + MPT_NC[r]):
            height = -MPT_B[row]
            for j in range(MPT_DOMAIN):
                height += MPT_A[row * MPT_DOMAIN + j] * x[j]
            holds = holds and not height > MPT_ABSTOL
        start += MPT_NC[r]
        if holds:
            u = [0.0] * MPT_RANGE
            for k in range(MPT_RANGE):
                u[k] = MPT_G[r * MPT_RANGE + k]
                for j in range(MPT_DOMAIN):
                    u[k] += MPT_F[(r * MPT_RANGE + k) * MPT_DOMAIN + j] * x[j]
            return u
    raise ValueError("outside")
"""
    assert "was checked" in loaded(tmp_path / "law.py", text).origin.caveats[0]
    for changed in (
        text.replace("return u", "return [-u[0]]"),
        text + "MPT_G[0] = 1",
        text + "MPT_ABSTOL *= 9",
    ):
        with pytest.raises(InputError, match=r"Line \d+ "):
            loaded(tmp_path / "law.py", changed)


@pytest.mark.filterwarnings("ignore:the matrix subclass")
def test_whatever_loads_after_a_random_edit_computes_the_imported_law(tmp_path):
    chance, (head, mark, code) = random.Random(0), EXPORTS["py costs"].partition("\tz=matrix")
    pieces, accepted = re.findall(r"1e-08|\w+|<=|.|\n", code), 0
    kinds = [["+", "-", "*"], ["<", "<=", ">"], ["0", "1", "2", "i", "nx", "nz", "nu"], ["and", "or"]]
    choices = [
        (at, other) for at, piece in enumerate(pieces) for kind in kinds if piece in kind for other in kind
    ]
    for at, other in chance.sample(choices, 60):
        text = head + mark + "".join([*pieces[:at], other, *pieces[at + 1 :]])
        try:
            expected = law_values(loaded(tmp_path / "law.py", text), STATES[:40])[:, 0]
        except InputError:
            continue
        exec(text, names := {})
        inside, accepted = ~np.isnan(expected), accepted + 1
        found = [names["law"](np.asmatrix(state).T)[0, 0] for state in STATES[:40][inside]]
        assert found == approx(expected[inside], abs=1e-12)
    assert 5 < accepted < 40
