"""One cavity: its parts, and how they drive each other on the grid.

Δω = static detuning + slow drift + Σ mechanical modes + what `add` was given
"""

import math

from llrf_emulator.config import derived
from llrf_emulator.config.setting import Values
from llrf_emulator.kernel.blocks.signals import Grid, squared
from llrf_emulator.kernel.jit.compiler import inline
from llrf_emulator.kernel.jit.structs import Struct
from llrf_emulator.kernel.plant import drift, measurement, mechanics, modes
from llrf_emulator.kernel.plant.drift import Drift
from llrf_emulator.kernel.plant.environment import Environment
from llrf_emulator.kernel.plant.measurement import Measurement
from llrf_emulator.kernel.plant.mechanics import Mechanics
from llrf_emulator.kernel.plant.modes import Modes
from llrf_emulator.physics.noise import stream_key


class Forecast(Struct):
    """What `foresight` needs of the π mode, in the probe's ADC counts."""

    cable: complex
    field: complex
    pole: complex
    drive_gain: complex
    beam_gain: complex


class CavityState(Struct):
    modes: Modes
    mechanics: Mechanics
    drift: Drift
    measurement: Measurement
    forecast: Forecast
    is_quenched: bool
    is_arcing: bool
    quench_energy_j: float
    static_detuning_rad_per_s: float
    added_rad_per_s: float
    alpha_squared_mv2_per_j: float
    piezo_bias_v: float
    piezo_amplitude_v: float


def set_up(cavity: CavityState, grid: Grid, values: Values, seed: int, index: int) -> None:
    modes.set_up(cavity.modes, grid, values)
    own_modes, scale = values["cavity.mechanical_modes"], values["cavity.mechanical_scale"]
    mechanics.set_up(cavity.mechanics, grid, own_modes, scale, stream_key(seed, "vibration", index))
    measurement.set_up(cavity.measurement, seed, index, derived.has_measured_phase_noise(values))
    cavity.drift.noise_key = stream_key(seed, "microphonics", index)


def configure(cavity: CavityState, grid: Grid, values: Values, total_share: float) -> None:
    modes.configure(cavity.modes, values, total_share)
    drift.configure(cavity.drift, grid, values)
    measurement.configure(cavity.measurement, values)
    cavity.static_detuning_rad_per_s = math.tau * values["cavity.detuning_hz"]
    cavity.alpha_squared_mv2_per_j = values["cavity.alpha_mv_per_sqrt_j"] ** 2
    cavity.quench_energy_j = values["cavity.quench_limit_mv"] ** 2 / cavity.alpha_squared_mv2_per_j
    cavity.piezo_bias_v = values["piezo.bias_v"]
    cavity.piezo_amplitude_v = values["piezo.amplitude_v"]


def needs_grid(cavity: CavityState) -> bool:
    """Whether `grid_step` feeds the field to anything."""
    return cavity.mechanics.group_count > 0 or cavity.drift.rise_k_per_j != 0


@inline
def grid_step(cavity: CavityState, environment: Environment) -> None:
    energy_j = squared(cavity.modes.field)
    cavity.drift.energy_sum_j += energy_j
    cavity.drift.detuning_rad_per_s += cavity.drift.rise_rad_per_s
    if cavity.mechanics.group_count:
        voltage_squared_mv2 = cavity.alpha_squared_mv2_per_j * energy_j
        mechanics.step(cavity.mechanics, voltage_squared_mv2, piezo_v(cavity, environment), 1)


@inline
def piezo_v(cavity: CavityState, environment: Environment) -> float:
    pulse_v = cavity.piezo_amplitude_v * environment.piezo_sine + environment.piezo_v
    return cavity.piezo_bias_v + pulse_v


@inline
def add(
    cavity: CavityState, rad_per_s: float, gamma_per_s: float, factor: complex, beam_a: complex
) -> None:
    """Detuning, wall loss, a factor on the forward wave, and beam, until the next grid point."""
    modes = cavity.modes
    cavity.added_rad_per_s, modes.added_beam_a = rad_per_s, beam_a
    if factor != modes.forward_factor:
        modes.forward_factor, modes.share = factor, modes.own_share * factor
        modes.is_stale = cavity.measurement.is_stale = True
    if gamma_per_s != modes.added_gamma_per_s:
        modes.added_gamma_per_s, modes.is_stale = gamma_per_s, True


@inline
def detuning_rad_per_s(cavity: CavityState) -> float:
    slow = cavity.static_detuning_rad_per_s + cavity.drift.detuning_rad_per_s
    return slow + cavity.added_rad_per_s + cavity.mechanics.detuning_rad_per_s
