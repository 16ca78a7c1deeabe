"""The IOC's own mirror. It takes every status in order, so that no pulse is lost."""

import asyncio
import contextlib
import time
from collections.abc import Awaitable
from typing import Any, NamedTuple

import numpy as np
import zmq

from llrf_emulator.config.live_tables import LIVE_TABLES
from llrf_emulator.errors import LlrfError
from llrf_emulator.wire import link, messages
from llrf_emulator.wire.plan import Plan
from llrf_emulator.wire.status import Status
from llrf_ioc.mirror import SILENT, Mirror
from llrf_ioc.pvs import STALE_AFTER_S
from llrf_ioc.records import Put, Refusal

# An attempt at a put is void after this long. So a client that gives up after a second, as
# `caput -c` does, leaves nothing behind that an engine could apply when it wakes.
_ATTEMPT_S = 0.5
_MOST_WAITS = 200
_WAIT_TIMEOUT_S = 5.0  # between the engine's signs of life


class ActiveTable(NamedTuple):
    time_s: np.ndarray
    values: np.ndarray
    loaded_s: float  # wall time


class PvMirror(Mirror):
    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self.tables: dict[str, ActiveTable] = {}
        self._feed = link.connected(zmq.PAIR, plan.private_pv_feed, {}, is_async=True)
        self._has_news = asyncio.Condition()
        self._silent_s = 0.0  # when the engine was last known to be silent
        self._waits: set[asyncio.Task] = set()

    async def open(self) -> None:
        """Wait for the first status. The first receipt asks for it."""
        await self._feed.send(b"0")
        await self._receive()

    async def follow(self) -> None:
        while True:
            if await link.async_wait_for(self._feed, STALE_AFTER_S):
                await self._receive()
                await asyncio.sleep(0)
            else:
                await self.mark_stale()

    async def refresh(self) -> None:
        """Returns once the PVs show the engine's present state, or that it is silent."""
        with contextlib.suppress(LlrfError):
            serial = (await self.ask("show"))[0]["serial"]
            async with self._has_news:
                await self._has_news.wait_for(lambda: self.is_stale or self.status.serial >= serial)

    async def note_refusal(self, reason: str) -> None:
        if not self.is_stale:
            with contextlib.suppress(LlrfError):
                await self.ask("refuse", reason=reason)
            await self.refresh()

    def wait_for_pulses(self, count: int) -> Awaitable[None]:
        if self.is_stale:
            raise LlrfError(SILENT)
        if len(self._waits) >= _MOST_WAITS:
            raise Refusal(f"{_MOST_WAITS} puts are waiting for pulses, which is the limit.")
        self._waits.add(task := asyncio.create_task(self._wait(count)))
        task.add_done_callback(self._forget)
        # The engine goes on waiting if the client leaves, so it still counts.
        return asyncio.shield(task)

    def close(self) -> None:
        for task in self._waits:
            task.cancel()
        self._feed.close()
        super().close()

    def _forget(self, task: asyncio.Task) -> None:
        self._waits.discard(task)
        if not task.cancelled():
            task.exception()

    async def _wait(self, count: int) -> None:
        """On a link of its own, since a link carries one request at a time."""
        own = link.AsyncLink(self._plan.private_control, {}, _WAIT_TIMEOUT_S)
        with contextlib.closing(own):
            await own.ask("wait_for_pulses", count=count)
        await self.refresh()
        if self.is_stale:
            raise LlrfError(SILENT)

    async def _carry_out(self, command: str, put: Put | None, **arguments: Any) -> None:
        put = put or Put("")
        # The engine is on this machine, and shares its clock.
        while self._silent_s < put.arrived_s:
            began_s = put.arrived_s if put.is_abandoned else time.monotonic()
            with contextlib.suppress(link.LateError):
                await self.ask(command, deadline_s=began_s + _ATTEMPT_S, **arguments)
                return
            if put.is_abandoned:
                break
            # Let the loop hear of a silence, or of a client's leaving, before the next attempt.
            await asyncio.sleep(0.01)
        raise LlrfError(SILENT)

    async def _receive(self) -> None:
        status = Status.of(*messages.unpack(await self._feed.recv_multipart()))
        for key in status.waveforms.keys() & set(LIVE_TABLES):
            time_s, values = status.waveforms.pop(key)
            self.tables[key] = ActiveTable(time_s.real, values, status.wall_time_s)
        if self.is_stale:
            self._silent_s = time.monotonic()
        await self._take(status)
        with contextlib.suppress(zmq.Again):
            await self._feed.send(b"%d" % status.serial, zmq.DONTWAIT)

    async def _tell(self) -> None:
        if self.is_stale:
            self._silent_s = time.monotonic()
        await super()._tell()
        async with self._has_news:
            self._has_news.notify_all()
