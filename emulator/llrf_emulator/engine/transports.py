"""The three ways by which frames reach the loop. They carry bytes, and notice a peer that dies."""

import contextlib
import mmap
import os
import select
import socket
import struct
import sys
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import zmq
from zmq.utils.monitor import recv_monitor_message

from llrf_emulator.wire.access import Access
from llrf_emulator.wire.frames import (
    HEADER,
    LARGEST_DATAGRAM_BYTES,
    LARGEST_FRAME_BYTES,
    MAILBOX_HEAD_BYTES,
    Terms,
    mailbox_places,
)

_IP_RECVERR = 11
_MORE = int(zmq.SNDMORE)
_MOST_SHARED_MEMORY_PEERS = 16
_FRAMES_AT_A_TIME = 16


class Transport:
    name: str
    largest_frame_bytes = LARGEST_FRAME_BYTES
    on_frame: Callable[["Transport", Hashable, bytes], None]
    on_death: Callable[["Transport", Hashable], None]

    def __init__(self, access: Access) -> None:
        self._access = access

    def pollables(self) -> list[Any]:
        raise NotImplementedError

    def listen(self) -> None:
        """Pass on whatever has come, without waiting."""
        raise NotImplementedError

    def await_frame(self) -> bool:
        """Pass on one frame, if it comes within a millisecond."""
        return False

    def send(self, peer: Any, frame: bytes) -> None:
        raise NotImplementedError

    def refusal(self, peer: Any) -> str:
        return "The service is read-only." if self._access.read_only else ""

    def close(self) -> None:
        pass


class ZmqTransport(Transport):
    name = "ZMQ"

    def __init__(self, access: Access, router: Any) -> None:
        super().__init__(access)
        self.router = router
        router.set(zmq.RCVTIMEO, 1)
        self._monitor = router.get_monitor_socket(zmq.EVENT_DISCONNECTED)
        self._peers: dict[int, Hashable] = {}  # by the descriptor of their connection

    def pollables(self) -> list[Any]:
        return [self.router, self._monitor]

    def listen(self) -> None:
        for _ in range(_FRAMES_AT_A_TIME):
            # First, since a new connection may have the descriptor of one that has just gone.
            while self._monitor.get(zmq.EVENTS) & zmq.POLLIN:
                if peer := self._peers.pop(int(recv_monitor_message(self._monitor)["value"]), None):
                    self.on_death(self, peer)
            if not self.router.get(zmq.EVENTS) & zmq.POLLIN:
                return
            parts = self.router.recv_multipart(copy=False)
            peer = tuple(part.bytes for part in parts[:-1])
            self._peers[parts[-1].get(zmq.SRCFD)] = peer
            self.on_frame(self, peer, parts[-1].bytes)

    def await_frame(self) -> bool:
        try:
            parts = [self.router.recv(copy=False)]
        except zmq.Again:
            return False
        while parts[-1].more:
            parts.append(self.router.recv(copy=False))
        self.on_frame(self, tuple([part.bytes for part in parts[:-1]]), parts[-1].bytes)
        return True

    def send(self, peer: Any, frame: bytes) -> None:
        for part in peer:
            self.router.send(part, _MORE)
        self.router.send(frame)


class UdpTransport(Transport):
    name = "UDP"
    largest_frame_bytes = LARGEST_DATAGRAM_BYTES

    def __init__(self, access: Access, opened: socket.socket) -> None:
        super().__init__(access)
        self.socket = opened
        if sys.platform == "linux":
            # A host then tells us when nobody has the controller's port any more.
            opened.setsockopt(socket.IPPROTO_IP, _IP_RECVERR, 1)

    def pollables(self) -> list[Any]:
        return [self.socket.fileno()]

    def listen(self) -> None:
        for _ in range(_FRAMES_AT_A_TIME):
            try:
                frame, peer = self.socket.recvfrom(1 << 16)
            except OSError:
                self._read_errors()
                return
            self.on_frame(self, peer, frame)

    def await_frame(self) -> bool:
        if not select.select([self.socket], [], [], 0.001)[0]:
            return False
        try:
            frame, peer = self.socket.recvfrom(1 << 16)
        except OSError:
            return False
        self.on_frame(self, peer, frame)
        return True

    def send(self, peer: Any, frame: bytes) -> None:
        # A datagram may be lost anyway, and the controller then asks again.
        with contextlib.suppress(OSError):
            self.socket.sendto(frame, peer)

    def refusal(self, peer: Any) -> str:
        return self._access.refusal(peer[0])

    def close(self) -> None:
        self.socket.close()

    def _read_errors(self) -> None:
        with contextlib.suppress(OSError, AttributeError):
            while True:
                self.on_death(self, self.socket.recvmsg(1, 512, socket.MSG_ERRQUEUE)[3])


class SharedMemoryTransport(Transport):
    """ATTACH and DETACH go over a local socket, and the rest through two mailboxes.

    The memory has no name and the socket no file, so neither can be left behind.
    """

    name = "shared memory"

    def __init__(self, access: Access, control_port: int) -> None:
        super().__init__(access)
        self.address = f"llrf-emu-{access.bind}:{control_port}"
        self._listener = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET | socket.SOCK_NONBLOCK)
        self._listener.bind(f"\0{self.address}")
        self._listener.listen()
        self._peers: list[socket.socket] = []
        self._descriptors: list[int] = []

    def pollables(self) -> list[Any]:
        return [each.fileno() for each in (self._listener, *self._peers)]

    def listen(self) -> None:
        with contextlib.suppress(OSError):
            peer = self._listener.accept()[0]
            peer.setblocking(False)
            self._peers.append(peer)
            if len(self._peers) > _MOST_SHARED_MEMORY_PEERS:
                self._peers.pop().close()
        for peer in list(self._peers):
            try:
                frame = peer.recv(4096)
            except BlockingIOError:
                continue
            except OSError:
                frame = b""
            if frame:
                self.on_frame(self, peer, frame)
            else:
                self._peers.remove(peer)
                self.on_death(self, peer)
                peer.close()

    def open_mailboxes(self, terms: Terms) -> tuple[np.ndarray, np.ndarray]:
        """Each with its count and length ahead of the frame. The next reply carries the memory."""
        import fcntl

        reply_at, size = mailbox_places(terms)
        descriptor = os.memfd_create("llrf-emu", os.MFD_CLOEXEC | os.MFD_ALLOW_SEALING)
        os.ftruncate(descriptor, size)
        # A peer that could shrink it would crash the engine.
        fcntl.fcntl(descriptor, fcntl.F_ADD_SEALS, fcntl.F_SEAL_SHRINK | fcntl.F_SEAL_SEAL)
        memory = np.frombuffer(mmap.mmap(descriptor, size), np.uint8)
        self._descriptors = [descriptor]
        return memory[
            : MAILBOX_HEAD_BYTES + HEADER.size + terms.rows * terms.drive_dtype.itemsize
        ], memory[reply_at:]

    def send(self, peer: Any, frame: bytes) -> None:
        with contextlib.suppress(OSError):
            socket.send_fds(peer, [frame], self._descriptors)
        while self._descriptors:
            os.close(self._descriptors.pop())

    def refusal(self, peer: Any) -> str:
        _, user, _ = struct.unpack("3i", peer.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
        if self._access.secret_key and user != os.geteuid():
            return "A service with keys shares its memory with its own user alone."
        return super().refusal(peer)

    def close(self) -> None:
        for each in (self._listener, *self._peers):
            each.close()
