"""One source of phase noise, in rad. `physics.phase_noise` has the equation and the filters."""

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.config import masks
from llrf_emulator.config.setting import Values
from llrf_emulator.physics.noise import stream_key
from llrf_emulator.physics.phase_noise import BLOCK, BLOCK_OVERLAP, MIDPOINT, TAPS
from llrf_emulator.reference import noise


class PhaseNoise:
    def __init__(self, values: Values, name: str, seed: int, cavity: int = 0) -> None:
        filters = masks.filters(values, name)
        self._taps = list(filters.taps) if filters else []
        self._keys = [stream_key(seed, name, cavity, n) for n in range(len(self._taps))]
        self._latest: dict[int, tuple[int, NDArray]] = {}

    def phase_rad(self, sample: int) -> float:
        return float(self._block(0, sample // BLOCK)[sample % BLOCK]) if self._taps else 0.0

    def _block(self, level: int, number: int) -> NDArray:
        if level in self._latest and self._latest[level][0] == number:
            return self._latest[level][1]
        length, first = BLOCK + BLOCK_OVERLAP, number * BLOCK // 2
        counts = range(first, first + (length + TAPS) // 2, noise.BATCH)
        white = np.concatenate([noise.complex_normals(self._keys[level], n) for n in counts])
        phases = np.correlate(white.view(float), self._taps[level])[:length]
        if level + 1 < len(self._taps):
            slower = self._block(level + 1, number // 2)[number % 2 * BLOCK // 2 :]
            phases[0::2] += slower[2:][: length // 2]
            phases[1::2] += np.correlate(slower, MIDPOINT)[: length // 2]
        self._latest[level] = number, phases
        return phases
