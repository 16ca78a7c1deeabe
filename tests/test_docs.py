"""The manual's snippets run, its links lead somewhere, and its references are fresh."""

import contextlib
import re
import runpy
import shlex
import sys

import pytest
import typer.main

from llrf_clients import RunningService
from llrf_clients.cli.app import app
from llrf_emulator import Station
from llrf_emulator.config.drill import load_drill
from llrf_tools.linac import read_linac
from support import ROOT, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?:<!-- serve: ([^\n]*) -->\n)?```(\w+)\n(.*?)```", re.DOTALL)


def blocks(language):
    return [
        pytest.param(served, code, id=f"{page.name}-{number}")
        for page in PAGES
        for number, (served, kind, code) in enumerate(BLOCK.findall(page.read_text()))
        if kind == language
    ]


@pytest.mark.parametrize(("served", "code"), blocks("python"))
def test_python_runs(served, code, tmp_path):
    (tmp_path / "test_snippet.py").write_text(code)
    station, *flags = served.split() or [None]
    with (
        RunningService(station, arguments=flags) if served else contextlib.nullcontext() as service
    ):
        command = [sys.executable, *["-m", "pytest"] * ("def test_" in code), "test_snippet.py"]
        result = run(command, service and service.environment, cwd=tmp_path)
    assert result.returncode == 0 and result.stdout, result.stdout + result.stderr


@pytest.mark.parametrize(("served", "text"), blocks("toml"))
def test_files_load(served, text, tmp_path):
    (path := tmp_path / "snippet.toml").write_text(text)
    if "[[stations]]" in text:
        assert len(read_linac(path)) > 1
    elif "[[goals]]" in text:
        assert load_drill(str(path), 0)[1]["hidden"]
    else:
        assert Station.from_file(path).run(1e-4).field.any()


@pytest.mark.parametrize(("served", "text"), blocks("sh"))
def test_commands_parse(served, text):
    commands, targets = typer.main.get_command(app).commands, (ROOT / "Makefile").read_text()
    for words in (shlex.split(line, comments=True) for line in text.splitlines()):
        if words[0] == "llrf-emu":
            assert commands[words[1]].make_context(words[1], words[2:]).params
        elif words[0] == "make":
            assert f"\n{words[1]}:" in targets


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([\w./-]+)(?:#([\w-]+))?\)", page.read_text()):
        assert (path := page.parent / target).exists()
        assert not anchor or f"# {anchor.replace('-', ' ')}\n" in path.read_text().lower()


def test_the_references_are_those_of_the_declaration():
    for name, page in runpy.run_path(str(ROOT / "docs/generate.py"))["PAGES"].items():
        assert (ROOT / "docs" / name).read_text() == page(), "Run `make reference`"
