"""The amplifier, from drive to forward wave, both in √W.

x = gain · drive;   y = modulator · x · G(|x|²);   forward = y through a first-order low-pass

G is a table, so that a user's curve costs the same as a built-in one. The modulator's droop and
ripple are held for a segment. A perfect amplifier passes outside drive in double precision.
"""

import cmath
import math

import numpy as np

from llrf_emulator.config import derived
from llrf_emulator.config.setting import Values
from llrf_emulator.kernel.blocks import sections
from llrf_emulator.kernel.blocks.sections import Section
from llrf_emulator.kernel.blocks.signals import Grid, Run, Signals, scaled, squared
from llrf_emulator.kernel.blocks.timing import RF_PERMIT, Timing
from llrf_emulator.kernel.jit.compiler import inline
from llrf_emulator.kernel.jit.memory import look_up
from llrf_emulator.kernel.jit.simd import (
    any_above,
    fma,
    lane,
    maximum,
    minimum,
    seldom,
    singles,
    sqrt,
    to_complex64,
    to_complex128,
)
from llrf_emulator.kernel.jit.singles import Factor, assign, power, product, times
from llrf_emulator.kernel.jit.structs import Pointer, Struct, aligned
from llrf_emulator.kernel.jit.vector_types import Complex64x8
from llrf_emulator.physics.control import low_pass

_TABLE_STEPS = 8192
# The table's steps are even in power up to so many times the drive that saturates the amplifier.
_TABLE_OVERDRIVE = 3.0
# Those of its tail are even in 1/power, so that it reaches any drive.
_TAIL_STEPS = 1024


class Amplifier(Struct):
    bandwidth: Section
    bandwidth_direct: Complex64x8
    steps_per_w: Complex64x8  # of the table, for the drive ahead of the gain
    segment_factor: Factor  # gain and modulator
    has_bandwidth: bool
    gain: complex
    saturates: bool
    table: Pointer[np.complex64]
    has_modulator: bool
    droop_per_sample: float
    ripple: float
    ripple_rad_per_sample: float
    pushing_rad: float

    fault_gain: float
    segment_gain: complex


def set_up(amplifier: Amplifier, grid: Grid) -> None:
    sections.set_up(amplifier.bandwidth, grid)
    amplifier.fault_gain = 1


def configure(amplifier: Amplifier, grid: Grid, config: Values) -> None:
    amplifier.gain = derived.phasor(config["amplifier.gain_db"], config["amplifier.phase_deg"])
    amplifier.has_bandwidth = config["amplifier.bandwidth_hz"] > 0
    if amplifier.has_bandwidth:
        section = low_pass(config["amplifier.bandwidth_hz"], config["sample_rate_hz"])
        sections.order(amplifier.bandwidth, section)
        amplifier.bandwidth_direct = section.direct * (1 + 1j)
    amplifier.droop_per_sample = 10 * config["amplifier.droop_percent_per_ms"] * grid.sample_s
    amplifier.ripple = config["amplifier.ripple_percent"] / 100
    ripple_rad_per_s = math.tau * config["amplifier.ripple_frequency_hz"]
    amplifier.ripple_rad_per_sample = ripple_rad_per_s * grid.sample_s
    amplifier.pushing_rad = 100 * math.radians(config["amplifier.pushing_deg_per_percent"])
    amplifier.has_modulator = bool(amplifier.droop_per_sample or amplifier.ripple)
    amplifier.saturates = config["amplifier.kind"] != "linear"
    if amplifier.saturates:
        _tabulate(amplifier, config)


