"""The built-in controller's setpoint (√J), and the drive (√W) that the cavity equation asks for it.

Fg = (dA/dt + (γ − iΔω) A − (α/2) Ib) / √(2γ_ext), times √N for N cavities

Both are found at the ends of a segment, and are straight lines in between. With a user's table,
and in a pulse's fill of only a few segments, they are tabulated for every sample.
"""

import cmath
import math

from llrf_emulator.config import derived
from llrf_emulator.config.setting import Values
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.kernel.blocks import curves
from llrf_emulator.kernel.blocks.curves import Curve
from llrf_emulator.kernel.blocks.signals import Grid, peek, poke, squared
from llrf_emulator.kernel.blocks.timing import Timing
from llrf_emulator.kernel.control.learning import Learning, learnt
from llrf_emulator.kernel.jit.compiler import inline, stage
from llrf_emulator.kernel.jit.structs import Pointer, Struct, tiles
from llrf_emulator.kernel.jit.vector_types import Complex128x8
from llrf_emulator.kernel.plant import beam as beams
from llrf_emulator.kernel.plant.beam import Beam
from llrf_emulator.physics.grid import FEWEST_FILL_STEPS, LONGEST_SEGMENT_SAMPLES

# A fill of more time constants than this is a smooth ramp, and a shorter one is at constant power.
_LONGEST_CONSTANT_POWER_FILL = 2.0


class Feedforward(Struct):
    setpoint_table: Curve
    drive_table: Curve
    inverse_amplifier: Curve  # the drive for each amplitude of the forward wave
    learning: Learning
    target: complex
    direction: complex  # of the target, which a target of zero has too
    damping_per_s: complex  # γ − iΔω
    drive_per_rate: float
    beam_coupling: float
    fill_s: float
    fills_at_constant_power: bool

    fill_start: int
    fill_from: complex
    is_found_full: bool
    # For the segment:
    has_tables: bool  # `setpoints` and `drives` hold its samples
    setpoint: complex
    setpoint_rise: complex
    drive: complex
    drive_rise: complex
    setpoints: Pointer[Complex128x8]
    drives: Pointer[Complex128x8]


def set_up(feedforward: Feedforward, config: StationConfig) -> None:
    feedforward.setpoints = tiles(Complex128x8, LONGEST_SEGMENT_SAMPLES)
    feedforward.drives = tiles(Complex128x8, LONGEST_SEGMENT_SAMPLES)
    feedforward.fill_s = derived.samples(config, "timing.fill_s") / config["sample_rate_hz"]


def load_tables(feedforward: Feedforward, config: Values) -> None:
    curves.set_up(feedforward.setpoint_table, config["controller.setpoint_table"])
    curves.set_up(feedforward.drive_table, config["controller.feedforward_table"])
    feedforward.inverse_amplifier.rows = 0
    if derived.inverts_amplifier(config):
        curves.load(feedforward.inverse_amplifier, *derived.inverse_amplifier(config))


def configure(feedforward: Feedforward, config: StationConfig) -> None:
    feedforward.direction = derived.phasor(0, config["controller.phase_deg"])
    feedforward.target = derived.setpoint(config)
    gamma_per_s = math.tau * config["controller.model_gamma_hz"]
    detuning_rad_per_s = math.tau * config["controller.model_detuning_hz"]
    feedforward.damping_per_s = complex(gamma_per_s, -detuning_rad_per_s)
    feedforward.drive_per_rate = derived.drive_per_rate(config)
    half_alpha = 0.5e6 * config["cavity.alpha_mv_per_sqrt_j"]
    feedforward.beam_coupling = half_alpha * config["controller.beam_feedforward"]
    is_short = gamma_per_s * feedforward.fill_s <= _LONGEST_CONSTANT_POWER_FILL
    feedforward.fills_at_constant_power = derived.is_pulsed(config) and is_short


@inline
def is_moving(
    feedforward: Feedforward, beam: Beam, timing: Timing, grid: Grid, sample: int
) -> bool:
    is_ramping = sample - timing.beam_start < beam.ramp_samples
    return (
        feedforward.setpoint_table.rows + feedforward.drive_table.rows > 0
        or is_ramping
        or feedforward.learning.is_in_use
        or is_filling_at(feedforward, grid, sample)
    )


@inline
def is_filling_at(feedforward: Feedforward, grid: Grid, sample: int) -> bool:
    elapsed_s = (sample - feedforward.fill_start + 0.5) * grid.sample_s
    return elapsed_s < feedforward.fill_s and not feedforward.is_found_full


