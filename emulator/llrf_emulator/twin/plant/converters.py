"""The firmware's converters: DAC words to drive, and measured signals to ADC words.

    ADC at IF:  word[k] = Re(y[k] · e^{2πi k M/N})
    DAC at IF:  drive = filter(2 x[j] · e^{−2πi j M/N})

k and j count the port's own samples at the pins. The port's delay is left to the module's edge.
"""

import math

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.config import derived, frontend
from llrf_emulator.config.frontend import ConverterSpec
from llrf_emulator.twin.blocks.arithmetic import (
    Complex,
    any_of,
    clipped,
    lsb_for,
    mixture,
    product,
    select,
    total,
)
from llrf_emulator.twin.blocks.circuit import Fixed, mux
from llrf_emulator.twin.blocks.tables import cycle, look_up
from llrf_emulator.twin.plant.context import Context

_FRACTION_LSB = 2.0**-4  # of an ADC's count, ahead of its rounding


def dac_delay_samples(context: Context, dac: ConverterSpec) -> int:
    """From the clock in which a word is on the pins to the sample at which it acts."""
    return frontend.look_ahead_samples(context.config, True) + int(dac.entry["delay_samples"])


def adc_delay_samples(adc: ConverterSpec) -> int:
    """The reference has always been there, so a delay does not change it."""
    return 0 if adc.entry["signal"] == "reference" else int(adc.entry["delay_samples"])


def idle_counts(adc: ConverterSpec) -> int:
    """What an ADC shows of no signal."""
    half = 1 << int(adc.entry["bits"]) - 1
    return min(max(math.floor(_offset_counts(adc)), -half), half - 1)


def _offset_counts(adc: ConverterSpec) -> float:
    return float(adc.entry["offset_counts"] + 0.5 * (adc.entry["rounding"] == "nearest"))


def piezo_v(dac: ConverterSpec, words: list[Fixed]) -> Fixed:
    return words[0] * _dac_scale(dac).real


def drive(context: Context, dac: ConverterSpec, words: list[Fixed]) -> tuple[Complex, float]:
    """The drive behind the amplifier's gain and the waveguide's phase, and its largest size."""
    config = context.config
    gain = derived.phasor(
        config["amplifier.gain_db"],
        config["amplifier.phase_deg"] + config["cavity.drive_phase_deg"],
    )
    scale, half = gain * _dac_scale(dac), 2 ** (dac.entry["bits"] - 1)
    if dac.format == "if":
        signal, largest = _mixed_down(context, dac, words, scale)
    else:
        mean = _mean(context, dac, words)
        mean = mean.conjugate() if dac.entry["conjugate"] else mean
        lsb = abs(scale) * mean.lsb * lsb_for(half / mean.lsb, 23)
        signal, largest = mixture([(scale, mean)], lsb), math.sqrt(2) * half * abs(scale)
    if held := context.start.held_drive_sqrt_w * gain:
        signal = mixture([(1, signal), (1, _held(context, dac, held, signal.lsb))], signal.lsb)
        largest += abs(held)
    return signal.within(1.001 * largest), 1.001 * largest


def _dac_scale(dac: ConverterSpec) -> complex:
    gain = derived.phasor(dac.entry["gain_db"], dac.entry["phase_deg"])
    return gain * dac.full_scale / 2.0 ** (dac.entry["bits"] - 1)


def _back(words: list[Fixed], samples: int) -> Fixed:
    """The word so many of the port's samples before the last of this clock."""
    clocks, lane = divmod(samples, len(words))
    return words[-1 - lane].earlier(clocks)


def _mean(context: Context, dac: ConverterSpec, words: list[Fixed]) -> Complex:
    """I and Q in counts, averaged over the clock."""
    count = dac.samples_per_clock
    if dac.format == "iq":
        sides = words[0::2], words[1::2]
    else:
        first = -dac_delay_samples(context, dac)
        sides = [], []
        for back in range(count):
            # A pair is complete with its Q, which is an odd sample of the port.
            odd = [((first + clock + 1) * count - 1 - back) % 2 for clock in range(2)]
            is_odd = cycle(context.circuit, [odd], 1.0, 0)[0]
            for side, age in zip(sides, (back + 1, back), strict=True):
                side.append(select(is_odd, _back(words, age), _back(words, age + 1)))
    return Complex(*(total(side) * (1 / count) for side in sides))


