"""What has been released stays: names, arguments, flags, keys, exit codes, and a file of each format.

Anything may be added, if the manual describes it.
"""

import inspect
import io
import json
import re
from contextlib import redirect_stdout, suppress
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from code_exports import law_values
from released_surface import PARTS, RELEASED, SYSTEM_ATTRIBUTES, instances, observe

import mptbridge
from mptbridge.bridge.paths import matlab_folder
from mptbridge.cli import main

PLANT = {"A": 1.2, "B": 1, "Ts": 0.1}
NAMES = (RELEASED / "surface.txt").read_text().splitlines()
BEHAVIOUR = json.loads((RELEASED / "behaviour_2.json").read_text())


def released(kind):
    return [line.removeprefix(f"{kind} ") for line in NAMES if line.startswith(f"{kind} ")]


def help_of(*command):
    with redirect_stdout(io.StringIO()) as out, suppress(SystemExit):
        main([*command, "--help"])
    return out.getvalue()


@cache
def flags_of(command):
    entries = re.findall(r"^  (-\S.*?)(?:  |$)", help_of(command), re.MULTILINE)
    return {flag for entry in entries for flag in re.findall(r"(?:^|, )(--?[a-z][a-z-]*)", entry)}


def matlab_functions():
    return {path.stem for path in matlab_folder().glob("+mptbridge/[a-z]*.m")}


def python_member(name):
    owner, _, member = name.partition(".")
    if not member:
        return getattr(mptbridge, owner)
    return getattr(mptbridge.Matlab() if owner == "Matlab" else instances()[owner][0], member)


def takes_the_same_calls(function, signature):
    """Each released argument keeps its place and default, and any new one is optional."""
    then = inspect.signature(eval(f"lambda {signature}: None")).parameters
    now = {
        name: entry.replace(annotation=entry.empty)
        for name, entry in inspect.signature(function).parameters.items()
    }
    in_order = [name for name, entry in then.items() if entry.kind == entry.POSITIONAL_OR_KEYWORD]
    added = [entry for name, entry in now.items() if name not in then and entry.kind != entry.VAR_KEYWORD]
    return (
        list(now)[: len(in_order)] == in_order
        and all(now.get(name) == entry for name, entry in then.items())
        and all(entry.default is not entry.empty for entry in added)
    )


def test_every_released_name_takes_the_released_arguments():
    for line in released("python"):
        name, _, signature = line.partition("(")
        member = python_member(name)
        assert not signature or takes_the_same_calls(member, signature[:-1]), line
        assert name.partition(".")[0] in mptbridge.__all__


@pytest.mark.parametrize("changed", ["b, a=1, *, c=2", "a, b=1", "a, b=1, *, c=3", "a, b=1, *, c=2, d"])
def test_a_changed_signature_is_noticed(changed):
    assert takes_the_same_calls(lambda a, b=1, *, c=2, d=3: None, "a, b=1, *, c=2")
    assert not takes_the_same_calls(eval(f"lambda {changed}: None"), "a, b=1, *, c=2")


def test_every_released_flag_and_matlab_function_exists():
    assert [line for line in released("command") if line.split()[1] not in flags_of(line.split()[0])] == []
    assert set(released("matlab")) <= matlab_functions()


@pytest.mark.parametrize("part", PARTS)
def test_all_that_a_script_could_rely_on_is_still_there(part):
    assert sorted(set(BEHAVIOUR[part]) - set(observe(part))) == []


def test_the_manual_describes_every_addition():
    commands = re.findall(r"^    (\w+)", help_of(), re.MULTILINE)
    names = {*mptbridge.__all__, *commands, *matlab_functions()}.union(*map(flags_of, commands))
    for name in mptbridge.__all__:
        if inspect.isfunction(value := getattr(mptbridge, name)) or name in SYSTEM_ATTRIBUTES:
            names |= set(inspect.signature(value).parameters)
        elif name in instances():
            names |= {member for member in dir(instances()[name][0]) if not member.startswith("_")}
    manual = "".join(path.read_text("utf-8") for path in Path(__file__).parents[1].glob("docs/*.md"))
    code = " ".join(re.findall("`+[^`]+`+", manual))
    assert "verify" in commands and names - set(re.findall(r"[\w-]+", f"{code} {NAMES}")) == set()


@pytest.mark.parametrize("path", sorted((RELEASED / "sources").iterdir()), ids=lambda path: path.name)
def test_each_format_still_gives_its_law(path):
    if path.suffix == ".onnx":
        pytest.importorskip("onnx")
    options = {"gain": {"saturate": 1}, "table": {"table": "H,K,F,G"}}.get(path.stem, {})
    system = mptbridge.load(path, plant=PLANT, lower=-8, upper=8, **options)
    states = np.linspace(-7.9, 7.9, 21)[:, None]
    assert law_values(system, states) == pytest.approx((-states / 2).clip(-1, 1))


def test_an_export_from_matlab_keeps_its_limits_and_uncertainty():
    result = mptbridge.verify(mptbridge.load(RELEASED / "problem_2_matlab_export.mat"))
    assert result.limits == ["u1 >= -1", "u1 <= 1"] and result.volume == pytest.approx(4, rel=1e-4)
    assert "+-0.1 on x1" in result.uncertainty[0] and "hull of 2 pairs" in result.uncertainty[1]


def test_a_set_as_json_keeps_its_keys(tmp_path):
    result = mptbridge.verify(mptbridge.load({"F": -0.5, "lb": -8, "ub": 8}, plant=PLANT))
    mptbridge.save(tmp_path / "set.json", result)
    now, then = (json.loads(path.read_text()) for path in (tmp_path / "set.json", RELEASED / "set_1.json"))
    assert now.keys() >= then.keys() and now["info"].keys() >= then["info"].keys()
    assert (now["version"], now["info"]["volume"]) == (then["version"], pytest.approx(then["info"]["volume"]))
