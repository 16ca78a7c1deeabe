"""What a cavity's three channels measure: probe in √J, forward and reverse in √W.

    probe = cable · Σ ±R·A
    forward = cable · (Fg + leak·Rg)      reverse = cable · (Rg + leak·Fg)

Each is turned by its phase noise and gets white noise, and the ADC rounds and clips I and Q.
"""

import cmath

import numpy as np

from llrf_emulator.config import derived
from llrf_emulator.config.declaration.chain import full_scale_key, noise_key
from llrf_emulator.config.setting import Values
from llrf_emulator.physics.noise import counts_per_sample, stream_key
from llrf_emulator.reference import noise
from llrf_emulator.reference.grid import Grid
from llrf_emulator.reference.phase_noise import PhaseNoise


class Channel:
    def __init__(self, values: Values, name: str, seed: int, cavity: int) -> None:
        self._phase_noise = PhaseNoise(values, name, seed, cavity)
        self._name, self._noise_key = name, stream_key(seed, name, cavity)
        self.drifted_deg = 0.0
        self.latest = 0j

    def tick(self, values: Values, tick_s: float) -> None:
        self.drifted_deg += values[f"measurement.{self._name}_drift_deg_per_s"] * tick_s

    def cable(self, values: Values) -> complex:
        return derived.cable(values, self._name) * derived.phasor(0, self.drifted_deg)

    def prepare(self, values: Values, grid: Grid, start: int, samples: int) -> None:
        self._start, first_count = start, start * counts_per_sample(grid.step_samples)
        self._cable, self._leak = self.cable(values), derived.leak(values, self._name)
        self._noise = [0j] * samples
        if rms := values[noise_key(self._name)]:
            firsts = range(first_count, first_count + samples, noise.BATCH)
            draws = [noise.complex_normals(self._noise_key, first) for first in firsts]
            self._noise = (rms * np.concatenate(draws)).tolist()
        bits = values["measurement.adc_bits"]
        self._counts = 2 ** (bits - 1) if bits else 0
        self._full_scale = values[full_scale_key(self._name)]

    def measure(self, wave: complex, other_wave: complex, sample: int, lo_rad: float) -> complex:
        turn = cmath.rect(1, lo_rad + self._phase_noise.phase_rad(sample))
        self.latest = turn * self._cable * (wave + self._leak * other_wave)
        self.latest += self._noise[sample - self._start]
        if self._counts:
            self.latest = complex(self._convert(self.latest.real), self._convert(self.latest.imag))
        return self.latest

    def _convert(self, value: float) -> float:
        lsb = self._full_scale / self._counts
        return float(lsb * min(max(round(value / lsb), -self._counts), self._counts - 1))
