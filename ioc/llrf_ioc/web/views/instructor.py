"""The instructor's view: faults, and the true values that a real station could not measure."""

from llrf_emulator.config.declaration.protection import CAVITY_FAULTS, STATION_FAULTS
from llrf_ioc.web import panels
from llrf_ioc.web.controls import control
from llrf_ioc.web.instructor_panel import instructor_panel
from llrf_ioc.web.scope import Scope
from llrf_ioc.web.widgets import Screen, box, columns, panel

_FAULT_CONTROLS = (
    *(pv for pv, _ in (CAVITY_FAULTS | STATION_FAULTS).values()),
    *("CLEAR", "DELAY", "DURATION", "STRENGTH", "CHANNEL", "RANDOM_RATE", "RANDOM_KIND"),
)
_TRUTHS = ("VOLTAGE", "PHASE", "DETUNING", "QL", "AMP_ERROR", "PHASE_ERROR")


def build(screen: Screen) -> None:
    with columns("350px 1fr 350px"):
        with box("stack"):
            with panel("Faults"):
                for name in _FAULT_CONTROLS:
                    control(screen, f"FAULT:{name}")
                screen.figure("TRUE:FAULTS")
            panels.events(screen)
        with box("stack"):
            panels.figures(screen, "True values", [f"TRUE:{name}" for name in _TRUTHS])
            Scope(screen).plot("Field", "Detuning")
            panels.strip_chart(screen, "VOLTAGE")
        with box("stack"):
            instructor_panel(screen)
            panels.interlocks(screen)
