"""Makes the status, for the instructor whole and for everybody else less what a drill hides."""

import collections
import copy
import time
from typing import Any, Protocol

from llrf_emulator.config.declaration import SETTINGS
from llrf_emulator.config.setting import Kind
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.engine.acquisition import Acquisition
from llrf_emulator.engine.clock import Pace
from llrf_emulator.engine.controllers import Controllers
from llrf_emulator.engine.drill.run import DrillRun
from llrf_emulator.engine.fault_log import FaultLog
from llrf_emulator.engine.permit import Permit
from llrf_emulator.engine.procedures.supervisor import Supervisor
from llrf_emulator.engine.state_readings import state_readings
from llrf_emulator.loop_port.port import LoopPort
from llrf_emulator.wire.messages import finite
from llrf_emulator.wire.status import Status

_EVENTS_KEPT = 40
_NO_DRILL = {
    "drill.state": "",
    "drill.message": "",
    "drill.goals_met": 0,
    "drill.score": 0,
    "drill.time_left_s": 0,
}
_REPORTED = [s for s in SETTINGS.values() if s.live or not (s.is_list or s.kind is Kind.TABLE)]


class Instructed(Protocol):
    """What the status takes from `Training`."""

    def readings(self) -> dict[str, Any]: ...
    def view(self) -> dict[str, Any]: ...


