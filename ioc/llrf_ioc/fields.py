"""A channel is one field of a record, as a client reads, writes and monitors it."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from llrf_emulator.errors import shown
from llrf_ioc.records import (
    ALARM,
    ARCHIVE,
    PROPERTY,
    VALUE,
    AlarmStatus,
    Completion,
    Listener,
    Properties,
    Put,
    Record,
    Refusal,
    Sample,
    Severity,
)

_NUMBER, _SHORT, _BYTE = Properties("number"), Properties("short"), Properties("byte")
_TEXT = Properties("text", capacity=1000)
_SEVERITY = Properties("enum", choices=tuple(Severity.__members__))
_STATUS = Properties("enum", choices=tuple(AlarmStatus.__members__))
_PERIODS = tuple(f"{seconds} second" for seconds in ("10", "5", "2", "1", ".5", ".2", ".1"))
_SCAN = Properties("enum", choices=("Passive", "Event", "I/O Intr", *_PERIODS))
_INTEGERS = ("CHAR", "UCHAR", "SHORT", "USHORT", "LONG", "ULONG", "INT64", "UINT64")
_ELEMENT = Properties("enum", choices=("STRING", *_INTEGERS, "FLOAT", "DOUBLE", "ENUM"))
_STATES = "ZR ON TW TH FR FV SX SV EI NI TE EL TV TT FT FF"


class _Field(NamedTuple):
    properties: Properties
    value: Callable[[Record], Any]


def _record_type(record: Record) -> str:
    properties = record.properties
    if properties.kind == "waveform":
        return "waveform"
    family = {"number": "a", "text": "ls", "enum": "mbb" if len(properties.choices) > 2 else "b"}
    return family[properties.kind] + ("o" if properties.is_writable else "i")


def _writable(properties: Properties, *names: str) -> dict[str, _Field]:
    def field(name: str) -> _Field:
        writable = replace(properties, is_writable=True)
        return _Field(writable, lambda record: getattr(record.properties, name.lower()))

    return {name: field(name) for name in names}


def _state(index: int) -> _Field:
    return _Field(_TEXT, lambda record: "".join(record.properties.choices[index : index + 1]))


_COMMON = {
    "NAME": _Field(_TEXT, lambda record: record.name),
    "DESC": _Field(_TEXT, lambda record: record.properties.description),
    "RTYP": _Field(_TEXT, _record_type),
    "SEVR": _Field(_SEVERITY, lambda record: record.sample.severity),
    "STAT": _Field(_STATUS, lambda record: record.sample.status),
    "UDF": _Field(_BYTE, lambda record: int(record.sample.status == AlarmStatus.UDF)),
    "SCAN": _Field(_SCAN, lambda record: 0 if record.properties.is_writable else 2),
    "PROC": _Field(replace(_BYTE, is_writable=True), lambda record: 0),
    "EGU": _Field(_TEXT, lambda record: record.properties.unit),
    "PREC": _Field(_SHORT, lambda record: record.properties.precision),
    "LOPR": _Field(_NUMBER, lambda record: record.properties.display[0]),
    "HOPR": _Field(_NUMBER, lambda record: record.properties.display[1]),
    "DRVL": _Field(_NUMBER, lambda record: record.properties.drive[0]),
    "DRVH": _Field(_NUMBER, lambda record: record.properties.drive[1]),
}
_OF_KIND = {
    "number": _writable(_NUMBER, "HIHI", "HIGH", "LOW", "LOLO", "MDEL", "ADEL")
    | _writable(_SEVERITY, "HHSV", "HSV", "LSV", "LLSV"),
    "waveform": {
        "NELM": _Field(_NUMBER, lambda record: float(record.properties.capacity)),
        "NORD": _Field(_NUMBER, lambda record: float(len(record.sample.value))),
        "FTVL": _Field(_ELEMENT, lambda record: _ELEMENT.choices.index("DOUBLE")),
    },
    "enum": {"ZNAM": _state(0), "ONAM": _state(1)}
    | {f"{state}ST": _state(index) for index, state in enumerate(_STATES.split())},
    "text": {},
}


class Channel:
    """The value of a record."""

    def __init__(self, record: Record) -> None:
        self.record, self.name = record, record.name

    @property
    def properties(self) -> Properties:
        return self.record.properties

    @property
    def sample(self) -> Sample:
        """As of the last event. `read` brings it up to date first."""
        return self.record.sample

    def read(self) -> Sample:
        self.record.update()
        return self.sample

    def subscribe(self, listener: Listener) -> Callable[[], None]:
        """Call the listener with the bits of each event, until the result is called."""
        self.record.update()
        self.record.listeners.append(listener)
        return lambda: self.record.listeners.remove(listener)

    async def write(self, sent: Any, put: Put) -> Completion:
        """`sent` is text, a number, or an array or list of either."""
        self.record.update()
        return await self.record.write(_of_kind(sent, self.properties), put)


class _FieldChannel(Channel):
    """Any other field. It has the record's alarm and time."""

    def __init__(self, record: Record, name: str, field: _Field) -> None:
        super().__init__(record)
        self.name, self._field_name, self._field = f"{record.name}.{name}", name, field

    @property
    def properties(self) -> Properties:
        own, record = self._field.properties, self.record.properties
        if own.kind != "number" or self._field_name in ("NELM", "NORD"):
            return own
        return replace(own, unit=record.unit, precision=record.precision)

    @property
    def sample(self) -> Sample:
        return self.record.sample._replace(value=self._field.value(self.record))

    def subscribe(self, listener: Listener) -> Callable[[], None]:
        last = self.read().value
        of_change = VALUE | ARCHIVE | ALARM * (self._field_name in ("SEVR", "STAT"))

        def on_event(events: int) -> None:
            nonlocal last
            before, last = last, self._field.value(self.record)
            if own := events & PROPERTY | of_change * (last != before):
                listener(own)

        return super().subscribe(on_event)

    async def write(self, sent: Any, put: Put) -> Completion:
        self.record.update()
        if self._field_name == "PROC":
            return await self.record.write_again(put)
        value = _of_kind(sent, self.properties)
        if isinstance(value, str) or math.isnan(value):
            raise Refusal(f"The value must be a number, not {shown(value)}.")
        self.record.write_field(self._field_name.lower(), value)
        return None


