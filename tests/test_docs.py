"""The examples in the README and the manual run, their links resolve, and the API page is complete."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path
from urllib.parse import unquote

import pytest

import mptbridge
from mptbridge.cli.commands import build_parser

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^(<!-- not run -->\s*\n)?( *)```(\w*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)


def blocks(text):
    """(language, line, code) of each Python and shell block that is not marked `<!-- not run -->`."""
    return [
        (found[3], text.count("\n", 0, found.start(4)), re.sub(f"(?m)^{found[2]}", "", found[4]))
        for found in BLOCK.finditer(text)
        if found[3] in ("python", "sh") and not found[1]
    ]


def run_page(page, folder):
    """Run the blocks in order, in one process: Python blocks share their names, and all share their files."""
    driver = f"""if True:
        import subprocess
        names = {{"__name__": "__main__"}}
        for language, line, code in {blocks(page.read_text(encoding="utf-8"))!r}:
            if language == "python":
                exec(compile("\\n" * line + code, {str(page)!r}, "exec"), names)
            else:
                subprocess.run(["sh", "-ec", code], check=True)"""
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    environment = os.environ | {"PATH": path, "MPLBACKEND": "agg"}
    return subprocess.run(
        [sys.executable, "-c", driver],
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
        timeout=600,
    )


def prose(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.skipif(not shutil.which("sh"), reason="there is no POSIX shell")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p.read_text(encoding="utf-8"))], ids=lambda p: p.name
)
def test_the_examples_run(page, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    done = run_page(page, tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("block", ["```python\nassert False\n```\n", "```sh\nfalse\ntrue\n```\n"])
def test_a_failing_example_is_noticed_unless_it_is_marked(tmp_path, block):
    page = tmp_path / "page.md"
    page.write_text(block)
    assert run_page(page, tmp_path).returncode != 0
    page.write_text(f"<!-- not run -->\n{block}")
    assert run_page(page, tmp_path).returncode == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_resolve(page):
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page))):
        name, _, anchor = unquote(link).partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or target.suffix != ".md" or anchor in anchors(target), link


def test_the_api_page_has_every_name_figure_command_and_flag():
    result = mptbridge.verify(mptbridge.ClosedLoop([[[1, 1], [-1, 1]]], [0.5], [0], Ts=1))
    commands = build_parser()._subparsers._group_actions[0].choices
    flags = {
        action.option_strings[-1] for c in commands.values() for action in c._actions if action.option_strings
    }
    members = {name for name in dir(result) if not name.startswith("_")}
    documented = set(re.findall(r"`([\w-]+)", prose(ROOT / "docs" / "api.md")))
    assert {*mptbridge.__all__, *members, *result.summary(), *commands, *flags} - documented == set()
