"""All stations of the linac that this one belongs to, each with a link to its own page."""

import math
import time
from typing import Any

from nicegui import ui

from llrf_ioc import overview
from llrf_ioc.web.widgets import Screen, box, columns, every, formatted, header_row, panel, text

_SILENT_S = 3.0
_ALARMS = {"Tripped": "major", "No permit": "minor", "Silent": "invalid"}
_COLUMNS = {
    "name": "Station",
    "rf": "RF",
    "beam": "Beam",
    "first_fault": "First fault",
    "permit_holder": "Permit held by",
    "cavities": "Cavities",
    "voltage_mv": "Total voltage (MV)",
    "phase_deg": "Phase (deg)",
    "forward_kw": "Forward (kW)",
}


def is_member() -> bool:
    return overview.path() is not None


def build(screen: Screen) -> None:
    if not is_member():
        text("This station is not part of a linac. Start one with llrf-emu linac.", "text")
        return
    with columns("1fr"), box("stack"):
        with panel("The linac, in the beam's direction"):
            line = box("beam-line")
        with panel("Stations", "grow"):
            note, table = text("", "why"), box("sheet roomy", "table")
    with table:
        header_row(["Prefix", *_COLUMNS.values()])
    cells: dict[str, dict[str, Any]] = {}

    def draw() -> None:
        written_s, rows = overview.read()
        is_silent = time.time() - written_s > _SILENT_S
        note.set_text("The linac's own process does not answer." * is_silent)
        for row in rows:
            if row.prefix not in cells:
                cells[row.prefix] = _add_station(row, line, table)
            _fill(cells[row.prefix], overview.Row(row.prefix) if is_silent else row)

    draw()
    every(0.5, draw)


def _add_station(row: overview.Row, line: Any, table: Any) -> dict[str, Any]:
    def name() -> Any:
        return ui.link(row.prefix, row.page) if row.page else text(row.prefix)

    with line, box("") as tile:
        name()
        summary = text("")
    with table, ui.element("tr") as made:
        made.props["data-station"] = row.prefix
        with ui.element("td"):
            name()
        return {key: text("", tag="td") for key in _COLUMNS} | {"tile": tile, "summary": summary}


def _fill(cells: dict[str, Any], row: overview.Row) -> None:
    for key in _COLUMNS:
        value = getattr(row, key)
        cells[key].set_text(formatted(value, 2) if isinstance(value, float) else str(value or "—"))
        if key in ("rf", "beam"):
            cells[key].classes(replace=_ALARMS.get(value, ""))
    is_on = row.rf == "On" and not math.isnan(row.voltage_mv)
    cells["summary"].set_text(f"{row.voltage_mv:.2f} MV" if is_on else row.first_fault or row.rf)
    cells["tile"].classes(replace=f"tile {'on' if is_on else _ALARMS.get(row.rf, '')}")
