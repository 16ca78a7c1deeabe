"""Runs the snippets of a page. CONTRIBUTING.md says how to write one.

`python docs/snippets.py [PAGE...]` writes what the snippets print into the pages, and keeps the
pictures that they draw. tests/test_docs.py runs the same snippets and compares.
"""

import contextlib
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

from llrf_clients import RunningService

ROOT = Path(__file__).resolve().parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(
    r"^(?P<marks>(?:<!-- [^\n]* -->\n)*)"
    r'```(?P<language>\w+)(?: title="(?P<file>[^"]+)")?\n(?P<code>.*?)^```\n'
    r'(?:\n```text title="Output"\n(?P<output>.*?)^```\n)?',
    re.DOTALL | re.MULTILINE,
)
NUMBER = r"[-+]?\d+(?:\.\d+)?(?:e[-+]?\d+)?"


@dataclass
class Snippet:
    language: str
    code: str
    file: str | None
    marks: dict[str, str]
    output: str | None
    output_span: tuple[int, int]

    @property
    def command(self):
        """The command that runs this snippet, or None if it is only shown or saved."""
        if "def test_" in self.code and self.language == "python":
            return [sys.executable, "-m", "pytest", "-q", self.file or "test_snippet.py"]
        if self.output is None and "run" not in self.marks:
            return None
        if self.language == "python":
            return [sys.executable, self.file or "test_snippet.py"]
        return ["bash", "-e", "-c", self.code]


def read(page):
    return [
        Snippet(
            block["language"],
            block["code"],
            block["file"],
            dict(re.findall(r"<!-- (\w+):? ?(.*?) ?-->", block["marks"])),
            block["output"],
            block.span("output"),
        )
        for block in BLOCK.finditer(page.read_text())
    ]


def run(page, folder):
    """Runs a page from top to bottom in a folder, and yields each snippet with what it printed."""
    for snippet in read(page):
        if snippet.file or snippet.language == "python":
            path = folder / (snippet.file or "test_snippet.py")
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(snippet.code)
        if snippet.command:
            yield snippet, run_one(snippet, folder)


def run_one(snippet, folder):
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "COLUMNS": "100",
        "MPLBACKEND": "agg",
    }
    with contextlib.ExitStack() as stack:
        if "serve" in snippet.marks:
            station, *flags = shlex.split(snippet.marks["serve"])
            station = str(folder / station) if (folder / station).is_file() else station
            environment |= stack.enter_context(RunningService(station, arguments=flags)).environment
        result = subprocess.run(
            snippet.command, cwd=folder, env=environment, capture_output=True, text=True
        )
    if result.returncode != int(snippet.marks.get("exit", 0)):
        raise RuntimeError(
            f"Exit status {result.returncode} from:\n{snippet.code}\n{result.stdout}{result.stderr}"
        )
    printed = result.stdout + (result.stderr if result.returncode else "")
    return "".join(line.rstrip() + "\n" for line in printed.strip("\n").splitlines())


def agrees(shown, printed):
    """Whether a page shows what was printed.

    Spacing is free, and `...` stands for any text. A whole number must be exact. Any other may
    differ by one in its last digit or by 0.1 %, since processors round differently.
    """
    parts = re.split(rf"(\.\.\.|{NUMBER})", "".join(f"{word} " for word in shown.split()))
    pattern = "".join(
        r"\s*".join(map(re.escape, part.split(" ")))
        if index % 2 == 0
        else (".*?" if part == "..." else rf"(?<![\d.])((?>{NUMBER}))")
        for index, part in enumerate(parts)
    )
    match = re.fullmatch(rf"\s*{pattern}", printed, re.DOTALL)
    numbers = [part for part in parts[1::2] if part != "..."]
    return bool(match) and all(map(is_close, numbers, match.groups()))


def is_close(shown, printed):
    if shown.lstrip("+-").isdigit():
        return Decimal(shown) == Decimal(printed)
    last_digit = Decimal(10) ** Decimal(shown).as_tuple().exponent
    return abs(Decimal(shown) - Decimal(printed)) <= max(last_digit, abs(Decimal(shown)) / 1000)


def refresh(page):
    """Rewrites the outputs that no longer agree, and the pictures that the page's snippets draw."""
    text = page.read_text()
    with tempfile.TemporaryDirectory() as folder:
        for snippet, printed in reversed(list(run(page, Path(folder)))):
            if snippet.output is not None and not agrees(snippet.output, printed):
                start, end = snippet.output_span
                text = text[:start] + printed + text[end:]
        for picture in re.findall(r"!\[[^]]*\]\(([^)]+)\)", text):
            for drawn in Path(folder).rglob(Path(picture).name):
                shutil.copyfile(drawn, page.parent / picture)
    page.write_text(text)


if __name__ == "__main__":
    for each in [Path(name) for name in sys.argv[1:]] or PAGES:
        refresh(each)
