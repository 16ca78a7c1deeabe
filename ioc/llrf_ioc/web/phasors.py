"""The phasor diagram, from the measured signals."""

import math

import numpy as np
from nicegui import ui

from llrf_emulator.wire.status import Status
from llrf_ioc.labels import COLOURS
from llrf_ioc.web.widgets import Screen, panel

_COLOURS = {
    "field": COLOURS["probe"],
    "drive": COLOURS["forward"],
    "decay": COLOURS["reverse"],
    "beam": COLOURS["truth"],
}


def phasor_diagram(screen: Screen) -> None:
    with panel("Phasors: the field, and the three terms that hold it steady", "grow"):
        drawing = ui.html("", sanitize=False).classes("drawing")
    screen.on_change(lambda: _svg(screen.status, screen.cavity), drawing.set_content)


def _svg(status: Status, cavity: int) -> str:
    """What the signals leave unexplained in a steady state is the beam."""

    def number(key: str) -> float:
        return float(np.nan_to_num(status.number_of(key, cavity)))

    probe, forward = (
        complex(number(f"{name}.i"), number(f"{name}.q")) for name in ("probe", "forward")
    )
    gamma_hz = number("controller.model_gamma_hz") or 1
    size = max(number("controller.amplitude_sqrt_j"), abs(probe), 1e-9)
    coupling = math.sqrt(number("controller.model_gamma_ext_hz") / math.pi)
    drive = coupling * forward / (gamma_hz * size)
    decay = complex(-1, number("detuning_hz") / gamma_hz) * probe / size
    terms = {"drive": drive, "decay": decay, "beam": -drive - decay}
    scale = 78 / max(1.0, *map(abs, terms.values()))
    arrows = [_arrow(-105, 78 * probe / size, "field")]
    arrows += [_arrow(105, scale * term, name) for name, term in terms.items()]
    frames = [
        f'<circle cx="{x}" r="{radius:.1f}"/><path d="M{x - 92} 0h184M{x} -88v176"/>'
        for x, radius in ((-105, 78), (105, scale))
    ]
    body = f'<g fill="none" stroke="#c8cacd">{"".join(frames)}</g>{"".join(arrows)}'
    return f'<svg viewBox="-215 -92 430 184" font-size="11">{body}</svg>'


def _arrow(origin: float, tip: complex, name: str) -> str:
    if abs(tip) < 3:
        return ""
    return (
        f'<g transform="translate({origin} 0)">'
        f'<path fill="{_COLOURS[name]}" transform="rotate({-np.angle(tip, deg=True):.1f})" '
        f'd="M0 -1H{abs(tip) - 7:.1f}v-3l7 4l-7 4v-3H0z"/>'
        f'<text x="{tip.real:.1f}" y="{-tip.imag + (15 if name == "beam" else -7):.1f}" '
        f'text-anchor="middle">{name}</text></g>'
    )
