"""The results as rows of a table, as JUnit XML, and as a page."""

import base64
import html
import io
import math
from pathlib import Path
from xml.etree import ElementTree

from llrf_tools.check.trials import Result

HEADER = ("Trial", "Found", "Limit", "Unit", "Verdict", "Note")
_MOST_POINTS = 5000


def row(result: Result) -> tuple[str, ...]:
    verdict = "skipped" if result.is_skipped else "pass" if result.has_passed else "FAIL"
    value = "—" if math.isnan(result.value) else f"{result.value:.3g}"
    return (
        result.name,
        value,
        f"{'≥' if result.is_floor else '≤'} {result.limit:g}",
        result.unit,
        verdict,
        result.note,
    )


def write_junit(path: Path, station_name: str, results: list[Result]) -> None:
    name = "".join(filter(str.isprintable, station_name))
    counts = {
        "tests": len(results),
        "failures": sum(not r.has_passed for r in results),
        "errors": 0,
    }
    counts["skipped"] = sum(result.is_skipped for result in results)
    root = ElementTree.Element("testsuites")
    suite = ElementTree.SubElement(
        root, "testsuite", {key: str(n) for key, n in counts.items()}, name=f"llrf-emu check {name}"
    )
    for result in results:
        case = ElementTree.SubElement(suite, "testcase", classname=name, name=result.name)
        _, value, limit, unit, _, note = row(result)
        message = f"{value} {unit}, and must be {limit}. {note}".strip()
        if result.is_skipped or not result.has_passed:
            ElementTree.SubElement(
                case, "skipped" if result.is_skipped else "failure", message=message
            )
        ElementTree.SubElement(case, "system-out").text = message
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, "UTF-8", xml_declaration=True)


def write_html(path: Path, station_name: str, results: list[Result]) -> None:
    def cells(tag: str, texts: tuple[str, ...]) -> str:
        return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

    title = html.escape(f"llrf-emu check: {station_name}")
    rows = "".join(
        f'<tr class="{row(result)[4]}">{cells("td", row(result))}</tr>' for result in results
    )
    path.write_text(
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{title}</title>'
        "<style>body{font:15px system-ui;margin:2em}td,th{padding:2px 12px;text-align:left}"
        ".FAIL{background:#c62828;color:#fff}table{border-collapse:collapse}img{max-width:100%}</style>"
        f"<h1>{title}</h1><table><tr>{cells('th', HEADER)}</tr>{rows}</table>"
        '<img alt="The true field in each trial" '
        f'src="data:image/png;base64,{_plots(results)}"></html>',
        "utf-8",
    )


def _plots(results: list[Result]) -> str:
    from matplotlib.figure import Figure

    plots = [(result.name, result.plot) for result in results if result.plot]
    figure = Figure((12, 2.8 * math.ceil(len(plots) / 2)), layout="constrained")
    for number, (name, (x_label, y_label, x, curves)) in enumerate(plots, start=1):
        axes, stride = (
            figure.add_subplot(math.ceil(len(plots) / 2), 2, number),
            len(x) // _MOST_POINTS + 1,
        )
        for label, y in curves.items():
            axes.plot(x[::stride], y[::stride], label=label, linewidth=1)
        axes.set(
            title=name,
            xlabel=x_label,
            ylabel=y_label,
            xscale="log" if x_label == "Hz" else "linear",
        )
        axes.grid(alpha=0.3)
        axes.legend(loc="upper right")
    figure.savefig(image := io.BytesIO(), format="png")
    return base64.b64encode(image.getvalue()).decode()
