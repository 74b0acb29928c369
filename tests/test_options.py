"""The table of options reaches every way of calling, and no option is dropped in silence.

`python tests/test_options.py` writes the generated parts of the reference and of MATLAB's help again.
"""

import inspect
import json
import re
import textwrap
from itertools import groupby
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

import mptbridge
from mptbridge import clock, options
from mptbridge.cli import from_matlab, main
from mptbridge.cli.commands import parse
from mptbridge.options import OPTIONS, SWITCH

ROOT = Path(__file__).parents[1]


def reference():
    def cells(*texts):
        return "| " + " | ".join(text.replace("|", "\\|") for text in texts) + " |"

    def code(text):
        return re.sub(r"'[^']*'|\[[^]]*\]|\([^)]*, \w+\)|\{[^}]*\}|0\.5,-1:2", r"`\g<0>`", text)

    lines = ["| Value | On the command line | In Python | In MATLAB |", "|---|---|---|---|"]
    for kind in dict.fromkeys(option.kind for option in OPTIONS.values() if option.kind.shell):
        lines.append(cells(f"`{kind.placeholder}`", *map(code, (kind.shell, kind.python, kind.matlab))))
    for title, rows in groupby(OPTIONS.values(), lambda option: option.group):
        lines += ["", f"### {title}", "", "| Flag | Python | MATLAB | Meaning |", "|---|---|---|---|"]
        for option in rows:
            flag = f"{option.flag} {option.kind.placeholder}".strip()
            argument = f"`{option.name}`" * (title != "Outputs")
            lines.append(cells(f"`{flag}`", argument, f"`{option.matlab_name}`", option.description))
    return lines


def matlab_help():
    taken, lines = from_matlab.matlab_options("verify"), []
    width = max(len(option.matlab_name) for option in taken) + 4

    def entry(name, text):
        return textwrap.wrap(
            text, 100, initial_indent=f"  {name}".ljust(width), subsequent_indent=" " * width
        )

    for title, rows in groupby(taken, lambda option: option.group):
        lines += ["", f"{title}:"]
        for option in rows:
            kind = option.kind
            value = "true or false" if kind is SWITCH else kind.placeholder * bool(kind.matlab)
            value = " or ".join(map(repr, kind.choices or ())) or value
            lines += entry(option.matlab_name, f"({value}) " * bool(value) + option.help)
    lines += ["", "Values:"]
    for kind in dict.fromkeys(option.kind for option in taken if option.kind.matlab):
        lines += entry(kind.placeholder, kind.matlab)
    return [f"    %   {line}".rstrip() for line in [*lines, ""]]


GENERATED = {
    "docs/api.md": ("test_options.py`. -->\n", "<!-- End of the generated", lambda: ["", *reference(), ""]),
    "matlab/+mptbridge/verify.m": ("takes these options.\n", "    %   Example:", matlab_help),
}


def renewed(name):
    (start, end, lines), text = GENERATED[name], (ROOT / name).read_text("utf-8")
    return (
        text[: text.index(start)] + start + "".join(f"{line}\n" for line in lines()) + text[text.index(end) :]
    )


@pytest.mark.parametrize("name", GENERATED)
def test_what_is_generated_is_current(name):
    assert (ROOT / name).read_text("utf-8") == renewed(name), (
        "Change mptbridge/options.py, and run this file."
    )


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, Ts, A in (("loop", 0.1, 1.2), ("flow", 0, 0.2)):
        mptbridge.save(f"{name}.mat", mptbridge.Controller([[[1, 2], [-1, 2]]], -0.5, 0, A, 1, Ts=Ts))


def call_as_matlab(call, *pairs):
    """The exit code and any failure. `pairs` are triples of a name, a form and a value."""
    Path("scratch").mkdir()
    words = {
        "call": [call, str(Path.cwd())],
        "systems": ["loop", "loop.mat", "", ""],
        "options": sum(pairs, ()),
    }
    for name, entries in words.items():
        Path("scratch", name).write_text("\0".join(entries))
    code = from_matlab.main(Path("scratch").absolute())
    return code, Path("scratch/failure").read_text() if code else None


