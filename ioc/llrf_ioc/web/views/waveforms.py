"""The waveforms at full size, with the scope's tools and the controls beside them."""

from llrf_ioc import labels
from llrf_ioc.web import panels
from llrf_ioc.web.scope import Scope
from llrf_ioc.web.widgets import Screen, box, columns, panel


def build(screen: Screen) -> None:
    with columns("1fr 350px"):
        with box("stack"):
            scope = Scope(screen)
            scope.toolbar()
            with box("plots"):
                scope.plot("Field", "Waves", "Phase", "Detuning")
        with box("stack"):
            panels.controls(screen)
            with panel("Readings", "grow"):
                for name in labels.MAIN_READINGS:
                    screen.figure(name)
