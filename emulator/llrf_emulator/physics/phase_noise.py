"""Filters that turn white noise into phase noise that follows a mask.

Level j runs at the sample rate over 2^j, and makes about an octave of the noise:

    x_j[n] = Σ_t taps_j[t]·white_j[n + t] + (x_{j+1}, interpolated to twice its rate)

The phase is x_0. No filter has feedback, so the phase at a sample depends on its index alone, and
noise at 1 Hz is there in full from the first sample.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

TAPS = 48
# Lagrange's weights for the point half way between the middle two of six.
MIDPOINT = tuple(weight / 256 for weight in (3, -25, 150, 150, -25, 3))
# Each level is computed in blocks, which overlap by what the next level's interpolation needs.
BLOCK, BLOCK_OVERLAP = 512, 16
_POINTS_PER_OCTAVE = 12
_CORRECTIONS = 12

Mask = tuple[tuple[float, float], ...]  # offsets in Hz, and single-sideband levels in dBc/Hz


@dataclass(frozen=True)
class Filters:
    taps: NDArray[np.float64]  # a row for each level, for white noise of variance 1/2
    miss_db: float  # the most by which the noise differs from the mask
    miss_hz: float


def level_dbc_hz(mask: Mask, offset_hz: NDArray) -> NDArray:
    """A mask is straight between its points against log f, and flat beyond its ends."""
    offsets_hz, levels = np.array(mask).T
    return np.interp(np.log(np.maximum(offset_hz, 1e-300)), np.log(offsets_hz), levels)


@functools.lru_cache(maxsize=32)
def filters(mask: Mask, sample_rate_hz: float) -> Filters:
    levels = max(math.ceil(math.log2(sample_rate_hz / mask[0][0])) - 1, 1)
    octaves = np.arange(-(levels + 4) * _POINTS_PER_OCTAVE, -_POINTS_PER_OCTAVE + 1)
    cycles = 2.0 ** (octaves / _POINTS_PER_OCTAVE)
    wanted_db = asked_db = level_dbc_hz(mask, cycles * sample_rate_hz)
    # A short filter blurs its band, so ask each time for what the last result lacked.
    for _ in range(_CORRECTIONS):
        taps = np.array([_taps(cycles, asked_db, level, levels) for level in range(levels)])
        misses_db = _density_db(taps, cycles) - wanted_db
        asked_db = np.clip(asked_db - 0.7 * misses_db, wanted_db - 10, wanted_db + 10)
    worst = np.abs(misses_db).argmax()
    return Filters(
        taps * math.sqrt(sample_rate_hz), abs(misses_db[worst]), cycles[worst] * sample_rate_hz
    )


def _taps(cycles: NDArray, asked_db: NDArray, level: int, levels: int) -> NDArray:
    """For a sample rate of 1. Neighbouring levels fade into each other over an octave."""
    own_cycles = np.maximum(np.fft.rfftfreq(1024), 1e-9)
    octave = np.log2(8 * own_cycles)
    octave = np.clip(octave, -1 if level < levels - 1 else 0, 1 if level else 0)
    asked = 10 ** (np.interp(np.log(own_cycles / 2**level), np.log(cycles), asked_db) / 10)
    gains = np.sqrt(2 * asked / 2**level) * np.cos(np.pi / 2 * octave)
    places = np.arange(TAPS) - TAPS // 2
    return np.fft.irfft(gains)[places] * np.cos(np.pi * places / (TAPS + 2))


def _density_db(taps: NDArray, cycles: NDArray) -> NDArray:
    """The single-sideband level that the filters give, with the interpolation's images."""
    density, passed = np.zeros(len(cycles)), np.ones(len(cycles))
    for level, row in enumerate(taps):
        turns = np.exp(1j * math.tau * cycles * 2**level)
        density += passed * np.abs(np.polyval(row, turns)) ** 2 * 2**level / 2
        passed *= np.abs(turns**5 + np.polyval(MIDPOINT, turns**2)) ** 2 / 4
    return 10 * np.log10(density)
