"""Sends what a recording needs to its writer, another process that is never waited for."""

import math
import time
from typing import Any

import numpy as np

from llrf_emulator.engine.streams import Topics
from llrf_emulator.loop_port.port import LoopPort
from llrf_emulator.wire import messages, stream
from llrf_emulator.wire.plan import Plan

_BETWEEN_MESSAGES_S = 0.1
_LARGEST_MESSAGE_BYTES = 1 << 20


class Recorder:
    def __init__(self, topics: Topics, port: LoopPort, plan: Plan) -> None:
        self.topics, self._port, self._machine = topics, port, port.machine
        self._every, self._signals = plan.record_every, plan.record_signals
        self._changes: list[tuple[int, str, Any]] = []
        self._kept: dict[str, list[np.ndarray]] = {name: [] for name in ("sample", *self._signals)}
        self._kept_bytes = self._cursor = self._trigger_count = 0
        self._sent_s, self._sent_sample = 0.0, 0
        port.start_log()

    def note_change(self, key: str, value: Any) -> None:
        self._changes.append((self._machine.sample, key, value))
        # A change can replace the drive, so the next must be logged even if it is the same.
        self._port.exchange.logged = math.nan

    def catch_up(self, is_last: bool = False) -> None:
        sample, log = self._machine.sample, self._port.exchange
        for part in self._port.parts(max(self._cursor, self._port.watched_from), sample):
            chosen = slice(-part.first_sample % self._every, None, self._every)
            self._kept["sample"].append(
                np.arange(part.first_sample, part.first_sample + len(part))[chosen]
            )
            for name in self._signals:
                self._kept[name].append(getattr(part, name)[:, chosen].T.copy())
                self._kept_bytes += self._kept[name][-1].nbytes
        self._cursor = sample
        is_full = self._kept_bytes + 32 * log.log_count > _LARGEST_MESSAGE_BYTES
        if is_last or is_full or time.monotonic() - self._sent_s > _BETWEEN_MESSAGES_S:
            self._send(is_last)

    def _send(self, is_last: bool) -> None:
        log, machine = self._port.exchange, self._machine
        logs: dict[str, Any] = {
            "sample": log.log_samples,
            "drive": log.log_drive,
            "piezo": log.log_piezo_v,
        }
        arrays = {f"inputs/{name}": column[: log.log_count].copy() for name, column in logs.items()}
        arrays |= {
            f"waveforms/{name}": np.concatenate(parts)
            for name, parts in self._kept.items()
            if parts
        }
        arrays["triggers"] = machine.triggers_since(self._trigger_count)
        values = {
            "number": self.topics.next_number(stream.RECORD_TOPIC),
            "first_sample": self._sent_sample,
            "end_sample": machine.sample,
            "changes": self._changes,
            "has_lost_inputs": log.log_count > log.log_capacity,
            "is_last": is_last,
        }
        self.topics.send(stream.RECORD_TOPIC, *messages.pack(values, arrays))
        self._changes, self._kept = [], {name: [] for name in self._kept}
        self._kept_bytes, log.log_count, self._sent_sample = 0, 0, machine.sample
        self._trigger_count, self._sent_s = machine.state.timing.trigger_count, time.monotonic()
