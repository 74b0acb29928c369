"""The review page and the notebook's short form: their verdicts, and what a browser makes of them."""

import html
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from base64 import b64decode
from dataclasses import replace
from hashlib import sha256

import numpy as np
import pytest
from forgery import forged
from sampled_loops import box
from scipy.io import loadmat, savemat
from uncertain_loops import linear, saturated

import mptbridge
from mptbridge import InputError
from mptbridge.cli import main
from mptbridge.model.posing import pose
from mptbridge.results import report
from mptbridge.results.report import headline

HOSTILE = '<img src=x onerror=alert(1)><script>$a$ it\'s "é" & `b`'
PROBE = """<iframe style="width:380px" srcdoc="{page}" onload="
    const page = this.contentDocument, all = css => [...page.querySelectorAll(css)];
    document.body.textContent = JSON.stringify({{
        title: page.title, text: page.body.innerText, tags: all('*').map(e => e.localName),
        pictures: all('img').map(e => e.naturalWidth), commands: all('pre').map(e => e.textContent),
        addresses: all('[src], [href]').map(e => e.src || e.href), saved_as: all('a')[0].download,
        verdict_ends: all('.verdict')[0].getBoundingClientRect().bottom,
        overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth}})"></iframe>"""


@pytest.fixture(scope="module")
def whole():
    return mptbridge.verify(saturated())


@pytest.fixture(scope="module")
def asked():
    return mptbridge.verify(saturated(), initial=1, settle=True)


def chromium(folder, *flags):
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        (pytest.fail if os.environ.get("MPTBRIDGE_REQUIRE_CHROMIUM") else pytest.skip)(
            "Chromium is not installed"
        )
    quiet = ("gpu", "quic", "background-networking", "component-update", "sync")
    words = [program, "--headless", "--no-first-run", f"--user-data-dir={folder / 'profile'}"]
    words += [f"--disable-{what}" for what in quiet]
    words += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    done = subprocess.run([*words, *flags], capture_output=True, encoding="utf-8", timeout=120, check=True)
    return done.stdout


def text_of(markup):
    return html.unescape(re.sub(r"<[^>]*>", "\n", markup))


