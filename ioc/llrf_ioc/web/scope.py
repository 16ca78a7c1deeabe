"""A group of waveform plots on one time axis, with zoom, freeze, a reference trace and export."""

import asyncio
import contextlib
import time
from collections.abc import Callable, Hashable
from typing import Any, Protocol

import numpy as np
from nicegui import ui

from llrf_emulator.config.declaration.chain import full_scale_key
from llrf_emulator.errors import LlrfError
from llrf_emulator.wire.status import MOST_POINTS
from llrf_ioc.web.controls import menu
from llrf_ioc.web.plot import BEAM_TRACE, Plot, trace
from llrf_ioc.web.records import Record, Span, shown_record
from llrf_ioc.web.traces import Presentation, Trace, axis_name
from llrf_ioc.web.widgets import (
    BETWEEN_UPDATES_S,
    Screen,
    box,
    button,
    every,
    press,
    text,
    with_unit,
)

_UNITS = ("MV and kW", "√J and √W")
_FEWEST_SAMPLES = 4
_BETWEEN_REQUESTS_S = 2.0


class Source(Protocol):
    """Where a scope gets its records."""

    name: str

    def version(self) -> Hashable:
        """It changes when there is another record."""

    def averaged(self) -> Record | None: ...

    async def full_rate(self) -> Record | None: ...


class Live:
    """The latest pulse, or the latest window of a CW station."""

    name = "waveforms"

    def __init__(self, screen: Screen) -> None:
        self._screen = screen

    def version(self) -> Hashable:
        return self._screen.status.record_number

    def averaged(self) -> Record | None:
        return shown_record(self._screen.status, self._screen.cavity)

    async def full_rate(self) -> Record | None:
        return await self._screen.room.full_rate.latest(self._screen.cavity)


