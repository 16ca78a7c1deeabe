"""Checks a fitted station on the emulator itself: against a record, and in closed loop."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from llrf_emulator import Station
from llrf_emulator.config import derived
from llrf_tools.fit import signals
from llrf_tools.fit.calibration import Waves
from llrf_tools.fit.cavity import MICROPHONICS_ROWS
from llrf_tools.fit.station_file import Settings, as_config

# A record that starts with more than this part of its peak field does not start with a fill.
FILLED = 0.05
_SAMPLES_A_PIECE = 1 << 18
# What a replay leaves out: it is random, or the record's own waveforms replace it.
_LEFT_OUT = ("measurement.", "piezo.", "beam.")


@dataclass(frozen=True)
class Comparison:
    """A record's probe beside the station's answer to its forward wave."""

    waves: Waves
    model: NDArray

    @property
    def residual(self) -> NDArray:
        return np.asarray((self.waves.probe - self.model) * self.waves.is_valid)

    @property
    def rms(self) -> float:
        """The rms residual over the probe's rms."""
        is_valid = self.waves.is_valid
        return signals.rms(self.residual[is_valid]) / signals.rms(self.waves.probe[is_valid])

    @property
    def excess(self) -> float:
        """The same without the probe's white noise."""
        noise = self.waves.probe_noise / signals.rms(self.waves.probe[self.waves.is_valid])
        return math.sqrt(max(self.rms**2 - noise**2, 0))

    def worst_part(self) -> str:
        """Says where and how the model misses most."""
        width = max(len(self.model) // 100, 1)
        smooth = signals.smoothed(self.residual, width)
        worst = int(abs(smooth).argmax())
        start, stop = next(
            r for r in signals.runs(abs(smooth) >= 0.7 * abs(smooth[worst])) if r[0] <= worst < r[1]
        )
        turned = smooth[worst] * np.conj(self.waves.probe[worst])
        percent = 100 * abs(smooth[worst]) / abs(self.waves.probe).max()
        part = "amplitude" if abs(turned.real) > abs(turned.imag) else "phase"
        where = span(self.waves.time_s[start], self.waves.time_s[stop - 1])
        return f"It misses most {where}, in {part}, by {percent:.2g} % of the peak field."


def span(start_s: float, stop_s: float) -> str:
    scale, unit = next(
        (s, u) for s, u in ((1, "s"), (1e3, "ms"), (1e6, "µs")) if abs(stop_s) * s >= 1 or u == "µs"
    )
    return f"from {scale * start_s:.4g} to {scale * stop_s:.4g} {unit}"


def starts_filled(waves: Waves) -> bool:
    return bool(
        abs(waves.probe[:3].mean()) > FILLED * abs(waves.probe).max() + 3 * waves.probe_noise
        and abs(waves.probe[0]) > FILLED * abs(waves.probe).max()
    )


def with_first_field(waves: Waves, gamma_ext_hz: float) -> NDArray:
    """The forward wave, whose first row also brings the small field that a record starts with."""
    forward, first = waves.forward.copy(), waves.probe[0]
    if abs(first) > 4 * waves.probe_noise + 1e-3 * abs(waves.probe).max() and not starts_filled(
        waves
    ):
        forward[0] += first / (math.sqrt(2 * math.tau * gamma_ext_hz) * waves.step_s)
    return forward


def microphonics_settings(waves: Waves) -> Settings:
    """The detuning that the fit found in a record and could not explain, as a recording."""
    if waves.microphonics_hz is None:
        return {}
    last = len(waves.probe) - 1
    rows = np.linspace(0, last, min(last + 1, MICROPHONICS_ROWS))
    values_hz = np.interp(rows, np.arange(last + 1), waves.microphonics_hz).round(3)
    return {
        "microphonics.recording": {"rate_hz": 1 / (rows[1] * waves.step_s), "y": values_hz.tolist()}
    }


def replayed(settings: Settings, waves: Waves) -> Comparison:
    """Steps a station through the record's forward wave, which is held from row to row."""
    quiet = {key: value for key, value in settings.items() if not key.startswith(_LEFT_OUT)}
    quiet |= microphonics_settings(waves)
    if starts_filled(waves):
        quiet = {
            key: value
            for key, value in quiet.items()
            if not key.startswith(("timing.", "controller."))
        }
        size, phase_deg = abs(waves.probe[0]), np.angle(waves.probe[0], deg=True)
        quiet |= {
            "start": "operating",
            "controller.amplitude_sqrt_j": size,
            "controller.phase_deg": phase_deg,
        }
    station = Station(as_config(quiet))
    per_row = waves.step_s * station.sample_rate_hz
    starts = np.round(per_row * np.arange(len(waves.probe) + 1)).astype(int)
    pieces = []
    for first in range(0, starts[-1], _SAMPLES_A_PIECE):
        samples = np.arange(first, min(first + _SAMPLES_A_PIECE, starts[-1]))
        rows = np.searchsorted(starts, samples, "right") - 1
        beam = None if waves.beam is None else waves.beam[rows]
        piezo = (
            None
            if waves.piezo_v is None
            else np.interp(samples / per_row, np.arange(len(waves.probe)), waves.piezo_v)
        )
        probe = station.step(waves.forward[rows], beam, piezo).probe.mean(0)
        wanted = np.minimum(starts[:-1], starts[-1] - 1)
        pieces.append(probe[wanted[(wanted >= first) & (wanted <= samples[-1])] - first])
    return Comparison(waves, np.concatenate(pieces))


def lock_error(settings: Settings) -> float:
    """How far the built-in controller leaves the field from its setpoint, rms and relative."""
    config = as_config(settings)
    station, fill_s = Station(config), config["timing.fill_s"]
    if derived.is_pulsed(config):
        length_s = config["timing.flat_top_s"] / 2
        station.advance(2 / config["timing.repetition_rate_hz"] + fill_s + length_s)
    else:
        length_s = max(fill_s, 0.02)
        station.advance(2 * fill_s + 5 * length_s)
    rate_hz = station.sample_rate_hz
    field = station.run(
        max(min(0.9 * length_s, _SAMPLES_A_PIECE / config.count / rate_hz), 1 / rate_hz)
    ).field.mean(0)
    return signals.rms(field / derived.setpoint(config) - 1)