@pytest.mark.skipif(os.name == "nt", reason="the file's name and the shell are POSIX")
def test_the_page_in_a_browser(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    mptbridge.save(file := f"{HOSTILE}.mat", saturated())
    words = [
        "verify",
        file,
        "--lower",
        "-2",
        "--upper",
        "6",
        "--names",
        f"{HOSTILE},u",
        "--report",
        "a b.html",
    ]
    assert main(words) == 0
    page, probe = tmp_path / "a b.html", tmp_path / "probe.html"
    probe.write_text(
        '<meta charset="utf-8">' + PROBE.format(page=html.escape(page.read_text("utf-8"))), "utf-8"
    )
    seen = json.loads(text_of(chromium(tmp_path, "--dump-dom", probe.as_uri())))

    assert seen["title"] == f"Certified in part: 75% of the given bounds \N{EN DASH} {file}"
    assert seen["verdict_ends"] < 600 and seen["overflow"] == 0
    assert all(line.strip() in seen["text"] for line in capsys.readouterr().out.splitlines())
    assert f"x1\t{HOSTILE}" in seen["text"] and "script" not in seen["tags"]
    assert len(seen["pictures"]) == 2 and min(seen["pictures"]) > 300
    assert all(address.startswith("data:") for address in seen["addresses"])

    proof, search = seen["commands"]
    content = b64decode(seen["addresses"][-1].partition(",")[2])
    (tmp_path / seen["saved_as"]).write_bytes(content)
    assert sha256(content).hexdigest() in seen["text"]
    assert main(shlex.split(proof)[1:]) == 0
    echoed = subprocess.run(["sh", "-c", f"printf '%s\\n' {search}"], capture_output=True, encoding="utf-8")
    assert echoed.stdout.splitlines() == ["mptbridge", *words]

    chromium(tmp_path, f"--print-to-pdf={tmp_path / 'a.pdf'}", page.as_uri())
    assert 1 <= len(re.findall(rb"/Type /Page\b", (tmp_path / "a.pdf").read_bytes())) <= 3


@pytest.mark.parametrize(
    ("figures", "level", "words"),
    [
        ({}, "proven", "Certified: 100% of the domain"),
        ({"certificate": None}, "unproven", "Nothing is certified"),
        ({"certificate": None, "stop": "time limit"}, "unproven", "time limit. An invariant set may exist"),
        ({"stop": "time limit"}, "qualified", "stopped at the time limit"),
        ({"stop": "interrupted"}, "qualified", "was interrupted"),
        (
            {"problem": pose(linear(), conversion="zoh")},
            "qualified",
            "The sampled controller is not certified",
        ),
        ({"bounds_share": 0.9999999}, "qualified", "in part: 99.99% of the given bounds"),
        ({"bounds_share": 1.0, "volume_error": 0.01}, "qualified", "in part: about 100%"),
        ({"domain_share": 0.03}, "qualified", "in part: 3% of the domain"),
        ({"caveats": ["The model's limits are ignored."]}, "qualified", "limits are ignored"),
        ({"guarantee": "one step"}, "qualified", "not for all time"),
        ({"converges": False}, "qualified", "do not all converge"),
        ({"initial_safe": True, "domain_share": 0.5}, "proven", "all the initial states are safe"),
        (
            {"initial_safe": True, "problem": pose(linear(), conversion="euler")},
            "qualified",
            "sampled controller is not certified",
        ),
        ({"initial_safe": None}, "unproven", "not proven safe"),
        ({"initial_safe": False}, "unproven", "Not safe"),
    ],
)
def test_the_verdict_is_plain(whole, asked, figures, level, words):
    result = asked if figures.keys() & {"initial_safe", "converges"} else whole
    verdict = headline(forged(result, **figures)._review)
    assert verdict.level == level
    assert words in " ".join([verdict.title, *verdict.warnings])


def test_a_new_sentence_appears_in_every_form(whole, tmp_path, monkeypatch):
    monkeypatch.setattr(report, "_search_lines", lambda result: ["A <new> fact."])
    mptbridge.report(page := tmp_path / "a.html", whole)
    for text in (str(whole), text_of(page.read_text("utf-8")), text_of(whole._repr_html_())):
        assert "A <new> fact." in text


def test_nothing_certified_has_a_page_with_no_proof(tmp_path):
    mptbridge.save(file := tmp_path / "a\nb.mat", linear(gain=0.5))
    assert main(["verify", str(file), "--report", str(tmp_path / "a.html")]) == 1
    text = (tmp_path / "a.html").read_text("utf-8")
    assert "verdict unproven" in text and "Certified" not in text and "<pre" not in text


def test_a_result_file_is_proven_again_before_it_gets_a_page(whole, tmp_path, capsys):
    mptbridge.save(file := tmp_path / "set.mat", whole)
    assert main(["report", str(file), "-o", str(tmp_path / "good.html")]) == 0
    assert sha256(file.read_bytes()).hexdigest() in (tmp_path / "good.html").read_text("utf-8")
    variables = {name: value for name, value in loadmat(file).items() if not name.startswith("__")}
    savemat(file, variables | {"H": variables["H"] * [1, 1.2]}, long_field_names=True)
    assert main(["report", str(file), "-o", str(tmp_path / "bad.html")]) == 2
    assert "certificate fails" in capsys.readouterr().err
    with pytest.raises(InputError, match="certificate fails"):
        mptbridge.report(tmp_path / "bad.html", mptbridge.load_result(file))
    assert not (tmp_path / "bad.html").exists()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--report", "a.pdf"], "End its name in .html"),
        (["-o", "a.html"], "--report"),
        (["--report", "a.html", "--names", "a,b,c"], "3 values"),
        (["--units", "m"], "Add --plot or --report"),
        (["-o", "a.mat", "--restricted", "./a.mat"], "Two outputs"),
        (["--restricted", "loop.mat"], "also an input"),
        (["--restricted", "a.json"], "End its name in .mat"),
        (["-o", "a.json", "--polyhedra"], "go into a .mat file"),
    ],
)
def test_a_bad_output_is_refused_before_the_search(tmp_path, monkeypatch, capsys, flags, words):
    monkeypatch.chdir(tmp_path)
    mptbridge.save("loop.mat", saturated())
    assert main(["verify", "loop.mat", *flags]) == 2
    out, err = capsys.readouterr()
    assert words in err and not out and os.listdir() == ["loop.mat"]  # noqa: PTH208