class Scope:
    """Make it, and then place its `toolbar` and each `plot`."""

    def __init__(
        self, screen: Screen, source: Source | None = None, is_vector_sum: bool = False
    ) -> None:
        self._screen, self._source = screen, source or Live(screen)
        self._is_live = source is None
        self._presentation = Presentation(screen.cavity, is_vector_sum, screen.is_instructors)
        self._plots: dict[str, Plot] = {}
        self._span_s: Span | None = None
        self._is_flat_top = False
        self._frozen: Record | None = None
        self._reference: Record | None = None
        self._on_draw: Callable[[Record], Any] = lambda _: None
        self._drawn: Hashable = object()
        self._drawing = asyncio.Lock()
        every(BETWEEN_UPDATES_S, self._follow)

    def plot(self, *names: str) -> None:
        """Each name is Field, Waves, Phase or Detuning."""
        for name in names:
            self._plots[name] = Plot(name, self._zoom, group=str(id(self)))

    def toolbar(self) -> None:
        with box("panel toolbar").props("role=toolbar"):
            menu("Units", _UNITS, _UNITS[0], self._choose_units)
            _toggle("Unwrap phase", self._unwrap)
            if self._is_live:
                button("Flat-top", self._zoom_to_flat_top)
            button("Whole record", lambda: self._zoom(None))
            if self._is_live:
                _toggle("Freeze", self._freeze)
            _toggle("Reference", self._keep_reference)
            button("Export CSV", self._export)
            note = text("", "note")
        self._on_draw = lambda record: note.set_text(
            f"Means of {record.samples_per_point} samples"
            if record.samples_per_point > 1
            else "Single samples"
        )
        if self._is_live:
            # So that the record on show is there at the full rate when a button needs it.
            every(_BETWEEN_REQUESTS_S, self._ask_for_full_rate)

    async def _ask_for_full_rate(self) -> None:
        with contextlib.suppress(LlrfError):
            await self._screen.room.full_rate.ask_for(self._screen.cavity)

    async def _best(self) -> Record | None:
        return self._frozen or await self._source.full_rate() or self._source.averaged()

    async def _choose_units(self, choice: str) -> None:
        self._presentation.has_root_units = choice != _UNITS[0]
        await self._draw()

    async def _unwrap(self, is_on: bool) -> None:
        self._presentation.is_unwrapped = is_on
        await self._draw()

    async def _freeze(self, is_on: bool) -> None:
        self._frozen = await self._best() if is_on else None
        await self._draw()

    async def _keep_reference(self, is_on: bool) -> None:
        self._reference = await self._best() if is_on else None
        await self._draw()

    async def _zoom_to_flat_top(self) -> None:
        settings, record = self._screen.status.settings, self._frozen or self._source.averaged()
        if record is None:
            return
        start_s, length_s = settings["timing.fill_s"], settings["timing.flat_top_s"]
        if settings["timing.mode"] == "cw":
            start_s, length_s = record.time_s[0], np.ptp(record.time_s)
        for plot in self._plots.values():
            plot.fit_vertically()
        # Just inside its ends, where the fill and the decay would set the scale.
        self._is_flat_top = True
        await self._zoom((1e3 * (start_s + 0.01 * length_s), 1e3 * (start_s + 0.99 * length_s)))

    async def _zoom(self, span_ms: Span | None) -> None:
        self._span_s = None
        if span_ms is None:
            self._is_flat_top = False
            for plot in self._plots.values():
                plot.fit_vertically()
        elif record := self._frozen or self._source.averaged():
            least_s = _FEWEST_SAMPLES / self._screen.status.settings["sample_rate_hz"]
            start_s = min(max(1e-3 * span_ms[0], record.time_s[0]), record.time_s[-1] - least_s)
            self._span_s = (
                start_s,
                max(min(1e-3 * span_ms[1], record.time_s[-1]), start_s + least_s),
            )
        await self._draw()

    async def _export(self) -> None:
        if record := await self._best():
            content = await asyncio.to_thread(
                self._presentation.csv, record.cut(self._span_s), self._screen.status
            )
            name = f"{self._source.name}-cavity{self._screen.cavity + 1}"
            ui.download.content(content, f"{name}-{time.strftime('%Y%m%d-%H%M%S')}.csv", "text/csv")

    async def _follow(self) -> None:
        if self._frozen is None and self._source.version() != self._drawn:
            await self._draw()

    async def _draw(self) -> None:
        async with self._drawing:
            self._drawn = self._source.version()
            whole = await self._best() if self._span_s else self._frozen or self._source.averaged()
            if whole is None:
                return
            record, status = whole.cut(self._span_s, MOST_POINTS), self._screen.status
            traces = list(self._presentation.traces(record, status))
            references = self._references(record)
            for name, plot in self._plots.items():
                own = [each for each in traces if each.plot == name]
                if self._is_flat_top and name == "Phase":
                    own = own[:1]
                if own:
                    self._fill(plot, record, own, references)
            self._on_draw(record)

    def _references(self, record: Record) -> dict[tuple[str, str], Any]:
        """Each trace of the reference, at the times of the record."""
        if self._reference is None:
            return {}
        kept = self._reference.cut(self._span_s, MOST_POINTS)
        return {
            (each.plot, each.label): np.interp(
                record.time_s, kept.time_s, each.values, np.nan, np.nan
            )
            for each in self._presentation.traces(kept, self._screen.status)
        }

    def _fill(
        self, plot: Plot, record: Record, own: list[Trace], references: dict[tuple[str, str], Any]
    ) -> None:
        name, unit = own[0].plot, own[0].unit
        drawn = [(trace(each.label, each.colour), each.values) for each in own]
        if len(own) > 1 and own[0].label == "Probe":
            # It is drawn first, and must show from under a wave of the same phase.
            drawn[0][0]["width"] = 3
        drawn += [
            (trace(f"{each.label} ref.", each.colour, True), references[name, each.label])
            for each in own
            if (name, each.label) in references
        ]
        # A continuous beam would only shade the whole plot.
        if not np.all(record.signals.get("beam_gate", True)):
            legend = "gate" if name == "Field" else "unlisted"
            drawn.append((BEAM_TRACE | {"class": legend}, record.signals["beam_gate"]))
        plot.zoom(self._span_s and (1e3 * self._span_s[0], 1e3 * self._span_s[1]))
        y_label = with_unit(axis_name(name, unit), unit)
        plot.show(
            ("Time (ms)", 1e3 * record.time_s), y_label, drawn, leastTop=self._least_top(unit)
        )

    def _least_top(self, unit: str) -> float:
        """A hundredth of full scale, for the plots that start from zero."""
        number = self._screen.status.number_of
        field, wave = (0.01 * number(full_scale_key(name)) for name in ("probe", "forward"))
        tops = {"√J": field, "MV": field, "√W": wave, "kW": 1e-3 * wave**2}
        return float(np.nan_to_num(tops.get(unit, 0)))


def _toggle(words: str, on_change: Callable[[bool], Any]) -> None:
    def flip() -> Any:
        is_on = made.props["aria-pressed"] == "false"
        press(made, is_on)
        return on_change(is_on)

    made = button(words, flip)
    press(made, False)
