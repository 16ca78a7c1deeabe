"""Writes a check's reports however the check ends, and never over one of its inputs."""

import contextlib
import re
import signal
from collections.abc import Iterator
from pathlib import Path

from llrf_emulator.errors import InputError
from llrf_tools.check.page import write_html
from llrf_tools.check.reports import write_junit
from llrf_tools.check.results import Outcome

_REPORT_SUFFIXES = (".xml", ".html", ".htm")


@contextlib.contextmanager
def published(
    outcome: Outcome, junit: Path | None, html: Path | None, inputs: list[str]
) -> Iterator[None]:
    """Write failed reports at once, which a crash or a kill would leave, and the true ones last."""
    writers = [(path, write) for path, write in ((junit, write_junit), (html, write_html)) if path]
    _check_replaceable([path for path, _ in writers], inputs)
    for path, write in writers:
        if path.is_file() or not path.exists():  # and not a pipe, which would get both
            write(path, outcome)
    before = signal.signal(signal.SIGTERM, _exit)
    try:
        yield
    except Exception as error:
        outcome.error = str(error) or repr(error)
        raise
    finally:
        signal.signal(signal.SIGTERM, before)
        for path, write in writers:
            write(path, outcome)


def _exit(number: int, _: object) -> None:
    raise SystemExit(128 + number)


def _check_replaceable(reports: list[Path], inputs: list[str]) -> None:
    """Refuse a report that would replace an input or the other report.

    Args:
        reports: The files to be written.
        inputs: The station, the plugin and the command, whose words may name files.
    """
    if len({path.resolve() for path in reports}) < len(reports):
        raise InputError("--junit and --html name the same file. Give each its own.")
    words = [*inputs, *(word for text in inputs for word in re.split(r"""[\s=:'"]+""", text))]
    for path in filter(Path.is_file, reports):
        with path.open("rb") as file:
            start = file.read(1)
        is_report = path.resolve().suffix.lower() in _REPORT_SUFFIXES or start in (b"", b"<")
        if not is_report or any(_is_same(path, word) for word in words):
            raise InputError(
                f"{path} is an input or is not a report, so the report will not replace it. "
                "Name another file."
            )


def _is_same(path: Path, word: str) -> bool:
    try:
        return path.samefile(word)
    except (OSError, ValueError):
        return False
