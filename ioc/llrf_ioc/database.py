"""The IOC's records by name, who may write them, and their updates. Both protocols serve this."""

import time
from functools import partial
from typing import Any, NoReturn

from llrf_emulator.config.setting import Kind
from llrf_emulator.errors import InputError
from llrf_ioc.event_times import EventTimes
from llrf_ioc.fields import Channel, channel_of
from llrf_ioc.profiles.site import SiteNames
from llrf_ioc.profiles.site_records import site_record
from llrf_ioc.pv_mirror import PvMirror
from llrf_ioc.pvs import ANSWER_KEY, WAIT_KEY, Pv, PvTable
from llrf_ioc.records import Completion, Put, Record, Refusal
from llrf_ioc.station_records import ActionRecord, AnswerRecord, PulseWaitRecord, StationRecord
from llrf_ioc.table_records import table_record


class Database:
    """A record is made when a client first names it, since a thousand cavities have 90,000."""

    def __init__(self, mirror: PvMirror, table: PvTable, site: SiteNames) -> None:
        self.access = mirror.access
        self._mirror, self._table, self._site = mirror, table, site
        self._times = EventTimes(mirror.status)
        self._records: dict[str | tuple[int, str], Record] = {}
        self._pulse_id = self._own("PULSE:ID")
        mirror.listeners.append(self._update)

    def has(self, name: str) -> bool:
        """Whether there is such a record. Any thread may ask."""
        return self._table.named(name) is not None or self._site.has_record(name)

    def record(self, name: str) -> Record | None:
        """By its whole name, an alias, or a profile's name."""
        if place := self._site.place(name):
            return self._of_site(*place)
        pv = self._table.named(name)
        return self._own(pv.name) if pv else None

    def channel(self, name: str, field: str) -> Channel | None:
        # A profile may serve a field of a site's record as a PV of its own.
        if place := self._site.place(f"{name}.{field}"):
            return Channel(self._of_site(*place))
        record = self.record(name)
        return channel_of(record, field) if record else None

    def refusal(self, channel: Channel, host: str) -> str:
        """Why that host may not write the channel, or nothing."""
        if not channel.properties.is_writable:
            return "It cannot be written."
        return self.access.refusal(host)

    async def put(self, channel: Channel, sent: Any, put: Put) -> Completion:
        """Returns once the records show the put's effect.

        Raises:
            LlrfError: The put was refused or the engine is silent, and nothing has changed.
        """
        try:
            if reason := self.refusal(channel, put.host):
                raise Refusal(reason)
            return await channel.write(sent, put)
        except Refusal as refusal:
            await self.refuse(channel, str(refusal))

    async def refuse(self, channel: Channel, reason: str) -> NoReturn:
        """Show the reason in LAST_ERROR, and raise it."""
        reason = f"{channel.name.removeprefix(self._table.prefix)}: {reason}"
        await self._mirror.note_refusal(reason)
        raise InputError(reason)

    def _own(self, short_name: str) -> Record:
        if short_name not in self._records:
            pv = self._table.find(short_name)
            assert pv, short_name
            self._records[short_name] = self._made(pv)
        return self._records[short_name]

    def _of_site(self, index: int, name: str) -> Record:
        if (index, name) not in self._records:
            profile, theirs = self._site.profiles[index], partial(self._of_site, index)
            whole_name = profile.whole_names.get(name, name)
            made = site_record(whole_name, profile.entries[name], self._own, theirs)
            self._records[index, name] = made
        return self._records[index, name]

    def _made(self, pv: Pv) -> Record:
        parts = (self._table.prefix + pv.name, pv, self._mirror, self._times)
        if pv.key == WAIT_KEY:
            return PulseWaitRecord(*parts, 0.0)
        if pv.key == ANSWER_KEY:
            return AnswerRecord(*parts, "")
        if pv.is_held_by_ioc:
            return table_record(*parts, self._own)
        return ActionRecord(*parts) if pv.source.kind == Kind.ACTION else StationRecord(*parts)

    async def _update(self) -> None:
        if self._mirror.is_stale:
            self._times.note_silence(time.time())
        else:
            self._times.note(self._mirror.status)
        for record in list(self._records.values()):
            if record.listeners and record is not self._pulse_id:
                record.update()
        # Last, so that a client that has a pulse's number has the rest of that pulse.
        self._pulse_id.update()
