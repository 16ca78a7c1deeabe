"""An engine in this process, which runs only as far as the test tells it to."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.block import Block
from llrf_emulator.config import derived
from llrf_emulator.engine.engine import Engine
from llrf_emulator.errors import InputError, LlrfError
from llrf_emulator.wire.plan import Plan

_MOST_SAMPLES = 1 << 22


@dataclass(frozen=True)
class Trace:
    """Means over the cavities. The field is relative to the setpoint."""

    time_s: NDArray  # from the change
    field: NDArray
    vector_sum: NDArray
    forward: NDArray

    @property
    def before(self) -> complex:
        earlier = self.field[self.time_s < 0]
        return complex(earlier[len(earlier) // 2 :].mean())


class Bench:
    def __init__(self, plan: Plan, timeout_s: float) -> None:
        self.engine, self._timeout_s = Engine(plan), timeout_s
        self.machine, self.config = self.engine.machine, self.engine.machine.config
        self.rate_hz: float = self.config["sample_rate_hz"]
        self.is_pulsed = derived.is_pulsed(self.config)
        self._needs_controller = bool(plan.plugin)
        self._watcher: Callable[[Block], None] | None = None
        self._cursor = self.engine.stop_at = 0
        self.engine.on_samples = self._hand_on
        self.engine.start()

    def await_controller(self, has_gone: Callable[[], bool]) -> None:
        deadline_s = time.monotonic() + self._timeout_s
        while not self.engine.controllers.name:
            if has_gone() or time.monotonic() > deadline_s:
                raise LlrfError(
                    "No controller attached. It must take a loop port, and answer until it is "
                    "stopped."
                )
            self.engine.turn()
        self._needs_controller = True

    def run(self, seconds: float, watcher: Callable[[Block], None] | None = None) -> None:
        self._run_to(self.machine.sample + round(seconds * self.rate_hz), watcher)

    def observe(
        self, seconds: float, changes: Mapping[str, Any] = {}, undone_after_s: float | None = None
    ) -> Trace:
        """A stretch of regulation: so long, or as much of it as the next flat-top has.

        The changes come a fifth of the way in, and are undone at its end or sooner.
        """
        machine, clock = self.machine, self.machine.state.timing
        start, length = machine.sample, round(min(seconds * self.rate_hz, _MOST_SAMPLES))
        if self.is_pulsed:
            # Clear of the beam's edges, which the rms errors have judged.
            skipped = clock.flat_top_samples // 10 * (seconds < np.inf)
            start = clock.next_pulse_start + clock.fill_samples + skipped
            length = min(length, clock.flat_top_samples - 3 * skipped // 2)
        length = max(length, 10)
        change = start + length // 5
        undone = (
            start + length
            if undone_after_s is None
            else change + max(round(undone_after_s * self.rate_hz), 1)
        )
        for key, value in changes.items():
            machine.set(key, machine.config.get(key), min(undone, start + length))
            machine.set(key, value, change)
        parts: list[NDArray] = []
        self._run_to(start, None)
        self._run_to(
            start + length,
            lambda block: parts.append(
                np.array([block.field.mean(0), block.vector_sum, block.forward.mean(0)])
            ),
        )
        field, vector_sum, forward = np.concatenate(parts, axis=1)
        time_s = (np.arange(length) + start - change) / self.rate_hz
        return Trace(time_s, field / derived.setpoint(self.config), vector_sum, forward)

    def response(self, seconds: float, changes: Mapping[str, Any]) -> Trace:
        """As `observe`, less whatever shape the pulse before had without the changes."""
        usual = self.observe(seconds).field if self.is_pulsed else np.zeros(1)
        trace = self.observe(seconds, changes)
        return replace(trace, field=trace.field - (usual - usual.mean()))

    def reset(self) -> None:
        """Waits out a cause that is still there, such as a quench."""
        for _ in range(50):
            try:
                self.machine.set("interlocks.reset", True)
                return
            except InputError:
                self.run(0.1)

    def close(self) -> None:
        self.engine.close()

    def _run_to(self, end: int, watcher: Callable[[Block], None] | None) -> None:
        engine, moved_s = self.engine, time.monotonic()
        engine.stop_at, self._watcher, self._cursor = end, watcher, self.machine.sample
        engine.wants_all_samples = watcher is not None and not (
            self.is_pulsed and end - self._cursor > self.machine.state.timing.period_samples
        )
        while (sample := self.machine.sample) < end:
            engine.turn()
            if self._needs_controller and not engine.controllers.name:
                raise LlrfError(
                    f"The controller left after {sample / self.rate_hz:.6f} s. It must answer "
                    "until it is stopped."
                )
            if self.machine.sample > sample:
                moved_s = time.monotonic()
            elif time.monotonic() - moved_s > self._timeout_s:
                raise LlrfError(f"The controller has not answered for {self._timeout_s:g} s.")

    def _hand_on(self) -> None:
        port = self.engine.port
        if self._watcher:
            for part in port.parts(max(self._cursor, port.watched_from), self.machine.sample):
                self._watcher(part)
        self._cursor = self.machine.sample
