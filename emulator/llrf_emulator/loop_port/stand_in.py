"""Holds a port's loop open: an experiment stands in for the station, block by block."""

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.block import Block, buffer_bytes
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.diagnosis.open_loop import Experiment
from llrf_emulator.loop_port.exchange import RING_PADDING
from llrf_emulator.wire.frames import Option, Terms


class StandIn:
    """It has a ring of its own, so that viewers and recordings still get the station's samples."""

    def __init__(self, config: StationConfig, terms: Terms, ring_samples: int) -> None:
        self._block_samples, capacity = terms.rows * terms.decimation, ring_samples + RING_PADDING
        self.ring = np.zeros(buffer_bytes(config.count, capacity), np.uint8)
        whole = Block(self.ring, config.count, capacity, 0, ring_samples)
        self._probes, self._vector_sum, self._flags = whole.probe, whole.vector_sum, whole.flags
        uses_words = bool(terms.options & Option.WORDS)
        experiment = Experiment(config, self._block_samples, terms.delay_samples, uses_words)
        self.found, self._script = experiment.found, experiment.run()
        self._shown = next(self._script)
        self._answers: list[NDArray] = []
        self.awaits_answer = self.is_done = False

    def show(self, block_start: int) -> None:
        """Put the next block of the experiment in the ring."""
        done = len(self._answers) * self._block_samples
        probe, flags = (each[done : done + self._block_samples] for each in self._shown)
        places = np.arange(block_start, block_start + self._block_samples) % len(self._flags)
        self._probes[:, places] = self._vector_sum[places] = probe
        self._flags[places], self.awaits_answer = flags, True

    def hear(self, answer: NDArray) -> None:
        self.awaits_answer = False
        self._answers.append(answer)
        if len(self._answers) * self._block_samples == len(self._shown[0]):
            answers, self._answers = np.concatenate(self._answers), []
            try:
                self._shown = self._script.send(answers)
            except StopIteration:
                self.is_done = True
