"""The trainee's panel: the briefing, the limits, the goals with their gauges, and the debrief."""

import contextlib
from functools import partial
from typing import Any

from nicegui import background_tasks, ui

from llrf_emulator.errors import LlrfError
from llrf_ioc.debrief import debrief_html, verdict
from llrf_ioc.web.training import Ask, asker, entry, minutes
from llrf_ioc.web.widgets import Screen, box, button, panel, text


def drill_panel(screen: Screen) -> None:
    with panel(_drill(screen)["title"], "grow training drill") as whole:
        limits(screen)
        why = text("", "why").props("role=alert")
        ask = asker(screen, why)
        _start(screen, ask)
        _result(screen)
        message = text("", "message").props("role=status")
        screen.on_change(lambda: screen.status.readings["drill.message"], message.set_text)
        _task(screen, ask)
        why.move(whole)
        _briefing(screen)
        text("Goals", "title", "h3")
        goals(screen)
        _give_up(screen, ask)


def limits(screen: Screen) -> None:
    shown = {
        "Time left": lambda _: minutes(screen.status.readings["drill.time_left_s"]),
        "Own trips": lambda drill: f"{drill['own_trips']} of {drill['most_trips']} allowed",
        "Points lost": lambda drill: str(drill["points_lost"]),
    }
    with box("limits"):
        for name, words in shown.items():
            with box(""):
                text(name, "note")
                value = text("", tag="b").props(f'data-limit="{name}"')
            screen.on_change(lambda words=words: words(_drill(screen)), value.set_text)  # type: ignore[misc]


def goals(screen: Screen) -> None:
    listed = box("")

    def draw(all_goals: list[dict[str, Any]]) -> None:
        present = sum(goal["met_s"] is not None for goal in all_goals)
        with listed.clear():
            for place, goal in enumerate(all_goals):
                with box("goal present" if place == present else "goal"):
                    text("✓" if place < present else f"{place + 1}.")
                    text(goal["text"])

    screen.on_change(lambda: _drill(screen)["goals"], draw)


def gauges(screen: Screen) -> None:
    """The present goal's quantities against their limits."""
    grid = box("gauges")
    cells: list[Any] = []

    def texts() -> list[str]:
        return [
            words
            for each in _present(screen).get("gauges", ())
            for words in ("✓" * each["is_met"], each["label"], each["value"], f"({each['limit']})")
        ]

    def show(all_words: list[str]) -> None:
        if len(cells) != len(all_words):
            with grid.clear():
                cells[:] = [
                    text("", tag="b" if n % 4 == 2 else "span") for n in range(len(all_words))
                ]
        for cell, words in zip(cells, all_words, strict=True):
            cell.set_text(words)

    screen.on_change(texts, show)


def _drill(screen: Screen) -> dict[str, Any]:
    return screen.status.drill or {}


def _present(screen: Screen) -> dict[str, Any]:
    return _drill(screen)["present"] or {}


def _shown_while(screen: Screen, element: Any, *states: str) -> Any:
    screen.on_change(
        lambda: screen.status.readings["drill.state"] in states, element.set_visibility
    )
    return element


def _start(screen: Screen, ask: Ask) -> None:
    with _shown_while(screen, box("stack"), "waiting"):
        start = button("Start", partial(ask, "begin")).classes("go large")
        wait = text("Read the briefing. The instructor starts the drill.", "message")

    def show(is_instructors: bool) -> None:
        start.set_visibility(not is_instructors)
        wait.set_visibility(is_instructors)

    screen.on_change(lambda: _drill(screen)["started_by"] == "instructor", show)


def _briefing(screen: Screen) -> None:
    drill = _drill(screen)
    rules = [
        *drill["rules"],
        f"A pass needs a score of {drill['pass_score']}." * bool(drill["pass_score"]),
    ]
    with ui.element("details").props("open"):
        text("Briefing", tag="summary")
        text(drill["briefing"], "briefing", "div")
        text(" ".join(rules).strip(), "note", "div")


def _task(screen: Screen, ask: Ask) -> None:
    with _shown_while(screen, box("task"), "running"):
        heading = text("", tag="b")
        gauges(screen)
        actions = box("stack")

    def question() -> tuple[int, dict[str, Any]]:
        present = {key: value for key, value in _present(screen).items() if key != "gauges"}
        return screen.status.readings["drill.goals_met"], present

    def draw(state: tuple[int, dict[str, Any]]) -> None:
        met, present = state
        with actions.clear():
            if present:
                heading.set_text(f"Goal {met + 1}: {_drill(screen)['goals'][met]['text']}")
                _actions(present, ask)

    screen.on_change(question, draw)


def _actions(present: dict[str, Any], ask: Ask) -> None:
    if present["asks"]:
        with box("row wraps"):
            for choice in present["choices"]:
                words = choice.replace("_", " ").capitalize()
                button(words, partial(ask, "answer", text=choice)).classes("go")
            if not present["choices"]:
                hint = f"Your answer{', in ' * bool(present['unit'])}{present['unit']}"
                entry("Your answer", "Answer", lambda typed: ask("answer", text=typed), hint)
        left, points = present["attempts_left"], present["wrong_answer_points"]
        text(f"Attempts left: {left}. A wrong answer costs {points} points.", "note")
    else:
        note = f"It must hold for {present['hold_s']:g} s."
        if points := present["wrong_setting_points"]:
            note += f" Work the setting out first: each wrong one costs {points} points."
        text(note, "note")
    for hint in present["hints"]:
        text(f"Hint: {hint}")
    if present["hint_points"] is not None:
        with box("row"):
            button(f"Hint (costs {present['hint_points']} points)", partial(ask, "hint"))


def _give_up(screen: Screen, ask: Ask) -> None:
    with _shown_while(screen, ui.element("details"), "running"):
        text("Give up", tag="summary")
        button("End the drill now", partial(ask, "finish"))


def _result(screen: Screen) -> None:
    cover = box("debrief-cover training").props('role=dialog aria-label="Debrief"')
    with cover:
        with box("row"):
            text(f"Debrief: {_drill(screen)['title']}", "fill", "b")
            ask = asker(screen, text("", "why").props("role=alert"))
            button("Try again", partial(ask, "retry")).classes("go")
            button("Close", lambda: cover.set_visibility(False))
        body = ui.html("", sanitize=False).classes("body").props("tabindex=0")
    with _shown_while(screen, box("row"), "passed", "failed"):
        outcome = text("", "fill", "b").props("data-outcome")
        button("Debrief", lambda: cover.set_visibility(True)).classes("go")

    async def fetch() -> None:
        with contextlib.suppress(LlrfError):
            body.set_content(debrief_html((await screen.mirror.ask("result"))[0]))

    def show(debrief: dict[str, Any] | None) -> None:
        body.set_content("")
        cover.set_visibility(bool(debrief))
        if debrief:
            outcome.set_text(verdict(debrief))
            background_tasks.create(fetch())

    screen.on_change(lambda: _drill(screen)["debrief"], show)
