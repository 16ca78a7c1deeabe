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
    """A snapshot of a running station.

    Attributes:
        number: The message's number on the stream.
        serial: A count that is higher in the later of any two snapshots.
        sample: The index of the station's next sample.
        wall_time_s: When the snapshot was taken, in s since the Unix epoch.
        record_number: A number that changes when the waveforms do.
        settings: Each live setting by its key. The value is a list if the cavities differ.
        readings: Each reading by its key. A reading of the cavities is a list, and a missing value
            is None.
        events: The latest entries of the event log.
        drill: The state of the drill, if one is running.
        instructor: What only the instructor's status has, such as the pending faults.
        waveforms: Each waveform by its key.
        taken_s: The wall time in s at which each mean and waveform was taken.
        invalid: For each reading that has a value but no meaning now, such as the phase of no
            signal, a flag for each cavity. A waveform's phase is under its key plus `.phase`.
        missed: How many messages this subscriber lost just before this one.
    """

    number: int  # on the stream
    serial: int  # of two, the later has the higher
    sample: int
    wall_time_s: float
    record_number: int  # of the waveforms
    settings: dict[str, Any]  # one value, or a list where the cavities differ
    readings: dict[str, Any]  # a list for what is per cavity; None where there is no value
    events: list[dict[str, Any]]
    drill: dict[str, Any] | None = None
    waveforms: dict[str, np.ndarray] = field(default_factory=dict)
    missed: int = 0
    # For the instructor alone: snapshots, pending faults and the replay.
    instructor: dict[str, Any] | None = None
    taken_s: dict[str, float] = field(default_factory=dict)
    invalid: dict[str, list[bool]] = field(default_factory=dict)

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
        """Get a reading or a setting as a number.

        Args:
            key: The key of the reading or setting.
            cavity: The cavity, counted from zero.

        Returns:
            The value in the key's unit, or NaN if there is none.
        """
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
