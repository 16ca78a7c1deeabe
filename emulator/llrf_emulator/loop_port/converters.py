"""The firmware's converters: measured signals to ADC words, and DAC words to drive.

    ADC at IF:  word[j] = Re(y[k] · e^{2πi (j M/N + f·δt[j])}) + offset
    DAC at IF:  drive = filter(2 x[j] · e^{−2πi j M/N})

k counts clocks and j the port's own samples since sample 0, at the firmware's pins. δt is the
jitter of the ADC's clock, and f the frequency at its input.
"""

import cmath
import math

import numpy as np

from llrf_emulator.config import derived, frontend
from llrf_emulator.kernel.blocks import noise
from llrf_emulator.kernel.jit.compiler import inline, stage
from llrf_emulator.kernel.jit.structs import Pointer, Struct
from llrf_emulator.physics.noise import stream_key

IQ, INTERLEAVED, IF, REAL = range(4)
_FORMATS = ("iq", "interleaved", "if", "real")
PROBE, FORWARD, REVERSE, VECTOR_SUM, REFERENCE, PICKUP, DRIVE, PIEZO = range(8)
_SIGNALS = ("probe", "forward", "reverse", "vector_sum", "reference", "pickup", "drive", "piezo")


class Converter(Struct):
    signal: int
    cavity: int
    format: int
    samples_per_clock: int
    bits: int
    shift: int
    is_offset: bool
    floors: bool
    conjugates: bool
    delay_samples: int
    scale: complex  # counts for each unit of an ADC's signal, or units for each count of a DAC
    carrier: Pointer[complex]
    carrier_samples: int
    # Of an ADC.
    offset_counts: float
    jitter_rad: float
    jitter_key: int
    # Of a DAC: its filter with the delay ahead of it, and the samples that are in them.
    taps: Pointer[float]
    tap_count: int
    history: Pointer[complex]
    history_mask: int
    waiting_i: int
    pair: complex


def set_up(
    converter: Converter,
    described: frontend.ConverterSpec,
    held: complex,
    sample_rate_hz: float,
    seed: int,
) -> None:
    entry = described.entry
    converter.signal, converter.cavity = _SIGNALS.index(entry["signal"]), entry.get("cavity", 1) - 1
    converter.format = _FORMATS.index(described.format)
    converter.samples_per_clock, converter.bits = described.samples_per_clock, entry["bits"]
    converter.shift = described.word_bits - entry["bits"] if entry["justify"] == "left" else 0
    converter.is_offset, converter.conjugates = entry["coding"] == "offset", entry["conjugate"]
    converter.floors, converter.delay_samples = (
        entry.get("rounding") == "floor",
        entry["delay_samples"],
    )
    converter.offset_counts = entry.get("offset_counts", 0.0)
    converter.jitter_rad = described.jitter_rad(sample_rate_hz)
    converter.jitter_key = stream_key(seed, "adc clock", described.samples_per_clock)
    cycles = described.if_cycles
    turns = np.arange(cycles.denominator) * cycles.numerator % cycles.denominator
    converter.carrier = np.exp(1j * math.tau * turns / cycles.denominator)
    converter.carrier_samples = cycles.denominator
    counts, gain = 2.0 ** (entry["bits"] - 1), derived.phasor(entry["gain_db"], entry["phase_deg"])
    if converter.signal == REFERENCE:
        converter.scale = gain * counts * frontend.REFERENCE_OF_FULL_SCALE
    elif converter.signal < DRIVE:
        converter.scale = gain * counts / described.full_scale
    else:
        converter.scale = gain * described.full_scale / counts
        converter.taps, converter.tap_count = described.taps, len(described.taps)
        length = len(described.taps) + (entry["delay_samples"] + 1) * described.samples_per_clock
        converter.history_mask = (1 << length.bit_length()) - 1
        converter.history = np.zeros(converter.history_mask + 1, complex)
        if converter.signal == DRIVE:
            counts_held = held / converter.scale
            converter.pair = counts_held.conjugate() if converter.conjugates else counts_held
            converter.history[:] = converter.pair


@inline
def source_sample(converter: Converter, sample: int) -> int:
    """The sample of the signal that an ADC shows at this clock. An I and its Q are of the same."""
    pair_takes_two_clocks = converter.format == INTERLEAVED and converter.samples_per_clock == 1
    return (sample & -2 if pair_takes_two_clocks else sample) - converter.delay_samples


@stage
def sample_into(
    words: Pointer[np.int32], at: int, converter: Converter, signal: complex, sample: int
) -> tuple[int, bool]:
    """Write one clock of an ADC. Returns where the next word goes, and whether this one clipped."""
    steady, first, clips = signal * converter.scale, sample * converter.samples_per_clock, False
    for index in range(first, first + converter.samples_per_clock):
        counts = steady
        if converter.jitter_rad:
            moment = index & -2 if converter.format == INTERLEAVED else index
            late = noise.normal_pair(converter.jitter_key, moment).real
            counts *= cmath.rect(1.0, converter.jitter_rad * late)
        if converter.conjugates:
            counts = counts.conjugate()
        value = counts.real
        if converter.format == IF:
            value = (counts * converter.carrier[index % converter.carrier_samples]).real
        elif converter.format == INTERLEAVED and index & 1:
            value = counts.imag
        words[at], has_clipped = _word(converter, value)
        at, clips = at + 1, clips or has_clipped
        if converter.format == IQ:
            words[at], has_clipped = _word(converter, counts.imag)
            at, clips = at + 1, clips or has_clipped
    return at, clips


@inline
def _word(converter: Converter, counts: float) -> tuple[int, bool]:
    half, counts = 1 << (converter.bits - 1), counts + converter.offset_counts
    rounded = np.floor(counts) if converter.floors else np.rint(counts)
    kept = int(max(min(rounded, half - 1.0), -1.0 * half))
    return (kept + half * converter.is_offset) << converter.shift, kept != rounded


@inline
def _counts(converter: Converter, word: np.int32) -> int:
    """Bits outside the converter's own are ignored, as they would be on a board."""
    half = 1 << (converter.bits - 1)
    code = (int(word) >> converter.shift) + (0 if converter.is_offset else half)
    return (code & (2 * half - 1)) - half


@stage
def play(
    words: Pointer[np.int32], at: int, converter: Converter, clock: int
) -> tuple[int, complex]:
    """Read one clock of a DAC. Returns where the next word is, and the signal."""
    first = clock * converter.samples_per_clock
    for index in range(first, first + converter.samples_per_clock):
        counts = _counts(converter, words[at])
        at += 1
        value = complex(counts, 0)
        if converter.format == IQ:
            value = complex(counts, _counts(converter, words[at]))
            at += 1
        elif converter.format == IF:
            value = converter.carrier[index % converter.carrier_samples].conjugate() * (2 * counts)
        elif converter.format == INTERLEAVED:
            if index & 1:
                converter.pair = complex(converter.waiting_i, counts)
            converter.waiting_i, value = counts, converter.pair
        converter.history[index & converter.history_mask] = value
    newest, total = first + (1 - converter.delay_samples) * converter.samples_per_clock - 1, 0j
    for tap in range(converter.tap_count):
        total += converter.history[(newest - tap) & converter.history_mask] * converter.taps[tap]
    return at, (total.conjugate() if converter.conjugates else total) * converter.scale
