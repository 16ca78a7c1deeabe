"""The asyncio ZMQ client. Its methods are those of `Client`, awaited."""

import asyncio
import time
from collections.abc import AsyncIterator
from os import PathLike
from typing import Any, Generic, Self, TypeVar

import zmq

from llrf_clients import common, ports
from llrf_emulator.wire import link, stream
from llrf_emulator.wire.access import client_options
from llrf_emulator.wire.frames import AttachRequest
from llrf_emulator.wire.loop_client import LoopState, Measured
from llrf_emulator.wire.status import Status
from llrf_emulator.wire.stream import Samples, Triggers

Message = TypeVar("Message")


class _Closing:
    async def close(self) -> None:
        raise NotImplementedError

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, error_type: type | None, *_: object) -> None:
        await self.close()


class AsyncClient(_Closing):
    def __init__(
        self,
        address: str | None = None,
        timeout_s: float = 5.0,
        keys: str | PathLike[str] | None = None,
    ) -> None:
        self.address = address or common.default_address()
        self._link = link.AsyncLink(self.address, client_options(keys), timeout_s)

    async def describe(self) -> dict[str, Any]:
        return (await self._link.ask("describe"))[0]

    async def get(self, key: str) -> Any:
        return common.value_of((await self._link.ask("get", key=key))[0])

    async def set(self, key: str, value: Any, at_sample: int | None = None) -> int:
        return await self._sample("set", key=key, value=value, at_sample=at_sample)

    async def trigger(self, at_sample: int | None = None) -> int:
        return await self._sample("trigger", at_sample=at_sample)

    async def reset(self) -> int:
        return await self._sample("reset")

    async def advance(self, seconds: float) -> int:
        return await self._sample("advance", seconds=seconds)

    async def status(self) -> Status:
        return Status.of(*await self._link.ask("status"))

    async def post_mortem(self) -> common.PostMortem:
        return common.PostMortem.of(*await self._link.ask("post_mortem"))

    async def samples(self, decimation: int = 1) -> "AsyncSubscription[Samples]":
        return await self._subscribe(common.samples_topic(decimation, await self.describe()))

    async def pulses(self) -> "AsyncSubscription[Samples]":
        return await self._subscribe(stream.PULSE_TOPIC)

    async def triggers(self) -> "AsyncSubscription[Triggers]":
        return await self._subscribe(stream.TRIGGER_TOPIC)

    async def statuses(self) -> "AsyncSubscription[Status]":
        return await self._subscribe(stream.STATUS_TOPIC)

    async def loop(
        self,
        rows: int = 0,
        delay_samples: int = 0,
        words: bool = False,
        piezo: bool = False,
        *,
        decimation: int = 1,
        timeout_s: float = 0.0,
    ) -> "AsyncLoop":
        request = AttachRequest(rows, decimation, delay_samples, timeout_s, words, piezo).pack()
        socket = await self._connect(zmq.DEALER, "loop", {})
        try:
            return AsyncLoop(await _exchange(socket, request, self._link), socket, self._link)
        except BaseException:
            socket.close()
            raise

    async def close(self) -> None:
        self._link.close()

    async def _sample(self, command: str, **arguments: Any) -> int:
        return int((await self._link.ask(command, **arguments))[0]["sample"])

    async def _connect(self, kind: int, port: str, options: link.Options) -> Any:
        address = link.beside(self.address, (await self.describe())["ports"][port])
        return link.connected(kind, address, {**self._link.options, **options}, is_async=True)

    async def _subscribe(self, topic: bytes) -> "AsyncSubscription[Any]":
        socket, mark = (
            await self._connect(zmq.SUB, "stream", common.SUBSCRIBER_OPTIONS),
            common.mark(),
        )
        socket.subscribe(topic)
        socket.subscribe(mark)
        deadline_s = time.monotonic() + self._link.timeout_s
        while (
            not (answer := (await self._link.ask("topics", mark=mark))[0])["has_mark"]
            and time.monotonic() < deadline_s
        ):
            await asyncio.sleep(0.002)
        if not answer["has_mark"] or topic.decode() not in answer["topics"]:
            socket.close()
            raise common.not_served(topic)
        return AsyncSubscription(socket, topic, self._link)


class AsyncSubscription(_Closing, Generic[Message]):
    def __init__(self, socket: Any, topic: bytes, control: link.AsyncLink) -> None:
        self._socket, self._reader, self._control = socket, common.Reader(topic), control

    async def receive(self) -> Message:
        while not await link.async_wait_for(self._socket, self._control.timeout_s):
            await self._control.ask("get", key="name")
        message: Message = self._reader.read(await self._socket.recv_multipart(copy=False))
        return message

    async def __aiter__(self) -> AsyncIterator[Message]:
        while True:
            yield await self.receive()

    async def close(self) -> None:
        self._socket.close()


class AsyncLoop(LoopState, _Closing):
    """`send` is not awaited: the answer leaves with the next `receive`."""

    def __init__(self, reply: bytes, socket: Any, control: link.AsyncLink) -> None:
        super().__init__(reply)
        self._socket, self._control = socket, control

    async def receive(self) -> Measured:
        return self._read(await _exchange(self._socket, self._request(), self._control))

    async def __aiter__(self) -> AsyncIterator[Measured]:
        while True:
            yield await self.receive()

    async def close(self) -> None:
        if not self._socket.closed:
            with self._socket:
                await _exchange(self._socket, self._farewell(), self._control)

    async def __aexit__(self, error_type: type | None, *_: object) -> None:
        if error_type is None:
            await self.close()
        self._socket.close()


async def _exchange(socket: Any, request: bytes, control: link.AsyncLink) -> bytes:
    while True:
        await socket.send(request)
        while await socket.poll(1e3 * ports.ASKS_AGAIN_S):
            if ports.answers(reply := await socket.recv(), request):
                return bytes(reply)
        await control.ask("get", key="name")
