"""Controls: each shows the value in force, with a line of help and the reason for a refusal."""

import asyncio
import math
from collections.abc import Callable, Sequence
from typing import Any

from nicegui import ui

from llrf_emulator.config import loader
from llrf_emulator.config.setting import Kind
from llrf_ioc import labels
from llrf_ioc.pvs import INVALID, Pv
from llrf_ioc.web.widgets import Screen, box, button, press, text

Write = Callable[[Any], Any]
_STEPS = {"deg": 0.1, "dB": 0.1, "V": 0.1, "K": 0.1, "√W": 0.1, "": 0.01}


class Field(ui.element, component="field.js"):
    def __init__(self, name: str, on_enter: Write, choices: Sequence[str] = ()) -> None:
        super().__init__()
        self.props.update({"aria-label": name, "value": ""})
        if choices:
            self.props["choices"] = list(choices)
        self.on("enter", lambda event: on_enter(str(event.args)))

    def show(self, value: str) -> None:
        self.props["value"] = value


def menu(name: str, choices: Sequence[str], chosen: str, on_choice: Callable[[str], Any]) -> None:
    """A choice that belongs to this browser alone."""

    def choose(choice: str) -> Any:
        if choice in choices:
            field.show(choice)
            return on_choice(choice)

    field = Field(name, choose, choices)
    field.show(chosen)


def control(screen: Screen, name: str) -> None:
    pv = screen.pv(name)
    label, hint = labels.label(pv), screen.help(pv)
    with box("line").props(f'data-control="{pv.name}"') as line:
        text(label, "label")
        why = text("", "why").props("role=alert")
        write = screen.writer(name, why)
        if pv.source.kind == Kind.ACTION:
            made = button(labels.verb(pv), lambda: write(True))
        elif pv.source.kind == Kind.SWITCH:
            made = _switch(screen, pv, write)
        elif pv.kind == "number":
            step = _step(pv, pv.read(screen.status)[0])
            made = _number(screen, pv, write, step)
            hint += f" ↑ and ↓ change it by {step:g}."
        else:
            made = Field(label, write, pv.choices)
            if pv.choices:
                screen.on_change(lambda: screen.shown(pv)[0], made.show)
        if name in labels.STATES:
            screen.readback(labels.STATES[name])
        else:
            text(pv.source.unit, "unit")
        made.props["aria-describedby"] = text(hint, "help").html_id
        why.move(line)


def _switch(screen: Screen, pv: Pv, write: Write) -> Any:
    with box("pair").props("role=group") as pair:
        off, on = button("Off", lambda: write(False)), button("On", lambda: write(True))
    pair.props["aria-label"] = labels.label(pv)

    def show(state: tuple[int, int]) -> None:
        value, severity = state
        press(off, severity != INVALID and not value)
        press(on, bool(value))

    screen.on_change(lambda: pv.read(screen.status), show)
    return pair


def _number(screen: Screen, pv: Pv, write: Write, step: float) -> Field:
    # A nudge starts from the value that the write before it has left.
    writing = asyncio.Lock()

    async def enter(typed: str) -> None:
        async with writing:
            await write(loader.parse_value(typed))

    async def nudge(event: Any) -> None:
        steps, is_repeat = event.args
        # A held key must not build a queue that goes on after it is let go.
        if is_repeat and writing.locked():
            return
        async with writing:
            await write(float(f"{pv.read(screen.status)[0] + steps * step:.12g}"))

    field = Field(labels.label(pv), enter)
    field.on("nudge", nudge)
    screen.on_change(lambda: f"{pv.read(screen.status)[0]:.7g}".replace("nan", "—"), field.show)
    return field


def _step(pv: Pv, value: float) -> float:
    """The third digit of the value, or a usual step where a value is often near zero."""
    if pv.source.kind == Kind.INTEGER:
        return 1
    usual = _STEPS.get(pv.source.unit, 10.0 ** (1 - pv.precision))
    if pv.source.unit in ("deg", "dB") or not abs(value) > 0:
        return usual
    return 10.0 ** (math.floor(math.log10(abs(value))) - 2)
