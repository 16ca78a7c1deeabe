"""The page's views."""

import contextlib
import html
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from nicegui import ui

from llrf_emulator.config.declaration.protection import (
    CAVITY_FAULTS,
    STATION_FAULTS,
)
from llrf_ioc.pvs import DECLARED
from llrf_ioc.web import charts, panels
from llrf_ioc.web.room import Room
from llrf_ioc.web.widgets import Screen, box, formatted, panel

MOST_BROWSERS = 30
_BETWEEN_UPDATES_S = 0.25
_LINKS = {
    "/": "Station",
    "/post-mortem": "Post-mortem",
    "/cavities": "Cavities",
    "/settings": "Settings",
    "/drill": "Drill",
    "/instructor": "Instructor",
}
# In the browser, since a server that is stopped or cut off cannot say so itself.
_WATCHDOG = """<script>
let lastBeat, lastBeatMs = Date.now();
setInterval(() => {
    const beat = document.querySelector("[data-beat]")?.dataset.beat;
    if (beat !== lastBeat) [lastBeat, lastBeatMs] = [beat, Date.now()];
    document.body.classList.toggle("stale", Date.now() - lastBeatMs > 2000);
}, 250);
</script>"""
_FIGURES = {
    "Voltage": "VOLTAGE",
    "Phase": "PROBE:PHASE",
    "Forward": "FWD:POWER",
    "Its phase": "FWD:PHASE",
    "Reverse": "REV:POWER",
    "Detuning": "MEAS:DETUNING",
    "Amp. rms": "CTRL:AMP_ERROR",
    "Phase rms": "CTRL:PHASE_ERROR",
    "Q_L, decay": "DECAY:QL",
    "Locked": "CTRL:LOCKED",
}
_CONTROLS = {
    "RF": "RF:ENABLE",
    "Source": "CTRL:SOURCE",
    "Mode": "CTRL:MODE",
    "Feedback": "CTRL:FEEDBACK",
    "Amplitude": "CTRL:AMP",
    "Phase": "CTRL:PHASE",
    "Gain kp": "CTRL:KP",
    "Drive, if PV": "DRIVE:AMP",
    "Tuner": "TUNER:TARGET",
    "Beam": "BEAM:ENABLE",
    "Beam current": "BEAM:CURRENT",
}
_DRILL_CONTROLS = _CONTROLS | {
    "Output gain": "CTRL:OUT_GAIN",
    "Beam feed-forward": "CTRL:BEAM_FF",
    "Beam phase": "BEAM:PHASE",
    "Piezo": "PIEZO:AMP",
}
_COLUMNS = {
    "Voltage": "VOLTAGE",
    "Phase": "PROBE:PHASE",
    "Forward": "FWD:POWER",
    "Reverse": "REV:POWER",
    "Detuning": "MEAS:DETUNING",
    "Q_L": "DECAY:QL",
}


def add_pages(room: Room) -> None:
    ui.add_css(Path(__file__).with_name("style.css").read_text(), shared=True)
    ui.add_head_html(_WATCHDOG, shared=True)
    views = (_station, _post_mortem, _cavities, _settings, _drill, _instructor)
    for path, view in zip(_LINKS, views, strict=True):
        _add_page(room, path, view)


def _add_page(room: Room, path: str, view: Callable[[Room, Screen], None]) -> None:
    @ui.page(path, title=f"{_LINKS[path]} · llrf-emulator")
    def page(cavity: int = 1) -> None:
        if (
            sum(client.has_socket_connection for client in ui.context.client.instances.values())
            >= MOST_BROWSERS
        ):
            ui.label(
                f"{MOST_BROWSERS} browsers are watching, which is the limit. Close one, and load "
                "this again."
            )
            return
        mirror = room.instructor if view is _instructor else room.operator
        screen = Screen(mirror, room.table, min(max(cavity, 1), room.table.cavities) - 1)
        beat = _bar(room, screen, path)
        view(room, screen)

        def update() -> None:
            if not mirror.is_stale:
                beat.props["data-beat"] = mirror.status.serial
                for each in screen.updates:
                    each()

        update()
        ui.timer(_BETWEEN_UPDATES_S, update)


