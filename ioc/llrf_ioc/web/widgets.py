"""The page's parts. Each shows PVs, so the page knows no more than any other client does."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

from nicegui import ui

from llrf_emulator.config import loader
from llrf_emulator.config.setting import Kind
from llrf_emulator.errors import LlrfError
from llrf_ioc.mirror import Mirror
from llrf_ioc.pvs import DECLARED, Pv, PvTable

_ALARM_CLASSES = ("", "minor", "major", "invalid")


def box(classes: str) -> Any:
    return ui.element("div").classes(classes)


@contextlib.contextmanager
def panel(title: str, classes: str = "") -> Iterator[None]:
    with box(f"panel {classes}"):
        ui.label(title).classes("title")
        yield


def button(text: str, on_click: Callable[[], Any]) -> Any:
    with ui.element("button").on("click", on_click, []) as made:
        ui.label(text)
    return made


def formatted(value: float, precision: int) -> str:
    if math.isnan(value):
        return "—"
    return f"{value:.3e}" if abs(value) >= 1e7 else f"{round(value, precision) + 0.0:.{precision}f}"


class Screen:
    """One browser's view of one cavity."""

    def __init__(self, mirror: Mirror, table: PvTable, cavity: int) -> None:
        self.mirror, self.table, self.cavity = mirror, table, cavity
        self.updates: list[Callable[[], None]] = []

    def pv(self, name: str) -> Pv:
        """A PV of a cavity is named without its CAVn:."""
        found = self.table.find(
            name if (name, False) in DECLARED else f"CAV{self.cavity + 1}:{name}"
        )
        assert found, name
        return found

    def on_change(self, watched: Callable[[], Any], show: Callable[[Any], object]) -> None:
        last: list[Any] = []

        def update() -> None:
            if [now := watched()] != last:
                last[:] = [now]
                show(now)

        self.updates.append(update)

    def readback(self, name: str, text: str = "", has_unit: bool = True) -> None:
        """With `text`, a lamp: that text, in the PV's alarm colour."""
        pv = self.pv(name)
        with box("shown") if not text else contextlib.nullcontext():
            label = ui.label().props(f'data-pv="{pv.name}"')
            if has_unit and not text:
                ui.label(pv.source.unit).classes("unit")

        def watched() -> tuple[str, int]:
            value, severity = pv.read(self.mirror.status)
            if pv.kind == "number":
                return formatted(value, pv.precision), severity
            if severity == 3:
                return text or "—", severity
            return text or (pv.choices[value] if pv.choices else value or "none"), severity

        def show(state: tuple[str, int]) -> None:
            label.set_text(state[0])
            label.classes(replace=f"value {_ALARM_CLASSES[state[1]]}")

        self.on_change(watched, show)

    def figure(self, label: str, name: str) -> None:
        with box("figure"):
            ui.label(label)
            self.readback(name)

    def writer(self, name: str, why: Any) -> Callable[[Any], Any]:
        pv = self.pv(name)

        async def write(value: Any) -> None:
            try:
                await self.mirror.write(pv.key, value)
                why.set_text("")
            except LlrfError as error:
                why.set_text(str(error))

        return write

    def control(self, label: str, name: str, action: str = "Do") -> None:
        """A setting, its readback beside it, and under it the reason for a refusal."""
        pv = self.pv(name)
        with box("line").props(f'data-control="{pv.name}"') as line:
            ui.label(label).props["title"] = f"{pv.name}: {pv.source.description}"
            why = ui.label().classes("why")
            write = self.writer(name, why)
            if pv.source.kind == Kind.ACTION:
                button(action, lambda: write(True))
            elif pv.source.kind == Kind.SWITCH:
                with box("pair"):
                    button("Off", lambda: write(False))
                    button("On", lambda: write(True))
            elif pv.choices:
                self._menu(pv, write)
            else:
                self._entry(pv, write)
            if pv.source.kind not in (Kind.ACTION, Kind.TEXT):
                self.readback(name)
            why.move(line)

    def _menu(self, pv: Pv, write: Callable[[Any], Any]) -> None:
        # It goes back to its prompt, since the readback beside it shows what is in force.
        emit = "(event) => { emit(event.target.value); event.target.selectedIndex = 0; }"
        with ui.element("select").on("change", lambda event: write(event.args), js_handler=emit):
            for choice in ("Choose…", *pv.choices):
                ui.html(choice, sanitize=False, tag="option")

    def _entry(self, pv: Pv, write: Callable[[Any], Any]) -> None:
        def entered(event: Any) -> Any:
            text = str(event.args)
            return write(text if pv.kind == "text" else loader.parse_value(text))

        emit = "(event) => { if (event.key == 'Enter') emit(event.target.value); }"
        entry = ui.element("input").on("keydown", entered, js_handler=emit)
        entry.props.update({"placeholder": "type, Enter", "aria-label": pv.name})