def test_the_short_form_keeps_names_as_text(whole):
    markup = forged(whole, file=HOSTILE, caveats=[HOSTILE])._repr_html_()
    assert "<img" not in markup and "<script" not in markup and HOSTILE in text_of(markup)


def test_a_notebook_shows_each_plot_once(whole, tmp_path):
    pytest.importorskip("IPython")
    mptbridge.save(tmp_path / "set.mat", whole)
    code = """if True:
        import mptbridge
        from IPython.core.interactiveshell import InteractiveShell
        shell, shown, counts = InteractiveShell.instance(), [], []
        shell.enable_gui = shell.displayhook.write_output_prompt = lambda *gui: None
        shell.display_formatter.active_types = shell.display_formatter.format_types
        shell.display_pub.publish = shell.displayhook.write_format_data = lambda data, *_, **__: shown.extend(data)
        shell.enable_matplotlib("inline")
        shell.user_ns["result"] = mptbridge.load_result("set.mat")
        for cell in ("result.plot()", "figure = result.plot()", "figure", "result"):
            shown.clear()
            shell.run_cell(cell).raise_error()
            counts.append((shown.count("image/png"), shown.count("text/html")))
        print(counts)"""
    environment = os.environ | {"IPYTHONDIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.stdout == "[(1, 0), (1, 0), (1, 0), (0, 1)]\n", done.stdout + done.stderr


def test_a_page_from_a_file_says_that_a_state_leaves_only_if_that_is_confirmed(tmp_path):
    unsafe = mptbridge.verify(saturated(), disturbance=0.5, initial=(-1, 2.6))
    still = replace(unsafe.counterexample, x=0 * unsafe.counterexample.x)
    for result, true in ((unsafe, True), (forged(unsafe, counterexample=still, leaving_state=(0.0,)), False)):
        mptbridge.save(tmp_path / "r.mat", result)
        mptbridge.report(tmp_path / "r.html", tmp_path / "r.mat")
        text = text_of((tmp_path / "r.html").read_text(encoding="utf-8"))
        assert ("Not safe" in text) == ("can leave" in text) == ("cannot be confirmed" not in text) == true


@pytest.mark.parametrize("hole", [0, 1e-6])
def test_a_hole_that_the_volume_does_not_show_keeps_the_banner_from_green(hole):
    """The controller is undefined in a square of that side."""
    regions = [box([-1, -1], [0.5, 1]), box([0.5 + hole, -1], [1, 1])]
    regions += [box([0.5, -1], [0.5 + hole, 0.9]), box([0.5, 0.9 + hole], [0.5 + hole, 1])] * bool(hole)
    loop = mptbridge.ClosedLoop(regions, [0.3 * np.eye(2)] * len(regions), np.zeros((len(regions), 2)), Ts=1)
    result = mptbridge.verify(loop, lower=-1, upper=1)
    assert (result.bounds_share == 1) == (headline(result._review).level == "proven") == (not hole)
    assert f"{'99.99' if hole else '100'}% of the given bounds" in str(result)
