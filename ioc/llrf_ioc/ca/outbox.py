"""The events that wait for one client. A slow client loses events, and holds up nobody."""

import asyncio
import collections
import time
from collections.abc import Callable, Hashable
from typing import NamedTuple

_LARGEST_BYTES = 16 << 20
_BYTES_AN_EVENT = 500  # that an event takes in memory beside its array
_BATCH_BYTES = 1 << 16
_STALLED_AFTER_S = 5.0


class _Entry(NamedTuple):
    pack: Callable[[], bytes]
    monitor: Hashable | None
    size: int


class Outbox:
    def __init__(self, writer: asyncio.StreamWriter) -> None:
        self._writer = writer
        self._entries: collections.deque[_Entry] = collections.deque()
        self._size, self._room = 0, _LARGEST_BYTES
        self._replies = 0
        self._is_paused = False
        self._has_work = asyncio.Event()
        self._moved_s = 0.0

    def pause(self, is_paused: bool) -> None:
        """A client that is behind asks for a pause in its events."""
        self._is_paused = is_paused
        self._has_work.set()

    def add_event(self, monitor: Hashable, pack: Callable[[], bytes], array_bytes: int) -> None:
        """An event is packed when it is sent, so that all clients share its array until then."""
        self._add(_Entry(pack, monitor, array_bytes + _BYTES_AN_EVENT))
        if self._size > self._room:
            self._keep_newest()

    def add_reply(self, reply: bytes) -> None:
        """Send the result of a put after the events that the put caused."""
        self._replies += 1
        self._add(_Entry(lambda: reply, None, 0))

    async def send(self) -> None:
        """Runs until the connection is lost."""
        while True:
            await self._has_work.wait()
            batch = bytearray()
            while self._may_send() and len(batch) < _BATCH_BYTES:
                entry = self._entries.popleft()
                self._size -= entry.size
                self._replies -= entry.monitor is None
                self._moved_s = time.monotonic()
                batch += entry.pack()
            if not self._may_send():
                self._has_work.clear()
            self._writer.write(batch)
            await self._writer.drain()
            await asyncio.sleep(0)

    def _may_send(self) -> bool:
        return bool(self._entries) and (self._replies > 0 or not self._is_paused)

    def _add(self, entry: _Entry) -> None:
        if not self._entries:
            self._moved_s = time.monotonic()
        self._entries.append(entry)
        self._size += entry.size
        self._has_work.set()

    def _keep_newest(self) -> None:
        if time.monotonic() - self._moved_s > _STALLED_AFTER_S:
            self._writer.transport.abort()
        newest = {entry.monitor: entry for entry in self._entries}
        self._entries = collections.deque(
            entry
            for entry in self._entries
            if entry.monitor is None or newest[entry.monitor] is entry
        )
        self._size = sum(entry.size for entry in self._entries)
        self._room = max(_LARGEST_BYTES, 2 * self._size)
