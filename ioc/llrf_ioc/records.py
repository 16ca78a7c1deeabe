"""An EPICS record, apart from any protocol: its value, alarm, time, properties and deadbands.

Channel Access and pvAccess both serve these. The rules for alarms and events are EPICS base's.
"""

import math
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, NamedTuple

from llrf_emulator.errors import InputError

# The bits of an event, which are Channel Access's own.
VALUE, ARCHIVE, ALARM, PROPERTY = 1, 2, 4, 8
MOMENT_S = 0.5  # for which an action reads 1

Severity = IntEnum("Severity", "NO_ALARM MINOR MAJOR INVALID", start=0)
AlarmStatus = IntEnum(
    "AlarmStatus",
    "NO_ALARM READ WRITE HIHI HIGH LOLO LOW STATE COS COMM TIMEOUT HWLIMIT CALC SCAN LINK SOFT "
    "BAD_SUB UDF DISABLE SIMM READ_ACCESS WRITE_ACCESS",
    start=0,
)


class Refusal(InputError):
    """A put that the IOC turns down without asking the engine."""


class Sample(NamedTuple):
    """A value with its alarm. An enum's value is its index, and a waveform's is never changed."""

    value: Any
    time_s: float
    severity: int = Severity.NO_ALARM
    status: int = AlarmStatus.NO_ALARM


@dataclass(frozen=True)
class Properties:
    """What a record says about its value. The short names are those of its fields."""

    kind: str  # number, waveform, enum or text; for a field also short or byte
    is_writable: bool = False
    description: str = ""
    unit: str = ""
    precision: int = 0
    is_integer: bool = False  # it takes only whole numbers
    is_long_text: bool = False  # Channel Access serves it as an array of characters
    choices: tuple[str, ...] = ()
    capacity: int = 1  # points of a waveform, or bytes of a text with its NUL
    display: tuple[float, float] = (0.0, 0.0)
    drive: tuple[float, float] = (0.0, 0.0)
    hihi: float = 0.0
    high: float = 0.0
    low: float = 0.0
    lolo: float = 0.0
    hhsv: int = 0
    hsv: int = 0
    lsv: int = 0
    llsv: int = 0
    mdel: float = 0.0
    adel: float = 0.0

    @property
    def control(self) -> tuple[float, float]:
        return self.drive if self.is_writable and self.kind == "number" else self.display

    @property
    def alarm_limits(self) -> tuple[float, ...]:
        """HIHI, HIGH, LOW and LOLO. One that has no severity is NaN."""
        limits = (self.hihi, self.high, self.low, self.lolo)
        severities = (self.hhsv, self.hsv, self.lsv, self.llsv)
        return tuple(x if s else math.nan for x, s in zip(limits, severities, strict=True))

    def limit_alarm(self, value: float) -> tuple[int, int]:
        """The severity and status that the alarm limits give a value."""
        if self.hhsv and value >= self.hihi:
            return self.hhsv, AlarmStatus.HIHI
        if self.llsv and value <= self.lolo:
            return self.llsv, AlarmStatus.LOLO
        if self.hsv and value >= self.high:
            return self.hsv, AlarmStatus.HIGH
        if self.lsv and value <= self.low:
            return self.lsv, AlarmStatus.LOW
        return Severity.NO_ALARM, AlarmStatus.NO_ALARM


@dataclass
class Put:
    """The circumstances of one client's write."""

    host: str
    arrived_s: float = field(default_factory=time.monotonic)
    is_abandoned: bool = False  # the client asked for the result, and has stopped waiting for it


# What a put returns if it has started something that ends later.
Completion = Awaitable[None] | None
Listener = Callable[[int], None]


def is_beyond(value: float, last: float, deadband: float) -> bool:
    """Whether a change is worth an event. With a negative deadband every value is."""
    if math.isfinite(value) and math.isfinite(last):
        return abs(value - last) > deadband
    is_same = value == last or (math.isnan(value) and math.isnan(last))
    return deadband < 0 or not is_same


class Record:
    """Holds what is written to it. A subclass gets its value elsewhere, in `update` and `write`."""

    def __init__(self, name: str, properties: Properties, first: Sample) -> None:
        self.name, self.properties = name, properties
        self.listeners: list[Listener] = []
        self._declared = properties
        self._written_fields: dict[str, Any] = {}
        self._given = first
        self.sample = self._with_limit_alarm(first)
        self._monitored = self._archived = first.value

    def update(self) -> None:
        """Bring the record up to date. A record that nobody monitors waits until it is read."""

    async def write(self, value: Any, put: Put) -> Completion:
        """Take a client's value, which is of the record's kind but otherwise unchecked."""
        self.process(Sample(value, time.time()))
        return None

    async def write_again(self, put: Put) -> Completion:
        """What a put to PROC does."""
        return await self.write(self.sample.value, put) if self.properties.is_writable else None

    def process(self, sample: Sample) -> None:
        """Take a new value, and post the events that it calls for."""
        self._given, events = sample, 0
        if self._has_moved(sample.value, self._monitored, self.properties.mdel):
            self._monitored, events = sample.value, VALUE
        if self._has_moved(sample.value, self._archived, self.properties.adel):
            self._archived, events = sample.value, events | ARCHIVE
        self._show(self._with_limit_alarm(sample), events)

    def set_alarm(self, severity: int, status: int, time_s: float) -> None:
        """Judge the same value again. Its time moves only if its alarm changes."""
        self._given = self._given._replace(severity=severity, status=status)
        judged = self._with_limit_alarm(self._given)
        if judged[2:] != self.sample[2:]:
            self._show(judged._replace(time_s=max(time_s, self.sample.time_s)), 0)

    def describe(self, declared: Properties) -> None:
        """Take new properties, but for the fields that a client has written."""
        self._declared, before = declared, self.properties
        self.properties = (
            replace(declared, **self._written_fields) if self._written_fields else declared
        )
        if self.properties != before:
            others = replace(self.properties, mdel=before.mdel, adel=before.adel)
            # A deadband is no property to a client, but its own field may be monitored.
            self._post(PROPERTY * (others != before))

    def write_field(self, name: str, value: float) -> None:
        self._written_fields[name] = value
        self.describe(self._declared)
        if name in ("mdel", "adel"):
            return
        # As in base, a new limit processes a setting. A reading keeps the time of its pulse.
        if self.properties.is_writable:
            self.process(self._given._replace(time_s=time.time()))
        else:
            self.set_alarm(self._given.severity, self._given.status, time.time())

    def _has_moved(self, value: Any, last: Any, deadband: float) -> bool:
        if self.properties.kind == "number":
            return is_beyond(value, last, deadband)
        return self.properties.kind == "waveform" or value != last

    def _with_limit_alarm(self, sample: Sample) -> Sample:
        if self.properties.kind == "number":
            severity, status = self.properties.limit_alarm(sample.value)
            if severity > sample.severity:
                return Sample(sample.value, sample.time_s, severity, status)
        return sample

    def _show(self, sample: Sample, events: int) -> None:
        events |= ALARM * (sample[2:] != self.sample[2:])
        self.sample = sample
        if events:
            self._post(events)

    def _post(self, events: int) -> None:
        for listener in list(self.listeners):
            listener(events)
