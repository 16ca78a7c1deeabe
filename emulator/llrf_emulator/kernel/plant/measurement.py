"""What a cavity's three channels measure: probe in √J, forward and reverse in √W.

    Rg = −Fg + √(2γ_ext) Σ R_n A_n      Fg = the amplifier's wave + ρ·Rg
    forward = cable · (Fg + leak·Rg)     reverse = cable · (Rg + leak·Fg)
    probe = cable · Σ ±R_n A_n

Each is turned by its phase noise and gets white noise, and the ADC rounds and clips I and Q. With
none of these, the sums are in double precision, or a high gain would turn their rounding into
drive. Zero is added last: it turns −0 into +0, so that an idle station gives the bits of one that
is computed.
"""

import cmath
import math

import numpy as np

from llrf_emulator.config import derived
from llrf_emulator.config.declaration.chain import CHANNELS, full_scale_key, noise_key
from llrf_emulator.config.setting import Values
from llrf_emulator.kernel.blocks import noise
from llrf_emulator.kernel.blocks.signals import Run, Signals
from llrf_emulator.kernel.jit.compiler import inline, stage
from llrf_emulator.kernel.jit.memory import prefetch, store
from llrf_emulator.kernel.jit.simd import (
    fma,
    maximum,
    minimum,
    rint,
    singles,
    spread,
    to_complex64,
    to_complex128,
)
from llrf_emulator.kernel.jit.singles import Factor, assign, product, times, times_plus
from llrf_emulator.kernel.jit.structs import Pointer, Struct, samples_of, tiles
from llrf_emulator.kernel.jit.vector_types import LANES, Complex64x8
from llrf_emulator.kernel.plant.modes import Modes, coupling
from llrf_emulator.physics.grid import LONGEST_SEGMENT_SAMPLES
from llrf_emulator.physics.noise import stream_key

_PREFETCH_SAMPLES = 32


class ChannelScale(Struct):
    """What one channel has alike in all cavities."""

    noise_counts: Complex64x8
    lsb: Complex64x8
    counts_per_unit: float


class Digitiser(Struct):
    probe: ChannelScale
    forward: ChannelScale
    reverse: ChannelScale
    lowest_count: Complex64x8
    highest_count: Complex64x8
    has_adc: bool
    has_noise: bool
    has_phase_noise: bool
    is_exact: bool
    is_stale: bool  # the cavities' channels are scaled for other counts
    noise_counts_per_sample: int


class Channel(Struct):
    # The channel is a mix of the amplifier's wave and of the cavity's modes.
    counts_by_modes: Factor
    counts_by_forward: Factor
    noise_key: int
    by_forward: complex
    by_modes: complex
    cable: complex
    leak: complex
    drift_rad_per_s: float
    drifted_rad: float
    fault_factor: complex
    turns: Pointer[Complex64x8]  # by its phase noise, over the segment


class Measurement(Struct):
    probe: Channel
    forward: Channel
    reverse: Channel
    noise: Pointer[Complex64x8]  # for each tile of the segment, the three channels'
    latest: Pointer[Complex64x8]  # their last tile, for what looks at the signals once a segment
    drifts: bool
    is_stale: bool


class Destination(Struct):
    """The rows of a block, and the position in them of the segment's first sample."""

    is_wanted: bool
    probe: Pointer[np.complex64]
    forward: Pointer[np.complex64]
    reverse: Pointer[np.complex64]
    field: Pointer[complex]
    detuning_hz: Pointer[float]
    vector_sum: Pointer[np.complex64]
    pickup: Pointer[np.complex64]
    reference: Pointer[np.complex64]
    flags: Pointer[np.uint8]
    capacity: int
    position: int


def set_up(measurement: Measurement, seed: int, cavity: int, has_turns: bool) -> None:
    measurement.noise = tiles(Complex64x8, 3 * (LONGEST_SEGMENT_SAMPLES + 2 * LANES))
    measurement.latest = tiles(Complex64x8, 3 * LANES)
    for name in CHANNELS:
        getattr(measurement, name).noise_key = stream_key(seed, name, cavity)
        getattr(measurement, name).fault_factor = 1
        getattr(measurement, name).turns = tiles(Complex64x8, LONGEST_SEGMENT_SAMPLES * has_turns)


