"""Runs a drill's script in simulated time, and judges its goals on the true state."""

import copy
import itertools
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from llrf_emulator.config.declaration import SETTINGS
from llrf_emulator.config.drill import terms
from llrf_emulator.engine.acquisition import Acquisition
from llrf_emulator.engine.drill import gauges, lessons
from llrf_emulator.engine.drill.evidence import Evidence
from llrf_emulator.engine.drill.safety import Safety
from llrf_emulator.engine.state_readings import state_readings
from llrf_emulator.errors import InputError, shown
from llrf_emulator.kernel.blocks.timing import NEVER
from llrf_emulator.kernel.schedule.machine import Machine

_BETWEEN_LOOKS_S = 0.1
_TRIP_POINTS, _WRONG_ANSWER_POINTS, _WRONG_SETTING_POINTS = 5, 10, 3
_LONGEST_LOG = 500


class DrillRun:
    """One attempt at a drill. Its values are replaced and never changed, so a copy is cheap.

    Args:
        script: What `load_drill` gave. Its `started_by` is "trainee", "instructor" or nobody.
        machine: The station, at its first sample.
        acquisition: Gives the readings.
        tell: Puts a line in the station's event log, from where it comes back through `note`.
    """

    def __init__(
        self,
        script: dict[str, Any],
        machine: Machine,
        acquisition: Acquisition,
        tell: Callable[[str], None],
    ) -> None:
        self.script, self._machine, self._acquisition = script, machine, acquisition
        self._tell, self._rate_hz = tell, machine.config["sample_rate_hz"]
        self._hidden_keys = tuple(script["hide"])
        self.is_waiting = bool(script.get("started_by"))
        self.debrief: dict[str, Any] | None = None
        self.plots: list[list[dict[str, Any]]] = []  # for each of the debrief's lessons
        self._met_s: tuple[float, ...] = ()
        self._fired_s: dict[int, float] = {}  # by the fault's place in the script
        self._log: tuple[dict[str, Any], ...] = ()
        self._deductions: tuple[dict[str, Any], ...] = ()
        self._message = ""
        # Of the present goal: what has stood since when, and the last setting that was judged.
        self._standing: tuple[Any, ...] = ()
        self._since_s = 0.0
        self._tried: dict[str, Any] = {}
        self._attempts_left = self._hints_given = 0
        self._safety, self._evidence = Safety(script, machine.config), Evidence()
        self.look_samples = max(round(_BETWEEN_LOOKS_S * self._rate_hz), 1)
        self.next_look = self.look_samples
        for error in script["hidden"]:
            machine.set(error["key"], error["value"])
        if script["starts_tripped"]:
            machine.set("interlocks.trip", True)
        self._open_goal()

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin._safety, twin._evidence = copy.copy(self._safety), copy.copy(self._evidence)
        return twin

    @property
    def is_over(self) -> bool:
        return self.debrief is not None

    @property
    def state(self) -> str:
        if self.debrief:
            return "passed" if self.debrief["has_passed"] else "failed"
        return "waiting" if self.is_waiting else "running"

    def hides(self, key: str) -> bool:
        return not self.is_over and key.startswith(self._hidden_keys)

    def check_allowed(self, key: str) -> None:
        is_control = key.startswith(tuple(self.script["controls"]))
        if not self.is_over and (not is_control or key.startswith(tuple(self.script["lock"]))):
            raise InputError(f"{key} is not the trainee's to change in this drill.")

    def begin(self) -> None:
        if self.is_waiting:
            self.is_waiting = False
            self._tell("The drill has started")

    def note(self, time_s: float, text: str) -> None:
        if not self.is_over:
            self._log = (*self._log[1 - _LONGEST_LOG :], {"time_s": time_s, "text": text})

    def note_change(self, key: str, is_instructors: bool) -> None:
        """Judge a setting that somebody is changing, now or for a later sample."""
        if is_instructors:
            self._safety.excuse(key, self._machine.config)
        self._judge_safety()

    def note_fault(self, key: str, time_s: float) -> None:
        self._evidence.note_fault(key, time_s)

    def note_own_trip(self, cause: str, time_s: float) -> None:
        if not self.is_over:
            self._evidence.note_own_trip(cause, time_s)
            self._deduct("trip", _TRIP_POINTS, "The station tripped, and no fault had caused it.")

    def catch_up(self) -> None:
        if self._machine.sample < self.next_look:
            return
        self.next_look = (self._machine.sample // self.look_samples + 1) * self.look_samples
        readings = self._true_readings()
        self._evidence.look(self._now_s, readings, self._acquisition)
        if self.is_waiting:
            return
        self._judge_safety(readings.get("true.voltage_mv"))
        if self._goal["when"]:
            self._judge_conditions(readings)
        if not self.is_over and self._now_s >= self.script["time_limit_s"]:
            self.finish("The time ran out.")

    def answer(self, text: str) -> dict[str, Any]:
        goal = self._goal
        if goal["when"]:
            raise InputError("The present goal asks no question.")
        if is_right := self._is_right(text):
            self._say(f"The answer {shown(text)} is right.")
            self._meet_goal()
        else:
            self._attempts_left -= 1
            self._deduct("answer", _WRONG_ANSWER_POINTS, f"The answer {shown(text)} is wrong.")
            if self._attempts_left <= 0:
                self.finish("No attempt at the answer was left.")
        return {"is_right": is_right, "message": self._message}

    def hint(self) -> dict[str, Any]:
        if not (left := self._goal["hints"][self._hints_given :]):
            raise InputError("The present goal has no further hint.")
        self._hints_given += 1
        self._deduct("hint", left[0]["points"], f"A hint for goal {len(self._met_s) + 1}.")
        self._message = f"Hint: {left[0]['text']}"
        return {"hint": left[0]["text"]}

    def finish(self, reason: str = "The drill was ended early.") -> None:
        script, own_trips = self.script, self._count("trip")
        score, is_complete = self._score(), len(self._met_s) == len(script["goals"])
        if is_complete and own_trips > script["most_trips"]:
            reason += f" A pass allows {script['most_trips']} trips of your own, not {own_trips}."
        elif is_complete and score < script["pass_score"]:
            reason += f" A pass needs a score of {script['pass_score']}."
        self._evidence.look(self._now_s, self._true_readings(), self._acquisition)
        taught, self.plots = lessons.taught(script, self._evidence, self._machine.config)
        self.debrief = {
            "has_passed": is_complete
            and own_trips <= script["most_trips"]
            and score >= script["pass_score"],
            "score": score,
            "reason": reason,
            "time_s": self._now_s,
            "goals_met": len(self._met_s),
            "trips": self._machine.state.interlocks.trip_count,
            "own_trips": own_trips,
            "wrong_answers": self._count("answer"),
            "hints": self._count("hint"),
            "unsafe": self._count("unsafe"),
            "deductions": self._deductions,
            "lessons": taught,
            "seed": script["seed"],
            "log": sorted(self._log, key=lambda entry: entry["time_s"]),
        }
        self.next_look, self.is_waiting = NEVER, False

    def readings(self) -> dict[str, Any]:
        now_s = self.debrief["time_s"] if self.debrief else self._now_s
        return {
            "drill.state": self.state,
            "drill.goals_met": len(self._met_s),
            "drill.score": self.debrief["score"] if self.debrief else 0,
            "drill.time_left_s": max(self.script["time_limit_s"] - now_s, 0),
            "drill.message": self._message,
        }

    def view(self, is_whole: bool, readings: dict[str, Any]) -> dict[str, Any]:
        script = self.script
        told = ("title", "briefing", "time_limit_s", "most_trips", "pass_score")
        return {name: script[name] for name in told} | {
            "started_by": script.get("started_by", ""),
            "goals": self.goals(),
            "present": None if self.is_over else self._present_goal(is_whole, readings),
            "own_trips": self._count("trip"),
            "wrong_answers": self._count("answer"),
            "points_lost": sum(each["points"] for each in self._deductions),
            "score": self._score(),
            "rules": self._safety.rules(),
            "secrets": self._secrets() if is_whole or self.is_over else [],
            "debrief": self.debrief,
        }

    def goals(self) -> list[dict[str, Any]]:
        pairs = itertools.zip_longest(self.script["goals"], self._met_s)
        return [{"text": goal["text"], "met_s": met_s} for goal, met_s in pairs]

    def unfired_faults(self) -> list[dict[str, Any]]:
        """The script's faults that still wait for a goal."""
        faults = () if self.is_over else enumerate(self.script["faults"])
        return [fault for place, fault in faults if place not in self._fired_s]

    @property
    def _now_s(self) -> float:
        return float(self._machine.sample / self._rate_hz)

    @property
    def _goal(self) -> dict[str, Any]:
        return dict(self.script["goals"][len(self._met_s)])

    def _present_goal(self, is_whole: bool, readings: dict[str, Any]) -> dict[str, Any]:
        goal = self._goal
        left = goal["hints"][self._hints_given :]
        shown_gauges = (
            gauges.gauge(each, lambda key: self._value(key, readings), not is_whole and self.hides)
            for each in goal["when"]
        )
        place = goal["answer_is_fault"] - 1
        return {
            "gauges": list(shown_gauges),
            "hold_s": goal["hold_s"] if goal["when"] else 0,
            "asks": not goal["when"],
            "unit": gauges.unit_of(goal["answer_is"]) if goal["answer_is"] else "",
            "choices": self.script["faults"][place]["one_of"] if place >= 0 else [],
            "attempts_left": self._attempts_left,
            "wrong_answer_points": _WRONG_ANSWER_POINTS,
            "wrong_setting_points": _WRONG_SETTING_POINTS * bool(self._blind_controls()),
            "hints": [hint["text"] for hint in goal["hints"][: self._hints_given]],
            "hint_points": left[0]["points"] if left else None,
        }

    def _secrets(self) -> list[str]:
        errors = [
            f"{e['key']} was {e['value']:.5g}, not {e['nominal']:.5g}"
            for e in self.script["hidden"]
        ]
        return errors + [
            f"{fault['key']} at {self._fired_s[place]:.1f} s"
            if place in self._fired_s
            else f"{fault['key']} after goal {fault['after_goal']}"
            for place, fault in enumerate(self.script["faults"])
        ]

    def _value(self, total: str, readings: dict[str, Any]) -> float:
        config = self._machine.config
        values = (config.get(k) if k in SETTINGS else readings.get(k) for k in terms(total))
        return sum(float(np.ravel(np.array(value, float))[0]) for value in values)

    def _true_readings(self) -> dict[str, Any]:
        self._acquisition.refresh()
        return self._acquisition.readings | state_readings(self._machine)

    def _is_right(self, text: str) -> bool:
        goal = self._goal
        if goal["answer_is"]:
            given = gauges.number_in(text, gauges.unit_of(goal["answer_is"]))
            miss = abs(given - self._value(goal["answer_is"], self._true_readings()))
            return bool(miss <= goal["tolerance"])
        place, word = goal["answer_is_fault"] - 1, "_".join(text.lower().split())
        fault = self.script["faults"][place]
        if self._fired_s.get(place, math.inf) > self._now_s:
            raise InputError("Nothing has happened yet. Wait for the trip.")
        if word not in fault["one_of"]:
            raise InputError(f"The answer must be one of {', '.join(fault['one_of'])}.")
        return bool(word == fault["name"])

    def _is_blind(self, condition: dict[str, Any]) -> bool:
        """Whether a condition is on a hidden setting, so that no display shows if it holds."""
        keys = terms(condition["key"])
        return any(key in SETTINGS and key.startswith(self._hidden_keys) for key in keys)

    def _blind_controls(self) -> dict[str, Any]:
        """The controls that the present goal compares with a hidden setting, and their values."""
        return {
            key: self._machine.config.get(key)
            for condition in filter(self._is_blind, self._goal["when"])
            for key in terms(condition["key"])
            if key in SETTINGS and not key.startswith(self._hidden_keys)
        }

    def _judge_conditions(self, readings: dict[str, Any]) -> None:
        """A control that is judged against a hidden value is an answer, so each wrong one costs."""
        goal, controls = self._goal, self._blind_controls()
        unmet = [
            each
            for each in goal["when"]
            if not each["min"] <= self._value(each["key"], readings) <= each["max"]
        ]
        is_judged = all(map(self._is_blind, unmet))
        standing = (is_judged, bool(unmet), controls)
        if standing != self._standing:
            self._standing, self._since_s = standing, self._now_s
        if not is_judged or self._now_s - self._since_s < goal["hold_s"] - 1e-9:
            return
        if not unmet:
            self._meet_goal()
        elif controls != self._tried:
            self._tried = controls
            values = " and ".join(f"{np.ravel(value)[0]:.6g}" for value in controls.values())
            why = f"The setting {values} does not meet goal {len(self._met_s) + 1}."
            self._deduct("setting", _WRONG_SETTING_POINTS, why)

    def _judge_safety(self, voltages_mv: Any = None) -> None:
        if not self.is_over:
            for points, why in self._safety.judge(self._machine, self._now_s, voltages_mv):
                self._deduct("unsafe", points, why)

    def _deduct(self, kind: str, points: int, why: str) -> None:
        deduction = {"time_s": self._now_s, "kind": kind, "points": points, "why": why}
        self._deductions = (*self._deductions[1 - _LONGEST_LOG :], deduction)
        self._say(f"{why} That costs {points} point{'s' * (points != 1)}.")

    def _say(self, message: str) -> None:
        self._message = message
        self._tell(message)

    def _count(self, kind: str) -> int:
        return sum(each["kind"] == kind for each in self._deductions)

    def _score(self) -> int:
        earned = round(100 * len(self._met_s) / len(self.script["goals"]))
        return max(earned - sum(int(each["points"]) for each in self._deductions), 0)

    def _meet_goal(self) -> None:
        self._say(f"Goal met: {self._goal['text']}")
        self._met_s += (self._now_s,)
        if len(self._met_s) == len(self.script["goals"]):
            self.finish("Every goal was met.")
        else:
            self._open_goal()

    def _open_goal(self) -> None:
        self._attempts_left, self._hints_given = max(self._goal["attempts"], 1), 0
        self._standing = ()
        self._since_s, self._tried = self._now_s, self._blind_controls()
        for place, fault in enumerate(self.script["faults"]):
            if fault["after_goal"] == len(self._met_s):
                self._fired_s = self._fired_s | {place: self._now_s + fault["time_s"]}
                due = self._machine.sample + round(fault["time_s"] * self._rate_hz)
                self._machine.set(fault["key"], True, due)
