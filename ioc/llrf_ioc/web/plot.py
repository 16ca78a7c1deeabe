"""One plot. plot.js draws it, with the copy of uPlot that NiceGUI brings."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from nicegui import ui
from numpy.typing import ArrayLike

from llrf_ioc.web.records import Span
from llrf_ioc.web.widgets import box, text

BEAM_TRACE = {"label": "Beam", "scale": "gate", "width": 0, "fill": "rgba(0, 0, 0, 0.06)"}
_HELP = (
    "Drag to zoom, and double-click or press Esc to undo it. ← and → move the cursor, + and − zoom "
    "across, ↑ and ↓ zoom vertically. Click a name to hide its trace."
)


def trace(label: str, colour: str, is_reference: bool = False) -> dict[str, Any]:
    style = {"dash": [5, 4], "width": 1, "class": "reference"} if is_reference else {}
    return {"label": label, "stroke": colour} | style


class Chart(ui.uplot, component="plot.js"):
    """Only a name for the component."""


class Plot:
    """`options` are those of plot.js. Without `on_zoom`, the plot zooms by itself."""

    def __init__(
        self, name: str, on_zoom: Callable[[Span | None], Any] | None = None, **options: Any
    ) -> None:
        self._options = options
        with box("panel chart"):
            self._chart = Chart({"xLabel": "", "yLabel": name, "traces": []}, [[]])
            described_by = text(_HELP, "help").html_id
        self._chart.props.update(
            {"data-chart": name, "aria-label": f"Plot: {name}", "aria-describedby": described_by}
        )
        self._chart.on("zoom", lambda event: (on_zoom or self.zoom)(_span(event.args)))

    def show(
        self,
        x: tuple[str, ArrayLike],
        y_label: str,
        traces: Sequence[tuple[dict[str, Any], ArrayLike]],
        **options: Any,
    ) -> None:
        styles = [style for style, _ in traces]
        self._chart.options = (
            self._options | options | {"xLabel": x[0], "yLabel": y_label, "traces": styles}
        )
        # Single precision halves the text that a browser must parse.
        columns = [np.ascontiguousarray(values, np.float32) for _, values in traces]
        self._chart.data = [np.round(np.asarray(x[1], float), 9), *columns]

    def zoom(self, span: Span | None) -> None:
        self._chart.props["span"] = span and list(span)

    def fit_vertically(self) -> None:
        self._chart.run_method("zoomY", None)


def _span(ends: Any) -> Span | None:
    if not ends:
        return None
    low, high = map(float, ends)
    return (low, high) if low < high else None
