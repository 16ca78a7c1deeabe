"""The latest status of the engine, kept up to date, and the way by which writes go back to it."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

import zmq

from llrf_emulator.errors import InputError, LlrfError
from llrf_emulator.wire import link, messages, stream
from llrf_emulator.wire.plan import Plan
from llrf_emulator.wire.status import Status
from llrf_ioc.pvs import ANSWER_KEY, DRILL_COMMANDS, INVALID, STALE_AFTER_S, Pv
from llrf_ioc.records import Put

SILENT = "The engine does not answer."
_TIMEOUT_S = 5.0


class Mirror:
    status: Status

    def __init__(self, plan: Plan, is_instructor: bool = False) -> None:
        self.access = plan.access
        self._plan, self._is_instructor = plan, is_instructor
        self._link = link.AsyncLink(plan.private_control, {}, _TIMEOUT_S)
        self._writing = asyncio.Lock()
        self.listeners: list[Callable[[], Awaitable[None]]] = []
        self.is_stale = True

    async def ask(self, command: str, **arguments: Any) -> link.Reply:
        return await self._link.ask(command, is_instructor=self._is_instructor, **arguments)

    async def refresh(self) -> None:
        await self._take(Status.of(*await self.ask("status")))

    async def follow(self) -> None:
        topic = stream.TRUTH_TOPIC if self._is_instructor else stream.STATUS_TOPIC
        options = {zmq.SUBSCRIBE: topic, zmq.RCVHWM: 8}
        with link.connected(zmq.SUB, self._plan.private_stream, options, is_async=True) as socket:
            while True:
                if not await socket.poll(1e3 * STALE_AFTER_S):
                    await self.mark_stale()
                    continue
                # Only the newest is shown, so a slow viewer never builds a backlog.
                parts = await socket.recv_multipart()
                while await socket.poll(0):
                    parts = await socket.recv_multipart()
                await self._take(Status.of(*messages.unpack(parts[1:])))

    async def mark_stale(self) -> None:
        if not self.is_stale:
            self.is_stale = True
            await self._tell()

    def read(self, pv: Pv) -> tuple[Any, int]:
        value, severity = pv.read(self.status)
        return value, INVALID if self.is_stale else severity

    async def write(self, key: str, value: Any, put: Put | None = None) -> None:
        """Returns once the status shows it applied, in the order of the calls."""
        async with self._writing:
            if self.is_stale:
                raise LlrfError(SILENT)
            try:
                if key == ANSWER_KEY:
                    await self._carry_out("answer", put, text=str(value))
                elif key not in DRILL_COMMANDS:
                    await self._carry_out("set", put, key=key, value=value)
                elif value not in (0, "Off"):
                    await self._carry_out(DRILL_COMMANDS[key], put)
            except InputError:
                await self.refresh()
                raise
            await self.refresh()

    def close(self) -> None:
        self._link.close()

    async def _carry_out(self, command: str, put: Put | None, **arguments: Any) -> None:
        await self.ask(command, **arguments)

    async def _take(self, status: Status) -> None:
        if self.is_stale or status.serial > self.status.serial:
            if not self._is_instructor:
                # An operator is not told of a fault, whoever injected it.
                status.events = [event for event in status.events if not event["is_truth"]]
            self.status, self.is_stale = status, False
            await self._tell()

    async def _tell(self) -> None:
        for listener in self.listeners:
            await listener()
