"""One source of phase noise, in rad. `physics.phase_noise` has the equation and the filters."""

import numpy as np

from llrf_emulator.config import masks
from llrf_emulator.config.setting import Values
from llrf_emulator.kernel.blocks import noise
from llrf_emulator.kernel.jit.compiler import inline, stage
from llrf_emulator.kernel.jit.structs import Pointer, Struct, advanced, aligned
from llrf_emulator.kernel.jit.vector_types import Complex64x8
from llrf_emulator.physics.noise import stream_key
from llrf_emulator.physics.phase_noise import BLOCK, BLOCK_OVERLAP, MIDPOINT, TAPS

_ROW = BLOCK + BLOCK_OVERLAP
# A draw gives 32 real numbers from 16 counts.
_DRAWS = -(-(_ROW + TAPS) // 32)
_FAR, _MIDDLE, _NEAR = (np.float32(weight) for weight in MIDPOINT[:3])


class PhaseNoise(Struct):
    levels: int  # zero if there is no mask
    keys: Pointer[int]  # these have an entry or a row for each level
    taps: Pointer[np.float32]
    rows: Pointer[np.float32]
    blocks: Pointer[int]  # the number of the block that each row holds
    drawn: Pointer[Complex64x8]
    white: Pointer[np.float32]  # the same memory


def set_up(source: PhaseNoise, values: Values, name: str, seed: int, cavity: int = 0) -> None:
    if filters := masks.filters(values, name):
        source.levels = levels = len(filters.taps)
        source.keys = np.array([stream_key(seed, name, cavity, n) for n in range(levels)])
        source.taps = filters.taps.astype(np.float32).ravel()
        source.rows, source.blocks = aligned(levels * _ROW, np.float32), np.full(levels, -1)
        source.drawn = source.white = aligned(32 * _DRAWS, np.float32)


@stage
def add(source: PhaseNoise, phases_rad: Pointer[float], start: int, samples: int) -> None:
    done = 0
    while source.levels and done < samples:
        block, first = divmod(start + done, BLOCK)
        held = 0
        while held < source.levels and source.blocks[held] != block >> held:
            held += 1
        for level in range(held - 1, -1, -1):
            _compute(source, level, block >> level)
        count, row = min(samples - done, BLOCK - first), source.rows
        for offset in range(count):
            phases_rad[done + offset] += row[first + offset]
        done += count


@inline
def _compute(source: PhaseNoise, level: int, block: int) -> None:
    source.blocks[level], drawn = block, source.drawn
    for n in range(_DRAWS):
        drawn[2 * n], drawn[2 * n + 1] = noise.draw(source.keys[level], block * BLOCK // 2 + 16 * n)
    row, taps = advanced(source.rows, level * _ROW), advanced(source.taps, level * TAPS)
    if level + 1 < source.levels:
        x = advanced(row, _ROW + (block & 1) * BLOCK // 2)
        for m in range(_ROW // 2):
            near = _NEAR * (x[m + 2] + x[m + 3])
            row[2 * m] = x[m + 2]
            row[2 * m + 1] = near + (_MIDDLE * (x[m + 1] + x[m + 4]) + _FAR * (x[m] + x[m + 5]))
    else:
        for n in range(_ROW):
            row[n] = 0
    # Four taps in each pass, since one alone would be bound by its loads and stores.
    for tap in range(0, TAPS, 4):
        a, b, c, d = taps[tap], taps[tap + 1], taps[tap + 2], taps[tap + 3]
        white = advanced(source.white, tap)
        for n in range(_ROW):
            row[n] += (a * white[n] + b * white[n + 1]) + (c * white[n + 2] + d * white[n + 3])