class Reports:
    training: Instructed

    permit: Permit  # made after this, since it logs its events here
    supervisor: Supervisor  # likewise

    def __init__(
        self, port: LoopPort, acquisition: Acquisition, pace: Pace, controllers: Controllers
    ) -> None:
        self._port, self._machine, self._acquisition = port, port.machine, acquisition
        self._pace, self._controllers = pace, controllers
        self._born_s = time.monotonic()
        self._events: collections.deque[dict[str, Any]] = collections.deque(maxlen=_EVENTS_KEPT)
        self._event_count = self._trip_count = self._error_count = self.serial = 0
        self.skipped_count = 0
        self._settings: dict[str, Any] = {}
        self._settings_of: StationConfig | None = None
        self._last_error = ""
        self._troubles: dict[str, str] = {}
        self.drill: DrillRun | None = None
        self.faults = FaultLog(self._machine)
        self.has_instructor = False  # who has acted, and whose faults must not be given away

    def saved(self) -> tuple[Any, ...]:
        """What goes back in time with the model."""
        drill = self.drill and self.drill.copy()
        own = self._trip_count, tuple(self._events), copy.copy(self.faults), drill
        return *own, self.supervisor.saved()

    def load(self, saved: tuple[Any, ...]) -> None:
        self._trip_count, events, faults, drill, supervised = saved
        self.supervisor.load(supervised)
        self._events = collections.deque(events, _EVENTS_KEPT)
        self.faults, self.drill = copy.copy(faults), drill and drill.copy()

    def hides(self, key: str) -> bool:
        return self.drill is not None and self.drill.hides(key)

    def note(
        self, text: str, severity: int = 0, is_truth: bool = False, sample: int | None = None
    ) -> None:
        self._event_count += 1
        time_s = (self._machine.sample if sample is None else sample) / self._machine.config[
            "sample_rate_hz"
        ]
        event = {"number": self._event_count, "time_s": time_s, "text": text, "severity": severity}
        self._events.append(event | {"is_truth": is_truth})
        if self.drill:
            self.drill.note(time_s, text)

    def refuse(self, reason: str) -> None:
        if reason != self._last_error or not self._events or reason not in self._events[-1]["text"]:
            self.note(f"Refused: {reason}", severity=1)
        self._last_error = reason
        self._error_count += 1

    def note_trouble(self, part: str, text: str) -> bool:
        """What is wrong with a part of the service, or no text. Returns whether that is news."""
        is_news, self._troubles[part] = text != self._troubles.get(part, ""), text
        if is_news and text:
            self.note(text, severity=2)
        return is_news

    def catch_up(self) -> bool:
        """Log what the model did by itself, and say whether there was a trip."""
        state, rate_hz = self._machine.state, self._machine.config["sample_rate_hz"]
        for sample, key, was_injected in self.faults.catch_up():
            self.note(f"{key} began", is_truth=True, sample=sample)
            if self.drill and was_injected:
                self.drill.note_fault(key, sample / rate_hz)
        if state.interlocks.trip_count == self._trip_count:
            return False
        self._trip_count = state.interlocks.trip_count
        cause = "" if self.hides("first_fault") else f": {self._machine.first_fault()}"
        self.note(f"Trip{cause}", severity=2, sample=state.interlocks.trip_sample)
        if not self.faults.explains_trip() and self.drill:
            time_s = state.interlocks.trip_sample / rate_hz
            self.drill.note_own_trip(self._machine.first_fault(), time_s)
        return True

    def settings(self, is_whole: bool) -> dict[str, Any]:
        config, before = self._machine.config, self._settings_of
        if config is not before:
            self._settings = {
                setting.key: self._settings[setting.key]
                if before and _is_unchanged(setting.key, before, config)
                else finite(config.get(setting.key))
                for setting in _REPORTED
            }
            self._settings_of = config
        return self._visible(self._settings, is_whole)

    def status(self, number: int, is_whole: bool) -> Status:
        self._acquisition.refresh()
        readings = self._acquisition.readings | state_readings(self._machine) | self._health()
        readings |= self.supervisor.readings()
        is_hiding = not is_whole and (self.hides("true.") or self.has_instructor)
        self.serial += 1
        return Status(
            number=number,
            serial=self.serial,
            sample=self._machine.sample,
            wall_time_s=time.time(),
            record_number=self._acquisition.record_number,
            settings=self.settings(is_whole),
            readings=self._visible(
                {key: finite(value) for key, value in readings.items()}, is_whole
            ),
            events=[event for event in self._events if not (is_hiding and event["is_truth"])],
            drill=self.drill.view(is_whole, readings) if self.drill else None,
            instructor=self.training.view() if is_whole else None,
            waveforms=self._visible(self._acquisition.waveforms, is_whole),
            taken_s=self._visible(self._acquisition.taken_s, is_whole),
            invalid=self._visible(
                {key: flags for key, flags in self._acquisition.invalid.items() if any(flags)},
                is_whole,
            ),
        )

    def _visible(self, values: dict[str, Any], is_whole: bool) -> dict[str, Any]:
        if is_whole or self.drill is None:
            return values
        return {key: value for key, value in values.items() if not self.hides(key)}

    def _health(self) -> dict[str, Any]:
        pace, config = self._pace, self._machine.config
        drill = self.drill.readings() if self.drill else _NO_DRILL
        return (
            drill
            | self.training.readings()
            | {
                "heartbeat": int(time.monotonic() - self._born_s),
                "time_s": self._machine.sample / config["sample_rate_hz"],
                "station": f"EMULATOR {config['name']}",
                "beam.permit_holder": self.permit.holder,
                "controller": self._controllers.name,
                "ratio": pace.ratio,
                "load_percent": 100 * pace.load,
                "is_too_slow": pace.is_too_slow,
                "late_count": self._port.exchange.late_count,
                "dropped_count": self._port.dropped_count,
                "slip_count": pace.slip_count,
                "pulse.skipped": self.skipped_count,
                "trouble": " ".join(filter(None, self._troubles.values())),
                "last_error": self._last_error,
                "error_count": self._error_count,
                "post_mortem.count": self._acquisition.post_mortem_facts.get("trip_count", 0),
                "epoch_wall_s": pace.epoch_wall_s,
            }
        )


def _is_unchanged(key: str, before: StationConfig, after: StationConfig) -> bool:
    setting = SETTINGS[key]
    if setting.kind is Kind.ACTION:
        return True
    return setting.form is None and before.stored(key) is after.stored(key)
