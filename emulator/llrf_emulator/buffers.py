"""Memory for the blocks that a `Station` returns."""

import math
import sys

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.block import aligned, buffer_bytes
from llrf_emulator.errors import InputError

_LARGEST_BLOCK_BYTES = 1 << 34
# Buffers between these sizes are used again, since fresh pages cost more than the model does.
_POOLED_BYTES = range(1 << 16, 1 << 30)
_POOLED_BUFFERS = 2


class Buffers:
    def __init__(self, cavities: int, has_monitors: bool) -> None:
        self._sample_bytes = buffer_bytes(cavities, 1, has_monitors)
        self._pool: list[NDArray[np.uint8]] = []

    def take(self, samples: int) -> tuple[NDArray[np.uint8], int]:
        """A buffer that nobody else refers to, and its capacity in samples."""
        size = samples * self._sample_bytes
        if size < _POOLED_BYTES.start:
            return np.empty(size, np.uint8), samples
        if size > _LARGEST_BLOCK_BYTES:
            raise InputError(
                f"A block of {samples} samples would take {size / 2**30:.0f} GiB. The limit is "
                f"{_LARGEST_BLOCK_BYTES >> 30}. Run in shorter calls, or skip time with advance()."
            )
        # Rows an odd number of cache lines long do not compete for the same cache sets.
        capacity = (math.ceil(samples / 8) | 1) * 8
        size = capacity * self._sample_bytes
        for kept in self._pool:
            # Every view refers to the base: here only `kept` and the argument of the call do.
            if len(kept) == size and sys.getrefcount(kept.base) == 2:
                return kept[:], capacity
        buffer = aligned(size, np.uint8, np.empty)
        if size in _POOLED_BYTES:
            self._pool = [buffer, *self._pool][:_POOLED_BUFFERS]
        return buffer[:], capacity
