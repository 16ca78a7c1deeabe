"""Functions in read-only memory: plain tables, straight lines between rows, and oscillators."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from llrf_emulator.twin.blocks.arithmetic import (
    MULTIPLIER_BITS,
    Complex,
    partial_products,
    product,
    split,
    total,
    within,
)
from llrf_emulator.twin.blocks.circuit import (
    ADD_NS,
    BLOCK_RAM_NS,
    LOGIC_NS,
    Circuit,
    Fixed,
    bits_of,
    mux,
    shifted,
    signed_bits,
)
from llrf_emulator.twin.blocks.timers import counter

_MOST_ROWS_IN_LOGIC = 32
_TURN_ROW_BITS = 11
_CURVE_FRACTION_BITS = 11


def look_up(index: Fixed, columns: Sequence[ArrayLike], lsb: float) -> list[Fixed]:
    """Each column's value in the row that `index` counts, rounded to `lsb`."""
    circuit = index.circuit
    counts = [[round(value / lsb) for value in np.asarray(each).tolist()] for each in columns]
    widths = [signed_bits(min(each), max(each)) for each in counts]
    places = [sum(widths[:number]) for number in range(len(widths))]
    rows = [0] * max(index.high + 1, len(counts[0]))
    for column, width, place in zip(counts, widths, places, strict=True):
        for number, value in enumerate(column):
            rows[number] |= value % (1 << width) << place
    row = circuit.compute(rows.__getitem__, [index], 0, (1 << sum(widths)) - 1)
    row.taps[0].rows = tuple(rows)
    if len(rows) > _MOST_ROWS_IN_LOGIC and circuit.stage_ns < math.inf:
        row.taps[0].is_register = True
        row = replace(row, clock=row.ready, ns=BLOCK_RAM_NS)

    def column_of(values: list[int], place: int, width: int) -> Fixed:
        low, high = min(*values, 0), max(*values, 0)
        return circuit.compute(lambda x: bits_of(x, place, width), [row], low, high, lsb, 0.0)

    return [column_of(*each) for each in zip(counts, places, widths, strict=True)]


def cycle(circuit: Circuit, columns: Sequence[ArrayLike], lsb: float, clock: int) -> list[Fixed]:
    """Columns that repeat from sample 0 on, ready by that clock."""
    return look_up(counter(circuit, np.size(columns[0]), clock - 2), columns, lsb)


def interpolate(
    position: Fixed, fraction_bits: int, columns: Sequence[NDArray], lsb: float, in_logic: bool
) -> list[Fixed]:
    """Straight lines between rows. The lowest bits of `position` are the part of a row.

    Each column has one more value than there are rows, for the end of the last line.
    """
    index, fraction = split(position, fraction_bits)
    fraction = replace(fraction, lsb=2.0**-fraction_bits)
    rises = [np.diff(each) for each in columns]
    rise_bits = fraction_bits + 2 if in_logic else MULTIPLIER_BITS
    steepest = max(np.abs(each).max() for each in rises) / lsb + 1
    coarser = 2 ** max(math.ceil(math.log2(steepest)) + 1 - rise_bits, 0)
    # The fraction is rounded down, so each line starts half of its step further on.
    starts = [
        each[:-1] + rise * fraction.lsb / 2 for each, rise in zip(columns, rises, strict=True)
    ]
    found = look_up(index, [*starts, *(rise / coarser for rise in rises)], lsb)
    results = []
    for column, start, rise in zip(columns, found, found[len(columns) :], strict=False):
        rise = rise * coarser
        parts = partial_products(rise, fraction) if in_logic else [product(rise, fraction)]
        largest = np.abs(column).max() + lsb * (coarser + fraction_bits + 2)
        results.append(within(total([start, total(parts, lsb)], lsb), largest))
    return results


def oscillator_clocks(circuit: Circuit) -> int:
    """From a phase to its rounded cosine and sine, at the most."""
    return 1 + circuit.clocks_for(BLOCK_RAM_NS, LOGIC_NS, *[ADD_NS] * 5)


