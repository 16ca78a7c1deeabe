"""A controller's end of the loop. It is the same for every port, and touches no socket."""

from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from llrf_emulator.block import Flag, Flagged
from llrf_emulator.errors import InputError, LlrfError, shown
from llrf_emulator.wire.frames import (
    HEADER,
    MAGIC,
    VERSION,
    AttachRequest,
    FrameKind,
    Header,
    Option,
    Terms,
)

_DRIVE, _SAMPLES = int(FrameKind.DRIVE), int(FrameKind.SAMPLES)
_LONGEST_HOLD_S = 10.0


class Measured(Flagged):
    """One block of measurements, as a controller receives it. `len()` gives its rows.

    Attributes:
        first_sample: The index of the block's first sample.
        rows: The frame's payload, as a structured array with one record for each row.
    """

    __slots__ = ("first_sample", "rows")

    def __init__(self, first_sample: int, rows: NDArray) -> None:
        self.first_sample, self.rows = first_sample, rows

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def flags(self) -> NDArray:
        """The status byte of each row."""
        return self.rows["flags"]

    @property
    def vector_sum(self) -> NDArray[np.complex64]:
        """The mean of the measured probes in √J, with the shape (rows,)."""
        return self.rows["vector_sum"]

    @property
    def probe(self) -> NDArray[np.complex64]:
        """The measured probe in √J, with the shape (cavities, rows)."""
        return self.rows["waves"][:, :, 0].T

    @property
    def forward(self) -> NDArray[np.complex64]:
        """The measured forward wave in √W, with the shape (cavities, rows)."""
        return self.rows["waves"][:, :, 1].T

    @property
    def reverse(self) -> NDArray[np.complex64]:
        """The measured reverse wave in √W, with the shape (cavities, rows)."""
        return self.rows["waves"][:, :, 2].T

    @property
    def pickup(self) -> NDArray[np.complex64]:
        """A ring's beam as in `Block.pickup`, with the shape (rows,). It needs `monitors`."""
        return self._monitor("pickup")

    @property
    def beam_phase_deg(self) -> NDArray[np.float32]:
        """The angle of `pickup`, in degrees."""
        return np.angle(self.pickup, deg=True)

    @property
    def reference(self) -> NDArray[np.complex64]:
        """The phase reference as a phasor, with the shape (rows,). It needs `monitors`."""
        return self._monitor("reference")

    def _monitor(self, name: str) -> NDArray[np.complex64]:
        if name not in (self.rows.dtype.names or ()):
            raise InputError(f"This loop has no {name}. Open it with monitors=True.")
        return self.rows[name]

    @property
    def adc(self) -> NDArray[np.int32]:
        """The ADC words, with the shape (rows, words). Only a loop with `words` has them."""
        return self.rows["adc"]

    @property
    def clipped(self) -> NDArray[np.bool_]:
        """Whether an ADC clipped, for each row."""
        return self._is_set(Flag.CLIPPED)