def configure_digitiser(digitiser: Digitiser, values: Values) -> None:
    bits = values["measurement.adc_bits"]
    for name in CHANNELS:
        scale = getattr(digitiser, name)
        scale.counts_per_unit = 2.0 ** (bits - 1) / values[full_scale_key(name)] if bits else 1
        scale.lsb = (1 + 1j) / scale.counts_per_unit
        scale.noise_counts = (1 + 1j) * scale.counts_per_unit * values[noise_key(name)]
    digitiser.lowest_count = (1 + 1j) * -(2.0 ** (bits - 1))
    digitiser.highest_count = (1 + 1j) * (2.0 ** (bits - 1) - 1)
    digitiser.has_adc, digitiser.is_stale = bits > 0, True
    digitiser.has_noise = any(values[noise_key(name)] for name in CHANNELS)
    digitiser.has_phase_noise = derived.has_measured_phase_noise(values)
    # The reference and the one-turn delay feedback act on the vector sum in single precision.
    is_corrected = derived.has_monitors(values) or values["controller.one_turn_gain"]
    is_noisy = digitiser.has_noise or digitiser.has_phase_noise
    digitiser.is_exact = not (digitiser.has_adc or is_noisy or is_corrected)


def configure(measurement: Measurement, values: Values) -> None:
    for name in CHANNELS:
        channel, key = getattr(measurement, name), f"measurement.{name}"
        channel.cable = derived.cable(values, name)
        channel.drift_rad_per_s = math.radians(values[f"{key}_drift_deg_per_s"])
        channel.leak = derived.leak(values, name)
    measurement.drifts = any(getattr(measurement, name).drift_rad_per_s for name in CHANNELS)
    measurement.is_stale = True


@inline
def tick(measurement: Measurement, tick_s: float) -> None:
    if measurement.drifts:
        for channel in (measurement.probe, measurement.forward, measurement.reverse):
            channel.drifted_rad += channel.drift_rad_per_s * tick_s
        measurement.is_stale = True


@stage
def recalibrate(measurement: Measurement, digitiser: Digitiser, modes: Modes) -> None:
    measurement.is_stale = False
    forward, reverse = measurement.forward, measurement.reverse
    share, returned = modes.share, modes.returned * coupling(modes)
    leaving = coupling(modes) - returned
    _mix(measurement.probe, digitiser.probe, 0j, 1 + 0j)
    _mix(forward, digitiser.forward, (1 - forward.leak) * share, returned + forward.leak * leaving)
    _mix(reverse, digitiser.reverse, (reverse.leak - 1) * share, leaving + reverse.leak * returned)


@stage
def gain_of(channel: Channel) -> complex:
    return channel.cable * channel.fault_factor * cmath.rect(1.0, channel.drifted_rad)


@stage
def _mix(channel: Channel, scale: ChannelScale, by_forward: complex, by_modes: complex) -> None:
    cable = gain_of(channel)
    channel.by_forward, channel.by_modes = cable * by_forward, cable * by_modes
    assign(channel.counts_by_forward, singles(channel.by_forward * scale.counts_per_unit))
    assign(channel.counts_by_modes, singles(channel.by_modes * scale.counts_per_unit))


@stage
def draw_noise(
    measurement: Measurement, first_count: int, start: int, stop: int, probe: bool, waves: bool
) -> None:
    """For those samples of the segment. Channels share a loop, which keeps the processor busy."""
    drawn, probe_key = measurement.noise, measurement.probe.noise_key
    forward_key, reverse_key = measurement.forward.noise_key, measurement.reverse.noise_key
    for pair in range(start >> 4, (stop + 15) >> 4):
        at, first = 6 * pair, first_count + 16 * pair
        if probe:
            drawn[at], drawn[at + 3] = noise.draw(probe_key, first)
        if waves:
            drawn[at + 1], drawn[at + 4] = noise.draw(forward_key, first)
            drawn[at + 2], drawn[at + 5] = noise.draw(reverse_key, first)


@inline
def latest(measurement: Measurement, last_lane: int) -> tuple[complex, complex, complex]:
    """Probe, forward and reverse at the last sample of the segment before."""
    samples = samples_of(measurement.latest)
    return samples[last_lane], samples[LANES + last_lane], samples[2 * LANES + last_lane]