def _bar(room: Room, screen: Screen, here: str) -> Any:
    with box("bar"):
        which = f", cavity {screen.cavity + 1}" * (room.table.cavities > 1)
        ui.label(f"Emulator: {room.plan.station['name']}{which}").classes("name")
        for path, name in _LINKS.items():
            if path != "/drill" or room.plan.drill:
                ui.link(name, f"{path}?cavity={screen.cavity + 1}").classes("here" * (path == here))
        beat = box("end")
        for label, name in (
            ("First fault", "ILK:FIRST"),
            ("Time", "SIM:TIME"),
            ("Real-time ratio", "RT:RATIO"),
        ):
            screen.figure(label, name)
        slow = ui.label("Too slow").classes("value major")
        screen.on_change(lambda: screen.mirror.status.readings["is_too_slow"], slow.set_visibility)
    ui.label("STALE: the service does not answer. These are not live values.").props["id"] = "stale"
    return beat


@contextlib.contextmanager
def _view(columns: str) -> Iterator[None]:
    with box("view").style(
        f"grid-template-columns: {columns}; grid-template-rows: minmax(640px, 1fr)"
    ):
        yield


def _station(room: Room, screen: Screen) -> None:
    with _view("minmax(380px, 5fr) minmax(400px, 4fr) 380px"):
        with box("stack"):
            charts.signal_charts(screen)
            charts.waveform_chart(
                screen, "Detuning", "TIME_WF", [("Measured", "MEAS:DETUNING_WF")], "BEAM:GATE_WF"
            )
        with box("stack"):
            panels.figures(screen, "Readbacks", _FIGURES)
            charts.phasor_diagram(screen)
            panels.strip_chart(room, screen)
        with box("stack"):
            with panel("Controls"):
                for label, name in _CONTROLS.items():
                    screen.control(label, name)
                screen.control("Beam pulse", "BEAM:TRIG", "Trigger")
            panels.interlocks(screen)
            panels.events(screen)


def _post_mortem(_: Room, screen: Screen) -> None:
    with _view("1fr 380px"):
        with box("stack"):
            with panel("Post-mortem"):
                note = ui.label().classes("text")
            charts.signal_charts(screen, "PM:")
        with box("stack"):
            panels.interlocks(screen)
            panels.events(screen)
    texts = (
        "Nothing has tripped yet.",
        "The record of trip {}, frozen. RF and beam were cut at time zero.",
    )
    screen.on_change(
        lambda: screen.mirror.status.readings["post_mortem.count"],
        lambda n: note.set_text(texts[n > 0].format(n)),
    )


def _cavities(room: Room, screen: Screen) -> None:
    numbers = range(1, room.table.cavities + 1)
    pvs = [[room.table.find(f"CAV{n}:{name}") for name in _COLUMNS.values()] for n in numbers]

    def sheet() -> str:
        units = (screen.pv(name).source.unit for name in _COLUMNS.values())
        head = "".join(
            f"<th>{html.escape(f'{label}, {unit}'.rstrip(', '))}</th>"
            for label, unit in zip(_COLUMNS, units, strict=True)
        )
        rows = [
            f'<td><a href="/?cavity={n}">{n}</a></td>' + "".join(map(cell, row))
            for n, row in zip(numbers, pvs, strict=True)
        ]
        body = "</tr><tr>".join([f"<th>Cavity</th>{head}", *rows])
        return f'<table class="sheet"><tr>{body}</tr></table>'

    def cell(pv: Any) -> str:
        value, severity = pv.read(screen.mirror.status)
        alarm = ("", "minor", "major", "")[severity]
        return f'<td class="{alarm}">{formatted(value, pv.precision)}</td>'

    with _view("1fr 1fr"):
        with box("stack"), panel("All cavities", "grow"):
            screen.on_change(sheet, ui.html("", sanitize=False).set_content)
        with box("stack"):
            panels.figures(
                screen,
                "Vector sum",
                {
                    "Amplitude": "VSUM:AMP",
                    "Phase": "VSUM:PHASE",
                    "Amp. rms": "CTRL:AMP_ERROR",
                    "Phase rms": "CTRL:PHASE_ERROR",
                },
            )
            for label, key, unit in (
                ("Voltage", "voltage_mv", "MV"),
                ("Phase", "probe.phase", "deg"),
                ("Detuning", "detuning_hz", "Hz"),
            ):
                show = charts.chart(label, "cavity", [(label, unit)], are_dots=True)
                screen.on_change(
                    lambda key=key: screen.mirror.status.readings.get(key),  # type: ignore[misc]
                    lambda values, show=show: values and show([numbers, values]),  # type: ignore[misc]
                )


