"""The panels that several views share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from nicegui import ui

from llrf_emulator.config.declaration.protection import INTERLOCKS
from llrf_ioc import labels
from llrf_ioc.pvs import Pv
from llrf_ioc.web.alarms import BYPASSES, Alarm
from llrf_ioc.web.controls import control, menu
from llrf_ioc.web.history import CHARTED
from llrf_ioc.web.plot import Plot, trace
from llrf_ioc.web.widgets import (
    ALARM_CLASSES,
    Screen,
    box,
    button,
    clock_time,
    header_row,
    panel,
    press,
    text,
    with_unit,
)


def figures(screen: Screen, title: str, names: Sequence[str]) -> None:
    with panel(title), box("figures"):
        for name in names:
            screen.figure(name)


def controls(screen: Screen, names: Sequence[str] = labels.MAIN_CONTROLS) -> None:
    with panel("Controls"):
        for name in names:
            control(screen, name)


def interlocks(screen: Screen) -> None:
    with panel("Interlocks"):
        lamps, why = box("lamps"), text("", "why").props("role=alert")
        with lamps:
            for pv, label in INTERLOCKS.values():
                with box("lamp"):
                    screen.readback(f"ILK:{pv}", label)
                    if f"ILK:{pv}:BYPASS" in BYPASSES:
                        _bypass(screen, f"ILK:{pv}:BYPASS", why)
            with box("lamp"):
                reset = screen.writer("ILK:RESET", why)
                button("Reset", lambda: reset(True)).classes("wide")
                text(screen.help(screen.pv("ILK:RESET")), "help")


def _bypass(screen: Screen, name: str, why: Any) -> None:
    write, pv = screen.writer(name, why), screen.pv(name)

    def is_on() -> bool:
        return bool(pv.read(screen.status)[0])

    made = button("Bypass", lambda: write(not is_on())).classes("bypass")
    made.props["aria-label"] = f"Bypass {BYPASSES[name]}"
    text(screen.help(pv), "help")
    screen.on_change(is_on, lambda on: press(made, on))


def events(screen: Screen) -> None:
    with panel("Events, newest first", "grow"):
        log = box("events").props("tabindex=0")

    def draw(logged: list[dict[str, Any]]) -> None:
        with log.clear():
            for event in reversed(logged):
                seen_s = screen.room.event_times_s.get(event["number"], screen.status.wall_time_s)
                text(clock_time(seen_s), "unit")
                text(f"{event['time_s']:.3f} s", "unit")
                text(event["text"], ("", "", "major")[event["severity"]])

    screen.on_change(lambda: screen.status.events, draw)


def alarm_list(screen: Screen) -> None:
    alarms = screen.room.alarms
    shown: list[Alarm] = []

    def acknowledge(*chosen: Alarm) -> None:
        alarms.acknowledge(*chosen)
        screen.update()

    def draw(listed: list[Alarm]) -> None:
        shown[:] = listed
        empty.set_visibility(not listed)
        with table.clear():
            if listed:
                header_row(["Time", "Severity", "Alarm", "PV", "State", ""])
            for alarm in listed:
                row(alarm)

    def row(alarm: Alarm) -> None:
        severity = ALARM_CLASSES[alarm.severity]
        with ui.element("tr").props(f'data-alarm="{alarm.name}"'):
            text(clock_time(alarm.wall_time_s), tag="td")
            text(severity.capitalize(), severity if alarm.is_active else "", "td")
            text(alarm.text, "words", "td")
            text(alarm.name, "unit", "td")
            text("Active" if alarm.is_active else "Cleared", tag="td")
            with ui.element("td"):
                if alarm.is_acknowledged:
                    text("Acknowledged")
                elif may_acknowledge:
                    button("Acknowledge", lambda: acknowledge(alarm))

    may_acknowledge = not screen.room.plan.access.read_only
    with panel("Alarms", "grow"):
        if may_acknowledge:
            button("Acknowledge all", lambda: acknowledge(*shown)).classes("corner")
        empty, table = text("There are no alarms.", "note"), box("sheet left", "table")
    screen.on_change(lambda: alarms.listed, draw)


def strip_chart(screen: Screen, name: str) -> None:
    """A reading against simulated time. A menu changes it for any other."""
    pvs = {_choice(pv): screen.pv(pv.name) for pv in CHARTED}
    chosen = screen.pv(name)

    def choose(choice: str) -> None:
        nonlocal chosen
        chosen = pvs[choice]
        screen.update()

    def draw(_: Any) -> None:
        time_s, values = screen.room.readings.of(chosen)
        label = labels.label(chosen)
        plot.show(
            ("Simulated time (s)", np.round(time_s, 3)),
            with_unit(label, chosen.source.unit),
            [(trace(chosen.name, labels.COLOURS["probe"]), values)],
        )

    with box("strip"):
        menu("Reading to chart", sorted(pvs), _choice(chosen), choose)
        plot = Plot(f"Strip chart of {name}", group="strip")
    screen.on_change(lambda: (chosen, screen.room.readings.noted_s // 0.5), draw)


def _choice(pv: Pv) -> str:
    return with_unit(labels.label(pv), pv.source.unit)
