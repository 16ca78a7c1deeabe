"""Runs a drill's script in simulated time, and judges its goals on the true state."""

import math
from typing import Any

import numpy as np

from llrf_emulator.config.declaration import SETTINGS
from llrf_emulator.engine.acquisition import Acquisition
from llrf_emulator.engine.state_readings import state_readings
from llrf_emulator.errors import InputError, shown
from llrf_emulator.kernel.blocks.timing import NEVER
from llrf_emulator.kernel.schedule.machine import Machine

_BETWEEN_LOOKS_S = 0.1
_TRIP_POINTS, _WRONG_ANSWER_POINTS = 5, 10
_LONGEST_LOG = 500


class DrillRun:
    def __init__(self, script: dict[str, Any], machine: Machine, acquisition: Acquisition) -> None:
        self._script, self._machine, self._acquisition = script, machine, acquisition
        self._rate_hz = machine.config["sample_rate_hz"]
        self._hidden_keys = tuple(script["hide"])
        self._met_s: list[float] = []
        self._held_since_s = math.inf
        self._fired_s: dict[int, float] = {}  # by the fault's place in the script
        self._attempts = self._wrong_answers = 0
        self._log: list[dict[str, Any]] = []
        self._debrief: dict[str, Any] | None = None
        self.next_look = 0
        for error in script["hidden"]:
            machine.set(error["key"], error["value"])
        if script["starts_tripped"]:
            machine.set("interlocks.trip", True)
        self._fire_faults()
        self._plan_next_look()

    @property
    def is_running(self) -> bool:
        return self._debrief is None

    def hides(self, key: str) -> bool:
        return self.is_running and key.startswith(self._hidden_keys)

    def check_allowed(self, key: str) -> None:
        is_control = key.startswith(tuple(self._script["controls"]))
        if self.is_running and (not is_control or key.startswith(tuple(self._script["lock"]))):
            raise InputError(f"{key} is not the trainee's to change in this drill.")

    def note(self, time_s: float, text: str) -> None:
        if self.is_running:
            self._log = [*self._log[1 - _LONGEST_LOG :], {"time_s": time_s, "text": text}]

    def catch_up(self) -> None:
        if self._machine.sample < self.next_look:
            return
        self._plan_next_look()
        conditions = self._goal["when"]
        if conditions and all(c["min"] <= self._true(c["key"]) <= c["max"] for c in conditions):
            self._held_since_s = min(self._held_since_s, self._now_s)
            if self._now_s - self._held_since_s >= self._goal["hold_s"] - 1e-9:
                self._meet_goal()
        else:
            self._held_since_s = math.inf
        if self.is_running and self._now_s >= self._script["time_limit_s"]:
            self.finish()

    def answer(self, text: str) -> None:
        goal = self._goal
        if goal["when"]:
            raise InputError("The present goal asks no question.")
        if goal["answer_is"]:
            try:
                given = float(text.replace(",", "."))
            except ValueError:
                raise InputError(f"The answer must be a number, not {shown(text)}.") from None
            is_right = abs(given - self._true(goal["answer_is"])) <= goal["tolerance"]
        else:
            place, word = goal["answer_is_fault"] - 1, "_".join(text.lower().split())
            fault = self._script["faults"][place]
            if self._fired_s.get(place, math.inf) > self._now_s:
                raise InputError("Nothing has happened yet. Wait for the trip.")
            if word not in fault["one_of"]:
                raise InputError(f"The answer must be one of {', '.join(fault['one_of'])}.")
            is_right = word == fault["name"]
        self.note(self._now_s, f"The answer {shown(text)} is {'right' if is_right else 'wrong'}")
        if is_right:
            self._meet_goal()
            return
        self._attempts += 1
        self._wrong_answers += 1
        if self._attempts >= goal["attempts"]:
            self.finish()

    def finish(self) -> None:
        script = self._script
        caused = script["starts_tripped"] + sum(s <= self._now_s for s in self._fired_s.values())
        trips = self._machine.state.interlocks.trip_count
        own_trips, part = max(trips - caused, 0), len(self._met_s) / len(script["goals"])
        lost = _TRIP_POINTS * own_trips + _WRONG_ANSWER_POINTS * self._wrong_answers
        self._debrief = {
            "has_passed": part == 1 and own_trips <= script["most_trips"],
            "score": max(round(100 * part) - lost, 0),
            "time_s": self._now_s,
            "trips": trips,
            "own_trips": own_trips,
            "wrong_answers": self._wrong_answers,
            "seed": script["seed"],
            "log": self._log,
        }
        self.next_look = NEVER

    def readings(self) -> dict[str, Any]:
        debrief = self._debrief or {}
        state = "running" if self.is_running else "passed" if debrief["has_passed"] else "failed"
        return {
            "drill.state": state,
            "drill.goals_met": len(self._met_s),
            "drill.score": debrief.get("score", 0),
        }

    def view(self, is_whole: bool) -> dict[str, Any]:
        script, met_s = self._script, self._met_s + [None] * len(self._script["goals"])
        return {name: script[name] for name in ("title", "briefing", "time_limit_s")} | {
            "goals": [
                {"text": goal["text"], "met_s": s}
                for goal, s in zip(script["goals"], met_s, strict=False)
            ],
            "wrong_answers": self._wrong_answers,
            "secrets": self._secrets() if is_whole or self._debrief else [],
            "debrief": self._debrief,
        }

    @property
    def _now_s(self) -> float:
        return float(self._machine.sample / self._rate_hz)

    @property
    def _goal(self) -> dict[str, Any]:
        return dict(self._script["goals"][len(self._met_s)])

    def _secrets(self) -> list[str]:
        errors = [
            f"{e['key']} was {e['value']:.5g}, not {e['nominal']:.5g}"
            for e in self._script["hidden"]
        ]
        return errors + [
            f"{fault['key']} at {self._fired_s[place]:.1f} s"
            if place in self._fired_s
            else f"{fault['key']} after goal {fault['after_goal']}"
            for place, fault in enumerate(self._script["faults"])
        ]

    def _true(self, keys: str) -> float:
        self._acquisition.refresh()
        readings, total = self._acquisition.readings | state_readings(self._machine), 0.0
        for key in (term.strip() for term in keys.split("+")):
            value = (
                self._machine.config.get(key) if key in SETTINGS else readings.get(key, math.nan)
            )
            total += float(np.ravel(value)[0])
        return total

    def _meet_goal(self) -> None:
        self.note(self._now_s, f"Goal met: {self._goal['text']}")
        self._met_s.append(self._now_s)
        self._held_since_s, self._attempts = math.inf, 0
        if len(self._met_s) == len(self._script["goals"]):
            self.finish()
        else:
            self._fire_faults()

    def _fire_faults(self) -> None:
        for place, fault in enumerate(self._script["faults"]):
            if fault["after_goal"] == len(self._met_s):
                self._fired_s[place] = self._now_s + fault["time_s"]
                self._machine.set(
                    fault["key"],
                    True,
                    self._machine.sample + round(fault["time_s"] * self._rate_hz),
                )

    def _plan_next_look(self) -> None:
        step = max(round(_BETWEEN_LOOKS_S * self._rate_hz), 1)
        self.next_look = (self._machine.sample // step + 1) * step
