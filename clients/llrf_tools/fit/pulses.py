"""A station's settings from the pulses of one or more cavities."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from llrf_emulator.config.declaration.chain import noise_key
from llrf_emulator.errors import InputError
from llrf_tools.fit import signals
from llrf_tools.fit.calibration import Calibration, Known, Waves
from llrf_tools.fit.cavity import CavityFit
from llrf_tools.fit.figures import Figure
from llrf_tools.fit.station_file import Settings
from llrf_tools.fit.timing import Timing, find_timing

_USUAL_RATE_HZ = 1e6
_MOST_SAMPLES = 3e7  # in a replay of the record
_SAMPLES_A_BANDWIDTH = 200
_USUAL_REPETITION_HZ = 10.0
_MOST_PIEZO_ROWS = 400


def calibrated(fits: Sequence[CavityFit], known: Known, peak_mv: float | None) -> list[Calibration]:
    """Scales and turns the probes so that the forward waves agree and the flat-top is real."""
    peaks = [max(abs(field).max() for field in fit.fields()) * fit.scales["probe"] for fit in fits]
    if peak_mv is None:
        unit_sqrt_j = (
            1 / known.alpha_mv_per_sqrt_j if fits[0].records[0].probe_unit == "MV" else 1.0
        )
    else:
        unit_sqrt_j = peak_mv / known.alpha_mv_per_sqrt_j / max(peaks)
    cavities = [Calibration(fit, known, unit_sqrt_j * fit.scales["probe"]) for fit in fits]
    first = [first_waves(cavity) for cavity in cavities]
    turns = [np.exp(1j * np.angle(np.vdot(each.forward, first[0].forward))) for each in first]
    probe = np.mean([turn * each.probe for turn, each in zip(turns, first, strict=True)], 0)
    flat = probe[find_timing(probe, first[0].forward).flat_rows]
    back = np.exp(-1j * np.angle(flat.mean()))
    return [
        replace(cavity, field_sqrt_j=complex(cavity.field_sqrt_j * turn * back))
        for cavity, turn in zip(cavities, turns, strict=True)
    ]


def first_waves(cavity: Calibration) -> Waves:
    return cavity.waves(cavity.fit.records[0], cavity.fit.masks[0])


def shares(waves: Sequence[Waves]) -> list[float]:
    """Each cavity's part of the amplifier's power."""
    powers = [signals.rms(each.forward) ** 2 for each in waves]
    return [power / sum(powers) for power in powers]


def vector_sum(waves: Sequence[Waves]) -> Waves:
    """The mean probe, and the amplifier's wave that comes nearest to each cavity's."""
    if len(waves) == 1:
        return waves[0]
    beams = [each.beam for each in waves if each.beam is not None]
    return replace(
        waves[0],
        probe=np.mean([each.probe for each in waves], 0),
        forward=np.sqrt(shares(waves)) @ np.array([each.forward for each in waves]),
        beam=np.mean(beams, 0) if 2 * len(beams) > len(waves) else None,
        microphonics_hz=None,  # A station has one recording for all its cavities.
        is_valid=np.all([each.is_valid for each in waves], 0),
        probe_noise=math.hypot(*(each.probe_noise for each in waves)) / len(waves),
    )


def sample_rate_hz(waves: Waves, half_bandwidth_hz: float, offsets_hz: Sequence[float]) -> float:
    """A whole multiple of the rows' rate, at which the loop can lock."""
    least_hz = max(
        min(_USUAL_RATE_HZ, _MOST_SAMPLES / (waves.step_s * len(waves.probe))),
        _SAMPLES_A_BANDWIDTH * half_bandwidth_hz,
        *(2.5 * abs(offset_hz) for offset_hz in offsets_hz),
    )
    multiple = max(math.ceil(min(least_hz, 5e9) * waves.step_s - 1e-3), 1)
    if multiple / waves.step_s > 1e10 or multiple * len(waves.probe) > 30 * _MOST_SAMPLES:
        raise InputError(
            f"{waves.name} has a row every {waves.step_s:g} s, at which no station can replay it. "
            "Check the unit of its times, or --rate."
        )
    return float(f"{multiple / waves.step_s:.9g}")


def cavity_settings(cavity: Calibration) -> Settings:
    """Those that each cavity has a value of its own for."""
    figures, channels = cavity.cavity(), cavity.channels()
    settings: Settings = {
        f"cavity.{key}": figures[key] for key in ("gamma_0_hz", "gamma_ext_hz", "detuning_hz")
    }
    settings["cavity.mechanical_modes"] = cavity.modes()
    forward, reverse = channels["forward"], channels.get("reverse", {})
    none = Figure(0.0, None, is_determined=False)
    directivity = forward.get("directivity_db", none)
    has_leak = directivity.is_determined and directivity.value > 0
    return settings | {
        "measurement.directivity_db": directivity if has_leak else replace(none, value=200.0),
        "measurement.forward_leak_deg": forward["leak_deg"] if has_leak else none,
        "measurement.reverse_leak_deg": reverse.get("leak_deg", none),
    }


