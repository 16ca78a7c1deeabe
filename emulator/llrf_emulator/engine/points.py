"""Reduces a record's samples to the points of its waveforms, one piece of the record at a time."""

import math

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.block import Block
from llrf_emulator.config import derived
from llrf_emulator.config.declaration.chain import CHANNELS
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.wire.status import MOST_POINTS

_MOST_SAMPLES_FOR_RMS = 2000


def averaged(signal: NDArray, length: int) -> NDArray:
    """The mean of each whole group of samples along the last axis."""
    if length == 1:
        return signal.copy()
    whole = signal[..., : signal.shape[-1] // length * length]
    return np.add.reduceat(whole, np.arange(0, whole.shape[-1], length), axis=-1) / length


class Points:
    def __init__(self, start: int, stop: int, config: StationConfig) -> None:
        self.start, self.stop, self.next_sample = start, stop, start
        self.length = math.ceil((stop - start) / MOST_POINTS)  # the samples in each point
        flat_samples = stop - start
        if derived.is_pulsed(config):
            flat_samples = min(flat_samples, derived.samples(config, "timing.flat_top_s"))
        self._rms_stride = flat_samples // _MOST_SAMPLES_FOR_RMS | 1
        self._pieces: list[dict[str, NDArray]] = []

    def piece_end(self, samples: int) -> int:
        """The end of a next piece of about that length, which cuts no point."""
        return min(self.next_sample + max(samples // self.length, 1) * self.length, self.stop)

    def add(self, block: Block) -> None:
        """Take the samples from `next_sample` to a `piece_end`."""
        length, flags = self.length, block.flags
        piece = {name: averaged(getattr(block, name), length) for name in (*CHANNELS, "vector_sum")}
        # The truth has no noise to average, so every point is one sample.
        middles = slice(length // 2, len(block) // length * length, length)
        piece["field"] = block.field[:, middles].copy()
        piece["detuning_hz"] = block.detuning_hz[:, middles].copy()
        gates = {
            "beam_gate": block.beam_gate,
            "is_driven": block.rf_gate & block.rf_permit,
            "flat_top": block.flat_top,
        }
        is_steady, count = flags.min() == flags.max(), len(block) // length
        for name, gate in gates.items():
            if is_steady:
                piece[name] = np.full(count, float(gate[0]))
            else:
                points = gate[: count * length].reshape(count, length)
                piece[name] = np.count_nonzero(points, axis=1) / length
        stride = self._rms_stride
        chosen = np.arange((self.start - block.first_sample) % stride, len(block), stride)
        chosen = chosen[gates["flat_top"][chosen]]
        piece["flat_vector_sum"] = block.vector_sum[chosen]
        piece["flat_field"] = block.field[:, chosen].mean(0)
        self._pieces.append(piece)
        self.next_sample += len(block)

    def __getitem__(self, name: str) -> NDArray:
        """A signal's points, the part of each point that a gate covers, or flat-top samples."""
        return np.concatenate([piece[name] for piece in self._pieces], axis=-1)
