"""Opens the engine's sockets, with keys if the service has them."""

import functools
import select
import socket
import time
from typing import Any

import zmq
from zmq.auth.thread import ThreadAuthenticator

from llrf_emulator.errors import port_error
from llrf_emulator.wire.access import Access


class _ListedKeys:
    def __init__(self, keys: list[str]) -> None:
        self._keys = {key.encode() for key in keys}

    def callback(self, domain: str, key: bytes) -> bool:
        return key in self._keys


@functools.lru_cache(maxsize=32)
def _as_polled(pollables: tuple[Any, ...]) -> tuple[list[Any], list[int]]:
    """Kept, since asking ZMQ for the descriptors takes longer than the poll."""
    descriptors = [each if isinstance(each, int) else each.fileno() for each in pollables]
    return [(each, zmq.POLLIN) for each in pollables], descriptors


def readable(pollables: tuple[Any, ...], within_s: float) -> list[Any]:
    """The ZMQ sockets and descriptors that have input, as soon as any has."""
    wanted, descriptors = _as_polled(pollables)
    ready = zmq.zmq_poll(wanted, int(1e3 * within_s))
    # ZMQ waits only for whole milliseconds. Having looked, it signals news on each descriptor.
    if not ready and 0 < within_s < 1e-3:
        try:
            if select.select(descriptors, [], [], within_s)[0]:
                ready = zmq.zmq_poll(wanted, 0)
        except ValueError:  # A descriptor is beyond the 1,024 that `select` takes.
            time.sleep(within_s)
    return [each for each, _ in ready]


class Sockets:
    def __init__(self, access: Access, first_port: int) -> None:
        self._access, self._first_port = access, first_port
        self._context = zmq.Context()
        self._guard = None
        self.ports: dict[str, int] = {}
        if access.secret_key:
            # CURVE alone would admit any client key.
            self._guard = ThreadAuthenticator(self._context)
            self._guard.start()
            self._guard.configure_curve_callback("*", _ListedKeys(access.client_keys))

    def public(self, name: str, kind: int, options: dict[Any, int]) -> Any:
        opened = self._socket(kind, {zmq.TCP_KEEPALIVE: 1, zmq.TCP_KEEPALIVE_IDLE: 10} | options)
        opened.set(zmq.TCP_KEEPALIVE_INTVL, 2)
        if self._access.secret_key:
            opened.curve_secretkey, opened.curve_server = self._access.secret_key.encode(), True
        port = self._next_port()
        try:
            opened.bind(f"tcp://{self._access.bind}:{port or '*'}")
        except zmq.ZMQError as error:
            raise port_error(f"ZMQ {name}", self._access.bind, port, error.errno) from None
        self.ports[name] = int(opened.last_endpoint.rpartition(b":")[2])
        return opened

    def private(self, address: str, kind: int, options: dict[Any, int]) -> Any:
        opened = self._socket(kind, options)
        opened.bind(address)
        return opened

    def udp(self) -> socket.socket:
        opened, port = socket.socket(socket.AF_INET, socket.SOCK_DGRAM), self._next_port()
        try:
            opened.bind((self._access.bind, port))
        except OSError as error:
            opened.close()
            raise port_error("UDP loop", self._access.bind, port, error.errno) from None
        opened.setblocking(False)
        self.ports["udp"] = opened.getsockname()[1]
        return opened

    def close(self) -> None:
        if self._guard:
            self._guard.stop()
        self._context.destroy()

    def _next_port(self) -> int:
        return self._first_port and self._first_port + len(self.ports)

    def _socket(self, kind: int, options: dict[Any, int]) -> Any:
        opened = self._context.socket(kind)
        for option, value in ({zmq.LINGER: 0} | options).items():
            opened.set(option, value)
        return opened
