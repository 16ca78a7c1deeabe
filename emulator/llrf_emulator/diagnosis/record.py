"""A stretch of samples from both sides of the loop, as the emulator saw it."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.block import Flag
from llrf_emulator.config import derived
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.physics.diagnostics import rms_errors


@dataclass(frozen=True)
class LoopRecord:
    """Signals of the cavities are means over them."""

    first_sample: int
    flags: NDArray[np.uint8]
    vector_sum: NDArray
    field: NDArray
    forward: NDArray
    answers: NDArray  # of an outside controller to each sample, in √W. Empty without one.
    detuning_hz: float  # the true one, at the end
    delay_samples: int  # from a sample to the drive that answers it
    uses_words: bool = False
    trip: str = ""  # the interlock whose trip ends the record

    def __len__(self) -> int:
        return len(self.flags)

    @property
    def end_sample(self) -> int:
        return self.first_sample + len(self)

    @property
    def is_outside(self) -> bool:
        return len(self.answers) > 0

    def last_stretch(self, flag: Flag) -> "LoopRecord":
        """The last run of samples that have RF and the flag. It may be empty."""
        wanted = (flag | Flag.RF_PERMIT).value
        found = stretches(self.flags & wanted == wanted)
        return self.cut(found[-1] if found else slice(0, 0))

    def cut(self, part: slice) -> "LoopRecord":
        arrays = {name: array[part] for name, array in self._arrays().items()}
        first = self.first_sample + part.indices(len(self))[0]
        return replace(self, first_sample=first, **arrays)  # type: ignore[arg-type]

    def judged(self, config: StationConfig) -> "LoopRecord":
        """Where the field should be at its setpoint: a flat-top, or the end of a CW record."""
        flat = self.last_stretch(Flag.FLAT_TOP)
        return flat if derived.is_pulsed(config) else flat.cut(slice(3 * len(flat) // 4, None))

    def errors(self, config: StationConfig) -> tuple[float, float]:
        """The rms errors of the true amplitude in %, and of the true phase in degrees."""
        return rms_errors(self.judged(config).field, derived.setpoint(config))

    def pack(self) -> tuple[dict[str, Any], dict[str, NDArray]]:
        """The numbers and the arrays of a message. `LoopRecord(**numbers, **arrays)` reads it."""
        arrays = self._arrays()
        return {name: value for name, value in vars(self).items() if name not in arrays}, arrays

    def _arrays(self) -> dict[str, NDArray]:
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}


def stretches(is_in: NDArray[np.bool_]) -> list[slice]:
    """Each run of true values."""
    edges = np.flatnonzero(np.diff(is_in, prepend=False, append=False)).tolist()
    return [slice(start, stop) for start, stop in zip(edges[::2], edges[1::2], strict=True)]


def at_limit(drive: NDArray) -> NDArray[np.bool_]:
    """Which samples lie on a limit of the amplitude, of I or of Q.

    A limit shows as a largest value to which the drive keeps returning exactly.
    """
    is_limited = np.zeros(len(drive), bool)
    for size in (abs(drive), abs(drive.real), abs(drive.imag)):
        largest = size.max(initial=0)
        if largest and np.count_nonzero(size >= largest * (1 - 1e-4)) > 8 + len(drive) // 50:
            is_limited |= size >= 0.99 * largest
    return is_limited
