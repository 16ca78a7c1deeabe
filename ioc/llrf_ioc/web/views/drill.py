"""The trainee's view of a drill: its briefing and goals, beside the signals and the controls."""

from llrf_ioc import labels
from llrf_ioc.web import panels
from llrf_ioc.web.controls import control
from llrf_ioc.web.scope import Scope
from llrf_ioc.web.widgets import Screen, box, columns, panel, text

_CONTROLS = (*labels.MAIN_CONTROLS, "CTRL:OUT_GAIN", "CTRL:BEAM_FF", "BEAM:PHASE", "PIEZO:AMP")


def build(screen: Screen) -> None:
    if not screen.room.plan.drill:
        text("No drill is running. Start one with llrf-emu drill.", "text")
        return
    with columns("4fr 5fr 350px"):
        with box("stack"):
            drill_text(screen, has_briefing=True)
            with panel("Your answer"):
                control(screen, "DRILL:ANSWER")
                control(screen, "DRILL:FINISH")
        with box("stack"):
            panels.figures(screen, "Readings", (*labels.MAIN_READINGS, "FWD:AMP", "THERMAL:RISE"))
            Scope(screen).plot("Field", "Waves", "Detuning")
        with box("stack"):
            panels.controls(screen, _CONTROLS)
            panels.interlocks(screen)
            panels.events(screen)


def drill_text(screen: Screen, has_briefing: bool) -> None:
    with panel((screen.status.drill or {})["title"], "grow"):
        label = text("", "text")

    def words() -> str:
        drill = screen.status.drill or {}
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

    screen.on_change(words, label.set_text)
