"""White Gaussian noise: a long shift register, and tables of the normal distribution."""

import random
from statistics import NormalDist
from typing import Any

import numpy as np

from llrf_emulator.twin.blocks.arithmetic import total
from llrf_emulator.twin.blocks.circuit import LOGIC_NS, Circuit, Fixed, bits_of, shifted
from llrf_emulator.twin.blocks.tables import look_up

# x¹²⁷ + x⁶³ + 1 is primitive, and lets one clock make up to 64 new bits with one gate each.
_LENGTH, _TAP = 127, 63
_ROW_BITS, _LSB = 9, 2.0**-8
_DRAWS = 4


def normal_pair(circuit: Circuit, key: int, clock: int) -> tuple[Fixed, Fixed]:
    """Two independent streams of unit variance, which reach ±4.4, ready by that clock."""
    new_bits = _DRAWS * _ROW_BITS

    def step(bits: Any) -> Any:
        new = bits_of(bits, 0, new_bits) ^ bits_of(bits, _TAP, new_bits)
        return shifted(new, _LENGTH - new_bits) | shifted(bits, -new_bits)

    start = random.Random(key).getrandbits(_LENGTH) | 1
    bits = circuit.recursion(step, [], 0, (1 << _LENGTH) - 1, start, 1.0, LOGIC_NS, clock - 3)
    rows = 1 << _ROW_BITS
    quantiles = np.array([NormalDist().inv_cdf((row + 0.5) / rows) for row in range(rows)])
    quantiles /= quantiles.std() * np.sqrt(2)

    def draw(number: int) -> Fixed:
        index = circuit.compute(
            lambda x: bits_of(x, number * _ROW_BITS, _ROW_BITS), [bits], 0, rows - 1, cost_ns=0.0
        )
        return look_up(index, [quantiles], _LSB)[0]

    return total([draw(0), draw(1)]), total([draw(2), draw(3)])
