"""The frames that every loop port carries, to and from bytes. `docs/protocol.md` has the rules."""

import struct
import zlib
from dataclasses import astuple, dataclass
from enum import IntEnum, IntFlag
from typing import Any, NamedTuple

import numpy as np

from llrf_emulator.errors import InputError

MAGIC = 0x46524C4C  # "LLRF"
VERSION = 1
HEADER = struct.Struct("<IBBHIIqq")
LARGEST_FRAME_BYTES = 16 << 20
LARGEST_DATAGRAM_BYTES = 1472
# A mailbox is a 32-bit count of the frames that have been put in it, their length, and the frame.
MAILBOX_HEAD_BYTES = 8
_LONGEST_ERROR_BYTES = 1000
_ATTACH = struct.Struct("<IIIId")
_ATTACHED = struct.Struct("<dddIIIIIIII")


class FrameKind(IntEnum):
    ATTACH = 1
    ATTACHED = 2
    DRIVE = 3
    SAMPLES = 4
    DETACH = 5
    DETACHED = 6
    ERROR = 7
    PINS = 8
    PIN_LIST = 9


class Option(IntFlag):
    WORDS = 1  # of ATTACH and ATTACHED: converter words in place of physical units
    PIEZO = 2  # likewise: each row of drive has a piezo voltage too
    REALTIME = 4  # of ATTACHED: the emulator does not wait
    TO_TRIGGER = 8  # of DRIVE: the hold ends early at an RF pulse or a beam trigger
    SUMMARY = 16  # of DETACH: DETACHED is to bring the first trip and the final errors, as text
    MONITORS = 32  # of ATTACH and ATTACHED: each row of samples ends with pick-up and reference


class Header(NamedTuple):
    kind: int
    options: int = 0
    sequence: int = 0
    rows: int = 0
    first_sample: int = 0
    until_sample: int = 0

    def pack(self) -> bytes:
        return HEADER.pack(MAGIC, VERSION, *self)

    @classmethod
    def unpack(cls, frame: bytes) -> "Header":
        if len(frame) < HEADER.size:
            raise InputError(f"A frame has a header of {HEADER.size} bytes. This has {len(frame)}.")
        magic, version, *fields = HEADER.unpack_from(frame)
        if magic != MAGIC:
            raise InputError(f"A frame starts with b'LLRF', not {bytes(frame[:4])!r}.")
        if version != VERSION:
            raise InputError(f"The frame has version {version}. This release speaks {VERSION}.")
        return cls(*fields)


@dataclass(frozen=True)
class AttachRequest:
    """What a controller asks for when it attaches. Zero leaves a number to the station."""

    rows: int = 0
    decimation: int = 1
    delay_samples: int = 0
    timeout_s: float = 0.0
    words: bool = False
    piezo: bool = False
    pins_checksum: int = 0  # of the pins that it was built for
    monitors: bool = False

    def pack(self) -> bytes:
        options = Option.WORDS * bool(self.words) | Option.PIEZO * bool(self.piezo)
        options |= Option.MONITORS * bool(self.monitors)
        try:
            body = _ATTACH.pack(
                self.rows, self.decimation, self.delay_samples, self.pins_checksum, self.timeout_s
            )
        except struct.error:
            raise InputError(
                "rows, decimation and delay_samples must be whole numbers from 0 to 2**32 − 1, and "
                "timeout_s a number."
            ) from None
        return Header(FrameKind.ATTACH, options).pack() + body

    @classmethod
    def unpack(cls, frame: bytes) -> "AttachRequest":
        options = Header.unpack(frame).options
        rows, decimation, delay_samples, checksum, timeout_s = _body(_ATTACH, frame, "ATTACH")
        if not 0 <= timeout_s <= 1e9:
            raise InputError(f"timeout_s must be from 0 to 1e9, not {timeout_s}.")
        words, piezo = bool(options & Option.WORDS), bool(options & Option.PIEZO)
        wishes = (words, piezo, checksum, bool(options & Option.MONITORS))
        return cls(rows, decimation or 1, delay_samples, timeout_s, *wishes)


@dataclass(frozen=True)
class Terms:
    """What the station grants."""

    sample_rate_hz: float
    drive_i: float
    drive_q: float
    rows: int
    decimation: int
    delay_samples: int  # from a measurement to the stamp of its answer
    added_delay_samples: int  # what the blocks add to the station's own loop delay
    cavities: int
    adc_words: int
    dac_words: int
    options: int
    first_sample: int

    @property
    def samples_dtype(self) -> np.dtype:
        if self.options & Option.WORDS:
            return np.dtype([("flags", "<u4"), ("adc", "<i4", (self.adc_words,))])
        waves = ("waves", "<c8", (self.cavities, 3))
        monitors = [("pickup", "<c8"), ("reference", "<c8")] * bool(self.options & Option.MONITORS)
        return np.dtype([("flags", "<u4"), ("vector_sum", "<c8"), waves, *monitors])

    @property
    def drive_dtype(self) -> np.dtype:
        if self.options & Option.WORDS:
            return np.dtype([("dac", "<i4", (self.dac_words,))])
        return np.dtype(
            [("drive", "<c16"), ("piezo", "<f8")][: 2 if self.options & Option.PIEZO else 1]
        )

    def pack(self) -> bytes:
        header = Header(FrameKind.ATTACHED, self.options, first_sample=self.first_sample)
        return header.pack() + _ATTACHED.pack(*astuple(self)[:-2], 0)

    @classmethod
    def unpack(cls, frame: bytes) -> "Terms":
        header, body = Header.unpack(frame), _body(_ATTACHED, frame, "ATTACHED")
        return cls(*body[:-1], header.options, header.first_sample)  # type: ignore[call-arg]


def mailbox_places(terms: Terms) -> tuple[int, int]:
    """Where the replies' mailbox starts in shared memory, and where it ends. The other is at 0."""
    ahead = MAILBOX_HEAD_BYTES + HEADER.size
    start = -(-(ahead + terms.rows * terms.drive_dtype.itemsize) // 4096) * 4096
    return start, start + ahead + max(
        terms.rows * terms.samples_dtype.itemsize, _LONGEST_ERROR_BYTES
    )


def pin_list(pins: dict[str, list[dict[str, Any]]]) -> bytes:
    """The text of PIN_LIST, from what `config.frontend.pins` gives."""
    lines = (
        f"{side} {pin['bits']} {' '.join(pin['name'].split())}\n"
        for side in ("adc", "dac")
        for pin in pins[side]
    )
    return "".join(lines).encode(errors="replace")


def pins_checksum(pins: dict[str, list[dict[str, Any]]]) -> int:
    return zlib.crc32(pin_list(pins)) or 1


def error_frame(request: bytes, text: str) -> bytes:
    sequence = HEADER.unpack_from(request)[4] if len(request) >= HEADER.size else 0
    return (
        Header(FrameKind.ERROR, 0, sequence).pack()
        + text.encode(errors="replace")[:_LONGEST_ERROR_BYTES]
    )


def _body(layout: struct.Struct, frame: bytes, name: str) -> tuple:
    if len(frame) != HEADER.size + layout.size:
        raise InputError(f"{name} has {HEADER.size + layout.size} bytes. This has {len(frame)}.")
    return layout.unpack_from(frame, HEADER.size)
