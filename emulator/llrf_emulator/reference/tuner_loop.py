"""The built-in controller's slow loop, which steers one tuner by the measured signals.

Δω = dφ/dt − Im((√(2γ_ext) Fg + (α/2) Ib) / A), sampled once a tick and weighted by |A|². It is
averaged over a flat-top, or over 10 ms if that is shorter.
"""

import cmath
import math

from llrf_emulator.config import derived
from llrf_emulator.config.setting import Values
from llrf_emulator.reference.cavity import Cavity
from llrf_emulator.reference.tuner import Tuner, within


class TunerLoop:
    def __init__(self, tick_s: float) -> None:
        self._tick_s, self._last_probe = tick_s, 0j
        self._readings: list[tuple[float, float]] = []  # the weight, and Δω

    def tick(
        self, station: Values, values: Values, cavity: Cavity, beam_a: complex, is_measuring: bool
    ) -> None:
        probe = cavity.probe.latest if is_measuring and values["tuner.hz_per_step"] else 0j
        # Under 5 % of the setpoint, the phase of the field is not trusted.
        if min(abs(probe), abs(self._last_probe)) > 0.05 * derived.reference_field_sqrt_j(station):
            if values["beam.follows_field"]:
                beam_a *= probe / abs(probe)
            coupling = math.sqrt(2 * math.tau * values["controller.model_gamma_ext_hz"])
            half_alpha = 0.5e6 * values["cavity.alpha_mv_per_sqrt_j"]
            driven = (coupling * cavity.forward.latest + half_alpha * beam_a) / probe
            turning = cmath.phase(probe / self._last_probe) / self._tick_s
            self._readings.append((abs(probe) ** 2, turning - driven.imag))
        self._last_probe = probe
        if len(self._readings) >= (max(1, round(0.01 / self._tick_s)) if is_measuring else 1):
            self._steer(values, cavity.drift.tuner)
            self._readings = []

    def _steer(self, values: Values, tuner: Tuner) -> None:
        weights = sum(weight for weight, _ in self._readings)
        mean_hz = sum(weight * reading for weight, reading in self._readings) / weights / math.tau
        measured_s = len(self._readings) * self._tick_s
        duty = values["timing.flat_top_s"] * values["timing.repetition_rate_hz"]
        elapsed_s = measured_s / duty if derived.is_pulsed(values) else measured_s
        gain = min(elapsed_s / values["controller.tuner_time_s"], 0.5)
        steps = (
            gain * (values["controller.tuner_target_hz"] - mean_hz) / values["tuner.hz_per_step"]
        )
        # The goal stays near the motor, so a slow or stopped one does not wind the loop up.
        reach = 1 + 100 * values["tuner.speed_steps_per_s"] * measured_s
        goal = values["tuner.target_steps"] + tuner.loop_steps
        if abs(goal + steps - tuner.motor_steps) < max(reach, abs(goal - tuner.motor_steps)):
            goal += steps
        tuner.loop_steps = within(goal, values["tuner.travel_steps"]) - values["tuner.target_steps"]
