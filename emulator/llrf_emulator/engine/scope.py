"""Turns a record of samples into the waveforms, means and diagnostics that operators see."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.block import Block
from llrf_emulator.config import derived
from llrf_emulator.config.declaration.chain import CHANNELS
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.engine.points import Points, averaged
from llrf_emulator.physics import diagnostics
from llrf_emulator.wire.status import MOST_POINTS

_LEAST_FIELD = 0.02  # of the setpoint, for a phase to be trusted
_LEAST_COHERENCE = 0.2  # the mean signal over its mean amplitude, which for noise is near zero
_REGULATED_PERCENT = _REGULATED_DEG = 0.5


def post_mortem_waveforms(block: Block, trip_sample: int, rate_hz: float) -> dict[str, NDArray]:
    length = math.ceil(len(block) / MOST_POINTS)
    waveforms = {f"post_mortem.{name}": averaged(getattr(block, name), length) for name in CHANNELS}
    time_s = _axis(block.first_sample - trip_sample, len(block), length, rate_hz)
    return waveforms | {"post_mortem.time": time_s}


def _axis(offset: int, samples: int, length: int, rate_hz: float) -> NDArray:
    return (offset + (np.arange(samples // length) + 0.5) * length - 0.5) / rate_hz


def measured_detuning_hz(
    config: StationConfig,
    time_s: NDArray,
    probe: NDArray,
    forward: NDArray,
    beam_gate: NDArray,
    cavities: slice = slice(None),
) -> NDArray:
    """From signals with a row for each of those cavities. NaN where there is too little field."""
    alpha = np.array(config.stored("cavity.alpha_mv_per_sqrt_j"))[cavities, None]
    beam_term = 0.5e6 * alpha * derived.mean_beam_a(config) * beam_gate
    if config["beam.follows_field"]:
        beam_term = beam_term * np.exp(1j * np.angle(probe))
    coupling = math.sqrt(2 * math.tau * config["controller.model_gamma_ext_hz"])
    least_sqrt_j = _LEAST_FIELD * derived.reference_field_sqrt_j(config)
    return diagnostics.detuning_along(probe, coupling * forward + beam_term, time_s, least_sqrt_j)


class Record:
    """Its results are there once `analyse` has been run to its end."""

    def __init__(self, points: Points, zero_sample: int, config: StationConfig) -> None:
        self.start, self.stop, self.zero_sample = points.start, points.stop, zero_sample
        self._points, self._config = points, config
        self._alpha = np.array(config.stored("cavity.alpha_mv_per_sqrt_j"))
        self._least_sqrt_j = _LEAST_FIELD * derived.reference_field_sqrt_j(config)

    def analyse(self) -> Iterator[None]:
        """Yields between its parts, so that the model can go on."""
        points, config = self._points, self._config
        offset, samples = self.start - self.zero_sample, self.stop - self.start
        self._time_s = _axis(offset, samples, points.length, config["sample_rate_hz"])
        self._signals = {name: points[name] for name in (*CHANNELS, "vector_sum")}
        self._field, self._detuning_hz = points["field"], points["detuning_hz"]
        self._beam_gate = points["beam_gate"]
        self._is_undriven, self._is_flat = points["is_driven"] == 0, points["flat_top"] == 1
        if not self._is_flat.any():
            self._is_flat[:] = True
        measured_hz = measured_detuning_hz(
            config, self._time_s, self._signals["probe"], self._signals["forward"], self._beam_gate
        )
        self.waveforms = {f"{name}.waveform": signal for name, signal in self._signals.items()} | {
            "time.waveform": self._time_s,
            "beam_gate.waveform": self._beam_gate,
            "detuning.waveform": measured_hz,
            "true.detuning.waveform": self._detuning_hz,
        }
        yield
        self.readings = self._means(measured_hz)
        yield
        self.readings |= self._errors()
        self.decay = self._decay()
        yield
        self.invalid_readings, self.invalid_waveforms = self._phases_without_signal()

    def _mean(self, signal: NDArray) -> NDArray:
        return signal[..., self._is_flat].mean(-1, dtype=np.result_type(signal, float))

    def _means(self, measured_hz: NDArray) -> dict[str, Any]:
        readings = {}
        for name, signal in self._signals.items():
            mean = self._mean(signal)
            readings[f"{name}.amp"] = self._mean(np.abs(signal))
            readings[f"{name}.phase"] = np.angle(mean, deg=True)
            readings[f"{name}.i"], readings[f"{name}.q"] = mean.real, mean.imag
        for name in ("forward", "reverse"):
            readings[f"{name}.power_kw"] = 1e-3 * self._mean(np.abs(self._signals[name]) ** 2)
        flat_hz = self._detuning_hz[:, self._is_flat]
        return readings | {
            "voltage_mv": self._alpha * readings["probe.amp"],
            "detuning_hz": self._mean(measured_hz),
            # The steps of the drive at the flat-top's ends leave spikes that are no detuning.
            "detuning_peak_hz": np.quantile(np.abs(measured_hz[:, self._is_flat]), 0.98, axis=-1),
            "true.voltage_mv": self._alpha * self._mean(np.abs(self._field)),
            "true.phase_deg": np.angle(self._mean(self._field), deg=True),
            "true.detuning_hz": flat_hz.mean(-1),
            "true.detuning_peak_hz": np.abs(flat_hz).max(-1),
        }

    def _phases_without_signal(self) -> tuple[dict[str, list[bool]], dict[str, list[bool]]]:
        """Which mean phases, and which waveforms of phase, mean nothing, for each cavity.

        A weak signal has a good phase while it is driven, unless it is lost in noise.
        """
        least_sqrt_w = self._least_sqrt_j * math.sqrt(
            2 * math.tau * self._config["cavity.gamma_ext_hz"]
        )
        is_off = self._is_undriven[self._is_flat].all()
        means, waveforms = {}, {}
        for name, signal in (self._signals | {"true": self._field}).items():
            least = least_sqrt_w if name in ("forward", "reverse") else self._least_sqrt_j
            rows = np.atleast_2d(signal)
            amplitudes = np.abs(rows)
            amplitude = self._mean(amplitudes)
            is_noise = np.abs(self._mean(rows)) <= _LEAST_COHERENCE * amplitude
            is_lost = (amplitude < least) & (is_off | is_noise)
            means[name] = is_lost.tolist()
            waveforms[name] = (is_lost & (amplitudes.max(-1) < least)).tolist()
        true = means.pop("true")
        return {f"{name}.phase": flags for name, flags in means.items()} | {
            "true.phase_deg": true,
            "error.phase_deg": means["vector_sum"],
            "true.error.phase_deg": [all(true)],
        }, {f"{name}.waveform.phase": waveforms[name] for name in self._signals}

    def _errors(self) -> dict[str, Any]:
        setpoint = derived.setpoint(self._config)
        measured = diagnostics.rms_errors(self._points["flat_vector_sum"], setpoint)
        true = diagnostics.rms_errors(self._points["flat_field"], setpoint)
        return {
            "error.amplitude_percent": measured[0],
            "error.phase_deg": measured[1],
            "true.error.amplitude_percent": true[0],
            "true.error.phase_deg": true[1],
            "is_regulated": measured[0] < _REGULATED_PERCENT and measured[1] < _REGULATED_DEG,
        }

    def _decay(self) -> dict[str, NDArray]:
        probe = self._signals["probe"]
        is_free = self._is_undriven & (self._beam_gate == 0)
        # The amplifier takes a moment to die away, and an outside drive is not gated at all.
        is_free[1:] &= is_free[:-1].copy()
        is_quiet = np.abs(self._signals["forward"]) < 0.3 * np.abs(self._signals["reverse"])
        is_usable = is_free & is_quiet & (np.abs(probe) > self._least_sqrt_j)
        if not is_usable.any():
            return {}
        gamma_per_s, detuning_hz = diagnostics.fit_decay(probe, self._time_s, is_usable)
        with np.errstate(divide="ignore"):
            q_loaded = math.pi * np.array(self._config.stored("cavity.frequency_hz")) / gamma_per_s
        return {"decay.q_loaded": q_loaded, "decay.detuning_hz": detuning_hz}