def merged(cavities: Sequence[Calibration]) -> Settings:
    """The cavities' own settings, as lists if there are several, and the channels' noise."""
    each = [cavity_settings(cavity) for cavity in cavities]
    settings = each[0]
    if len(each) > 1:
        parts = shares([first_waves(cavity) for cavity in cavities])
        settings = {"cavity.count": len(each)} | {
            key: [own[key] for own in each] for key in settings
        }
        settings["cavity.power_share"] = [Figure(len(parts) * part) for part in parts]
    channels = [cavity.channels() for cavity in cavities]
    for name in ("probe", "forward", "reverse"):
        if noises := [own[name]["noise_rms"] for own in channels if name in own]:
            settings[noise_key(name)] = sorted(noises, key=lambda noise: noise.value)[
                len(noises) // 2
            ]
    return settings


@dataclass(frozen=True)
class Operation:
    """How the station was run: its pulse, setpoint, beam and piezo."""

    cavities: Sequence[Calibration]
    waves: Waves
    timing: Timing

    def _seconds(self, rows: float) -> Figure:
        return Figure(rows * self.waves.step_s, self.waves.step_s)

    @property
    def origin(self) -> int:
        """The row at which the station's fill starts.

        A station's own beam and piezo keep time with its fill. So that they also keep time with a
        replay of the record, its fill includes a short wait at the start of the record.
        """
        timing = self.timing
        is_timed = self.waves.beam is not None or self.waves.piezo_v is not None
        return 0 if is_timed and timing.start < timing.flat_top - timing.start else timing.start

    def pulse(self) -> dict[str, Figure]:
        timing = self.timing
        if not timing.is_pulsed:
            return {}
        length_s = (timing.end - timing.start) * self.waves.step_s
        repetition = Figure(min(_USUAL_REPETITION_HZ, float(f"{0.4 / length_s:.1g}")), None, False)
        if timing.period_rows:
            rate_hz = 1 / (timing.period_rows * self.waves.step_s)
            repetition = Figure(rate_hz, rate_hz / timing.period_rows)
        return {
            "start_s": Figure(float(self.waves.time_s[timing.start]), self.waves.step_s),
            "fill_s": self._seconds(timing.flat_top - timing.start),
            "flat_top_s": self._seconds(timing.stop - timing.flat_top),
            "decay_s": Figure(
                min(timing.end - timing.stop, 3 * (timing.stop - timing.start)) * self.waves.step_s
            ),
            "repetition_rate_hz": repetition,
        }

    def beam(self) -> dict[str, Figure]:
        if self.waves.beam is None or not self.waves.beam.any():
            return {}
        size = abs(signals.smoothed(self.waves.beam, max(len(self.waves.beam) // 200, 1)))
        is_on = size > np.quantile(size[size > 0.3 * size.max()], 0.5) / 2
        start, stop = max(signals.runs(is_on), key=lambda run: run[1] - run[0])
        each = []
        for cavity in self.cavities:
            recorded = cavity.fit.records[0].beam
            if recorded is not None or cavity.fit.parameters.beam_window_s:
                each.append(cavity.beam(1 if recorded is None else recorded[start:stop].mean()))
        phasor = self.waves.beam[start:stop].mean()
        values = {"current_ma": 1e3 * abs(phasor), "phase_deg": -np.angle(-phasor, deg=True)}
        return {
            name: Figure(
                float(value),
                math.hypot(each[0][name].sigma or 0, np.std([own[name].value for own in each])),
            )
            for name, value in values.items()
        } | {
            "start_s": Figure(float(self.waves.time_s[start]), self.waves.step_s),
            "length_s": self._seconds(stop - start),
        }

    def settings(self) -> Settings:
        timing, waves = self.timing, self.waves
        alpha = self.cavities[0].known.alpha_mv_per_sqrt_j
        flat = alpha * abs(waves.probe[timing.flat_rows])
        settings: dict[str, Any] = {"timing.mode": "pulsed" if timing.is_pulsed else "cw"}
        if pulse := self.pulse():
            pulse["fill_s"] = self._seconds(timing.flat_top - self.origin)
            settings |= {f"timing.{key}": each for key, each in pulse.items() if key != "start_s"}
        if beam := self.beam():
            settings |= {f"beam.{key}": beam[key] for key in ("current_ma", "phase_deg")}
            if timing.is_pulsed:
                delay_s = beam["start_s"].value - waves.time_s[timing.flat_top]
                settings["beam.delay_s"] = Figure(max(float(delay_s), 0), waves.step_s)
                settings["beam.pulse_length_s"] = beam["length_s"]
        if waves.piezo_v is not None and timing.is_pulsed:
            rows = np.unique(np.linspace(0, timing.end - 1, _MOST_PIEZO_ROWS).astype(int))
            table = np.c_[(rows - self.origin) * waves.step_s, waves.piezo_v[rows]]
            settings["piezo.table"] = [[float(f"{x:.6g}") for x in row] for row in table]
        return settings | {
            "controller.amplitude_mv": Figure(float(np.median(flat)), float(flat.std()))
        }
