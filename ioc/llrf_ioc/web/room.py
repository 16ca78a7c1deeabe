"""What all browsers share: the station's status, its alarms and its history."""

import asyncio

from llrf_emulator.errors import LlrfError
from llrf_emulator.wire.plan import Plan
from llrf_ioc.mirror import Mirror
from llrf_ioc.pvs import PvTable
from llrf_ioc.web.alarms import Alarms
from llrf_ioc.web.history import Readings, Trips
from llrf_ioc.web.records import FullRate


class Room:
    def __init__(self, plan: Plan, prefix: str) -> None:
        self.plan = plan
        self.table = PvTable(prefix, plan.station["cavity.count"])
        self.operator, self.instructor = Mirror(plan), Mirror(plan, is_instructor=True)
        self.alarms, self.readings = Alarms(self.table), Readings(self.table.cavities)
        self.trips, self.full_rate = Trips(self.operator), FullRate(self.operator)
        self.event_times_s: dict[int, float] = {}  # on the wall clock, by the event's number
        self.operator.listeners.append(self._note)
        self.instructor.listeners.append(self._note_events)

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
        if not self.operator.is_stale:
            self.alarms.note(self.operator.status)
            self.readings.note(self.operator.status)
            await self.trips.note()

    async def _note_events(self) -> None:
        status = self.instructor.status
        self.event_times_s = {
            event["number"]: self.event_times_s.get(event["number"], status.wall_time_s)
            for event in status.events
        }
