"""A run of consecutive samples of every signal, held in one buffer."""

from collections.abc import Sequence
from enum import IntFlag
from typing import Any

import numpy as np
from numpy.typing import NDArray


class Flag(IntFlag):
    """The bits of the status byte that goes with each sample."""

    BEAM_GATE = 1
    BEAM_TRIGGER = 2
    RF_GATE = 4
    PULSE_START = 8
    RF_PERMIT = 16
    FLAT_TOP = 32
    CLIPPED = 64  # of a firmware's ADC, on a loop port
    MONITORS = 128  # the station has a beam pick-up or a phase reference that can move


# Where each signal starts in the buffer, in bytes for each cavity-sample.
FIELD_AT, DETUNING_AT, PROBE_AT, FORWARD_AT, REVERSE_AT, CAVITY_BYTES = 0, 16, 24, 32, 40, 48
# The station's signals follow, in bytes for each sample. The pick-up and the reference are
# written, and need room, only if the flags say MONITORS.
VECTOR_SUM_AT, FLAGS_AT, PICKUP_AT, REFERENCE_AT, STATION_BYTES = 0, 8, 9, 17, 25
_CACHE_LINE_BYTES = 64


def buffer_bytes(cavities: int, capacity: int, has_monitors: bool = True) -> int:
    return (cavities * CAVITY_BYTES + (STATION_BYTES if has_monitors else PICKUP_AT)) * capacity


