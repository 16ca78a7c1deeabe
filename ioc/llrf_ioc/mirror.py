"""The latest status of the engine, kept up to date, and the way by which writes go back to it."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from typing import Any

import zmq

from llrf_emulator.errors import InputError, LlrfError
from llrf_emulator.wire import link, messages, stream
from llrf_emulator.wire.plan import Plan
from llrf_emulator.wire.status import Status
from llrf_ioc.pvs import ANSWER_KEY, DRILL_COMMANDS, INVALID, Pv

_STALE_AFTER_S = 1.5
_TIMEOUT_S = 5.0


class Mirror:
    status: Status

    def __init__(
        self, plan: Plan, is_instructor: bool = False, gives_receipts: bool = False
    ) -> None:
        self.access = plan.access
        self._plan, self._is_instructor, self._gives_receipts = plan, is_instructor, gives_receipts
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
                if not await socket.poll(1e3 * _STALE_AFTER_S):
                    await self.mark_stale()
                    continue
                # Only the newest is shown, so a slow viewer never builds a backlog.
                parts, is_behind = await socket.recv_multipart(), False
                while await socket.poll(0):
                    parts, is_behind = await socket.recv_multipart(), True
                status = Status.of(*messages.unpack(parts[1:]))
                await self._take(status)
                if self._gives_receipts and (status.wants_receipt or is_behind):
                    with contextlib.suppress(LlrfError):
                        await self.ask("receipt", number=status.number)

    async def mark_stale(self) -> None:
        if not self.is_stale:
            self.is_stale = True
            await self._tell()

    def read(self, pv: Pv) -> tuple[Any, int]:
        value, severity = pv.read(self.status)
        return value, INVALID if self.is_stale else severity

    async def write(self, key: str, value: Any, refusal: str = "") -> None:
        """Returns once the status shows it applied, in the order of the calls."""
        async with self._writing:
            if self.is_stale:
                raise LlrfError("The engine does not answer.")
            try:
                if refusal:
                    await self.ask("refuse", reason=f"{key}: {refusal}")
                    raise InputError(refusal)
                if key == ANSWER_KEY:
                    await self.ask("answer", text=str(value))
                elif key not in DRILL_COMMANDS:
                    await self.ask("set", key=key, value=value)
                elif value not in (0, "Off"):
                    await self.ask(DRILL_COMMANDS[key])
            except InputError:
                await self.refresh()
                raise
            await self.refresh()

    def close(self) -> None:
        self._link.close()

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
