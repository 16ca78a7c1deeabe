"""The instructor's hold on simulated time: freezing it, going back in it, and replaying a drill."""

import collections
import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from llrf_emulator.engine.acquisition import Acquisition
from llrf_emulator.engine.clock import Pace
from llrf_emulator.engine.drill.run import DrillRun
from llrf_emulator.engine.reports import Reports
from llrf_emulator.engine.streams import Streams
from llrf_emulator.errors import InputError, shown, suggestion
from llrf_emulator.kernel.blocks.timing import NEVER
from llrf_emulator.loop_port.port import LoopPort
from llrf_emulator.snapshot import Snapshot
from llrf_emulator.wire.plan import Plan

Result = TypeVar("Result")
MOST_SNAPSHOTS = 20
# A moment holds waveforms, so a station with many cavities keeps fewer and further apart.
_MOST_MOMENTS, _CAVITIES_PER_S, _MOST_CAVITIES = 64, 4, 64
_MOST_POST_MORTEMS = 2


@dataclass(frozen=True)
class _Deed:
    """What somebody did in a drill, linked to all that was done before it."""

    sample: int
    do: Callable[[], Any]
    before: "_Deed | None"


@dataclass(frozen=True)
class _Moment:
    model: Snapshot
    acquisition: dict[str, Any]
    reports: tuple[Any, ...]
    last_deed: _Deed | None


@dataclass(frozen=True)
class _Replay:
    deeds: collections.deque[_Deed]
    end: int
    returns_to: _Moment


