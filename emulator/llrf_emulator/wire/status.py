"""A snapshot of a running station, as the IOC, the page and clients get it."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from llrf_emulator.wire import messages

# Of a waveform. As doubles they fit the 16,384 bytes at which some Channel Access clients stop.
MOST_POINTS = 1000


@dataclass
class Status:
    number: int  # on the stream
    serial: int  # of two, the later has the higher
    sample: int
    wall_time_s: float
    record_number: int  # of the waveforms
    settings: dict[str, Any]  # one value, or a list where the cavities differ
    readings: dict[str, Any]  # a list for what is per cavity; None where there is no value
    events: list[dict[str, Any]]
    drill: dict[str, Any] | None = None
    wants_receipt: bool = False
    waveforms: dict[str, np.ndarray] = field(default_factory=dict)
    missed: int = 0

    def pack(self) -> list[Any]:
        values = {
            key: value for key, value in vars(self).items() if key not in ("waveforms", "missed")
        }
        return messages.pack(values, self.waveforms)

    @classmethod
    def of(cls, values: dict[str, Any], arrays: dict[str, np.ndarray]) -> "Status":
        # A later release may add to a message.
        known = {key: value for key, value in values.items() if key in cls.__dataclass_fields__}
        return cls(**known, waveforms=arrays)

    def number_of(self, key: str, cavity: int = 0) -> float:
        """A reading or a setting of one cavity, counted from zero. NaN if it has no value."""
        value = self.readings.get(key, self.settings.get(key))
        value = value[cavity] if isinstance(value, list) else value
        return math.nan if value is None else float(value)


def part_of(waveform: np.ndarray, part: str) -> np.ndarray:
    match part:
        case "amp":
            return np.abs(waveform)
        case "phase":
            return np.angle(waveform, deg=True)
        case "q":
            return waveform.imag
    return waveform.real
