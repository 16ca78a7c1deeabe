"""What a cavity's three channels measure: probe in √J, forward and reverse in √W.

    Rg = −Fg + √(2γ_ext) Σ R_n A_n
    forward = cable · (Fg + leak·Rg)     reverse = cable · (Rg + leak·Fg)     probe = cable · Σ ±R_n A_n

White noise is added to each, and the ADC rounds and clips I and Q.
"""

import cmath
import math

import numpy as np

from llrf_emulator.config import derived
from llrf_emulator.config.declaration.chain import CHANNELS, full_scale_key, noise_key
from llrf_emulator.config.setting import Values
from llrf_emulator.kernel import noise
from llrf_emulator.kernel.compiler import inline, stage
from llrf_emulator.kernel.modes import Modes
from llrf_emulator.kernel.signals import Grid, Run, Signals
from llrf_emulator.kernel.simd import (
    LANES,
    Phasors,
    Singles,
    fma,
    lane,
    maximum,
    minimum,
    rint,
    store,
    to_phasors,
    to_singles,
)
from llrf_emulator.kernel.structs import Pointer, Struct, tiles

_NO_LEAK_DB = 200


class Channel(Struct):
    latest: Singles  # the last tile, for what looks at the signals once a segment
    cable: complex
    leak: complex
    drift_rad_per_s: float
    noise_rms: float
    noise_key: int
    lsb: float  # zero without an ADC
    counts_per_unit: float
    highest_count: float

    drifted_rad: float
    noise: Pointer[Singles]
    # The channel is a mix of the amplifier's wave and of the cavity's modes.
    by_forward: complex
    by_modes: complex


class Measurement(Struct):
    probe: Channel
    forward: Channel
    reverse: Channel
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
    flags: Pointer[np.uint8]
    capacity: int
    position: int


def set_up(measurement: Measurement, grid: Grid, seed: int, cavity: int) -> None:
    for name in CHANNELS:
        channel = getattr(measurement, name)
        channel.noise = tiles(Singles, grid.step_samples)
        channel.noise_key = noise.stream_key(seed, name, cavity)


def configure(measurement: Measurement, values: Values) -> None:
    directivity_db, bits = values["measurement.directivity_db"], values["measurement.adc_bits"]
    for name in CHANNELS:
        channel, key = getattr(measurement, name), f"measurement.{name}"
        channel.cable = derived.phasor(values[f"{key}_gain_db"], values[f"{key}_phase_deg"])
        channel.drift_rad_per_s = math.radians(values[f"{key}_drift_deg_per_s"])
        channel.noise_rms = values[noise_key(name)]
        channel.highest_count = 2.0 ** (bits - 1) - 1
        channel.counts_per_unit = 2.0 ** (bits - 1) / values[full_scale_key(name)]
        channel.lsb = 1 / channel.counts_per_unit if bits else 0
        leaks = name != "probe" and directivity_db < _NO_LEAK_DB
        channel.leak = derived.phasor(-directivity_db, values[f"{key}_leak_deg"]) if leaks else 0
    measurement.drifts = any(getattr(measurement, name).drift_rad_per_s for name in CHANNELS)
    measurement.is_stale = True


@inline
def tick(measurement: Measurement, tick_s: float) -> None:
    if measurement.drifts:
        for channel in (measurement.probe, measurement.forward, measurement.reverse):
            channel.drifted_rad += channel.drift_rad_per_s * tick_s
        measurement.is_stale = True


@stage
def recalibrate(measurement: Measurement, modes: Modes) -> None:
    measurement.is_stale = False
    probe, forward, reverse = measurement.probe, measurement.forward, measurement.reverse
    coupling = math.sqrt(2 * modes.gamma_ext_per_s)
    probe.by_modes = _cable(probe)
    forward.by_forward = _cable(forward) * (1 - forward.leak) * modes.share
    forward.by_modes = _cable(forward) * forward.leak * coupling
    reverse.by_forward = _cable(reverse) * (reverse.leak - 1) * modes.share
    reverse.by_modes = _cable(reverse) * coupling


@stage
def _cable(channel: Channel) -> complex:
    return channel.cable * cmath.rect(1.0, channel.drifted_rad)


@inline
def draw_noise(measurement: Measurement, start: int, samples: int) -> None:
    probe, forward, reverse = measurement.probe, measurement.forward, measurement.reverse
    if probe.noise_rms:
        noise.fill(probe.noise, probe.noise_key, start, samples)
    if forward.noise_rms:
        noise.fill(forward.noise, forward.noise_key, start, samples)
    if reverse.noise_rms:
        noise.fill(reverse.noise, reverse.noise_key, start, samples)


@inline
def latest(channel: Channel, last_lane: int) -> complex:
    """The last sample of the segment before."""
    return complex(lane(channel.latest, 2 * last_lane), lane(channel.latest, 2 * last_lane + 1))


@inline
def measure(
    measurement: Measurement, signals: Signals, run: Run, out: Destination, cavity: int
) -> None:
    """Also adds the probe to the vector sum."""
    probe, forward, reverse = measurement.probe, measurement.forward, measurement.reverse
    for tile in range(run.first_tile, run.end_tile):
        picked_up = signals.at_probe[tile] * probe.by_modes
        wave, at_coupler = signals.forward[tile], signals.at_coupler[tile]
        forward_wave = fma(wave, forward.by_forward, at_coupler * forward.by_modes)
        reverse_wave = fma(wave, reverse.by_forward, at_coupler * reverse.by_modes)
        probe_words = _digitise(probe, picked_up, tile)
        forward_words = _digitise(forward, forward_wave, tile)
        reverse_words = _digitise(reverse, reverse_wave, tile)
        # A perfect probe keeps its precision, or a high gain would turn rounding into drive.
        if probe.noise_rms or probe.lsb:
            picked_up = to_phasors(probe_words)
        signals.vector_sum[tile] = signals.vector_sum[tile] + picked_up if cavity else picked_up
        if out.is_wanted:
            at = out.position + cavity * out.capacity + tile * LANES
            first, stop = run.begin - tile * LANES, run.stop - tile * LANES
            store(out.probe, at, probe_words, first, stop)
            store(out.forward, at, forward_words, first, stop)
            store(out.reverse, at, reverse_words, first, stop)
            store(out.field, at, signals.field[tile] + 0j, first, stop)


@inline
def _digitise(channel: Channel, signal: Phasors, tile: int) -> Singles:
    words = to_singles(signal)
    if channel.noise_rms:
        words = fma(channel.noise[tile], channel.noise_rms, words)
    if channel.lsb:
        counts = minimum(rint(words * channel.counts_per_unit), channel.highest_count)
        words = maximum(counts, -1 - channel.highest_count) * channel.lsb
    # Adding zero turns −0 into +0, so that an idle station gives the same bits as a computed one.
    words = words + 0.0
    channel.latest = words
    return words
