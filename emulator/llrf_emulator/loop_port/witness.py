"""Keeps what a diagnosis needs from a port's rings, before they are written over."""

from collections.abc import Callable
from typing import Any

import numpy as np

from llrf_emulator.block import Block
from llrf_emulator.config import derived
from llrf_emulator.config.declaration.protection import INTERLOCKS
from llrf_emulator.diagnosis.open_loop import Measurements
from llrf_emulator.diagnosis.record import LoopRecord
from llrf_emulator.errors import InputError
from llrf_emulator.kernel.schedule.machine import Machine

LONGEST_RECORD_SAMPLES = 1 << 15
# For so long after a controller has left, a diagnosis is still about that controller.
_REMEMBERED_S = 10.0


class Witness:
    """`kept(start, stop)` gives whatever the ring has of those samples."""

    def __init__(
        self,
        machine: Machine,
        exchange: Any,
        ring_samples: int,
        kept: Callable[[int, int], list[Block]],
    ) -> None:
        self._machine, self._exchange, self._kept = machine, exchange, kept
        self._length = min(ring_samples // 4, LONGEST_RECORD_SAMPLES)
        self._between_looks, self._looked_sample = ring_samples // 8, machine.sample
        self._since, self._trip_count = machine.sample, machine.state.interlocks.trip_count
        self._pulse: LoopRecord | None = None
        self._frozen: LoopRecord | None = None
        self._parting: LoopRecord | None = None
        self._parting_sample = 0
        self.is_frozen = False
        self.trip: LoopRecord | None = None  # the run-up to the last one
        self.opened: Measurements | None = None  # of the last controller, with its loop held open

    def note_arrival(self) -> None:
        self._since, self.is_frozen = self._machine.sample, False
        self._pulse = self._parting = self.trip = self.opened = None

    def note_parting(self) -> None:
        self._parting, self._parting_sample = self.record(), self._machine.sample
        self._since, self._pulse = self._machine.sample, None

    def freeze(self) -> None:
        """Keep the record as it is until it is taken, since the loop is about to be opened."""
        self._frozen, self.is_frozen, self.opened = self.record(), True, None

    def take(self) -> tuple[LoopRecord, Measurements | None]:
        """The record, and what was measured on the same controller with its loop held open."""
        record, self.is_frozen = self.record(), False
        if record is None:
            raise InputError("There are no samples to diagnose yet. Run the loop first.")
        return record, self.opened if record.is_outside else None

    def record(self) -> LoopRecord | None:
        """The run-up to a trip that is still latched, or else the last pulse or samples."""
        self.keep_up(is_urgent=True)
        machine = self._machine
        if self.is_frozen:
            return self._frozen
        absent_s = (machine.sample - self._parting_sample) / machine.config["sample_rate_hz"]
        if self._parting and 0 <= absent_s < _REMEMBERED_S:
            return self._parting
        if self.trip and machine.first_fault():
            return self.trip
        return self._pulse or self._cut(machine.sample)

    def keep_up(self, is_urgent: bool = False) -> None:
        """Call it before each step, and urgently before time passes unwatched."""
        state = self._machine.state
        sample = state.sample
        if not is_urgent and 0 <= sample - self._looked_sample < self._between_looks:
            return
        if sample < self._looked_sample:
            self.note_arrival()  # time has been wound back
        self._looked_sample = sample
        if state.interlocks.trip_count != self._trip_count:
            self._trip_count, cause = state.interlocks.trip_count, self._machine.first_fault()
            self.trip = self._cut(state.interlocks.trip_sample, cause)
            if cause != INTERLOCKS["controller"][1]:
                self._parting = None
        clock = state.timing
        if clock.is_pulsed and clock.pulse_count:
            end = clock.pulse_start + clock.fill_samples + clock.flat_top_samples
            end -= round(clock.period_samples) * (end > sample)
            if not (self._pulse and self._pulse.end_sample >= end - 1):
                self._pulse = self._cut(end) or self._pulse

    def _cut(self, stop: int, trip: str = "") -> LoopRecord | None:
        exchange = self._exchange
        is_outside = exchange.is_attached and self._machine.state.is_external
        delay = (
            exchange.delay_samples if is_outside else derived.delay_samples(self._machine.config)
        )
        if is_outside and not trip:
            stop = min(stop, exchange.known_end - delay)  # the rest has not been answered yet
        if not (parts := self._kept(max(stop - self._length, self._since), stop)):
            return None
        first, answers = parts[0].first_sample, np.zeros(0, complex)
        if is_outside:
            acting = np.minimum(np.arange(first, stop) + delay, exchange.known_end - 1)
            answers = exchange.queue[acting % exchange.queue_samples]
        flags, vector_sum = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("flags", "vector_sum")
        )
        field, forward = (
            np.concatenate([getattr(part, name).mean(0) for part in parts])
            for name in ("field", "forward")
        )
        detuning_hz = float(parts[-1].detuning_hz[:, -1].mean())
        uses_words = bool(is_outside and exchange.uses_words)
        return LoopRecord(
            first, flags, vector_sum, field, forward, answers, detuning_hz, delay, uses_words, trip
        )
