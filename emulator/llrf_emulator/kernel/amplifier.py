"""The amplifier, from drive to forward wave, both in √W.

x = gain · drive;   y = modulator · x · G(|x|²);   forward = y through a first-order low-pass

G is a table, so that a user's curve costs the same as a built-in one. The modulator's droop and
ripple are held for a segment.
"""

import cmath
import math

import numpy as np

from llrf_emulator.config import derived
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.kernel.compiler import inline, stage
from llrf_emulator.kernel.recurrence import Recurrence, advance, powers_of
from llrf_emulator.kernel.signals import Grid, Run, Signals, is_whole
from llrf_emulator.kernel.simd import any_above, interpolate, maximum, minimum, power, real, sqrt
from llrf_emulator.kernel.structs import Pointer, Struct, aligned
from llrf_emulator.kernel.timing import RF_PERMIT, Timing
from llrf_emulator.physics.control import low_pass

_TABLE_STEPS = 8192
# Beyond so many times the drive that saturates it, the output stays as it is.
_TABLE_OVERDRIVE = 3.0


class Amplifier(Struct):
    bandwidth: Recurrence
    has_bandwidth: bool
    bandwidth_gain: float
    gain: complex
    saturates: bool
    table: Pointer[complex]
    steps_per_w: float
    has_modulator: bool
    droop_per_sample: float
    ripple: float
    ripple_rad_per_sample: float
    pushing_rad: float

    segment_gain: complex
    modulator: complex


def set_up(amplifier: Amplifier) -> None:
    amplifier.table = aligned(2 * (_TABLE_STEPS + 1), complex)


def configure(amplifier: Amplifier, grid: Grid, config: StationConfig) -> None:
    amplifier.gain = derived.phasor(config["amplifier.gain_db"], config["amplifier.phase_deg"])
    amplifier.has_bandwidth = config["amplifier.bandwidth_hz"] > 0
    section = low_pass(config["amplifier.bandwidth_hz"], config["sample_rate_hz"])
    amplifier.bandwidth.powers = powers_of(section.pole)
    amplifier.bandwidth_gain = section.gain.real
    amplifier.droop_per_sample = 10 * config["amplifier.droop_percent_per_ms"] * grid.sample_s
    amplifier.ripple = config["amplifier.ripple_percent"] / 100
    ripple_rad_per_s = math.tau * config["amplifier.ripple_frequency_hz"]
    amplifier.ripple_rad_per_sample = ripple_rad_per_s * grid.sample_s
    amplifier.pushing_rad = 100 * math.radians(config["amplifier.pushing_deg_per_percent"])
    amplifier.has_modulator = bool(amplifier.droop_per_sample or amplifier.ripple)
    amplifier.modulator = 1
    amplifier.saturates = config["amplifier.kind"] != "linear"
    if amplifier.saturates:
        _tabulate(amplifier, config)


def _tabulate(amplifier: Amplifier, config: StationConfig) -> None:
    table = config["amplifier.table"]
    is_measured = config["amplifier.kind"] == "table"
    largest = (
        table.x[-1] if is_measured else _TABLE_OVERDRIVE * derived.saturating_drive_sqrt_w(config)
    )
    drives = largest * np.sqrt(np.maximum(np.arange(_TABLE_STEPS + 1), 1e-12) / _TABLE_STEPS)
    gains = derived.amplifier_curve(config)(drives) / drives
    amplifier.table[0::2] = gains
    amplifier.table[1::2] = np.diff(gains, append=gains[-1])
    amplifier.steps_per_w = _TABLE_STEPS / largest**2


@inline
def prepare(amplifier: Amplifier, timing: Timing, start: int, samples: int) -> None:
    amplifier.segment_gain = amplifier.gain if timing.gates & RF_PERMIT else 0j
    if amplifier.has_modulator:
        middle = start + 0.5 * (samples - 1)
        change = amplifier.ripple * math.sin(amplifier.ripple_rad_per_sample * middle)
        if timing.is_pulsed:
            pulse_samples = timing.fill_samples + timing.flat_top_samples
            change -= amplifier.droop_per_sample * min(middle - timing.pulse_start, pulse_samples)
        amplifier.modulator = cmath.rect(max(1 + change, 0.0), amplifier.pushing_rad * change)


@stage
def amplify(amplifier: Amplifier, signals: Signals, run: Run) -> None:
    for tile in range(run.first_tile, run.end_tile):
        wave = signals.drive[tile] * amplifier.segment_gain
        if amplifier.saturates:
            position = power(wave) * amplifier.steps_per_w
            if any_above(position, _TABLE_STEPS):
                wave = wave * sqrt(_TABLE_STEPS / maximum(position, _TABLE_STEPS))
                position = minimum(position, _TABLE_STEPS)
            wave = wave * interpolate(amplifier.table, position)
        if amplifier.has_modulator:
            wave = wave * amplifier.modulator
        if amplifier.has_bandwidth:
            bandwidth = amplifier.bandwidth
            wave = wave * amplifier.bandwidth_gain
            wave = advance(bandwidth, real(bandwidth.powers), wave, is_whole(run, tile))
        signals.forward[tile] = wave
