"""Feed-forward that learns from pulse to pulse, in √W.

The feedback's output is noted along a pulse, on knots one grid step apart. Then
table ← smooth(table + gain · output), so the next pulse needs less of it.
"""

import numpy as np

from llrf_emulator.config import derived
from llrf_emulator.config.setting import Values
from llrf_emulator.physics.control import learning_knots


def gain(values: Values) -> float:
    can_learn = derived.is_pulsed(values) and values["controller.mode"] == "PI"
    return values["controller.learning_gain"] if can_learn and values["controller.feedback"] else 0


class Learning:
    def __init__(self, pulse_samples: int, step_samples: int) -> None:
        self._knots, self._spacing = learning_knots(pulse_samples, step_samples)
        self.noted: list[complex] = []
        self.forget()

    def forget(self) -> None:
        self._table = np.zeros(self._knots + 1, complex)
        self.is_in_use = False
        self.is_spoilt = True  # the controller did not see this pulse whole

    def learnt(self, since_pulse_start: int) -> complex:
        knot, rest = divmod(since_pulse_start, self._spacing)
        here, after = self._table[knot : knot + 2]
        return complex(here + (after - here) * rest / self._spacing)

    def note(self, since_pulse_start: int, feedback: complex) -> None:
        knot = min(int(since_pulse_start / self._spacing + 0.5), self._knots - 1)
        self.noted += [feedback] * (knot + 1 - len(self.noted))

    def learn(self, values: Values) -> None:
        """Called at the end of a flat-top."""
        if gain(values) and self.noted and not self.is_spoilt:
            self.is_in_use, table = True, self._table
            table += gain(values) * np.pad(self.noted, (0, len(table) - len(self.noted)), "edge")
            limit_sqrt_w = values["controller.drive_limit_sqrt_w"]
            table *= np.minimum(1, limit_sqrt_w / np.maximum(abs(table), 1e-100))
            # A first-order filter that runs forward and then back, and so delays nothing.
            knots = derived.samples(values, "controller.learning_smoothing_s") / self._spacing
            for one_way in (table, table[::-1]):
                for knot in range(1, len(table)):
                    one_way[knot] += (one_way[knot - 1] - one_way[knot]) * knots / (1 + knots)
        self.noted = []
