"""The panels that several views share."""

from typing import Any

from nicegui import ui

from llrf_emulator.config.declaration.protection import (
    BYPASSABLE,
    INTERLOCKS,
)
from llrf_ioc.web import charts
from llrf_ioc.web.room import Room
from llrf_ioc.web.widgets import Screen, box, button, panel


def figures(screen: Screen, title: str, names: dict[str, str]) -> None:
    with panel(title), box("figures"):
        for label, name in names.items():
            screen.figure(label, name)


def strip_chart(room: Room, screen: Screen) -> None:
    show = charts.chart(
        "Strip chart",
        "simulated time, s",
        [("Voltage", "MV"), ("Forward", "kW"), ("Reverse", "kW")],
    )

    def draw(_: Any) -> None:
        rows = [
            [time_s, *(each and each[screen.cavity] for each in rest)]
            for time_s, *rest in map(dict.values, room.history)
        ]
        if len(rows) > 1:
            show(list(zip(*rows, strict=True)))

    screen.on_change(lambda: room.history and room.history[-1]["time_s"], draw)


def interlocks(screen: Screen) -> None:
    with panel("Interlocks"):
        screen.figure("First fault", "ILK:FIRST")
        lamps, why = box("lamps"), ui.label().classes("why")
        with lamps:
            for name, (pv, label) in INTERLOCKS.items():
                with box("lamp"):
                    screen.readback(f"ILK:{pv}", label)
                    if name in BYPASSABLE:
                        _bypass(screen, f"ILK:{pv}:BYPASS", why)
            reset = screen.writer("ILK:RESET", why)
            button("Reset", lambda: reset(True))


def _bypass(screen: Screen, name: str, why: Any) -> None:
    write, pv = screen.writer(name, why), screen.pv(name)

    def is_on() -> bool:
        return bool(pv.read(screen.mirror.status)[0])

    made = button("Bypass", lambda: write(not is_on()))
    screen.on_change(is_on, lambda on: made.classes(replace="minor" * on))


def events(screen: Screen) -> None:
    with panel("Events, newest first", "grow"):
        log = box("events")

    def draw(logged: list[dict[str, Any]]) -> None:
        with log.clear():
            for event in reversed(logged):
                ui.label(f"{event['time_s']:.3f} s  {event['text']}").classes(
                    ("", "", "major")[event["severity"]]
                )

    screen.on_change(lambda: screen.mirror.status.events, draw)


def drill_text(screen: Screen, has_briefing: bool) -> None:
    with panel((screen.mirror.status.drill or {})["title"], "grow"):
        label = ui.label().classes("text")

    def text() -> str:
        drill = screen.mirror.status.drill or {}
        goals = [
            f"{'☐' if goal['met_s'] is None else '☑'} {goal['text']}" for goal in drill["goals"]
        ]
        parts = [drill["briefing"]] * (has_briefing and not drill["debrief"]) + ["\n".join(goals)]
        if debrief := drill["debrief"]:
            verdict = "Passed" if debrief["has_passed"] else "Failed"
            parts.append(
                f"{verdict} after {debrief['time_s']:.0f} s, with a score of {debrief['score']}. "
                f"Trips: {debrief['trips']}, of which {debrief['own_trips']} your own. Wrong "
                f"answers: {debrief['wrong_answers']}."
            )
        if drill["secrets"]:
            parts.append("\n".join(["What was wrong:", *drill["secrets"]]))
        if debrief:
            parts.append(
                "\n".join(
                    [
                        "What happened:",
                        *(f"{entry['time_s']:.1f} s  {entry['text']}" for entry in debrief["log"]),
                    ]
                )
            )
        return "\n\n".join(parts)

    screen.on_change(text, label.set_text)
