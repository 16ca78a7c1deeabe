"""The instructor's panels: the hold on time, the faults that wait, and the trainee's progress."""

from functools import partial
from typing import Any

from llrf_ioc.debrief import verdict
from llrf_ioc.web import drill_panel
from llrf_ioc.web.training import Ask, asker, entry, fault_label, minutes
from llrf_ioc.web.widgets import Screen, box, button, panel, press, text

BACK_S = 30
_REPLAY_SPEEDS = (1, 4, 16)


def instructor_panel(screen: Screen) -> None:
    with panel("Session", "grow training"):
        controls = box("row")
        why = text("", "why").props("role=alert")
        ask = asker(screen, why)
        with controls:
            _time(screen, ask)
        screen.on_change(lambda: _view(screen)["obstacle"], text("", "note").set_text)
        _snapshots(screen, ask)
        _pending_faults(screen)
        if screen.status.drill:
            _drill(screen, ask)


def _view(screen: Screen) -> dict[str, Any]:
    return screen.status.instructor or {}


def _time(screen: Screen, ask: Ask) -> None:
    def is_frozen() -> bool:
        return bool(screen.status.readings["is_frozen"])

    start = button("Start the drill", partial(ask, "begin")).classes("go")
    screen.on_change(
        lambda: screen.status.readings["drill.state"] == "waiting", start.set_visibility
    )
    freeze = button("Freeze", partial(ask, "freeze", is_frozen=True))
    resume = button("Resume", partial(ask, "freeze", is_frozen=False)).classes("go")
    screen.on_change(lambda: not is_frozen(), freeze.set_visibility)
    screen.on_change(is_frozen, resume.set_visibility)
    button(f"Back {BACK_S} s", partial(ask, "rewind", seconds=BACK_S))


def _snapshots(screen: Screen, ask: Ask) -> None:
    text("Snapshots", "title", "h3")
    with box("row"):
        entry("Snapshot name", "Save", lambda name: ask("snapshot", name=name))
    listed = box("stack")

    def draw(snapshots: list[dict[str, Any]]) -> None:
        with listed.clear():
            for snapshot in snapshots:
                with box("row"):
                    text(snapshot["name"], "fill")
                    text(minutes(snapshot["time_s"]), "note")
                    button("Start from here", partial(ask, "restore", name=snapshot["name"]))

    screen.on_change(lambda: _view(screen)["snapshots"], draw)


def _pending_faults(screen: Screen) -> None:
    text("Pending faults", "title", "h3")
    listed = text("", "briefing").props("data-list=pending")

    def line(fault: dict[str, Any]) -> str:
        left_s = fault["time_s"] - screen.status.readings["time_s"]
        when = f"in {left_s:.0f} s" if left_s >= 0 else "as soon as there is a field"
        if fault["after_goal"]:
            when = f"{fault['time_s']:g} s after goal {fault['after_goal']}"
        return f"{fault_label(fault['key'], screen.room.table.cavities)}: {when}"

    screen.on_change(
        lambda: "\n".join(map(line, _view(screen)["pending_faults"])) or "None", listed.set_text
    )


def _drill(screen: Screen, ask: Ask) -> None:
    def drill() -> dict[str, Any]:
        return screen.status.drill or {}

    text("Replay the trainee's run", "title", "h3")
    with box("row"):
        speeds = {n: button(f"× {n}", partial(ask, "replay", speed=n)) for n in _REPLAY_SPEEDS}
        stop = button("Stop the replay", partial(ask, "replay", speed=0))
        end = text("", "note")

    def show_replay(replay: dict[str, Any] | None) -> None:
        stop.set_visibility(bool(replay))
        end.set_text(f"ends at {minutes(replay['end_s'])}" if replay else "")
        for speed, made in speeds.items():
            press(made, bool(replay and replay["speed"] == speed))

    screen.on_change(lambda: _view(screen)["replay"], show_replay)
    text(drill()["title"], "title", "h3")
    outcome = text("", tag="b").props("data-outcome")
    screen.on_change(
        lambda: (drill()["debrief"] and verdict(drill()["debrief"])) or "", outcome.set_text
    )
    drill_panel.limits(screen)
    drill_panel.goals(screen)
    drill_panel.gauges(screen)
    text("Hidden from the trainee", "title", "h3")
    screen.on_change(
        lambda: "\n".join(drill()["secrets"]) or "Nothing", text("", "briefing").set_text
    )
    with box("row"):
        button("Set the drill up again", partial(ask, "retry"))