@inline
def measure(
    measurement: Measurement,
    digitiser: Digitiser,
    signals: Signals,
    run: Run,
    out: Destination,
    cavity: int,
    has_other_modes: bool,
    detuning_hz: float,
) -> None:
    """Also adds the probe to the vector sum, and writes the cavity's rows of the block.

    The waves are in no feedback path, so unwatched they are measured at the end of a segment alone.
    """
    row, last = out.position + cavity * out.capacity, measurement.latest
    for tile in range(run.first_tile, run.end_tile):
        is_last = run.is_last and tile == run.end_tile - 1
        if digitiser.is_exact:
            words = _exactly(measurement, signals, tile, cavity, has_other_modes)
        else:
            has_waves = is_last or out.is_wanted
            words = _digitised(measurement, digitiser, signals, tile, has_other_modes, has_waves)
        probe_words, forward_words, reverse_words = words
        signals.vector_sum[tile] = signals.vector_sum[tile] + probe_words if cavity else probe_words
        if is_last:
            last[0], last[1], last[2] = words
        if out.is_wanted:
            at, first, stop = row + tile * LANES, run.begin - tile * LANES, run.stop - tile * LANES
            store(out.probe, at, probe_words, first, stop)
            store(out.forward, at, forward_words, first, stop)
            store(out.reverse, at, reverse_words, first, stop)
            store(out.field, at, signals.field[tile] + 0j, first, stop)
            store(out.detuning_hz, at, spread(detuning_hz), first, stop)
            # With many cavities there are more rows than the processor can follow by itself.
            at += _PREFETCH_SAMPLES
            for rows in (out.probe, out.forward, out.reverse):
                prefetch(rows, at)
            prefetch(out.field, at)
            prefetch(out.field, at + LANES // 2)
            prefetch(out.detuning_hz, at)


@inline
def _exactly(
    measurement: Measurement, signals: Signals, tile: int, cavity: int, has_other_modes: bool
) -> tuple[Complex64x8, Complex64x8, Complex64x8]:
    forward, reverse, wave = measurement.forward, measurement.reverse, signals.exact_forward[tile]
    at_probe = at_coupler = signals.field[tile]
    if has_other_modes:
        alike, opposite = signals.alike_modes[tile], signals.opposite_modes[tile]
        at_probe = at_probe + to_complex128(alike - opposite)
        at_coupler = at_coupler + to_complex128(alike + opposite)
    probe = at_probe * measurement.probe.by_modes
    signals.exact_vector_sum[tile] = signals.exact_vector_sum[tile] + probe if cavity else probe
    return (
        to_complex64(probe) + 0.0,
        to_complex64(fma(wave, forward.by_forward, at_coupler * forward.by_modes)) + 0.0,
        to_complex64(fma(wave, reverse.by_forward, at_coupler * reverse.by_modes)) + 0.0,
    )


@inline
def _digitised(
    measurement: Measurement,
    digitiser: Digitiser,
    signals: Signals,
    tile: int,
    has_other_modes: bool,
    has_waves: bool,
) -> tuple[Complex64x8, Complex64x8, Complex64x8]:
    forward, reverse, wave = measurement.forward, measurement.reverse, signals.forward[tile]
    at_probe = at_coupler = to_complex64(signals.field[tile])
    if has_other_modes:
        alike, opposite = signals.alike_modes[tile], signals.opposite_modes[tile]
        at_probe, at_coupler = at_probe + (alike - opposite), at_coupler + (alike + opposite)
    probe_counts = times(measurement.probe.counts_by_modes, at_probe)
    has_phase_noise = digitiser.has_phase_noise
    if has_phase_noise:
        probe_counts = product(probe_counts, measurement.probe.turns[tile])
    drawn = measurement.noise
    probe = _convert(digitiser, digitiser.probe, probe_counts, drawn[3 * tile])
    if not has_waves:
        return probe, probe, probe
    forward_counts = times(forward.counts_by_forward, wave)
    forward_counts = times_plus(forward.counts_by_modes, at_coupler, forward_counts)
    reverse_counts = times(reverse.counts_by_forward, wave)
    reverse_counts = times_plus(reverse.counts_by_modes, at_coupler, reverse_counts)
    if has_phase_noise:
        forward_counts = product(forward_counts, forward.turns[tile])
        reverse_counts = product(reverse_counts, reverse.turns[tile])
    return (
        probe,
        _convert(digitiser, digitiser.forward, forward_counts, drawn[3 * tile + 1]),
        _convert(digitiser, digitiser.reverse, reverse_counts, drawn[3 * tile + 2]),
    )


@inline
def _convert(
    digitiser: Digitiser, scale: ChannelScale, counts: Complex64x8, drawn: Complex64x8
) -> Complex64x8:
    counts = fma(drawn, scale.noise_counts, counts)
    if digitiser.has_adc:
        counts = maximum(minimum(rint(counts), digitiser.highest_count), digitiser.lowest_count)
    return fma(counts, scale.lsb, 0.0)
