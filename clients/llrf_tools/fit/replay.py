"""Checks a fitted station on the emulator itself: against a record, and in closed loop."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from llrf_emulator import Station
from llrf_emulator.config import derived
from llrf_tools.fit import signals
from llrf_tools.fit.calibration import Waves
from llrf_tools.fit.cavity import MICROPHONICS_ROWS
from llrf_tools.fit.station_file import Settings, as_config

_CORRECTIONS = 2000
_SAMPLES_A_PIECE = 1 << 18
# What a replay leaves out: it is random, or the record's own waveforms replace it.
_LEFT_OUT = ("measurement.", "piezo.", "beam.")


@dataclass(frozen=True)
class Comparison:
    """A record's probe beside the station's answer to its forward wave."""

    waves: Waves
    model: NDArray
    correction: float = 0.0  # the rms that was added to the forward wave, relative to it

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


def with_first_field(waves: Waves, gamma_ext_hz: float) -> NDArray:
    """The forward wave, whose first row also brings the small field that a record starts with."""
    forward, first = waves.forward.copy(), waves.probe[0]
    if abs(first) > 4 * waves.probe_noise + 1e-3 * abs(
        waves.probe
    ).max() and not signals.starts_filled(waves.probe):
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
    player = _Player(settings, waves)
    rows = max(int(_SAMPLES_A_PIECE / player.per_row), 1)
    pieces = [player.play(waves.forward[n : n + rows]) for n in range(0, len(waves.probe), rows)]
    return Comparison(waves, np.concatenate(pieces))


def steadied(settings: Settings, waves: Waves, course: NDArray) -> Comparison:
    """A replay whose forward wave is corrected a little to keep the field on the model's course."""
    player, forward = _Player(settings, waves), waves.forward.copy()
    rows, pieces, error = max(len(forward) // _CORRECTIONS, 1), [], 0j
    coupling = math.sqrt(2 * math.tau * player.station.get("cavity.gamma_ext_hz"))
    for first in range(0, len(forward), rows):
        # The error is from the last row, and has turned with the field since.
        turn = np.exp(1.5j * np.angle(course[first] * course[first - 1].conjugate()))
        forward[first : first + rows] += 0.3 * error * turn / (coupling * rows * waves.step_s)
        pieces.append(player.play(forward[first : first + rows]))
        # The first row of the forward wave has yet to bring the first field.
        error = (course[first : first + rows] - pieces[-1])[-1] * bool(first)
    correction = signals.rms(forward - waves.forward) / signals.rms(waves.forward)
    return Comparison(replace(waves, forward=forward), np.concatenate(pieces), correction)


class _Player:
    """A station with no noise, which is given a record's beam and piezo voltage row by row."""

    def __init__(self, settings: Settings, waves: Waves) -> None:
        self.station, self._waves, self._row = Station(as_config(_quiet(settings, waves))), waves, 0
        self.per_row = waves.step_s * self.station.sample_rate_hz

    def play(self, forward: NDArray) -> NDArray:
        """The probe at each of the next rows."""
        rows = slice(self._row, self._row + len(forward))
        starts = np.round(self.per_row * np.arange(rows.start, rows.stop + 1)).astype(int)
        self._row, counts = rows.stop, np.diff(starts)
        beam, piezo = (
            None if each is None else np.repeat(each[rows], counts)
            for each in (self._waves.beam, self._waves.piezo_v)
        )
        probe = self.station.step(np.repeat(forward, counts), beam, piezo).probe.mean(0)
        return np.asarray(probe[starts[:-1] - starts[0]])


def _quiet(settings: Settings, waves: Waves) -> Settings:
    quiet = {key: value for key, value in settings.items() if not key.startswith(_LEFT_OUT)}
    quiet |= microphonics_settings(waves)
    if signals.starts_filled(waves.probe):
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
    return quiet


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
