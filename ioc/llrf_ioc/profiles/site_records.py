"""The records behind a profile's PVs. They read and write through the emulator's own records."""

import asyncio
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from llrf_emulator.errors import shown
from llrf_ioc.profiles.entries import Command, Entry, Following, Mapped, States, Stored, Taken
from llrf_ioc.pvs import plain
from llrf_ioc.records import (
    MOMENT_S,
    AlarmStatus,
    Completion,
    Properties,
    Put,
    Record,
    Refusal,
    Sample,
    Severity,
)

Lookup = Callable[[str], Record]
_SHORT_TEXT = 40


class _SiteRecord(Record):
    """`ours` finds one of the emulator's records, and `theirs` another of the same profile."""

    def __init__(self, name: str, entry: Entry, ours: Lookup, theirs: Lookup) -> None:
        self._entry, self._ours, self._theirs = entry, ours, theirs
        lookup = theirs if isinstance(entry, Following) else ours
        self._sources = [lookup(each) for each in self._source_names()]
        self._held: Sample | None = self._first_held()
        self._seen = self._look()
        super().__init__(name, self._described(), self._sample())

    def update(self) -> None:
        before, self._seen = self._seen, self._look()
        if any(now is not then for now, then in zip(self._seen, before, strict=True)):
            self.describe(self._described())
            self.process(self._sample())

    async def write(self, value: Any, put: Put) -> Completion:
        self._check_limits(value)
        completion = await self._pass_on(value, put)
        if self._held:
            self.hold(value)
        self.update()
        return completion

    def hold(self, value: Any) -> None:
        self._held = Sample(value, time.time())
        self.process(self._sample())

    def _source_names(self) -> Sequence[str]:
        """By default a PV that turns INVALID when the engine is silent, and is otherwise still."""
        return ["SIM:STATION"]

    def _first_held(self) -> Sample | None:
        if not self._entry.is_request:
            return None
        self._look()
        return self._converted()

    def _own_properties(self) -> Properties:
        raise NotImplementedError

    def _converted(self) -> Sample:
        raise NotImplementedError

    async def _pass_on(self, value: Any, put: Put) -> Completion:
        return None

    def _look(self) -> list[Any]:
        for source in self._sources:
            source.update()
        return [part for source in self._sources for part in (source.sample, source.properties)]

    def _sample(self) -> Sample:
        if self._held is None:
            return self._converted()
        first = self._sources[0].sample
        alarm = first[2:] if first.status == AlarmStatus.COMM else (0, 0)
        return Sample(self._held.value, self._held.time_s, *alarm)

    def _described(self) -> Properties:
        entry, own = self._entry, self._own_properties()
        limits = (entry.minimum, entry.maximum)
        low, high = (
            float(limit) if not isinstance(limit, str) and math.isfinite(limit) else usual
            for limit, usual in zip(limits, own.drive, strict=True)
        )
        return replace(
            own,
            is_writable=own.is_writable and not entry.is_read_only,
            description=plain(entry.description) or own.description,
            unit=own.unit if entry.unit is None else plain(entry.unit),
            precision=own.precision if entry.precision is None else entry.precision,
            drive=(low, high) if low < high else own.drive,
        )

    def _number(self, name: str) -> float:
        (record := self._theirs(name)).update()
        if record.sample.severity == Severity.INVALID:
            raise Refusal(f"{name} has no valid value.")
        return float(record.sample.value)

    def _check_limits(self, value: Any) -> None:
        if self.properties.kind != "number":
            return
        if isinstance(value, str) or not math.isfinite(value):
            raise Refusal(f"The value must be a finite number, not {shown(value)}.")
        low, high = (
            self._number(limit) if isinstance(limit, str) else limit
            for limit in (self._entry.minimum, self._entry.maximum)
        )
        if not low <= value <= high:
            raise Refusal(f"The value must be from {low:g} to {high:g}, not {value:g}.")

    async def _write_ours(self, name: str, value: Any, put: Put) -> Completion:
        (record := self._ours(name)).update()
        return await record.write(value, put)


