"""Everything that the search for causes has to go on."""

import math
from dataclasses import dataclass
from enum import Flag as Flags
from enum import auto
from functools import cached_property

import numpy as np

from llrf_emulator.block import Flag
from llrf_emulator.config import derived
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.diagnosis import loop_model, response
from llrf_emulator.diagnosis.open_loop import Measurements
from llrf_emulator.diagnosis.record import LoopRecord, at_limit
from llrf_emulator.diagnosis.response import Response

_SPECTRUM_SAMPLES = 8192


class Symptom(Flags):
    NONE = 0
    TRIP = auto()
    ERROR = auto()  # the field is too far from its setpoint, or comes back too slowly
    RINGING = auto()  # the margins are too small, or a step overshoots
    OVERSHOOT = auto()  # of the amplitude, after the drive was limited or cut


def symptoms_in(config: StationConfig, record: LoopRecord) -> Symptom:
    amplitude_percent, phase_deg = record.errors(config)
    found = Symptom.TRIP if record.trip else Symptom.NONE
    if not (
        amplitude_percent <= config["check.amplitude_rms_percent"]
        and phase_deg <= config["check.phase_rms_deg"]
    ):
        found |= Symptom.ERROR
    peak = abs(record.field).max(initial=0) / derived.reference_field_sqrt_j(config)
    if found and 100 * (peak - 1) > config["check.recovery_percent"]:
        found |= Symptom.OVERSHOOT
    return found


@dataclass
class Evidence:
    config: StationConfig
    record: LoopRecord  # the run-up to the first trip, or else the end of the run
    symptoms: Symptom
    opened: Measurements | None = None
    critical_hz: float = math.nan  # where a measured gain margin was too small

    @cached_property
    def running(self) -> LoopRecord:
        return self.record.last_stretch(Flag.RF_GATE)

    @cached_property
    def final(self) -> LoopRecord:
        """The last quarter of that."""
        return self.running.cut(slice(3 * len(self.running) // 4, None))

    @cached_property
    def level(self) -> complex:
        """The true field at the end, against the setpoint."""
        setpoint = derived.setpoint(self.config)
        return complex(self.final.field.mean() / setpoint) if len(self.final) and setpoint else 0j

    @cached_property
    def response(self) -> Response | None:
        """From the open loop if there is one, or else from the noise in the closed loop."""
        record, opened = self.record, self.opened
        if not record.is_outside:
            return response.built_in(self.config) if self.config["controller.feedback"] else None
        if opened and len(opened.probe):
            is_usable = np.isfinite(opened.probe)
            if found := response.fitted(opened.probe, opened.answers, is_usable, opened.stride):
                return found
        flat = record.last_stretch(Flag.FLAT_TOP)
        flat = flat if len(flat) else self.running
        is_usable = ~at_limit(flat.answers)
        stride = max(record.delay_samples // 16, 1)
        return response.fitted(flat.vector_sum, flat.answers, is_usable, stride)

    @cached_property
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        wave = self.running.forward[-_SPECTRUM_SAMPLES:].astype(complex)
        if len(wave) < 64:
            return np.zeros(0), np.zeros(0)
        window = np.hanning(len(wave))
        amplitudes = abs(np.fft.fft((wave - wave.mean()) * window)) / window.sum()
        needed = loop_model.needed_wave_sqrt_w(self.config) / math.sqrt(self.config.count)
        frequency_hz = np.fft.fftfreq(len(wave), 1 / self.config["sample_rate_hz"])
        return frequency_hz, amplitudes / (needed or 1)

    def line(self, near_hz: float, within_hz: float) -> tuple[float, float] | None:
        """The strongest tone in a band of the forward wave, and its size against the wave needed.

        None if nothing there is large, and clear of its surroundings.
        """
        frequency_hz, sizes = self._spectrum
        if not len(sizes):
            return None
        bin_hz = frequency_hz[1]
        is_in = (abs(frequency_hz - near_hz) <= within_hz + 2 * bin_hz) & (
            abs(frequency_hz) > 4 * bin_hz
        )
        peak = int(np.argmax(sizes * is_in))
        around = np.take(sizes, range(peak - 40, peak + 41), mode="wrap")
        if not is_in[peak] or sizes[peak] < max(0.02, 8 * np.median(around), around.max()):
            return None
        return float(frequency_hz[peak]), float(sizes[peak])