@inline
def prepare(
    feedforward: Feedforward, beam: Beam, timing: Timing, grid: Grid, start: int, samples: int
) -> None:
    is_fill_short = timing.is_pulsed and timing.fill_samples < FEWEST_FILL_STEPS * grid.step_samples
    feedforward.has_tables = feedforward.setpoint_table.rows + feedforward.drive_table.rows > 0 or (
        is_fill_short and is_filling_at(feedforward, grid, start)
    )
    if feedforward.has_tables:
        _prepare_each_sample(feedforward, beam, timing, grid, start, samples)
    elif is_moving(feedforward, beam, timing, grid, start):
        is_filling = is_filling_at(feedforward, grid, start)
        setpoint, drive = _at(feedforward, beam, timing, grid, start, is_filling)
        last_setpoint, last_drive = _at(
            feedforward, beam, timing, grid, start + samples, is_filling
        )
        feedforward.setpoint, feedforward.drive = setpoint, drive
        feedforward.setpoint_rise = (last_setpoint - setpoint) * (1 / samples)
        feedforward.drive_rise = (last_drive - drive) * (1 / samples)
    else:
        feedforward.setpoint = feedforward.target
        feedforward.drive = _drive(feedforward, beam, timing, start, feedforward.target, 0j)
        feedforward.setpoint_rise = feedforward.drive_rise = 0j


@stage
def _prepare_each_sample(
    feedforward: Feedforward, beam: Beam, timing: Timing, grid: Grid, start: int, samples: int
) -> None:
    for offset in range(samples):
        is_filling = is_filling_at(feedforward, grid, start + offset)
        setpoint, drive = _at(feedforward, beam, timing, grid, start + offset, is_filling)
        poke(feedforward.setpoints, offset, setpoint)
        poke(feedforward.drives, offset, drive)
    feedforward.setpoint = peek(feedforward.setpoints, 0)
    feedforward.drive = peek(feedforward.drives, 0)


@inline
def _drive(
    feedforward: Feedforward, beam: Beam, timing: Timing, sample: int, field: complex, rate: complex
) -> complex:
    beam_term = beam.expected_a * (feedforward.beam_coupling * beams.ramp(beam, timing, sample))
    if beam.follows_field:
        beam_term *= feedforward.direction
    forward = (rate + feedforward.damping_per_s * field - beam_term) * feedforward.drive_per_rate
    if feedforward.inverse_amplifier.rows and forward != 0:
        amplitude = math.sqrt(squared(forward))
        return curves.value_at(feedforward.inverse_amplifier, amplitude) * forward * (1 / amplitude)
    return forward


@stage
def _at(
    feedforward: Feedforward, beam: Beam, timing: Timing, grid: Grid, sample: int, is_filling: bool
) -> tuple[complex, complex]:
    time_s = (sample - feedforward.fill_start) * grid.sample_s
    field, rate = feedforward.target, 0j
    if feedforward.setpoint_table.rows:
        field *= curves.value_at(feedforward.setpoint_table, time_s)
        after = curves.value_at(feedforward.setpoint_table, time_s + grid.sample_s)
        rate = (feedforward.target * after - field) * (1 / grid.sample_s)
    elif is_filling and feedforward.fills_at_constant_power:
        gamma_per_s = feedforward.damping_per_s.real
        final = feedforward.target * (-1 / math.expm1(-gamma_per_s * feedforward.fill_s))
        field = final * -math.expm1(-gamma_per_s * time_s)
        rate = (final - field) * gamma_per_s
    elif is_filling:
        field, rate = _smooth_ramp(feedforward, min(time_s / feedforward.fill_s, 1.0))
    if feedforward.drive_table.rows:
        drive = curves.value_at(feedforward.drive_table, time_s)
    else:
        drive = _drive(feedforward, beam, timing, sample, field, rate)
    if feedforward.learning.is_in_use:
        drive += learnt(feedforward.learning, sample - feedforward.fill_start)
    return field, drive


@inline
def _smooth_ramp(feedforward: Feedforward, part: float) -> tuple[complex, complex]:
    """From the field that the controller found, in amplitude and in phase."""
    done, pace_per_s = part * part * (3 - 2 * part), 6 * part * (1 - part) / feedforward.fill_s
    found = feedforward.fill_from * feedforward.direction.conjugate()
    rise, turn_rad = abs(feedforward.target) - abs(found), -math.atan2(found.imag, found.real + 0.0)
    amplitude = abs(found) + rise * done
    direction = feedforward.direction * cmath.rect(1.0, turn_rad * (done - 1))
    return direction * amplitude, direction * complex(rise, amplitude * turn_rad) * pace_per_s