def _settings(_: Room, screen: Screen) -> None:
    sections: dict[str, list[Any]] = {}
    for pv in DECLARED.values():
        section = pv.source.key.partition(".")[0]
        if pv.is_writable and section not in ("fault", "drill"):
            sections.setdefault(section, []).append(pv)
    with box("view"), box("columns"):
        for section, pvs in sections.items():
            with panel(section.upper() if section == "rf" else section.capitalize()):
                for pv in pvs:
                    screen.control(pv.name, pv.name)


def _drill(room: Room, screen: Screen) -> None:
    if not room.plan.drill:
        ui.label("No drill is running. Start one with llrf-emu drill.").classes("text")
        return
    with _view("minmax(380px, 4fr) minmax(400px, 4fr) 380px"):
        with box("stack"):
            panels.drill_text(screen, has_briefing=True)
            with panel("Your answer"):
                screen.control("Answer", "DRILL:ANSWER")
                screen.control("Give up", "DRILL:FINISH", "End the drill")
        with box("stack"):
            panels.figures(
                screen,
                "Readbacks",
                _FIGURES | {"Forward wave": "FWD:AMP", "Wall rise": "THERMAL:RISE"},
            )
            charts.waveform_chart(
                screen,
                "Amplitude",
                "TIME_WF",
                [("Probe", "PROBE:AMP_WF"), ("Forward", "FWD:AMP_WF")],
                "BEAM:GATE_WF",
            )
            charts.waveform_chart(
                screen, "Detuning", "TIME_WF", [("Measured", "MEAS:DETUNING_WF")], "BEAM:GATE_WF"
            )
        with box("stack"):
            with panel("Controls"):
                for label, name in _DRILL_CONTROLS.items():
                    screen.control(label, name)
            panels.interlocks(screen)
            panels.events(screen)


def _instructor(room: Room, screen: Screen) -> None:
    truths = {
        "Voltage": "TRUE:VOLTAGE",
        "Phase": "TRUE:PHASE",
        "Detuning": "TRUE:DETUNING",
        "Q_L": "TRUE:QL",
        "Amp. rms": "TRUE:AMP_ERROR",
        "Phase rms": "TRUE:PHASE_ERROR",
    }
    shapes = {
        "Delay": "FAULT:DELAY",
        "Duration": "FAULT:DURATION",
        "Strength": "FAULT:STRENGTH",
        "Channel": "FAULT:CHANNEL",
        "Random rate": "FAULT:RANDOM_RATE",
        "Random kind": "FAULT:RANDOM_KIND",
    }
    with _view("400px minmax(400px, 1fr) 420px"):
        with box("stack"), panel("Faults", "grow"):
            for name, (pv, _) in (CAVITY_FAULTS | STATION_FAULTS).items():
                screen.control(name.replace("_", " ").capitalize(), f"FAULT:{pv}", "Inject")
            screen.control("All faults", "FAULT:CLEAR", "Clear")
            for label, name in shapes.items():
                screen.control(label, name)
            screen.figure("Under way", "TRUE:FAULTS")
        with box("stack"):
            panels.figures(screen, "The truth", truths)
            charts.waveform_chart(
                screen,
                "Detuning",
                "TIME_WF",
                [("True", "TRUE:DETUNING_WF"), ("Measured", "MEAS:DETUNING_WF")],
            )
            panels.strip_chart(room, screen)
        with box("stack"):
            if room.plan.drill:
                panels.drill_text(screen, has_briefing=False)
            panels.interlocks(screen)
            panels.events(screen)
