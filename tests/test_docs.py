"""The manual's snippets print what it shows, its links work, and its references are fresh."""

import re
import runpy
import shlex
from types import SimpleNamespace

import pytest
import typer.main

from llrf_clients.cli.app import app
from llrf_emulator import Station
from llrf_emulator.config.drill import load_drill
from llrf_tools.linac import read_linac
from support import ROOT

snippets = SimpleNamespace(**runpy.run_path(str(ROOT / "docs/snippets.py")))


def pages_with(is_wanted):
    pages = [page for page in snippets.PAGES if any(map(is_wanted, snippets.read(page)))]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.stem)


def is_unnamed_toml(snippet):
    return snippet.language == "toml" and not snippet.file and "fragment" not in snippet.marks


@pages_with(lambda snippet: snippet.command)
def test_snippets_print_what_the_page_shows(page, tmp_path):
    for snippet, printed in snippets.run(page, tmp_path):
        assert snippet.output is None or snippets.agrees(snippet.output, printed), (
            f"The page shows:\n{snippet.output}\nThe snippet printed:\n{printed}"
        )


@pages_with(lambda snippet: snippet.language == "python")
def test_no_python_snippet_goes_unchecked(page):
    for snippet in snippets.read(page):
        if snippet.language == "python" and not snippet.file and "fragment" not in snippet.marks:
            assert snippet.output or "def test_" in snippet.code, snippet.code


@pytest.mark.parametrize(
    ("shown", "printed", "agrees"),
    [
        ("field 5.70 MV", "field   5.71 MV\n", True),
        ("field 5.70 MV", "field 5.72 MV", False),
        ("phase 5.70", "phase -5.70", False),
        ("1.2e-05", "1.2e-04", False),
        ("sample 10000", "sample 10001", False),
        ("PASS", "FAIL", False),
        ("PASS", "PASS\nFAIL", False),
        ("", "anything", False),
        ("took ... s\n...\n3 passed", "took 1.5 s\na\nb\n3 passed", True),
        ("... 3 passed", "13 passed", False),
    ],
)
def test_outputs_are_compared_to_the_digits_shown(shown, printed, agrees):
    assert snippets.agrees(shown, printed) == agrees


@pages_with(is_unnamed_toml)
def test_files_load(page, tmp_path):
    for snippet in snippets.read(page):
        (path := tmp_path / (snippet.file or "snippet.toml")).parent.mkdir(exist_ok=True)
        path.write_text(snippet.code)
        if not is_unnamed_toml(snippet):
            continue
        if "[[stations]]" in snippet.code:
            assert len(read_linac(path)) > 1
        elif "[[goals]]" in snippet.code:
            assert load_drill(str(path), 0)[1]["goals"]
        else:
            assert Station.from_file(path).run(1e-4).field.any()


@pages_with(lambda snippet: snippet.language == "sh" and not snippet.command)
def test_commands_parse(page):
    commands, targets = typer.main.get_command(app).commands, (ROOT / "Makefile").read_text()
    shown = [
        each.code for each in snippets.read(page) if each.language == "sh" and not each.command
    ]
    for line in "".join(shown).replace("\\\n", "").splitlines():
        match shlex.split(line, comments=True):
            case ["llrf-emu", command, *arguments]:
                assert commands[command].make_context(command, arguments).params
            case ["make", target, *_]:
                assert f"\n{target}:" in targets


@pytest.mark.parametrize("page", snippets.PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([\w./@-]+)[#)]", page.read_text()):
        assert (page.parent / target).exists()


def test_the_references_are_those_of_the_declaration():
    for name, page in runpy.run_path(str(ROOT / "docs/generate.py"))["PAGES"].items():
        assert (ROOT / "docs" / name).read_text() == page(), "Run `make reference`"