class _MappedRecord(_SiteRecord):
    _entry: Mapped

    @property
    def _is_scaled(self) -> bool:
        return (self._entry.scale, self._entry.offset) != (1, 0)

    def _source_names(self) -> Sequence[str]:
        return [self._entry.pv]

    def _scaled(self, value: Any) -> Any:
        scaled = value * self._entry.scale + self._entry.offset
        # Less the rounding on the way there and back.
        return float(f"{scaled:.14g}") if isinstance(scaled, float) else scaled

    def _own_properties(self) -> Properties:
        own = self._sources[0].properties
        if self._entry.time_format:
            return Properties("text", description=own.description, capacity=_SHORT_TEXT)
        if not self._is_scaled:
            return own
        spans: dict[str, Any] = {
            name: tuple(sorted(map(self._scaled, span))) if any(span) else span
            for name, span in (("display", own.display), ("drive", own.drive))
        }
        # A negative scale turns the high alarm limits into low ones.
        turned = {"hihi": "lolo", "high": "low", "hhsv": "llsv", "hsv": "lsv"}
        turned |= {low: high for high, low in turned.items()}
        for name, other in turned.items():
            value = getattr(own, other if self._entry.scale < 0 else name)
            spans[name] = value if name.endswith("sv") else self._scaled(value)
        unit = own.unit if abs(self._entry.scale) == 1 else ""
        return replace(own, **spans, unit=unit, mdel=min(own.mdel, 0.0), adel=0.0)

    def _converted(self) -> Sample:
        sample, entry = self._sources[0].sample, self._entry
        value = sample.value
        if entry.time_format:
            is_time = 0 <= value < 1e11
            value = time.strftime(entry.time_format, time.localtime(value)) if is_time else ""
        elif entry.is_inverted:
            value = 1 - value
        elif self._is_scaled:
            value = self._scaled(value)
        return sample._replace(value=value)

    async def _pass_on(self, value: Any, put: Put) -> Completion:
        entry = self._entry
        if entry.is_inverted:
            value = 1 - value
        elif self._is_scaled:
            value = (value - entry.offset) / entry.scale
            value = _rounded_for(self._sources[0], value)
        return await self._write_ours(entry.pv, value, put)

    async def write_again(self, put: Put) -> Completion:
        if self.properties.is_writable and not self._entry.is_request:
            return await self._sources[0].write_again(put)
        return await super().write_again(put)


class _StatesRecord(_SiteRecord):
    _entry: States

    def _source_names(self) -> Sequence[str]:
        return sorted({name for state in self._entry.states.values() for name, _ in state})

    def _own_properties(self) -> Properties:
        description = self._sources[0].properties.description
        return Properties("enum", True, description, choices=tuple(self._entry.states))

    def _converted(self) -> Sample:
        samples = [source.sample for source in self._sources]
        time_s = max(sample.time_s for sample in samples)
        alarm = max(sample[2:] for sample in samples)
        for index, state in enumerate(self._entry.states.values()):
            if state and all(self._ours(name).sample.value in meant for name, meant in state):
                return Sample(index, time_s, *alarm)
        # The station is in a state that the site has no name for.
        return Sample(0, time_s, Severity.INVALID, AlarmStatus.STATE)

    async def _pass_on(self, value: Any, put: Put) -> Completion:
        label, state = list(self._entry.states.items())[value]
        if not state:
            raise Refusal(f"The emulator has nothing like the state {label}.")
        for name, meant in state:
            await self._write_ours(name, meant[0], put)
        return None


class _StoredRecord(_SiteRecord):
    _entry: Stored

    def _first_held(self) -> Sample:
        return Sample(self._entry.value, time.time())

    def _own_properties(self) -> Properties:
        entry = self._entry
        if entry.choices:
            return Properties("enum", True, choices=entry.choices)
        if isinstance(entry.value, str):
            capacity = entry.length + 1 if entry.length else _SHORT_TEXT
            return Properties("text", True, capacity=capacity, is_long_text=bool(entry.length))
        return Properties("number", True, precision=3)


class _CommandRecord(_SiteRecord):
    """Acts when it is written, and then reads 1 for a moment."""

    _entry: Command

    def _first_held(self) -> Sample:
        return Sample(0, time.time())

    def _own_properties(self) -> Properties:
        return Properties("enum", True, choices=("Off", "On"))

    async def _pass_on(self, value: Any, put: Put) -> Completion:
        entry = self._entry
        if not (value or entry.acts_on_zero):
            return None
        copied = {name: self._number(source) for name, source in entry.copies.items()}
        completion = None
        for name, each in entry.writes.items():
            if isinstance(each, Taken):
                each = self._number(each.name) * each.scale + each.offset
                each = _rounded_for(self._ours(name), each)
            completion = await self._write_ours(name, each, put) or completion
        for name, number in copied.items():
            target = self._theirs(name)
            assert isinstance(target, _StoredRecord)
            target.hold(number)
        asyncio.get_running_loop().call_later(MOMENT_S, self.hold, 0)
        return completion

    async def write_again(self, put: Put) -> Completion:
        return await self.write(1, put)


def _rounded_for(record: Record, value: Any) -> Any:
    """A site's finer unit, such as a microstep, gives the nearest whole number of ours."""
    return float(round(value)) if record.properties.is_integer else value


_RECORDS: dict[type, type[_SiteRecord]] = {
    Mapped: _MappedRecord,
    Following: _MappedRecord,
    States: _StatesRecord,
    Stored: _StoredRecord,
    Command: _CommandRecord,
}


def site_record(name: str, entry: Entry, ours: Lookup, theirs: Lookup) -> Record:
    return _RECORDS[type(entry)](name, entry, ours, theirs)
