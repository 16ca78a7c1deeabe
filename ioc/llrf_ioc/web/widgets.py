"""The page's simplest parts. Each shows PVs, so the page knows no more than any other client."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from nicegui import ui

from llrf_emulator.errors import LlrfError
from llrf_emulator.wire.status import Status
from llrf_ioc.labels import label
from llrf_ioc.pvs import DECLARED, INVALID, Pv
from llrf_ioc.web.room import Room

ALARM_CLASSES = ("", "minor", "major", "invalid")
BETWEEN_UPDATES_S = 0.25


def box(classes: str, tag: str = "div") -> Any:
    return ui.element(tag).classes(classes)


def text(words: str, classes: str = "", tag: str = "span") -> Any:
    made = ui.label(words).classes(classes)
    made.tag = tag
    return made


@contextlib.contextmanager
def panel(title: str, classes: str = "") -> Iterator[Any]:
    with box(f"panel {classes}", "section") as made:
        text(title, "title", "h2")
        yield made


@contextlib.contextmanager
def columns(widths: str) -> Iterator[None]:
    """The body of a view, with its columns as CSS gives them."""
    with box("view", "main").style(f"grid-template-columns: {widths}"):
        yield


def button(words: str, on_click: Callable[[], Any]) -> Any:
    return text(words, tag="button").on("click", on_click, [])


def every(seconds: float, callback: Callable[[], Any]) -> None:
    """A timer that does no work for a browser that has gone, while the server waits for it."""
    client = ui.context.client
    ui.timer(seconds, lambda: client.has_socket_connection and callback())


def press(made: Any, is_pressed: bool) -> None:
    made.props["aria-pressed"] = str(bool(is_pressed)).lower()


def header_row(names: Sequence[str]) -> None:
    with ui.element("tr"):
        for name in names:
            text(name, tag="th")


def formatted(value: float, precision: int) -> str:
    if math.isnan(value):
        return "—"
    if abs(value) >= 1e6:
        return f"{value:.3e}".replace("e+0", "e")
    if precision >= 10 and 0 < abs(value) < 1e-3:  # such as a pressure
        return f"{value:.2e}".replace("e-0", "e-")
    return f"{value:z.{precision}f}"


def clock_time(wall_time_s: float) -> str:
    return time.strftime("%H:%M:%S", time.localtime(wall_time_s))


def with_unit(words: str, unit: str) -> str:
    return f"{words} ({unit})" if unit else words


class Screen:
    """One browser's view of one cavity."""

    def __init__(self, room: Room, cavity: int, is_instructors: bool) -> None:
        self.room, self.cavity, self.is_instructors = room, cavity, is_instructors
        self.mirror = room.instructor if is_instructors else room.operator
        self.updates: list[Callable[[], None]] = []

    @property
    def status(self) -> Status:
        return self.mirror.status

    def pv(self, name: str) -> Pv:
        """A PV of this screen's cavity may be named without its CAVn:."""
        whole = f"CAV{self.cavity + 1}:{name}" if (name, True) in DECLARED else name
        found = self.room.table.find(whole)
        assert found, name
        return found

    def shown(self, pv: Pv) -> tuple[str, int]:
        """A PV's value as text, and its severity."""
        value, severity = pv.read(self.status)
        # An old measurement is still worth reading, but the phase of no signal is only noise.
        if pv.kind == "number" and not (severity == INVALID and pv.source.unit == "deg"):
            return formatted(value, pv.precision), severity
        if severity == INVALID:
            return "—", severity
        if pv.choices and not pv.is_writable:
            return ("No", "Yes")[value], severity
        return pv.choices[value] if pv.choices else value or "none", severity

    def on_change(self, watched: Callable[[], Any], show: Callable[[Any], object]) -> None:
        last: list[Any] = []

        def update() -> None:
            if [now := watched()] != last:
                last[:] = [now]
                show(now)

        self.updates.append(update)

    def readback(self, name: str, lamp: str = "") -> Any:
        """A PV's value in its alarm colour. With `lamp`, that text in place of the value."""
        pv, made = self.pv(name), text("")
        made.props.update({"data-pv": pv.name, "title": self.help(pv)})

        def show(state: tuple[str, int]) -> None:
            made.set_text(lamp or state[0])
            made.classes(replace=f"value {ALARM_CLASSES[state[1]]}")

        self.on_change(lambda: self.shown(pv), show)
        return made

    def figure(self, name: str) -> None:
        """A PV's label, value and unit."""
        pv = self.pv(name)
        with box("figure"):
            text(label(pv), "label")
            self.readback(name)
            text(pv.source.unit, "unit")

    def help(self, pv: Pv) -> str:
        return f"{self.room.table.prefix}{pv.name} · {pv.source.description.replace('`', '')}"

    def writer(self, name: str, why: Any) -> Callable[[Any], Any]:
        """A function that writes the PV, and puts the reason for a refusal in the label `why`."""
        pv = self.pv(name)

        async def write(value: Any) -> None:
            try:
                await self.mirror.write(pv.key, value)
                why.set_text("")
            except LlrfError as error:
                why.set_text(str(error))
            self.update()

        return write

    def update(self) -> None:
        if not self.mirror.is_stale:
            for each in self.updates:
                each()
