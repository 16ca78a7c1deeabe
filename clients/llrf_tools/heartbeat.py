"""Monitors the heartbeat over one TCP connection. A read would not do: monitors can stop alone."""

import socket
import time

import caproto as ca

from llrf_emulator.errors import LlrfError


def await_heartbeat(name: str, host: str, port: int, timeout_s: float) -> None:
    circuit = ca.VirtualCircuit(ca.CLIENT, (host, port), 0)
    channel, deadline_s = ca.ClientChannel(name, circuit), time.monotonic() + timeout_s
    try:
        with socket.create_connection((host, port), timeout_s) as connection:
            greeting = (
                channel.version(),
                channel.host_name("health"),
                channel.client_name("health"),
            )
            connection.sendall(b"".join(circuit.send(*greeting, channel.create())))
            while True:
                connection.settimeout(max(deadline_s - time.monotonic(), 1e-3))
                if not (data := connection.recv(4096)):
                    raise ConnectionResetError("the IOC closed the connection")
                for command in circuit.recv(data)[0]:
                    circuit.process_command(command)
                    if isinstance(command, ca.CreateChanResponse):
                        connection.sendall(
                            b"".join(circuit.send(channel.subscribe(data_type="time")))
                        )
                    elif isinstance(command, ca.EventAddResponse) and not command.metadata.severity:
                        return
    except OSError as error:
        raise LlrfError(f"No heartbeat from the IOC at {host}:{port}: {error}.") from None
