"""Plots. Traces differ by shade and dash, since colour is for alarms."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from nicegui import ui

from llrf_emulator.wire.status import Status
from llrf_ioc.web.widgets import Screen, panel

_MOST_POINTS = 334
_STYLES: tuple[dict[str, Any], ...] = (
    {"stroke": "#111", "width": 2},
    {"stroke": "#555", "width": 1},
    {"stroke": "#8b9098", "width": 2, "dash": [5, 4]},
)
_GATE = {
    "label": "Beam",
    "scale": "gate",
    "stroke": "#b9bcc1",
    "width": 1,
    "fill": "rgba(0,0,0,0.07)",
}
_SIGNALS = (("Probe", "PROBE"), ("Forward", "FWD"), ("Reverse", "REV"))
_TICKS = "(plot, ticks) => ticks.map(tick => +tick.toPrecision(7))"


def chart(
    title: str,
    x_label: str,
    traces: Sequence[tuple[str, str]],
    has_gate: bool = False,
    are_dots: bool = False,
) -> Callable[[Sequence[Any]], None]:
    """Each trace is a name and a unit. A second unit gets an axis on the right."""
    units = list(dict.fromkeys(unit for _, unit in traces))
    series = [
        {"label": f"{name}, {unit}", "scale": unit, "points": {"show": are_dots}} | style
        for (name, unit), style in zip(traces, _STYLES, strict=False)
    ]
    shared = {
        "font": "11px system-ui",
        "labelFont": "12px system-ui",
        "labelSize": 14,
        ":values": _TICKS,
    }
    axes = [shared | {"label": x_label, "size": 27}] + [
        shared
        | {
            "scale": unit,
            "label": unit,
            "size": 52,
            "space": 22,
            "side": 3 - 2 * n,
            "grid": {"show": not n},
        }
        for n, unit in enumerate(units)
    ]
    # Waves start from zero, so that their two axes never make noise look like a signal.
    scales: dict[str, Any] = {
        unit: {":range": "(plot, low, high) => [0, Math.max(1.1 * high, 1)]"}
        for unit in units
        if len(units) > 1
    }
    options = {
        "scales": scales | {"x": {"time": False}, "gate": {"range": [0, 1]}},
        "series": [{}, *series, *[_GATE | {"points": {"show": False}}] * has_gate],
        "axes": axes,
        "padding": [8, 0 if len(units) > 1 else 66, 0, 0],
    }
    with panel(title, "chart"):
        plot = ui.uplot(options, [[] for _ in options["series"]], keep_zoom=x_label == "ms")
        plot.props["data-chart"] = title

    def show(columns: Sequence[Any]) -> None:
        length = len(columns[0])
        stride = math.ceil(length / _MOST_POINTS) or 1
        rows = [np.resize(np.asarray(column, float), length) for column in columns]
        plot.data = [
            [None if math.isnan(x) else x for x in row[::stride].round(6).tolist()] for row in rows
        ]

    return show


def waveform_chart(
    screen: Screen, title: str, axis: str, traces: Sequence[tuple[str, str]], gate: str = ""
) -> None:
    """Each trace is a name and a PV."""
    pvs = [screen.pv(name) for name in (axis, *(name for _, name in traces), *[gate] * bool(gate))]
    named = [(label, pv.source.unit) for (label, _), pv in zip(traces, pvs[1:], strict=False)]
    show = chart(title, "ms", named, bool(gate))

    def draw(_: Any) -> None:
        time_s, *rest = (pv.read(screen.mirror.status)[0] for pv in pvs)
        for index, pv in enumerate(pvs[1:]):
            if pv.name.endswith("PHASE_WF") and len(rest[index]) > 1:
                # The phase of next to nothing is noise, which would hide the other traces.
                amplitude = np.abs(screen.mirror.status.waveforms[pv.key][pv.cavity])
                rest[index] = np.where(
                    amplitude > 0.02 * max(amplitude.max(), 0.1), rest[index], np.nan
                )
        if not np.isnan(time_s).any():
            show([1e3 * time_s, *rest])

    is_frozen = axis.startswith("PM:")
    screen.on_change(
        lambda: (
            screen.mirror.status.readings["post_mortem.count"]
            if is_frozen
            else screen.mirror.status.record_number
        ),
        draw,
    )


def signal_charts(screen: Screen, group: str = "") -> None:
    for title, part in (("Amplitude", "AMP"), ("Phase", "PHASE")):
        traces = [(label, f"{group}{name}:{part}_WF") for label, name in _SIGNALS]
        waveform_chart(screen, title, f"{group}TIME_WF", traces, "" if group else "BEAM:GATE_WF")


def phasor_diagram(screen: Screen) -> None:
    with panel("Phasors: the field, and the terms of dA/dt in units of γA", "chart"):
        drawing = ui.html("", sanitize=False).classes("phasors")
    screen.on_change(lambda: _phasor_svg(screen.mirror.status, screen.cavity), drawing.set_content)


def _phasor_svg(status: Status, cavity: int) -> str:
    """From the measured signals. What they leave unexplained in a steady state is the beam."""

    def number(key: str) -> float:
        return float(np.nan_to_num(status.number_of(key, cavity)))

    probe, forward = (
        complex(number(f"{name}.i"), number(f"{name}.q")) for name in ("probe", "forward")
    )
    gamma_hz, size = (
        number("controller.model_gamma_hz") or 1,
        max(number("controller.amplitude_sqrt_j"), abs(probe), 1e-9),
    )
    drive = (
        math.sqrt(number("controller.model_gamma_ext_hz") / math.pi) * forward / (gamma_hz * size)
    )
    decay = complex(-1, number("detuning_hz") / gamma_hz) * probe / size
    terms = [("drive", drive), ("decay", decay), ("beam", -drive - decay)]
    scale = 78 / max(1.0, *(abs(term) for _, term in terms))
    arrows = [_arrow(-105, 78 * probe / size, "A", 0)]
    arrows += [_arrow(105, scale * term, name, n) for n, (name, term) in enumerate(terms)]
    frames = [
        f'<circle cx="{x}" r="{radius:.1f}"/><path d="M{x - 92} 0h184M{x} -88v176"/>'
        for x, radius in ((-105, 78), (105, scale))
    ]
    body = f'<g fill="none" stroke="#c8cacd">{"".join(frames)}</g>{"".join(arrows)}'
    return f'<svg viewBox="-215 -92 430 184" font-size="11">{body}</svg>'


def _arrow(origin: float, tip: complex, name: str, place: int) -> str:
    length, shade = abs(tip), ("#111", "#555", "#8b9098")[place]
    if length < 3:
        return ""
    return (
        f'<g transform="translate({origin} 0)" fill="{shade}">'
        f'<path transform="rotate({-np.angle(tip, deg=True):.1f})" d="M0 -1H{length - 7:.1f}v-3l7 '
        '4l-7 4v-3H0z"/>'
        f'<text x="{tip.real:.1f}" y="{-tip.imag + (15 if place == 2 else -7):.1f}" '
        f'text-anchor="middle">{name}</text></g>'
    )
