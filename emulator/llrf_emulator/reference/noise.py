"""Random numbers as a hash of a stream's key and a counter, so none depends on an earlier one."""

import cmath
import math

import numpy as np
from numpy.typing import NDArray

BATCH = 16
_WORD, _LONG_WORD = (1 << 32) - 1, (1 << 64) - 1


def complex_normals(key: int, first: int) -> NDArray[np.complex128]:
    """Sixteen numbers with E|n|² = 1, by Box–Muller from the sixteen counts from `first` on."""
    words = (np.arange(BATCH, dtype=np.uint32) + np.uint32((first + key) & _WORD)) * 0x9E3779B1
    inner_key = ((key >> 32) + (first >> 32) * 0x632BE5AB) & _WORD
    words = (words ^ (words >> 16)) * 0x21F0AAAD + np.uint32(inner_key)
    words = (words ^ (words >> 15)) * 0x735A2D97
    words = words ^ (words >> 15)
    radius = np.sqrt(-np.log(((words >> 1) | 1) / 2**31))
    words = words * 0x2C1B3C6D
    # The angle covers half a turn, and the sign of the radius the other half.
    angle_rad = (words << 1).view(np.int32) / 2**31 * math.pi / 2
    radius = np.where(words >> 31, -radius, radius)
    return np.concatenate([radius * np.cos(angle_rad), radius * np.sin(angle_rad)]).view(complex)


def uniform(key: int, counter: int) -> float:
    """In (0, 1), by the SplitMix64 mixer."""
    word = (key + counter * 0x9E3779B97F4A7C15) & _LONG_WORD
    word = (word ^ (word >> 30)) * 0xBF58476D1CE4E5B9 & _LONG_WORD
    word = (word ^ (word >> 27)) * 0x94D049BB133111EB & _LONG_WORD
    return (((word ^ (word >> 31)) >> 12) + 0.5) / 2**52


def unit_variance(key: int, counter: int) -> float:
    """Uniform about zero. It serves where a filter sums many draws into a Gaussian."""
    return (uniform(key, counter) - 0.5) * math.sqrt(12)


def normal(key: int, counter: int) -> float:
    radius = math.sqrt(-2 * math.log(uniform(key, 2 * counter)))
    return cmath.rect(radius, math.tau * uniform(key, 2 * counter + 1)).real
