"""A client's ZMQ sockets: requests that time out, and subscriptions."""

import asyncio
import itertools
import math
import time
from collections.abc import Generator, Mapping, Sequence
from typing import Any

import numpy as np
import zmq
import zmq.asyncio

from llrf_emulator.errors import InputError, LlrfError, shown
from llrf_emulator.wire import messages

Reply = tuple[dict[str, Any], dict[str, np.ndarray]]
Options = Mapping[Any, Any]

# The part of a time-out in which a write may be applied. The rest is for its reply to come back.
_DEADLINE_PART = 0.8
_TRUSTS_CLOCK_S = 60.0


class LateError(LlrfError):
    """The engine came to a write after its deadline, and changed nothing."""


def connected(kind: int, address: str, options: Options, is_async: bool = False) -> Any:
    context: Any = zmq.Context.instance()
    # Not a shadow of a blocking socket: both would close it, the second time somebody else's.
    socket = (zmq.asyncio.Context.shadow(context) if is_async else context).socket(kind)
    try:
        # The default would hang the exit on a message that cannot be delivered.
        for option, value in {zmq.LINGER: 0, **options}.items():
            socket.set(option, value)
        socket.connect(address)
    except zmq.ZMQError:
        socket.close()
        raise InputError(
            f"{shown(address)} is not an address such as tcp://127.0.0.1:7600."
        ) from None
    return socket


def beside(control_address: str, port: int) -> str:
    """Another port of the same service, by the host name that already reaches it."""
    return f"{control_address.rpartition(':')[0]}:{port}"


def no_answer(address: str, timeout_s: float) -> LlrfError:
    return LlrfError(
        f"No answer from {address} in {timeout_s:g} s. Is `llrf-emu serve` running there, "
        "and if it "
        "has keys, does LLRF_KEYS name its client.toml?"
    )


class _Requests:
    def __init__(self, address: str, options: Options, timeout_s: float) -> None:
        self.address, self.options, self.timeout_s = address, options, timeout_s
        self._ids = itertools.count(1)
        self._socket: Any = None
        # The engine's clock less ours, and when that was measured. Replies take time, so the
        # offset errs low, and deadlines early. An earlier release tells no clock.
        self._offset_s: float | None = None
        self._heard_s = -math.inf

    def close(self) -> None:
        """Also drops a request that is still queued, so that it cannot act after it has failed."""
        if self._socket is not None:
            self._socket.close()
            self._socket = None
        self._heard_s = -math.inf

    def _dialogue(
        self, command: str, arguments: dict[str, Any]
    ) -> Generator[tuple[int, bytes], Reply, Reply]:
        """Yields each request to send, takes its reply, and returns the answer to the command.

        A write gets a deadline by the engine's clock, so that it is not applied after this client
        has given up on it.
        """
        needs_deadline = command in messages.WRITES and "deadline_s" not in arguments
        request = self._pack(command, arguments)
        if needs_deadline and time.monotonic() - self._heard_s > _TRUSTS_CLOCK_S:
            yield self._pack("topics", {})
        deadline_s = time.monotonic() + _DEADLINE_PART * self.timeout_s
        while True:
            if needs_deadline and self._offset_s is not None:
                timed = arguments | {"deadline_s": messages.finite(deadline_s + self._offset_s)}
                request = self._pack(command, timed)
            values, arrays = yield request
            # Late by the engine's clock and not by ours: its reply has corrected the offset.
            if not (values.get("is_late") and needs_deadline and time.monotonic() < deadline_s):
                break
        if "error" in values:
            raise (LateError if values.get("is_late") else InputError)(values["error"])
        return values, arrays

    def _pack(self, command: str, arguments: Mapping[str, Any]) -> tuple[int, bytes]:
        number = next(self._ids)
        (request,) = messages.pack({"id": number, "command": command, **arguments})
        if len(request) > messages.LARGEST_REQUEST_BYTES:
            raise InputError(
                f"The request has {len(request)} bytes. The limit is "
                f"{messages.LARGEST_REQUEST_BYTES}."
            )
        return number, request

    def _answer(self, parts: Sequence[Any], number: int) -> Reply | None:
        """None for a reply to an earlier request, and for the sign that this one is under way."""
        values, arrays = messages.unpack(parts)
        if values.pop("id", None) != number or values.get("is_pending"):
            return None
        self._heard_s, clock_s = time.monotonic(), values.pop("clock_s", None)
        self._offset_s = None if clock_s is None else clock_s - self._heard_s
        return values, arrays


class Link(_Requests):
    def ask(self, command: str, **arguments: Any) -> Reply:
        dialogue = self._dialogue(command, arguments)
        request = next(dialogue)
        try:
            while True:
                request = dialogue.send(self._exchange(*request))
        except StopIteration as end:
            return end.value

    def _exchange(self, number: int, request: bytes) -> Reply:
        self._socket = self._socket or connected(zmq.DEALER, self.address, self.options)
        self._socket.send(request)
        while wait_for(self._socket, self.timeout_s):
            if reply := self._answer(self._socket.recv_multipart(), number):
                return reply
        self.close()
        raise no_answer(self.address, self.timeout_s)


class AsyncLink(_Requests):
    """Requests are answered in the order in which they are made."""

    def __init__(self, address: str, options: Options, timeout_s: float) -> None:
        super().__init__(address, options, timeout_s)
        self._turn = asyncio.Lock()

    async def ask(self, command: str, **arguments: Any) -> Reply:
        async with self._turn:
            dialogue = self._dialogue(command, arguments)
            request = next(dialogue)
            try:
                while True:
                    request = dialogue.send(await self._exchange(*request))
            except StopIteration as end:
                return end.value

    async def _exchange(self, number: int, request: bytes) -> Reply:
        self._socket = self._socket or connected(zmq.DEALER, self.address, self.options, True)
        await self._socket.send(request)
        while await async_wait_for(self._socket, self.timeout_s):
            if reply := self._answer(await self._socket.recv_multipart(), number):
                return reply
        self.close()
        raise no_answer(self.address, self.timeout_s)


def wait_for(socket: Any, timeout_s: float) -> bool:
    """A wait that overran was cut by a suspension of this process, and starts again."""
    began_s = time.monotonic()
    is_ready = bool(socket.poll(1e3 * timeout_s))
    return is_ready or (time.monotonic() - began_s > timeout_s + 1 and wait_for(socket, timeout_s))


async def async_wait_for(socket: Any, timeout_s: float) -> bool:
    began_s = time.monotonic()
    if await socket.poll(1e3 * timeout_s):
        return True
    return time.monotonic() - began_s > timeout_s + 1 and await async_wait_for(socket, timeout_s)