def aligned(count: int, dtype: Any, allocate: Any = np.zeros) -> NDArray:
    """An array that starts on a cache line, as vectors must."""
    size = count * np.dtype(dtype).itemsize
    raw = allocate(size + _CACHE_LINE_BYTES, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE_BYTES
    return raw[start : start + size].view(dtype)


class Flagged:
    """What the status bytes of consecutive samples say."""

    __slots__ = ()
    first_sample: int

    @property
    def flags(self) -> NDArray[np.uint8]:
        raise NotImplementedError

    @property
    def beam_gate(self) -> NDArray[np.bool_]:
        """Whether beam is in the cavity, for each sample."""
        return self._is_set(Flag.BEAM_GATE)

    @property
    def rf_gate(self) -> NDArray[np.bool_]:
        """Whether the timing calls for RF: in the fill and flat-top, or always if CW."""
        return self._is_set(Flag.RF_GATE)

    @property
    def flat_top(self) -> NDArray[np.bool_]:
        """Whether the field should be at its setpoint: on the flat-top, or always if CW."""
        return self._is_set(Flag.FLAT_TOP)

    @property
    def rf_permit(self) -> NDArray[np.bool_]:
        """Whether drive reaches the amplifier."""
        return self._is_set(Flag.RF_PERMIT)

    def _is_set(self, flag: Flag) -> NDArray[np.bool_]:
        return (self.flags & flag.value) != 0


class Block(Flagged):
    """Consecutive samples of every signal, as `Station.run` and `Station.step` return them.

    A cavity's signals have the shape (cavities, samples). `len()` gives the number of samples.

    Attributes:
        first_sample: The index of the first sample, counted from the start of the run.
    """

    __slots__ = ("_buffer", "_capacity", "_cavities", "_samples", "_skip", "first_sample")

    def __init__(
        self,
        buffer: NDArray[np.uint8],
        cavities: int,
        capacity: int,
        first_sample: int,
        samples: int,
        skip: int = 0,
    ) -> None:
        self._buffer = buffer
        self._cavities = cavities
        self._capacity = capacity
        self._samples = samples
        self._skip = skip
        self.first_sample = first_sample

    def __len__(self) -> int:
        return self._samples

    def __repr__(self) -> str:
        return (
            f"Block(first_sample={self.first_sample}, samples={self._samples}, "
            f"cavities={self._cavities})"
        )

    @property
    def probe(self) -> NDArray[np.complex64]:
        """The measured probe, √J."""
        return self._rows(PROBE_AT, np.complex64, 8)

    @property
    def forward(self) -> NDArray[np.complex64]:
        """The measured forward wave, √W."""
        return self._rows(FORWARD_AT, np.complex64, 8)

    @property
    def reverse(self) -> NDArray[np.complex64]:
        """The measured reverse wave, √W."""
        return self._rows(REVERSE_AT, np.complex64, 8)

    @property
    def field(self) -> NDArray[np.complex128]:
        """The true amplitude A of the π mode, √J."""
        return self._rows(FIELD_AT, np.complex128, 16)

    @property
    def detuning_hz(self) -> NDArray[np.float64]:
        """The true total detuning, in Hz."""
        return self._rows(DETUNING_AT, np.float64, 8)

    @property
    def vector_sum(self) -> NDArray[np.complex64]:
        """The mean of the measured probes, √J, with the shape (samples,)."""
        return self._row(VECTOR_SUM_AT, np.complex64, 8)

    @property
    def reference(self) -> NDArray[np.complex64]:
        """The measured phase reference, as a phasor of size 1, with the shape (samples,)."""
        if self.has_monitors:
            return self._row(REFERENCE_AT, np.complex64, 8)
        return np.ones(self._samples, np.complex64)

    @property
    def pickup(self) -> NDArray[np.complex64]:
        """A ring's beam as a pick-up sees it, with the shape (samples,).

        Its angle is the beam's phase ψ. Its size is 1 for a rigid beam, and has the mean 1 over a
        turn of bunches. It is 0 where no beam passes, and on a station that is no ring.
        """
        if self.has_monitors:
            return self._row(PICKUP_AT, np.complex64, 8)
        return np.zeros(self._samples, np.complex64)

    @property
    def beam_phase_deg(self) -> NDArray[np.float32]:
        """The angle of `pickup`, in degrees. A beam that arrives early has a positive phase."""
        return np.angle(self.pickup, deg=True)

    @property
    def has_monitors(self) -> bool:
        """Whether the station has a ring's beam, or a reference that can move."""
        return bool(self._samples and self.flags[0] & Flag.MONITORS.value)

    @property
    def flags(self) -> NDArray[np.uint8]:
        """The status byte of each sample."""
        return self._row(FLAGS_AT, np.uint8, 1)

    @property
    def triggers(self) -> NDArray[np.int64]:
        """The absolute sample index of each beam trigger."""
        return self.first_sample + np.flatnonzero(self._is_set(Flag.BEAM_TRIGGER))

    @property
    def pulse_starts(self) -> NDArray[np.int64]:
        """The absolute sample index at which each RF pulse starts to fill."""
        return self.first_sample + np.flatnonzero(self._is_set(Flag.PULSE_START))

    def _row(self, at: int, dtype: type, size: int) -> NDArray:
        start = (self._cavities * CAVITY_BYTES + at) * self._capacity + self._skip * size
        return np.ndarray((self._samples,), dtype, self._buffer, start)

    def _rows(self, at: int, dtype: type, size: int) -> NDArray:
        start = at * self._cavities * self._capacity + self._skip * size
        shape = (self._cavities, self._samples)
        return np.ndarray(shape, dtype, self._buffer, start, (self._capacity * size, size))


SIGNALS = ("probe", "forward", "reverse", "field", "detuning_hz", "vector_sum", "flags")


def copy_into(whole: Block, part: Block) -> None:
    """Write the samples of one block into their place in another."""
    start = part.first_sample - whole.first_sample
    for name in SIGNALS:
        getattr(whole, name)[..., start : start + len(part)] = getattr(part, name)
    for at in (PICKUP_AT, REFERENCE_AT) if part.has_monitors else ():
        whole._row(at, np.complex64, 8)[start:][: len(part)] = part._row(at, np.complex64, 8)


def joined(parts: Sequence[Block], buffer: NDArray[np.uint8] | None = None) -> Block:
    """A copy of consecutive blocks as one, in a buffer of its own unless one is given."""
    cavities, samples = parts[0]._cavities, sum(map(len, parts))
    if buffer is None:
        buffer = np.empty(buffer_bytes(cavities, samples), np.uint8)
    whole = Block(buffer, cavities, samples, parts[0].first_sample, samples)
    for part in parts:
        copy_into(whole, part)
    return whole
