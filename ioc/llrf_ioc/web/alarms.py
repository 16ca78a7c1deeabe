"""The alarm list. An alarm stays on it until it has both cleared and been acknowledged."""

from dataclasses import dataclass, replace

from llrf_emulator.config.declaration.protection import BYPASSABLE, INTERLOCKS
from llrf_emulator.config.declaration.readings import Reading
from llrf_emulator.wire.status import Status
from llrf_ioc.labels import label
from llrf_ioc.pvs import DECLARED, MAJOR, MINOR, Pv, PvTable

# These only repeat ILK:TRIPPED and the bypasses.
_REPEATS = ("first_fault", "is_bypassed", "latched.")
BYPASSES = {f"ILK:{INTERLOCKS[name][0]}:BYPASS": INTERLOCKS[name][1] for name in BYPASSABLE}


@dataclass(frozen=True)
class Alarm:
    name: str  # of its PV
    text: str
    severity: int  # the highest that it has had
    wall_time_s: float
    is_active: bool = True
    is_acknowledged: bool = False


class Alarms:
    def __init__(self, table: PvTable) -> None:
        self._pvs = [
            table.find(f"CAV{n + 1}:{pv.name}") if pv.source.per_cavity else pv
            for pv in filter(_can_alarm, DECLARED.values())
            for n in range(table.cavities if pv.source.per_cavity else 1)
        ]
        self._listed: dict[str, Alarm] = {}

    @property
    def listed(self) -> list[Alarm]:
        """Those that still need acknowledging first, and then the newest first."""
        return sorted(self._listed.values(), key=lambda a: (a.is_acknowledged, -a.wall_time_s))

    def note(self, status: Status) -> None:
        for pv in filter(None, self._pvs):
            severity, old = pv.read(status)[1], self._listed.get(pv.name)
            if severity not in (MINOR, MAJOR):
                if old and old.is_active:
                    self._put(replace(old, is_active=False))
            elif not (old and old.is_active) or severity > old.severity:
                worst = max(severity, old.severity if old else 0)
                self._put(Alarm(pv.name, _text(pv, worst, status), worst, status.wall_time_s))

    def acknowledge(self, *alarms: Alarm) -> None:
        """One that has been raised again since it was shown stays unacknowledged."""
        for shown in alarms:
            alarm = self._listed.get(shown.name)
            if alarm and alarm.wall_time_s == shown.wall_time_s:
                self._put(replace(alarm, is_acknowledged=True))

    def _put(self, alarm: Alarm) -> None:
        self._listed[alarm.name] = alarm
        if alarm.is_acknowledged and not alarm.is_active:
            del self._listed[alarm.name]


def _can_alarm(pv: Pv) -> bool:
    if not isinstance(pv.source, Reading):
        return pv.name in BYPASSES
    return bool(pv.source.alarm or pv.source.limit_key) and not pv.key.startswith(_REPEATS)


def _text(pv: Pv, severity: int, status: Status) -> str:
    if pv.name in BYPASSES:
        return f"Interlock bypassed: {BYPASSES[pv.name]}"
    if pv.key == "is_tripped":
        return f"Station tripped: {status.readings.get('first_fault') or 'cause not shown'}"
    if limit := pv.alarm_limit(status):
        where = "over" if severity == MAJOR else "near"
        return f"{label(pv)} of cavity {pv.cavity + 1} {where} its limit of {limit:g} {pv.unit}"
    return f"{label(pv)}: {pv.read(status)[0]}" if pv.kind == "text" else pv.source.description
