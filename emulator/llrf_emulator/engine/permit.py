"""The beam permit of a station in a linac: on while its lease runs and nobody has taken it away."""

import math
import time
from collections.abc import Callable
from typing import Any

from llrf_emulator.kernel.schedule.machine import Machine

KEY = "beam.permit"


class Permit:
    def __init__(self, machine: Machine, on_event: Callable[[str], None]) -> None:
        self._machine, self._on_event = machine, on_event
        self._by_hand = bool(machine.config[KEY])
        self._lease_end_s = math.inf  # a station on its own needs no lease
        self._is_leased, self._withheld_by = True, ""
        self.is_switching = False  # and so the change under way is not a user's

    @property
    def holder(self) -> str:
        """Who withholds the permit, if anybody does."""
        if self._machine.config[KEY]:
            return ""
        return self._withheld_by if self._by_hand and not self._is_leased else "BEAM:PERMIT switch"

    def lease(self, seconds: float, holder: str = "") -> None:
        """Replace the lease by one of so much wall time. Zero withdraws it, for that holder."""
        self._lease_end_s, self._withheld_by = time.monotonic() + seconds, holder or "the linac"
        self._follow(seconds > 0, "The linac withdrew the beam permit")

    def watch(self) -> None:
        if self._is_leased and time.monotonic() > self._lease_end_s:
            self._withheld_by = "the silent linac"
            self._follow(False, "The beam permit ran out, since the linac did not renew it")

    def note_change(self, key: str, value: Any) -> None:
        if key == KEY and not self.is_switching:
            self._by_hand = bool(self._machine.config[KEY])
            if self._by_hand and not self._is_leased:
                self._on_event("The beam permit stays off until the linac gives it too")
                self._apply()

    def _follow(self, is_leased: bool, why_not: str) -> None:
        if is_leased != self._is_leased:
            self._is_leased = is_leased
            self._on_event("The linac gave its beam permit" if is_leased else why_not)
            self._apply()

    def _apply(self) -> None:
        if self._machine.config[KEY] != (permit := self._by_hand and self._is_leased):
            self.is_switching = True
            try:
                self._machine.set(KEY, permit)
            finally:
                self.is_switching = False