class Timeline:
    def __init__(
        self,
        plan: Plan,
        port: LoopPort,
        acquisition: Acquisition,
        streams: Streams,
        reports: Reports,
        pace: Pace,
    ) -> None:
        self._plan, self._port, self._machine = plan, port, port.machine
        self._acquisition, self._streams = acquisition, streams
        self._reports, self._pace = reports, pace
        self._rate_hz, cavities = plan.station["sample_rate_hz"], port.machine.config.count
        spacing_s = max(cavities / _CAVITIES_PER_S, 1)
        self._spacing = round(spacing_s * self._rate_hz) if cavities <= _MOST_CAVITIES else NEVER
        self._most_moments = max(round(_MOST_MOMENTS / spacing_s), 4)
        self._last_deed: _Deed | None = None
        self._replay: _Replay | None = None
        self._named: dict[str, _Moment] = {}
        self._recent: list[_Moment] = []
        self._blank = self._moment() if plan.drill else None
        self.is_frozen = False
        self.jump_count = 0

    @property
    def is_replaying(self) -> bool:
        return self._replay is not None

    def allowed(self, sample: int) -> int:
        """How far time may go now."""
        drill = self._reports.drill
        # A drill that waits runs for one look, so that the displays show the station as it is.
        last = drill.look_samples if drill and drill.is_waiting else NEVER
        if replay := self._replay:
            last = replay.deeds[0].sample if replay.deeds else replay.end
        if self.is_frozen or sample >= last:
            self._pace.is_still = True
            return sample
        if self._pace.is_still and self._pace.has_started:
            self._pace.restart(sample)
        return min(self._pace.allowed(sample), last)

    def catch_up(self, is_attended: bool) -> None:
        """Carry a replay on, or keep a moment to go back to if an instructor may want one."""
        sample, drill = self._machine.sample, self._reports.drill
        if replay := self._replay:
            while replay.deeds and replay.deeds[0].sample <= sample:
                with contextlib.suppress(InputError):
                    replay.deeds.popleft().do()
            if sample >= replay.end:
                self.end_replay()
        elif (is_attended and not drill) or (drill and not drill.is_over):
            is_due = not self._recent or sample >= self._recent[-1].model.sample + self._spacing
            if is_due and not self.obstacle():
                self._keep_recent()

    def do(self, deed: Callable[[], Result]) -> Result:
        """Do something that a replay of the drill must do again."""
        drill = self._reports.drill
        is_of_drill = drill and not drill.is_over
        result = deed()
        if is_of_drill:
            self._last_deed = _Deed(self._machine.sample, deed, self._last_deed)
        return result

    def obstacle(self) -> str:
        """Why time cannot go back, or nothing."""
        if self._plan.record_every:
            return "The run is being recorded, and a recording cannot go back in time."
        if self._plan.starts_on_the_second:
            return "The station is part of a linac, whose stations share one clock."
        if self._port.terms:
            return "An external controller is attached, and its state cannot be taken back."
        return ""

    def save(self, name: str) -> None:
        self._check_can_jump()
        if name not in self._named and len(self._named) >= MOST_SNAPSHOTS:
            raise InputError(
                f"There are {MOST_SNAPSHOTS} snapshots, which is the limit. Use a name again to "
                "replace that snapshot."
            )
        self._named[name] = self._moment()

    def restore(self, name: str) -> None:
        self._check_can_jump()
        if name not in self._named:
            raise InputError(f"There is no snapshot {shown(name)}.{suggestion(name, self._named)}")
        self._recent = [self._named[name]]
        self._go_to(self._named[name], is_frozen=True)

    def rewind(self, seconds: float) -> None:
        """Go back at least that far from the present or the drill's end, or as far as is kept."""
        self._check_can_jump()
        if not self._recent:
            raise InputError("No earlier state is kept. They are kept while the page is served.")
        target = self._end_of_run() - round(seconds * self._rate_hz)
        earlier = [moment for moment in self._recent if moment.model.sample <= target]
        self._recent = earlier or self._recent[:1]
        self._go_to(self._recent[-1], is_frozen=True)

    def start_drill(self, script: dict[str, Any]) -> None:
        """Begin an attempt, on the station as it was before any."""
        if self._reports.drill:
            self._check_can_jump()
            self._go_to_blank()
        self._set_drill(script)
        self._recent = [self._moment()]

    def replay(self, haste: float) -> None:
        """Run the drill again with all that was done in it, or change that replay's pace."""
        if not self._replay:
            self._check_can_jump()
            if not (drill := self._reports.drill) or drill.is_waiting:
                raise InputError("There is nothing to replay, since no drill has started.")
            deeds: collections.deque[_Deed] = collections.deque()
            deed = self._last_deed
            while deed:
                deeds.appendleft(deed)
                deed = deed.before
            self._replay = _Replay(deeds, self._end_of_run(), self._moment())
            self._go_to_blank()
            self._set_drill(drill.script)
        self._pace.haste, self._pace.is_still = haste, True
        self.catch_up(is_attended=True)

    def end_replay(self) -> None:
        """Return to where the replay was asked for. A trainee who was at work finds it frozen."""
        if replay := self._replay:
            self._replay, self._pace.haste = None, 1.0
            self._go_to(replay.returns_to, is_frozen=False)
            self.is_frozen = not (self._reports.drill and self._reports.drill.is_over)

    def view(self) -> dict[str, Any]:
        return {
            "snapshots": [
                {"name": name, "time_s": moment.model.sample / self._rate_hz}
                for name, moment in self._named.items()
            ],
            "replay": self._replay
            and {"end_s": self._replay.end / self._rate_hz, "speed": self._pace.haste},
            "obstacle": self.obstacle(),
        }

    def _check_can_jump(self) -> None:
        if self._replay:
            raise InputError("A replay is running. Stop it first.")
        if reason := self.obstacle():
            raise InputError(reason)

    def _end_of_run(self) -> int:
        debrief = self._reports.drill and self._reports.drill.debrief
        return round(debrief["time_s"] * self._rate_hz) if debrief else self._machine.sample

    def _set_drill(self, script: dict[str, Any]) -> None:
        reports = self._reports
        reports.drill = DrillRun(script, self._machine, self._acquisition, reports.note)
        if script["starts_tripped"]:
            reports.faults.note_meddling(self._machine.sample)

    def _moment(self) -> _Moment:
        self._acquisition.refresh()
        parts = (self._machine.snapshot(), self._acquisition.saved(), self._reports.saved())
        return _Moment(*parts, self._last_deed)

    def _keep_recent(self) -> None:
        self._recent.append(self._moment())
        if len(self._recent) > self._most_moments:
            # The older half is thinned, so that the first moment stays and the latest are dense.
            half = self._most_moments // 2
            self._recent[:half] = self._recent[:half:2]
        # A post-mortem at the full rate is ten times the size of the rest of a moment.
        earlier_trips = self._machine.state.interlocks.trip_count - _MOST_POST_MORTEMS
        for index, moment in enumerate(self._recent):
            kept = moment.acquisition
            if kept["post_mortem"] and kept["post_mortem_facts"]["trip_count"] <= earlier_trips:
                self._recent[index] = replace(moment, acquisition=kept | {"post_mortem": None})

    def _go_to_blank(self) -> None:
        assert self._blank
        self._go_to(self._blank, is_frozen=False)

    def _go_to(self, moment: _Moment, is_frozen: bool) -> None:
        machine, before = self._machine, self._machine.config
        machine.restore(moment.model)
        self._port.watched_from = machine.sample
        self._acquisition.load(moment.acquisition)
        self._reports.load(moment.reports)
        self._streams.start_over()
        self._last_deed, self.is_frozen, self._pace.is_still = moment.last_deed, is_frozen, True
        self.jump_count += 1
        if machine.on_change:
            for key in machine.config.differences(before):
                machine.on_change(key, machine.config.get(key))
