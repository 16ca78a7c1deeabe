"""The same PVs over pvAccess."""

import asyncio
from typing import Any

import numpy as np
from p4p.nt import NTEnum, NTScalar
from p4p.server import DynamicProvider, Server
from p4p.server.asyncio import SharedPV

from llrf_emulator.errors import LlrfError
from llrf_ioc.mirror import Mirror
from llrf_ioc.pvs import WARNS_AT, Pv, PvTable, plain

_TYPES = {"number": "d", "waveform": "ad", "text": "s"}


class _Served:
    """One PV. p4p hands puts to `put` on the event loop."""

    def __init__(self, mirror: Mirror, pv: Pv) -> None:
        self._mirror, self._pv = mirror, pv
        is_numeric = pv.kind in ("number", "waveform")
        self._type = (
            NTEnum()
            if pv.kind == "enum"
            else NTScalar(
                _TYPES[pv.kind],
                display=True,
                control=is_numeric,
                valueAlarm=pv.kind == "number",
                form=is_numeric,
            )
        ).type
        self._shown: Any = None
        first = self._value()
        if pv.kind != "enum":
            first["display.description"], first["display.units"] = (
                plain(pv.source.description),
                pv.unit,
            )
        if is_numeric:
            first["display.precision"] = pv.precision
            for limit, value in zip(("limitLow", "limitHigh"), pv.limits, strict=True):
                first[f"display.{limit}"] = first[f"control.{limit}"] = value
        self.shared = SharedPV(handler=self, initial=first)

    def catch_up(self) -> None:
        if self._shown != self._mark():
            self.shared.post(self._value())

    async def put(self, _: Any, operation: Any) -> None:
        pv, sent = self._pv, operation.value()
        field = "value.index" if pv.kind == "enum" else "value"
        refusal = self._mirror.access.refusal(operation.peer().rpartition(":")[0])
        if not pv.is_writable:
            refusal = f"{pv.name} cannot be written."
        elif not sent.changed(field):
            # p4p gives zero for a field that the client did not send.
            refusal = refusal or f"Only the value of {pv.name} can be written."
        try:
            await self._mirror.write(pv.key, None if refusal else pv.written(sent[field]), refusal)
        except LlrfError as error:
            operation.done(error=plain(str(error)))
        else:
            operation.done()

    def _mark(self) -> Any:
        if self._pv.kind == "waveform":
            return self._mirror.status.record_number, self._mirror.is_stale
        return repr(self._mirror.read(self._pv)), self._pv.alarm_limit(self._mirror.status)

    def _value(self) -> Any:
        pv, status, self._shown = self._pv, self._mirror.status, self._mark()
        value, severity = self._mirror.read(pv)
        seconds, fraction = divmod(status.wall_time_s, 1)
        fields = {
            "value": {"index": int(value), "choices": list(pv.choices)}
            if pv.kind == "enum"
            else value,
            "alarm": {"severity": severity, "status": int(np.sign(severity))},
            "timeStamp": {"secondsPastEpoch": int(seconds), "nanoseconds": int(1e9 * fraction)},
        }
        if limit := pv.alarm_limit(status):
            fields["valueAlarm"] = {"highAlarmLimit": limit, "highWarningLimit": WARNS_AT * limit}
        return self._type(fields)


class PvaServer:
    def __init__(self, mirror: Mirror, table: PvTable, port: int) -> None:
        self._mirror, self._table, self._loop = mirror, table, asyncio.get_running_loop()
        self._served: dict[str, _Served] = {}
        host = mirror.access.bind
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
        mirror.listeners.append(self._publish)

    # p4p calls these two by name, on a thread of its own.
    def testChannel(self, name: str) -> bool:
        return self._table.named(name) is not None

    def makeChannel(self, name: str, peer: str) -> Any:
        pv = self._table.named(name)
        return pv and asyncio.run_coroutine_threadsafe(self._shared(pv), self._loop).result(5)

    async def close(self) -> None:
        await asyncio.to_thread(self._server.stop)

    async def _shared(self, pv: Pv) -> Any:
        if pv.name not in self._served:
            self._served[pv.name] = _Served(self._mirror, pv)
        return self._served[pv.name].shared

    async def _publish(self) -> None:
        for served in self._served.values():
            served.catch_up()
