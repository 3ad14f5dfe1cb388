"""The README and the docs: their examples run, their links lead somewhere, and the reference is complete."""

import os
import re
import runpy
import shlex
import subprocess
import sys
import sysconfig
import types
from pathlib import Path

import pytest

import smc

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def run_command(line, capsys):
    words = shlex.split(line, comments=True)
    if words[0] != "smc" or {"|", "<", ">", ">>", "&&"} & set(words):
        path = sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]
        done = subprocess.run(line, shell=True, env=os.environ | {"PATH": path}, capture_output=True, text=True)
        assert done.returncode == 0, (line, done.stderr)
        return
    from smc.cli import main

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "argv", words)
        try:
            code = main()
        except SystemExit as stop:
            code = stop.code
    assert not code, (line, capsys.readouterr().err)


@each_page
@pytest.mark.filterwarnings("error::smc.SlowModelWarning", "ignore::smc.DegeneracyWarning")
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    """Python blocks run in order in one namespace, and so do the `smc` lines of sh blocks."""
    monkeypatch.chdir(tmp_path)
    text, module = page.read_text(encoding="utf-8"), types.ModuleType("__main__")
    assert text.startswith("# ")
    for block in re.finditer(r"^```(\w*)\n(.*?)^```", text, re.M | re.S):
        if block[1] == "python":
            exec(compile("\n" * text[: block.start(2)].count("\n") + block[2], str(page), "exec"), vars(module))
        elif block[1] == "sh":
            for line in block[2].replace("\\\n", " ").splitlines():
                if line.startswith("smc "):
                    run_command(line, capsys)


@pytest.mark.parametrize("script", sorted(ROOT.glob("docs/examples/*.py")), ids=lambda script: script.name)
def test_example_scripts_run(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out


@each_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\((?!http)([^)#]*)#?([^)]*)\)", re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.S)
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_readme_lists_every_page():
    assert not [page.name for page in PAGES[1:] if f"docs/{page.name}" not in PAGES[0].read_text("utf-8")]


@pytest.mark.parametrize("package", ["", "distributions", "resampling", "sampling", "tracking", "plot", "datasets"])
def test_the_reference_has_every_public_name(package):
    module, text = getattr(smc, package) if package else smc, (ROOT / "docs/reference.md").read_text("utf-8")
    assert all(getattr(module, name) is not None for name in module.__all__)
    assert not [name for name in module.__all__ if not re.search(rf"[`.]{name}\b", text)]