class LoopState:
    """What has been agreed and sent. It makes each request, and reads each reply."""

    def __init__(self, reply: bytes) -> None:
        _raise_if_error(reply, FrameKind.ATTACHED)
        self.terms = Terms.unpack(reply)
        self._samples_dtype, self._drive_dtype = self.terms.samples_dtype, self.terms.drive_dtype
        self._uses_words = bool(self.terms.options & Option.WORDS)
        self._has_piezo = bool(self.terms.options & Option.PIEZO)
        self._sequence = 0
        self._stamp = self.terms.first_sample + self.terms.delay_samples
        self._answer: bytes | None = self._frame(0, b"", 0, 0)

    @property
    def sample_rate_hz(self) -> float:
        """The station's sample rate, in Hz."""
        return self.terms.sample_rate_hz

    @property
    def delay_samples(self) -> int:
        """The loop delay D. The answer to measurement k acts at sample k + D."""
        return self.terms.delay_samples

    @property
    def added_delay_samples(self) -> int:
        """How many samples of the loop delay come on top of the station's own."""
        return self.terms.added_delay_samples

    @property
    def present_drive(self) -> complex:
        """The drive in √W at the moment of attaching. Start from it to avoid a bump."""
        return complex(self.terms.drive_i, self.terms.drive_q)

    def send(
        self,
        drive: ArrayLike,
        piezo: ArrayLike | None = None,
        *,
        until_sample: int = 0,
        to_trigger: bool = False,
        at_sample: int | None = None,
    ) -> None:
        """Answer the last block. The answer leaves with the next `receive`.

        Args:
            drive: The complex drive in √W, as one value or one for each row. On a loop with
                `words`, the DAC words with the shape (rows, words).
            piezo: The piezo voltage in V, on a loop with `piezo`.
            until_sample: Hold the last value until this sample, and start the next block there.
            to_trigger: Hold the last value until the next pulse, for at most 10 s.
            at_sample: In real time, the sample at which the drive should act, if that is later than
                the loop delay gives.

        Raises:
            InputError: The block has already been answered, or the drive does not fit it.
        """
        if self._answer is not None:
            raise InputError("Each block takes one answer. Receive the next before you send again.")
        try:
            rows = self._rows(drive, piezo)
        except (TypeError, ValueError) as error:
            raise InputError(f"The drive {shown(drive)} does not fit a block: {error}.") from None
        if at_sample is not None:
            self._stamp = at_sample
        if to_trigger and not until_sample:
            until_sample = self._stamp + round(_LONGEST_HOLD_S * self.sample_rate_hz)
        options = Option.TO_TRIGGER.value if to_trigger else 0
        self._answer = self._frame(len(rows), rows.tobytes(), options, until_sample)

    def _rows(self, drive: Any, piezo: Any) -> NDArray:
        if self._uses_words:
            words = np.asarray(drive).astype("<i4", casting="same_kind")
            return words.reshape(-1, self.terms.dac_words)
        values = np.asarray(drive, "<c16")
        if values.ndim != 1:
            values = np.broadcast_to(values, self.terms.rows)
        if not self._has_piezo:
            if piezo is not None:
                raise ValueError("attach with piezo=True to send a piezo voltage")
            return values
        rows = np.empty(len(values), self._drive_dtype)
        rows["drive"], rows["piezo"] = values, 0.0 if piezo is None else piezo
        return rows

    def _frame(self, rows: int, payload: bytes, options: int, until_sample: int) -> bytes:
        sequence = (self._sequence + 1) & 0xFFFFFFFF
        fields = (_DRIVE, options, sequence, rows, self._stamp, until_sample)
        return HEADER.pack(MAGIC, VERSION, *fields) + payload

    def _request(self) -> bytes:
        if self._answer is None:
            raise InputError("Send the answer to the last block before you receive the next.")
        return self._answer

    def _read(self, reply: bytes) -> Measured:
        _, _, kind, _, sequence, rows, first_sample, _ = HEADER.unpack_from(reply)
        self._answer = None
        if kind != _SAMPLES:
            _raise_if_error(reply, FrameKind.SAMPLES)
        self._sequence, self._stamp = sequence, first_sample + self.terms.delay_samples
        return Measured(first_sample, np.frombuffer(reply, self._samples_dtype, rows, HEADER.size))

    def _farewell(self) -> bytes:
        return Header(FrameKind.DETACH, 0, (self._sequence + 2) & 0xFFFFFFFF).pack()


class Loop(LoopState):
    """A controller's connection to the loop: receive a block, send its answer, and repeat.

    Iterating over the loop receives blocks for ever. Leaving its `with` statement hands the drive
    back. If an exception leaves it, the station treats the controller as lost.
    """

    def __init__(
        self, wish: AttachRequest, exchange: Callable[[bytes], bytes], hang_up: Callable[[], None]
    ) -> None:
        self._exchange, self._hang_up, self._is_open = exchange, hang_up, True
        try:
            super().__init__(exchange(wish.pack()))
        except BaseException:
            hang_up()
            raise

    def receive(self) -> Measured:
        """Deliver the last answer, and wait for the next block.

        Returns:
            The next block of measurements.

        Raises:
            InputError: The last block has not been answered, or the station refused the answer.
            LlrfError: The service has stopped answering.
        """
        return self._read(self._exchange(self._request()))

    def __iter__(self) -> Iterator[Measured]:
        while True:
            yield self.receive()

    def close(self) -> None:
        """Detach, and hand the drive back to the built-in controller."""
        self._leave(is_clean=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type | None, *_: object) -> None:
        self._leave(is_clean=error_type is None)

    def _leave(self, is_clean: bool) -> None:
        if self._is_open:
            self._is_open = False
            try:
                if is_clean:
                    self._exchange(self._farewell())
            finally:
                self._hang_up()


def _raise_if_error(reply: bytes, expected: FrameKind) -> None:
    kind = Header.unpack(reply).kind
    if kind == FrameKind.ERROR:
        raise InputError(reply[HEADER.size :].decode(errors="replace"))
    if kind != expected:
        raise LlrfError(f"Expected {expected.name}, but the reply is of kind {kind}.")
