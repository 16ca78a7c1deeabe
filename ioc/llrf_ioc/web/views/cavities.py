"""Every cavity of a vector sum, and the sum's own waveform."""

import numpy as np
from nicegui import ui

from llrf_ioc import labels
from llrf_ioc.web.plot import Plot, trace
from llrf_ioc.web.scope import Scope
from llrf_ioc.web.widgets import (
    ALARM_CLASSES,
    Screen,
    box,
    columns,
    header_row,
    panel,
    text,
    with_unit,
)

_MOST_ROWS = 64


def build(screen: Screen) -> None:
    with columns("490px 1fr"):
        with box("stack"), panel("Cavities", "grow"):
            _table(screen)
        with box("stack"):
            scope = Scope(screen, is_vector_sum=True)
            scope.toolbar()
            with box("plots"):
                scope.plot("Field", "Phase")
                for name in ("VOLTAGE", "MEAS:DETUNING"):
                    _by_cavity(screen, name)


def _table(screen: Screen) -> None:
    """A larger station shows the rows around the chosen cavity."""
    first = screen.cavity // _MOST_ROWS * _MOST_ROWS + 1
    numbers = range(first, min(first + _MOST_ROWS, screen.room.table.cavities + 1))
    heads = map(screen.pv, labels.CAVITY_COLUMNS)
    rows = [[screen.pv(f"CAV{n}:{name}") for name in labels.CAVITY_COLUMNS] for n in numbers]

    def cells(row: int) -> str:
        shown = map(screen.shown, rows[row])
        return "".join(
            f'<span role="cell" class="{ALARM_CLASSES[alarm]}">{value}</span>'
            for value, alarm in shown
        )

    with box("sheet dense", "table"):
        header_row(["Cavity", *(with_unit(labels.label(pv), pv.source.unit) for pv in heads)])
        for row, number in enumerate(numbers):
            with ui.element("tr"):
                with ui.element("td"):
                    ui.link(str(number), f"/?cavity={number}")
                # One element for all the numbers of a row, and the link keeps its focus.
                values = ui.html("", sanitize=False, tag="span").classes("cells")
            screen.on_change(lambda row=row: cells(row), values.set_content)  # type: ignore[misc]
    if len(numbers) < screen.room.table.cavities:
        text("Choose another cavity at the top to see the other rows.", "note")


def _by_cavity(screen: Screen, name: str) -> None:
    pv = screen.pv(name)
    label = labels.label(pv)
    plot = Plot(f"{label} by cavity", areDots=True)

    def draw(values: list[float | None] | None) -> None:
        traces = [(trace(label, labels.COLOURS["probe"]), np.array(values or [], float))]
        numbers = np.arange(len(values or [])) + 1
        plot.show(("Cavity", numbers), with_unit(label, pv.source.unit), traces)

    screen.on_change(lambda: screen.status.readings.get(pv.key), draw)
