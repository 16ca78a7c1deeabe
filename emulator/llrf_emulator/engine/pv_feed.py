"""The statuses for the IOC. None is lost on the way, and the IOC gives a receipt for each."""

import collections
import time
from typing import Any

import numpy as np
import zmq

from llrf_emulator.config.live_tables import LIVE_TABLES
from llrf_emulator.engine.reports import Reports
from llrf_emulator.kernel.schedule.machine import Machine

_MOST_CAVITY_RECORDS = 128  # on their way at a time
_PATIENCE_S = 5.0  # for which lockstep waits for an IOC that gives no receipts


class PvFeed:
    def __init__(self, socket: Any, reports: Reports, machine: Machine) -> None:
        self.socket, self._reports, self._machine = socket, reports, machine
        self._window = max(_MOST_CAVITY_RECORDS // machine.config.count, 6)
        self._unconfirmed: collections.deque[int] = collections.deque()
        self._tables: dict[str, Any] = {}
        self._heard_s = 0.0
        self._pulse_id = 0
        self._jumps: Any = 0
        self._is_due = False
        self.shown_serial = 0  # of the last status that is on the PVs

    @property
    def is_behind(self) -> bool:
        """Whether the next step could make more records than there is room for."""
        is_nearly_full = len(self._unconfirmed) > self._window - 3
        return is_nearly_full and time.monotonic() - self._heard_s < _PATIENCE_S

    def listen(self) -> None:
        while self.socket.get(zmq.EVENTS) & zmq.POLLIN:
            self.shown_serial, self._heard_s = int(self.socket.recv()), time.monotonic()
        while self._unconfirmed and self._unconfirmed[0] <= self.shown_serial:
            self._unconfirmed.popleft()

    def ask_for_status(self) -> int:
        """Have the present state sent soon, and return the least serial that will show it."""
        self._is_due = True
        return self._reports.serial + 1

    def catch_up(self) -> bool:
        """Returns whether a status was sent."""
        # The rest of the window is kept for pulses.
        if is_sending := self._is_due and self._heard_s > 0 and len(self._unconfirmed) < 2:
            self.send()
        return is_sending

    def send(self) -> None:
        """Send the status now, if the IOC has come and has room for it."""
        if not self._heard_s or len(self._unconfirmed) >= self._window:
            self._is_due = True
            return
        status = self._reports.status(0, is_whole=False)
        pulse_id = status.readings.get("pulse.id") or 0
        jumps = status.readings.get("jump_count")
        if self._machine.state.timing.is_pulsed and jumps == self._jumps:
            self._reports.skipped_count += max(pulse_id - self._pulse_id - 1, 0)
            status.readings["pulse.skipped"] = self._reports.skipped_count
        status.waveforms = status.waveforms | self._changed_tables()
        self._pulse_id, self._jumps, self._is_due = pulse_id, jumps, False
        self._unconfirmed.append(status.serial)
        try:
            self.socket.send_multipart(status.pack(), zmq.DONTWAIT, copy=False)
        except zmq.Again:  # The IOC has gone, and the engine is about to follow.
            self._heard_s = 0.0

    def _changed_tables(self) -> dict[str, np.ndarray]:
        arrays = {}
        for key in LIVE_TABLES:
            table: Any = "" if self._reports.hides(key) else self._machine.config[key]
            if table is not self._tables.get(key):
                self._tables[key] = table
                arrays[key] = np.array([table.x, table.y] if table else [[], []], np.complex128)
        return arrays