def _tabulate(amplifier: Amplifier, config: Values) -> None:
    table = config["amplifier.table"]
    is_measured = config["amplifier.kind"] == "table"
    largest = (
        table.x[-1] if is_measured else _TABLE_OVERDRIVE * derived.saturating_drive_sqrt_w(config)
    )
    drives = largest * np.sqrt(np.maximum(np.arange(_TABLE_STEPS + 1), 1e-12) / _TABLE_STEPS)
    tail = largest / np.sqrt(np.maximum(1 - np.arange(1, _TAIL_STEPS + 1) / _TAIL_STEPS, 1e-9))
    # A drive in the tail is scaled down to `largest` before its gain is applied.
    curve = derived.amplifier_curve(config)
    gains = np.r_[curve(drives) / drives, curve(tail) / largest]
    rows = aligned(2 * len(gains), np.complex64)
    rows[0::2], rows[1::2] = gains, np.diff(gains, append=gains[-1])
    rows.flags.writeable = False  # so that snapshots share it
    amplifier.table = rows
    amplifier.steps_per_w = _TABLE_STEPS * abs(amplifier.gain / largest) ** 2 * (1 + 1j)


@inline
def prepare(amplifier: Amplifier, timing: Timing, start: int, samples: int) -> None:
    gain = amplifier.gain * amplifier.fault_gain if timing.gates & RF_PERMIT else 0j
    if amplifier.has_modulator:
        middle = start + 0.5 * (samples - 1)
        change = amplifier.ripple * math.sin(amplifier.ripple_rad_per_sample * middle)
        if timing.is_pulsed:
            pulse_samples = timing.fill_samples + timing.flat_top_samples
            change -= amplifier.droop_per_sample * min(middle - timing.pulse_start, pulse_samples)
        gain *= cmath.rect(max(1 + change, 0.0), amplifier.pushing_rad * change)
    amplifier.segment_gain = gain
    assign(amplifier.segment_factor, singles(gain))


@inline
def amplify(amplifier: Amplifier, signals: Signals, run: Run, is_from_outside: bool) -> None:
    drive, forward, exact_forward = signals.drive, signals.forward, signals.exact_forward
    if is_from_outside:
        if not (amplifier.saturates or amplifier.has_bandwidth):
            for tile in range(run.first_tile, run.end_tile):
                exact_forward[tile] = signals.exact_drive[tile] * amplifier.segment_gain
                forward[tile] = to_complex64(exact_forward[tile])
            return
        for tile in range(run.first_tile, run.end_tile):
            drive[tile] = to_complex64(signals.exact_drive[tile])
    table, direct = amplifier.table, signals.scratch
    for tile in range(run.first_tile, run.end_tile):
        wave = times(amplifier.segment_factor, drive[tile])
        if amplifier.saturates:
            position = power(drive[tile]) * amplifier.steps_per_w
            # Also keeps whatever lies in the lanes beyond the run inside the table.
            row = minimum(position, _TABLE_STEPS)
            if any_above(position, _TABLE_STEPS):
                part_of_power = _TABLE_STEPS / maximum(position, _TABLE_STEPS)
                wave = wave * sqrt(part_of_power)
                row = row + (1.0 - part_of_power) * _TAIL_STEPS
            gain, rise, part = look_up(table, row)
            wave = product(fma(rise, part, gain), wave)
        forward[tile], direct[tile] = wave, wave * amplifier.bandwidth_direct
    if amplifier.has_bandwidth:
        sections.advance(amplifier.bandwidth, run, forward, direct, forward)
    for tile in range(run.first_tile, run.end_tile):
        exact_forward[tile] = to_complex128(forward[tile])


@inline
def foresee(amplifier: Amplifier, drive: complex) -> complex:
    """As `amplify` for one sample."""
    wave = amplifier.segment_gain * drive
    if amplifier.saturates:
        position = squared(drive) * lane(amplifier.steps_per_w, 0)
        if seldom(not position <= _TABLE_STEPS):
            part_of_power = _TABLE_STEPS / position if position < math.inf else 0.0
            wave = scaled(wave, math.sqrt(part_of_power))
            position = _TABLE_STEPS + (1 - part_of_power) * _TAIL_STEPS
        row = int(position)
        gain, rise = complex(amplifier.table[2 * row]), complex(amplifier.table[2 * row + 1])
        wave *= gain + scaled(rise, position - row)
    if amplifier.has_bandwidth:
        direct = scaled(wave, lane(amplifier.bandwidth_direct, 0))
        wave = direct + sections.foresee(amplifier.bandwidth, wave)
    return wave
