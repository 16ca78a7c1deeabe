"""The amplifier, from drive to forward wave, both in √W.

x = gain · drive;   y = modulator · curve(|x|) · x/|x|;   forward = y through a first-order low-pass

The amplifier's phase noise then turns the forward wave.
"""

import cmath
import math

import numpy as np

from llrf_emulator.block import Flag
from llrf_emulator.config import derived
from llrf_emulator.config.setting import Values
from llrf_emulator.physics.control import FirstOrderFilter, low_pass
from llrf_emulator.reference.phase_noise import PhaseNoise
from llrf_emulator.reference.timing import Timing


def has_modulator(values: Values) -> bool:
    return bool(values["amplifier.droop_percent_per_ms"] or values["amplifier.ripple_percent"])


class Amplifier:
    def __init__(self, values: Values, seed: int) -> None:
        self.filter_state = self.forward = 0j
        self._phase_noise = PhaseNoise(values, "amplifier", seed)

    def start_at(self, values: Values, forward: complex) -> None:
        self.forward = forward
        self.filter_state = forward * (1 - _bandwidth(values).direct)

    def prepare(self, values: Values, timing: Timing, middle_sample: float) -> None:
        """The modulator's droop and ripple are held for a segment, as they are at its middle."""
        self._gain = derived.phasor(values["amplifier.gain_db"], values["amplifier.phase_deg"])
        if Flag.RF_PERMIT not in timing.gates:
            self._gain = 0j
        sample_s = 1 / values["sample_rate_hz"]
        ripple_rad = math.tau * values["amplifier.ripple_frequency_hz"] * middle_sample * sample_s
        percent = values["amplifier.ripple_percent"] * math.sin(ripple_rad)
        pulse_ms = 1e3 * sample_s * min(middle_sample - timing.pulse_start, timing.pulse_samples)
        percent -= values["amplifier.droop_percent_per_ms"] * pulse_ms
        pushing_rad = math.radians(values["amplifier.pushing_deg_per_percent"] * percent)
        self._modulator = cmath.rect(max(1 + percent / 100, 0), pushing_rad)
        self._bandwidth = _bandwidth(values)
        if not values["amplifier.bandwidth_hz"]:
            self.filter_state = 0j

    def step(self, values: Values, drive: complex, sample: int) -> complex:
        wave = self._gain * drive
        if wave and values["amplifier.kind"] != "linear":
            wave = complex(derived.amplifier_curve(values)(np.array(abs(wave)))) * wave / abs(wave)
        wave *= self._modulator
        forward = self._bandwidth.direct * wave + self.filter_state
        self.filter_state = self._bandwidth.pole * self.filter_state + self._bandwidth.gain * wave
        self.forward = forward * cmath.rect(1, self._phase_noise.phase_rad(sample))
        return self.forward


def _bandwidth(values: Values) -> FirstOrderFilter:
    return low_pass(values["amplifier.bandwidth_hz"] or math.inf, values["sample_rate_hz"])
