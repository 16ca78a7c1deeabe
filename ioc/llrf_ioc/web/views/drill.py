"""The trainee's view of a drill: its briefing and goals, beside the signals and the controls."""

from llrf_ioc import labels
from llrf_ioc.web import panels
from llrf_ioc.web.drill_panel import drill_panel
from llrf_ioc.web.scope import Scope
from llrf_ioc.web.widgets import Screen, box, columns, text

_CONTROLS = (*labels.MAIN_CONTROLS, "CTRL:OUT_GAIN", "CTRL:BEAM_FF", "BEAM:PHASE", "PIEZO:AMP")


def _more_readings(screen: Screen) -> tuple[str, str]:
    station = screen.room.plan.station
    if station["multipacting.bands"]:
        return "VACUUM", "HEAT_LOAD"
    if station["ring.synchrotron_frequency_hz"]:
        return "RING:OSCILLATION", "RING:PHASE"
    return "FWD:AMP", "THERMAL:RISE"


def build(screen: Screen) -> None:
    if not screen.room.plan.drill:
        text("No drill is running. Start one with llrf-emu drill.", "text")
        return
    with columns("4fr 5fr 350px"):
        with box("stack"):
            drill_panel(screen)
        with box("stack"):
            panels.figures(screen, "Readings", (*labels.MAIN_READINGS, *_more_readings(screen)))
            Scope(screen).plot("Field", "Waves", "Detuning")
        with box("stack"):
            panels.controls(screen, _CONTROLS)
            panels.interlocks(screen)
            panels.events(screen)
