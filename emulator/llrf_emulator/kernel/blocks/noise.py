"""Gaussian noise as a function of the seed, the stream and a counter, by hash and Box–Muller."""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from numpy.typing import NDArray

from llrf_emulator.kernel.jit.compiler import inline, stage
from llrf_emulator.kernel.jit.simd import (
    bits_as_singles,
    counting_words,
    fma,
    signed_to_singles,
    singles_as_bits,
    sqrt,
)
from llrf_emulator.kernel.jit.vector_types import Complex64x8


def _fit(function: Callable[[NDArray], NDArray], low: float, high: float, degree: int) -> tuple:
    series = Chebyshev.interpolate(function, degree, domain=[low, high])
    # Rounded, so that the last bits of one linear algebra library or another do not matter.
    return tuple(round(float(c), 8) for c in series.convert(kind=Polynomial).coef)


# Each is good to 2e-5. The first is in m = mantissa − 1, and the others in the square of an angle
# that is given in quarter turns.
_LOG = _fit(lambda m: -np.log1p(m) / m, math.sqrt(0.5) - 1, math.sqrt(2) - 1, 4)
_SIN = _fit(lambda x2: np.sin(np.pi / 2 * np.sqrt(x2)) / np.sqrt(x2), 0, 1, 3)
_COS = _fit(lambda x2: np.cos(np.pi / 2 * np.sqrt(x2)), 0, 1, 3)
_SQRT_HALF_BITS = 0x3F3504F3
_SIGN_BIT = 0x80000000


@inline
def draw(key: int, first_sample: int) -> tuple[Complex64x8, Complex64x8]:
    """Two tiles of complex noise with E|n|² = 1."""
    # The lanes count in 32 bits, so the rest of the sample index goes into the key.
    inner_key = (key >> 32) + (first_sample >> 32) * 0x632BE5AB
    words = counting_words(first_sample + key) * 0x9E3779B1
    words = (words ^ (words >> 16)) * 0x21F0AAAD + inner_key
    words = (words ^ (words >> 15)) * 0x735A2D97
    words = words ^ (words >> 15)
    radius = _radius(signed_to_singles((words >> 1) | 1))
    words = words * 0x2C1B3C6D
    angle = signed_to_singles(words << 1) * 2.0**-31
    square = angle * angle
    sine = fma(fma(fma(square, _SIN[3], _SIN[2]), square, _SIN[1]), square, _SIN[0]) * angle
    cosine = fma(fma(fma(square, _COS[3], _COS[2]), square, _COS[1]), square, _COS[0])
    # The angle covers half a turn, and the sign of the radius the other half.
    radius = bits_as_singles(singles_as_bits(radius) | (words & _SIGN_BIT))
    # All 32 numbers are independent, so it does not matter which become I and which Q.
    return radius * cosine, radius * sine


@inline
def _radius(uniform: Complex64x8) -> Complex64x8:
    """√(−ln u), where u is the argument over 2³¹."""
    bits = singles_as_bits(uniform) - _SQRT_HALF_BITS
    m = bits_as_singles((bits & 0x7FFFFF) + _SQRT_HALF_BITS) - 1.0
    series = fma(fma(fma(fma(m, _LOG[4], _LOG[3]), m, _LOG[2]), m, _LOG[1]), m, _LOG[0])
    octaves = signed_to_singles(31 - (bits >> 23))
    return sqrt(fma(series, m, octaves * math.log(2)))


@stage
def uniform(key: int, counter: int) -> float:
    """In (0, 1), by the SplitMix64 mixer."""
    word = np.uint64(key + counter * -0x61C8864680B583EB)
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (np.int64((word ^ (word >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52


@stage
def normal_pair(key: int, counter: int) -> complex:
    """Two independent numbers of unit variance, for what is drawn seldom."""
    radius = math.sqrt(-2 * math.log(uniform(key, 2 * counter)))
    angle = math.tau * uniform(key, 2 * counter + 1)
    return complex(radius * math.cos(angle), radius * math.sin(angle))
