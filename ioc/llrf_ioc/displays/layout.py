"""Where each widget goes, in pixels, for either toolkit."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal
from xml.etree.ElementTree import Element, SubElement

from llrf_emulator.config.setting import Kind
from llrf_ioc import labels
from llrf_ioc.pvs import Pv, plain

# Every screen fits a display of 1280 by 720, with a window's frame around it.
WIDTH, HEIGHT, MARGIN, ROW, TOP = 1250, 660, 10, 23, 72
ROWS = (HEIGHT - TOP - MARGIN) // ROW
_COLUMN, _LABEL, _FIELD = 410, 190, 100
_LINK = 96


@dataclass(frozen=True)
class Widget:
    kind: Literal["heading", "label", "readback", "entry", "menu", "button", "link", "plot"]
    place: tuple[int, int, int, int]  # x, y, width, height
    text: str = ""
    pvs: tuple[Pv, ...] = ()  # of a plot: its time axis, and then its traces
    target: str = ""  # of a link: the name of a screen


@dataclass
class Display:
    name: str
    title: str
    widgets: list[Widget] = field(default_factory=list)
    size = (WIDTH, HEIGHT)


# A heading, or a PV with the PV that reads it back.
Line = str | tuple[Pv, Pv]
Plots = Mapping[str, tuple[Pv, ...]]


def header(title: str, states: Sequence[Pv], links: Mapping[str, str]) -> Iterator[Widget]:
    """The title, the links to other screens, and a row with the station's state."""
    links_x = WIDTH - MARGIN - len(links) * _LINK
    yield Widget("heading", (MARGIN, 8, links_x - 2 * MARGIN, 24), title)
    for index, (text, target) in enumerate(links.items()):
        yield Widget("link", (links_x + index * _LINK, 8, _LINK - 4, 24), text, target=target)
    x = MARGIN
    for pv in states:
        label_width, width = 8 * len(labels.label(pv)) + 10, 150
        yield Widget("label", (x, 40, label_width, ROW - 2), labels.label(pv))
        yield Widget("readback", (x + label_width, 40, width, ROW - 2), "", (pv,))
        x += label_width + width + 2 * MARGIN


def pages(lines: Sequence[Line], plots: Plots) -> Iterator[list[Widget]]:
    """Lines flow down columns, and on to further pages. The first page has the plots."""
    columns: list[list[Line]] = [[]]
    for line in lines:
        # A heading stays with its first line.
        if len(columns[-1]) >= ROWS - isinstance(line, str):
            columns.append([])
        columns[-1].append(line)
    while columns:
        count = 3 if not plots else 2 if len(plots) == 1 else 1
        widgets = [
            widget
            for across, column in enumerate(columns[:count])
            for down, line in enumerate(column)
            for widget in _line(line, MARGIN + across * _COLUMN, TOP + down * ROW)
        ]
        yield widgets + list(plot_grid(plots, MARGIN + count * _COLUMN))
        columns, plots = columns[count:], {}


def plot_grid(plots: Plots, left: int) -> Iterator[Widget]:
    across = 2 if len(plots) > 3 else 1
    for index, (text, pvs) in enumerate(plots.items()):
        width, height = (WIDTH - left) // across, (HEIGHT - TOP) // -(-len(plots) // across)
        corner = (left + index % across * width, TOP + index // across * height)
        yield Widget("plot", (*corner, width - MARGIN, height - MARGIN), text, pvs)


def _line(line: Line, x: int, y: int) -> Iterator[Widget]:
    height, end = ROW - 2, x + _COLUMN - MARGIN
    if isinstance(line, str):
        yield Widget("heading", (x, y, end - x, height), line)
        return
    pv, readback = line
    yield Widget("label", (x, y, _LABEL, height), labels.label(pv))
    x += _LABEL
    if pv.source.kind == Kind.ACTION:
        yield Widget("button", (x, y, _FIELD, height), labels.verb(pv), (pv,))
        return
    if pv.is_writable:
        yield Widget("menu" if pv.choices else "entry", (x, y, _FIELD, height), "", (pv,))
        x += _FIELD + 5
    yield Widget("readback", (x, y, end - x, height), "", (readback,))


def trace_style(pv: Pv) -> tuple[str, str]:
    """The name and the colour of a waveform."""
    words = pv.key.split(".")
    if words[0] == "true":
        return "True", labels.COLOURS["truth"]
    channel = next((name for name in labels.COLOURS if name in words), "probe")
    names = {"detuning": "Measured", "vector_sum": "Vector sum"}
    return names.get(words[0], channel.capitalize()), labels.COLOURS[channel]


def tooltip(widget: Widget) -> str:
    return plain(widget.pvs[-1].source.description) if widget.pvs else ""


def add(parent: Element, tag: str, text: Any = None, **attributes: str) -> Element:
    child = SubElement(parent, tag, attributes)
    child.text = None if text is None else str(text)
    return child
