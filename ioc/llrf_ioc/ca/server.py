"""caproto's server, with what it takes to leave it running.

All that touches its internals is here.
"""

import asyncio
import contextlib
import logging
import os
import socket
from typing import Any

import caproto as ca
from caproto.asyncio import server
from caproto.asyncio.utils import _DatagramProtocol, _UdpTransportWrapper

from llrf_ioc.ca.channels import channel_for
from llrf_ioc.mirror import Mirror
from llrf_ioc.pvs import PvTable

MOST_CLIENTS = 500
_LARGEST_BACKLOG = 5000
_LARGEST_MESSAGE_BYTES = 1 << 20


class _Circuit(server.VirtualCircuit):
    _has_version = False

    def abort(self) -> None:
        self.client.writer.transport.abort()
        self.context.circuits.discard(self)

    async def recv(self) -> None:
        await super().recv()
        # caproto would gather a message of whatever length its header claims.
        if len(self.circuit._data) > _LARGEST_MESSAGE_BYTES:
            self.abort()

    async def get_from_sub_queue(self, timeout: float | None = None) -> Any:
        """Batch what is there. Waiting for more holds monitors back for up to 1 s."""
        if timeout is None:
            return await self.subscription_queue.get()
        return None if self.subscription_queue.empty() else self.subscription_queue.get_nowait()

    async def _command_queue_iteration(self, command: Any) -> Any:
        # libca repeats its version on a connection to a name server.
        if isinstance(command, ca.VersionRequest):
            if self._has_version:
                return None
            self._has_version = True
        return await super()._command_queue_iteration(command)

    async def _on_disconnect(self) -> None:
        # The subscription task may be the caller, or may never have started.
        task, self._sub_task = self._sub_task, None  # type: ignore[has-type]
        await super()._on_disconnect()
        self.abort()
        if task is not None and task is not asyncio.current_task():
            task.cancel()


class CaServer(server.Context):
    CircuitClass = _Circuit

    def __init__(
        self, mirror: Mirror, table: PvTable, tcp: socket.socket, udp: socket.socket
    ) -> None:
        host = mirror.access.bind
        if host.startswith("127."):
            # Bound to loopback, it would still broadcast its beacons.
            os.environ["EPICS_CAS_AUTO_BEACON_ADDR_LIST"] = "NO"
            os.environ["EPICS_CAS_BEACON_ADDR_LIST"] = "127.255.255.255"
        # A refusal is shown in LAST_ERROR, and a client that vanishes is no fault of the service.
        logging.getLogger("caproto").setLevel(logging.CRITICAL)
        super().__init__({}, [host])
        self._mirror, self._table, self._tcp, self._udp = mirror, table, tcp, udp
        self._channels: dict[tuple[str, str], Any] = {}
        mirror.listeners.append(self._publish)

    def __getitem__(self, name: str) -> Any:
        try:
            _, record, field, modifiers = ca.parse_record_field(name)
        except ValueError:
            raise KeyError(name) from None
        if (pv := self._table.named(record)) is None:
            raise KeyError(name)
        key = (record, field or "VAL")
        channel = (
            self._channels[key] if key in self._channels else channel_for(self._mirror, pv, *key)
        )
        is_long = ca.RecordModifiers.long_string in (modifiers or ())
        if channel is None or (is_long and channel.data_type != ca.ChannelType.STRING):
            raise KeyError(name)
        return self._channels.setdefault(key, channel)

    async def serve(self, is_ready: asyncio.Event) -> None:
        async def note_ready(_: Any) -> None:
            is_ready.set()

        try:
            await self.run(startup_hook=note_ready)
        finally:
            for circuit in list(self.circuits):
                circuit.abort()

    async def server_accept_loop(self, sock: socket.socket) -> None:
        async def admit(reader: Any, writer: Any) -> None:
            if len(self.circuits) >= MOST_CLIENTS:
                writer.transport.abort()
                return
            client = server._TransportWrapper(reader, writer)
            with contextlib.suppress(OSError, asyncio.CancelledError):
                writer.get_extra_info("socket").setsockopt(
                    socket.IPPROTO_TCP, socket.TCP_NODELAY, 1
                )
                await self.tcp_handler(client, client.getpeername())

        listening = await asyncio.start_server(admit, sock=sock)
        try:
            await asyncio.Future()
        finally:
            listening.close()

    async def circuit_disconnected(self, circuit: Any) -> None:
        await super().circuit_disconnected(circuit)
        # caproto leaves a circuit's command task waiting for ever. A put under way may finish.
        for task in list(circuit.tasks.tasks):
            if task is not asyncio.current_task() and "handle_write" not in repr(task.get_coro()):
                task.cancel()

    async def _bind_tcp_sockets_with_consistent_port_number(self, _: Any) -> Any:
        return self._tcp.getsockname()[1], {self.interfaces[0]: self._tcp}

    async def _create_broadcaster_transport(self, interface: str) -> None:
        if interface not in self.udp_socks:
            queue = self.broadcaster_datagram_queue
            transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(
                lambda: _DatagramProtocol(parent=self, identifier=interface, queue=queue),
                sock=self._udp,
            )
            self.udp_socks[interface] = _UdpTransportWrapper(transport)

    async def _broadcaster_recv_datagram(self, data: bytes, address: Any) -> None:
        # Some malformed datagrams raise what caproto does not expect, which would end the server.
        with contextlib.suppress(Exception):
            await super()._broadcaster_recv_datagram(data, address)

    async def _subscription_queue_iteration(
        self, specs: Any, metadata: Any, values: Any, flags: int, only: Any
    ) -> None:
        for spec in specs:
            for sub in [only] if only else list(self.subscriptions[spec]):
                # One frozen client would fill its queue, and then stop the monitors of all.
                if sub.circuit.subscription_queue.qsize() > _LARGEST_BACKLOG:
                    sub.circuit.abort()
                    continue
                try:
                    await self._subscription_queue_send(spec, sub, metadata, values, flags)
                # Likewise for a monitor that cannot be served, such as one with a bad filter.
                except Exception:
                    sub.circuit.abort()

    async def _publish(self) -> None:
        # Its queue has no bound, so a new status waits until the last has been handed out.
        while self.subscription_queue.qsize() > _LARGEST_BACKLOG // 10:
            await asyncio.sleep(0.005)
        watched = {id(spec.db_entry) for spec, subs in self.subscriptions.items() if subs}
        for channel in list(self._channels.values()):
            await channel.catch_up(id(channel) in watched)