def test_every_row_is_a_flag_a_matlab_option_and_unless_an_output_a_python_argument():
    calls = mptbridge.load, mptbridge.verify, mptbridge.verify_all
    arguments = {name: entry for call in calls for name, entry in inspect.signature(call).parameters.items()}
    in_matlab = from_matlab.matlab_options("verify") + from_matlab.matlab_options("verify_all")
    flags = vars(parse(["verify", "loop.mat"]))
    for name, option in OPTIONS.items():
        assert flags[name] == option.default and option in in_matlab
        assert option.group == "Outputs" or arguments[name].default == option.default
    assert "gain_error: The ranges" in mptbridge.verify.__doc__ and "first_match: " in mptbridge.load.__doc__


def test_every_option_of_the_problem_and_the_plan_reaches_the_code_that_uses_it(files, monkeypatch):
    given = {option.name: object() for option in options.rows(options.ProblemOptions, options.Strategy)}
    seen = {}
    monkeypatch.setattr("mptbridge.api.read_plan", lambda **plan: (seen.update(plan), plan["time"]))
    monkeypatch.setattr("mptbridge.api.pose", lambda _, **problem: seen.update(problem) or 1 / 0)
    with pytest.raises(ZeroDivisionError):
        mptbridge.verify(None, **given)
    assert seen == given


@pytest.mark.parametrize("call", ["load", "verify", "tolerance", "verify_all"])
@pytest.mark.parametrize("error", [TypeError, mptbridge.InputError])
def test_an_unknown_keyword_is_refused(call, error):
    with pytest.raises(error, match=f"{call} has no option 'gain_eror'"):
        getattr(mptbridge, call)(["loop.mat"], gain_eror=0.1)


def test_text_is_not_taken_for_a_switch(files):
    with pytest.raises(mptbridge.InputError, match="convex is 'no'"):
        mptbridge.verify(mptbridge.load("loop.mat"), convex="no")


@pytest.mark.parametrize(
    "flags",
    [
        "--disturbance 9 --disturbance 0.1",
        "--safe-set a.mat --safe-set b.mat",
        "--delay 1 --delay 0",
        "--output a.m -o b.m",
        "--time-limit 5 --time-limit 9",
    ],
)
def test_a_second_value_replaces_the_first_but_not_in_silence(capsys, flags):
    first, _, *last = words = flags.split()
    name = first.strip("-").replace("-", "_")
    assert vars(parse(["verify", "a.mat", *words]))[name] == vars(parse(["verify", "a.mat", *last]))[name]
    assert capsys.readouterr().err == f"mptbridge: {first} is given twice, and only the last value counts.\n"


def test_the_same_value_may_be_repeated(capsys):
    assert parse(["verify", "a.mat", "--noise", "1", "--noise", "1"]).noise == "1"
    assert not capsys.readouterr().err


def test_the_last_of_matlabs_values_counts(files):
    pairs = [
        ("Noise", "scalar", "9"),
        ("noise", "scalar", "0.1"),
        ("Delay", "scalar", "1"),
        ("Delay", "empty", ""),
    ]
    assert call_as_matlab("verify", *pairs) == (0, None)
    assert mptbridge.load_result("scratch/result.mat").uncertainty == ["noise +-0.1 on x1"]


@pytest.mark.parametrize(
    ("pairs", "failure"),
    [
        ([("Folder", "text", "kept")], "option\nThere is no option 'Folder'"),
        ([("Nothing", "empty", "")], "option\nThere is no option 'Nothing'"),
        ([("Settle", "scalar", "2")], "option\n'Settle' must be true or false"),
        ([("Noise", "matrix", "1,2,3;4,5,6")], "option\n'Noise' must be a vector of half-widths"),
        ([("SafeSet", "union", "two.mat")], "option\n'SafeSet' must be one Polyhedron"),
    ],
)
def test_matlab_is_told_of_a_bad_option_in_its_own_words(files, pairs, failure):
    code, text = call_as_matlab("verify", *pairs)
    assert code == 2 and text.startswith(f"mptbridge:{failure}")


