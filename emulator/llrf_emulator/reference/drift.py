"""A cavity's slow detuning: microphonics, helium pressure, the tuner, and the walls' temperature.

    C dT/dt = 2γ_0|A|² − (T − T_water)/R

Each tick finds the detuning for its own end, and the detuning runs there in a straight line.
"""

import cmath
import math

from llrf_emulator.config.setting import Values
from llrf_emulator.physics.grid import GRID_POINTS_PER_TICK
from llrf_emulator.reference import noise
from llrf_emulator.reference.environment import Environment
from llrf_emulator.reference.tuner import Tuner


def rise_k_per_j(values: Values) -> float:
    """How much a steady stored energy warms the walls."""
    wall_w_per_j = 2 * math.tau * values["cavity.gamma_0_hz"]
    return float(1e-3 * values["thermal.resistance_k_per_kw"] * wall_w_per_j)


class Drift:
    def __init__(self, values: Values, noise_key: int) -> None:
        self.tuner = Tuner(values)
        self.temperature_k = values["thermal.water_k"]
        self._noise_key, self._noise = noise_key, 0j  # its real part has unit variance
        self._energy_sum_j = 0.0
        self.detuning_hz = self.goal_hz = self.rise_hz = 0.0

    def present_hz(self, values: Values, environment: Environment) -> float:
        noise_hz = values["microphonics.noise_rms_hz"] * self._noise.real
        hz_per_k = 1e-6 * values["thermal.coefficient_ppm_per_k"] * values["cavity.frequency_hz"]
        return float(
            values["microphonics.scale"] * (environment.microphonics_hz + noise_hz)
            + values["helium.sensitivity_hz_per_mbar"] * environment.helium_mbar
            + values["tuner.hz_per_step"] * self.tuner.linkage_steps
            + hz_per_k * self.temperature_k
        )

    def tick(self, values: Values, environment: Environment, number: int, tick_s: float) -> None:
        if values["microphonics.noise_rms_hz"]:
            width_hz = values["microphonics.noise_bandwidth_hz"]
            pole_hz = complex(-width_hz, values["microphonics.noise_centre_hz"])
            pole = cmath.exp(math.tau * pole_hz * tick_s)
            draw = complex(*(noise.unit_variance(self._noise_key, 2 * number + n) for n in (0, 1)))
            self._noise = pole * self._noise + math.sqrt(1 - abs(pole) ** 2) * draw
        self.tuner.tick(values, tick_s)
        energy_j, self._energy_sum_j = self._energy_sum_j / GRID_POINTS_PER_TICK, 0.0
        steady_k = values["thermal.water_k"] + rise_k_per_j(values) * energy_j
        settling = -math.expm1(-tick_s / values["thermal.time_constant_s"])
        self.temperature_k += settling * (steady_k - self.temperature_k)

        start_hz, self.goal_hz = self.goal_hz, self.present_hz(values, environment)
        self.rise_hz = (self.goal_hz - start_hz) / GRID_POINTS_PER_TICK
        # Each grid point adds one rise, which then gives the middle of its step.
        self.detuning_hz = start_hz - self.rise_hz / 2

    def grid_step(self, energy_j: float) -> None:
        self._energy_sum_j += energy_j
        self.detuning_hz += self.rise_hz
