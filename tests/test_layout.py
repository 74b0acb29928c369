"""Imports point one way, which is what keeps the checker independent of the searches."""

import re
from pathlib import Path

import pytest

import mptbridge

MAY_IMPORT = {
    "geometry": set(),
    "systems": {"geometry"},
    "certificate": {"geometry", "systems"},
    "barrier": {"geometry", "systems", "certificate", "solver"},
    "sampled": {"geometry", "systems", "certificate"},
}
BASICS = {"arrays", "clock", "errors", "limits", "progress"}


@pytest.mark.parametrize("room", MAY_IMPORT)
def test_imports_point_one_way(room):
    source = "\n".join(path.read_text() for path in (Path(mptbridge.__file__).parent / room).rglob("*.py"))
    imported = set(re.findall(r"^from mptbridge\.(\w+)", source, re.MULTILINE))
    assert imported and imported <= MAY_IMPORT[room] | BASICS | {room}
    if room == "certificate":
        assert "systems.dynamics" not in source and "geometry.triangulation" not in source


def test_every_public_name_loads():
    for name in mptbridge.__all__:
        assert getattr(mptbridge, name).__name__ == name
