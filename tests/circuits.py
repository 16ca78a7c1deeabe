"""A bare Channel Access client, and an IOC of EPICS base to compare ours with.

caproto makes and reads the messages, so nothing here shares code with the server.
"""

import contextlib
import itertools
import socket
import subprocess
import sys

import caproto as ca

from llrf_ioc.ca.network import open_port
from support import started

VALUE, ARCHIVE, ALARM, PROPERTY = 1, 2, 4, 8
STRING, SHORT, FLOAT, ENUM, CHAR, LONG, DOUBLE = range(7)
TIME, CONTROL = 14, 28  # added to one of those


class Circuit:
    """One TCP connection. `events` has what each monitor has received so far."""

    def __init__(self, port, prefix):
        self.socket, self._prefix = socket.create_connection(("127.0.0.1", port), 60), prefix
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._parser = ca.VirtualCircuit(ca.CLIENT, ("127.0.0.1", port), 0)
        self._ids, self._channels = itertools.count(1), {}
        self.replies, self.events, self.rights, self.arrivals = {}, {}, {}, []
        self.send(ca.VersionRequest(0, 13), ca.HostNameRequest("h"), ca.ClientNameRequest("c"))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def send(self, *requests):
        self.socket.sendall(b"".join(map(bytes, requests)))

    def until(self, condition):
        while not condition():
            data = self.socket.recv(1 << 20)
            assert data, "The IOC closed the connection"
            for message in self._parser.recv(data)[0]:
                self._note(message)

    def reply(self, number):
        self.until(lambda: number in self.replies)
        return self.replies[number]

    def channel(self, name):
        """The reply to connecting, which is None if there is no such channel."""
        if name not in self._channels:
            self.send(ca.CreateChanRequest(self._prefix + name, number := next(self._ids), 13))
            self._channels[name] = self.reply(number)
        return self._channels[name]

    def clear(self, name):
        channel = self._channels.pop(name)
        self.send(ca.ClearChannelRequest(channel.sid, channel.cid))

    def get(self, name, kind=TIME + DOUBLE, count=0):
        sid, number = self.channel(name).sid, next(self._ids)
        self.send(ca.ReadNotifyRequest(kind, count, sid, number))
        return self.reply(number)

    def value(self, name):
        data = self.get(name, self.channel(name).data_type).data
        return data[0] if self.channel(name).data_count == 1 else data

    def start_put(self, name, value, kind=None, notify=True):
        points = list(value) if hasattr(value, "__len__") else [value]
        data = [value.encode()] if isinstance(value, str) else points
        if kind is None:
            kind = STRING if isinstance(value, str) else DOUBLE
        sid, number = self.channel(name).sid, next(self._ids)
        request = ca.WriteNotifyRequest if notify else ca.WriteRequest
        self.send(request(data, ca.ChannelType(kind), len(data), sid, number))
        return number

    def put(self, name, value, kind=None):
        """The name of the put's status."""
        return self.reply(self.start_put(name, value, kind)).status.name

    def monitor(self, name, mask=VALUE | ALARM, kind=TIME + DOUBLE, count=0):
        """The list of its events, which holds the first."""
        sid, number = self.channel(name).sid, next(self._ids)
        events = self.events[number] = []
        self.send(ca.EventAddRequest(kind, count, sid, number, 0, 0, 0, mask))
        self.until(lambda: events)
        return events

    def _note(self, message):
        if isinstance(message, ca.EventAddResponse):
            self.events[message.subscriptionid].append(message)
            self.arrivals.append(message)
        elif isinstance(message, ca.ReadNotifyResponse | ca.WriteNotifyResponse):
            self.replies[message.ioid] = message
        elif isinstance(message, ca.ErrorResponse):
            self.replies[message.original_request.parameter2] = message
        elif isinstance(message, ca.CreateChanResponse | ca.CreateChFailResponse):
            self.replies[message.cid] = message if hasattr(message, "sid") else None
        elif isinstance(message, ca.AccessRightsResponse):
            self.rights[message.cid] = message.access_rights


def values(events):
    return [event.data[0] for event in events]


@contextlib.contextmanager
def base_ioc(database):
    """The port of an IOC of EPICS base, on loopback, that serves that database file."""
    tcp, udp = open_port("127.0.0.1", 0)
    with tcp, udp:
        port = tcp.getsockname()[1]
    code = (
        "import sys, epicscorelibs.ioc as ioc\n"
        "ioc.start_ioc(sys.argv[1]); print('ready', flush=True); sys.stdin.read()"
    )
    environment = {
        "EPICS_CAS_SERVER_PORT": str(port),
        "EPICS_CAS_INTF_ADDR_LIST": "127.0.0.1",
        "EPICS_CAS_AUTO_BEACON_ADDR_LIST": "NO",
        "EPICS_CAS_BEACON_ADDR_LIST": "127.255.255.255",
    }
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with started([sys.executable, "-c", code, database], environment, **pipes) as process:
        assert any("ready" in line for line in process.stdout), "The IOC did not start"
        yield port
