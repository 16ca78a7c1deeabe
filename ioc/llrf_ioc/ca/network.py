"""The Channel Access port, and a look at who else serves the prefix."""

import asyncio
import contextlib
import os
import socket

import caproto as ca

from llrf_emulator.errors import InputError, port_error, shown

_DEFAULT_PORT = 5064
_SEARCH_S = 0.25


def configured_port() -> int:
    for name in ("EPICS_CAS_SERVER_PORT", "EPICS_CA_SERVER_PORT"):
        if text := os.environ.get(name, "").strip():
            if not (text.isdecimal() and 0 < int(text) < 1 << 16):
                raise InputError(f"{name} must be a port number, not {shown(text)}.")
            return int(text)
    return _DEFAULT_PORT


def listening(use: str, host: str, port: int) -> socket.socket:
    try:
        return socket.create_server((host, port), backlog=128)
    except OSError as error:
        raise port_error(use, host, port, error.errno) from None


def open_port(host: str, port: int) -> tuple[socket.socket, socket.socket]:
    """One number for TCP and UDP, and neither shared. Zero is any free one."""
    while True:
        tcp, udp = listening("Channel Access", host, port), socket.socket(type=socket.SOCK_DGRAM)
        try:
            udp.bind(tcp.getsockname())
        except OSError as error:
            tcp.close()
            udp.close()
            if port:
                raise port_error("Channel Access", host, port, error.errno) from None
        else:
            return tcp, udp


async def other_server(name: str, host: str) -> str:
    """The address of a server that has this PV, or nothing. On loopback it asks there alone."""
    is_local = host.startswith("127.")
    try:
        addresses = {("127.0.0.1", _DEFAULT_PORT), *ca.get_client_address_list()}
    except (ValueError, OSError, ca.CaprotoError):
        return ""
    search = b"".join(map(bytes, (ca.VersionRequest(0, 13), ca.SearchRequest(name, 0, 13))))
    with socket.socket(type=socket.SOCK_DGRAM) as asking:
        asking.bind((host, 0))
        asking.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        asking.setblocking(False)
        for address in addresses:
            if address[0].startswith("127.") or not is_local:
                with contextlib.suppress(OSError):
                    asking.sendto(search, address)
        try:
            async with asyncio.timeout(_SEARCH_S):
                _, (other_host, port) = await asyncio.get_running_loop().sock_recvfrom(asking, 1024)
        except (TimeoutError, OSError):
            return ""
    return f"{other_host}:{port}"
