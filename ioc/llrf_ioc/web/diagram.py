"""The diagram of the station. diagram.svg is the drawing, and this fills in its live values."""

import html
import math
from collections.abc import Iterator
from pathlib import Path
from string import Template

import numpy as np
from nicegui import ui

from llrf_ioc.pvs import INVALID
from llrf_ioc.web.widgets import ALARM_CLASSES, Screen, box, formatted

_DRAWING = Template(Path(__file__).with_suffix(".svg").read_text("utf-8"))
# The decimals of each PV in the drawing, which has an underscore for each colon of its name.
_DECIMALS = {
    "CTRL:AMP": 3,
    "CTRL:PHASE": 2,
    "FWD:POWER": 2,
    "FWD:PHASE": 1,
    "REV:POWER": 2,
    "VOLTAGE": 3,
    "PROBE:PHASE": 2,
    "MEAS:DETUNING": 1,
    "TUNER:POSITION": 0,
    "DECAY:QL": 0,
    "CTRL:AMP_ERROR": 3,
    "CTRL:PHASE_ERROR": 3,
    "BEAM:CURRENT": 2,
}
_LEAST_FIELD = 0.01  # of full scale, for the cavity to be drawn as filled


def station_diagram(screen: Screen) -> None:
    def drawn() -> str:
        values = dict(_numbers(screen)) | _controller(screen) | _chain(screen) | _permits(screen)
        return _DRAWING.substitute({name: html.escape(text) for name, text in values.items()})

    with box("panel station"):
        screen.on_change(drawn, ui.html("", sanitize=False).classes("drawing").set_content)


def _numbers(screen: Screen) -> Iterator[tuple[str, str]]:
    for name, decimals in _DECIMALS.items():
        pv, slot = screen.pv(name), name.replace(":", "_")
        value, severity = pv.read(screen.status)
        unit = "°" if pv.source.unit == "deg" else f" {pv.source.unit}".rstrip()
        yield slot, "—" if screen.shown(pv)[0] == "—" else formatted(value, decimals) + unit
        yield f"{slot}_alarm", ALARM_CLASSES[severity % INVALID]


def _controller(screen: Screen) -> dict[str, str]:
    settings, is_regulated = screen.status.settings, screen.status.readings.get("is_regulated")
    source = settings.get("controller.source", "—")
    loop = settings.get("controller.mode", "—") if settings.get("controller.feedback") else "Open"
    return {
        "source": source,
        "loop": loop if source == "Internal" else "—",
        "lock": "Regulated" if is_regulated else "Not regulated",
        "lock_state": "on" if is_regulated else "",
    }


def _chain(screen: Screen) -> dict[str, str]:
    status, cavities = screen.status, screen.room.table.cavities
    output_kw = np.array(status.readings.get("forward.power_kw"), float).sum()
    saturation_kw = status.number_of("amplifier.saturation_kw")
    full_scale = status.number_of("measurement.probe_full_scale_sqrt_j")
    is_filled = status.number_of("probe.amp", screen.cavity) > _LEAST_FIELD * full_scale
    is_known = not math.isnan(output_kw)
    return {
        "output": f"{output_kw:.2f} kW" if is_known else "—",
        "headroom": f"{100 * output_kw / saturation_kw:.0f} % of saturation"
        if is_known and saturation_kw > 0
        else "",
        "cavity": f"Cavity {screen.cavity + 1} of {cavities}" if cavities > 1 else "Cavity",
        "probe": "Vector sum" if cavities > 1 else "Probe",
        "field_flow": "flowing" * is_filled,
    }


def _permits(screen: Screen) -> dict[str, str]:
    readings, values = screen.status.readings, {}
    for name in ("rf", "beam"):
        state, severity = screen.shown(screen.pv(f"{name.upper()}:STATE"))
        values[name], values[f"{name}_flow"] = state, "flowing" * (state == "On")
        values[f"{name}_state"] = "on" if state == "On" else ALARM_CLASSES[severity]
    if readings.get("is_tripped"):
        text, alarm = readings.get("first_fault") or "Tripped", "major"
    else:
        text, alarm = ("Bypassed", "minor") if readings.get("is_bypassed") else ("Ready", "")
    holder = readings.get("beam.permit_holder") or ""
    return values | {
        "interlocks": text,
        "trip_alarm": alarm,
        "blade_y": "112" if values["rf"] == "On" else "96",
        "permit": holder and f"Held by {holder[:18]}{'…' * (len(holder) > 18)}",
    }
