"""caproto's channels for the PVs and their fields.

The engine holds the values and checks the puts.
"""

from collections.abc import Callable
from typing import Any

import caproto as ca
import numpy as np
from caproto import AccessRights, AlarmStatus, ChannelType

from llrf_emulator.wire.status import MOST_POINTS
from llrf_ioc.mirror import Mirror
from llrf_ioc.pvs import INVALID, MAJOR, WARNS_AT, Pv, plain

_LONGEST_TEXT = 1000
# caproto keeps so many updates of each monitor, sent or not. Its own number is 1000.
_BACKLOG, _WAVEFORM_BACKLOG = 32, 4
_SEVERITIES = ("NO_ALARM", "MINOR", "MAJOR", "INVALID")
_RECORD_TYPES = {
    "number": ("ai", "ao"),
    "enum": ("mbbi", "mbbo"),
    "text": ("lsi", "lso"),
    "waveform": ("waveform", ""),
}
_ALARM_ACKNOWLEDGEMENTS = (ChannelType.PUT_ACKS, ChannelType.PUT_ACKT)

Shows = Callable[[], tuple[Any, int]]


class _Channel(ca.ChannelData):
    def bind(self, mirror: Mirror, pv: Pv, shows: Shows, is_field: bool) -> None:
        self._mirror, self._pv, self._shows, self._is_field = mirror, pv, shows, is_field
        self._shown: Any = None
        self._is_behind = True
        self._is_waveform = pv.kind == "waveform" and not is_field
        self.max_subscription_backlog = _WAVEFORM_BACKLOG if self._is_waveform else _BACKLOG

    async def catch_up(self, is_watched: bool) -> None:
        """Publish a change.

        A channel that nobody monitors is brought up to date when it is read.
        """
        self._is_behind = not is_watched
        if not is_watched:
            return
        mirror, pv = self._mirror, self._pv
        mark: tuple
        if self._is_waveform and self._shown == (
            mark := (
                mirror.status.record_number,
                mirror.is_stale,
                pv.key in mirror.status.waveforms,
            )
        ):
            return
        value, severity = self._shows()
        limit = 0 if self._is_field else pv.alarm_limit(mirror.status)
        mark = mark if self._is_waveform else (repr(value), severity, limit)
        if mark == self._shown:
            return
        self._shown = mark
        # Alarm limits count in pairs alone.
        limits = {"upper_alarm_limit": limit, "upper_warning_limit": WARNS_AT * limit}
        limits |= {name.replace("upper", "lower"): -each for name, each in limits.items()}
        await self.write(
            self.enum_strings[value] if isinstance(self, Enum) else value,
            verify_value=False,
            timestamp=mirror.status.wall_time_s,
            severity=severity,
            status=self._alarm_status(severity, bool(limit)),
            **limits,
        )

    def _alarm_status(self, severity: int, has_limit: bool) -> AlarmStatus:
        if severity == INVALID:
            return AlarmStatus.COMM if self._mirror.is_stale else AlarmStatus.UDF
        if severity and has_limit:
            return AlarmStatus.HIHI if severity == MAJOR else AlarmStatus.HIGH
        return AlarmStatus.STATE if severity else AlarmStatus.NO_ALARM

    async def read(self, data_type: Any) -> Any:
        if self._is_behind:
            await self.catch_up(True)
        return await super().read(data_type)

    async def subscribe(self, *arguments: Any, **named: Any) -> None:
        if self._is_behind:
            await self.catch_up(True)
        await super().subscribe(*arguments, **named)

    def check_access(self, hostname: str, username: str) -> AccessRights:
        is_writable = (
            self._pv.is_writable and not self._is_field and not self._mirror.access.read_only
        )
        return AccessRights.READ | AccessRights.WRITE if is_writable else AccessRights.READ

    async def auth_write(
        self, hostname: str, username: str, data: Any, data_type: Any, metadata: Any, **details: Any
    ) -> None:
        if data_type in _ALARM_ACKNOWLEDGEMENTS:
            return
        # By the connection's address, since a client says what it likes of its host name.
        refusal = self._mirror.access.refusal(details["user_address"][0])
        if not self._pv.is_writable or self._is_field:
            refusal = f"{self._pv.name} or this field of it cannot be written."
        value = self._decoded(data, ca.native_type(data_type))
        await self._mirror.write(self._pv.key, self._pv.written(value), refusal)

    def _decoded(self, data: Any, data_type: Any) -> Any:
        """Not converted by caproto, which would wrap integers and cut fractions."""
        if data_type == ChannelType.CHAR and self._pv.kind == "text":
            return np.asarray(data).tobytes().partition(b"\0")[0].decode("utf-8", "replace")
        if data_type != ChannelType.STRING:
            values = np.asarray(data).tolist()
            return values[0] if len(values) == 1 else f"an array of {len(values)} values"
        text = bytes(data[0]).decode("utf-8", "replace") if len(data) else ""
        try:
            return text if self._pv.kind == "text" else float(text)
        except ValueError:
            return text


class Number(_Channel, ca.ChannelDouble):
    pass


class Enum(_Channel, ca.ChannelEnum):
    pass


class Text(_Channel, ca.ChannelString):
    pass


def channel_for(mirror: Mirror, pv: Pv, whole_name: str, field: str) -> _Channel | None:
    low, high = pv.limits
    record_type = _RECORD_TYPES[pv.kind][pv.is_writable]
    constants = {
        "NAME": whole_name,
        "DESC": plain(pv.source.description),
        "EGU": pv.unit,
        "RTYP": record_type,
        "PREC": pv.precision,
    }
    constants |= {"DRVL": low, "DRVH": high, "LOPR": low, "HOPR": high}
    shows: Shows
    if field == "VAL":
        channel, shows = _value_channel(pv, record_type), lambda: mirror.read(pv)
    elif field == "SEVR":
        channel, shows = (
            Enum(value=_SEVERITIES[0], enum_strings=_SEVERITIES),
            lambda: (mirror.read(pv)[1], 0),
        )
    elif field in constants:
        channel = _text() if isinstance(constants[field], str) else Number(value=0.0)
        shows = lambda: (constants[field], 0)  # noqa: E731
    else:
        return None
    channel.bind(mirror, pv, shows, is_field=field != "VAL")
    return channel


def _text(**options: Any) -> Text:
    return Text(value="", long_string_max_length=_LONGEST_TEXT, **options)


def _value_channel(pv: Pv, record_type: str) -> _Channel:
    if pv.kind == "enum":
        return Enum(value=pv.choices[0], enum_strings=pv.choices, reported_record_type=record_type)
    if pv.kind == "text":
        return _text(reported_record_type=record_type)
    options = {"units": pv.unit, "precision": pv.precision, "reported_record_type": record_type}
    if pv.kind == "waveform":
        return Number(value=np.zeros(1), max_length=MOST_POINTS, **options)
    low, high = pv.limits
    limits = {
        "lower_ctrl_limit": low,
        "upper_ctrl_limit": high,
        "lower_disp_limit": low,
        "upper_disp_limit": high,
    }
    return Number(value=0.0, **limits, **options)