def _mixed_down(
    context: Context, dac: ConverterSpec, words: list[Fixed], scale: complex
) -> tuple[Complex, float]:
    """The filter comes first, turned to the IF, so that one mixer serves all of its taps."""
    taps, middle = 2 * dac.taps, len(dac.taps) // 2
    step_rad = math.tau * float(dac.if_cycles)
    real, imag = [_back(words, middle) * taps[middle]], []
    weights = np.zeros(len(taps), complex)
    weights[middle] = taps[middle]
    for away in range(1, middle + 1):
        older, newer = _back(words, middle + away), _back(words, middle - away)
        weight = weights[middle + away] = taps[middle + away] * np.exp(1j * step_rad * away)
        weights[middle - away] = weight.conjugate()
        real.append(total([older, newer]) * weight.real)
        imag.append(total([older, -newer]) * weight.imag)
    half = 2 ** (dac.entry["bits"] - 1)
    # The words' signs can line the taps up with any one direction.
    directions = np.exp(1j * np.linspace(0, math.pi, 181))[:, None]
    largest = 1.001 * half * np.abs((weights * directions).real).sum(axis=1).max()
    lsb = lsb_for(largest, 21, abs(taps[middle]))
    needed_sqrt_w = min(context.finest_scale("forward"), derived.saturation_sqrt_w(context.config))
    bits = max(17, 14 + math.ceil(math.log2(largest * abs(scale) / needed_sqrt_w)))
    lsb /= 2 ** (bits - 17)
    filtered = Complex(total(real, lsb, 2), total(imag, lsb, 2)).fit(bits)

    clocks = np.arange(dac.period_clocks) - dac_delay_samples(context, dac)
    carrier = _carrier(dac, (clocks + 1) * dac.samples_per_clock - 1 - middle).conjugate()
    if dac.entry["conjugate"]:
        filtered, carrier = filtered.conjugate(), carrier.conjugate()
    unit = abs(scale) / 0.98
    carrier *= scale / unit
    table = cycle(context.circuit, [carrier.real, carrier.imag], 2.0**-21, filtered.ready - 1)
    return filtered.times(Complex(*table).fit(17).each(lambda x: x * unit)), largest * abs(scale)


def _carrier(converter: ConverterSpec, samples: NDArray) -> NDArray:
    cycles = converter.if_cycles
    return np.exp(
        1j * math.tau * (samples * cycles.numerator % cycles.denominator) / cycles.denominator
    )


def _held(context: Context, dac: ConverterSpec, held: complex, lsb: float) -> Complex:
    """The operating point's drive, which lasts until the words have pushed it out of the filter."""
    count, first_word = dac.samples_per_clock, int(dac.format == "interleaved")
    starts = range(count - first_word, len(dac.taps) + count, count)
    values = held * np.array([1, *(dac.taps[start:].sum() for start in starts), 0])
    last, first = len(values) - 1, 1 - dac_delay_samples(context, dac)
    circuit = context.circuit
    sample = circuit.recursion(lambda k: k + (k != last), [], first, last, first, clock=-3)
    row = circuit.compute(lambda k: mux(k < 0, 0, k), [sample], 0, last)
    return Complex(*look_up(row, [values.real, values.imag], lsb))


def adc_words(
    context: Context, adc: ConverterSpec, measured: dict[str, Complex]
) -> tuple[list[Fixed], Fixed]:
    """The counts of each pin, and a bit that is set where one of them clips."""
    circuit, entry = context.circuit, adc.entry
    scale = derived.phasor(entry["gain_db"], entry["phase_deg"]) * 2.0 ** (entry["bits"] - 1)
    if entry["signal"] == "reference":
        weights = _weights(adc, scale * frontend.REFERENCE_OF_FULL_SCALE)
        columns = [np.floor(each.real + _offset_counts(adc)) for each in weights]
        counts = cycle(circuit, columns, 1.0, measured["probe"].ready)
    else:
        signal = measured["probe" if entry["signal"] == "vector_sum" else entry["signal"]]
        added = circuit.constant(round(_offset_counts(adc) / _FRACTION_LSB), _FRACTION_LSB)
        parts = _counts(context, adc, signal, scale / adc.full_scale)
        counts = [total([total([*part, added], _FRACTION_LSB)], 1.0) for part in parts]
    words = [clipped(each, entry["bits"]) for each in counts]
    return [word for word, _ in words], any_of([is_clipped for _, is_clipped in words])


def _weights(adc: ConverterSpec, scale: complex) -> list[NDArray]:
    """For each pin, w through one period of clocks, where the pin shows Re(w·y)."""
    count, clocks = adc.samples_per_clock, np.arange(adc.period_clocks) + adc_delay_samples(adc)
    if adc.format == "iq":
        weights = [np.array([part]) for _ in range(count) for part in (1, -1j)]
    elif adc.format == "if":
        weights = [_carrier(adc, clocks * count + lane) for lane in range(count)]
    else:
        weights = [np.where((clocks * count + lane) % 2, -1j, 1) for lane in range(count)]
    return [scale * (each.conjugate() if adc.entry["conjugate"] else each) for each in weights]


def _counts(
    context: Context, adc: ConverterSpec, signal: Complex, scale: complex
) -> list[list[Fixed]]:
    """For each pin, the streams that add up to its counts."""
    circuit, weights = context.circuit, _weights(adc, scale)
    if adc.format == "if":
        lsb = lsb_for(abs(scale), 18, 1 / signal.lsb)
        tables = (cycle(circuit, [w.real, -w.imag], lsb, signal.ready) for w in weights)
        return [list(map(product, signal, table)) for table in tables]
    counts = mixture([(scale, signal)], _FRACTION_LSB)
    if adc.entry["conjugate"]:
        counts = counts.conjugate().each(lambda part: total([part]))
    if adc.format == "iq":
        return [[part] for _ in range(adc.samples_per_clock) for part in counts]
    parts = []
    for lane in range(adc.samples_per_clock):
        samples = (np.arange(2) + adc_delay_samples(adc)) * adc.samples_per_clock + lane
        is_q = cycle(circuit, [samples % 2], 1.0, counts.ready)[0]
        # A Q belongs to the sample of the I before it, which for the first lane is a clock ago.
        imag = counts.imag if lane else circuit.past(counts.imag)
        parts.append([select(is_q, imag, counts.real)])
    return parts
