"""A cavity's slow detuning: microphonics, helium pressure, the tuner, and the walls' temperature.

C dT/dt = 2γ_0|A|² − (T − T_water)/R
"""

import math

from llrf_emulator.config.setting import Values
from llrf_emulator.kernel.blocks import noise
from llrf_emulator.kernel.blocks.signals import Grid
from llrf_emulator.kernel.jit.compiler import inline
from llrf_emulator.kernel.jit.structs import Struct
from llrf_emulator.kernel.plant import tuner
from llrf_emulator.kernel.plant.environment import Environment
from llrf_emulator.kernel.plant.tuner import Tuner
from llrf_emulator.physics.grid import GRID_POINTS_PER_TICK


class Drift(Struct):
    tuner: Tuner
    microphonics_scale: float
    noise_key: int
    hz_per_mbar: float
    rise_k_per_j: float  # for a steady stored energy
    settling_per_tick: float
    water_k: float
    hz_per_k: float

    fault_hz: float
    noise: complex  # its real part has unit variance
    energy_sum_j: float  # over the grid points of this tick
    temperature_k: float
    goal_hz: float  # at the end of this tick
    detuning_rad_per_s: float
    rise_rad_per_s: float  # from one grid point to the next


def configure(drift: Drift, grid: Grid, values: Values) -> None:
    tuner.configure(drift.tuner, grid, values)
    drift.microphonics_scale = values["microphonics.scale"]
    drift.hz_per_mbar = values["helium.sensitivity_hz_per_mbar"]
    wall_w_per_j = 2 * math.tau * values["cavity.gamma_0_hz"]
    drift.rise_k_per_j = 1e-3 * values["thermal.resistance_k_per_kw"] * wall_w_per_j
    drift.settling_per_tick = -math.expm1(-grid.tick_s / values["thermal.time_constant_s"])
    drift.water_k = values["thermal.water_k"]
    drift.hz_per_k = 1e-6 * values["thermal.coefficient_ppm_per_k"] * values["cavity.frequency_hz"]


@inline
def present_hz(drift: Drift, environment: Environment) -> float:
    microphonics_hz = environment.microphonics_hz + environment.noise_rms_hz * drift.noise.real
    return (
        drift.microphonics_scale * microphonics_hz
        + drift.hz_per_mbar * environment.helium_mbar
        + drift.tuner.hz_per_step * drift.tuner.linkage_steps
        + drift.hz_per_k * drift.temperature_k
        + drift.fault_hz
    )


@inline
def tick(drift: Drift, environment: Environment, tick_number: int) -> None:
    if environment.noise_rms_hz:
        # The filter sums many draws, so these need only the variance of a Gaussian.
        x = noise.uniform(drift.noise_key, 2 * tick_number) - 0.5
        y = noise.uniform(drift.noise_key, 2 * tick_number + 1) - 0.5
        gain = math.sqrt(12) * environment.noise_gain
        drift.noise = environment.noise_pole * drift.noise + complex(gain * x, gain * y)
    if drift.tuner.hz_per_step:
        tuner.tick(drift.tuner)
    steady_k = drift.water_k + drift.rise_k_per_j * drift.energy_sum_j / GRID_POINTS_PER_TICK
    drift.temperature_k += drift.settling_per_tick * (steady_k - drift.temperature_k)
    drift.energy_sum_j = 0.0

    start_hz, drift.goal_hz = drift.goal_hz, present_hz(drift, environment)
    drift.rise_rad_per_s = math.tau * (drift.goal_hz - start_hz) / GRID_POINTS_PER_TICK
    # Each grid point adds one rise, which then gives the middle of its interval.
    drift.detuning_rad_per_s = math.tau * start_hz - 0.5 * drift.rise_rad_per_s
