"""The one-turn delay feedback, which adds gain at the harmonics of the revolution frequency.

    y[k] = a·y[k − N] + (1 − a)·e[k]        e'[k] = e[k] + G·y[k − N + advance]

N is a turn in samples. Values between two samples are found by a straight line.
"""

from collections import deque

from llrf_emulator.config import ring
from llrf_emulator.config.setting import Values


class OneTurn:
    def __init__(self) -> None:
        self._line: deque[complex] = deque()  # the newest comes first
        self._next_sample = 0

    def step(self, values: Values, error: complex, sample: int) -> complex:
        gain, memory = values["controller.one_turn_gain"], values["controller.one_turn_memory"]
        if not gain:
            return error
        turn_samples = ring.turn_samples(values)
        if sample != self._next_sample or not self._line:
            self._line = deque(maxlen=int(turn_samples) + 1)
        self._next_sample = sample + 1
        output = self._before(ring.one_turn_wait_samples(values))
        self._line.appendleft(memory * self._before(turn_samples) + (1 - memory) * error)
        return complex(error + gain * output)

    def _before(self, delay_samples: float) -> complex:
        whole, part = int(delay_samples), delay_samples % 1
        if whole >= len(self._line):
            return 0j
        return self._line[whole - 1] * (1 - part) + self._line[whole] * part
