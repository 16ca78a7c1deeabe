"""The Channel Access server: it answers searches, sends beacons and accepts connections."""

import asyncio
import contextlib
import itertools
import socket
import struct
from typing import Any

import caproto

from llrf_ioc.ca.circuit import Circuit, find, found
from llrf_ioc.ca.protocol import MINOR_VERSION, Command, Message, take_messages
from llrf_ioc.database import Database

MOST_CLIENTS = 500
_FIRST_BEACON_S, _BETWEEN_BEACONS_S = 0.02, 15.0
_REPEATER_PORT = 5065
_FOUND_IN_A_DATAGRAM = 40


class _Searches(asyncio.DatagramProtocol):
    def __init__(self, database: Database, port: int) -> None:
        self._database, self._port = database, port

    def connection_made(self, transport: Any) -> None:
        self._transport = transport

    def datagram_received(self, data: bytes, address: Any) -> None:
        try:
            requests = take_messages(bytearray(data))
        except ValueError:
            return
        version, replies = Message(Command.VERSION, 0, MINOR_VERSION), []
        for request in requests:
            if request.command == Command.VERSION:
                # It carries the number by which the client times its searches.
                version = version._replace(data_type=request.data_type, first=request.first)
            elif request.command == Command.SEARCH and find(self._database, request.text):
                payload = struct.pack("!H", MINOR_VERSION)
                replies.append(found(request, self._port)._replace(payload=payload).pack())
        for start in range(0, len(replies), _FOUND_IN_A_DATAGRAM):
            some = replies[start : start + _FOUND_IN_A_DATAGRAM]
            self._transport.sendto(version.pack() + b"".join(some), address)


class CaServer:
    def __init__(self, database: Database, tcp: socket.socket, udp: socket.socket) -> None:
        self._database, self._tcp, self._udp = database, tcp, udp
        self._host, self._port = tcp.getsockname()
        self._circuits: set[asyncio.Task] = set()

    async def serve(self, is_ready: asyncio.Event) -> None:
        searches, _ = await asyncio.get_running_loop().create_datagram_endpoint(
            lambda: _Searches(self._database, self._port), sock=self._udp
        )
        listening = await asyncio.start_server(self._admit, sock=self._tcp)
        is_ready.set()
        try:
            await self._send_beacons()
        finally:
            listening.close()
            searches.close()
            for circuit in self._circuits:
                circuit.cancel()

    def _admit(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(self._circuits) >= MOST_CLIENTS or not writer.get_extra_info("peername"):
            writer.transport.abort()
            return
        connection = writer.get_extra_info("socket")
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        task = asyncio.create_task(Circuit(self._database, reader, writer).serve())
        self._circuits.add(task)
        task.add_done_callback(self._circuits.discard)

    async def _send_beacons(self) -> None:
        """Quickly at first, which tells clients that lost this IOC to search again."""
        addresses, pause_s = self._beacon_addresses(), _FIRST_BEACON_S
        own_address = int.from_bytes(socket.inet_aton(self._host))
        with socket.socket(type=socket.SOCK_DGRAM) as beacons:
            beacons.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            beacons.setblocking(False)
            beacons.bind((self._host, 0))
            for number in itertools.count():
                beacon = Message(Command.BEACON, MINOR_VERSION, self._port, number, own_address)
                for address in addresses:
                    with contextlib.suppress(OSError):
                        beacons.sendto(beacon.pack(), address)
                await asyncio.sleep(pause_s)
                pause_s = min(2 * pause_s, _BETWEEN_BEACONS_S)

    def _beacon_addresses(self) -> list[tuple[str, int]]:
        if not self._host.startswith("127."):
            return list(caproto.get_beacon_address_list())
        port = caproto.get_environment_variables().get("EPICS_CAS_BEACON_PORT", _REPEATER_PORT)
        return [("127.255.255.255", port)]
