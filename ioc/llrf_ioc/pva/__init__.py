"""The same records and fields over pvAccess."""

import asyncio
import collections
from typing import Any

from p4p.nt import NTEnum, NTScalar
from p4p.server import DynamicProvider, Server
from p4p.server.asyncio import SharedPV

from llrf_emulator.errors import LlrfError
from llrf_ioc.database import Database
from llrf_ioc.fields import Channel
from llrf_ioc.pvs import plain
from llrf_ioc.records import ALARM, PROPERTY, VALUE, AlarmStatus, Completion, Put

_TYPES = {"number": "d", "waveform": "ad", "text": "s", "short": "h", "byte": "B"}
_MOST_PUTS = 1000  # that one client may have waiting
# pvAccess has fewer statuses than a record. These are the ones that base's own server gives.
_DEVICE, _DRIVER = 1, 2
_STATUSES = {AlarmStatus.NO_ALARM: 0, AlarmStatus.COMM: _DRIVER, AlarmStatus.UDF: _DRIVER}


class _Turns:
    """Lets each client have one put at the engine, so that none waits behind another's queue."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._locks: dict[str, asyncio.Lock] = collections.defaultdict(asyncio.Lock)
        self._waiting: collections.Counter[str] = collections.Counter()

    async def put(self, channel: Channel, operation: Any) -> Completion:
        peer, sent = operation.peer(), operation.value()
        if self._waiting[peer] >= _MOST_PUTS:
            raise LlrfError(f"This client has {_MOST_PUTS} puts waiting, which is the limit.")
        put = Put(peer.rpartition(":")[0])
        operation.onCancel(lambda: setattr(put, "is_abandoned", True))
        field = "value.index" if channel.properties.kind == "enum" else "value"
        self._waiting[peer] += 1
        try:
            async with self._locks[peer]:
                # p4p gives zero for a field that the client did not send.
                if not sent.changed(field):
                    await self._database.refuse(channel, "Only the value can be written.")
                value = sent[field]
                return await self._database.put(channel, [] if value is None else value, put)
        finally:
            self._waiting[peer] -= 1
            if not self._waiting[peer]:
                del self._waiting[peer], self._locks[peer]


class _Served:
    """One channel. p4p hands puts to `put` on the event loop."""

    def __init__(self, channel: Channel, turns: _Turns) -> None:
        self._channel, self._turns = channel, turns
        kind = channel.properties.kind
        self._is_numeric = kind not in ("enum", "text")
        self._type = (
            NTEnum()
            if kind == "enum"
            else NTScalar(
                _TYPES[kind],
                display=True,
                control=self._is_numeric,
                valueAlarm=kind == "number",
                form=self._is_numeric,
            )
        ).type
        channel.subscribe(self._post)
        self.shared = SharedPV(handler=self, initial=self._fields(VALUE | PROPERTY))

    async def put(self, _: Any, operation: Any) -> None:
        try:
            if completion := await self._turns.put(self._channel, operation):
                await completion
        except LlrfError as error:
            operation.done(error=plain(str(error)))
        else:
            operation.done()

    def _post(self, events: int) -> None:
        if events & (VALUE | ALARM | PROPERTY):
            self.shared.post(self._fields(events))

    def _fields(self, events: int) -> Any:
        fields = self._type(self._properties() if events & PROPERTY else {})
        if events & (VALUE | ALARM):
            value, time_s, severity, status = self._channel.sample
            fields["value.index" if self._channel.properties.kind == "enum" else "value"] = value
            fields["alarm"] = {
                "severity": int(severity),
                "status": _STATUSES.get(AlarmStatus(status), _DEVICE),
                "message": AlarmStatus(status).name if status else "",
            }
            seconds, fraction = divmod(time_s, 1)
            fields["timeStamp"] = {
                "secondsPastEpoch": int(seconds),
                "nanoseconds": int(1e9 * fraction),
            }
        return fields

    def _properties(self) -> dict[str, Any]:
        properties = self._channel.properties
        if properties.kind == "enum":
            return {"value": {"choices": list(properties.choices)}}
        fields: dict[str, Any] = {
            "display": {"description": properties.description, "units": properties.unit}
        }
        if self._is_numeric:
            ends = ("limitLow", "limitHigh")
            fields["display"] |= dict(zip(ends, properties.display, strict=True))
            fields["display"]["precision"] = properties.precision
            fields["control"] = dict(zip(ends, properties.control, strict=True))
        if properties.kind == "number":
            levels = ("highAlarm", "highWarning", "lowWarning", "lowAlarm")
            severities = (properties.hhsv, properties.hsv, properties.lsv, properties.llsv)
            fields["valueAlarm"] = {}
            for level, limit, severity in zip(
                levels, properties.alarm_limits, severities, strict=True
            ):
                fields["valueAlarm"] |= {f"{level}Limit": limit, f"{level}Severity": int(severity)}
        return fields


class PvaServer:
    def __init__(self, database: Database, port: int) -> None:
        self._database, self._loop = database, asyncio.get_running_loop()
        self._turns = _Turns(database)
        self._served: dict[str, _Served] = {}
        host = database.access.bind
        options = {
            "EPICS_PVAS_INTF_ADDR_LIST": host,
            "EPICS_PVAS_SERVER_PORT": str(port),
            "EPICS_PVAS_BROADCAST_PORT": str(port and port + 1),
        }
        if is_local := host.startswith("127."):
            options |= {
                "EPICS_PVAS_AUTO_BEACON_ADDR_LIST": "NO",
                "EPICS_PVAS_BEACON_ADDR_LIST": host,
            }
        self._provider = DynamicProvider("llrf-emulator", self)
        self._server = Server([self._provider], conf=options, useenv=not is_local)
        self.port, self.search_port = (
            int(self._server.conf()[f"EPICS_PVAS_{name}_PORT"]) for name in ("SERVER", "BROADCAST")
        )

    # p4p calls these two by name, on a thread of its own.
    def testChannel(self, name: str) -> bool:
        return self._database.has(name.partition(".")[0])

    def makeChannel(self, name: str, peer: str) -> Any:
        return asyncio.run_coroutine_threadsafe(self._shared(name), self._loop).result(5)

    async def close(self) -> None:
        await asyncio.to_thread(self._server.stop)

    async def _shared(self, name: str) -> Any:
        record, _, field = name.partition(".")
        # Every string is a long one here, so a `$` asks for nothing more.
        if (channel := self._database.channel(record, field.removesuffix("$"))) is None:
            return None
        if channel.name not in self._served:
            self._served[channel.name] = _Served(channel, self._turns)
        return self._served[channel.name].shared
