"""When a CW station that runs by itself takes a window, and which samples it can do without."""

import math
import time

_BETWEEN_WINDOWS_S = 0.1  # of wall time, and half of that after a change
_MOST_SHOWN_PER_S = 3e6  # samples times cavities
_SHORTEST_GAP = 100_000  # samples times cavities, which are worth a snapshot


class Windows:
    def __init__(self, window_samples: int, cavities: int) -> None:
        self._period_s = max(_BETWEEN_WINDOWS_S, window_samples * cavities / _MOST_SHOWN_PER_S)
        self._least_spacing = 2 * window_samples + _SHORTEST_GAP // cavities
        self._begun_s, self._begun_sample = -math.inf, 0
        self._is_stirred = True  # by a change that no whole window has followed
        self._changed_sample = 0
        self._are_far_apart = False

    @property
    def is_due(self) -> bool:
        return time.monotonic() - self._begun_s >= self._period_s / (1 + self._is_stirred)

    @property
    def may_leave_a_gap(self) -> bool:
        """Not after a change: its effect is to be shown soon, and each gap takes a snapshot."""
        return self._are_far_apart and not self._is_stirred

    def note_change(self, sample: int) -> None:
        self._is_stirred, self._changed_sample = True, sample

    def begin(self, start: int, sample: int) -> None:
        """Note that the window from `start` is taken up, with the model at `sample`."""
        self._are_far_apart = sample - self._begun_sample >= self._least_spacing
        self._begun_s, self._begun_sample = time.monotonic(), sample
        self._is_stirred = start < self._changed_sample
