"""Channel Access messages, version 4.13, to and from bytes."""

import struct
from enum import IntEnum
from typing import NamedTuple

MINOR_VERSION = 13
LARGEST_PAYLOAD_BYTES = 4 << 20
WANTS_NOT_FOUND = 10  # in the type of a search

_HEADER, _EXTENSION = struct.Struct("!HHHHII"), struct.Struct("!II")
_IS_EXTENDED = 0xFFFF


class Command(IntEnum):
    VERSION = 0
    EVENT_ADD = 1
    EVENT_CANCEL = 2
    READ = 3
    WRITE = 4
    SEARCH = 6
    EVENTS_OFF = 8
    EVENTS_ON = 9
    READ_SYNC = 10
    ERROR = 11
    CLEAR_CHANNEL = 12
    BEACON = 13
    NOT_FOUND = 14
    READ_NOTIFY = 15
    CREATE_CHANNEL = 18
    WRITE_NOTIFY = 19
    CLIENT_NAME = 20
    HOST_NAME = 21
    ACCESS_RIGHTS = 22
    ECHO = 23
    CREATE_FAILED = 26


class Eca(IntEnum):
    """The statuses of caerr.h."""

    NORMAL = 1
    ALLOCMEM = 48
    TOLARGE = 72
    BADTYPE = 114
    INTERNAL = 142
    GETFAIL = 152
    PUTFAIL = 160
    ADDFAIL = 168
    BADCOUNT = 176
    BADMONID = 242
    NOWTACCESS = 376
    BADCHID = 410


class RequestError(Exception):
    """One request fails, and its client is told why."""

    def __init__(self, status: Eca, reason: str) -> None:
        super().__init__(reason)
        self.status = status


class Message(NamedTuple):
    """The meaning of the four numbers depends on the command."""

    command: int
    data_type: int = 0
    count: int = 0  # type: ignore[assignment]
    first: int = 0
    second: int = 0
    payload: bytes = b""

    @property
    def text(self) -> str:
        return self.payload.partition(b"\0")[0].decode("utf-8", "replace")

    def pack(self) -> bytes:
        payload = self.payload + bytes(-len(self.payload) % 8)
        return self._header(len(payload)) + payload

    def error(self, channel_id: int, status: Eca, reason: str) -> bytes:
        """The reply that says why this request failed."""
        payload = self._header(len(self.payload)) + reason.encode()[:1000] + b"\0"
        return Message(Command.ERROR, 0, 0, channel_id, status, payload).pack()

    def _header(self, size: int) -> bytes:
        command, data_type, count, first, second, _ = self
        if size < _IS_EXTENDED and count < _IS_EXTENDED:
            return _HEADER.pack(command, size, data_type, count, first, second)
        short = _HEADER.pack(command, _IS_EXTENDED, data_type, 0, first, second)
        return short + _EXTENSION.pack(size, count)


def take_messages(buffer: bytearray) -> list[Message]:
    """Remove the whole messages from the front of the buffer.

    Raises:
        ValueError: A message is too large to be gathered.
    """
    messages, start = [], 0
    while (body := start + _HEADER.size) <= len(buffer):
        command, size, data_type, count, first, second = _HEADER.unpack_from(buffer, start)
        if size == _IS_EXTENDED:
            if body + _EXTENSION.size > len(buffer):
                break
            size, count = _EXTENSION.unpack_from(buffer, body)
            body += _EXTENSION.size
        if size > LARGEST_PAYLOAD_BYTES:
            raise ValueError(f"A message of {size} bytes is too large.")
        if body + size > len(buffer):
            break
        start = body + size
        messages.append(
            Message(command, data_type, count, first, second, bytes(buffer[body:start]))
        )
    del buffer[:start]
    return messages
