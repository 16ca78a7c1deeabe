"""What a cavity's three channels measure: probe in √J, forward and reverse in √W.

    probe = cable · Σ ±R·A
    forward = cable · (Fg + leak·Rg)      reverse = cable · (Rg + leak·Fg)

White noise is added to each, and the ADC rounds and clips I and Q.
"""

import numpy as np

from llrf_emulator.config import derived
from llrf_emulator.config.declaration.chain import full_scale_key, noise_key
from llrf_emulator.config.setting import Values
from llrf_emulator.physics.noise import stream_key
from llrf_emulator.reference import noise


class Channel:
    def __init__(self, name: str, seed: int, cavity: int) -> None:
        self._name, self._noise_key = name, stream_key(seed, name, cavity)
        self._drifted_deg = 0.0
        self.latest = 0j

    def tick(self, values: Values, tick_s: float) -> None:
        self._drifted_deg += values[f"measurement.{self._name}_drift_deg_per_s"] * tick_s

    def cable(self, values: Values) -> complex:
        return derived.cable(values, self._name) * derived.phasor(0, self._drifted_deg)

    def prepare(self, values: Values, first_count: int, samples: int) -> None:
        self._cable, self._leak = self.cable(values), derived.leak(values, self._name)
        self._noise = [0j] * samples
        if rms := values[noise_key(self._name)]:
            firsts = range(first_count, first_count + samples, noise.BATCH)
            draws = [noise.complex_normals(self._noise_key, first) for first in firsts]
            self._noise = (rms * np.concatenate(draws)).tolist()
        bits = values["measurement.adc_bits"]
        self._counts = 2 ** (bits - 1) if bits else 0
        self._full_scale = values[full_scale_key(self._name)]

    def measure(self, wave: complex, other_wave: complex, offset: int) -> complex:
        """`offset` counts the samples of the segment."""
        self.latest = self._cable * (wave + self._leak * other_wave) + self._noise[offset]
        if self._counts:
            self.latest = complex(self._convert(self.latest.real), self._convert(self.latest.imag))
        return self.latest

    def _convert(self, value: float) -> float:
        lsb = self._full_scale / self._counts
        return float(lsb * min(max(round(value / lsb), -self._counts), self._counts - 1))
