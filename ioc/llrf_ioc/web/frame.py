"""What surrounds every view: the links, the station's state, and the line of help."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from nicegui import ui

from llrf_emulator.wire.plan import Clock
from llrf_ioc import debrief
from llrf_ioc.web.alarms import BYPASSES
from llrf_ioc.web.controls import menu
from llrf_ioc.web.room import Room
from llrf_ioc.web.training import session_banner
from llrf_ioc.web.widgets import ALARM_CLASSES, BETWEEN_UPDATES_S, Screen, box, every, text

MOST_BROWSERS = 30
_HINT = "Point at a control or a plot, or reach it with Tab, to see its help here."
# In the browser, since a server that is stopped or cut off cannot say so itself.
_WATCHDOG = """<script>
let lastBeat, lastBeatMs = Date.now();
setInterval(() => {
    const beat = document.querySelector("[data-beat]")?.dataset.beat;
    if (beat !== lastBeat) [lastBeat, lastBeatMs] = [beat, Date.now()];
    document.body.classList.toggle("stale", Date.now() - lastBeatMs > 2000);
}, 250);
</script>"""


@dataclass(frozen=True)
class View:
    path: str  # the guard asks for the instructor's token if it has "instructor" in it
    title: str
    build: Callable[[Screen], None]
    is_linked: bool = True


def add_style() -> None:
    """The style sheets, and the script that greys a page out when its server falls silent."""
    sheets = (Path(__file__).with_name(name) for name in ("style.css", "training.css"))
    ui.add_css("".join(sheet.read_text("utf-8") for sheet in sheets) + debrief.STYLE, shared=True)
    ui.add_head_html(_WATCHDOG, shared=True)


def add_views(room: Room, views: Sequence[View]) -> None:
    add_style()
    for view in views:
        _add_view(room, view, views)


def _add_view(room: Room, view: View, views: Sequence[View]) -> None:
    @ui.page(view.path, title=f"{view.title} · llrf-emulator")
    def page(cavity: int = 1) -> None:
        browsers = ui.context.client.instances.values()
        if sum(browser.has_socket_connection for browser in browsers) >= MOST_BROWSERS:
            text(f"The limit of {MOST_BROWSERS} browsers has been reached. Close one, and reload.")
            return
        index = min(max(cavity, 1), room.table.cavities) - 1
        screen = Screen(room, index, is_instructors="instructor" in view.path)
        _links(screen, view, views)
        _state(screen)
        text("STALE: the service does not answer. These are not live values.").props("id=stale")
        view.build(screen)
        beat = text(_HINT, "hint", "footer")
        screen.on_change(
            lambda: screen.status.serial, lambda serial: beat.props.update({"data-beat": serial})
        )
        screen.update()
        every(BETWEEN_UPDATES_S, screen.update)


def _links(screen: Screen, here: View, views: Sequence[View]) -> None:
    room, cavity = screen.room, screen.cavity + 1
    with box("bar", "nav"):
        text(f"Emulator: {room.plan.station['name']}", "station-name")
        for view in views:
            if view.is_linked:
                link = ui.link(view.title, f"{view.path}?cavity={cavity}")
                link.props["aria-current"] = "page" if view is here else "false"
        if room.table.cavities > 1:
            menu(
                "Cavity",
                [f"Cavity {n + 1}" for n in range(room.table.cavities)],
                f"Cavity {cavity}",
                lambda choice: ui.navigate.to(f"{here.path}?cavity={choice.split()[1]}"),
            )


def _state(screen: Screen) -> None:
    def notice(name: str, classes: str, words: Callable[[], str]) -> None:
        made = text("", f"notice {classes}").props(f'data-notice="{name}"')
        screen.on_change(words, made.set_text)

    def permit() -> str:
        holder = screen.status.readings.get("beam.permit_holder")
        return f"Beam permit held by {holder}" if holder else ""

    def bypasses() -> str:
        names = [label for pv, label in BYPASSES.items() if screen.pv(pv).read(screen.status)[0]]
        return f"Bypassed: {', '.join(names)}" if names else ""

    def pace() -> str:
        return "Too slow for real time" if screen.status.readings["is_too_slow"] else ""

    with box("state-bar", "header"):
        for name in ("RF:STATE", "BEAM:STATE", "ILK:FIRST"):
            screen.figure(name)
        _alarm_count(screen)
        session_banner(screen)
        notice("permit", "minor", permit)
        notice("bypasses", "minor", bypasses)
        notice("pace", "major", pace)
        box("spacer")
        screen.figure("SIM:TIME")
        if screen.room.plan.clock == Clock.REALTIME:
            screen.figure("RT:RATIO")


def _alarm_count(screen: Screen) -> None:
    link = ui.link("", f"/alarms?cavity={screen.cavity + 1}").props('data-notice="alarms"')

    def show(severities: list[int]) -> None:
        count = len(severities)
        link.set_text(f"{count or 'No'} new alarm{'s' * (count != 1)}")
        link.classes(replace=f"value {ALARM_CLASSES[max(severities, default=0)]}")

    screen.on_change(
        lambda: [each.severity for each in screen.room.alarms.listed if not each.is_acknowledged],
        show,
    )
