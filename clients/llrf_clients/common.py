"""What the blocking and the asyncio client share."""

import math
import os
import secrets
from dataclasses import dataclass
from typing import Any

import numpy as np
import zmq
from numpy.typing import NDArray

from llrf_emulator.block import Flagged
from llrf_emulator.errors import InputError, shown
from llrf_emulator.wire import messages, stream
from llrf_emulator.wire.plan import DEFAULT_ZMQ_PORT
from llrf_emulator.wire.status import Status

ADDRESS_VARIABLE = "LLRF_ZMQ"
# Enough for a second of the full-rate stream, while the program is busy elsewhere.
SUBSCRIBER_OPTIONS: dict[Any, int] = {zmq.RCVHWM: 100}


def default_address() -> str:
    return os.environ.get(ADDRESS_VARIABLE) or f"tcp://127.0.0.1:{DEFAULT_ZMQ_PORT}"


@dataclass
class PostMortem(Flagged):
    """The measured signals around the last trip, at the full sample rate.

    Attributes:
        first_sample: The index of the first sample.
        trip_sample: The index of the first sample without RF.
        trip_count: The number of this trip, counted from 1.
        first_fault: The interlock that tripped first.
        probe: The probe in √J, with the shape (cavities, samples).
        forward: The forward wave in √W, with the same shape.
        reverse: The reverse wave in √W, with the same shape.
        status: The status byte of each sample.
    """

    first_sample: int
    trip_sample: int
    trip_count: int
    first_fault: str
    probe: NDArray[np.complex64]
    forward: NDArray[np.complex64]
    reverse: NDArray[np.complex64]
    status: NDArray[np.uint8]

    @property
    def flags(self) -> NDArray[np.uint8]:
        """The status byte of each sample."""
        return self.status

    @classmethod
    def of(cls, values: dict[str, Any], arrays: dict[str, NDArray]) -> "PostMortem":
        facts = (
            values[name] for name in ("first_sample", "trip_sample", "trip_count", "first_fault")
        )
        signals = (arrays[name] for name in ("probe", "forward", "reverse", "flags"))
        return cls(*facts, *signals)


class Reader:
    """Decodes one topic's messages, and counts those that did not arrive."""

    def __init__(self, topic: bytes) -> None:
        self.topic = topic
        self._number = 0

    def read(self, parts: list[Any]) -> Any:
        message: Any
        if self.topic == stream.STATUS_TOPIC:
            message = Status.of(*messages.unpack([part.buffer for part in parts[1:]]))
        else:
            unpack = (
                stream.unpack_triggers
                if self.topic == stream.TRIGGER_TOPIC
                else stream.unpack_samples
            )
            message = unpack(parts[1].buffer)
        # A lower number is from a service that has been started again.
        message.missed = max(message.number - self._number - 1, 0) if self._number else 0
        self._number = message.number
        return message


def samples_topic(decimation: int, description: dict[str, Any]) -> bytes:
    largest = description["largest_decimation"]
    if not isinstance(decimation, int | np.integer) or not 1 <= decimation <= largest:
        raise InputError(
            f"The decimation must be a whole number from 1 to {largest}, not {shown(decimation)}."
        )
    return stream.samples_topic(decimation)


def not_served(topic: bytes) -> InputError:
    return InputError(
        f"The service refused {topic.decode()}. It streams at most 16 different decimations."
    )


def value_of(reply: dict[str, Any]) -> Any:
    return math.nan if reply["value"] is None else reply["value"]


def mark() -> str:
    """A topic of one's own.

    Once the service has seen it, it has seen those subscribed before it.
    """
    return f"mark/{secrets.token_hex(8)}"
