"""A controller's end of each transport: one frame out, and its reply back.

A request that goes unanswered is sent again, which the service knows by its sequence number. In
between, the control port is asked whether the service still lives, so that nothing waits for ever.
"""

import contextlib
import mmap
import os
import select
import socket
import struct
import time
from collections.abc import Callable
from typing import Any, Protocol

import zmq

from llrf_emulator.errors import InputError, LlrfError, shown
from llrf_emulator.wire import link
from llrf_emulator.wire.frames import HEADER, MAILBOX_HEAD_BYTES, FrameKind, Terms, mailbox_places

ASKS_AGAIN_S = 1.0
_ASKS_AGAIN_OVER_UDP_S = 0.01
_SPINS_BEFORE_WAITING = 2000


class Connection(Protocol):
    def exchange(self, request: bytes) -> bytes: ...
    def close(self) -> None: ...


def open_port(
    name: str, control: link.Link, ports: dict[str, Any], ping: Callable[[], Any]
) -> Connection:
    if name == "zmq":
        return _ZmqPort(link.beside(control.address, ports["loop"]), control.options, ping)
    if name == "udp":
        return UdpPort(
            (control.address.rpartition(":")[0].removeprefix("tcp://"), ports["udp"]), ping
        )
    if name == "shm":
        return _SharedMemoryPort(ports.get("shared_memory", ""), ping)
    raise InputError(f"The port must be zmq, udp or shm, not {shown(name)}.")


def answers(reply: bytes, request: bytes) -> bool:
    """Whether it has the request's sequence number, and is not a late copy of an earlier reply."""
    return len(reply) >= HEADER.size and reply[8:12] == request[8:12]


class _ZmqPort:
    def __init__(self, address: str, options: link.Options, ping: Callable[[], Any]) -> None:
        timeouts = dict.fromkeys((zmq.RCVTIMEO, zmq.SNDTIMEO), round(1e3 * ASKS_AGAIN_S))
        self._socket, self._ping = (
            link.connected(zmq.DEALER, address, {**options, **timeouts}),
            ping,
        )

    def exchange(self, request: bytes) -> bytes:
        while True:
            try:
                self._socket.send(request)
                while True:
                    if answers(reply := self._socket.recv(), request):
                        return bytes(reply)
            except zmq.Again:
                self._ping()

    def close(self) -> None:
        self._socket.close()


class UdpPort:
    def __init__(self, address: tuple[str, int], ping: Callable[[], Any], source: str = "") -> None:
        self._socket, self._ping = socket.socket(type=socket.SOCK_DGRAM), ping
        if source:
            self._socket.bind((source, 0))
        self._socket.connect(address)
        self._socket.settimeout(_ASKS_AGAIN_OVER_UDP_S)

    def exchange(self, request: bytes) -> bytes:
        checked_s = time.monotonic()
        while True:
            try:
                self._socket.send(request)
                while True:
                    if answers(reply := self._socket.recv(2048), request):
                        return reply
            except TimeoutError:
                if time.monotonic() - checked_s > ASKS_AGAIN_S:
                    self._ping()
                    checked_s = time.monotonic()
            except OSError as error:
                raise LlrfError(
                    f"The service's UDP port cannot be reached: {error.strerror}."
                ) from None

    def close(self) -> None:
        self._socket.close()


class _SharedMemoryPort:
    """Python has no memory barriers, so this relies on x86's order of stores.

    The C client has them.
    """

    def __init__(self, address: str, ping: Callable[[], Any]) -> None:
        self._socket, self._ping = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET), ping
        self._memory: mmap.mmap | None = None
        self._count = self._reply_at = 0
        try:
            self._socket.connect(f"\0{address}")
        except OSError:
            self._socket.close()
            raise LlrfError(
                "Shared memory needs Linux, and the service on this host and in this network "
                "namespace."
            ) from None

    def exchange(self, request: bytes) -> bytes:
        memory = self._memory
        if memory is None or request[5] != FrameKind.DRIVE:
            return self._over_the_socket(request)
        if MAILBOX_HEAD_BYTES + len(request) > self._reply_at:
            raise InputError(
                f"The drive has {len(request)} bytes, which is more than a block holds."
            )
        self._count = (self._count + 1) & 0x7FFFFFFF
        count, at = struct.pack("<i", self._count), self._reply_at
        memory[4 : MAILBOX_HEAD_BYTES + len(request)] = struct.pack("<i", len(request)) + request
        memory[:4] = count
        spins, checked_s = 0, time.monotonic()
        while memory[at : at + 4] != count:
            spins += 1
            if spins > _SPINS_BEFORE_WAITING and select.select([self._socket], [], [], 2e-4)[0]:
                return self._received()[0]
            if spins > _SPINS_BEFORE_WAITING and time.monotonic() - checked_s > ASKS_AGAIN_S:
                self._ping()
                checked_s = time.monotonic()
        (length,) = struct.unpack_from("<i", memory, at + 4)
        return memory[at + MAILBOX_HEAD_BYTES : at + MAILBOX_HEAD_BYTES + length]

    def close(self) -> None:
        self._socket.close()
        if self._memory:
            self._memory.close()

    def _over_the_socket(self, request: bytes) -> bytes:
        with contextlib.suppress(OSError):
            self._socket.send(request)
        while not select.select([self._socket], [], [], ASKS_AGAIN_S)[0]:
            self._ping()
        reply, descriptors = self._received()
        for descriptor in descriptors:
            self._reply_at, size = mailbox_places(Terms.unpack(reply))
            self._memory, self._count = mmap.mmap(descriptor, size), 0
            os.close(descriptor)
        return reply

    def _received(self) -> tuple[bytes, list[int]]:
        with contextlib.suppress(OSError):
            reply, descriptors, _, _ = socket.recv_fds(self._socket, 2048, 1)
            if reply:
                return reply, descriptors
        raise LlrfError("The service has closed its shared memory. Has it stopped?")
