"""Turns a record into the quantities that the plots and the exported files show."""

import io
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.config.declaration.chain import full_scale_key
from llrf_emulator.wire.status import Status
from llrf_ioc.labels import COLOURS
from llrf_ioc.web.records import Record

_LEAST_FOR_A_PHASE = 0.002  # of full scale. The phase of less is noise, which hides other traces.


@dataclass(frozen=True)
class Trace:
    plot: str
    unit: str
    label: str
    colour: str
    values: NDArray


@dataclass
class Presentation:
    """How one browser has chosen to see the signals."""

    cavity: int
    is_vector_sum: bool = False
    has_truth: bool = False
    has_root_units: bool = False
    is_unwrapped: bool = False

    def traces(self, record: Record, status: Status) -> Iterator[Trace]:
        signals, is_root = record.signals, self.has_root_units
        field = ("vector_sum", "Vector sum") if self.is_vector_sum else ("probe", "Probe")
        for name, label in (field, ("forward", "Forward"), ("reverse", "Reverse")):
            if name not in signals or (self.is_vector_sum and name != "vector_sum"):
                continue
            channel = name.replace("vector_sum", "probe")
            amplitude, colour = np.abs(signals[name]), COLOURS[channel]
            if channel == "probe":
                scale = 1 if is_root else self._mv_per_sqrt_j(status)
                yield Trace("Field", "√J" if is_root else "MV", label, colour, scale * amplitude)
            elif is_root:
                yield Trace("Waves", "√W", label, colour, amplitude)
            else:
                yield Trace("Waves", "kW", label, colour, 1e-3 * amplitude**2)
            least = _LEAST_FOR_A_PHASE * status.number_of(full_scale_key(channel))
            yield Trace("Phase", "deg", label, colour, self._phase_deg(signals[name], least))
        if "detuning" in signals:
            yield Trace("Detuning", "Hz", "Measured", COLOURS["probe"], signals["detuning"])
        if self.has_truth and "true.detuning" in signals:
            yield Trace("Detuning", "Hz", "True", COLOURS["truth"], signals["true.detuning"])

    def csv(self, record: Record, status: Status) -> bytes:
        columns = {"time (s)": record.time_s}
        for each in self.traces(record, status):
            quantity = axis_name(each.plot, each.unit)
            unit = each.unit.replace("√J", "sqrt(J)").replace("√W", "sqrt(W)")
            columns[f"{each.label} {quantity}".lower() + f" ({unit})"] = each.values
        if "beam_gate" in record.signals:
            columns["beam gate"] = record.signals["beam_gate"]
        table, formats = (
            np.column_stack(list(columns.values())),
            ["%.12g"] + ["%.7g"] * len(columns),
        )
        file = io.BytesIO()
        np.savetxt(file, table, formats[:-1], ",", header=",".join(columns), comments="")
        return file.getvalue().replace(b",nan", b",")

    def _mv_per_sqrt_j(self, status: Status) -> float:
        alpha = status.settings.get("cavity.alpha_mv_per_sqrt_j", np.nan)
        if not isinstance(alpha, list):
            return float(alpha)
        return float(np.mean(alpha) if self.is_vector_sum else alpha[self.cavity])

    def _phase_deg(self, signal: NDArray, least: float) -> NDArray:
        phase_deg = np.angle(signal, deg=True).astype(float)
        is_weak = np.abs(signal) < least
        if self.is_unwrapped:
            phase_deg[~is_weak] = np.unwrap(phase_deg[~is_weak], period=360)
        return np.where(is_weak, np.nan, phase_deg)


def axis_name(plot: str, unit: str) -> str:
    return {"MV": "Voltage", "kW": "Power", "√W": "Wave"}.get(unit, plot)
