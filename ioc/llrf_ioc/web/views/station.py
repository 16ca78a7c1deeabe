"""The first view: the diagram of the station, its main waveforms and its controls."""

from llrf_ioc.web import panels
from llrf_ioc.web.diagram import station_diagram
from llrf_ioc.web.scope import Scope
from llrf_ioc.web.widgets import Screen, box, columns


def build(screen: Screen) -> None:
    with columns("1fr 350px"):
        with box("stack"):
            station_diagram(screen)
            with box("plots"):
                Scope(screen).plot("Field", "Waves", "Phase", "Detuning")
        with box("stack"):
            panels.controls(screen)
            panels.interlocks(screen)
            panels.events(screen)
