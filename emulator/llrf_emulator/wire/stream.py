"""The stream's binary messages: samples, and the indices of triggers."""

import re
import struct
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.block import Flag, Flagged
from llrf_emulator.errors import InputError

PULSE_TOPIC, TRIGGER_TOPIC, STATUS_TOPIC = b"pulse/", b"trigger/", b"status/"
# These two are on the service's private socket alone.
TRUTH_TOPIC, RECORD_TOPIC = b"truth/", b"record/"

_MAGIC, _VERSION = b"LLRS", 1
_HEADER = struct.Struct("<4sIQqIIII")
_SAMPLES_TOPIC = re.compile(rb"samples/([1-9][0-9]{0,8})/")


def samples_topic(decimation: int) -> bytes:
    return b"samples/%d/" % decimation


def decimation_of(topic: bytes) -> int | None:
    match = _SAMPLES_TOPIC.fullmatch(topic)
    return int(match[1]) if match else None


@dataclass
class Samples(Flagged):
    """One message of measured samples. `len()` gives its rows.

    Attributes:
        number: The message's number within its topic.
        first_sample: The index of the first sample.
        decimation: The number of samples that each row is the mean of.
        waves: The probe, forward and reverse signals, with the shape (3, cavities, rows).
        status: The status byte of each row. A bit is set if any of the row's samples has it.
        missed: How many messages this subscriber lost just before this one.
    """

    number: int
    first_sample: int
    decimation: int
    waves: NDArray[np.complex64]  # (3, cavities, rows)
    status: NDArray[np.uint8]
    missed: int = 0  # the messages that this subscriber lost just before this one

    def __len__(self) -> int:
        return len(self.status)

    @property
    def probe(self) -> NDArray[np.complex64]:
        """The measured probe in √J, with the shape (cavities, rows)."""
        return self.waves[0]

    @property
    def forward(self) -> NDArray[np.complex64]:
        """The measured forward wave in √W, with the shape (cavities, rows)."""
        return self.waves[1]

    @property
    def reverse(self) -> NDArray[np.complex64]:
        """The measured reverse wave in √W, with the shape (cavities, rows)."""
        return self.waves[2]

    @property
    def flags(self) -> NDArray[np.uint8]:
        """The status byte of each row."""
        return self.status

    @property
    def triggers(self) -> NDArray[np.int64]:
        """The first sample of each row that has a beam trigger."""
        return self.first_sample + self.decimation * np.flatnonzero(self._is_set(Flag.BEAM_TRIGGER))


@dataclass
class Triggers:
    """One message of beam triggers.

    Attributes:
        number: The message's number within its topic.
        first_count: The number of the first trigger here, counted from 1 at the start of the run.
        samples: The sample index of each trigger.
        missed: How many messages this subscriber lost just before this one.
    """

    number: int
    first_count: int  # of the first of these triggers since the start, from 1
    samples: NDArray[np.int64]
    missed: int = 0


def blank_samples(
    number: int, first_sample: int, decimation: int, cavities: int, rows: int
) -> tuple[NDArray[np.uint8], Samples]:
    """A message's bytes, and a view through which to fill them."""
    message = np.empty(_HEADER.size + (24 * cavities + 1) * rows, np.uint8)
    _HEADER.pack_into(
        message.data, 0, _MAGIC, _VERSION, number, first_sample, rows, decimation, cavities, 0
    )
    return message, unpack_samples(message.data)


def unpack_samples(message: Any) -> Samples:
    number, first_sample, rows, decimation, cavities = _header(message)
    _check_length(message, (24 * cavities + 1) * rows)
    waves = np.frombuffer(message, "<c8", 3 * cavities * rows, _HEADER.size)
    flags = np.frombuffer(message, np.uint8, rows, _HEADER.size + waves.nbytes)
    return Samples(number, first_sample, decimation, waves.reshape(3, cavities, rows), flags)


def pack_triggers(triggers: Triggers) -> bytes:
    counts = (triggers.number, triggers.first_count, len(triggers.samples), 0, 0, 0)
    return _HEADER.pack(_MAGIC, _VERSION, *counts) + triggers.samples.astype("<i8").tobytes()


def unpack_triggers(message: Any) -> Triggers:
    number, first_count, rows, _, _ = _header(message)
    _check_length(message, 8 * rows)
    return Triggers(number, first_count, np.frombuffer(message, "<i8", rows, _HEADER.size))


def _header(message: Any) -> tuple[int, ...]:
    if len(message) < _HEADER.size or _HEADER.unpack_from(message)[:2] != (_MAGIC, _VERSION):
        raise InputError(f"The message is not of version {_VERSION} of the stream.")
    return _HEADER.unpack_from(message)[2:-1]


def _check_length(message: Any, body_bytes: int) -> None:
    if len(message) != _HEADER.size + body_bytes:
        raise InputError(f"The message has {len(message)} bytes, which does not match its header.")
