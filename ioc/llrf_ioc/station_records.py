"""The records that show the engine's settings and readings, and pass puts on to it."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable
from dataclasses import replace
from typing import Any

from llrf_emulator.config.setting import Kind, Setting
from llrf_emulator.wire.status import MOST_POINTS
from llrf_ioc.event_times import EventTimes
from llrf_ioc.pv_mirror import PvMirror
from llrf_ioc.pvs import MOST_TABLE_POINTS, WARNS_AT, Pv, plain
from llrf_ioc.ranges import display_range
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

_LONGEST_TEXT = 2001
_ROUNDING = 1e-11  # that a value may suffer on its way to the stored form and back


def properties_of(pv: Pv) -> Properties:
    """What the declaration says about a PV."""
    points = MOST_TABLE_POINTS if pv.is_held_by_ioc else MOST_POINTS
    limits = (float(pv.limits[0]), float(pv.limits[1]))
    return Properties(
        pv.kind,
        pv.is_writable,
        plain(pv.source.description),
        plain(pv.unit),
        pv.precision if pv.kind in ("number", "waveform") else 0,
        is_integer=pv.source.kind == Kind.INTEGER,
        choices=pv.choices,
        capacity={"waveform": points, "text": _LONGEST_TEXT}.get(pv.kind, 1),
        display=limits,
        drive=limits,
    )


class StationRecord(Record):
    """A setting or a reading. It is processed when the engine's value has a new time."""

    def __init__(self, name: str, pv: Pv, mirror: PvMirror, times: EventTimes) -> None:
        self._pv, self._mirror, self._times = pv, mirror, times
        self._key, self._fixed = pv.source.key, properties_of(pv)
        self._written = math.nan
        self._event_s, self._context_s = times.of(self._key, pv.cavity), times.context_s
        super().__init__(name, self._properties(), self._sample())

    def update(self) -> None:
        event_s, context_s = self._times.of(self._key, self._pv.cavity), self._times.context_s
        is_new, has_new_context = event_s != self._event_s, context_s != self._context_s
        self._event_s, self._context_s = event_s, context_s
        if has_new_context or (is_new and self._declared.mdel != self._default_mdel()):
            self.describe(self._properties())
        if is_new:
            self.process(self._sample())
        elif has_new_context:
            self.set_alarm(*self._sample()[2:], context_s)

    async def write(self, value: Any, put: Put) -> Completion:
        event_s, written = self._event_s, self._written
        self._written = value if isinstance(value, float) else math.nan
        try:
            await self._mirror.write(self._pv.key, self._pv.written(value), put=put)
        except BaseException:
            self._written = written
            raise
        self.update()
        if self._event_s == event_s:
            self.process(self._sample()._replace(time_s=time.time()))
        return None

    def _default_mdel(self) -> float:
        """A mean is posted with every pulse, even if it is the same."""
        return -1.0 if self._key in self._mirror.status.taken_s else 0.0

    def _properties(self) -> Properties:
        status = self._mirror.status
        properties = replace(
            self._fixed, display=display_range(self._pv, status), mdel=self._default_mdel()
        )
        if not (limit := self._pv.alarm_limit(status)):
            return properties
        return replace(
            properties, hihi=limit, high=WARNS_AT * limit, hhsv=Severity.MAJOR, hsv=Severity.MINOR
        )

    def _sample(self) -> Sample:
        value, severity = self._pv.read(self._mirror.status)
        if isinstance(value, float) and math.isclose(value, self._written, rel_tol=_ROUNDING):
            value = self._written
        if self._mirror.is_stale:
            return Sample(value, self._context_s, Severity.INVALID, AlarmStatus.COMM)
        if severity == Severity.INVALID:
            return Sample(value, self._event_s, severity, AlarmStatus.UDF)
        # The record judges a number itself, by limits that a client may have moved.
        if severity and self._fixed.kind != "number":
            return Sample(value, self._event_s, severity, AlarmStatus.STATE)
        return Sample(value, self._event_s)


class HeldRecord(Record):
    """A value that the IOC holds itself. Like the others it is INVALID if the engine is silent."""

    def __init__(self, name: str, pv: Pv, mirror: PvMirror, times: EventTimes, first: Any) -> None:
        self._pv, self._mirror, self._times = pv, mirror, times
        super().__init__(name, properties_of(pv), Sample(first, times.of(pv.key)))

    def update(self) -> None:
        alarm = (Severity.INVALID, AlarmStatus.COMM) if self._mirror.is_stale else (0, 0)
        self.set_alarm(*alarm, self._times.context_s)

    def hold(self, value: Any, time_s: float | None = None) -> None:
        self.process(Sample(value, time_s or time.time(), *self._given[2:]))

    def checked(self, value: Any) -> Any:
        source = self._pv.source
        if isinstance(source, Setting) and source.kind in (Kind.NUMBER, Kind.INTEGER):
            try:
                return float(source.validate(value, "The value"))
            except ValueError as error:
                raise Refusal(str(error)) from None
        return value

    async def write(self, value: Any, put: Put) -> Completion:
        self.hold(self.checked(value))
        return None


class ActionRecord(HeldRecord):
    """Acts when 1 is written, and then reads 1 for a moment, as a `bo` with HIGH does."""

    def __init__(
        self,
        name: str,
        pv: Pv,
        mirror: PvMirror,
        times: EventTimes,
        act: Callable[[Put], Awaitable[None]] | None = None,
    ) -> None:
        super().__init__(name, pv, mirror, times, 0)
        self._act = act or (lambda put: mirror.write(pv.key, True, put=put))
        self._timer: asyncio.TimerHandle | None = None

    async def write(self, value: Any, put: Put) -> Completion:
        if value:
            await self._act(put)
        if self._timer:
            self._timer.cancel()
        self.hold(value)
        if value:
            self._timer = asyncio.get_running_loop().call_later(MOMENT_S, self.hold, 0)
        return None

    async def write_again(self, put: Put) -> Completion:
        return await self.write(1, put)


class AnswerRecord(HeldRecord):
    """A drill's answer, which the engine takes and does not show."""

    async def write(self, value: Any, put: Put) -> Completion:
        await self._mirror.write(self._pv.key, value, put=put)
        return await super().write(value, put)


class PulseWaitRecord(HeldRecord):
    """A put completes once that many more pulses are on the PVs."""

    async def write(self, value: Any, put: Put) -> Completion:
        count = self.checked(value)
        completion = self._mirror.wait_for_pulses(int(count))
        self.hold(count)
        return completion
