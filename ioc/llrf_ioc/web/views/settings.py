"""Every setting that can change while the station runs, each with its help."""

from llrf_ioc import labels
from llrf_ioc.pvs import DECLARED
from llrf_ioc.web.controls import control
from llrf_ioc.web.widgets import Screen, box, panel

_FIRST = ("rf", "controller", "drive", "beam", "timing", "tuner", "piezo", "interlocks")
_ELSEWHERE = ("fault", "drill")


def build(screen: Screen) -> None:
    sections: dict[str, list[str]] = {name: [] for name in _FIRST}
    for pv in DECLARED.values():
        section = pv.source.key.partition(".")[0]
        if pv.is_writable and pv.kind != "waveform" and section not in _ELSEWHERE:
            sections.setdefault(section, []).append(pv.name)
    with box("view scrolls", "main"), box("columns"):
        for section, names in sections.items():
            with panel(labels.section(section)):
                for name in names:
                    control(screen, name)
