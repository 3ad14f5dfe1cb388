"""The README and the docs: their examples run, their links lead somewhere, and the reference is complete."""

import ast
import inspect
import linecache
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
import typer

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
@pytest.mark.slow
@pytest.mark.filterwarnings("error::smc.SlowModelWarning", "ignore::smc.DegeneracyWarning")
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    """Python blocks run in order in one namespace, and so do the `smc` lines of sh blocks."""
    monkeypatch.chdir(tmp_path)
    text, module = page.read_text(encoding="utf-8"), types.ModuleType("__main__")
    assert text.startswith("# ")
    for block in re.finditer(r"^```(\w*)\n(.*?)^```", text, re.M | re.S):
        if block[1] == "python":
            source = "\n" * text[: block.start(2)].count("\n") + block[2]
            cell = f"<{page.name} at {block.start()}>"  # whose source is kept as a notebook keeps a cell's
            monkeypatch.setitem(linecache.cache, cell, (len(source), None, source.splitlines(True), cell))
            exec(compile(source, cell, "exec"), vars(module))
        elif block[1] == "sh":
            for line in block[2].replace("\\\n", " ").splitlines():
                if line.startswith("smc "):
                    run_command(line, capsys)


@pytest.mark.slow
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


@pytest.mark.parametrize(
    "package", ["", "distributions", "resampling", "sampling", "tracking", "plot", "datasets", "models"]
)
def test_the_reference_has_every_public_name(package):
    module, text = getattr(smc, package) if package else smc, (ROOT / "docs/reference.md").read_text("utf-8")
    assert all(getattr(module, name) is not None for name in module.__all__)
    assert not [name for name in module.__all__ if not re.search(rf"[`.]{name}\b", text)]


def documented_signatures():
    """Each `name(arguments)` of the reference that names a public function or class, with that object."""
    text = (ROOT / "docs/reference.md").read_text("utf-8")
    namespaces = [smc, smc.tracking, smc.sampling, smc.distributions]
    for name, arguments in re.findall(
        r"(?:^|`)(?:smc\.)?(?:tracking\.|sampling\.)?(\w+)\(((?:[^()`]|\([^()]*\))*)\)", text, re.M
    ):
        if homes := [namespace for namespace in namespaces if name in namespace.__all__]:
            yield pytest.param(getattr(homes[0], name), re.sub(r"\([^()]*\)", "", arguments), id=name)


@pytest.mark.parametrize(("function", "arguments"), list(documented_signatures()))
def test_the_reference_gives_the_real_arguments(function, arguments):
    """All of them, with their defaults, unless it ends in `...`. Those of any record are listed once, in prose."""
    parameters = inspect.signature(function.__init__ if inspect.isclass(function) else function).parameters
    real = {name: one for name, one in parameters.items() if name != "self" and one.kind != one.VAR_KEYWORD}
    written = dict(word.strip(" \n*").partition("=")[::2] for word in arguments.split(",") if "**" not in word)
    written.pop("", None)
    is_partial = written.pop("...", None) is not None
    assert set(written) <= set(real)
    assert is_partial or set(real) - set(written) <= {"times", "u", "sensors", "seed"}
    for name, default in written.items():
        if default and not re.match(r"[\d. *]*np\.", default):
            assert ast.literal_eval(default) == real[name].default, name


@each_page
def test_examples_that_cannot_run_here_use_real_flags(page):
    """A console block needs a file, a device or a cluster of the reader's own."""
    from smc.cli.commands import app

    commands = typer.main.get_command(app).commands
    for block in re.findall(r"^```console\n(.*?)^```", page.read_text("utf-8"), re.M | re.S):
        for name, rest in re.findall(r"\bsmc (\w+)([^|\n`]*)", block):
            flags = {flag for option in commands[name].params for flag in option.opts + option.secondary_opts}
            assert set(re.findall(r"(?<= )--?[a-z][\w-]*", rest)) <= flags