def oscillator(phase: Fixed, amplitude: complex, fraction_bits: int) -> Complex:
    """amplitude · e^{2πi·phase}, for a phase in turns."""
    bits = round(-math.log2(phase.lsb))
    kept = _TURN_ROW_BITS + fraction_bits
    position = phase.circuit.compute(
        lambda x: bits_of(x, bits - kept, kept), [phase], 0, (1 << kept) - 1, cost_ns=0.0
    )
    step_rad = math.tau / (1 << _TURN_ROW_BITS)
    # The lines are chords, and so lie inside the circle by this much on average.
    radius = amplitude * (1 + step_rad**2 / 12)
    circle = radius * np.exp(1j * step_rad * np.arange((1 << _TURN_ROW_BITS) + 1))
    lsb = 2.0 ** (math.ceil(math.log2(abs(amplitude))) - 14 - fraction_bits)
    return Complex(*interpolate(position, fraction_bits, [circle.real, circle.imag], lsb, True))


def curve(
    argument: Fixed,
    function: Callable[[NDArray], NDArray],
    allowed_error: Callable[[NDArray], NDArray],
    lsb: float,
) -> list[Fixed]:
    """A function of a positive stream, with equally many rows in each octave.

    It takes the smallest table that keeps within the allowed error, or else the largest. A complex
    function gives two streams.
    """
    width = argument.high.bit_length()
    top = argument.lsb * 2**width
    for shift_bits, row_bits in ((3, 5), (3, 6), (3, 7), (4, 6), (4, 7), (4, 8), (4, 9)):
        points = _octave_points(top, shift_bits, row_bits)
        values, middles = function(points), (points[1:] + points[:-1]) / 2
        errors = np.abs((values[1:] + values[:-1]) / 2 - function(middles))
        if (errors <= allowed_error(middles)).all():
            break
    position = _octave_position(argument, shift_bits, row_bits)
    columns = [values.real, values.imag] if np.iscomplexobj(values) else [values]
    return interpolate(position, _CURVE_FRACTION_BITS, columns, lsb, in_logic=False)


def _octave_points(top: float, shift_bits: int, row_bits: int) -> NDArray:
    """The lowest octave's steps go on down to zero."""
    octave, row = np.divmod(np.arange(((1 << shift_bits) + 1 << row_bits) + 1), 1 << row_bits)
    part = row / (1 << row_bits)
    return np.where(octave, (1 + part) * 2.0 ** (octave - 1), part) * top / 2 ** (2**shift_bits)


def _octave_position(argument: Fixed, shift_bits: int, row_bits: int) -> Fixed:
    """The argument as a floating-point number, whose bits then count rows and parts of a row."""
    compute, kept = argument.circuit.compute, 1 + row_bits + _CURVE_FRACTION_BITS
    width = kept + (1 << shift_bits) - 1
    lift = width - argument.high.bit_length()
    mantissa = compute(lambda x: shifted(x, lift), [argument], 0, (1 << width) - 1, cost_ns=0.0)

    def normalise(mantissa: Fixed, width: int, places: int) -> tuple[Fixed, Fixed]:
        def is_large(x: Any) -> Any:
            return bits_of(x, width - places, places) != 0

        rest = width - places
        return compute(is_large, [mantissa]), compute(
            lambda x: mux(is_large(x), shifted(x, -places), bits_of(x, 0, rest)),
            [mantissa],
            0,
            (1 << rest) - 1,
            cost_ns=2 * LOGIC_NS,
        )

    exponent_bits = []
    for place in reversed(range(shift_bits)):
        bit, mantissa = normalise(mantissa, width, 1 << place)
        exponent_bits.append(bit)
        width -= 1 << place

    def joined(mantissa: Any, *bits: Any) -> Any:
        exponent = 0
        for bit in bits:
            exponent = shifted(exponent, 1) | bit
        octave = exponent + bits_of(mantissa, kept - 1, 1)
        return shifted(octave, kept - 1) | bits_of(mantissa, 0, kept - 1)

    return compute(joined, [mantissa, *exponent_bits], 0, ((1 << shift_bits) + 1 << kept - 1) - 1)
