"""The whole emulator in one process, with no clock and no socket."""

import math
import sys
from collections.abc import Callable, Mapping
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from llrf_emulator.block import Block, buffer_bytes
from llrf_emulator.config import derived, frontend, loader
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.errors import InputError, shown
from llrf_emulator.kernel.jit.structs import aligned
from llrf_emulator.kernel.schedule.machine import NO_DRIVE, Machine, check_samples
from llrf_emulator.loop_port.in_process import InProcess
from llrf_emulator.wire.frames import AttachRequest
from llrf_emulator.wire.loop_client import Loop

_LARGEST_BLOCK_BYTES = 1 << 34
# Buffers between these sizes are used again, since fresh pages cost more than the model does.
_POOLED_BYTES = range(1 << 16, 1 << 30)
_POOLED_BUFFERS = 2
_COMPLEX = np.dtype(np.complex128)


class Station:
    """One amplifier and one controller that drive one or more cavities.

    Make one with `from_preset` or `from_file`. The same station, seed and inputs give the same
    bits however the run is cut into calls. One thread at a time may use it.
    """

    def __init__(self, config: StationConfig, seed: int = 0) -> None:
        self._machine = Machine(config, seed)
        self._cavities = config.count
        self._sample_bytes = buffer_bytes(config.count, 1)
        self._outside: InProcess | None = None
        self._pool: list[NDArray[np.uint8]] = []

    @classmethod
    def from_preset(
        cls,
        name: str,
        overrides: Mapping[str, Any] | None = None,
        ideal: bool = False,
        seed: int = 0,
    ) -> "Station":
        """`ideal` leaves the paper's equation alone, at optimal detuning. Overrides always win."""
        return cls(loader.load_preset(name, overrides, ideal), seed)

    @classmethod
    def from_file(
        cls,
        path: str | PathLike[str],
        overrides: Mapping[str, Any] | None = None,
        ideal: bool = False,
        seed: int = 0,
    ) -> "Station":
        return cls(loader.load_file(path, overrides, ideal), seed)

    @property
    def _config(self) -> StationConfig:
        return self._machine.config

    @property
    def sample_rate_hz(self) -> float:
        return float(self._machine.config["sample_rate_hz"])

    @property
    def sample(self) -> int:
        """The index of the next sample."""
        return self._machine.sample

    @property
    def delay_samples(self) -> int:
        """D: the answer to measurement k is meant to act at sample k + D."""
        return derived.delay_samples(self._machine.config)

    @property
    def present_drive(self) -> complex:
        """The drive in √W from which an outside controller takes over without a bump."""
        return self._machine.present_drive_sqrt_w()

    def get(self, key: str) -> Any:
        """A setting by its dotted key. A list if it differs between the cavities."""
        return self._machine.config.get(key)

    def set(self, key: str, value: Any, at_sample: int | None = None) -> None:
        """Change a setting from the next sample on, or from a later one."""
        self._machine.set(key, value, at_sample)

    def trigger(self, at_sample: int | None = None) -> int:
        """Fire one beam pulse, and return the sample at which it starts."""
        waiting = self._machine.state.timing.waiting_triggers if at_sample is None else 0
        return self._machine.set("beam.trigger", True, at_sample) + waiting

    @property
    def first_fault(self) -> str:
        """The interlock that tripped first, such as "Quench CAV1". Empty if none is latched."""
        return self._machine.first_fault()

    def loop(
        self, rows: int = 0, delay_samples: int = 0, words: bool = False, piezo: bool = False
    ) -> Loop:
        """Close the loop from Python, with the loop delay and under the rules of the ports."""
        outside = self._in_process()
        return Loop(
            AttachRequest(rows, 1, delay_samples, 0, words, piezo),
            outside.exchange,
            outside.hang_up,
        )

    @property
    def pins(self) -> dict[str, list[dict[str, Any]]]:
        """For "adc" and "dac", the name and the bits of each word of a clock."""
        return frontend.pins(self._config)

    def recent(self, seconds: float) -> Block:
        """The last samples of a `loop` or a plugin, with the truth beside the measurements."""
        return self._in_process().recent(self._samples(seconds))

    def plug_in(self, plugin: str | PathLike[str] | Callable[..., Any]) -> None:
        """Let a numba function or a C library drive `run` and `advance` from now on.

        It gets converter words if the station has a `frontend`. Time then moves in whole blocks.
        """
        self._in_process().plug_in(plugin)

    def step(
        self, drive: ArrayLike, beam: ArrayLike | None = None, piezo: ArrayLike | None = None
    ) -> Block:
        """One sample for each value of `drive` (√W), which acts at once and is not gated.

        `beam` (A) replaces the station's own, and `piezo` (V) is added to every piezo's voltage.
        Each is one value, or one for each sample.
        """
        is_ready = type(drive) is np.ndarray and drive.dtype is _COMPLEX and drive.ndim == 1
        values: Any = drive
        if not (is_ready and values.flags.c_contiguous):
            values = _as_samples("drive", drive, complex)
        machine, samples = self._machine, len(values)
        buffer, capacity = self._buffer(samples)
        block = Block(buffer, self._cavities, capacity, machine.sample, samples)
        if beam is None and piezo is None:
            if samples:
                machine.advance(samples, values, buffer, capacity)
            return block
        beam_a = _beside_drive("beam", beam, complex, samples, derived.LARGEST_BEAM_A, "A")
        piezo_v = _beside_drive("piezo", piezo, float, samples, derived.LARGEST_PIEZO_V, "V")
        machine.advance_with(samples, values, beam_a, piezo_v, buffer, capacity, 0)
        return block

    def run(self, seconds: float) -> Block:
        """The nearest whole number of samples, on the station's own controller, timing and beam."""
        samples = self._samples(seconds)
        if self._outside and self._outside.has_plugin:
            return self._outside.run(samples)
        buffer, capacity = self._buffer(samples)
        block = Block(buffer, self._cavities, capacity, self._machine.sample, samples)
        if samples:
            self._machine.advance(samples, NO_DRIVE, buffer, capacity)
        return block

    def advance(self, seconds: float) -> None:
        """As `run`, but keeps no samples, so it takes no memory and idle time is nearly free."""
        end = self.sample + self._samples(seconds)
        # In parts, so that Ctrl-C is heard.
        while (left := end - self.sample) > 0:
            samples = min(left, max((1 << 20) // self._cavities, 1))
            if self._outside and self._outside.has_plugin:
                self._outside.run(samples)
            else:
                self._machine.advance(samples)

    def _in_process(self) -> InProcess:
        self._outside = self._outside or InProcess(self._machine)
        return self._outside

    def _samples(self, seconds: Any) -> int:
        if not isinstance(seconds, Real) or not 0 <= float(seconds) <= 1e8:
            raise InputError(f"The time must be from 0 to 1e8 seconds, not {shown(seconds)}.")
        return round(float(seconds) * self.sample_rate_hz)

    def _buffer(self, samples: int) -> tuple[NDArray[np.uint8], int]:
        size = samples * self._sample_bytes
        if size < _POOLED_BYTES.start:
            return np.empty(size, np.uint8), samples
        if size > _LARGEST_BLOCK_BYTES:
            raise InputError(
                f"A block of {samples} samples would take {size / 2**30:.0f} GiB. The limit is "
                f"{_LARGEST_BLOCK_BYTES >> 30}. Run in shorter calls, or skip time with advance()."
            )
        # Rows an odd number of cache lines long do not compete for the same cache sets.
        capacity = (math.ceil(samples / 8) | 1) * 8
        size = capacity * self._sample_bytes
        for kept in self._pool:
            # Every view refers to the base: here only `kept` and the argument of the call do.
            if len(kept) == size and sys.getrefcount(kept.base) == 2:
                return kept[:], capacity
        buffer = aligned(size, np.uint8, np.empty)
        if size in _POOLED_BYTES:
            self._pool = [buffer, *self._pool][:_POOLED_BUFFERS]
        return buffer[:], capacity


def _as_samples(name: str, values: Any, dtype: type) -> NDArray:
    try:
        array = np.atleast_1d(values)
        if array.ndim == 1 and np.can_cast(array.dtype, dtype, "same_kind"):
            return np.ascontiguousarray(array, dtype)
    except ValueError:
        pass
    kind = "numbers" if dtype is complex else "real numbers"
    raise InputError(f"{name} must be one row of {kind}, not {shown(values)}.")


def _beside_drive(
    name: str, values: Any, dtype: type, samples: int, largest: float, unit: str
) -> NDArray | None:
    if values is None:
        return None
    array = _as_samples(name, values, dtype)
    if len(array) not in (1, samples):
        raise InputError(
            f"{name} has {len(array)} samples and drive has {samples}. Make them equal."
        )
    check_samples(name, array, largest, unit)
    return np.ascontiguousarray(np.broadcast_to(array, samples))
