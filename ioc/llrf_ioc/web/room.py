"""What all browsers share: the station's status, and its last minutes for the strip chart."""

import asyncio
import collections
import time
from typing import Any

from llrf_emulator.errors import LlrfError
from llrf_emulator.wire.plan import Plan
from llrf_ioc.mirror import Mirror
from llrf_ioc.pvs import PvTable

_HISTORY_POINTS = 240
_BETWEEN_POINTS_S = 0.5
_CHARTED = ("voltage_mv", "forward.power_kw", "reverse.power_kw")


class Room:
    def __init__(self, plan: Plan, prefix: str) -> None:
        self.plan = plan
        self.table = PvTable(prefix, plan.station["cavity.count"])
        self.operator, self.instructor = Mirror(plan), Mirror(plan, is_instructor=True)
        self.history: collections.deque[dict[str, Any]] = collections.deque(maxlen=_HISTORY_POINTS)
        self._noted_s = 0.0
        self.operator.listeners.append(self._note)

    async def open(self) -> asyncio.Future:
        """Waits for the engine, which may still be compiling."""
        while self.instructor.is_stale:
            try:
                await self.operator.refresh()
                await self.instructor.refresh()
            except LlrfError:
                continue
        return asyncio.gather(self.operator.follow(), self.instructor.follow())

    async def _note(self) -> None:
        readings, now_s = self.operator.status.readings, time.monotonic()
        is_new = not self.history or readings["time_s"] > self.history[-1]["time_s"]
        if is_new and now_s - self._noted_s >= _BETWEEN_POINTS_S:
            self._noted_s = now_s
            self.history.append({key: readings.get(key) for key in ("time_s", *_CHARTED)})
