"""What trainees and instructors may do to a station, and what a drill makes of it."""

import random
from functools import partial
from typing import Any

from llrf_emulator.config.declaration import find
from llrf_emulator.config.declaration.procedures import acts_through
from llrf_emulator.config.drill import drawn
from llrf_emulator.config.setting import Kind
from llrf_emulator.engine.drill.run import DrillRun
from llrf_emulator.engine.reports import Reports
from llrf_emulator.engine.timeline import Timeline
from llrf_emulator.errors import InputError, shown
from llrf_emulator.kernel.schedule.machine import Machine

_RESULTS_KEPT = 20
_SEEDS = 10**6


class Training:
    def __init__(self, machine: Machine, reports: Reports, timeline: Timeline) -> None:
        self._machine, self._reports, self.timeline = machine, reports, timeline
        self._as_told = machine.config  # without a drill's hidden errors
        self._results: list[dict[str, Any]] = []
        self._result_count = self._rewinds = 0

    def change(self, key: str, value: Any, at_sample: Any, is_instructor: bool) -> int:
        """Change a setting, and return the sample at which that takes effect."""
        if self._reports.drill and not is_instructor:
            for each in acts_through(find(key)[0].key):
                self._reports.drill.check_allowed(each)
        self._admit(is_instructor)
        return self.timeline.do(partial(self._change, key, value, at_sample, is_instructor))

    def begin(self, is_instructor: bool) -> None:
        """End a drill's wait for Start."""
        if not (drill := self._unfinished_drill()).is_waiting:
            return
        if drill.script["started_by"] == "instructor" and not is_instructor:
            raise InputError("The drill has not begun. The instructor starts it.")
        self.timeline.do(lambda: self._unfinished_drill().begin())

    def answer(self, text: str) -> dict[str, Any]:
        self._admit(is_instructor=False)
        return self.timeline.do(lambda: self._unfinished_drill().answer(text))

    def hint(self) -> dict[str, Any]:
        self._admit(is_instructor=False)
        return self.timeline.do(lambda: self._unfinished_drill().hint())

    def finish(self) -> None:
        self._check_not_replaying()
        self.timeline.do(lambda: self._unfinished_drill().finish())

    def retry(self, is_instructor: bool) -> None:
        """Set the drill up again with new hidden errors, to wait for Start."""
        if not (drill := self._reports.drill):
            raise InputError("No drill is running.")
        if not (drill.is_over or is_instructor):
            raise InputError("End the drill before you try again.")
        if self.timeline.is_frozen and not is_instructor:
            raise InputError("The instructor has frozen the station.")
        self.catch_up()
        seed = int(random.Random(f"after {drill.script['seed']}").random() * _SEEDS)
        started_by = drill.script.get("started_by") if is_instructor else ""
        script = drawn(drill.script, self._as_told, seed) | {"started_by": started_by or "trainee"}
        self.timeline.start_drill(script)
        self._rewinds = 0

    def freeze(self, is_frozen: bool) -> None:
        if is_frozen != self.timeline.is_frozen:
            self.timeline.is_frozen = is_frozen
            self._reports.note(f"The instructor {'froze' if is_frozen else 'resumed'} the station")

    def go_back(self, name: str | None, seconds: float = 0.0) -> None:
        """To the snapshot of that name, or else by so many seconds."""
        self.catch_up()
        if name is None:
            self.timeline.rewind(seconds)
        else:
            self.timeline.restore(name)
        self._rewinds += 1
        self._reports.note("The instructor went back to this moment")

    def catch_up(self) -> None:
        """Keep the result of a drill that has just ended."""
        drill = self._reports.drill
        if not (drill and drill.debrief) or self.timeline.is_replaying:
            return
        if not any(result["debrief"] is drill.debrief for result in self._results):
            self._result_count += 1
            result = {"number": self._result_count, "debrief": drill.debrief, "plots": drill.plots}
            result |= {"rewinds": self._rewinds, "goals": drill.goals()}
            self._results = [*self._results[1 - _RESULTS_KEPT :], result]

    def result(self, number: Any) -> dict[str, Any]:
        """A finished attempt by its number, or without one the attempt whose debrief is shown."""
        self.catch_up()
        shown_debrief = self._reports.drill and self._reports.drill.debrief
        for result in self._results:
            if result["debrief"] is shown_debrief if number is None else result["number"] == number:
                return result
        raise InputError("No such attempt at the drill has ended.")

    def readings(self) -> dict[str, Any]:
        return {
            "is_frozen": self.timeline.is_frozen,
            "is_replay": self.timeline.is_replaying,
            "jump_count": self.timeline.jump_count,
        }

    def view(self) -> dict[str, Any]:
        """What only the instructor sees."""
        self.catch_up()
        rate_hz, drill = self._machine.config["sample_rate_hz"], self._reports.drill
        pending = [
            {"key": key, "time_s": sample / rate_hz, "after_goal": 0}
            for sample, key in sorted(self._reports.faults.pending())[:50]
        ]
        pending += [
            {name: fault[name] for name in ("key", "time_s", "after_goal")}
            for fault in (drill.unfired_faults() if drill else ())
        ]
        return self.timeline.view() | {"pending_faults": pending, "results": self._result_count}

    def _check_not_replaying(self) -> None:
        if self.timeline.is_replaying:
            raise InputError("A replay is running, so the station takes no changes.")

    def _admit(self, is_instructor: bool) -> None:
        """A trainee's first action also starts a drill, if the start is the trainee's."""
        self._check_not_replaying()
        drill = self._reports.drill
        if drill and not drill.is_over and not is_instructor:
            if self.timeline.is_frozen:
                raise InputError("The instructor has frozen the station.")
            self.begin(is_instructor=False)

    def _unfinished_drill(self) -> DrillRun:
        if not self._reports.drill or self._reports.drill.is_over:
            raise InputError("No drill is running.")
        return self._reports.drill

    def _change(self, key: str, value: Any, at_sample: Any, is_instructor: bool) -> int:
        setting, reports = find(key)[0], self._reports
        try:
            sample = self._machine.set(key, value, at_sample)
        except InputError:
            if setting.key == "interlocks.reset" and reports.hides("first_fault"):
                # The usual message names the cause, which this drill hides.
                raise InputError(f"{key}: the cause is still there. Try again shortly.") from None
            raise
        is_fault = setting.key.startswith("fault.")
        if setting.kind is not Kind.ACTION or value:
            shown_value = "a new table" if setting.kind is Kind.TABLE and value else shown(value)
            text = key if setting.kind is Kind.ACTION else f"{key} = {shown_value}"
            who = "Instructor: " if is_instructor else ""
            reports.note(who + text, is_truth=is_instructor or is_fault, sample=sample)
        reports.has_instructor |= is_instructor
        if is_instructor and not is_fault and setting.key != "interlocks.reset":
            reports.faults.note_meddling(sample)
        if reports.drill:
            reports.drill.note_change(setting.key, is_instructor)
        return sample
