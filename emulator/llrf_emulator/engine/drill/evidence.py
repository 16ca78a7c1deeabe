"""What the displays showed during a drill, kept for the debrief's plots."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.engine.acquisition import Acquisition

Plot = dict[str, Any]
Waveforms = dict[str, NDArray]

_MOST_ROWS, _MOST_KEPT = 600, 12
# For each plot of the whole run: its reading, title and unit.
_TRENDS = {
    "voltage": ("voltage_mv", "Voltage", "MV"),
    "forward_power": ("forward.power_kw", "Forward power", "kW"),
    "detuning": ("detuning_hz", "Detuning", "Hz"),
    "vacuum": ("vacuum_mbar", "Coupler pressure", "mbar"),
    "oscillation": ("ring.oscillation_deg", "Synchrotron oscillation", "deg"),
}
_LATEST_TRIP_S = 3.0  # after a fault, for its post-mortem to be shown with it


class Evidence:
    """Its values are replaced and never changed, so a shallow copy is a snapshot."""

    def __init__(self) -> None:
        self.faults: tuple[tuple[str, float], ...] = ()  # keys and times
        self.own_trips: tuple[tuple[str, float], ...] = ()  # causes and times
        self._rows: tuple[tuple[float, ...], ...] = ()
        self._looks, self._looks_per_row = 0, 1
        self._first: Waveforms = {}
        self._last: Waveforms = {}
        self._decay: Waveforms = {}
        self._decay_reading: Any = None
        self._post_mortems: dict[int, Waveforms] = {}  # by the trip's sample

    def note_fault(self, key: str, time_s: float) -> None:
        self.faults = (*self.faults, (key, time_s))[:_MOST_KEPT]

    def note_own_trip(self, cause: str, time_s: float) -> None:
        self.own_trips = (*self.own_trips, (cause, time_s))[:_MOST_KEPT]

    def look(self, now_s: float, readings: dict[str, Any], acquisition: Acquisition) -> None:
        waveforms = acquisition.waveforms
        if self._looks % self._looks_per_row == 0:
            values = (np.ravel(readings.get(key, math.nan))[0] for key, _, _ in _TRENDS.values())
            self._rows += ((now_s, *values),)
            if len(self._rows) > _MOST_ROWS:
                self._rows, self._looks_per_row = self._rows[::2], 2 * self._looks_per_row
        self._looks += 1
        if "probe.waveform" in waveforms:
            self._first = self._first or waveforms
            # A pulse after a trip has nothing to show.
            first, now = (np.abs(each["probe.waveform"]).max() for each in (self._first, waveforms))
            if now >= 0.5 * first:
                self._last = waveforms
        if (decay := readings.get("decay.q_loaded")) is not self._decay_reading:
            self._decay, self._decay_reading = waveforms, decay
        trip_sample = acquisition.post_mortem_facts.get("trip_sample")
        if trip_sample is not None and len(self._post_mortems) < 2 * _MOST_KEPT:
            self._post_mortems = {trip_sample: waveforms} | self._post_mortems

    def plot(self, kind: str, cavity: int, alpha_mv_per_sqrt_j: float) -> Plot:
        """One of the drill file's plots, or the voltage if the run left nothing for it."""
        if kind == "decay" and self._decay:
            probe_mv = alpha_mv_per_sqrt_j * np.abs(self._decay["probe.waveform"][cavity])
            trace = ("Probe", 1e3 * self._decay["time.waveform"], probe_mv)
            return _plot("The last decay", "ms", "MV", [trace])
        if kind.startswith("pulse_") and self._first:
            traces = []
            for label, record in (("At the start", self._first), ("At the end", self._last)):
                title, unit, values = _along_pulse(kind, record, cavity, alpha_mv_per_sqrt_j)
                traces.append((label, 1e3 * record["time.waveform"], values))
            return _plot(title, "ms", unit, traces)
        kind = kind if kind in _TRENDS else "voltage"
        columns, (_, title, unit) = np.array(self._rows).T, _TRENDS[kind]
        trace = (title, columns[0], columns[1 + list(_TRENDS).index(kind)])
        return _plot(f"{title} during your run", "s", unit, [trace])

    def around_trip(
        self, sample: int, rate_hz: float, cavity: int, alpha_mv_per_sqrt_j: float
    ) -> list[Plot]:
        """The post-mortem of the trip that follows a sample, or the voltage if none does."""
        later = [at for at in self._post_mortems if 0 <= at - sample <= _LATEST_TRIP_S * rate_hz]
        if not later:
            return [self.plot("voltage", cavity, alpha_mv_per_sqrt_j)]
        record = self._post_mortems[min(later)]
        time_ms = 1e3 * record["post_mortem.time"]
        probe, forward, reverse = (
            np.abs(record[f"post_mortem.{name}"][cavity])
            for name in ("probe", "forward", "reverse")
        )
        powers = [("Forward", time_ms, 1e-3 * forward**2), ("Reverse", time_ms, 1e-3 * reverse**2)]
        voltage = [("Probe", time_ms, alpha_mv_per_sqrt_j * probe)]
        return [
            _plot("Voltage around the trip", "ms", "MV", voltage),
            _plot("Power around the trip", "ms", "kW", powers),
        ]


def _along_pulse(
    kind: str, record: Waveforms, cavity: int, alpha_mv_per_sqrt_j: float
) -> tuple[str, str, NDArray]:
    probe, forward = (record[f"{name}.waveform"][cavity] for name in ("probe", "forward"))
    if kind == "pulse_amplitude":
        return "Voltage along the pulse", "MV", alpha_mv_per_sqrt_j * np.abs(probe)
    # The phase of a weak signal is noise, and so is the detuning that comes from it.
    if kind == "pulse_detuning":
        is_strong = np.abs(probe) > 0.5 * np.abs(probe).max()
        detuning_hz = np.where(is_strong, record["detuning.waveform"][cavity], np.nan)
        return "Detuning along the pulse", "Hz", detuning_hz
    is_strong = np.abs(forward) > 0.2 * np.abs(forward).max()
    phase_deg = np.where(is_strong, np.angle(forward, deg=True), np.nan)
    return "Forward phase along the pulse", "deg", phase_deg


def _plot(title: str, x_unit: str, y_unit: str, traces: list[tuple[str, NDArray, NDArray]]) -> Plot:
    return {
        "title": title,
        "x_unit": x_unit,
        "y_unit": y_unit,
        "traces": [{"label": label, "x": _listed(x), "y": _listed(y)} for label, x, y in traces],
    }


def _listed(values: NDArray) -> list[float | None]:
    return [float(f"{value:.5g}") if math.isfinite(value) else None for value in values]