def channel_of(record: Record, field_name: str) -> Channel | None:
    if field_name in ("", "VAL"):
        return Channel(record)
    field = _COMMON.get(field_name) or _OF_KIND[record.properties.kind].get(field_name)
    return field and _FieldChannel(record, field_name, field)


def _of_kind(sent: Any, properties: Properties) -> Any:
    """Nothing is cut, rounded or wrapped. Text for a number stays text if it may have a unit."""
    items = np.atleast_1d(sent)
    if properties.kind == "waveform":
        return _points(items, properties.capacity)
    if len(items) != 1:
        raise Refusal(f"The value must be a single one, not an array of {len(items)}.")
    value = items[0].item()
    if properties.kind == "text":
        return value if isinstance(value, str) else f"{value:.15g}"
    labels = [choice.lower() for choice in properties.choices]
    if isinstance(value, str) and value.strip().lower() in labels:
        return labels.index(value.strip().lower())
    try:
        value = float(value)
    except ValueError:
        value = str(value)
    if properties.kind != "enum":
        return value
    if value not in range(len(labels)):
        choices = ", ".join(properties.choices)
        raise Refusal(f"The value must be one of {choices}, or its index, not {shown(value)}.")
    return int(value)


def _points(items: np.ndarray, capacity: int) -> np.ndarray:
    if len(items) > capacity:
        raise Refusal(f"The waveform has {len(items)} points. The limit is {capacity}.")
    try:
        points = items.astype(float)
    except ValueError:
        raise Refusal("Every point of the waveform must be a number.") from None
    if (bad := np.flatnonzero(~np.isfinite(points))).size:
        raise Refusal(f"Point {bad[0]} is {points[bad[0]]}. Every point must be finite.")
    return points
