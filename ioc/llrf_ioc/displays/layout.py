"""Where each widget goes, in pixels, for either toolkit."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal
from xml.etree.ElementTree import Element, SubElement

from llrf_emulator.config.setting import Kind
from llrf_ioc.pvs import Pv, PvTable, plain

_ROW, _COLUMN, _ROWS, _TOP, _PLOT = 26, 440, 28, 44, 240
_MAIN = (
    "CAV1:VOLTAGE",
    "CAV1:PROBE:PHASE",
    "CAV1:FWD:POWER",
    "CAV1:REV:POWER",
    "CAV1:MEAS:DETUNING",
    "CAV1:DECAY:QL",
    "CTRL:AMP_ERROR",
    "CTRL:PHASE_ERROR",
    "RF:ENABLE",
    "CTRL:SOURCE",
    "CTRL:MODE",
    "CTRL:FEEDBACK",
    "CTRL:AMP",
    "CTRL:PHASE",
    "CAV1:TUNER:TARGET",
    "BEAM:ENABLE",
    "BEAM:CURRENT",
    "BEAM:TRIG",
    "BEAM:TRIG_COUNT",
    "ILK:TRIPPED",
    "ILK:FIRST",
    "ILK:BYPASSED",
    "ILK:RESET",
    "HEARTBEAT",
    "RT:RATIO",
    "LAST_ERROR",
)


@dataclass(frozen=True)
class Widget:
    kind: Literal["label", "readback", "entry", "menu", "button", "plot"]
    place: tuple[int, int, int, int]  # x, y, width, height
    text: str = ""
    pvs: tuple[Pv, ...] = ()  # of a plot: its time axis, and then its traces


@dataclass
class Display:
    name: str
    title: str
    widgets: list[Widget] = field(default_factory=list)

    @property
    def size(self) -> tuple[int, int]:
        places = [widget.place for widget in self.widgets]
        return max(x + width for x, _, width, _ in places) + 10, max(
            y + height for _, y, _, height in places
        ) + 10


def screens(station_name: str, table: PvTable) -> Iterator[Display]:
    def found(*names: str) -> tuple[Pv, ...]:
        return tuple(filter(None, map(table.find, names)))

    def screen(name: str, pvs: list[Pv], plots: dict[str, tuple[Pv, ...]]) -> Display:
        # Control characters have no place in XML.
        title = "".join(filter(str.isprintable, f"Emulator {station_name}: {name}"))
        made = Display(name, title, [Widget("label", (10, 8, 800, 28), title)])
        for index, pv in enumerate(pvs):
            made.widgets += _row(pv, 10 + index // _ROWS * _COLUMN, _TOP + index % _ROWS * _ROW)
        left = 10 + -(-len(pvs) // _ROWS) * _COLUMN
        for index, (text, traces) in enumerate(plots.items()):
            made.widgets.append(
                Widget("plot", (left, _TOP + index * _PLOT, 560, _PLOT - 8), text, traces)
            )
        return made

    def plots(cavity: int) -> dict[str, tuple[Pv, ...]]:
        return {
            "Probe, sqrt(J)": found("TIME_WF", f"CAV{cavity}:PROBE:AMP_WF"),
            "Waves, sqrt(W)": found(
                "TIME_WF", f"CAV{cavity}:FWD:AMP_WF", f"CAV{cavity}:REV:AMP_WF"
            ),
            "Phase, deg": found(
                "TIME_WF", *(f"CAV{cavity}:{name}:PHASE_WF" for name in ("PROBE", "FWD", "REV"))
            ),
        }

    scalars: dict[int, list[Pv]] = {}
    for pv in table:
        if pv.kind != "waveform":
            scalars.setdefault((pv.cavity + 1) * pv.source.per_cavity, []).append(pv)
    yield screen("main", list(found(*_MAIN)), plots(1))
    yield screen("station", scalars.pop(0), {})
    for number, pvs in scalars.items():
        yield screen(f"cavity{number}", pvs, plots(number))


def _row(pv: Pv, x: int, y: int) -> Iterator[Widget]:
    height = _ROW - 4
    yield Widget("label", (x, y, 190, height), pv.name)
    if pv.source.kind == Kind.ACTION:
        yield Widget("button", (x + 195, y, 100, height), "Do", (pv,))
        return
    if pv.is_writable:
        yield Widget("menu" if pv.choices else "entry", (x + 195, y, 100, height), "", (pv,))
    start = 300 if pv.is_writable or pv.kind != "text" else 195
    yield Widget("readback", (x + start, y, _COLUMN - 10 - start, height), "", (pv,))


def tooltip(widget: Widget) -> str:
    return plain(widget.pvs[-1].source.description) if widget.pvs else ""


def add(parent: Element, tag: str, text: Any = None, **attributes: str) -> Element:
    child = SubElement(parent, tag, attributes)
    child.text = None if text is None else str(text)
    return child
