"""One client's connection. Its requests are carried out in their order, one at a time.

So a get sees the put before it, and no client has more than one put waiting at the engine.
"""

import asyncio
import contextlib
import itertools
import struct
import traceback
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field, replace

import numpy as np

from llrf_emulator.errors import LlrfError
from llrf_ioc.ca import dbr, filters
from llrf_ioc.ca.filters import EventFilter, Filters
from llrf_ioc.ca.outbox import Outbox
from llrf_ioc.ca.protocol import (
    MINOR_VERSION,
    WANTS_NOT_FOUND,
    Command,
    Eca,
    Message,
    RequestError,
    take_messages,
)
from llrf_ioc.database import Database
from llrf_ioc.fields import Channel, channel_of
from llrf_ioc.pvs import plain
from llrf_ioc.records import Properties, Put, Sample

_MOST_REQUESTS = 64  # beyond which they wait in the network's buffers, and then in the client
_MOST_CHANNELS = _MOST_MONITORS = 200_000
_MAY_READ, _MAY_WRITE = 1, 2
_MASK = struct.Struct("!12xH")
_SENDERS_ADDRESS = _NO_CHANNEL = 0xFFFFFFFF


@dataclass
class _Open:
    """A channel that the client has connected to."""

    channel: Channel
    filters: Filters
    client_id: int
    cancels: dict[int, Callable[[], None]] = field(default_factory=dict)  # for each monitor

    def shown(self) -> tuple[Sample, Properties]:
        whole = self.channel.properties
        return self.filters.sample(self.channel.sample, whole), self.filters.properties(whole)


def find(database: Database, name: str) -> tuple[Channel, Filters] | None:
    try:
        record, field_name, asked = filters.parse(name)
    except ValueError:
        return None
    channel = database.channel(record, field_name)
    if channel is None or (asked.is_long_string and channel.properties.kind != "text"):
        return None
    return channel, replace(
        asked, is_long_string=True
    ) if channel.properties.is_long_text else asked


def found(search: Message, port: int) -> Message:
    return Message(Command.SEARCH, port, 0, _SENDERS_ADDRESS, search.second)


