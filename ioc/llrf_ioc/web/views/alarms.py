"""The alarm list and the event log, with the interlocks and their limits."""

from llrf_ioc.web import panels
from llrf_ioc.web.controls import control
from llrf_ioc.web.widgets import Screen, box, columns, panel


def build(screen: Screen) -> None:
    with columns("1fr 350px"):
        with box("stack"):
            panels.alarm_list(screen)
            panels.events(screen)
        with box("stack"):
            panels.interlocks(screen)
            with panel("Trip limits", "grow"):
                for name in ("FIELD:LIMIT", "FWD:LIMIT", "REV:LIMIT", "POWER_TIME", "TRIP"):
                    control(screen, f"ILK:{name}")
