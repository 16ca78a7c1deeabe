"""How far simulated time may go now, and how well it has kept up with the wall clock."""

import collections
import math
import time
from typing import Any

import numpy as np

from llrf_emulator.engine.sockets import readable
from llrf_emulator.kernel.blocks.timing import NEVER
from llrf_emulator.wire.plan import Clock, Plan

# Further behind than this, real time gives up on catching up. No sample is ever left out.
_LARGEST_LAG_S = 0.5
_RATIO_WINDOW_S = 2.0
_LONGEST_BURST_S = 0.3
_LEAST_RATIO = 0.98
_BUSY_WHEN_TOO_SLOW = 0.9


class Pace:
    def __init__(self, plan: Plan, sample_rate_hz: float) -> None:
        self.is_realtime = plan.clock == Clock.REALTIME
        self.speed = None if plan.clock == Clock.FREE else plan.speed or (self.is_realtime or None)
        self._rate_hz = sample_rate_hz
        self._slips_whole_seconds = plan.starts_on_the_second
        self._epoch_s = math.inf  # the monotonic time of sample 0
        self._history: collections.deque[tuple[float, int, float]] = collections.deque()
        self._lags_s: collections.deque[float] = collections.deque(maxlen=5000)
        self.haste = 1.0  # multiplies the speed, for a replay
        self.is_still = False  # by choice, and so not for want of speed
        self.slip_count = 0
        self.idle_s = 0.0
        self.ratio = self.load = math.nan

    @property
    def has_started(self) -> bool:
        return self._epoch_s < math.inf

    @property
    def samples_per_s(self) -> float:
        """Of wall time, on a paced clock."""
        return self._rate_hz * (self.speed or 1) * self.haste

    @property
    def epoch_wall_s(self) -> float:
        return time.time() - time.monotonic() + self._epoch_s

    @property
    def is_too_slow(self) -> bool:
        is_behind = self.is_realtime and self.ratio < _LEAST_RATIO * (self.speed or 1)
        return is_behind and not self.is_still and self.load > _BUSY_WHEN_TOO_SLOW

    def start(self, sample: int) -> None:
        """Count from here. In lockstep that is whenever somebody takes charge of time."""
        self._epoch_s = time.monotonic() - sample / self.samples_per_s
        if self._slips_whole_seconds and self.is_realtime:
            self._epoch_s += -self.epoch_wall_s % 1

    def restart(self, sample: int) -> None:
        """Count from here, after time has stood still or jumped."""
        self.is_still = False
        self._history.clear()
        self.ratio = self.load = math.nan
        self.start(sample)

    def allowed(self, sample: int) -> int:
        if not self.has_started:
            return 0
        if self.speed is None:
            return NEVER
        samples_per_s = self.samples_per_s
        lag_s = time.monotonic() - self._epoch_s - sample / samples_per_s
        if self.is_realtime and lag_s > _LARGEST_LAG_S:
            slip_s = math.ceil(lag_s) if self._slips_whole_seconds else lag_s
            self._epoch_s, lag_s = self._epoch_s + slip_s, lag_s - slip_s
            self.slip_count += 1
        self._lags_s.append(lag_s)
        return sample + int(lag_s * samples_per_s)

    def present_sample(self) -> int:
        """Where the wall clock stands."""
        return int(max(time.monotonic() - self._epoch_s, 0) * self.samples_per_s)

    def seconds_until(self, sample: int) -> float:
        return self._epoch_s + sample / self.samples_per_s - time.monotonic()

    def rest(self, pollables: tuple[Any, ...], within_s: float) -> list[Any]:
        """Wait for input, and return those that have it. The wait does not count as load."""
        began_s = time.monotonic()
        ready = readable(pollables, within_s)
        if within_s:
            self.idle_s += time.monotonic() - began_s
        return ready

    def note(self, sample: int, has_caught_up: bool) -> None:
        now_s, history = time.monotonic(), self._history
        if history and sample < history[-1][1]:
            history.clear()
        if history and now_s - history[-1][0] < _RATIO_WINDOW_S / 50:
            return
        # A pulse is a burst of work. Between two moments of having caught up, none is half counted.
        if not has_caught_up and history and now_s - history[-1][0] < _LONGEST_BURST_S:
            return
        history.append((now_s, sample, self.idle_s))
        while now_s - history[1 % len(history)][0] >= _RATIO_WINDOW_S:
            history.popleft()
        then_s, earlier_sample, earlier_idle_s = history[0]
        if now_s - then_s > _RATIO_WINDOW_S / 4:
            self.ratio = (sample - earlier_sample) / self._rate_hz / (now_s - then_s)
            self.load = 1 - (self.idle_s - earlier_idle_s) / (now_s - then_s)

    def lateness_ms(self) -> dict[str, float]:
        """How far behind the wall clock the model was when it last woke, as percentiles."""
        lags_ms = 1e3 * np.array(self._lags_s or [0.0])
        return {f"p{rank:g}": float(np.percentile(lags_ms, rank)) for rank in (50, 99, 99.9, 100)}