class Circuit:
    def __init__(
        self, database: Database, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        self._database, self._reader, self._writer = database, reader, writer
        self._host = writer.get_extra_info("peername")[0]
        self._outbox = Outbox(writer)
        self._requests: asyncio.Queue[tuple[Message, Put]] = asyncio.Queue(_MOST_REQUESTS)
        self._open: dict[int, _Open] = {}
        self._ids = itertools.count()
        self._monitor_count = 0
        self._awaited: dict[int, tuple[int, Put]] = {}  # puts with their channels, by id()
        self._tasks: set[asyncio.Future] = set()

    async def serve(self) -> None:
        """Runs until the client has gone, and the puts that it left have been carried out."""
        self._send(Message(Command.VERSION, 0, MINOR_VERSION))
        self._start(self._work())
        self._start(self._send_events())
        try:
            with contextlib.suppress(OSError, ValueError):
                await self._receive()
            self._abandon(None)
            await self._requests.join()
        finally:
            self._writer.transport.abort()
            for task in self._tasks:
                task.cancel()
            for server_id in list(self._open):
                self._close(server_id)

    def _start(self, work: Awaitable[None]) -> None:
        self._tasks.add(task := asyncio.ensure_future(work))
        task.add_done_callback(self._tasks.discard)

    async def _send_events(self) -> None:
        try:
            with contextlib.suppress(OSError):
                await self._outbox.send()
        finally:
            self._writer.transport.abort()

    async def _receive(self) -> None:
        buffer = bytearray()
        while data := await self._reader.read(1 << 16):
            buffer += data
            for request in take_messages(buffer):
                if request.command in (Command.EVENTS_OFF, Command.EVENTS_ON):
                    self._outbox.pause(request.command == Command.EVENTS_OFF)
                    continue
                put = Put(self._host)
                if request.command == Command.WRITE_NOTIFY:
                    self._awaited[id(put)] = request.first, put
                elif request.command == Command.CLEAR_CHANNEL:
                    self._abandon(request.first)
                await self._requests.put((request, put))

    def _abandon(self, server_id: int | None) -> None:
        for its_id, put in self._awaited.values():
            put.is_abandoned |= server_id in (None, its_id)

    async def _work(self) -> None:
        while True:
            request, put = await self._requests.get()
            try:
                await self._carry_out(request, put)
            except RequestError as error:
                self._fail(request, error.status, str(error))
            # A fault of ours is shown, but it is no reason to end the service.
            except Exception as error:
                traceback.print_exc()
                self._fail(request, Eca.INTERNAL, f"The request failed in the IOC: {error!r}")
            self._awaited.pop(id(put), None)
            with contextlib.suppress(OSError):
                await self._writer.drain()
            self._requests.task_done()

    async def _carry_out(self, request: Message, put: Put) -> None:
        match request.command:
            case Command.READ_NOTIFY | Command.READ:
                self._read(request)
            case Command.WRITE | Command.WRITE_NOTIFY:
                await self._write(request, put)
            case Command.EVENT_ADD:
                self._add_monitor(request)
            case Command.EVENT_CANCEL:
                self._cancel_monitor(request)
            case Command.CREATE_CHANNEL:
                self._create(request)
            case Command.CLEAR_CHANNEL:
                self._channel(request)
                self._close(request.first)
                self._send(request)
            case Command.SEARCH if find(self._database, request.text):
                self._send(found(request, self._writer.get_extra_info("sockname")[1]))
            case Command.SEARCH:
                if request.data_type == WANTS_NOT_FOUND:
                    self._send(request._replace(command=Command.NOT_FOUND, payload=b""))
            case Command.ECHO | Command.READ_SYNC:
                self._send(request)
            # Access goes by the connection's address, since a client says what it likes here.
            case Command.VERSION | Command.CLIENT_NAME | Command.HOST_NAME:
                pass
            case _:
                raise RequestError(Eca.INTERNAL, f"There is no command {request.command}.")

    def _send(self, message: Message) -> None:
        if not self._writer.is_closing():
            self._writer.write(message.pack())

    def _fail(self, request: Message, status: Eca, reason: str) -> None:
        opened = self._open.get(request.first)
        client_id = opened.client_id if opened else _NO_CHANNEL
        if not self._writer.is_closing():
            self._writer.write(request.error(client_id, status, plain(reason)))

    def _channel(self, request: Message) -> _Open:
        if request.first not in self._open:
            raise RequestError(Eca.BADCHID, f"There is no channel {request.first}.")
        return self._open[request.first]

    def _create(self, request: Message) -> None:
        client_id, named = request.first, find(self._database, request.text)
        if named is None or len(self._open) >= _MOST_CHANNELS:
            self._send(Message(Command.CREATE_FAILED, first=client_id))
            return
        server_id = next(self._ids) % _NO_CHANNEL
        opened = self._open[server_id] = _Open(*named, client_id)
        properties = opened.shown()[1]
        count = properties.capacity if properties.kind in ("waveform", "bytes") else 1
        rights = _MAY_READ | _MAY_WRITE * (not self._database.refusal(opened.channel, self._host))
        native = dbr.NATIVE[properties.kind]
        self._send(Message(Command.ACCESS_RIGHTS, 0, 0, client_id, rights))
        self._send(Message(Command.CREATE_CHANNEL, native, count, client_id, server_id))

    def _close(self, server_id: int) -> None:
        for cancel in self._open.pop(server_id).cancels.values():
            cancel()

    def _read(self, request: Message) -> None:
        opened = self._channel(request)
        dbr.check_readable(request.data_type, request.count)
        opened.channel.read()
        reply = _reply(request, opened, *opened.shown())
        is_old_form = request.command == Command.READ
        self._send(reply._replace(first=opened.client_id) if is_old_form else reply)

    def _add_monitor(self, request: Message) -> None:
        opened, monitor_id = self._channel(request), request.second
        dbr.check_readable(request.data_type, request.count)
        (mask,) = _MASK.unpack_from(request.payload.ljust(_MASK.size, b"\0"))
        if not 0 < mask < 256 or monitor_id in opened.cancels:
            raise RequestError(Eca.ADDFAIL, "A monitor needs a mask and a number of its own.")
        if self._monitor_count >= _MOST_MONITORS:
            raise RequestError(Eca.ALLOCMEM, f"A client may have {_MOST_MONITORS} monitors.")
        event_filter, is_active = EventFilter(opened.filters, opened.channel.read().value), True
        request = request._replace(payload=b"")

        def post() -> None:
            sample, properties = opened.shown()
            self._outbox.add_event(
                post,
                lambda: _reply(request, opened, sample, properties).pack() if is_active else b"",
                getattr(sample.value, "nbytes", 0),
            )

        def on_event(events: int) -> None:
            if events & mask and event_filter.passes(events & mask, opened.channel.sample.value):
                post()

        def cancel() -> None:
            nonlocal is_active
            is_active = False
            self._monitor_count -= 1
            unsubscribe()

        unsubscribe, opened.cancels[monitor_id] = opened.channel.subscribe(on_event), cancel
        self._monitor_count += 1
        post()

    def _cancel_monitor(self, request: Message) -> None:
        if not (cancel := self._channel(request).cancels.pop(request.second, None)):
            raise RequestError(Eca.BADMONID, f"There is no monitor {request.second}.")
        cancel()
        self._send(request._replace(command=Command.EVENT_ADD, payload=b""))

    async def _write(self, request: Message, put: Put) -> None:
        opened, completion = self._channel(request), None
        # No alarm is latched here, so there is nothing to acknowledge.
        if request.data_type not in (dbr.PUT_ACKT, dbr.PUT_ACKS):
            sent = dbr.decode(request.payload, request.data_type, request.count)
            if request.data_type == dbr.CHAR and opened.channel.properties.kind == "text":
                sent = dbr.text_of(np.asarray(sent).tobytes())
            try:
                if opened.filters.range:
                    await self._database.refuse(opened.channel, "A range cannot be written.")
                completion = await self._database.put(opened.channel, sent, put)
            except LlrfError as error:
                is_barred = self._database.refusal(opened.channel, self._host)
                raise RequestError(
                    Eca.NOWTACCESS if is_barred else Eca.PUTFAIL, str(error)
                ) from None
        if completion is None:
            self._confirm(request)
        else:
            self._start(self._complete(request, completion))

    async def _complete(self, request: Message, completion: Awaitable[None]) -> None:
        try:
            await completion
        except LlrfError as error:
            self._fail(request, Eca.PUTFAIL, str(error))
        else:
            self._confirm(request)

    def _confirm(self, request: Message) -> None:
        if request.command == Command.WRITE_NOTIFY:
            self._outbox.add_reply(request._replace(first=Eca.NORMAL, payload=b"").pack())


def _reply(request: Message, opened: _Open, sample: Sample, properties: Properties) -> Message:
    if request.data_type == dbr.CLASS_NAME and (kind := channel_of(opened.channel.record, "RTYP")):
        sample, properties = kind.sample, kind.properties
    status, count, payload = dbr.encode(sample, properties, request.data_type, request.count)
    # An event with no payload would mean that its monitor has been cancelled.
    return request._replace(count=count, first=status, payload=payload or bytes(8))
