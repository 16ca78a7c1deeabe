"""An engine in this process, which runs only as far as the test tells it to."""

import contextlib
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.block import Block
from llrf_emulator.config import derived
from llrf_emulator.config.declaration.protection import INTERLOCKS
from llrf_emulator.diagnosis.open_loop import Measurements
from llrf_emulator.diagnosis.record import LoopRecord
from llrf_emulator.engine.engine import Engine
from llrf_emulator.errors import InputError, LlrfError
from llrf_emulator.wire.plan import Plan
from llrf_tools.check.results import Trace

REGULATED = 0.02  # a field further than this from its setpoint is not under control
_MOST_SAMPLES = 1 << 22
_OPEN_LOOP_STEP_BLOCKS = 256


class NoAnswer(LlrfError):
    """The controller never came, or stopped answering at the simulated time `time_s`."""

    def __init__(self, message: str, cure: str, time_s: float, has_left: bool = False) -> None:
        super().__init__(message)
        self.cure, self.time_s, self.has_left = cure, time_s, has_left


class Bench:
    def __init__(self, plan: Plan, timeout_s: float) -> None:
        self.engine, self._timeout_s = Engine(plan), timeout_s
        self.machine, self.config = self.engine.machine, self.engine.machine.config
        self.rate_hz: float = self.config["sample_rate_hz"]
        self.is_pulsed = derived.is_pulsed(self.config)
        self._needs_controller = bool(plan.plugin)
        self._watcher: Callable[[Block], None] | None = None
        self._cursor = self.engine.stop_at = 0
        self._stops_at_trip = False
        self.first_trip: LoopRecord | None = None
        self.steady: LoopRecord | None = None  # the end of the trial of the rms errors
        self.engine.on_samples = self._hand_on
        self._refusal = ""
        self.engine.controllers.on_refusal = self._note_refusal
        self.engine.start()

    @property
    def variables(self) -> dict[str, str]:
        """The environment that tells a controller the ports."""
        ports = self.engine.ports
        return {
            "LLRF_ZMQ": f"tcp://127.0.0.1:{ports['control']}",
            "LLRF_UDP": f"127.0.0.1:{ports['udp']}",
            "LLRF_SHM": ports.get("shared_memory", ""),
        }

    def await_controller(self, has_gone: Callable[[], bool]) -> None:
        deadline_s = time.monotonic() + self._timeout_s
        while not self.engine.controllers.name:
            if has_gone() or time.monotonic() > deadline_s:
                cure = "It must take a loop port, and answer until it is stopped."
                raise NoAnswer("No controller attached.", cure, 0.0)
            self.engine.turn()
        self._needs_controller = True

    def run(self, seconds: float, watcher: Callable[[Block], None] | None = None) -> None:
        self._run_to(self.machine.sample + round(seconds * self.rate_hz), watcher)

    def warm_up(self, watcher: Callable[[Block], None] | None = None) -> bool:
        """Run for `check.warm_up_s`, and return true, unless an interlock trips first."""
        self._stops_at_trip = True
        try:
            self.run(self.config["check.warm_up_s"], watcher)
        finally:
            self._stops_at_trip = False
        return not self.machine.first_fault()

    def open_loop(self) -> Measurements | None:
        """Experiment on an outside controller. None if there is none, or if it gives up."""
        port = self.engine.port
        with contextlib.suppress(NoAnswer):
            while port.hold_open():
                self._run_to(
                    self.machine.sample + _OPEN_LOOP_STEP_BLOCKS * port.block_samples, None
                )
        return port.witness.opened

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
            time_s = self.machine.sample / self.rate_hz
            if self._needs_controller and not engine.controllers.name:
                message = f"The controller left after {time_s:.6f} s."
                message += f" The emulator's last refusal: {self._refusal}" * bool(self._refusal)
                raise NoAnswer(message, "It must answer until it is stopped.", time_s, True)
            if self.machine.state.interlocks.latched:
                self._note_trip()
                if self._stops_at_trip:
                    return
            if self.machine.sample > sample:
                moved_s = time.monotonic()
            elif time.monotonic() - moved_s > self._timeout_s:
                message = f"The controller has not answered for {self._timeout_s:g} s."
                raise NoAnswer(message, "Answer every block, or raise --timeout.", time_s)

    def _note_refusal(self, text: str) -> None:
        self._refusal = text

    def _note_trip(self) -> None:
        if not self.first_trip and self.machine.first_fault() != INTERLOCKS["manual"][1]:
            self.engine.port.witness.keep_up(is_urgent=True)
            self.first_trip = self.engine.port.witness.trip

    def _hand_on(self) -> None:
        port = self.engine.port
        if self._watcher:
            for part in port.parts(max(self._cursor, port.watched_from), self.machine.sample):
                self._watcher(part)
        self._cursor = self.machine.sample
