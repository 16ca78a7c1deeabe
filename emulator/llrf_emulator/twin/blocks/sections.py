"""A first-order section with a real pole, of which the amplifier and each cavity mode are made.

    s[k+1] = (1 − d)·s[k] + u[k]

A fast clock has no time for a multiplication and a sum. The section then takes two samples a step,

    s[k+2] = (1 − d)²·s[k] + w·u[k] + u[k+1],   with w near 1 − d,

which leaves room for a register behind the multiplier. The state is much wider than the
multiplier, which gets its upper bits.
"""

import math

from llrf_emulator.twin.blocks.arithmetic import (
    logic,
    power_of_two_below,
    product,
    saturated,
    split,
    total,
)
from llrf_emulator.twin.blocks.circuit import (
    ADD_NS,
    LOGIC_NS,
    MULTIPLY_NS,
    Circuit,
    Fixed,
    mux,
    shifted,
)

_DITHER_BITS = 7
_DITHER_STEP = 79  # near the golden ratio of its range, so that few samples cover it evenly
_ONE_STEP_NS = 25.0


def stride(circuit: Circuit) -> int:
    """The samples in one step of a section."""
    return 1 if circuit.stage_ns >= _ONE_STEP_NS else 2


def loss(circuit: Circuit, rate_per_s: float) -> float:
    """The part of the state that one step loses."""
    return -math.expm1(-rate_per_s * stride(circuit) / circuit.sample_rate_hz)


def older_weight(rate_per_s: float, sample_rate_hz: float) -> float:
    """w, with few digits. An error in it moves the input by a small part of a sample."""
    return round(math.exp(-rate_per_s / sample_rate_hz) * 2**9) / 2**9


def gain(circuit: Circuit, rate_per_s: float, weight: float) -> float:
    """The factor on the input that makes up for a `weight` that is not the pole."""
    pole = math.exp(-rate_per_s / circuit.sample_rate_hz)
    return 1.0 if stride(circuit) == 1 else (1 + pole) / (1 + weight)


def section(
    drive: Fixed,
    lost: Fixed,
    rate_per_s: float,
    limit: float,
    bits: int,
    start: float,
    is_dithered: bool,
) -> Fixed:
    """s, as a word of `bits` that holds ±limit. `lost` is the loss of a step, at about that rate.

    Dither makes the mean of the word exact, for twice the error of each sample.
    """
    circuit, samples = drive.circuit, stride(drive.circuit)
    lsb = drive.lsb * 2.0 * power_of_two_below(limit / drive.lsb) / 2 ** (bits - 1)
    fine_bits = max(4 - math.floor(math.log2(loss(circuit, rate_per_s))), _DITHER_BITS)
    fine_lsb, width = lsb / 2**fine_bits, bits + fine_bits
    half, terms = 1 << width - 1, [drive]
    if samples == 2:
        weight = older_weight(rate_per_s, circuit.sample_rate_hz)
        terms.append(circuit.past(drive) * weight)

    # The state is kept with an offset of up to one LSB of the word, so that its upper bits round.
    def offset(sample: int) -> float:
        return sample * _DITHER_STEP / 2**_DITHER_BITS % 1 if is_dithered else 0.5

    if is_dithered:
        terms.append(_dither_steps(circuit, samples, lsb, drive.ready - 3))
    added = total(terms, max(fine_lsb, min(drive.lsb / 4, lsb / 2**_DITHER_BITS))).later(
        samples - 1
    )
    clock = circuit.start_of(2 * ADD_NS + 2 * LOGIC_NS, [added])[0] or 0
    clock = max(clock, lost.ready if lost.clock is not None else clock)
    growth = math.exp(min(rate_per_s / circuit.sample_rate_hz, 0.5))

    def start_counts(sample: int) -> int:
        # The first step of two starts from sample −1, which had no input.
        value = start * (growth if sample == -1 else 1) + offset(sample) * lsb
        return min(max(round(value / fine_lsb), -half), half - 1)

    state = circuit.state(-half, half - 1, fine_lsb, clock, start_counts)
    word = split(state, fine_bits)[0]
    kept, dropped = total([state, added], fine_lsb), product(word, lost)
    places = round(math.log2(dropped.lsb / fine_lsb))
    sum_bits = max(kept.bits, dropped.bits + places) + 1
    following = circuit.compute(
        lambda kept, dropped: saturated(kept - shifted(dropped, places), sum_bits, width),
        [kept, dropped],
        -half,
        half - 1,
        fine_lsb,
        MULTIPLY_NS,
    )
    circuit.close(state, following, samples)
    circuit.note_overflow(logic(lambda x: (x == word.low) | (x == word.high), word))
    return word


def _dither_steps(circuit: Circuit, samples: int, lsb: float, clock: int) -> Fixed:
    """What takes the state's offset from one step to the next."""
    size = 1 << _DITHER_BITS
    step = samples * _DITHER_STEP % size
    after = circuit.recursion(
        lambda x: x + _DITHER_STEP, [], 0, size - 1, _DITHER_STEP, clock=clock
    )
    return circuit.compute(
        lambda after: mux(after < step, step - size, step), [after], -size, size, lsb / size
    )