@pytest.mark.parametrize(
    ("command", "flag"),
    [
        ("simulate loop.mat --from 1", "--seed 0"),
        ("simulate flow.mat --from 1", "--conversion euler"),
        ("verify loop.mat -q", "--solver mosek"),
    ],
)
def test_a_flag_that_cannot_act_is_named(files, capsys, monkeypatch, command, flag):
    monkeypatch.setattr("mptbridge.questions.invariance.require_solver", str)
    assert main(command.split()) == 0 and "no effect" not in capsys.readouterr().err
    assert main([*command.split(), *flag.split()]) == 0
    assert f"{flag.split()[0]} has no effect" in capsys.readouterr().err


@pytest.mark.parametrize(
    "command",
    [
        "check set.mat --first-match",
        "check set.mat -o again.mat",
        "inspect set.mat --first-match",
        "inspect set.mat --lower 0",
        "simulate set.mat --from 1 --ts 0",
        "plot set.mat -o set.png --states 3,4",
        "verify loop.mat loop.mat --polyhedra",
    ],
)
def test_a_flag_that_does_not_apply_is_refused(files, capsys, command):
    mptbridge.save("set.mat", mptbridge.verify(mptbridge.load("loop.mat")))
    assert main(command.split()) == 2
    assert re.findall(r" (--[\w-]+|-o)", command)[-1].replace("-o", "--output") in capsys.readouterr().err


def test_the_sampling_time_of_plant_vertices_counts_however_they_come(files, capsys):
    cause = "are in continuous time"
    for Ts, code in ((0.1, 0), (0, 2)):  # The folder must not answer the second with the first's result.
        savemat("plants.mat", {"A": [[[1.1, 1.2]]], "B": 1, "Ts": Ts})
        for more in ([], ["--folder", "kept"]):
            assert main(["verify", "loop.mat", "-q", "--plants", "plants.mat", *more]) == code
            assert (cause in "".join(capsys.readouterr())) == bool(code)
    assert cause in call_as_matlab("verify", ("Plants", "text", "plants"))[1]


@pytest.fixture
def slow_loading(files, monkeypatch):
    """Each file takes 100 s to load, on a clock that only loading moves on."""
    from mptbridge.bridge import loading

    real, open_source, passed = clock.monotonic, loading.open_source, [0]
    for module in ("clock", "api", "cli.search", "batch.running"):
        monkeypatch.setattr(f"mptbridge.{module}.monotonic", lambda: real() + passed[0] - 100)

    def slowly(*arguments):
        passed[0] += 100
        clock.tick()
        return open_source(*arguments)

    monkeypatch.setattr(loading, "open_source", slowly)


@pytest.mark.parametrize("command", ["verify loop.mat", "tolerance loop.mat", "verify loop.mat --workers 1"])
def test_the_time_limit_ends_the_loading(slow_loading, capsys, command):
    assert main([*command.split(), "--time-limit", "60", "--disturbance", "0.1"]) == 2
    assert "The time limit of 60 s passed while the loop was being loaded" in "".join(capsys.readouterr())


def test_the_time_limit_ends_the_loading_from_matlab(slow_loading):
    code, text = call_as_matlab("verify", ("TimeLimit", "scalar", "60"))
    assert code == 2 and "being loaded" in text and "longer 'TimeLimit'," in text


@pytest.mark.parametrize("more", [[], ["--workers", "1"]])
def test_seconds_include_the_loading(slow_loading, capsys, more):
    assert main(["verify", "loop.mat", "--json", "-q", *more]) == 0
    figures = json.loads(capsys.readouterr().out)
    assert (figures[0] if more else figures)["seconds"] >= 100


def test_the_splitting_of_a_policy_obeys_the_time_limit(files, capsys, monkeypatch):
    monkeypatch.setattr("mptbridge.api._LEAST_LOADING", 0)
    normal = np.random.default_rng(0).normal
    layers = {"W0": normal(size=(40, 6)), "b0": normal(size=40), "W1": normal(size=(1, 40)), "b1": 0}
    plant = {"A": np.eye(6) / 2, "B": np.ones((6, 1)), "Ts": 1, "lb": -np.ones(6), "ub": np.ones(6)}
    savemat("policy.mat", layers | plant)
    assert main(["verify", "policy.mat", "--time-limit", "0.05"]) == 2
    assert "being loaded" in capsys.readouterr().err


if __name__ == "__main__":
    for name in GENERATED:
        (ROOT / name).write_text(renewed(name), "utf-8")
