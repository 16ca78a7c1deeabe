"""The outcome as rows of a table and as JUnit XML."""

import math
import re
import textwrap
from importlib.metadata import version
from pathlib import Path
from xml.etree import ElementTree

from llrf_tools.check.results import Outcome, Result

HEADER = ("Trial", "Found", "Limit", "Unit", "Verdict", "Note")
_WIDTH = 96
# Colour codes, and the characters that XML cannot hold.
_UNPRINTABLE = re.compile("\x1b\\[[0-9;]*[a-zA-Z]|[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")


def row(result: Result) -> tuple[str, ...]:
    verdict = "skipped" if result.is_skipped else "pass" if result.has_passed else "FAIL"
    value = "—" if math.isnan(result.value) else f"{result.value:.3g}"
    limit = f"{'≥' if result.is_floor else '≤'} {result.limit:g}"
    verdict = verdict if result.was_run else "not run"
    return result.name, value, limit, result.unit, verdict, result.note


def facts(outcome: Outcome) -> dict[str, str]:
    """What it takes to repeat the check, and how the controller's process ended."""
    found = {
        "release": version("llrf-emulator"),
        "seed": str(outcome.seed),
        "command": outcome.command,
        "controller": outcome.controller_ending,
    }
    return {name: printable(text) for name, text in found.items() if text}


def explanation(outcome: Outcome) -> str:
    """Why the check failed. Empty if it passed."""
    return printable(str(outcome.diagnosis or outcome.error))


def printable(text: str) -> str:
    return _UNPRINTABLE.sub("", text)


def wrapped(text: str) -> str:
    """For a terminal, with each paragraph's further lines indented."""
    whole = text.replace(" = ", "\0=\0")  # so that a setting stays on one line
    lines = (textwrap.fill(line, _WIDTH, subsequent_indent="  ") for line in whole.splitlines())
    return "\n".join(lines).replace("\0", " ")


def write_junit(path: Path, outcome: Outcome) -> None:
    name, why = "".join(filter(str.isprintable, outcome.name)), explanation(outcome)
    root = ElementTree.Element("testsuites")
    suite = ElementTree.SubElement(root, "testsuite", name=f"llrf-emu check {name}".strip())
    properties = ElementTree.SubElement(suite, "properties")
    causes = ", ".join(outcome.diagnosis.causes) if outcome.diagnosis else ""
    for key, value in (facts(outcome) | ({"causes": causes} if causes else {})).items():
        ElementTree.SubElement(properties, "property", name=key, value=value)
    output = printable(outcome.controller_output)
    if outcome.error:
        case = ElementTree.SubElement(suite, "testcase", classname=name, name="the check finishes")
        ElementTree.SubElement(case, "error", message=why).text = f"{why}\n{output}".strip()
    for result in outcome.results:
        case = ElementTree.SubElement(suite, "testcase", classname=name, name=result.name)
        _, value, limit, unit, _, note = row(result)
        message = f"{value} {unit}, and must be {limit}. {note}".strip()
        message = message if result.was_run else "Not run, because of an earlier failure."
        if result.is_skipped:
            ElementTree.SubElement(case, "skipped", message=message)
        elif not result.has_passed:
            ElementTree.SubElement(case, "failure", message=message).text = why
        ElementTree.SubElement(case, "system-out").text = message
    counted = {"tests": "testcase", "failures": "failure", "errors": "error", "skipped": "skipped"}
    suite.attrib |= {key: str(len(suite.findall(f".//{tag}"))) for key, tag in counted.items()}
    ElementTree.SubElement(suite, "system-out").text = why
    ElementTree.SubElement(suite, "system-err").text = output
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, "UTF-8", xml_declaration=True)
