"""The instructor's console: everybody's state and score, and commands for one or for all."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Any

from fastapi import Request
from fastapi.responses import RedirectResponse
from nicegui import app, ui

from llrf_emulator.config.declaration import SETTINGS
from llrf_emulator.config.declaration.protection import FAULTS
from llrf_emulator.errors import LlrfError
from llrf_ioc.web import frame
from llrf_ioc.web.controls import menu
from llrf_ioc.web.instructor_panel import BACK_S
from llrf_ioc.web.training import entry, fault_label, minutes
from llrf_ioc.web.widgets import box, button, formatted, header_row, panel, text
from llrf_tools.classroom.trainee import Trainee

Tell = Callable[..., Awaitable[None]]
_BETWEEN_UPDATES_S = 0.5
_FAULT_KEYS = {
    fault_label(f"fault.{name}", 1): setting.key_for(0 if setting.per_cavity else None)
    for name in FAULTS
    for setting in [SETTINGS[f"fault.{name}"]]
}
_HEADINGS = (
    *("Trainee", "State", "Goals", "Score", "Time left", "Own trips", "Voltage", "Interlocks"),
    *("Last message", "", "Open"),
)


def add_console(trainees: Sequence[Trainee], saving: Callable[[], str]) -> None:
    """`saving` says where the results are, or why they cannot be written."""
    frame.add_style()
    app.get("/")(lambda: RedirectResponse("/instructor"))

    @ui.page("/instructor", title="Class · llrf-emulator")
    def page(request: Request) -> None:
        with box("bar", "nav"):
            text(f"Class: {trainees[0].drill['title']}", "station-name")
        text("STALE: the class does not answer. These are not live values.").props("id=stale")
        with box("view scrolls", "main"), box("stack"):
            with panel("Everybody", "training console"):
                controls, why = box("stack"), text("", "why").props("role=alert")
            tell, chosen = partial(_tell, why), {"fault": next(iter(_FAULT_KEYS))}

            def inject(some: Sequence[Trainee]) -> Awaitable[None]:
                return tell(some, "set", key=_FAULT_KEYS[chosen["fault"]], value=True)

            with controls:
                _for_all(partial(tell, trainees), chosen, partial(inject, trainees))
            with panel("Trainees", "training console"), box("sheet left", "table"):
                header_row(_HEADINGS)
                host = request.url.hostname or ""
                rows = [_row(each, host, partial(tell, [each]), inject) for each in trainees]
        foot = text("", "hint", "footer")

        def update() -> None:
            foot.set_text(saving())
            foot.props["data-beat"] = sum(each.status.serial for each in trainees)
            for show in rows:
                show()

        update()
        ui.timer(_BETWEEN_UPDATES_S, update)


async def _tell(why: Any, some: Sequence[Trainee], command: str, **arguments: Any) -> None:
    async def refusal(trainee: Trainee) -> str:
        if command == "begin" and trainee.status.readings["drill.state"] != "waiting":
            return ""
        try:
            await trainee.mirror.ask(command, **arguments)
        except LlrfError as error:
            return f"{trainee.name}: {error}"
        await trainee.catch_up()
        return ""

    why.set_text(" ".join(filter(None, await asyncio.gather(*map(refusal, some)))))


def _for_all(tell: Tell, chosen: dict[str, str], inject: Callable[[], Any]) -> None:
    with box("row wraps"):
        button("Start all", partial(tell, "begin")).classes("go")
        button("Freeze all", partial(tell, "freeze", is_frozen=True))
        button("Resume all", partial(tell, "freeze", is_frozen=False))
        button(f"All back {BACK_S} s", partial(tell, "rewind", seconds=BACK_S))
        box("spacer")
        menu("Fault", list(_FAULT_KEYS), chosen["fault"], partial(chosen.__setitem__, "fault"))
        button("Inject in all", inject)
        button("Clear all faults", partial(tell, "set", key="fault.clear", value=True))
    with box("row wraps"):
        entry("Name of a new snapshot", "Save all", lambda name: tell("snapshot", name=name))
        entry("Name of a snapshot", "Start all from it", lambda name: tell("restore", name=name))


def _row(trainee: Trainee, host: str, tell: Tell, inject: Tell) -> Callable[[], None]:
    with ui.element("tr"):
        text(trainee.name, "wraps", "td").style("font-weight: 600")
        cells = [text("", tag="td") for _ in _cells(trainee)]
        with ui.element("td"), box("row"):
            freeze = button(
                "", lambda: tell("freeze", is_frozen=not trainee.status.readings["is_frozen"])
            )
            button("Inject", partial(inject, [trainee]))
        with ui.element("td"), box("row"):
            ui.link("Instructor view", f"{trainee.root(host)}instructor", new_tab=True)
            ui.link("Trainee's link", trainee.link(host), new_tab=True)

    def show() -> None:
        freeze.set_text("Resume" if trainee.status.readings["is_frozen"] else "Freeze")
        for cell, (words, classes) in zip(cells, _cells(trainee), strict=True):
            cell.set_text(words)
            cell.classes(replace=classes)

    return show


def _cells(trainee: Trainee) -> list[tuple[str, str]]:
    """The text and the classes of each of a row's live cells."""
    readings, drill = trainee.status.readings, trainee.drill
    notes = {"frozen": "is_frozen", "replay": "is_replay", "too slow": "is_too_slow"}
    words = [
        readings["drill.state"].capitalize(),
        *(n for n, key in notes.items() if readings[key]),
    ]
    state = (", ".join(words), "") if trainee.is_answering else ("No answer", "major")
    interlocks = ("Bypassed", "minor") if readings["is_bypassed"] else ("Clear", "")
    return [
        state,
        (f"{readings['drill.goals_met']} of {len(drill['goals'])}", ""),
        (str(drill["score"]), ""),
        (minutes(readings["drill.time_left_s"]), ""),
        (f"{drill['own_trips']} of {drill['most_trips']}", ""),
        (f"{formatted(_voltage_mv(readings), 2)} MV", ""),
        (readings["first_fault"], "major") if readings["is_tripped"] else interlocks,
        (readings["drill.message"].partition(". ")[0], "wraps"),
    ]


def _voltage_mv(readings: dict[str, Any]) -> float:
    return float((readings.get("true.voltage_mv") or ["nan"])[0])
